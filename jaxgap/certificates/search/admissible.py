"""Where to take cuts of f, so that their residual along the free directions can be cancelled exactly."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.certificates.search import class_intercepts, enclosure, intercept
from jaxgap.certificates.search.free import FreeColumns
from jaxgap.certificates.search.newton import Landing, newton
from jaxgap.forms.multinomial import MultinomialLoss
from jaxgap.forms.protocols import Certifiable
from jaxgap.model import Model
from jaxgap.numerics import rounding
from jaxgap.numerics.tree import Array
from jaxgap.operators import Operator
from jaxgap.proof.cuts import Aim
from jaxgap.proof.fenchel import hull
from jaxgap.proof.fenchel.free import Admissible, uncancelled

_ATTEMPTS = 5


class Found(NamedTuple):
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
    elif isinstance(f, MultinomialLoss) and class_intercepts.applies(f, model.A, block):
        admissible, end = class_intercepts.at_tangent(block, f, z)
    else:
        landing = newton(block, model.A, f.gradient, z, None, f.separable)
        admissible, end = _cancel(f, model.A, block, Aim, landing), landing.z
    is_far = jnp.abs(end - z).max() > 1 + jnp.abs(z).max()
    return Found(admissible, is_far | (admissible.cut.offset == jnp.inf))


def _admissible_near(model: Model, block: FreeColumns | None, w: Array, z: Array) -> Admissible:
    """A cut of f, touching near `z`, whose slope is the projection of `w` onto the admissible slopes."""
    f = Certifiable.of(model.f)
    if block is None or not block.cancellable:
        return uncancelled(f, block, Aim(z, w))

    def slope(shift: Array) -> Array:
        return f.cut(w + shift, z).slope.value

    if block.levels is not None:
        return enclosure.near(block, block.levels, f, slope, z)
    landing = newton(block, model.A, slope, jnp.zeros_like(w), z, f.separable)
    return _cancel(f, model.A, block, lambda shift: Aim(z, w + shift), landing)


class _Attempt(NamedTuple):
    hull: hull.Hull
    distance: Array
    count: Array


def _cancel(
    f: Certifiable, A: Operator, block: FreeColumns, aim: Callable[[Array], Aim], landing: Landing
) -> Admissible:
    """Widens a stencil around the landing until the hull of its cuts has room for the middle's residual."""
    z, directions, noise, origin = landing
    origin = rounding.finite(origin)

    def aim_after(step: Array) -> Aim:
        return aim(z + block.apply(A, step))

    def widen(attempt: _Attempt) -> _Attempt:
        stencil = hull.Stencil(directions, attempt.distance, origin)
        found = hull.surround(f, A, block, aim_after, stencil)
        return _Attempt(found, jnp.fmax(16 * attempt.distance, 6 * (found.size + noise)), attempt.count + 1)

    def too_narrow(attempt: _Attempt) -> Array:
        has_room = attempt.hull.margin >= attempt.hull.size
        return (attempt.count == 0) | ((attempt.count < _ATTEMPTS) & ~has_room)

    first = _Attempt(hull.Hull.empty(z), 6 * noise, jnp.int32(0))
    return hull.cancelled(jax.lax.while_loop(too_narrow, widen, first).hull)
