"""Any form, scaled and shifted, plus a linear term."""

from typing import Any

import jax.numpy as jnp

from jaxgap.calculus.compound import Compound
from jaxgap.forms.form import Form, inherited
from jaxgap.forms.protocols import Blockwise, Certifiable, Curvature, DualDomain, Dualisable, Scalars
from jaxgap.numerics import rounding
from jaxgap.numerics.arithmetic import minus, rounded, show
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array
from jaxgap.proof.conjugates.affine import Transformation
from jaxgap.proof.objective import value_near
from jaxgap.proof.protocols import Cut, DualSplit, Free


class AffineTransformed(Compound):
    """factor·h(x − shift) + ⟨slope, x⟩ + constant, where None stands for an absent part."""

    static = ("shift_invariant",)

    def __init__(
        self,
        inner: Form,
        *,
        factor: Array = None,
        shift: Array = None,
        slope: Array = None,
        constant: Array = 0.0,
    ):
        self.inner = inner
        self.size = inner.size
        self.factor = factor
        self.shift = shift
        self.slope = slope
        self.constant = constant
        vars(self).update(inherited([inner]))
        self.shift_invariant = inner.shift_invariant if slope is None else 0
        if slope is not None:
            self.coercive = inner.strongly_convex and not inner.free().dimension
            self.bounded_below = False

    def members(self) -> list[Form]:
        return [self.inner]

    def with_evidence(self) -> Form:
        inner = self.inner.with_evidence()
        if inner is self.inner:
            return self
        return AffineTransformed(inner, **self._outer._asdict())

    @property
    def _atom(self) -> Certifiable:
        return Certifiable.of(self.inner)

    @property
    def _outer(self) -> Transformation:
        return Transformation(self.factor, self.shift, self.slope, self.constant)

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
        if self.slope is None:
            return self.constant
        return jnp.sum(self.slope * x) + self.constant

    def value(self, x: Array) -> Array:
        return self._times(self.inner.value(self._near(x))) + self._linear(x)

    def gradient(self, x: Array) -> Array:
        return self._outer.outer_slope(Inexact.exact(self.inner.gradient(self._moved(x)))).value

    def _prox(self, prox: Any, x: Array, step: Array) -> Array:
        p = prox(self._moved(x if self.slope is None else x - step * self.slope), self._times(step))
        return p if self.shift is None else p + self.shift

    def prox(self, x: Array, step: Array) -> Array:
        return self._prox(self.inner.prox, x, step)

    def conjugate(self, u: Array) -> Array:
        v = self._outer.inner_slope(Inexact.exact(u))
        return (
            self._times(Dualisable.of(self.inner).conjugate(v.value) + self._outer.against_shift(v).value)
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
        if lipschitz is None:
            return None
        return self._times(lipschitz) * (1 + growth(5))

    def strong_convexity(self) -> Array:
        return self._times(Curvature.of(self.inner).strong_convexity()) * (1 - growth(5))

    def scalars(self) -> Scalars | None:
        if (inner := Blockwise.of(self.inner).scalars()) is None:
            return None

        def prox(t: Array, step: Array, parameters: Any) -> Array:
            outer, own = parameters
            return outer._prox(lambda t, step: inner.prox(t, step, own), t, step)

        def value(t: Array, parameters: Any) -> Array:
            outer, own = parameters
            linear = 0.0 if outer.slope is None else outer.slope * t
            return outer._times(inner.value(outer._moved(t), own)) + linear

        return Scalars(prox, value, (self.replace(inner=None), inner.parameters))

    def norm(self, x: Array, *, dual: bool = False) -> Array | None:
        if self.shift is not None or self.slope is not None or self.factor is None:
            return None
        length = Dualisable.of(self.inner).norm(x, dual=dual)
        if length is None:
            return None
        return length / self.factor if dual else length * self.factor

    def value_with_error(self, x: Array) -> Inexact:
        if self.shift is None:
            inner = self._atom.value_with_error(x)
        else:
            inner = value_near(self._atom, self._near(x), minus(Inexact.exact(x), rounded(self.shift)).error)
        return self._outer.value(inner, x)

    def cut(self, u: Array, x: Array) -> Cut:
        v = self._outer.inner_slope(Inexact.exact(u))
        return self._outer.cut(self._atom.cut(v.value, self._moved(x)))

    def tangent(self, x: Array) -> Cut:
        return self._outer.cut(self._atom.tangent(self._moved(x)))

    def tighten(self, cut: Cut) -> Array:
        return self._outer.tighten(self._atom, cut)

    def free(self) -> Free:
        return self.inner.free()

    def _inner_scale(self, scale: Array) -> Array:
        return scale if self.factor is None else scale / self.factor

    def interior_slope(self, scale: Array) -> Array:
        return self._outer.outer_slope(
            Inexact.exact(DualDomain.of(self.inner).interior_slope(self._inner_scale(scale)))
        ).value

    def interior_slope_error(self) -> Array:
        return self._outer.outer_slope(self._atom.free_slope()).error

    def dual_split(self, u: Inexact, x: Array) -> DualSplit:
        v = self._outer.inner_slope(u)
        return self._atom.dual_split(v, self._moved(x)), self._outer.against_shift(v)

    def inner_dual_split(self, u: Inexact, x: Array, scale: Array) -> DualSplit:
        v = self._outer.inner_slope(u)
        split = self._atom.inner_dual_split(v, self._moved(x), self._inner_scale(scale))
        return split, self._outer.against_shift(v)

    def max_feasible_step(self, inside: DualSplit, target: DualSplit, x: Array) -> Array:
        return DualDomain.of(self.inner).max_feasible_step(inside[0], target[0], self._moved(x))

    def conjugate_bound(self, split: DualSplit, x: Array) -> Array:
        return self._outer.offset(self._atom.conjugate_bound(split[0], self._moved(x)), split[1])

    def formula(self, x: Array) -> Array:
        return self._times(self.inner.formula(self._moved(x))) + self._linear(x)

    def describe(self, x: str = "x") -> str:
        words = self.inner.describe(x if self.shift is None else f"{x} − {show(self.shift, 'b')}")
        if self.factor is not None:
            words = f"{show(self.factor, 'c')}·({words})"
        return words if self.slope is None else f"{words} + ⟨s, {x}⟩"


def feasible_nearby(form: Form, z: Array, tolerances: Array) -> Array:
    """`z`; or, where each entry is infeasible by at most its own tolerance, its projection."""
    near = form.prox(z, jnp.asarray(rounding.eps() ** 2))
    if not form.separable:  # A ball or a simplex is one row, whose terms are the entries that it moves.
        tolerances = jnp.where(near != z, tolerances, 0).max()
    return jnp.where(jnp.isinf(form.value(z)) & jnp.all(jnp.abs(near - z) <= tolerances), near, z)
