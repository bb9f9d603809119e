"""An exact correction of the residual along many fixed effects, at a cost near linear in their number.

The columns F = [S, C] are the nodes S of a graph, whose edges are the rows, and a few others, the border C.
The ground is the missing end of a row that has one node. The residual of a node is carried to the ground
along a spanning forest, and that of the border is cancelled by dense vectors. Only bounds on the correction
are needed, and `correction_bound` checks them whatever forest and vectors it is given.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array, Fixed, Node


class Levels(Node):
    """Many unpenalised columns as a graph, in which each row joins at most two of them.

    `coordinates` lists the nodes and then the other unpenalised coordinates, whose columns are the rows of
    `border`. Row i of A has the entries `gains[:, i]` at the nodes `ends[:, i]`; the end `count` is none.
    """

    static = ("coordinates", "count")

    def __init__(self, coordinates: Array, ends: Array, gains: Array, border: Array):
        self.coordinates = Fixed(coordinates)
        self.count = len(coordinates) - len(border)
        self.ends = ends
        self.gains = gains
        self.border = border

    def spread(self, y: Array) -> Array:
        """Sy, for the columns S of the nodes."""
        return jnp.sum(self.gains * jnp.append(y, 0)[self.ends], axis=0)

    def gather(self, w: Array) -> Array:
        """Sᵀw."""
        return jax.ops.segment_sum(jnp.ravel(self.gains * w), jnp.ravel(self.ends), self.count)

    def apply(self, y: Array) -> Array:
        return self.spread(y[: self.count]) + y[self.count :] @ self.border

    def adjoint(self, w: Array) -> Array:
        return jnp.concatenate([self.gather(w), self.border @ w])


class SpanningForest(NamedTuple):
    """The row that is said to join each node to its parent, and a bound on the length of a path."""

    rows: Array
    depth: Array


class Tree(NamedTuple):
    """A forest with its entries. A node's row has `own` at the node, and `above` at its `parent`."""

    rows: Array
    depth: Array
    parent: Array
    own: Array
    above: Array

    def from_children(self, flows: Array) -> Array:
        return jax.ops.segment_sum(self.above * flows, self.parent, len(flows))

    def flows(self, load: Array) -> Array:
        """About the β on the forest's rows with Sᵀβ = `load`."""

        def carry(_: Array, flows: Array) -> Array:
            return (load - self.from_children(flows)) / self.own

        return jax.lax.fori_loop(0, self.depth, carry, jnp.zeros_like(load))


def tree_of(levels: Levels, forest: SpanningForest) -> Tree:
    """A row that misses its node has a zero there, and then carries nothing."""
    rows = jnp.clip(forest.rows, 0, levels.border.shape[1] - 1)
    ends = jnp.asarray(levels.ends)[:, rows]
    gains = jnp.asarray(levels.gains)[:, rows]
    here = ends == jnp.arange(levels.count)
    parent = jnp.where(here[0], ends[1], ends[0])
    own = jnp.where(here, gains, 0).sum(axis=0)
    return Tree(rows, forest.depth, parent, own, jnp.where(here[0], gains[1], gains[0]))


def _flow_bound(tree: Tree, load: Array) -> Array:
    """A t with |own|·t ≥ load + Σ |above|·t over the children, or +inf."""
    children = jax.ops.segment_sum(jnp.ones_like(load), tree.parent, len(load))
    margin = growth(children + 8)
    sizes = tree._replace(own=jnp.abs(tree.own) * (1 - 3 * margin), above=-jnp.abs(tree.above))
    t = sizes.flows(load)
    enough = jnp.abs(tree.own) * t >= (load - sizes.from_children(t)) * (1 + margin)
    return jnp.where(enough.all(), t, jnp.inf)


def _gathered(levels: Levels, w: Inexact) -> Inexact:
    """Sᵀw for every w in the box. It is exactly zero at a node where all of w is."""
    sizes = levels.replace(gains=jnp.abs(levels.gains))
    degrees = levels.replace(gains=jnp.ones_like(levels.gains)).gather(jnp.ones_like(w.value))
    chain = growth(degrees + 4)
    flushed = jnp.where((w.value != 0) | (w.error != 0), float(jnp.finfo(chain.dtype).tiny) ** 0.5, 0)
    error = sizes.gather(w.error + flushed) + chain * sizes.gather(jnp.abs(w.value))
    return Inexact(levels.gather(w.value), error * (1 + 2 * chain))


def adjoint_with_error(levels: Levels, w: Inexact) -> Inexact:
    """Fᵀw for every w in the box."""
    if not len(levels.border):
        return _gathered(levels, w)
    rest = rounding.inner(Inexact(w.value[:, None], w.error[:, None]), levels.border.T)
    return Inexact(*map(jnp.concatenate, zip(_gathered(levels, w), rest, strict=True)))


def correction_bound(levels: Levels, tree: Tree, Q: Array, size: Array) -> Array:
    """A δ such that every r with |r| ≤ `size` has a Δ with FᵀΔ = −r and |Δ| ≤ δ; or +inf.

    Δ is a flow β on each row of the forest, plus Qᵀα, where `Q` has a row for each column of the border.
    Solve equation j for unknown j, given the others. If that maps the box |β| ≤ t, |α| ≤ a into itself,
    Brouwer's theorem gives a solution in the box.
    """
    width, d = levels.border.shape
    load = size[: levels.count]
    rest = size[levels.count :]
    t = _flow_bound(tree, load)
    dense = jnp.zeros(d)
    if width:
        on_forest = jnp.abs(jnp.asarray(levels.border)[:, tree.rows])
        a = 2 * (rest + on_forest @ t)
        leak = jax.lax.map(lambda q: _gathered(levels, Inexact.exact(q)).magnitude, Q)
        t = _flow_bound(tree, (load + a @ leak) * (1 + growth(width + 2)))
        dense = a @ jnp.abs(Q)
        miss = jnp.abs(jnp.eye(width) - levels.border @ Q.T) @ a
        miss += growth(d + 2) * (jnp.abs(levels.border) @ dense)
        enough = a >= (rest + miss + on_forest @ t) * (1 + growth(d + 2 * width + 8))
        t = jnp.where(enough.all(), t, jnp.inf)
    return dense.at[tree.rows].add(t) * (1 + growth(width + 4))
