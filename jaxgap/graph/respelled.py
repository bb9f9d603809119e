"""Idioms that hide their structure, each with a plainer formula of the same function."""

import dataclasses
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.graph.building import Graph
from jaxgap.graph.linear import has_fill
from jaxgap.graph.numbers import fold
from jaxgap.graph.patterns import are_same, operands_of
from jaxgap.graph.pieces import exponent, squared
from jaxgap.graph.signs import sign
from jaxgap.graph.values import Step, Value, ancestors, by_degree, evaluate
from jaxgap.numerics.code import is_float
from jaxgap.numerics.degrees import is_linear
from jaxgap.numerics.tree import Array, real
from jaxgap.numerics.vocabulary import ORDER

OF_A_NORM = "of a norm"
"""The key of an `abs` that is summed by itself."""

Formula = Callable[[Array, Array], Array]


def _relative_entropy(p: Array, q: Array) -> Array:
    is_inside = (p > 0) & (q > 0)
    a = jnp.where(is_inside, p, 1)
    b = jnp.where(is_inside, q, 1)
    edge = jnp.where((p == 0) & (q >= 0), 0.0, jnp.inf)
    return jnp.where(is_inside, a * (jnp.log(a) - jnp.log(b)), edge)


_PLAINLY: dict[Formula, Formula] = {
    jnp.hypot: lambda a, b: jnp.sqrt(a**2 + b**2),
    jax.scipy.special.rel_entr: _relative_entropy,
    jax.scipy.special.kl_div: lambda p, q: _relative_entropy(p, q) - p + q,
}
"""The library's own formulas guard against overflow, which hides a norm and makes derivatives dear."""
_OUTCOMES = np.array(False), np.array(True)
_PARTS = {"real": [jnp.real], "imag": [jnp.imag], "abs": [jnp.real, jnp.imag]}


def respelled(graph: Graph, value: Value) -> Value | None:
    """A plainer value that equals a new one of the graph wherever that is defined, or None."""
    if not value.degree or value.dtype != real() or value.kind == "x":
        return None
    first = value.inputs[0]
    source = value.step.source
    if (base := squared(value)) is not None and exponent(base) == 0.5 and base.inputs[0].degree > 1:
        return base.inputs[0]  # The square of a norm.
    if value.name == "mul":
        return _product(graph, value, *value.inputs) or _product(graph, value, *value.inputs[::-1])
    if value.name == "max":
        return _unclipped(value)
    if value.name == "reduce_sum" and (sizes := _own_sizes(graph, first)) is not None:
        return graph.apply(value.step, [sizes], value)
    if _is_complex(first) and (value.name in _PARTS or value.name == "fft"):
        return _of_complex(graph, value)
    if value.name == "select_n" and first.name in ("and", "or"):
        for function, formula in _PLAINLY.items():
            if operands := operands_of(function, value):
                return graph.formula(formula, *operands, source=source)
    return None


def _unclipped(value: Value) -> Value | None:
    """v, if `value` is max(0, v) for a v that is not negative, as in JAX's max norm."""
    for bound, other in (value.inputs, value.inputs[::-1]):
        if not bound.degree and other.degree > 1 and fold(bound).is_zero and sign(other):
            return other
    return None


def _product(graph: Graph, value: Value, factor: Value, base: Value) -> Value | None:
    """r·r and (w·r)·r as squares, and the product of r with a comparison as a choice."""
    source = value.step.source
    if factor is not base and base.degree == 1 and are_same(factor, base):
        return graph.formula(jnp.square, base, source=source)
    if factor.name == "mul":
        for weight, other in (factor.inputs, factor.inputs[::-1]):
            if not weight.degree and other.degree and are_same(other, base):
                return graph.formula(lambda w, r: w * r**2, weight, base, source=source)
    if base.degree != 1 or (test := _switch(factor)) is None:
        return None

    def choice(holds: Array, yes: Array, no: Array, r: Array) -> Array:
        return jnp.where(holds, yes * r, no * r)

    yes, no = (_given(graph, factor, test, outcome) for outcome in (True, False))
    return graph.formula(choice, test, yes, no, base, source=source)


