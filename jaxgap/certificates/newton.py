"""Newton's method along the free directions. It only steers: nothing here needs to be exact."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.certificates.free import FreeBlock, along, whiten
from jaxgap.numerics.rounding import Inexact, eps
from jaxgap.numerics.tree import Array
from jaxgap.operators import Operator

_STEPS = 100


class Landing(NamedTuple):
    z: Array
    directions: Array
    """Rows along which the Hessian is about the identity."""
    noise: Array
    """The ℓ₁-norm of the rounding in the residual along them."""
    origin: Array
    """The y whose Fy is nearest, in the Hessian's metric, to where the cuts touch f."""


def newton(
    block: FreeBlock, A: Operator, slope: Callable[[Array], Array], z: Array, touching: Array | None
) -> Landing:
    """Moves z along Fy until the residual of `slope(z)` is rounding. Cuts touch f at `touching`, or at z."""

    def turn(carry: tuple[Landing, Array, Array, Array, Array]) -> tuple[Landing, Array, Array, Array, Array]:
        (z, directions, _, _), _, least, idle, step = carry
        w, curvature = jax.linearize(slope, z)
        # A trace of curvature everywhere, for losses such as Huber that have none over whole regions.
        damping = eps() ** (2 / 3) * jnp.abs(w).max() / (1 + jnp.abs(z).max())
        directions, clean = whiten(block, A, lambda v: curvature(v) + damping * v, directions)
        shaken = eps() * z * (1 - 2 * (jnp.arange(len(z)) % 2))
        jitter, bent = jax.vmap(curvature)(jnp.stack([shaken, z if touching is None else touching]))
        residual = along(directions, block.residual(A, Inexact(w, jnp.abs(jitter) + eps() * jnp.abs(w))))
        size, noise = jnp.abs(residual.value).sum(), residual.error.sum()
        settled = ~(size > noise / 2)
        y = -residual.value @ directions
        move, drift = block.apply(A, y), jnp.vdot(block.centre.value, y)
        rise = lambda length: jnp.vdot(slope(z + length * move), move) + drift
        length = _line_search(rise, -jnp.sum(residual.value**2), ~settled)
        origin = directions @ block.adjoint(A, bent) @ directions
        landing = Landing(jnp.where(length > 0, z + length * move, z), directions, noise, origin)
        idle = jnp.where(size < 0.5 * least, 0, idle + jnp.where(size < 1e3 * noise, 4, 1))
        return landing, settled & (clean | (step >= 2)), jnp.fmin(size, least), idle, step + 1

    more = lambda carry: ~carry[1] & (carry[3] < 16) & (carry[4] < _STEPS)
    k, zero, count = len(block.centre.value), jnp.zeros((), z.dtype), jnp.int32(0)
    start = (Landing(z, jnp.eye(k), zero, jnp.zeros(k)), jnp.bool_(False), zero + jnp.inf, count, count)
    return jax.lax.while_loop(more, turn, start)[0]


def _line_search(rise: Callable[[Array], Array], initial: Array, wanted: Array) -> Array:
    """A length at which the increasing `rise` is near zero. Slopes stay exact where values are noise."""

    def narrow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, length, _, tries = carry
        value = rise(length)
        good = jnp.abs(value) <= -0.4 * initial
        low, high = jnp.where(good | (value < 0), length, low), jnp.where(value < 0, high, length)
        length = jnp.where(jnp.isinf(high), 8 * low, jnp.where(low == 0, high / 8, (low + high) / 2))
        return low, high, length, good, tries + 1

    zero = jnp.zeros_like(initial)
    more = lambda carry: ~carry[3] & (carry[4] < 50)
    return jax.lax.while_loop(more, narrow, (zero, zero + jnp.inf, zero + 1, ~wanted, 0))[0]
