"""The projection behind every repair: a vector is moved, within its cones, until some rows hold.

A solver meets its equations to about 1e-9 of their largest terms. The check wants each row to hold to a tiny
share of its own terms, however small those are. So each entry moves in proportion to its room, which keeps
signs and zeros. It only suggests: nothing here is trusted.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxgap.conic.expansion import Sparse
from jaxgap.conic.scalings import SCALINGS, SecondOrderScaling
from jaxgap.numerics import gram
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.segments import segment_max, segment_total
from jaxgap.numerics.sparse_factor import SparseFactor
from jaxgap.proof.conic.cones import Cone, SecondOrder

_ROUNDS = 30
_PASSABLE = 8
"""Where the goal is out of reach, a point that misses it by this factor will do."""
_UNLOCKED = 4
"""After so many rounds without progress, an entry may leave its limit again."""
_NOISE = 1e-8
_CANCELLED = 1e-4
"""An entry that a step leaves less than this share of its distance to a limit, or to zero, is put there."""
_RIDGE = 1e-14
_REFINEMENTS = 4
_LARGEST_ELLIPSOID = 40
"""A semidefinite cone with a longer side only has a ball, since its ellipsoid is a dense matrix."""


class Region(NamedTuple):
    """The vectors between `low` and `high`, whose last entries also lie in the `round_cones`."""

    low: np.ndarray
    high: np.ndarray
    round_cones: tuple[Cone, ...] = ()

    @property
    def plain(self) -> int:
        """How many entries lie in no round cone."""
        return len(self.low) - sum(cone.height for cone in self.round_cones)

    def _by_cone(self, u: np.ndarray) -> Iterator[tuple[Cone, np.ndarray]]:
        """Each round cone, with a view of its entries of `u`."""
        first = self.plain
        for cone in self.round_cones:
            yield cone, u[first : first + cone.height]
            first += cone.height

    def nearest(self, u: np.ndarray) -> np.ndarray:
        """A point of the region near `u`, which is `u` itself if that is inside."""
        inside = np.clip(u, self.low, self.high)
        for cone, own in self._by_cone(inside):
            depths = SCALINGS[type(cone)].least(cone, own)[cone.labels()]
            own += 2 * np.maximum(-depths, 0) * cone.identity()
        return inside

    def room(self, u: np.ndarray) -> np.ndarray:
        """How far each entry is from its nearer limit."""
        return np.minimum(u - self.low, self.high - u)

    def directions(self, u: np.ndarray, room: np.ndarray) -> Sparse:
        """Columns, each a move of one entry by its `room`. In a round cone they are what that cone allows."""
        blocks = [_round_directions(cone, own) for cone, own in self._by_cone(u)]
        return scipy.sparse.block_diag([scipy.sparse.diags_array(room[: self.plain]), *blocks], "csr")

    def widest(self, sizes: np.ndarray) -> np.ndarray:
        """`sizes`, changed in place so that each entry of a round cone has the greatest of that cone's."""
        for cone, own in self._by_cone(sizes):
            own[:] = segment_max(own, cone.labels(), cone.count)[cone.labels()]
        return sizes

    def moved(self, u: np.ndarray, step: np.ndarray) -> np.ndarray:
        new = u + step
        for end in (np.zeros(len(u)), self.low, self.high):
            is_there = np.isfinite(end) & (abs(new - end) < _CANCELLED * abs(u - end))
            new = np.where(is_there, end, new)
        return self.nearest(new)


def _round_directions(cone: Cone, u: np.ndarray) -> Sparse:
    """Columns that about span Dikin's ellipsoid: the moves from `u` that stay in the cone, in both ways."""
    if isinstance(cone, SecondOrder):
        labels = cone.labels()
        depths = np.maximum(SecondOrderScaling.least(cone, u), 0)[labels]
        # The cone curves away from its tangents, which leaves them the geometric mean.
        room = np.where(cone.identity() > 0, depths, np.sqrt(depths * abs(u[labels])))
        rays = scipy.sparse.csr_array((u, (np.arange(len(u)), labels)))
        return scipy.sparse.hstack([scipy.sparse.diags_array(room), rays])
    side = round(len(u) ** 0.5)
    eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(u).reshape(side, side))
    if side > _LARGEST_ELLIPSOID:
        return scipy.sparse.hstack([max(eigenvalues[0], 0) * scipy.sparse.eye_array(len(u)), u[:, None]])
    roots = vectors * np.sqrt(np.maximum(eigenvalues, 0))
    i, j = np.triu_indices(side)
    pairs = roots[:, None, i] * roots[None, :, j]
    return scipy.sparse.csr_array((pairs + pairs.swapaxes(0, 1)).reshape(len(u), -1) / 2)


