"""Runs traced code in NumPy, for as long as that is cheaper than compiling it.

Work is counted, not timed, so that a program takes the same path each time. Its unit is one operation on
small arrays.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxgap.numerics.code import Code, Operation
from jaxgap.numerics.primitives import RULES
from jaxgap.numerics.tree import Array

_ENTRIES_PER_UNIT = 2000
_UNITS_PER_OPERATION = 60
"""The allowance for each operation of the code: about a third of what XLA takes to compile it."""
_LEAST_ALLOWANCE = 4000
_LARGEST_RESULT = 2**22
"""In entries. XLA would fuse larger intermediates away."""


class TooDear(Exception):
    """The allowance is spent. Code without effects can then be compiled, and run from its start."""


class Interpreter:
    """The code with its constants, and what is left of its `allowance` of work."""

    def __init__(self, code: Code, constants: Sequence[Array]):
        self.code, self.constants = code, constants
        operations = list(code.walk())
        results = [result for operation in operations for result in operation.results]
        sizes = [getattr(result, "size", 0) for result in results]
        self.allowance = max(_UNITS_PER_OPERATION * len(operations), _LEAST_ALLOWANCE)
        work = sum(sizes) / _ENTRIES_PER_UNIT
        is_small = max(sizes, default=0) <= _LARGEST_RESULT and work <= self.allowance
        are_arrays = all(isinstance(result, jax.core.ShapedArray) for result in results)
        if not (is_small and are_arrays and all(map(is_plain, (*results, *constants)))):
            self.allowance = -1

    def __call__(self, args: Sequence[np.ndarray]) -> list[np.ndarray]:
        self._spend(0)
        with np.errstate(all="ignore"):
            return self.code.run(args, list(map(np.asarray, self.constants)), self._evaluate)

    def _spend(self, entries: int) -> None:
        self.allowance -= 1 + entries // _ENTRIES_PER_UNIT
        if self.allowance < 0:
            raise TooDear

    def _evaluate(self, operation: Operation, inputs: list[np.ndarray]) -> list[np.ndarray]:
        if (rule := RULES.get(operation.name)) is not None:
            try:
                results = rule(operation.params, *inputs)
            except (KeyError, IndexError, TypeError, ValueError):  # An empty window, or a new parameter.
                results = operation(*inputs)
        elif operation.name in _CONTROL_FLOW:
            results = _CONTROL_FLOW[operation.name](self, operation, *operation.split(inputs))
        elif operation.bodies:
            results = operation.inner(inputs, self._evaluate, np.asarray)
        else:  # JAX compiles this one operation, and remembers it.
            results = operation(*inputs)
            self.allowance -= 20
        if type(results) is not list:
            self._spend(results.size)
            return [np.asarray(results, operation.results[0].dtype)]
        return [np.asarray(array, like.dtype) for array, like in zip(results, operation.results, strict=True)]

    def _cond(self, operation: Operation, operands: list[Any], constants: list[Any]) -> list[np.ndarray]:
        index, *operands = operands
        branch = operation.bodies[min(max(int(index), 0), len(operation.bodies) - 1)]
        return branch.run(operands, constants, self._evaluate)

    def _while(self, operation: Operation, operands: list[Any], constants: list[Any]) -> list[np.ndarray]:
        test, body = operation.bodies
        tested = operation.params["tested"]
        fixed = tested + operation.params["fixed"]
        carry = operands[fixed:]
        while (going := test.run(operands[:tested] + carry, constants, self._evaluate)[0]).any():
            self._spend(0)
            new = body.run(operands[tested:fixed] + carry, constants, self._evaluate)
            if going.ndim:  # Under `vmap`, the members that are done stand still.
                new = [np.where(going.T, a.T, b.T).T for a, b in zip(new, carry, strict=True)]
            carry = new
        return carry

    def _scan(self, operation: Operation, operands: list[Any], constants: list[Any]) -> list[np.ndarray]:
        params, (body,) = operation.params, operation.bodies
        fixed, carried, length = params["fixed"], params["carried"], params["length"]
        if length * len(body.operations) > self.allowance:
            self._spend(self.allowance * _ENTRIES_PER_UNIT)
        carry, xs = operands[fixed : fixed + carried], operands[fixed + carried :]
        ys = [np.empty(like.shape, like.dtype) for like in operation.results[carried:]]
        for i in reversed(range(length)) if params["reverse"] else range(length):
            results = body.run(operands[:fixed] + carry + [x[i, ...] for x in xs], constants, self._evaluate)
            carry = results[:carried]
            for y, result in zip(ys, results[carried:], strict=True):
                y[i] = result
        return carry + ys


_CONTROL_FLOW = {"cond": Interpreter._cond, "scan": Interpreter._scan, "while": Interpreter._while}


def is_plain(array: Any) -> bool:
    """Whether NumPy's rules hold for it: it is real, and in no exotic format."""
    dtype = array.dtype
    return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype.char in "fd")
