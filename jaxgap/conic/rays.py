"""Whether a direction is one along which a cone program can be followed for ever.

A test with a relative tolerance can't tell: a wedge that closes by less than the tolerance passes it. So the
direction is first moved onto the rows that it all but keeps, and must then keep them to a few ulps.
"""

from typing import NamedTuple

import numpy as np

from jaxgap.conic.arrays import Arrays, times, transposed_times
from jaxgap.conic.loops import repeat
from jaxgap.numerics.matrix import Matrix, product
from jaxgap.numerics.rounding import Inexact, eps, growth
from jaxgap.numerics.segments import total
from jaxgap.numerics.tree import Array

_ULPS = 4
_MOST_STEPS = 200


class _Descent(NamedTuple):
    """The state of conjugate gradients on the normal equations."""

    direction: Array
    search: Array
    square: Array
    steps: Array


def _affine_part(arrays: Arrays, matrix: Matrix) -> Matrix:
    return matrix.only(matrix.cols < arrays.size)


def repaired(arrays: Arrays, direction: Array) -> Array:
    """`direction`, moved so that the rows which it changes very little do not change at all.

    Each entry moves in proportion to its size, so zeros stay.
    """
    program, xp = arrays.program, arrays.xp
    rows = _affine_part(arrays, Matrix.stack([program.rows, program.left, program.right]))
    terms = times(rows.holding(Inexact(abs(rows.value), rows.error)), abs(direction))
    is_held = (terms > 0) & (abs(times(rows, direction)) <= eps() ** 0.5 * terms)
    weights = xp.where(is_held, 1 / xp.where(is_held, terms, 1), 0) ** 2
    sizes = abs(direction)

    def slope(moved: Array) -> Array:
        return sizes * transposed_times(rows, weights * times(rows, moved), arrays.size)

    def step(now: _Descent) -> _Descent:
        change = sizes * now.search
        length = now.square / (weights @ times(rows, change) ** 2)
        moved = now.direction - length * change
        gradient = slope(moved)
        square = gradient @ gradient
        return _Descent(moved, gradient + square / now.square * now.search, square, now.steps + 1)

    def is_unfinished(now: _Descent) -> Array:
        misses = weights * times(rows, now.direction) ** 2
        return (misses.max(initial=0) > (2 * eps()) ** 2) & (now.square > 0) & (now.steps < _MOST_STEPS)

    gradient = slope(direction)
    first = _Descent(direction, gradient, gradient @ gradient, np.int32(0))
    return repeat(is_unfinished, step, first, traced=xp is not np).direction


def recedes(arrays: Arrays, direction: Array) -> Array:
    """Whether, to a few ulps of each row's terms, `direction` stays in the cones and no quadratic curves.

    The rows with smooth terms, and the slope, are for the user's own function to judge.
    """
    program, xp = arrays.program, arrays.xp
    box = Inexact(direction, growth(2 * _ULPS) * abs(direction))
    change = _affine_part(arrays, program.rows).apply(box)
    # The errors of a cone's rows move its least eigenvalue by at most their sum.
    allowance = arrays.by_cone(change.error)
    is_inside = xp.where(
        arrays.rank > 0,
        arrays.least(arrays.symmetric(change.value)) >= -allowance,
        arrays.by_cone(abs(change.value)) <= allowance,
    )
    is_curved = np.bincount(arrays.labels, program.curved(), program.count) > 0
    stays = xp.all(is_inside | is_curved)
    if not program.left.height:
        return stays
    # Each quadratic is convex, so if their sum does not curve then none does.
    by_rows = arrays.nonlinear.adjoint(Inexact(np.ones(program.rows.height), 0.0), program.width)
    weights = program.by_term(arrays.costs - by_rows.value)[0]
    left, right = (_affine_part(arrays, side).apply(box) for side in (program.left, program.right))
    curvature = total(product(Inexact(weights, 0.0), product(left, right)))
    return stays & (curvature.value <= curvature.error)
