"""The one loop: some steps, a certificate, and a decision.

Outside a trace it is a Python loop over compiled pieces, so that shapes may change, progress can be shown
and Ctrl-C gets through. Under a trace the same code is one `lax.while_loop`.
"""

import functools
import math
import operator
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.certificates.bound import examine
from jaxgap.certificates.denoising import Denoising
from jaxgap.certificates.general import ByCones
from jaxgap.certificates.minorant import by_minorant
from jaxgap.dual_search.setup import Setup
from jaxgap.model import Model
from jaxgap.numerics import rounding
from jaxgap.numerics.compilation import Caller, compiled
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Array, is_eager, is_traced, on_host, while_loop
from jaxgap.proof.gap import Bound, Verdict, verdict
from jaxgap.solvers.base import Solver, State
from jaxgap.solvers.extrapolation import MEMORY, extrapolate
from jaxgap.solvers.tolerance import RUNNING, StallDetector, Tolerance, outcome
from jaxgap.solvers.units import Units, standardised
from jaxgap.status import Status

_WORK_BETWEEN_CERTIFICATES = 2e9
_SMALL = 2**20
"""With so few dense entries in A, a certificate that is not wanted costs less than a call of its own."""
_SCALAR_LOOP = 10
"""How many times as long an entry takes in the loops of a sparse matrix."""
_LONG_RUN = 100
_AT_REST = (Status.STALLED, Status.PRECISION_LIMIT)


class Standing(NamedTuple):
    """Where a run stands after its last certificate. Its `verdict.code` is `RUNNING` until it ends."""

    objective: Inexact
    bound: Bound
    verdict: Verdict
    detector: StallDetector
    scale: Array


class Run(NamedTuple):
    """`state` is in the solver's own units, and `x` in the user's."""

    solver: Solver
    state: State
    x: Array
    steps: Array
    due: Array
    """The number of steps before the next certificate."""
    history: Array | None
    standing: Standing


class Limits(NamedTuple):
    """When a run ends, and the least and the most steps between its certificates."""

    tolerance: Tolerance
    budget: Array
    interval: Array


class Leg(NamedTuple):
    """The end of the steps between two certificates."""

    state: State
    x: Array
    candidate: Array | None
    steps: Array
    needs_resize: Array | None


Report = Callable[[Array, Array, Array, Array, Array], None]
"""Is told at each certificate the steps, the objective, the gap, its target, and whether the run ends."""


def run(
    model: Model,
    setup: Setup | Denoising | ByCones | None,
    solver: Solver,
    x: Array,
    w: Array | None,
    tolerance: Tolerance,
    budget: Array,
    report: Report | None = None,
    has_no_minimiser: Callable[[], bool] | None = None,
) -> Run:
    """Steps a prepared solver from `x` until the gap meets the tolerance or can't.

    A long run outside a trace asks whether the problem `has_no_minimiser`, and then ends.
    """
    working, units = standardised(model, solver.centres, solver.scales)
    if working is not model and not solver.reusable:
        solver = solver.prepare(working, units.enter(x))
    working = _for_steps(working, solver)
    solver = solver.for_first_steps(working) if is_eager() else solver
    call = Caller(at_once=solver.is_seeded or _is_sparse(model))

    def limits(solver: Solver) -> Limits:
        return Limits(tolerance, budget, _interval(solver, model))

    def advance(run: Run, call: Caller = call) -> Leg:
        due = run.due if report is None or run.history is not None else jnp.minimum(run.due, 1)
        may_resize = is_eager() or not is_traced(model, x, run.x)
        run = run._replace(x=None, due=due, history=None)
        return call(_advance, working, units, run, tolerance, budget, may_resize)

    def certified(run: Run, candidate: Array | None, call: Caller = call) -> Run:
        point = (run.x, candidate, run.steps, run.history, run.standing)
        due, history, standing = call(_certify, model, setup, *point, limits(run.solver))
        return run._replace(due=due, history=history, standing=standing)

    def resized(run: Run) -> Run:
        solver, state = run.solver.resize(working, run.state)
        return run._replace(solver=solver, state=state)

    def after(run: Run, leg: Leg, *, is_certified: bool = False) -> Run:
        run = run._replace(state=leg.state, x=leg.x, steps=leg.steps)
        if leg.needs_resize is not None and not is_traced(leg.needs_resize) and np.asarray(leg.needs_resize):
            shapes, run = jax.tree.structure(run.solver), resized(run)
            if jax.tree.structure(run.solver) != shapes and report is None:  # type: ignore[operator]
                return run
        run = run if is_certified else certified(run, leg.candidate)
        if run.solver.is_approximate and _running(run) and int(run.standing.detector.idle):
            run = resized(run)
        if (bound := _beyond_rounding(model, run, tolerance)) is not None:
            run = certified(run._replace(standing=run.standing._replace(bound=bound)), leg.candidate)
        if has_no_minimiser is not None and _is_long(run) and has_no_minimiser():
            ruling = run.standing.verdict._replace(code=jnp.int32(Status.NO_MINIMISER))
            run = run._replace(standing=run.standing._replace(verdict=ruling))
        if report is not None:
            value, (_, gap, code) = run.standing.objective.value, run.standing.verdict
            report(run.steps, value, gap, tolerance.at(value), code != RUNNING)
        return run

    def body(run: Run) -> Run:
        return after(run, advance(run))

    is_one_program = solver.is_brief and _is_small(model) and report is None and is_eager()
    if is_one_program:  # The first turn of `body` is fused with the start, and is mostly the last.
        changed = None if units.centring is None and units.scale is None else working
        start, leg = call(_first_leg, model, changed, units, setup, solver, x, w, limits(solver))
        return while_loop(_running, body, after(start._replace(solver=solver), leg, is_certified=True))

    compilations = _begin.compilations
    start = call(_begin, working, units, solver, x, w)._replace(solver=solver)
    if _begin.compilations > compilations and is_eager() and not model.A.sharded:
        # The other programs are due to be compiled too. XLA compiles one while Python traces the next.
        with ThreadPoolExecutor() as pool:
            precompile = Caller(pool)
            certified(start, advance(start, precompile).candidate, precompile)
    return while_loop(_running, body, body(start) if is_eager() else start)


