"""The logarithm of a concave term, for which the interior-point method has a barrier of its own."""

from typing import Self

from jaxgap.atoms.base import Atom, Context
from jaxgap.atoms.builder import Builder, ones
from jaxgap.atoms.cones import logarithms
from jaxgap.graph.values import Value
from jaxgap.numerics.matrix import Matrix


class Logarithm(Atom):
    names = ("log", "log1p")
    rank = 2

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        if context.prefers_autodiff or value.inputs[0] not in context.conic:
            return None
        return cls(value)

    def cones(self, builder: Builder) -> Matrix:
        rows = builder.rows(self.value.inputs[0])
        if self.value.name == "log1p":
            rows += ones(rows.height)
        return logarithms(builder, rows, self.value)
