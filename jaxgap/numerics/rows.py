"""A matrix stored for products and Gram matrices: its long rows dense, and its last columns apart.

An epigraph variable that shares no row with another is *local*. The local variables come last, and their
block of KᵀDK is diagonal, so only the Schur complement on the *kept* variables is ever formed.
"""

import functools
import operator
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxgap.numerics import gram
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import Array, namespace, on_host


class Band(NamedTuple):
    """The kept columns of some `rows`."""

    rows: np.ndarray
    array: Array


class Rows(NamedTuple):
    """The kept columns as `bands` of rows, and for each row the entry `local` in the local column `slot`."""

    bands: dict[Hashable, Band]
    place: np.ndarray
    """Of each row among those of all bands; −1 for a row with no kept entry, whose image is a last zero."""
    kept: int
    local: Array
    slot: np.ndarray
    slots: int
    """How many local columns there are. A row with none has this slot."""

    @classmethod
    def of(
        cls,
        matrix: Matrix,
        kept: int,
        size: int,
        *,
        sparse: bool = False,
        apart: Mapping[Hashable, np.ndarray] | None = None,
    ) -> "Rows":
        """The first `size` columns of `matrix`, of which `kept` are not local.

        Each set of rows `apart` is a band by that name. The others are in the bands "long" and "short".
        """
        local = matrix.only((matrix.cols >= kept) & (matrix.cols < size))
        if local.pattern.lengths.max(initial=0) > 1:
            raise ValueError("Two local variables share a row.")
        slot = np.full(matrix.height, size - kept)
        slot[local.rows] = local.cols - kept

        plain = matrix.only(matrix.cols < kept)
        sets = dict(apart or {})
        lengths = plain.pattern.lengths.copy()
        for rows in sets.values():
            lengths[rows] = 0
        is_long = gram.is_long(lengths, kept)
        if not on_host(matrix):  # All bands are dense there, and one is quicker to compile than two.
            is_long = lengths > 0
        sets |= {"long": np.flatnonzero(is_long), "short": np.flatnonzero(~is_long & (lengths > 0))}
        bands = {
            name: Band(rows, gram.stored(plain.take(rows), kept, sparse=sparse))
            for name, rows in sets.items()
            if len(rows)
        }
        order = np.concatenate(list(sets.values()))
        place = np.full(matrix.height, -1)
        place[order] = np.arange(len(order))
        return cls(bands, place, kept, segment_sum(local.value, local.rows, matrix.height), slot, size - kept)

    def kept_apply(self, v: Array) -> Array:
        images = [band.array @ v for band in self.bands.values()]
        if np.any(self.place < 0) or not images:
            images.append(np.zeros(1))
        stacked = namespace(*images).concatenate(images)
        return stacked[self.place]

    def kept_adjoint(self, y: Array) -> Array:
        return sum((y[band.rows] @ band.array for band in self.bands.values()), np.zeros(self.kept))

    def apply(self, v: Array) -> Array:
        if not self.slots:
            return self.kept_apply(v)
        return self.kept_apply(v[: self.kept]) + self.local * self.by_row(v[self.kept :])

    def adjoint(self, y: Array) -> Array:
        if not self.slots:
            return self.kept_adjoint(y)
        parts = [self.kept_adjoint(y), self.by_slot(self.local * y)]
        return namespace(*parts).concatenate(parts)

    def by_slot(self, terms: Array) -> Array:
        """The sum of the terms of each local column's rows."""
        return segment_sum(terms, self.slot, self.slots + 1)[:-1]

    def by_row(self, local: Array) -> Array:
        """For each row, the entry of `local` in its slot, or else the last."""
        return local[np.minimum(self.slot, self.slots - 1)]

    def gram(self, weights: Array, *, sparse: bool = False) -> Array:
        """KᵀDK on the kept columns."""
        parts = [gram.gram(band.array, weights[band.rows], sparse=sparse) for band in self.bands.values()]
        return self._sum(parts, self.kept, sparse)

    def combined(self, labels: np.ndarray, factors: Array, count: int) -> Array:
        """For each label below `count`, the sum of the rows that have it, times their factors."""
        parts = []
        for rows, array in self.bands.values():
            own = np.flatnonzero(labels[rows] < count)
            own = own[np.argsort(labels[rows[own]], kind="stable")]
            if len(own):
                shares = Matrix(labels[rows[own]], own, Inexact(factors[rows[own]], 0.0), count)
                parts.append(gram.combine(shares, array))
        return self._sum(parts, count, sparse=False)

    def _sum(self, parts: list[Array], height: int, sparse: bool) -> Array:
        if parts:
            return functools.reduce(operator.add, parts)
        is_sparse = sparse and namespace(self.local) is np
        return (scipy.sparse.csr_array if is_sparse else np.zeros)((height, self.kept))
