"""From a cone program's answer to a result: the user's own functions judge its points and its ray."""

import jax
import numpy as np

from jaxgap.conic import evidence
from jaxgap.conic.model import ConicModel
from jaxgap.conic.request import Answer, Request
from jaxgap.numerics.rounding import Inexact, eps
from jaxgap.numerics.tree import Array, Node, PyTree, namespace, on_host
from jaxgap.proof.conic.bound import certified_bound, certified_gap
from jaxgap.status import Premises, Status

_SNAPS = np.array([0, 0.8, 0.6, 0.4])
"""Params are also tried with zeros in place of those below each of these powers of eps, and none."""
_SETTLED = 0.999
"""The least share of its slope that a smooth objective must keep from one far point of a ray to the next."""
_RAY_ULPS = 16
_NEARBY = f"within {evidence.NEARBY:.0f} times the size of {{}}, in units that balance the rows"
_WITHIN_ULPS = (
    f"the claim is for data within a few ulps of yours; for yours, it holds {_NEARBY.format('the solution')}"
)
_ONLY_NEARBY = (
    f"no point is feasible {_NEARBY.format('the data')}; beyond that, a few ulps of the data may decide, "
    "or the far tail of a smooth term"
)


class Outcome(Node):
    """The best params `x`, with their `objective`, and the best `bound`.

    Attributes:
        charge: what the tolerated violations of x could have taken off the objective.
        variables, multipliers: the program's solution. With `NO_FEASIBLE_POINT` the multipliers are the ray.
        shift_slope: the slope of the minimum in the predictions.
        assumptions: what the bound rests on, beyond the reading.
        iterate: what a derivative needs; None unless the request was for a sharp solution.
    """

    static = ("assumptions",)
    x: Array
    objective: Inexact
    charge: Array
    bound: Array
    variables: Array
    multipliers: Array
    shift_slope: Array
    code: Array
    steps: Array
    assumptions: tuple[str, ...] = ()
    iterate: PyTree = None

    @property
    def lower_bound(self) -> Array:
        return certified_bound(self.bound, self.objective, self.charge)

    @property
    def gap(self) -> Array:
        return certified_gap(self.bound, self.objective, self.charge)

    def premises(self, model: ConicModel) -> Premises:
        return Premises((*model.assumptions(), *self.assumptions), model.convexity)


def judged(model: ConicModel, request: Request, answer: Answer, *, may_use_ulps: bool) -> Outcome:
    """Returns the outcome of an `answer`: its best point by the user's functions, its bound and its status.

    Under a trace it is not known whether the bound rests on ulps. That assumption is then listed whenever the
    method `may_use_ulps`.
    """
    xp = namespace(model, request, answer)
    outcome = _best_point(model, answer)
    outcome.bound = answer.proved.lower_bound
    outcome.shift_slope = answer.proved.shift_slope
    outcome.steps = answer.steps
    rests_on_ulps = answer.proved.rests_on_ulps
    if bool(rests_on_ulps) if on_host(rests_on_ulps) else may_use_ulps:
        outcome.assumptions = (
            _ONLY_NEARBY if on_host(answer.is_empty) and answer.is_empty else _WITHIN_ULPS,
        )

    value = outcome.objective.value
    is_endless = np.False_
    if answer.ray is not None:
        is_endless = (outcome.bound == -np.inf) & _falls_steadily(model, answer)
    # A gap of this much may be due to rounding.
    rounding_gap = 10 * np.finfo(model.dtype).eps ** 0.25 * abs(value) + 1e6 * request.zero
    # A program that is solved far below the user's own function at the solution was misread.
    excess = value - outcome.objective.error - outcome.charge - answer.value
    is_misread = xp.isfinite(excess) & (excess > 100 * abs(answer.value - outcome.bound) + rounding_gap)
    is_contradicted = ~answer.is_convex | is_misread | (outcome.lower_bound > value)
    outcome.bound = xp.where(is_contradicted, -np.inf, outcome.bound)

    gap = outcome.gap
    cases = {  # The first that holds is the status.
        Status.CONTRADICTED: is_contradicted,
        Status.CONVERGED: xp.isfinite(gap) & (gap <= request.gap(value)),
        Status.NO_FEASIBLE_POINT: answer.is_empty & ~xp.isfinite(value),
        Status.UNBOUNDED: is_endless,
        Status.MAX_STEPS: answer.steps >= request.steps,
        Status.TIME_LIMIT: request.is_late(),
        Status.NOT_FINITE: xp.isnan(value) | xp.isnan(model.program.rows.value).any(),
        Status.PRECISION_LIMIT: xp.isfinite(gap) & (gap <= rounding_gap),
        Status.NO_BOUND: xp.isfinite(value) & (outcome.bound == -np.inf),
    }
    holds = [xp.asarray(each) for each in cases.values()]
    outcome.code = xp.select(holds, list(map(np.int32, cases)), np.int32(Status.STALLED))
    return outcome