def _is_sparse(model: Model) -> bool:
    """NumPy could run its loops only on the very smallest, and a later fold would then have to compile."""
    return model.A.walkable and model.A.stored < math.prod(model.A.shape)


def _is_small(model: Model) -> bool:
    return (_SCALAR_LOOP if model.A.walkable else 1) * model.A.stored <= _SMALL


def _for_steps(model: Model, solver: Solver) -> Model:
    """The built-in methods have no use for what only a certificate reads, and may then share their code."""
    return model.replace(written=None, redundancy=None) if solver.centres else model


@compiled
def _first_leg(
    model: Model,
    changed: Model | None,
    units: Units,
    setup: Setup | Denoising | ByCones | None,
    solver: Solver,
    x: Array,
    w: Array | None,
    limits: Limits,
) -> tuple[Run, Leg]:
    """The start, the steps and their certificate as one program. `changed` is the model in other `units`."""
    working = changed or _for_steps(model, solver)
    start = _begin(working, units, solver, x, w)
    run = start._replace(solver=solver, x=None, history=None)
    leg = _advance(working, units, run, limits.tolerance, limits.budget, True)
    point = (leg.x, leg.candidate, leg.steps, start.history, start.standing)
    due, history, standing = _certify(model, setup, *point, limits)
    return run._replace(solver=None, state=None, steps=None, due=due, history=history, standing=standing), leg  # type: ignore[arg-type]


def _running(run: Run) -> Array:
    code = run.standing.verdict.code
    return code == RUNNING if is_traced(code) else np.asarray(code) == RUNNING


def _is_long(run: Run) -> bool:
    return not is_traced(running := _running(run)) and running and int(run.steps) >= _LONG_RUN


def _beyond_rounding(model: Model, run: Run, tolerance: Tolerance) -> Bound | None:
    """A better bound for a run that has come to rest, if the rounding of Aᵀw is what held it up."""
    objective, bound, (_, _, code), *_ = run.standing
    if not is_eager() or np.asarray(code).item() not in _AT_REST or not on_host(model, run.x):
        return None
    target = float(tolerance.at(objective.value))
    w = bound.w.value if not model.f.smooth else _gradient(model, run.x)
    found = by_minorant(model, run.x, w, target, float(objective.value) - target) if target > 0 else None
    return found if found is not None and float(found.value) > float(bound.value) else None


@compiled
def _gradient(model: Model, x: Array) -> Array:
    return model.point(x).w


