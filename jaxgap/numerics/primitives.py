"""JAX's common primitives in NumPy. A rule takes an operation's parameters and its operands.

It returns an array, or a list of them, which the caller casts to the operation's dtypes; or None, to leave
the operation to JAX. Each is at least as accurate as the model of rounding asks, and treats NaN, overflow and
division by zero as XLA does. They may differ in the sign of a zero or of a NaN, and XLA alone flushes
subnormal numbers to zero. `vocabulary.py` has the parameters that a rule may meet.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg

from jaxgap.numerics import moves
from jaxgap.numerics.code import Operation
from jaxgap.numerics.moves import Params

Rule = Callable[..., Any]
SHORTCUT = "jaxgap_shortcut_"


def shortcut(whole: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Marks a scalar loop, which suits XLA, as one operation that NumPy does by the function `whole`."""

    def marked(loop: Callable[..., Any]) -> Callable[..., Any]:
        loop.__name__ = SHORTCUT + loop.__name__
        RULES[loop.__name__] = _entrywise(whole)
        return jax.jit(loop)

    return marked


def _entrywise(function: Callable[..., Any]) -> Rule:
    return lambda _, *operands: function(*operands)


def _elementary(function: Callable[..., Any]) -> Rule:
    """In float64, where NumPy's functions are within an ulp or so."""
    return lambda _, *operands: function(*(np.asarray(operand, np.float64) for operand in operands))


def _convert(params: Params, array: np.ndarray) -> np.ndarray:
    """A float becomes an integer by saturation, and NaN becomes zero."""
    dtype = params["new_dtype"]
    if array.dtype.kind != "f" or dtype.kind not in "iu":
        return array.astype(dtype)
    least = np.iinfo(dtype).min
    most = np.iinfo(dtype).max
    inside = np.where(np.isnan(array) | (array >= most) | (array <= least), 0, array).astype(dtype)
    return np.where(array >= most, dtype.type(most), np.where(array <= least, dtype.type(least), inside))


