"""The sign of the second derivative of a function of one variable, by intervals.

The line is cut at the knots where the formula changes branch. Between them, cells are split until the sign
is plain on each; at each knot the values must meet, and the slopes must turn the same way.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxgap.graph import jets
from jaxgap.graph.intervals import UNIT, Range
from jaxgap.graph.jets import DEFINED, UNDEFINED, Jet
from jaxgap.graph.knots import knots_of
from jaxgap.graph.numbers import fold
from jaxgap.graph.pieces import piece_of
from jaxgap.graph.values import Value, ancestors
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.tree import Array, real

_FAR = 1e100
"""The ends of the line. Not far beyond, a square overflows."""
_MOST_FORMULAS = 256
_MOST_CELLS = 2**14
_SPLIT = 16


class Dip(NamedTuple):
    """A formula curves down where the linear part of its root is within `width` of `centre`."""

    centre: Array
    width: Array


class Finding(NamedTuple):
    """Which ways a formula may turn. `has_ends` says that its domain is not the whole line."""

    up: bool = True
    down: bool = True
    has_kink: bool = True
    has_ends: bool = True
    dip: Dip | None = None


class _Cells(NamedTuple):
    """The points knot + side·d for near ≤ d ≤ far, each for the formula with the constants of one `row`."""

    row: np.ndarray
    knot: np.ndarray
    side: np.ndarray
    near: np.ndarray
    far: np.ndarray

    def take(self, index: np.ndarray) -> "_Cells":
        return _Cells(*(part[index] for part in self))

    def points(self) -> Range:
        """Neighbours overlap, so that no kink can hide between them."""
        distances = Range(self.near * (1 - 1e-9), self.far * (1 + 1e-9))
        return distances.through(lambda distance: self.knot + self.side * distance)

    def split(self) -> "_Cells":
        cuts = np.geomspace(self.near, self.far, _SPLIT + 1, axis=1)
        repeated = self.take(np.repeat(np.arange(len(self.row)), _SPLIT))
        return repeated._replace(near=cuts[:, :-1].ravel(), far=cuts[:, 1:].ravel())


class _Formula:
    """Σ ±terms as a function of the affine `variable`, with one row for each distinct set of constants."""

    def __init__(self, terms: list[tuple[int, Value]], variable: Value, rows: dict[Value, np.ndarray]):
        self.terms = terms
        self.variable = variable
        self.rows = rows
        self.count = max((len(row) for row in rows.values()), default=1)
        self.steps = [v for v in _steps(terms, variable) if v.degree and v is not variable]

    def __call__(self, points: Range, row: np.ndarray) -> Jet:
        known = {self.variable: Jet(points, UNIT)}
        for value, numbers in self.rows.items():
            known[value] = jets.constant(Range.at(numbers[row] if len(numbers) > 1 else numbers[0]))
        for value in self.steps:
            known[value] = jets.entrywise(value, known)
        total = Jet(Range.at(np.zeros(row.shape)), bend=Range.at(np.zeros(row.shape)))
        for sign, term in self.terms:
            total = jets.add(total, known[term] if sign > 0 else -known[term])
        return total

    def knots_of(self) -> np.ndarray:
        """Zero and the points where a branch changes, in order along the first axis."""
        x = Value(0, "x", self.count, real(), degree=1)
        x.root, copies = x, {self.variable: x}
        for value, numbers in self.rows.items():
            copies[value] = Value(value.order, "constant", len(numbers), value.dtype, data=numbers)
        for value in self.steps:
            inputs = tuple(copies[v] for v in value.inputs)
            copies[value] = dataclasses.replace(value, size=self.count, inputs=inputs, root=x, memo={})
        found = [0.0, *(knot for value in self.steps for knot in knots_of(copies[value]))]
        knots = np.stack([np.broadcast_to(knot, self.count) for knot in found])
        return np.sort(np.where(np.isfinite(knots), knots, 0), axis=0)


def _steps(terms: list[tuple[int, Value]], variable: Value) -> list[Value]:
    return ancestors([term for _, term in terms], lambda v: v is variable or not v.degree)


def _curved_terms(value: Value) -> list[tuple[int, Value]]:
    """`value` as a sum with signs, less its affine terms."""
    terms: list[tuple[int, Value]] = []
    pending = [(1, value)]
    while pending:
        sign, value = pending.pop()
        if value.degree <= 1:
            continue
        if value.name in ("add", "sub") and len(terms) + len(pending) < 64:
            pending += [(sign, value.inputs[0]), (sign if value.name == "add" else -sign, value.inputs[1])]
        else:
            terms.append((sign, value))
    return terms


def _variable(terms: list[tuple[int, Value]]) -> Value:
    """The last affine value through which all terms pass, such as a residual or a margin."""
    reached = {v for v in ancestors([term for _, term in terms], lambda v: v.degree <= 1) if v.degree == 1}
    while len(reached) > 1:
        last = max(reached, key=lambda value: value.order)
        reached = (reached - {last}) | {v for v in last.inputs if v.degree}
    return reached.pop()


def _distinct_rows(constants: list[Value]) -> dict[Value, np.ndarray] | None:
    """Each constant at one entry for each distinct combination; None if they are many, or not known."""
    if any(fold(value).traced for value in constants):
        return None
    numbers = {value: np.atleast_1d(fold(value).value) for value in constants}
    vectors = [vector for vector in numbers.values() if len(vector) > 1]
    if any(np.isnan(v).any() or len(np.unique(v[:4096])) > _MOST_FORMULAS for v in numbers.values()):
        return None
    if not vectors:
        return numbers
    order = np.lexsort(vectors)
    is_new = np.any([vector[order][1:] != vector[order][:-1] for vector in vectors], axis=0)
    first = order[np.concatenate([[True], is_new])]
    if len(first) > _MOST_FORMULAS:
        return None
    return {value: vector[first] if len(vector) > 1 else vector for value, vector in numbers.items()}


def examine(value: Value) -> Finding:
    """What intervals show of an entrywise value whose root is affine. `Finding()` claims nothing."""
    terms = _curved_terms(value)
    variable = _variable(terms)
    steps = _steps(terms, variable)
    if not all(jets.has_rule(v) for v in steps if v.degree > 1):
        return Finding()
    if (rows := _distinct_rows([v for v in steps if not v.degree])) is None:
        return Finding()
    formula = _Formula(terms, variable, rows)
    knots = formula.knots_of()
    # Next to zero a constant may absorb the variable, so that only a wider gap shows both branches.
    for least in (1 / _FAR, 1e-13):
        gaps = 64 * np.finfo(float).eps * np.abs(knots) + least
        domain = _Domain(formula.count)
        if (seams := _at_knots(formula, knots, gaps, domain)) is not None:
            break
    if seams is None or (seams.up and seams.down):
        return Finding()
    return _on_cells(formula, _between(knots, gaps), seams, domain)


def _on_cells(formula: _Formula, cells: _Cells, seams: Finding, domain: "_Domain") -> Finding:
    """Adds the ways in which the formula turns on the `cells` to the `seams`, those at the knots."""
    up, down, has_kink, _, dip = seams
    while len(cells.row):
        points = cells.points()
        jet = formula(points, cells.row)
        is_defined = jet.domain == DEFINED
        above = is_defined & (jet.value.low == np.inf)
        below = is_defined & (jet.value.high == -np.inf)
        inside = is_defined & ~above & ~below
        outside = above | below | (jet.domain == UNDEFINED)
        # Only a convex function may be +inf, and only a concave one −inf.
        up |= bool(np.any(above | (inside & jet.is_convex & ~jet.is_concave)))
        down |= bool(np.any(below | (inside & jet.is_concave & ~jet.is_convex)))
        dip = dip or _deepest(points, jet, inside, formula.variable)
        is_plain = inside & (jet.is_convex | jet.is_concave)
        # A switch that is no knot leaves a kink inside a cell, or an undecided branch.
        has_kink |= bool(np.any(is_plain & jet.has_kink))
        domain.add(cells.row, (points.low + points.high) / 2, is_plain, outside)

        cells = cells.take(~is_plain & ~outside)
        are_too_many = len(cells.row) * _SPLIT > _MOST_CELLS
        are_too_narrow = np.any(cells.far < cells.near * (1 + 1e-6))
        if (up and down and dip) or are_too_many or are_too_narrow:
            return Finding(dip=dip)
        cells = cells.split()
    if not domain.is_interval():
        return Finding(dip=dip)
    return Finding(up, down, has_kink, domain.has_ends, dip)


def _between(knots: np.ndarray, gaps: np.ndarray) -> _Cells:
    """From each knot to both sides, halfway to the next."""
    halves = np.diff(knots, axis=0) / 2
    end = np.full((1, knots.shape[1]), _FAR)
    far = np.stack([np.concatenate([end, halves]), np.concatenate([halves, end])])
    parts = np.arange(knots.shape[1]), knots, np.array([-1.0, 1.0])[:, None, None], gaps, far
    cells = _Cells(*(np.broadcast_to(part, far.shape).ravel() for part in parts))
    return cells.take(cells.near < cells.far)


class _Domain:
    """The points that were found to be inside and outside the domain of each row's formula."""

    def __init__(self, count: int):
        self.first = np.full(count, np.inf)
        self.last = np.full(count, -np.inf)
        self.outside: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, row: np.ndarray, points: np.ndarray, inside: np.ndarray, outside: np.ndarray) -> None:
        np.minimum.at(self.first, row[inside], points[inside])
        np.maximum.at(self.last, row[inside], points[inside])
        self.outside.append((row[outside], points[outside]))

    @property
    def has_ends(self) -> bool:
        return any(len(row) for row, _ in self.outside)

    def is_interval(self) -> bool:
        return not any(np.any((self.first[row] < t) & (t < self.last[row])) for row, t in self.outside)


