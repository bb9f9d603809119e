"""The check that a cone program can be followed for ever along a direction.

A test with a relative tolerance can't tell: a wedge that closes by less than the tolerance passes it. So the
direction must keep each row to a few ulps of that row's own terms.
"""

import numpy as np

from jaxgap.numerics.arithmetic import minus, plus
from jaxgap.numerics.matrix import Matrix, join, pick, product
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.segments import segment_sum, total
from jaxgap.numerics.tree import Array, namespace
from jaxgap.proof.conic.cones import PositiveSemidefinite, Zero
from jaxgap.proof.conic.program import ConeProgram

_ULPS = 4


def recedes(program: ConeProgram, direction: Array) -> Array:
    """Whether, to a few ulps of each row's terms, `direction` stays in the cones and no quadratic curves.

    The objective's slope, and the rows with a smooth term that the direction moves, are for the user's own
    function to judge.
    """
    xp = namespace(program, direction)
    box = Inexact(direction, growth(2 * _ULPS) * abs(direction))

    def change(matrix: Matrix) -> Inexact:
        return program.on_variables(matrix).apply(box)

    # The rate of each column. Where no quadratic curves, its rate is the same everywhere as at v = 0.
    columns = program.columns
    rates = [box, Inexact(np.zeros(columns.fixed), 0.0)]
    if program.left.height:
        left = change(program.left)
        right = change(program.right)
        origin = Inexact(np.eye(1, columns.affine, columns.variables)[0], 0.0)
        rates.append(
            plus(product(left, program.right.apply(origin)), product(program.left.apply(origin), right))
        )
    is_moved = [np.zeros(columns.affine + program.left.height)]
    for term in program.smooth:
        value, error = change(term.argument)
        is_moved.append(
            segment_sum(1.0 * (abs(value) > error), term.inputs.array, term.blocks)[term.outputs.array]
        )
        rates.append(Inexact(np.zeros(len(term.outputs.array)), 0.0))
    moves = program.rows.apply(join(rates))
    if program.smooth:
        is_judged = (
            segment_sum(xp.concatenate(is_moved)[program.rows.cols], program.rows.rows, len(moves.value)) == 0
        )
        moves = Inexact(xp.where(is_judged, moves.value, 0), moves.error)

    stays = np.True_
    for cone, value, error in zip(program.cones, *map(program.by_cone, moves), strict=True):
        if isinstance(cone, Zero):
            stays = stays & xp.all(abs(value) <= error)
            continue
        # The errors of a cone's rows move its least eigenvalue by at most their sum.
        allowance = segment_sum(error, cone.labels(), cone.count)
        if isinstance(cone, PositiveSemidefinite):  # Its factorisation needs room for its own rounding.
            matrix = value.reshape(cone.side, cone.side)
            value = ((matrix + matrix.T) / 2).ravel()
            allowance = allowance * cone.side
        stays = stays & ~xp.any(xp.isnan(cone.log_det_below(value, -allowance)))
    if not program.left.height:
        return stays

    # Each quadratic is convex, so if their sum does not curve then none does.
    in_objective = program.objective.adjoint(Inexact(program.weights, 0.0), program.width)
    in_rows = program.rows.adjoint(Inexact(np.ones(program.rows.height), 0.0), program.width)
    first = program.columns.affine
    weights = pick(minus(in_objective, in_rows), slice(first, first + program.left.height))
    curvature = total(product(weights, product(left, right)))
    return stays & (curvature.value <= curvature.error)
