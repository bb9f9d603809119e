"""Gap-safe screening: coefficients that are zero at every minimiser."""

import jax.numpy as jnp

from jaxgap.certificates.bound import examine
from jaxgap.certificates.search.setup import Setup, set_up
from jaxgap.forms.protocols import Blockwise, Curvature
from jaxgap.model import Model
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.settings import own_rules, precisely
from jaxgap.numerics.tree import Array, PyTree, constant
from jaxgap.problem import Problem, check_problem
from jaxgap.proof.fenchel import screening
from jaxgap.proof.gap import verdict


@own_rules
def screen(problem: Problem, params: PyTree) -> PyTree:
    """A boolean mask, shaped like the params, of the coefficients proved to be zero at every minimiser.

    The nearer `params` are to a minimiser, the more it finds. It needs a separable or group penalty and a
    loss whose smoothness is known: from the registry, or from `Custom(f, smoothness=...)`. Otherwise nothing
    can be proved, and the mask is all False.

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -0.2])), jg.L1(0.5), jnp.eye(2))
        >>> jg.screen(problem, jnp.array([2.5, 0.0])).tolist()
        [False, True]
    """
    model = check_problem(problem).with_evidence().model
    x = constant(problem.ravel(params))
    # A bound that rests on the user's radius has no dual feasible point behind it.
    return model.layout.unravel(_screen(constant(model).replace(radius=None), set_up(model, x), x))


@compiled
@precisely
def _screen(model: Model, setup: Setup | None, x: Array) -> Array:
    smoothness = Curvature.of(model.f).smoothness()
    piecewise = model.g.as_piecewise()
    groups = Blockwise.of(model.g).group_norms()
    if smoothness is None or (piecewise is None and groups is None):
        return jnp.zeros(len(x), bool)
    findings = examine(model, setup, x)
    u = screening.optimal_slopes(model.A, findings.bound.w, smoothness, verdict(findings, findings.bound).gap)
    rest = piecewise if groups is None else groups.rest
    if rest is None:
        excess = u.magnitude
    else:
        left, right, kink = map(rest.part, ("left", "right", "kink"))
        excess = screening.excess(u, left, right, kink, rest.lower, rest.upper)
    if groups is None:
        return excess < 0
    return screening.in_zero_groups(excess, groups.labels, groups.weights, groups.roundings) | (excess < 0)
