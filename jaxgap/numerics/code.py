"""Traced code in jaxgap's own terms, and the one interpreter that every analysis of it runs."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array

Rule = Callable[["Operation", list[Any]], Sequence[Any]]
"""What an analysis makes of an operation's results, given what it made of the inputs."""


@dataclasses.dataclass(frozen=True)
class Operation:
    """One step on numbered values. Its results take the next numbers.

    Attributes:
        name: a word of `vocabulary.py`, or a name that no rule matches.
        results: their shapes and dtypes.
        key: what else two operations must share to compute the same.
        evaluate: from the operation and its inputs to its results.
        bodies: the code inside a loop, a branch, or a function with a derivative rule.
        captured: how many of the last inputs are the constants of the bodies.
        source: where it was called from, for `equations.users_line`.
    """

    name: str
    inputs: tuple[int, ...]
    results: tuple[Any, ...]
    key: Hashable
    params: dict[str, Any] = dataclasses.field(compare=False)
    evaluate: Rule = dataclasses.field(compare=False)
    bodies: tuple["Code", ...] = dataclasses.field(compare=False, default=())
    captured: int = 0
    source: Any = dataclasses.field(compare=False, default=())

    def __call__(self, *args: Array) -> list[Array]:
        return list(self.evaluate(self, list(args)))

    def alone(self) -> "Operation":
        """The operation without its place in the code, so that it equals any other that computes the same."""
        key = self.key, getattr(self.evaluate, "func", self.evaluate)  # A step may be kept from fusing.
        return dataclasses.replace(self, inputs=(), key=key, source=())

    def inner(self, inputs: Sequence[Any], rule: Rule, constant: Callable[[Array], Any]) -> list[Any]:
        """The results of a function with a derivative rule, by running `rule` through its body."""
        operands, constants = self.split(inputs)
        constants += map(constant, self.params.get("constants", ()))
        return self.bodies[0].run(operands, constants, rule)

    def split(self, inputs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """The operands, and the constants of the bodies."""
        count = len(inputs) - self.captured
        return list(inputs[:count]), list(inputs[count:])

    def split_loop(self, inputs: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any], list[Any]]:
        """A loop's inputs: those that all turns share, the carry, the scanned arrays and the constants."""
        operands, constants = self.split(inputs)
        first = self.params["fixed"]
        last = first + self.params["carried"]
        return operands[:first], operands[first:last], operands[last:], constants


Step = tuple[Operation, Sequence[int]]
"""An operation, with the numbers of its results."""


def evaluated(operation: Operation, inputs: list[Array]) -> list[Array]:
    return operation(*inputs)


@dataclasses.dataclass(frozen=True)
class Code:
    """A function without its numbers.

    Values are numbered: the arguments from 0, then the results of each operation in turn. The constant `i`
    has the number `~i`.
    """

    operations: tuple[Operation, ...]
    outputs: tuple[int, ...]
    arguments: int = 1

    @classmethod
    def of(
        cls, steps: Sequence[Step], given: Sequence[int], fixed: Sequence[int], outputs: Sequence[int]
    ) -> "Code":
        """Numbers some steps afresh. The values `given` become the arguments, and `fixed` the constants."""
        made = [number for _, numbers in steps for number in numbers]
        places = {number: place for place, number in enumerate([*given, *made])}
        places |= {number: ~place for place, number in enumerate(fixed)}

        def renumbered(numbers: Sequence[int]) -> tuple[int, ...]:
            return tuple(places[number] for number in numbers)

        operations = [dataclasses.replace(step, inputs=renumbered(step.inputs)) for step, _ in steps]
        return cls(tuple(operations), renumbered(outputs), len(given))

    def run(self, args: Sequence[Any], constants: Sequence[Any], rule: Rule = evaluated) -> list[Any]:
        """The outputs, where `rule` gives the results of each operation."""
        values = list(args)

        def read(number: int) -> Any:
            return values[number] if number >= 0 else constants[~number]

        for operation, spent in zip(self.operations, self.last_reads, strict=True):
            values += rule(operation, list(map(read, operation.inputs)))
            for number in spent:
                values[number] = None
        return list(map(read, self.outputs))

    @functools.cached_property
    def last_reads(self) -> list[list[int]]:
        """For each operation, the values that are not needed after it."""
        needed = set(self.outputs)
        spent = []
        for operation in reversed(self.operations):
            spent.append([number for number in operation.inputs if number >= 0 and number not in needed])
            needed.update(operation.inputs)
        return spent[::-1]

    def numbered(self) -> list[tuple[Operation, range]]:
        """Each operation with the numbers of its results."""
        steps = []
        first = self.arguments
        for operation in self.operations:
            numbers = range(first, first + len(operation.results))
            steps.append((operation, numbers))
            first = numbers.stop
        return steps

    def walk(self) -> Iterator[Operation]:
        """All operations, at any depth, but for those inside a function that is known as a whole."""
        for operation in self.operations:
            yield operation
            for body in () if operation.params.get("whole") else operation.bodies:
                yield from body.walk()

    def names(self) -> set[str]:
        return {operation.name for operation in self.walk()}


