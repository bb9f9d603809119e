"""`certify`: the gap at any point."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxgap.calls import precision
from jaxgap.calls.last_word import confirmed
from jaxgap.calls.term_duals import with_term_duals
from jaxgap.certificates.bound import Certifier, examine
from jaxgap.certificates.by_cones import ByCones, if_affordable, solved
from jaxgap.certificates.widened import widest
from jaxgap.conic.implicit import with_slope_of
from jaxgap.model import Model
from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array, PyTree, constant, is_traced
from jaxgap.problem import Problem, check_problem
from jaxgap.proof.gap import Bound, Verdict, verdict
from jaxgap.results import Certificate
from jaxgap.solvers.routes import certifier_at
from jaxgap.status import Status


@jax.custom_jvp
def as_objective(value: Array, model: Model, x: Array) -> Array:
    """`value`, known to be D(x), with the derivative of D."""
    return value


@as_objective.defjvp
@own_rules
def _objective_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return as_objective(*primals), jax.jvp(Model.objective, primals[1:], tangents[1:])[1]


@own_rules
def certify(problem: Problem, params: PyTree, *, dual: PyTree = None) -> Certificate:
    """Proves how far `params` are from the minimum, at the cost of about one gradient.

    Args:
        problem: the problem.
        params: any point, from any optimiser, or a result of `solve`.
        dual: a candidate for the dual point, shaped like Ax. A non-smooth `f` needs one for a tight gap.
            It is not used where the data matrix was found inside a smooth `f`, beside a `g`.

    Returns:
        A `Certificate`: `objective − min D ≤ gap`. Autodiff sees `lower_bound` and `dual` as constants.

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -1.0])), jg.L1(0.5), jnp.eye(2))
        >>> bool(jg.certify(problem, jnp.array([2.5, -0.5])).gap < 1e-12)
        True
    """
    twin = precision.in_float64(check_problem(problem), params, dual)
    if twin is None:
        certificate = _certify(problem, params, dual)
    else:
        with jax.enable_x64(True):
            certificate = _certify(twin, params, dual)
        if certificate.status == Status.INFEASIBLE:
            certificate = precision.restated(problem, twin, certificate, params)
        certificate = precision.narrowed(certificate)
    return with_term_duals(problem, confirmed(problem, certificate, params), params)


def certifiers(problem: Problem) -> tuple[Model, Callable[[Array], Certifier]]:
    """Returns the model by which to examine points that no run has led to, and the maker of their certifier.

    That is the cone program's solve, or else the model's own set-up: in float64, if the problem has a twin.
    """
    if (conic := if_affordable(problem.conic)) is not None:
        return problem.model, lambda _: solved(conic, problem.widened_cones)
    return problem.with_evidence().model, lambda x: widest(
        problem, x, lambda own, x: certifier_at(own.model, x)
    )


def claims(problem: Problem, certifier: Certifier, bound: Bound, ruling: Verdict) -> dict[str, Any]:
    """Returns the fields of a `Certificate` but its objective, from the `ruling` under a `bound`."""
    if isinstance(certifier, ByCones):
        premises = certifier.premises()
    else:
        premises = problem.premises()
    return {"dual": constant(problem.dual_of(bound.w.value)), **ruling._asdict(), **premises._asdict()}


def _certify(problem: Problem, params: PyTree, dual: PyTree) -> Certificate:
    x = problem.ravel(params)
    candidate = None if dual is None else problem.slope_of(dual)
    model, make_certifier = certifiers(problem)
    certifier = make_certifier(x)
    findings = examine(constant(model), certifier, constant(x), constant(candidate))
    ruling = verdict(findings, findings.bound)
    objective = findings.objective.value
    if is_traced(objective, model, x):
        if isinstance(certifier, ByCones):
            objective = with_slope_of(objective, problem.cone_program().value(x))
        else:
            objective = as_objective(objective, model, x)
        gap = jnp.where(ruling.code == Status.CERTIFIED, objective - ruling.lower_bound, ruling.gap)
        ruling = ruling._replace(gap=gap)
    return Certificate(objective=objective, **claims(problem, certifier, findings.bound, ruling))
