"""From a program to its graph. A few of JAX's idioms are replaced by plainer formulas on the way."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.graph.values import Shape, Step, Value, degree_of
from jaxgap.numerics import equations, jaxpr, vocabulary
from jaxgap.numerics.code import Code, Operation
from jaxgap.numerics.degrees import degrees_of, is_linear
from jaxgap.numerics.program import Program
from jaxgap.numerics.tree import Array, real

_KINDS = {
    **dict.fromkeys(vocabulary.ENTRYWISE | {"frozen", "declared"}, "entrywise"),
    **dict.fromkeys(vocabulary.MOVES, "move"),
    **dict.fromkeys(vocabulary.SUMS, "sum"),
    **dict.fromkeys(vocabulary.PRODUCTS, "product"),
}

Respelling = Callable[["Graph", Value], Value | None]
"""Gives another value of the graph that equals a new one, or None."""


class _View(NamedTuple):
    value: Value
    shape: Shape


class Graph:
    """The values of a program of one flat vector `x`. Equal operations on equal values are one value.

    If it `ignores_rules`, every function with a derivative rule is opened to its formula.
    """

    def __init__(
        self, program: Program, size: int, respell: Respelling | None = None, *, ignores_rules: bool = False
    ):
        self.respell = respell
        self.ignores_rules = ignores_rules
        self.known: dict[Hashable, Value] = {}
        self.order = itertools.count(1)
        self.x = self._add("x", Value(0, "x", size, real(), degree=1))
        self.results: list[Value] = []
        """The first result of each of the program's operations, or x if it has none."""

        def recorded(operation: Operation, args: list[_View]) -> list[_View]:
            views = self._lower(operation, args)
            self.results.append(views[0].value if views else self.x)
            return views

        (result,) = self._inline(program.code, program.constants(), [_View(self.x, (size,))], recorded)
        self.output = result.value

    def constant(self, data: Array) -> Value:
        """The value of an array."""
        return self._constant(data).value

    def apply(self, step: Step, operands: Sequence[Value], like: Value) -> Value:
        """The value of a step on other operands than those of `like`, whose dtype it has."""
        if like.kind == "entrywise":
            views = [_View(v, (v.size,)) for v in operands]
            shape: Shape = (max(v.size for v in operands),)
        else:
            views = list(map(_View, operands, like.shapes))
            shape = like.shape
        return self._apply(step, views, jax.ShapeDtypeStruct(shape, like.dtype)).value

    def formula(self, formula: Callable[..., Array], *operands: Value, source: Any) -> Value:
        """The value of an entrywise `formula`, which stands on the user's line `source`."""
        shapes = [jax.ShapeDtypeStruct((v.size,) if v.size > 1 else (), v.dtype) for v in operands]
        code, constants, _ = jaxpr.trace(formula, *shapes)
        views = [_View(v, shape.shape) for v, shape in zip(operands, shapes, strict=True)]
        first = next(self.order)
        result = self._inline(code, constants, views, self._as_it_is)[0].value
        if result.order > first:
            result.step = dataclasses.replace(result.step, source=source)
        return result

    def _add(self, key: Hashable, value: Value) -> Value:
        value.root = value.root or value
        return self.known.setdefault(key, value)

    def _constant(self, data: Array) -> _View:
        value = Value(next(self.order), "constant", data.size, data.dtype, data=data)
        return _View(self._add(id(data), value), data.shape)

    def _inline(self, code: Code, constants: Sequence[Array], args: list[_View], rule: Any) -> list[_View]:
        return code.run(args, list(map(self._constant, constants)), rule)

    def _lower(self, operation: Operation, args: list[_View]) -> list[_View]:
        """A function with a derivative rule is read as its formula, unless the rule may say more."""
        if operation.name not in ("library", "custom"):
            return self._plain(operation, args)
        names = operation.bodies[0].names()
        is_plain = operation.name == "library" and not names & vocabulary.OBSCURE
        if self.ignores_rules or is_plain or names <= vocabulary.ALGEBRAIC:
            return self._formula(operation, args)
        return self._declared(operation, args) or self._plain(operation, args)

    def _formula(self, operation: Operation, args: list[_View]) -> list[_View]:
        """The values alone."""
        if operation.name in ("library", "custom"):
            return operation.inner(args, self._formula, self._constant)
        return self._plain(operation, args)

    def _declared(self, operation: Operation, args: list[_View]) -> list[_View] | None:
        """An entrywise function as its formula, closed to autodiff, with the slopes of its rule."""
        varying = [i for i, arg in enumerate(args) if arg.value.degree]
        roots = {args[i].value.root for i in varying}
        if len(roots) != 1 or len(operation.results) != 1 or not all(args[i].value.is_float for i in varying):
            return None
        shapes = [jax.ShapeDtypeStruct(arg.shape, arg.value.dtype) for arg in args]
        frozen = [self._apply(_FREEZE, [a], shapes[i]) if i in varying else a for i, a in enumerate(args)]
        (result,) = self._formula(operation, frozen)
        for i in varying:
            if result.value.root not in roots:
                return None
            code, constants, _ = jaxpr.trace(functools.partial(_slope, operation, i), *shapes, rules=False)
            (slope,) = self._inline(code, constants, args, self._formula)
            result = self._apply(_DECLARE, [result, args[i], slope], operation.results[0])
        return [result] if result.value.root in roots else None

    def _plain(self, operation: Operation, args: list[_View]) -> list[_View]:
        views = self._as_it_is(operation, args)
        if self.respell is None:
            return views
        return [_View(self.respell(self, view.value) or view.value, view.shape) for view in views]

    def _as_it_is(self, operation: Operation, args: list[_View]) -> list[_View]:
        name = operation.name
        params = operation.params
        results = operation.results
        if results and not any(math.prod(result.shape) for result in results):  # No entry, so none varies.
            return [self._constant(np.zeros(result.shape, result.dtype)) for result in results]
        if name in vocabulary.NAMED:
            return [self._apply(Step(name, (), {}, equations.named_function(name)), args, results[0])]
        if len(results) == 1 and _keeps_entries(name, params, args, results[0]):
            return [_View(args[0].value, results[0].shape)]
        if name == "dot_general" and _is_inner_product(params, args):
            terms = jax.ShapeDtypeStruct(args[0].shape, results[0].dtype)
            axes = tuple(params["dimension_numbers"][0][0])
            total = Step("reduce_sum", axes, {"axes": axes}, functools.partial(jnp.sum, axis=axes))
            products = self._apply(dataclasses.replace(_MULTIPLY, source=operation.source), args, terms)
            if self.respell is not None:
                products = products._replace(value=self.respell(self, products.value) or products.value)
            return [self._apply(total, [products], results[0])]

        within = frozenset().union(*(body.names() for body in operation.bodies))
        # Of a loop, one result may be affine and another not.
        degrees = degrees_of(operation, [min(arg.value.degree, 1) for arg in args])

        def step(i: int) -> Step:
            def call(*arrays: Array) -> Array:
                return operation(*arrays)[i]

            return Step(name, (operation.key, i), params, call, within, operation.source, degrees[i] <= 1)

        return [self._apply(step(i), args, result) for i, result in enumerate(results)]

    def _apply(self, step: Step, args: list[_View], result: Any) -> _View:
        kind = _KINDS.get(step.name, "other")
        size = math.prod(result.shape)
        if kind == "entrywise":
            args = [self._spread(arg, result.shape) for arg in args]
            size = max(arg.value.size for arg in args)
        inputs = tuple(arg.value for arg in args)
        shapes = () if kind == "entrywise" else tuple(arg.shape for arg in args)
        value = Value(next(self.order), kind, size, result.dtype, step=step, inputs=inputs, shapes=shapes)
        are_real = all(v.dtype == real() for v in inputs if v.degree) and value.dtype == real()
        varies = [bool(v.degree) for v in inputs]
        value.is_linear = are_real and any(varies) and (step.is_linear or is_linear(step.name, varies))
        value.degree = degree_of(value)
        value.shape = tuple(result.shape)
        if kind == "entrywise" and len(roots := {v.root for v in inputs if v.degree}) == 1:
            (value.root,) = roots
        return _View(self._add((step, *map(_identity, inputs), shapes), value), result.shape)

    def _spread(self, arg: _View, shape: Shape) -> _View:
        """Makes the broadcasting of an operand a value of its own."""
        if arg.value.size == math.prod(shape) or (arg.value.size == 1 and not arg.value.degree):
            return arg
        params = {"shape": shape, "broadcast_dimensions": tuple(range(len(arg.shape)))}
        step = Step("broadcast_in_dim", shape, params, lambda array: jnp.broadcast_to(array, shape))
        return self._apply(step, [arg], jax.ShapeDtypeStruct(shape, arg.value.dtype))


