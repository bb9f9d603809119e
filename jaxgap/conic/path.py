"""The loop of the dense method: it follows the central path to a floor under μ, and then a little further."""

from typing import NamedTuple

import numpy as np

from jaxgap.conic import interior_point
from jaxgap.conic.arrays import Arrays, Linearisation, PrimalDualPoint
from jaxgap.conic.loops import either, repeat
from jaxgap.conic.request import Request
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.tree import Array

_PATIENCE = 5
_CENTRING = 4
"""So many steps that are still centring count as one idle step."""


class CentralPath(NamedTuple):
    """An iterate on its way."""

    point: PrimalDualPoint
    at: Linearisation
    central: PrimalDualPoint
    """The iterate that arrived at the floor, to be proved. Until then, the first feasible one."""
    steps: Array
    idle: Array = np.int32(0)
    """The steps in a row that were at their floor, or hardly moved, in units of a centring step."""
    is_feasible: Array = np.False_
    """Whether some iterate has met the rows."""
    has_arrived: Array = np.False_
    has_ended: Array = np.False_

    def resumed(self) -> "CentralPath":
        return self._replace(idle=np.int32(0), has_arrived=np.False_, has_ended=np.False_)


def first(arrays: Arrays, request: Request, z: list[Array]) -> CentralPath:
    """The path at its start. `z` is an argument inside the domain of each smooth term."""
    point = interior_point.start(arrays, request.hint, z)
    if request.is_warm:
        point = interior_point.warmed(arrays, point, request.hint)
    return CentralPath(point, arrays.at(point), point, np.int32(0))


def follow(arrays: Arrays, request: Request, path: CentralPath, factor: float = 1.0) -> CentralPath:
    """The path at its end. The floor is `factor` times the μ that gives a quarter of the gap asked for."""
    xp = arrays.xp
    units = arrays.units
    origin = path.point
    v_limit = eps() ** -0.8 * xp.maximum(units.farthest, arrays.length(origin.v))
    y_limit = eps() ** -0.8 * arrays.price(origin.y)
    # A constant in the objective raises the floor, but must not blur which rows are active.
    sharp_mu = eps() ** 0.6 * interior_point.complementarity(arrays, origin)
    deeper = request.deeper(arrays.is_curved)

    def floors(point: PrimalDualPoint, at: Linearisation) -> tuple[Array, Array]:
        """The floor of the central point, and that of the end."""
        value = arrays.value(point, at)
        mu = interior_point.complementarity(arrays, point) if arrays.rank.any() else np.inf
        plain, central, last = (
            factor * 0.25 * each.gap(value) / arrays.degree
            for each in (request.replace(zero=0.0), request, deeper)
        )
        # An objective that comes near zero may end the descent of μ, but only the `factor` may turn it back.
        central = xp.maximum(plain, xp.minimum(central, mu * max(factor, 1)))
        last = xp.maximum(plain, xp.minimum(last, mu * max(factor, 1)))
        if request.is_sharp and arrays.rank.any():
            last = xp.minimum(last, xp.maximum(sharp_mu, 1e-8 * central))
        return central, last

    def advance(path: CentralPath) -> CentralPath:
        floor = either(path.has_arrived, *floors(path.point, path.at)[::-1])
        point, length, bend = interior_point.step(arrays, path.point, path.at, floor)
        at = arrays.at(point)
        mu = interior_point.complementarity(arrays, point)
        is_finite = xp.isfinite(at.objective + at.gradient.sum() + at.rows.sum() + mu)
        is_finite = is_finite & xp.all(arrays.least(point.s) > 0)
        point, at = either(is_finite, (point, at), (path.point, path.at))

        central_floor, last_floor = floors(point, at)
        is_low = mu <= 2 * either(path.has_arrived, last_floor, central_floor)
        # A step at the floor that is cut short is still centring, as it must after a warm start.
        is_centring = (length >= 0.1) & (length < 1)
        idle = path.idle + xp.where(is_centring, 1, _CENTRING)
        idle = xp.where((is_low & (bend <= floor)) | (length < 1e-3), idle, 0)
        is_stuck = idle >= _PATIENCE * _CENTRING
        # Only a whole step makes the residuals zero. Later ones keep them so.
        is_there = is_low & (path.has_arrived | (length >= 1)) & (bend <= 0.1 * floor)
        arrives = ~path.has_arrived & is_finite & (is_there | (is_stuck & is_low))
        is_last = path.has_arrived | (central_floor <= 2 * last_floor)

        size = arrays.length(point.v)
        is_feasible = arrays.miss(point, at) <= 16 * eps() * (units.reach + size)
        is_far = (size > v_limit) | (arrays.price(point.y) > y_limit)
        return CentralPath(
            point=point,
            at=at,
            central=either(arrives | ~(path.is_feasible | path.has_arrived), point, path.central),
            steps=path.steps + 1,
            idle=idle,
            is_feasible=path.is_feasible | is_feasible,
            has_arrived=path.has_arrived | arrives,
            has_ended=~is_finite | is_far | is_stuck | (is_there & is_last),
        )

    def is_going(path: CentralPath) -> Array:
        return ~path.has_ended & (path.steps < request.steps) & (not request.is_late())

    return repeat(is_going, advance, path, traced=xp is not np)
