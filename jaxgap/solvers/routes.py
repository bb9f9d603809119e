"""When `solve` takes the general route: by name, by default, or after another method has failed."""

from typing import Any

import numpy as np

from jaxgap import general
from jaxgap.certificates.bound import Certifier
from jaxgap.certificates.denoising import Denoising
from jaxgap.certificates.general import ByCones, certifying, solved
from jaxgap.conic.arrays import DEAR_STEP, step_cost
from jaxgap.conic.model import ConicModel
from jaxgap.dual_search.setup import set_up
from jaxgap.model import Model
from jaxgap.numerics.tree import Array, constant, is_traced
from jaxgap.problem import Problem
from jaxgap.results import Solution
from jaxgap.solvers.base import Solver
from jaxgap.solvers.direct import DirectProx
from jaxgap.solvers.interior_point import InteriorPoint, solve_conic
from jaxgap.solvers.primal_dual import PrimalDual
from jaxgap.status import Status

_ANSWERS = (Status.CONVERGED, Status.UNBOUNDED, Status.NO_FEASIBLE_POINT)
_FAILURES = (Status.INFEASIBLE, Status.NOT_FINITE, Status.NO_BOUND, Status.NO_MINIMISER, Status.STALLED)


def conic_route(problem: Problem, solver: Solver | None) -> ConicModel | None:
    """The cone program to solve, or None for a method that takes f and g whole.

    Raises:
        ValueError: if neither can be done.
    """
    if isinstance(solver, InteriorPoint) or (solver is None and problem.refusal is not None):
        return problem.cone_program()
    if solver is not None or problem.conic is None:
        return None
    if PrimalDual.suits(problem.model):
        return None
    is_dear = step_cost(constant(problem.conic.program)) > DEAR_STEP
    return (
        None
        if is_dear and general.has_proxes(problem.model) and PrimalDual.applies(problem.model)
        else problem.conic
    )


def _is_denoising(model: Model, solver: Solver) -> bool:
    """Whether this method's results are certified by a cut of g alone."""
    if isinstance(solver, PrimalDual):
        return PrimalDual.denoises(model)
    return isinstance(solver, DirectProx) and Denoising.applies(model)


def certifier_for(problem: Problem, solver: Solver, x: Array, *, is_named: bool) -> Certifier:
    """How the iterates of a `solver` that starts at `x` are certified. It `is_named` if the user chose it."""
    if is_named and (cones := _certifying_cones(problem, solver)) is not None:
        return cones
    model = constant(problem.model)
    return Denoising() if _is_denoising(model, solver) else set_up(model, x)


def _certifying_cones(problem: Problem, solver: Solver) -> ByCones | None:
    """The cone program's bound, for a named method whose own iterates would prove little or nothing."""
    if _is_denoising(problem.model, solver) or (conic := certifying(problem.conic)) is None:
        return None
    is_inexact = bool(conic.constraints) or not problem.model.g.exact_prox
    is_needed = not general.has_proxes(problem.model) or (isinstance(solver, PrimalDual) and is_inexact)
    return solved(conic) if is_needed else None


def general_answer(problem: Problem, *limits: Any, gap: Array = np.inf) -> Solution | None:
    """The general route's result for a concrete problem, if it settles the matter or narrows the `gap`."""
    if not general.is_affordable(problem.model.A):
        return None
    try:
        model = problem.cone_program()
    except ValueError:
        return None
    if step_cost(model.program) > DEAR_STEP:
        return None
    solution = solve_conic(problem, model, *limits)
    is_nearer = int(solution.code) == Status.PRECISION_LIMIT and float(solution.gap) < float(gap)
    return solution if int(solution.code) in _ANSWERS or is_nearer else None


def has_failed(problem: Problem, solution: Solution, has_own_budget: bool) -> bool:
    """Whether a default method is known to have ended in a way that the general route may mend."""
    failures = _FAILURES if has_own_budget else (*_FAILURES, Status.MAX_STEPS)
    code = solution.code
    return not is_traced(code) and np.asarray(code).item() in failures and not is_traced(problem)


def with_multipliers(problem: Problem, solution: Solution) -> Solution:
    """`solution`, whose multipliers the general route finds when they are first asked for, if it has none."""
    if "multipliers" in vars(solution):
        return solution
    if not (problem.model.f.constrained or problem.model.g.constrained or problem.conic is not None):
        return solution.replace(multipliers=())

    def find() -> tuple:
        return solve_conic(
            problem, problem.cone_program(), None, 1e-8 if problem.dtype == np.float64 else None
        ).multipliers

    vars(solution)["_find_multipliers"] = find
    return solution
