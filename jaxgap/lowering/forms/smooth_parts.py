"""Terms that are left to autodiff, as a program of the last affine value that they all pass through."""

import heapq

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.graph.affine import image_of
from jaxgap.graph.linear import Share
from jaxgap.graph.numbers import ZERO
from jaxgap.graph.values import Value, evaluate, everything
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import growth
from jaxgap.numerics.tree import Array, real


def bottleneck(values: list[Value], x: Value) -> Value:
    """The product with a data matrix through which alone `values` depend on x; failing that, x."""
    queue = sorted({(-value.order, value) for value in values if value.degree})
    seen = {value for _, value in queue}
    while queue:
        value = heapq.heappop(queue)[1]
        varying = {v for v in value.inputs if v.degree}
        if not queue and value.degree == 1 and (len(varying) != 1 or value.kind == "product"):
            image = image_of(value)
            return value if image.products and image.offset.within(1) else x
        for source in varying - seen:
            heapq.heappush(queue, (-source.order, source))
        seen |= varying
    return x


def program_of(shares: list[tuple[Value, Share]], root: Value) -> Program:
    """The sum of some shares, as a function of the linear part of `root`."""
    offset = image_of(root).offset

    def total(t: Array) -> Array:
        values = evaluate([value for value, _ in shares], {root: t if offset is ZERO else t + offset.array()})
        return sum((_weighted(values[i], share) for i, (_, share) in enumerate(shares)), jnp.zeros(()))

    return Program(total, jax.ShapeDtypeStruct((root.size,), real()))


def _weighted(entries: Array, share: Share) -> Array:
    weights = share.weights.array()
    size = len(entries)
    if not share.weights.is_sharp:
        # The error analysis takes each constant to be one rounding off. This zero brings in the others.
        slack = jnp.asarray(share.weights.error() / growth(1))
        weights = weights + (slack - slack)
    if size == 1 or share.cols is everything(size):
        return jnp.sum(weights * jnp.broadcast_to(entries, share.cols.shape))
    if np.bincount(share.cols).max() > 1:
        return jnp.sum(weights * entries[share.cols])
    # By a mask, so that the program is the same whichever entries have no weight.
    source = np.full(size, -1)
    source[share.cols] = np.arange(len(share.cols))
    return jnp.sum(jnp.where(source >= 0, (weights[source] if np.ndim(weights) else weights) * entries, 0))
