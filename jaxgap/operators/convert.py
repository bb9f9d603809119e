"""From a matrix as people bring it to an `Operator`."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxgap.numerics import inputs, tables
from jaxgap.numerics.tree import is_traced, on_host, real
from jaxgap.numerics.wide import widened
from jaxgap.operators.base import Operator
from jaxgap.operators.combined import Repeated
from jaxgap.operators.dense import Dense, Narrow
from jaxgap.operators.sparse import Sparse


def as_matrix(value: Any, name: str, *, missing: bool = False) -> Any:
    """`value` as a NumPy or JAX array, a float64 CSC array or a traced `Sparse`, before any rounding."""
    # Whoever holds a BCOO has imported its module, which is slow to import.
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    if jax_sparse is not None and isinstance(value, jax_sparse.JAXSparse):
        value = _from_jax_sparse(value, name)
    if isinstance(value, Operator):
        return value
    if tables.is_sparse_frame(value):
        value = value.sparse.to_coo()
    if not scipy.sparse.issparse(value):
        value = inputs.numbers(value, name, missing=missing)
    if value.ndim != 2:
        raise ValueError(
            f"{name} must be a matrix, but its shape is {value.shape}. For a single feature, pass "
            f"{name}.reshape(-1, 1)."
        )
    if not scipy.sparse.issparse(value):
        return value
    if 0 in value.shape:
        raise ValueError(f"{name} is empty: its shape is {value.shape}. Pass at least one row and column.")
    if value.dtype.kind == "c":
        raise TypeError(f"{name} is complex. Pass real numbers: split it into its real and imaginary parts.")
    matrix = scipy.sparse.csc_array(value.astype(np.float64, copy=False))
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _from_jax_sparse(value: Any, name: str) -> Any:
    matrix = value.to_bcoo() if hasattr(value, "to_bcoo") else value
    if matrix.ndim != 2 or getattr(matrix, "n_sparse", None) != 2:
        raise ValueError(f"{name} must be a BCOO or BCSR matrix with no batch or dense dimensions.")
    xp = np if on_host(matrix) else jnp
    data, indices = xp.asarray(inputs.numbers(matrix.data, name)), xp.asarray(matrix.indices)
    shape = np.array(matrix.shape)
    indices = xp.where(indices < 0, indices + shape, indices)  # A negative index counts from the end.
    inside = ((indices >= 0) & (indices < shape)).all(axis=1)  # Padding points outside the matrix.
    data, rows, cols = (xp.where(inside, part, 0) for part in (data, *indices.T))
    if xp is jnp:
        return Sparse(data, rows, cols, matrix.shape)
    return scipy.sparse.coo_array((data.astype(np.float64), (rows, cols)), shape=matrix.shape)


def as_operator(value: Any, name: str) -> Operator:
    """A dense or sparse matrix of any kind as an operator, checked to be finite."""
    return operator_of(as_matrix(value, name), name)


def operator_of(matrix: Any, name: str) -> Operator:
    """`matrix` must come from `as_matrix`: the norms of a sparse one rest on its having no duplicates."""
    if isinstance(matrix, Sparse) and real() == np.float64 and is_traced(matrix):
        return widened(matrix)  # It may be the matrix of a float32 problem, whose twin this is for.
    if isinstance(matrix, Operator):
        return matrix
    is_sparse = scipy.sparse.issparse(matrix)
    with np.errstate(over="ignore", invalid="ignore"):
        operator = Sparse.from_scipy(matrix) if is_sparse else _dense(matrix, name)
    norms = operator.norms()
    if on_host(norms) and not np.isfinite(np.asarray(norms)).all():
        if is_sparse:
            inputs.check_finite(matrix.data, name, places=np.column_stack(matrix.tocoo().coords))
        else:
            inputs.check_finite(np.asarray(matrix), name)
        raise ValueError(f"The columns of {name} are too large for {real()}. Rescale them.")
    return operator


def stored_matrix(operator: Operator) -> Any:
    """The matrix that `as_operator` stored, for one column of params. Another operator stays as it is."""
    inner = operator.inner if isinstance(operator, Repeated) else operator
    if isinstance(inner, Dense):
        return np.asarray(inner.rows)[: inner.shape[0]]
    if isinstance(inner, Sparse):
        count = np.asarray(inner.starts)[-1]
        parts = np.asarray(inner.data)[:count], np.asarray(inner.rows)[:count], np.asarray(inner.starts)
        return as_matrix(scipy.sparse.csc_array(parts, shape=inner.shape), "A")
    return operator


def _dense(matrix: Any, name: str) -> Dense:
    if isinstance(matrix, np.ndarray):
        inputs.check_fits(matrix.size, name, "Pass a sparse matrix or a linear function.")
        return Dense.from_numpy(matrix)
    if any(jax.typeof(matrix).sharding.spec):
        matrix = _left_to_xla(matrix, name)
    if is_traced(matrix):
        sharded = jax.device_count() > 1
    else:
        sharded = len(matrix.sharding.device_set) > 1
    if Narrow.suits(matrix):
        return Narrow(matrix.astype(np.float32), whole=sharded)
    return Dense(matrix.astype(real()), whole=sharded)


def _left_to_xla(matrix: jax.Array, name: str) -> jax.Array:
    """The same blocks, on a mesh whose axes are not explicit. There XLA chooses how each product is split."""
    if is_traced(matrix) or not jax.sharding.get_abstract_mesh().empty:
        raise ValueError(
            f"{name} is sharded over explicit axes, which works only outside `jit` and `jax.set_mesh`. "
            "Make the mesh with `jax.sharding.Mesh`, whose axes are automatic."
        )
    sharding: Any = matrix.sharding
    mesh = jax.sharding.Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
    return jax.device_put(matrix, jax.NamedSharding(mesh, sharding.spec))
