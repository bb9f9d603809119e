"""Mehrotra's predictor-corrector method, from a start that need not be feasible.

It follows the central path s∘y = (μ + w)·e down to a given μ, and stays there. A point on that path has its
multipliers inside the cones by a margin, which the proof needs.
"""

from typing import NamedTuple

import numpy as np

from jaxgap.conic.arrays import Arrays, Linearisation, PrimalDualPoint
from jaxgap.conic.loops import either, repeat
from jaxgap.conic.newton import DenseNewton, Newton
from jaxgap.conic.scalings import Scaling, scalings_at
from jaxgap.numerics.tree import Array, namespace, real

_SHORTEST = 2.0**-100
"""No step is halved beyond this share."""
_COLD_SHARE = 0.01
_JAMMED = 0.01
_SHORT = 0.01
"""A step that the smooth terms cut to less than this share is taken again, within a trust region."""


class NewtonStep(NamedTuple):
    point: PrimalDualPoint
    length: Array
    """The share of the Newton step that was taken."""
    bend: Array
    """The curvature of the Lagrangian along the Newton step. It vanishes as the steps converge."""


class _Attempt(NamedTuple):
    step: NewtonStep
    ridge: Array
    """For the next attempt; zero if there is none."""
    number: Array


def complementarity(arrays: Arrays, point: PrimalDualPoint) -> Array:
    """μ: the mean excess of the products of slacks and multipliers over the weights of the logarithms."""
    excess = arrays.by_cone(point.s * point.y) - arrays.log_weights * arrays.rank
    return abs(excess).sum() / arrays.degree


def start(arrays: Arrays, hint: Array, z: list[Array]) -> PrimalDualPoint:
    """Least-squares slacks and multipliers, moved into the cones by about their own size."""
    xp = arrays.xp
    e = arrays.identity
    sizes = arrays.row_units
    units, cone_units, reach, _ = arrays.units
    point = PrimalDualPoint(hint, e * sizes * reach, 0 * e, z)
    if not len(e):
        return point
    at = arrays.at(point)
    # Slacks and multipliers of the problem's own sizes weigh the cones fairly against its curvature.
    price = abs(at.gradient * units).max()
    point = point._replace(y=xp.where(price > 0, price, 1) * e / sizes)
    newton = DenseNewton(arrays, point, at)
    count = newton.equalities
    if not arrays.is_curved:
        move, _ = newton.solve(-newton.jacobian.adjoint(newton.stiffness(at.rows)), -at.rows[:count])
        point = point._replace(v=hint + move)
        at = arrays.at(point._replace(y=0 * e))
    move, multipliers = newton.solve(at.gradient, np.zeros(count))
    y = newton.forces(multipliers, newton.jacobian.apply(move))
    s = xp.concatenate([np.zeros(count), arrays.symmetric(at.rows)[count:]])
    if not arrays.rank.any():
        return point._replace(s=s, y=y)

    def inside(u: Array, unit: Array) -> Array:
        row_unit = unit[arrays.labels]
        shift = 1.5 * xp.maximum(-(arrays.least(u) / unit).min(), 0)
        mean = (abs(u) / row_unit) @ e / e.sum()
        return u + xp.where(shift + mean > 0, shift + 0.1 * mean, 1) * row_unit * e

    miss = (abs(at.rows[:count]) / sizes[:count]).max(initial=0)
    # A slack that is small beside the way ahead would cut every step short.
    way = arrays.length(move)
    if arrays.smooth:  # Their Newton step may be absurd. The objective would be used up within this way.
        way = xp.fmin(way, xp.fmax(abs(at.objective) / price, reach))
    s = inside(s, cone_units) + (miss + arrays.is_curved * way) * sizes * e
    y = inside(y, 1 / cone_units) + arrays.is_curved * 0.01 * point.y
    gap = s @ y + arrays.log_weights @ arrays.rank
    s_shift = gap / 2 / ((y * sizes) @ e)
    y_shift = gap / 2 / ((s / sizes) @ e)
    return point._replace(s=s + s_shift * sizes * e, y=y + y_shift / sizes * e)


