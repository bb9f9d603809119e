"""Entrywise terms with no closed form, as scalar programs with parameters for each coordinate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.blackbox.bisection import DomainSample, Terms, sample_domain
from jaxgap.graph.affine import image_of
from jaxgap.graph.knots import knots_of
from jaxgap.graph.numbers import ZERO, Number, choose, fold
from jaxgap.graph.signs import first_kink
from jaxgap.graph.values import Value, ancestors
from jaxgap.lowering.forms.closed import EntrywiseTerm
from jaxgap.lowering.forms.summands import Group
from jaxgap.numerics.tree import Array, is_traced, namespace, real

_SURVEYED = 48


class Sample(NamedTuple):
    """Entrywise terms on the coordinates `places` of their base, with what was `seen` of their domain."""

    terms: Terms
    places: np.ndarray
    seen: DomainSample
    smooth: bool


def sampled(group: Group, boxes: list[Any], *, is_loss: bool, few: bool) -> Sample:
    """The terms of a group and the `boxes` of its intervals, sampled at all coordinates or a `few`."""
    is_used = np.zeros(group.base.size, bool)
    for term in group.terms:
        is_used[term.places] = True
    for _, places in group.intervals:
        is_used[places] = True
    places = np.flatnonzero(is_used)
    size = len(places)

    rank = np.cumsum(is_used) - 1
    own = [term._replace(places=rank[term.places]) for term in group.terms]
    addends = [_scalar_terms(term, size) for term in own]
    hints = [hint for term in own for hint in _hints(term, size)]
    for box in boxes:
        ends = [end[places] if np.ndim(end) else end for end in (box.lower, box.upper)]
        addends.append(Terms.box(*ends))
        hints += ends
    terms = Terms.sum(addends)
    seen = sample_domain(*_few(terms, hints, size)) if few else sample_domain(terms, hints)
    if not is_traced(seen):
        return Sample(terms, places, seen, smooth=not seen.has_kink.any())

    # With traced numbers only the formula can tell: one with kinks is smooth only if it curves.
    values = [term.value for term in group.terms]
    curves = is_loss and not all(map(_is_straight, values))
    return Sample(terms, places, seen, smooth=not boxes and (curves or first_kink(values) is None))


def _few(terms: Terms, hints: list[Array], size: int) -> tuple[Terms, list[Array]]:
    """Some of the coordinates, among them those at which each parameter is least and greatest."""
    vectors = [leaf for leaf in jax.tree.leaves(terms.parameters) if np.ndim(leaf) and not is_traced(leaf)]
    extremes = [find(leaf) for leaf in vectors for find in (np.argmin, np.argmax)]
    index = np.concatenate([extremes, np.linspace(0, size - 1, _SURVEYED)]).astype(int)

    def pick(leaf: Array) -> Array:
        return leaf[index] if np.ndim(leaf) else leaf

    parameters, errors, hints = jax.tree.map(pick, (terms.parameters, terms.errors, hints))
    return terms.replace(parameters=parameters, errors=errors), hints


def _steps(value: Value) -> list[Value]:
    """The values between the root of `value` and itself, and the constants that they use."""
    return ancestors([value], lambda v: v is value.root or not v.degree)


def _is_straight(value: Value) -> bool:
    """Whether an entrywise value is piecewise linear."""
    bends = ("abs", "max", "min", "clamp", "lt", "le", "gt", "ge", "and", "or", "not", "select_n")
    return all(v.degree <= 1 or v.name in bends or v.is_linear for v in _steps(value))


def _spread(term: EntrywiseTerm, size: int, array: Array) -> Array:
    """An array with an entry for each entry of the term's value, by coordinate. Others get any of them."""
    if np.ndim(array) == 0:
        return array
    source = np.full(size, term.share.cols[0])
    source[term.places] = term.share.cols
    return array[source]


def _hints(term: EntrywiseTerm, size: int) -> list[Array]:
    """Points, for each coordinate, at which the term may have a kink or an end."""
    steps = [value for value in _steps(term.value) if value.degree and value is not value.root]
    found = [knot for value in steps for knot in knots_of(value)]
    return [_spread(term, size, namespace(z).asarray(z, real())) for z in found if z is not ZERO.value]


def _weights_by_place(term: EntrywiseTerm, size: int) -> Number:
    """The weight of each coordinate, which is zero where the term is absent."""
    weights = term.share.weights
    if len(term.places) == size and np.ndim(weights.value) == 0:
        return weights
    source = np.full(size, -1)
    source[term.places] = np.arange(len(term.places))
    return choose(source >= 0, weights.take(source), ZERO)


def _scalar_terms(term: EntrywiseTerm, size: int) -> Terms:
    """The term on `size` coordinates."""
    root, steps = term.value.root, _steps(term.value)
    fixed = [value for value in steps if not value.degree]
    offset, weights = image_of(root).offset, _weights_by_place(term, size)

    def formula(t: Array, weight: Array, *parameters: Array) -> Array:
        known = dict(zip(fixed, parameters, strict=False))
        known[root] = t if offset is ZERO else t + parameters[-1]
        for value in steps:
            if value not in known:
                known[value] = value.step.call(*(known[v] for v in value.inputs))
        result = weight * known[term.value]
        if len(term.places) == size:
            return result
        return jnp.where(weight != 0, result, 0)

    parameters, errors = [weights.array()], [weights.error()]
    constants = [(fold(value), value.dtype) for value in fixed]
    if offset is not ZERO:
        constants.append((offset, real()))
    for number, dtype in constants:
        array = namespace(number.value).asarray(number.value, dtype)
        parameters.append(_spread(term, size, array))
        errors.append(_spread(term, size, number.error()))
    return Terms(formula, parameters, errors)
