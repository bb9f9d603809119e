"""Solutions of f + t·g along a sequence of scales t."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.calls import precision, start
from jaxgap.calls.by_cones import Options, deadline_after, solve_conic
from jaxgap.calls.causes import advice
from jaxgap.calls.conclusion import to_tolerance
from jaxgap.calls.named import with_named_fields
from jaxgap.calls.solve import as_solution
from jaxgap.certificates.search.admissible import candidates
from jaxgap.certificates.search.free import free_columns
from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Certifiable, DualDomain
from jaxgap.model import Model
from jaxgap.numerics import inputs
from jaxgap.numerics.compilation import repeatable
from jaxgap.numerics.rounding import Inexact, eps
from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array, constant, is_staging, is_traced, namespace, on_host, real
from jaxgap.problem import Problem, check_problem
from jaxgap.proof.fenchel.bound import slopes
from jaxgap.proof.narrowing import round_up
from jaxgap.results import Path, Solution
from jaxgap.solvers.base import Solver
from jaxgap.solvers.progress import new_bar
from jaxgap.solvers.tolerance import tolerance_for
from jaxgap.status import ConvergenceWarning, Convexity, Premises, Status
from jaxgap.subsolvers.projections import RootInterval

_DEFAULT_LENGTH = 100


@own_rules
def scale_max(problem: Problem) -> Array:
    """The smallest t at which the penalised coefficients of f + t·g are all zero: λmax, for `L1(1.0)`.

    Unpenalised directions, such as an intercept, are fitted first. It is +inf for a g that has no kink at
    zero, such as `Ridge`.

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -1.0])), jg.L1(1.0), jnp.eye(2))
        >>> round(float(jg.scale_max(problem)), 12)
        3.0
    """
    if (twin := precision.in_float64(check_problem(problem))) is not None:
        with jax.enable_x64(True):
            largest = scale_max(twin)
        return jax.device_put(round_up(largest))
    model = constant(problem.with_evidence().model)
    if (reason := model.g.missing_prox()) is not None:
        raise ValueError(reason)
    return _scale_max(model)


@repeatable
def _scale_max(model: Model) -> Array:
    g = model.g
    found = candidates(model, free_columns(model), jnp.zeros(model.A.shape[0]), None)[0]
    u = slopes(model.A, found.admissible.cut).value.at[g.free().coordinates].set(0)
    return _least_vanishing_step(g, u) if g.exact_prox else _gauge(g, u)


def _least_vanishing_step(g: Form, u: Array) -> Array:
    """u ∈ t·∂g(0) exactly when prox_{tg}(u) is zero, free directions aside. Bisection on log t."""
    at_zero, span = g.value(jnp.zeros_like(u)), eps() ** -2.0
    guess = jnp.vdot(u, u) / (g.value(g.prox(u, eps() ** 2)) - at_zero)
    guess = jnp.where(jnp.isfinite(guess) & (guess > 0), guess, 1)

    def halve(_: int, ends: RootInterval) -> RootInterval:
        low = ends.low
        high = ends.high
        middle = jnp.where(high > 2 * low, jnp.sqrt(low) * jnp.sqrt(high), (low + high) / 2)
        enough = g.value(g.prox(u, middle)) <= at_zero
        return ends.cut_at(middle, ~enough)

    least = guess / span
    most = guess / eps() ** 0.75
    ends = jax.lax.fori_loop(0, jnp.finfo(real()).nmant + 12, halve, RootInterval(least, most))
    return jnp.where(ends.low == least, 0, jnp.where(ends.high == most, jnp.inf, ends.high))


def _gauge(g: Form, u: Array) -> Array:
    """For an iterative prox: the scale at which a split of `u` among g's terms is feasible."""
    zero = jnp.zeros_like(u)
    atom, domain = Certifiable.of(g), DualDomain.of(g)
    inside = atom.dual_split(Inexact.exact(zero), zero)

    def refine(_: int, t: Array) -> Array:
        target = atom.dual_split(Inexact.exact(1.001 * u / t), zero)
        return t / 1.001 / domain.max_feasible_step(inside, target, zero)

    return jax.lax.fori_loop(0, 8, refine, jnp.vdot(u, u) / g.value(g.prox(u, eps() ** 2)))


