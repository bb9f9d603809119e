"""The prox of total variation in one dimension, directly."""

import jax
import jax.numpy as jnp

from jaxgap.numerics.tree import Array


def _falls(y: Array, width: Array) -> Array:
    """The sign of pⱼ − pⱼ₊₁ for the prox p of `y`, with a last entry of zero.

    The running sum of y − p stays within ±width, touches +width where p falls and −width where it rises, and
    ends at zero. So each entry that a flat piece takes in narrows the interval of its possible heights. When
    that is empty, the piece ends at the entry that set the violated bound, and the next starts from there.
    The loop's operations are all scalar, so it compiles to one kernel.
    """
    n = len(y)
    at = lambda k: jax.lax.dynamic_index_in_dim(y, k, keepdims=False, allow_negative_indices=False)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        falls, k, start, total, low, high, low_at, high_at = state
        total += at(k) - at(start)  # Heights are measured from the piece's first entry.
        slack, count = jnp.where(k == n - 1, 0, width), (k - start + 1).astype(y.dtype)
        least, most = (total - slack) / count, (total + slack) / count
        sign = jnp.where(most < low, 1, jnp.where(least > high, -1, 0)).astype(jnp.int32)
        ends = sign != 0
        last = jnp.where(ends, jnp.where(sign > 0, low_at, high_at), k)
        return (
            jax.lax.dynamic_update_index_in_dim(falls, sign, last, 0, allow_negative_indices=False),
            last + 1,
            jnp.where(ends, last + 1, start),
            jnp.where(ends, sign * width, total),
            jnp.where(ends, -jnp.inf, jnp.maximum(low, least)),
            jnp.where(ends, jnp.inf, jnp.minimum(high, most)),
            jnp.where(least >= low, k, low_at),
            jnp.where(most <= high, k, high_at),
        )

    first, zero = jnp.int32(0), jnp.zeros((), y.dtype)
    state = (jnp.zeros(n, jnp.int32), first, first, zero, zero - jnp.inf, zero + jnp.inf, first, first)
    return jax.lax.while_loop(lambda state: state[1] < n, advance, state)[0]


def total_variation_prox(y: Array, width: Array) -> Array:
    """argmin width·Σ|pⱼ₊₁ − pⱼ| + ‖p − y‖²/2.

    Given its pieces the result is linear in `y` and `width`, and is computed so: that gives its derivatives.
    """
    y, width = jnp.asarray(y), jnp.asarray(width, y.dtype)
    falls = _falls(*jax.lax.stop_gradient((y, width)))
    before = jnp.pad(falls[:-1], (1, 0))
    piece = jnp.cumsum(jnp.abs(before))
    add = lambda v: jax.ops.segment_sum(v, piece, len(y), indices_are_sorted=True)[piece]
    counts, pulled = add(jnp.ones_like(y)), y + width * (before - falls)
    mean = add(pulled) / counts
    return mean + add(pulled - mean) / counts  # The second pass recovers what the long sums rounded away.
