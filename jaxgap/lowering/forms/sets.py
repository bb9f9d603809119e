"""Constraints that have a form: intervals of affine entries, and balls."""

import math
from typing import NamedTuple

import numpy as np

from jaxgap.atoms.powers import Norms, sum_of_powers, without_common_scale
from jaxgap.forms.form import Form
from jaxgap.forms.norms import DualBall, PNorm, conjugate_exponent
from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.graph import linear
from jaxgap.graph.conditions import Guard, inequalities
from jaxgap.graph.numbers import ONE, Number, choose, fold
from jaxgap.graph.pieces import Piece, add, negated, piece_of
from jaxgap.graph.values import Value
from jaxgap.lowering.forms.norms import norms_of
from jaxgap.lowering.forms.placing import placed
from jaxgap.numerics.tree import Array
from jaxgap.reader.reading import Reading

INFINITY = Number(np.float64(np.inf))


class Interval(NamedTuple):
    """lower ≤ t ≤ upper, for each entry t of the linear part of `root`."""

    root: Value
    lower: Number
    upper: Number


def sets_of(reading: Reading, guard: Guard) -> list[Interval | Form] | None:
    """The convex sets on whose intersection, or its interior, every entry of a guard is finite."""
    pairs = inequalities(guard)
    if pairs is None:
        return None
    sets = []
    for smaller, larger in pairs:
        if (found := _at_most(reading, smaller, larger)) is None:
            return None
        sets.append(found)
    return sets


def _at_most(reading: Reading, a: Value, b: Value) -> Interval | Form | None:
    if a.name == "reduce_max" and not b.degree and b.size == 1:
        return _at_most(reading, a.inputs[0], b)
    if b.name == "reduce_min" and not a.degree and a.size == 1:
        return _at_most(reading, a, b.inputs[0])
    roots = {v.root for v in (a, b) if v.degree}
    p = piece_of(a)
    q = piece_of(b)
    if len(roots) == 1 and p is not None and q is not None:
        difference = add(p, negated(q))
        if difference is None:
            return None
        return _interval(roots.pop(), difference)
    if a.size == 1 and not b.degree:
        return _ball(reading, a, fold(b))
    return None


def _interval(root: Value, piece: Piece) -> Interval | None:
    """Where a rising line, a falling line or a V is not above zero."""
    left, right = piece.slopes
    if not piece.is_straight or left.traced or right.traced:
        return None
    falls = left.value < 0
    rises = right.value > 0
    if not np.all(falls & rises | (left.value == right.value) & (falls | rises)):
        return None

    def end(slope: Number, has: Array) -> Number:
        return piece.kink - piece.height / choose(has, slope, ONE)

    lower = choose(falls, end(left, falls), -INFINITY)
    upper = choose(rises, end(right, rises), INFINITY)
    if lower.is_sharp and upper.is_sharp:
        return Interval(root, lower, upper)
    return None


def _ball(reading: Reading, value: Value, bound: Number) -> Form | None:
    """The set value ≤ bound, if that is a ball of the 1-norm, the 2-norm or the max norm."""
    share = linear.whole(value)
    found: Norms | None
    for p in (1.0, 2.0):
        if (powers := sum_of_powers(value, share, p)) is not None:  # Σ|t|ᵖ ≤ bound, with no root taken.
            found = without_common_scale(Norms(p, *powers, ONE))
            bound = bound.power(1 / p)
            break
    else:
        found = norms_of(reading, value, share)
    if found is None or isinstance(found.p, tuple) or found.p not in (1, 2, math.inf):
        return None
    radius = (bound / found.weights.take(0)).non_negative()
    if radius is None or not (radius.within(4) and all(part.is_sharp for part in found.entries)):
        return None
    size = len(found.labels)
    length = radius.array()
    if found.p == math.inf or radius.is_zero:
        return placed(PiecewiseQuadratic(size, lower=-length, upper=length), found.entries)
    return placed(DualBall(PNorm(size, conjugate_exponent(found.p), length)), found.entries)
