"""Runs traced code in NumPy, for as long as that is cheaper than compiling it.

Work is counted, not timed, so that a program takes the same path each time. Its unit is one operation on
small arrays.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgap.numerics.code import Code, Operation
from jaxgap.numerics.primitives import RULES, direct
from jaxgap.numerics.tree import Array

_ENTRIES_PER_UNIT = 2000
_UNITS_PER_OPERATION = 60
"""The allowance for each operation of the code: about a third of what XLA takes to compile it."""
_LEAST_ALLOWANCE = 4000
_UNITS_IN_JAX = 20
"""What an operation costs that has no rule. JAX compiles it alone, and remembers it."""
_LARGEST_RESULT = 2**22
"""In entries. XLA would fuse larger intermediates away."""
_WIDE = ("float64", "complex128", "int64", "uint64")


class TooDear(Exception):
    """The allowance is spent. Code without effects can then be compiled, and run from its start."""


class _Step(NamedTuple):
    """How to `read` an operation's operands from the list of values, and which of those to drop after it."""

    function: Callable[..., Any]
    read: Callable[[list[Any]], Sequence[Any]]
    dropped: list[int]


class _Plan(NamedTuple):
    """A piece of code with all that is known before it runs. `work` leaves out that of its bodies."""

    steps: list[_Step]
    outputs: Callable[[list[Any]], Sequence[Any]]
    work: int


class Interpreter:
    """The code with its constants, and what is left of its `allowance` of work.

    `patience` multiplies the allowance, and its root the largest result.
    """

    def __init__(self, code: Code, constants: Sequence[Array], patience: int = 1):
        self.code = code
        self.constants = constants
        self.plans: dict[int, _Plan] = {}
        operations = [operation for operation in code.walk() if operation.name != "call"]
        results = [result for operation in operations for result in operation.results]
        sizes = [getattr(result, "size", 0) for result in results]
        self.allowance: float = patience * max(_UNITS_PER_OPERATION * len(operations), _LEAST_ALLOWANCE)
        work = sum(sizes) / _ENTRIES_PER_UNIT
        is_small = max(sizes, default=0) <= patience**0.5 * _LARGEST_RESULT and work <= self.allowance
        are_arrays = all(isinstance(result, jax.core.ShapedArray) for result in results)
        if not (is_small and are_arrays and all(map(is_plain, (*results, *constants)))):
            self.allowance = -1

    @functools.cached_property
    def _constants(self) -> list[Any]:
        return list(map(_value, self.constants))

    def __call__(self, args: Sequence[np.ndarray]) -> list[np.ndarray]:
        if self.allowance < 0 or not (self.allowance == math.inf or all(map(is_plain, args))):
            raise TooDear
        with np.errstate(all="ignore"):
            results = self._run(self.code, list(map(_value, args)), self._constants)
        return list(map(np.asarray, results))

    def function_for(self, operation: Operation) -> Callable[..., Any]:
        """Returns what computes an operation that is no control flow."""
        return direct(operation) or _by_rule(operation)

    def _run(self, code: Code, args: list[Any], constants: list[Any]) -> list[Any]:
        if (plan := self.plans.get(id(code))) is None:
            plan = self.plans[id(code)] = _plan(code, len(constants), self.function_for)
        self.allowance -= plan.work
        if self.allowance < 0:
            raise TooDear
        values = [self, *reversed(constants), *args]
        for function, read, dropped in plan.steps:
            if type(results := function(*read(values))) is list:
                values += results
            else:
                values.append(results)
            for place in dropped:
                values[place] = None
        return list(plan.outputs(values))

    def _call(self, *inputs: Any, operation: Operation) -> list[Any]:
        return self._run(operation.bodies[0], *operation.split(inputs))

    def _cond(self, *inputs: Any, operation: Operation) -> list[Any]:
        (index, *operands), constants = operation.split(inputs)
        branch = operation.bodies[min(max(int(index), 0), len(operation.bodies) - 1)]
        return self._run(branch, operands, constants)

    def _while(self, *inputs: Any, operation: Operation) -> list[Any]:
        fixed, carry, _, constants = operation.split_loop(inputs)
        test, body = operation.bodies
        tested = operation.params["tested"]
        while np.count_nonzero(going := self._run(test, fixed[:tested] + carry, constants)[0]):
            new = self._run(body, fixed[tested:] + carry, constants)
            if going.ndim:  # Under `vmap`, the members that are done stand still.
                new = [np.where(going.T, a.T, b.T).T for a, b in zip(new, carry, strict=True)]
            carry = new
        return carry

    def _scan(self, *inputs: Any, operation: Operation) -> list[Any]:
        fixed, carry, xs, constants = operation.split_loop(inputs)
        (body,) = operation.bodies
        carried = len(carry)
        turns = range(operation.params["length"])
        if len(turns) * len(body.operations) > self.allowance:
            raise TooDear
        ys = [np.empty(like.shape, like.dtype) for like in operation.results[carried:]]
        for i in reversed(turns) if operation.params["reverse"] else turns:
            results = self._run(body, fixed + carry + [x[i] for x in xs], constants)
            carry = results[:carried]
            for y, result in zip(ys, results[carried:], strict=True):
                y[i] = result
        return carry + ys


