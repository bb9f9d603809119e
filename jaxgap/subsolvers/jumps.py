"""The jumps of the p that minimises ‖p − y‖²/2 plus their prices, in linear time (Johnson, 2013).

Let cₖ(t) be the least cost of the entries up to k, if pₖ = t. Its slope is piecewise linear and increasing,
and cₖ′(t) = clip(cₖ₋₁′(t), −fall, rise) + t − yₖ, where `fall` and `rise` are the prices of a unit jump. The
two ends at which cₖ′ is clipped bracket pₖ: given pₖ₊₁, the best pₖ is the nearest point between them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.numerics.scalar import at, put
from jaxgap.numerics.tree import Array, select


class _Search(NamedTuple):
    """The search for one `end`: number 2k is the low one of entry k, and 2k + 1 the high one.

    It comes from the outside, on a straight part of cₖ′ that would be clipped at yₖ + excess/steepness.
    """

    end: Array
    near: Array
    """The bends of the slope lie in order in the rows from `near`, which is met next, to `far`."""
    far: Array
    steepness: Array
    excess: Array


class _Sweep(NamedTuple):
    """XLA makes one kernel of a loop only if it writes to one array, so the `table` holds two things.

    A bend has three columns: an entry of y, its offset from that, and its gain in steepness. So a large y
    costs the offsets no digits. The fourth column lists the offsets of all the ends.
    """

    search: _Search
    table: Array
    operands: Array
    """The next bend, and yₖ. Unless they are read together, after the last write, XLA copies the table at
    each turn or gives up its kernel."""


def _brackets(y: Array, fall: Array, rise: Array) -> Array:
    """Returns a row for each entry of y, with the offsets of its two ends. The last low one is the minimum.

    A turn passes one bend, which is clipped away, or finds one end, which is a new bend. So there are at most
    4n turns. They are one flat loop of scalar operations, since XLA makes a single kernel of that.
    """
    n = len(y)
    one = jnp.ones((), y.dtype)

    def sweep_at(search: _Search, table: Array) -> _Sweep:
        return _Sweep(search, table, jnp.append(at(table, search.near)[:3], at(y, search.end >> 1)))

    def turn(sweep: _Sweep) -> _Sweep:
        end, near, far, steepness, excess = sweep.search
        is_high = end & 1
        inwards = 1 - 2 * is_high
        entry, offset, gain, target = sweep.operands
        distance = entry - target + offset

        # The search for a high end never passes the low one, which is the bend `far`.
        passes = (inwards * (far - near) >= is_high) & (inwards * (excess - steepness * distance) > 0)
        past = _Search(
            end, near + inwards, far, steepness + inwards * gain, excess + inwards * gain * distance
        )
        # The first slope has no clipped part, and the last is followed to its zero.
        opening = jnp.where(end == 0, rise, jnp.where(end == 2 * n - 3, fall, 0))
        search = select(passes, past, _Search(end + 1, far, near - inwards, one, opening))

        # While the search goes on, these places are out of use.
        found = excess / steepness
        table = put(sweep.table, near - inwards, jnp.stack([target, found, inwards * steepness]))
        table = jax.lax.dynamic_update_slice(table, found[None, None], (end, jnp.int32(3)))
        return sweep_at(search, table)

    first = _Search(jnp.int32(0), jnp.int32(n + 1), jnp.int32(n), one, -fall * one)
    start = sweep_at(first, jnp.zeros((2 * n + 2, 4), y.dtype))
    table = jax.lax.while_loop(lambda sweep: sweep.search.end < 2 * n, turn, start).table
    return table[:-2, 3].reshape(n, 2)


@jax.jit
def falls_of(y: Array, fall: Array, rise: Array) -> Array:
    """Returns the sign of pⱼ − pⱼ₊₁ at the minimiser p, with a last entry of zero."""
    brackets = _brackets(y, fall, rise)

    def settle(offset: Array, row: Array) -> tuple[Array, Array]:
        """From pₖ₊₁ − yₖ₊₁ to pₖ − yₖ."""
        low, high, step_of_y = row
        later = offset + step_of_y
        own = jnp.clip(later, low, high)
        return own, jnp.sign(own - later)

    rows = jnp.column_stack([brackets[:-1], jnp.diff(y)])
    return jnp.append(jax.lax.scan(settle, brackets[-1, 0], rows, reverse=True)[1], 0)
