"""Entrywise expressions that are quadratic on each side of a single kink, by exact algebra."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxgap.graph.affine import image_of
from jaxgap.graph.numbers import ONE, TWO, ZERO, Number, choose, fold
from jaxgap.graph.values import Value, remembered
from jaxgap.numerics.tree import Array

Pair = tuple[Number, Number]


class Piece(NamedTuple):
    """height + slope·s + square·s², for s = t − kink, with a slope and a square for s < 0 and for s > 0.

    t is an entry of the linear part of the expression's root. A piece that is `at_root` is affine, and at
    each entry its height or its slope is zero.
    """

    kink: Number
    height: Number
    slopes: Pair = (ZERO, ZERO)
    squares: Pair = (ZERO, ZERO)
    at_root: bool = False

    @property
    def is_straight(self) -> bool:
        """Whether it is linear on each side."""
        return self.squares[0] is ZERO and self.squares[1] is ZERO

    @property
    def is_polynomial(self) -> bool:
        return all(left.equals(right) for left, right in (self.slopes, self.squares))

    @property
    def is_affine(self) -> bool:
        return self.is_straight and self.is_polynomial

    @property
    def is_sharp(self) -> bool:
        return all(number.is_sharp for number in (self.kink, self.height, *self.slopes, *self.squares))

    def map(self, change: Callable[[Number], Number]) -> "Piece":
        """The piece with `change`, which keeps zeros, applied to all but the kink."""
        slopes = _each(change, self.slopes)
        squares = _each(change, self.squares)
        return self._replace(height=change(self.height), slopes=slopes, squares=squares)

    def take(self, pick: Callable[[Number], Number]) -> "Piece":
        return self.map(pick)._replace(kink=pick(self.kink))

    def around(self, kink: Number) -> "Piece | None":
        """The same function, expanded at another point."""
        if self.kink.equals(kink):
            return self
        if not self.is_polynomial:
            return None
        if self.is_straight and self.slopes[0] is ZERO:
            return self._replace(kink=kink)
        shift = kink - self.kink
        slope = self.slopes[0]
        square = self.squares[0]
        height = self.height + (slope + square * shift) * shift
        slope = slope + TWO * square * shift
        return Piece(kink, height, (slope, slope), self.squares)


def _each(change: Callable[..., Number], *pairs: Pair) -> Pair:
    """`change` on each side; sides that are one and the same stay so."""
    left = change(*(pair[0] for pair in pairs))
    return left, left if all(pair[0] is pair[1] for pair in pairs) else change(*(pair[1] for pair in pairs))


def _aligned(p: Piece, q: Piece) -> tuple[Piece, Piece] | None:
    def rank(piece: Piece) -> tuple[bool, ...]:
        return (not piece.is_polynomial, not piece.is_straight, piece.slopes[0] is not ZERO)

    kink = max(p, q, key=rank).kink
    a = p.around(kink)
    b = q.around(kink)
    return None if a is None or b is None else (a, b)


def _at_root(p: Piece) -> Piece:
    """An affine piece expanded where it vanishes, so that its height is zero unless it is flat."""
    slope = p.slopes[0]
    if p.at_root or p.height is ZERO or slope is ZERO or not p.is_affine:
        return p
    flat = slope.value == 0
    root = p.kink - choose(flat, ZERO, p.height / choose(flat, ONE, slope))
    return Piece(root, choose(flat, p.height, ZERO), p.slopes, at_root=True)


def add(p: Piece, q: Piece) -> Piece | None:
    if (pair := _aligned(p, q)) is None:
        return None
    p, q = pair
    plus = Number.__add__
    return _at_root(
        Piece(p.kink, p.height + q.height, _each(plus, p.slopes, q.slopes), _each(plus, p.squares, q.squares))
    )


def negated(p: Piece) -> Piece:
    return p.map(Number.__neg__)


def _multiply(p: Piece, q: Piece) -> Piece | None:
    for a, b in ((p, q), (q, p)):
        if a.is_straight and a.slopes[0] is ZERO and a.slopes[1] is ZERO:
            return b.map(a.height.__mul__)
    if p is q and p.is_affine:
        p = _at_root(p)  # So the square has no cross term.
        return Piece(p.kink, p.height * p.height, squares=_each(Number.__mul__, p.slopes, p.slopes))
    if not (p.is_straight and q.is_straight) or (pair := _aligned(p, q)) is None:
        return None
    p, q = pair
    slopes = _each(lambda a, b: a * q.height + b * p.height, p.slopes, q.slopes)
    return Piece(p.kink, p.height * q.height, slopes, _each(Number.__mul__, p.slopes, q.slopes))


def _larger(a: Number, b: Number) -> Number:
    return choose(a.value >= b.value, a, b)


def _maximum(p: Piece, q: Piece) -> Piece | None:
    if not (p.is_affine and q.is_affine):
        return None
    difference = add(p, negated(q))
    assert difference is not None
    # Where the lines cross they have one height. Of the two ways to it, that of a constant has no rounding.
    if p.slopes[0] is ZERO and q.slopes[0] is not ZERO:
        flattest = p.around(difference.kink)
        lead = -difference.height
    else:
        flattest = q.around(difference.kink)
        lead = difference.height
    assert flattest is not None
    a = p.slopes[0]
    b = q.slopes[0]
    slopes = (choose(a.value <= b.value, a, b), _larger(a, b))
    return Piece(difference.kink, flattest.height + _larger(lead, ZERO), slopes)


def _minimum(p: Piece, q: Piece) -> Piece | None:
    result = _maximum(negated(p), negated(q))
    return None if result is None else negated(result)


def _magnitude(number: Number) -> Number:
    if number is ZERO:
        return number
    return choose(number.value >= 0, number, -number)


def _absolute(p: Piece) -> Piece | None:
    p = _at_root(p)
    slope = _magnitude(p.slopes[0])
    if not p.is_affine:
        return None
    return Piece(p.kink, _magnitude(p.height), (-slope, slope))


def _square_root(p: Piece) -> Piece | None:
    if not (p.height.is_zero and p.slopes[0].is_zero and p.is_polynomial):
        return None
    slope = p.squares[0].power(0.5)
    return Piece(p.kink, ZERO, (-slope, slope))


def difference_of(comparison: Value) -> Piece | None:
    """For a ≤ b or b ≥ a, and their strict forms: a − b."""
    if comparison.name not in ("lt", "le", "gt", "ge", "eq", "ne"):
        return None
    a, b = map(piece_of, comparison.inputs[:: -1 if comparison.name[0] == "g" else 1])
    return None if a is None or b is None else add(a, negated(b))


def _select(value: Value) -> Piece | None:
    test, *cases = value.inputs
    no, yes = map(piece_of, cases) if len(cases) == 2 else (None, None)
    if no is None or yes is None:
        return None
    if not test.degree:
        if (pair := _aligned(yes, no)) is None:
            return None
        holds = fold(test).value
        return _at_root(_chosen((holds, holds), *pair))
    switch = difference_of(test) if test.name not in ("eq", "ne") else None
    if switch is None or not switch.is_affine:
        return None
    slope = switch.slopes[0]
    if slope.traced or not np.all(slope.live):
        return None
    yes = yes.around(switch.kink)
    no = no.around(switch.kink)
    if yes is None or no is None or not yes.height.equals(no.height):
        return None
    return _chosen((slope.value > 0, slope.value < 0), yes, no)


def _chosen(holds: tuple[Array, Array], yes: Piece, no: Piece) -> Piece:
    """`yes` where a test holds, to the left and to the right of the kink that the pieces share; else `no`."""
    slopes = _each(choose, holds, yes.slopes, no.slopes)
    squares = _each(choose, holds, yes.squares, no.squares)
    return Piece(yes.kink, choose(holds[0], yes.height, no.height), slopes, squares)


def exponent(value: Value) -> float | None:
    """p, where `value` is its first input to one known power p."""
    if value.name == "pow" and not value.inputs[1].degree:
        power = fold(value.inputs[1]).value
        if isinstance(power, jax.Array) or np.ndim(power):
            return None
        return float(power)
    if value.name == "integer_pow":
        return value.step.params["y"]
    return {"square": 2, "sqrt": 0.5}.get(value.name)


def is_square(value: Value) -> bool:
    """Whether `value` is its first input times itself."""
    return exponent(value) == 2 or (value.name == "mul" and value.inputs[0] is value.inputs[1])


def squared(value: Value) -> Value | None:
    """The value of which this is the square; without its `abs`."""
    if not is_square(value):
        return None
    base = value.inputs[0]
    if base.name == "abs" and base.inputs[0].dtype == base.dtype:
        return base.inputs[0]
    return base


_RULES: dict[str, Callable[..., Piece | None]] = {
    "add": add,
    "add_any": add,
    "sub": lambda p, q: add(p, negated(q)),
    "neg": negated,
    "frozen": lambda p: p,
    "mul": _multiply,
    "abs": _absolute,
    "max": _maximum,
    "min": _minimum,
}
_POWERS: dict[float | None, Callable[[Piece], Piece | None]] = {
    0.5: _square_root,
    1: lambda p: p,
    2: lambda p: _multiply(p, p),
}


@remembered
def piece_of(value: Value) -> Piece | None:
    """`value` as a function of its root, which is affine; None if it is not a `Piece`."""
    if not value.is_float or (value.degree and value.root.degree != 1):
        return None
    if not value.degree:
        return Piece(ZERO, fold(value))
    if value is value.root:
        return Piece(-image_of(value).offset, ZERO, (ONE, ONE))
    if value.name == "select_n":
        return _select(value)
    if (rule := _RULES.get(value.name)) is not None:
        parts = list(map(piece_of, value.inputs))
        return None if None in parts else rule(*parts)
    is_quotient = value.name == "div" and not value.inputs[1].degree
    if not is_quotient and exponent(value) not in _POWERS:
        return None
    if (first := piece_of(value.inputs[0])) is None:
        return None
    if is_quotient:
        return first.map(lambda number: number / fold(value.inputs[1]))
    return _POWERS[exponent(value)](first)