def warmed(arrays: Arrays, cold: PrimalDualPoint, hint: Array) -> PrimalDualPoint:
    """A start at the variables `hint`, whose slacks keep a small share of the `cold` ones.

    Its multipliers are central for that share of the cold μ (Skajaa, Andersen and Ye, 2013).
    """
    xp = arrays.xp
    if not arrays.rank.any():
        return cold
    rows = arrays.symmetric(arrays.at(cold._replace(v=hint)).rows)
    is_in_cone = (arrays.rank > 0)[arrays.labels]
    shortfall = xp.maximum(-arrays.least(rows), 0)[arrays.labels] * arrays.identity
    s = xp.where(is_in_cone, (1 - _COLD_SHARE) * (rows + shortfall) + _COLD_SHARE * cold.s, 0)
    targets = arrays.log_weights + _COLD_SHARE * complementarity(arrays, cold)
    # With no correction, the aim of a step is τ·s⁻¹ − y.
    still = cold._replace(s=0 * s, y=0 * s)
    y = cold.y + aim_for(arrays, scalings_at(arrays.program, s, cold.y), targets, still)
    return PrimalDualPoint(hint, s, y, cold.z)


def direction(
    newton: Newton, point: PrimalDualPoint, at: Linearisation, aim: Array, refinements: int = 0
) -> PrimalDualPoint:
    """The Newton step for the right side `aim` of the cones' conditions."""
    arrays = newton.arrays
    count = newton.equalities
    miss = at.rows - point.s
    forces = newton.jacobian.adjoint(aim - newton.stiffness(miss)) - at.gradient
    dv, multipliers = newton.solve(forces, -miss[:count], refinements)
    ds = arrays.symmetric(newton.jacobian.apply(dv) + miss)
    dy = aim - newton.forces(multipliers, ds)
    dz = [argument(point.v + dv) - z for argument, z in zip(arrays.arguments, point.z, strict=True)]
    return PrimalDualPoint(dv, newton.xp.concatenate([np.zeros(count), ds[count:]]), dy, dz)


def aim_for(arrays: Arrays, scalings: list[Scaling], targets: Array, predicted: PrimalDualPoint) -> Array:
    """The right side of the cones' conditions, for a target of s∘y in each."""
    vectors = map(arrays.program.by_cone, (targets[arrays.labels], predicted.s, predicted.y))
    aims = [scaling.aim(*own) for scaling, *own in zip(scalings, *vectors, strict=True)]
    return namespace(aims).concatenate([np.zeros(0), *aims])


def _lengths(newton: Newton, move: PrimalDualPoint, share: Array) -> tuple[Array, Array]:
    """The primal and the dual step, up to a `share` of the way to the boundary.

    Curvature ties the two together. But where the primal step is jammed, as it is if no point is feasible,
    the multipliers must be free to run off along Farkas' ray.
    """
    xp = newton.xp
    program = newton.arrays.program
    parts = zip(newton.scalings, program.by_cone(move.s), program.by_cone(move.y), strict=True)
    falls = xp.asarray([(0.0, 0.0), *(scaling.fall(ds, dy) for scaling, ds, dy in parts)]).max(axis=0)
    primal, dual = share / xp.maximum(falls, share)
    if newton.arrays.is_linear:
        return primal, dual
    shorter = xp.minimum(primal, dual)
    return shorter, xp.where(primal < _JAMMED, dual, shorter)


def _moved(point: PrimalDualPoint, move: PrimalDualPoint, primal: Array, dual: Array) -> PrimalDualPoint:
    z = [z + primal * dz for z, dz in zip(point.z, move.z, strict=True)]
    return PrimalDualPoint(point.v + primal * move.v, point.s + primal * move.s, point.y + dual * move.y, z)


def step(arrays: Arrays, point: PrimalDualPoint, at: Linearisation, floor: Array) -> NewtonStep:
    """One step towards a smaller μ, but not below `floor`.

    Where a smooth term has little curvature, as Huber's loss far from a fit, Newton's step is far too long.
    A ridge on the Hessian then keeps it to about the length that the line search allowed.
    """
    xp = arrays.xp
    if not arrays.smooth:
        return _newton_step(DenseNewton(arrays, point, at), point, at, floor)[0]

    def attempt(last: _Attempt) -> _Attempt:
        newton = DenseNewton(arrays, point, at, last.ridge)
        taken, damping = _newton_step(newton, point, at, floor)
        radius = 8 * arrays.length(taken.point.v - point.v)
        is_cut = (damping < _SHORT) & (radius > 0) & (last.number == 0)
        ridge = abs(at.gradient * arrays.units.variables).max() / xp.where(is_cut, radius, np.inf)
        return _Attempt(taken, ridge, last.number + 1)

    def is_wanted(last: _Attempt) -> Array:
        return (last.number == 0) | (last.ridge > 0)

    zero = np.float64(0)
    return repeat(
        is_wanted, attempt, _Attempt(NewtonStep(point, zero, zero), zero, np.int32(0)), traced=xp is not np
    ).step


