"""`iterates`: a fixed number of steps, with certificates along the way."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.calls import start
from jaxgap.certificates.bound import Certifier, examine
from jaxgap.model import Model
from jaxgap.numerics.compilation import repeatable
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array, PyTree, constant
from jaxgap.problem import Problem, check_problem
from jaxgap.proof.gap import Bound, verdict
from jaxgap.results import Trajectory
from jaxgap.solvers.base import Solver, State
from jaxgap.solvers.routes import certifier_for
from jaxgap.status import Status


@own_rules
def iterates(
    problem: Problem, solver: Solver | None, steps: int, *, every: int = 1, init: PyTree = None
) -> Trajectory:
    """Takes `steps` steps, and certifies step 0, every `every`-th step and the last.

    Returns:
        A `Trajectory` of stacked `step`, `params`, `objective`, `lower_bound` and `gap`.

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -1.0])), jg.L1(0.5), jnp.eye(2))
        >>> jg.iterates(problem, jg.FISTA(), 5, every=2).step.tolist()
        [0, 2, 4, 5]
    """
    model = constant(check_problem(problem).with_evidence().model)
    steps = start.count(steps, "steps")
    every = start.count(every, "every", 1)
    marks = np.append(np.arange(0, steps, every), steps).astype(np.int32)
    x, w, _ = start.starting_point(problem, init)
    solver = start.prepared(model, solver, x).with_fixed_shapes(model)
    step, xs, objective, lower_bound, gap = _scan(model, certifier_for(model, solver, x), solver, x, w, marks)
    params = model.layout.unravel(xs)
    return Trajectory(step=step, params=params, objective=objective, lower_bound=lower_bound, gap=gap)


class _Progress(NamedTuple):
    state: State
    best: Bound


@repeatable
def _scan(model: Model, certifier: Certifier, solver: Solver, x: Array, w: Array, marks: Array) -> tuple:
    def leg(now: _Progress, length: Array) -> tuple:
        state = jax.lax.fori_loop(0, length, lambda _, state: solver.step(model, state), now.state)
        x = solver.params(model, state)
        findings = examine(model, certifier, x, solver.dual(model, state))
        bound = findings.bound.best(now.best)
        return _Progress(state, bound), (x, findings.objective.value, verdict(findings, bound))

    unknown = Bound(jnp.zeros(()) - jnp.inf, Inexact.exact(jnp.zeros(model.A.shape[0])))
    start = _Progress(solver.init(model, x, w), unknown)
    stacked: tuple = jax.lax.scan(leg, start, jnp.diff(marks, prepend=0))[1]
    xs, objective, (lower_bound, gap, code) = stacked
    # One contradiction withdraws every claim of the run.
    withdrawn = jnp.any(code == Status.CONTRADICTED)
    lower_bound = jnp.where(withdrawn, -jnp.inf, jax.lax.cummax(lower_bound))
    return marks, xs, objective, lower_bound, jnp.where(withdrawn, jnp.inf, gap)
