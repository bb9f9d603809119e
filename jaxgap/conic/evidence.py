"""The search for what the proof checks: margins, steps and a guess, from a point near the minimum."""

from typing import NamedTuple

import numpy as np

from jaxgap.conic import convexity
from jaxgap.conic.arrays import Arrays, Linearisation, PrimalDualPoint
from jaxgap.conic.factors import by_cholesky, lu
from jaxgap.numerics import gram
from jaxgap.numerics.rounding import Inexact, eps
from jaxgap.numerics.segments import segment_max
from jaxgap.numerics.sparse_factor import SparseFactor
from jaxgap.numerics.tree import Array, real
from jaxgap.proof.conic import bound
from jaxgap.proof.conic.box import BoxBounds, box_bounds
from jaxgap.proof.conic.definite import QuadraticForm
from jaxgap.proof.conic.minorant import Evidence, Minorant
from jaxgap.proof.conic.program import ConeProgram

NEARBY = 1e3
"""A bound for data within ulps also holds outright within so many times the size of the solution."""
_CANCELLED = 1e-4
"""A slope that is at most this share of its terms."""
_HOPELESS = 100
"""The proof needs a slope whose squared dual norm is below ¼. Beyond this one it is not even tried."""


class Proved(NamedTuple):
    """A bound on a program, which holds if its Lagrangian is convex."""

    lower_bound: Array
    shift_slope: Array
    """The slope of the Lagrangian in the predictions."""
    weights: Inexact
    """Those of the products in the Lagrangian."""
    rests_on_ulps: Array

    @classmethod
    def nothing(cls, program: ConeProgram) -> "Proved":
        weights = Inexact(*np.zeros((2, program.left.height)))
        return cls(np.float64(-np.inf), np.zeros(program.columns.fixed - 1), weights, np.False_)

    @classmethod
    def by(cls, program: ConeProgram, below: Minorant, lower_bound: Array) -> "Proved":
        return cls(lower_bound, below.slope.value[program.columns.variables + 1 :], below.weights, np.False_)


def spreads() -> np.ndarray:
    """How unlike the margins may be, in the order in which that is tried."""
    return eps() ** -np.array([0.25, 0.125, 0, 0.5])


def far() -> float:
    """A ray is followed for so many times the size of the program's own numbers."""
    return eps() ** -0.5


def extent(arrays: Arrays, at: Linearisation, below: Minorant, v: Array) -> Array:
    """For each variable, in its units, the size by which a proof of infeasibility measures how far it holds.

    That is the size of `v` and of the data. But a smooth term in a row has a scale of its own, which no
    offset shows: its slope over its curvature. That counts wherever nothing has cancelled its slope.
    """
    xp = arrays.xp
    program = arrays.program
    units = arrays.units
    sizes = abs(v) / units.variables + units.reach
    in_rows = program.by_term(np.bincount(arrays.nonlinear.cols, minlength=program.width) > 0)[1:]
    for blocks, here, is_in_row in zip(arrays.smooth, at.smooth, in_rows, strict=True):
        if not is_in_row.any():
            continue
        own = program.on_variables(blocks.term.argument)
        scales = abs(here.gradient)[own.rows] / abs(blocks.curvature(here)[own.rows] * own.value)
        scales = segment_max(xp.where(scales > 0, scales, 0), own.cols, arrays.size)
        is_cancelled = abs(below.slope.value[: arrays.size]) <= _CANCELLED * below.terms[: arrays.size]
        sizes = xp.maximum(sizes, xp.where(is_cancelled, 0, scales / units.variables))
    return sizes


