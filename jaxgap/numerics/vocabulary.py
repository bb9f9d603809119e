"""The operations that jaxgap knows, and the parameters and dtypes with which it knows them.

Most words are spelled as JAX's primitives are. Every rule matches a word, and may take for granted what the
table below says of it. Any other use of the primitive gets a name that no rule matches, such as
`dot_general[precision=BF16_BF16_F32]`. An operation that is in no list is neither smooth nor accurate.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np


def words(text: str) -> frozenset[str]:
    return frozenset(text.split())


COPIES = words("copy device_put layout_constraint name reshard sharding_constraint squeeze stage")
MOVES = words(
    "broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad reshape rev scatter slice "
    "split stack tile transpose unstack"
)
SUMS = words("reduce_sum scatter-add")
PRODUCTS = words("dot_general conv_general_dilated bcoo_dot_general bcsr_dot_general")
ORDER = words("lt le gt ge")
COMPARISONS = ORDER | words("eq ne")
ELEMENTARY = words(
    "acos acosh asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt cos cosh cospi digamma erf erf_inv "
    "erfc exp exp2 expm1 integer_pow lgamma log log1p logistic pow rsqrt sin sinh sinpi sqrt square tan tanh"
)
"""Scalar functions, each with a measured allowance in `elementary.py`."""
_ARITHMETIC = words("add add_any sub neg mul div convert_element_type")
JUMPS = words("ceil floor rem round sign")
_STEPS = JUMPS | words("select_n is_finite and or xor not")
_BITS = words("bitcast_convert_type shift_left shift_right_arithmetic shift_right_logical")
NAMED = words("logaddexp ndtr log_ndtr erfcx")
"""Smooth functions of JAX's library that count as one operation: their formulas are long, and have kinks."""
ENTRYWISE = ELEMENTARY | NAMED | _ARITHMETIC | COMPARISONS | _STEPS | _BITS | words("abs max min clamp")

_SMOOTH_ROUTINES = words(
    "bcoo_extract bcoo_todense bcoo_transpose bcsr_extract bcsr_todense cholesky coo_matmat coo_matvec "
    "csr_matmat csr_matvec cumlogsumexp cumprod custom_linear_solve fft igamma igamma_grad_a igammac "
    "linear_call lu polygamma qr reduce_prod reduce_window_sum regularized_incomplete_beta scatter-mul "
    "scatter-sub spsolve todense triangular_solve tridiagonal_solve zeta"
)
ROUTINES = _SMOOTH_ROUTINES | words(
    "approx_top_k bcoo_dot_general_sampled bcoo_fromdense bcoo_sort_indices bcoo_spdot_general "
    "bcoo_sum_duplicates custom_vmap_call eig eigh empty geqp3 geqrf hessenberg householder_product "
    "nextafter ormqr pure_callback reduce reduce_window reduce_window_max reduce_window_min scatter-max "
    "scatter-min schur select_and_gather_add select_and_scatter_add shard_map svd tridiagonal"
)
"""Factorisations, transforms, series and callbacks, which are taken to be backward stable."""

_LINEAR = COPIES | MOVES | SUMS | PRODUCTS | words("cumsum iota complex conj real imag optimization_barrier")
SMOOTH = (
    _LINEAR
    | _ARITHMETIC
    | _SMOOTH_ROUTINES
    | ELEMENTARY - {"sqrt", "cbrt"}
    | NAMED
    | words("library scan custom stop_gradient lu_pivots_to_permutation")
)
"""Differentiable inside their domains; `scan` and `library` if their bodies are, and `custom` by its word."""
ALGEBRAIC = (
    _LINEAR | _ARITHMETIC | words("abs max min clamp reduce_max reduce_min sqrt square integer_pow library")
)
"""What norms and piecewise quadratics are made of. No derivative rule can add to such a formula."""
OBSCURE = words("bitcast_convert_type while pure_callback")
"""Autodiff does not see through these."""
TRANSPARENT = (SMOOTH | ALGEBRAIC) - {"stop_gradient"}

