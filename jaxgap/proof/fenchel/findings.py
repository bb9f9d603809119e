"""The objective at a point, and the best of the bounds that some dual points give."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.tree import Array
from jaxgap.proof import objective
from jaxgap.proof.cuts import is_above
from jaxgap.proof.fenchel import bound
from jaxgap.proof.fenchel.bound import Anchor, DualPoint
from jaxgap.proof.gap import Bound, Findings
from jaxgap.proof.protocols import Convex, Map
from jaxgap.status import Status


class Image(NamedTuple):
    """`z` is within `error` of Ax, in the Euclidean norm."""

    x: Array
    z: Array
    error: Array


class Mix(NamedTuple):
    """A dual point, and any `weight` for it against the anchor."""

    point: DualPoint
    weight: Array


def image_of(A: Map, x: Array) -> Image:
    return Image(x, *A.apply_with_error(x))


def findings(f: Convex, g: Convex, A: Map, image: Image, anchor: Anchor, mixes: Sequence[Mix]) -> Findings:
    """The first of the `mixes` should be nearest to the optimum: its slopes price the rounding."""
    x, z, z_error = image
    bounds = [bound.by_mix(f, g, anchor, point, weight, x) for point, weight in mixes]
    best = functools.reduce(Bound.best, [*bounds, bound.by_anchor(anchor)])

    cut, u, _ = mixes[0].point
    loss = objective.value_near(f, z, z_error, euclidean=True)
    loss = objective.with_undercut(f, loss, cut.slope, z)
    value = objective.total(loss, g, A, u, x)
    # The floor is about what the errors of both slopes cost the bound, plus the objective's own error.
    of_slopes = rounding.finite(jnp.vdot(u.error, jnp.abs(x)) + jnp.vdot(cut.slope.error, jnp.abs(z)))
    # A cut of a convex f is nowhere above it.
    contradicted = is_above(anchor.cut, z, loss) | is_above(cut, z, loss)
    return Findings(value, best, of_slopes + value.error, jnp.int32(Status.CERTIFIED), contradicted)
