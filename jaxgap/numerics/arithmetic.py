"""Arithmetic on the numbers that define a form: in NumPy where they are concrete, with their errors.

It runs while a problem is built, and so must compile nothing. `rounding` has the long sums of a certificate.
"""

import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array, namespace, on_host


def rounded(value: Array, operations: int = 1, error: Array = 0.0) -> Inexact:
    """`value`, which is within `error` and some roundings of the truth. An infinity is exact."""
    xp = namespace(value)
    return Inexact(value, growth(operations) * xp.where(xp.isinf(value), 0, xp.abs(value)) + error)


def plus(a: Inexact, b: Inexact) -> Inexact:
    return rounded(a.value + b.value, 1, (a.error + b.error) * (1 + growth(3)))


def minus(a: Inexact, b: Inexact) -> Inexact:
    return plus(a, Inexact(-b.value, b.error))


def times(a: Inexact, b: Inexact) -> Inexact:
    error = abs(a.value) * b.error + a.error * (abs(b.value) + b.error)
    return rounded(a.value * b.value, 1, error * (1 + growth(6)))


def over(a: Inexact, b: Inexact) -> Inexact:
    """a/b, for a positive `b` whose error is a few roundings."""
    value = a.value / b.value
    return rounded(value, 2, (a.error + abs(value) * b.error) / (b.value - b.error) * (1 + growth(6)))


def sum_of(terms: Inexact, size: int) -> Inexact:
    """The sum of `size` terms, given as a vector or as the one value that they share."""
    xp = namespace(terms)
    value, error = (xp.broadcast_to(part, (size,)) for part in terms)
    chain = growth(xp.count_nonzero(value))  # Adding a zero is exact.
    return Inexact(value.sum(), (error + chain * xp.abs(value)).sum() * (1 + growth(size + 2)))


def choose(condition: Array, yes: Inexact, no: Inexact) -> Inexact:
    xp = namespace(condition, yes, no)
    return Inexact(xp.where(condition, yes.value, no.value), xp.where(condition, yes.error, no.error))


def padded(box: Inexact) -> Inexact:
    """`box`, widened by more than mixing it with another can add."""
    return rounded(box.value, 12, box.error * (1 + growth(24)))


def is_zero(value: Array) -> bool:
    """Whether `value` is known to be zero throughout."""
    return on_host(value) and not np.any(value)


def clamp(x: Array, lower: Array, upper: Array) -> Array:
    """`clip` whose derivative at an end is the end's, as it must be where both ends are equal."""
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


def share_within(inside: Array, target: Array) -> Array:
    """Nearly the largest t ≤ 1 with (1 − t)·inside + t·target ≤ 0 in every entry; 0 if there is none."""
    share = jnp.where(inside < 0, inside / (inside - target) * (1 - growth(8)), 0)
    return jnp.nan_to_num(jnp.where(target <= 0, 1, share), nan=0.0).min()


def show(value: Array, name: str) -> str:
    """A concrete number, or else the name that stands for `value` in a formula."""
    if on_host(value) and np.ndim(value) == 0:
        return f"{float(value):g}"
    return name