_WINDOW = "base_dilation padding window_dilation window_dimensions window_strides"
_INDEXING = (
    "dimension_numbers indices_are_sorted mode=CLIP|FILL_OR_DROP|PROMISE_IN_BOUNDS "
    "out_sharding unique_indices"
)
_TABLE = {
    # These have no parameter.
    "abs acos acosh add add_any and asin asinh atan atan2 atanh bcsr_extract bessel_i0e bessel_i1e ceil": "",
    "cholesky clamp complex copy cosh cospi digamma div dynamic_update_slice eq erf erf_inv exp2m1 floor": "",
    "fma fmuladd ge geqrf gt hessenberg householder_product igamma igamma_grad_a igammac imag is_finite": "",
    "le lgamma log2p1 lt lu max min ne neg nextafter not one_minus_square optimization_barrier or": "",
    "polygamma pow real regularized_incomplete_beta rem select_n shift_left shift_right_arithmetic": "",
    "shift_right_logical sign sinh sinpi square stage stop_gradient sub xor zeta": "",
    # Entry by entry.
    "cbrt cos erfc exp exp2 expm1 log log1p log2 logistic": "accuracy=DEFAULT|HIGHEST",
    "rsqrt sin sqrt tan tanh": "accuracy=DEFAULT|HIGHEST",
    "bitcast_convert_type": "new_dtype",
    "conj": "input_dtype",
    "convert_element_type": "new_dtype sharding weak_type",
    "integer_pow": "y",
    "mul": "out_dtype",
    "polynomial": "unroll",
    "reduce_precision": "exponent_bits mantissa_bits",
    "round": "rounding_method",
    # Copies and moves.
    "broadcast_in_dim": "broadcast_dimensions shape sharding",
    "concatenate": "dimension",
    "device_put": "copy_semantics devices srcs",
    "dynamic_slice": "slice_sizes",
    "empty": "dtype out_sharding shape",
    "gather": f"{_INDEXING} fill_value slice_sizes",
    "iota": "dimension dtype shape sharding",
    "layout_constraint": "layout",
    "name": "name",
    "pad": "padding_config",
    "reshape": "dimensions new_sizes sharding",
    "reshard": "concrete_mesh dst_sharding reduction_order",
    "rev squeeze": "dimensions",
    "scatter": f"{_INDEXING} update_consts update_jaxpr=None",  # `x.at[i].apply(fn)` is no move.
    "sharding_constraint": "context_mesh layout sharding unconstrained_dims",
    "slice": "limit_indices start_indices strides",
    "split": "axis sizes",
    "stack unstack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "xla_metadata_value": "xla_metadata_kvs",
    # Sums, products and orders.
    "approx_top_k": "aggregate_to_topk is_max_k k recall_target reduction_dimension "
    "reduction_input_size_override",
    "argmax argmin": "axes index_dtype",
    "conv_general_dilated": "batch_group_count dimension_numbers feature_group_count lhs_dilation "
    "out_sharding padding precision preferred_element_type rhs_dilation window_strides",
    "cumlogsumexp cummax cummin cumprod cumsum": "axis reverse",
    "dot_general": "dimension_numbers out_sharding precision preferred_element_type",
    "reduce": "computation dimensions jaxpr",
    "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum": "axes out_sharding",
    "reduce_window": f"{_WINDOW} consts jaxpr",
    "reduce_window_max reduce_window_min reduce_window_sum": _WINDOW,
    "scatter-add scatter-max scatter-min scatter-mul scatter-sub": f"{_INDEXING} update_consts update_jaxpr",
    "select_and_gather_add select_and_scatter_add": f"{_WINDOW} select_prim",
    "sort": "dimension is_stable num_keys",
    "top_k": "axis is_stable k",
    # Linear algebra.
    "custom_linear_solve": "const_lengths jaxprs",
    "eig": "compute_left_eigenvectors compute_right_eigenvectors enable_eigvec_derivs implementation",
    "eigh": "algorithm=QR lower sort_eigenvalues=True subset_by_index=None",
    "fft": "fft_lengths fft_type",
    "geqp3 qr": "full_matrices pivoting use_magma",
    "lu_pivots_to_permutation": "permutation_size",
    "ormqr": "left transpose",
    "schur": "compute_schur_vectors select_callable sort_eig_vals",
    "svd": "algorithm=DEFAULT|DIVIDE_AND_CONQUER|QR compute_uv full_matrices subset_by_index=None",
    "triangular_solve": "conjugate_a left_side lower transpose_a unit_diagonal",
    "tridiagonal": "lower",
    "tridiagonal_solve": "perturb_singular",
    # Sparse matrices.
    "bcoo_dot_general bcsr_dot_general": "dimension_numbers lhs_spinfo preferred_element_type",
    "bcoo_dot_general_sampled": "dimension_numbers",
    "bcoo_extract": "assume_unique",
    "bcoo_fromdense": "index_dtype n_batch n_dense nse",
    "bcoo_sort_indices bcoo_todense bcsr_todense": "spinfo",
    "bcoo_sum_duplicates": "nse spinfo",
    "bcoo_transpose": "permutation spinfo",
    "bcoo_spdot_general": "dimension_numbers lhs_spinfo preferred_element_type rhs_spinfo",
    "coo_matmat coo_matvec csr_matmat csr_matvec": "shape spinfo transpose",
    "spsolve": "reorder tol",
    "todense": "tree",
    # Control flow, and routines that hold code.
    "cond": "branches branches_platforms",
    "custom_vmap_call": "call in_tree out_tree rule",
    "linear_call": "callee num_callee_consts num_res transpose_thunk",
    "platform_index": "platforms",
    "pure_callback": "callback result_avals sharding vmap_method",
    "scan": "ft_in ft_out jaxpr length num_carry num_consts reverse unroll",
    "shard_map": "check_vma debug_info in_specs jaxpr mesh newly_manual_axes out_specs subfuns",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
}
PARAMETERS = {
    name: {word.partition("=")[0]: word.partition("=")[2] for word in parameters.split()}
    for names, parameters in _TABLE.items()
    for name in names.split()
}
"""For each primitive, its parameters and their allowed values. Where none is named, any is allowed."""