def _own_sizes(graph: Graph, terms: Value) -> Value | None:
    """The terms w·|r| of a norm, with an `abs` that no spelling of a smooth function shares."""
    factors = []
    while terms.name == "mul" and terms.is_linear:
        weight, other = by_degree(terms.inputs)
        factors.append((terms, weight))
        terms = other
    if terms.name != "abs" or terms.inputs[0].degree != 1:
        return None
    sizes = graph.apply(dataclasses.replace(terms.step, key=OF_A_NORM), terms.inputs, terms)
    for product, weight in reversed(factors):
        sizes = graph.apply(product.step, [weight, sizes], product)
    return sizes


def _given(graph: Graph, value: Value, test: Value, outcome: bool) -> Value:
    """The constant that `value` is where `test` has the `outcome`."""
    if value is test:
        return graph.constant(_OUTCOMES[outcome])
    if not value.degree:
        return value
    return graph.apply(value.step, [_given(graph, v, test, outcome) for v in value.inputs], value)


def _of_complex(graph: Graph, value: Value) -> Value | None:
    """A real value of an affine complex one, as one linear step on real values or as the norm of two."""
    (number,) = value.inputs

    def transformed(flat: Array) -> Array:
        return value.step.call(flat.reshape(value.shapes[0]))

    parts = []
    for i, part in enumerate(_PARTS.get(value.name, [transformed])):
        if (found := _part_of(number, part, (value.step, value.shapes, i))) is None:
            return None
        step, leaves = found
        like = dataclasses.replace(value, kind="other", shapes=tuple((v.size,) for v in leaves))
        parts.append(graph.apply(step, leaves, like))
    if len(parts) == 1:
        return parts[0]
    return graph.formula(_PLAINLY[jnp.hypot], *parts, source=value.step.source)


def _switch(value: Value) -> Value | None:
    """The one comparison through which `value` varies, entry by entry."""
    steps = ancestors([value], lambda v: not v.degree or v.name in ORDER or v.kind != "entrywise")
    tests = [v for v in steps if v.degree and (v.name in ORDER or v.kind != "entrywise")]
    return tests[0] if len(tests) == 1 and tests[0].name in ORDER else None


def _is_complex(value: Value) -> bool:
    return bool(value.degree) and jnp.issubdtype(value.dtype, jnp.complexfloating)


def _is_linear_over_reals(value: Value) -> bool:
    varies = [bool(v.degree) for v in value.inputs]
    keeps_degree = value.name == "convert_element_type" or is_linear(value.name, varies)
    return keeps_degree and all(v.dtype == real() or _is_complex(v) for v in value.inputs if v.degree)


def _part_of(
    number: Value, part: Callable[[Array], Array], name: Hashable
) -> tuple[Step, list[Value]] | None:
    """A real linear `part` of an affine complex value, as one step on real values and constants."""
    values = ancestors([number], lambda v: not _is_complex(v))
    leaves = [v for v in values if not _is_complex(v)]
    steps = list(filter(_is_complex, values))
    if not all(_is_linear_over_reals(v) and jnp.finfo(v.dtype).dtype == real() for v in steps):
        return None
    # The step outlives the graph, so it must not hold on to any of its constants.
    copies = {v: Value(v.order, "x", v.size, v.dtype) for v in leaves}
    for v in steps:
        copies[v] = dataclasses.replace(
            v, inputs=tuple(map(copies.__getitem__, v.inputs)), root=None, memo={}
        )
    key = tuple((v.step, v.shapes, tuple(map(values.index, v.inputs))) for v in steps)
    last = copies[number]
    given = [copies[v] for v in leaves]

    def call(*arrays: Array) -> Array:
        return part(evaluate([last], dict(zip(given, arrays, strict=True)))[0])

    def adds_a_constant(step: Value) -> bool:
        constants = [v for v in step.inputs if not v.degree and is_float(v)]
        is_product = step.name in ("mul", "div") or step.kind == "product"
        return has_fill(step) or (bool(constants) and not is_product)

    params = {"adds_no_constant": not any(map(adds_a_constant, steps))}
    return Step("complex_part", (name, key), params, call, source=number.step.source, is_linear=True), leaves
