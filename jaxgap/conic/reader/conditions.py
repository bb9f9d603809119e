"""Constraints: the comparisons that must hold for a `where` not to be infinite."""

from typing import NamedTuple

import numpy as np

from jaxgap.conic.reader import atoms, ordered
from jaxgap.conic.reader.builder import ONE, Cones, Refusal
from jaxgap.conic.reader.kinds import ORDER
from jaxgap.conic.reader.linear import is_affine, masked
from jaxgap.conic.reader.values import Values
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import Array, namespace, on_host
from jaxgap.reader import moves
from jaxgap.reader.graph import Value, ancestors
from jaxgap.reader.numbers import fold
from jaxgap.reader.signs import undefined_step

_FACTORS = {"lu", "cholesky"}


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
        return (a, b) if self.is_equality or (self.test.name[0] == "l") == self.outcome else (b, a)

    def band(self) -> str | None:
        """A note on the width of an `isclose`."""
        if not self.is_band:
            return None
        tolerance = self.sides[1]
        is_known = not tolerance.degree and not fold(tolerance).traced
        width = f"{np.max(fold(tolerance).value):.3g}" if is_known else "its tolerance"
        return f"isclose is the band |a − b| ≤ {width}, as written; `==` is the equality"


def comparisons(test: Value, outcome: bool, wanted: Array) -> list[Comparison]:
    """What follows from the entries `wanted` of `test` having `outcome`. To leave one out is always safe."""
    name, inputs = test.name, test.inputs
    if not test.degree:
        return []
    if name == "not":
        return comparisons(inputs[0], not outcome, wanted)
    if name == ("and" if outcome else "or"):
        return [found for part in inputs for found in comparisons(part, outcome, wanted)]
    if name == ("reduce_and" if outcome else "reduce_or"):
        return comparisons(inputs[0], outcome, wanted[moves.reduction_targets(test)])
    if test.kind == "move" and on_host(wanted) and all(v.dtype == bool for v in inputs):
        return _moved(test, outcome, wanted)
    if name in ("and", "or") and not all(v.degree for v in inputs):
        varying, fixed = inputs if inputs[0].degree else inputs[::-1]
        return comparisons(varying, outcome, wanted & (fold(fixed).value != outcome))
    if name == "select_n" and not inputs[0].degree:
        which = fold(inputs[0]).value
        return [
            c for i, case in enumerate(inputs[1:]) for c in comparisons(case, outcome, wanted & (which == i))
        ]
    if name == "or" and outcome and _is_close(inputs[0], band := _band(inputs[1])):
        return [found._replace(is_band=True) for found in comparisons(band, outcome, wanted)]
    steps = {v.name for v in ancestors([test], lambda v: not v.degree or v.name in _FACTORS) if v.degree}
    if steps & _FACTORS and not (name in ORDER and steps & {"log", "pow", "sqrt", "custom_linear_solve"}):
        return []  # It says that a matrix is definite, which its log-determinant demands as well.
    if all(v.is_float for v in inputs) and (name in ORDER or name == ("eq" if outcome else "ne")):
        return [Comparison(test, outcome, wanted)]
    if name == "is_finite" and outcome:
        return []
    cause = (
        "This condition is not a convex set that can be read. Join `convex <= concave` and `affine == affine`"
    )
    raise Refusal(
        test, f"{cause} with `&` and `all`; `|`, `any` and `!=` do not give convex sets.", nonconvex=True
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


def _moved(test: Value, outcome: bool, wanted: np.ndarray) -> list[Comparison]:
    sizes = [int(np.prod(shape)) for shape in test.shapes]
    places = moves.move(test, np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])).ravel()
    masks = np.split(np.bincount(places[wanted], minlength=sum(sizes)) > 0, np.cumsum(sizes)[:-1])
    return [
        c for part, mask in zip(test.inputs, masks, strict=True) for c in comparisons(part, outcome, mask)
    ]


def _band(within: Value) -> Value:
    """The `<=` of a conjunction. The other conditions need not hold where `a == b` does."""
    while within.name == "and":
        within = next((v for v in within.inputs if v.name in ("le", "and")), within.inputs[0])
    return within


def _is_close(equal: Value, within: Value) -> bool:
    """Whether these are `a == b` and `|a − b| <= tolerance`, as in `isclose`; the first adds nothing."""
    if equal.name != "eq" or within.name != "le" or within.inputs[0].name != "abs":
        return False
    difference, tolerance = within.inputs[0].inputs[0], within.inputs[1]
    is_positive = _is_tolerance(tolerance)
    sides = zip(difference.inputs, equal.inputs, strict=False)
    return difference.name == "sub" and is_positive and all(a is b or _are_equal(a, b) for a, b in sides)


