"""The objective at a point, with a bound on its error.

An error of NaN, as from 0·inf, is unknown: not zero.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array, select
from jaxgap.proof.protocols import Convex, Map


def value_near(h: Convex, z: Array, error: Array, *, euclidean: bool = False) -> Inexact:
    """Returns h at an argument that is within `error` of `z`, in each entry or else in the Euclidean norm.

    h moves by at most that error times its steepest slope between. Each entry of a separable h's gradient is
    monotone, so it is largest at one end of its interval.
    """
    shift = error + rounding.relative(z, 2)
    if not h.separable:
        shift *= 1 - 2 * (jnp.arange(len(z)) % 2)
    steepest = jnp.maximum(jnp.abs(h.gradient(z + shift)), jnp.abs(h.gradient(z - shift)))
    if euclidean:
        move = error * rounding.norm(steepest)
    else:
        move = jnp.vdot(error, steepest) * (1 + growth(len(z)))
    value, own = h.value_with_error(z)
    return Inexact(value, own + jnp.where(jnp.all(error == 0), 0, move * (1 + growth(4))))


def with_undercut(h: Convex, value: Inexact, slope: Inexact, x: Array) -> Inexact:
    """A point within a constraint's tolerance may undercut the minimum by about its slope times that."""
    if not h.constrained:
        return value
    undercut = rounding.feasibility_tolerance(len(x)) * rounding.finite(jnp.vdot(slope.magnitude, jnp.abs(x)))
    return Inexact(value.value, value.error + undercut)


def with_violations(value: Inexact, charge: Array) -> Inexact:
    """Likewise in a cone program, where the `charge` is ⟨|multipliers|, violations⟩."""
    return Inexact(value.value, value.error + charge)


def total(loss: Inexact, g: Convex, A: Map, u: Inexact, x: Array) -> Inexact:
    """D(x) = `loss` + g(x), where g has about the slope `u`."""
    value, error = rounding.add(loss, with_undercut(g, g.value_with_error(x), u, x))
    # Errors below the least normal number are flushed to zero, here as in the terms that they bound.
    underflow = 64.0 * sum(A.shape) * jnp.finfo(x.dtype).tiny * (jnp.any(x) | (value != 0))
    return Inexact(value, error + underflow)


class Comparison(NamedTuple):
    objective: Inexact
    differs: Array


def compared(read: Inexact, own: Inexact, outside: Array, inside: Array) -> Comparison:
    """The objective, and whether the user's `own` value shows that it was `read` wrongly.

    `own` leaves out the constraints. The point is `outside` or `inside` those by more than their tolerance,
    or neither. Where the two values agree to rounding, the reading's stands: it is the more accurate.
    """
    value, error = own
    agrees = jnp.abs(value - read.value) <= 4 * (error + rounding.finite(read.error))
    # Within the tolerance of a constraint, the reading says whether it is met and what the value is there.
    is_undecided = ~inside & (~jnp.isfinite(value) | (read.value == jnp.inf))
    is_off_the_domain = jnp.isnan(value) & (read.value == jnp.inf)
    stands = agrees | is_undecided | is_off_the_domain
    objective = select(outside, Inexact.exact(jnp.full_like(value, jnp.inf)), select(stands, read, own))
    return Comparison(objective, ~stands & ~outside & jnp.isfinite(value + error))
