"""A sum of squares over a concave divisor, which is taken to be positive: t·divisor ≥ Σr²."""

from typing import Self

import numpy as np

from jaxgap.atoms import powers
from jaxgap.atoms.base import Atom, Context, JetOf, has_convex_square
from jaxgap.atoms.builder import Builder
from jaxgap.atoms.cones import rotated
from jaxgap.graph.intervals import LINE, RAY
from jaxgap.graph.jets import ON_AN_INTERVAL, Jet
from jaxgap.graph.values import Value
from jaxgap.numerics.matrix import Matrix


class QuadOverLin(Atom):
    names = ("div",)
    is_epigraph = True
    has_apex = True

    def __init__(self, value: Value, bases: list[Value]):
        super().__init__(value)
        self.bases = bases

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        squares, divisor = value.inputs
        if context.prefers_autodiff or not squares.degree or divisor not in context.conic:
            return None
        bases = powers.bases_of_squares(squares)
        if bases is None or not context.conic.issuperset(bases):
            return None
        return cls(value, bases)

    def composes(self, jet_of: JetOf) -> bool:
        return all(has_convex_square(base, jet_of) for base in self.bases)

    def curvature(self, jet_of: JetOf) -> Jet | None:
        """It falls with its divisor. The squares are those of a norm if their root is convex."""
        squares, divisor = map(jet_of, self.value.inputs)
        if squares.order > 0.5 or not divisor.is_concave:
            return None
        return Jet(RAY, LINE, RAY, order=1, domain=ON_AN_INTERVAL, has_kink=True)

    def cones(self, builder: Builder) -> Matrix | None:
        value = self.value
        if (found := powers.roots_of_squares(builder, value.inputs[0])) is None:
            return None
        tails, targets = found
        divisor = builder.rows(value.inputs[1])
        builder.require_convex(-divisor)
        columns = builder.epigraph(value.size, value)
        builder.assume("squares are divided by positive numbers only", divisor, columns)
        rotated(builder, Matrix.selection(columns), divisor, tails, targets, columns)
        # With no squares left, as under a weight of zero, a ratio does not confine its divisor.
        return Matrix.selection(columns).only(np.bincount(targets, minlength=value.size) > 0)
