"""What a form may offer beyond its value. Its class takes on the protocols that it keeps.

A caller asks with `Protocol.of(h)`. For a form that lacks the protocol it gets a stand-in that claims
nothing. What is marked PROOF enters certificates: it holds in exact arithmetic, for the user's numbers before
they were cast to the working dtype. All else only steers, and an error in it costs tightness or time.
"""

from typing import Any, NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np

from jaxgap.forms.form import Form, inherited
from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.tree import Array
from jaxgap.proof.protocols import Cut, DualSplit


class Proximable(Form):
    """It has a prox. Every solver needs that, so callers ask the form itself, with `missing_prox`."""

    exact_prox = True

    def prox(self, x: Array, step: Array) -> Array:
        raise NotImplementedError

    def missing_prox(self) -> str | None:
        return None


class _Protocol(Form):
    @classmethod
    def of(cls, h: Form) -> Self:
        h = h.protocols_from
        return h if isinstance(h, cls) else cast(Self, _StandIn(h))


class Certifiable(_Protocol):
    """PROOF. It has cuts: it is the proof's `Convex`, which states the promise of each method."""

    def value_with_error(self, x: Array) -> Inexact:
        return measured(self.value, Inexact.exact(x))

    def cut(self, u: Array, x: Array) -> Cut:
        raise NotImplementedError

    def tangent(self, x: Array) -> Cut:
        return self.cut(self.gradient(x), x)

    def tighten(self, cut: Cut) -> Array:
        return cut.offset

    def dual_split(self, u: Inexact, x: Array) -> DualSplit:
        return u

    def inner_dual_split(self, u: Inexact, x: Array, scale: Array) -> DualSplit:
        return self.dual_split(u, x)

    def conjugate_bound(self, split: DualSplit, x: Array) -> Array:
        return jnp.asarray(jnp.inf)

    def free_slope(self) -> Inexact:
        domain = DualDomain.of(self)
        return Inexact(domain.interior_slope(jnp.ones(self.size)), domain.interior_slope_error())


class DualDomain(_Protocol):
    """It can lead a search into dom h*, as a penalty must."""

    def interior_slope(self, scale: Array) -> Array:
        """A slope in the relative interior of dom h*; zero for a `coercive` h.

        Where the domain is a cone it lies about `scale[j]` inside. PROOF: along the free directions it
        is the slope of h, to within `interior_slope_error`, whatever the scale.
        """
        return jnp.zeros(self.size)

    def interior_slope_error(self) -> Array:
        """PROOF. How far `interior_slope` of a unit scale is from the slope that it stands for."""
        return rounding.relative(self.interior_slope(jnp.ones(self.size)), 2)

    def max_feasible_step(self, inside: DualSplit, target: DualSplit, x: Array) -> Array:
        """Nearly the largest t in [0, 1] at which (1 − t)·inside + t·target has a finite `conjugate_bound`.

        It errs low by enough to survive the rounding of the mix.
        """
        raise NotImplementedError


class Curvature(_Protocol):
    """It knows bounds on its curvature."""

    def smoothness(self) -> Array | None:
        """PROOF. A Lipschitz constant of the gradient, where one is known."""
        return None

    def strong_convexity(self) -> Array:
        """PROOF. A modulus μ ≥ 0 such that h − μ‖x‖²/2 is convex."""
        return 0.0


class Scalars(NamedTuple):
    """A separable function Σⱼ φ(xⱼ; pⱼ), for solvers that take one coordinate at a time.

    `prox(t, step, p)` and `value(t, p)` are elementwise. They close over nothing that has one entry for
    each coordinate: that is in `parameters`, a pytree of arrays of length `size` (or scalars), of which
    `p` is any selection.
    """

    prox: Any
    value: Any
    parameters: Any


class GroupNorms(NamedTuple):
    """Σₖ weights[k]·‖x_k‖₂ + rest(x), for block solvers; x_k are the coordinates labelled k.

    Coordinates in no group have the label −1. `rest` is None, or separable and such that the prox of the
    sum is the groups' shrinkage after the prox of `rest`.
    """

    labels: np.ndarray
    weights: Array
    rest: Any = None
    """A `PiecewiseQuadratic`, or None."""
    roundings: int = 1
    """Between the weights and the user's."""


class Blockwise(_Protocol):
    """It can be taken a coordinate or a group at a time."""

    def scalars(self) -> Scalars | None:
        """The terms of a separable h, where they can be had one at a time."""
        return None

    def group_norms(self) -> GroupNorms | None:
        """h as a sum of norms of disjoint groups, where it is one. PROOF, for screening."""
        return None


class Dualisable(_Protocol):
    """It can evaluate its conjugate, for users. No certificate rests on that."""

    def conjugate(self, u: Array) -> Array:
        """h*(u) or an upper bound, with the domain widened by rounding."""
        raise NotImplementedError

    def dual(self) -> Form:
        """h* as a function; raises `ValueError` where it is not known exactly."""
        raise ValueError(f"{self.describe()} has no exact conjugate: {self.route()}.")

    def norm(self, x: Array, *, dual: bool = False) -> Array | None:
        """Where h = λ‖·‖ is a norm: h(x), or with `dual` its dual norm ‖x‖_*/λ. Else None."""
        return None


PROTOCOLS = (Certifiable, DualDomain, Curvature, Blockwise, Dualisable)


class _StandIn(Certifiable, DualDomain, Curvature, Blockwise, Dualisable):
    """Keeps every protocol for `form`, by answers that are true of any function."""

    def __init__(self, form: Form):
        self.form = form
        self.size = form.size
        vars(self).update(inherited([form]))

    def value(self, x: Array) -> Array:
        return self.form.value(x)

    def gradient(self, x: Array) -> Array:
        return self.form.gradient(x)

    def value_with_error(self, x: Array) -> Inexact:
        return Inexact(self.value(x), jnp.asarray(jnp.inf))

    def cut(self, u: Array, x: Array) -> Cut:
        return Cut(Inexact.exact(u), jnp.asarray(jnp.inf))

    def max_feasible_step(self, inside: DualSplit, target: DualSplit, x: Array) -> Array:
        return jnp.zeros(())

    def conjugate(self, u: Array) -> Array:
        return jnp.asarray(jnp.inf)

    def dual(self) -> Form:
        raise ValueError(f"{self.form.describe()} has no exact conjugate: {self.form.route()}.")
