"""`where(a < b, c, d)` for affine functions of one root and of its kinks, whose branches meet."""

from typing import Self

import numpy as np

from jaxgap.atoms.base import Atom, Context
from jaxgap.atoms.builder import ONE, Builder
from jaxgap.atoms.cones import larger
from jaxgap.graph.values import Value
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import namespace, on_host
from jaxgap.numerics.vocabulary import ORDER


class Branches(Atom):
    names = ("select_n",)
    is_polyhedral = True

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        test, *cases = value.inputs
        are_linear = all(v.degree <= 1 or v in context.conic for v in (*test.inputs, *cases))
        if test.name in ORDER and len(cases) == 2 and are_linear and value.root is not value:
            return cls(value)
        return None

    def cones(self, builder: Builder) -> Matrix | None:
        test, *cases = self.value.inputs
        small, large = test.inputs[:: 1 if test.name[0] == "l" else -1]
        below, above, no, yes = (builder.rows(v, self.value.size) for v in (small, large, *cases))
        return _as_a_hinge(builder, above - below, yes, no, self.value)


def _as_a_hinge(builder: Builder, switch: Matrix, yes: Matrix, no: Matrix, source: Value) -> Matrix | None:
    """`yes` where switch ≥ 0 and else `no`, as no + k·max(switch, 0); None if the branches don't meet.

    What yes − no has beyond k·switch is counted as an error of the entries. It is there for some points and
    not for others, which a bound allows, as it holds for every matrix within the errors.
    """
    if on_host(switch) and np.any(builder.is_convex[switch.cols] & (switch.value < 0)):
        switch, yes, no = -switch, no, yes
    jump = yes - no
    height = switch.height
    xp = namespace(jump, switch)

    # If jump = k·switch, then |k| is the ratio of their lengths, and ‖j + s‖² − ‖j‖² − ‖s‖² has its sign.
    s = switch.only(switch.cols != ONE)
    j = jump.only(jump.cols != ONE)
    stacked = Matrix.stack([s + j, s, j])
    of_both, of_switch, of_jump = segment_sum(stacked.value**2, stacked.rows, 3 * height).reshape(3, height)
    size_of_k = xp.sqrt(of_jump / xp.where(of_switch > 0, of_switch, 1))
    k = Inexact(xp.sign(of_both - of_switch - of_jump) * size_of_k, 0.0)

    rest = jump - switch.scaled(k)
    miss = abs(rest.value) + rest.error
    if xp is np:
        size = segment_sum(abs(jump.value), jump.rows, height)
        if np.any(miss > growth(64 + switch.pattern.lengths.max()) * size[rest.rows]):
            return None
    hinge = larger(builder, switch, Matrix.zeros(height), source)
    return no + hinge.scaled(k) + rest.holding(Inexact(0 * miss, miss * (1 + growth(2))))
