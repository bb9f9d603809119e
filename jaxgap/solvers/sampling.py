"""The order in which an epoch visits the coordinates."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.scalar import at, put
from jaxgap.numerics.tree import Array, is_traced


def as_seed(seed: Array) -> Array:
    if is_traced(seed):
        return seed.astype(jnp.uint32)
    if np.ndim(seed) or not np.issubdtype(np.asarray(seed).dtype, np.integer):
        raise TypeError(f"seed must be a whole number, such as seed=0; got {seed!r}.")
    return np.uint32(int(seed) % 2**32)


def uniform(seed: Array, epoch: Array, size: int) -> Array:
    """`size` independent draws of a coordinate."""
    return jax.random.randint(jax.random.fold_in(jax.random.key(seed), epoch), (size,), 0, size, jnp.int32)


def _scramble(bits: Array) -> Array:
    """A bijection of 32-bit words in which each bit of the input reaches each bit of the output."""
    for odd in (0x7FEB352D, 0x846CA68B):
        bits = (bits ^ (bits >> 16)) * np.uint32(odd)
    return bits ^ (bits >> 16)


def shuffled(seed: Array, epoch: Array, wanted: Array) -> tuple[Array, Array]:
    """Random permutations of the coordinates in the mask `wanted`, as many as fit into its length.

    It is Fisher and Yates's shuffle as a scalar loop; `jax.random.permutation` sorts, which takes longer than
    the epoch.

    Returns:
        The permutations one after another, and their length in all.
    """
    size, zero = len(wanted), jnp.int32(0)
    blank, salt = jnp.zeros(size, jnp.int32), _scramble(_scramble(seed) + epoch.astype(jnp.uint32))
    collect = lambda j, found: (put(found[0], found[1], j), found[1] + at(wanted, j))
    members, count = jax.lax.fori_loop(zero, jnp.int32(size), collect, (blank, zero))

    def insert(place: Array, order: Array) -> Array:
        k = jax.lax.rem(place, count)
        back = jax.lax.rem(_scramble(salt + place.astype(jnp.uint32)), (k + 1).astype(jnp.uint32))
        other = place - back.astype(jnp.int32)
        return put(put(order, place, at(order, other)), other, at(members, k))

    length = size // jnp.maximum(count, 1) * count
    return jax.lax.fori_loop(zero, length, insert, blank), length
