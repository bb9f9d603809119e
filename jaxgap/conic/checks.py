"""What one proposal of a method proves on the host, before and after its repair: a bound, or a ray."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxgap.conic import evidence, interior_point, repair
from jaxgap.conic.arrays import Arrays, PrimalDualPoint
from jaxgap.conic.evidence import Proved
from jaxgap.conic.repair import Candidate
from jaxgap.conic.request import Request
from jaxgap.numerics import gram
from jaxgap.numerics.tree import real
from jaxgap.proof.conic.minorant import Evidence, Minorant, minorant
from jaxgap.proof.conic.rays import recedes
from jaxgap.reader.function import noise_floor

_LARGEST_DENSE_NORM = 2500


def bounds(candidate: Candidate, request: Request) -> Iterator[Proved]:
    """Yields bounds on the minimum, the cheaper and the likelier first. The caller stops at a tight one.

    A method leaves the Lagrangian some slope, which a bound must pay for: by the limits on single variables
    (the box), or by the norm that margins and curvature give. Each bound is true, and may be −inf.
    """
    arrays, point, _, _, is_central = candidate
    mu = _mu_for_margins(candidate, request)
    spreads = evidence.spreads()

    # A free variable needs the norm, for which the multipliers may do as they are.
    is_limited = np.all((arrays.box.low.value > -np.inf) | (arrays.box.high.value < np.inf))
    if is_central and not is_limited:
        yield from _by_norm(candidate, mu, None, spreads)
    elif not is_limited and not arrays.is_linear:
        # Newton's method leaves a far larger residual than one solve of the engine does.
        own_spreads = np.roll(spreads, 1) if arrays.smooth else spreads[:1]
        yield from _by_norm(candidate, mu, candidate.touches(), own_spreads)

    # By the box, once the multipliers are repaired so that the slope is zero to ulps or points to a limit.
    level = repair.level_evidence(candidate)
    size = max(arrays.length(point.v), np.finfo(float).tiny)
    below = _beyond_the_box(arrays, level)
    in_box = evidence.by_box(arrays, below, level.v, evidence.NEARBY * size)
    proved = Proved.by(arrays.program, below, -np.inf)
    if in_box.outright < np.inf:  # An empty box may still have a point within the rows' tolerance.
        yield proved._replace(lower_bound=in_box.outright)
        # Far out, the ulps of a column's terms can exceed its cost. The charge for them shows that.
        is_near = candidate.value - in_box.nearby <= 0.1 * abs(candidate.value) + 1e6 * request.zero
        if in_box.is_level_beyond and is_near and real() == np.float64:
            yield proved._replace(lower_bound=in_box.nearby, rests_on_ulps=np.True_)
            spreads = spreads[:2]  # The program may well have no outright bound, so less is tried.

    # The box has not given a tight bound, so the norm gets its remaining tries.
    if is_central and is_limited:
        yield from _by_norm(candidate, mu, None, spreads)
    repaired = candidate._replace(point=point._replace(v=level.v, y=level.y))
    yield from _by_norm(repaired, mu, level.touches, spreads)
    # Near zero the objective's terms may cancel, and their rounding needs the margins of a wider gap.
    wider = request.gap(candidate.value) / (8 * arrays.degree)
    if wider > 100 * mu > 0:
        yield from _by_norm(repaired, wider, level.touches, spreads)


def _mu_for_margins(candidate: Candidate, request: Request) -> float:
    """Returns the μ that sizes the margins. A larger one outweighs more slope, and gives a looser bound."""
    arrays, point, _, _, is_central = candidate
    # On the central path, this μ would give the gap that was asked for.
    asked = request.deeper(arrays.is_curved).gap(candidate.value) / arrays.degree
    mu = interior_point.complementarity(arrays, point)
    if is_central:
        mu = max(mu, asked / 8)
    elif arrays.smooth:  # Newton's method leaves a residual that needs all the margins that are affordable.
        mu = asked / 2
    else:
        mu = np.clip(mu, asked / 100, asked / 8)
    return mu * arrays.has_objective


def _by_norm(
    candidate: Candidate, mu: float, touches: np.ndarray | None, spreads: np.ndarray
) -> Iterator[Proved]:
    """Yields the bounds by the norm for one of the `spreads` after another, until one is finite.

    Beside a sparse method, a norm that stays sparse is tried first.
    """
    arrays, point, at, _, is_central = candidate
    program = arrays.program
    too_weak = 0.0
    for spread in spreads:
        if spread < too_weak:  # A smaller spread helps the factorisation, but makes the norm weaker still.
            continue
        whole = evidence.with_margins(arrays, point, at, mu, spread)
        tries = [whole]
        if not is_central and arrays.kept > gram.FEW_COLUMNS:
            thin = evidence.without_long_rows(arrays, whole)
            tries = [thin._replace(touches=touches)]
            is_whole = np.array_equal(thin.margins, whole.margins) and not arrays.has_long_factors
            if not is_whole and arrays.kept <= _LARGEST_DENSE_NORM:
                tries.append(whole)
        for each in tries:
            below = minorant(program, each)
            lower_bound, is_weak = evidence.by_norm(program, below)
            yield Proved.by(program, below, lower_bound)
            if lower_bound > -np.inf:
                return
        if is_weak:
            too_weak = spread


def _beyond_the_box(arrays: Arrays, level: Evidence) -> Minorant:
    """The minorant for a bound in which the box stands for the limits, so that they need no multipliers."""
    return minorant(arrays.program, level._replace(y=np.where(repair.is_plain_limit(arrays), 0, level.y)))


class Infeasibility(NamedTuple):
    """A proof that no point meets the rows exactly. The multipliers of its `point` are Farkas' ray."""

    point: PrimalDualPoint
    proved: Proved
    may_be_tolerated: bool
    """Whether the contradiction that it shows is less than the tolerance of the rows."""


