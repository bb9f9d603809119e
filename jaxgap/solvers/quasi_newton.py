"""L-BFGS (Nocedal, 1980) whose initial Hessian is that of a sample of the rows: for a ridge on tall data."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxgap.model import Model
from jaxgap.numerics.descent import Point, line_search
from jaxgap.numerics.hints import is_on_cpu
from jaxgap.numerics.rounding import eps, finite
from jaxgap.numerics.scalar import one_by_one
from jaxgap.numerics.settings import precisely
from jaxgap.numerics.tree import Array, PyTree, select
from jaxgap.operators import Operator
from jaxgap.operators.coarse import Coarse, coarsened
from jaxgap.operators.tabulated import Tabulated, arrangement_of
from jaxgap.solvers import sampled_hessian
from jaxgap.solvers.base import Solver, handed_to
from jaxgap.solvers.curvature import common_curvature
from jaxgap.solvers.fista import FISTA
from jaxgap.solvers.sampled_hessian import Table
from jaxgap.solvers.working_set import WorkingSet

_FEWEST_ROWS = 500
_FEW_PARAMS = 128
_LARGEST_FACTORS = 2**24
"""In entries, for all tasks together."""
_NARROW = 64
"""On so few columns, the whole Hessian of least squares costs less than the steps that it spares."""
_MEMORY = 12
_STALE = 0.15
"""The relative change in the curvatures of f after which the Hessian is taken afresh."""
_WATCHED = 4000
_FLAT_ENOUGH = 0.2
"""The share of its first slope at which a line search ends."""
_PATIENCE = 60
"""The steps for each task after which the working set takes over."""
_COARSE_STEPS = 20
"""Likewise for a coarse matrix, whose Hessian can't resolve columns that are nearly dependent."""
_COARSE_NOISE = 1e-6
"""About the error of a coarse column's product with w, over its norm times a typical entry of w."""
_CAUTION = 5
"""How many times less than the last step the next is expected to gain."""
_SHORT = 1e-5
"""The share of the objective that a move may promise, and still be made without a line search."""


class Hessian(NamedTuple):
    """The sampled Hessian's `factors`, f's `curvatures` then at a few rows, and the secant pairs since."""

    curvatures: Array
    factors: Array
    ignores_shifts: Array
    """Whether f is flat along a common shift of the tasks."""
    pairs: Array
    """The moves, newest first, and then the turns of the gradient along them. Rows not in use are zero."""


class State(NamedTuple):
    """The method reports `point.x` + `direction` where it can foresee the `gain`. The certificate then makes
    the two passes that the last step would."""

    point: Point
    gradient: Array
    """Of D."""
    hessian: Hessian
    leverage: Array
    """What each row counts for, in the sample and among the Hessian's curvatures."""
    objective: Array
    gap: Array
    """An estimate, at the `point`. The rounding of a coarse matrix may hide as much as the `floor`."""
    floor: Array
    direction: Array
    gain: Array
    """The share of the `gap` that is expected to be left after a unit move; 1 where that is not known."""
    age: Array


