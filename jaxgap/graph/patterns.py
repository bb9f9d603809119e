"""Calls of JAX's library, told by comparing a value's steps with those that this version of JAX makes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.graph.building import Graph
from jaxgap.graph.numbers import fold
from jaxgap.graph.values import Value, ancestors, remembered
from jaxgap.numerics.program import Program
from jaxgap.numerics.tree import Array


def operands_of(function: Callable[[Array, Array], Array], value: Value) -> list[Value]:
    """[a, b], if `value` is the entrywise function(a, b); else none."""
    found = _leaves(_entrywise(function, value.dtype), value, "slice")
    return found if len(found) == 2 else []


@remembered
def determined(value: Value) -> Value | None:
    """M, if `value` is det(M). JAX has formulas of their own for sides of two and three."""
    if value.size != 1 or not value.is_float or value.degree < 2:
        return None
    steps = ancestors([value], lambda v: v.name == "lu" or not v.degree)
    sizes = {v.inputs[0].size for v in steps if v.name == "lu" and v.degree}
    for size in sizes or {v.size for v in steps if v.degree == 1} & {4, 9}:
        found = _leaves(_determinant(math.isqrt(size), value.dtype), value, "x")
        if len(found) == 1 and found[0].size == size:
            return found[0]
    return None


def are_same(a: Value, b: Value) -> bool:
    """Whether the two are known to be equal, as is an expression with literals that is written twice."""

    @functools.cache
    def same(a: Value, b: Value) -> bool:
        if a is b:
            return True
        if not a.degree or not b.degree:
            return _are_equal_constants(a, b)
        is_alike = (a.step, a.shapes, len(a.inputs)) == (b.step, b.shapes, len(b.inputs))
        return is_alike and all(map(same, a.inputs, b.inputs))

    return same(a, b)


@functools.cache
def _entrywise(function: Callable[[Array, Array], Array], dtype: Any) -> Value:
    return _steps(lambda x: function(x[:2], x[2:]), 4, dtype)


@functools.cache
def _determinant(side: int, dtype: Any) -> Value:
    return _steps(lambda x: jnp.linalg.det(x.reshape(side, side)), side**2, dtype)


def _steps(function: Callable[[Array], Array], size: int, dtype: Any) -> Value:
    with jax.core.eval_context():
        return Graph(Program(function, jax.ShapeDtypeStruct((size,), dtype)), size).output


def _leaves(pattern: Value, value: Value, leaf: str) -> list[Value]:
    """What stands for the steps of `pattern` called `leaf`, if `value` has its other steps and constants."""
    found: dict[tuple[Value, Value], bool] = {}

    def matches(model: Value, own: Value) -> bool:
        if not model.degree:
            return _are_equal_constants(model, own)
        if (model, own) not in found:
            found[model, own] = model.name == leaf or (
                _are_alike(model, own) and all(map(matches, model.inputs, own.inputs))
            )
        return found[model, own]

    if not matches(pattern, value):
        return []
    return [own for model, own in sorted(found, key=lambda pair: pair[0].order) if model.name == leaf]


def _are_equal_constants(first: Value, second: Value) -> bool:
    """Whether both are constants that are known to be equal. Here NaN equals NaN."""
    if first.degree or second.degree or fold(first).traced or fold(second).traced:
        return False
    a = fold(first).value
    b = fold(second).value
    if np.ndim(a) and np.ndim(b) and a.size != b.size:
        return False
    return bool(np.all((a == b) | (np.isnan(a) & np.isnan(b))))


def _are_alike(a: Value, b: Value) -> bool:
    """An entrywise step may have any shape."""
    if (a.name, a.dtype, a.shapes, len(a.inputs)) != (b.name, b.dtype, b.shapes, len(b.inputs)):
        return False
    if a.kind == "entrywise":
        return a.step.params.get("y") == b.step.params.get("y")
    return a.step == b.step
