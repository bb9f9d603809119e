"""Norms of groups of affine entries: roots of sums of powers, maxima, and sums of singular values."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxgap import calculus
from jaxgap.forms.form import Form
from jaxgap.forms.norms import Groups, NuclearNorm, PNorm
from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.reader import linear, moves
from jaxgap.reader.affine import Entries, image_of, in_order, placed
from jaxgap.reader.graph import Value, everything
from jaxgap.reader.linear import Share
from jaxgap.reader.numbers import ONE, SHARP, Number, join
from jaxgap.reader.pieces import exponent, piece_of

_MOST_TERMS = 64


class Norms(NamedTuple):
    """Σₖ weights[k]·‖the `entries` whose label is k‖ₚ; p is a matrix's shape for the nuclear norm."""

    p: float | tuple[int, ...]
    entries: list[Entries]
    labels: np.ndarray
    weights: Number


def _base(value: Value, p: float) -> tuple[Number, Number] | None:
    """(c, centre), where `value` is c·|t − centre|ᵖ in the linear part t of its root."""
    piece = piece_of(value)
    if piece is not None and piece.height.is_zero:
        left, right = piece.slopes
        if p == 2 and piece.is_polynomial and left.is_zero:
            return piece.squares[0], piece.kink
        if p == 1 and piece.is_straight and right.equals(-left):
            return right, piece.kink
    if piece is None and value.kind == "entrywise" and exponent(value) == p:
        inner = _base(value.inputs[0], 1)
        line = piece_of(value.inputs[0])
        if inner is None and p % 2 == 0 and line is not None and line.is_affine and line.height.is_zero:
            inner = line.slopes[0], line.kink
        return None if inner is None else (inner[0].power(p), inner[1])
    return None


def sum_of_powers(value: Value, share: Share, p: float) -> tuple[list[Entries], np.ndarray] | None:
    """Affine entries, and the row of each, such that each row of the share is the sum of their |·|ᵖ."""

    def rule(v: Value, part: Share) -> Any:
        return None if v.degree == 1 else linear.backwards(v, part)

    shares = linear.expand(value, share, rule)
    entries, labels = [], []
    for term, part in shares.items():
        if not term.degree and linear.constant_part({term: part}, share.rows.max() + 1).is_zero:
            continue
        if term.degree <= 1 or (base := _base(term, p)) is None:
            return None
        part = part.times(part.of(base[0]))
        if (weights := part.weights.non_negative()) is None:
            return None
        entries.append(Entries(term.root, part.cols, weights.power(1 / p), part.of(base[1])))
        labels.append(part.rows)
    return (entries, np.concatenate(labels)) if entries else None


def _each_entry(share: Share, size: int) -> Share:
    count = len(share.cols)
    return Share(everything(count), everything(size) if count == size else share.cols, ONE)


def _root(value: Value, share: Share) -> Norms | None:
    power = exponent(value)
    if power is None or not 0 < power <= 1:
        return None
    inner = [
        v
        for v in linear.expand(value.inputs[0], _each_entry(share, value.size), linear.backwards)
        if v.degree
    ]
    written = exponent(inner[0]) if inner else None
    p = 2.0 if power == 0.5 else written or 1.0
    if not math.isclose(p * power, 1, rel_tol=2 * np.finfo(value.dtype).eps):
        return None
    found = sum_of_powers(value.inputs[0], _each_entry(share, value.size), p)
    return None if found is None else Norms(p, *found, share.weights)


def _maximum(value: Value, share: Share) -> Norms | None:
    (source,) = value.inputs
    members = linear.members(_each_entry(share, value.size), moves.reduction_targets(value), value.size)
    if members is None:
        return None
    found = sum_of_powers(source, members._replace(rows=everything(len(members.cols))), 1)
    if found is None or np.bincount(found[1]).max() > 1:
        return None
    return Norms(math.inf, found[0], members.rows[found[1]], share.weights)


