"""The search for tangents of scalar terms that bracket a slope, and so bound the conjugate there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.blackbox.bisection.terms import Terms
from jaxgap.numerics.rounding import Inexact, eps
from jaxgap.numerics.tree import Array, select
from jaxgap.proof.conjugates import bisection
from jaxgap.proof.conjugates.bisection import Ends, Sample

_TURNS = 160


class _Search(NamedTuple):
    bracket: Ends
    best: Sample
    first: Array
    stride: Array
    turn: Array


def conjugate_bound(terms: Terms, u: Inexact, start: Array, far: Array, looseness: float) -> Array:
    """An upper bound on Σⱼ φⱼ*(u'ⱼ) for every u' in the box `u`.

    Args:
        start: a point of the domain, near where the slopes touch.
        far: two points that are likely to bracket the slopes.
        looseness: the search stops once the bound is within this fraction of the Fenchel gap at `start`.
    """
    slopes = Ends(u.lower, u.upper)

    def height(sample: Sample) -> Array:
        return u.value * sample.t - sample.value.value

    def more(state: _Search) -> Array:
        best = state.best
        noise = best.value.error + (u.error + best.slope.error + eps() * jnp.abs(u.value)) * jnp.abs(best.t)
        allowed = looseness * jnp.abs(height(best) - state.first).sum() + 2 * noise.sum()
        left, right = bisection.excesses(slopes, state.bracket, state.best)
        room = jnp.where(right > left, state.bracket.high - best.t, best.t - state.bracket.low)
        # A side with no end, or with no float left between, will not improve.
        pending = jnp.where(room > 4 * eps() * jnp.abs(best.t), jnp.maximum(left, right), 0).sum()
        return (state.turn < 4) | ((state.turn < _TURNS) & (pending > allowed) & jnp.isfinite(pending))

    def turn(state: _Search) -> _Search:
        left, right = bisection.excesses(slopes, state.bracket, state.best)
        rightwards = jnp.where(state.turn < 4, state.turn % 2 == 1, right > left)
        side = jnp.where(rightwards, 1.0, -1.0)
        origin = state.best.t
        room = jnp.where(rightwards, state.bracket.high - origin, origin - state.bracket.low)
        distance = jnp.minimum(state.stride, room / 2)
        # The first turns look to both sides of the start, and then at the far points.
        t = jnp.where(state.turn < 4, far[state.turn % 2], origin + side * distance)
        new = terms.sample(jnp.where(state.turn < 2, start, t), side)
        bracket, below, above = bisection.narrowed(slopes, state.bracket, new, origin, rightwards)
        onwards = (state.turn >= 4) & state.best.inside & ~jnp.where(rightwards, above, below)
        best = select(new.inside & (onwards | ((state.turn < 2) & ~state.best.inside)), new, state.best)
        stride = jnp.where(new.inside | new.outside, 16 * distance, distance / 16)
        first, stride = select(state.turn < 4, (height(best), state.stride), (state.first, stride))
        return _Search(bracket, best, first, stride, state.turn + 1)

    zero = jnp.zeros_like(start)
    unknown = Inexact(zero, zero + jnp.inf)
    scale = jnp.abs(start).mean()
    stride = eps() ** 0.4 * (jnp.abs(start) + jnp.where(scale > 0, scale, 1))
    unset = Sample(start, unknown, unknown, zero > 0, zero > 0)
    line = Ends(zero - jnp.inf, zero + jnp.inf)
    end = jax.lax.while_loop(more, turn, _Search(line, unset, zero, stride, jnp.int32(0)))
    return bisection.conjugate_bound(u, slopes, end.bracket, end.best)
