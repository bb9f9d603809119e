"""Some columns of an operator, as a working set needs them."""

import jax
import jax.numpy as jnp

from jaxgap.numerics.hints import is_on_cpu
from jaxgap.numerics.scalar import at, one_by_one, put
from jaxgap.numerics.tree import Array, T
from jaxgap.operators import tall
from jaxgap.operators.base import Operator, Visit
from jaxgap.operators.columns import Columns
from jaxgap.operators.dense import Dense


class Gathered(Columns):
    """Columns of length `d` in a dense `matrix`, which may go on with rows of zeros."""

    def __init__(self, matrix: Array, d: int):
        self.matrix = matrix
        self.shape = (d, matrix.shape[1])

    def _padded(self, array: Array) -> Array:
        return tall.padded(array, len(self.matrix))

    def column(self, j: Array) -> Array:
        return self.matrix[: self.shape[0], j]

    def apply(self, x: Array) -> Array:
        return (self.matrix @ x)[: self.shape[0]]

    def adjoint(self, w: Array) -> Array:
        return tall.sum_over_rows(self._padded(w), self.matrix)

    def squares(self, weights: Array) -> Array:
        return jnp.sum(self._padded(weights)[:, None] * self.matrix**2, axis=0)

    def inner(self, weights: Array, other: Array) -> Array:
        if jnp.ndim(weights) == 0:
            return weights * tall.sum_over_rows(self.matrix, self._padded(other))
        return tall.sum_over_rows(self.matrix, self._padded(weights)[:, None] * self._padded(other))


class Selection(Columns):
    """The distinct columns `index[:taken]` of `operator`, left where they are."""

    def __init__(self, operator: Operator, index: Array, taken: Array):
        self.operator = operator
        self.index = index
        self.taken = taken
        self.shape = (operator.shape[0], len(index))

    @property
    def walkable(self) -> bool:
        return self.operator.walkable

    @property
    def count(self) -> Array:
        return self.taken

    @property
    def live(self) -> Array:
        return jnp.arange(len(self.index)) < self.taken

    def fold(self, j: Array, visit: Visit[T], carry: T, *, unless: Array = False) -> T:
        # XLA would look the column up again for each use, and makes no single kernel of independent lookups.
        column = jax.lax.optimization_barrier(jnp.where(unless, -1, at(self.index, j)))
        return self.operator.fold(column, visit, carry)

    def apply(self, x: Array) -> Array:
        if self.walkable:
            return super().apply(x)
        spread = jnp.zeros(self.operator.shape[1]).at[self.index].set(jnp.where(self.live, x, 0))
        return self.operator.apply(spread)

    def adjoint(self, w: Array) -> Array:
        if self.walkable:
            return super().adjoint(w)
        return jnp.where(self.live, self.operator.adjoint(w)[self.index], 0)

    def squares(self, weights: Array) -> Array:
        """An estimate, unless the columns are `walkable`."""
        if self.walkable:
            return super().squares(weights)
        return weights.mean() * self.operator.norms()[self.index] ** 2

    def gathered(self) -> Gathered:
        A = self.operator
        d, size = self.shape
        if isinstance(A, Dense) and A.is_all(self.index):
            return Gathered(A.rows, d)
        height = tall.padded_height(d, size)
        if not self.walkable:
            return Gathered(tall.padded(A.columns(self.index).T, height), d)

        def fill(j: Array, flat: Array) -> Array:
            return self.fold(j, lambda flat, i, a: put(flat, i * size + j, at(flat, i * size + j) + a), flat)

        return Gathered(self._each(fill, height * size).reshape(height, size), d)


def _everything(A: Operator) -> Selection:
    return Selection(A, jnp.arange(A.shape[1], dtype=jnp.int32), A.shape[1])


def swift_apply(A: Operator, x: Array) -> Array:
    """Ax for a `walkable` operator: on the CPU, at no cost for the zeros of x. It has no derivative."""
    if not is_on_cpu():
        return A.apply(x)
    return one_by_one(lambda A, x: _everything(A).apply(x))(A, x)


def swift_adjoint(A: Operator, w: Array) -> Array:
    """Aᵀw, with no derivative. The CPU sums long sparse columns faster one by one than by a scatter."""
    if not (is_on_cpu() and A.walkable) or A.stored < 16 * A.shape[1]:
        return A.adjoint(w)
    return one_by_one(lambda A, w: _everything(A).adjoint(w))(A, w)
