"""Indicators of compact sets. Their conjugates are finite everywhere, so every slope has a cut."""

import jax.numpy as jnp

from jaxgap.forms.protocols import Blockwise, Certifiable, DualDomain, Dualisable, Proximable
from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact, feasibility_tolerance
from jaxgap.numerics.tree import Array
from jaxgap.proof.protocols import Cut
from jaxgap.subsolvers.projections import onto_simplex


class Compact(Proximable, Certifiable, DualDomain, Blockwise, Dualisable):
    """0 on a compact convex set and +inf off it. A subclass gives its prox and support function."""

    constrained = True
    closed_form = True
    bounded_below = True

    def gradient(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def value_with_error(self, x: Array) -> Inexact:
        return Inexact.exact(self.value(x))

    def cut(self, u: Array, x: Array) -> Cut:
        return Cut(Inexact.exact(u), self.conjugate_bound(Inexact.exact(u), x))

    def tighten(self, cut: Cut) -> Array:
        return jnp.fmin(cut.offset, self.conjugate_bound(cut.slope, cut.slope.value))

    def max_feasible_step(self, inside: Inexact, target: Inexact, x: Array) -> Array:
        return jnp.ones(())


class UnitSimplex(Compact):
    """x ≥ 0 and Σx = 1."""

    def __init__(self, size: int):
        self.size = size

    def value(self, x: Array) -> Array:
        inside = (x.min() >= 0) & (jnp.abs(rounding.blocked_sum(x) - 1) <= feasibility_tolerance(self.size))
        return jnp.where(inside, 0.0, jnp.inf)

    def prox(self, x: Array, step: Array) -> Array:
        return onto_simplex(x)

    def conjugate(self, u: Array) -> Array:
        return u.max()

    def conjugate_bound(self, split: Inexact, x: Array) -> Array:
        return split.upper.max()

    def formula(self, x: Array) -> Array:
        return jnp.where(jnp.all(x >= 0) & (x.sum() == 1), 0.0, jnp.inf)

    def describe(self, x: str = "x") -> str:
        return f"[{x} in the simplex]"
