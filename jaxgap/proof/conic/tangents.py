"""A minorant of a smooth convex term, from its gradients on both sides of a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.arithmetic import minus
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.matrix import Matrix, pick, product
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.segments import segment_total, total
from jaxgap.numerics.settings import precisely
from jaxgap.numerics.tree import Array, in_numpy, namespace
from jaxgap.proof.conic.program import SmoothTerm


class Tangents(NamedTuple):
    """Φ(z) ≥ value + ⟨slope, z − ẑ⟩ + ‖kinks·(z − ẑ)‖₁ for every z."""

    value: Inexact
    slope: Inexact
    kinks: Matrix


def tangents(term: SmoothTerm, weights: Inexact, z: Array, steps: Array) -> Tangents:
    """The minorant of Φ = ⟨weights, term⟩ at `z`, from gradients that are `steps` away.

    Let g₊ and g₋ be a block's gradients at z ± h·eⱼ. At z each tangent is below the block by at most
    h·(g₊ − g₋)ⱼ, because gradients are monotone. The larger of two tangents is their mean plus half of the
    absolute value of their difference. The minorant is the mean of that over j.
    """
    xp, directions, blocks = namespace(z, steps, weights), term.directions(), term.inputs.array
    arity, size = directions.shape
    points = xp.concatenate([z + steps * directions, z - steps * directions]).astype(z.dtype)
    found = _measure(term.function, weights, z, points)
    values, gradients, is_inside = in_numpy(found)

    # Beyond the domain autodiff may still give numbers, as 1/x for log x, but they are no tangent's slope.
    values = Inexact(xp.where(is_inside, values.value, np.nan), values.error)

    # A block with no weight is no part of the problem, and may be outside its domain.
    weighted = (weights.value != 0) | (weights.error != 0)
    live = segment_total(Inexact(1.0 * weighted, 0.0), term.outputs.array, term.blocks).value[blocks] > 0
    values = Inexact(*(xp.where(weighted, part, 0) for part in values))
    gradients = Inexact(*(xp.where(live, part, 0).ravel() for part in gradients))

    share = Inexact(0.5 / arity, growth(1) * 0.5 / arity)
    slope = product(segment_total(gradients, np.tile(np.arange(size), 2 * arity), size), share)
    bends = product(
        minus(pick(gradients, slice(arity * size)), pick(gradients, slice(arity * size, None))), share
    )
    # h is the distance that was really gone, and h·(g₊ − g₋)/arity is 2·h·bends.
    reach = (xp.abs(points[:arity] - z) + xp.abs(points[arity:] - z)).ravel() * (1 + growth(4))
    drop = total(product(Inexact(xp.abs(bends.value), bends.error), Inexact(2 * reach, 0.0)))
    rows = (np.arange(arity)[:, None] * term.blocks + blocks).ravel()
    kinks = Matrix.of(rows, np.tile(np.arange(size), arity), bends, arity * term.blocks)
    return Tangents(minus(total(product(weights, values)), drop), slope, kinks)


@compiled
@precisely
def _measure(function: Program, weights: Inexact, z: Array, points: Array) -> tuple[Inexact, Inexact, Array]:
    """The results at `z`; the gradients of their weighted sum at the `points`; which stay finite there."""

    def gradient(point: Array, weights: Array) -> Array:
        return jax.vjp(function, point)[1](weights)[0]

    def at(point: Array) -> tuple[Inexact, Array]:
        return measured(gradient, Inexact.exact(point), weights), jnp.isfinite(function(point))

    batch = max(1, min(len(points), 2**20 // len(z)))
    if batch == len(points):
        found = jax.vmap(at)(points)
    else:
        found = jax.lax.map(at, points, batch_size=batch)
    return measured(function, Inexact.exact(jnp.asarray(z))), found[0], found[1].all(axis=0)
