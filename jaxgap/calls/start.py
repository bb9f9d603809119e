"""The solver and the point that a run starts with."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.certificates.bound import Certifier
from jaxgap.model import Model
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.tree import Array, PyTree, constant, is_eager, is_traced, on_host, real
from jaxgap.numerics.wide import widened
from jaxgap.problem import Problem
from jaxgap.proof.stopping import Tolerance
from jaxgap.results import Solution
from jaxgap.solvers import loop
from jaxgap.solvers.base import Solver
from jaxgap.solvers.primal_dual import PrimalDual
from jaxgap.solvers.routes import default_solver

_HINT = 1
"""The number of the attempt at the params in `like`."""


def prepared(model: Model, solver: Any, x: Array) -> Solver:
    """Returns the user's `solver`, or else the default, ready to start from `x`."""
    if solver is None:
        solver = default_solver(model)
    elif not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be an instance such as jaxgap.FISTA(), not {solver!r}. Wrap an optax optimiser in "
            "FromOptax, and a jaxopt solver in FromJaxopt."
        )
    elif real() == np.float64:  # It may have been given its numbers in float32.
        solver = widened(solver)
    return constant(solver.prepare(model, x))


def count(value: Any, name: str, least: int = 0) -> Array:
    """A number of steps, as an int32."""
    if not on_host(value):
        return value.astype(jnp.int32)
    is_whole = type(value) is int or (not np.ndim(value) and np.isreal(value) and value == np.floor(value))
    if not is_whole or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return np.int32(min(value, 2**30))


class Start(NamedTuple):
    """A flat point in the domain of D, if one is at hand, and the dual point of an earlier result."""

    x: Array
    w: Array | None
    is_outside: bool | None = None
    """Whether a loss that is left to autodiff is known to be finite, if at all, only at the user's `like`."""


def given_point(problem: Problem, init: PyTree) -> Array:
    """The user's `init` as a flat vector, without derivatives."""
    x = constant(problem.ravel(init, "init"))
    if on_host(x) and not np.isfinite(x).all():
        place = np.flatnonzero(~np.isfinite(x))[0]
        raise ValueError(f"init holds NaN or inf at index [{place}]. Pass finite params, or leave it out.")
    return x


def starting_point(problem: Problem, init: PyTree) -> Start:
    """Returns `init`, or else zero, moved into the domain of D where it may be outside."""
    model = problem.model
    x = np.zeros(model.A.shape[1], real()) if init is None else given_point(problem, init)
    # An earlier result may be of another problem, with other samples.
    fits = (
        isinstance(init, Solution)
        and sum(map(np.size, jax.tree.leaves(init.dual))) == problem.users_map[1].size
    )
    w = constant(problem.slope_of(init.dual)) if fits else None
    if init is None and model.f.closed_form and not (model.f.constrained or model.g.constrained):
        return Start(x, w)
    search = _into_domain(constant(model), x, x if problem.hint is None else constant(problem.hint))
    if init is not None or model.f.closed_form or not is_eager() or is_traced(model):
        return Start(search.point, w)
    is_at_hint = int(search.attempts) == _HINT + 1 and not PrimalDual.suits(model)
    return Start(search.point, w, not search.found or is_at_hint)


class Plan(NamedTuple):
    """A run of a method that takes f and g whole, before its first step."""

    model: Model
    certifier: Certifier
    method: Solver
    x: Array
    w: Array | None

    def run(self, tolerance: Tolerance, max_steps: Any = None, **options: Any) -> loop.Run:
        """Returns the end of the run. The `options` are those of `loop.run`."""
        if max_steps is None:
            max_steps = self.method.max_steps
        return loop.run(*self, constant(tolerance), count(max_steps, "max_steps"), **options)


def planned(problem: Problem, solver: Any, first: Start, method: Solver | None = None) -> Plan:
    """Returns the run of the user's `solver` from `first`, by a `method` that was prepared earlier if any."""
    model = constant(problem.with_evidence().model)
    method = method or prepared(model, solver, first.x)
    certifier = problem.certifier_for(method, first.x, is_named=solver is not None)
    return Plan(model, certifier, method, first.x, first.w)


class _Search(NamedTuple):
    attempts: Array
    point: Array
    found: Array


@compiled
def _into_domain(model: Model, x: Array, hint: Array) -> _Search:
    """The first of x, the `hint`, 0 and some constant vectors at which D is finite, once moved into dom g."""
    # One entry for each attempt. The first two take x and the hint instead, and the last goes back to x.
    levels = jnp.array([0, 0, 0, 1 / len(x), 1, -1, 0])

    def attempt(search: _Search) -> _Search:
        i = search.attempts
        point = model.feasible(
            jnp.where((i == 0) | (i == len(levels) - 1), x, jnp.where(i == _HINT, hint, levels[i]))
        )
        return _Search(i + 1, point, jnp.isfinite(model.objective(point)))

    def unfinished(search: _Search) -> Array:
        return (search.attempts < len(levels)) & ~search.found

    return jax.lax.while_loop(unfinished, attempt, _Search(0, x, False))
