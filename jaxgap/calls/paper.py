"""The paper's own gap function G, with the Lipschitzing trick."""

import jax
import jax.numpy as jnp

from jaxgap.certificates.search.setup import Setup, quick_setup, set_up
from jaxgap.forms.protocols import Certifiable, Dualisable
from jaxgap.model import Model
from jaxgap.numerics import inputs
from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array, PyTree
from jaxgap.problem import Problem, check_problem


@own_rules
def duality_gap(
    problem: Problem, params: PyTree, radius: Array | None = None, support: str = "ball"
) -> Array:
    """G(x) = ⟨w, Ax⟩ + g(x) + ḡ*(−Aᵀw) at w = ∇f(Ax), where ḡ is g restricted to a bounded set.

    This is the paper's quantity, for research: it is not tightened and has no allowance for rounding. For
    a proof use `certify`. For g = λ‖·‖, ḡ*(u) is B·[‖u‖_* − λ]₊ on the ball and B·Σⱼ[|uⱼ| − λ]₊ on the box.
    Where g* is finite, as for the elastic net, it is left alone.

    Args:
        problem: the problem.
        params: the point x.
        radius: B. The default is the radius of the level set of D(x), which is D(x)/λ for f ≥ 0. One that is
            too small proves nothing; `jnp.inf` gives the plain gap. A g that is no norm has no default.
        support: "ball", of g's own norm (Euclidean where g is no norm), or "box".

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -1.0])), jg.L1(0.5), jnp.eye(2))
        >>> float(jg.duality_gap(problem, jnp.zeros(2), radius=4.0))
        10.0
    """
    if support not in ("ball", "box"):
        raise ValueError(f'support must be "ball" or "box", not {support!r}.')
    model = check_problem(problem).with_evidence().model
    x = problem.ravel(params)
    if radius is None:
        return _gap(model, x, set_up(model, x), None, problem.lam, support)
    return _gap(model, x, None, inputs.non_negative(radius, "radius", infinite=True), problem.lam, support)


def strength(model: Model, lam: Array | None) -> Array:
    """The λ of g = λ‖·‖: an unweighted norm is one on a unit coordinate vector."""
    if lam is None:
        return Dualisable.of(model.g).norm(jnp.zeros(model.g.size).at[0].set(1))
    return lam


def level(model: Model, setup: Setup | None, x: Array) -> Array:
    """For a norm g, a bound on g over the level set of D(x).

    The anchor's cut gives D(x) + c₀ ≥ g + ⟨Aᵀw₀, ·⟩ ≥ (1 − ‖Aᵀw₀‖_*/λ)·g there.
    """
    cut = (setup or quick_setup(model, x)).anchor.cut
    taken: Array = Dualisable.of(model.g).norm(model.A.adjoint(cut.slope.value), dual=True)
    return jnp.where(taken < 1, (model.objective(x) + cut.offset) / (1 - taken), jnp.inf)


def _times(bound: Array, excess: Array) -> Array:
    """bound·[excess]₊, where an infinite bound times zero is zero."""
    return jnp.where(excess > 0, bound * excess, 0)


@jax.jit(static_argnums=5)
def _gap(model: Model, x: Array, setup: Setup | None, radius: Array, lam: Array, support: str) -> Array:
    g = model.g
    point = model.point(x)
    u = -model.A.adjoint(point.w)
    dual_norm = Dualisable.of(g).norm(u, dual=True)
    piecewise = g.as_piecewise()
    if dual_norm is not None and support == "ball":
        reach = level(model, setup, x) if radius is None else radius * strength(model, lam)
        conjugate = _times(reach, dual_norm - 1)
    elif dual_norm is not None and piecewise is not None:
        reach = level(model, setup, x) / piecewise.right if radius is None else radius
        conjugate = _times(reach, jnp.abs(u) - piecewise.right).sum()
    else:
        conjugate = Dualisable.of(g).conjugate(u)
        if radius is None and dual_norm is not None:
            raise ValueError('With support="box" and a g that is not separable, pass a radius.')
        if radius is not None:
            v, offset = Certifiable.of(g).cut(u, x)
            distance = jnp.linalg.norm(u - v.value, 2 if support == "ball" else 1)
            conjugate = jnp.where(jnp.isfinite(conjugate), conjugate, offset + _times(radius, distance))
    return jnp.vdot(point.w, point.z) + g.value(x) + conjugate
