"""The greatest or the least entry along some axes, and the greatest or the least so far along one."""

import math

import numpy as np

from jaxgap.atoms import powers
from jaxgap.atoms.base import Atom, JetOf
from jaxgap.atoms.builder import Builder
from jaxgap.atoms.cones import maximum
from jaxgap.atoms.powers import Norms
from jaxgap.graph import jets, linear, moves
from jaxgap.graph.jets import Jet
from jaxgap.graph.linear import Share
from jaxgap.graph.values import Refusal, everything
from jaxgap.numerics.matrix import Matrix


class Maximum(Atom):
    """A minimum is the negative of the maximum of the negatives."""

    names = ("reduce_max", "reduce_min", "cummax", "cummin")
    is_polyhedral = True

    @property
    def is_maximum(self) -> bool:
        return self.value.name.endswith("max")

    def curvature(self, jet_of: JetOf) -> Jet:
        entries = jet_of(self.value.inputs[0])
        if self.is_maximum:
            return jets.maximum(entries, entries)
        return -jets.maximum(-entries, -entries)

    def cones(self, builder: Builder) -> Matrix:
        value = self.value
        (source,) = self.value.inputs
        is_running = value.name.startswith("cum")
        builder.raw(source)
        if source.name in ("eigh", "svd") and source in builder.placeholders and value.size == 1:
            (spectrum,) = builder.placeholders[source]
            return Matrix.selection(spectrum.columns[[-1 if self.is_maximum else 0]])
        rows = builder.rows(source) if self.is_maximum else -builder.rows(source)
        if is_running:
            rows = self._running(builder, rows)
        else:
            rows = maximum(builder, rows, moves.reduction_targets(value), value)
        return rows if self.is_maximum else -rows

    def _running(self, builder: Builder, rows: Matrix) -> Matrix:
        """Each new column is at least its row, and at least the column before it."""
        # These cones hold for all entries, so they would impose the domains of entries that nothing uses.
        if any(np.isin(indicators.columns, rows.cols).any() for indicators in builder.indicators):
            cause = "A running maximum of terms that may be infinite can't be read."
            raise Refusal(self.value, f"{cause} Add their `where(condition, 0, inf)` as a term of its own.")
        builder.require_convex(rows)
        result = Matrix.selection(builder.epigraph(rows.height, self.value))
        lines = moves.running_lines(self.value)
        later = lines[..., 1:].ravel()
        earlier = lines[..., :-1].ravel()
        builder.constrain("orthant", result - rows)
        builder.constrain("orthant", result.take(later) - result.take(earlier))
        return result

    def form(self, share: Share) -> Norms | None:
        """The max norm, if the entries are absolute values."""
        value = self.value
        if value.name != "reduce_max":
            return None
        groups = powers.each_entry(share, value.size)
        members = linear.members(groups, moves.reduction_targets(value), value.size)
        if members is None:
            return None
        found = powers.sum_of_powers(value.inputs[0], members._replace(rows=everything(len(members.cols))), 1)
        if found is None or np.bincount(found[1]).max() > 1:
            return None
        return Norms(math.inf, found[0], members.rows[found[1]], share.weights)
