"""Squares, and products of two values. The proof checks that their weighted sum is a convex quadratic."""

from typing import Self

from jaxgap.atoms.base import Atom, Context, JetOf, has_convex_square
from jaxgap.atoms.builder import Builder, ProductColumns, require_room
from jaxgap.graph import linear
from jaxgap.graph.pieces import squared
from jaxgap.graph.values import Value
from jaxgap.numerics.matrix import Matrix


class Product(Atom):
    names = ("mul", "dot_general", "square", "integer_pow", "pow")
    rank = 4
    is_smooth = True

    def __init__(self, value: Value):
        super().__init__(value)
        base = squared(value)
        self.factors = value.inputs if base is None else (base,)

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        atom = cls(value)
        is_product = value.name in ("mul", "dot_general") or squared(value) is not None
        if is_product and all(map(context.is_argument, atom.factors)):
            return atom
        return None

    def composes(self, jet_of: JetOf) -> bool:
        if all(factor.degree == 1 for factor in self.factors):
            return True
        return len(self.factors) == 1 and has_convex_square(self.factors[0], jet_of)

    def cones(self, builder: Builder) -> Matrix:
        """A column for each product of two rows. It is no variable and has no cone.

        A single product, such as wᵢ(Σw)ᵢ, need not be convex, so the program keeps its factors as they are.
        """
        value = self.value
        targets = None
        factors = list(map(builder.rows, self.factors))
        if value.name == "dot_general":
            require_room(value, linear.product_count(value))
            targets, *places = linear.factors_of(value)
            factors = list(map(Matrix.take, factors, places))
        columns = builder.columns(factors[0].height, variable=False)
        # A square has one factor, which is then both the left and the right.
        builder.definitions.append(ProductColumns(columns, factors[0], factors[-1], value))
        rows = Matrix.selection(columns)
        return rows if targets is None else rows.collect(targets, value.size)