def read_from_outside(steps: Sequence[Step], outputs: Sequence[int] = ()) -> list[int]:
    """The values that the steps or the `outputs` read, and that no step makes."""
    read = {number for operation, _ in steps for number in operation.inputs}
    made = {number for _, numbers in steps for number in numbers}
    return sorted(read.union(outputs) - made)


def is_float(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))


# Control flow. Under another `rule` a value is a pytree whose first leaf is the array itself, and `plain`
# gives such values the one structure that JAX asks of a carry.


def _array(value: Any) -> Array:
    return jax.tree.leaves(value)[0]


def _same(value: Any) -> Any:
    return value


def _cond(operation: Operation, inputs: list[Any], rule: Rule = evaluated, plain: Any = _same) -> list[Any]:
    (index, *operands), constants = operation.split(inputs)

    def branch(body: Code) -> list[Any]:
        return list(map(plain, body.run(operands, constants, rule)))

    return lax.switch(_array(index), [functools.partial(branch, body) for body in operation.bodies])


def _scan(operation: Operation, inputs: list[Any], rule: Rule = evaluated, plain: Any = _same) -> list[Any]:
    fixed, start, xs, constants = operation.split_loop(inputs)
    params = operation.params

    def turn(carry: list[Any], x: list[Any]) -> tuple[list[Any], list[Any]]:
        results = list(map(plain, operation.bodies[0].run(fixed + carry + x, constants, rule)))
        return results[: len(carry)], results[len(carry) :]

    end, ys = lax.scan(
        turn, list(map(plain, start)), xs, params["length"], params["reverse"], params["unroll"]
    )
    return end + ys


def _while(operation: Operation, inputs: list[Any], rule: Rule = evaluated, plain: Any = _same) -> list[Any]:
    fixed, start, _, constants = operation.split_loop(inputs)
    test, body = operation.bodies
    tested = operation.params["tested"]

    def going(carry: list[Any]) -> Array:
        return _array(test.run(fixed[:tested] + carry, constants, rule))

    def turn(carry: list[Any]) -> list[Any]:
        new = list(map(plain, body.run(fixed[tested:] + carry, constants, rule)))
        if not (mask := going(carry)).ndim:
            return new
        # A loop under `vmap` has a test for each member, and those that are done stand still.
        return jax.tree.map(lambda a, b: jnp.where(mask.T, a.T, b.T).T, new, carry)

    return lax.while_loop(lambda carry: going(carry).any(), turn, list(map(plain, start)))


def call(operation: Operation, inputs: list[Array]) -> list[Array]:
    return operation.bodies[0].run(*operation.split(inputs))


