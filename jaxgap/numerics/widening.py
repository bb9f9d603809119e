"""A function of float32 numbers in float64 arithmetic, where JAX can't trace it in float64 itself.

There are two usual causes. A loop starts from a float32 array, such as a measured state, and its first turn
makes that carry float64. Or the function closes over a NumPy array that some jitted code holds in float32,
and JAX then hands the same cast to every trace. The float32 trace has no such conflict, and is run on wider
numbers.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxgap.numerics import equations, jaxpr, vocabulary
from jaxgap.numerics.code import CONTROL_FLOW, Operation
from jaxgap.numerics.settings import users_rules
from jaxgap.numerics.tree import Array, PyTree

ASSUMPTION = "the NumPy and Python numbers inside your functions count as JAX rounds them to float32"

_WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype(np.complex64): np.dtype(np.complex128)}
_IS_WIDENING: contextvars.ContextVar[bool | None] = contextvars.ContextVar("is_widening", default=None)
"""None unless a twin is being built."""


@contextlib.contextmanager
def for_a_twin(is_widening: bool | None) -> Iterator[None]:
    """Inside, `call_users` calls each function in float64, or takes it by its float32 trace."""
    token = _IS_WIDENING.set(is_widening)
    try:
        yield
    finally:
        _IS_WIDENING.reset(token)


def call_users(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """A function of the user's at `args`. Every trace of one goes through here."""
    is_widening = _IS_WIDENING.get()
    if is_widening is None:
        with users_rules():
            return function(*args)
    try:
        with for_a_twin(None):  # The function may call jaxgap.
            if is_widening:
                return _by_float32_trace(function, args)
            return function(*args)
    except (TypeError, ValueError) as error:
        raise jaxpr.Untraceable(str(error)) from None


def _by_float32_trace(function: Callable[..., PyTree], args: tuple[PyTree, ...]) -> PyTree:
    def narrow(leaf: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))

    with jax.enable_x64(False):
        code, constants, structure = jaxpr.trace(function, *jax.tree.map(narrow, args))
    return structure.unflatten(code.run(jax.tree.leaves(args), list(map(wide, constants)), in_wide_numbers))


def wide(constant: Array) -> Array:
    """The same numbers in twice the width, if they are 32-bit floats."""
    if constant.dtype in _WIDER:
        return constant.astype(_WIDER[constant.dtype])
    return constant


def in_wide_numbers(operation: Operation, inputs: list[Array]) -> list[Array]:
    """The results of an operation that was traced in float32, for inputs of twice the width.

    Raises:
        TypeError: if it holds float32 code that can't be opened.
    """
    name = operation.name
    if name in CONTROL_FLOW:
        return CONTROL_FLOW[name](operation, inputs, in_wide_numbers)
    if name in vocabulary.NAMED:
        return [equations.named_function(name)(*inputs)]
    if name in ("library", "call") or (name == "custom" and operation.params["transparent"]):
        return operation.inner(inputs, in_wide_numbers, wide)  # Its formula has a derivative of its own.
    if name == "custom_linear_solve" and not equations.iterates(operation):
        solver, operands = equations.solver_of(operation.params, inputs)
        code, constants = jaxpr.values_of(solver)
        return code.run(operands, list(map(wide, constants)), in_wide_numbers)
    if name == "reduce_precision":  # One that drops any bit has another name.
        return inputs

    params: dict[str, Any] = {
        key: _WIDER.get(value, value) if isinstance(value, np.dtype) else value
        for key, value in operation.params.items()
    }
    if name == "scatter-add":
        options = {key: params[key] for key in ("indices_are_sorted", "unique_indices", "mode")}
        operand, indices, updates = inputs
        return [jax.lax.scatter_add(operand, indices, updates, params["dimension_numbers"], **options)]
    holds_code = name == "pure_callback" or any(True for _ in core.jaxprs_in_params(params))
    if holds_code or name not in vocabulary.PARAMETERS:
        raise TypeError(f"`{name}` was traced for float32.")
    primitive = operation.key[0]  # type: ignore[index]
    return equations.bind(primitive, params, None, inputs)
