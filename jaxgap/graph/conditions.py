"""Constraints: the comparisons that must hold for a `where` not to be infinite."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxgap.graph import moves
from jaxgap.graph.numbers import fold
from jaxgap.graph.signs import undefined_step
from jaxgap.graph.values import Refusal, Value, ancestors, by_degree
from jaxgap.numerics.tree import Array, on_host
from jaxgap.numerics.vocabulary import ORDER

_FACTORS = {"lu", "cholesky"}


class Guard(NamedTuple):
    """A value that is `branch` where `test` has the `outcome`, and else `way` times infinity."""

    test: Value
    outcome: bool
    branch: Value
    way: float


def guard_of(value: Value) -> Guard | None:
    """`value` as a `where` with an infinite branch."""
    if value.name != "select_n" or len(value.inputs) != 3 or value.inputs[0].dtype != bool:
        return None
    test, *cases = value.inputs
    if not test.degree:
        return None
    for way, outcome in itertools.product((1.0, -1.0), (False, True)):
        if not cases[not outcome].degree and fold(cases[not outcome]).equals(way * np.inf):
            return Guard(test, outcome, cases[outcome], way)
    return None


def guarded(value: Value) -> Guard | None:
    """`value` as a constraint: a guard whose other branch is +inf."""
    guard = guard_of(value)
    if guard is None or guard.way < 0:
        return None
    return guard


class Comparison(NamedTuple):
    """The entries `wanted` of `test` must have the `outcome`."""

    test: Value
    outcome: bool
    wanted: Array
    is_band: bool = False
    """Whether it is the |a − b| ≤ tolerance of `isclose`."""

    @property
    def is_equality(self) -> bool:
        return self.test.name not in ORDER

    @property
    def sides(self) -> tuple[Value, Value]:
        """(a, b) for a ≤ b or a = b."""
        a, b = self.test.inputs
        is_less = self.test.name[0] == "l"  # `lt` or `le`. A false outcome swaps the sides.
        return (a, b) if self.is_equality or is_less == self.outcome else (b, a)

    def band(self) -> str | None:
        """A note on the width of an `isclose`."""
        if not self.is_band:
            return None
        tolerance = self.sides[1]
        is_known = not tolerance.degree and not fold(tolerance).traced
        width = f"{np.max(fold(tolerance).value):.3g}" if is_known else "its tolerance"
        return f"isclose is the band |a − b| ≤ {width}, as written; `==` is the equality"


def comparisons(test: Value, outcome: bool, wanted: Array) -> tuple[list[Comparison], bool]:
    """What follows from the entries `wanted` of `test` having `outcome`, and whether that implies it too.

    To leave a comparison out is always safe for a lower bound, since that only widens the feasible set.

    Raises:
        Refusal: if the test is no conjunction of comparisons.
    """
    found = []
    is_all = True
    pending = [Comparison(test, outcome, wanted)]
    while pending:
        condition = pending.pop()
        if not condition.test.degree:
            holds = fold(condition.test).value == condition.outcome
            is_all = is_all and on_host(holds) and bool(np.all(holds))
        elif (parts := _parts(condition)) is not None:
            pending += reversed(parts)
        elif _is_implied(condition):
            is_all = False
        else:
            found.append(_checked(condition))
    return found, is_all


def inequalities(guard: Guard) -> list[tuple[Value, Value]] | None:
    """Pairs (a, b) such that all the entries of a guard are finite just where each a ≤ b throughout."""
    try:
        found, is_all = comparisons(guard.test, guard.outcome, np.ones(guard.test.size, bool))
    except Refusal:
        return None
    if not is_all or any(c.is_band or not (on_host(c.wanted) and c.wanted.all()) for c in found):
        return None
    pairs = []
    for comparison in found:
        pairs.append(comparison.sides)
        if comparison.is_equality:
            pairs.append(comparison.sides[::-1])
    return pairs


def _parts(condition: Comparison) -> list[Comparison] | None:
    """The simpler conditions of which one is the conjunction; None if it has none."""
    test, outcome, wanted, _ = condition
    name = test.name
    inputs = test.inputs
    if name == "not":
        return [condition._replace(test=inputs[0], outcome=not outcome)]
    if name == ("and" if outcome else "or"):
        return [condition._replace(test=part) for part in inputs]
    if name == ("reduce_and" if outcome else "reduce_or"):
        return [condition._replace(test=inputs[0], wanted=wanted[moves.reduction_targets(test)])]
    if test.kind == "move" and on_host(wanted) and all(v.dtype == bool for v in inputs):
        return _moved(condition)
    if name in ("and", "or") and not all(v.degree for v in inputs):
        fixed, varying = by_degree(inputs)
        return [condition._replace(test=varying, wanted=wanted & (fold(fixed).value != outcome))]
    if name == "select_n" and not inputs[0].degree:
        which = fold(inputs[0]).value
        cases = enumerate(inputs[1:])
        return [condition._replace(test=case, wanted=wanted & (which == i)) for i, case in cases]
    if name == "or" and outcome and _is_close(inputs[0], band := _band(inputs[1])):
        return [condition._replace(test=band, is_band=True)]
    return None


def _is_implied(condition: Comparison) -> bool:
    """Whether it only says that a value is finite, or a matrix definite as its log-determinant demands."""
    test = condition.test
    if test.name == "is_finite" and condition.outcome:
        return True
    steps = {v.name for v in ancestors([test], lambda v: v.degree <= 1 or v.name in _FACTORS) if v.degree}
    bounds_a_function = test.name in ORDER and steps & {"log", "pow", "sqrt", "custom_linear_solve"}
    return bool(steps & _FACTORS) and not bounds_a_function


def _checked(condition: Comparison) -> Comparison:
    """`condition`, if it is an inequality or an equality of real values. Any other is refused."""
    test = condition.test
    is_relation = test.name in ORDER or test.name == ("eq" if condition.outcome else "ne")
    if is_relation and all(v.is_float for v in test.inputs):
        return condition
    raise Refusal(
        test,
        "This condition is not a convex set that can be read. Join `convex <= concave` and "
        "`affine == affine` with `&` and `all`; `|`, `any` and `!=` do not give convex sets.",
        nonconvex=True,
    )


def check_negations(found: list[Comparison]) -> None:
    """Refuses a negated inequality with a side that can be NaN, where `not a < b` is true and `a >= b` false.

    The other comparisons may rule that out, by keeping the argument of a root or a logarithm from below zero.
    """
    non_negative = set()
    for comparison in found:
        floor, value = comparison.sides
        is_whole = on_host(comparison.wanted) and np.all(comparison.wanted)
        if is_whole and not floor.degree and not fold(floor).traced and np.all(fold(floor).value >= 0):
            non_negative.add(value)
    for comparison in found:
        if comparison.outcome or comparison.is_equality:
            continue
        if (step := undefined_step(comparison.test, non_negative)) is not None:
            raise Refusal(
                comparison.test,
                f"A negated comparison also holds where `{step.name}` gives NaN, and that is no convex set. "
                "Say what must hold, as in `where(all(a >= b), 0, inf)`, and not what must not.",
                nonconvex=True,
            )


def _moved(condition: Comparison) -> list[Comparison]:
    test = condition.test
    sizes = [int(np.prod(shape)) for shape in test.shapes]
    ends = np.cumsum(sizes)[:-1]
    places = moves.move(test, np.split(np.arange(sum(sizes)), ends)).ravel()
    masks = np.split(np.bincount(places[condition.wanted], minlength=sum(sizes)) > 0, ends)
    return [condition._replace(test=part, wanted=mask) for part, mask in zip(test.inputs, masks, strict=True)]


def _band(within: Value) -> Value:
    """The `<=` of a conjunction. The other conditions need not hold where `a == b` does."""
    while within.name == "and":
        within = next((v for v in within.inputs if v.name in ("le", "and")), within.inputs[0])
    return within


def _is_close(equal: Value, within: Value) -> bool:
    """Whether these are `a == b` and `|a − b| <= tolerance`, as in `isclose`; the first adds nothing."""
    if equal.name != "eq" or within.name != "le" or within.inputs[0].name != "abs":
        return False
    distance, tolerance = within.inputs
    (difference,) = distance.inputs
    if difference.name != "sub" or not _is_tolerance(tolerance):
        return False
    return all(map(_are_equal, difference.inputs, equal.inputs))


def _is_tolerance(value: Value) -> bool:
    """Whether it is made of absolute values and constants, none of which is known to be negative."""
    if not value.degree:
        return fold(value).traced or not np.any(fold(value).value < 0)
    is_made_up = value.name in ("add", "mul", "broadcast_in_dim")
    return value.name == "abs" or (is_made_up and all(map(_is_tolerance, value.inputs)))


def _are_equal(a: Value, b: Value) -> bool:
    return a is b or (not a.degree and not b.degree and fold(a).equals(fold(b)))
