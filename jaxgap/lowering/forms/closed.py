"""Entrywise terms that have a closed form: one kink and a square, or a logistic loss."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxgap import calculus
from jaxgap.forms import piecewise_rules
from jaxgap.forms.form import Form
from jaxgap.forms.likelihoods import LogisticLoss
from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.graph import pieces
from jaxgap.graph.linear import Share
from jaxgap.graph.numbers import ONE, SHARP, TWO, ZERO, Number, choose, fold
from jaxgap.graph.pieces import Piece, piece_of
from jaxgap.graph.values import Value, everything
from jaxgap.lowering.forms.placing import on_coordinates
from jaxgap.numerics.tree import real


class EntrywiseTerm(NamedTuple):
    """A share of an entrywise `value` in the function. Its entries depend on the coordinates `places`."""

    value: Value
    share: Share
    places: np.ndarray

    @property
    def piece(self) -> Piece | None:
        """The term without its weights."""
        piece = piece_of(self.value)
        return None if piece is None else piece.take(self.share.of)


def piecewise_of(size: int, **parts: Number) -> PiecewiseQuadratic:
    """A `PiecewiseQuadratic` that knows how far its parts may be from the user's numbers."""

    def is_place(name: str) -> bool:
        return name in ("kink", "lower", "upper")

    error = {
        name: part.error() for name, part in parts.items() if not part.within(1 if is_place(name) else SHARP)
    }
    values = {name: part.value for name, part in parts.items()}
    return PiecewiseQuadratic(size, **values, error=error, roundings=SHARP)


def _curves(piece: Piece, way: int) -> bool:
    """Whether a piece is convex (`way` = 1) or concave (−1), as far as can be seen."""
    left, right = piece.slopes
    square = piece.squares[0]
    are_slopes_in_order = left.traced or right.traced or np.all(way * left.value <= way * right.value)
    return bool(are_slopes_in_order and (square.traced or np.all(way * square.value >= 0)))


def _form(piece: Piece, weights: Number, size: int) -> PiecewiseQuadratic | None:
    """The form of Σ weights·piece; None unless that is convex, with one curvature on both sides of its kink.

    Traced numbers can't be tested here. Where they would make it concave, `unless` puts a NaN in the form,
    which voids the bound.
    """
    if not piece.squares[0].equals(piece.squares[1]):
        return None
    constant = (piece.height * weights).add_up(np.zeros(size, int), 1).take(0)
    factor = None
    if weights.traced and weights.is_sharp and not piece.is_affine:
        # Kept apart, a traced weight hides nothing of the term's shape.
        if _curves(piece, 1):
            piece = piece
            weights = weights
        else:
            piece = pieces.negated(piece)
            weights = -weights
        factor = weights.unless(weights.value < 0).array()
    else:
        piece = piece.map(weights.__mul__)
    if not _curves(piece, 1):
        return None
    left, right = piece.slopes
    curvature = TWO * piece.squares[0]
    has_traced_kink = left is not right and (left.traced or right.traced)
    if has_traced_kink:
        right = right.unless(left.value > right.value)
    if curvature.traced:
        curvature = curvature.unless(curvature.value < 0)
    form = piecewise_of(size, left=left, right=right, kink=_kink_of(piece), curvature=curvature)
    form.coercive &= not has_traced_kink or piece.slopes[1].equals(-left) or (-piece.slopes[1]).equals(left)
    if factor is not None:
        form = piecewise_rules.scaled(factor, form.replace(roundings=2 * SHARP))
    if constant.is_zero:
        return form
    return piecewise_rules.merged(form, piecewise_of(size, constant=constant))


def _kink_of(piece: Piece) -> Number:
    """The kink, with zero in place of a missing value where the piece is flat, as under a mask.

    Any point serves there, but in the form a NaN would outlive its weight of zero.
    """
    kink = piece.kink
    is_flat = ~np.asarray(piece.slopes[0].live | piece.slopes[1].live | piece.squares[0].live)
    if not kink.traced:
        is_flat = is_flat & ~np.isfinite(kink.value)
    return choose(is_flat, ZERO, kink)


def as_piecewise(terms: list[EntrywiseTerm], size: int) -> list[Form] | None:
    """The terms as `PiecewiseQuadratic` forms on `size` coordinates; None if one is not a convex `Piece`."""
    found = [piece for term in terms if (piece := term.piece) is not None]
    if len(found) < len(terms):
        return None
    forms = []
    for piece, (_, share, places) in zip(found, terms, strict=True):
        if (form := _form(piece, share.weights, len(places))) is None:
            return _added_first(found, terms, size)
        forms.append(on_coordinates(form, places, size))
    return forms


def _added_first(found: list[Piece], terms: list[EntrywiseTerm], size: int) -> list[Form] | None:
    """A term that has no convex form alone may have one when added to the others on the same coordinates."""
    places = terms[0].places
    if not all(np.array_equal(term.places, places) for term in terms):
        return None
    weighted: Any = (piece.map(term.share.weights.__mul__) for piece, term in zip(found, terms, strict=True))
    total: Any = functools.reduce(lambda p, q: p and pieces.add(p, q), weighted)
    if total is None or (form := _form(total, ONE, len(places))) is None:
        return None
    return [on_coordinates(form, places, size)]


def _direction(term: EntrywiseTerm) -> Number | None:
    """s, where the term is logaddexp(0, s·t) with signs s; or the slope of a term that is s·t."""
    operands = term.value.inputs if term.value.name == "logaddexp" else (term.value,)
    lines = [piece_of(v) for v in operands if v.degree or not fold(v).is_zero]
    if len(lines) != 1 or (line := lines[0]) is None or not line.is_affine:
        return None
    through_zero = line.kink.is_zero and line.height.is_zero and line.slopes[0].within(1)
    if through_zero and not line.slopes[0].traced:
        return term.share.of(line.slopes[0])
    return None


def as_logistic(terms: list[EntrywiseTerm], size: int) -> Form | None:
    """Σⱼ wⱼ·log(1 + exp(±tⱼ)), however its terms are split; log(1 + eᵗ) − t = log(1 + e⁻ᵗ)."""
    if not all(term.value.name == "logaddexp" or term.value.degree == 1 for term in terms):
        return None
    rising, falling, slope = np.zeros((3, size))
    for term in terms:
        signs = _direction(term)
        weights = term.share.weights
        if signs is None or weights.traced or not weights.is_sharp:
            return None
        if term.value.degree == 1:
            slope[term.places] += signs.value * weights.value
            continue
        if not np.all(np.abs(signs.value) == 1) or np.any(weights.value < 0):
            return None
        if len(terms) == 1 and term.places is everything(size):
            return _logistic(np.broadcast_to(-signs.value, size), weights.value)
        rising[term.places] += weights.value * (signs.value > 0)
        falling[term.places] += weights.value * (signs.value < 0)
    # A slope of −w turns a rising term of weight w into a falling one, and one of +w the other way round.
    # Each entry must be left with one kind of term.
    up = rising + slope
    down = falling - slope
    has_one_kind = (up >= 0) & (down >= 0) & ((up == 0) | (down == 0)) & (slope * rising * falling == 0)
    if not has_one_kind.all():
        return None
    total = rising + falling
    return _logistic(np.where(up > 0, -1.0, 1.0), total[0] if total.min() == total.max() else total)


def _logistic(y: np.ndarray, weights: np.ndarray) -> Form:
    return LogisticLoss(y.astype(real()), np.asarray(weights, real())).replace(roundings=SHARP + 2)


def summed(forms: list[Form]) -> Form:
    return forms[0] if len(forms) == 1 else calculus.summed(forms)
