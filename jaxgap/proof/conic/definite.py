"""The proof that a matrix is positive definite: a Cholesky factorisation of it, less a shift, succeeds.

The computed factor R is exact for a matrix whose entries differ by at most growth(k)·|R|ᵀ|R|, where k is the
length of the longest sum. For a unit diagonal that difference has norm at most growth(k)·size.
"""

import functools

import numpy as np
import scipy.sparse

from jaxgap.numerics import gram
from jaxgap.numerics.arithmetic import plus
from jaxgap.numerics.matrix import Matrix, product
from jaxgap.numerics.rounding import Inexact, eps, growth
from jaxgap.numerics.rows import Rows
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.sparse_factor import SparseFactor
from jaxgap.numerics.tree import Array, namespace, on_host, real
from jaxgap.proof.conic.program import ColumnCounts


class QuadraticForm:
    """⟨d, Nd⟩ = ‖rows·d‖₂² + Σⱼ weightsⱼ·(left·d)ⱼ·(right·d)ⱼ."""

    def __init__(self, rows: Matrix, left: Matrix, right: Matrix, weights: Inexact, columns: ColumnCounts):
        self.size, self.xp = columns.variables, namespace(rows, left, right, weights)
        self.rows, self.left, self.right = rows, left.scaled(product(weights, Inexact(0.5, 0.0))), right
        longest = max(part.pattern.lengths.max(initial=0) for part in (rows, self.left, right))
        self.sparse = on_host(rows, self.left, right) and columns.kept > gram.FEW_COLUMNS
        self.sparse &= not gram.is_long(longest, columns.kept)
        self.kept = self.size if self.sparse else columns.kept

    def apply(self, d: Array) -> Inexact:
        """N·d."""
        pairs = [(self.rows, self.rows)]
        if self.left.height:  # N = BᵀB + LᵀR + RᵀL
            pairs += [(self.left, self.right), (self.right, self.left)]
        return functools.reduce(plus, (a.adjoint(b.apply(Inexact(d, 0.0)), self.size) for a, b in pairs))

    @functools.cached_property
    def blocks(self) -> tuple[Array, Array, Array]:
        """N as computed: its kept block, the diagonal of its local block, and the block between them."""
        rows = Rows.of(self.rows, self.kept, self.size, sparse=self.sparse)
        kept = rows.gram(np.ones(self.rows.height), sparse=self.sparse)
        if self.left.height:
            left, right = (
                gram.stored(side, self.kept, sparse=self.sparse) for side in (self.left, self.right)
            )
            half = left.T @ right if self.sparse else gram.dense(left.T @ right)
            kept = kept + (half + half.T)
        return kept, rows.by_slot(rows.local**2), rows.combined(rows.slot, rows.local, rows.slots)

    @functools.cached_property
    def diagonal(self) -> Array:
        return self.xp.concatenate([self.blocks[0].diagonal(), self.blocks[1]])

    def units(self) -> Array:
        """The scale of each variable in which N has about a unit diagonal.

        Where the diagonal is not positive, the products' terms in that row set the scale. So a concave
        direction shows however small its numbers are.
        """
        return self._units

    @functools.cached_property
    def _units(self) -> Array:
        sizes = self.diagonal
        if self.left.height:
            terms = _row_sizes(self.left, self.right, self.size) + _row_sizes(
                self.right, self.left, self.size
            )
            sizes = self.xp.where(sizes > 0, sizes, terms)
        return 1 / self.xp.sqrt(self.xp.where(sizes > 0, sizes, 1))

    def scaled(self, shift: Array) -> tuple[Array, Array]:
        """For N in its `units`, less shift·I: the local rows of its factor, and their Schur complement."""
        units = self.units()
        kept, local, between = self.blocks
        outer = units[: self.kept]
        inner = units[self.kept :]
        if self.sparse:
            scale = scipy.sparse.diags_array(outer)
            return between, scale @ kept @ scale - shift * scipy.sparse.eye_array(self.size)
        pivots = self.xp.sqrt(local * inner**2 - shift)
        factor = gram.scale_rows(inner / pivots, between)
        complement = kept - gram.gram(factor, np.ones(len(local)))
        return (pivots, factor), outer[:, None] * complement * outer - shift * np.eye(self.kept)

    def _error(self) -> Array:
        """At least the norm of the difference between the true N and the computed one, in its `units`."""
        units = self.units()
        xp = self.xp
        counts = (np.bincount(part.cols).max(initial=0) for part in (self.rows, self.left, self.right))
        chain = growth(sum(counts) + 12)

        def lengths(matrix: Matrix) -> Inexact:
            squares = ((part * units[matrix.cols]) ** 2 for part in matrix.entries)
            return Inexact(*(xp.sqrt(segment_sum(part, matrix.rows, matrix.height)) for part in squares))

        def of_products(a: Inexact, b: Inexact) -> Array:
            """An outer product abᵀ has the norm ‖a‖·‖b‖."""
            return (a.value * (chain * b.value + b.error) + a.error * (b.value + b.error)).sum()

        rows = lengths(self.rows)
        error = of_products(rows, rows) + 2 * of_products(lengths(self.left), lengths(self.right))
        terms = self.rows.height + 2 * self.left.height + self.size
        # Each term of each entry may be flushed to zero, and the matrix of all unitᵢ·unitⱼ has norm Σ unit².
        underflow = terms * np.finfo(real()).tiny * (units**2).sum()
        return error * (1 + growth(2 * terms)) + underflow

    def _factoring_error(self) -> float:
        """The module's growth(k)·size, doubled for the scaling, the shift and a diagonal just above one."""
        return 2 * growth(self.size + 12) * self.size

    def exceeds(self, level: Array) -> Array:
        """Whether the true N, in its `units`, is shown to be at least level·I."""
        return self._has_factor(level + self._error() + self._factoring_error())

    def _has_factor(self, shift: Array) -> Array:
        """Whether the scaled N less shift·I is within `_factoring_error` of a semidefinite matrix."""
        local, complement = self.scaled(shift)
        if self.sparse:
            return np.bool_(SparseFactor(complement).distance_to_semidefinite() <= self._factoring_error())
        return self.xp.all(local[0] > 0) & self.xp.all(self.xp.diag(gram.cholesky(complement)) > 0)

    def is_nearly_semidefinite(self) -> Array:
        """Whether N, in its `units`, has no eigenvalue below zero by more than rounding explains.

        This is a check and no proof, since a singular N allows none. The worst case of the errors would
        excuse a plainly indefinite matrix in float32, so no more than √eps is excused.
        """
        shift = -self.xp.minimum(3 * (self._error() + self._factoring_error()), eps() ** 0.5)
        if self.sparse:  # So near to singular, the two triangles of the factor differ by more than rounding.
            return np.bool_(SparseFactor(self.scaled(shift)[1]).has_positive_pivots())
        return self._has_factor(shift)


def _row_sizes(a: Matrix, b: Matrix, size: int) -> Array:
    """The row sums of |a|ᵀ|b|."""
    return segment_sum(abs(a.value) * segment_sum(abs(b.value), b.rows, b.height)[a.rows], a.cols, size)
