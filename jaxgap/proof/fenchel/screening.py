"""Gap-safe screening: a coefficient is zero at every minimiser if its slope is strictly inside ∂g(0)."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array
from jaxgap.proof.protocols import Map


def optimal_slopes(A: Map, w: Inexact, smoothness: Array, gap: Array) -> Inexact:
    """A box that holds −Aᵀw* for the dual optimum w*, from a feasible dual point `w` with this `gap`."""
    # f* is 1/L-strongly convex, so the dual optimum is within √(2L·gap) of a feasible dual point.
    distance = jnp.sqrt(2 * smoothness * gap) * (1 + growth(8))
    if not A.has_entries:  # The norms of the columns are only estimates.
        return A.adjoint_with_error(Inexact(-w.value, w.error + distance))
    u = A.adjoint_with_error(w)
    return Inexact(-u.value, u.error + distance * A.norms() * (1 + growth(4)))


def excess(u: Inexact, left: Inexact, right: Inexact, kink: Inexact, lower: Array, upper: Array) -> Array:
    """How far the box `u` may stick out of ∂g(0), for a piecewise quadratic g with these parts."""
    level = (kink.magnitude == 0) & (lower <= 0) & (upper >= 0)
    low = jnp.where(lower == 0, -jnp.inf, left.upper)
    high = jnp.where(upper == 0, jnp.inf, right.lower)
    return jnp.where(level, jnp.maximum(u.upper - high, low - u.lower), jnp.inf)


def in_zero_groups(excess: Array, labels: np.ndarray, weights: Array, roundings: int) -> Array:
    """A group is zero if the `excess` of its slopes is shorter than its weight. The label −1 is no group."""
    count = labels.max() + 1
    label = np.where(labels < 0, count, labels)
    lengths = jnp.sqrt(jax.ops.segment_sum(jnp.maximum(excess, 0) ** 2, label, label.max() + 1))
    weights = jnp.append(jnp.broadcast_to(weights, count), 0)
    return lengths[label] * (1 + growth(len(labels) + 8 + roundings)) < weights[label]
