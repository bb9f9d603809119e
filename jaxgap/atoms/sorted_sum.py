"""Sorted entries.

None of them is convex alone, but the sum of the k largest is. So they get columns that only hold their
place, until a weighted sum of them can be written in such sums.
"""

import math
from typing import Self

import numpy as np

from jaxgap.atoms.base import Atom, Context
from jaxgap.atoms.builder import Builder, added_up
from jaxgap.atoms.cones import larger
from jaxgap.graph.values import Value
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import on_host


class SortedEntries(Atom):
    names = ("sort", "top_k")
    is_polyhedral = True

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        return cls(value) if value.result == 0 else None

    def cones(self, builder: Builder) -> Matrix:
        value = self.value
        shape = value.shapes[0]
        params = value.step.params
        operand = builder.rows(value.inputs[0], math.prod(shape))
        axis = params.get("dimension", params.get("axis", -1))
        lines = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), axis, -1)
        families = [
            Sorted(builder, operand.take(line), len(line), value) for line in lines.reshape(-1, shape[axis])
        ]
        columns = np.reshape([family.columns for family in families], lines.shape)
        if value.name == "top_k":
            columns = columns[..., ::-1][..., : params["k"]]
        return Matrix.selection(np.moveaxis(columns, -1, axis).ravel())


class Sorted:
    """The `count` values of an `operand`, in ascending order, at `columns`. These are its entries."""

    def __init__(self, builder: Builder, operand: Matrix, count: int, source: Value):
        self.builder = builder
        self.operand = operand
        self.count = count
        self.source = source
        self.columns = builder.columns(count, variable=False)
        builder.placeholders.setdefault(source, []).append(self)

    def total(self) -> Matrix:
        return added_up(self.operand)

    def largest(self, ks: np.ndarray, sign: int) -> Matrix:
        """For each k the sum of the k largest of sign·values: the least kθ + Σ max(value − θ, 0) over θ."""
        levels = Matrix.selection(self.builder.columns(len(ks)))
        which, entry = np.indices((len(ks), self.count)).reshape(2, -1)
        excess = (self.operand if sign > 0 else -self.operand).take(entry) - levels.take(which)
        excess = larger(self.builder, excess, Matrix.zeros(excess.height), self.source)
        return levels.scaled(Inexact(1.0 * ks, 0.0)) + excess.collect(which, len(ks))

    def weighted(self, weights: Matrix) -> Matrix:
        """The row of Σ wⱼ·vⱼ for one row of weights, by a summation by parts around a pivot p.

        That is w_p·Σv, plus the steps wⱼ₊₁ − wⱼ above p times the sums of the values above j, plus the steps
        below p times those of the negated values up to j. The pivot is the weight that is nearest zero.
        """
        w = weights.array(self.count)[0]
        present = weights.array(self.count, np.ones(len(weights.cols)))[0] > 0
        steps = w[1:] - w[:-1]
        if on_host(w):
            pivot = self.pivot(np.abs(w))
            is_step = steps != 0
        else:
            pivot = self.pivot(present)
            is_step = present[1:] | present[:-1]
        if present[pivot]:
            result = self.total().scaled(Inexact(w[pivot], 0.0))
        else:
            result = Matrix.zeros(1)
        places = np.flatnonzero(is_step)
        above = places[places >= pivot]
        below = places[places < pivot]
        for sign, j, counts in ((1, above, self.count - 1 - above), (-1, below, below + 1)):
            if len(j):
                factors = Inexact(steps[j], growth(1) * abs(steps[j]))
                result += added_up(self.largest(counts, sign).scaled(factors))
        # The values' absolute sum is at most that of the operand's entries, which carry the weights' errors.
        return result + added_up(self.operand.scaled(Inexact(0.0, weights.error.max())))

    def pivot(self, sizes: np.ndarray) -> int:
        return int(np.argmin(sizes))
