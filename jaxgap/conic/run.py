"""The loop of the general route: follow the central path, prove a bound, measure a point, and decide."""

from typing import NamedTuple

import numpy as np

from jaxgap.conic import convexity, elastic, evidence, interior_point, rays
from jaxgap.conic.arrays import Arrays, Linearisation, PrimalDualPoint
from jaxgap.conic.loops import either, repeat
from jaxgap.conic.model import ConicModel
from jaxgap.numerics.rounding import Inexact, eps
from jaxgap.numerics.tree import Array, namespace, on_host, real
from jaxgap.proof.conic.bound import certified_bound, certified_gap
from jaxgap.reader.function import row_tolerance
from jaxgap.status import Premises, Status

_ROUNDS = 7
_PATIENCE = 5
_FARTHEST = 1e6
"""The tolerance of a row grows with the params, but only up to so many times the size of the data."""
_SNAPS = np.array([0, 0.8, 0.6, 0.4])
"""Params are also tried with zeros in place of those below each of these powers of eps, and none."""


class Target(NamedTuple):
    """A gap of max(absolute, relative·|objective|) is enough, or of `zero` for an objective that small."""

    absolute: Array
    relative: Array
    zero: Array

    def at(self, objective: Array) -> Array:
        xp = namespace(self, objective)
        plain = xp.fmax(self.absolute, self.relative * abs(objective))
        return xp.fmax(plain, xp.where(abs(objective) <= self.zero, self.zero, 0))


class CentralPath(NamedTuple):
    """An iterate on its way to the central point of the `floor` of μ."""

    point: PrimalDualPoint
    at: Linearisation
    steps: Array
    idle: Array
    """The steps in a row that were at the floor, or hardly moved."""
    arrived: Array
    broken: Array
    """Whether the iterates have diverged, or are no longer finite."""


class Outcome(NamedTuple):
    """The best point and the best bound so far. `point` is the iterate behind `x`."""

    x: Array
    objective: Inexact
    charge: Array
    point: PrimalDualPoint
    proved: evidence.Proved
    code: Array
    steps: Array

    @property
    def bound(self) -> Array:
        return namespace(self.code, self.proved).where(
            self.code == Status.CONTRADICTED, -np.inf, self.proved.lower_bound
        )

    @property
    def lower_bound(self) -> Array:
        return certified_bound(self.bound, self.objective, self.charge)

    @property
    def gap(self) -> Array:
        return certified_gap(self.bound, self.objective, self.charge)

    def premises(self, model: ConicModel) -> Premises:
        is_flat = on_host(self.proved.rests_on_ulps) and bool(self.proved.rests_on_ulps)
        line = "columns that are dependent within a few ulps are taken to be dependent"
        return Premises((*model.assumptions(), *[line] * is_flat), model.convexity)


class _Round(NamedTuple):
    path: CentralPath
    best: Outcome
    mu_factor: Array
    """The floor of μ, as a multiple of the one that the target asks for."""
    emphasis: Array
    """The weight of the objective: zero while only a feasible point is sought."""
    escape: Array
    """The variables at which the first run ended."""
    number: Array
    ended: Array


