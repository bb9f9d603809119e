"""Operators made of others: for matrix params, an intercept, and a loss in several parts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.matrix import pick
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Array, PyTree, T
from jaxgap.operators.base import Operator, Visit
from jaxgap.operators.dense import Dense


class Repeated(Operator):
    """X ↦ AX for a matrix X with `tasks` columns; X and AX are flattened row by row."""

    static = ("tasks",)

    def __init__(self, inner: Operator, tasks: int):
        self.inner = inner
        self.tasks = tasks
        self.shape = (inner.shape[0] * tasks, inner.shape[1] * tasks)

    @property
    def stored(self) -> int:
        return self.inner.stored * self.tasks

    def apply(self, x: Array) -> Array:
        return self.inner.apply_to_each(x.reshape(-1, self.tasks)).ravel()

    def adjoint(self, w: Array) -> Array:
        return jax.vmap(self.inner.adjoint, 1, 1)(w.reshape(-1, self.tasks)).ravel()

    def apply_with_error(self, x: Array) -> tuple[Array, Array]:
        z, errors = self._for_each_task(self.inner.apply_with_error, x)
        return z, rounding.norm(errors)

    def adjoint_with_error(self, w: Inexact) -> Inexact:
        return self._for_each_task(self.inner.adjoint_with_error, w)

    def _for_each_task(self, product: Callable[[PyTree], PyTree], vectors: PyTree) -> PyTree:
        """The tasks share one pass over a dense matrix. Else they take turns, which spares memory."""
        columns = jax.tree.map(lambda vector: vector.reshape(-1, self.tasks).T, vectors)
        if isinstance(self.inner, Dense):
            results = jax.vmap(product)(columns)
        else:
            results = jax.lax.map(product, columns)
        return jax.tree.map(lambda result: result.T.ravel(), results)

    def norms(self) -> Array:
        return jnp.repeat(self.inner.norms(), self.tasks)

    def columns(self, index: Array) -> Array:
        task = jax.nn.one_hot(index % self.tasks, self.tasks)
        return (self.inner.columns(index // self.tasks)[:, :, None] * task[:, None]).reshape(len(index), -1)

    @property
    def walkable(self) -> bool:
        return self.inner.walkable

    def fold(self, j: Array, visit: Visit[T], carry: T) -> T:
        def in_task(carry: T, i: Array, entry: Array) -> T:
            return visit(carry, i * self.tasks + j % self.tasks, entry)

        return self.inner.fold(j // self.tasks, in_task, carry)

    def transpose(self) -> "Repeated":
        return Repeated(self.inner.transpose(), self.tasks)

    def describe(self) -> str:
        return f"{self.inner.describe()}, for each of {self.tasks} columns"


class Beside(Operator):
    """[left, right]."""

    def __init__(self, left: Operator, right: Operator):
        self.left = left
        self.right = right
        self.shape = (left.shape[0], left.shape[1] + right.shape[1])

    def apply(self, x: Array) -> Array:
        split = self.left.shape[1]
        return self.left.apply(x[:split]) + self.right.apply(x[split:])

    def adjoint(self, w: Array) -> Array:
        return jnp.concatenate([self.left.adjoint(w), self.right.adjoint(w)])

    def apply_with_error(self, x: Array) -> tuple[Array, Array]:
        split = self.left.shape[1]
        a, error_a = self.left.apply_with_error(x[:split])
        b, error_b = self.right.apply_with_error(x[split:])
        return a + b, error_a + error_b + rounding.norm(rounding.relative(a + b))

    def adjoint_with_error(self, w: Inexact) -> Inexact:
        left = self.left.adjoint_with_error(w)
        right = self.right.adjoint_with_error(w)
        return Inexact(*map(jnp.append, left, right))

    def norms(self) -> Array:
        return jnp.concatenate([self.left.norms(), self.right.norms()])

    def columns(self, index: Array) -> Array:
        split = self.left.shape[1]
        left = self.left.columns(jnp.minimum(index, split - 1))
        return jnp.where((index < split)[:, None], left, self.right.columns(jnp.maximum(index - split, 0)))

    def part_from(self, column: int) -> Operator:
        return self.right if column >= self.left.shape[1] else self

    @property
    def walkable(self) -> bool:
        return self.left.walkable and self.right.walkable

    def fold(self, j: Array, visit: Visit[T], carry: T) -> T:
        split = self.left.shape[1]
        return self.right.fold(j - split, visit, self.left.fold(jnp.where(j < split, j, -1), visit, carry))

    def transpose(self) -> "Stacked":
        return Stacked(self.left.transpose(), self.right.transpose())

    def describe(self) -> str:
        return f"{self.left.describe()}, beside {self.right.describe()}"


class Stacked(Operator):
    """[top; bottom]."""

    def __init__(self, top: Operator, bottom: Operator):
        self.top = top
        self.bottom = bottom
        self.shape = (top.shape[0] + bottom.shape[0], top.shape[1])

    def apply(self, x: Array) -> Array:
        return jnp.concatenate([self.top.apply(x), self.bottom.apply(x)])

    def adjoint(self, w: Array) -> Array:
        split = self.top.shape[0]
        return self.top.adjoint(w[:split]) + self.bottom.adjoint(w[split:])

    def apply_with_error(self, x: Array) -> tuple[Array, Array]:
        a, error_a = self.top.apply_with_error(x)
        b, error_b = self.bottom.apply_with_error(x)
        return jnp.concatenate([a, b]), error_a + error_b

    def adjoint_with_error(self, w: Inexact) -> Inexact:
        split = self.top.shape[0]
        top = self.top.adjoint_with_error(pick(w, slice(split)))
        bottom = self.bottom.adjoint_with_error(pick(w, slice(split, None)))
        return rounding.add(top, bottom)

    def norms(self) -> Array:
        return jnp.hypot(self.top.norms(), self.bottom.norms()) * (1 + rounding.growth(6))

    def columns(self, index: Array) -> Array:
        return jnp.concatenate([self.top.columns(index), self.bottom.columns(index)], axis=1)

    @property
    def walkable(self) -> bool:
        return self.top.walkable and self.bottom.walkable

    def fold(self, j: Array, visit: Visit[T], carry: T) -> T:
        def below(carry: T, i: Array, entry: Array) -> T:
            return visit(carry, i + self.top.shape[0], entry)

        return self.bottom.fold(j, below, self.top.fold(j, visit, carry))

    def transpose(self) -> Beside:
        return Beside(self.top.transpose(), self.bottom.transpose())

    def describe(self) -> str:
        return f"{self.top.describe()}, above {self.bottom.describe()}"


class Negated(Operator):
    """−A."""

    def __init__(self, inner: Operator):
        self.inner = inner
        self.shape = inner.shape

    def apply(self, x: Array) -> Array:
        return -self.inner.apply(x)

    def adjoint(self, w: Array) -> Array:
        return -self.inner.adjoint(w)

    def apply_with_error(self, x: Array) -> tuple[Array, Array]:
        return self.inner.apply_with_error(-x)

    def adjoint_with_error(self, w: Inexact) -> Inexact:
        return self.inner.adjoint_with_error(Inexact(-w.value, w.error))

    def norms(self) -> Array:
        return self.inner.norms()

    def columns(self, index: Array) -> Array:
        return -self.inner.columns(index)

    @property
    def walkable(self) -> bool:
        return self.inner.walkable

    def fold(self, j: Array, visit: Visit[T], carry: T) -> T:
        return self.inner.fold(j, lambda carry, i, entry: visit(carry, i, -entry), carry)

    def transpose(self) -> "Negated":
        return Negated(self.inner.transpose())

    def describe(self) -> str:
        return f"minus {self.inner.describe()}"
