"""Sums of scalar functions with closed-form conjugates, and those conjugates as functions."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.forms.form import Form
from jaxgap.forms.protocols import (
    Blockwise,
    Certifiable,
    Curvature,
    DualDomain,
    Dualisable,
    Proximable,
    Scalars,
)
from jaxgap.numerics import rounding
from jaxgap.numerics.arithmetic import padded, share_within
from jaxgap.numerics.rounding import Inexact, feasibility_tolerance
from jaxgap.numerics.tree import Array, Fixed, on_host
from jaxgap.proof.conjugates import separable
from jaxgap.proof.protocols import Cut, Free

Interval = tuple[Inexact, Inexact]
LINE: Interval = (Inexact(-np.inf, 0.0), Inexact(np.inf, 0.0))
ZERO = Inexact(0.0, 0.0)


def mask(where: Array) -> Fixed | None:
    """A set of coordinates as structure; None if it is empty, or can't be looked at."""
    return Fixed(where) if on_host(where) and np.any(where) else None


class Separable(Proximable, Certifiable, DualDomain, Curvature, Blockwise, Dualisable):
    """h(x) = Σⱼ φⱼ(xⱼ) + c. A subclass states φ and φ* entry by entry; the proof takes it from there."""

    static: ClassVar[tuple[str, ...]] = ("affine",)
    separable = True
    closed_form = True
    affine: Fixed | None = None
    """The mask of the free coordinates."""

    def terms(self, x: Array) -> Array:
        """PROOF. φ(x), for x in `domain`."""
        raise NotImplementedError

    def conjugate_terms(self, u: Array) -> Array:
        """φ*(u), for u in `slopes`."""
        raise NotImplementedError

    def terms_above(self, x: Inexact) -> Array:
        """PROOF. An upper bound on φ over the part of a box that is in its domain."""
        raise NotImplementedError

    def conjugate_above(self, u: Inexact) -> Array:
        """PROOF. An upper bound on φ* over the part of a box that is in its domain."""
        raise NotImplementedError

    def domain(self) -> Interval:
        """PROOF. The ends of dom φ."""
        return LINE

    def slopes(self) -> Interval:
        """PROOF. The ends of dom φ*."""
        raise NotImplementedError

    def level(self) -> Inexact:
        """PROOF. The constant c."""
        return ZERO

    def maximiser(self, u: Array) -> Array:
        """A subgradient of φ*."""
        raise NotImplementedError

    def conjugate_prox(self, u: Array, step: Array) -> Array:
        """The prox of φ*, by Moreau's identity."""
        return self.gradient(self.prox(u / step, 1 / step))

    def value(self, x: Array) -> Array:
        return self._values(x).sum() + self.level().value

    def _values(self, x: Array) -> Array:
        if not self.constrained:
            return self.terms(x)
        near = _into(x, self.domain())
        return jnp.where(
            jnp.abs(x - near) > feasibility_tolerance(0) * jnp.abs(near), jnp.inf, self.terms(near)
        )

    def conjugate(self, u: Array) -> Array:
        near = _into(u, self.slopes())
        outside = jnp.abs(u - near) > feasibility_tolerance(self.size) * jnp.abs(u).max()
        return jnp.where(outside, jnp.inf, self.conjugate_terms(near)).sum() - self.level().value

    def dual(self) -> Form:
        return Conjugate(self)

    def scalars(self) -> Scalars:
        return Scalars(lambda t, step, p: p.prox(t, step), lambda t, p: p._values(t), self)

    def value_with_error(self, x: Array) -> Inexact:
        return separable.value(self, x, self._values(x))

    def cut(self, u: Array, x: Array) -> Cut:
        return separable.cut(self, u)

    def tighten(self, cut: Cut) -> Array:
        return jnp.fmin(cut.offset, separable.offset(self, cut.slope))

    def free(self) -> Free:
        if self.affine is None:
            return super().free()
        return Free(np.flatnonzero(self.affine.array | np.zeros(self.size, bool)))

    def _affine(self) -> Array:
        return np.False_ if self.affine is None else self.affine.array

    def interior_slope(self, scale: Array) -> Array:
        low, high = (end.value for end in self.slopes())
        edge = jnp.where(
            jnp.isinf(low), high - scale, jnp.where(jnp.isinf(high), low + scale, (low + high) / 2)
        )
        inside = jnp.where((low < 0) & (high > 0), 0, edge)
        slope = jnp.where(self._affine(), separable.middle(self).value, inside)
        return jnp.broadcast_to(slope, (self.size,))

    def interior_slope_error(self) -> Array:
        return jnp.broadcast_to(separable.middle(self).error, (self.size,))

    @jax.jit
    def max_feasible_step(self, inside: Inexact, target: Inexact, x: Array) -> Array:
        start, end = (separable.overshoot(self, padded(box)) for box in (inside, target))
        sides = zip(start, end, strict=True)
        return jnp.minimum(*(share_within(a, jnp.where(self._affine(), 0, b)) for a, b in sides))

    @jax.jit
    def conjugate_bound(self, split: Inexact, x: Array) -> Array:
        return separable.conjugate_bound(self, split, self.affine and self.affine.array)


def _into(x: Array, ends: Interval) -> Array:
    """The nearest point of an interval; at an end its derivative is one."""
    low, high = ends
    return jnp.where(x < low.value, low.value, jnp.where(x > high.value, high.value, x))


class Conjugate(Separable):
    """h* for a `Separable` h. `words` is its formula, with {x} for the argument, where it has a name."""

    static: ClassVar[tuple[str, ...]] = ("smooth", "constrained", "coercive", "bounded_below", "words")

    def __init__(self, primal: Separable, words: str | None = None):
        self.primal = primal
        self.size = primal.size
        self.words = words
        self.smooth = primal.strongly_convex and primal.affine is None
        self.constrained = not self.smooth
        self.coercive = not primal.constrained
        low, high = (end.value for end in primal.domain())
        self.bounded_below = not on_host(low, high) or bool(np.all((low <= 0) & (high >= 0)))
        if on_host(low, high):
            self.affine = mask(np.equal(low, high))
            self.coercive = bool(np.all((low < 0) & (high > 0) | (low == 0) & (high == 0)))

    def terms(self, x: Array) -> Array:
        return self.primal.conjugate_terms(x)

    def conjugate_terms(self, u: Array) -> Array:
        return self.primal.terms(u)

    def terms_above(self, x: Inexact) -> Array:
        return self.primal.conjugate_above(x)

    def conjugate_above(self, u: Inexact) -> Array:
        return self.primal.terms_above(u)

    def domain(self) -> Interval:
        return self.primal.slopes()

    def slopes(self) -> Interval:
        return self.primal.domain()

    def level(self) -> Inexact:
        value, error = self.primal.level()
        return Inexact(-value, error)

    def gradient(self, x: Array) -> Array:
        return self.primal.maximiser(x if self.smooth else _into(x, self.domain()))

    def prox(self, x: Array, step: Array) -> Array:
        return self.primal.conjugate_prox(x, step)

    def dual(self) -> Form:
        return self.primal

    def smoothness(self) -> Array | None:
        if not self.smooth:
            return None
        return (1 + rounding.growth(2)) / self.primal.strong_convexity()

    def strong_convexity(self) -> Array:
        lipschitz = self.primal.smoothness()
        if lipschitz is None:
            return 0.0
        return rounding.finite((1 - rounding.growth(2)) / lipschitz)

    def describe(self, x: str = "x") -> str:
        if self.words:
            return self.words.format(x=x)
        return f"the conjugate at {x} of {self.primal.describe('t')}"
