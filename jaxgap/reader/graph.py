"""A program as a graph of flat vectors, in which each primitive has one of a few kinds."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics import jaxpr, vocabulary
from jaxgap.numerics.code import Code, Operation
from jaxgap.numerics.program import Program
from jaxgap.numerics.tree import Array, real

Shape = tuple[int, ...]

_KINDS = {
    **dict.fromkeys(vocabulary.ENTRYWISE | {"frozen", "declared"}, "entrywise"),
    **dict.fromkeys(vocabulary.MOVES, "move"),
    **dict.fromkeys(vocabulary.SUMS, "sum"),
    **dict.fromkeys(vocabulary.PRODUCTS, "product"),
}


@dataclasses.dataclass(frozen=True)
class Step:
    """One result of a primitive. Steps with equal names and keys compute the same.

    `within` has the names of the operations inside a loop, a branch or a function with a rule.
    """

    name: str
    key: Hashable
    params: dict[str, Any] = dataclasses.field(compare=False)
    call: Callable[..., Array] = dataclasses.field(compare=False)
    within: frozenset[str] = frozenset()
    source: Any = dataclasses.field(compare=False, default=())


@dataclasses.dataclass(eq=False)
class Value:
    """A flat vector: the argument, a constant, or one result of `step` on `inputs` in their `shapes`.

    A constant of size 1 stands for any number of equal entries.

    Attributes:
        degree: as a polynomial in the argument; inf if it is none.
        root: the earliest value of which this one is a function entry by entry.
    """

    order: int
    kind: str
    size: int
    dtype: Any
    degree: float = 0
    data: Array = None
    step: Any = None
    inputs: tuple["Value", ...] = ()
    shapes: tuple[Shape, ...] = ()
    root: Any = None
    shape: Shape = ()
    memo: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.kind if self.step is None else self.step.name

    @property
    def is_float(self) -> bool:
        return bool(jnp.issubdtype(self.dtype, jnp.floating))


class _View(NamedTuple):
    value: Value
    shape: Shape


def remembered(rule: Callable[[Value], Any]) -> Callable[[Value], Any]:
    """`rule`, worked out once for each value."""

    def lookup(value: Value) -> Any:
        if rule not in value.memo:
            value.memo[rule] = rule(value)
        return value.memo[rule]

    return functools.update_wrapper(lookup, rule)


class Graph:
    """The values of a program of one flat vector `x`. Equal operations on equal values are one value."""

    def __init__(self, program: Program, size: int):
        self.known: dict[Hashable, Value] = {}
        self.order = itertools.count(1)
        self.x = self._add("x", Value(0, "x", size, real(), degree=1))
        self.results: list[Value | None] = []
        """The first result of each of the program's operations."""

        def recorded(operation: Operation, args: list[_View]) -> list[_View]:
            views = self._lower(operation, args)
            self.results.append(views[0].value if views else None)
            return views

        (result,) = self._inline(program.code, program.constants(), [_View(self.x, (size,))], recorded)
        self.output = result.value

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
        if names <= vocabulary.ALGEBRAIC or (operation.name == "library" and not names & vocabulary.OBSCURE):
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
        name, params, results = operation.name, operation.params, operation.results
        if name in vocabulary.NAMED:
            return [self._apply(Step(name, (), {}, jaxpr.named_function(name)), args, results[0])]
        if len(results) == 1 and _keeps_entries(name, params, args, results[0]):
            return [_View(args[0].value, results[0].shape)]
        if name == "dot_general" and _is_inner_product(params, args):
            terms = jax.ShapeDtypeStruct(args[0].shape, results[0].dtype)
            axes = tuple(params["dimension_numbers"][0][0])
            total = Step("reduce_sum", axes, {"axes": axes}, functools.partial(jnp.sum, axis=axes))
            return [
                self._apply(
                    total,
                    [self._apply(dataclasses.replace(_MULTIPLY, source=operation.source), args, terms)],
                    results[0],
                )
            ]

        def step(i: int) -> Step:
            within = frozenset().union(*(body.names() for body in operation.bodies))
            return Step(
                name,
                (operation.key, i),
                params,
                lambda *arrays: operation(*arrays)[i],
                within,
                operation.source,
            )

        return [self._apply(step(i), args, result) for i, result in enumerate(results)]

    def _apply(self, step: Step, args: list[_View], result: Any) -> _View:
        kind, size = _KINDS.get(step.name, "other"), math.prod(result.shape)
        if kind == "entrywise":
            args = [self._spread(arg, result.shape) for arg in args]
            size = max(arg.value.size for arg in args)
        inputs = tuple(arg.value for arg in args)
        shapes = () if kind == "entrywise" else tuple(arg.shape for arg in args)
        value = Value(next(self.order), kind, size, result.dtype, step=step, inputs=inputs, shapes=shapes)
        value.degree, value.shape = _degree(value), tuple(result.shape)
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


def is_linear(value: Value) -> bool:
    """Whether `value` is an affine function of its inputs that vary."""
    varying = [v for v in value.inputs if v.degree]
    if value.dtype != real() or any(v.dtype != real() for v in varying):
        return False
    if value.name == "mul" or value.kind == "product":
        return len(varying) == 1
    if value.name == "div":
        return not value.inputs[1].degree
    is_sum = value.name in ("add", "add_any", "sub", "neg", "cumsum")
    return is_sum or value.name == "select_n" or value.kind in ("move", "sum")


def _degree(value: Value) -> float:
    degrees = [v.degree for v in value.inputs]
    if not any(degrees):
        return 0
    if is_linear(value):
        return max(degrees)
    if value.dtype != real():  # Such as a complex matrix times the argument.
        return math.inf
    if value.name == "mul" or value.kind == "product":
        return sum(degrees)
    power = 2 if value.name == "square" else value.step.params.get("y", 0) * (value.name == "integer_pow")
    return power * degrees[0] if power > 0 else math.inf


def ancestors(values: Iterable[Value], stop: Callable[[Value], bool] = lambda _: False) -> list[Value]:
    """`values` and all that they are computed from, in order. The search ends at those that `stop` holds."""
    found, pending = set(), list(values)
    while pending:
        if (value := pending.pop()) not in found:
            found.add(value)
            pending += () if stop(value) else value.inputs
    return sorted(found, key=lambda value: value.order)


def shaped(flat: Array, shape: Shape, xp: Any) -> Array:
    """The operand that a flat vector stands for."""
    return flat.reshape(shape) if flat.size == math.prod(shape) else xp.broadcast_to(flat.reshape(()), shape)


def evaluate(values: Sequence[Value], given: dict[Value, Array]) -> list[Array]:
    """`values` by JAX, from those that are `given`."""
    known = dict(given)
    for value in ancestors(values, given.__contains__):
        if value in known:
            continue
        if value.kind == "constant":
            result = jnp.asarray(value.data)
        elif value.kind == "entrywise":
            result = value.step.call(*(jnp.broadcast_to(known[v], (value.size,)) for v in value.inputs))
        else:
            operands = zip(value.inputs, value.shapes, strict=True)
            result = value.step.call(*(shaped(known[v], shape, jnp) for v, shape in operands))
        known[value] = result.reshape(-1)
    return [known[value] for value in values]


@functools.lru_cache(maxsize=64)
def everything(size: int) -> np.ndarray:
    """The positions 0, ..., size − 1, as one shared array, so that `is` can tell them."""
    positions = np.arange(size)
    positions.flags.writeable = False
    return positions