@own_rules
def solve_path(
    problem: Problem,
    scales: Array | None = None,
    solver: Solver | None = None,
    *,
    tol: Array | None = None,
    rtol: Array | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    progress: bool = False,
) -> Path:
    """Solves min f(Ax) + t·g(x) for each t in `scales`, each from the solution before.

    Args:
        problem: the problem at t = 1. If it has a `radius`, that must hold at every scale.
        scales: best in falling order. The default is 100 values, even in log t, from `scale_max` down
            to a hundredth of it, or a thousandth where there are more samples than coefficients.
        solver: as for `solve`, and so are `tol`, `rtol` and `max_steps`, which apply to each scale.
        max_seconds: for the whole path. After so long, each scale ends at its first check.
        progress: whether to show a bar.

    Returns:
        A `Path`: the fields of a `Solution`, stacked, and `scales`.

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -1.0])), jg.L1(1.0), jnp.eye(2))
        >>> (jg.solve_path(problem, [2.0, 0.5]).params.round(3) + 0).tolist()
        [[1.0, 0.0], [2.5, -0.5]]
    """
    deadline = deadline_after(max_seconds)
    if scales is None:
        uncast = _default_scales(check_problem(problem))
    else:
        uncast = inputs.numbers(scales, "scales")
    scales = inputs.non_negative(uncast, "scales")
    if scales.ndim != 1:
        raise ValueError(f"scales must be a sequence of numbers, but its shape is {scales.shape}.")
    continuation = _Continuation(solver, max_steps, deadline)
    working = precision.in_float64(check_problem(problem)) or problem
    with jax.enable_x64(working.dtype == np.float64):
        if working.cones_for(solver) is None:
            working.with_evidence()  # All scales share it.

    def solve_at(scale: Array) -> Solution:
        return to_tolerance(continuation.solve, problem.scaled(scale), solver, tol, rtol)

    def step(point: start.Start, scale: Array) -> tuple[Any, Solution]:
        continuation.point = point
        solution = solve_at(scale)
        return continuation.point, solution

    if is_staging() or is_traced(problem.model, scales):
        first = start.Start(start.starting_point(problem, None).x, jnp.zeros(problem.model.A.shape[0]))
        stacked = jax.lax.scan(step, first, scales)[1]
        return Path(scales=scales, intercept=problem.intercept, **vars(stacked))
    uncast = np.asarray(uncast, np.float64)
    solutions, bar = [], new_bar(iterable=uncast, unit="scale") if progress else None
    for scale in uncast if bar is None else bar:
        solutions.append(solution := solve_at(scale))
        if bar is not None:
            bar.set_postfix_str(f"gap {solution.gap:.1e}", refresh=False)
    # A scale of zero may drop an assumption, and only results of one structure can be stacked.
    assumptions = tuple(dict.fromkeys(line for solution in solutions for line in solution.assumptions))
    premises = Premises(assumptions, Convexity.weakest(solution.convexity for solution in solutions))
    stacked = jax.tree.map(_stack, *(solution.replace(**premises._asdict()) for solution in solutions))
    path = Path(scales=jax.device_put(scales), intercept=problem.intercept, **vars(stacked))
    _warn_if_unfinished(problem, solutions, np.asarray(scales))
    return path


def _stack(*parts: Array) -> Array:
    if on_host(parts[0]):
        return jax.device_put(np.stack(parts))
    return jnp.stack(parts)


class _Continuation:
    """Solves problems one after another, each from the point, and with the solver, that the last ended on."""

    def __init__(self, solver: Solver | None, max_steps: int | None, deadline: float):
        self.solver = solver
        self.max_steps = max_steps
        self.deadline = deadline
        self.point: start.Start | None = None
        self.prepared: dict[object, Solver] = {}

    def solve(self, problem: Problem, tol: Array | None, rtol: Array | None) -> Solution:
        if (conic := problem.cones_for(self.solver)) is not None:
            return solve_conic(
                problem, conic, Options(tol, rtol, self.max_steps, deadline=self.deadline), self.solver
            )
        first = self.point or start.starting_point(problem, None)
        structure = jax.tree.structure(problem.with_evidence().model)
        plan = start.planned(problem, self.solver, first, self.prepared.get(structure))
        run = plan.run(tolerance_for(plan.model, tol, rtol), self.max_steps, deadline=self.deadline)
        if not is_traced(run.x) and plan.method.reusable:
            self.prepared[structure] = run.solver
        self.point = start.Start(run.x, run.standing.bound.w.value)
        return with_named_fields(problem, as_solution(problem, plan.certifier, run))


def _default_scales(problem: Problem) -> Array:
    top = scale_max(problem)
    d, n = problem.model.A.shape
    if on_host(top) and not 0 < float(top) < np.inf:
        raise ValueError(f"scale_max is {top} for this problem, so there is no default path. Pass scales=.")
    return namespace(top).asarray(top) * np.geomspace(
        1, 1e-3 if d > n else 1e-2, _DEFAULT_LENGTH, dtype=real()
    )


def _warn_if_unfinished(problem: Problem, solutions: list[Solution], scales: np.ndarray) -> None:
    if unfinished := [k for k, solution in enumerate(solutions) if not solution.converged]:
        first = solutions[unfinished[0]]
        scale = scales[unfinished[0]]
        message = (
            f"{len(unfinished)} of {len(scales)} scales did not converge; the first, "
            f"{scale:.3g}, ended with {Status(int(first.code)).name}. {advice(problem.scaled(scale), first)}"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
