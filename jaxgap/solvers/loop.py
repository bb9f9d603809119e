"""The one loop: some steps, a certificate, and a decision.

Outside a trace it is a Python loop over compiled pieces, so that shapes may change, progress can be shown
and Ctrl-C gets through. Under a trace the same code is one `lax.while_loop`.
"""

import functools
import math
import operator
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.certificates.bound import Certifier, examine
from jaxgap.certificates.by_cones import ByCones
from jaxgap.certificates.minorant import by_minorant
from jaxgap.model import Model
from jaxgap.numerics import rounding
from jaxgap.numerics.compilation import Caller, compiled
from jaxgap.numerics.pieces import asks_for_pieces
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Array, is_eager, is_traced, on_host, real, while_loop
from jaxgap.proof.gap import Bound, Verdict, verdict
from jaxgap.proof.stopping import Tolerance
from jaxgap.solvers.base import Solver, State
from jaxgap.solvers.extrapolation import MEMORY, extrapolate
from jaxgap.solvers.tolerance import RUNNING, StallDetector, outcome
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
    loss_at_zero: Array
    """|f(0)|, against which a fit counts as perfect."""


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
    """When a run ends. `interval` holds the least and the most steps between its certificates."""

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
    certifier: Certifier,
    solver: Solver,
    x: Array,
    w: Array | None,
    tolerance: Tolerance,
    budget: Array,
    report: Report | None = None,
    has_no_minimiser: Callable[[], bool] | None = None,
    deadline: float = math.inf,
) -> Run:
    """Steps a prepared solver from `x` until the gap meets the tolerance or can't.

    A long run outside a trace asks whether the problem `has_no_minimiser`, and then ends. Any run there
    ends at its first certificate after the `deadline`, which is on the clock `time.monotonic`.
    """
    working, units = standardised(model, solver.centres, solver.scales)
    if working is not model and not solver.reusable:
        solver = solver.prepare(working, units.enter(x))
    working = _for_steps(working, solver)
    if is_eager():
        solver = solver.for_first_steps(working)
    call = Caller(at_once=solver.is_seeded or (_is_sparse(model) and not asks_for_pieces(model)))
    loop = _Loop(
        model, working, units, certifier, x, w, tolerance, budget, report, has_no_minimiser, deadline, call
    )
    return while_loop(_running, loop.turn, loop.opening(solver))


class _Loop(NamedTuple):
    """What is fixed during a run. Steps are taken on the `working` model, and `model` is certified.

    A field of a `Run` that a program does not use is passed as None, so that it is no input or output.
    """

    model: Model
    working: Model
    units: Units
    certifier: Certifier
    x: Array
    w: Array | None
    tolerance: Tolerance
    budget: Array
    report: Report | None
    has_no_minimiser: Callable[[], bool] | None
    deadline: float
    call: Caller

    def turn(self, run: Run) -> Run:
        return self._after(run, self._advanced(run))

    def opening(self, solver: Solver) -> Run:
        """The start under a trace; outside one, the run after its first turn."""
        if solver.is_brief and _is_small(self.model) and self.report is None and is_eager():
            return self._in_one_program(solver)
        compilations = _begin.compilations
        start = self.call(_begin, self.working, self.units, solver, self.x, self.w)._replace(solver=solver)
        if not is_eager():
            return start
        if _begin.compilations > compilations and not self.model.A.sharded:
            self._precompile(start)
        return self.turn(start)

    def _in_one_program(self, solver: Solver) -> Run:
        """The start and the first turn, which mostly is the last."""
        model, units = self.model, self.units
        changed = None if units.centring is None and units.scale is None else self.working
        start, leg = self.call(
            _first_leg, model, changed, units, self.certifier, solver, self.x, self.w, self._limits(solver)
        )
        return self._after(start._replace(solver=solver), leg, is_certified=True)

    def _precompile(self, start: Run) -> None:
        """XLA compiles one program of a turn while Python traces the next."""
        with ThreadPoolExecutor() as pool:
            ahead = self._replace(call=Caller(pool))
            ahead._certified(start, ahead._advanced(start).candidate)

    def _limits(self, solver: Solver) -> Limits:
        return Limits(self.tolerance, self.budget, _interval(solver, self.model))

    def _advanced(self, run: Run) -> Leg:
        shows_each_step = self.report is not None and run.history is None
        due = jnp.minimum(run.due, 1) if shows_each_step else run.due
        may_resize = is_eager() or not is_traced(self.model, self.x, run.x)
        run = run._replace(x=None, due=due, history=None)
        return self.call(_advance, self.working, self.units, run, self.tolerance, self.budget, may_resize)

    def _certified(self, run: Run, candidate: Array | None) -> Run:
        point = (run.x, candidate, run.steps, run.history, run.standing)
        limits = self._limits(run.solver)
        due, history, standing = self.call(_certify, self.model, self.certifier, *point, limits)
        return run._replace(due=due, history=history, standing=standing)

    def _resized(self, run: Run) -> Run:
        solver, state = run.solver.resize(self.working, run.state)
        return run._replace(solver=solver, state=state)

    def _after(self, run: Run, leg: Leg, *, is_certified: bool = False) -> Run:
        """The run at the end of a leg. One that only needed more room goes on without a certificate."""
        run = run._replace(state=leg.state, x=leg.x, steps=leg.steps)
        if leg.needs_resize is not None and not is_traced(leg.needs_resize) and np.asarray(leg.needs_resize):
            shapes: object = jax.tree.structure(run.solver)
            run = self._resized(run)
            if shapes != jax.tree.structure(run.solver) and self.report is None:
                return run
        if not is_certified:
            run = self._certified(run, leg.candidate)
        run = self._if_held_up(run, leg.candidate)
        if self.report is not None:
            value, ruling = run.standing.objective.value, run.standing.verdict
            self.report(run.steps, value, ruling.gap, self.tolerance.at(value), ruling.code != RUNNING)
        return run

    def _if_held_up(self, run: Run, candidate: Array | None) -> Run:
        """The remedies, outside a trace: for approximate steps, rounding, a missing minimiser, and time."""
        if run.solver.is_approximate and _running(run) and int(run.standing.detector.idle):
            run = self._resized(run)
        if (bound := _beyond_rounding(self.model, run, self.tolerance)) is not None:
            run = self._certified(run._replace(standing=run.standing._replace(bound=bound)), candidate)
        if self.has_no_minimiser is not None and _is_long(run) and self.has_no_minimiser():
            run = _ended(run, Status.NO_MINIMISER)
        if time.monotonic() > self.deadline and _running(run):
            run = _ended(run, Status.TIME_LIMIT)
        return run


