"""`where(condition, branch, inf)`: a branch on the set where a condition holds.

Its infinite part gets columns that are no variables. The comparisons become cones once it is known which of
those columns count.
"""

from typing import Self

from jaxgap.atoms.base import Atom, Context, JetOf
from jaxgap.atoms.builder import Builder, Indicators, constant_rows
from jaxgap.graph import jets
from jaxgap.graph.conditions import Guard, guard_of, inequalities
from jaxgap.graph.intervals import LINE, RAY
from jaxgap.graph.jets import DEFINED, ON_AN_INTERVAL, Jet
from jaxgap.graph.numbers import fold
from jaxgap.graph.values import Value
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact


class Indicator(Atom):
    names = ("select_n",)
    rank = 0

    def __init__(self, value: Value, guard: Guard):
        super().__init__(value)
        self.guard = guard

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        guard = guard_of(value)
        return guard and cls(value, guard)

    def curvature(self, jet_of: JetOf) -> Jet | None:
        """+inf outside a convex set only adds to the curvature of the branch."""
        if self.guard.way < 0 or (pairs := inequalities(self.guard)) is None:
            return None
        for smaller, larger in pairs:
            excess = jets.add(jet_of(smaller), -jet_of(larger))
            if not excess.is_convex or excess.domain != DEFINED:
                return None
        branch = jet_of(self.guard.branch)
        domain = max(branch.domain, ON_AN_INTERVAL)
        return Jet(branch.value + RAY, LINE, branch.bend + RAY, domain=domain, has_kink=True)

    def cones(self, builder: Builder) -> Matrix:
        """The finite branch, plus a column for each entry that stands for 0 or +inf. No cone is added yet."""
        test, outcome, branch, way = self.guard
        columns = builder.epigraph(self.value.size, self.value, variable=False)
        builder.indicators.append(Indicators(columns, test, outcome, way > 0))
        if branch.degree:
            finite = builder.raw(branch)
        else:
            finite = constant_rows(fold(branch), self.value.size)
        return finite + Matrix.selection(columns).scaled(Inexact(way, 0.0))
