"""The one interface to `A`: a linear map from flat params x to flat predictions z."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxgap import released
from jaxgap.numerics.normwise_error import Rounded
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Array, Node, T

Visit = Callable[[T, Array, Array], T]
"""Takes a carry, a row and the entry in that row to the next carry."""


class Operator(Node):
    """A linear map with `shape` (d, n).

    It is the proof's `Map`, and keeps the promises made there.
    """

    static: ClassVar[tuple[str, ...]] = ("shape",)
    released_names = released.OPERATOR_METHODS
    shape: tuple[int, int]
    _entries: Array = None
    """The user's own matrix, uncast, for a map inside a function. Flattening drops it."""

    @property
    def parts(self) -> list["Operator"]:
        """The operators that this one is made of."""
        return [part for part in vars(self).values() if isinstance(part, Operator)]

    @property
    def stored(self) -> int:
        """How many numbers a product reads."""
        return sum(part.stored for part in self.parts)

    @property
    def walkable(self) -> bool:
        """Whether `fold` exists, and is the cheap way to reach a few columns."""
        return False

    @property
    def sharded(self) -> bool:
        """Whether the entries may lie on several devices, so that columns must not be gathered."""
        return any(part.sharded for part in self.parts)

    @property
    def has_entries(self) -> bool:
        """Whether the columns are read, with no rounding, rather than computed."""
        return all(part.has_entries for part in self.parts)

    def apply(self, x: Array) -> Array:
        """Ax."""
        raise NotImplementedError

    def apply_to_each(self, X: Array) -> Array:
        """AX, for a matrix X."""
        return jax.vmap(self.apply, 1, 1)(X)

    def adjoint(self, w: Array) -> Array:
        """Aᵀw."""
        raise NotImplementedError

    def apply_with_error(self, x: Array) -> tuple[Array, Array]:
        """Ax, and a bound on the Euclidean norm of its error."""
        raise NotImplementedError

    def adjoint_with_error(self, w: Inexact) -> Inexact:
        """Aᵀw, for every w in the box."""
        raise NotImplementedError

    def adjoint_in_norm(self, w: Inexact) -> Rounded:
        """The same, with a part of its error in the Euclidean norm where that is tighter."""
        return Rounded(self.adjoint_with_error(w))

    def norms(self) -> Array:
        """The Euclidean norm of each column; an estimate where the entries are not stored."""
        raise NotImplementedError

    def columns(self, index: Array) -> Array:
        """The columns `index` as the rows of a dense matrix."""
        return jax.vmap(lambda j: self.apply((jnp.arange(self.shape[1]) == j).astype(float)))(index)

    def part_from(self, column: int) -> "Operator":
        """The last columns of A, from `column` or an earlier one on: as few as A keeps apart."""
        return self

    def fold(self, j: Array, visit: Visit[T], carry: T) -> T:
        """Visits the entries of column `j` in a scalar loop; a negative `j` has none.

        Methods call it through `Columns`. `visit` may also be given zeros, in any row.
        """
        raise NotImplementedError

    def transpose(self) -> "Operator":
        """Aᵀ."""
        raise NotImplementedError

    def describe(self) -> str:
        raise NotImplementedError