def _ended(run: Run, status: Status) -> Run:
    ruling = run.standing.verdict._replace(code=jnp.int32(status))
    return run._replace(standing=run.standing._replace(verdict=ruling))


def _is_sparse(model: Model) -> bool:
    """NumPy could run its loops only on the very smallest, and a later fold would then have to compile."""
    return model.A.walkable and model.A.stored < math.prod(model.A.shape)


def _is_small(model: Model) -> bool:
    return (_SCALAR_LOOP if model.A.walkable else 1) * model.A.stored <= _SMALL


def _for_steps(model: Model, solver: Solver) -> Model:
    """A method that takes another model than the user's needs nothing of what only a certificate reads."""
    return model.replace(written=None, redundancy=None) if solver.centres else model


@compiled
def _first_leg(
    model: Model,
    changed: Model | None,
    units: Units,
    certifier: Certifier,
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
    due, history, standing = _certify(model, certifier, *point, limits)
    return run._replace(solver=None, state=None, steps=None, due=due, history=history, standing=standing), leg  # type: ignore[arg-type]


def _running(run: Run) -> Array:
    code = run.standing.verdict.code
    return code == RUNNING if is_traced(code) else np.asarray(code) == RUNNING


def _is_long(run: Run) -> bool:
    return not is_traced(running := _running(run)) and running and int(run.steps) >= _LONG_RUN


def _beyond_rounding(model: Model, run: Run, tolerance: Tolerance) -> Bound | None:
    """A better bound for a run that has come to rest, if the rounding of Aᵀw is what held it up."""
    if not is_eager() or np.asarray(run.standing.verdict.code).item() not in _AT_REST:
        return None
    if not on_host(model, run.x):
        return None
    objective, bound = run.standing.objective, run.standing.bound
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
    u = solver.params(model, state)
    x = units.leave(model.g, u)
    objective = solver.objective(state)
    zero, count, origin = jnp.zeros(()), jnp.int32(0), jnp.zeros(model.A.shape[0])
    standing = Standing(
        objective=Inexact.exact(model.objective(u) if objective is None else objective),
        bound=Bound(zero - jnp.inf, Inexact.exact(origin)),
        verdict=Verdict(zero - jnp.inf, zero + jnp.inf, count + RUNNING),
        detector=StallDetector(zero + jnp.inf, zero + jnp.nan, count, count),
        loss_at_zero=rounding.finite(jnp.abs(model.f.value(origin))),
    )
    guesses = solver.estimate(state) is not None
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
    certifier: Certifier,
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
        findings = examine(model, certifier, x, candidate)
    else:
        # The point that the iterates seem to tend to only lends its bound.
        history, limit = extrapolate(history, x)
        both = jax.lax.map(lambda point: examine(model, certifier, point, candidate), jnp.stack([x, limit]))
        findings, guessed = (jax.tree.map(operator.itemgetter(i), both) for i in range(2))
        bound = bound.best(guessed.bound)
    bound = findings.bound.best(bound)
    ruling = verdict(findings, bound)
    detector = standing.detector.after(findings, ruling.gap, steps)
    code = outcome(
        limits.tolerance, findings, ruling, detector, steps, steps >= limits.budget, standing.loss_at_zero
    )
    if isinstance(certifier, ByCones):  # The iterates may meet the constraints only in the limit.
        code = jnp.where((code == Status.INFEASIBLE) & (steps < limits.budget), RUNNING, code)
        code = jnp.where(findings.obstacle == Status.CERTIFIED, code, findings.obstacle)
    # The interval doubles now and then, and so stays even for long enough to extrapolate.
    least, most = limits.interval
    rounds = jnp.asarray(steps, real()) / (12 * least)
    due = least * 2 ** jnp.floor(jnp.log2(jnp.maximum(rounds, 1)))
    ruling = ruling._replace(code=code)
    standing = standing._replace(objective=findings.objective, bound=bound, verdict=ruling, detector=detector)
    return jnp.minimum(due, most).astype(jnp.int32), history, standing
