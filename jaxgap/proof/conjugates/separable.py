"""h(x) = Σⱼ φⱼ(xⱼ) + c, from bounds on φ and φ* entry by entry. dom h* is a product of intervals."""

from typing import Protocol

import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.arithmetic import choose, rounded
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Array
from jaxgap.proof.protocols import Cut


class SumOfScalars(Protocol):
    """What is trusted of such a function."""

    size: int
    bounded_below: bool

    def slopes(self) -> tuple[Inexact, Inexact]:
        """The ends of dom φ*."""

    def level(self) -> Inexact:
        """The constant c."""

    def terms_above(self, x: Inexact) -> Array:
        """An upper bound on φ over the part of a box that is in its domain."""

    def conjugate_above(self, u: Inexact) -> Array:
        """Likewise for φ*."""


def value(h: SumOfScalars, x: Array, terms: Array) -> Inexact:
    """h(x), from its computed `terms`. They are taken to be as far above φ as they may be below."""
    excess = jnp.abs(h.terms_above(Inexact.exact(x)) - terms)
    return rounding.add(rounding.total(terms, jnp.where(jnp.isinf(terms), 0, excess)), h.level())


def offset(h: SumOfScalars, u: Inexact) -> Array:
    """At least h* on the part of a box that is in its domain."""
    level = h.level()
    terms = jnp.broadcast_to(h.conjugate_above(u), (h.size,))
    return rounding.add(rounding.total(terms), Inexact(-level.value, level.error)).upper


def overshoot(h: SumOfScalars, u: Inexact) -> tuple[Array, Array]:
    """How far a box reaches below and above the part of dom φ* that rounding leaves certain."""
    low, high = h.slopes()
    return low.upper - u.lower, u.upper - high.lower


def middle(h: SumOfScalars) -> Inexact:
    """The middle of dom φ*, which for a free coordinate is its only point."""
    low, high = h.slopes()
    return rounded(rounding.finite((low.value + high.value) / 2), 0, jnp.maximum(low.error, high.error))


def cut(h: SumOfScalars, u: Array) -> Cut:
    """The cut whose slope is the point of dom h* nearest to `u`."""
    low, high = h.slopes()
    v = jnp.clip(u, low.value, high.value)
    slope = Inexact(v, jnp.maximum(jnp.maximum(low.upper - v, v - high.lower), 0))
    bound = offset(h, slope)
    if h.bounded_below:  # The trait was read from other leaves, or assumed of traced ones.
        bound = jnp.where(jnp.all((low.upper <= 0) & (high.lower >= 0)), bound, jnp.inf)
    return Cut(slope, jnp.where(jnp.isnan(bound + v.sum()), jnp.inf, bound))


def conjugate_bound(h: SumOfScalars, u: Inexact, is_free: Array | None) -> Array:
    """At least h* on a whole box. Where a coordinate `is_free`, the slope meant is that of h itself."""
    is_inside = jnp.maximum(*overshoot(h, u)) <= 0
    if is_free is not None:
        low, high = h.slopes()
        is_inside = jnp.where(is_free, low.value == high.value, is_inside)
        u = choose(is_free, middle(h), u)
    return jnp.where(is_inside.all(), offset(h, u), jnp.inf)
