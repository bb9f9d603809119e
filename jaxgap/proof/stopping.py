"""The one rule by which a proved gap is enough, on either route and in either precision."""

from typing import NamedTuple

import numpy as np

from jaxgap.numerics.tree import Array, namespace
from jaxgap.status import Status


class Tolerance(NamedTuple):
    """A gap of max(absolute, relative·|objective|) is enough, or of `zero` for an objective that small.

    For an audit, a gap that is a `share` of the descent from a `reference` objective is enough too.
    """

    absolute: Array
    relative: Array
    zero: Array | None = None
    share: Array | None = None
    reference: Array | None = None

    def at(self, objective: Array) -> Array:
        """Returns the largest gap that is enough beside this objective."""
        xp = namespace(self, objective)
        size = xp.abs(objective)
        with np.errstate(all="ignore"):  # `fmax` passes over the NaN of 0·inf.
            enough = xp.fmax(self.absolute, self.relative * size)
        if self.zero is not None:
            enough = xp.fmax(enough, xp.where(size <= self.zero, self.zero, 0))
        if self.share is not None:
            enough = xp.fmax(enough, self.share * (self.reference - objective))
        return enough

    def accepts(self, gap: Array, objective: Array) -> Array:
        """Returns whether the gap is enough. An infinite one proves nothing, whatever the tolerance."""
        return (gap < np.inf) & (gap <= self.at(objective))


def settled(code: Array, is_enough: Array) -> Array:
    """Returns the status of a result whose run ended with `code`, and whose gap has since been judged anew.

    A run that converged by its own measure, and falls short by this one, has met the limit of its precision.
    """
    xp = namespace(code, is_enough)
    if_short = xp.where(xp.equal(code, Status.CONVERGED), np.int32(Status.PRECISION_LIMIT), code)
    return xp.where(is_enough, np.int32(Status.CONVERGED), if_short)