class QuasiNewton(Solver):
    """A step makes two passes over `A`, and gains about two digits of the gap, however columns correlate.

    It needs a dense `A`, a smooth f, and a ridge for g. Under a loss that is no sum over entries, `A` may be
    any linear function whose matrix is small enough to be `tabulated`. On a large matrix it steps on a
    `coarse` copy for as long as that helps, which mostly is to the end.
    """

    centres = True
    is_brief = True
    interval = 25
    max_steps = 10_000
    tabulated: Operator | None = None
    coarse: Operator | None = None

    @staticmethod
    def applies(model: Model) -> bool:
        """Whether the method can handle `model`."""
        return _matrix_shape(model) is not None

    @staticmethod
    def suits(model: Model) -> bool:
        """Whether it should be faster than `WorkingSet`, and has few enough columns to factor.

        That takes many rows, or else a loss whose Hessian `WorkingSet` would need a product a param to form.
        """
        if (shape := _matrix_shape(model)) is None:
            return False
        d, n = shape
        params = model.A.shape[1]
        if n * params > _LARGEST_FACTORS:
            return False
        is_tall = d >= max(_FEWEST_ROWS, 2 * n)
        if model.f.separable:
            return is_tall
        return params > _FEW_PARAMS or (is_tall and params > n)

    def prepare(self, model: Model, x: Array) -> Self:
        what = "a dense A, a smooth f, and a ridge"
        self.require(self.applies(model), what, "Use the default solver.")
        if Table.of(model.A) is not None:
            return self
        arrangement = arrangement_of(model.A, model.layout)
        assert arrangement is not None
        return self.replace(tabulated=Tabulated(model.A, arrangement))

    def for_first_steps(self, model: Model) -> Self:
        model = self._seen(model)
        coarse = None if _is_exact(model) else coarsened(model.A)
        return self if coarse is None else self.replace(coarse=coarse)

    @property
    def is_approximate(self) -> bool:
        return self.coarse is not None

    def _seen(self, model: Model) -> Model:
        return model.replace(A=self.coarse or self.tabulated or model.A)

    @precisely
    def init(self, model: Model, x: Array, w: Array | None) -> State:
        model = self._seen(model)
        table = _table(model)
        d, n = table.shape
        tasks = table.tasks
        z = jax.lax.cond(jnp.any(x), model.A.apply, lambda _: jnp.zeros(d * tasks), x)
        point = Point(x, z, *model.oracle(z))
        watched = _watched(jnp.full_like(z, jnp.nan))
        unknown = Hessian(
            watched, jnp.zeros((tasks, n, n)), jnp.bool_(False), jnp.zeros((2, _MEMORY, len(x)))
        )
        return _state(model, point, unknown, table.leverage(), jnp.int32(0))

    def step(self, model: Model, state: State) -> State:
        return one_by_one(_step)(self._seen(model), state)

    def params(self, model: Model, state: State) -> Array:
        return jnp.where(state.gain < 1, state.point.x + state.direction, state.point.x)

    def estimate(self, state: State) -> Array:
        return state.gain * state.gap + state.floor

    def objective(self, state: State) -> Array:
        return state.objective

    def needs_resize(self, state: State) -> Array:
        if self.coarse is None:
            return state.age >= _PATIENCE * len(state.hessian.factors)
        return ~(state.gap > state.floor) | (state.age >= _COARSE_STEPS * len(state.hessian.factors))

    def resize(self, model: Model, state: State) -> tuple[Self, PyTree]:
        if self.coarse is not None:
            return handed_to(self.replace(coarse=None), model, state.point.x)
        # A loss that is flat on most rows, such as a narrow Huber loss, needs whole Hessians.
        successor = WorkingSet() if is_on_cpu() and not model.A.sharded else FISTA()
        return handed_to(successor.prepare(model, state.point.x), model, state.point.x)


def _matrix_shape(model: Model) -> tuple[int, int] | None:
    """That of the matrix which serves each task; None where the method does not apply."""
    f = model.f
    g = model.g.as_piecewise()
    if g is None or not (f.smooth and g.smooth and g.strongly_convex):
        return None
    if (table := Table.of(model.A)) is not None:
        return table.shape
    if f.separable or (arrangement := arrangement_of(model.A, model.layout)) is None:
        return None
    return model.A.shape[0] // arrangement.tasks, len(arrangement.order)


def _table(model: Model) -> Table:
    table = Table.of(model.A)
    assert table is not None
    return table


def _ridge(model: Model) -> Array:
    return jnp.zeros(model.g.size) + model.g.as_piecewise().curvature


