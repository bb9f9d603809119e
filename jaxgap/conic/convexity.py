"""Probes of the terms whose convexity the reading does not prove."""

import jax
import numpy as np

from jaxgap.blackbox import probes
from jaxgap.conic.arrays import Arrays
from jaxgap.conic.model import ConicModel
from jaxgap.conic.smooth import SmoothBlocks
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import Array, namespace
from jaxgap.proof.conic.box import box_of
from jaxgap.proof.conic.definite import QuadraticForm
from jaxgap.proof.conic.program import ConeProgram

_REACHES = (1e-2, 0.3, 3.0, 30.0)
_MOST_ROWS = 16


def boxes(program: ConeProgram) -> list[tuple[Array, Array]]:
    """For each smooth term, the bounds on its argument that follow from those on single variables."""
    if not program.smooth:
        return []
    xp = namespace(program)
    box = box_of(program, by_equalities=False)  # A term is probed around a fixed variable too.
    low = program.extended(box.low.value)
    high = program.extended(box.high.value)

    def reach(matrix: Matrix, rising: Array, falling: Array) -> Array:
        ends = xp.where(matrix.value > 0, rising[matrix.cols], falling[matrix.cols])
        return segment_sum(xp.where(matrix.value == 0, 0, matrix.value * ends), matrix.rows, matrix.height)

    return [(reach(term.argument, low, high), reach(term.argument, high, low)) for term in program.smooth]


def bends_down(blocks: SmoothBlocks, z: Array, weights: Array, box: tuple[Array, Array]) -> Array:
    """Whether some block is proved to be below its tangent at z, or above a chord, within the box.

    Plain values point out the suspects. A term may cancel inside, as a difference of sigmoids does in its
    tails, so only an excess beyond the running error refutes it.
    """
    xp = namespace(z, weights, blocks.term)
    patterns = np.sin((1.0 + np.arange(2 * len(_REACHES)))[:, None] * (1.0 + np.arange(len(z))) ** 2)
    moves = np.repeat(_REACHES, 2)[:, None] * patterns * (1 + abs(z))
    # A point that would leave the box stops short of its edge, where a term may be infinite.
    moves = xp.clip(
        xp.concatenate([moves, -moves]),
        xp.minimum(0.999 * (box[0] - z), 0),
        xp.maximum(0.999 * (box[1] - z), 0),
    )
    at = blocks.derivatives(z, weights)
    totals = blocks.totals(weights)

    def is_refuted(move: Array) -> Array:
        points = xp.stack([z, z + move / 2, z + move]).astype(z.dtype)
        values = [at.values, blocks.values(points[1]), blocks.values(points[2])]
        near, middle, far = (blocks.by_block(weights * each, of_outputs=True) for each in values)
        size = blocks.by_block(abs(weights) * (1 + sum(map(abs, values))), of_outputs=True)
        size += blocks.by_block(abs(at.gradient) * (abs(move) + abs(z)))
        # An infinite or NaN value makes the size so too, and then nothing is suspect.
        notable = eps() ** 0.5 * size
        below = near + blocks.by_block(at.gradient * move) - far > notable
        above = middle - (near + far) / 2 > notable
        if xp is not np or below.any():
            below &= probes.is_below_tangent(totals, points[0], points[2])
        if xp is not np or above.any():
            above &= probes.is_above_chord(totals, points)
        return xp.any(below | above)

    if xp is np:
        return any(map(is_refuted, moves))
    return jax.vmap(is_refuted)(moves).any()


def inner_arguments(arrays: Arrays, hint: Array) -> list[Array]:
    """For each smooth term an argument inside its domain: that at the variables `hint`, if it can be."""
    weights = arrays.weights(np.ones_like(arrays.labels))[1:]
    terms = zip(arrays.smooth, arrays.arguments, weights, boxes(arrays.program), strict=True)
    return [blocks.inside(argument(hint), own, box) for blocks, argument, own, box in terms]


def concave_term(model: ConicModel) -> tuple[int, int | None] | None:
    """The place, among the products and the smooth terms of a concrete model, of one that is not convex.

    With it comes the row of the program that it is in, where that is known and is not the objective.
    """
    program = model.program
    if program.left.height and (row := _concave_quadratic(program)) is not None:
        return 0, row - 1 if row else None
    if not program.smooth:
        return None
    with jax.core.eval_context():
        arrays = Arrays(program)
        arguments = inner_arguments(arrays, model.to_variables(model.hint))
        weights = arrays.weights(np.ones_like(arrays.labels))[1:]
        for i, parts in enumerate(zip(arrays.smooth, arguments, weights, boxes(program), strict=True)):
            if bends_down(*parts):
                return i + bool(program.left.height), None
    return None


def _concave_quadratic(program: ConeProgram) -> int | None:
    """The first row whose products curve the wrong way, where the objective counts as row zero."""
    rows = Matrix.stack([program.objective.collect(np.zeros(2, int), 1), -program.rows])
    first = program.columns.affine
    rows = rows.only((rows.cols >= first) & (rows.cols < first + program.left.height))
    if program.squares and np.all(rows.value >= 0):
        return None
    sides = [program.on_variables(side) for side in (program.left, program.right)]
    for row in np.unique(rows.rows)[:_MOST_ROWS]:
        own = rows.take(np.array([row]))
        a, b = (side.take(own.cols - first) for side in sides)
        if not QuadraticForm(Matrix.zeros(0), a, b, own.entries, program.columns).is_nearly_semidefinite():
            return int(row)
    return None
