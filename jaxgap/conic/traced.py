"""A small program under a trace: one loop of dense steps, and one of proofs. Neither is traced twice."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgap.conic import evidence, interior_point, path, rays
from jaxgap.conic.arrays import Arrays
from jaxgap.conic.evidence import Proved
from jaxgap.conic.loops import either, repeat
from jaxgap.conic.request import Answer, Request
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.tree import Array, real
from jaxgap.proof.conic.minorant import minorant

_AT_THE_END = 0
_AT_THE_CENTRE = 1
_FARKAS = 4
_KINDS = 5
"""The proofs: by the last iterate, by the central one with each of three spreads, and of infeasibility."""


class _Proofs(NamedTuple):
    best: Proved
    is_empty: Array
    tried: Array


def answer(arrays: Arrays, request: Request, z: list[Array]) -> Answer:
    """The dense method's answer. Each member of a batch starts with the proof that is likely to suit it."""
    program = arrays.program
    end = path.follow(arrays, request, path.first(arrays, request, z))
    value = arrays.value(end.point, end.at)
    is_zero = abs(value) <= request.zero
    first = jnp.where(end.has_arrived, jnp.where(is_zero, _AT_THE_END, _AT_THE_CENTRE), _FARKAS)

    farkas = end.point.y / abs(end.point.y).max(initial=np.finfo(real()).tiny)
    farkas = farkas * (1 + eps() ** 0.8 * arrays.identity)  # Rounding may have put it on its cone's edge.
    # The box stands for the limits on single variables, so they need no multipliers.
    beyond_box = jnp.where(arrays.box.rows, 0, 1.0)
    if request.imposed is not None:
        farkas = jnp.where(request.imposed.array, 0, farkas)

    def attempt(so_far: _Proofs) -> _Proofs:
        kind = (first + so_far.tried) % _KINDS
        is_farkas = kind == _FARKAS
        point = either(end.has_arrived & (kind != _AT_THE_END) & ~is_farkas, end.central, end.point)
        point = point._replace(y=jnp.where(is_farkas, farkas * beyond_box, point.y * arrays.has_objective))
        asked = either(kind == _AT_THE_END, request.deeper(arrays.is_curved).gap(value), request.gap(value))
        mu = interior_point.complementarity(arrays, point)
        mu = jnp.maximum(mu, asked / (8 * arrays.degree)) * arrays.has_objective
        spread = jnp.asarray(np.roll(evidence.spreads(), 1))[jnp.clip(kind, 0, 3)]
        found = evidence.with_margins(arrays, point, end.at, jnp.where(is_farkas, 0, mu), spread)

        # Without its objective a program has the minimum zero, unless no point is feasible.
        below = minorant(program.replace(weights=program.weights * ~is_farkas), found)
        distance = evidence.far() * evidence.extent(arrays, end.at, below, point.v)
        is_empty = is_farkas & (evidence.by_box(arrays, below, point.v, distance).nearby > 0)
        lower_bound, _ = evidence.by_norm(program, below)
        proved = Proved.by(program, below, jnp.where(is_farkas, -np.inf, lower_bound))
        is_better = is_empty | (proved.lower_bound > so_far.best.lower_bound)
        is_better |= ~is_farkas & (so_far.best.lower_bound == -np.inf)
        return _Proofs(either(is_better, proved, so_far.best), is_empty, so_far.tried + 1)

    def is_wanted(so_far: _Proofs) -> Array:
        return (so_far.tried < _KINDS) & ~so_far.is_empty & (so_far.best.lower_bound == -np.inf)

    proofs = repeat(is_wanted, attempt, _Proofs(Proved.nothing(program), np.False_, np.int32(0)), traced=True)
    ray = None
    if arrays.may_be_unbounded:
        ray = rays.traced_ray(arrays, jnp.where(end.has_arrived, 0, end.point.v - end.central.v))

    return Answer(
        point=end.point._replace(y=jnp.where(proofs.is_empty, farkas, end.point.y * arrays.has_objective)),
        spare=end.central.v,
        value=jnp.where(end.has_arrived, value, np.inf),
        proved=proofs.best,
        is_convex=evidence.is_convex(arrays, end.point, end.at, proofs.best),
        is_empty=proofs.is_empty,
        ray=ray,
        steps=end.steps,
        units=arrays.units,
    )
