"""The conjugate of scalar terms φ, entry by entry, from tangents that bracket a box of slopes."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact, finite, growth, relative
from jaxgap.numerics.tree import Array


class Sample(NamedTuple):
    """A value and a subgradient at `t`, where it is `inside` the domain; or proof that it is `outside`."""

    t: Array
    value: Inexact
    slope: Inexact
    inside: Array
    outside: Array


class Ends(NamedTuple):
    """Of slopes; or a bracket of points, on which ut − φ(t) has its supremum for each of those slopes u."""

    low: Array
    high: Array


class Narrowing(NamedTuple):
    """The bracket after a sample, and whether that was `below` the suprema or `above` them."""

    bracket: Ends
    below: Array
    above: Array


def narrowed(slopes: Ends, bracket: Ends, new: Sample, origin: Array, rightwards: Array) -> Narrowing:
    """`origin` is a point of the domain. A sample at that very point is its limit from the right, or left."""
    # φ' rises, so the supremum is to the right of a slope below u; and it is within the domain.
    beyond = jnp.where(new.t == origin, rightwards, new.t > origin)
    below = jnp.where(new.inside, new.slope.upper <= slopes.low, new.outside & ~beyond)
    above = jnp.where(new.inside, new.slope.lower >= slopes.high, new.outside & beyond)
    # An end of the domain is only known to a few roundings.
    blur = jnp.where(new.inside, 0, relative(new.t, 8))
    low = jnp.where(below, jnp.maximum(bracket.low, new.t - blur), bracket.low)
    high = jnp.where(above, jnp.minimum(bracket.high, new.t + blur), bracket.high)
    return Narrowing(Ends(low, high), below, above)


def excesses(slopes: Ends, bracket: Ends, best: Sample) -> tuple[Array, Array]:
    """How far the tangent at `best` lets ut − φ(t) rise towards each end of the bracket."""

    def rise(rate: Array, room: Array) -> Array:
        return jnp.where((rate <= 0) | (room <= 0), 0, rate * room)

    left = rise(best.slope.upper - slopes.low, best.t - bracket.low)
    return left, rise(slopes.high - best.slope.lower, bracket.high - best.t)


def conjugate_bound(u: Inexact, slopes: Ends, bracket: Ends, best: Sample) -> Array:
    """At least Σⱼ φⱼ*(u'ⱼ) for every u' in the box `u`, whose ends are `slopes`; from any sample."""
    # On the bracket, φ is above its tangent at t: u's − φ(s) ≤ u't − φ(t) + (u' − φ'(t))·(s − t).
    paired = u.value * best.t
    height = paired - best.value.value
    error = u.error * jnp.abs(best.t) + relative(paired, 2) + best.value.error
    excess = jnp.maximum(*excesses(slopes, bracket, best)) * (1 + growth(4))
    bound = rounding.total(finite(height), error + excess).upper
    return jnp.where(best.inside.all() & jnp.isfinite(height.sum() + bound), bound, jnp.inf)