def _newton_step(
    newton: Newton, point: PrimalDualPoint, at: Linearisation, floor: Array
) -> tuple[NewtonStep, Array]:
    """The step, and the share of it that the smooth terms allowed."""
    arrays = newton.arrays
    xp = newton.xp
    weights = arrays.log_weights
    still = PrimalDualPoint(point.v, 0 * point.s, 0 * point.y, [])
    mu = complementarity(arrays, point)
    predicted = direction(newton, point, at, aim_for(arrays, newton.scalings, weights + floor, still))
    primal, dual = _lengths(newton, predicted, 1.0)
    reached = complementarity(arrays, _moved(point, predicted, primal, dual))
    # A predictor that falls short is off the path. Its products say little, and the corrector must centre.
    length = xp.minimum(primal, dual)
    fall = xp.clip(reached / xp.where(mu > 0, mu, 1), 1 - length, 1)
    target = xp.maximum(mu * fall ** xp.maximum(1, 3 * length**2 + arrays.is_linear), floor)
    if arrays.smooth:  # With μ far below the descent that is left, the iterates would jam at the boundary.
        descent = -(at.gradient @ predicted.v) / arrays.degree
        target = xp.fmax(target, xp.minimum(mu, 0.1 * descent))
    share = xp.minimum(2 * length, 1)
    refinements = int(xp is np or real() == np.float32 or newton.equalities > 0 or not arrays.is_quadratic)
    second_order = predicted._replace(s=share * predicted.s, y=share * predicted.y)
    move = direction(
        newton,
        point,
        at,
        aim_for(arrays, newton.scalings, weights + target, second_order),
        refinements,
    )
    lengths = _lengths(newton, move, 0.9 + 0.09 * xp.minimum(length + arrays.is_linear / 2, 1))
    # Where a slack and its multiplier both grow, their product overturns the target and jams the corrector.
    # At the floor both steps have one target, and the longer is the better.
    is_jammed = xp.minimum(*lengths) < xp.where(mu <= 2 * floor, 0.9, 0.3) * length
    move, (primal, dual) = either(is_jammed, (predicted, (0.9 * primal, 0.9 * dual)), (move, lengths))
    bend = move.v @ newton.curvature(move.v) if arrays.is_curved else xp.zeros(())
    if not arrays.smooth:
        return NewtonStep(_moved(point, move, primal, dual), xp.minimum(primal, dual), bend), 1.0

    damped = _damped(newton, point, at, move, primal, bend)
    dual = xp.where(damped < primal, damped, dual)
    return NewtonStep(_moved(point, move, damped, dual), xp.minimum(damped, dual), bend), damped / primal


def _damped(
    newton: Newton,
    point: PrimalDualPoint,
    at: Linearisation,
    move: PrimalDualPoint,
    length: Array,
    bend: Array,
) -> Array:
    """The first of length, length/2, ... at which the smooth terms rise about as Newton's model says."""
    xp = newton.xp
    terms = list(zip(newton.arrays.smooth, at.smooth, point.z, move.z, strict=True))
    own = sum(dz @ blocks.hessian(here).times(dz) for blocks, here, _, dz in terms)
    allowed = xp.maximum(own, bend) + move.s @ newton.stiffness(move.s)
    allowed = xp.maximum(allowed, -(at.gradient @ move.v))  # Without curvature, the descent is the measure.
    noise = sum(blocks.noise(here, z).sum() for blocks, here, z, _ in terms)

    def is_too_long(trial: Array) -> Array:
        rise = sum(blocks.rise(here, z, trial * dz).sum() for blocks, here, z, dz in terms)
        return ~((rise >= -noise) & (rise <= 0.8 * trial * allowed + noise)) & (trial > _SHORTEST)

    return repeat(is_too_long, lambda trial: trial / 2, length, traced=xp is not np)
