"""Any form, scaled and shifted, plus a linear term."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgap.calculus.compound import Compound
from jaxgap.forms.form import Form, inherited
from jaxgap.forms.protocols import Blockwise, Certifiable, Curvature, DualDomain, Dualisable, Scalars
from jaxgap.numerics import rounding
from jaxgap.numerics.arithmetic import minus, over, plus, rounded, show, times
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array
from jaxgap.proof.objective import value_near
from jaxgap.proof.protocols import Cut, DualSplit, Free


class AffineTransformed(Compound):
    """factor·h(x − shift) + ⟨slope, x⟩ + constant, where None stands for an absent part.

    Its conjugate at u is factor·h*((u − slope)/factor) + ⟨u − slope, shift⟩ − constant.
    """

    static = ("balanced",)

    def __init__(
        self,
        inner: Form,
        *,
        factor: Array = None,
        shift: Array = None,
        slope: Array = None,
        constant: Array = 0.0,
    ):
        self.inner, self.size = inner, inner.size
        self.factor, self.shift, self.slope, self.constant = factor, shift, slope, constant
        vars(self).update(inherited([inner]))
        self.balanced = inner.balanced if slope is None else 0
        if slope is not None:
            self.coercive, self.bounded_below = inner.strongly_convex and not inner.free().dimension, False

    def members(self) -> list[Form]:
        return [self.inner]

    @property
    def _atom(self) -> Certifiable:
        return Certifiable.of(self.inner)

    def _times(self, value: Array) -> Array:
        return value if self.factor is None else self.factor * value

    def _moved(self, x: Array) -> Array:
        return x if self.shift is None else x - self.shift

    def _near(self, x: Array) -> Array:
        """x − shift; where only that subtraction's rounding is infeasible, the feasible point next to it."""
        z = self._moved(x)
        if self.shift is None or not self.constrained:
            return z
        return feasible_nearby(
            self.inner, z, rounding.feasibility_tolerance(0) * (jnp.abs(x) + jnp.abs(self.shift))
        )

    def _linear(self, x: Array) -> Array:
        return self.constant if self.slope is None else jnp.sum(self.slope * x) + self.constant

    def _inward(self, u: Inexact) -> Inexact:
        """The slopes of h for slopes `u` of the whole."""
        u = u if self.slope is None else minus(u, rounded(self.slope, 3))
        return u if self.factor is None else over(u, rounded(self.factor, 3))

    def _outward(self, v: Inexact) -> Inexact:
        v = self._scale(v)
        return v if self.slope is None else plus(v, rounded(self.slope, 3))

    def _scale(self, v: Inexact) -> Inexact:
        return v if self.factor is None else times(v, rounded(self.factor, 3))

    def _against_shift(self, v: Inexact) -> Inexact:
        return (
            Inexact.exact(jnp.zeros(()))
            if self.shift is None
            else rounding.total(*times(v, rounded(self.shift)))
        )

    def _offset(self, inner: Array, against_shift: Inexact) -> Array:
        offset = minus(
            self._scale(plus(Inexact.exact(inner), against_shift)), rounded(self.constant, 3)
        ).upper
        return jnp.where(jnp.isnan(offset), jnp.inf, offset)

    def _lifted(self, cut: Cut) -> Cut:
        return Cut(self._outward(cut.slope), self._offset(cut.offset, self._against_shift(cut.slope)))

    def value(self, x: Array) -> Array:
        return self._times(self.inner.value(self._near(x))) + self._linear(x)

    def gradient(self, x: Array) -> Array:
        return self._outward(Inexact.exact(self.inner.gradient(self._moved(x)))).value

    def _prox(self, prox: Any, x: Array, step: Array) -> Array:
        p = prox(self._moved(x if self.slope is None else x - step * self.slope), self._times(step))
        return p if self.shift is None else p + self.shift

    def prox(self, x: Array, step: Array) -> Array:
        return self._prox(self.inner.prox, x, step)

    def conjugate(self, u: Array) -> Array:
        v = self._inward(Inexact.exact(u))
        return (
            self._times(Dualisable.of(self.inner).conjugate(v.value) + self._against_shift(v).value)
            - self.constant
        )

    def dual(self) -> Form:
        if self.factor is not None:
            return super().dual()
        inner = Dualisable.of(self.inner).dual()
        if self.shift is not None:
            inner = AffineTransformed(inner, slope=self.shift)
        return AffineTransformed(inner, shift=self.slope, constant=-self.constant)

    def smoothness(self) -> Array | None:
        lipschitz = Curvature.of(self.inner).smoothness()
        return None if lipschitz is None else self._times(lipschitz) * (1 + growth(5))

    def strong_convexity(self) -> Array:
        return self._times(Curvature.of(self.inner).strong_convexity()) * (1 - growth(5))

    def scalars(self) -> Scalars | None:
        if (inner := Blockwise.of(self.inner).scalars()) is None:
            return None
        prox = lambda t, step, p: p[0]._prox(lambda t, step: inner.prox(t, step, p[1]), t, step)
        linear = lambda t, outer: 0.0 if outer.slope is None else outer.slope * t
        value = lambda t, p: p[0]._times(inner.value(p[0]._moved(t), p[1])) + linear(t, p[0])
        return Scalars(prox, value, (self.replace(inner=None), inner.parameters))

    def norm(self, x: Array, *, dual: bool = False) -> Array | None:
        if self.shift is not None or self.slope is not None or self.factor is None:
            return None
        length = Dualisable.of(self.inner).norm(x, dual=dual)
        return None if length is None else length / self.factor if dual else length * self.factor

    def value_with_error(self, x: Array) -> Inexact:
        if self.shift is None:
            inner = self._atom.value_with_error(x)
        else:
            inner = value_near(self._atom, self._near(x), minus(Inexact.exact(x), rounded(self.shift)).error)
        total = plus(self._scale(inner), rounded(self.constant, 3))
        total = total if self.slope is None else plus(total, rounding.inner(rounded(self.slope, 3), x))
        return Inexact(total.value, jnp.where(jnp.isinf(total.value), 0, total.error))

    def cut(self, u: Array, x: Array) -> Cut:
        return self._lifted(self._atom.cut(self._inward(Inexact.exact(u)).value, self._moved(x)))

    def tangent(self, x: Array) -> Cut:
        return self._lifted(self._atom.tangent(self._moved(x)))

    def tighten(self, cut: Cut) -> Array:
        v = self._inward(cut.slope)
        offset = self._offset(self._atom.tighten(Cut(v, jnp.asarray(np.inf))), self._against_shift(v))
        return jnp.fmin(cut.offset, offset)

    def free(self) -> Free:
        return self.inner.free()

    def _inner_scale(self, scale: Array) -> Array:
        return scale if self.factor is None else scale / self.factor

    def interior_slope(self, scale: Array) -> Array:
        return self._outward(
            Inexact.exact(DualDomain.of(self.inner).interior_slope(self._inner_scale(scale)))
        ).value

    def interior_slope_error(self) -> Array:
        return self._outward(self._atom.free_slope()).error

    def dual_split(self, u: Inexact, x: Array) -> DualSplit:
        v = self._inward(u)
        return self._atom.dual_split(v, self._moved(x)), self._against_shift(v)

    def inner_dual_split(self, u: Inexact, x: Array, scale: Array) -> DualSplit:
        v = self._inward(u)
        split = self._atom.inner_dual_split(v, self._moved(x), self._inner_scale(scale))
        return split, self._against_shift(v)

    def max_feasible_step(self, inside: DualSplit, target: DualSplit, x: Array) -> Array:
        return DualDomain.of(self.inner).max_feasible_step(inside[0], target[0], self._moved(x))

    def conjugate_bound(self, split: DualSplit, x: Array) -> Array:
        return self._offset(self._atom.conjugate_bound(split[0], self._moved(x)), split[1])

    def formula(self, x: Array) -> Array:
        return self._times(self.inner.formula(self._moved(x))) + self._linear(x)

    def describe(self, x: str = "x") -> str:
        words = self.inner.describe(x if self.shift is None else f"{x} − {show(self.shift, 'b')}")
        words = words if self.factor is None else f"{show(self.factor, 'c')}·({words})"
        return words if self.slope is None else f"{words} + ⟨s, {x}⟩"


def feasible_nearby(form: Form, z: Array, tolerances: Array) -> Array:
    """`z`; or, where each entry is infeasible by at most its own tolerance, its projection."""
    near = form.prox(z, jnp.asarray(rounding.eps() ** 2))
    if not form.separable:  # A ball or a simplex is one row, whose terms are the entries that it moves.
        tolerances = jnp.where(near != z, tolerances, 0).max()
    return jnp.where(jnp.isinf(form.value(z)) & jnp.all(jnp.abs(near - z) <= tolerances), near, z)
