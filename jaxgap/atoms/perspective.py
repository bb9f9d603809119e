"""t·h(u/t), for a convex h, affine u, and an affine number t that is taken to be positive.

It is convex in u and t together, since its epigraph is the cone over that of h. Autodiff takes it, with a
variable of its own for t whose bound keeps every probe and every step on the positive side.
"""

import functools
from typing import Self

from jaxgap.atoms.base import Atom, Context, JetOf
from jaxgap.atoms.builder import Builder
from jaxgap.graph.intervals import LINE, RAY
from jaxgap.graph.jets import ON_AN_INTERVAL, Jet
from jaxgap.graph.signs import POSITIVE, sign
from jaxgap.graph.values import Value, ancestors, by_degree, repeated
from jaxgap.numerics.matrix import Matrix


class Perspective(Atom):
    names = ("mul",)
    has_apex = True

    def __init__(self, value: Value, scale: Value, outer: Value, quotients: list[Value]):
        super().__init__(value)
        self.scale = scale
        self.outer = outer
        self.quotients = quotients

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        multiple, outer = by_degree(value.inputs)
        if value.size != 1 or multiple.degree != 1 or outer.degree == 1:
            return None
        for scale in (multiple, _without_factor(multiple)):
            steps = ancestors([outer], functools.partial(_ends_the_search, scale))
            if not any(v.degree == 1 for v in steps):
                return cls(value, scale, outer, [v for v in steps if v.degree and _ends_the_search(scale, v)])
        return None

    def curvature(self, jet_of: JetOf) -> Jet | None:
        """It curves as h does, whose argument is the quotients."""
        outer = jet_of(self.outer, affine=self.quotients)
        if not outer.is_convex and not outer.is_concave:
            return None
        return Jet(LINE, LINE, outer.bend * RAY, domain=ON_AN_INTERVAL, has_kink=outer.has_kink)

    def cones(self, builder: Builder) -> Matrix:
        scale = builder.rows(self.scale)
        own = Matrix.selection(builder.columns(1))
        builder.assume("a perspective t·h(u / t) is meant of positive t only", scale)
        builder.constrain("zero", own - scale).imposed = True
        builder.constrain("orthant", own).imposed = True
        arguments = {self.scale: own}
        for numerator in (quotient.inputs[0] for quotient in self.quotients):
            if numerator.degree:
                arguments.setdefault(numerator, builder.rows(numerator))
        return builder.by_autodiff(self.value, arguments)


def _without_factor(value: Value) -> Value:
    """t, if `value` is c·t for a c that is known to be positive. Else `value`."""
    if value.name != "mul":
        return value
    factor, scale = by_degree(value.inputs)
    return scale if sign(factor) == POSITIVE else value


def _ends_the_search(scale: Value, value: Value) -> bool:
    """Whether `value` is affine, or an affine value over `scale`."""
    if value.degree <= 1:
        return True
    return value.name == "div" and value.inputs[0].degree <= 1 and repeated(value.inputs[1]) is scale
