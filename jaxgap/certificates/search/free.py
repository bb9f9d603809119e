"""The columns F = AN of the free directions, as the searches use them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.forms.protocols import Certifiable
from jaxgap.model import Model
from jaxgap.numerics.rounding import Inexact, eps
from jaxgap.numerics.tree import Array
from jaxgap.operators import Dense, Ones, Operator, Repeated
from jaxgap.proof.fenchel.free import FreeBlock, projected

_MOST_DIRECTIONS = 5000
"""Directions that are no graph need a dense square matrix of this side."""
_SMALL = 2**22
"""In entries."""


class FreeColumns(FreeBlock):
    """The proof's block, with plain products. A few columns are stored; `A` is never densified for many."""

    static = ("cancellable",)
    matrix: Dense | None

    def __init__(self, model: Model):
        free = model.free()
        A = model.A
        k = free.dimension
        self.levels = model.levels()
        self.cancellable = k <= A.shape[0] and (k <= _MOST_DIRECTIONS or self.levels is not None)
        are_few = k <= 8 or 2 * k * A.shape[0] <= A.stored
        if not A.has_entries:
            # A product with its errors is dear, and a loss that couples its entries needs two a column.
            are_few = not model.f.separable and k * max(A.shape) <= max(A.stored, _SMALL)
        is_stored = self.cancellable and self.levels is None and are_few and A.part_from(free.first) is A
        super().__init__(Certifiable.of(model.g), A, free, Dense if is_stored else None)
        self.norms = A.norms()[self.coordinates]
        if self.basis is not None:
            self.norms = jnp.concatenate([self.norms, jnp.abs(self.basis) @ A.norms()])

    def apply(self, A: Operator, y: Array) -> Array:
        """Fy."""
        if self.matrix is not None:
            return self.matrix.apply(y)
        part = A.part_from(self.first)
        index = self.coordinates - (A.shape[1] - part.shape[1])
        x = jnp.zeros(part.shape[1]).at[index].set(y[: len(index)])
        return part.apply(x if self.basis is None else x + y[len(self.coordinates) :] @ self.basis)

    def adjoint(self, A: Operator, w: Array) -> Array:
        """Fᵀw."""
        if self.matrix is not None:
            return self.matrix.adjoint(w)
        part = A.part_from(self.first)
        return self.along(Inexact.exact(part.adjoint(w)), A.shape[1] - part.shape[1]).value


def are_intercepts(A: Operator, first: int) -> bool:
    """Whether the columns from `first` on are intercepts, which are orthogonal and need no storing.

    This goes by the operator's class, not its entries: a stored column of ones is a free column like any.
    """
    part = A.part_from(first)
    return isinstance(part.inner if isinstance(part, Repeated) else part, Ones)


def free_columns(model: Model) -> FreeColumns | None:
    return FreeColumns(model) if model.free().dimension else None


class Whitened(NamedTuple):
    directions: Array
    is_clean: Array


def whiten(
    block: FreeColumns, A: Operator, curvature: Callable[[Array], Array], directions: Array
) -> Whitened:
    """Recombines `directions` so that the Hessian along them is the identity, and says if it now is.

    One round of Cholesky resolves a condition number of 1/√eps; a further round goes on from there.
    """
    k = len(directions)

    def product(y: Array) -> Array:
        return block.adjoint(A, curvature(block.apply(A, y)))

    hessian = jax.lax.map(product, directions, batch_size=min(k, 64)) @ directions.T
    diagonal = jnp.diag(hessian)
    scale = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 1)
    shift = 4 * (k + np.sqrt(A.shape[0])) * eps()
    factor = jnp.linalg.cholesky(scale[:, None] * hessian * scale + shift * jnp.eye(k))
    whitened = jax.scipy.linalg.solve_triangular(factor, scale[:, None] * directions, lower=True)
    usable = jnp.isfinite(whitened).all()
    clean = usable & (jnp.diag(factor).min() ** 2 > jnp.minimum(100 * k * shift, 0.25))
    return Whitened(jnp.where(usable, whitened, directions), clean)


def dependent(block: FreeColumns | None, A: Operator) -> Array:
    """Whether the columns of F are dependent, or so nearly that rounding hides the difference."""
    if block is None or not block.cancellable:
        return jnp.bool_(block is not None)
    if block.levels is not None:  # The nodes are grounded, and the search has dropped the border's spares.
        return jnp.bool_(False)
    if are_intercepts(A, block.first):
        return jnp.bool_(False)
    k = block.dimension
    if k == 1 and block.basis is None:
        return block.norms[0] == 0

    def again(_: Array, found: Whitened) -> Whitened:
        return whiten(block, A, lambda v: v, found.directions)

    directions, clean = jax.lax.fori_loop(0, 3, again, Whitened(jnp.eye(k), jnp.bool_(False)))
    w = jnp.ones(A.shape[0]) / np.sqrt(A.shape[0])
    return ~(clean & (projected(directions, block.residual(A, Inexact.exact(w))).error.sum() < eps() ** 0.25))
