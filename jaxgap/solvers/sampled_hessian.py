"""The Hessian of f(Ax) + g(x) from a sample of the rows of a dense matrix, as a preconditioner.

With several tasks, params and predictions are matrices with a column for each, and only the Hessian's
diagonal block for each task is kept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.forms.form import Form
from jaxgap.numerics.rounding import eps, finite
from jaxgap.numerics.tree import Array
from jaxgap.operators import Beside, Dense, Operator, Repeated

_WORK = 6
"""A sample of this many times d/n rows makes a Gram matrix about as dear as a pass over the matrix.
To gather a sixteenth of the rows costs as much."""
_LEAST = 10
"""The rows for each column below which a sample says too little."""
_FLOOR = 1e-4
"""The share of the mean curvature that every row is given, for losses that are flat in places."""


class Table(NamedTuple):
    """An operator that is [parts side by side] ⊗ I, for `tasks` columns."""

    parts: list[Dense]
    tasks: int

    @classmethod
    def of(cls, A: Operator) -> "Table | None":
        if isinstance(A, Dense):
            return cls([A], 1)
        if isinstance(A, Repeated) and isinstance(A.inner, Dense):
            return cls([A.inner], A.tasks)
        if not isinstance(A, Beside):
            return None
        left, right = cls.of(A.left), cls.of(A.right)
        if left is None or right is None or left.tasks != right.tasks:
            return None
        return cls(left.parts + right.parts, left.tasks)

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape[0], sum(part.shape[1] for part in self.parts)

    def rows(self, index: Array | None) -> Array:
        matrices = (jnp.asarray(part.matrix) for part in self.parts)
        return jnp.concatenate([matrix if index is None else matrix[index] for matrix in matrices], axis=1)


def curvatures(f: Form, z: Array, tasks: int) -> Array:
    """The diagonal of ∇²f, with a row for each sample. f is a sum over the samples."""
    product = jax.linearize(f.gradient, z)[1]
    if f.separable:
        diagonal = product(jnp.ones_like(z)).reshape(-1, tasks)
    else:
        along = lambda unit: product(jnp.tile(unit, len(z) // tasks)).reshape(-1, tasks) @ unit
        diagonal = jax.lax.map(along, jnp.eye(tasks)).T
    return jnp.maximum(finite(diagonal), 0)


def factorise(table: Table, weights: Array, ridge: Array, *, is_final: bool) -> Array:
    """For each task, the Cholesky factor of about Aᵀ·diag(weights)·A + diag(ridge).

    A Hessian that `is_final` gets the rows that would else be spent on taking it afresh.
    """
    weights = weights + _FLOOR * weights.mean()
    d, n = table.shape
    size = max(min(_WORK * d // n, d // 16), _LEAST * n * (3 if is_final else 1), 1024)
    index, multiples = _sample(weights.sum(axis=1), size)
    rows = table.rows(index)
    squares = jnp.concatenate([part.norms() for part in table.parts]) ** 2
    # The sample may have missed the few rows that make up a column.
    missed = jnp.maximum(squares / 2 - multiples @ rows**2, 0)

    def one(task: tuple[Array, Array]) -> Array:
        weights, ridge = task
        sampled = multiples * (weights if index is None else weights[index])
        gram = jnp.tensordot(rows, sampled[:, None] * rows, (0, 0))
        diagonal = jnp.diag(gram) + weights.mean() * missed + ridge
        diagonal = jnp.where(diagonal > 0, diagonal * (1 + 8 * len(gram) * eps()), 1)
        matrix = jnp.where(jnp.eye(len(gram), dtype=bool), diagonal, gram)
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)

    return jax.lax.map(one, (weights.T, ridge.T))


def _sample(importance: Array, size: int) -> tuple[Array | None, Array]:
    """Rows drawn in proportion to their `importance`, or None for all, and how many rows each stands for.

    There is one draw in each stratum, at places that no period in the data can follow.
    """
    d = len(importance)
    if 1.5 * size >= d:
        return None, jnp.ones(d)
    total, strata = jnp.cumsum(importance), jnp.arange(size, dtype=float)
    width = total[-1] / size
    index = jnp.searchsorted(total, width * (strata + strata * 0.6180339887 % 1)).clip(max=d - 1)
    return index, finite(width / importance[index])


def solve(factors: Array, v: Array) -> Array:
    """The inverse Hessian times `v`, which has a column for each task."""
    return jax.scipy.linalg.cho_solve((factors, True), v.T[:, :, None])[:, :, 0].T
