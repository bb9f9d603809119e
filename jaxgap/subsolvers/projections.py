"""Euclidean projections onto the simplex and onto the balls of p-norms, with derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics import rounding
from jaxgap.numerics.tree import Array, real

_HALVINGS = 40
_NEWTON_STEPS = 16


class RootInterval(NamedTuple):
    """An interval that holds a root."""

    low: Array
    high: Array

    def cut_at(self, middle: Array, is_beyond: Array) -> "RootInterval":
        return RootInterval(jnp.where(is_beyond, middle, self.low), jnp.where(is_beyond, self.high, middle))


def length(x: Array, p: float) -> Array:
    """‖x‖ₚ, safe from overflow, with a zero gradient at zero."""
    size = x * jnp.sign(x)
    if p in (1, np.inf):
        return rounding.blocked_sum(size) if p == 1 else size.max()
    largest = jax.lax.stop_gradient(size.max())
    unit = rounding.unit_for(largest)
    powers = rounding.blocked_sum((x / unit) ** 2 if p == 2 else (size / unit) ** p)
    return jnp.where(largest == 0, 0, unit * jnp.where(largest == 0, 1, powers) ** (1 / p))


def onto_simplex(x: Array, total: Array = 1.0) -> Array:
    """The nearest non-negative vector whose sum is `total` > 0."""
    x = x - jax.lax.stop_gradient(x.max())
    ordered = -jnp.sort(-jax.lax.stop_gradient(x))
    levels = (jnp.cumsum(ordered) - total) / jnp.arange(1, len(x) + 1)
    support = (x > levels.max()) | (x == 0)
    p = jnp.where(support, jnp.maximum(x - (jnp.where(support, x, 0).sum() - total) / support.sum(), 0), 0)
    found = rounding.blocked_sum(p)
    return p * (total / jnp.where(found == 0, 1, found))


def onto_ball(x: Array, radius: Array, p: float) -> Array:
    """The nearest point with ‖·‖ₚ ≤ radius; `x` itself, exactly, if that is inside."""
    if p == np.inf:
        return jnp.clip(x, -radius, radius)
    size = length(x, p)
    inside = size <= radius
    if p == 2:
        return jnp.where(inside, x, x * (radius / jnp.where(inside, 1, size)))
    if p == 1:
        return jnp.where(inside, x, jnp.sign(x) * onto_simplex(jnp.abs(x), radius))
    idle = inside | (radius == 0)
    outside = jnp.where(idle, 2.0, x / jnp.where(idle, 1, radius))
    return jnp.where(inside, x, radius * _onto_sphere(outside, p))


def _onto_sphere(x: Array, p: float) -> Array:
    """For ‖x‖ₚ > 1: the sizes z solve z + μ·zᵖ⁻¹ = |x|, for the μ at which ‖z‖ₚ = 1. All is in logarithms."""
    stop = jax.lax.stop_gradient
    log_x = jnp.log(jnp.maximum(jnp.abs(x), np.finfo(real()).tiny))

    def log_sizes(log_mu: Array) -> Array:
        def update(t: Array) -> Array:
            pulled = log_mu + (p - 1) * t
            return t - (jnp.logaddexp(t, pulled) - log_x) / (1 + (p - 2) * jax.nn.sigmoid(pulled - t))

        # The equation is convex and increasing in t, and the start is to the right of its root.
        start = stop(jnp.minimum(log_x, (log_x - log_mu) / (p - 1)))
        return update(jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, t: stop(update(t)), start))

    def excess(log_mu: Array) -> Array:
        return jax.nn.logsumexp(p * log_sizes(log_mu))

    def halve(_: Array, ends: RootInterval) -> RootInterval:
        middle = (ends.low + ends.high) / 2
        return ends.cut_at(middle, stop(excess(middle)) > 0)

    top = stop(jnp.log(length(x, 1))) + 1  # μ = μ·‖z‖ₚᵖ ≤ ⟨z, |x|⟩ ≤ ‖x‖₁.
    log_mu = jax.lax.fori_loop(0, _HALVINGS, halve, RootInterval(top + 2 * np.log(rounding.eps()), top)).high
    miss, rate = jax.jvp(excess, (log_mu,), (jnp.ones_like(log_mu),))
    z = jnp.exp(log_sizes(log_mu - jnp.clip(miss / jnp.minimum(stop(rate), -rounding.eps()), -1, 1)))
    return jnp.sign(x) * z / length(z, p)
