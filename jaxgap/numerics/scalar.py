"""Loops over single entries, which XLA compiles into one native kernel on the CPU if they are small."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.hints import is_on_cpu
from jaxgap.numerics.primitives import shortcut
from jaxgap.numerics.tree import Array, PyTree, T


def at(arrays: PyTree, index: Array) -> PyTree:
    """Entry `index` of each array; a scalar stands for all its entries."""

    def read(array: Array) -> Array:
        if jnp.ndim(array) == 0:
            return array
        return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(read, arrays)


def entry(matrix: Array, i: Array, j: Array) -> Array:
    """matrix[i, j]."""
    index = (i.astype(jnp.int32), j.astype(jnp.int32))
    return jax.lax.dynamic_slice(matrix, index, (1, 1), allow_negative_indices=False)[0, 0]


def put(array: Array, index: Array, value: Array) -> Array:
    """`array` with one entry replaced: in place, unless the old entry is needed afterwards."""
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def fold_entries(
    data: Array,
    rows: Array,
    start: Array,
    stop: Array,
    visit: Callable[[T, Array, Array], T],
    carry: T,
    unroll: int,
) -> T:
    """Takes `carry` through `visit(carry, rows[k], data[k])` for start ≤ k < stop.

    It reads `unroll` entries at once, and puts zeros for those out of range. Unsigned indices spare XLA half
    of its bounds checks.
    """
    unroll, start, stop = min(unroll, len(data)), start.astype(jnp.uint32), stop.astype(jnp.uint32)

    def several(first: Array, carry: T) -> T:
        base = jnp.minimum(first, len(data) - unroll)
        places, values = (jax.lax.dynamic_slice_in_dim(array, base, unroll) for array in (rows, data))
        for k in range(unroll):
            # Before `first` the difference wraps around, and is large.
            if unroll > 1:
                value = jax.lax.select(base - first + k < stop - first, values[k], 0.0)
            else:
                value = values[k]
            carry = visit(carry, places[k].astype(jnp.uint32), value)
        return carry

    return in_strides(start, stop, unroll, several, carry)


class _Stride(NamedTuple):
    first: Array
    carry: PyTree


def in_strides(start: Array, stop: Array, stride: int, body: Callable[[Array, T], T], carry: T) -> T:
    """`fori_loop` over start, start + stride, ... below `stop`."""

    def turn(now: _Stride) -> _Stride:
        return _Stride(now.first + stride, body(now.first, now.carry))

    return jax.lax.while_loop(lambda now: now.first < stop, turn, _Stride(start, carry)).carry


def _least(values: np.ndarray, ceiling: np.ndarray) -> list[Array]:
    place = np.where(values < ceiling, values, ceiling).argmin()
    return [place, np.fmin(values[place], ceiling)]


@shortcut(_least)
def least(values: Array, ceiling: Array) -> tuple[Array, Array]:
    """The place and the value of the least entry below `ceiling`, or else `ceiling` itself."""

    def compare(j: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        place, value = best
        less = at(values, j) < value
        return jnp.where(less, j, place), jnp.where(less, at(values, j), value)

    start = jnp.int32(0)
    return jax.lax.fori_loop(start, start + len(values), compare, (start, ceiling + jnp.zeros(())))


def one_by_one(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Makes `vmap` loop over the batch: a batched scalar loop would copy its whole carry at each turn.

    `function` must close over no arrays. An accelerator takes the members side by side all the same, since a
    launch costs it more than a copy.
    """

    def mapped(*arguments: PyTree) -> PyTree:
        if not is_on_cpu():
            return function(*arguments)
        # JAX keeps a trace for each shape for as long as the function lives, so it gets a short-lived one.
        return jax.custom_batching.sequential_vmap(lambda *own: function(*own))(*arguments)

    return mapped


def scramble(bits: Array) -> Array:
    """A bijection of 32-bit words in which each bit of the input reaches each bit of the output."""
    for odd in (0x7FEB352D, 0x846CA68B):
        bits = (bits ^ (bits >> 16)) * np.uint32(odd)
    return bits ^ (bits >> 16)


def signs(seed: Array, shape: tuple[int, ...]) -> Array:
    """Pseudo-random ±1, at a fraction of the compilation that `jax.random` costs."""
    places = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return 1 - 2 * (scramble(scramble(jnp.uint32(seed + 1)) + places) >> 31).astype(float)
