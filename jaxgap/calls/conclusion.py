"""What surrounds a run of any method: the precision that it has, and the last word on its status."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgap.calls import precision
from jaxgap.calls.last_word import confirmed
from jaxgap.numerics.tree import Array, constant, namespace, on_host
from jaxgap.problem import Problem
from jaxgap.proof.stopping import Tolerance, settled
from jaxgap.results import Solution
from jaxgap.solvers.adapters import FromJaxopt, FromOptax
from jaxgap.solvers.tolerance import null_share, perfect_fit_level, tolerance_for
from jaxgap.status import Status

Method = Callable[[Problem, Array | None, Array | None], Solution]
"""Solves a problem to `tol` and `rtol`, in the working dtype."""

_SMALLEST_SCALE = 1e-3
_FINEST_RTOL = 1e-8
"""A float32 objective can't show a smaller gap."""


def to_tolerance(
    method: Method, problem: Problem, solver: Any, tol: Array | None, rtol: Array | None
) -> Solution:
    """The solution by `method`, through the float64 twin where there is one."""
    twin = precision.in_float64(problem, tol, rtol)
    if isinstance(solver, FromOptax | FromJaxopt) and problem.model.g.constrained:
        twin = None  # The optimiser projects by its own numbers, onto a set that float32 has moved.
    if twin is None:
        solution = method(problem, tol, rtol)
    else:
        solution = _through_twin(method, problem, twin, tolerance_for(problem.model, tol, rtol))
    solution = confirmed(problem, solution, solution.params)
    if tol is not None or rtol is not None:
        return solution
    return _if_perfect_fit(problem, solution)


def _through_twin(method: Method, problem: Problem, twin: Problem, tolerance: Tolerance) -> Solution:
    tolerance = jax.tree.map(float, tolerance)
    with jax.enable_x64(True):
        # Half of the tolerance is left for rounding the params.
        solution = method(twin, tolerance.absolute / 2, max(tolerance.relative / 2, _FINEST_RTOL))
    params = precision.in_float32(solution.params)
    solution = precision.narrowed(precision.restated(problem, twin, solution, params))
    is_enough = tolerance.accepts(float(solution.gap), float(solution.objective))
    return _with_status(solution, settled(solution.code, is_enough))


def _if_perfect_fit(problem: Problem, solution: Solution) -> Solution:
    """A run that rounding has stopped has still converged if it is a perfect fit."""
    xp = namespace(solution.code)
    code = xp.asarray(solution.code)
    stopped = (code == Status.PRECISION_LIMIT) | (code == Status.STALLED)
    if xp is np and not stopped:
        return solution
    model = constant(problem.model)
    x = constant(problem.ravel(solution.params))
    if problem.conic is None:
        level = perfect_fit_level(model, x)
    else:
        # A transport plan has tiny entries. Its cost is small beside that of a plan of ones, but not zero.
        scale = namespace(x).clip(abs(x).mean(), _SMALLEST_SCALE, 1)
        level = constant(problem.conic).zero_level(scale) * null_share(model, x)
    xp = namespace(level, code)
    tolerance = Tolerance(0.0, 0.0, zero=xp.asarray(level))
    is_perfect = tolerance.accepts(xp.asarray(solution.gap), constant(solution.objective))
    return _with_status(solution, xp.where(stopped & is_perfect, np.int32(Status.CONVERGED), code))


def _with_status(solution: Solution, code: Array) -> Solution:
    return solution.replace(
        code=jax.device_put(code) if on_host(code) else code, converged=code == Status.CONVERGED
    )
