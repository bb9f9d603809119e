"""The bounds themselves. For an admissible cut (w, c) of f and any x,

    D(x) ≥ ⟨w, Ax⟩ − c + g(x) ≥ −c − g*(−Aᵀw),

where g* is bounded on the whole box that holds the true −Aᵀw.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array
from jaxgap.proof.cuts import mix_cuts, mix_splits
from jaxgap.proof.fenchel.free import Admissible, FreeBlock
from jaxgap.proof.gap import Bound
from jaxgap.proof.protocols import Convex, Cut, DualSplit, Map


class DualPoint(NamedTuple):
    """An admissible cut of f, the `slopes` that it asks of g, and their split among the terms of g."""

    cut: Cut
    slopes: Inexact
    split: DualSplit


class Anchor(NamedTuple):
    """A dual point that is kept, to be mixed with others. It serves if it is well inside dom g*."""

    cut: Cut
    split: DualSplit
    conjugate_bound: Array
    """An upper bound on g*(−Aᵀw)."""

    @property
    def feasible(self) -> Array:
        return jnp.isfinite(self.cut.offset + self.conjugate_bound)


def slopes(A: Map, cut: Cut) -> Inexact:
    """u = −Aᵀw, which a cut of f asks of g."""
    u = A.adjoint_with_error(cut.slope)
    return Inexact(-u.value, u.error)


def dual_point(g: Convex, A: Map, admissible: Admissible, x: Array) -> DualPoint:
    u = slopes(A, admissible.cut)
    return DualPoint(admissible.cut, u, g.dual_split(u, x))


def anchor_at(g: Convex, A: Map, admissible: Admissible, x: Array, scale: Array | None = None) -> Anchor:
    """With a `scale`, the slopes get an inner split."""
    u = slopes(A, admissible.cut)
    if scale is None:
        split = g.dual_split(u, x)
    else:  # Room for several roundings, or no mix with it would be feasible.
        split = g.inner_dual_split(Inexact(u.value, 4 * u.error), x, scale)
    return Anchor(admissible.cut, split, g.conjugate_bound(split, x))


def anchor_at_zero(f: Convex, g: Convex, block: FreeBlock | None) -> Anchor:
    """w = 0. Its residual is g's own slope along the free directions, so it serves only if that is zero."""
    assert f.bounded_below
    w = jnp.zeros(f.size)
    x = jnp.zeros(g.size)
    cut = Cut(Inexact.exact(w), f.cut(w, w).offset)
    if block is not None:
        cut = cut._replace(offset=jnp.where(jnp.all(block.slope.magnitude == 0), cut.offset, jnp.inf))
    split = g.dual_split(Inexact.exact(x), x)
    return Anchor(cut, split, g.conjugate_bound(split, x))


def by_anchor(anchor: Anchor) -> Bound:
    return _bound(anchor.cut.slope, anchor.cut.offset, anchor.conjugate_bound)


def by_mix(f: Convex, g: Convex, anchor: Anchor, point: DualPoint, t: Array, x: Array) -> Bound:
    """From (1 − t)·anchor + t·point. The residual and the split are linear, so they mix as the cuts do."""
    t = jnp.where(jnp.isfinite(point.cut.offset + t), jnp.clip(t, 0, 1), 0)
    cut = mix_cuts(anchor.cut, point.cut, t)
    offset = jnp.where(jnp.isfinite(cut.offset), f.tighten(cut), jnp.inf)
    return _bound(cut.slope, offset, g.conjugate_bound(mix_splits(anchor.split, point.split, t), x))


def within_radius(g: Convex, A: Map, cut: Cut, radius: Array, x: Array) -> Bound:
    """The Lipschitzing trick, for any cut of f: with a cut (v, c) of g, ⟨u − v, x*⟩ ≤ ‖u − v‖·radius."""
    u = slopes(A, cut)
    v, offset = g.cut(u.value, x)
    residual = rounding.norm(rounding.add(u, Inexact(-v.value, v.error)).magnitude)
    charge = jnp.where(residual == 0, 0, residual * radius * (1 + growth(2)))
    return _bound(cut.slope, cut.offset, offset, charge)


def by_cut_of_g(f: Convex, cut: Cut, x: Array) -> Bound:
    """For A = I, an f with no free direction, and a cut (u, c) of g: D ≥ −c − f*(−u)."""
    w = Inexact(-cut.slope.value, cut.slope.error)
    return _bound(w, f.conjugate_bound(f.dual_split(w, x), x), cut.offset)


def _bound(w: Inexact, *offsets: Array) -> Bound:
    value = -rounding.upper_sum(*offsets)
    return Bound(jnp.where(jnp.isfinite(value), value, -jnp.inf), w)
