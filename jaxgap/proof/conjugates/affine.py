"""H(x) = factor·h(x − shift) + ⟨slope, x⟩ + constant, from the bounds of h.

H*(u) = factor·(h*(v) + ⟨v, shift⟩) − constant, at the inner slope v = (u − slope)/factor.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.arithmetic import minus, over, plus, rounded, times
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Array
from jaxgap.proof.protocols import Convex, Cut

_ROUNDINGS = 3
"""Between the user's numbers and the factor, the slope or the constant. The shift has one."""


class Transformation(NamedTuple):
    """None stands for an absent part."""

    factor: Array | None
    shift: Array | None
    slope: Array | None
    constant: Array

    def inner_slope(self, u: Inexact) -> Inexact:
        if self.slope is not None:
            u = minus(u, rounded(self.slope, _ROUNDINGS))
        if self.factor is None:
            return u
        return over(u, rounded(self.factor, _ROUNDINGS))

    def outer_slope(self, v: Inexact) -> Inexact:
        v = self._scaled(v)
        if self.slope is None:
            return v
        return plus(v, rounded(self.slope, _ROUNDINGS))

    def _scaled(self, v: Inexact) -> Inexact:
        if self.factor is None:
            return v
        return times(v, rounded(self.factor, _ROUNDINGS))

    def against_shift(self, v: Inexact) -> Inexact:
        """⟨v, shift⟩."""
        if self.shift is None:
            return Inexact.exact(jnp.zeros(()))
        return rounding.total(*times(v, rounded(self.shift)))

    def value(self, inner: Inexact, x: Array) -> Inexact:
        """H(x), from the `inner` value h(x − shift)."""
        total = plus(self._scaled(inner), rounded(self.constant, _ROUNDINGS))
        if self.slope is not None:
            total = plus(total, rounding.inner(rounded(self.slope, _ROUNDINGS), x))
        return Inexact(total.value, jnp.where(jnp.isinf(total.value), 0, total.error))

    def offset(self, inner: Array, against_shift: Inexact) -> Array:
        """At least H*(u), from an `inner` bound on h*(v)."""
        scaled = self._scaled(plus(Inexact.exact(inner), against_shift))
        offset = minus(scaled, rounded(self.constant, _ROUNDINGS)).upper
        return jnp.where(jnp.isnan(offset), jnp.inf, offset)

    def cut(self, inner: Cut) -> Cut:
        """The cut of H that a cut of h gives."""
        return Cut(self.outer_slope(inner.slope), self.offset(inner.offset, self.against_shift(inner.slope)))

    def tighten(self, h: Convex, cut: Cut) -> Array:
        """A slope is in dom H* just where its inner slope is in dom h*."""
        v = self.inner_slope(cut.slope)
        inner = h.tighten(Cut(v, jnp.asarray(jnp.inf)))
        return jnp.fmin(cut.offset, self.offset(inner, self.against_shift(v)))
