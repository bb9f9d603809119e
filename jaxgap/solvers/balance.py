"""From the dual iterates of `PrimalDual` to slopes that all but cancel. Nothing here enters a proof.

The iterates lie in the domains of the conjugates, and leave a residual r = Kᵀy + v, where v is the slope of
the primal term. The least change of y that cancels it, in a metric S, is −SKd with KᵀSKd = r. That system is
well conditioned where A passes what the penalty hardly sees, as a blur does beside a total variation. So a
few products give the accuracy that the proof needs, which adds up what is left along a spanning tree.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.certificates.by_terms import TermSlopes
from jaxgap.forms.form import Form
from jaxgap.forms.protocols import DualDomain, Dualisable
from jaxgap.numerics.descent import conjugate_gradients
from jaxgap.numerics.rounding import Inexact, eps, finite
from jaxgap.numerics.tree import Array
from jaxgap.proof.cuts import Aim
from jaxgap.solvers.curvature import slope_and_curvature
from jaxgap.solvers.saddle import Saddle
from jaxgap.subsolvers import pdhg

_LEFT_OVER = 1e-3
"""The share of the largest residual that may remain."""
_ROUNDS = 4
_PRODUCTS = 50
"""The most steps of conjugate gradients in a round."""
_LOSS_SHARE = 64.0
"""A change in the slope of a smooth loss costs the bound only its square, so that takes more of it."""


class _Round(NamedTuple):
    point: Array
    slopes: list[Array]
    residual: Array
    count: Array


def balanced(saddle: Saddle, state: pdhg.State) -> TermSlopes:
    """Returns the slopes of a state, for a saddle point whose first dual term is all of f."""
    f = saddle.loss[0].form
    x, y = state.result
    steps = state.steps
    z = saddle.A.apply(x)
    of_primal = _slope_of_primal(saddle, x, saddle.adjoint(y), steps.primal)

    point = z
    metric = [_off_free(term.form, step) for term, step in zip(saddle.dual, steps.dual, strict=True)]
    if f.smooth:
        # Where f is straight its slope does not tell the point, which may have left the domain.
        point = jnp.where(f.gradient(z) == f.gradient(state.near), z, state.near)
        slope, curvature = slope_and_curvature(f, point)
        y = [slope, *y[1:]]
        # The slope of a smooth f is moved through its point, and so never leaves the domain of f*.
        mobility = 1 / (1 + curvature / (_LOSS_SHARE * steps.dual[0]))
        metric[0] = curvature * mobility

    residual = saddle.adjoint(y) + of_primal
    allowed = jnp.maximum(_LEFT_OVER * jnp.abs(residual).max(), eps() ** 0.75 * jnp.abs(y[-1]).max())
    # A bound on one side can take a residual of one sign only. So the aim is a little to that side.
    inwards = DualDomain.of(saddle.primal).interior_slope
    margin = inwards(jnp.full_like(x, 2 * allowed)) - inwards(jnp.zeros_like(x))

    def scaled_image(d: Array) -> list[Array]:
        return jax.tree.map(jnp.multiply, metric, saddle.apply(d))

    def product(d: Array) -> Array:
        return saddle.adjoint(scaled_image(d))

    def improve(now: _Round) -> _Round:
        share: Array = jnp.maximum(allowed / jnp.abs(now.residual).max() / 2, _LEFT_OVER / 2)
        d = conjugate_gradients(product, now.residual, steps.primal, share, _PRODUCTS)
        slopes = jax.tree.map(jnp.subtract, now.slopes, scaled_image(d))
        point = now.point
        if f.smooth:
            point = point - mobility * saddle.A.apply(d)
            slopes[0] = f.gradient(point)
        return _Round(point, slopes, saddle.adjoint(slopes) + of_primal + margin, now.count + 1)

    def unfinished(now: _Round) -> Array:
        return (jnp.abs(now.residual).max() > allowed) & (now.count < _ROUNDS)

    point, y, _, _ = jax.lax.while_loop(
        unfinished, improve, _Round(point, y, residual + margin, jnp.int32(0))
    )
    slopes = saddle.slopes_of_g(y, of_primal)
    if f.smooth or not f.bounded_below:
        return TermSlopes(Aim(point, y[0]), slopes)
    # The proof would clip the slope of f alone, which brings a residual back. Scaling all of them does not.
    w = Inexact(
        y[0], _LEFT_OVER * jnp.abs(y[0] - state.result.y[0]).max() + 0 * z
    )  # Room for the proof to move it.
    share = DualDomain.of(f).max_feasible_step(Inexact.exact(0 * z), w, z)
    return TermSlopes(Aim(point, share * y[0]), [share * slope for slope in slopes])


def _slope_of_primal(saddle: Saddle, x: Array, of_others: Array, step: Array) -> Array:
    """The slope that the primal term has at the next iterate."""
    pulled = x - step * of_others
    return (pulled - saddle.primal_prox(pulled, step)) / step


def imbalance(saddle: Saddle, state: pdhg.State) -> Array:
    """The factor for the dual steps at which the bound would improve as fast as the objective.

    The slopes of a total variation are far from unique, and keep drifting, so the distance that they have
    travelled is no guide. Their length is, against the spread of x. That is corrected by the two parts of the
    gap: what the residual will cost, and the slack between the penalties and their cuts.
    """
    x, (w, *slopes) = state.result
    pairs = list(zip(saddle.penalty, slopes, strict=True))
    spread = jnp.sum((x - x.mean()) ** 2 + (x / 100) ** 2) / state.steps.primal
    length = sum(jnp.sum(q**2) / step for q, step in zip(slopes, state.steps.dual[1:], strict=True))

    pull = sum(term.adjoint(q) for term, q in pairs)
    total = pull + saddle.A.adjoint(w)
    residual = total + _slope_of_primal(saddle, x, total, state.steps.primal)
    penalty = saddle.weight * sum(term.form.value(term.apply(x)) for term in saddle.penalty)
    cost = jnp.abs(residual).max() / jnp.abs(pull).max() * penalty + jnp.abs(jnp.vdot(residual, x))
    conjugates = sum(Dualisable.of(term.form).conjugate(q / saddle.weight) for term, q in pairs)
    slack = penalty - jnp.vdot(pull, x) + saddle.weight * finite(conjugates)

    # The constants are the best for deblurring, inpainting and photon counts, over a wide range of weights.
    factor = (16 * length / spread) ** 0.4 * jnp.clip(jnp.abs(slack / cost), 1e-3, 1e3) ** 0.25
    return jnp.where(factor > 0, jnp.clip(factor, 1e-3, 1e3), 1)


def _off_free(h: Form, step: Array) -> Array:
    """`step`, with zeros where h is affine and so has one slope only."""
    free = h.free().coordinates
    return step * ~np.isin(np.arange(h.size), free) if len(free) else step
