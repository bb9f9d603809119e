"""An operator laid out for methods that visit one column at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxgap.numerics.scalar import at, entry, fold_entries, one_by_one, put
from jaxgap.numerics.settings import full_precision
from jaxgap.numerics.tree import Array, T, namespace, on_host, real
from jaxgap.operators import narrow
from jaxgap.operators.base import Operator, Visit
from jaxgap.operators.columns import Columns
from jaxgap.operators.combined import Beside, Negated, Repeated, Stacked
from jaxgap.operators.dense import Dense, Narrow, Ones
from jaxgap.operators.matrix_free import Identity
from jaxgap.operators.sparse import Sparse, padded, unroll

_LONGEST_SCALAR_LOOP = 200
"""A longer dense column is faster as a vector, which pays for dispatch but uses SIMD."""


class _Computed(Columns):
    """Each column costs one product."""

    def __init__(self, A: Operator):
        self.A = A
        self.shape = A.shape

    def column(self, j: Array) -> Array:
        return self.A.columns(j[None])[0]

    def apply(self, x: Array) -> Array:
        return self.A.apply(x)

    def adjoint(self, w: Array) -> Array:
        return self.A.adjoint(w)


class _Full(Columns):
    """Column j is `columns[j]`."""

    def __init__(self, columns: Array):
        self.columns = columns
        self.shape = columns.shape[::-1]

    @property
    def walkable(self) -> bool:
        return self.shape[0] <= _LONGEST_SCALAR_LOOP

    def column(self, j: Array) -> Array:
        return at(self.columns, j)

    def fold(self, j: Array, visit: Visit[T], carry: T, *, unless: Array = False) -> T:
        def one(i: Array, carry: T) -> T:
            return visit(carry, i, entry(self.columns, j, i))

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(self.shape[0]), one, carry)

    def apply(self, x: Array) -> Array:
        return jnp.matmul(x, self.columns, precision=full_precision())

    def adjoint(self, w: Array) -> Array:
        return jnp.matmul(self.columns, w, precision=full_precision())

    def squares(self, weights: Array) -> Array:
        return jnp.sum(self.columns**2 * weights, axis=1)

    def outer(self, weights: Array) -> Array:
        return jnp.matmul(self.columns.T * weights, self.columns, precision=full_precision())


class _NarrowFull(Columns):
    """Likewise in float32, for a method that takes only products, and those in float64."""

    def __init__(self, columns: Array):
        self.columns = columns
        self.shape = columns.shape[::-1]

    @property
    def _height(self) -> int:
        return narrow.block_height(self.columns.shape, whole=False)

    def apply(self, x: Array) -> Array:
        return narrow.adjoint(self.columns, x, self._height)

    def adjoint(self, w: Array) -> Array:
        return narrow.apply(self.columns, w, self._height)

    def outer(self, weights: Array) -> Array:
        return narrow.gram(self.columns, weights, self._height)


class Compressed(Columns):
    """Column j has `data[k]` in row `rows[k]` for `starts[j] ≤ k < starts[j + 1]`, rows ascending."""

    static = ("unroll",)
    unroll = 1
    """Entries in each turn of `fold`. More than one pays only in a `native` loop."""

    def __init__(self, data: Array, rows: Array, starts: Array, shape: tuple[int, int]):
        self.data = data
        self.rows = rows
        self.starts = starts
        self.shape = shape

    @property
    def walkable(self) -> bool:
        return True

    def fold(self, j: Array, visit: Visit[T], carry: T, *, unless: Array = False) -> T:
        if unless is False:
            stop = at(self.starts, j + 1)
        else:
            stop = jnp.where(unless, 0, at(self.starts, j + 1))
        return fold_entries(self.data, self.rows, at(self.starts, j), stop, visit, carry, self.unroll)

    def apply(self, x: Array) -> Array:
        return one_by_one(Columns.apply)(self.replace(unroll=unroll()), x)

    def adjoint(self, w: Array) -> Array:
        return one_by_one(Columns.adjoint)(self.replace(unroll=unroll()), w)

    def squares(self, weights: Array) -> Array:
        return one_by_one(Columns.squares)(self, weights)

    def outer(self, weights: Array) -> Array:
        d = self.shape[0]

        def add_column(j: Array, lower: Array) -> Array:
            def add_row(k: Array, lower: Array) -> Array:
                row, a = at((self.rows, self.data), k)
                first, amount = d * row.astype(jnp.uint32), at(weights, j) * a

                def visit(lower: Array, i: Array, b: Array) -> Array:
                    return put(lower, first + i, at(lower, first + i) + amount * b)

                return fold_entries(self.data, self.rows, at(self.starts, j), k + 1, visit, lower, 1)

            return jax.lax.fori_loop(at(self.starts, j), at(self.starts, j + 1), add_row, lower)

        lower = jax.lax.fori_loop(0, self.shape[1], add_column, jnp.zeros(d * d)).reshape(d, d)
        return lower + jnp.tril(lower, -1).T


def pack(A: Operator, *, transposed: bool = False, widen: bool = True) -> Columns:
    """The columns of A, or of Aᵀ. Memory is in proportion to the entries that A stores.

    Unless asked to `widen` it, a `Narrow` matrix stays so.
    """
    if is_full(A):
        matrix = _matrix(A) if transposed else _matrix(A).T
        if matrix.dtype != real() and not (widen or A.sharded):
            return _NarrowFull(matrix)
        return _Full(matrix.astype(real()))
    if (entries := _entries(A)) is None:
        return _Computed(A.transpose() if transposed else A)
    data, rows, cols = entries
    if transposed:
        return _compress(data, cols, rows, A.shape[::-1])
    return _compress(data, rows, cols, A.shape)


def is_full(A: Operator) -> bool:
    """Whether A is made of dense blocks."""
    if isinstance(A, Negated | Beside | Stacked):
        return all(map(is_full, A.parts))
    return isinstance(A, Dense)


def _matrix(A: Any) -> Array:
    """A full operator as an array: in float32, if that holds all its blocks."""
    match A:
        case Narrow():
            return jnp.asarray(A.rows)
        case Ones():
            return jnp.ones(A.shape, np.float32)
        case Dense():
            return jnp.asarray(A.matrix)
        case Negated():
            return -_matrix(A.inner)
    return jnp.concatenate(list(map(_matrix, _blocks(A))), axis=int(isinstance(A, Beside)))


def _blocks(A: Beside | Stacked) -> tuple[Operator, Operator]:
    return (A.left, A.right) if isinstance(A, Beside) else (A.top, A.bottom)


def _entries(A: Operator) -> tuple[Array, Array, Array] | None:
    """The values, rows and columns of the entries of A, unless some part of it is matrix-free."""
    xp = namespace(A)
    match A:
        case Sparse():
            return xp.asarray(A.data), xp.asarray(A.rows), xp.asarray(A.cols)
        case Dense():
            return xp.asarray(A.matrix).ravel(), *xp.indices(A.shape, np.int32).reshape(2, -1)
        case Identity():
            return xp.ones(A.shape[0], real()), xp.arange(A.shape[0]), xp.arange(A.shape[0])
        case Negated() if (inner := _entries(A.inner)) is not None:
            return -inner[0], inner[1], inner[2]
        case Repeated() if (inner := _entries(A.inner)) is not None:
            rows, cols = ((index[:, None] * A.tasks + xp.arange(A.tasks)).ravel() for index in inner[1:])
            return xp.repeat(inner[0], A.tasks), rows, cols
        case Beside() | Stacked():
            first, second = map(_entries, _blocks(A))
            if first is not None and second is not None:
                down, across = np.subtract(A.shape, _blocks(A)[1].shape).tolist()
                data, rows, cols = zip(first, (second[0], second[1] + down, second[2] + across), strict=True)
                return xp.concatenate(data), xp.concatenate(rows), xp.concatenate(cols)
    return None


def _compress(data: Array, rows: Array, cols: Array, shape: tuple[int, int]) -> Compressed:
    if on_host(data, rows, cols):
        matrix = scipy.sparse.csc_array((data, (rows, cols)), shape=shape)
        data = padded(matrix.data, 0, real())
        rows = padded(matrix.indices, 0, np.int32)
        data, rows, starts = jax.device_put((data, rows, matrix.indptr.astype(np.int32)))
        return Compressed(data, rows, starts, shape)
    ordered = Sparse(data, rows, cols, shape)
    # Duplicates go to the last of their places, so that squares are squares of whole entries.
    last = (jnp.diff(ordered.rows, append=-1) != 0) | (jnp.diff(ordered.cols, append=-1) != 0)
    entry = jnp.cumsum(last) - last
    merged = jnp.where(last, jax.ops.segment_sum(ordered.data, entry, len(entry))[entry], 0)
    return Compressed(merged, ordered.rows, ordered.starts, shape)