_ORDERED = words("argmax argmin clamp cummax cummin ge gt le lt max min reduce_max reduce_min sort top_k")
"""These are known for real numbers only. XLA orders complex ones by their parts, with jumps."""
_ALGORITHMS = {"float32": "F32_F32_F32 F64_F64_F64", "float64": "F64_F64_F64"}
"""For a product's dtype, the algorithms that round no more than it does."""


def objection(name: str, params: dict[str, Any], operands: Sequence[Any], results: Sequence[Any]) -> str:
    """Why the rules for the primitive `name` do not hold for this use of it; empty if they do.

    A parameter whose value is None is not set. The operands and results are given by their abstract values.
    """
    understood = PARAMETERS[name]
    for parameter, value in params.items():
        allowed = understood.get(parameter, "None")
        if allowed and value is not None and _spelled(value) not in allowed.split("|"):
            return f"{parameter}={_spelled(value)}"
    if name in _ORDERED and jnp.issubdtype(operands[0].dtype, jnp.complexfloating):
        return f"dtype={operands[0].dtype}"
    if name == "mul" or "preferred_element_type" in params:
        return _loss_in_product(params.get("precision"), operands, results[0].dtype)
    if name == "reduce_precision":  # `jax.checkpoint` writes one that keeps every bit.
        info = jnp.finfo(results[0].dtype)
        if params["mantissa_bits"] < info.nmant or params["exponent_bits"] < info.nexp:
            return f"exponent_bits={params['exponent_bits']}, mantissa_bits={params['mantissa_bits']}"
    if name == "bitcast_convert_type" and operands[0].shape != results[0].shape:
        return f"new_dtype={results[0].dtype}"
    return ""


def _loss_in_product(precision: Any, operands: Sequence[Any], dtype: np.dtype) -> str:
    """What makes a product differ from that of its operands in the result's `dtype`; empty if nothing."""
    for operand in operands:
        if operand.dtype == dtype or np.can_cast(operand.dtype, dtype):
            continue
        if jnp.issubdtype(operand.dtype, jnp.inexact) or not jnp.issubdtype(dtype, jnp.inexact):
            return f"{operand.dtype} to {dtype}"
    if precision is None or type(precision) is tuple:  # A pair of `lax.Precision` names no algorithm.
        return ""
    if _spelled(precision) in ("DEFAULT", *_ALGORITHMS.get(dtype.name, "").split()):
        return ""
    return f"precision={_spelled(precision)}"


def _spelled(value: Any) -> str:
    """A parameter's value in a few characters."""
    return str(getattr(value, "name", value)).partition("\n")[0][:40]


def is_refused(name: str) -> bool:
    """Whether an operation's name is that of a known primitive with an objection."""
    return name.endswith("]")