def _state(model: Model, point: Point, hessian: Hessian, leverage: Array, age: Array) -> State:
    gradient = model.A.adjoint(point.w) + model.g.gradient(point.x)
    ridge = _ridge(model)
    # The gap is Σ gradient²/2μ, once the slope of a free coordinate is cancelled; that may move any other
    # slope by as much, relative to its column.
    squares = model.A.norms() ** 2
    free = jnp.where(ridge > 0, 0, finite(gradient**2 / squares)).sum()
    gap = jnp.where(ridge > 0, (gradient**2 + free * squares / len(ridge)) / ridge, 0).sum() / 2
    objective = point.value + model.g.value(point.x)
    floor = jnp.zeros(())
    if isinstance(_table(model).parts[0], Coarse):
        noise = _COARSE_NOISE**2 * squares * jnp.mean(_watched(point.w) ** 2)
        floor = jnp.where(ridge > 0, noise / ridge, 0).sum() / 2
    return State(
        point=point,
        gradient=gradient,
        hessian=hessian,
        leverage=leverage,
        objective=objective,
        gap=gap,
        floor=floor,
        direction=jnp.zeros_like(gradient),
        gain=jnp.ones(()),
        age=age,
    )


@precisely
def _step(model: Model, state: State) -> State:
    """The first step takes two turns, unless its first direction is known to lead to the minimum."""
    turns = 1 if _is_exact(model) else jnp.where(state.age == 0, 2, 1)
    return jax.lax.fori_loop(0, turns, lambda _, now: _turn(model, now), state)


def _turn(model: Model, state: State) -> State:
    """Moves along the last direction, and finds the next."""
    is_first = state.age == 0
    new = jax.lax.cond(is_first, lambda same: same, functools.partial(_moved, model), state)
    hessian = _refreshed(model, new)
    direction = -_inverse_times(model, hessian, new.gradient)
    promise = jnp.abs(jnp.vdot(new.gradient, direction))
    is_foreseen = (promise <= _SHORT * jnp.abs(new.objective)) & (new.gap > 0)
    gain = jnp.where(is_foreseen, jnp.fmin(_CAUTION * new.gap / state.gap, 1), 1)
    if _is_exact(model):
        gain = jnp.where(is_first & jnp.isfinite(promise), 0, gain)
    return new._replace(hessian=hessian, direction=direction, gain=gain, age=state.age + 1)


def _is_exact(model: Model) -> bool:
    """Whether the whole Hessian is taken, and is the same everywhere."""
    is_narrow = _table(model).shape[1] <= _NARROW and not model.A.sharded
    return is_narrow and common_curvature(model.f) is not None


def _moved(model: Model, state: State) -> State:
    point = _line_search(model, state.point, state.direction, jnp.vdot(state.gradient, state.direction))
    new = _state(model, point, state.hessian, state.leverage, state.age)
    fell = state.objective - new.objective > 8 * eps() * jnp.abs(state.objective)
    idle = ~fell & ~(new.gap < state.gap)
    pairs = _remembering(state.hessian.pairs, point.x - state.point.x, new.gradient - state.gradient)
    return new._replace(hessian=state.hessian._replace(pairs=pairs), gap=jnp.where(idle, 0, new.gap))


