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
    history: Array | None
    """The last certified iterates, of a method that has no estimate of its gap."""


class Run(NamedTuple):
    """`state` is in the solver's own units, and `x` in the user's."""

    solver: Solver
    state: State
    x: Array
    steps: Array
    standing: Standing


class Limits(NamedTuple):
    """A run ends at the `tolerance`, or after a `budget` of steps."""

    tolerance: Tolerance
    budget: Array
    is_watched: Array
    """Whether a bar shows the progress."""


class Reached(NamedTuple):
    """What a certificate is taken of: `x`, after so many `steps`, and a `candidate` for the dual point."""

    x: Array
    candidate: Array | None
    steps: Array


class Leg(NamedTuple):
    """The end of the steps between two certificates."""

    state: State
    reached: Reached
    needs_resize: Array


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
    limits = Limits(tolerance, budget, np.bool_(report is not None))
    loop = _Loop(model, working, units, certifier, limits, report, has_no_minimiser, deadline, call)
    return while_loop(_running, loop.turn, loop.opening(solver, x, w))


class _Loop(NamedTuple):
    """What is fixed during a run. Steps are taken on the `working` model, and `model` is certified."""

    model: Model
    working: Model
    units: Units
    certifier: Certifier
    limits: Limits
    report: Report | None
    has_no_minimiser: Callable[[], bool] | None
    deadline: float
    call: Caller

    def turn(self, run: Run) -> Run:
        """Returns the run after one more leg of steps, and the certificate at its end."""
        return self._after_leg(run.solver, self._advanced(run), run.standing)

    def opening(self, solver: Solver, x: Array, w: Array | None) -> Run:
        """The start under a trace; outside one, the run after its first turn."""
        units = self.units
        if solver.is_brief and _is_small(self.model) and self.report is None and is_eager():
            # Without a change of units `_first_leg` derives the working model, so A is passed only once.
            changed = None if units.centring is None and units.scale is None else self.working
            leg, standing = self.call(
                _first_leg, self.model, changed, units, self.certifier, solver, x, w, self.limits
            )
            return self._after_leg(solver, leg, standing, is_certified=True)

        # If the start has to be compiled, these shapes are likely new to the steps and the certificate too.
        compilations = _begin.compilations
        start = Run(solver, *self.call(_begin, self.working, units, solver, x, w))
        if not is_eager():
            return start
        if _begin.compilations > compilations and not self.model.A.sharded:
            with ThreadPoolExecutor() as pool:  # XLA compiles one program while Python traces the next.
                ahead = self._replace(call=Caller(pool))
                ahead._certified(ahead._advanced(start), start.standing)
        return self.turn(start)

    def _advanced(self, run: Run) -> Leg:
        may_resize = is_eager() or not is_traced(self.model, run.x)
        return self.call(_advance, self.working, self.units, run, self.limits, may_resize)

    def _certified(self, leg: Leg, standing: Standing) -> Standing:
        # It does not see the state, so that all the shapes of a solver share one certificate.
        return self.call(_certify, self.model, self.certifier, leg.reached, standing, self.limits)

    def _after_leg(self, solver: Solver, leg: Leg, standing: Standing, *, is_certified: bool = False) -> Run:
        """The run at the end of a leg. One that only needed more room goes on without a certificate."""
        state = leg.state
        x, _, steps = leg.reached
        if not is_traced(leg.needs_resize) and np.asarray(leg.needs_resize):
            shapes: object = jax.tree.structure(solver)
            solver, state = solver.resize(self.working, state)
            if shapes != jax.tree.structure(solver) and self.report is None:
                return Run(solver, state, x, steps, standing)
        if not is_certified:
            standing = self._certified(leg, standing)
        run = self._with_remedies(Run(solver, state, x, steps, standing), leg)
        if self.report is not None:
            value = run.standing.objective.value
            self.report(
                steps, value, run.standing.verdict.gap, self.limits.tolerance.at(value), ~_running(run)
            )
        return run

    def _with_remedies(self, run: Run, leg: Leg) -> Run:
        """The remedies, outside a trace: for approximate steps, rounding, a missing minimiser, and time."""
        if run.solver.is_approximate and _running(run) and int(run.standing.detector.idle):
            solver, state = run.solver.resize(self.working, run.state)
            run = run._replace(solver=solver, state=state)
        if (bound := _beyond_rounding(self.model, run, self.limits.tolerance)) is not None:
            run = run._replace(standing=self._certified(leg, run.standing._replace(bound=bound)))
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
    if solver.centres:
        return model.replace(written=None, redundancy=None)
    return model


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
) -> tuple[Leg, Standing]:
    """The start, the steps and their certificate as one program. `changed` is the model in other `units`."""
    working = changed or _for_steps(model, solver)
    start = Run(solver, *_begin(working, units, solver, x, w))
    leg = _advance(working, units, start, limits, True)
    return leg, _certify(model, certifier, leg.reached, start.standing, limits)


def _running(run: Run) -> Array:
    code = run.standing.verdict.code
    if is_traced(code):
        return code == RUNNING
    return np.asarray(code) == RUNNING


def _is_long(run: Run) -> bool:
    return not is_traced(running := _running(run)) and running and int(run.steps) >= _LONG_RUN


def _beyond_rounding(model: Model, run: Run, tolerance: Tolerance) -> Bound | None:
    """A better bound for a run that has come to rest, if the rounding of Aᵀw is what held it up."""
    if not is_eager() or np.asarray(run.standing.verdict.code).item() not in _AT_REST:
        return None
    if not on_host(model, run.x):
        return None
    objective = run.standing.objective
    bound = run.standing.bound
    target = float(tolerance.at(objective.value))
    w = bound.w.value if not model.f.smooth else _gradient(model, run.x)
    if target > 0:
        found = by_minorant(model, run.x, w, target, float(objective.value) - target)
    else:
        found = None
    if found is not None and float(found.value) > float(bound.value):
        return found
    return None


