"""The pieces of the taut string in linear time, whatever the signal.

The running sum of the prox is the shortest string within ±width of the running sum of y, with the same ends.
From the last point where it is known, two hulls enclose it: a convex one under the upper wall, and a concave
one over the lower wall. Where they cross, the string follows the one that bends first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.numerics.hints import native
from jaxgap.numerics.scalar import at, put
from jaxgap.numerics.tree import Array


class ConvexChain(NamedTuple):
    """Straight runs `first` to `last`, of growing slope. The lower wall's hull is the upper one's for −y.

    Run i spans the entries from `starts[i]` to `starts[i + 1]`. Its slope is its first entry plus
    `excess[i]` over its length, so that an offset in y costs no digits.
    """

    starts: Array
    excess: Array
    first: Array
    last: Array

    def run(self, i: Array) -> tuple[Array, Array, Array]:
        return at(self.starts, i), at(self.starts, i + 1) - at(self.starts, i), at(self.excess, i)


class _Pool(NamedTuple):
    run: Array
    excess: Array


class _Laying(NamedTuple):
    """The next run to lay, and the excess of the other hull's first run from its start."""

    run: Array
    opposite: Array
    falls: Array


def _extend(hull: ConvexChain, y: Array, side: int, k: Array, excess: Array) -> ConvexChain:
    """Appends entry k, and pools it with the runs that are no less steep."""

    def step(i: Array) -> Array:
        return side * (at(y, at(hull.starts, i)) - at(y, at(hull.starts, i - 1)))

    def is_bent(state: _Pool) -> Array:
        i, excess = state
        (_, before, earlier), length = hull.run(i - 1), k + 1 - at(hull.starts, i)
        return (i > hull.first) & (earlier * length >= (excess + step(i) * length) * before)

    def pool(state: _Pool) -> _Pool:
        i, excess = state
        return _Pool(i - 1, at(hull.excess, i - 1) + excess + step(i) * (k + 1 - at(hull.starts, i)))

    i, excess = jax.lax.while_loop(is_bent, pool, _Pool(hull.last + 1, excess))
    return ConvexChain(put(hull.starts, i + 1, k + 1), put(hull.excess, i, excess), hull.first, i)


def falling_pools(y: Array) -> Array:
    """Numbers the runs on which the falling sequence nearest to `y` is constant.

    That sequence has the slopes of the concave hull over the running sum of y.
    """
    n = len(y)
    zero = jnp.int32(0)

    def take_in(k: Array, hull: ConvexChain) -> ConvexChain:
        return _extend(hull, y, -1, k, jnp.zeros((), y.dtype))

    empty = ConvexChain(jnp.zeros(n + 1, jnp.int32), jnp.zeros_like(y), zero, zero - 1)
    hull = jax.lax.fori_loop(zero, zero + n, take_in, empty)
    starts = jnp.where(jnp.arange(n + 1) <= hull.last, hull.starts, n)
    return jnp.cumsum(jnp.zeros(n, jnp.int32).at[starts].set(1, mode="drop")) - 1


def _follow(
    hull: ConvexChain, other: ConvexChain, y: Array, side: int, falls: Array
) -> tuple[ConvexChain, ConvexChain, Array]:
    """Lays the string along the first runs of `hull`, as long as they cross the first run of the `other`."""
    _, _, opposite = other.run(other.first)
    end = at(other.starts, other.first + 1)

    def crosses(state: _Laying) -> Array:
        start, length, excess = hull.run(state.run)
        is_below = excess * (end - start) < -state.opposite * length
        return (start + length < end) & (state.run < hull.last) & is_below

    def lay(state: _Laying) -> _Laying:
        i, opposite, falls = state
        start, length, excess = hull.run(i)
        stop = start + length
        rebased = opposite + excess + side * (at(y, stop) - at(y, start)) * (end - stop)
        return _Laying(i + 1, rebased, put(falls, stop - 1, jnp.int32(-side)))

    first, opposite, falls = jax.lax.while_loop(crosses, lay, _Laying(hull.first, opposite, falls))
    starts = put(other.starts, other.first, at(hull.starts, first))
    other = other._replace(starts=starts, excess=put(other.excess, other.first, opposite))
    return hull._replace(first=first), other, falls


class _Funnel(NamedTuple):
    upper: ConvexChain
    lower: ConvexChain
    falls: Array


def falls_by_hulls(y: Array, width: Array) -> Array:
    """The sign of pⱼ − pⱼ₊₁ for the prox p of `y`, with a last entry of zero."""
    n, zero = len(y), jnp.int32(0)

    def take_in(k: Array, funnel: _Funnel) -> _Funnel:
        opening = jnp.where(k == 0, width, 0) - jnp.where(k == n - 1, width, 0)
        upper = _extend(funnel.upper, y, 1, k, opening)
        lower = _extend(funnel.lower, y, -1, k, opening)
        upper, lower, falls = _follow(upper, lower, y, 1, funnel.falls)
        lower, upper, falls = _follow(lower, upper, y, -1, falls)
        return _Funnel(upper, lower, falls)

    empty = ConvexChain(jnp.zeros(n + 1, jnp.int32), jnp.zeros_like(y), zero, zero - 1)
    start = _Funnel(empty, empty, jnp.zeros(n, jnp.int32))
    return native(lambda: jax.lax.fori_loop(zero, zero + n, take_in, start)).falls
