"""The n-th root of a product of n concave factors, which are taken not to be negative."""

from fractions import Fraction
from typing import Self

import numpy as np

from jaxgap.atoms import powers
from jaxgap.atoms.base import Atom, Context, JetOf
from jaxgap.atoms.builder import Builder
from jaxgap.atoms.cones import below_mean
from jaxgap.graph import moves
from jaxgap.graph.intervals import LINE, RAY
from jaxgap.graph.jets import ON_AN_INTERVAL, Jet
from jaxgap.graph.pieces import exponent
from jaxgap.graph.values import Value
from jaxgap.numerics.matrix import Matrix


class GeometricMean(Atom):
    names = ("sqrt", "pow")
    rank = 2
    is_epigraph = True
    has_apex = True

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        product = value.inputs[0]
        power = exponent(value)
        if context.prefers_autodiff or power is None or not 0 < power < 1:
            return None
        if product.name not in ("mul", "reduce_prod") or not context.conic.issuperset(product.inputs):
            return None
        count = 2 if product.name == "mul" else product.inputs[0].size // product.size
        return cls(value) if powers.rational(power * count) == 1 else None

    def curvature(self, jet_of: JetOf) -> Jet | None:
        """It is concave, and rises with each factor."""
        if not all(jet_of(factor).is_concave for factor in self.value.inputs[0].inputs):
            return None
        return Jet(RAY, LINE, -RAY, domain=ON_AN_INTERVAL, has_kink=True)

    def cones(self, builder: Builder) -> Matrix:
        value = self.value
        product = self.value.inputs[0]
        factors = list(map(builder.rows, product.inputs))
        if product.name == "reduce_prod":
            lines = np.argsort(moves.reduction_targets(product), kind="stable").reshape(value.size, -1)
            factors = list(map(factors[0].take, lines.T))
        drift = powers.drift(exponent(value) or 1, Fraction(1, len(factors)))
        return geometric_mean(builder, factors, value).scaled(drift)


def geometric_mean(builder: Builder, factors: list[Matrix], source: Value) -> Matrix:
    """Of concave factors, row by row."""
    builder.require_convex(-Matrix.stack(factors))
    columns = builder.epigraph(factors[0].height, source)
    text = "a geometric mean is meant of non-negative numbers only"
    builder.assume(text, Matrix.stack(factors), np.tile(columns, len(factors)))
    below_mean(builder, mean := -Matrix.selection(columns), [(rows, 1) for rows in factors], columns)
    return mean
