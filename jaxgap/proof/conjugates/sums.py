"""h(x) = Σᵢ hᵢ(Mᵢx). Whenever ΣMᵢᵀqᵢ = u, its conjugate at u is at most Σhᵢ*(qᵢ).

An inner solver suggests the qᵢ, and what they leave over is shared out exactly, so an inexact solver can only
loosen a bound. The `images` Mᵢx are only guesses of where the slopes touch.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxgap.numerics import rounding
from jaxgap.numerics.arithmetic import minus, plus
from jaxgap.numerics.normwise_error import Rounded
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Array
from jaxgap.proof.conjugates.right_inverses import RightInverse
from jaxgap.proof.protocols import Cut, DualSplit, Terms


def summed(terms: Terms, cuts: Sequence[Cut]) -> Cut:
    """hᵢ(Mᵢx) ≥ ⟨qᵢ, Mᵢx⟩ − cᵢ, added up."""
    slope = _total_slope(terms, [cut.slope for cut in cuts])
    return Cut(slope, rounding.upper_sum(*(cut.offset for cut in cuts)))


def _total_slope(terms: Terms, slopes: Sequence[Inexact]) -> Inexact:
    """ΣMᵢᵀqᵢ."""
    pairs = zip(terms, slopes, strict=True)
    return functools.reduce(plus, (q if M is None else M.adjoint_with_error(q) for (_, M), q in pairs))


def cuts_at(terms: Terms, slopes: Sequence[Array], images: Sequence[Array]) -> list[Cut]:
    return [h.cut(q, z) for (h, _), q, z in zip(terms, slopes, images, strict=True)]


def split(
    terms: Terms,
    inverse: RightInverse,
    u: Rounded,
    slopes: Sequence[Inexact],
    images: Sequence[Array],
    offsets: Sequence[Array] | None = None,
) -> DualSplit:
    """Splits `u` near these slopes. Returns the splits of terms by number, and the other terms' total offset.

    Where hᵢ is affine, its box must hold hᵢ's own slope, as that of a cut does. The residual is then
    orthogonal to the null space, as the right inverse asks.

    If the slopes are those of cuts with these `offsets`, a term that takes no share is charged its offset.
    Otherwise every term is split, though its slope may be outside the domain of its conjugate. Only a mix
    with another split is then feasible.
    """
    residual = u._replace(box=minus(u.box, _total_slope(terms, slopes)))
    shares = inverse.shares(terms, residual)
    charges = [jnp.asarray(np.inf if shares is None else 0.0)]
    splits = {}
    for i, ((h, _), slope, z) in enumerate(zip(terms, slopes, images, strict=True)):
        if shares is not None and i in shares:
            splits[i] = h.dual_split(plus(slope, shares[i]), z)
        elif offsets is None:
            splits[i] = h.dual_split(slope, z)
        else:
            charges.append(offsets[i])
    return splits, Inexact.exact(rounding.upper_sum(*charges))


def conjugate_bound(terms: Terms, split: DualSplit, images: Sequence[Array]) -> Array:
    splits, offset = split
    bounds = (terms[i][0].conjugate_bound(own, images[i]) for i, own in splits.items())
    return rounding.upper_sum(offset.upper, *bounds)
