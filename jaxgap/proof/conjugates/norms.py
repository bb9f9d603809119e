"""h(x) = Σₖ weightsₖ·‖x_k‖ over disjoint blocks. h* is zero where no dual norm exceeds its weight."""

from typing import Protocol

import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array


class SumOfNorms(Protocol):
    """What is trusted of such a function. Its `weights` are within `roundings` roundings of the user's."""

    weights: Array
    roundings: int

    def lengths_above(self, box: Inexact, *, dual: bool = False) -> Array:
        """An upper bound on each block's norm, or dual norm, over a box."""


def value_above(h: SumOfNorms, box: Inexact) -> Array:
    """At least h on a box. That also bounds the conjugate of its dual ball."""
    terms = jnp.atleast_1d(h.weights * h.lengths_above(box))
    return rounding.total(terms, rounding.relative(terms, h.roundings)).upper


def least_weights(h: SumOfNorms) -> Array:
    """At most the user's weights."""
    return h.weights * (1 - growth(h.roundings + 1))


def conjugate_bound(h: SumOfNorms, box: Inexact) -> Array:
    """Zero if the whole box is in the dual ball, and else +inf."""
    return jnp.where(jnp.all(h.lengths_above(box, dual=True) <= least_weights(h)), 0.0, jnp.inf)
