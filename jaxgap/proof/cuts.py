"""Taking cuts, and mixing them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Array
from jaxgap.proof.protocols import Convex, Cut, DualSplit


class Aim(NamedTuple):
    """Where a search wants a cut: the tangent at `point`, or a cut near `slope` that touches near `point`."""

    point: Array
    slope: Array | None = None


def cut_at(h: Convex, aim: Aim) -> Cut:
    """It is true whatever the aim."""
    if aim.slope is None:
        return h.tangent(aim.point)
    return h.cut(aim.slope, aim.point)


def cut_through(x: Array, slope: Inexact, value: Inexact) -> Cut:
    """The cut of a subgradient v at x: h(y) ≥ h(x) + ⟨v, y − x⟩, so c = ⟨v,x⟩ − h(x)."""
    offset = rounding.add(rounding.inner(slope, x), Inexact(-value.value, value.error)).upper
    usable = jnp.isfinite(offset) & jnp.isfinite(slope.value + slope.error).all()
    return Cut(slope, jnp.where(usable, offset, jnp.inf))


def mix_cuts(a: Cut, b: Cut, t: Array) -> Cut:
    """(1 − t)·a + t·b for 0 ≤ t ≤ 1, a cut because h* is convex."""
    offset = rounding.mix(Inexact.exact(a.offset), Inexact.exact(b.offset), t).upper
    return Cut(rounding.mix(a.slope, b.slope, t), offset)


def mix_splits(a: DualSplit, b: DualSplit, t: Array) -> DualSplit:
    """(1 − t)·a + t·b."""

    def is_leaf(node: DualSplit) -> bool:
        return isinstance(node, Inexact)

    return jax.tree.map(lambda left, right: rounding.mix(left, right, t), a, b, is_leaf=is_leaf)


def is_above(cut: Cut, x: Array, value: Inexact) -> Array:
    """Whether a cut of h lies above h(x) = `value`, which convexity forbids."""
    return rounding.add(rounding.inner(cut.slope, x), Inexact.exact(-cut.offset)).lower > value.upper
