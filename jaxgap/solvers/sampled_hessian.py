"""The Hessian of f(Ax) + g(x) from a sample of the rows of a dense matrix, as a preconditioner.

With several tasks, params and predictions are matrices with a column for each, and only the Hessian's
diagonal block for each task is kept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.forms.form import Form
from jaxgap.numerics.hints import takes_hints
from jaxgap.numerics.rounding import eps, finite
from jaxgap.numerics.tree import Array, is_eager, on_host
from jaxgap.operators import Beside, Dense, Operator, Repeated

_WORK = 6
"""A sample of this many times d/n rows makes a Gram matrix about as dear as a pass over the matrix.
To gather a sixteenth of the rows costs as much."""
_LEAST = 10
"""The rows for each column below which a sample says too little."""
_WIDEST_GRAM = 400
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


def factorise(table: Table, weights: Array, ridge: Array) -> Array:
    """For each task, the Cholesky factor of about Aᵀ·diag(weights)·A + diag(ridge)."""
    weights = weights + _FLOOR * weights.mean()
    index, multiples = _sample(weights.sum(axis=1), table.shape[1])
    rows = table.rows(index)
    squares = jnp.concatenate([part.norms() for part in table.parts]) ** 2
    # The sample may have missed the few rows that make up a column.
    missed = jnp.maximum(squares / 2 - multiples @ rows**2, 0)

    def one(task: tuple[Array, Array]) -> Array:
        weights, ridge = task
        sampled = multiples * (weights if index is None else weights[index])
        gram = jnp.tensordot(rows, sampled[:, None] * rows, (0, 0))
        return _factor(gram, weights.mean() * missed + ridge)

    return jax.lax.map(one, (weights.T, ridge.T))


def factorise_known(hessian: Array, ridge: Array) -> Array:
    """For each task, the Cholesky factor of `hessian` + diag(ridge)."""
    return jax.lax.map(lambda own: _factor(hessian, own), ridge.T)


def _factor(gram: Array, ridge: Array) -> Array:
    diagonal = jnp.diag(gram) + ridge
    diagonal = jnp.where(diagonal > 0, diagonal * (1 + 8 * len(gram) * eps()), 1)
    matrix = jnp.where(jnp.eye(len(gram), dtype=bool), diagonal, gram)
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def whole_gram(table: Table) -> np.ndarray | None:
    """AᵀA by NumPy, which unlike XLA uses the symmetry. None if it is traced, dear, or no news."""
    (d, n), parts = table.shape, table.parts
    if not (is_eager() and takes_hints() and on_host(parts)) or n > _WIDEST_GRAM or _sample_size(d, n) == d:
        return None
    matrices = [np.asarray(part.matrix) for part in parts]
    blocks = {(i, j): a.T @ b for i, a in enumerate(matrices) for j, b in enumerate(matrices) if i >= j}
    places = range(len(parts))
    return np.block([[blocks[i, j] if i >= j else blocks[j, i].T for j in places] for i in places])


def _sample_size(d: int, n: int) -> int:
    size = max(min(_WORK * d // n, d // 16), _LEAST * n, 1024)
    return d if 1.5 * size >= d else size


def _sample(importance: Array, n: int) -> tuple[Array | None, Array]:
    """Rows drawn in proportion to their `importance`, or None for all, and how many rows each stands for.

    There is one draw in each stratum, at places that no period in the data can follow.
    """
    d = len(importance)
    if (size := _sample_size(d, n)) == d:
        return None, jnp.ones(d)
    total, strata = jnp.cumsum(importance), jnp.arange(size, dtype=float)
    width = total[-1] / size
    index = jnp.searchsorted(total, width * (strata + strata * 0.6180339887 % 1)).clip(max=d - 1)
    return index, finite(width / importance[index])


def solve(factors: Array, v: Array) -> Array:
    """The inverse Hessian times `v`, which has a column for each task."""
    return jax.scipy.linalg.cho_solve((factors, True), v.T[:, :, None])[:, :, 0].T
