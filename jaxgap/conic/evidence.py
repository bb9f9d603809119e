"""The search for what the proof checks: margins, steps and a guess, from a point near the central path."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxgap.conic import convexity
from jaxgap.conic.arrays import Arrays, Linearisation, PrimalDualPoint, long_rows
from jaxgap.conic.loops import repeat
from jaxgap.conic.newton import lu
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.sparse_factor import SparseFactor
from jaxgap.numerics.tree import Array
from jaxgap.proof.conic import bound, flat
from jaxgap.proof.conic.definite import QuadraticForm
from jaxgap.proof.conic.minorant import Evidence, minorant
from jaxgap.proof.conic.program import ConeProgram

_LARGEST_DENSE = 2500
_DEAR_SEARCH = 2e10
"""The operations that a search for flat directions may take."""


class Proved(NamedTuple):
    lower_bound: Array
    shift_slope: Array
    """The slope of the Lagrangian in the predictions."""
    is_convex: Array
    rests_on_ulps: Array
    """Whether columns were taken as dependent that may be so only up to their last bits."""

    @classmethod
    def nothing(cls, program: ConeProgram) -> "Proved":
        return cls(np.float64(-np.inf), np.zeros(program.columns.fixed - 1), np.True_, np.False_)


class _Attempt(NamedTuple):
    spread: Array
    proved: Proved


def _reach(arrays: Arrays, point: PrimalDualPoint) -> Array:
    """The size of the variables and of the slacks, in their units."""
    xp, (units, sizes) = arrays.xp, arrays.units
    slacks = abs(point.s) / sizes[arrays.labels]
    reach = xp.maximum((abs(point.v) / units).max(), slacks.sum() / max(len(slacks), 1))
    return xp.where(reach > 0, reach, 1)


def _evidence(
    arrays: Arrays, point: PrimalDualPoint, at: Linearisation, mu: Array, reach: Array, spread: Array
) -> Evidence:
    """Margins that make no row of the proof's norm more than `spread` times as strong as μ makes the weakest.

    The full margins would give that norm the condition number 1/μ², which no factorisation could vouch for.
    """
    xp, program, (units, sizes) = arrays.xp, arrays.program, arrays.units
    strength = spread * mu / reach
    margins = xp.minimum(strength / sizes, 0.9 * arrays.least(point.y))
    # The margin of a logarithm costs its product with the slack, and so does that of a slack gone far.
    margins = xp.fmin(
        margins, mu * xp.maximum(arrays.rank, 1) / arrays.by_cone(abs(point.s) * arrays.identity)
    )
    if arrays.sparse and program.columns.kept > _LARGEST_DENSE:
        margins = np.where(arrays.by_cone(1.0 * long_rows(program.rows, arrays.size)) > 0, 0, margins)

    curvature = 0 * mu
    if program.left.height:
        diagonal = arrays.quadratic(program.by_term(at.weights)[0]).diagonal() * units[: arrays.kept] ** 2
        typical = diagonal.sum() / xp.maximum((diagonal > 0).sum(), 1)
        curvature = xp.minimum(
            100 * strength**2 / xp.where(typical > 0, typical, 1), mu * max(arrays.rank.sum(), 1)
        )

    steps = []
    for blocks, here, argument, box in zip(
        arrays.smooth,
        at.smooth,
        arrays.arguments,
        convexity.boxes(program) if arrays.smooth else (),
        strict=True,
    ):
        z, bend = argument(point.v), abs(blocks.curvature(here))
        size = xp.sqrt((argument.matrix * argument.matrix) @ units[: arrays.kept] ** 2)
        affordable = 0.2 * xp.sqrt(mu * max(arrays.rank.sum(), 1) / (len(z) * bend))
        wanted = len(blocks.directions) * 10 * strength / (bend * size)
        step = xp.fmin(
            xp.maximum(wanted, eps() ** 0.6 * abs(z)), xp.fmin(affordable, eps() ** 0.25 * (1 + abs(z)))
        )
        steps.append(xp.maximum(xp.fmin(step, xp.minimum(z - box[0], box[1] - z) / 2), 0))
    return Evidence(point.v, point.y, xp.fmax(margins, 0), steps, curvature)


def _guess(norm: QuadraticForm, slope: Array) -> Array:
    """About N⁻¹·slope."""
    xp, units = norm.xp, norm.units()
    local, complement = norm.scaled(-16 * eps())
    right = units * slope
    if norm.sparse:
        return units * SparseFactor(complement).solve(right)
    (pivots, between), outer = local, units[: norm.kept]
    inner = right[norm.kept :] / pivots
    kept = lu(complement)(right[: norm.kept] - outer * (inner @ between))
    return units * xp.concatenate([kept, (inner - between @ (outer * kept)) / pivots])


def _flat_directions(program: ConeProgram, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """Variables whose columns depend on the others', and for each a direction that makes up for it."""
    rows, size = flat.counted_rows(program, evidence), program.columns.variables
    columns = size if rows.height * size**2 <= _DEAR_SEARCH else program.columns.kept
    if rows.height * columns**2 > _DEAR_SEARCH:
        return np.zeros(0, int), np.zeros((0, size))
    matrix = rows.only(rows.cols < columns).array(columns)
    scale = np.linalg.norm(matrix, axis=0)
    matrix = matrix / (scale := np.where(scale > 0, scale, 1))
    matrix /= np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), np.finfo(float).tiny)
    triangle, order = scipy.linalg.qr(matrix, mode="r", pivoting=True, check_finite=False)
    rank = int(np.sum(abs(triangle.diagonal()) > 1e3 * eps() * abs(triangle[0, 0])))
    shares = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:], check_finite=False)
    directions = np.zeros((columns - rank, size))
    for direction, j, own in zip(directions, order[rank:], shares.T, strict=True):
        # Noise in place of a zero would move rows that have no other terms, so the fit is made again.
        support = order[:rank][abs(own) > eps() ** 0.5]
        fit = np.zeros(len(support))
        for _ in range(2):
            fit += np.linalg.lstsq(matrix[:, support], matrix[:, j] - matrix[:, support] @ fit)[0]
        direction[support], direction[j] = -fit * scale[j] / scale[support], 1
    return order[rank:], directions


