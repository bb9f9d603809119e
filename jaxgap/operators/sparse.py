"""A sparse matrix, stored column after column."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxgap.numerics.hints import has_native
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.scalar import at, fold_entries
from jaxgap.numerics.tree import Array, T, namespace, on_host, real
from jaxgap.numerics.wide import has_float64, in_float64
from jaxgap.operators.base import Operator, Visit
from jaxgap.operators.memory import aligned, copied, to_device
from jaxgap.operators.selection import swift_adjoint, swift_apply
from jaxgap.proof import products

_PIECE = 128


def unroll() -> int:
    """How many entries a `native` loop reads at once. Unmarked, so large a body would not be one kernel."""
    return 8 if has_native() else 1


def padded(entries: np.ndarray, filler: Array, dtype: Any) -> np.ndarray:
    """A copy with up to an eighth more entries. A new length compiles again, and so there are few."""
    count = len(entries)
    step = max(64, 2 ** (count.bit_length() - 4))
    copy = aligned((count + -count % step,), dtype)
    copy[:count] = entries
    copy[count:] = filler
    return copy


def _norms_of(matrix: scipy.sparse.csc_array) -> np.ndarray:
    """Upper bounds on the norms of the columns of a matrix without duplicates."""
    starts = matrix.indptr
    lengths = np.diff(starts)
    filled = np.flatnonzero(lengths)
    norms = np.zeros(len(lengths))
    norms[filled] = np.sqrt(np.add.reduceat(matrix.data**2, starts[filled]))
    for j in filled[norms[filled] < 1e-140]:  # The squares may have underflowed.
        norms[j] = np.hypot.reduce(matrix.data[starts[j] : starts[j + 1]], initial=0)
    return norms * (1 + growth(4 + lengths))


@in_float64
def _through_float64(product: Callable[[Operator, Array], Array], A: "Sparse", vector: Array) -> Array:
    """A float32 product with three roundings: of the entries, of the result, and of sums in float64."""
    return product(A.replace(data=A.data.astype(float)), vector.astype(float)).astype(np.float32)


class Sparse(Operator):
    """Entries `data[k]` at (`rows[k]`, `cols[k]`); those of column j are `starts[j] ≤ k < starts[j + 1]`.

    Memory is in proportion to the nonzeros, however they are spread over the columns. Past `starts[-1]`
    come zeros at the place of the last entry, up to a length that similar matrices share: see `padded`.
    """

    longest_row: Array
    """At least the number of entries in any row."""

    def __init__(self, data: Array, rows: Array, cols: Array, shape: tuple[int, int]):
        """From entries in any order. Duplicates add up."""
        self.shape = shape
        if on_host(data, rows, cols):
            coordinates = (np.asarray(rows), np.asarray(cols))
            self._fill(scipy.sparse.csc_array((np.asarray(data, np.float64), coordinates), shape=shape))
            return
        order = namespace(rows, cols).lexsort((rows, cols))
        self.rows, self.cols = (
            namespace(order).asarray(index)[order].astype(jnp.int32) for index in (rows, cols)
        )
        self.data = jnp.asarray(data)[order].astype(float)
        self.starts = jnp.searchsorted(self.cols, jnp.arange(shape[1] + 1)).astype(jnp.int32)
        self.longest_row = jnp.bincount(self.rows, length=shape[0]).max().astype(float)
        # Norms are of |A|, whose duplicates add up before they are squared.
        fresh = (jnp.diff(self.rows, prepend=-1) != 0) | (jnp.diff(self.cols, prepend=-1) != 0)
        entry = jnp.cumsum(fresh) - 1
        size = jnp.abs(jax.lax.stop_gradient(self.data))
        squares = size * jax.ops.segment_sum(size, entry, len(size))[entry]
        squares = jnp.where(size > 0, jnp.maximum(squares, np.finfo(real()).tiny), 0)  # They may underflow.
        chain = growth(2 * jnp.diff(self.starts) + 4)
        self.column_norms = jnp.sqrt(jax.ops.segment_sum(squares, self.cols, shape[1])) * (1 + chain)

    @classmethod
    def from_scipy(cls, matrix: scipy.sparse.csc_array) -> "Sparse":
        """From a float64 CSC matrix without duplicates."""
        operator = object.__new__(cls)
        operator.shape = matrix.shape
        operator._fill(matrix)
        return operator

    @np.errstate(over="ignore", invalid="ignore")  # `operator_of` checks that the norms are finite.
    def _fill(self, matrix: scipy.sparse.csc_array) -> None:
        d, n = self.shape
        if matrix.nnz == 0:  # Gathers need one entry to read.
            matrix = scipy.sparse.csc_array(([0.0], [0], [0] + [1] * n), shape=(d, n))
        # The temporary arrays come first, and are gone before the copies are made.
        norms = copied(_norms_of(matrix), real())
        cols = np.repeat(np.arange(n, dtype=np.int32), np.diff(matrix.indptr))
        cols = padded(cols, cols[-1], np.int32)
        rows = padded(matrix.indices, matrix.indices[-1], np.int32)
        data = padded(matrix.data, 0, real())
        starts = copied(matrix.indptr, np.int32)
        self.data, self.rows, self.cols, self.starts, self.column_norms = to_device(
            data, rows, cols, starts, norms
        )
        # In float64 a loose bound costs less than counting would, unless many coefficients may be nonzero.
        is_loose = real() == np.float64 and not 1024 < n <= d
        self.longest_row = np.array(n if is_loose else np.bincount(matrix.indices).max(), real())

    @property
    def stored(self) -> int:
        return len(self.data)

    def apply(self, x: Array) -> Array:
        return jax.ops.segment_sum(self.data * jnp.asarray(x)[self.cols], self.rows, self.shape[0])

    def adjoint(self, w: Array) -> Array:
        terms = self.data * jnp.asarray(w)[self.rows]
        return jax.ops.segment_sum(terms, self.cols, self.shape[1], indices_are_sorted=True)

    def apply_with_error(self, x: Array) -> tuple[Array, Array]:
        if real() == np.float32 and has_float64():
            return _through_float64(swift_apply, self, x), products.error_of_apply(self.column_norms, x, 3)
        chain = jnp.minimum(self.longest_row, jnp.count_nonzero(x)) + 2
        return swift_apply(self, x), products.error_of_apply(self.column_norms, x, chain)

    def adjoint_with_error(self, w: Inexact) -> Inexact:
        lengths = jnp.diff(self.starts)
        if real() == np.float32 and has_float64():
            u = _through_float64(swift_adjoint, self, w.value)
            chain = jnp.full((), 3)
        elif real() == np.float64 and self.shape[0] <= 2**17:
            u = swift_adjoint(self, w.value)
            chain = lengths + 2
        else:
            u = self._adjoint_in_pieces(w.value)
            chain = jnp.minimum(lengths, _PIECE) + lengths // _PIECE + 4
        return Inexact(u, products.error_of_adjoint(self.column_norms, w, chain))

    def _adjoint_in_pieces(self, w: Array) -> Array:
        """Aᵀw with each column summed in short pieces, which keeps a long column's error small."""
        n = self.shape[1]
        count = self.stored // _PIECE + self.shape[1]
        piece = jnp.arange(self.stored, dtype=jnp.int32) // _PIECE + self.cols
        sums = jax.ops.segment_sum(self.data * w[self.rows], piece, count, indices_are_sorted=True)
        return jax.ops.segment_sum(sums, jnp.zeros(count, jnp.int32).at[piece].set(self.cols), n)

    def norms(self) -> Array:
        return self.column_norms

    def columns(self, index: Array) -> Array:
        unique, back = jnp.unique(index, return_inverse=True, size=len(index), fill_value=self.shape[1])
        place = jnp.full(self.shape[1], len(index)).at[unique].set(jnp.arange(len(index)), mode="drop")
        block = jnp.zeros((len(index), self.shape[0]))
        return block.at[place[self.cols], self.rows].add(self.data, mode="drop")[back]

    @property
    def walkable(self) -> bool:
        return True

    def fold(self, j: Array, visit: Visit[T], carry: T) -> T:
        column = jnp.maximum(j, 0)
        start = at(self.starts, column)
        stop = jnp.where(j < 0, 0, at(self.starts, column + 1))
        return fold_entries(self.data, self.rows, start, stop, visit, carry, unroll())

    def transpose(self) -> "Sparse":
        return Sparse(self.data, self.cols, self.rows, self.shape[::-1])

    def describe(self) -> str:
        count = np.asarray(self.starts)[-1] if on_host(self.starts) else self.stored
        return "a sparse {}×{} matrix with {} entries".format(*self.shape, count)
