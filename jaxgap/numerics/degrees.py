"""Which results of traced code are affine in some of its inputs, by its structure alone."""

import math
from collections.abc import Sequence

import jax.numpy as jnp

from jaxgap.numerics import equations, vocabulary
from jaxgap.numerics.code import Operation, is_float
from jaxgap.numerics.tree import real

_LINEAR = vocabulary.COPIES | vocabulary.MOVES | vocabulary.SUMS
_LINEAR |= vocabulary.words(
    "add add_any complex conj cumsum fft imag neg real reduce_window_sum select_n sub"
)
_SOLVES = ("triangular_solve", "custom_linear_solve")


def is_linear(name: str, varies: Sequence[bool]) -> bool:
    """Whether an operation on floats is affine, over the reals, in those of its operands that vary."""
    if name == "mul" or name in vocabulary.PRODUCTS:
        return sum(varies) == 1
    if name == "div":
        return not varies[1]
    return name in _LINEAR


def degrees_of(operation: Operation, degrees: list[float]) -> Sequence[float]:
    """The degree of each result as a polynomial in the argument; inf for any beyond 1."""
    name = operation.name
    highest = max(degrees, default=0.0)
    if not highest:
        return [0.0] * len(operation.results)
    if name == "scan":
        return _of_loop(operation, degrees)
    if name in _SOLVES:  # A solver that iterates is linear in its right side only if it converges.
        keeps_degree = not any(degrees[:-1]) and not equations.iterates(operation)
    elif name == "convert_element_type":
        dtype = operation.results[0].dtype
        keeps_degree = is_float(operation.results[0]) and jnp.finfo(dtype).dtype == real()
    else:
        keeps_degree = is_linear(name, [degree > 0 for degree in degrees])
    if not keeps_degree or highest > 1:
        highest = math.inf
    return [highest] * len(operation.results)


def _of_loop(operation: Operation, degrees: list[float]) -> Sequence[float]:
    """The degrees of the carry rise from turn to turn, until they settle."""
    fixed, carry, xs, constants = operation.split_loop(degrees)
    while True:
        results = operation.bodies[0].run(fixed + carry + xs, constants, degrees_of)
        risen = list(map(max, carry, results))
        if risen == carry:
            return carry + results[len(carry) :]
        carry = risen
