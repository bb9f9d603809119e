"""The order in which an epoch visits the coordinates."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.hints import native
from jaxgap.numerics.scalar import at, put, scramble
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


class _Shuffle(NamedTuple):
    order: Array
    length: Array
    owed: Array
    """The fraction of a visit that rounding has left over."""


def shuffled(seed: Array, epoch: Array, visits: Array) -> tuple[Array, Array]:
    """A random order in which coordinate j comes `visits[j]` times, rounded so that the remainders add up.

    It is Fisher and Yates's shuffle as a scalar loop; `jax.random.permutation` sorts, which takes longer than
    the epoch.

    Returns:
        The order, and its length, which is at most that of `visits`.
    """
    size, salt = len(visits), scramble(scramble(seed) + epoch.astype(jnp.uint32))

    def insert(j: Array, place: Array, order: Array) -> Array:
        bits = scramble(salt + place.astype(jnp.uint32))
        other = jax.lax.rem(bits, (place + 1).astype(jnp.uint32)).astype(jnp.int32)
        return put(put(order, place, at(order, other)), other, j)

    def add(j: Array, shuffle: _Shuffle) -> _Shuffle:
        owed = shuffle.owed + at(visits, j)
        stop = jnp.minimum(shuffle.length + owed.astype(jnp.int32), size)
        order = jax.lax.fori_loop(shuffle.length, stop, functools.partial(insert, j), shuffle.order)
        return _Shuffle(order, stop, owed - jnp.floor(owed))

    start = _Shuffle(jnp.zeros(size, jnp.int32), jnp.int32(0), jnp.zeros(()))
    return native(lambda: jax.lax.fori_loop(jnp.int32(0), jnp.int32(size), add, start)[:2])
