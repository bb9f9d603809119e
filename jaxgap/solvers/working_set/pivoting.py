"""An active-set method for a small quadratic model with a `Piecewise` penalty, as one native kernel.

It keeps a basis u₁…uₘ of the face with ⟨uₖ, Huₗ⟩ = δₖₗ, so that the inverse Hessian on the face is Σ uₖuₖᵀ
(Goldfarb and Idnani, 1983). A coordinate enters by a Gram-Schmidt step and leaves by a reflection, each in
m vector operations. A long vector here is a pair, end to end: a move v, and the change Hv of the gradient.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.numerics.hints import has_native, native
from jaxgap.numerics.primitives import shortcut
from jaxgap.numerics.scalar import at, entry, in_strides, least, put
from jaxgap.numerics.tree import Array
from jaxgap.solvers.working_set.penalties import BlockPenalty, Piecewise

LARGEST_PIVOT = 320
"""Beyond this size the basis leaves the cache, and a blocked factorisation is faster."""
_ENTRIES_PER_COORDINATE = 4
_UNROLL = 4


class _Walk(NamedTuple):
    point: Array
    """The coordinates, and the gradient of all that is smooth."""
    side: Array
    """+1 or −1 for a coordinate that is free above or below its kink; 0 for one that is held."""
    basis: Array
    rank: Array
    target: Array
    """The move from `point` to the minimum on the face, in the basis."""
    newton: Array
    """That move as a long vector."""


class _Progress(NamedTuple):
    walk: _Walk
    entered: Array
    """How many coordinates have entered, less those that were free at the start."""
    unsolved: Array


class _Shares(NamedTuple):
    """What each vector of the basis moves one coordinate by; vector `lead` has the `largest` share."""

    shares: Array
    reach: Array
    """The move of the coordinate to the target."""
    lead: Array
    largest: Array


def can_pivot(g: BlockPenalty) -> bool:
    return isinstance(g, Piecewise) and g.size <= LARGEST_PIVOT and has_native()


def pivot(matrix: Array, shift: Array, g: Piecewise, x: Array, gradient: Array, enough: Array) -> Array:
    """Minimises ⟨gradient, y − x⟩ + ½(y − x)ᵀ(matrix + diag(shift))(y − x) + g(y) over y.

    It ends when no held coordinate's violation, over the root of its curvature, is above `enough`.
    """
    return _pivot(matrix, shift, g.pieces, g.live, g.face(x, gradient, None).free, x, gradient, enough)


@jax.jit
def _pivot(
    matrix: Array,
    shift: Array,
    pieces: Any,
    live: Array,
    free: Array,
    x: Array,
    gradient: Array,
    enough: Array,
) -> Array:
    """On arrays alone, so that one tracing serves every loss and every number of rows."""
    size = len(x)
    left, right, kink, curvature, lower, upper = pieces
    slots, diagonal = jnp.arange(size, dtype=jnp.int32), jnp.diag(matrix) + curvature + shift
    scale = jnp.where(live, jax.lax.rsqrt(diagonal), 0)
    free &= live

    def advance(progress: _Progress) -> _Progress:
        """Moves to the minimum on the face, or to the first edge, whose coordinate then leaves."""
        walk = progress.walk
        y, move = walk.point[:size], jnp.where(walk.side != 0, walk.newton[:size], 0)
        towards_kink = (left < right) & (walk.side * move < 0)
        edge = jnp.clip(jnp.where(towards_kink, kink, jnp.where(move > 0, upper, lower)), lower, upper)
        j, t = least(jnp.where(move != 0, jnp.maximum((edge - y) / move, 0), 1), 1.0)
        hit = (slots == j) & (t < 1)
        point = jnp.append(jnp.where(hit, edge, y + t * move), walk.point[size:] + t * walk.newton[size:])
        walk = walk._replace(point=point, side=jnp.where(hit, 0, walk.side), target=(1 - t) * walk.target)
        return progress._replace(walk=_leave(j, t < 1, walk), unsolved=t < 1)

    def turn(progress: _Progress) -> _Progress:
        """One coordinate enters: while `count` is negative one that is free at x, then the most violated."""
        count = progress.entered
        walk = jax.lax.while_loop(
            lambda now: now.unsolved, advance, progress._replace(unsolved=count >= 0)
        ).walk
        y = walk.point[:size]
        slope = walk.point[size:]
        rise = jnp.where(y < upper, slope + jnp.where(y >= kink, right, left), 0)
        fall = jnp.where(y > lower, -slope - jnp.where(y > kink, right, left), 0)
        merit = jnp.where((count < 0) & free, -jnp.inf, scale * jnp.minimum(rise, fall))
        j, best = least(jnp.where(walk.side == 0, merit, 0), -enough)
        above = (at(y, j) > at(kink, j)) | ((at(y, j) == at(kink, j)) & (at(rise, j) < 0))
        residual = at(slope, j) + at(walk.newton, size + j) + jnp.where(above, at(right, j), at(left, j))
        row = jnp.append(jnp.where(slots == j, 1.0, 0), jnp.where(slots == j, diagonal, at(matrix, j)))
        walk = walk._replace(side=put(walk.side, j, jnp.where(above, 1.0, -1.0)))
        return _Progress(_enter(j, row, residual, at(shift, j), walk), count + 1, best < -enough)

    def unfinished(progress: _Progress) -> Array:
        return progress.unsolved & (progress.entered < _ENTRIES_PER_COORDINATE * size)

    first, point = -free.sum(dtype=jnp.int32), jnp.append(x, gradient + curvature * (x - kink))

    def run() -> Array:
        zeros = jnp.zeros(size)
        walk = _Walk(point, zeros, jnp.zeros((size, 2 * size)), jnp.int32(0), zeros, jnp.zeros(2 * size))
        return jax.lax.while_loop(unfinished, turn, _Progress(walk, first, True)).walk.point

    return native(run)[:size]


@shortcut(lambda start, weights, basis, rank: start + weights[: max(rank, 0)] @ basis[: max(rank, 0)])
def _combine(start: Array, weights: Array, basis: Array, rank: Array) -> Array:
    """start + Σ weights[k]·basis[k] over k < rank."""

    def several(first: Array, total: Array) -> Array:
        for k in (first + offset for offset in range(_UNROLL)):
            total += jnp.where(k < rank, at(weights, k), 0) * at(basis, jnp.minimum(k, rank - 1))
        return total

    return in_strides(jnp.int32(0), rank, _UNROLL, several, start)


def _enter(j: Array, row: Array, residual: Array, shift: Array, walk: _Walk) -> _Walk:
    """Adds `row` = (eⱼ, Heⱼ) to the basis. The model's slope along eⱼ is `residual` after the Newton move."""
    place = len(walk.side) + j
    overlaps = jax.lax.dynamic_index_in_dim(
        walk.basis, place, 1, keepdims=False, allow_negative_indices=False
    )
    row = _combine(row, -overlaps, walk.basis, walk.rank)
    # Of a dependent column only the shift is left. It makes a long move, which ends at an edge.
    unit = jax.lax.rsqrt(jnp.maximum(at(row, place), shift))
    return walk._replace(
        basis=put(walk.basis, walk.rank, unit * row),
        rank=walk.rank + 1,
        target=put(walk.target, walk.rank, -residual * unit),
        newton=walk.newton - residual * unit**2 * row,
    )


