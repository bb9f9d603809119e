"""Eigenvalues and singular values, in weighted sums as for sorted entries."""

import math
from typing import Self

import numpy as np

from jaxgap.atoms.base import Atom, Context
from jaxgap.atoms.builder import Builder
from jaxgap.atoms.matrices import bordered, symmetric_operand, symmetric_variable, times_identity, trace
from jaxgap.atoms.powers import Norms
from jaxgap.atoms.sorted_sum import Sorted
from jaxgap.graph.affine import Entries, image_of
from jaxgap.graph.linear import Share
from jaxgap.graph.numbers import ONE
from jaxgap.graph.values import Value, everything
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact

_RESULTS = {"eigh": 1, "svd": 0}
"""The result of each factorisation that holds the spectrum."""


def is_spectrum(value: Value) -> bool:
    """Whether `value` holds the eigenvalues or the singular values of one matrix."""
    return value.name in _RESULTS and value.result == _RESULTS[value.name] and len(value.shapes[0]) == 2


class Spectral(Atom):
    names = tuple(_RESULTS)
    is_polyhedral = True

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        return cls(value) if is_spectrum(value) else None

    def cones(self, builder: Builder) -> Matrix:
        value = self.value
        operand = builder.rows(value.inputs[0])
        if value.name == "eigh":
            matrix = symmetric_operand(builder, operand, value)
            return Matrix.selection(Eigenvalues(builder, matrix, value.size, value).columns)
        builder.require_affine(operand, value)
        return Matrix.selection(SingularValues(builder, operand, value.size, value).columns[::-1])

    def form(self, share: Share) -> Norms | None:
        """The nuclear norm, if all singular values of an affine matrix have one weight."""
        (matrix,) = self.value.inputs
        (shape,) = self.value.shapes
        weight = share.weights.take(0)
        is_all = len(share.cols) == min(shape) and share.weights.equals(weight)
        if self.value.name != "svd" or matrix.degree != 1 or not is_all:
            return None
        entries = Entries(matrix, everything(matrix.size), ONE, -image_of(matrix).offset)
        return Norms(shape, [entries], np.zeros(matrix.size, int), weight)


class Eigenvalues(Sorted):
    """The operand is a symmetric matrix."""

    def total(self) -> Matrix:
        return trace(self.operand, self.count)

    def largest(self, ks: np.ndarray, sign: int) -> Matrix:
        matrix = self.operand if sign > 0 else -self.operand
        return Matrix.stack([_largest_eigenvalues(self.builder, matrix, int(k), self.source) for k in ks])


class SingularValues(Sorted):
    """Those of a matrix M of `shape` are the top eigenvalues of [[0, M], [Mᵀ, 0]]."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shapes[0]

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


def _largest_eigenvalues(builder: Builder, matrix: Matrix, k: int, source: Value) -> Matrix:
    """The least kθ + tr U over U ⪰ 0 with θI + U ⪰ matrix. For k = 1, U may be zero."""
    side = math.isqrt(matrix.height)
    level = Matrix.selection(builder.epigraph(1, source))
    excess = symmetric_variable(builder, side, source) if k > 1 else Matrix.zeros(side**2)
    if k > 1:
        builder.constrain("semidefinite", excess)
    builder.constrain("semidefinite", times_identity(level, side) + excess - matrix)
    return level.scaled(Inexact(float(k), 0.0)) + trace(excess, side)