def _is_tolerance(value: Value) -> bool:
    """Whether it is made of absolute values and constants, none of which is known to be negative."""
    if not value.degree:
        return fold(value).traced or not np.any(fold(value).value < 0)
    is_made_up = value.name in ("add", "mul", "broadcast_in_dim")
    return value.name == "abs" or (is_made_up and all(map(_is_tolerance, value.inputs)))


def _are_equal(a: Value, b: Value) -> bool:
    return not a.degree and not b.degree and fold(a).equals(fold(b))


def constrain(values: Values, comparison: Comparison) -> Cones:
    """Adds the cones of a comparison."""
    builder, test, (a, b) = values.builder, comparison.test, comparison.sides
    if not comparison.is_equality and (matrix := _matrix_inequality(values, comparison)) is not None:
        return builder.constrain("semidefinite", matrix)
    tolerance = values.rows(b).cols if comparison.is_band and b.degree else np.zeros(0, int)
    if np.any(builder.is_convex[tolerance]):
        rows = masked(_band_of_a_constant(values, test), comparison.wanted)
    else:
        rows = masked(values.rows(b, test.size) - values.rows(a, test.size), comparison.wanted)
    if comparison.is_equality:
        builder.require_affine(rows, test)
        return builder.constrain("zero", rows)
    if on_host(rows.value):  # Under an infinite limit a term may be infinite too, so its domain is not used.
        rows = masked(rows, segment_sum(1.0 * (rows.value == np.inf), rows.rows, rows.height) == 0)
    builder.require_convex(-rows)
    return builder.constrain("orthant", rows)


def _matrix_inequality(values: Values, comparison: Comparison) -> Matrix | None:
    """The matrix that is semidefinite if all eigenvalues are on one side of one number."""
    for sign, spectrum, level in ((1, *comparison.sides[::-1]), (-1, *comparison.sides)):
        spectrum, level = (
            v.inputs[0] if v.name == "broadcast_in_dim" and v.degree else v for v in (spectrum, level)
        )
        if (
            spectrum.name != "eigh"
            or not spectrum.degree
            or not (on_host(comparison.wanted) and comparison.wanted.all())
        ):
            continue
        if level.size > 1 and (level.degree or not fold(level).equals(fold(level).take(0))):
            continue
        values.raw(spectrum)
        if (family := values.spectra.get(spectrum)) is not None:
            rows = values.rows(level).take(np.array([0]))
            values.builder.require_convex(rows if sign > 0 else -rows)
            matrix = family.operand - ordered.times_identity(rows, family.count)
            return matrix if sign > 0 else -matrix
    return None


def _band_of_a_constant(values: Values, test: Value) -> Matrix:
    """The slack of isclose(c, t), that is, of |c − t| ≤ atol + rtol·|t|: an interval, for a constant c.

    Its upper end has the sign of c + atol and its lower end that of c − atol, which settles |t| at each.
    """
    (c, t), tolerance = test.inputs[0].inputs[0].inputs, values.rows(test.inputs[1])
    sizes = [v for v in ancestors([test.inputs[1]]) if v.name == "abs" and v.inputs[0] is t]
    scaled = tolerance.only(tolerance.cols != ONE)
    rtol, atol = (
        Inexact(*(segment_sum(e, m.rows, test.size) for e in m.entries))
        for m in (scaled, tolerance.only(tolerance.cols == ONE))
    )
    is_plain = len(sizes) == 1 and np.array_equal(scaled.cols, values.rows(sizes[0]).cols)
    if c.degree or not is_plain or not is_affine(t) or not on_host(rtol) or np.any(rtol.value >= 1):
        cause = (
            "The tolerance of `isclose(a, b)` grows with |b|, which is not convex where both a and b vary."
        )
        raise Refusal(test, f"{cause} Write `a == b` or `isclose(a - b, 0)`, or pass rtol=0.")
    excess, centre = values.rows(t) - values.rows(c, test.size), fold(c).value
    ends = []
    for side in (1, -1):
        signs = namespace(centre, atol).where(centre + side * atol.value >= 0, 1.0, -1.0)
        ends.append(
            (excess if side > 0 else -excess) - values.rows(t).scaled(Inexact(signs * rtol.value, rtol.error))
        )
    return tolerance.only(tolerance.cols == ONE) - atoms.larger(values.builder, ends[0], ends[1], test)