_CONTROL_FLOW = {
    "call": Interpreter._call,
    "cond": Interpreter._cond,
    "scan": Interpreter._scan,
    "while": Interpreter._while,
}


def _plan(code: Code, constants: int, function_for: Callable[[Operation], Callable[..., Any]]) -> _Plan:
    """For a list of values that holds the interpreter, the constants from last to first, and the rest."""
    first = 1 + constants

    def reader(numbers: Sequence[int]) -> Callable[[list[Any]], Sequence[Any]]:
        if len(numbers) > 1:
            return operator.itemgetter(*[first + number for number in numbers])
        return operator.itemgetter(slice(first + numbers[0], first + numbers[0] + 1) if numbers else slice(0))

    function: Callable[..., Any]
    steps = []
    work = 1
    for operation, spent in zip(code.operations, code.last_reads, strict=True):
        numbers = operation.inputs
        if operation.name in _CONTROL_FLOW:
            function = functools.partial(_CONTROL_FLOW[operation.name], operation=operation)
            numbers = (-first, *numbers)
        else:
            function = function_for(operation)
            work += sum(1 + result.size // _ENTRIES_PER_UNIT for result in operation.results)
            work += _UNITS_IN_JAX * (operation.name not in RULES)
        steps.append(_Step(function, reader(numbers), [first + number for number in spent]))
    return _Plan(steps, reader(code.outputs), work)


def keeping_widths(operations: Sequence[Operation], inputs: Sequence[Any]) -> Any:
    """A context in which JAX runs them as they were traced. Those of a float64 region it would else round."""
    dtypes = [result.dtype for operation in operations for result in operation.results]
    dtypes += [array.dtype for array in inputs]
    return jax.enable_x64(jax.config.jax_enable_x64 or any(dtype.name in _WIDE for dtype in dtypes))


def _by_rule(operation: Operation) -> Callable[..., Any]:
    rule = RULES.get(operation.name)
    params = operation.params
    dtypes = [result.dtype for result in operation.results]

    def function(*inputs: Any) -> Any:
        try:
            results = None if rule is None else rule(params, *inputs)
        except (KeyError, IndexError, TypeError, ValueError):  # Such as an empty window.
            results = None
        if results is None:
            with keeping_widths([operation], inputs):
                results = operation(*inputs)
        if type(results) is list:
            return list(map(_value, results, dtypes))
        return _value(results, dtypes[0])

    return function


def _value(array: Array, dtype: np.dtype | None = None) -> Any:
    """A NumPy array, or a NumPy scalar, whose arithmetic is ten times as quick."""
    array = np.asarray(array, dtype)
    return array if array.ndim else array[()]


def is_plain(array: Any) -> bool:
    """Whether NumPy's rules hold for it: it is real, and in no exotic format."""
    dtype = array.dtype
    return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype.char in "fd")
