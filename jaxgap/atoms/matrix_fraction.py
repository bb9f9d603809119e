"""Solves with a matrix S that varies. By Schur's complement, U ⪰ BᵀS⁻¹B if [[S, B], [Bᵀ, U]] ⪰ 0."""

import itertools
import math
from collections.abc import Sequence
from typing import Self

import jax
import numpy as np

from jaxgap.atoms import matrices
from jaxgap.atoms.base import Atom, Context, JetOf
from jaxgap.atoms.builder import Builder, inexact, ones
from jaxgap.graph.intervals import LINE, RAY
from jaxgap.graph.jets import ON_AN_INTERVAL, Jet
from jaxgap.graph.linear import origins
from jaxgap.graph.numbers import fold
from jaxgap.graph.patterns import are_same
from jaxgap.graph.values import Value, ancestors, evaluate, remembered, shaped
from jaxgap.numerics.matrix import Matrix, pick


class MatrixFraction(Atom):
    """⟨b, S⁻¹b⟩ for an affine b."""

    names = ("reduce_sum",)
    ends_linearly = True
    is_epigraph = True
    has_apex = True

    def __init__(self, value: Value, matrix: Value, vector: Value):
        super().__init__(value)
        self.matrix = matrix
        self.vector = vector

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        operands = _fraction_of(value)
        return operands and cls(value, *operands)

    def curvature(self, jet_of: JetOf) -> Jet:
        return Jet(RAY, LINE, RAY, order=1, domain=ON_AN_INTERVAL, has_kink=True)

    def cones(self, builder: Builder) -> Matrix | None:
        matrix = builder.rows(self.matrix)
        if not matrices.may_be_symmetric(matrix):
            return None
        return _fraction(builder, matrix, builder.rows(self.vector, math.isqrt(matrix.height)), self.value)


class Inverse(Atom):
    """S⁻¹B for a constant B."""

    names = ("custom_linear_solve",)
    is_epigraph = True
    has_apex = True

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        if _solved_matrix(value) is None or value.inputs[-1].degree:
            return None
        return cls(value)

    def cones(self, builder: Builder) -> Matrix | None:
        matrix = builder.rows(self.value.inputs[0])
        if not matrices.may_be_symmetric(matrix):
            return None
        return _solution(builder, matrix, self.value)


@remembered
def _solved_matrix(value: Value) -> Value | None:
    """The affine S, if `value` is a `solve` or an `inv` that factors it."""
    if value.name != "custom_linear_solve" or not value.inputs[0].degree:
        return None
    matrix = value.inputs[0]
    shape = value.shapes[0]
    if matrix.degree != 1 or len(shape) != 2 or shape[0] != shape[1]:
        return None

    def back_to_matrix(values: Sequence[Value]) -> list[Value]:
        return [v for v in ancestors(values, lambda v: v is matrix) if v.degree and v is not matrix]

    # The operands before the right side are what JAX's solver closes over: the matrix, and its factors.
    closed_over = value.inputs[:-1]
    steps = back_to_matrix(closed_over)
    factors = [v for v in steps if v.name in ("lu", "cholesky")]
    sees_other_params = any(v.kind == "x" for v in steps)
    is_own = all(
        v.name in ("stop_gradient", "transpose") for factor in factors for v in back_to_matrix(factor.inputs)
    )
    is_known = all(v.degree or not fold(v).traced for v in closed_over)
    if factors and is_own and is_known and not sees_other_params:
        return matrix
    return None


def _fraction_of(value: Value) -> tuple[Value, Value] | None:
    """(S, b), if the sum `value` is ⟨b, S⁻¹b⟩ for an affine vector b, by `solve` or by `inv`."""
    (terms,) = value.inputs
    if value.size != 1 or terms.name != "mul":
        return None
    for vector, image in itertools.permutations(terms.inputs):
        if not image.inputs or vector.degree > 1:
            continue
        if image.name == "dot_general":
            candidates = [(_inverted(a), b) for a, b in itertools.permutations(image.inputs)]
        else:
            candidates = [(_solved_matrix(image), image.inputs[-1])]
        for matrix, right in candidates:
            if matrix is not None and image.size**2 == matrix.size and are_same(right, vector):
                return matrix, vector
    return None


def _inverted(value: Value) -> Value | None:
    """S, if `value` is S⁻¹ or its transpose."""
    while value.name == "transpose" and len(value.shapes[0]) == 2 and origins(value) is not None:
        value = value.inputs[0]
    if (matrix := _solved_matrix(value)) is None or (right := value.inputs[-1]).degree or fold(right).traced:
        return None
    identity = np.eye(math.isqrt(matrix.size)).ravel()
    return matrix if np.array_equal(fold(right).value, identity) else None


def _fraction(builder: Builder, matrix: Matrix, right: Matrix, source: Value) -> Matrix:
    """BᵀS⁻¹B, for the rows of S and of B."""
    matrix = matrices.symmetric_operand(builder, matrix, source)
    bound = matrices.symmetric_variable(builder, right.height // math.isqrt(matrix.height), source)
    builder.constrain("semidefinite", matrices.bordered(matrix, right, bound)).imposed = True
    builder.matrices.append(bound.cols.reshape(math.isqrt(bound.height), -1))
    return bound


def _solution(builder: Builder, matrix: Matrix, value: Value) -> Matrix:
    """S⁻¹B for a constant B. It is tight where it is used in ⟨C, S⁻¹⟩ for a semidefinite C."""
    side = math.isqrt(matrix.height)
    inverse = _fraction(builder, matrix, matrices.times_identity(ones(1), side), value)
    results, rights = _layout(value, side)
    # Entry (i, k) of the result is Σⱼ S⁻¹[i, j]·B[j, k].
    i, j, k = np.indices((side, side, results.shape[1])).reshape(3, -1)
    weights = pick(inexact(fold(value.inputs[-1])), rights[j, k])
    return Matrix.of(results[i, k], i * side + j, weights, value.size).without_zeros() @ inverse


def _layout(value: Value, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The place of entry (i, k) in the result and in B, which solves with diagonal matrices show."""

    def solve(diagonal: np.ndarray, right: np.ndarray) -> np.ndarray:
        operands = evaluate(
            value.inputs[:-1], {value.inputs[0]: np.diag(diagonal).astype(value.dtype).ravel()}
        )
        operands = [*operands, right.astype(value.dtype)]
        result = value.step.call(*(shaped(*pair, np) for pair in zip(operands, value.shapes, strict=True)))
        return np.rint(np.asarray(result)).astype(int).ravel()

    with jax.core.eval_context():
        places = solve(np.ones(side), np.arange(value.size))
        rows = solve(1 / (1 + np.arange(side)), np.ones(value.size))
    results = np.lexsort((places, rows)).reshape(side, -1)
    return results, places[results]
