"""The Hessian of f(Ax) + g(x) from a sample of the rows of a dense matrix, as a preconditioner.

With several tasks, params and predictions are matrices with a column for each, and only the Hessian's
diagonal block for each task is kept.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp

from jaxgap.forms.form import Form
from jaxgap.forms.multinomial import MultinomialLoss
from jaxgap.numerics.descent import Point
from jaxgap.numerics.rounding import eps, finite
from jaxgap.numerics.scalar import signs
from jaxgap.numerics.tree import Array
from jaxgap.operators import Beside, Dense, Operator, Repeated, tall
from jaxgap.operators.dense import Narrow
from jaxgap.operators.tabulated import Tabulated

_WORK = 6
"""A sample of this many times d/n rows makes a Gram matrix about as dear as a pass over the matrix.
To gather a sixteenth of the rows costs as much."""
_LEAST = 10
"""The rows for each column below which a sample says too little."""
_GLANCE = 256
"""The rows that show whether some others make up most of a column."""
_FLOOR = 1e-4
"""The share of the mean curvature that every row is given, for losses that are flat in places."""


class Table(NamedTuple):
    """An operator that is [parts side by side] ⊗ I, for `tasks` columns; or that once it is `arranged`."""

    parts: list[Dense]
    tasks: int
    arranged: Tabulated | None = None

    @classmethod
    def of(cls, A: Operator) -> "Table | None":
        if isinstance(A, Dense):
            return cls([A], 1)
        if isinstance(A, Repeated) and isinstance(A.inner, Dense):
            return cls([A.inner], A.tasks)
        if isinstance(A, Tabulated) and (inner := cls.of(A.inner)) is not None:
            return inner._replace(arranged=A)
        if not isinstance(A, Beside):
            return None
        left = cls.of(A.left)
        right = cls.of(A.right)
        if left is None or right is None or left.tasks != right.tasks:
            return None
        return cls(left.parts + right.parts, left.tasks)

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape[0], sum(part.shape[1] for part in self.parts)

    @property
    def sharded(self) -> bool:
        """Whether the matrix may lie on several devices, which then exchange only a sample of its rows."""
        return any(part.sharded for part in self.parts)

    def by_feature(self, x: Array) -> Array:
        """Returns params as a matrix with a column for each task."""
        if self.arranged is None:
            return x.reshape(-1, self.tasks)
        return x[self.arranged.order]

    def flat(self, matrix: Array) -> Array:
        """Undoes `by_feature`."""
        if self.arranged is None:
            return matrix.ravel()
        return matrix.ravel()[self.arranged.places]

    def bending(self, f: Form, z: Array) -> Callable[[Array], Array]:
        """Returns the product with ∇²f(z), for matrices with a row for each sample."""
        product = jax.linearize(f.gradient, z)[1]

        def times(moves: Array) -> Array:
            if self.arranged is None:
                return product(moves.ravel()).reshape(moves.shape)
            return self.arranged.as_rows(product(self.arranged.from_rows(moves.ravel()))).reshape(moves.shape)

        return times

    def rows(self, index: Array | None) -> Array:
        """In the dtype of the first part's products."""
        wanted = slice(self.shape[0]) if index is None else index
        blocks = [jnp.asarray(part.rows)[wanted] for part in self.parts]
        dtype = float if isinstance(self.parts[0], Narrow) else blocks[0].dtype
        return jnp.concatenate(blocks, axis=1, dtype=dtype)

    def gram(self) -> Array:
        """AᵀA, with no copy of the first part."""
        first, *others = self.parts
        gram = first.gram()
        if not others:
            return gram
        rest = self._replace(parts=others).rows(None)
        cross = jax.vmap(first.adjoint, 1, 1)(rest)
        return jnp.block([[gram, cross], [cross.T, tall.sum_over_rows(rest, rest)]])

    @property
    def squares(self) -> Array:
        """The squared norms of the columns."""
        return jnp.concatenate([part.norms() for part in self.parts]) ** 2

    def leverage(self) -> Array:
        """Each row's share of the columns' squares, over the mean share.

        If a few rows are typical of all, ones stand for it, which spares a pass.
        """
        d, n = self.shape

        def shares(part: Dense) -> Array:
            return jnp.sum((part.rows * finite(1 / part.norms())) ** 2, axis=1)[:d]

        if self.sharded:
            return d / n * sum(map(shares, self.parts))
        few = self.rows(jnp.arange(0, d, d // _GLANCE | 1))
        ratios = d * jnp.mean(few**2, axis=0) / self.squares
        is_uneven = jnp.any((ratios < 0.5) | (ratios > 2))
        return jax.lax.cond(is_uneven, lambda: d / n * sum(map(shares, self.parts)), lambda: jnp.ones(d))


def has_own_curvatures(f: Form, table: Table) -> TypeGuard[MultinomialLoss]:
    """Returns whether the slopes of f give its curvatures, with no product with its Hessian."""
    return isinstance(f, MultinomialLoss) and f.classes == table.tasks and table.arranged is None


def curvatures(f: Form, point: Point, table: Table) -> tuple[Array, Array]:
    """Returns the diagonal of ∇²f with a row for each sample, and whether f ignores a shift of each row.

    The diagonal is exact for a sum over the samples. Where f couples them, as Cox's loss does, random signs
    make the other samples' shares cancel on average (Bekas, Kokiopoulou and Saad, 2007).
    """
    if has_own_curvatures(f, table):
        return jnp.maximum(finite(f.curvatures(point.w)), 0), jnp.bool_(True)
    times = table.bending(f, point.z)
    rows = table.shape[0]
    if f.separable:
        return jnp.maximum(finite(times(jnp.ones((rows, table.tasks)))), 0), jnp.bool_(False)
    flips = signs(0, (rows, 1))

    def along(unit: Array) -> Array:
        return (flips * times(flips * unit)) @ unit

    diagonal = jnp.maximum(finite(jax.lax.map(along, jnp.eye(table.tasks)).T), 0)
    shifted = times(jnp.tile(flips, table.tasks))
    return diagonal, jnp.abs(shifted).sum() < eps() ** 0.5 * diagonal.sum()


def factorise(
    table: Table, leverage: Array, weights: Array, ridge: Array, fallback: Array, *, is_final: bool
) -> Array:
    """For each task, the Cholesky factor of about Aᵀ·diag(weights)·A + diag(ridge).

    Where all weights are zero, the `fallback` stands for them. A Hessian that `is_final` gets the rows that
    would else be spent on taking it afresh.
    """
    d, n = table.shape
    means = weights.mean(axis=0)
    floor = jnp.where(means.any(), _FLOOR * means.mean(), fallback)
    size = max(min(_WORK * d // n, d // 16), _LEAST * n * (3 if is_final else 1), 1024)
    if table.sharded:
        size = min(size, max(d // 16, 1))
    # A row that makes up much of a column matters to it, however little curvature f has there.
    importance = (weights + floor).sum(axis=1) * leverage + means.sum() * jnp.maximum(leverage - 1, 0)
    index, multiples = _sample(importance, size)
    rows = table.rows(index)
    squares = table.squares
    # The sample may have missed the few rows that make up a column.
    missed = jnp.maximum(squares / 2 - multiples.astype(rows.dtype) @ rows**2, 0)

    def one(task: tuple[Array, Array, Array]) -> Array:
        sampled, mean, ridge = task
        weighted = jnp.sqrt(sampled).astype(rows.dtype)[:, None] * rows
        gram = tall.sum_over_rows(weighted, weighted).astype(ridge.dtype)
        rounding = 4 * n**0.5 * float(jnp.finfo(rows.dtype).eps)
        diagonal = jnp.diag(gram) * (1 + rounding) + mean * missed + ridge
        return _factor(gram if index is None else _signal(gram, diagonal, len(rows)) * gram, diagonal)

    sampled = multiples[:, None] * (floor + (weights if index is None else weights[index]))
    return jax.lax.map(one, (sampled.T, means + floor, ridge.T))


def factorise_exactly(table: Table, weight: Array, ridge: Array) -> Array:
    """For each task, the Cholesky factor of weight·AᵀA + diag(ridge)."""
    gram = weight * table.gram()
    return jax.lax.map(lambda own: _factor(gram, jnp.diag(gram) + own), ridge.T)


def _factor(gram: Array, diagonal: Array) -> Array:
    """Of `gram` with another `diagonal`, raised by enough that rounding lets it factor."""
    diagonal = jnp.where(diagonal > 0, diagonal * (1 + 8 * len(gram) * eps()), 1)
    matrix = jnp.where(jnp.eye(len(gram), dtype=bool), diagonal, gram)
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _signal(gram: Array, diagonal: Array, size: int) -> Array:
    """The share of the off-diagonal entries to keep: none, if a sample of this size shows only its own noise.

    That noise adds about 1/size to each squared correlation (Ledoit and Wolf, 2004). The share nears one much
    faster than theirs, since shrinking would hide the small eigenvalues of correlated columns.
    """
    n = len(gram)
    squares = jnp.where(jnp.eye(n, dtype=bool), 0, finite(gram / diagonal * gram / diagonal[:, None])).sum()
    return 1 - jnp.fmin(1.2 * n * (n - 1) / size / squares, 1) ** 6


def _sample(importance: Array, size: int) -> tuple[Array | None, Array]:
    """Rows drawn in proportion to their `importance`, or None for all, and how many rows each stands for.

    Rows that are `size` apart form a stratum, which so spans data that are sorted. There is one draw in each,
    at places that no period in the data can follow.
    """
    d = len(importance)
    if 1.5 * size >= d:
        return None, jnp.ones(d)
    layers = tall.padded(importance, d + -d % size).reshape(-1, size)
    totals = layers.sum(axis=0)
    strata = jnp.arange(size)

    def passes(left: Array, layer: Array) -> tuple[Array, Array]:
        return left - layer, left >= layer

    is_passed = jax.lax.scan(passes, totals * (strata * 0.6180339887 % 1), layers[:-1])[1]
    index = is_passed.sum(axis=0) * size + strata
    return index, finite(totals / layers.ravel()[index])


def solve(factors: Array, v: Array) -> Array:
    """The inverse Hessian times `v`, which has a column for each task."""
    return jax.scipy.linalg.cho_solve((factors, True), v.T[:, :, None])[:, :, 0].T
