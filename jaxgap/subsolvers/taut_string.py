"""The prox of total variation in one dimension, and the nearest falling sequence, directly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.numerics.scalar import at, one_by_one, put
from jaxgap.numerics.tree import Array, select
from jaxgap.subsolvers.jumps import falls_of

_MOST_READS = 8


class _String(NamedTuple):
    """The falls before `start`, the running sum `carried` there, and the entries read so far."""

    falls: Array
    start: Array
    carried: Array
    reads: Array


class _Piece(NamedTuple):
    """A flat piece up to entry k, with heights between `low` and `high`, which the entries `*_at` set."""

    k: Array
    sign: Array
    total: Array
    low: Array
    high: Array
    low_at: Array
    high_at: Array


@jax.jit
def _falls(y: Array, width: Array) -> Array:
    """The sign of pⱼ − pⱼ₊₁ for the prox p of `y`, with a last entry of zero.

    The running sum of y − p stays within ±width, touches +width where p falls and −width where it rises, and
    ends at zero. So each entry that a flat piece takes in narrows the interval of its possible heights. When
    that is empty, the piece ends at the entry that set the violated bound, and the next starts from there.
    The loops' operations are all scalar, so they compile to one kernel.

    That is the faster way on a noisy signal, but it reads a smooth one again and again. So after
    `_MOST_READS` reads for each entry, `falls_of` takes over.
    """
    n, zero = len(y), jnp.zeros((), y.dtype)

    def piece(string: _String) -> _String:
        start = string.start

        def take_in(state: _Piece) -> _Piece:
            k = state.k
            low = state.low
            high = state.high
            total = state.total + (at(y, k) - at(y, start))  # Heights count from the piece's first entry.
            slack, count = jnp.where(k == n - 1, 0, width), (k - start + 1).astype(y.dtype)
            least = (total - slack) / count
            most = (total + slack) / count
            sign = jnp.where(most < low, 1, jnp.where(least > high, -1, zero))
            low, low_at = select(least >= low, (least, k), (low, state.low_at))
            high, high_at = select(most <= high, (most, k), (high, state.high_at))
            return _Piece(k + 1, sign, total, low, high, low_at, high_at)

        def is_open(state: _Piece) -> Array:
            return (state.k < n) & (state.sign == 0)

        empty = _Piece(start, zero, string.carried, zero - jnp.inf, zero + jnp.inf, start, start)
        end = jax.lax.while_loop(is_open, take_in, empty)
        last = jnp.where(end.sign == 0, n - 1, jnp.where(end.sign > 0, end.low_at, end.high_at))
        reads = string.reads + (end.k - start).astype(y.dtype)
        return _String(put(string.falls, last, end.sign), last + 1, end.sign * width, reads)

    def unfinished(state: _String) -> Array:
        return (state.start < n) & (state.reads < float(_MOST_READS * n))

    start = _String(jnp.zeros_like(y), jnp.int32(0), zero, zero)
    string = jax.lax.while_loop(unfinished, piece, start)
    return jax.lax.cond(string.start < n, lambda: falls_of(y, width, width), lambda: string.falls)


def _piece_means(values: Array, falls: Array) -> Array:
    """Replaces each value by the mean over its flat piece."""
    piece = jnp.cumsum(jnp.roll(falls, 1) != 0, dtype=jnp.int32)

    def add(v: Array) -> Array:
        return jax.ops.segment_sum(v, piece, len(v), indices_are_sorted=True)[piece]

    counts = add(jnp.ones_like(values))
    mean = add(values) / counts
    return mean + add(values - mean) / counts  # The second pass recovers what the long sums rounded away.


def total_variation_prox(y: Array, width: Array) -> Array:
    """argmin width·Σ|pⱼ₊₁ − pⱼ| + ‖p − y‖²/2.

    Given its pieces the result is linear in `y` and `width`, and is computed so: that gives its derivatives.
    """
    y = jnp.asarray(y)
    width = jnp.asarray(width, y.dtype)
    falls = one_by_one(_falls)(*jax.lax.stop_gradient((y, width)))
    return _piece_means(y + width * (jnp.roll(falls, 1) - falls), falls)


def falling_fit(y: Array) -> Array:
    """Returns the falling sequence nearest to `y`. For it a fall is free, and a rise infinitely dear."""

    def falls(y: Array) -> Array:
        return falls_of(y, 0.0, jnp.inf)

    return _piece_means(y, one_by_one(falls)(jax.lax.stop_gradient(y)))