def _watched(vector: Array) -> Array:
    """Enough of the entries to show a change."""
    return vector[:: len(vector) // _WATCHED | 1]


def _refreshed(model: Model, state: State) -> Hessian:
    """Returns the state's Hessian, or a new one if the curvatures of f have changed much since."""
    f = model.f
    table = _table(model)
    point = state.point
    if sampled_hessian.has_own_curvatures(f, table):
        bent = f.curvatures(point.w)
    else:
        # ∇²f times a fixed vector. It must be constant along no row or column, which f may ignore.
        probe = jnp.arange(1.0, table.tasks + 1) * (1 + jnp.arange(table.shape[0])[:, None] % 2)
        bent = table.bending(f, point.z)(probe)
    watched = finite(_watched((state.leverage[:, None] * bent).ravel()))

    def afresh(old: Hessian) -> Hessian:
        ridge = table.by_feature(_ridge(model))
        if _is_exact(model):
            factors = sampled_hessian.factorise_exactly(table, common_curvature(f), ridge)
            return old._replace(curvatures=watched, factors=factors)
        weights, ignores_shifts = sampled_hessian.curvatures(f, point, table)
        typical = finite(jnp.vdot(point.w, point.w) / (2 * jnp.abs(point.value)))  # Exact for least squares.
        factors = sampled_hessian.factorise(
            table, state.leverage, weights, ridge, typical, is_final=f.quadratic
        )
        return Hessian(watched, factors, ignores_shifts, jnp.zeros_like(old.pairs))

    is_current = jnp.abs(watched - state.hessian.curvatures).sum() < _STALE * jnp.abs(watched).sum()
    return jax.lax.cond(is_current, lambda same: same, afresh, state.hessian)


def _remembering(pairs: Array, move: Array, turn: Array) -> Array:
    """Puts a new pair first. One that shows no curvature makes the method forget them all."""
    newest = jnp.stack([move, turn])[:, None]
    return jnp.where(jnp.vdot(move, turn) > 0, jnp.concatenate([newest, pairs[:, :-1]], axis=1), 0)


def _inverse_times(model: Model, hessian: Hessian, v: Array) -> Array:
    """The two-loop recursion. Each loop is a solve with the lower triangle of moves·turnsᵀ."""
    moves, turns = hessian.pairs
    overlaps = moves @ turns.T
    lengths = jnp.diag(overlaps)
    triangle = overlaps + jnp.diag(lengths == 0)  # A pair of zeros then gets no share.
    shares = solve_triangular(triangle, moves @ v, lower=True)
    guess = _preconditioned(model, hessian, v - shares @ turns)
    return guess + solve_triangular(triangle, lengths * shares - turns @ guess, trans="T", lower=True) @ moves


def _preconditioned(model: Model, hessian: Hessian, v: Array) -> Array:
    table = _table(model)
    v = table.by_feature(v)
    if model.f.separable or table.tasks == 1:
        return table.flat(sampled_hessian.solve(hessian.factors, v))
    # If a shift of all classes leaves f as it is, only the ridge has curvature along it.
    shift = jnp.where(hessian.ignores_shifts, v.mean(axis=1, keepdims=True), 0)
    ridge = table.by_feature(_ridge(model)).mean(axis=1, keepdims=True)
    solved = sampled_hessian.solve(hessian.factors, v - shift)
    # Off that line a Hessian whose rows sum to zero is K/(K − 1) times its diagonal, for K like classes.
    across = (solved - solved.mean(axis=1, keepdims=True)) * (1 - 1 / table.tasks)
    along = jnp.where(ridge > 0, shift / ridge, 0)
    return table.flat(jnp.where(hessian.ignores_shifts, across + along, solved))


def _line_search(model: Model, start: Point, direction: Array, first_slope: Array) -> Point:
    """Returns a point near the minimum along `direction`, for one pass over A."""
    image = model.A.apply(direction)
    objective = start.value + model.g.value(start.x)
    ceiling = objective + 1e3 * eps() * jnp.abs(objective)

    def along(t: Array) -> tuple[Array, Array]:
        return select(t > 0, (start.x + t * direction, start.z + t * image), (start.x, start.z))

    def probe(t: Array) -> tuple[Array, tuple[Array, Array]]:
        x, z = along(t)
        value, w = model.oracle(z)
        slope = jnp.vdot(w, image) + jnp.vdot(model.g.gradient(x), direction)
        # Past the minimum a slope may be small, and the objective higher than at the start.
        descends = jnp.isfinite(slope + value) & ((slope < 0) | (value + model.g.value(x) <= ceiling))
        is_steep = slope > -_FLAT_ENOUGH * first_slope
        return jnp.where(descends | is_steep, slope, jnp.inf), (value, w)

    length, found = line_search(probe, first_slope, (start.value, start.w), _FLAT_ENOUGH, first_slope < 0)
    return Point(*along(length), *found)
