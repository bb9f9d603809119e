"""A function as the user wrote it, in which a constraint that is met to a tolerance counts as met.

This is what readings are checked against, so it shares no rule with the reader. JAX evaluates each
primitive of the program, and nothing is changed but the outcomes of comparisons that are all but met.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics import rounding, vocabulary
from jaxgap.numerics.code import Operation, is_float
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.tree import Array, Node, namespace, on_host

_MONOTONE = (
    vocabulary.COPIES | vocabulary.MOVES | {"and", "or", "reduce_and", "reduce_or", "convert_element_type"}
)
"""If an entry of a Boolean operand of these turns true, no entry of the result turns false."""
_KEEP_INFINITY = vocabulary.COPIES | {
    "broadcast_in_dim",
    "reshape",
    "convert_element_type",
    "neg",
    "add",
    "mul",
}
_TRIALS = 4


def row_tolerance(dtype: Any) -> float:
    """A row of a constraint counts as met if moving each param by this share of itself could meet it."""
    if dtype == np.float64:
        return 1e-10
    return 16 * float(np.finfo(np.float32).eps)


def noise_floor(x: Array) -> Array:
    """A param may also move by this much: a few roundings of the largest param, but never more than 1e-12.

    Data and other solvers leave such noise where they mean zero, and a row of noise has no other terms.
    """
    return namespace(x).minimum(16 * np.finfo(np.float64).eps * abs(x).max(), 1e-12)


class Test(NamedTuple):
    """The comparison at `place` among the operations, whose `outcome` keeps the function finite."""

    place: int
    outcome: bool
    shape: tuple[int, ...]


class Valuation(NamedTuple):
    """The function at a point. Each list has an array for each test.

    Attributes:
        value: +inf unless each constraint is met within its allowance.
        allowances: how far each row may be violated.
        violations: how far each row that counts as met is from holding.
        is_at_an_edge: whether the two sides of some row are within its allowance of each other.
        is_outside: whether a constraint makes the value infinite.
    """

    value: Inexact
    allowances: list[Array]
    violations: list[Array]
    is_at_an_edge: Array
    is_outside: Array

    @property
    def is_inside(self) -> Array:
        """Whether every row is met with its allowance to spare."""
        return ~self.is_outside & ~self.is_at_an_edge

    def plus(self, other: "Valuation") -> "Valuation":
        """That of a sum."""
        return Valuation(
            rounding.add(self.value, other.value),
            self.allowances + other.allowances,
            self.violations + other.violations,
            self.is_at_an_edge | other.is_at_an_edge,
            self.is_outside | other.is_outside,
        )


def widest_tolerance(size: int) -> float:
    """The share of its terms by which a row may be violated. No form, and no solver's point, takes more."""
    return max(1e-8, 32 * rounding.feasibility_tolerance(size))


def _itself(x: Array) -> Array:
    return x


class WrittenFunction(Node):
    """A `program` of one vector, with the `tests` that decide whether it is infinite.

    Attributes:
        guards: for each `where` that has an infinite branch, its place and the number of its other branch.
    """

    static = ("tests", "guards")

    def __init__(self, program: Program):
        self.program = program
        self.guards, self.tests = _constraints(program)

    def __call__(self, x: Array, allowances: Sequence[Array]) -> tuple[Array, list[Array]]:
        """The value if each test may be missed by its allowance, and by how much each is missed."""
        excesses = []

        def lenient(test: Test, allowance: Array) -> Callable[..., Array]:
            def compare(operation: Operation, a: Array, b: Array) -> Array:
                excess = _excess(operation.name, test.outcome, a, b)
                excesses.append(excess)
                return jnp.where(excess <= allowance, test.outcome, operation(a, b)[0])

            return compare

        changes = {test.place: lenient(test, each) for test, each in zip(self.tests, allowances, strict=True)}
        return self._run(x, changes), excesses

    def unconstrained(self, x: Array) -> Array:
        """The value with no infinite branch taken."""

        def finite_branch(number: int) -> Callable[..., Array]:
            return lambda _, which, *branches: branches[number]

        return self._run(x, {place: finite_branch(number) for place, number in self.guards})

    def _run(self, x: Array, changes: dict[int, Callable[..., Array]]) -> Array:
        """Evaluates the program, with `changes` in place of the operations at some places."""
        places = itertools.count()

        def rule(operation: Operation, inputs: list[Array]) -> list[Array]:
            if (change := changes.get(next(places))) is not None:
                return [change(operation, *inputs)]
            return operation(*inputs)

        constants = list(map(jnp.asarray, self.program.constants()))
        return self.program.code.run([x], constants, rule)[0]

    def excesses(self, x: Array) -> list[Array]:
        """For each test, a number for each row that is above zero where the row is violated."""
        return self(x, [0.0] * len(self.tests))[1]

    def at(self, x: Array, tolerance: Array, argument: Callable[[Array], Array] = _itself) -> Valuation:
        """The function at `argument(x)`, where each entry of x may move by `tolerance` of itself.

        An error of δ·|x| comes out in each row as δ times the size of that row's own terms.
        """
        allowances = []
        violations = []
        is_at_an_edge = jnp.bool_(False)
        for excess, allowance in self._allowances(x, tolerance, argument):
            allowances.append(allowance)
            violations.append(jnp.where(excess <= allowance, jnp.maximum(excess, 0), 0))
            is_at_an_edge |= jnp.any(jnp.abs(excess) <= allowance)
        value = measured(lambda x: self.unconstrained(argument(x)), Inexact.exact(x))
        if self.guards:
            # The errors of a constraint's sides don't reach the value, so they are not worked out again. If a
            # later step makes an infinite branch finite, the two values differ, and that counts as error.
            whole = self(argument(x), allowances)[0]
            error = value.error + jnp.abs(whole - value.value)
            value = Inexact(whole, jnp.where(jnp.isinf(whole), 0, error))
        is_outside = (value.value == jnp.inf) & bool(self.guards)
        return Valuation(value, allowances, violations, is_at_an_edge, is_outside)

    def _allowances(self, x: Array, tolerance: Array, argument: Callable[[Array], Array]) -> list[Inexact]:
        """The excess of each test, with its allowance: how far it moves in the box around x.

        Where that move has no finite bound the allowance is −inf, so the comparison is taken as written.
        """
        if not self.tests:
            return []
        box = Inexact(x, tolerance * jnp.abs(x) + noise_floor(x).astype(x.dtype))
        excesses = measured(lambda x: self.excesses(argument(x)), box)
        if self._is_deep:
            # The worst case can grow exponentially along a loop, far beyond what any nearby point does.
            sways = self._sways(x, 8 * len(x) ** 0.5 * tolerance, argument)
            excesses = [
                Inexact(excess, jnp.fmin(sway, worst))
                for (excess, worst), sway in zip(excesses, sways, strict=True)
            ]
        return [Inexact(excess, jnp.where(error < jnp.inf, error, -jnp.inf)) for excess, error in excesses]

    @property
    def _is_deep(self) -> bool:
        """Whether it has a loop, or a chain of matrix products as an unrolled one does."""
        names = [operation.name for operation in self.program.operations]
        return "scan" in names or "while" in names or names.count("dot_general") > 8 or len(names) > 150

    def _sways(self, x: Array, share: Array, argument: Callable[[Array], Array]) -> list[Array]:
        """How far each excess moves in a few trials that shake params and data by up to `share` of each."""

        def shaken(trial: Array) -> list[Array]:
            numbers = itertools.count(1)

            def shake(array: Array) -> Array:
                if not jnp.issubdtype(array.dtype, jnp.floating):
                    return array
                pattern = jnp.sin(trial * (next(numbers) + jnp.arange(array.size, dtype=float)) ** 2)
                return (array * (1 + share * pattern.reshape(array.shape))).astype(array.dtype)

            moved = argument(shake(x))
            return jax.tree.map(shake, self).excesses(moved)

        trials = jax.vmap(shaken)(jnp.arange(1.0 + _TRIALS))  # The first shakes nothing.
        return [abs(each[1:] - each[0]).max(axis=0) for each in trials]


