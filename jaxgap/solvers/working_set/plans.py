"""The shapes of a working set. Each plan is compiled once, so they come from a short ladder."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgap.forms.protocols import Blockwise
from jaxgap.model import Model
from jaxgap.numerics.tree import Array
from jaxgap.solvers.working_set.pivoting import LARGEST_PIVOT

_ROOM = 1.3
"""The capacity that a support asks for, over its size."""
_SMALLEST = 128
_LARGEST_GRAM = 4096
_SMALL_ARRAY = 2**21
_SMALL_PRODUCT = 2**26
_COHERENT = 4.0
_TALL = (1500, 24_000, 400_000)
"""Beyond each of these numbers of rows the ladder starts a rung lower, for a cheap first Gram matrix."""


class Plan(NamedTuple):
    """Room for `capacity` coordinates, with a `gram` matrix or without, for `newton_steps` between passes.

    Products use the columns `in_place`, or else a dense copy.
    """

    capacity: int
    gram: bool
    in_place: bool
    newton_steps: int

    @property
    def copies(self) -> bool:
        return self.gram or not self.in_place

    def is_outgrown(self, support: Array, demand: Array) -> Array:
        return (support > 0.8 * self.capacity) & (demand > self.capacity)

    def blocks(self, active: Array, violated: Array) -> Array:
        """How many blocks to take. A dense copy costs the same however full it is."""
        if self.copies:
            return jnp.int32(self.capacity)
        held = active.sum(dtype=jnp.int32)
        return jnp.minimum(jnp.maximum(2 * held, _SMALLEST), (active | violated).sum(dtype=jnp.int32))


def plan_for(model: Model, support: int, coherence: float = np.inf) -> Plan:
    """The first plan with room for `support` coordinates, and for more to enter.

    It has a Gram matrix where that fits in memory, and is cheap or needed. `coherence` is that of an earlier
    Gram matrix.
    """
    d, n = model.A.shape
    A = model.A
    quadratic = model.f.quadratic
    groups = Blockwise.of(model.g).group_norms()
    if groups is None:
        widest = 1
    else:
        widest = int(np.bincount(groups.labels[groups.labels >= 0], minlength=1).max())
    needed = max(_ROOM * support, 8 * widest, len(model.g.free().coordinates))
    # Least squares on few columns is done after one Gram matrix of them all.
    if quadratic and n <= _SMALLEST and not A.walkable:
        lower = 0
    else:
        lower = sum(d > rows for rows in _TALL)
    size = _rung(_SMALLEST >> lower, 2, needed, n)
    if needed <= (room := int(_ROOM * d)) and LARGEST_PIVOT < room < size:  # A Lasso needs at most d columns.
        size = room
    fits = size <= _LARGEST_GRAM and size * max(size, d) <= max(A.stored, _SMALL_ARRAY)
    sparse = A.walkable and 20 * A.stored <= d * n
    # A dense Gram matrix costs about size/8 products, which is plenty where columns are nearly orthogonal.
    easy = coherence < _COHERENT and size > LARGEST_PIVOT and not (quadratic and d >= 8 * size)
    if fits and (size**2 * max(size, d) <= _SMALL_PRODUCT or not (sparse or easy)):
        return Plan(size, True, sparse, 1 if quadratic or size == n else 4)
    steps = 1 if quadratic else 3
    if A.walkable:  # Empty slots cost only in vector operations, so the rungs are far apart.
        return Plan(_rung(4096 if A.stored > 2**18 else 1024, 8, needed, n), False, True, steps)
    if size * d <= 0.7 * A.stored:
        return Plan(size, False, False, steps)
    return Plan(n, False, True, steps)


def _rung(first: int, factor: int, needed: float, n: int) -> int:
    while first < needed:
        first *= factor
    return n if 1.25 * first >= n else first
