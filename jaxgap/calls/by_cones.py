"""A solve by the general route: by name, by default, or after another method has failed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.calls import start
from jaxgap.certificates.by_cones import certifying
from jaxgap.conic.arrays import step_cost, step_memory
from jaxgap.conic.model import ConicModel
from jaxgap.conic.run import Outcome
from jaxgap.conic.solve import MAX_STEPS, as_central, lagrangian, outcome_of, with_slope_of
from jaxgap.numerics.inputs import MEMORY_REMEDY, memory_limit
from jaxgap.numerics.tree import Array, PyTree, constant, is_traced, namespace, on_host, real
from jaxgap.problem import Problem
from jaxgap.proof.conic.cones import PositiveSemidefinite
from jaxgap.proof.conic.program import ConeProgram
from jaxgap.results import Solution
from jaxgap.solvers import routes
from jaxgap.solvers.progress import GapBar
from jaxgap.solvers.tolerance import Tolerance, null_share
from jaxgap.status import Status

_ANSWERS = (Status.CONVERGED, Status.UNBOUNDED, Status.NO_FEASIBLE_POINT)
_FAILURES = (Status.INFEASIBLE, Status.NOT_FINITE, Status.NO_BOUND, Status.NO_MINIMISER, Status.STALLED)
_HOPELESS_STEP = 2e13
"""Operations in one step, which two cores would take minutes over."""
_MANY_VARIABLES = 50_000
"""With so many a step takes long enough that no digit is sought beyond those asked for."""


def solve_conic(
    problem: Problem,
    model: ConicModel,
    tol: Array | None,
    rtol: Array | None,
    max_steps: Any = None,
    init: PyTree = None,
    progress: bool = False,
) -> Solution:
    """Solves `problem` through `model`, its cone program."""
    _check_size(model.program)
    is_default = tol is None and rtol is None and real() == np.float64
    tolerance = constant(Tolerance.of(problem.model, tol, 1e-6 if is_default else rtol))
    budget = start.count(MAX_STEPS if max_steps is None else max_steps, "max_steps")
    fixed = constant(model if init is None else model.replace(hint=problem.ravel(init, "init")))
    # Its last digits cost the method a step or two, so it aims at them whatever is enough.
    aim = namespace(tolerance).minimum(tolerance.relative, 1e-4 if real() == np.float32 else 1e-6)
    aim = tolerance.relative if model.program.columns.kept >= _MANY_VARIABLES else aim
    outcome = outcome_of(fixed, tolerance.absolute, aim, budget)
    if on_host(outcome, problem.model) and _took_for_zero(outcome, tolerance):
        with jax.core.eval_context():
            share = float(null_share(constant(problem.model), outcome.x))
        if max(abs(outcome.objective.value), outcome.gap) > share * fixed.zero_level():
            again = outcome_of(fixed, tolerance.absolute, aim, budget, share)
            outcome = again if again.gap < outcome.gap else outcome

    xp, x, point, gap = namespace(outcome), outcome.x, outcome.point, outcome.gap
    objective, lower_bound = (
        outcome.objective.value,
        xp.where(gap < np.inf, outcome.lower_bound, outcome.bound),
    )
    # The run also ends where the objective is about zero; only the default tolerance accepts that.
    allowed = _allowed(outcome, tolerance)
    code = xp.where(
        (outcome.code == Status.CONVERGED) & (gap > allowed), np.int32(Status.PRECISION_LIMIT), outcome.code
    )
    code = xp.where((gap <= allowed) & (gap < np.inf), np.int32(Status.CONVERGED), code)
    if progress:
        GapBar().report(outcome.steps, objective, gap, allowed, True)
    if is_traced(model):
        point = as_central(model.program, jax.tree.map(lambda part: jnp.asarray(part, real()), point))
        x = with_slope_of(x, model.to_params(point.v))
        minimum = lagrangian(model.program, point)
        objective, lower_bound = with_slope_of(objective, minimum), with_slope_of(lower_bound, minimum)
    w = (
        outcome.proved.shift_slope
        if model.program.columns.fixed > 1
        else constant(problem.model).point(constant(x)).w
    )
    solution = Solution(
        params=problem.model.layout.unravel(x),
        objective=objective,
        lower_bound=lower_bound,
        gap=gap,
        dual=problem.unravel_dual(w),
        multipliers=model.multipliers(point.y),
        steps=outcome.steps,
        converged=code == Status.CONVERGED,
        code=code,
        **outcome.premises(model)._asdict(),
    )
    return jax.tree.map(_on_device, solution)


def _took_for_zero(outcome: Outcome, tolerance: Tolerance) -> bool:
    """Whether the run ended only because its objective seemed zero, as it does beside a large offset."""
    return bool(outcome.code == Status.CONVERGED and outcome.gap > _allowed(outcome, tolerance))


def _allowed(outcome: Outcome, tolerance: Tolerance) -> Array:
    return namespace(outcome).fmax(tolerance.absolute, tolerance.relative * abs(outcome.objective.value))


def _on_device(leaf: Array) -> Array:
    if not on_host(leaf):
        return leaf
    leaf = np.asarray(leaf)
    with jax.core.eval_context():
        return jax.device_put(leaf.astype({"f": real(), "i": np.int32}.get(leaf.dtype.kind, leaf.dtype)))


def _check_size(program: ConeProgram) -> None:
    """Refuses a program whose steps would not fit in memory, or would take minutes each."""
    memory = step_memory(program)
    if memory <= memory_limit() and step_cost(program) <= _HOPELESS_STEP:
        return
    remedy = "Write it with named functions, which have a prox, and use PrimalDual()."
    if not on_host(program):
        remedy = f"Solve it outside jit, where sparse matrices stay sparse. {remedy}"
    if any(isinstance(cone, PositiveSemidefinite) for cone in program.cones):
        remedy = (
            f"If its dual has fewer variables, as that of a max-cut relaxation does, solve that. {remedy}"
        )
    raise ValueError(
        f"This model is too large to factor: each step in its {program.columns.kept:,} variables would need "
        f"about {memory / 2**30:,.1f} GiB of memory and {step_cost(program):.0e} operations. {remedy} "
        f"{MEMORY_REMEDY}"
    )


def general_answer(problem: Problem, *limits: Any, gap: Array = np.inf) -> Solution | None:
    """The general route's result for a concrete problem, if it settles the matter or narrows the `gap`."""
    if not routes.can_store(problem.model.A):
        return None
    try:
        model = certifying(problem.cone_program())
    except ValueError:
        return None
    if model is None:
        return None
    solution = solve_conic(problem, model, *limits)
    is_nearer = int(solution.code) == Status.PRECISION_LIMIT and float(solution.gap) < float(gap)
    return solution if int(solution.code) in _ANSWERS or is_nearer else None


def has_failed(problem: Problem, solution: Solution, has_own_budget: bool) -> bool:
    """Whether a default method is known to have ended in a way that the general route may mend."""
    failures = _FAILURES if has_own_budget else (*_FAILURES, Status.MAX_STEPS)
    code = solution.code
    return not is_traced(code) and np.asarray(code).item() in failures and not is_traced(problem.model)


def with_multipliers(problem: Problem, solution: Solution) -> Solution:
    """`solution`, whose multipliers the general route finds when they are first asked for, if it has none."""
    if "multipliers" in vars(solution):
        return solution
    model = problem.model
    if not (model.f.constrained or model.g.constrained or problem.has_constraints):
        return solution.replace(multipliers=())

    def find() -> tuple:
        rtol = 1e-8 if problem.dtype == np.float64 else None
        return solve_conic(problem, problem.cone_program(), None, rtol).multipliers

    vars(solution)["_find_multipliers"] = find
    return solution
