"""`abs`, `maximum`, `minimum` and `clamp`. Each entry is the larger of two rows, or its negative."""

from typing import Self

from jaxgap.atoms.base import Atom, Context
from jaxgap.atoms.builder import Builder
from jaxgap.atoms.cones import larger
from jaxgap.graph.signs import sign
from jaxgap.graph.values import Value
from jaxgap.numerics.matrix import Matrix


class Kink(Atom):
    names = ("abs", "max", "min", "clamp")
    is_polyhedral = True

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        if not value.inputs[0].is_float or context.only_spells_a_curve(value):
            return None
        return cls(value)

    def cones(self, builder: Builder) -> Matrix:
        value = self.value
        operands = [builder.rows(v, value.size) for v in value.inputs]
        if value.name == "abs":
            (a,) = operands
            return a if sign(value.inputs[0]) else larger(builder, a, -a, value)
        if value.name == "clamp":
            low, a, high = operands
            return -larger(builder, -larger(builder, low, a, value), -high, value)
        a, b = operands
        if value.name == "max":
            return larger(builder, a, b, value)
        return -larger(builder, -a, -b, value)