def with_margins(
    arrays: Arrays, point: PrimalDualPoint, at: Linearisation, mu: Array, spread: Array
) -> Evidence:
    """Margins that make no row of the proof's norm more than `spread` times as strong as μ makes the weakest.

    The full margins would give that norm the condition number 1/μ², which no factorisation could vouch for.
    """
    xp = arrays.xp
    program = arrays.program
    units = arrays.units
    strength = spread * mu / _reach(arrays, point)
    margins = xp.minimum(strength / units.cones, 0.9 * arrays.least(point.y))
    # The margin of a logarithm costs its product with the slack, and so does that of a slack gone far.
    affordable = mu * np.maximum(arrays.rank, 1) / arrays.by_cone(abs(point.s) * arrays.identity)
    margins = xp.fmax(xp.fmin(margins, affordable), 0)

    gap = mu * arrays.degree
    curvature = 0 * mu
    if program.left.height:
        diagonal = arrays.quadratic_diagonal(at.weights) * units.variables**2
        typical = diagonal.sum() / xp.maximum((diagonal > 0).sum(), 1)
        wanted = 100 * strength**2 / xp.where(typical > 0, typical, 1)
        # Where the objective is tiny beside the slacks, the curvature alone must outweigh the rounding.
        curvature = xp.clip(wanted, spread * eps() * gap, gap)

    steps = []
    boxes = convexity.boxes(program)
    for blocks, here, argument, box in zip(arrays.smooth, at.smooth, arrays.arguments, boxes, strict=True):
        z = argument(point.v)
        bend = abs(blocks.curvature(here))
        size = xp.sqrt((argument.matrix * argument.matrix) @ units.variables[: arrays.kept] ** 2)
        wanted = xp.maximum(len(blocks.directions) * 10 * strength / (bend * size), eps() ** 0.6 * abs(z))
        # Where a term is straight, a step could only cross a knot, which tilts the mean of the two gradients.
        wanted = xp.where(bend > 0, wanted, eps() ** 0.6 * abs(z))
        affordable = 0.2 * xp.sqrt(gap / (len(z) * bend))
        step = xp.fmin(wanted, xp.fmin(affordable, eps() ** 0.25 * (1 + abs(z))))
        step = xp.maximum(xp.fmin(step, xp.minimum(z - box[0], box[1] - z) / 2), 0)
        # A domain that the box does not show most often ends at zero.
        is_outside = blocks.is_outside(z - xp.sign(z) * step)
        steps.append(xp.where(is_outside, xp.minimum(step, abs(z) / 2), step))
    return Evidence(point.v, point.y, margins, steps, curvature)


def without_long_rows(arrays: Arrays, evidence: Evidence) -> Evidence:
    """The evidence with no margin on a cone that would fill the norm in."""
    program = arrays.program
    lengths = program.on_variables(program.rows).pattern.lengths
    has_long_row = arrays.by_cone(1.0 * gram.fills_in(lengths, arrays.kept)) > 0
    return evidence._replace(margins=np.where(has_long_row, 0, evidence.margins))


def _reach(arrays: Arrays, point: PrimalDualPoint) -> Array:
    """The size of the variables and of the slacks, in their units."""
    xp = arrays.xp
    slacks = abs(point.s) / arrays.row_units
    reach = xp.maximum(arrays.length(point.v), slacks.sum() / max(len(slacks), 1))
    return xp.where(reach > 0, reach, 1)


def by_norm(program: ConeProgram, below: Minorant) -> tuple[Array, bool]:
    """The bound in which the minorant's norm outweighs its slope, and whether that norm is far too weak."""
    norm = bound.norm_of(program, below)
    # Without a smooth term, a whole dense step leaves too little slope to guess at.
    if norm.xp is not np and real() == np.float64 and not program.smooth:
        return bound.lower_bound(norm, below, None), False
    slope = below.slope.value[: program.columns.variables]
    guess = _guess(norm, slope)
    if norm.xp is np and slope @ guess > _HOPELESS:
        return np.float64(-np.inf), True
    return bound.lower_bound(norm, below, guess), False


def _guess(norm: QuadraticForm, slope: Array) -> Array:
    """About N⁻¹·slope."""
    xp = norm.xp
    units = norm.units()
    local, complement = norm.scaled(-16 * eps())
    right = units * slope
    if norm.sparse:
        return units * SparseFactor(complement).solve(right)
    pivots, between = local
    outer = units[: norm.kept]
    inner = right[norm.kept :] / pivots
    solve = by_cholesky(complement, np.zeros((0, norm.kept)), 0.0) if xp is np else None
    kept = (solve or lu(complement))(right[: norm.kept] - outer * (inner @ between))
    return units * xp.concatenate([kept, (inner - between @ (outer * kept)) / pivots])


def by_box(arrays: Arrays, below: Minorant, v: Array, distance: Array) -> BoxBounds:
    """The bounds in which limits pay for the slope. Its radii are the `distance`, in the variables' units."""
    return box_bounds(arrays.box, below, v, distance * arrays.units.variables)


def is_convex(arrays: Arrays, point: PrimalDualPoint, at: Linearisation, proved: Proved) -> Array:
    """Whether the quadratics behind a bound pass their check, and no smooth term is seen to bend down."""
    program = arrays.program
    holds = bound.is_convex(program, proved.weights)
    for blocks, z, here, box in zip(arrays.smooth, point.z, at.smooth, convexity.boxes(program), strict=True):
        holds = holds & ~arrays.xp.asarray(convexity.bends_down(blocks, z, here.weights, box))
    return holds
