"""The points at which a formula of one variable changes branch or leaves its domain."""

import itertools

import numpy as np

from jaxgap.graph import pieces
from jaxgap.graph.numbers import ZERO, Number
from jaxgap.graph.pieces import Piece, piece_of
from jaxgap.graph.values import Value
from jaxgap.numerics.tree import Array

_SINGULAR_AT = dict.fromkeys(("abs", "sign", "sqrt", "rsqrt", "log", "pow", "lgamma", "bessel_i0e"), 0)
_SINGULAR_AT["log1p"] = -1


def _switches(value: Value) -> list[Piece | None]:
    """Expressions at whose zeros `value` changes branch or leaves its domain."""
    inputs = [piece_of(v) for v in value.inputs]
    if value.name in _SINGULAR_AT and inputs[0] is not None:
        return [pieces.add(inputs[0], Piece(ZERO, Number(np.float64(-_SINGULAR_AT[value.name]))))]
    if value.name in ("max", "min", "clamp"):
        pairs = itertools.pairwise(inputs)
        return [pieces.add(a, pieces.negated(b)) for a, b in pairs if a is not None and b is not None]
    if value.name == "div" and value.inputs[1].degree:
        return inputs[1:]
    return [pieces.difference_of(value)]


def _zeros(piece: Piece) -> list[Array]:
    """Points among which are the zeros of a piece that is straight or a plain square."""
    kink = piece.kink.value
    height = piece.height.value
    if piece.height is ZERO:
        return [kink]
    if piece.is_straight:
        return [kink - height / slope.value for slope in dict.fromkeys(piece.slopes) if slope is not ZERO]
    width = abs(height / piece.squares[0].value) ** 0.5
    return [kink - width, kink + width]


def knots_of(value: Value) -> list[Array]:
    """Points of its root's linear part among which are those where one step changes branch, if known."""
    return [zero for piece in _switches(value) if piece is not None for zero in _zeros(piece)]
