"""Loops and branches as the reader needs them.

An affine loop stays as it is, and so does a smooth recurrence. The others are taken apart.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxgap.numerics import vocabulary
from jaxgap.numerics.code import Code, Operation, is_float
from jaxgap.numerics.degrees import degrees_of
from jaxgap.numerics.program import Program
from jaxgap.numerics.tree import Array, real

_GATHER: dict[str, tuple[Any, Any]] = {"add": (0, jnp.sum), "and": (True, jnp.all), "or": (False, jnp.any)}
"""The ways in which a loop may gather terms: where each starts, and all its steps at once."""
_LONG = 100
"""In turns. A shorter loop is quickly taken apart, and may then be proved convex."""


Graded = tuple[Array, float]
"""An array, and its degree as a polynomial in the params."""


def straightened(program: Program, size: int) -> Program:
    """The same function of one vector, in which every `scan` that depends on it is affine or smooth."""
    if not {"scan", "cond"} & program.code.names():
        return program

    def function(x: Array) -> Array:
        constants = [(jnp.asarray(constant), 0.0) for constant in program.constants()]
        return program.code.run([(x, 1.0)], constants, _written_out)[0][0]

    return Program(function, jax.ShapeDtypeStruct((size,), real()))


def _written_out(operation: Operation, inputs: list[Graded]) -> list[Graded]:
    """Evaluates an operation. A loop or a branch that the reader must see into is taken apart."""
    degrees = degrees_of(operation, [degree for _, degree in inputs])
    is_curved = max(degrees, default=0) > 1
    if is_curved and operation.name == "cond":  # Every branch is evaluated, and one is chosen.
        ((index, _), *operands), constants = operation.split(inputs)
        branches = [_arrays(body.run(operands, constants, _written_out)) for body in operation.bodies]
        return [(jax.lax.select_n(index, *cases), math.inf) for cases in zip(*branches, strict=True)]
    if is_curved and operation.name == "scan":
        of_carry = degrees[: operation.params["carried"]]
        if (sums := _accumulators(operation, of_carry)) is not None:
            return list(zip(_all_turns_at_once(operation, inputs, sums, degrees), degrees, strict=True))
        steps = operation.bodies[0].names()
        if operation.params["length"] > _LONG:  # Its counters and masks are no reason to take it apart.
            steps = _varying_steps(operation, [degree for _, degree in inputs], of_carry)
        is_for_autodiff = steps <= vocabulary.SMOOTH and not steps <= vocabulary.ALGEBRAIC
        if not is_for_autodiff:
            return _turn_by_turn(operation, inputs, degrees)
    return list(zip(operation(*_arrays(inputs)), degrees, strict=True))


def _arrays(graded: Sequence[Graded]) -> list[Array]:
    return [array for array, _ in graded]


def _turn_by_turn(loop: Operation, inputs: list[Graded], degrees: Sequence[float]) -> list[Graded]:
    """A loop unrolled."""
    fixed, carry, xs, constants = loop.split_loop(inputs)
    carried = len(carry)
    direction = -1 if loop.params["reverse"] else 1
    ys = []
    for i in range(loop.params["length"])[::direction]:
        slices = [(jax.lax.index_in_dim(array, i, keepdims=False), degree) for array, degree in xs]
        results = loop.bodies[0].run(fixed + carry + slices, constants, _written_out)
        carry = results[:carried]
        ys.append(_arrays(results[carried:]))
    stacked = map(jnp.stack, zip(*ys[::direction], strict=True))
    return carry + list(zip(stacked, degrees[carried:], strict=True))


def _varying_steps(loop: Operation, of_inputs: list[float], of_carry: Sequence[float]) -> set[str]:
    """The names of those steps of a loop that the params reach, given the degrees of its values."""
    names: set[str] = set()

    def note(step: Operation, degrees: list[float]) -> Sequence[float]:
        is_chosen_by_data = step.name == "select_n" and not degrees[0]
        if any(degrees) and not is_chosen_by_data:
            names.update(Code((step,), ()).names())
        return degrees_of(step, degrees)

    fixed, _, xs, constants = loop.split_loop(of_inputs)
    loop.bodies[0].run([*fixed, *of_carry, *xs], constants, note)
    return names


def _accumulators(operation: Operation, degrees: Sequence[float]) -> dict[int, str] | None:
    """How each part of a loop's carry that is not affine gathers its terms; None if one has any other use."""

    def follow(step: Operation, uses: list[Any]) -> list[Any]:
        """None, or the accumulator that a value is and how it has gathered; False for any other use."""
        own = [use for use in uses if use is not None]
        if len(own) != 1 or not own[0]:
            return [False if own else None] * len(step.results)
        if step.name == "convert_element_type" and is_float(step.results[0]) and own[0][1] in (None, "add"):
            return own
        name = "add" if step.name == "sub" and uses[0] else step.name
        # `and` and `or` of integers work bit by bit, which `all` and `any` do not.
        gathers = name == "add" or (name in _GATHER and step.results[0].dtype == bool)
        if gathers and own[0][1] in (None, name):
            return [(own[0][0], name)]
        return [False] * len(step.results)

    fixed, _, xs, constants = operation.split_loop([None] * len(operation.inputs))
    curved = [i for i, degree in enumerate(degrees) if degree > 1]
    carry = [(i, None) if i in curved else None for i in range(len(degrees))]
    results = operation.bodies[0].run(fixed + carry + xs, constants, follow)
    # Each must come back in its own place, having gathered, and no other result may depend on one.
    sums = {i: use[1] for i, use in enumerate(results) if use and use[0] == i and use[1]}
    dependent = [i for i, use in enumerate(results) if use is not None]
    return sums if curved == dependent == list(sums) else None