def _singular_values(value: Value, share: Share) -> Norms | None:
    (source,), (shape,) = value.inputs, value.shapes
    weight = share.weights.take(0)
    is_all = value.step.key[1] == 0 and len(share.cols) == min(shape) and share.weights.equals(weight)
    if source.degree != 1 or len(shape) != 2 or not is_all:
        return None
    entries = Entries(source, everything(source.size), ONE, -image_of(source).offset)
    return Norms(shape, [entries], np.zeros(source.size, int), weight)


def norms_of(value: Value, share: Share) -> Norms | None:
    """A share of `value` in a scalar, as a weighted sum of norms."""
    rule = {"sqrt": _root, "pow": _root, "reduce_max": _maximum, "svd": _singular_values}.get(value.name)
    norms = None if rule is None else rule(value, share)
    if norms is None:
        return None
    norms = without_common_scale(norms)
    return norms if norms.weights.is_sharp and all(part.is_sharp for part in norms.entries) else None


def without_common_scale(norms: Norms) -> Norms:
    """Moves a scale that is the same throughout each group into the group's weight."""
    scale = join([part.scale for part in norms.entries], [len(part.cols) for part in norms.entries])
    member = np.zeros(max(norms.labels.max() + 1, np.size(norms.weights.value)), int)
    member[norms.labels] = everything(len(norms.labels))
    if not scale.equals(scale.take(member[norms.labels])):
        return norms
    entries = [part._replace(scale=ONE) for part in norms.entries]
    return norms._replace(entries=entries, weights=norms.weights * scale.take(member))


def _weighted(unit: Form, weights: Number) -> Form:
    """A norm times weights that are not known to be negative, with an allowance for their roundings."""
    weights = weights.unless(weights.value < 0) if weights.traced else weights
    form: Any = calculus.scaled(weights.array(), unit)
    return form.replace(roundings=form.roundings + SHARP)


def _unit_norm(p: float | tuple[int, ...], size: int) -> Form:
    if isinstance(p, tuple):
        return NuclearNorm(p)
    return PiecewiseQuadratic(size, left=-1.0, right=1.0, roundings=0) if p == 1 else PNorm(size, p)


def _only(norms: Norms, label: int) -> list[Entries]:
    ends = np.cumsum([len(part.cols) for part in norms.entries])
    picks = (np.flatnonzero(labels == label) for labels in np.split(norms.labels, ends[:-1]))
    parts = zip(norms.entries, picks, strict=True)
    return [Entries(e.root, e.cols[i], e.scale.take(i), e.centre.take(i)) for e, i in parts if len(i)]


def _group_lasso(terms: list[Norms]) -> Form:
    labels, weights = [], []
    sizes: list[int] = []
    for norms in terms[::-1]:
        used, own = np.unique(norms.labels, return_inverse=True)
        labels.append(own + sum(sizes))
        weights.append(norms.weights.take(used))
        sizes.append(len(used))
    groups, weight = np.concatenate(labels), join(weights, sizes, always=len(terms) > 1)
    entries, order = in_order([part for norms in terms[::-1] for part in norms.entries])
    if sum(sizes) == 1:
        return placed(_weighted(PNorm(len(groups), 2.0), weight.take(0)), entries)
    return placed(_weighted(Groups(groups[order]), weight), entries)


def forms_of(terms: list[Norms]) -> list[Form] | None:
    """The forms of some norms. Euclidean norms of entries that no matrix mixes become one group lasso."""

    def is_plain(norms: Norms) -> bool:
        return norms.p == 2 and not any(image_of(part.root).products for part in norms.entries)

    plain = list(filter(is_plain, terms))
    forms = [_group_lasso(plain)] if plain else []
    for norms in terms:
        if norms.p == 2:
            forms += [] if is_plain(norms) else [_group_lasso([norms])]
            continue
        if len(labels := np.unique(norms.labels)) > _MOST_TERMS:
            return None
        for label in labels:
            entries = _only(norms, label)
            unit = _unit_norm(norms.p, sum(len(part.cols) for part in entries))
            forms.append(placed(_weighted(unit, norms.weights.take(label)), entries))
    return forms
