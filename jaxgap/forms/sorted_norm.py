"""The sorted ℓ₁ norm of SLOPE."""

import jax
import jax.numpy as jnp

from jaxgap.forms.norms import Gauge
from jaxgap.numerics.rounding import growth
from jaxgap.numerics.scalar import one_by_one
from jaxgap.numerics.tree import Array
from jaxgap.subsolvers.hulls import falling_pools


class SortedNorm(Gauge):
    """weights·Σⱼ levelsⱼ·|x|₍ⱼ₎, for falling `levels` and the sizes |x|₍₁₎ ≥ |x|₍₂₎ ≥ …"""

    def __init__(self, levels: Array):
        self.levels, self.weights, self.size = levels, 1.0, len(levels)

    def lengths(self, x: Array, *, dual: bool = False) -> Array:
        sizes = jnp.sort(jnp.abs(x))[::-1]
        return jnp.max(jnp.cumsum(sizes) / jnp.cumsum(self.levels)) if dual else jnp.sum(self.levels * sizes)

    def accuracy(self) -> float:
        return growth(2 * self.size + 6)

    def project(self, u: Array, step: Array) -> Array:
        return u - self.prox(u, step)

    def prox(self, x: Array, step: Array) -> Array:
        order = jnp.argsort(-jnp.abs(x))
        excess = jnp.abs(x)[order] - step * self.weights * self.levels
        pools = one_by_one(falling_pools)(jax.lax.stop_gradient(excess))
        means = jax.ops.segment_sum(excess, pools, len(x))[pools] / jnp.bincount(pools, length=len(x))[pools]
        return jnp.sign(x) * jnp.zeros_like(x).at[order].set(jnp.maximum(means, 0))

    def describe(self, x: str = "x") -> str:
        return f"Σ λⱼ·|{x}|₍ⱼ₎ (sorted)"
