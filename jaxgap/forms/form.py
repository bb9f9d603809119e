"""`Form`: a closed convex function of a flat vector, as certificates and solvers see it.

A *cut* of h is a pair (v, c) with h(x) ≥ ⟨v,x⟩ − c for all x, that is, c ≥ h*(v). Methods marked PROOF
enter certificates: they hold in exact arithmetic, for the user's numbers before they were cast to the
working dtype. The other methods only steer, and an error in them costs tightness or time.
"""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap import released
from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.tree import Array, Node
from jaxgap.proof.protocols import Cut, DualSplit, Free

if TYPE_CHECKING:
    from jaxgap.forms.piecewise import PiecewiseQuadratic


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
    rest: "PiecewiseQuadratic | None" = None


class Form(Node):
    """A closed convex function h on vectors of length `size`.

    The traits are structure. They are class attributes, properties, or attributes named in `static`.
    """

    static: ClassVar[tuple[str, ...]] = ("size",)
    released_names = released.FORM_METHODS
    size: int

    smooth: bool = False
    """h is differentiable wherever it is finite, and its domain is open."""
    quadratic: bool = False
    """h is smooth with a constant Hessian."""
    separable: bool = False
    """h is a sum of functions of one coordinate each. `prox` then takes a step for each coordinate."""
    constrained: bool = False
    """h may be +inf somewhere. `value` widens a closed domain by at most `rounding.feasibility_tolerance`."""
    exact_prox: bool = True
    """`prox` is right to rounding, and not the result of an inner solver."""
    closed_form: bool = False
    """`cut` and `tighten` cost about as much as `value`, and are tight."""
    centred: bool = True
    """Zero is in the relative interior of dom h*: h grows in every direction that is not free."""
    bounded_below: bool = False
    """`cut` of a zero slope has exactly that slope, and a finite offset."""
    strongly_convex: bool = False
    """h has curvature at least some μ > 0 in every coordinate that is not free, and there is one."""
    balanced: int = 0
    """If positive, every slope in dom h* sums to exactly zero over each row of this many entries."""

    # Values and steps.

    def value(self, x: Array) -> Array:
        raise NotImplementedError

    def formula(self, x: Array) -> Array:
        """PROOF. h(x) for the general route: as a textbook writes it, with no tolerances."""
        return self.value(x)

    def gradient(self, x: Array) -> Array:
        """A subgradient, finite wherever h has one. For a smooth h its derivative is the Hessian."""
        return jax.grad(self.value)(x)

    def prox(self, x: Array, step: Array) -> Array:
        """argmin h(p) + ‖p − x‖²/(2·step), with derivatives in `x`, `step` and the leaves in both modes."""
        raise NotImplementedError

    def conjugate(self, u: Array) -> Array:
        """h*(u) or an upper bound, with the domain widened by rounding. For users; no certificate uses it."""
        raise NotImplementedError

    def dual(self) -> "Form":
        """h* as a function; raises `ValueError` where it is not known exactly."""
        raise ValueError(f"{self.describe()} has no exact conjugate: {self.route()}.")

    def smoothness(self) -> Array | None:
        """PROOF. A Lipschitz constant of the gradient, where one is known."""
        return None

    def strong_convexity(self) -> Array:
        """PROOF. A modulus μ ≥ 0 such that h − μ‖x‖²/2 is convex."""
        return 0.0

    # Structure, for solvers.

    def missing_prox(self) -> str | None:
        """Where h has no prox at all: the reason and the remedy."""
        return None

    def as_piecewise(self) -> "PiecewiseQuadratic | None":
        """h as a `PiecewiseQuadratic`, where it is one."""
        return None

    def scalars(self) -> Scalars | None:
        """The terms of a separable h, where they can be had one at a time."""
        return None

    def group_norms(self) -> GroupNorms | None:
        """h as a sum of norms of disjoint groups, where it is one."""
        return None

    def norm(self, x: Array, *, dual: bool = False) -> Array | None:
        """Where h = λ‖·‖ is a norm: h(x), or with `dual` its dual norm ‖x‖_*/λ. Else None."""
        return None

    # Single cuts.

    def value_with_error(self, x: Array) -> Inexact:
        """PROOF. h(x) with its rounding error."""
        return measured(self.value, Inexact.exact(x))

    def cut(self, u: Array, x: Array) -> Cut:
        """PROOF. A cut whose slope is `u`, or near it where `u` is outside dom h*.

        `x` is a guess of where the cut touches h.
        """
        raise NotImplementedError

    def tangent(self, x: Array) -> Cut:
        """PROOF. A cut that touches h at `x`, or next to it."""
        return self.cut(self.gradient(x), x)

    def tighten(self, cut: Cut) -> Array:
        """PROOF. An offset for the slope of `cut`, which is known to be in dom h*; at most its own."""
        return cut.offset

    # The conjugate on a box of slopes: what a penalty brings to a certificate.

    def free(self) -> Free:
        """The directions N along which h is affine. Along them every slope is the `interior_slope`."""
        return Free(np.zeros(0, int))

    def interior_slope(self, scale: Array) -> Array:
        """A slope in the relative interior of dom h*; zero for a `centred` h.

        Where the domain is a cone it lies about `scale[j]` inside. PROOF: along the free directions it
        is the slope of h, to within `interior_slope_error`, whatever the scale.
        """
        return jnp.zeros(self.size)

    def interior_slope_error(self) -> Array:
        """PROOF. How far `interior_slope` of a unit scale is from the slope that it stands for."""
        return rounding.relative(self.interior_slope(jnp.ones(self.size)), 2)

    def dual_split(self, u: Inexact, x: Array) -> DualSplit:
        """PROOF. Splits the box of slopes `u` among the terms of h; `x` is a guess of where it touches.

        Each slope in the box that is h's own along its free directions has an exact split within the errors.
        """
        return u

    def inner_dual_split(self, u: Inexact, x: Array, scale: Array) -> DualSplit:
        """PROOF. For u half way from ∂h(x) to `interior_slope`: a split that leaves each term room."""
        return self.dual_split(u, x)

    def max_feasible_step(self, inside: DualSplit, target: DualSplit, x: Array) -> Array:
        """Nearly the largest t in [0, 1] at which (1 − t)·inside + t·target has a finite `conjugate_bound`.

        It errs low by enough to survive the rounding of the mix.
        """
        raise NotImplementedError

    def conjugate_bound(self, split: DualSplit, x: Array) -> Array:
        """PROOF. An upper bound on h*(u') for every slope u' that `split` covers; +inf if there is none.

        `x` is a guess of where the slopes touch h. NaN counts as +inf.
        """
        raise NotImplementedError

    # Words.

    def describe(self, x: str = "x") -> str:
        """The formula, such as 0.1·‖x‖₁, with `x` as the argument's name."""
        raise NotImplementedError

    def route(self) -> str:
        """Where the prox and the conjugate come from."""
        return "prox and conjugate in closed form"

    def assumptions(self) -> list[str]:
        """What a certificate takes on trust from the user."""
        return []
