"""Products in float64 with a matrix that is stored in float32, and is never widened as a whole."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgap.numerics.hints import is_on_cpu
from jaxgap.numerics.settings import full_precision
from jaxgap.numerics.tree import Array


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=full_precision())


def block_height(shape: tuple[int, ...], *, whole: bool) -> int:
    """The rows that are widened at a time: on the CPU, what the cache holds. A sharded matrix stays `whole`.

    An accelerator launches kernels for each block, and so gets few.
    """
    d, n = shape
    entries = 2**17 if is_on_cpu() else max(2**22, d * n // 16)
    return d if whole else min(d, max(8, entries // n))


def apply(matrix: Array, x: Array, height: int) -> Array:
    """matrix·x, for a vector or a matrix `x`."""
    d = len(matrix)
    if height == d:
        return _fused(matrix, x, 1)

    def fill_block(i: Array, z: Array) -> Array:
        start = jnp.minimum(i * height, d - height)
        part = _product(_block(matrix, start, height), x)
        return jax.lax.dynamic_update_slice_in_dim(z, part, start, 0)

    return jax.lax.fori_loop(0, -(-d // height), fill_block, jnp.zeros((d, *x.shape[1:])))


def adjoint(matrix: Array, w: Array, height: int) -> Array:
    """matrixᵀ·w, in which no sum chains more additions than `height` and the number of blocks."""
    if height == len(matrix):
        return _fused(matrix, w, 0)
    return over_blocks(matrix, w, height, lambda block, part: _product(part, block))


def squares(matrix: Array, height: int) -> Array:
    """The sum of each column's squares. In float64 the square of a float32 is exact, and in range."""
    if height == len(matrix):
        return jnp.sum(jax.lax.optimization_barrier(matrix).astype(float) ** 2, axis=0)
    return over_blocks(matrix, jnp.ones(len(matrix)), height, lambda block, part: _product(part, block**2))


def gram(matrix: Array, weights: Array, height: int) -> Array:
    """matrixᵀ·diag(weights)·matrix."""
    return over_blocks(matrix, weights, height, lambda block, part: _product(block.T * part, block))


def over_blocks(
    matrix: Array, weights: Array, height: int, term: Callable[[Array, Array], Array], axis: int = 0
) -> Array:
    """The sum of a `term` of each block of rows, or of columns, and their weights, in which it is linear."""
    d = len(weights)

    def of_block(i: Array) -> Array:
        start = jnp.minimum(i * height, d - height)
        is_new = start + jnp.arange(height) >= i * height  # The last block overlaps the one before.
        part = jnp.where(is_new, jax.lax.dynamic_slice_in_dim(weights, start, height), 0)
        return term(_block(matrix, start, height, axis), part)

    zeros = jnp.zeros_like(jax.eval_shape(of_block, 0))
    return jax.lax.fori_loop(0, -(-d // height), lambda i, total: total + of_block(i), zeros)


def _block(matrix: Array, start: Array, height: int, axis: int = 0) -> Array:
    return jax.lax.dynamic_slice_in_dim(matrix, start, height, axis).astype(float)


def _fused(matrix: Array, vectors: Array, axis: int) -> Array:
    """As a sum of products, into which XLA fuses the cast. For a matrix product it would store the cast."""
    if vectors.ndim > 1:
        return jax.vmap(lambda vector: _fused(matrix, vector, axis), 1, 1)(vectors)
    # The barrier keeps XLA from sharing one cast among several products, or among the turns of a loop.
    matrix, vectors = jax.lax.optimization_barrier((matrix, vectors))
    return jnp.sum(matrix.astype(float) * jnp.expand_dims(vectors, 1 - axis), axis=axis)
