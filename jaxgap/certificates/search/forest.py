"""A forest, and vectors for the border, along which a residual is corrected where there is room for it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.numerics.rounding import eps
from jaxgap.numerics.tree import Array
from jaxgap.proof.fenchel.forest import Levels, SpanningForest, Tree


class _Growth(NamedTuple):
    forest: SpanningForest
    grew: Array


def widest_forest(levels: Levels, room: Array) -> SpanningForest:
    """Grows a forest from the ground, by rows with much `room` for a correction wherever there are any."""
    count = levels.count
    first, second = levels.ends
    numbers = jnp.arange(len(room), dtype=jnp.int32)

    def grow(state: _Growth) -> _Growth:
        forest = state.forest
        reached = jnp.append(forest.rows >= 0, True)
        child = jnp.where(reached[first], second, first)
        offer = jnp.where(reached[first] != reached[second], room, -1)
        best = jax.ops.segment_max(offer, child, count + 1)
        taken = (offer == best[child]) & (offer >= jnp.maximum(offer.max() / 1000, 0))
        rows = jax.ops.segment_max(jnp.where(taken, numbers, -1), child, count)
        return _Growth(SpanningForest(jnp.maximum(forest.rows, rows), forest.depth + 1), taken.any())

    def unfinished(state: _Growth) -> Array:
        return state.grew & jnp.any(state.forest.rows < 0)

    start = SpanningForest(jnp.full(count, -1, jnp.int32), jnp.int32(0))
    return jax.lax.while_loop(unfinished, grow, _Growth(start, jnp.bool_(True))).forest


def border_inverse(levels: Levels, tree: Tree, room: Array) -> Array:
    """Rows Q with QS ≈ 0 and QC ≈ I, which are small where there is little room."""
    if not len(levels.border):
        return levels.border

    def outside_the_graph(column: Array) -> Array:
        def descend(_: Array, y: Array) -> Array:
            return (column[tree.rows] - tree.above * jnp.append(y, 0)[tree.parent]) / tree.own

        return column - levels.spread(jax.lax.fori_loop(0, tree.depth, descend, jnp.zeros(levels.count)))

    def balanced(q: Array) -> Array:
        return q.at[tree.rows].add(-tree.flows(levels.gather(q)))

    reduced = jax.lax.map(outside_the_graph, levels.border)
    gram = (reduced * room) @ reduced.T
    scale = jnp.where(jnp.diag(gram) > 0, jax.lax.rsqrt(jnp.diag(gram)), 1)[:, None]
    gram = scale * gram * scale.T + 4 * len(gram) * eps() * jnp.eye(len(gram))
    return jax.lax.map(balanced, (scale * jnp.linalg.inv(gram) * scale.T) @ (reduced * room))