class Goal(NamedTuple):
    """matrix·u + offset must lie in the `region`, to the `share` of each row's own terms.

    Each row may also be missed by its `floor`, and never by more than its `ceiling`.
    """

    matrix: Sparse
    offset: np.ndarray
    region: Region
    share: float
    floor: np.ndarray | float = 0.0
    ceiling: np.ndarray | float = np.inf
    patience: int = 8
    """So many rounds may bring no progress."""

    def labels(self) -> np.ndarray:
        """The row of each entry of the matrix."""
        return np.repeat(np.arange(len(self.offset)), np.diff(self.matrix.indptr))

    def at(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value of each row, summed without loss, and the size of its terms."""
        height = len(self.offset)
        labels = np.concatenate([self.labels(), np.arange(height)])
        terms = np.concatenate([self.matrix.data * u[self.matrix.indices], self.offset])
        values = segment_total(Inexact(terms, 0.0), labels, height).value
        return values, self.region.widest(np.bincount(labels, abs(terms), height))


def projected(
    goal: Goal, u: np.ndarray, region: Region, units: np.ndarray, slack: np.ndarray
) -> tuple[np.ndarray, bool]:
    """A point of the `region` near `u`, and whether it meets the `goal`. `units` are those of its entries.

    `slack` is the value in the goal's region that each row is to have, if it is outside that.
    """
    u = region.nearest(u)
    slack = goal.region.nearest(slack)
    is_round = np.arange(len(slack)) >= goal.region.plain
    strengths = abs(goal.matrix) @ units
    least = np.inf
    stalls = 0
    factor = None
    passable = None
    for _ in range(_ROUNDS):
        value, terms = goal.at(u)
        miss = goal.region.nearest(value) - value
        allowed = np.minimum(goal.share * terms + goal.floor, goal.ceiling)
        is_broken = ~(abs(miss) <= allowed)
        if not is_broken.any():
            return u, True
        if np.all(abs(miss) <= _PASSABLE * allowed):
            passable = u
        distance = np.log(abs(miss) / allowed)[is_broken].sum()
        stalls += not distance < 0.9 * least
        least = min(distance, least)
        if not len(u) or stalls > (goal.patience if passable is None else 0) or not np.isfinite(distance):
            break

        # A row with no offset, whose terms are all noise, is met most simply by zeros.
        is_noise = (
            is_broken & (goal.offset == 0) & (terms < _NOISE * strengths * abs(u / units).max(initial=0))
        )
        if 0 < stalls < _UNLOCKED and is_noise.any():
            u = u.copy()
            u[goal.matrix.indices[is_noise[goal.labels()]]] = 0
            u = region.nearest(u)
            value, terms = goal.at(u)
            miss = goal.region.nearest(value) - value
            slack = np.where(is_noise, goal.region.nearest(value), slack)

        # The rows are equations in u and the slack, and the step is the least in the room of both.
        is_met = (miss == 0) & ~is_round
        slack = np.where(is_met, value, slack)
        room = np.minimum(region.room(u), np.maximum(abs(u), _free_room(goal, terms, len(u))))
        if stalls >= _UNLOCKED:
            room = np.maximum(room, _needed_room(goal, is_broken * miss / strengths, u, region, units))
        of_u = region.directions(u, room)
        of_slack = goal.region.directions(slack, np.minimum(goal.region.room(slack), terms + abs(slack)))
        is_equality = goal.region.low == goal.region.high
        is_held = ~is_met | is_equality | (goal.region.room(slack) < 0.1 * terms)
        equations = scipy.sparse.hstack([goal.matrix @ of_u, -of_slack], format="csr")
        step, factor = _least_norm(equations, slack - value, is_held, factor)
        u = region.moved(u, of_u @ step[: of_u.shape[1]])
        slack = goal.region.moved(slack, of_slack @ step[of_u.shape[1] :])
    return (u, False) if passable is None else (passable, True)


def _free_room(goal: Goal, terms: np.ndarray, size: int) -> np.ndarray:
    """For each entry, a move that is small in each of its rows. A tiny entry among large ones may make it."""
    weights = abs(goal.matrix.data) / terms[goal.labels()]
    greatest = segment_max(np.nan_to_num(weights, posinf=np.inf), goal.matrix.indices, size)
    return np.where(greatest > 0, _CANCELLED / greatest, 0)


def _needed_room(
    goal: Goal, miss: np.ndarray, u: np.ndarray, region: Region, units: np.ndarray
) -> np.ndarray:
    """For each entry, the move that is its share of mending a missed row, if it may go that way.

    The `miss` of a row is in the units of its entries.
    So an entry at its limit can leave it again, as it must for a row whose own numbers are tiny.
    """
    rows = goal.labels()
    cols = goal.matrix.indices
    entries = goal.matrix.data
    moves = np.sign(entries) * units[cols] * np.nan_to_num(miss)[rows]
    space = np.where(moves > 0, (region.high - u)[cols], (u - region.low)[cols])
    return segment_max(np.minimum(abs(moves), space), cols, len(u))


def _least_norm(
    equations: Sparse, right: np.ndarray, is_held: np.ndarray, like: SparseFactor | None
) -> tuple[np.ndarray, SparseFactor]:
    """About the shortest solution of the rows that are held, and the factor that it took.

    Rows that depend on each other are met as nearly as they can be.
    """
    sizes = abs(equations).sum(axis=1)
    weights = np.where(is_held & (sizes > 0), 1 / sizes, 0)
    equations = gram.scale_rows(weights, equations).tocsc()
    equations.eliminate_zeros()
    height = len(right)
    # A long column would fill the normal equations in, so it borders them.
    is_long = gram.fills_in(np.diff(equations.indptr), height) & (height > gram.FEW_COLUMNS)
    is_long &= is_long.sum() < height
    short = equations[:, ~is_long]
    system = short @ short.T + _RIDGE * scipy.sparse.eye_array(height)
    border = np.zeros(is_long.sum())
    if len(border):
        long = equations[:, is_long]
        system = scipy.sparse.block_array([[system, long], [long.T, -scipy.sparse.eye_array(len(border))]])
    factor = SparseFactor(system, like)
    step = np.zeros(equations.shape[1])
    for _ in range(_REFINEMENTS):
        prices = factor.solve(np.concatenate([weights * right - equations @ step, border]))
        step += prices[:height] @ equations
    return step, factor
