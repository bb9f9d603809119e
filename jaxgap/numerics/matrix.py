"""Sparse matrices with an error on each entry. The pattern is structure, and the entries may be traced."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from jaxgap.numerics.arithmetic import plus, rounded
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.segments import ranges, segment_sum, segment_total
from jaxgap.numerics.settings import precisely
from jaxgap.numerics.tree import Array, Keyed, Node, namespace, on_host, real


class Pattern(Keyed):
    """The places of the entries, sorted by row and then by column."""

    def __init__(self, rows: np.ndarray, cols: np.ndarray, height: int):
        self.rows = rows
        self.cols = cols
        self.height = height

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(np.searchsorted(self.rows, np.arange(self.height + 1)))

    @functools.cached_property
    def _key(self) -> tuple:
        return self.height, self.rows.tobytes(), self.cols.tobytes()


def product(a: Inexact, b: Inexact) -> Inexact:
    """a·b, entry by entry. A factor of 0 or ±1 rounds nothing; any other product may also underflow."""
    size_a = abs(a.value)
    size_b = abs(b.value)
    value = a.value * b.value
    rounds_a = (size_a != 1) & (size_a != 0)
    rounds_b = (size_b != 1) & (size_b != 0)
    carried = size_a * b.error + a.error * (size_b + b.error)
    error = carried * (1 + growth(4)) + (rounds_a & rounds_b) * (growth(1) * abs(value))
    # The three products of the error may be flushed to zero as well as that of the value.
    underflows = (rounds_a | (a.error != 0)) & (rounds_b | (b.error != 0))
    return Inexact(value, error + underflows * (4 * np.finfo(real()).tiny))


def pick(numbers: Inexact, index: Array) -> Inexact:
    """Some entries of a vector. A scalar stands for all its entries."""
    return Inexact(*(part[index] if np.ndim(part) else part for part in numbers))


def _in_full(numbers: Inexact, length: int) -> Inexact:
    """The same numbers as vectors, where a scalar stood for all its entries."""
    return Inexact(*(part if np.ndim(part) else part + np.zeros(length) for part in numbers))


def join(parts: Sequence[Inexact]) -> Inexact:
    """Vectors, one after another."""
    xp = namespace(parts)
    values, errors = zip(*(_in_full(part, len(part.value)) for part in parts), strict=True)
    return Inexact(xp.concatenate(values), xp.concatenate(errors))


def _added_by_label(terms: Inexact, labels: np.ndarray, size: int) -> Inexact:
    """The sum of the terms with each label.

    Pairs, as in the sum of two matrices, round once. Unlike in `segment_total`, an infinite limit then stays
    infinite, and a weight that cancels leaves no error.
    """
    if np.bincount(labels).max() > 2:
        return segment_total(terms, labels, size)
    value, error = (segment_sum(part, labels, size) for part in terms)
    return rounded(value, 1, error * (1 + growth(4)))


class Matrix(Node):
    """Some matrix whose entries are within `error` of `value`. It has as many columns as it needs."""

    static = ("pattern",)

    def __init__(self, rows: np.ndarray, cols: np.ndarray, entries: Inexact, height: int):
        """From distinct entries in order."""
        self.pattern = Pattern(rows, cols, height)
        self.value, self.error = _in_full(entries, len(rows))

    @classmethod
    def of(cls, rows: np.ndarray, cols: np.ndarray, entries: Inexact, height: int) -> "Matrix":
        """From entries in any order. Duplicates add up."""
        keys = rows * (cols.max(initial=0) + 1) + cols
        if np.all(keys[1:] > keys[:-1]):
            return cls(rows, cols, entries, height)
        order = np.argsort(keys, kind="stable")  # Quick for keys that come in a few sorted runs.
        keys = keys[order]
        entries = pick(entries, order)
        is_first = np.append(True, keys[1:] > keys[:-1])
        if is_first.all():
            return cls(rows[order], cols[order], entries, height)
        first = order[is_first]
        summed = _added_by_label(_in_full(entries, len(order)), np.cumsum(is_first) - 1, len(first))
        return cls(rows[first], cols[first], summed, height).without_zeros()

    @classmethod
    def selection(cls, cols: np.ndarray) -> "Matrix":
        """Row i has a one in column cols[i]."""
        return cls(np.arange(len(cols)), cols, Inexact(1.0, 0.0), len(cols))

    @classmethod
    def zeros(cls, height: int) -> "Matrix":
        return cls(np.zeros(0, int), np.zeros(0, int), Inexact(0.0, 0.0), height)

    @classmethod
    def stack(cls, parts: Sequence["Matrix"]) -> "Matrix":
        """The rows of all `parts`."""
        if len(parts) <= 1:
            return parts[0] if parts else cls.zeros(0)
        firsts = np.cumsum([0, *(part.height for part in parts)])
        rows = np.concatenate([part.rows + first for part, first in zip(parts, firsts, strict=False)])
        cols = np.concatenate([part.cols for part in parts])
        return cls(rows, cols, join([part.entries for part in parts]), int(firsts[-1]))

    @property
    def rows(self) -> np.ndarray:
        return self.pattern.rows

    @property
    def cols(self) -> np.ndarray:
        return self.pattern.cols

    @property
    def height(self) -> int:
        return self.pattern.height

    @property
    def entries(self) -> Inexact:
        return Inexact(self.value, self.error)

    @property
    def is_selection(self) -> bool:
        """Whether each row is known to have just one entry, an exact one."""
        is_plain = on_host(*self.entries) and np.all(self.pattern.lengths == 1)
        return bool(is_plain and np.all(self.value == 1) and not np.any(self.error))

    def only(self, kept: np.ndarray) -> "Matrix":
        """The matrix with the entries of the mask `kept`."""
        if kept.all():
            return self
        index = np.flatnonzero(kept)
        return Matrix(self.rows[index], self.cols[index], pick(self.entries, index), self.height)

    def without_zeros(self) -> "Matrix":
        if on_host(*self.entries):
            return self.only((self.value != 0) | (self.error != 0))
        return self

    def take(self, index: np.ndarray) -> "Matrix":
        """The rows `index`."""
        lengths = self.pattern.lengths
        rows = np.repeat(np.arange(len(index)), lengths[index])
        if len(rows) == len(self.rows) and np.all(index[1:] > index[:-1]):  # Only empty rows go.
            return Matrix(rows, self.cols, self.entries, len(index))
        places = ranges((np.cumsum(lengths) - lengths)[index], lengths[index])
        return Matrix(rows, self.cols[places], pick(self.entries, places), len(index))

    def collect(self, targets: np.ndarray, height: int) -> "Matrix":
        """Row i is added to row targets[i]."""
        return Matrix.of(targets[self.rows], self.cols, self.entries, height)

    def renumbered(self, columns: np.ndarray) -> "Matrix":
        """Column j is added to column columns[j], or dropped if that is negative."""
        kept = self.only(columns[self.cols] >= 0)
        return Matrix.of(kept.rows, columns[kept.cols], kept.entries, self.height)

    def scaled(self, factors: Inexact) -> "Matrix":
        """Each row times its factor. A concrete zero leaves no entries, even of infinite ones."""
        if on_host(*factors) and np.all(factors.value == 1) and not np.any(factors.error):
            return self
        kept = self
        if on_host(*factors) and not np.all(live := (factors.value != 0) | (factors.error != 0)):
            kept = self.only(np.broadcast_to(live, self.height)[self.rows])
        return kept.holding(product(kept.entries, pick(factors, kept.rows)))

    def holding(self, entries: Inexact) -> "Matrix":
        """The same pattern with other entries."""
        return self.replace(value=entries.value, error=entries.error)

    def __neg__(self) -> "Matrix":
        return self.replace(value=-self.value)

    def __add__(self, other: "Matrix") -> "Matrix":
        if not len(self.rows) or not len(other.rows):
            return self if len(self.rows) else other
        if np.array_equal(self.cols, other.cols) and np.array_equal(self.rows, other.rows):
            return self.holding(plus(self.entries, other.entries)).without_zeros()
        rows = np.concatenate([self.rows, other.rows])
        cols = np.concatenate([self.cols, other.cols])
        return Matrix.of(rows, cols, join([self.entries, other.entries]), self.height)

    def __sub__(self, other: "Matrix") -> "Matrix":
        return self + -other

    def __matmul__(self, other: "Matrix") -> "Matrix":
        if other.is_selection and np.all(other.cols[1:] > other.cols[:-1]):  # As in data times the params.
            return Matrix(self.rows, other.cols[self.cols], self.entries, self.height).without_zeros()
        products = other.pattern.lengths[self.cols].sum()
        columns = np.flatnonzero(np.bincount(other.cols))
        dense = other.height * (self.height + len(columns)) + self.height * len(columns)
        if products > 4 * dense:
            return self._dense_product(other, columns)
        return other.take(self.cols).scaled(self.entries).collect(self.rows, self.height)

    @precisely
    def _dense_product(self, other: "Matrix", columns: np.ndarray) -> "Matrix":
        other = Matrix(other.rows, np.searchsorted(columns, other.cols), other.entries, other.height)

        def times(left: Array, right: Array) -> Array:
            return self.array(other.height, left) @ other.array(len(columns), right)

        rows, cols = np.nonzero(times(np.ones(len(self.rows)), np.ones(len(other.rows))))
        chain = growth(other.height + 2)
        size = abs(other.value)
        error = times(abs(self.value), other.error + chain * size) + times(self.error, size + other.error)
        error = error * (1 + 2 * chain) + other.height * np.finfo(real()).tiny
        entries = Inexact(times(self.value, other.value)[rows, cols], error[rows, cols])
        return Matrix(rows, columns[cols], entries, self.height)

    def apply(self, v: Inexact) -> Inexact:
        """The product with a vector."""
        return segment_total(product(self.entries, pick(v, self.cols)), self.rows, self.height)

    def adjoint(self, y: Inexact, width: int) -> Inexact:
        """The product of the transpose with a vector."""
        return segment_total(product(self.entries, pick(y, self.rows)), self.cols, width)

    def times(self, v: Array) -> Array:
        """`apply`, for what only steers and needs no errors."""
        return segment_sum(self.value * v[self.cols], self.rows, self.height)

    def transposed_times(self, y: Array, width: int) -> Array:
        """`adjoint`, without errors."""
        return segment_sum(self.value * y[self.rows], self.cols, width)

    def column(self, number: int, entries: Array = None) -> Array:
        """One column of the values, or of other `entries`, as a dense vector."""
        places = np.flatnonzero(self.cols == number)
        if entries is None:
            entries = self.value
        return segment_sum(entries[places], self.rows[places], self.height)

    def array(self, width: int, entries: Array = None) -> Array:
        """The dense matrix of the values, or of other `entries`."""
        if entries is None:
            entries = self.value
        if len(self.rows) == self.height * width:
            return entries.reshape(self.height, width)
        places = self.rows * width + self.cols
        return segment_sum(entries, places, self.height * width).reshape(self.height, width)

    def sparse(self, width: int) -> scipy.sparse.csr_array:
        """The values, which are concrete."""
        starts = np.concatenate([[0], np.cumsum(self.pattern.lengths)])
        return scipy.sparse.csr_array(
            (np.asarray(self.value, float), self.cols, starts), (self.height, width)
        )
