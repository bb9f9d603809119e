"""Entrywise terms with no closed form, as scalar programs with parameters for each coordinate."""

import jax.numpy as jnp
import numpy as np

from jaxgap.blackbox.bisection import Terms
from jaxgap.graph.affine import image_of
from jaxgap.graph.knots import knots_of
from jaxgap.graph.numbers import ZERO, Number, choose, fold
from jaxgap.graph.values import Value, ancestors
from jaxgap.lowering.forms.closed import EntrywiseTerm
from jaxgap.numerics.tree import Array, namespace, real


def _steps(value: Value) -> list[Value]:
    """The values between the root of `value` and itself, and the constants that they use."""
    return ancestors([value], lambda v: v is value.root or not v.degree)


def is_straight(value: Value) -> bool:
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


def hints(term: EntrywiseTerm, size: int) -> list[Array]:
    """Points, for each coordinate, at which the term may have a kink or an end."""
    steps = [value for value in _steps(term.value) if value.degree and value is not value.root]
    found = [knot for value in steps for knot in knots_of(value)]
    return [_spread(term, size, namespace(z).asarray(z, real())) for z in found if z is not ZERO.value]


def weights_by_place(term: EntrywiseTerm, size: int) -> Number:
    """The weight of each coordinate, which is zero where the term is absent."""
    weights = term.share.weights
    if len(term.places) == size and np.ndim(weights.value) == 0:
        return weights
    source = np.full(size, -1)
    source[term.places] = np.arange(len(term.places))
    return choose(source >= 0, weights.take(source), ZERO)


def scalar_terms(term: EntrywiseTerm, size: int) -> Terms:
    """The term on `size` coordinates."""
    root, steps = term.value.root, _steps(term.value)
    fixed = [value for value in steps if not value.degree]
    offset, weights = image_of(root).offset, weights_by_place(term, size)

    def formula(t: Array, weight: Array, *parameters: Array) -> Array:
        known = {
            root: t if offset is ZERO else t + parameters[-1],
            **dict(zip(fixed, parameters, strict=False)),
        }
        for value in steps:
            if value not in known:
                known[value] = value.step.call(*(known[v] for v in value.inputs))
        result = weight * known[term.value]
        return result if len(term.places) == size else jnp.where(weight != 0, result, 0)

    parameters, errors = [weights.array()], [weights.error()]
    constants = [(fold(value), value.dtype) for value in fixed] + [(offset, real())] * (offset is not ZERO)
    for number, dtype in constants:
        array = namespace(number.value).asarray(number.value, dtype)
        parameters.append(_spread(term, size, array))
        errors.append(_spread(term, size, number.error()))
    return Terms(formula, parameters, errors)
