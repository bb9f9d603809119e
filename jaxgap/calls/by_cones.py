"""A solve by the general route: by name, by default, or after another method has failed."""

import time
from typing import Any, NamedTuple

import numpy as np

from jaxgap.calls import start
from jaxgap.calls.named import named_fields
from jaxgap.certificates.by_cones import if_affordable
from jaxgap.conic import costs
from jaxgap.conic.implicit import as_optimal, dual_value, with_slope_of
from jaxgap.conic.model import ConicModel
from jaxgap.conic.request import Request
from jaxgap.conic.solve import MAX_STEPS, outcome_of
from jaxgap.numerics.inputs import MEMORY_REMEDY
from jaxgap.numerics.tree import (
    Array,
    PyTree,
    constant,
    is_eager,
    is_traced,
    namespace,
    on_device,
    real,
)
from jaxgap.problem import Problem
from jaxgap.proof.conic.cones import PositiveSemidefinite
from jaxgap.proof.conic.program import ConeProgram
from jaxgap.proof.stopping import Tolerance, settled
from jaxgap.results import Solution
from jaxgap.solvers import routes
from jaxgap.solvers.base import Solver
from jaxgap.solvers.progress import GapBar
from jaxgap.solvers.tolerance import tolerance_for
from jaxgap.status import Status

_ANSWERS = (Status.CONVERGED, Status.UNBOUNDED, Status.NO_FEASIBLE_POINT)
_FAILURES = (Status.INFEASIBLE, Status.NOT_FINITE, Status.NO_BOUND, Status.NO_MINIMISER, Status.STALLED)
_MANY_VARIABLES = 50_000
"""With so many a step takes long enough that no digit is sought beyond those asked for."""


class Options(NamedTuple):
    """The arguments of `solve` that every route takes. The `deadline` is on the clock `time.monotonic`."""

    tol: Array | None
    rtol: Array | None
    max_steps: Any = None
    init: PyTree = None
    progress: bool = False
    deadline: float = np.inf


def deadline_after(max_seconds: float | None) -> float:
    """Under a trace there is none: the clock would be that of the tracing."""
    if max_seconds is None or not is_eager():
        return np.inf
    if np.ndim(max_seconds) or np.asarray(max_seconds).dtype.kind not in "fiu" or not max_seconds >= 0:
        raise ValueError(
            f"max_seconds must be a number of seconds, at least 0, or None; got {max_seconds!r}."
        )
    return time.monotonic() + float(max_seconds)


def solve_conic(
    problem: Problem, model: ConicModel, options: Options, solver: Solver | None = None
) -> Solution:
    """Solves `problem` through `model`, its cone program."""
    _check_size(model.program)
    is_default = options.tol is None and options.rtol is None and real() == np.float64
    tolerance = constant(tolerance_for(problem.model, options.tol, 1e-6 if is_default else options.rtol))
    bar = GapBar()
    if options.progress and is_eager():
        bar.open()
    outcome = outcome_of(model, _request(problem, model, options, tolerance), problem.widened_cones)

    xp = namespace(outcome.code, outcome.bound)
    x = outcome.x
    y = outcome.multipliers
    gap = outcome.gap
    objective = outcome.objective.value
    lower_bound = xp.where(gap < np.inf, outcome.lower_bound, outcome.bound)
    # The run also ends where the objective is about zero; only the default tolerance accepts that.
    code = settled(outcome.code, tolerance.accepts(gap, objective))
    if options.progress:
        bar.report(outcome.steps, objective, gap, tolerance.at(objective), True)
    if outcome.iterate is not None:
        # The model is traced. Each result keeps its value, and takes on the derivative of the exact optimum.
        iterate = outcome.iterate._replace(smoothing=constant(getattr(solver, "smoothing", None)))
        pair = as_optimal(model.program, iterate)
        x = with_slope_of(x, model.to_params(pair[0]))
        y = with_slope_of(y, pair[1])
        minimum = dual_value(model.program, iterate, pair)
        objective = with_slope_of(objective, minimum)
        lower_bound = with_slope_of(lower_bound, minimum)
    # The fixed columns are the constant and any shifts of the predictions. The dual point is the slope of the
    # minimum in those shifts; without them, it is the gradient of f.
    if model.program.columns.fixed > 1:
        w = outcome.shift_slope
    else:
        w = constant(problem.model).point(constant(x)).w
    solution = Solution(
        params=problem.model.layout.unravel(x),
        objective=objective,
        lower_bound=lower_bound,
        gap=gap,
        dual=constant(problem.dual_of(w)),
        multipliers=model.multipliers(y),
        steps=outcome.steps,
        converged=code == Status.CONVERGED,
        code=code,
        **outcome.premises(model)._asdict(),
        **named_fields(problem, model, outcome, y),
    )
    return on_device(solution)


def _request(problem: Problem, model: ConicModel, options: Options, tolerance: Tolerance) -> Request:
    budget = start.count(MAX_STEPS if options.max_steps is None else options.max_steps, "max_steps")
    aim = tolerance.relative
    if model.program.columns.kept < _MANY_VARIABLES:
        # The last digits cost the method a step or two, so it aims at them whatever is enough.
        aim = namespace(aim).minimum(aim, 1e-5 if real() == np.float32 else 1e-6)
    request = Request(tolerance.absolute, aim, budget)
    request.is_sharp = is_traced(model)
    request.deadline = options.deadline
    if options.init is not None:
        request.hint = start.given_point(problem, options.init)
        request.is_warm = True
    return request


def _check_size(program: ConeProgram) -> None:
    """Refuses a program whose steps would not fit in memory, or would take minutes each."""
    cost = costs.step_cost(program)
    if cost.is_within(costs.HOPELESS_STEP):
        return
    remedy = "Write it with named functions, which have a prox, and use PrimalDual()."
    if any(isinstance(cone, PositiveSemidefinite) for cone in program.cones):
        remedy = (
            f"If its dual has fewer variables, as that of a max-cut relaxation does, solve that. {remedy}"
        )
    raise ValueError(
        f"This model is too large to factor: each step in its {program.columns.kept:,} variables would need "
        f"about {cost.memory / 2**30:,.1f} GiB of memory and {cost.operations:.0e} operations. {remedy} "
        f"{MEMORY_REMEDY}"
    )


def general_answer(problem: Problem, options: Options, gap: Array = np.inf) -> Solution | None:
    """The general route's result for a concrete problem, if it settles the matter or narrows the `gap`."""
    if not routes.can_store(problem.model.A):
        return None
    try:
        model = if_affordable(problem.cone_program())
    except ValueError:
        return None
    if model is None:
        return None
    solution = solve_conic(problem, model, options)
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
    if not problem.has_constraints:
        return solution.replace(multipliers=())

    def find() -> tuple:
        rtol = 1e-8 if problem.dtype == np.float64 else None
        return solve_conic(problem, problem.cone_program(), Options(None, rtol)).multipliers

    solution._find_multipliers = find
    return solution