def _excess(name: str, outcome: bool, a: Array, b: Array) -> Array:
    """How far the comparison of a with b is from having its outcome, or from the closure of that."""
    if name in ("eq", "ne"):
        return jnp.abs(a - b)
    wants_a_smaller = name.startswith("l") == outcome
    if wants_a_smaller:
        return a - b
    return b - a


class _Origin(NamedTuple):
    """What is known of a value: whether it `varies` with the argument, or `is_infinite` throughout."""

    varies: bool
    is_infinite: bool
    is_float: bool


def _origins(program: Program) -> dict[int, _Origin]:
    """The origin of each value of the program, by its number."""
    origins = {0: _Origin(True, False, True)}
    for i, constant in enumerate(program.constants()):
        is_real = jnp.issubdtype(constant.dtype, jnp.floating)
        is_readable = is_real and constant.size and on_host(constant)
        # The first entry spares a pass over a data matrix.
        is_infinite = is_readable and np.isinf(np.asarray(constant).flat[0]) and np.isinf(constant).all()
        origins[~i] = _Origin(False, bool(is_infinite), is_real)
    for operation, numbers in program.code.numbered():
        inputs = [origins[number] for number in operation.inputs]
        varies = any(origin.varies for origin in inputs)
        is_infinite = any(origin.is_infinite for origin in inputs)
        is_infinite &= not varies and operation.name in _KEEP_INFINITY
        for number, result in zip(numbers, operation.results, strict=True):
            origins[number] = _Origin(varies, is_infinite and is_float(result), is_float(result))
    return origins


def _constraints(program: Program) -> tuple[tuple[tuple[int, int], ...], tuple[Test, ...]]:
    """The guards and the tests, found by passing the outcome that each guard wants back to comparisons."""
    if not any(operation.name == "select_n" for operation in program.operations):
        return (), ()
    origins = _origins(program)
    wanted: dict[int, bool] = {}
    guards = []
    tests = []
    for place, (operation, numbers) in reversed(list(enumerate(program.code.numbered()))):
        name = operation.name
        inputs = operation.inputs
        if name == "select_n" and len(inputs) == 3 and origins[inputs[0]].varies:
            finite = [number for number in (0, 1) if not origins[inputs[1 + number]].is_infinite]
            if len(finite) == 1:
                guards.append((place, finite[0]))
                wanted[inputs[0]] = bool(finite[0])
        outcome = next((wanted[number] for number in numbers if number in wanted), None)
        if outcome is None or not origins[numbers[0]].varies:
            continue
        if name == "not":
            wanted[inputs[0]] = not outcome
        elif name == "select_n":
            wanted.update(dict.fromkeys(inputs[1:], outcome))
        elif name in _MONOTONE:
            wanted.update({number: outcome for number in inputs if not origins[number].is_float})
        elif name in vocabulary.COMPARISONS and origins[inputs[0]].is_float:
            # A false `eq` or a true `ne` says that a ≠ b. Its closure is everything, so it has no excess.
            wants_a_difference = name == ("eq", "ne")[outcome]
            if not wants_a_difference:
                tests.append(Test(place, outcome, operation.results[0].shape))
    return tuple(guards), tuple(reversed(tests))
