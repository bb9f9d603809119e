"""Sorted entries, eigenvalues and singular values.

None of them is convex alone, but the sum of the k largest is. So they get columns that only hold their
place, until a weighted sum of them can be written in such sums.
"""

import math

import jax.numpy as jnp
import numpy as np

from jaxgap.conic.reader import atoms
from jaxgap.conic.reader.builder import ONE, Builder, Refusal
from jaxgap.conic.reader.linear import masked
from jaxgap.numerics.matrix import Matrix, pick
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import Array, namespace, on_host
from jaxgap.reader.graph import Value

_MOST_SUMS = 2000


class Sorted:
    """The `count` values of an `operand`, in ascending order, at `columns`. These are its entries."""

    def __init__(self, builder: Builder, operand: Matrix, count: int, source: Value):
        self.builder, self.operand, self.count, self.source = builder, operand, count, source
        self.columns = builder.columns(count, variable=False)

    def total(self) -> Matrix:
        return self.operand.collect(np.zeros(self.count, int), 1)

    def largest(self, ks: np.ndarray, sign: int) -> Matrix:
        """For each k the sum of the k largest of sign·values: the least kθ + Σ max(value − θ, 0) over θ."""
        levels = Matrix.selection(self.builder.columns(len(ks)))
        which, entry = np.indices((len(ks), self.count)).reshape(2, -1)
        excess = (self.operand if sign > 0 else -self.operand).take(entry) - levels.take(which)
        excess = atoms.larger(self.builder, excess, Matrix.zeros(excess.height), self.source)
        return levels.scaled(Inexact(1.0 * ks, 0.0)) + excess.collect(which, len(ks))

    def weighted(self, weights: Matrix) -> Matrix:
        """One row of weights on the values, summed by parts from the weight that is nearest zero."""
        w = weights.array(self.count)[0]
        present = weights.array(self.count, np.ones(len(weights.cols)))[0] > 0
        steps = w[1:] - w[:-1]
        pivot = self.pivot(np.abs(w) if on_host(w) else present)
        live = steps != 0 if on_host(w) else present[1:] | present[:-1]
        result = self.total().scaled(Inexact(w[pivot], 0.0)) if present[pivot] else Matrix.zeros(1)
        for sign, side in ((1, np.arange(pivot, self.count - 1)), (-1, np.arange(pivot))):
            if len(j := side[live[side]]):
                sums = self.largest(self.count - 1 - j if sign > 0 else j + 1, sign)
                result += sums.scaled(Inexact(steps[j], growth(1) * abs(steps[j]))).collect(0 * j, 1)
        # The values' absolute sum is at most that of the operand's entries, which carry the weights' errors.
        errors = self.operand.scaled(Inexact(0.0, weights.error.max()))
        return result + errors.collect(np.zeros(errors.height, int), 1)

    def pivot(self, sizes: np.ndarray) -> int:
        return int(np.argmin(sizes))


class Eigenvalues(Sorted):
    """The operand is a symmetric matrix."""

    def total(self) -> Matrix:
        return trace(self.operand, self.count)

    def largest(self, ks: np.ndarray, sign: int) -> Matrix:
        matrix = self.operand if sign > 0 else -self.operand
        return Matrix.stack([_largest_eigenvalues(self.builder, matrix, int(k), self.source) for k in ks])


class SingularValues(Sorted):
    """Those of a matrix M of `shape` are the top eigenvalues of [[0, M], [Mᵀ, 0]]."""

    shape: tuple[int, ...]

    def total(self) -> Matrix:
        """The least (tr U + tr V)/2 for which [[U, M], [Mᵀ, V]] is semidefinite."""
        U, V = (symmetric_variable(self.builder, side, self.source) for side in self.shape)
        self.builder.constrain("semidefinite", bordered(U, self.operand, V))
        return (trace(U, self.shape[0]) + trace(V, self.shape[1])).scaled(Inexact(0.5, 0.0))

    def largest(self, ks: np.ndarray, sign: int) -> Matrix:
        matrix = bordered(Matrix.zeros(self.shape[0] ** 2), self.operand, Matrix.zeros(self.shape[1] ** 2))
        return Matrix.stack([_largest_eigenvalues(self.builder, matrix, int(k), self.source) for k in ks])

    def pivot(self, sizes: np.ndarray) -> int:
        return 0


class LogFactors(Sorted):
    """Numbers whose sum is `share` of the log det of the operand. They have no other use."""

    share: float

    def total(self) -> Matrix:
        return log_determinant(self.builder, self.operand, self.source).scaled(Inexact(self.share, 0.0))

    def weighted(self, weights: Matrix) -> Matrix:
        if len(weights.cols) < self.count or (on_host(weights.value) and np.ptp(weights.value) > 0):
            raise Refusal(
                self.source, "Only the whole sum of these logarithms, the log-determinant, can be read."
            )
        xp = namespace(weights)
        first = xp.where(xp.all(weights.value == weights.value[0]), weights.value[0], np.nan)
        return self.total().scaled(Inexact(first, weights.error.max()))


def log_determinant(builder: Builder, matrix: Matrix, source: Value) -> Matrix:
    if builder.in_objective:
        return atoms.logarithms(builder, matrix, source, of_matrix=True)
    logarithms = atoms.entrywise(builder, jnp.log, pivots(builder, matrix))
    return logarithms.collect(np.zeros(logarithms.height, int), 1)