def infeasibility(arrays: Arrays, point: PrimalDualPoint) -> Infeasibility | None:
    """Without its objective a program has the minimum zero. A bound above that shows it infeasible."""
    arrays = arrays.without_objective()
    point = point._replace(y=point.y / abs(point.y).max(initial=np.finfo(float).tiny))
    candidate = Candidate.of(arrays, point)
    level = repair.level_evidence(candidate)
    tries = [(level, evidence.NEARBY)] if real() == np.float64 else []
    forces = abs(point.y) * arrays.row_units
    smooth = arrays.nonlinear.only(
        arrays.nonlinear.cols >= arrays.program.columns.affine + arrays.program.left.height
    )
    if not tries or np.any(forces[smooth.rows] > 1e-6 * forces.max(initial=0)):
        # The slope of a smooth row, or one in float32, is not level to ulps, so the ray must hold far out.
        tries += [
            (level, evidence.far()),
            (level._replace(v=point.v, y=point.y, touches=None), evidence.far()),
        ]
    for ray, distance in tries:
        below = _beyond_the_box(arrays, ray)
        size = evidence.extent(arrays, candidate.at, below, point.v)
        in_box = evidence.by_box(arrays, below, ray.v, distance * size)
        is_far = distance == evidence.far()
        if in_box.outright > 0 or (in_box.nearby > 0 and (is_far or in_box.is_level_beyond)):
            proved = Proved.by(arrays.program, below, -np.inf)
            proved = proved._replace(rests_on_ulps=np.bool_(not in_box.outright > 0))
            return Infeasibility(point._replace(v=ray.v, y=ray.y), proved, _is_slight(candidate, ray.y))
    return None


def _is_slight(candidate: Candidate, ray: np.ndarray) -> bool:
    """Whether the ray's sum would be zero if each row gave way by at most half of its tolerance."""
    arrays = candidate.arrays
    floor = noise_floor(arrays.units.variables * arrays.units.reach)
    tolerances = arrays.tolerance * abs(arrays.offset) + floor * abs(candidate.model.rows).sum(axis=1)
    return bool(0 < -(ray @ candidate.at.rows) <= 0.5 * abs(ray) @ tolerances)


def receding_ray(arrays: Arrays, direction: np.ndarray) -> np.ndarray | None:
    """The repaired `direction`, if it is shown to stay in the cones, and the objective may fall along it."""
    sizes = abs(direction) / arrays.units.variables
    if not 0 < sizes.max() < np.inf or not arrays.may_be_unbounded:
        return None
    direction = np.where(sizes > 1e-9 * sizes.max(), direction, 0) / sizes.max()
    direction = repair.receding_direction(arrays, direction)
    may_fall = arrays.smooth or arrays.log_weights.any() or arrays.slope_along(direction) < 0
    if may_fall and recedes(arrays.program, direction):
        return direction
    return None
