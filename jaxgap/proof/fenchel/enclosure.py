"""An admissible cut of a separable f along many free directions, proved by three cuts.

The slope w of the middle cut has a residual near zero, and `forest.correction_bound` shows that some
w + Δ with |Δ| ≤ δ has none. Two further cuts have slopes on both sides of that box, entry by entry.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array
from jaxgap.proof.cuts import Aim, cut_at
from jaxgap.proof.fenchel import forest
from jaxgap.proof.fenchel.free import Admissible, FreeBlock
from jaxgap.proof.protocols import Convex, Cut


class Correction(NamedTuple):
    """The `box` holds a slope with residual zero, within `delta` of the true slope of the `middle` cut."""

    middle: Cut
    delta: Array
    box: Inexact


def corrected(
    block: FreeBlock, levels: forest.Levels, middle: Cut, tree: forest.Tree, Q: Array
) -> Correction:
    """The correction of a cut of f, along the `tree` and the rows of `Q`."""
    w = middle.slope
    size = rounding.add(forest.adjoint_with_error(levels, w), block.slope).magnitude
    delta = forest.correction_bound(levels, tree, Q, size)
    return Correction(middle, delta, Inexact(w.value, (w.error + delta) * (1 + growth(2))))


def enclosed(f: Convex, correction: Correction, aim: Callable[[Array], Aim], z: Array) -> Admissible:
    """The corrected cut, if it is between those at `aim(−1)` and `aim(1)`. All three touch f near `z`."""
    assert f.separable
    middle, delta, box = correction
    sides = jax.lax.map(lambda sign: cut_at(f, aim(sign)), jnp.array([-1.0, 1.0]))
    between = (sides.slope.upper[0] <= box.lower) & (box.upper <= sides.slope.lower[1])
    # Each entry of w + Δ is that of w, or lies between those of the sides, so it is in dom f*. The terms of
    # the excess e(v) = f*(v) + f(z) − ⟨v, z⟩ are convex and not negative, so e(w + Δ) is at most the sum of
    # the three cuts' excesses. That gives f*(w + Δ) ≤ f*(w) + ⟨Δ, z⟩ + e(one side) + e(the other).
    value = f.value_with_error(z)

    def excess(cut: Cut) -> Array:
        return rounding.add(Inexact.exact(cut.offset), value, rounding.inner(cut.slope, -z)).upper

    along_z = rounding.total(delta * jnp.abs(z)).upper
    offset = rounding.upper_sum(middle.offset, along_z, *jax.vmap(excess)(sides))
    offset = f.tighten(Cut(box, jnp.where(jnp.isnan(offset), jnp.inf, offset)))
    found = jnp.all(between | (delta == 0)) & jnp.isfinite(middle.offset + sides.offset.sum() + offset)
    cut = Cut(Inexact(box.value, jnp.where(found, box.error, 0)), jnp.where(found, offset, jnp.inf))
    return Admissible(cut, jnp.where(found, jnp.abs(offset - middle.offset), 0))
