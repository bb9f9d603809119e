"""The shapes of a working set. Each plan is compiled once, so they come from a short ladder."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgap.model import Model
from jaxgap.numerics.tree import Array

_SMALLEST = 128
_LARGEST_GRAM = 4096
_SMALL_ARRAY = 2**21
_SMALL_PRODUCT = 2**26
_TALL = (1500, 24_000, 400_000)
"""Beyond each of these numbers of rows the ladder starts a rung lower, for a cheap first Gram matrix."""


class Plan(NamedTuple):
    """Room for `capacity` coordinates, with a `gram` matrix or without, for `newton_steps` between passes."""

    capacity: int
    gram: bool
    newton_steps: int

    def is_cramped(self, support: Array, demand: Array) -> Array:
        return (support > 0.8 * self.capacity) & (demand > self.capacity)

    def blocks(self, active: Array, violated: Array) -> Array:
        """How many blocks to take. A Gram matrix costs the same however full it is."""
        if self.gram:
            return jnp.int32(self.capacity)
        held = active.sum(dtype=jnp.int32)
        return jnp.minimum(jnp.maximum(2 * held, _SMALLEST), (active | violated).sum(dtype=jnp.int32))


def plan_for(model: Model, support: int) -> Plan:
    """The first plan with room for `support` coordinates, and for more to enter."""
    (d, n), stored, groups = model.A.shape, model.A.stored, model.g.group_norms()
    widest = 1 if groups is None else np.bincount(groups.labels[groups.labels >= 0], minlength=1).max()
    needed = max(1.3 * support, 8 * widest, len(model.g.free().coordinates))
    capacity = _rung(_SMALLEST >> sum(d > rows for rows in _TALL), 2, needed, n)
    fits = capacity <= _LARGEST_GRAM and capacity * max(capacity, d) <= max(stored, _SMALL_ARRAY)
    # A Gram matrix pays for every zero of a sparse column.
    pays = not model.A.walkable or stored > d * n / 20 or capacity**2 * d <= _SMALL_PRODUCT
    if fits and pays:
        return Plan(capacity, True, 1 if model.f.quadratic or capacity == n else 4)
    return Plan(_rung(4096, 8, needed, n) if model.A.walkable else n, False, 1 if model.f.quadratic else 3)


def _rung(first: int, factor: int, needed: float, n: int) -> int:
    while first < needed:
        first *= factor
    return n if 1.25 * first >= n else first
