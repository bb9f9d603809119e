"""The repair of a solver's point, of its multipliers and of its rays, on the host.

Each is one `projection`. The limits on single variables are kept apart from the other rows: they are the
region of a point, and for multipliers they say which sign each entry of the slope may have.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxgap.conic.arrays import Arrays, Linearisation, PrimalDualPoint
from jaxgap.conic.expansion import Expansion, Sparse, expansion, on_variables
from jaxgap.conic.projection import Goal, Region, projected
from jaxgap.numerics import gram
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.segments import segment_max
from jaxgap.proof.conic.cones import Orthant, Zero
from jaxgap.proof.conic.minorant import Evidence
from jaxgap.reader.function import noise_floor

_ULPS = 4 * float(np.finfo(float).eps)
"""The share of its terms that the repair leaves of a slope, or of a ray's row."""


class Candidate(NamedTuple):
    """A point that may be near the minimum, with the program's derivatives there."""

    arrays: Arrays
    point: PrimalDualPoint
    at: Linearisation
    model: Expansion
    is_central: bool
    """Whether it is from the dense method. Its multipliers then have margins as they are."""

    @classmethod
    def of(cls, arrays: Arrays, point: PrimalDualPoint, *, is_central: bool = False) -> "Candidate":
        at = arrays.at(point)
        return cls(arrays, point, at, expansion(arrays, point, at), is_central)

    @property
    def value(self) -> float:
        return self.arrays.value(self.point, self.at)

    def touches(self) -> np.ndarray | None:
        """The bases of the products, if each is a convex square that may take its own tangent."""
        weights = self.at.weights
        if len(weights) and self.arrays.program.squares and np.all(weights >= 0):
            return self.arrays.left(self.point.v)
        return None


def _cones(arrays: Arrays, rows: np.ndarray) -> Region:
    """The region of the slacks of the rows in this mask."""
    program = arrays.program
    low = np.where(program.rows_in(Zero | Orthant), 0, -np.inf)
    high = np.where(program.rows_in(Zero), 0, np.inf)
    return Region(low[rows], high[rows], program.round_cones())


def shortfall(arrays: Arrays, point: PrimalDualPoint) -> np.ndarray:
    """What must be added to the rows at the `point` to bring them into their cones."""
    rows = arrays.at(point).rows
    return _cones(arrays, np.ones(len(rows), bool)).nearest(rows) - rows


def feasible_points(candidate: Candidate) -> Iterator[np.ndarray]:
    """Variables near the candidate's that meet each row to the tolerance."""
    arrays, point, at, model, _ = candidate
    box = arrays.box
    rows = ~box.rows
    # A cone that one variable can always mend is left out, as a row of zeros, and mended at the end.
    menders = _menders(arrays)
    counts = 1.0 * (np.bincount(arrays.labels[menders.rows], minlength=len(arrays.rank)) == 0)[arrays.labels]
    matrix = gram.scale_rows(counts, model.rows)[rows]
    matrix.eliminate_zeros()
    is_curved = arrays.program.curved()
    offset = np.where(is_curved, model.slack - model.rows @ point.v, arrays.offset)
    # The user's rows are judged by their terms without the offset, which are at least half of those with it.
    floor = noise_floor(point.v[: arrays.kept]) / 8
    floors = abs(matrix) @ np.where(np.arange(arrays.size) < arrays.kept, floor, 0)
    ceilings = arrays.units.most_violation(arrays.tolerance)[arrays.labels] / 16
    goal = Goal(
        matrix, (counts * offset)[rows], _cones(arrays, rows), arrays.tolerance / 32, floors, ceilings[rows]
    )
    region = Region(box.low.value, box.high.value)
    if np.any(box.low.value > box.high.value + goal.share * abs(box.low.value) + floor):
        return
    starts = [(goal, point.v)]
    if arrays.is_quadratic:
        # On the face that the multipliers point to, one projection usually gives an exact minimiser.
        is_active = (counts > 0) & arrays.is_active(point, at) & (arrays.log_weights == 0)
        limits = arrays.limits.only(is_active[arrays.limits.rows])
        v = point.v.copy()
        v[limits.cols] = np.where(limits.value > 0, region.low[limits.cols], region.high[limits.cols])
        face = goal.region._replace(high=np.where(is_active[rows], 0, goal.region.high))
        starts.insert(0, (goal._replace(region=face, patience=2), v))
    for each, v in starts:
        v, is_feasible = projected(each, v, region, arrays.units.variables, (counts * point.s)[rows])
        if is_feasible:
            shortfalls = np.maximum(-arrays.least(model.rows @ v + offset), 0)
            rises = shortfalls[arrays.labels[menders.rows]] / menders.value
            yield v + np.maximum(segment_max(rises, menders.cols, arrays.size), 0)


def _menders(arrays: Arrays) -> Matrix:
    """The entries of those variables that only help: each adds to the identity of every cone that it is in.

    The epigraph variable of a term of the objective is one.
    """
    program = arrays.program
    entries = program.on_variables(program.rows)
    helps = (
        (entries.value > 0)
        & (arrays.identity[entries.rows] > 0)
        & (arrays.rank[arrays.labels] == 1)[entries.rows]
    )
    helps &= arrays.log_weights[arrays.labels][entries.rows] == 0
    is_mender = np.bincount(entries.cols[~helps], minlength=arrays.size) == 0
    for factors in (program.left, program.right, *(term.argument for term in program.smooth)):
        is_mender[factors.cols[factors.cols < arrays.size]] = False
    is_mender[: arrays.kept] &= (
        arrays.box.low.value[: arrays.kept] == -np.inf
    )  # Others are better off on a face.
    return entries.only(is_mender[entries.cols])