def _best_point(model: ConicModel, answer: Answer) -> Outcome:
    """Returns an outcome, as yet without a bound, at the point whose objective, error and charge are least.

    It tries the answer's variables, with and without their tiny entries, and its spare ones.
    """
    xp = namespace(model, answer)
    v = answer.point.v
    y = answer.point.y
    sizes = abs(v) / answer.units.variables
    snaps = _SNAPS if xp is np else _SNAPS[1:2]  # Each member of a batch pays for each.
    levels = np.where(snaps > 0, eps() ** snaps, 0)[:, None] * xp.maximum(sizes.max(), answer.units.reach)
    candidates = xp.concatenate([xp.where(sizes > levels, v, 0), answer.spare[None]])
    points = _as_returned(model, xp.stack([model.to_params(each) for each in candidates]))

    found = model.evaluate(points)
    values = xp.where(_leans_on_its_size(model, answer, found.violations), np.inf, found.objective.value)
    # Without constraints the charge is a scalar. The zeros give it an entry for each point.
    charges = model.charge(y, found.violations) + 0 * found.objective.error
    totals = values + found.objective.error + charges
    best = xp.argmin(xp.where(xp.isfinite(totals), totals, np.inf))
    return Outcome().replace(
        x=points[best],
        objective=Inexact(values[best], found.objective.error[best]),
        charge=charges[best],
        variables=candidates[best],
        multipliers=y,
    )


def _as_returned(model: ConicModel, params: Array) -> Array:
    """Rounded to the dtype in which the user gets them. XLA may drop a cast that is undone, but not this."""
    if model.dtype == params.dtype:
        return params
    if on_host(params):
        return params.astype(model.dtype).astype(params.dtype)
    limits = np.finfo(model.dtype)
    return jax.lax.reduce_precision(params, limits.nexp, limits.nmant)


def _leans_on_its_size(model: ConicModel, answer: Answer, violations: list[Array]) -> Array:
    """For each point, whether a row counts as met only because the point is far out."""
    xp = namespace(model, answer)
    most = answer.units.most_violation(model.tolerance)[model.program.labels()]
    leans = np.False_
    for constraint in model.constraints:
        if constraint.test is not None and len(most):
            limits = xp.where(constraint.rows.array >= 0, most[constraint.rows.array], np.inf)
            if constraint.is_matrix:
                limits = limits.max()
            leans = leans | xp.any(violations[constraint.test] > limits, axis=-1)
    return leans


def _falls_steadily(model: ConicModel, answer: Answer) -> Array:
    """Whether the user's objective falls at a steady rate along the answer's ray, far beyond any data."""
    xp = namespace(model, answer)
    start = model.to_params(answer.spare)
    reach = xp.maximum(answer.units.reach, abs(answer.spare / answer.units.variables).max())
    distances = evidence.far() * reach * eps() ** np.array([0.1, 0, -0.1, -0.2, -1.5])
    points = start + xp.append(0, distances)[:, None] * model.to_params(answer.ray)
    found = model.evaluate(points)
    values, errors = found.objective
    is_feasible = ~_leans_on_its_size(model, answer, [each[0] for each in found.violations])
    # At the last distance the ray's own error may swamp the slope, so it only has to be feasible.
    slopes = ((values + errors - values[0])[1:] / distances)[:-1]
    is_steady = xp.all(slopes < 0) & xp.all(xp.isfinite(slopes)) & (slopes[-1] <= 0.5 * slopes[0])
    if not model.program.smooth:
        return is_feasible & is_steady & (values[-1] < np.inf)
    # Only the values tell whether a smooth term turns upwards. So its slope must have settled, and the last
    # value be lower too. And no row may use more of its tolerance far out, but for a few ulps of its terms.
    has_settled = (slopes[-1] <= _SETTLED * slopes[-2]) & (values[-1] < values[0])
    for violations, allowances in zip(found.violations, found.allowances, strict=True):
        ulps = abs(allowances.reshape(violations.shape)) * (_RAY_ULPS * eps() / model.tolerance)
        is_feasible = is_feasible & xp.all(violations <= violations[0] + ulps)
    return is_feasible & is_steady & has_settled