def _identity(value: Value) -> Hashable:
    """Equal literals make equal operations. They stay separate values, as they would be if they differed."""
    is_literal = isinstance(value.data, np.ndarray) and value.size == 1
    return (value.dtype, value.data.item()) if is_literal else value


def _slope(operation: Operation, i: int, *args: Array) -> Array:
    """The derivative of an entrywise function in its operand `i`."""

    def along(operand: Array) -> Array:
        return operation(*args[:i], operand, *args[i + 1 :])[0]

    return jax.jvp(along, [args[i]], [jnp.ones_like(args[i])])[1]


@jax.custom_jvp
def _with_slope(value: Array, x: Array, slope: Array) -> Array:
    return value


@_with_slope.defjvp
def _with_slope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _with_slope(*primals), tangents[0] + (primals[2] * tangents[1]).astype(tangents[0].dtype)


_MULTIPLY = Step("mul", (), {}, jnp.multiply)
_FREEZE = Step("frozen", (), {}, jax.lax.stop_gradient)
_DECLARE = Step("declared", (), {}, _with_slope)


def _keeps_entries(name: str, params: dict[str, Any], args: list[_View], result: Any) -> bool:
    """Whether the result is the first operand, but for its shape."""
    if name == "convert_element_type":
        return args[0].value.dtype == result.dtype
    if name in ("broadcast_in_dim", "slice", "reduce_sum", "reduce_max", "reduce_min", "reshape"):
        repeats = name == "broadcast_in_dim" and args[0].value.size == 1 and not args[0].value.degree
        return repeats or (
            math.prod(args[0].shape) == math.prod(result.shape) and not params.get("dimensions")
        )
    return name in vocabulary.COPIES


def _is_inner_product(params: dict[str, Any], args: list[_View]) -> bool:
    (left, right), (left_batch, right_batch) = params["dimension_numbers"]
    aligned = tuple(left) == tuple(right) and list(left_batch) == list(right_batch) == sorted(left_batch)
    return aligned and args[0].shape == args[1].shape and len(left) + len(left_batch) == len(args[0].shape)
