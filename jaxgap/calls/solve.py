"""`solve`."""

import functools
import warnings

from jaxgap.calls import start
from jaxgap.calls.by_cones import (
    Options,
    deadline_after,
    general_answer,
    has_failed,
    solve_conic,
    with_multipliers,
)
from jaxgap.calls.causes import advice, missing_minimiser
from jaxgap.calls.certify import as_objective, claims
from jaxgap.calls.conclusion import to_tolerance
from jaxgap.calls.named import with_named_fields
from jaxgap.calls.term_duals import with_term_duals
from jaxgap.certificates.bound import Certifier
from jaxgap.numerics.compilation import repeatable
from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array, Layout, PyTree, is_eager, is_traced, namespace
from jaxgap.problem import Problem, check_problem
from jaxgap.results import Solution
from jaxgap.solvers import loop
from jaxgap.solvers.base import Solver
from jaxgap.solvers.implicit import as_minimiser
from jaxgap.solvers.progress import GapBar
from jaxgap.solvers.tolerance import tolerance_for
from jaxgap.status import ConvergenceWarning, Status


@own_rules
def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    tol: Array | None = None,
    rtol: Array | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    init: PyTree = None,
    progress: bool = False,
) -> Solution:
    """Minimises D until the certified gap is at most max(`tol`, `rtol`·|objective|).

    With neither tolerance, `rtol` is 1e-8. It is 1e-6 for a cone program, a non-smooth f or an iterative
    prox, and 1e-4 in float32. A perfect fit then converges too: one whose objective and gap are at most
    1e-12 (1e-6 in float32) of the loss of a constant prediction. Outside a trace, a float32 problem is
    solved in float64 and rounded. Under one its proof is still in float64.

    Args:
        problem: the problem.
        solver: the method; `problem.explain()` names the default.
        tol: an absolute tolerance for the gap.
        rtol: a tolerance relative to the objective.
        max_steps: the budget of steps.
        max_seconds: outside a trace, the run ends at its first check after so long, with `TIME_LIMIT` and the
            best certificate so far.
        init: params, or an earlier result, to start from. A point outside the constraints is moved inside.
        progress: whether to show a bar with the gap.

    Returns:
        A `Solution`. Outside a trace, one that has not converged comes with a `ConvergenceWarning`.
        Derivatives of `params` and `objective` are implicit: those of the minimiser and of the minimum.

    Example:
        >>> import jax.numpy as jnp, jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -1.0])), jg.L1(0.5), jnp.eye(2))
        >>> solution = jg.solve(problem)
        >>> solution.params.round(3).tolist(), solution.status
        ([2.5, -0.5], CONVERGED)
    """

    deadline = deadline_after(max_seconds)

    def method(working: Problem, tol: Array | None, rtol: Array | None) -> Solution:
        """`working` is the problem, or its float64 twin."""
        options = Options(tol, rtol, max_steps, init, progress, deadline)
        return with_named_fields(working, _by_its_route(working, solver, options))

    solution = to_tolerance(method, check_problem(problem), solver, tol, rtol)
    warn_if_unfinished(problem, solution)
    return with_term_duals(problem, with_multipliers(problem, solution), solution.params)


def _by_its_route(problem: Problem, solver: Solver | None, options: Options) -> Solution:
    """Solves by the cone program or by a specialised method, whichever `solver` or the default asks for.

    Where a default method can't start or fails, the cone program is tried. A user's solver has no fallback.
    """
    if (conic := problem.cones_for(solver)) is not None:
        return solve_conic(problem, conic, options, solver)
    first = start.starting_point(problem, options.init)
    if solver is not None:
        return _by_specialised_method(problem, first, options, solver)
    if first.is_outside and not is_traced(options):
        return general_answer(problem, options) or _by_specialised_method(problem, first, options, None)
    solution = _by_specialised_method(problem, first, options, None)
    if has_failed(problem, solution, options.max_steps is not None):
        return general_answer(problem, options, gap=solution.gap) or solution
    return solution


def _by_specialised_method(
    problem: Problem, first: start.Start, options: Options, solver: Solver | None
) -> Solution:
    """Runs a method that takes f and g whole, from the point `first`."""
    tol, rtol, max_steps, _, progress, deadline = options
    plan = start.planned(problem, solver, first)
    report = GapBar().report if progress else None
    # The default methods for a likelihood need few steps, unless its coefficients run off for ever.
    if solver:
        has_no_minimiser = None
    else:
        has_no_minimiser = functools.cache(lambda: missing_minimiser(problem) is not None)
    tolerance = tolerance_for(plan.model, tol, rtol)
    run = plan.run(tolerance, max_steps, report=report, has_no_minimiser=has_no_minimiser, deadline=deadline)
    return as_solution(problem, plan.certifier, run)


def as_solution(problem: Problem, certifier: Certifier, run: loop.Run) -> Solution:
    """The end of a run in the user's shapes, with derivatives in the problem's leaves."""
    model = problem.model
    x = run.x
    objective = run.standing.objective.value
    bound = run.standing.bound
    ruling = run.standing.verdict
    if not is_eager() and is_traced(model):  # The run saw only constants, so derivatives are attached here.
        x = as_minimiser(model, x, bound.w.value)
        objective = as_objective(objective, model, x)
        ruling = ruling._replace(lower_bound=as_objective(ruling.lower_bound, model, x))
    return Solution(
        params=model.layout.unravel(x) if len(model.layout.shapes) == 1 else _unravel(model.layout, x),
        objective=objective,
        steps=run.steps,
        converged=namespace(ruling.code).equal(ruling.code, Status.CONVERGED),
        **claims(problem, certifier, bound, ruling),
    )


_unravel = repeatable(Layout.unravel, static_argnums=0)


def warn_if_unfinished(problem: Problem, solution: Solution) -> None:
    if not is_traced(solution.code) and not solution.converged:
        status = Status(int(solution.code))
        message = f"{status.name} after {solution.steps} steps, at gap {solution.gap:.3g}."
        names = problem.names and solution.conflict is not None and problem.names.describe(solution.conflict)
        if names:
            message += f" These can't hold together: {names}."
        warnings.warn(f"{message} {advice(problem, solution)}", ConvergenceWarning, stacklevel=4)
