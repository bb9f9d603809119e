"""A penalty as a working set sees it: blocks of coordinates, each smooth on faces that meet at kinks."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.forms.form import Form
from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.forms.protocols import Blockwise, GroupNorms, Scalars
from jaxgap.numerics.rounding import Inexact, eps
from jaxgap.numerics.scalar import at, put
from jaxgap.numerics.tree import Array, PyTree


class Face(NamedTuple):
    """The penalty to second order around a point, in the coordinates that are `free` to move.

    It holds between `low` and `high`. The Hessian is diag(`curvature`), less bend·bendᵀ within each group.
    """

    free: Array
    slope: Array
    curvature: Array
    low: Array = None
    high: Array = None
    bend: Array = None


class Tracked(NamedTuple):
    """A point, and what is kept up to date as its coordinates move, such as an image or a gradient."""

    x: Array
    memory: Array


class Tracker(NamedTuple):
    """Follows a quadratic: `slope(j, memory)` is a partial derivative, and `moved` is as for `commit`."""

    slope: Callable[[Array, Array], Array]
    moved: Callable[..., Array]


def commit(point: Tracked, j: Array, new: Array, moved: Callable[..., PyTree]) -> Tracked:
    """Sets xⱼ to `new`, and the memory to `moved(memory, j, change)`. The branch lets XLA write in place."""
    change = new - at(point.x, j)

    def move(old: Tracked) -> Tracked:
        return Tracked(put(old.x, j, new), moved(old.memory, j, change))

    return jax.lax.cond(change != 0, move, lambda same: same, point)


def _take(parameters: PyTree, index: Array) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index] if jnp.ndim(leaf) else leaf, parameters)


class BlockPenalty:
    """Σⱼ φⱼ(xⱼ), known by its prox. Each coordinate is a block; only the first `count` may move."""

    count: Array
    is_plain = False
    """Whether `proposal` is a few elementwise operations, so that a sweep may be `native`."""

    def __init__(self, g: Form, scalars: Scalars):
        self.scalars = scalars
        self.size = g.size
        self.count = g.size
        self.terms: Callable[[Array], Array] = g.value

    @property
    def live(self) -> Array:
        return jnp.arange(self.size) < self.count

    def restricted(self, x: Array, ranking: Array, count: Array, capacity: int) -> tuple[Self, Array]:
        """The first `count` blocks of `ranking`, as far as they fit in `capacity`, and their coordinates.

        The other coordinates stay at `x`.
        """
        part = copy.copy(self)
        part.scalars = self.scalars._replace(parameters=_take(self.scalars.parameters, ranking))
        part.size = capacity
        part.count = jnp.minimum(count, capacity)
        part.terms = lambda inner: self.terms(x.at[ranking].set(inner, unique_indices=True))
        return part, ranking

    def whole(self) -> tuple[Self, Array | None]:
        """`restricted` to all blocks; None stands for all coordinates in their own order."""
        return self, None

    def by_block(self, values: Array) -> Array:
        """Sums over each block."""
        return values

    def shared(self, values: Array) -> Array:
        """For each coordinate, the sum over its block."""
        return values

    def change(self, x: Array, new: Array) -> Inexact:
        """g(new) − g(x), and about its rounding error. The finer the `terms` of g, the smaller that is."""
        before = self.terms(x)
        after = self.terms(new)
        moved = new != x if before.ndim else True
        rounding = jnp.where(moved, 4 * eps() * jnp.abs(before), 0)
        return Inexact(jnp.where(after == before, 0, after - before).sum(), rounding.sum())

    def prox(self, x: Array, step: Array) -> Array:
        """The prox, with a step for each coordinate that is the same throughout a block."""
        return self.scalars.prox(x, step, self.scalars.parameters)

    def face(self, x: Array, gradient: Array, step: Array) -> Face:
        """From the derivative J of the prox: φ″ = (1/J − 1)/step."""
        ahead = x - step * gradient
        p, derivative = jax.jvp(lambda t: self.prox(t, step), (ahead,), (jnp.ones_like(x),))
        free = (derivative > 0) & (x != 0)
        curvature = jnp.where(free, jnp.maximum(1 / derivative - 1, 0) / step, 0)
        return Face(free, (ahead - p) / step + curvature * (x - p), curvature)

    def snap(self, face: Face, x: Array, move: Array, step: Array) -> Array:
        """x + move to first order, but held at the edge of the face."""
        return self.prox(x + move + step * (face.slope + face.curvature * move), step)

    def sweep(self, start: Tracked, step: Array, tracker: Tracker) -> Tracked:
        """A proximal gradient step on each block in turn."""

        def visit(j: Array, swept: Tracked) -> Tracked:
            new = self.proposal(j, swept.x, at(step, j), tracker.slope(j, swept.memory))
            return commit(swept, j, new, tracker.moved)

        return jax.lax.fori_loop(0, self.count, visit, start)

    def proposal(self, j: Array, x: Array, step: Array, slope: Array) -> Array:
        return self.scalars.prox(at(x, j) - step * slope, step, at(self.scalars.parameters, j))


class Piecewise(BlockPenalty):
    """A `PiecewiseQuadratic` penalty, whose faces are known exactly."""

    is_plain = True

    def __init__(self, g: PiecewiseQuadratic):
        super().__init__(g, g.scalars())
        self.terms = g.terms
        self.pieces = (g.left, g.right, g.kink, g.curvature, g.lower, g.upper)

    def restricted(self, x: Array, ranking: Array, count: Array, capacity: int) -> tuple[Self, Array]:
        part, index = super().restricted(x, ranking, count, capacity)
        part.terms = lambda inner: part.scalars.value(inner, part.scalars.parameters)
        part.pieces = _take(self.pieces, index)
        return part, index

    def face(self, x: Array, gradient: Array, step: Array) -> Face:
        left, right, kink, curvature, lower, upper = self.pieces
        above = x > kink
        sharp = left < right
        low = jnp.where(sharp & above, jnp.maximum(kink, lower), lower)
        high = jnp.where(sharp & ~above, jnp.minimum(kink, upper), upper)
        free = (low < x) & (x < high)
        slope = jnp.where(free, jnp.where(above, right, left) + curvature * (x - kink), 0)
        return Face(free, slope, jnp.where(free, curvature, 0), low, high)

    def snap(self, face: Face, x: Array, move: Array, step: Array) -> Array:
        return jnp.clip(x + move, face.low, face.high)


class Grouped(BlockPenalty):
    """Σₖ weights[k]·‖x_k‖₂ + rest(x). A coordinate outside the groups is a block of weight zero."""

    labels: Array
    sizes: Array
    starts: Array
    blocks: Array
    is_plain = True

    def __init__(self, groups: GroupNorms):
        labels = np.array(groups.labels, np.int32)
        loose = groups.labels < 0
        weights = jnp.broadcast_to(groups.weights, max(labels.max() + 1, np.size(groups.weights)))
        labels[loose] = len(weights) + np.arange(loose.sum())
        self.weights = jnp.pad(weights, (0, int(loose.sum())))
        self.labels = labels
        self.sizes = np.bincount(labels, minlength=len(self.weights)).astype(np.int32)
        self.starts = np.cumsum(self.sizes, dtype=np.int32) - self.sizes
        self.rest: Piecewise = Piecewise(groups.rest or PiecewiseQuadratic(len(labels)))
        self.size, self.count, self.blocks = len(labels), len(labels), len(self.weights)

    def restricted(self, x: Array, ranking: Array, count: Array, capacity: int) -> tuple[Self, Array]:
        part = copy.copy(self)
        slots = jnp.arange(capacity, dtype=jnp.int32)
        part.sizes = jnp.asarray(self.sizes)[ranking]
        part.weights = self.weights[ranking]
        ends = jnp.cumsum(part.sizes)
        part.starts = ends - part.sizes
        fits = (ends <= capacity) & (jnp.arange(len(ranking)) < count)
        part.size = capacity
        part.blocks = fits.sum(dtype=jnp.int32)
        part.count = jnp.where(fits, ends, 0).max()
        part.labels = jnp.cumsum(jnp.zeros_like(slots).at[ends].add(1, mode="drop"))
        first = jnp.asarray(self.starts)[ranking] - part.starts
        index = jnp.asarray(np.argsort(self.labels, kind="stable"), jnp.int32)[first[part.labels] + slots]
        part.rest = self.rest.restricted(x, index, part.count, capacity)[0]
        return part, index

    def whole(self) -> tuple[Self, Array | None]:
        if np.all(np.diff(self.labels) >= 0):
            return self, None
        return self.restricted(None, np.arange(self.blocks), self.blocks, self.size)

    def by_block(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.labels, len(self.weights))

    def shared(self, values: Array) -> Array:
        return self.by_block(values)[self.labels]

    def _polar(self, x: Array) -> tuple[Array, Array, Array]:
        """For each coordinate its group's weight and norm, and its entry of the group's direction."""
        norm = jnp.sqrt(self.shared(x * x))
        return self.weights[self.labels], norm, x / jnp.where(norm > 0, norm, 1)

    def change(self, x: Array, new: Array) -> Inexact:
        """‖b‖ − ‖a‖ = ⟨b − a, b + a⟩/(‖b‖ + ‖a‖), which does not cancel."""
        weight, before, _ = self._polar(x)
        after = self._polar(new)[1]
        rest = self.rest.change(x, new)
        terms = jnp.where(new == x, 0, weight * (new - x) * (new + x) / (before + after))
        return Inexact(rest.value + terms.sum(), rest.error + 4 * eps() * jnp.abs(terms).sum())

    def prox(self, x: Array, step: Array) -> Array:
        x = self.rest.prox(x, step)
        weight, norm, _ = self._polar(x)
        return x * _shrinkage(norm, step * weight)

    def face(self, x: Array, gradient: Array, step: Array) -> Face:
        """The Hessian of λ‖x‖ is λ/‖x‖·(I − uuᵀ), for u = x/‖x‖."""
        rest = self.rest.face(x, gradient, step)
        weight, norm, unit = self._polar(x)
        free = rest.free & ((norm > 0) | (weight == 0))
        stiffness = jnp.where(free & (norm > 0), weight / norm, 0)
        slope = rest.slope + stiffness * x
        bend = jnp.sqrt(stiffness) * unit
        return Face(free, slope, rest.curvature + stiffness, rest.low, rest.high, bend)

    def snap(self, face: Face, x: Array, move: Array, step: Array) -> Array:
        new = self.rest.snap(face, x, move, step)
        return jnp.where(self.shared(face.bend * new) < 0, 0, new)

    def sweep(self, start: Tracked, step: Array, tracker: Tracker) -> Tracked:
        def visit(k: Array, now: _BlockSweep) -> _BlockSweep:
            swept, first = now.swept, at(self.starts, k)
            stop, rate = first + at(self.sizes, k), at(step, first)

            def propose(j: Array, block: _Proposal) -> _Proposal:
                new = self.rest.proposal(j, swept.x, rate, tracker.slope(j, swept.memory))
                was_active = block.was_active | (at(swept.x, j) != 0)
                return _Proposal(put(block.entries, j, new), block.square + new * new, was_active)

            block = jax.lax.fori_loop(first, stop, propose, _Proposal(now.scratch, jnp.zeros(()), False))
            factor = _shrinkage(jnp.sqrt(block.square), rate * at(self.weights, k))

            def accept(j: Array, swept: Tracked) -> Tracked:
                return commit(swept, j, factor * at(block.entries, j), tracker.moved)

            stop = jnp.where(block.was_active | (factor > 0), stop, 0)
            return _BlockSweep(jax.lax.fori_loop(first, stop, accept, swept), block.entries)

        return jax.lax.fori_loop(0, self.blocks, visit, _BlockSweep(start, jnp.zeros_like(start.x))).swept


class _BlockSweep(NamedTuple):
    swept: Tracked
    scratch: Array


class _Proposal(NamedTuple):
    """A block before its shrinkage, and its squared norm."""

    entries: Array
    square: Array
    was_active: Array


def _shrinkage(norm: Array, threshold: Array) -> Array:
    return jnp.where(norm > threshold, 1 - threshold / norm, 0)


def as_blocks(g: Form) -> BlockPenalty:
    """The view of a penalty that has one of the three structures."""
    if (piecewise := g.as_piecewise()) is not None:
        return Piecewise(piecewise)
    if (groups := Blockwise.of(g).group_norms()) is not None:
        return Grouped(groups)
    scalars = Blockwise.of(g).scalars()
    assert scalars is not None
    return BlockPenalty(g, scalars)
