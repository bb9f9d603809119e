"""An operator laid out for methods that visit one column at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxgap.numerics.hints import native
from jaxgap.numerics.scalar import at, entry, fold_entries, one_by_one, put
from jaxgap.numerics.tree import Array, Node, PyTree, T, namespace, on_host, real
from jaxgap.operators.base import Operator, Visit
from jaxgap.operators.combined import Beside, Negated, Repeated, Stacked
from jaxgap.operators.dense import Dense
from jaxgap.operators.matrix_free import Identity
from jaxgap.operators.sparse import Sparse, padded, unroll

Term = Callable[[Array, Callable[[PyTree], PyTree]], PyTree]
"""`term(a, read)` is elementwise in entries `a` of a column; `read(v)` gives the same rows of vectors v."""
Fold = Callable[[Visit, Any], Any]
"""Takes a carry through the entries of one column."""

_LONGEST_SCALAR_LOOP = 200
"""A longer dense column is faster as a vector, which pays for dispatch but uses SIMD."""


class Packed(Node):
    """The columns of a d×n matrix."""

    static = ("shape", "unroll")
    shape: tuple[int, int]
    is_sparse = False
    unroll = 1
    """Entries in each turn of `total` and `add`. More than one pays only in a `native` loop."""

    def column(self, j: Array) -> Array:
        return self.add(jnp.zeros(self.shape[0]), j, jnp.ones(()))

    def total(self, j: Array, term: Term) -> PyTree:
        """The sum of `term` over the entries of column j."""
        return jax.tree.map(jnp.sum, term(self.column(j), lambda vectors: vectors))

    def add(self, z: Array, j: Array, amount: Array) -> Array:
        """z + amount·Aⱼ."""
        return z + amount * self.column(j)

    def apply(self, x: Array) -> Array:
        raise NotImplementedError

    def adjoint(self, w: Array) -> Array:
        raise NotImplementedError

    def squares(self, weights: Array) -> Array:
        """The diagonal of Aᵀ·diag(weights)·A."""
        square = lambda j: self.total(j, lambda a, read: a * a * read(weights))
        return _each(square, self.shape[1])

    def outer(self, weights: Array) -> Array:
        """A·diag(weights)·Aᵀ."""
        return jax.lax.map(lambda e: self.apply(weights * self.adjoint(e)), jnp.eye(self.shape[0]))


class _Computed(Packed):
    """Each column costs one product."""

    def __init__(self, A: Operator):
        self.A, self.shape = A, A.shape

    def column(self, j: Array) -> Array:
        return self.A.columns(j[None])[0]

    def apply(self, x: Array) -> Array:
        return self.A.apply(x)

    def adjoint(self, w: Array) -> Array:
        return self.A.adjoint(w)


class _Full(Packed):
    """Column j is `columns[j]`."""

    def __init__(self, columns: Array):
        self.columns, self.shape = columns, columns.shape[::-1]

    def column(self, j: Array) -> Array:
        return at(self.columns, j)

    def _fold(self, j: Array) -> Fold:
        def fold(visit: Visit[T], carry: T) -> T:
            one = lambda both: (both[0] + 1, visit(both[1], both[0], entry(self.columns, j, both[0])))
            return jax.lax.while_loop(lambda both: both[0] < self.shape[0], one, (jnp.int32(0), carry))[1]

        return fold

    def total(self, j: Array, term: Term) -> PyTree:
        if self.shape[0] > _LONGEST_SCALAR_LOOP:
            return super().total(j, term)
        return _sum(self._fold(j), term)

    def add(self, z: Array, j: Array, amount: Array) -> Array:
        if self.shape[0] > _LONGEST_SCALAR_LOOP:
            return super().add(z, j, amount)
        return _spread(self._fold(j), z, amount)

    def apply(self, x: Array) -> Array:
        return jnp.matmul(x, self.columns, precision="highest")

    def adjoint(self, w: Array) -> Array:
        return jnp.matmul(self.columns, w, precision="highest")

    def squares(self, weights: Array) -> Array:
        return jnp.sum(self.columns**2 * weights, axis=1)

    def outer(self, weights: Array) -> Array:
        return jnp.matmul(self.columns.T * weights, self.columns, precision="highest")


class _Compressed(Packed):
    """Column j has `data[k]` in row `rows[k]` for `starts[j] ≤ k < starts[j + 1]`, rows ascending."""

    is_sparse = True

    def __init__(self, data: Array, rows: Array, starts: Array, shape: tuple[int, int]):
        self.data, self.rows, self.starts, self.shape = data, rows, starts, shape

    def _fold(self, j: Array, stop: Array = None) -> Fold:
        """Over column j, or its entries before `stop`."""
        span = at(self.starts, j), at(self.starts, j + 1) if stop is None else stop
        return lambda visit, carry: fold_entries(self.data, self.rows, *span, visit, carry, self.unroll)

    def total(self, j: Array, term: Term) -> PyTree:
        return _sum(self._fold(j), term)

    def add(self, z: Array, j: Array, amount: Array) -> Array:
        return _spread(self._fold(j), z, amount)

    def apply(self, x: Array) -> Array:
        return one_by_one(_Compressed._apply)(self.replace(unroll=unroll()), x)

    def _apply(self, x: Array) -> Array:
        def add(j: Array, z: Array) -> Array:
            return _spread(self._fold(j, jnp.where(at(x, j) == 0, 0, at(self.starts, j + 1))), z, at(x, j))

        return native(lambda: jax.lax.fori_loop(0, len(x), add, jnp.zeros(self.shape[0])))

    def adjoint(self, w: Array) -> Array:
        return one_by_one(_Compressed._adjoint)(self.replace(unroll=unroll()), w)

    def _adjoint(self, w: Array) -> Array:
        return native(lambda: _each(lambda j: self.total(j, lambda a, read: a * read(w)), self.shape[1]))

    def outer(self, weights: Array) -> Array:
        d = self.shape[0]

        def add_column(j: Array, lower: Array) -> Array:
            def add_row(k: Array, lower: Array) -> Array:
                i, a = at((self.rows, self.data), k)
                return _spread(self._fold(j, k + 1), lower, at(weights, j) * a, d * i.astype(jnp.uint32))

            return jax.lax.fori_loop(at(self.starts, j), at(self.starts, j + 1), add_row, lower)

        lower = jax.lax.fori_loop(0, self.shape[1], add_column, jnp.zeros(d * d)).reshape(d, d)
        return lower + jnp.tril(lower, -1).T


def _each(number: Callable[[Array], Array], count: int) -> Array:
    return jax.lax.fori_loop(0, count, lambda j, out: put(out, j, number(j)), jnp.zeros(count))


def _sum(fold: Fold, term: Term) -> PyTree:
    one = lambda i, a: term(a, lambda vectors: at(vectors, i))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, jnp.int32(0), jnp.zeros(())))
    return fold(lambda total, i, a: jax.tree.map(jnp.add, total, one(i, a)), zeros)


def _spread(fold: Fold, z: Array, amount: Array, offset: Array = 0) -> Array:
    return fold(lambda z, i, a: put(z, offset + i, at(z, offset + i) + amount * a), z)


def pack(A: Operator, *, transposed: bool = False) -> Packed:
    """The columns of A, or of Aᵀ. Memory is in proportion to the entries that A stores."""
    if (matrix := _matrix(A)) is not None:
        return _Full(matrix if transposed else matrix.T)
    if (entries := _entries(A)) is None:
        return _Computed(A.transpose() if transposed else A)
    data, rows, cols = entries
    return _compress(data, cols, rows, A.shape[::-1]) if transposed else _compress(data, rows, cols, A.shape)


def _matrix(A: Operator) -> Array | None:
    """A as an array, if it is made of dense blocks."""
    match A:
        case Dense():
            return jnp.asarray(A.matrix)
        case Negated() if (inner := _matrix(A.inner)) is not None:
            return -inner
        case Beside() | Stacked():
            blocks: list[Any] = [_matrix(block) for block in _blocks(A)]
            if all(block is not None for block in blocks):
                return jnp.concatenate(blocks, axis=int(isinstance(A, Beside)))
    return None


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


def _compress(data: Array, rows: Array, cols: Array, shape: tuple[int, int]) -> _Compressed:
    if on_host(data, rows, cols):
        matrix = scipy.sparse.csc_array((data, (rows, cols)), shape=shape)
        rows, starts = (index.astype(np.int32, copy=False) for index in (matrix.indices, matrix.indptr))
        data, rows, starts = jax.device_put((padded(matrix.data, 0), padded(rows, 0), starts))
        return _Compressed(data, rows, starts, shape)
    ordered = Sparse(data, rows, cols, shape)
    # Duplicates go to the last of their places, so that squares are squares of whole entries.
    last = (jnp.diff(ordered.rows, append=-1) != 0) | (jnp.diff(ordered.cols, append=-1) != 0)
    entry = jnp.cumsum(last) - last
    merged = jnp.where(last, jax.ops.segment_sum(ordered.data, entry, len(entry))[entry], 0)
    return _Compressed(merged, ordered.rows, ordered.starts, shape)
