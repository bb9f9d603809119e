"""One look along the whole line for each term: its domain, its far slopes, its kinks and its convexity."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.blackbox.bisection.terms import Terms
from jaxgap.blackbox.probes import concretely
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.rounding import eps, finite
from jaxgap.numerics.tree import Array, real
from jaxgap.proof.conjugates.bisection import Sample

_DISTANCES = 1.0137 * 10.0 ** np.concatenate([np.arange(-6, -2), np.arange(-2, 4, 1 / 3), np.arange(4, 13)])
_SEAM = 1e-10
"""Special functions such as `log_ndtr` are pieced together from series, which meet to about this accuracy."""


class DomainSample(NamedTuple):
    """What was seen of each term. It only steers: no bound rests on it.

    Attributes:
        inside: a point of the domain.
        far: a point on the left, and one on the right, with nearly the extreme slope or outside the domain.
        slopes: the ends of an interval of slopes that those points bracket.
        concave: a point near which the term is not convex, or NaN.
        has_kink: whether the slope jumps, or the domain has a closed end.
    """

    inside: Array
    far: Array
    slopes: Array
    concave: Array
    has_kink: Array


def sample_domain(terms: Terms, hints: list[Array]) -> DomainSample:
    """Samples `terms`, whose formulas may change branch at the points `hints`."""
    return concretely(_sample_domain, terms, hints)


@compiled
def _sample_domain(terms: Terms, hints: list[Array]) -> DomainSample:
    shape = jnp.broadcast_shapes((1,), *map(jnp.shape, terms.parameters + hints))
    knots = finite(jnp.stack([jnp.broadcast_to(hint, shape) for hint in [0.0, *hints]]))
    inside = _inner_point(terms, knots)
    offsets = np.concatenate([-_DISTANCES[::-1], [0], _DISTANCES]).astype(real())
    gaps = 64 * eps() * np.array([-1024, -1, 1, 1024], real())[:, None, None] * (1 + jnp.abs(knots))
    points = jnp.concatenate([inside + offsets[:, None], (knots + gaps).reshape(-1, *shape)])
    samples = terms.sample(points, jnp.ones(()))
    line = _rows(samples, np.s_[: len(offsets)])
    around = jax.tree.map(lambda part: part[len(offsets) :].reshape(gaps.shape), samples)
    # The value at a point itself, and not its limit, shows a jump such as that of x ≠ 0.
    here = _rows(line, len(_DISTANCES))
    jumps = here.inside & (jnp.abs(terms.value(inside) - here.value.value) > 64 * here.value.error + eps())
    ends = [_far_end(line, side) for side in (-1, 1)]
    far, slopes = map(jnp.stack, zip(*ends, strict=True))
    concave = jnp.fmax(_concave_point(line), jnp.nanmax(_concave_point(around), axis=0))
    concave = jnp.fmax(concave, _falling_slope(around))
    return DomainSample(inside, far, slopes, jnp.where(jumps, inside, concave), _has_kink(around))


def _rows(samples: Sample, index: int | slice) -> Sample:
    return jax.tree.map(lambda part: part[index], samples)


def _inner_point(terms: Terms, knots: Array) -> Array:
    """The first of some likely points that is inside the domain; failing that, one on its edge."""
    between = [(a + b) / 2 for a, b in itertools.combinations(knots[:8], 2)]
    beyond = [knots + side * (1 + jnp.abs(knots)) for side in (1, -1)]
    spread = np.outer(_DISTANCES, [1, -1]).reshape(-1, 1).astype(real()) + 0 * knots[0]
    points = jnp.concatenate([knots[:1], *(point[None] for point in between), *beyond, spread, knots])
    nearby = np.array([-1, 0, 1], real())[:, None, None] * 16 * eps() * (jnp.abs(points) + eps())
    is_finite = jnp.isfinite(terms.value(points + nearby))
    return _pick(points, is_finite.all(axis=0).astype(int) + is_finite[1])


def _pick(rows: Array, score: Array) -> Array:
    """In each column, the entry of the first row with the highest score."""
    return jnp.take_along_axis(rows, jnp.argmax(score, axis=0)[None], axis=0)[0]


def _far_end(line: Sample, side: int) -> tuple[Array, Array]:
    half = _rows(line, np.s_[len(_DISTANCES) :: side])
    slope = side * half.slope.value
    proved = jnp.where(half.inside, slope - 2 * half.slope.error - 8 * eps() * jnp.abs(slope), -jnp.inf)
    proved = jnp.where(half.outside & (half.t != half.t[0]), jnp.inf, proved)
    best = proved.max(axis=0)
    nearly = proved >= best - 16 * eps() * jnp.abs(finite(best))
    return _pick(half.t, nearly), side * _pick(proved, nearly)


def _concave_point(line: Sample) -> Array:
    """Along the first axis: where a tangent is above the next value, or the domain has a hole."""
    a = _rows(line, np.s_[:-1])
    b = _rows(line, np.s_[1:])
    width = b.t - a.t
    rise = b.value.value - a.value.value
    excess = jnp.maximum(a.slope.value * width - rise, rise - b.slope.value * width)
    sizes = sum(
        jnp.abs(s.value.value) + jnp.abs(s.slope.value) * (jnp.abs(a.t) + jnp.abs(b.t)) for s in (a, b)
    )
    noise = sum(s.value.error + s.slope.error * width for s in (a, b)) + 4 * eps() * sizes
    noise += _SEAM * jnp.abs(a.value.value)
    bent = a.inside & b.inside & (excess > 16 * noise + np.finfo(real()).tiny ** 0.5)
    seen = jnp.cumsum(line.inside, axis=0)
    hole = a.outside & b.outside & (seen[1:] > 0) & (seen[1:] < seen[-1])
    found = bent | hole
    return jnp.where(found.any(axis=0), _pick(a.t, found / (1 + jnp.abs(a.t))), jnp.nan)


def _falling_slope(around: Sample) -> Array:
    """A knot across which the slope falls, or NaN. So close to it, the values can't show that."""
    slope, error = around.slope
    noise = 16 * (error[1] + error[2]) + _SEAM**0.5 * jnp.abs(slope[1]) + np.finfo(real()).tiny ** 0.5
    falls = around.inside[1] & around.inside[2] & (slope[1] - slope[2] > noise)
    return jnp.nanmax(jnp.where(falls, around.t[1], jnp.nan), axis=0)


def _has_kink(around: Sample) -> Array:
    """The change of slope across a kink stays as the interval shrinks; across a smooth joint it goes."""
    slope, error = around.slope
    narrow = slope[2] - slope[1]
    wide = slope[3] - slope[0]
    jumps = (narrow > 16 * (error[1] + error[2])) & (narrow > wide / 2)

    def steady(near: int, far: int) -> Array:
        return around.inside[near] & (jnp.abs(slope[near]) <= 1.1 * jnp.abs(slope[far]))

    closed = (around.outside[1] & steady(2, 3)) | (around.outside[2] & steady(1, 0))
    return ((jumps & around.inside[1] & around.inside[2]) | closed).any(axis=0)
