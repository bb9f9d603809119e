"""The values of a graph: flat vectors, each the result of one step on earlier ones."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.equations import users_line
from jaxgap.numerics.tree import Array, real

Shape = tuple[int, ...]

_DEEPEST = 60
"""How many remembered rules may wait for each other on Python's stack."""


@dataclasses.dataclass(frozen=True)
class Step:
    """One result of a primitive. Steps with equal names and keys compute the same.

    `within` has the names of the operations inside a loop, a branch or a function with a rule. A step that
    `is_linear` is affine in the operands that vary where it stands.
    """

    name: str
    key: Hashable
    params: dict[str, Any] = dataclasses.field(compare=False)
    call: Callable[..., Array] = dataclasses.field(compare=False)
    within: frozenset[str] = frozenset()
    source: Any = dataclasses.field(compare=False, default=())
    is_linear: bool = dataclasses.field(compare=False, default=False)


@dataclasses.dataclass(eq=False)
class Value:
    """A flat vector: the argument, a constant, or one result of `step` on `inputs` in their `shapes`.

    A constant of size 1 stands for any number of equal entries.

    Attributes:
        order: its place in the graph, which is after those of its inputs.
        kind: "x" for the argument, "constant" for `data`, or the family of its step: "entrywise", "move",
            "sum", "product" or "other".
        degree: as a polynomial in the argument; inf if it is none. So `not value.degree` says that it is
            constant, and `value.degree == 1` that it is affine in the argument.
        is_linear: whether it is real, and an affine function of its inputs that vary. That is said of the
            last step alone: Σ|xᵢ| is linear in this sense, though its degree is inf.
        root: the earliest value of which this one is a function entry by entry.
        memo: what each `remembered` rule has found for it.
    """

    order: int
    kind: str
    size: int
    dtype: Any
    degree: float = 0
    is_linear: bool = False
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
    def result(self) -> int:
        """Which of its primitive's results it is."""
        return self.step.key[1]

    @property
    def is_float(self) -> bool:
        return bool(jnp.issubdtype(self.dtype, jnp.floating))


class Refusal(ValueError):
    """The function is no cone program that can be read. The message names the user's line, if any."""

    def __init__(self, value: Value | None, cause: str, *, nonconvex: bool = False):
        if value is not None and value.step is not None:
            where = users_line(value.step.source)
        else:
            where = None
        super().__init__(f"{cause} See {where}." if where else cause)
        self.value = value
        self.nonconvex = nonconvex


class _TooDeep(BaseException):
    """A rule is to be worked out for a value first, from the bottom of the stack."""


class _Stack(threading.local):
    depth = 0


_STACK = _Stack()


def remembered(rule: Callable[[Value], Any]) -> Callable[[Value], Any]:
    """`rule`, worked out once for each value. It may call itself along a chain of any length."""

    def lookup(value: Value) -> Any:
        if rule in value.memo:
            return value.memo[rule]
        if _STACK.depth >= _DEEPEST:
            raise _TooDeep(rule, value)
        if _STACK.depth:
            return _work_out(rule, value)
        waiting = [(rule, value)]
        while waiting:
            try:
                _work_out(*waiting[-1])
                waiting.pop()
            except _TooDeep as first:
                waiting.append(first.args)
        return value.memo[rule]

    return functools.update_wrapper(lookup, rule)


def _work_out(rule: Callable[[Value], Any], value: Value) -> Any:
    _STACK.depth += 1
    try:
        value.memo[rule] = rule(value)
    finally:
        _STACK.depth -= 1
    return value.memo[rule]


def degree_of(value: Value) -> float:
    """That of a new value as a polynomial in the argument, from the degrees of its inputs."""
    degrees = [v.degree for v in value.inputs]
    if value.is_linear or not any(degrees):
        return max(degrees, default=0)
    if value.dtype != real():  # Such as a complex matrix times the argument.
        return math.inf
    if value.name == "mul" or value.kind == "product":
        return sum(degrees)
    if value.name == "square":
        return 2 * degrees[0]
    if value.name == "integer_pow" and value.step.params["y"] > 0:
        return value.step.params["y"] * degrees[0]
    return math.inf


def ancestors(values: Iterable[Value], stop: Callable[[Value], bool] = lambda _: False) -> list[Value]:
    """`values` and all that they are computed from, earliest first.

    A value for which `stop` holds is included, but the search does not go on to its inputs.
    """
    found = set()
    pending = list(values)
    while pending:
        if (value := pending.pop()) not in found:
            found.add(value)
            pending += () if stop(value) else value.inputs
    return sorted(found, key=lambda value: value.order)


def by_degree(values: Iterable[Value]) -> list[Value]:
    """The values with the constant ones first, which tells the factor of a product from what it scales."""
    return sorted(values, key=lambda value: value.degree)


def repeated(value: Value) -> Value:
    """What `value` is a broadcast of."""
    while value.name == "broadcast_in_dim":
        value = value.inputs[0]
    return value


def shaped(flat: Array, shape: Shape, xp: Any) -> Array:
    """The operand that a flat vector stands for."""
    if flat.size == math.prod(shape):
        return flat.reshape(shape)
    return xp.broadcast_to(flat.reshape(()), shape)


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