def pivots(builder: Builder, matrix: Matrix) -> Matrix:
    """The diagonal D of a triangular Z with matrix ⪰ ZD⁻¹Zᵀ. So det matrix ≥ det D, and LDLᵀ attains that."""
    side = math.isqrt(matrix.height)
    full = symmetric_variable(builder, side)
    triangle, diagonal = (masked(full, mask.ravel() > 0) for mask in (np.tri(side), np.eye(side)))
    builder.constrain("semidefinite", bordered(matrix, triangle, diagonal)).imposed = True
    return full.take(np.arange(side) * (side + 1))


def bordered(top: Matrix, corner: Matrix, bottom: Matrix) -> Matrix:
    """[[top, corner], [cornerᵀ, bottom]]."""
    m, n = math.isqrt(top.height), math.isqrt(bottom.height)
    a, b, c = np.split(np.arange(m * m + m * n + n * n), [m * m, m * m + m * n])
    places = np.block([[a.reshape(m, m), b.reshape(m, n)], [b.reshape(m, n).T, c.reshape(n, n)]])
    return Matrix.stack([top, corner, bottom]).take(places.ravel())


def trace(matrix: Matrix, side: int) -> Matrix:
    return matrix.take(np.arange(side) * (side + 1)).collect(np.zeros(side, int), 1)


def times_identity(row: Matrix, side: int) -> Matrix:
    return masked(row.take(np.zeros(side**2, int)), np.eye(side, dtype=bool).ravel())


def _mirrored(side: int, *, lower: bool = True) -> np.ndarray:
    """For each entry of a square matrix, the place of itself or of its mirror image in one triangle."""
    places = np.arange(side**2).reshape(side, side)
    return (np.maximum if lower else np.minimum)(places, places.T).ravel()


def _skew(rows: Matrix) -> tuple[Matrix, Array]:
    """The part of M − Mᵀ in params that M has once only, and whether equal params make all of it vanish."""
    side = math.isqrt(rows.height)
    skew = masked(rows - rows.take(_mirrored(side)), _mirrored(side) != np.arange(side**2))
    is_lone = (np.bincount(rows.cols)[skew.cols] == 1) & (skew.cols != ONE)
    ties, xp = skew.only(is_lone), namespace(skew)
    is_balanced = xp.all(segment_sum(ties.value, ties.rows, ties.height) == 0)
    return ties, is_balanced & xp.all(is_lone | (abs(skew.value) <= skew.error))


def may_be_symmetric(rows: Matrix) -> bool:
    """Whether a matrix is so as written, or has params of its own for entries, which can be held equal."""
    is_symmetric = _skew(rows)[1]
    return not on_host(is_symmetric) or bool(is_symmetric)


def symmetric_operand(builder: Builder, rows: Matrix, source: Value) -> Matrix:
    """The symmetric matrix that a factorisation or `eigh` sees: each reads one triangle, but for `lu`."""
    builder.require_affine(rows, source)
    matrix = rows.take(_mirrored(math.isqrt(rows.height), lower=source.step.params.get("lower", True)))
    if source.name in ("eigh", "cholesky"):
        return matrix
    name = "an inverse" if source.name in ("custom_linear_solve", "reduce_sum") else "a determinant"
    if not may_be_symmetric(rows):
        remedy = (
            "Write it so, as R @ D @ R.T for K @ D with K = R.T @ R, or as (M + M.T) / 2 if it nearly is."
        )
        raise Refusal(source, f"The matrix of {name} is not symmetric. {remedy}", nonconvex=True)
    text = f"{name} is meant of symmetric positive definite matrices only"
    builder.assume(text, matrix, side=math.isqrt(rows.height))
    ties, is_symmetric = _skew(rows)
    builder.constrain("zero", ties).imposed = True
    # Traced entries that turn out unequal leave no program, and so no bound.
    return matrix.scaled(Inexact(namespace(is_symmetric).where(is_symmetric, 1.0, np.nan), 0.0))


def symmetric_variable(builder: Builder, side: int, source: Value | None = None) -> Matrix:
    """New columns. Those of the diagonal overestimate `source`, if there is one."""
    places, numbers = np.unique(_mirrored(side), return_inverse=True)
    columns = np.empty(len(places), int)
    is_diagonal = places % (side + 1) == 0
    columns[is_diagonal] = builder.columns(side) if source is None else builder.epigraph(side, source)
    columns[~is_diagonal] = builder.columns(len(places) - side)
    return Matrix.selection(columns[numbers])


def _largest_eigenvalues(builder: Builder, matrix: Matrix, k: int, source: Value) -> Matrix:
    """The least kθ + tr U over U ⪰ 0 with θI + U ⪰ matrix. For k = 1, U may be zero."""
    side = round(matrix.height**0.5)
    level = Matrix.selection(builder.epigraph(1, source))
    excess = symmetric_variable(builder, side, source) if k > 1 else Matrix.zeros(side**2)
    if k > 1:
        builder.constrain("semidefinite", excess)
    builder.constrain("semidefinite", times_identity(level, side) + excess - matrix)
    return level.scaled(Inexact(float(k), 0.0)) + trace(excess, side)


def resolved(rows: Matrix, families: list[Sorted]) -> Matrix:
    """`rows`, with sums of the largest values in place of the values themselves."""
    for family in families:
        own = (rows.cols >= family.columns[0]) & (rows.cols <= family.columns[-1])
        users = np.unique(rows.rows[own])
        if len(users) > _MOST_SUMS:
            raise Refusal(family.source, "Ordered values can be read only in a few weighted sums.")
        sums = []
        for user in users:
            index = np.flatnonzero(own & (rows.rows == user))
            weights = Matrix(0 * index, rows.cols[index] - family.columns[0], pick(rows.entries, index), 1)
            sums.append(family.weighted(weights))
        rows = rows.only(~own) + Matrix.stack(sums).collect(users, rows.height)
    return rows
