"""Where to take cuts of f, so that their residual along the free directions can be cancelled exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.certificates.search import enclosure, intercept
from jaxgap.certificates.search.free import FreeColumns
from jaxgap.certificates.search.newton import newton, slope_of_cut
from jaxgap.forms.protocols import Certifiable
from jaxgap.model import Model
from jaxgap.numerics import rounding
from jaxgap.numerics.tree import Array
from jaxgap.operators import Operator
from jaxgap.proof.cuts import Aim
from jaxgap.proof.fenchel import hull
from jaxgap.proof.fenchel.free import Admissible, uncancelled
from jaxgap.proof.protocols import Cut

_ATTEMPTS = 5


class Found(NamedTuple):
    """A cut of f whose residual along the free directions is zero. Its offset is +inf if none was found."""

    admissible: Admissible
    receding: Array = False
    """Whether the minimum along the free directions was far away or not found: a sign of `NO_MINIMISER`."""


def candidates(model: Model, block: FreeColumns | None, z: Array, w: Array | None) -> list[Found]:
    """The cuts that are worth a bound at z = Ax, given a solver's dual point `w`. The main one is first."""
    f = model.f
    if not f.smooth:
        return [Found(_admissible_near(model, block, f.gradient(z) if w is None else w, z))]
    tangent = admissible_tangent(model, block, z)
    if w is None or not (f.closed_form or block is None):
        return [tangent]
    return [tangent, Found(_admissible_near(model, block, w, z))]


def admissible_tangent(model: Model, block: FreeColumns | None, z: Array) -> Found:
    """The tangent of a smooth f at `z`, or at its minimum along the free directions from there."""
    f = Certifiable.of(model.f)
    if block is None or not block.cancellable:
        return Found(uncancelled(f, block, Aim(z)))
    if block.levels is not None:
        admissible, end = enclosure.at_tangent(block, block.levels, f, z)
    elif intercept.applies(f, model.A, block):
        admissible, end = intercept.at_tangent(block, model.A, f, z)
    else:
        admissible, end = by_hull(f, model.A, block, Aim(z))
    is_far = jnp.abs(end - z).max() > 1 + jnp.abs(z).max()
    return Found(admissible, is_far | (admissible.cut.offset == jnp.inf))


def _admissible_near(model: Model, block: FreeColumns | None, w: Array, z: Array) -> Admissible:
    """A cut of f, touching near `z`, whose slope is the projection of `w` onto the admissible slopes."""
    f = Certifiable.of(model.f)
    if block is None or not block.cancellable:
        return uncancelled(f, block, Aim(z, w))
    if block.levels is not None:
        return enclosure.near(block, block.levels, f, w, z)
    return by_hull(f, model.A, block, Aim(z, w))[0]


class _Attempt(NamedTuple):
    hull: hull.Hull
    distance: Array
    count: Array


def by_hull(
    f: Certifiable, A: Operator, block: FreeColumns, aim: Aim, kind: type[hull.Cuts] = hull.Cuts
) -> tuple[Admissible, Array]:
    """Returns an admissible mix of cuts of this `kind` near `aim`, and where Newton's method has landed.

    That moves the point of a tangent, or else a shift of the slope. A stencil around the landing is then
    widened until the hull of its cuts has room for the middle's residual.
    """
    cuts = kind(f, A, block)
    z, w = aim
    if w is None:
        landing = newton(block, A, f.gradient, z, None, f.separable)
    else:
        landing = newton(block, A, slope_of_cut(f, w, z), jnp.zeros_like(w), z, f.separable)

    def aim_after(step: Array) -> Aim:
        moved = landing.z + block.apply(A, step)
        return Aim(moved) if w is None else Aim(z, w + moved)

    def widen(attempt: _Attempt) -> _Attempt:
        stencil = hull.Stencil(landing.directions, attempt.distance, rounding.finite(landing.origin))
        found = hull.surround(cuts, aim_after, stencil)
        distance = jnp.fmax(16 * attempt.distance, 6 * (found.size + landing.noise))
        return _Attempt(found, distance, attempt.count + 1)

    def too_narrow(attempt: _Attempt) -> Array:
        has_room = attempt.hull.margin >= attempt.hull.size
        return (attempt.count < _ATTEMPTS) & ~has_room

    # The loop starts from a hull that proves nothing, whose margin of −inf asks for a first attempt.
    infinity = jnp.full((), jnp.inf, z.dtype)
    untried = hull.Hull(Admissible(Cut(cuts.blank(), infinity), infinity), infinity, -infinity)
    end = jax.lax.while_loop(too_narrow, widen, _Attempt(untried, 6 * landing.noise, jnp.int32(0)))
    return end.hull.admissible, landing.z
