"""Some columns of an operator, as a working set needs them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.numerics.hints import native
from jaxgap.numerics.scalar import at, one_by_one, put
from jaxgap.numerics.tree import Array, T
from jaxgap.operators.base import Operator, Visit


class Gathered(NamedTuple):
    """Columns copied into a dense `matrix`."""

    matrix: Array

    @property
    def walkable(self) -> bool:
        return False

    def apply(self, x: Array) -> Array:
        return self.matrix @ x

    def adjoint(self, w: Array) -> Array:
        return w @ self.matrix

    def squares(self, weights: Array) -> Array:
        return jnp.sum(weights[:, None] * self.matrix**2, axis=0)

    def inner(self, weights: Array, other: Array) -> Array:
        if jnp.ndim(weights) == 0:
            return weights * jnp.tensordot(self.matrix, other, (0, 0))
        return jnp.tensordot(self.matrix, weights[:, None] * other, (0, 0))


class Selection(NamedTuple):
    """The distinct columns `index[:count]` of `operator`, left where they are; the other slots are zero.

    For a `walkable` operator the work is in proportion to the entries of those columns.
    """

    operator: Operator
    index: Array
    count: Array

    @property
    def live(self) -> Array:
        return jnp.arange(len(self.index)) < self.count

    @property
    def walkable(self) -> bool:
        return self.operator.walkable

    def _each(self, visit: Callable[[Array, Array], Array], *shape: int) -> Array:
        """Takes an array of zeros through `visit`, for each live slot."""
        zeros = jnp.zeros(shape)
        return native(lambda: jax.lax.fori_loop(0, self.count, visit, zeros))

    def fold(self, slot: Array, visit: Visit[T], carry: T, *, unless: Array = False) -> T:
        return self.operator.fold(jnp.where(unless, -1, at(self.index, slot)), visit, carry)

    def dot(self, slot: Array, w: Array) -> Array:
        """⟨column, w⟩, in two sums that take turns, so that an addition need not wait for the last."""
        visit = lambda sums, i, entry: (sums[1], sums[0] + entry * at(w, i))
        return jnp.add(*self.fold(slot, visit, (jnp.zeros(()), jnp.zeros(()))))

    def add(self, slot: Array, factor: Array, z: Array, weights: Array = 1.0) -> Array:
        """z + factor·weights·column."""
        visit = lambda z, i, entry: put(z, i, at(z, i) + factor * entry * at(weights, i))
        return self.fold(slot, visit, z, unless=factor == 0)

    def apply(self, x: Array) -> Array:
        d, n = self.operator.shape
        if not self.walkable:
            return self.operator.apply(jnp.zeros(n).at[self.index].set(jnp.where(self.live, x, 0)))
        return self._each(lambda slot, z: self.add(slot, at(x, slot), z), d)

    def adjoint(self, w: Array) -> Array:
        if not self.walkable:
            return jnp.where(self.live, self.operator.adjoint(w)[self.index], 0)
        return self._each(lambda slot, u: put(u, slot, self.dot(slot, w)), len(self.index))

    def squares(self, weights: Array) -> Array:
        """Σᵢ weights[i]·column[i]² for each column; an estimate unless they are `walkable`."""
        if not self.walkable:
            return weights.mean() * self.operator.norms()[self.index] ** 2
        visit = lambda total, i, entry: total + entry * entry * at(weights, i)
        one = lambda slot, sums: put(sums, slot, self.fold(slot, visit, jnp.zeros(())))
        return self._each(one, len(self.index))

    def inner(self, weights: Array, other: Array) -> Array:
        """Wᵀ·diag(weights)·other for `walkable` columns W, in one vector operation for each entry."""
        visit = lambda total, i, entry: total + entry * at(weights, i) * at(other, i)
        one = lambda slot, sums: put(sums, slot, self.fold(slot, visit, jnp.zeros(other.shape[1])))
        return self._each(one, len(self.index), other.shape[1])

    def gathered(self) -> Gathered:
        if not self.walkable:
            return Gathered(self.operator.columns(self.index).T)
        d, size = self.operator.shape[0], len(self.index)

        def fill(slot: Array, flat: Array) -> Array:
            visit = lambda flat, i, entry: put(flat, i * size + slot, at(flat, i * size + slot) + entry)
            return self.fold(slot, visit, flat)

        return Gathered(self._each(fill, d * size).reshape(d, size))


Columns = Gathered | Selection


def _everything(A: Operator) -> Selection:
    return Selection(A, jnp.arange(A.shape[1], dtype=jnp.int32), A.shape[1])


def swift_apply(A: Operator, x: Array) -> Array:
    """Ax for a `walkable` operator, at no cost for the zeros of x. It has no derivative."""
    return one_by_one(lambda A, x: _everything(A).apply(x))(A, x)


def swift_adjoint(A: Operator, w: Array) -> Array:
    """Aᵀw, with no derivative. Long sparse columns are summed faster one by one than by a scatter."""
    if not A.walkable or A.stored < 16 * A.shape[1]:
        return A.adjoint(w)
    return one_by_one(lambda A, w: _everything(A).adjoint(w))(A, w)
