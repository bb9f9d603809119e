"""All that the proof sees of a function and of a matrix, and so all that it trusts of them.

A *cut* of h is a pair (v, c) with h(x) ≥ ⟨v,x⟩ − c for all x, that is, c ≥ h*(v). Each promise here holds in
exact arithmetic, for the user's numbers before they were cast to the working dtype.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxgap.numerics.normwise_error import Rounded
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Array

DualSplit = Any
"""A pytree of `Inexact`s that shows how a slope splits among the terms of a function. It is linear in the
slope: mixing two splits gives a split of the mixed slope."""


class Cut(NamedTuple):
    """Some slope v within `slope.error` of `slope.value` has h*(v) ≤ `offset`."""

    slope: Inexact
    offset: Array


class Free(NamedTuple):
    """The directions along which a function is affine: whole coordinates, and further vectors.

    The rows of `basis` (k × size) are within `tilt`, in the Euclidean norm, of vectors that span the
    further directions exactly.
    """

    coordinates: np.ndarray
    basis: Array = None
    tilt: Array = 0.0

    @property
    def dimension(self) -> int:
        return len(self.coordinates) + (0 if self.basis is None else len(self.basis))

    @property
    def first(self) -> int:
        """No direction moves a coordinate before this one."""
        if self.basis is None and len(self.coordinates):
            return int(self.coordinates.min())
        return 0


class Convex(Protocol):
    """A closed convex function h. Beside a slope, `x` is only a guess of where that slope touches h."""

    size: int
    separable: bool
    """h is a sum of functions of one coordinate each."""
    constrained: bool
    """h may be +inf somewhere. Its value widens a closed domain by at most `feasibility_tolerance`."""
    bounded_below: bool
    """`cut` of a zero slope has exactly that slope, and a finite offset."""

    def value_with_error(self, x: Array) -> Inexact:
        """h(x)."""

    def gradient(self, x: Array) -> Array:
        """A subgradient. Only the effect of an error in `x` is taken from it."""

    def cut(self, u: Array, x: Array) -> Cut:
        """A cut whose slope is `u`, or near it where `u` is outside dom h*."""

    def tangent(self, x: Array) -> Cut:
        """A cut that touches h at `x`, or next to it."""

    def tighten(self, cut: Cut) -> Array:
        """At least h* at a slope of the box that is known to be in dom h*. `cut.offset`, or +inf, caps it."""

    def dual_split(self, u: Inexact, x: Array) -> DualSplit:
        """Splits the box of slopes `u` among the terms of h.

        Each slope in the box that is h's own along its free directions has an exact split within the errors.
        """

    def inner_dual_split(self, u: Inexact, x: Array, scale: Array) -> DualSplit:
        """Another such split, which leaves each term room if `u` is about `scale` inside dom h*."""

    def conjugate_bound(self, split: DualSplit, x: Array) -> Array:
        """An upper bound on h*(u) for every slope u that `split` covers; +inf or NaN if there is none."""

    def free_slope(self) -> Inexact:
        """A box of slopes whose component along the free directions holds that of h."""


class Map(Protocol):
    """A matrix A."""

    shape: tuple[int, int]

    @property
    def has_entries(self) -> bool:
        """Whether the columns are read rather than computed. Only then are `columns` and `norms` trusted."""

    def apply_with_error(self, x: Array) -> tuple[Array, Array]:
        """Ax, and a bound on the Euclidean norm of its error."""

    def adjoint_with_error(self, w: Inexact) -> Inexact:
        """Aᵀw, for every w in the box."""

    def adjoint_in_norm(self, w: Inexact) -> Rounded:
        """The same, with a part of its error in the Euclidean norm where that is tighter."""

    def columns(self, index: Array) -> Array:
        """The columns `index` as the rows of a dense matrix."""

    def part_from(self, column: int) -> "Map":
        """The last columns of A, from `column` or an earlier one on."""

    def norms(self) -> Array:
        """At least the Euclidean norm of each column."""


Terms = Sequence[tuple[Convex, Map | None]]
"""Each hᵢ and Mᵢ of a sum Σᵢ hᵢ(Mᵢx); None is the identity."""
