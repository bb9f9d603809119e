"""A small set of a program's constraints that can't hold together.

The multipliers that show a program infeasible form a cone, whose extreme rays are the smallest such sets
(Gleeson and Ryan, 1990). An interior-point method ends in the middle of that cone, where every row that could
help has a share. A cost that is in general position picks one extreme ray.
"""

import numpy as np

from jaxgap.conic import convexity, sequential
from jaxgap.conic.arrays import Arrays
from jaxgap.conic.request import Request
from jaxgap.conic.search import Search
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact
from jaxgap.proof.conic.cones import Orthant, Zero
from jaxgap.proof.conic.program import ConeProgram

_STEPS = 300
_NEGLIGIBLE = 1e-6


def conflicting_rows(
    program: ConeProgram, is_users: np.ndarray, ray: np.ndarray, hint: np.ndarray
) -> np.ndarray:
    """A mask of rows, among those that `is_users`, which are infeasible with the rest of the program.

    `ray` has multipliers that show it infeasible. Their rows serve if no smaller set is shown to be so.
    """
    arrays = Arrays(program, 1e-10).without_objective()
    request = Request(1e-9, 1e-8, _STEPS).replace(hint=hint, zero=0.0)
    z = convexity.inner_arguments(arrays, hint)
    shares = arrays.by_cone(_extreme_ray(arrays, is_users, request, z) * arrays.row_units)
    shares = is_users * shares[arrays.labels]
    chosen = shares > _NEGLIGIBLE * shares.max(initial=0)
    if Search(arrays.freed(is_users & ~chosen), request, z).answer().is_empty:
        return chosen
    return is_users & (arrays.by_cone(abs(ray)) > 0)[arrays.labels]


def _extreme_ray(arrays: Arrays, is_users: np.ndarray, request: Request, z: list[np.ndarray]) -> np.ndarray:
    """The multipliers of the least t by which the user's rows must be widened, each by a width of its own."""
    program = arrays.program
    place = arrays.kept
    equalities = np.flatnonzero(program.rows_in(Zero))
    # An equality is two inequalities, the second of which come first.
    origins = np.concatenate([equalities, np.arange(program.rows.height)])
    rows = Matrix.stack([-program.rows.take(equalities), program.rows])
    round_cones = program.round_cones()
    plain = Orthant(rows.height - sum(cone.height for cone in round_cones))
    irregular = 1 + np.sin(np.arange(program.count) ** 2) / 8
    widths = arrays.row_units * irregular[arrays.labels] * arrays.units.reach * is_users
    widths = widths * (arrays.identity + program.rows_in(Zero))

    numbers = np.arange(program.width) + (np.arange(program.width) >= place)
    widened = program.replace(
        columns=program.columns._replace(kept=place + 1),
        objective=Matrix(np.zeros(1, int), np.array([place]), Inexact(1.0, 0.0), 2),
        rows=rows.renumbered(numbers)
        + Matrix.selection(np.full(rows.height, place)).scaled(Inexact(widths[origins], 0.0)),
        cones=(plain, *round_cones) if plain.height else round_cones,
        left=program.left.renumbered(numbers),
        right=program.right.renumbered(numbers),
        smooth=[term.replace(argument=term.argument.renumbered(numbers)) for term in program.smooth],
    )
    request = request.replace(hint=np.insert(request.hint, place, 0))
    found = next(sequential.proposals(Arrays(widened, arrays.tolerance), request, z))
    return np.bincount(origins, abs(np.nan_to_num(found.point.y)), program.rows.height)
