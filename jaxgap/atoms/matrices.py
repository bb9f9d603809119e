"""Symmetric matrices of rows, for the atoms whose cones are semidefinite."""

import math

import numpy as np

from jaxgap.atoms.builder import ONE, Builder, added_up, masked
from jaxgap.graph.values import Refusal, Value
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import Array, namespace, on_host


def bordered(top: Matrix, corner: Matrix, bottom: Matrix) -> Matrix:
    """[[top, corner], [cornerᵀ, bottom]]."""
    m = math.isqrt(top.height)
    n = math.isqrt(bottom.height)
    a, b, c = np.split(np.arange(m * m + m * n + n * n), [m * m, m * m + m * n])
    places = np.block([[a.reshape(m, m), b.reshape(m, n)], [b.reshape(m, n).T, c.reshape(n, n)]])
    return Matrix.stack([top, corner, bottom]).take(places.ravel())


def diagonal(matrix: Matrix, side: int) -> Matrix:
    return matrix.take(np.arange(side) * (side + 1))


def trace(matrix: Matrix, side: int) -> Matrix:
    return added_up(diagonal(matrix, side))


def times_identity(row: Matrix, side: int) -> Matrix:
    return masked(row.take(np.zeros(side**2, int)), np.eye(side, dtype=bool).ravel())


def _mirrored(side: int, *, lower: bool = True) -> np.ndarray:
    """For each entry of a square matrix, the place of itself or of its mirror image in one triangle."""
    places = np.arange(side**2).reshape(side, side)
    return (np.maximum if lower else np.minimum)(places, places.T).ravel()


def _skew(rows: Matrix) -> tuple[Matrix, Array]:
    """The ties that would make a matrix M symmetric, and whether they are enough for that.

    A tie is the part of a row of M − Mᵀ in params that M has once only, such as X₁₂ − X₂₁. Holding it at zero
    must only equate those params, and the rest of M − Mᵀ must vanish as it stands.
    """
    side = math.isqrt(rows.height)
    mirrors = _mirrored(side)
    skew = masked(rows - rows.take(mirrors), mirrors != np.arange(side**2))
    is_lone = (np.bincount(rows.cols)[skew.cols] == 1) & (skew.cols != ONE)
    ties = skew.only(is_lone)
    xp = namespace(skew)
    ties_only_equate = xp.all(segment_sum(ties.value, ties.rows, ties.height) == 0)
    rest_vanishes = xp.all(is_lone | (abs(skew.value) <= skew.error))
    return ties, ties_only_equate & rest_vanishes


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
    if source.name in ("custom_linear_solve", "reduce_sum"):
        name = "an inverse"
    else:
        name = "a determinant"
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
    if source is None:
        columns[is_diagonal] = builder.columns(side)
    else:
        columns[is_diagonal] = builder.epigraph(side, source)
    columns[~is_diagonal] = builder.columns(len(places) - side)
    return Matrix.selection(columns[numbers])
