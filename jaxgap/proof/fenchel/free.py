"""The free directions N of g, its slope s along them, and the residual Nᵀ(Aᵀw + s).

g is affine along N, so g*(−Aᵀw) is +inf unless the residual is exactly zero. An intercept is in N.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array, Node
from jaxgap.proof.cuts import Aim, cut_at
from jaxgap.proof.protocols import Convex, Cut, Free, Map


class Admissible(NamedTuple):
    """A cut of f whose true slope has residual zero; its offset is +inf where none was found."""

    cut: Cut
    cost: Array
    """How much cancelling the residual raised the offset."""


class FreeBlock(Node):
    """F = AN, for the `free` directions of g. Where there are none, None stands for it.

    With a way to `store` a matrix, the columns of F are kept. Else they are reached through the part of `A`
    that holds the `first` coordinate which a direction moves, and all later ones.
    """

    static = ("first",)

    def __init__(self, g: Convex, A: Map, free: Free, store: Callable[..., Map] | None):
        self.coordinates = jnp.asarray(free.coordinates)
        self.basis = free.basis
        self.tilt = free.tilt
        self.first = free.first
        self.slope = self.along(g.free_slope())
        self.matrix = None
        self.column_error = None
        if store is None or not (A.has_entries or self.basis is None):
            return
        if not A.has_entries:  # Its columns are products, with their errors.
            units = (self.coordinates[:, None] == jnp.arange(A.shape[1])).astype(float)
            columns, self.column_error = jax.lax.map(A.apply_with_error, units)
            self.matrix = store(columns.T, norms=None)
            return
        if len(self.coordinates):
            columns = A.columns(self.coordinates)
        else:
            columns = jnp.zeros((0, A.shape[0]))
        self.column_error = jnp.zeros(len(columns))
        if self.basis is not None:
            images, errors = jax.lax.map(A.apply_with_error, self.basis)
            # A basis vector that is off by `tilt` moves its image by at most tilt·‖A‖_F.
            errors += self.tilt * rounding.norm(A.norms())
            columns = jnp.concatenate([columns, images])
            self.column_error = jnp.concatenate([self.column_error, errors])
        self.matrix = store(columns.T, norms=A.norms()[self.coordinates] if self.basis is None else None)

    @property
    def dimension(self) -> int:
        return len(self.slope.value)

    def along(self, u: Inexact, start: int = 0) -> Inexact:
        """Nᵀu, given the entries of u from `start` on."""
        index = self.coordinates - start
        own = Inexact(u.value[index], u.error[index])
        if self.basis is None:
            return own
        further = rounding.inner(Inexact(u.value[:, None], u.error[:, None]), self.basis.T)
        further = Inexact(further.value, further.error + self.tilt * rounding.norm(u.magnitude))
        return Inexact(*map(jnp.concatenate, zip(own, further, strict=True)))

    def residual(self, A: Map, w: Inexact) -> Inexact:
        """Nᵀ(Aᵀw + s)."""
        if self.matrix is None:
            part = A.part_from(self.first)
            along = self.along(part.adjoint_with_error(w), A.shape[1] - part.shape[1])
        else:
            along = self.matrix.adjoint_with_error(w)
            along = Inexact(along.value, along.error + self.column_error * rounding.norm(w.magnitude))
        return rounding.add(along, self.slope)


def projected(directions: Array, residual: Inexact) -> Inexact:
    """The product of exact `directions`, one in each row, with a residual."""
    value, error = residual
    error = jnp.abs(directions) @ (error + rounding.relative(value, len(value) + 1))
    return Inexact(directions @ value, error * (1 + growth(len(value))))


def uncancelled(f: Convex, block: FreeBlock | None, aim: Aim) -> Admissible:
    """A single cut, which is known to be admissible only where no direction is free."""
    cut = cut_at(f, aim)
    return Admissible(cut if block is None else cut._replace(offset=cut.offset + jnp.inf), jnp.zeros(()))
