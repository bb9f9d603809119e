"""An admissible cut along one free column F, such as an intercept's, from a single cut of f.

The residual Fᵀw is the sum P of its positive terms less the sum N of its negative ones. Shrinking the entries
of w on the heavier side, by the share |P − N|/max(P, N), makes it exactly zero. The intercepts of a
softmax have an argument of their own, in `balanced`.
"""

import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array
from jaxgap.proof.cuts import Aim, cut_at
from jaxgap.proof.fenchel.free import Admissible, FreeBlock
from jaxgap.proof.protocols import Convex, Cut, Map


def shrunk(f: Convex, A: Map, block: FreeBlock, aim: Aim) -> Admissible:
    """The cut at `aim` with its heavier side shrunk, for a separable f that is bounded below."""
    assert f.separable and f.bounded_below and block.dimension == 1
    cut = cut_at(f, aim)
    zero = jnp.zeros(f.size)
    w = cut.slope
    share = _share(A, block, w)
    # The shrunk slope is never computed. This box holds it.
    box = Inexact(w.value, (w.error + share * w.magnitude) * (1 + growth(3)))
    # dom f* is a product of intervals. It holds w and zero, and so any slope that is between them entrywise.
    is_in_domain = jnp.isfinite(cut.offset + f.cut(zero, zero).offset)
    offset = f.tighten(Cut(box, jnp.asarray(jnp.inf)))
    # A slope of g along F would be a term of the residual that does not shrink.
    found = is_in_domain & (block.slope.magnitude[0] == 0) & jnp.isfinite(offset)
    cost = jnp.where(found, jnp.abs(offset - cut.offset), 0)
    return Admissible(Cut(box, jnp.where(found, offset, jnp.inf)), cost)


def balanced(f: Convex, block: FreeBlock, aim: Aim, own: Array, weights: Inexact) -> Admissible:
    """Returns a cut near `aim` whose slopes add up to zero in each class, which cancels any intercepts.

    f must be Σᵢ cᵢ·(logsumexp(zᵢ) − ⟨ownᵢ, zᵢ⟩), for a column of `weights` c and rows `own` with one 1.
    Its slopes are cᵢ·(pᵢ − ownᵢ). Let class k have the weight nₖ = Σᵢ cᵢ·ownᵢₖ, and let its slopes add up
    to rₖ, so that Σ rₖ = 0. Take any θ ≤ 1 with θ·nₖ ≥ |rₖ|. Then qₖ = (θ·nₖ − (1 − θ)·rₖ)/(θ·Σn) are
    probabilities, and with (1 − θ)·pᵢ + θ·q in place of each pᵢ the slopes of class k add up to
    (1 − θ)·(nₖ + rₖ) + θ·qₖ·Σn − nₖ = 0.
    """
    cut = cut_at(f, aim)
    w = Inexact(*(part.reshape(own.shape) for part in cut.slope))
    residuals = rounding.total(*w).magnitude
    class_weights = rounding.total(own * weights.value, own * weights.error).lower
    share = jnp.max(residuals / jnp.maximum(class_weights, 0)) * (1 + growth(2))
    # The new slope is never computed. No probability moves by more than θ, so this box holds it.
    error = (w.error + share * weights.magnitude) * (1 + growth(3))
    # The offset is Σ cᵢ·⟨pᵢ, log pᵢ⟩, which is convex, and at most zero at q.
    cost = share * jnp.abs(cut.offset) * (1 + growth(2))
    offset = rounding.upper_sum(cut.offset, cost)
    found = (share <= 1) & jnp.all(block.slope.magnitude == 0) & jnp.isfinite(offset)
    box = Inexact(cut.slope.value, jnp.where(found, error.ravel(), cut.slope.error))
    return Admissible(Cut(box, jnp.where(found, offset, jnp.inf)), jnp.where(found, cost, 0))


def _share(A: Map, block: FreeBlock, w: Inexact) -> Array:
    """The share |P − N|/max(P, N) is at most 1, and at most 2|P − N|/(P + N).

    Here |P − N| = |Fᵀw| is the `residual`, and `both_sides` ≤ |Fᵀ|w|| ≤ Σ|Fᵢwᵢ| = P + N.
    The block's residual is Fᵀw only where g has no slope along F, which the caller checks.
    """
    residual = block.residual(A, w).magnitude[0]
    value, error = block.residual(A, Inexact(jnp.abs(w.value), w.error))
    both_sides = Inexact(jnp.abs(value), error).lower[0]
    return jnp.where(both_sides > 2 * residual, 2 * residual / both_sides * (1 + growth(2)), 1)
