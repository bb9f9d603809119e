"""Functions of the eigenvalues of a matrix's symmetric part. Their bounds come from the general route."""

import jax.numpy as jnp

from jaxgap.forms.protocols import Dualisable, Proximable
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.tree import Array


class Spectral(Proximable, Dualisable):
    """Σ φ(λⱼ) over the eigenvalues of (X + Xᵀ)/2, for a matrix X with this `side`."""

    static = ("side",)
    constrained = True
    coercive = False

    def __init__(self, side: int):
        self.side = side
        self.size = side * side

    def eigenvalue_prox(self, eigenvalues: Array, step: Array) -> Array:
        """The prox of φ."""
        raise NotImplementedError

    def _eigenvalues(self, x: Array) -> Array:
        return jnp.linalg.eigvalsh(x.reshape(self.side, self.side))

    def _is_symmetric(self, u: Array) -> Array:
        U = u.reshape(self.side, self.side)
        return jnp.abs(U - U.T).max() <= 8 * self.side * eps() * jnp.abs(u).max()

    def _is_semidefinite(self, eigenvalues: Array) -> Array:
        return eigenvalues.min() >= -8 * self.side * eps() * jnp.abs(eigenvalues).max()

    def prox(self, x: Array, step: Array) -> Array:
        X = x.reshape(self.side, self.side)
        eigenvalues, vectors = jnp.linalg.eigh(X)
        return ((vectors * self.eigenvalue_prox(eigenvalues, step)) @ vectors.T + (X - X.T) / 2).ravel()

    def route(self) -> str:
        return "prox by eigenvalues; bounds by a semidefinite cone"


class LogDetBarrier(Spectral):
    """−log det."""

    def value(self, x: Array) -> Array:
        eigenvalues = self._eigenvalues(x)
        return jnp.where(eigenvalues.min() > 0, -jnp.log(eigenvalues).sum(), jnp.inf)

    def formula(self, x: Array) -> Array:
        return -jnp.log(self._eigenvalues(x)).sum()

    def eigenvalue_prox(self, eigenvalues: Array, step: Array) -> Array:
        root = jnp.sqrt(eigenvalues**2 + 4 * step)
        return jnp.where(eigenvalues > 0, (eigenvalues + root) / 2, 2 * step / (root - eigenvalues))

    def conjugate(self, u: Array) -> Array:
        return jnp.where(self._is_symmetric(u), self.value(-u) - self.side, jnp.inf)

    def describe(self, x: str = "x") -> str:
        return f"−log det {x}"


class SemidefiniteSet(Spectral):
    """No eigenvalue is negative."""

    def value(self, x: Array) -> Array:
        return jnp.where(self._is_semidefinite(self._eigenvalues(x)), 0.0, jnp.inf)

    def formula(self, x: Array) -> Array:
        # A comparison in the matrix's shape gets a multiplier in that shape.
        holds = self._eigenvalues(x)[:, None] >= jnp.zeros((self.side, self.side))
        return jnp.where(jnp.all(holds), 0.0, jnp.inf)

    def gradient(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def eigenvalue_prox(self, eigenvalues: Array, step: Array) -> Array:
        return jnp.maximum(eigenvalues, 0)

    def conjugate(self, u: Array) -> Array:
        return jnp.where(self._is_symmetric(u), self.value(-u), jnp.inf)

    def describe(self, x: str = "x") -> str:
        return f"[{x} ⪰ 0]"
