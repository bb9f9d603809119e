"""An admissible cut in the hull of cuts on both sides of each free direction.

A residual that is zero to rounding is not enough: it is multiplied by the unknown ‖x*‖. But some mix of the
cuts around it has a residual of exactly zero.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array, select
from jaxgap.proof.cuts import Aim, cut_at, mix_cuts
from jaxgap.proof.fenchel.free import Admissible, FreeBlock, projected
from jaxgap.proof.protocols import Convex, Cut, Map

_BATCH = 17
"""The middle cut, and the two sides of eight directions."""
_LONG = 2**16
"""Longer cuts are taken one at a time: fresh memory for a batch costs more than its arithmetic."""


class Cuts(NamedTuple):
    """The cuts of f, with their residuals along the `block`."""

    f: Convex
    A: Map
    block: FreeBlock

    def batch(self) -> int:
        """Returns how many cuts are best taken at once."""
        return _BATCH if self.f.size <= _LONG else 1

    def blank(self) -> Inexact:
        """Returns zeros in the shape of a slope."""
        return Inexact.exact(jnp.zeros(self.f.size))

    def at(self, aim: Aim) -> tuple[Cut, Inexact]:
        """Returns the cut at `aim`, and a box that holds the residual of its true slope."""
        cut = cut_at(self.f, aim)
        return cut, self.block.residual(self.A, cut.slope)


class Stencil(NamedTuple):
    """The steps y = 0 and y = ±distance·direction, for k directions in k dimensions."""

    directions: Array
    distance: Array
    origin: Array
    """Any vector. ⟨residual, origin⟩ comes off each offset, which can only change how tight the mix is."""


class Hull(NamedTuple):
    """What the cuts of a stencil prove."""

    admissible: Admissible
    size: Array
    """At least the ℓ₁-norm of the middle cut's residual along the directions."""
    margin: Array
    """The radius of an ℓ₁-ball inside the hull of the other residuals."""


class _Probe(NamedTuple):
    """All of one cut but its slope."""

    offset: Array
    shifted_offset: Array
    lead: Array
    """At most ±sᵢ − Σ_{j≠i} |sⱼ|, for the residual s on a side of direction i. In the middle, −‖s‖₁."""
    is_exact: Array
    """Whether the residual is zero."""


def surround(cuts: Cuts, aim: Callable[[Array], Aim], stencil: Stencil) -> Hull:
    """Returns the mix with residual zero of the cuts at `aim(y)`, for the steps y of the stencil."""
    directions, distance, origin = stencil
    k = cuts.block.dimension
    assert directions.shape == (k, k)

    def probe(turn: Array) -> tuple[Inexact, _Probe]:
        """The turn −1 is the middle's. Then come both sides of one direction after another."""
        is_own = jnp.arange(k) == turn // 2
        side = jnp.where(turn % 2 == 0, 1.0, -1.0)
        step = jnp.where(turn < 0, 0, side * distance * jnp.asarray(directions)[turn // 2])
        cut, residual = cuts.at(aim(step))
        # In a mix whose residuals add up to zero, the terms ⟨residual, origin⟩ do too, so the mixed offset is
        # as true as before. They take out what the offsets differ by to first order.
        shifted = rounding.add(Inexact.exact(cut.offset), rounding.inner(residual, -origin)).upper
        s = projected(directions, residual)
        lead = rounding.total(jnp.where(is_own, side * s.value, -jnp.abs(s.value)), s.error).lower
        return cut.slope, _Probe(cut.offset, shifted, lead, jnp.all(residual.magnitude == 0))

    def take(so_far: tuple[Inexact, Array], turns: Array) -> tuple[tuple[Inexact, Array], _Probe]:
        """Only the middle's slope is kept, and how far the others spread around its value."""
        middle, spread = so_far
        # Under `vmap` the slices of a long product would become gathers.
        slopes, probes = jax.vmap(probe)(turns) if len(turns) > 1 else jax.lax.map(probe, turns)
        middle = select(turns[0] < 0, Inexact(slopes.value[0], slopes.error[0]), middle)
        apart = Inexact(slopes.value - middle.value, slopes.error).magnitude
        apart = jnp.where(jnp.isnan(apart), jnp.inf, apart)
        return (middle, jnp.maximum(spread, apart.max(axis=0))), probes

    turns = np.arange(-1, 2 * k, dtype=np.int32)
    width = min(len(turns), cuts.batch())
    batches = np.resize(turns, (math.ceil(len(turns) / width), width))  # The last is filled with repeats.
    blank = cuts.blank()
    (middle, spread), probes = jax.lax.scan(take, (blank, blank.error), batches)
    return _mixed(middle, spread, jax.tree.map(lambda part: part.ravel()[: len(turns)], probes))


def _mixed(slope: Inexact, spread: Array, probes: _Probe) -> Hull:
    """The middle cut has the `slope`, and the first of the `probes`."""
    middle = Cut(slope, probes.shifted_offset[0])
    outer = Cut(Inexact(slope.value, spread), probes.shifted_offset[1:].max())
    size = -probes.lead[0]
    # For any y whose largest entry is yᵢ, the probe on that side has ⟨s, y⟩ ≥ lead·‖y‖_∞. A convex set
    # whose support function is at least margin·‖y‖_∞ holds the ℓ₁-ball of that radius.
    margin = probes.lead[1:].min()
    has_room = (margin > 0) & jnp.isfinite(probes.lead + probes.shifted_offset).all()

    # So the hull of the outer residuals holds −(1 − θ)/θ times the middle's once θ ≥ size/(size + margin),
    # and that mix has residual zero. A positive margin also shows that the directions are independent, so
    # that the residual itself is zero.
    share = jnp.minimum(size / (size + margin) * (1 + growth(4)), 1)
    cut = select(probes.is_exact[0], middle, mix_cuts(middle, outer, share))
    found = (has_room & jnp.isfinite(size + margin)) | probes.is_exact[0]
    found &= jnp.isfinite(cut.offset + cut.slope.error.sum())
    cost = jnp.where(found, jnp.abs(cut.offset - probes.offset[0]), 0)
    cut = select(found, cut, Cut(slope, cost + jnp.inf))
    return Hull(Admissible(cut, cost), size, margin)