def is_plain_limit(arrays: Arrays) -> np.ndarray:
    """The mask of the rows that the box stands for in a bound: its own, unless they have a logarithm."""
    return arrays.box.rows & (arrays.log_weights == 0)[arrays.labels]


def level_evidence(candidate: Candidate) -> Evidence:
    """Multipliers near the point's for which the Lagrangian's slope is zero to ulps, or points to a limit.

    The quadratics help. Each square may take its tangent anywhere, and other products at another point.
    """
    arrays, point, at, model, _ = candidate
    program = arrays.program
    box = arrays.box
    is_limit = is_plain_limit(arrays)
    # The multipliers of curved rows weigh the products, so they must stay for the slope to be linear.
    rows = ~is_limit & ~program.curved()
    quadratics = _quadratics(candidate)
    count = len(quadratics.free)

    # The slope is matrix·u + offset, where u holds the free numbers of the quadratics and the multipliers.
    matrix = scipy.sparse.hstack([quadratics.matrix, -model.rows[rows].T], format="csr")
    offset = arrays.costs[: arrays.size] + arrays.padded(quadratics.offset + at.smooth_gradient)
    offset -= arrays.rows.adjoint(point.y * program.curved())
    signs = Region(
        np.where(box.high.value < np.inf, -np.inf, 0), np.where(box.low.value > -np.inf, np.inf, 0)
    )
    low = np.where(program.rows_in(Orthant), 0, -np.inf)[rows]
    low = np.concatenate([np.full(count, -np.inf), low])
    reach = arrays.length(point.v) or 1.0
    price = arrays.price(point.y) or 1.0
    found, _ = projected(
        Goal(matrix, offset, signs, _ULPS),
        u=np.concatenate([quadratics.free, point.y[rows]]),
        region=Region(low, np.full(len(low), np.inf), program.round_cones()),
        units=np.concatenate([reach * quadratics.units, price / arrays.row_units[rows]]),
        slack=(point.y * is_limit) @ model.rows,
    )

    # The limits get the multipliers that make the slope zero, which the norm's margins can use.
    y = _limit_multipliers(arrays, point.y, matrix @ found + offset)
    y[rows] = found[count:]
    v = found[:count] if quadratics.field == "v" else point.v
    touches = found[:count] if quadratics.field == "touches" else None
    return Evidence(v, arrays.symmetric(y), np.zeros(program.count), [0 * z for z in point.z], 0.0, touches)


class _Quadratics(NamedTuple):
    """The products' slope as matrix·free + offset. The `free` numbers are this `field` of the evidence."""

    matrix: Sparse
    offset: np.ndarray
    """On the kept variables."""
    free: np.ndarray = np.zeros(0)
    units: np.ndarray = np.zeros(0)
    field: str = ""


def _quadratics(candidate: Candidate) -> _Quadratics:
    arrays, point, at, model, _ = candidate
    weights = at.weights
    units = arrays.units.variables
    if (touches := candidate.touches()) is not None:
        bases = model.arguments[: len(weights)]
        matrix = bases.T @ scipy.sparse.diags_array(2 * weights)
        own_units = abs(bases) @ units + np.finfo(float).tiny
        return _Quadratics(matrix, np.zeros(arrays.kept), touches, own_units, "touches")
    if len(weights) and not arrays.smooth:
        return _Quadratics(
            model.hessian(), arrays.quadratic_gradient(weights, 0 * point.v), point.v, units, "v"
        )
    return _Quadratics(scipy.sparse.csr_array((arrays.size, 0)), arrays.quadratic_gradient(weights, point.v))


def _limit_multipliers(arrays: Arrays, y: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The multipliers `y`, with those of the limits changed to cancel as much as they can of the `slope`."""
    limits = arrays.limits.only(is_plain_limit(arrays)[arrays.limits.rows])
    excess = slope - limits.transposed_times(y, arrays.size)
    # Each limit of a variable takes a share in proportion to its multiplier.
    forces = abs(limits.value * y[limits.rows]) + np.finfo(float).tiny
    shares = forces / np.bincount(limits.cols, forces)[limits.cols]
    changed = y + np.bincount(limits.rows, shares * excess[limits.cols] / limits.value, len(y))
    return np.where(arrays.box.rows & arrays.program.rows_in(Orthant), np.maximum(changed, 0), changed)


def receding_direction(arrays: Arrays, direction: np.ndarray) -> np.ndarray:
    """`direction`, moved so that to a few ulps it stays in the cones, and moves no factor of a product."""
    program = arrays.program
    box = arrays.box
    rows = ~box.rows & ~program.curved()
    factors = on_variables(arrays, program.left if program.squares else program.right)
    matrix = scipy.sparse.vstack([factors, on_variables(arrays, program.rows)[rows]], format="csr")
    # Only a factor that hardly moves is held: in (a − b)² + b·a − a·b the others cancel among themselves.
    sizes = (abs(factors) @ arrays.units.variables) * arrays.length(direction)
    width = np.where(abs(factors @ direction) <= 1e-4 * sizes, 0, np.inf)
    low, high, round_cones = _cones(arrays, rows)
    region = Region(np.concatenate([-width, low]), np.concatenate([width, high]), round_cones)
    limits = Region(
        np.where(box.low.value > -np.inf, 0, -np.inf), np.where(box.high.value < np.inf, 0, np.inf)
    )
    goal = Goal(matrix, np.zeros(matrix.shape[0]), region, _ULPS / 2)
    return projected(goal, direction, limits, arrays.units.variables, matrix @ direction)[0]