class _Loop:
    """A `scan` on given inputs. Each part of its carry is one of the `sums`, or else a *state*."""

    def __init__(self, operation: Operation, inputs: list[Graded], sums: dict[int, str]):
        self.operation = operation
        self.sums = sums
        self.fixed, carry, xs, self.constants = operation.split_loop(inputs)
        self.first = _arrays(carry)
        self.xs = _arrays(xs)

    def turn(self, states: dict[int, Array], slices: list[Array]) -> list[Array]:
        """The results of one turn, in which each sum starts afresh."""
        empty = {i: jnp.full_like(self.first[i], _GATHER[name][0]) for i, name in self.sums.items()}
        carry = [(states | empty)[i] for i in range(len(self.first))]
        arguments = self.fixed + [(array, 1.0) for array in carry + slices]
        return _arrays(self.operation.bodies[0].run(arguments, self.constants, _written_out))

    def states(self) -> tuple[dict[int, Array], dict[int, Array]]:
        """The states at the end, and before each turn."""

        def advance(states: dict[int, Array], slices: list[Array]) -> tuple[dict, dict]:
            results = self.turn(states, slices)
            return {i: results[i].astype(states[i].dtype) for i in states}, states

        start = {i: array for i, array in enumerate(self.first) if i not in self.sums}
        params = self.operation.params
        return jax.lax.scan(advance, start, self.xs, params["length"], params["reverse"])


def _all_turns_at_once(
    operation: Operation, inputs: list[Graded], sums: dict[int, str], degrees: Sequence[float]
) -> list[Array]:
    """A loop as an affine one for its states, and its body on all of those together."""
    loop = _Loop(operation, inputs, sums)
    last, states = loop.states()
    if counters := [i for i in states if not degrees[i]]:
        # To be read as data, and so as an index, a counter must come from a loop that sees no params.
        blind = [(jnp.zeros_like(array) if degree else array, 0.0) for array, degree in inputs]
        last_counts, counts = _Loop(operation, blind, sums).states()
        for i in counters:
            last[i] = last_counts[i]
            states[i] = counts[i]
    terms = jax.vmap(loop.turn, axis_size=operation.params["length"])(states, loop.xs)
    for i, name in sums.items():
        last[i] = _GATHER[name][1](jnp.concatenate([loop.first[i][None], terms[i]]), axis=0)
    carried = len(loop.first)
    return [last[i] for i in range(carried)] + terms[carried:]
