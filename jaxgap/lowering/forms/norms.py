"""The forms of norms of groups of affine entries."""

from typing import Any

import numpy as np

from jaxgap import calculus
from jaxgap.atoms.powers import Norms, each_entry, sum_of_powers, without_common_scale
from jaxgap.forms.form import Form
from jaxgap.forms.norms import Groups, NuclearNorm, PNorm
from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.graph.affine import Entries, image_of
from jaxgap.graph.linear import Share
from jaxgap.graph.numbers import SHARP, ZERO, Number, fold, join
from jaxgap.graph.pieces import exponent
from jaxgap.graph.values import Value, by_degree
from jaxgap.lowering.forms.placing import in_order, placed
from jaxgap.numerics.tree import namespace, real
from jaxgap.reader.reading import Reading

_MOST_TERMS = 64
_MANY_NORMS = 900


def norms_of(reading: Reading, value: Value, share: Share) -> Norms | None:
    """A share of `value` in a scalar, as a weighted sum of norms whose numbers are sharp."""
    atom = reading.matching().atoms.get(value)
    if atom is None or (norms := atom.form(share)) is None:
        return None
    norms = without_common_scale(norms)
    if norms.weights.is_sharp and all(part.is_sharp for part in norms.entries):
        return norms
    return None


def smoothed_norms(value: Value, share: Share) -> Form | None:
    """The form of a share of √(a sum of squares + c), as in a smoothed total variation; None for any other.

    That is a norm with one more entry, which is constant. Few such terms are better left to autodiff. Of
    many, each direction would count as unpenalised, and no certificate could cancel them all.
    """
    total = value.inputs[0]
    if value.size < _MANY_NORMS or exponent(value) != 0.5 or total.name != "add":
        return None
    constant, squares = by_degree(total.inputs)
    if constant.degree:
        found = None
    else:
        found = sum_of_powers(squares, each_entry(share, value.size), 2.0)
    if found is None or (floor := share.of(fold(constant)).non_negative()) is None:
        return None
    entries, labels = found
    images = [image_of(part.root) for part in entries]
    if any(image.products or image.selection is not None for image in images):
        return None  # It is a loss of residuals, rather than a penalty on differences.
    # An error in the height changes no norm by a larger share, which the allowance of the weights covers.
    height = floor.power(0.5)
    count = len(share.cols)
    is_sharp = height.within(2) and share.weights.is_sharp and all(part.is_sharp for part in entries)
    if not is_sharp or share.weights.non_negative() is None:
        return None
    groups = _weighted(Groups(np.concatenate([labels, np.arange(count)])), share.weights)
    shift = namespace(height.value).pad(height.array() + np.zeros(count, real()), (len(labels), 0))
    zeros = Entries(entries[0].root, np.zeros(count, int), ZERO)
    return placed(calculus.shifted(groups, shift), [*entries, zeros])


def _weighted(unit: Form, weights: Number) -> Form:
    """A norm times weights that are not known to be negative, with an allowance for their roundings."""
    if weights.traced:
        weights = weights.unless(weights.value < 0)
    form: Any = calculus.scaled(weights.array(), unit)
    return form.replace(roundings=form.roundings + SHARP)


def _unit_norm(p: float | tuple[int, ...], size: int) -> Form:
    if isinstance(p, tuple):
        return NuclearNorm(p)
    if p == 1:
        return PiecewiseQuadratic(size, left=-1.0, right=1.0, roundings=0)
    return PNorm(size, p)


def _only(norms: Norms, label: int) -> list[Entries]:
    """The entries of one of the norms."""
    ends = np.cumsum([len(part.cols) for part in norms.entries])
    entries = []
    for (root, cols, scale, centre), labels in zip(
        norms.entries, np.split(norms.labels, ends[:-1]), strict=True
    ):
        if len(own := np.flatnonzero(labels == label)):
            entries.append(Entries(root, cols[own], scale.take(own), centre.take(own)))
    return entries


def _group_lasso(terms: list[Norms]) -> Form:
    """One form for several sums of Euclidean norms."""
    entries = []
    labels = []
    weights = []
    counts: list[int] = []
    for norms in reversed(terms):  # The terms were found from the last to the first.
        used, own = np.unique(norms.labels, return_inverse=True)
        entries += norms.entries
        labels.append(own + sum(counts))
        weights.append(norms.weights.take(used))
        counts.append(len(used))
    groups = np.concatenate(labels)
    weight = join(weights, counts, always=len(terms) > 1)
    entries, order = in_order(entries)
    if sum(counts) == 1:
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
            if not is_plain(norms):
                forms.append(_group_lasso([norms]))
            continue
        if len(labels := np.unique(norms.labels)) > _MOST_TERMS:
            return None
        for label in labels:
            entries = _only(norms, label)
            unit = _unit_norm(norms.p, sum(len(part.cols) for part in entries))
            forms.append(placed(_weighted(unit, norms.weights.take(label)), entries))
    return forms
