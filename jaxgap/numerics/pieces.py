"""Runs a program in pieces, so that a function which it calls from many places is compiled only once.

XLA copies a function into each of its callers, and a solver with its certificate calls the user's loss from
dozens of places. So such a program is never compiled whole. Its calls of the functions that are kept `apart`,
and the loops and branches around those calls, are run by the interpreter. Each of those functions is one
piece, which all programs share, and so is each stretch of code between two calls. A piece runs in NumPy until
that has cost about as much as compiling it, and is compiled then.
"""

import dataclasses
import functools
import itertools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxgap.numerics.code import Code, Operation, Step, read_from_outside
from jaxgap.numerics.hints import hints
from jaxgap.numerics.interpreter import Interpreter, TooDear, keeping_widths
from jaxgap.numerics.jaxpr import APART
from jaxgap.numerics.tree import Array, PyTree

_PATIENCE = 12
"""What a piece may spend in NumPy over all its runs, in the interpreter's allowances."""
_THREADED = (2**18, 10**4)
"""From so many multiplications, or terms in a sum, NumPy's BLAS may share a product among its threads."""
_CALLEES: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
"""For each jitted function that holds a call to keep apart, or is one: its interpreter, or its piece."""


def apart(function: Callable[..., Any]) -> Callable[..., Any]:
    """Jits a function, and marks it as a piece of its own. JAX passes the mark on to its derivatives."""

    @functools.wraps(function)
    def marked(*args: Any) -> Any:
        return function(*args)

    marked.__name__ = APART + function.__name__
    return jax.jit(marked)


def asks_for_pieces(args: PyTree) -> bool:
    """Returns whether some node among a program's arguments says that it `is_dear_to_copy`."""

    def is_dear(node: Any) -> bool:
        return getattr(node, "is_dear_to_copy", False)

    return any(map(is_dear, jax.tree.leaves(args, is_dear)))


def in_pieces(code: Code, constants: Sequence[Array]) -> Interpreter:
    """Returns an interpreter for the code that never gives up, since it does none of the work itself."""
    interpreter = Interpreter(_cut(code, constants), constants)
    interpreter.allowance = math.inf
    return interpreter


class _WithoutThreads(Interpreter):
    """Leaves large products to XLA. BLAS's threads spin after each one, and fight XLA's for the cores."""

    def function_for(self, operation: Operation) -> Callable[..., Any]:
        in_numpy = super().function_for(operation)
        if operation.name != "dot_general":
            return in_numpy
        (summed, _), (batch, _) = operation.params["dimension_numbers"]
        entries = math.prod(operation.results[0].shape[len(batch) :])

        def product(left: np.ndarray, right: np.ndarray) -> Any:
            terms = math.prod(left.shape[axis] for axis in summed)
            if entries * terms < _THREADED[0] and terms < _THREADED[1]:
                return in_numpy(left, right)
            with keeping_widths([operation], (left, right)):
                return np.asarray(operation(left, right)[0])[()]

        return product


class _Piece:
    """Code with no call to keep apart. It has no effects, so XLA may repeat what NumPy has begun."""

    def __init__(self, code: Code, constants: Sequence[Array]):
        def piece(*args: Array) -> list[Array]:
            return code.run(args, constants)

        self.compiled = jax.jit(piece, compiler_options=_options())
        self.interpreter = _WithoutThreads(code, constants, _PATIENCE)

    def __call__(self, args: Sequence[np.ndarray]) -> list[Array]:
        try:
            return self.interpreter(args)
        except TooDear:
            with keeping_widths(self.interpreter.code.operations, args):
                return self.compiled(*args)


def _options() -> dict[str, Any]:
    """XLA folds constants entry by entry, and takes seconds for the zero errors of a long exact argument."""
    options = dict(hints().options)
    if "xla_disable_hlo_passes" in options:
        options["xla_disable_hlo_passes"] += ",constant_folding"
    return options


def _is_apart(operation: Operation) -> bool:
    return operation.name == "call" and operation.params["name"].startswith(APART)


def _holds_apart(operation: Operation) -> bool:
    inner = (each for body in operation.bodies for each in body.operations)
    return _is_apart(operation) or any(map(_holds_apart, inner))


def _cut(code: Code, constants: Sequence[Array]) -> Code:
    """Returns the same code, as pieces and the control flow around them."""
    steps = code.numbered()
    last_reader = {number: i for i, (operation, _) in enumerate(steps) for number in operation.inputs}
    last_reader |= dict.fromkeys(code.outputs, len(steps))

    outer: list[Step] = []
    done = 0
    for holds_apart, group in itertools.groupby(steps, lambda step: _holds_apart(step[0])):
        stretch = list(group)
        done += len(stretch)
        if holds_apart:
            outer += [(_around_pieces(operation, constants), numbers) for operation, numbers in stretch]
            continue
        made = {n: like for op, numbers in stretch for n, like in zip(numbers, op.results, strict=True)}
        wanted = [number for number in made if last_reader.get(number, 0) >= done]
        read = read_from_outside(stretch)
        given = [number for number in read if number >= 0]
        fixed = [number for number in read if number < 0]
        piece = _Piece(Code.of(stretch, given, fixed, wanted), [constants[~number] for number in fixed])
        outer.append((_running(piece, given, [made[number] for number in wanted]), wanted))
    return Code.of(outer, range(code.arguments), [~i for i in range(len(constants))], code.outputs)


def _around_pieces(operation: Operation, constants: Sequence[Array]) -> Operation:
    """Returns a call, a loop or a branch whose bodies are cut."""
    operands, captured = operation.split(operation.inputs)
    own = [constants[~number] for number in captured]
    if operation.name != "call":
        return dataclasses.replace(operation, bodies=tuple(_cut(body, own) for body in operation.bodies))
    callee = operation.params["callee"]
    if callee not in _CALLEES:
        runner = _Piece if _is_apart(operation) else in_pieces
        _CALLEES[callee] = runner(operation.bodies[0], own)
    return _running(_CALLEES[callee], operands, operation.results)


def _running(run: Callable[..., list[Array]], inputs: Sequence[int], results: Sequence[Any]) -> Operation:
    """Returns an operation for which the interpreter has no rule, so that it leaves it to `run`."""
    return Operation("piece", tuple(inputs), tuple(results), None, {}, lambda _, args: run(args))
