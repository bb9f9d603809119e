"""The logarithm of a determinant, and its concave root, of a symmetric positive definite matrix."""

import math
from fractions import Fraction
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.atoms import powers
from jaxgap.atoms.base import Atom, Context, JetOf
from jaxgap.atoms.builder import Builder, added_up, masked
from jaxgap.atoms.cones import logarithms
from jaxgap.atoms.geometric_mean import geometric_mean
from jaxgap.atoms.matrices import bordered, diagonal, may_be_symmetric, symmetric_operand, symmetric_variable
from jaxgap.atoms.sorted_sum import Sorted
from jaxgap.atoms.spectral import is_spectrum
from jaxgap.graph.building import Graph
from jaxgap.graph.intervals import LINE, RAY
from jaxgap.graph.jets import ON_AN_INTERVAL, Jet
from jaxgap.graph.linear import origins
from jaxgap.graph.numbers import fold
from jaxgap.graph.patterns import determined
from jaxgap.graph.pieces import exponent
from jaxgap.graph.values import Refusal, Value, remembered
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import namespace, on_host, real


class Determinant(Atom):
    """log det M, or its n-th root for a side of n."""

    names = ("log", "pow", "sqrt")
    has_apex = True

    def __init__(self, value: Value, matrix: Value):
        super().__init__(value)
        self.matrix = matrix
        self.side = math.isqrt(matrix.size)

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        power = exponent(value) or 0
        if value.name != "log" and not 0 < power < 1:
            return None
        matrix = determined(value.inputs[0])
        if matrix is None or matrix.degree != 1:
            return None
        atom = cls(value, matrix)
        if value.name == "log" or powers.rational(power * atom.side) == 1:
            return atom
        return None

    def curvature(self, jet_of: JetOf) -> Jet:
        values = LINE if self.value.name == "log" else RAY
        return Jet(values, LINE, -RAY, domain=ON_AN_INTERVAL, has_kink=True)

    def cones(self, builder: Builder) -> Matrix | None:
        rows = builder.rows(self.matrix)
        if not may_be_symmetric(rows):
            return None
        matrix = symmetric_operand(builder, rows, self.value)
        if self.value.name == "log":
            return _log_determinant(builder, matrix, self.value)
        factors = list(map(_pivots(builder, matrix).take, np.arange(self.side)[:, None]))
        drift = powers.drift(exponent(self.value) or 1, Fraction(1, self.side))
        return geometric_mean(builder, factors, self.value).scaled(drift)


class LogDiagonal(Atom):
    """The logarithms of a factorisation's diagonal, or of the eigenvalues. Only their sum can be read."""

    names = ("log",)
    rank = 0
    has_apex = True

    def __init__(self, value: Value, factorisation: Value):
        super().__init__(value)
        self.factorisation = factorisation

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        factorisation = _factored(value.inputs[0])
        return factorisation and cls(value, factorisation)

    def cones(self, builder: Builder) -> Matrix:
        source = self.factorisation
        matrix = symmetric_operand(builder, builder.rows(source.inputs[0]), source)
        family = _LogFactors(builder, matrix, self.value.size, self.value)
        family.share = 0.5 if source.name == "cholesky" else 1.0
        return Matrix.selection(family.columns)


@remembered
def _factored(value: Value) -> Value | None:
    """The factorisation of which `value` is the diagonal, or its absolute value; or the eigenvalues."""
    if value.name == "abs":  # Absolute eigenvalues have logarithms where the matrix is not definite too.
        if value.inputs[0].name == "eigh":
            return None
        return _factored(value.inputs[0])
    if value.name == "eigh":
        return value if is_spectrum(value) else None
    if value.kind != "move" or (places := origins(value)) is None or not value.inputs[0].degree:
        return None
    source = value.inputs[0]
    on_diagonal = np.arange(value.size) * (value.size + 1)
    if source.size != value.size**2 or not np.array_equal(places, on_diagonal):
        return None
    # JAX masks the other triangle of a factor. The diagonal must come from one branch of each mask.
    while source.name == "select_n" and not source.inputs[0].degree and not fold(source.inputs[0]).traced:
        which = np.unique(np.broadcast_to(fold(source.inputs[0]).value, source.size)[on_diagonal])
        if len(which) > 1:
            return None
        source = source.inputs[1 + int(which[0])]
    if source.name in ("lu", "cholesky") and source.is_float:
        return source
    return None


class _LogFactors(Sorted):
    """Numbers whose sum is `share` of the log det of the operand. They have no other use."""

    share: float

    def total(self) -> Matrix:
        return _log_determinant(self.builder, self.operand, self.source).scaled(Inexact(self.share, 0.0))

    def weighted(self, weights: Matrix) -> Matrix:
        if len(weights.cols) < self.count or (on_host(weights.value) and np.ptp(weights.value) > 0):
            raise Refusal(
                self.source, "Only the whole sum of these logarithms, the log-determinant, can be read."
            )
        xp = namespace(weights)
        first = xp.where(xp.all(weights.value == weights.value[0]), weights.value[0], np.nan)
        return self.total().scaled(Inexact(first, weights.error.max()))


def _log_determinant(builder: Builder, matrix: Matrix, source: Value) -> Matrix:
    """The method has a barrier for one in the objective. Elsewhere autodiff takes the pivots' logarithms."""
    if builder.in_objective:
        return logarithms(builder, matrix, source, of_matrix=True)
    pivots = _pivots(builder, matrix)
    graph = Graph(Program(jnp.log, jax.ShapeDtypeStruct((pivots.height,), real())), pivots.height)
    return added_up(builder.by_autodiff(graph.output, {graph.x: pivots}))


def _pivots(builder: Builder, matrix: Matrix) -> Matrix:
    """The diagonal D of a triangular Z with matrix ⪰ ZD⁻¹Zᵀ. So det matrix ≥ det D, and LDLᵀ attains that."""
    side = math.isqrt(matrix.height)
    full = symmetric_variable(builder, side)
    Z, D = (masked(full, mask.ravel() > 0) for mask in (np.tri(side), np.eye(side)))
    builder.constrain("semidefinite", bordered(matrix, Z, D)).imposed = True
    return diagonal(full, side)