class ConicRun:
    """One solve of a model whose numbers are all NumPy's or all traced."""

    def __init__(self, model: ConicModel, target: Target, budget: Array):
        self.model, self.target, self.budget = model, target, budget
        self.arrays = arrays = Arrays(model.program)
        self.xp, self.traced = arrays.xp, arrays.xp is not np
        hint, weights = model.to_variables(model.hint), _nonlinear_weights(arrays)
        terms = zip(
            arrays.smooth,
            arrays.arguments,
            weights,
            convexity.boxes(model.program) if weights else (),
            strict=True,
        )
        z = [blocks.inside(argument(hint), own, box) for blocks, argument, own, box in terms]
        self.start = interior_point.start(arrays, hint, z)
        self.size = self.xp.maximum(arrays.natural_size, (abs(self.start.v) / arrays.units[0]).max())
        """That of the data, in the units of the variables."""

    def _value(self, at: Linearisation, point: PrimalDualPoint) -> Array:
        """The program's own objective."""
        return at.objective - self.arrays.log_weights @ interior_point.log_dets(self.arrays, point.s)

    def _floor(self, at: Linearisation, point: PrimalDualPoint, mu_factor: Array) -> Array:
        objective = self._value(at, point)
        xp, rank = self.xp, self.arrays.rank.sum()
        floor, plain = (
            mu_factor * 0.25 * target.at(objective) / max(rank, 1)
            for target in (self.target, self.target._replace(zero=0.0))
        )
        # An objective that comes near zero may end the descent of μ, but only a `mu_factor` may turn it back.
        mu = interior_point.complementarity(self.arrays, point) if rank else np.inf
        return xp.maximum(plain, xp.minimum(floor, mu * xp.maximum(mu_factor, 1)))

    def _follow(self, path: CentralPath, mu_factor: Array, emphasis: Array) -> CentralPath:
        arrays, xp = self.arrays, self.xp
        (units, sizes), limit = arrays.units, eps() ** -0.8
        v_limit = limit * self.size
        y_limit = limit * (abs(self.start.y) * sizes[arrays.labels]).max(initial=0)

        def advance(path: CentralPath) -> CentralPath:
            floor = emphasis * self._floor(path.at, path.point, mu_factor)
            point, length, bend = interior_point.step(arrays, path.point, path.at, floor, emphasis)
            at = arrays.at(point, emphasis)
            mu = interior_point.complementarity(arrays, point, emphasis)
            is_finite = xp.isfinite(at.objective + at.gradient.sum() + at.rows.sum() + mu) & xp.all(
                arrays.least(point.s) > 0
            )
            point, at = either(is_finite, (point, at), (path.point, path.at))
            is_low = mu <= 2 * emphasis * self._floor(at, point, mu_factor)
            idle = xp.where((is_low & (bend <= floor)) | (length < 1e-3), path.idle + 1, 0)
            miss = (abs(at.rows - point.s) / sizes[arrays.labels]).max(initial=0)
            is_feasible = miss <= 16 * eps() * (arrays.natural_size + (abs(point.v) / units).max())
            arrived = xp.where(emphasis > 0, is_low & (length >= 1) & (bend <= 0.1 * floor), is_feasible)
            arrived = arrived | (idle >= _PATIENCE)
            is_far = ((abs(point.v) / units).max() > v_limit) | xp.any(
                abs(point.y) * sizes[arrays.labels] > y_limit
            )
            return CentralPath(point, at, path.steps + 1, idle, arrived, ~is_finite | is_far)

        def is_going(path: CentralPath) -> Array:
            return ~path.arrived & ~path.broken & (path.steps < self.budget)

        return repeat(
            is_going, advance, path._replace(arrived=np.False_, idle=np.int32(0)), traced=self.traced
        )

    def _measured(self, point: PrimalDualPoint, best: Outcome) -> Outcome:
        """`best`, or the params of `point` if they are better."""
        model, xp, units = self.model, self.xp, self.arrays.units[0]
        sizes = abs(point.v) / units
        is_kept = sizes > np.where(_SNAPS > 0, eps() ** _SNAPS, 0)[:, None] * xp.maximum(
            sizes.max(), self.arrays.natural_size
        )
        points = xp.stack([model.to_params(xp.where(kept, point.v, 0)) for kept in is_kept])
        (values, errors), violations, *_ = model.evaluate(points)
        values = xp.where(self._leans_on_its_size(violations), np.inf, values)
        charges = model.charge(point.y, violations) + 0 * errors
        totals = values + errors + charges
        i = xp.argmin(xp.where(xp.isfinite(totals), totals, np.inf))
        found = best._replace(
            x=points[i], objective=Inexact(values[i], errors[i]), charge=charges[i], point=point
        )
        so_far = best.objective.value + best.objective.error + best.charge
        return either((totals[i] < so_far) | ~xp.isfinite(so_far), found, best)

    def _leans_on_its_size(self, violations: list[Array]) -> Array:
        """For each point, whether a row counts as met only because the point is far out.

        Far enough out, a relative tolerance passes rows that contradict each other.
        """
        row_sizes = self.arrays.units[1][self.arrays.labels]
        share = min(_FARTHEST * row_tolerance(real()), 1e-2)
        leans = np.False_
        for constraint in self.model.constraints:
            if constraint.test is not None and len(row_sizes):
                sizes = self.xp.where(constraint.rows.array >= 0, row_sizes[constraint.rows.array], np.inf)
                limits = share * self.size * (sizes.max() if constraint.is_matrix else sizes)
                leans = leans | self.xp.any(violations[constraint.test] > limits, axis=-1)
        return leans

    def _is_unbounded(self, best: Outcome, escape: Array) -> Array:
        """Whether the user's objective falls at a steady rate along a feasible ray, far beyond any data."""
        xp, ray = self.xp, (escape - self.start.v) / self.arrays.units[0]
        length = abs(ray).max()
        ray = xp.where(abs(ray) > eps() ** 0.6 * length, ray, 0) * self.arrays.units[0]
        direction = rays.repaired(self.arrays, ray)
        ray = self.model.to_params(direction)
        reach = evidence.far() * xp.maximum(self.arrays.natural_size / length, 1 / evidence.far())
        distances = reach * eps() ** np.array([0.1, 0, -0.1, -0.2, -1.5])
        values, errors = self.model.evaluate(best.x + distances[:, None] * ray).objective
        # At the last distance the ray's own error may swamp the slope, so it only has to be feasible.
        slopes = ((values + errors - best.objective.value) / distances)[:-1]
        is_steady = xp.all(slopes < 0) & xp.all(xp.isfinite(slopes)) & (slopes[-1] <= 0.5 * slopes[0])
        return is_steady & (values[-1] < np.inf) & rays.recedes(self.arrays, direction)

    def _proved(
        self, now: _Round, path: CentralPath, point: PrimalDualPoint, is_feasible: Array
    ) -> evidence.Proved:
        """The bound at `point`. On the host, a proof that keeps failing is tried without flat directions."""
        arrays, floor = self.arrays, self._floor(path.at, point, now.mu_factor)
        mu = self.xp.maximum(interior_point.complementarity(arrays, point), floor / 2)
        proved = evidence.prove(arrays, point, path.at, mu * _varies(arrays))
        if self.traced or not now.emphasis or proved.lower_bound > -np.inf or not proved.is_convex:
            return proved
        if is_feasible and (now.number > 0 or path.idle >= _PATIENCE):
            return evidence.prove(
                arrays, evidence.on_active_cones(arrays, point), path.at, mu, seek_flat=True
            )
        return proved

    def _farkas(self, now: _Round, path: CentralPath, best: Outcome) -> tuple[Array, Outcome]:
        """Whether no point is feasible, and `best` with the multipliers that show it."""
        is_feasible = self.xp.isfinite(best.objective.value)
        if not self.traced and is_feasible:
            return np.False_, best
        is_empty = ~is_feasible & evidence.is_infeasible(self.arrays, path.point)
        if self.traced or is_empty or now.number or not self.arrays.rank.any():
            return is_empty, best
        ray = elastic.farkas_ray(self.arrays, self.start)
        return np.bool_(ray is not None), best._replace(point=ray or best.point)

    def _nearness(self, value: Array) -> Array:
        """A gap of this much may be due to rounding."""
        return 10 * eps() ** 0.25 * abs(value) + 1e3 * self.target.zero

    def _is_misread(self, path: CentralPath, best: Outcome) -> Array:
        """Whether the program is solved, and the user's function is far above it at the solution."""
        value = self._value(path.at, path.point)
        excess = best.objective.value - best.objective.error - best.charge - value
        is_solved = path.arrived & (path.idle < _PATIENCE) & self.xp.isfinite(excess)
        return is_solved & (excess > 100 * abs(value - best.bound) + self._nearness(value))

    def _status(self, best: Outcome, final: dict[Status, Array]) -> tuple[Array, Array]:
        """The first `final` status that holds, or else why the gap is wide; and whether one holds."""
        xp, value = self.xp, best.objective.value
        is_near = best.gap <= self._nearness(value)
        cases = final | {
            Status.NOT_FINITE: xp.isnan(value),
            Status.PRECISION_LIMIT: xp.isfinite(best.gap) & is_near,
            Status.NO_BOUND: xp.isfinite(value) & (best.bound == -np.inf),
        }
        holds, codes = list(map(xp.asarray, cases.values())), list(map(np.int32, cases))
        return xp.select(holds, codes, np.int32(Status.STALLED)), xp.any(xp.stack(list(final.values())))

    def _round(self, now: _Round) -> _Round:
        xp, has_objective = self.xp, now.emphasis > 0
        path = self._follow(now.path, now.mu_factor, now.emphasis)
        point = path.point._replace(y=path.point.y * _varies(self.arrays))
        best = self._measured(point, now.best)._replace(steps=path.steps)
        is_feasible = xp.isfinite(best.objective.value)
        proved = self._proved(now, path, point, is_feasible)
        is_better = (proved.lower_bound > best.bound) | (has_objective & (best.bound == -np.inf))
        best = either(is_better, best._replace(proved=proved), best)

        is_spent = path.steps >= self.budget
        is_over = path.broken | is_spent | (now.number + 1 >= _ROUNDS) | ~has_objective
        is_empty, best = self._farkas(now, path, best)
        escape = xp.where(has_objective, point.v, now.escape)
        is_endless = is_over & is_feasible & (best.bound == -np.inf)
        if self.traced or is_endless:
            is_endless = is_endless & self._is_unbounded(best, escape)
        # Far out, contradictory rows hold within their tolerance. So the ray must start from a point that
        # was found without the objective.
        is_doubted = is_endless & has_objective & ~is_spent
        best = either(is_doubted, best._replace(objective=Inexact(np.float64(np.inf), 0.0)), best)
        is_feasible = is_feasible & ~is_doubted
        is_misread = (best.lower_bound > best.objective.value) | (
            has_objective & self._is_misread(path, best)
        )
        final = {
            Status.CONTRADICTED: ~proved.is_convex | is_misread,
            Status.CONVERGED: xp.isfinite(best.gap) & (best.gap <= self.target.at(best.objective.value)),
            Status.NO_FEASIBLE_POINT: is_empty,
            Status.UNBOUNDED: is_endless & ~has_objective,
            Status.MAX_STEPS: is_spent,
        }
        code, is_settled = self._status(best, final)

        # A run that finds no feasible point starts again without its objective, to learn if there is one.
        restarts = is_over & has_objective & ~is_feasible
        if self.traced or (restarts and not is_settled):
            path = either(restarts, self._fresh(0.0, path.steps), path)
        # A proof that fails gets one more centring step, then wider margins. A loose one gets a smaller μ.
        tighter = xp.where(is_feasible & (now.mu_factor <= 1), 0.2, 1)
        wider = xp.where(now.number > 0, 20, 1)
        return _Round(
            path=path,
            best=best._replace(code=code),
            mu_factor=now.mu_factor * xp.where(proved.lower_bound > -np.inf, tighter, wider),
            emphasis=xp.where(restarts, 0.0, now.emphasis),
            escape=escape,
            number=now.number + 1,
            ended=is_settled | (is_over & ~restarts),
        )

    def _fresh(self, emphasis: float, steps: Array) -> CentralPath:
        return CentralPath(
            self.start, self.arrays.at(self.start, emphasis), steps, np.int32(0), np.False_, np.False_
        )

    def outcome(self) -> Outcome:
        x, inf = self.model.to_params(self.start.v), np.float64(np.inf)
        nothing = evidence.Proved.nothing(self.model.program)
        best = Outcome(x, Inexact(inf, 0.0), 0.0, self.start, nothing, np.int32(Status.STALLED), np.int32(0))
        first = _Round(
            self._fresh(1.0, np.int32(0)),
            best,
            np.float64(1),
            np.float64(1),
            self.start.v,
            np.int32(0),
            np.False_,
        )
        return repeat(lambda now: ~now.ended, self._round, first, traced=self.traced).best


def _varies(arrays: Arrays) -> bool:
    """Whether the objective depends on the variables at all. If not, zero multipliers prove its minimum."""
    cols, columns = arrays.program.objective.cols, arrays.program.columns
    return bool(
        np.any((cols < columns.variables) | (cols >= columns.affine)) or len(arrays.program.logarithms.cols)
    )


def _nonlinear_weights(arrays: Arrays) -> list[Array]:
    """The weights of the smooth terms' results for multipliers of one."""
    rows = arrays.nonlinear
    return arrays.program.by_term(
        arrays.costs - rows.adjoint(Inexact(np.ones(rows.height), 0.0), len(arrays.costs)).value
    )[1:]
