"""`audit`: the true suboptimality of a point, from both sides."""

import jax
import jax.numpy as jnp

from jaxgap.calls import precision, start
from jaxgap.calls.certify import claims
from jaxgap.calls.last_word import confirmed
from jaxgap.certificates import by_cones
from jaxgap.certificates.bound import Certifier, examine
from jaxgap.numerics import inputs
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array, PyTree, constant, on_host
from jaxgap.problem import Problem, check_problem
from jaxgap.proof import narrowing
from jaxgap.proof.gap import Bound, Findings, Verdict, least_gap, verdict
from jaxgap.proof.objective import with_violations
from jaxgap.proof.stopping import Tolerance, settled
from jaxgap.results import Bracket
from jaxgap.solvers.base import Solver
from jaxgap.status import Status


@own_rules
def audit(problem: Problem, params: PyTree, *, within: float = 1.1, solver: Solver | None = None) -> Bracket:
    """Brackets the true suboptimality: `at_least ≤ objective − min D ≤ gap`.

    The gap of `certify` is about the square root of the true error. This runs a solver from `params` until
    `gap ≤ within·at_least`, or until rounding stops it; `status` is `CONVERGED` in the first case.

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -1.0])), jg.Ridge(1.0), jnp.eye(2))
        >>> bracket = jg.audit(problem, jnp.array([1.0, -0.5]))
        >>> bool(bracket.at_least <= 0.25 <= bracket.gap <= 1.1 * bracket.at_least)
        True
    """
    within = inputs.array(within, "within")
    if on_host(within) and not within > 1:
        raise ValueError(f"within is the ratio of the two bounds, and must exceed 1; got {within}.")
    return confirmed(problem, _audit(check_problem(problem), params, within, solver), params)


def _audit(problem: Problem, params: PyTree, within: Array, solver: Solver | None) -> Bracket:
    if (twin := precision.in_float64(problem, params)) is not None:
        with jax.enable_x64(True):
            # A little tighter, which leaves room for rounding the result.
            tighter = inputs.array(1 + (within - 1) / 2, "within")
            bracket = _audit(twin, params, tighter, solver)
        if bracket.status != Status.INFEASIBLE:  # Else the params may still be within float32's tolerance.
            return _narrowed(bracket, within)
    point = constant(problem.ravel(params))
    certifier: Certifier
    if (conic := problem.cones_for(solver)) is None:
        plan = start.planned(problem, solver, start.starting_point(problem, params))
        certifier = plan.certifier
        findings = examine(plan.model, certifier, point)
        tolerance = Tolerance(0.0, 0.0, share=(within - 1) / 2, reference=findings.objective.value)
        end = plan.run(tolerance).standing
        bracket = _bracket(findings, end.objective, end.bound, end.verdict.code, within)
    else:
        certifier = by_cones.solved(conic, problem.widened_cones)
        findings = examine(constant(problem.model), certifier, point)
        outcome = certifier.outcome
        # A point that is feasible only to a tolerance may be below the minimum, by what it was charged.
        reached = with_violations(outcome.objective, outcome.charge)
        bracket = _bracket(findings, reached, findings.bound, outcome.code, within)
    at_least, bound, ruling = bracket
    return Bracket(
        objective=findings.objective.value, at_least=at_least, **claims(problem, certifier, bound, ruling)
    )


def _narrowed(bracket: Bracket, within: Array) -> Bracket:
    rounded = precision.narrowed(bracket)
    at_least = narrowing.least_gap(*map(float, (rounded.objective, bracket.objective, bracket.at_least)))
    code = settled(rounded.code, float(rounded.gap) <= within * at_least)
    return rounded.replace(at_least=jax.device_put(at_least), code=jax.device_put(code))


@compiled
def _bracket(
    findings: Findings, reached: Inexact, bound: Bound, ended: Array, within: Array
) -> tuple[Array, Bound, Verdict]:
    """Returns `at_least`, the best bound and its verdict, from what a run has `reached` and `ended` with."""
    bound = findings.bound.best(bound)
    ruling = verdict(findings.unless(ended == Status.CONTRADICTED), bound)
    at_least = least_gap(findings.objective, reached)
    if_proved = settled(ended, ruling.gap <= within * at_least)
    return (
        at_least,
        bound,
        ruling._replace(code=jnp.where(ruling.code == Status.CERTIFIED, if_proved, ruling.code)),
    )
