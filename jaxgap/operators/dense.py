"""A dense matrix."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics import rounding
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.scalar import at
from jaxgap.numerics.tree import Array, T, constant, real
from jaxgap.operators.base import Operator, Visit
from jaxgap.operators.memory import aligned, to_device


def _dot(matrix: Array, vector: Array, axis: int) -> Array:
    """Contracts one axis of `matrix` without transposing it, which XLA would do by a copy."""
    if axis == 1 and len(vector) == 1:  # As for an intercept: XLA fuses this, and no matrix product.
        return matrix[:, 0] * vector[0]
    if axis == 0:
        return jnp.matmul(vector, matrix, precision="highest")
    return jnp.matmul(matrix, vector, precision="highest")


def _blocked_dot(matrix: Array, vector: Array, axis: int, block: int) -> Array:
    """`_dot` with sums of at most `block` terms, added one after another."""
    length = len(vector)

    def add_block(i: Array, partial: Array) -> Array:
        start = jnp.minimum(i * block, length - block)
        fresh = start + jnp.arange(block) >= i * block
        part = jnp.where(fresh, jax.lax.dynamic_slice_in_dim(vector, start, block), 0)
        return partial + _dot(jax.lax.dynamic_slice_in_dim(matrix, start, block, axis), part, axis)

    return jax.lax.fori_loop(0, -(-length // block), add_block, jnp.zeros(matrix.shape[1 - axis]))


@compiled
def _column_norms(matrix: Array) -> Array:
    return rounding.norm(matrix, axis=0)


class Dense(Operator):
    """A matrix of the working dtype. `whole` keeps its products in one piece, as a sharded matrix needs."""

    static = ("whole",)

    def __init__(self, matrix: Array, *, whole: bool = False, norms: Array = None):
        self.matrix, self.shape, self.whole = matrix, matrix.shape, whole
        self.column_norms = _column_norms(constant(matrix)) if norms is None else norms

    @classmethod
    def from_numpy(cls, source: np.ndarray) -> "Dense":
        """Copies `source` once, and takes the norms of each block of rows while it is in the cache."""
        (d, n), matrix = source.shape, aligned(source.shape, real())
        squares, height = np.zeros(n), max(16, 2**16 // n)
        for rows in (slice(start, start + height) for start in range(0, d, height)):
            matrix[rows] = source[rows]
            squares += np.einsum("ij,ij->j", matrix[rows], matrix[rows], dtype=np.float64)
        norms = np.sqrt(squares)
        if len(extreme := np.flatnonzero(~((norms > 1e-140) & (norms < np.inf)))):
            norms[extreme] = np.hypot.reduce(source[:, extreme], dtype=np.float64, initial=0)
        norms *= 1 + growth(4) + (d + 2) * np.finfo(np.float64).eps
        matrix, norms = to_device(matrix, norms.astype(real()))
        return cls(matrix, norms=norms)

    @property
    def stored(self) -> int:
        return math.prod(self.shape)

    @property
    def sharded(self) -> bool:
        return self.whole

    def apply(self, x: Array) -> Array:
        return _dot(self.matrix, x, 1)

    def adjoint(self, w: Array) -> Array:
        return _dot(self.matrix, w, 0)

    def _product(self, vector: Array, axis: int) -> tuple[Array, Array]:
        """A product, and the longest chain of roundings in it. Adding a zero is exact."""
        length, terms = len(vector), jnp.count_nonzero(vector).astype(float)
        longest = 256 if real() == np.float32 or min(self.shape) <= 16 else 2**15
        if self.whole or length <= longest:
            return _dot(self.matrix, vector, axis), terms + 2
        block = max(64, math.isqrt(length))
        return jax.lax.cond(
            terms <= longest,
            lambda: (_dot(self.matrix, vector, axis), terms + 2),
            lambda: (_blocked_dot(self.matrix, vector, axis, block), 0 * terms + block + length // block + 3),
        )

    def apply_with_error(self, x: Array) -> tuple[Array, Array]:
        z, chain = self._product(x, 1)
        # ‖|A||x|‖₂ ≤ Σⱼ ‖Aⱼ‖·|xⱼ|, by the triangle inequality.
        return z, growth(chain) * jnp.vdot(self.column_norms, jnp.abs(x)) * (1 + growth(len(x)))

    def adjoint_with_error(self, w: Inexact) -> Inexact:
        u, chain = self._product(w.value, 0)
        # |Aⱼ|ᵀ|v| ≤ ‖Aⱼ‖·‖v‖, by Cauchy-Schwarz.
        error = self.column_norms * rounding.norm(w.error + rounding.relative(w.value, chain))
        return Inexact(u, error + rounding.underflow(self.column_norms, w))

    def norms(self) -> Array:
        return self.column_norms

    def columns(self, index: Array) -> Array:
        if isinstance(index, np.ndarray) and np.array_equal(index, np.arange(self.shape[1])):
            return self.matrix.T
        return jnp.asarray(self.matrix)[:, index].T

    @property
    def walkable(self) -> bool:
        return self.shape[1] == 1

    def fold(self, j: Array, visit: Visit[T], carry: T) -> T:
        one = lambda i, carry: visit(carry, i, at(self.matrix.ravel(), i))
        return jax.lax.fori_loop(0, jnp.where(j < 0, 0, self.shape[0]), one, carry)

    def transpose(self) -> "Dense":
        return Dense(jnp.transpose(self.matrix), whole=self.whole)

    def describe(self) -> str:
        return "a dense {}×{} matrix".format(*self.shape)
