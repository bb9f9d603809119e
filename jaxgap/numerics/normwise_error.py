"""The error of a linear function that has fast Fourier transforms, as a box plus a Euclidean ball.

A transform is accurate in the Euclidean norm. Entry by entry it only inherits the sum of all errors, so a box
that went through a convolution would grow by about the number of entries.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxgap.numerics import jaxpr, rounding, running_error, vocabulary
from jaxgap.numerics.code import Operation
from jaxgap.numerics.program import settled
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array, real

_REARRANGE = vocabulary.COPIES | vocabulary.words(
    "concatenate reshape rev slice split stack transpose unstack"
)
"""These use each entry of an operand at most once in a result."""
_SPREAD = vocabulary.words(
    "add add_any broadcast_in_dim complex conj convert_element_type imag neg real select_n sub"
)
"""These pass on a change of an entry as it is, or a part of it, and may repeat their operands."""


class Rounded(NamedTuple):
    """An exact array that is within `radius`, in the Euclidean norm, of some array of the `box`."""

    box: Inexact
    radius: Array = None
    """None stands for no ball."""

    def entrywise(self) -> Inexact:
        """No entry is off by more than the norm."""
        if self.radius is None:
            return self.box
        return Inexact(self.box.value, (self.box.error + self.radius) * (1 + growth(2)))

    def error_norm(self) -> Array:
        own = rounding.norm(self.box.error)
        if self.radius is None:
            return own
        return (own + self.radius) * (1 + growth(2))


def measured_in_norm(fn: Callable[[Array], Array], x: Inexact) -> Rounded:
    """Returns `fn` at the value of `x`, with its error for every argument in that box."""
    code, constants, _ = jaxpr.trace(fn, x.value, rules=False)
    code, constants = settled(code, constants)
    argument = Rounded(Inexact(jnp.asarray(x.value), jnp.broadcast_to(x.error, jnp.shape(x.value))))
    data = [Rounded(running_error.of_constant(constant)) for constant in constants]
    ((value, error), radius) = code.run([argument], data, _apply)[0]
    # The bounds are rounded too; each by a relative amount far below this margin.
    return Rounded(Inexact(jnp.asarray(value), 1.05 * error), None if radius is None else 1.05 * radius)


def _apply(operation: Operation, inputs: list[Rounded]) -> list[Rounded]:
    is_fine = all(
        jnp.issubdtype(r.dtype, jnp.inexact) and jnp.finfo(r.dtype).dtype == real() for r in operation.results
    )
    if operation.name == "fft" and is_fine:
        result = _transformed(operation, *inputs)
        if isinstance(inputs[0].box, running_error.Data):  # It will be a factor, whose error must be a box.
            result = Rounded(running_error.Data(*result.entrywise()))
        return [result]
    radius = _passed_on(operation, inputs) if is_fine else None
    if radius is not None:  # The operation is affine in the operands with a ball, so the two errors add up.
        boxes = [operand.box for operand in inputs]
    else:
        boxes = [operand.entrywise() for operand in inputs]
    return [Rounded(box, radius) for box in running_error.of_operation(operation, boxes)]


def _transformed(operation: Operation, operand: Rounded) -> Rounded:
    """A transform of length n is off by under 7·log₂n roundings of the norm of its result.

    With radix 2 it is log₂n stages, each a multiple of a unitary map, so their relative errors add up. In a
    stage the twiddle factor has one rounding, its complex product under three, and the sum one more
    (Higham, 2002, chapter 24). This allows twice as much, and a test holds other lengths to it.
    """
    (value,) = operation(operand.box.value)
    count = math.prod(operation.params["fft_lengths"])
    # By Parseval's identity. An entry of half a spectrum stands for its mirror image too.
    squared_gains = {"FFT": count, "RFFT": count, "IFFT": 1 / count, "IRFFT": 2 / count}
    gain = math.sqrt(squared_gains[operation.params["fft_type"].name])
    own = growth(12 * math.log2(2 * count)) * jnp.abs(operand.box.value)
    # One norm serves for both: ‖a‖ + ‖b‖ ≤ √2·‖a + b‖ where no entry is negative.
    radius = math.sqrt(2) * rounding.norm(operand.box.error + own)
    if operand.radius is not None:
        radius += operand.radius
    underflow = 4.0 * count * value.size * float(jnp.finfo(real()).tiny)
    return Rounded(Inexact(value, jnp.zeros(value.shape)), gain * radius + underflow)


def _passed_on(operation: Operation, inputs: list[Rounded]) -> Array | None:
    """How far the balls of the operands move each result; None if there is none, or that is not known."""
    name = operation.name
    places = [i for i, operand in enumerate(inputs) if operand.radius is not None]
    if not places:
        return None
    size = operation.results[0].size
    sizes = [inputs[i].box.value.size for i in places]
    radius = sum(inputs[i].radius for i in places)
    # To repeat each entry k times, or to add up k entries, multiplies a norm by at most √k.
    repeats = math.sqrt(max(size / max(min(sizes), 1), 1))
    if name in _SPREAD:
        return radius * repeats
    if name in _REARRANGE or (name == "pad" and places == [0]):
        return radius
    if name == "reduce_sum":
        return radius * math.sqrt(sizes[0] / max(size, 1))
    if name == "mul" and len(places) == 1:
        factor = inputs[1 - places[0]].box
        return radius * repeats * jnp.max(jnp.abs(factor.value) + factor.error, initial=0)
    if name == "div" and places == [0]:
        divisor = inputs[1].box
        return radius * repeats / jnp.maximum(jnp.min(jnp.abs(divisor.value) - divisor.error), 0)
    return None
