"""`InteriorPoint`: the general route as a solver."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.conic.arrays import step_cost
from jaxgap.conic.model import ConicModel
from jaxgap.conic.run import Outcome
from jaxgap.conic.solve import MAX_STEPS, as_central, lagrangian, outcome_of, with_slope_of
from jaxgap.model import Model
from jaxgap.numerics.tree import Array, PyTree, constant, is_traced, namespace, on_host, real
from jaxgap.problem import Problem
from jaxgap.results import Solution
from jaxgap.solvers import start
from jaxgap.solvers.base import Solver
from jaxgap.solvers.progress import GapBar
from jaxgap.solvers.tolerance import Tolerance, null_share
from jaxgap.status import Status

_HOPELESS_STEP = 2e13
"""Operations in one step, which two cores would take minutes over."""
_MANY_VARIABLES = 50_000
"""With so many a step takes long enough that no digit is sought beyond those asked for."""


class InteriorPoint(Solver):
    """A primal-dual interior-point method for any convex model: constraints, norms, spectra and smooth terms.

    It takes 10 to 30 steps whatever the scaling. Each factors one matrix with a side of about the number of
    params and equalities: a sparse one where that pays and nothing is traced. It can't be warm-started, and
    uses `init` only as a point of the smooth terms' domain.

    Example:
        >>> import jaxgap as jg
        >>> budget = lambda x: jnp.where(jnp.all(x >= 0) & (x.sum() <= 2), 0.0, jnp.inf)
        >>> problem = jg.Problem(lambda x: -x[0] - 3 * x[1], budget, like=jnp.zeros(2))
        >>> solution = jg.solve(problem, jg.InteriorPoint())
        >>> solution.params.round(3).tolist(), solution.multipliers[1].round(3).tolist()
        ([0.0, 2.0], 3.0)
    """

    max_steps = MAX_STEPS

    def prepare(self, model: Model, x: Array) -> Self:
        raise ValueError(
            "InteriorPoint has no feasible iterates to show. Call solve with it, or use another solver here."
        )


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
    if step_cost(model.program) > _HOPELESS_STEP:
        raise ValueError(
            "This model is too large to factor. Solve it outside jit, where sparse matrices stay sparse; or "
            "write it with named functions, which have a prox, and use PrimalDual()."
        )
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