def on_active_cones(arrays: Arrays, point: PrimalDualPoint) -> PrimalDualPoint:
    """`point` with no multiplier where the slack is far the larger. A minimiser may run off there."""
    sizes, reach = arrays.units[1], arrays.natural_size
    prices = arrays.by_cone(abs(point.y) * arrays.identity) * sizes
    is_slack = prices / prices.max(initial=0) < 1e-2 * np.minimum(arrays.least(point.s) / sizes / reach, 1e-3)
    return point._replace(
        y=np.where((is_slack & (arrays.rank > 0) & (arrays.log_weights == 0))[arrays.labels], 0, point.y)
    )


def prove(
    arrays: Arrays, point: PrimalDualPoint, at: Linearisation, mu: Array, *, seek_flat: bool = False
) -> Proved:
    """The first bound that is finite, from margins that are ever more alike."""
    xp, program = arrays.xp, arrays.program
    first, reach = eps() ** -0.25, _reach(arrays, point)
    reach = min(reach, arrays.natural_size) if seek_flat else reach  # The point may have run off.
    pinned = _flat_directions(program, _evidence(arrays, point, at, mu, reach, first)) if seek_flat else None
    rests_on_ulps = np.bool_(pinned is not None and len(pinned[0]))

    def attempt(state: _Attempt) -> _Attempt:
        evidence = _evidence(arrays, point, at, mu, reach, state.spread)
        below = minorant(program, evidence)
        shift_slope = below.slope.value[arrays.size + 1 :]
        below = below if pinned is None else flat.without_flat(program, evidence, below, *pinned)
        norm = bound.norm_of(program, below)
        lower_bound = bound.lower_bound(norm, below, _guess(norm, below.slope.value[: arrays.size]))
        proved = Proved(lower_bound, shift_slope, bound.is_convex(program, below), rests_on_ulps)
        return _Attempt(state.spread / first**0.5, proved)

    def is_wanted(state: _Attempt) -> Array:
        return (state.spread > 0.5) & (state.proved.lower_bound == -np.inf)

    nothing = Proved.nothing(program)
    proved = repeat(is_wanted, attempt, _Attempt(np.float64(first), nothing), traced=xp is not np).proved
    is_convex = proved.is_convex
    if arrays.smooth:
        weights = program.by_term(at.weights)[1:]
        for blocks, z, own, box in zip(
            arrays.smooth, point.z, weights, convexity.boxes(program), strict=True
        ):
            is_convex = is_convex & ~xp.asarray(convexity.bends_down(blocks, z, own, box))
    return proved._replace(lower_bound=xp.where(is_convex, proved.lower_bound, -np.inf), is_convex=is_convex)


def far() -> float:
    """A ray is followed for so many times the size of the program's own numbers."""
    return eps() ** -0.5


def is_infeasible(arrays: Arrays, point: PrimalDualPoint) -> Array:
    """Whether the multipliers are Farkas' ray: no point is feasible, however `far` around."""
    program = arrays.program.replace(weights=0 * arrays.program.weights)
    steps, curvature = [0 * z for z in point.z], eps() ** 2
    below = minorant(program, Evidence(point.v, point.y, np.zeros(program.count), steps, curvature))
    radii = far() * (abs(point.v) + arrays.natural_size * arrays.units[0])
    return bound.excludes(program, below, radii) & bound.is_convex(program, below)
