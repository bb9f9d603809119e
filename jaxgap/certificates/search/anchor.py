"""The anchor: a cut of f whose −Aᵀw lies well inside the domain of g*.

Any other cut becomes feasible when mixed with enough of it. For a loss that is bounded below, under a norm,
the anchor is w = 0 and mixing is dual rescaling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.certificates.search.admissible import admissible_tangent
from jaxgap.certificates.search.free import FreeColumns
from jaxgap.forms.protocols import Certifiable, DualDomain
from jaxgap.model import Model
from jaxgap.numerics import descent
from jaxgap.numerics.rounding import Inexact, eps
from jaxgap.numerics.tree import Array, select
from jaxgap.proof.fenchel import bound
from jaxgap.proof.fenchel.bound import Anchor

_STEPS_ON_F = (12, 768)
"""In the first round of a descent on f, and in the last."""
_ROOM = 3
"""So many times its slopes must still be feasible for an anchor to be well inside."""
_FIRST_ROUND = 100


class _Round(NamedTuple):
    number: Array
    anchor: Anchor


def _start(model: Model, x: Array) -> tuple[Array, Array]:
    """Zero, unless f is infinite there; and its image."""
    z = jnp.zeros(model.A.shape[0])
    if model.f.closed_form and not model.f.constrained:
        return jnp.zeros_like(x), z
    finite = jnp.isfinite(model.f.value(z))
    return jax.lax.cond(finite, lambda: (jnp.zeros_like(x), z), lambda: (x, model.A.apply(x)))


def from_loss(model: Model, block: FreeColumns | None, x: Array) -> Anchor:
    """The anchor near the bottom of f alone, where w is zero or small."""
    f, g = model.atoms()
    if f.bounded_below:
        return bound.anchor_at_zero(f, g, block)
    bottom = _descended(model, _start(model, x)[1])
    admissible = admissible_tangent(model, block, bottom).admissible
    return bound.anchor_at(g, model.A, admissible, jnp.zeros_like(x))


class _Descent(NamedTuple):
    z: Array
    steps: Array
    """The most that the next round may take."""
    has_arrived: Array


def _descended(model: Model, z: Array) -> Array:
    """Descends on f from `z`, until −Aᵀw is well inside dom g*.

    |Aⱼᵀw| ≤ ‖Aⱼ‖·‖w‖ tells how small a w is surely small enough. A loss that couples its entries may take
    thousands of steps to get there, so after each round a pass over A looks at the slopes themselves.
    """
    g = Certifiable.of(model.g)
    zeros = jnp.zeros(g.size)

    def share_inside(u: Inexact) -> Array:
        """The largest share of `u` that is in dom g*; none, where that is dear to find."""
        if not g.closed_form:
            return jnp.zeros(())
        origin = g.dual_split(Inexact.exact(zeros), zeros)
        return DualDomain.of(g).max_feasible_step(origin, g.dual_split(u, zeros), zeros)

    size = jnp.linalg.norm(model.f.gradient(z))
    small = size * jnp.maximum(eps() ** 0.75, share_inside(Inexact(zeros, size * model.A.norms())) / 16)

    def is_small(point: descent.Point) -> Array:
        return ~(jnp.linalg.norm(point.w) > small)

    def has_room(point: descent.Point) -> Array:
        return share_inside(Inexact.exact(-_ROOM * model.A.adjoint(point.w))) > 0.99

    def one_round(last: _Descent) -> _Descent:
        end = descent.minimise(model.oracle, lambda z, _: z, last.z, is_small, last.steps)
        has_arrived = jax.lax.cond(is_small(end), lambda _: jnp.bool_(True), has_room, end)
        return _Descent(end.x, 2 * last.steps, has_arrived)

    def unfinished(last: _Descent) -> Array:
        return ~last.has_arrived & (last.steps <= _STEPS_ON_F[1])

    return jax.lax.while_loop(unfinished, one_round, _Descent(z, _STEPS_ON_F[0], jnp.bool_(False))).z


def from_weaker_penalty(model: Model, block: FreeColumns | None, x: Array, fallback: Anchor) -> Anchor:
    """The anchor at the minimum of f(Ax) + ρ·g(x) + (1 − ρ)·⟨s, x⟩, with ρ < 1.

    There −Aᵀw is a mix of a slope of g and its interior slope s, so it is inside. This serves where f is
    unbounded below, and where zero is on the edge of dom g*, as it is for a cone. Each round tries harder,
    on a problem closer to the real one, in case the weaker one is unbounded.
    """
    f = model.f
    g = model.g
    A = model.A
    if not f.smooth or g.missing_prox() is not None:
        return fallback
    x, z = _start(model, x)
    norms = A.norms()
    # With a separable g each coordinate can be scaled by its column, which speeds the descent.
    unit = 1 / jnp.where(norms > 0, norms, 1) if g.separable else 1.0
    size = jnp.linalg.norm(f.gradient(z))

    def attempt(last: _Round) -> _Round:
        turn = last.number
        weight = 1 - 0.5 ** (turn + 1.0) if g.coercive else 0.5
        scale = jnp.where(norms > 0, norms, 1) * jnp.where(size > 0, size, 1) / 8
        scale *= (0.7 if f.quadratic else 0.25) ** turn
        pull = (1 - weight) * DualDomain.of(g).interior_slope(scale)

        def oracle(y: Array) -> tuple[Array, Array]:
            point = model.point(unit * y)
            return point.value + jnp.vdot(pull, point.x), unit * (A.adjoint(point.w) + pull)

        def prox(y: Array, rate: Array) -> Array:
            return g.prox(unit * y, weight * rate * unit**2) / unit

        steps = _FIRST_ROUND * 2**turn
        end = unit * descent.minimise(oracle, prox, x / unit, lambda _: jnp.bool_(False), steps).x
        admissible = admissible_tangent(model, block, A.apply(end)).admissible
        return _Round(turn + 1, bound.anchor_at(Certifiable.of(g), A, admissible, end, scale))

    # With more columns than rows there is often no interior at all, so less is spent on the search.
    rounds = 5 if A.shape[1] > A.shape[0] else 8
    if g.strongly_convex:  # Any admissible tangent is an anchor, so more steps would not help.
        rounds = 2
    if g.coercive:
        unfound = fallback
    else:
        unfound = fallback._replace(conjugate_bound=fallback.conjugate_bound + jnp.inf)

    def unfinished(last: _Round) -> Array:
        return (last.number < rounds) & ~last.anchor.feasible

    found = jax.lax.while_loop(unfinished, attempt, _Round(jnp.int32(0), unfound)).anchor
    return select(found.feasible, found, fallback)


def mixing_weight(model: Model, anchor: Anchor, point: bound.DualPoint, x: Array) -> Array:
    """The largest share of `point` in a mix with the anchor that is still feasible."""
    longest = DualDomain.of(model.g).max_feasible_step(anchor.split, point.split, x)
    return jnp.where(anchor.feasible, longest, 1)