def _leave(j: Array, leaves: Array, walk: _Walk) -> _Walk:
    """Reflects the basis so that a single vector moves coordinate j, and takes that vector out.

    Unless it `leaves`, the loops are empty and the walk is at rest. Around a branch XLA would copy the basis.
    """
    rank, last, zeros = jnp.where(leaves, walk.rank, 0), walk.rank - 1, jnp.zeros_like(walk.newton)

    def read(k: Array, seen: _Shares) -> _Shares:
        share = entry(walk.basis, k, j)
        lead = jnp.where(jnp.abs(share) > seen.largest, k, seen.lead)
        reach = seen.reach + share * at(walk.target, k)
        return _Shares(put(seen.shares, k, share), reach, lead, jnp.maximum(seen.largest, abs(share)))

    blank = _Shares(jnp.zeros_like(walk.target), jnp.zeros(()), jnp.int32(0), jnp.zeros(()))
    shares, reach, lead, largest = jax.lax.fori_loop(0, rank, read, blank)
    column = _combine(zeros, shares, walk.basis, rank)
    # Reflecting onto the vector with the largest share keeps the long ones from swamping the others.
    length = jnp.sqrt(at(column, j))

    def reflected(vectors: Array, total: Array) -> Array:
        normal = (total + jnp.sign(at(shares, lead)) * length * at(vectors, lead)) / (
            length * (length + largest)
        )
        moved = at(vectors, last) - at(shares, last) * normal

        def one(k: Array, old: Array) -> Array:
            return put(old, k, jnp.where(k == lead, moved, at(old, k) - at(shares, k) * normal))

        return jax.lax.fori_loop(0, rank - 1, one, vectors)

    basis = reflected(walk.basis, column)
    target = reflected(walk.target, reach)
    newton = _combine(zeros, target, basis, rank - 1)
    return walk._replace(basis=basis, rank=walk.rank - leaves, target=target, newton=newton)
