"""Sums over the many rows of a matrix, block by block.

XLA gives a long sum to one core, and shares blocks out among all. Their chains of roundings are shorter too.
"""

import functools
import math

import jax
import jax.numpy as jnp

from jaxgap.numerics.settings import full_precision
from jaxgap.numerics.tree import Array

_BLOCK = 2**16
"""In entries. XLA takes much smaller blocks one after another."""
_FEWEST_BLOCKS = 8


def _best_height(d: int, n: int) -> int:
    """The rows of a block; all, where the matrix is not tall enough. The blocks' n×n sums must stay small."""
    height = max(math.isqrt(d), _BLOCK // max(n, 1), 4 * n)
    return height if d >= _FEWEST_BLOCKS * height else d


@functools.lru_cache(256)
def block_height(d: int, n: int) -> int:
    """A divisor of d near the best height, or else d."""
    best = _best_height(d, n)
    return next((height for height in range(3 * best // 4, min(2 * best, d // 2)) if d % height == 0), d)


def padded_height(d: int, n: int) -> int:
    """At least d, and a number of rows that can be cut into blocks."""
    return d if block_height(d, n) < d else d + -d % _best_height(d, n)


def padded(array: Array, height: int) -> Array:
    """`array` with rows of zeros below, up to this height."""
    missing = height - len(array)
    if missing:
        return jnp.pad(array, [(0, missing)] + [(0, 0)] * (array.ndim - 1))
    return array


def sum_over_rows(left: Array, matrix: Array) -> Array:
    """leftᵀ·matrix, for a vector or a matrix `left`. Neither is transposed, which XLA would do by a copy."""
    d, n = matrix.shape
    height = block_height(d, n)
    if height == d:
        return jax.lax.dot_general(left, matrix, (((0,), (0,)), ((), ())), precision=full_precision())
    # Fused with its reshaping, the formula of `left` would not be vectorised.
    left = jax.lax.optimization_barrier(left)
    blocks = left.reshape(-1, height, *left.shape[1:]), matrix.reshape(-1, height, n)
    sums = jax.lax.dot_general(*blocks, (((1,), (1,)), ((0,), (0,))), precision=full_precision())
    # The barrier keeps XLA from merging the two sums into one.
    return jax.lax.optimization_barrier(sums).sum(axis=0)


def chain(d: int, n: int) -> int:
    """The longest chain of additions in `sum_over_rows` for a d×n matrix."""
    height = block_height(d, n)
    return d if height == d else height + d // height
