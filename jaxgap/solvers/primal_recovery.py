"""From the dual side back to the params: x = ∇g*(u) at u = −Aᵀw."""

import jax.numpy as jnp

from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Curvature
from jaxgap.model import Model
from jaxgap.numerics.tree import Array, Node

_LONG_STEP = 1e4
"""In units of 1/μ: a prox with this step shrinks the distance to ∇g*(u) by the same factor."""


def has_primal_recovery(g: Form) -> bool:
    """Whether g is strongly convex; only a `PiecewiseQuadratic` one may also have free coordinates."""
    return g.strongly_convex and (g.as_piecewise() is not None or not g.free().dimension)


def proximal_weight(model: Model, share: float) -> Array:
    """Weights ρⱼ that stand in for the curvature which a free coordinate of a `PiecewiseQuadratic` g lacks.

    With them each free column adds `share` times as much to the trace of the dual Hessian as all others do.
    """
    curvature = model.g.as_piecewise().curvature
    squares = model.A.norms() ** 2
    trace = jnp.sum(jnp.where(curvature > 0, squares / curvature, 0))
    weights = squares / (share * jnp.where(trace > 0, trace, 1))
    return jnp.where(curvature > 0, 0, jnp.where(weights > 0, weights, 1))


class PrimalRecovery(Node):
    """v ↦ clip(kink + gain·(v − clip(v, left, right)), lower, upper), where v − u is fixed by `enter`.

    For a `PiecewiseQuadratic` g it is the gradient of the conjugate of g + Σⱼ ρⱼ(xⱼ − centreⱼ)²/2.
    The `proximal_weight` ρ holds free coordinates to their last values, so that moving the centre is a
    multiplier step on their constraint, Σw = 0 for an intercept. For any other g it is the gradient of a
    quadratic bound on g*.
    """

    def __init__(self, model: Model, share: float):
        g = model.g.as_piecewise()
        self.slopes = None if g is None or g.quadratic else (g.left, g.right)
        self.box = (g.lower, g.upper) if g is not None and g.constrained else None
        if g is None:
            self.kink = 0.0
            self.rho = 0.0
            self.gain = 1 / Curvature.of(model.g).strong_convexity()
        else:
            self.rho = proximal_weight(model, share) if g.free().dimension else 0.0
            self.kink, self.gain = g.kink, 1 / (g.curvature + self.rho)

    def enter(self, model: Model, u: Array, centre: Array) -> Array:
        """The v that belongs to the slopes u, next to the point `centre`."""
        g = model.g.as_piecewise()
        if g is None:
            step = _LONG_STEP * self.gain
            return model.g.prox(centre + step * u, step) / self.gain
        return u + self.rho * (centre - self.kink) - (g.left if self.slopes is None else 0)

    def __call__(self, v: Array) -> Array:
        x = self.kink + self.gain * (v if self.slopes is None else v - jnp.clip(v, *self.slopes))
        return x if self.box is None else jnp.clip(x, *self.box)
