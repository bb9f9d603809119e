"""The search for Farkas' ray: the least τ by which all cones must be widened for some point to be feasible.

That problem always has an interior, so the interior-point method converges on it where it would stall on the
program itself. If τ is positive, its multipliers are the ray.
"""

import numpy as np

from jaxgap.conic import evidence, interior_point
from jaxgap.conic.arrays import Arrays, PrimalDualPoint
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact
from jaxgap.proof.conic.program import ConeProgram

_STEPS = 40


def _widened(arrays: Arrays) -> ConeProgram:
    """The program of τ, which is a further kept variable."""
    program, place = arrays.program, arrays.program.columns.kept
    numbers = np.arange(program.width) + (np.arange(program.width) >= place)
    widths = Inexact(arrays.identity * arrays.units[1][arrays.labels], 0.0)
    return program.replace(
        columns=program.columns._replace(kept=place + 1),
        objective=Matrix(np.zeros(1, int), np.array([place]), Inexact(1.0, 0.0), 2),
        logarithms=Matrix.zeros(2),
        rows=program.rows.renumbered(numbers)
        + Matrix.selection(np.full(program.rows.height, place)).scaled(widths),
        left=program.left.renumbered(numbers),
        right=program.right.renumbered(numbers),
        smooth=[term.replace(argument=term.argument.renumbered(numbers)) for term in program.smooth],
    )


def farkas_ray(arrays: Arrays, start: PrimalDualPoint) -> PrimalDualPoint | None:
    """An iterate whose multipliers show that a concrete program is infeasible, if one is found."""
    place, widened = arrays.program.columns.kept, Arrays(_widened(arrays))
    point = interior_point.start(widened, np.insert(start.v, place, 0), start.z)
    for _ in range(_STEPS):
        at = widened.at(point)
        if not np.isfinite(at.gradient).all() or (point.v[place] < 0 and np.all(widened.least(at.rows) > 0)):
            return None
        point = interior_point.step(widened, point, at, np.float64(0), np.float64(1)).point
        ray = point._replace(v=np.delete(point.v, place))
        if point.v[place] > 0 and evidence.is_infeasible(arrays, ray):
            return ray
    return None