def _at_knots(formula: _Formula, knots: np.ndarray, gaps: np.ndarray, domain: _Domain) -> Finding | None:
    """Which ways the formula turns at the knots, to within rounding; None if a branch is undecided."""
    # The first axis has the point left of each knot, the knot, and the point right of it.
    points = np.stack([knots - gaps, knots, knots + gaps])
    beside = slice(None, None, 2)
    row = np.broadcast_to(np.arange(formula.count), points.shape)
    jet = formula(Range.at(points), row)
    value = np.where(jet.domain == DEFINED, jet.value.low, np.nan)
    inside = np.isfinite(value)
    is_blurred = jet.value.low != jet.value.high
    is_blurred[beside] |= np.broadcast_to(jet.slope.low != jet.slope.high, points.shape)[beside]
    if np.any(inside & is_blurred) or not np.isin(jet.domain, (DEFINED, UNDEFINED)).all():
        return None
    domain.add(row, points, inside, ~inside)

    # Within its domain the formula must not jump.
    slope = np.where(inside, jet.slope.low, 0)[beside]
    steepness = np.abs(slope).sum(axis=0)
    is_interior = inside[0] & inside[2]
    jump = value[1] - value[beside]
    slack = 4 * gaps * steepness + 16 * eps() * np.abs(value[beside]) + 1e10 / _FAR
    if not np.isfinite(steepness).all() or np.any(is_interior & ~(np.abs(jump) <= slack)):
        return Finding()

    # At an end of its domain a convex function may jump up, and a concave one down.
    jump = np.where(inside[beside], jump, 0)
    turn = np.where(is_interior, slope[1] - slope[0], 0)
    noise = 16 * eps() * steepness
    up = np.any(turn > noise) or np.any(jump > slack)
    down = np.any(turn < -noise) or np.any(jump < -slack)
    smooth_turn = 8 * gaps * abs(jet.bend).high[beside].sum(axis=0)
    return Finding(bool(up), bool(down), bool(np.any(np.abs(turn) > noise + smooth_turn)))


def _deepest(points: Range, jet: Jet, inside: np.ndarray, variable: Value) -> Dip | None:
    """The cell on which the formula is furthest above its chord, if there is one."""
    width = (points.high - points.low) / 2
    depth = np.nan_to_num(np.where(inside, -jet.bend.high * width**2 / (1 + abs(jet.value).high), 0))
    line = piece_of(variable)
    best = np.argmax(depth)
    if not depth[best] > 1e-12 or line is None:
        return None
    slope = line.slopes[0].value
    centre = points.low[best] + width[best]
    return Dip(line.kink.value + (centre - line.height.value) / slope, width[best] / slope)
