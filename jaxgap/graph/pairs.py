"""Arithmetic on complex params as arithmetic on their real and imaginary parts, which the reader knows.

Any other complex step, such as a Fourier transform, stays as it is.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics import vocabulary
from jaxgap.numerics.code import Operation, is_float
from jaxgap.numerics.program import Program
from jaxgap.numerics.tree import Array, complex_dtype, is_complex, namespace, real

_PART_BY_PART = vocabulary.COPIES | vocabulary.MOVES
_PART_BY_PART |= vocabulary.words("add add_any cumsum neg reduce_sum select_n sub")


class _Parts(NamedTuple):
    """real + sign·i·imag, where None stands for zero. With the sign kept apart, z·z̄ is a sum of squares."""

    real: Array
    imag: Array | None
    sign: int = 1

    def both(self) -> tuple[Array, Array]:
        if self.imag is None:
            return self.real, jnp.zeros(self.real.shape, real())
        return self.real, self.imag if self.sign > 0 else -self.imag


class _Value(NamedTuple):
    """An `array` as the program computes it, and its `parts` where they are known apart from it."""

    array: Array
    varies: bool
    parts: _Parts | None = None

    def split(self) -> _Parts:
        if self.parts is not None:
            return self.parts
        xp = namespace(self.array)
        if xp is jnp:
            return _Parts(self.array.real, self.array.imag)
        number = np.asarray(self.array)
        is_real_literal = number.ndim == 0 and number.imag == 0
        return _Parts(number.real, None if is_real_literal else number.imag)


def in_pairs(program: Program, size: int) -> Program:
    """Returns the same function of one vector, whose real values come from real steps wherever they can."""
    if not any(operation.name == "complex" for operation in program.operations):
        return program

    def function(x: Array) -> Array:
        constants = [_Value(constant, False) for constant in program.constants()]
        return program.code.run([_Value(x, True)], constants, _apply)[0].array

    return Program(function, jax.ShapeDtypeStruct((size,), real()))


def _apply(operation: Operation, inputs: list[_Value]) -> list[_Value]:
    varies = any(value.varies for value in inputs)
    floats = filter(is_float, [*(value.array for value in inputs), *operation.results])
    dtypes = {array.dtype for array in floats}
    # Arithmetic in another precision rounds in its own way, and is left to JAX.
    is_known = (
        complex_dtype() in dtypes and dtypes <= {complex_dtype(), real()} and len(operation.results) == 1
    )
    if is_known and (array := _real_result(operation, inputs)) is not None:
        return [_Value(array, varies)]
    arrays = operation(*(jnp.asarray(value.array) for value in inputs))
    if is_known and is_complex(arrays[0]):
        parts = _complex_result(operation, inputs)
    else:
        parts = None
    return [_Value(array, varies, parts) for array in arrays]


def _real_result(operation: Operation, inputs: list[_Value]) -> Array | None:
    """The result of a step from complex numbers to real ones or to truth values; None for any other step."""
    name = operation.name
    if name in ("eq", "ne"):
        shape = operation.results[0].shape
        a, b = (jnp.stack([jnp.broadcast_to(part, shape) for part in v.split().both()]) for v in inputs)
        if name == "eq":
            return jnp.all(a == b, axis=0)
        return jnp.any(a != b, axis=0)
    if name not in ("real", "imag", "abs") or (parts := inputs[0].parts) is None:
        return None
    if name == "abs":
        if parts.imag is None:
            return jnp.abs(parts.real)
        return jnp.sqrt(parts.real**2 + parts.imag**2)
    return parts.both()[name == "imag"]


def _complex_result(operation: Operation, inputs: list[_Value]) -> _Parts | None:
    name = operation.name
    if name == "complex":
        real_part, imaginary_part = jnp.broadcast_arrays(*(value.array for value in inputs))
        return _Parts(real_part, imaginary_part)
    if name == "convert_element_type":
        array = inputs[0].array
        if is_complex(array):
            return inputs[0].parts
        return _Parts(jnp.asarray(array, real()), None)
    varying = [value for value in inputs if value.varies]
    is_product = name in ("mul", "dot_general")
    # What follows a transform is best left whole, as long as it is affine.
    if varying and all(value.parts is None for value in varying) and not (is_product and len(varying) == 2):
        return None
    if name == "conj" and is_complex(inputs[0].array):
        parts = inputs[0].split()
        return parts._replace(sign=-parts.sign)
    if is_product:
        return _product(_multiplication(operation), *(value.split() for value in inputs))
    if name == "div" and (divisor := inputs[1].split()).imag is None:
        return _Parts(*(part / divisor.real for part in inputs[0].split().both()))
    if name in _PART_BY_PART and operation.params.get("fill_value") in (None, 0):
        sides = [v.split().both() if is_complex(v.array) else (v.array, v.array) for v in inputs]
        return _Parts(*(operation(*map(jnp.asarray, operands))[0] for operands in zip(*sides, strict=True)))
    return None


def _multiplication(operation: Operation) -> Callable[[Array, Array], Array]:
    if operation.name == "mul":
        return jnp.multiply
    options = {name: operation.params[name] for name in ("dimension_numbers", "precision")}
    return functools.partial(jax.lax.dot_general, **options)


def _product(times: Callable[[Array, Array], Array], a: _Parts, b: _Parts) -> _Parts:
    """(p + s·iq)(u + t·iv) = pu − st·qv + s·i(qu + st·pv)."""
    first = times(a.real, b.real)
    if a.imag is None:
        return _Parts(first, None if b.imag is None else times(a.real, b.imag), b.sign)
    if b.imag is None:
        return _Parts(first, times(a.imag, b.real), a.sign)
    second = times(a.imag, b.imag)
    left = times(a.imag, b.real)
    right = times(a.real, b.imag)
    if a.sign == b.sign:
        return _Parts(first - second, left + right, a.sign)
    return _Parts(first + second, left - right, a.sign)
