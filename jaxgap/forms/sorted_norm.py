"""The sorted ℓ₁ norm of SLOPE."""

import jax.numpy as jnp

from jaxgap.forms.norms import Gauge
from jaxgap.numerics.rounding import growth
from jaxgap.numerics.tree import Array
from jaxgap.subsolvers.taut_string import falling_fit


class SortedNorm(Gauge):
    """weights·Σⱼ levelsⱼ·|x|₍ⱼ₎, for falling `levels` and the sizes |x|₍₁₎ ≥ |x|₍₂₎ ≥ …"""

    def __init__(self, levels: Array):
        self.levels = levels
        self.weights = 1.0
        self.size = len(levels)

    def lengths(self, x: Array, *, dual: bool = False) -> Array:
        sizes = jnp.sort(jnp.abs(x))[::-1]
        if dual:
            return jnp.max(jnp.cumsum(sizes) / jnp.cumsum(self.levels))
        return jnp.sum(self.levels * sizes)

    def accuracy(self) -> float:
        return growth(2 * self.size + 6)

    def project(self, u: Array, step: Array) -> Array:
        return u - self.prox(u, step)

    def prox(self, x: Array, step: Array) -> Array:
        order = jnp.argsort(-jnp.abs(x))
        excess = jnp.abs(x)[order] - step * self.weights * self.levels
        return jnp.sign(x) * jnp.zeros_like(x).at[order].set(jnp.maximum(falling_fit(excess), 0))

    def describe(self, x: str = "x") -> str:
        return f"Σ λⱼ·|{x}|₍ⱼ₎ (sorted)"