@compiled
def _begin(model: Model, units: Units, solver: Solver, x: Array, w: Array | None) -> Run:
    """The run before its first step, less the solver."""
    state = solver.init(model, units.enter(x), w)
    u, guesses = solver.params(model, state), solver.estimate(state) is not None
    zero, count, slope = jnp.zeros(()), jnp.int32(0), jnp.zeros(model.A.shape[0])
    x, objective = units.leave(model.g, u), solver.objective(state)
    standing = Standing(
        Inexact.exact(model.objective(u) if objective is None else objective),
        Bound(zero - jnp.inf, Inexact.exact(slope)),
        Verdict(zero - jnp.inf, zero + jnp.inf, count + RUNNING),
        StallDetector(zero + jnp.inf, zero + jnp.nan, count, count),
        rounding.finite(jnp.abs(model.f.value(slope))),
    )
    # A method with its own estimate of the gap needs no certificate at the start, and no extrapolation.
    history = None if guesses or not model.f.smooth else jnp.tile(x, (MEMORY, 1))
    return Run(None, state, x, count, count + guesses * solver.interval, history, standing)  # type: ignore[arg-type]


@functools.partial(compiled, static_argnums=5)
def _advance(
    model: Model, units: Units, run: Run, tolerance: Tolerance, budget: Array, may_resize: bool
) -> Leg:
    """Takes the steps that are due; fewer if the budget ends, or the method wants a certificate or room."""
    solver, standing = run.solver, run.standing
    last = run.steps + jnp.minimum(run.due, budget - run.steps)
    fresh = jnp.isnan(standing.detector.objective)

    def may_pause(steps: Array) -> Array:
        """Where a certificate has just disagreed with the method, at least one step comes first."""
        return fresh | (steps > run.steps)

    def looks_solved(state: State, steps: Array) -> Array:
        estimate, objective = solver.estimate(state), solver.objective(state)
        target = tolerance.at(standing.objective.value if objective is None else objective)
        return jnp.bool_(False) if estimate is None else (estimate <= target) & may_pause(steps)

    def needs_resize(state: State, steps: Array) -> Array | None:
        wanted = solver.needs_resize(state) if may_resize else None
        return None if wanted is None else wanted & ~looks_solved(state, steps) & (steps < budget)

    def unfinished(now: _Position) -> Array:
        more, wanted = (now.steps < last) & ~looks_solved(*now), needs_resize(*now)
        return more if wanted is None else more & ~(wanted & may_pause(now.steps))

    def step(now: _Position) -> _Position:
        return _Position(solver.step(model, now.state), now.steps + 1)

    state, steps = jax.lax.while_loop(unfinished, step, _Position(run.state, run.steps))
    x = units.leave(model.g, solver.params(model, state))
    return Leg(state, x, solver.dual(model, state), steps, needs_resize(state, steps))


class _Position(NamedTuple):
    state: State
    steps: Array


def _interval(solver: Solver, model: Model) -> np.ndarray:
    """The most steps between certificates keeps a large problem responsive."""
    affordable = int(_WORK_BETWEEN_CERTIFICATES // model.A.stored)
    return np.array([solver.interval, max(solver.interval, min(16 * solver.interval, affordable))], np.int32)


@compiled
def _certify(
    model: Model,
    setup: Setup | Denoising | ByCones | None,
    x: Array,
    candidate: Array | None,
    steps: Array,
    history: Array | None,
    standing: Standing,
    limits: Limits,
) -> tuple[Array, Array | None, Standing]:
    """The steps before the next certificate, the history with `x` in it, and the standing at `x`."""
    bound = standing.bound
    if history is None:
        findings = examine(model, setup, x, candidate)
    else:
        # The point that the iterates seem to tend to only lends its bound.
        history, limit = extrapolate(history, x)
        both = jax.lax.map(lambda point: examine(model, setup, point, candidate), jnp.stack([x, limit]))
        findings, guessed = (jax.tree.map(operator.itemgetter(i), both) for i in range(2))
        bound = bound.best(guessed.bound)
    bound = findings.bound.best(bound)
    ruling = verdict(findings, bound)
    detector = standing.detector.after(findings, ruling.gap, steps)
    code = outcome(
        limits.tolerance, findings, ruling, detector, steps, steps >= limits.budget, standing.scale
    )
    if isinstance(setup, ByCones):  # The iterates may meet the constraints only in the limit.
        code = jnp.where((code == Status.INFEASIBLE) & (steps < limits.budget), RUNNING, code)
        code = jnp.where(findings.obstacle == Status.CERTIFIED, code, findings.obstacle)
    # The interval doubles now and then, and so stays even for long enough to extrapolate.
    least, most = limits.interval
    due = least * 2 ** jnp.floor(jnp.log2(jnp.maximum(steps / (12 * least), 1)))
    standing = Standing(findings.objective, bound, ruling._replace(code=code), detector, standing.scale)
    return jnp.minimum(due, most).astype(jnp.int32), history, standing