CONTROL_FLOW: dict[str, Callable[..., list[Any]]] = {"cond": _cond, "scan": _scan, "while": _while}


# Functions with a derivative rule. The bodies are the function and, if it is known, its pullback: from the
# operands and a cotangent for each float result to a cotangent for each of the operands `params["ruled"]`.


def custom(operation: Operation, inputs: list[Array]) -> list[Array]:
    return _custom(operation, *inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _custom(operation: Operation, *inputs: Array) -> list[Array]:
    return call(operation, list(inputs))


@functools.partial(_custom.defjvp, symbolic_zeros=True)
@own_rules
def _custom_jvp(operation: Operation, inputs: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    """Both modes of autodiff work, to any order, whichever mode the rule was written for."""
    results = _custom(operation, *inputs)
    floats = list(filter(is_float, results))
    moving = {i: t for i, t in enumerate(tangents) if is_float(inputs[i]) and not isinstance(t, SymbolicZero)}
    ruled = {i: moving.pop(i) for i in operation.params["ruled"] if i in moving}
    parts = [_by_rule(operation, inputs, ruled, floats)] if ruled else []
    if moving:
        parts.append(_by_values(operation, inputs, moving))
    changes = map(_total, zip(*parts or [list(map(jnp.zeros_like, floats))], strict=True))
    return results, [next(changes) if is_float(r) else np.zeros(r.shape, jax.dtypes.float0) for r in results]


def _total(terms: Sequence[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def _by_rule(
    operation: Operation, inputs: Sequence[Array], tangents: dict[int, Array], floats: list[Array]
) -> list[Array]:
    """The transpose of the pullback."""
    operands, constants = operation.split(inputs)

    def pullback(cotangents: list[Array]) -> dict[int, Array]:
        slopes = operation.bodies[1].run(operands + cotangents, constants)
        return {i: slope for i, slope in zip(operation.params["ruled"], slopes, strict=True) if i in tangents}

    zeros = [jnp.zeros(result.shape, result.dtype) for result in floats]
    if operation.params["transposable"]:
        return jax.vjp(pullback, zeros)[1](tangents)[0]

    def by_rows(k: int, zero: Array) -> Array:
        def row(entry: Array) -> dict[int, Array]:
            return pullback([*zeros[:k], zero.ravel().at[entry].set(1).reshape(zero.shape), *zeros[k + 1 :]])

        jacobians = jax.vmap(row)(jnp.arange(zero.size))
        change = _total([jnp.tensordot(jacobians[i], t, t.ndim) for i, t in tangents.items()])
        return change.reshape(zero.shape).astype(zero.dtype)

    return [by_rows(k, zero) for k, zero in enumerate(zeros)]


def _by_values(operation: Operation, inputs: Sequence[Array], tangents: dict[int, Array]) -> list[Array]:
    """The derivative in what no rule covers: in closed-over arrays, or of a rule itself. No cut uses it."""

    def function(changed: dict[int, Array]) -> list[Array]:
        args = [changed.get(i, value) for i, value in enumerate(inputs)]
        return list(filter(is_float, operation.bodies[0].run(*operation.split(args))))

    here = {i: jnp.asarray(inputs[i]) for i in tangents}
    if operation.params["transparent"]:
        return jax.jvp(function, [here], [tangents])[1]
    # Autodiff can't see through a callback or a search; a central difference can. It has no transpose.
    speed = functools.reduce(
        jnp.maximum, (jnp.max(jnp.abs(t) / (1 + jnp.abs(here[i])), initial=0) for i, t in tangents.items())
    )
    step = math.cbrt(jnp.finfo(speed.dtype).eps) / jnp.where(speed > 0, speed, 1)
    ahead, behind = (
        function({i: (here[i] + side * step * t).astype(t.dtype) for i, t in tangents.items()})
        for side in (1, -1)
    )
    return [((a - b) / (2 * step)).astype(a.dtype) for a, b in zip(ahead, behind, strict=True)]
