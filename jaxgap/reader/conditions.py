"""Constraints, written as a `where` with an infinite branch."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxgap.forms.form import Form
from jaxgap.forms.norms import DualBall, PNorm, conjugate_exponent
from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.numerics.tree import Array, T
from jaxgap.reader import linear, norms
from jaxgap.reader.affine import placed
from jaxgap.reader.graph import Value
from jaxgap.reader.numbers import ONE, Number, choose, fold
from jaxgap.reader.pieces import Piece, add, negated, piece_of
from jaxgap.reader.signs import without_clipping

INFINITY = Number(np.float64(np.inf))


class Interval(NamedTuple):
    """lower ≤ t ≤ upper, for each entry t of the linear part of `root`."""

    root: Value
    lower: Number
    upper: Number


Conditions = list[Interval | Form] | None


def guard_of(value: Value) -> tuple[Value, bool, Value, float] | None:
    """(test, outcome, branch, sign): `value` is `branch` if `test` has that outcome, and else sign·inf."""
    if value.name != "select_n" or len(value.inputs) != 3 or not value.inputs[0].degree:
        return None
    test, *cases = value.inputs
    for way, outcome in itertools.product((1.0, -1.0), (False, True)):
        if not cases[not outcome].degree and fold(cases[not outcome]).equals(way * np.inf):
            return test, outcome, cases[outcome], way
    return None


def guarded(value: Value) -> tuple[Value, bool, Value] | None:
    """(test, outcome, branch) of a constraint: a guard whose other branch is +inf."""
    guard = guard_of(value)
    return guard[:3] if guard is not None and guard[3] > 0 else None


def conjuncts(test: Value, outcome: bool) -> list[tuple[Value, bool]]:
    """Simpler tests, all of whose entries have their outcomes just where those of `test` have."""
    if test.name == "not":
        return conjuncts(test.inputs[0], not outcome)
    if test.name in ("broadcast_in_dim", *(("and", "reduce_and") if outcome else ("or", "reduce_or"))):
        return [conjunct for part in test.inputs for conjunct in conjuncts(part, outcome)]
    return [(test, outcome)]


def sides(test: Value, outcome: bool) -> list[tuple[Value, Value]] | None:
    """Pairs (a, b) with a ≤ b where a comparison has its outcome; None for any other test."""
    if test.name not in ("lt", "le", "gt", "ge", "eq" if outcome else "ne"):
        return None
    a, b = test.inputs
    if test.name in ("eq", "ne"):
        return [(a, b), (b, a)]
    return [(a, b)] if (test.name[0] == "l") == outcome else [(b, a)]


def inequalities(test: Value, outcome: bool) -> list[tuple[Value, Value]] | None:
    """The `sides` of all `conjuncts`; None if one is no comparison."""
    return _joined([sides(*conjunct) for conjunct in conjuncts(test, outcome)])


def _joined(parts: list[list[T] | None]) -> list[T] | None:
    return None if any(part is None for part in parts) else [item for part in parts for item in part or ()]


def conditions_of(test: Value, outcome: bool) -> Conditions:
    """The convex sets on whose intersection, or its interior, every entry of `test` has `outcome`."""
    pairs = inequalities(test, outcome)
    return None if pairs is None else _joined([_at_most(a, b) for a, b in pairs])


def _at_most(a: Value, b: Value) -> Conditions:
    a = without_clipping(a)
    if a.name == "reduce_max" and not b.degree and b.size == 1:
        return _at_most(a.inputs[0], b)
    if b.name == "reduce_min" and not a.degree and a.size == 1:
        return _at_most(a, b.inputs[0])
    roots = {v.root for v in (a, b) if v.degree}
    p, q = piece_of(a), piece_of(b)
    if len(roots) == 1 and p is not None and q is not None:
        difference = add(p, negated(q))
        return None if difference is None else _interval(roots.pop(), difference)
    return _ball(a, fold(b)) if a.size == 1 and not b.degree else None


def _interval(root: Value, piece: Piece) -> Conditions:
    """Where a rising line, a falling line or a V is not above zero."""
    left, right = piece.slopes
    if not piece.is_straight or left.traced or right.traced:
        return None
    falls, rises = left.value < 0, right.value > 0
    if not np.all(falls & rises | (left.value == right.value) & (falls | rises)):
        return None

    def end(slope: Number, has: Array) -> Number:
        return piece.kink - piece.height / choose(has, slope, ONE)

    lower, upper = choose(falls, end(left, falls), -INFINITY), choose(rises, end(right, rises), INFINITY)
    return [Interval(root, lower, upper)] if lower.is_sharp and upper.is_sharp else None


def _ball(value: Value, bound: Number) -> Conditions:
    found, share = None, linear.whole(value)
    for p in (1.0, 2.0):
        if (powers := norms.sum_of_powers(value, share, p)) is not None:
            found, bound = norms.without_common_scale(norms.Norms(p, *powers, ONE)), bound.power(1 / p)
            break
    else:
        found = norms.norms_of(value, share)
    if found is None or isinstance(found.p, tuple) or found.p not in (1, 2, math.inf):
        return None
    radius = (bound / found.weights.take(0)).non_negative()
    if radius is None or not (radius.within(4) and all(part.is_sharp for part in found.entries)):
        return None
    size, length = len(found.labels), radius.array()
    if found.p == math.inf or radius.is_zero:
        return [placed(PiecewiseQuadratic(size, lower=-length, upper=length), found.entries)]
    return [placed(DualBall(PNorm(size, conjugate_exponent(found.p), length)), found.entries)]
