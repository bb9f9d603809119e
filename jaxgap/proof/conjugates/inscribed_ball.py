"""h* on a whole box of slopes, from single cuts.

The box is covered by mixing one cut, aimed a little beyond it, with a share θ of a ball of slopes on which h*
was bounded once. The ball is that of the max norm if h is separable, else that of the ℓ₁ norm.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array
from jaxgap.proof.protocols import Convex, Cut

_MISS = 1 / 16


class Ellipsoid(NamedTuple):
    """h*(w) ≤ `offset` wherever ‖(w − centre)/radii‖ ≤ 1."""

    centre: Array
    radii: Array
    offset: Array


class Corners(NamedTuple):
    """Cuts aimed at centre ± radius·axis, and how far their slopes are `off` in each entry."""

    radius: Array
    cuts: Cut
    off: Array


class Axis(NamedTuple):
    """h* is at most `offset` at two corners, which `miss` their aims by this much in the ball's norm."""

    radius: Array
    offset: Array
    miss: Array


def corners(h: Convex, cut_near: Callable[[Array], Cut], centre: Array, j: Array, radius: Array) -> Corners:
    """Along axis j; or along all at once, if h is separable."""
    axis = jnp.ones(h.size) if h.separable else (jnp.arange(h.size) == j).astype(float)
    aims = jnp.stack([radius * axis, -radius * axis])
    cuts = jax.lax.map(lambda aim: cut_near(centre + aim), aims)
    off = rounding.add(cuts.slope, Inexact.exact(-centre), Inexact.exact(-aims))
    return Corners(radius, cuts, off.magnitude)


def axis_of(h: Convex, found: Corners, base: Array) -> Axis:
    """`base` is any point."""
    radius, cuts, off = found
    if not h.separable:
        return Axis(radius, cuts.offset.max(), off.sum(axis=1).max() * (1 + growth(h.size)))
    # max(a, b) = a + b − min(a, b) for the conjugate of each term at its two slopes, and each is at
    # least slope·base − term(base).
    least = rounding.total(jnp.minimum(*((cuts.slope.value * base) - cuts.slope.error * jnp.abs(base))))
    offset = rounding.upper_sum(*cuts.offset, h.value_with_error(base).upper, -least.lower)
    return Axis(radius, offset, off.max())


def ball_within(centre: Array, axes: Axis) -> Ellipsoid:
    """From all the axes. h* is convex, so on the hull of the corners it is largest at one of them."""
    # Corners that are within a fraction m of a ball's own still enclose the ball shrunk by 1 − m.
    encloses = axes.miss.max() <= _MISS * axes.radius.min()
    return Ellipsoid(centre, axes.radius * (1 - 2 * _MISS), jnp.where(encloses, axes.offset.max(), jnp.inf))


def length(h: Convex, v: Array, radii: Array) -> Array:
    """At least the ball's norm of `v`."""
    scaled = jnp.abs(v) / radii
    return (scaled.max() if h.separable else scaled.sum()) * (1 + growth(h.size + 2))


def conjugate_bound(h: Convex, u: Inexact, cut: Cut, ball: Ellipsoid, share: Array) -> Array:
    """At least h* on the box `u`, from any cut and any `share` θ ≤ 1."""
    mixed = rounding.mix(cut.slope, Inexact.exact(ball.centre), share)
    miss = rounding.add(u, Inexact(-mixed.value, mixed.error))
    # u = (1 − θ)·v + θ·(centre + miss/θ), and h* is convex.
    bound = rounding.mix(Inexact.exact(cut.offset), Inexact.exact(ball.offset), share).upper
    return jnp.where(length(h, miss.magnitude, ball.radii) <= share, bound, jnp.inf)