def _divide(_: Params, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Integers round towards zero, and a zero divisor sets every bit."""
    if a.dtype.kind == "f":
        return a / b
    return np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)


def _remainder(_: Params, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.dtype.kind == "f":
        return np.fmod(a, b)
    return np.where(b == 0, a, np.fmod(a, b))


def _integer_power(params: Params, array: np.ndarray) -> np.ndarray:
    return (array if array.dtype.kind != "f" else np.asarray(array, np.float64)) ** params["y"]


def _shift_right(kind: str) -> Rule:
    """Of integers that are taken to be of this `kind`: "i" is signed, and "u" is not."""

    def rule(_: Params, bits: np.ndarray, count: np.ndarray) -> np.ndarray:
        dtype = f"{kind}{bits.dtype.itemsize}"
        return bits.astype(dtype) >> count.astype(dtype)

    return rule


def _select(_: Params, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    if which.ndim == 0:
        return cases[min(max(int(which), 0), len(cases) - 1)]
    return np.choose(which, cases, mode="clip")


def _either(which: np.ndarray, no: np.ndarray, yes: np.ndarray) -> np.ndarray:
    if which.dtype != bool:
        which = which > 0
    if which.ndim:
        return np.where(which, yes, no)
    return yes if which else no


def _sparse_product(params: Params, data: Any, indices: Any, dense: Any) -> Any:
    """Of a plain BCOO matrix with a dense array. An entry whose index is out of range is padding."""
    (own, other), (batch, _) = params["dimension_numbers"]
    shape = params["lhs_spinfo"].shape
    is_plain = len(shape) == 2 and data.ndim == 1 and indices.shape[-1] == 2 and len(own) == 1 and not batch
    if (
        not is_plain
        or data.dtype != dense.dtype
        or params["preferred_element_type"] not in (None, data.dtype)
    ):
        return None
    if indices.min(initial=0) < 0:
        return None
    is_entry = np.all(indices < shape, axis=1)
    summed = indices[is_entry, own[0]]
    kept = indices[is_entry, 1 - own[0]]
    dense = np.moveaxis(dense, other[0], 0)
    result = np.zeros((shape[1 - own[0]], *dense.shape[1:]), data.dtype)
    np.add.at(result, kept, data[is_entry].reshape(-1, *[1] * (dense.ndim - 1)) * dense[summed])
    return result


def _iota(params: Params) -> np.ndarray:
    shape = params["shape"]
    axis = params["dimension"]
    return np.broadcast_to(np.arange(shape[axis]).reshape(-1, *[1] * (len(shape) - axis - 1)), shape)


def _platform(params: Params) -> list[int]:
    return [next(i for i, names in enumerate(params["platforms"]) if names is None or "cpu" in names)]


def _reduction(ufunc: np.ufunc, empty: float | None = None) -> Rule:
    def rule(params: Params, array: np.ndarray) -> np.ndarray:
        start: Any = {"initial": empty} if empty is not None and array.dtype.kind == "f" else {}
        return ufunc.reduce(array, tuple(params["axes"]), array.dtype, **start)

    return rule


def _running(ufunc: np.ufunc) -> Rule:
    def rule(params: Params, array: np.ndarray) -> np.ndarray:
        axis = params["axis"]
        flipped = (axis,) if params["reverse"] else ()
        return np.flip(ufunc.accumulate(np.flip(array, flipped), axis, array.dtype), flipped)

    return rule


def _product(params: Params, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """As a batch of matrix products. The result has the batch's axes, then a's own, then b's."""
    (summed_a, summed_b), (batch_a, batch_b) = params["dimension_numbers"]
    if len(summed_a) == 1 and not batch_a and max(a.ndim, b.ndim) <= 2:
        return (a if summed_a[0] else a.T) @ (b.T if summed_b[0] else b)
    own_a = [axis for axis in range(a.ndim) if axis not in (*summed_a, *batch_a)]
    own_b = [axis for axis in range(b.ndim) if axis not in (*summed_b, *batch_b)]

    def grouped(array: np.ndarray, *groups: list[int]) -> np.ndarray:
        lengths = [math.prod(array.shape[axis] for axis in group) for group in groups]
        order = [axis for group in groups for axis in group]
        return np.transpose(array, order).reshape(lengths)

    result = grouped(a, batch_a, own_a, summed_a) @ grouped(b, batch_b, summed_b, own_b)
    return result.reshape([a.shape[axis] for axis in (*batch_a, *own_a)] + [b.shape[axis] for axis in own_b])


def _sort(params: Params, *arrays: np.ndarray) -> list[np.ndarray] | None:
    """Zeros of either sign are equal, and every NaN comes last. Only XLA knows its unstable order of ties."""
    if not params["is_stable"] and len(arrays) > params["num_keys"]:
        return None
    order = np.lexsort(arrays[: params["num_keys"]][::-1], params["dimension"])
    return [np.take_along_axis(array, order, params["dimension"]) for array in arrays]


def _largest(params: Params, array: np.ndarray) -> list[np.ndarray] | None:
    """In the order −NaN < −inf < −0 < 0 < inf < NaN. Of equal entries the first comes first."""
    if not params.get("is_stable", True):
        return None
    axis = params["axis"]
    ranks = array
    if array.dtype.kind == "f":  # The bits of floats rise with their size, so the negative ones are reversed.
        bits = array.view(f"i{array.itemsize}")
        ranks = np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
    order = np.argsort(~ranks, axis, stable=True).take(np.arange(params["k"]), axis)
    return [np.take_along_axis(array, order, axis), order]


def _cholesky(_: Params, matrix: np.ndarray) -> np.ndarray:
    """Of the lower triangle, and the upper one stays as it is; NaN where there is no factor."""

    def one(matrix: np.ndarray) -> np.ndarray:
        factor, failure = scipy.linalg.get_lapack_funcs("potrf", [matrix])(matrix, lower=True, clean=False)
        return np.full_like(matrix, np.nan) if failure else factor

    return _for_each_matrix(one, matrix)


def _triangular_solve(params: Params, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    solve = functools.partial(
        scipy.linalg.get_blas_funcs("trsm", [matrix]),
        1.0,
        side=not params["left_side"],
        lower=params["lower"],
        trans_a=params["transpose_a"],
        diag=params["unit_diagonal"],
    )
    return _for_each_matrix(solve, matrix, right)


def _for_each_matrix(function: Callable[..., np.ndarray], *stacks: np.ndarray) -> np.ndarray:
    """The results, which are shaped like the last operand."""
    results = np.empty(stacks[-1].shape, stacks[-1].dtype)
    for index in np.ndindex(results.shape[:-2]):
        results[index] = function(*(stack[index] for stack in stacks))
    return results


_OPERATORS: dict[str, Any] = {
    "abs": operator.abs,
    "add": operator.add,
    "add_any": operator.add,
    "and": operator.and_,
    "eq": operator.eq,
    "ge": operator.ge,
    "gt": operator.gt,
    "le": operator.le,
    "lt": operator.lt,
    "mul": operator.mul,
    "ne": operator.ne,
    "neg": operator.neg,
    "not": operator.invert,
    "or": operator.or_,
    "sub": operator.sub,
    "xor": operator.xor,
}
_EXACT: dict[str, Any] = {
    **_OPERATORS,
    "ceil": np.ceil,
    "clamp": lambda least, array, most: np.minimum(np.maximum(array, least), most),
    "floor": np.floor,
    "is_finite": np.isfinite,
    "max": np.maximum,
    "min": np.minimum,
    "nextafter": np.nextafter,
    "shift_left": np.left_shift,
    "sign": np.sign,
    "sqrt": np.sqrt,
    "square": np.square,
}
"""Exact, or rounded correctly."""
_ELEMENTARY: dict[str, Any] = {
    "cos": np.cos,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "pow": np.float_power,  # `np.power` takes −inf to the power 0.5 for a root, which is NaN.
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "sin": np.sin,
    "tanh": np.tanh,
}
_UNCHANGED = ("copy", "name", "optimization_barrier", "stage", "xla_metadata_value")

RULES: dict[str, Rule] = {
    **moves.RULES,
    **{name: _entrywise(function) for name, function in _EXACT.items()},
    **{name: _elementary(function) for name, function in _ELEMENTARY.items()},
    **dict.fromkeys(_UNCHANGED, lambda _, *operands: list(operands)),
    "argmax": lambda params, array: array.argmax(*params["axes"]),
    "argmin": lambda params, array: array.argmin(*params["axes"]),
    "bcoo_dot_general": _sparse_product,
    "bitcast_convert_type": lambda params, array: array.view(params["new_dtype"]),
    "cholesky": _cholesky,
    "convert_element_type": _convert,
    "cumlogsumexp": _running(np.logaddexp),
    "cummax": _running(np.maximum),
    "cummin": _running(np.minimum),
    "cumsum": _running(np.add),
    "div": _divide,
    "dot_general": _product,
    "integer_pow": _integer_power,
    "iota": _iota,
    "platform_index": _platform,
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_max": _reduction(np.maximum, -np.inf),
    "reduce_min": _reduction(np.minimum, np.inf),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_prod": _reduction(np.multiply),
    "reduce_sum": _reduction(np.add),
    "rem": _remainder,
    "scatter-add": moves.scatter(np.add.at),
    "scatter-max": moves.scatter(np.maximum.at),
    "scatter-min": moves.scatter(np.minimum.at),
    "select_n": _select,
    "shift_right_arithmetic": _shift_right("i"),
    "shift_right_logical": _shift_right("u"),
    "sort": _sort,
    "top_k": _largest,
    "triangular_solve": _triangular_solve,
}


def direct(operation: Operation) -> Callable[..., Any] | None:
    """The operation as a plain function of its operands, if there is one whose result needs no cast."""
    name = operation.name
    params = operation.params
    if name not in RULES or len(operation.results) != 1:
        return None
    shape = operation.results[0].shape
    dtype = operation.results[0].dtype
    is_one_entry = name == "broadcast_in_dim" and math.prod(shape) == 1
    if is_one_entry or name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        if shape:
            return operator.methodcaller("reshape", shape)
        return lambda array: array.flat[0]
    if name == "convert_element_type" and dtype.kind == "b":
        return operator.methodcaller("astype", dtype, copy=False)
    if name == "convert_element_type" and dtype.kind == "f":  # NumPy would warn of an imaginary part.
        return lambda array: array.real.astype(dtype, copy=False)
    if name == "iota":
        positions = _iota(params).astype(dtype)
        return lambda: positions
    if name == "reduce_sum" and not shape and dtype.kind == "f":
        return functools.partial(np.add.reduce, axis=None)
    if name == "div" and dtype.kind == "f":
        return operator.truediv
    if name == "select_n" and len(operation.inputs) == 3:
        return _either
    return _OPERATORS.get(name)