@compiled
def _gradient(model: Model, x: Array) -> Array:
    return model.point(x).w


@compiled
def _begin(model: Model, units: Units, solver: Solver, x: Array, w: Array | None) -> tuple:
    """Returns the fields of the `Run` before its first step, less the solver."""
    state = solver.init(model, units.enter(x), w)
    u = solver.params(model, state)
    x = units.leave(model.g, u)
    objective = solver.objective(state)
    infinity = jnp.zeros(()) + jnp.inf
    count = jnp.int32(0)
    origin = jnp.zeros(model.A.shape[0])
    extrapolates = model.f.smooth and solver.estimate(state) is None
    standing = Standing(
        objective=Inexact.exact(model.objective(u) if objective is None else objective),
        bound=Bound(-infinity, Inexact.exact(origin)),
        verdict=Verdict(-infinity, infinity, count + RUNNING),
        detector=StallDetector(infinity, infinity * jnp.nan, count, count),
        loss_at_zero=rounding.finite(jnp.abs(model.f.value(origin))),
        history=jnp.tile(x, (MEMORY, 1)) if extrapolates else None,
    )
    return state, x, count, standing


class _Position(NamedTuple):
    state: State
    steps: Array


@functools.partial(compiled, static_argnums=4)
def _advance(model: Model, units: Units, run: Run, limits: Limits, may_resize: bool) -> Leg:
    """Takes the steps that are due; fewer if the budget ends, or the method wants a certificate or room."""
    solver = run.solver
    standing = run.standing
    is_first = jnp.isnan(standing.detector.objective)  # `_begin` leaves it NaN until the first certificate.
    due = _interval(solver, model, run.steps)
    if solver.estimate(run.state) is None:  # Only a certificate can tell that the start is good enough.
        due = jnp.where(is_first, 0, due)
    if standing.history is None:
        due = jnp.where(limits.is_watched, jnp.minimum(due, 1), due)
    last = run.steps + jnp.minimum(due, limits.budget - run.steps)

    def may_pause(now: _Position) -> Array:
        """Where a certificate has just disagreed with the method, at least one step comes first."""
        return is_first | (now.steps > run.steps)

    def looks_solved(now: _Position) -> Array:
        estimate = solver.estimate(now.state)
        objective = solver.objective(now.state)
        target = limits.tolerance.at(standing.objective.value if objective is None else objective)
        if estimate is None:
            return jnp.bool_(False)
        return (estimate <= target) & may_pause(now)

    def wants_room(now: _Position) -> Array:
        wanted = solver.needs_resize(now.state) if may_resize else None
        return jnp.bool_(False) if wanted is None else wanted

    def unfinished(now: _Position) -> Array:
        return (now.steps < last) & ~looks_solved(now) & ~(wants_room(now) & may_pause(now))

    def step(now: _Position) -> _Position:
        return _Position(solver.step(model, now.state), now.steps + 1)

    state, steps = end = jax.lax.while_loop(unfinished, step, _Position(run.state, run.steps))
    x = units.leave(model.g, solver.params(model, state))
    needs_resize = wants_room(end) & ~looks_solved(end) & (steps < limits.budget)
    return Leg(state, Reached(x, solver.dual(model, state), steps), needs_resize)


def _interval(solver: Solver, model: Model, steps: Array) -> Array:
    """Returns the steps between two certificates, after so many `steps`.

    It doubles now and then, and so stays even for long enough to extrapolate. Its limit keeps a large
    problem responsive.
    """
    least = solver.interval
    rounds = jnp.asarray(steps, real()) / (12 * least)
    factor = 2 ** jnp.clip(jnp.floor(jnp.log2(rounds)), 0, 4)
    affordable = _WORK_BETWEEN_CERTIFICATES // model.A.stored
    return jnp.maximum(least, jnp.minimum(least * factor, affordable)).astype(jnp.int32)


@compiled
def _certify(
    model: Model, certifier: Certifier, reached: Reached, standing: Standing, limits: Limits
) -> Standing:
    """Returns the standing at the point that was `reached`."""
    x, candidate, steps = reached
    history = standing.history
    bound = standing.bound
    if history is None:
        findings = examine(model, certifier, x, candidate)
    else:
        # The point that the iterates seem to tend to only lends its bound.
        history, limit = extrapolate(history, x)
        both = jax.lax.map(lambda point: examine(model, certifier, point, candidate), jnp.stack([x, limit]))
        findings, guessed = (jax.tree.map(operator.itemgetter(i), both) for i in range(2))
        bound = bound.best(guessed.bound)
    # A bound on the minimum holds wherever it was found, so the run keeps its best.
    bound = findings.bound.best(bound)
    ruling = verdict(findings, bound)
    detector = standing.detector.after(findings, ruling.gap, steps)
    code = outcome(
        limits.tolerance, findings, ruling, detector, steps, steps >= limits.budget, standing.loss_at_zero
    )
    if isinstance(certifier, ByCones):  # The iterates may meet the constraints only in the limit.
        code = jnp.where((code == Status.INFEASIBLE) & (steps < limits.budget), RUNNING, code)
        code = jnp.where(findings.obstacle == Status.CERTIFIED, code, findings.obstacle)
    return Standing(
        findings.objective, bound, ruling._replace(code=code), detector, standing.loss_at_zero, history
    )
