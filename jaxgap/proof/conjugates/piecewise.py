"""φ(x) = max(left·d, right·d) + curvature·d²/2, with d = x − kink, on lower ≤ x ≤ upper; entry by entry.

φ*(u) is u·kink plus the larger of the suprema on the two sides of the kink. Each of those is monotone in
every part, so it is taken at the worst end of each part's error.
"""

import jax.numpy as jnp

from jaxgap.numerics.arithmetic import minus
from jaxgap.numerics.rounding import Inexact, growth, relative
from jaxgap.numerics.tree import Array

Pair = tuple[Inexact, Inexact]
"""A left and a right slope, or a lower and an upper end."""


def value_error(distance: Inexact, sides: Pair | None, curvature: Inexact | None) -> Array:
    """How far φ on a box of distances d may be above its computed value at the centre."""
    d, move = distance
    size = jnp.abs(d) + move
    error = jnp.zeros_like(d)
    if sides is not None:
        # A side counts only if the box reaches it.
        for slope, reached in zip(sides, (d < move, d > -move), strict=True):
            error += jnp.where(reached, abs(slope.value) * (move + growth(4) * size) + slope.error * size, 0)
    if curvature is not None:
        error += size * (curvature.value * (move + growth(2) * size) + curvature.error / 2 * size)
    return error * (1 + growth(12))


def supremum(u: Inexact, sides: Pair, curvature: Inexact, ends: Pair | None) -> Array:
    """At least u·d − φ for every d between the `ends`, and every u in the box that is in dom φ*."""
    rising = minus(u, sides[1]).upper
    falling = minus(sides[0], u).upper
    least = jnp.maximum(curvature.lower, 0)
    straight = curvature.value == 0
    if ends is not None:
        low = ends[0].lower
        high = ends[1].upper
        return jnp.maximum(
            _on_one_side(rising, least, straight, low, high),
            _on_one_side(falling, least, straight, -high, -low),
        )
    excess = jnp.maximum(jnp.maximum(rising, falling), 0)
    peak = jnp.where(least > 0, excess * (excess / least) * (0.5 + growth(2)), jnp.inf)
    return jnp.where(straight | (excess == 0), 0, peak)


def _on_one_side(excess: Array, curvature: Array, straight: Array, low: Array, high: Array) -> Array:
    """An upper bound on excess·d − curvature·d²/2 over d ≥ 0 in [low, high], where that is finite."""
    near = jnp.maximum(low, 0)
    # No division by a zero curvature: XLA does not keep the sign of a zero.
    d = jnp.clip(jnp.where(excess > 0, jnp.where(curvature > 0, excess / curvature, jnp.inf), 0), near, high)
    # Along an unbounded straight side only slopes with no excess are in the domain.
    endless = straight & jnp.isinf(d)
    d = jnp.where(endless, near, d)
    excess = jnp.where(endless, 0, excess)
    value = d * (excess - curvature / 2 * d) + growth(6) * d * (jnp.abs(excess) + curvature * d)
    return jnp.where(high < 0, -jnp.inf, value)


def with_kink(rest: Array, u: Inexact, kink: Inexact) -> Array:
    """At least u·kink + rest."""
    size = abs(kink.value)
    error = u.error * (size + kink.error) + jnp.abs(u.value) * (kink.error + growth(3) * size)
    return u.value * kink.value + rest + (error * (1 + growth(8)) + relative(rest, 2))
