"""log Σ exp(a), and a less that, as libraries spell them: with a shift m that keeps `exp` from overflowing.

log Σ exp(a − m) + m = log Σ exp(a), and a − m − log Σ exp(a − m) = a − log Σ exp(a), for any m. Neither part
is convex alone, so autodiff takes the two together.
"""

from typing import Self

import numpy as np

from jaxgap.atoms.base import Atom, Context, JetOf
from jaxgap.graph import jets, moves
from jaxgap.graph.jets import Jet
from jaxgap.graph.values import Value, everything, repeated


class LogSumExp(Atom):
    names = ("add", "sub")
    ends_linearly = True
    is_smooth = True

    def __init__(self, value: Value, exponents: Value):
        super().__init__(value)
        self.exponents = exponents

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        orders = [value.inputs, value.inputs[::-1]] if value.name == "add" else [value.inputs]
        for first, second in orders:
            if (total := _shifted_sum(repeated(second))) is None:
                continue
            shifted = total.inputs[0].inputs[0]
            exponents, shift = shifted.inputs
            if value.name == "add":
                is_undone = second.name == "log" and first is repeated(shift)
            else:
                is_undone = first is shifted and _undoes(second, total)
            if is_undone:
                return cls(value, exponents)
        return None

    def curvature(self, jet_of: JetOf) -> Jet:
        exponents = jet_of(self.exponents)
        jet = jets.log(jets.summed(jets.exp(exponents)))
        return jet if self.value.name == "add" else jets.add(exponents, -jet)


def _undoes(broadcast: Value, total: Value) -> bool:
    """Whether `broadcast` gives each entry that went into a sum the entry that belongs to its total."""
    origins = everything(broadcast.size)
    while broadcast.name == "broadcast_in_dim":
        origins = moves.move(broadcast, [everything(broadcast.inputs[0].size)]).ravel()[origins]
        broadcast = broadcast.inputs[0]
    return broadcast.size == total.size and np.array_equal(origins, moves.reduction_targets(total))


def _shifted_sum(value: Value) -> Value | None:
    """The sum in log Σ exp(a − m), where m has one entry for each sum, and is no term in its own right."""
    if value.name != "log":
        return None
    total = value.inputs[0].inputs[0] if value.inputs[0].name == "abs" else value.inputs[0]
    if total.name != "reduce_sum" or total.inputs[0].name != "exp":
        return None
    shifted = total.inputs[0].inputs[0]
    if shifted.name != "sub" or shifted.degree <= 1 or not _undoes(shifted.inputs[1], total):
        return None
    m = repeated(shifted.inputs[1])
    if m.name == "max" and not m.inputs[0].degree:
        m = m.inputs[1]
    is_maximum = m.name == "reduce_max" and m.inputs[0].degree == 1
    is_finite_part = m.name == "select_n" and m.inputs[0].name == "is_finite"
    if is_maximum or is_finite_part or m.name == "stop_gradient":
        return total
    return None
