"""The bound from a minorant whose slope is paid for by the limits on single variables.

A variable with no limit on the side to which its slope falls can't pay. If that slope is within a few ulps of
the terms that add up to it, a change of so many ulps in those terms makes it zero (Oettli and Prager, 1964).
The bound then holds for those data. It is also charged for the slope out to a given radius, so that for the
user's own data it holds among the points within that radius.
"""

from typing import NamedTuple

import numpy as np

from jaxgap.numerics.arithmetic import minus, over, plus
from jaxgap.numerics.matrix import product
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.segments import segment_max, total
from jaxgap.numerics.tree import Array, namespace, real
from jaxgap.proof.conic.bound import lower
from jaxgap.proof.conic.cones import Orthant, Zero
from jaxgap.proof.conic.minorant import Minorant
from jaxgap.proof.conic.program import ConeProgram

ULPS = 32
"""A slope and its error may add up to so many ulps of its terms."""


class Box(NamedTuple):
    """Every feasible v has low ≤ v ≤ high, by the `rows` in this mask."""

    low: Inexact
    high: Inexact
    rows: np.ndarray


class BoxBounds(NamedTuple):
    """Lower bounds on a program; −inf where there is none, and +inf if the box is empty."""

    outright: Array
    nearby: Array
    """Among the points within the radii."""
    is_level_beyond: Array
    """Whether `nearby` is also a bound on all points, for data within `ULPS` of the program's."""


def box_of(program: ConeProgram, *, by_equalities: bool = True) -> Box:
    """The limits that the rows a·vⱼ + c ≥ 0 and a·vⱼ + c = 0 put on single variables."""
    xp = namespace(program)
    size = program.columns.variables
    rows = program.rows
    on_variables = program.on_variables(rows)
    is_equality = program.rows_in(Zero) & by_equalities
    is_limit = (is_equality | program.rows_in(Orthant)) & ~program.curved()
    is_limit &= on_variables.pattern.lengths == 1
    own = on_variables.only(is_limit[on_variables.rows])

    is_known = abs(own.value) > 2 * own.error
    rises = own.value > 0
    offset = Inexact(rows.column(size)[own.rows], rows.column(size, rows.error)[own.rows])
    divisor = Inexact(xp.where(is_known, abs(own.value), 1), xp.where(is_known, own.error, 0))
    end = over(Inexact(xp.where(rises, -offset.value, offset.value), offset.error), divisor)
    end = Inexact(end.value + 0, end.error)  # A limit of zero has no sign.
    underflow = ((offset.value != 0) | (offset.error != 0)) * np.finfo(real()).tiny
    end = Inexact(end.value, end.error + underflow)

    def tightest(ends: Array, applies: Array) -> Inexact:
        """Any row's end is a limit. This is the greatest, with its own error."""
        ends = xp.where(is_known & (applies | is_equality[own.rows]), ends, -np.inf)
        greatest = segment_max(ends, own.cols, size)
        is_chosen = (ends == greatest[own.cols]) & (ends > -np.inf)
        return Inexact(
            greatest, xp.maximum(segment_max(xp.where(is_chosen, end.error, 0), own.cols, size), 0)
        )

    negated = tightest(-end.value, ~rises)
    return Box(tightest(end.value, rises), Inexact(0 - negated.value, negated.error), is_limit)


def box_bounds(box: Box, below: Minorant, v: Array, radii: Array) -> BoxBounds:
    """The least of the minorant at `v`, without its norm, over the box. The program must be convex."""
    xp = namespace(box, below, v, radii)
    slope = below.slope.value[: len(v)]
    error = below.slope.error[: len(v)]
    # From the nearest point of the box: the steepest fall and the room for it, downwards and then upwards.
    falls = xp.maximum(xp.concatenate([slope + error, error - slope]), 0) * (1 + growth(4))
    low = lower(box.low)
    high = -lower(Inexact(-box.high.value, box.high.error))
    inside = xp.clip(v, low, high)
    way_in = minus(Inexact(inside, 0.0), Inexact(v, 0.0))
    value = plus(below.value, total(product(Inexact(slope, error), way_in)))
    rooms = xp.maximum(xp.concatenate([inside - low, high - inside]), 0) * (1 + growth(4))
    # A change of the cost moves the objective at v as well, by no more than such a radius is charged.
    radii = xp.tile(xp.maximum(abs(radii), abs(v) + abs(inside)), 2)

    def least(rooms: Array) -> Array:
        drops = product(Inexact(-falls, 0.0), Inexact(xp.where(falls == 0, 0, rooms), 0.0))
        bound = lower(plus(value, total(drops)))
        return xp.where(xp.any(low > high), np.inf, xp.where(xp.isfinite(bound), bound, -np.inf))

    terms = below.terms[: len(v)]
    is_level = falls <= ULPS * np.finfo(real()).eps * xp.concatenate([terms, terms])
    # Where the slope is more than ulps, a limit must pay in full, however far away it is.
    is_level_beyond = xp.all(is_level | (rooms < np.inf))
    is_cut = is_level | (rooms == np.inf)
    return BoxBounds(least(rooms), least(xp.where(is_cut, xp.minimum(rooms, radii), rooms)), is_level_beyond)
