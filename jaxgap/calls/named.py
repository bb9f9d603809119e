"""The `constraint_duals` and the `conflict` of a solution, for a problem with `constraints=`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.conic.callback import on_the_host
from jaxgap.conic.conflict import conflicting_rows
from jaxgap.conic.implicit import as_optimal, with_slope_of
from jaxgap.conic.model import ConicModel
from jaxgap.conic.outcome import Outcome
from jaxgap.conic.request import Request
from jaxgap.conic.solve import MAX_STEPS, outcome_of
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.tree import Array, PyTree, constant, in_numpy, is_traced, on_device, on_host, real
from jaxgap.numerics.wide import widened
from jaxgap.problem import Problem
from jaxgap.results import Solution
from jaxgap.status import Status


def named_fields(problem: Problem, model: ConicModel, outcome: Outcome, y: Array) -> dict[str, PyTree]:
    """The fields of a solution that follow from the multipliers `y` of an `outcome`."""
    if problem.names is None:
        return {}
    rows = _conflict(constant(model), outcome)
    return {"constraint_duals": problem.names.duals(model, y), "clashes": problem.names.masks(model, rows)}


def _conflict(model: ConicModel, outcome: Outcome) -> Array:
    """The mask of the program's rows that are in conflict; all false if some point is feasible."""
    is_users = np.zeros(model.program.rows.height, bool)
    for constraint in model.constraints:
        if constraint.is_shown:
            is_users[constraint.rows.array[constraint.rows.array >= 0]] = True
    search = functools.partial(_rows_in_conflict, is_users)
    is_empty = outcome.code == Status.NO_FEASIBLE_POINT
    arguments = (model.program, is_empty, outcome.multipliers, model.to_variables(model.hint))
    nothing = np.zeros(len(is_users), bool)
    if on_host(arguments):
        with jax.core.eval_context(), np.errstate(all="ignore"):
            return search(*jax.tree.map(np.asarray, arguments))
    # A loop, where a branch would be taken by every batch: so the host is called only if a member is empty.
    return jax.lax.while_loop(
        lambda state: state[0],
        lambda _: (jnp.bool_(False), on_the_host(search, nothing, *arguments)),
        (is_empty, jnp.asarray(nothing)),
    )[1]


def _rows_in_conflict(is_users: np.ndarray, program: PyTree, is_empty: Array, *others: Array) -> np.ndarray:
    if is_empty:
        return conflicting_rows(program, is_users, *others)
    return np.zeros(len(is_users), bool)


def with_named_fields(problem: Problem, solution: Solution) -> Solution:
    """The `solution` of a method that takes g whole, with its named multipliers and its conflict.

    At the minimiser x, the slope v = −Aᵀw is one of g. So x is also the prox of g at x + t·v, and that
    problem has the same multipliers. It has no A, and is solved as a cone program.
    """
    if problem.names is None or "constraint_duals" in vars(solution):
        return solution
    model = problem.cones or problem.pricing()
    twin = problem.widened_cones
    if problem.cones is None:
        w = problem.dual_point(solution.params) if problem.model.f.smooth else solution.dual
        A, output = problem.users_map
        prox = _prox_of(A, problem.ravel(solution.params), output.ravel(w), problem.coef.size)
        prox = in_numpy(prox)
        model = model.centred(*prox)

        def twin() -> ConicModel | None:
            wide = problem.widened()
            if wide is None:
                return None
            return wide.pricing().centred(*widened(constant(prox)))

    request = Request(0.0, 1e-9 if real() == np.float64 else 1e-6, MAX_STEPS).replace(
        is_sharp=is_traced(model)
    )
    outcome = outcome_of(model, request, twin)
    y = outcome.multipliers
    if outcome.iterate is not None:
        y = with_slope_of(y, as_optimal(model.program, outcome.iterate)[1])
    is_empty = (outcome.code == Status.NO_FEASIBLE_POINT) & ~solution.converged
    code = (np if on_host(is_empty) else jnp).where(
        is_empty, np.int32(Status.NO_FEASIBLE_POINT), solution.code
    )
    if on_host(is_empty) and is_empty:
        solution = solution.replace(**outcome.premises(model)._asdict())
    return solution.replace(**on_device({"code": code, **named_fields(problem, model, outcome, y)}))


@functools.partial(compiled, static_argnums=3)
def _prox_of(A: PyTree, x: Array, w: Array, size: int) -> tuple[Array, Array]:
    """The centre x + t·v, and the weight 1/t, for a step t that moves x by about its own size."""
    x = jnp.nan_to_num(x[:size])
    slope = jnp.nan_to_num(-A.adjoint(w)[:size], posinf=0, neginf=0)
    weight = jax.lax.stop_gradient(abs(slope).max() / abs(x).max())
    weight = jnp.where((weight > 0) & (weight < jnp.inf), weight, 1)
    return x + slope / weight, weight
