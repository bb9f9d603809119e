"""Loops over single entries, which XLA compiles into one native kernel on the CPU if they are small."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgap.numerics.tree import Array, PyTree


def at(arrays: PyTree, index: Array) -> PyTree:
    """Entry `index` of each array; a scalar stands for all its entries."""

    def read(array: Array) -> Array:
        if jnp.ndim(array) == 0:
            return array
        return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(read, arrays)


def put(array: Array, index: Array, value: Array) -> Array:
    """`array` with one entry replaced: in place, unless the old entry is needed afterwards."""
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def one_by_one(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Makes `vmap` loop over the batch: a batched scalar loop would copy its whole carry at each turn.

    `function` must close over no arrays.
    """
    return lambda *arguments: jax.custom_batching.sequential_vmap(function)(*arguments)
