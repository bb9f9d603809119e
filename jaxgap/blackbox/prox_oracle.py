"""A function known by its values and the user's prox or conjugate, which give single cuts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgap import released
from jaxgap.blackbox.oracle import Oracle
from jaxgap.forms.protocols import Blockwise, Curvature, DualDomain, Proximable, Scalars
from jaxgap.numerics import rounding
from jaxgap.numerics.descent import scale_of
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact, eps, finite
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.tree import Array, constant, select
from jaxgap.proof.conjugates import inscribed_ball, oracles
from jaxgap.proof.conjugates.oracles import perturbed
from jaxgap.proof.protocols import Cut

_GROWTH = 64.0
_RETREATS = 50


class InscribedBall(NamedTuple):
    """The fields of a proved `inscribed_ball.Ellipsoid`, and two that only steer.

    Attributes:
        noise: the error of a cut's slope, relative to its largest entry.
        holds_zero: whether zero is in dom h*.
    """

    centre: Array
    radii: Array
    offset: Array
    noise: Array
    holds_zero: Array


class _Approach(NamedTuple):
    point: Array
    miss: Array
    """The wanted slope less the one at `point`."""
    step: Array


class _Retreat(NamedTuple):
    t: Array
    is_outside: Array
    count: Array


@released.formerly(room="ball")
class ProxOracle(Oracle, Proximable, DualDomain, Curvature, Blockwise):
    """h = `program`, with its user's `exact` prox(x, step), its `conjugated`, or both.

    `relaxed` is None, or the program without its constraints, which rounding may make a projection miss.
    """

    static = ("separable", "strongly_convex", "coercive", "constrained")
    has_rules = is_on_trust = False  # Its cuts are no tangents by autodiff.

    def __init__(
        self,
        program: Program,
        size: int,
        *,
        relaxed: Program | None,
        exact: Program | None,
        conjugated: Program | None,
        separable: bool,
        modulus: Array | None,
    ):
        self.program = program
        self.size = size
        self.relaxed = relaxed
        self.exact = exact
        self.conjugated = conjugated
        self.separable = separable
        self.modulus = modulus
        self.strongly_convex = modulus is not None
        self.constrained, self.coercive = True, self.strongly_convex
        self.ball: InscribedBall | None = None

    def _is_feasible(self, x: Array) -> Array:
        feasible = jnp.isfinite(self.program(x))
        if self.relaxed is None or self.exact is None:
            return feasible
        move = self.exact(x, jnp.asarray(eps() ** 2)) - x
        terms = jnp.where(move != 0, x, 0)  # An entry that the projection leaves alone widens nothing.
        return feasible | (
            jnp.linalg.norm(move) <= rounding.feasibility_tolerance(self.size) * jnp.linalg.norm(terms)
        )

    def value(self, x: Array) -> Array:
        return jnp.where(self._is_feasible(constant(x)), (self.relaxed or self.program)(x), jnp.inf)

    def value_with_error(self, x: Array) -> Inexact:
        value, error = measured(self.relaxed or self.program, Inexact.exact(x))
        return Inexact(jnp.where(self._is_feasible(x), value, jnp.inf), error)

    def gradient(self, x: Array) -> Array:
        return finite(jax.grad(self.relaxed or self.program)(perturbed(x)))

    def strong_convexity(self) -> Array:
        return self.modulus if self.strongly_convex else 0.0

    def missing_prox(self) -> str | None:
        if self.exact is not None:
            return None
        return "it was given a conjugate but no prox. Pass one too: Custom(fn, prox=lambda x, step: ...)."

    def prox(self, x: Array, step: Array) -> Array:
        if self.exact is None:
            raise ValueError(f"{self.describe()} has no prox: {self.missing_prox()}")
        if jnp.ndim(step):
            return self._one_prox(x, step, jnp.arange(self.size))
        p = self.exact(x, jnp.asarray(step, float))
        # A projection from afar is off by the rounding of the far point; a second one is not.
        if self.relaxed is None:
            return p
        return self.exact(p, jnp.asarray(eps() ** 2))

    def _one_prox(self, t: Array, step: Array, j: Array) -> Array:
        return jnp.vectorize(lambda t, step, j: self.prox(jnp.full(self.size, t), step)[j])(t, step, j)

    def scalars(self) -> Scalars | None:
        if not self.separable or self.exact is None:
            return None
        base = self.prox(jnp.zeros(self.size), 1.0)

        def value(t: Array, j: Array) -> Array:
            return self.value(base.at[j].set(t)) - self.value(base) * (1 - 1 / self.size)

        return Scalars(self._one_prox, jnp.vectorize(value), np.arange(self.size))

    # Single cuts.

    def _approach(self, u: Array, x: Array) -> tuple[Array, Array]:
        """Proximal steps of growing length on h − ⟨u,·⟩: the last point, and u less its slope.

        Where u is outside dom h*, the slope tends to the projection of u on it.
        """
        first = scale_of(x) / scale_of(u)

        def unfinished(now: _Approach) -> Array:
            misses = jnp.abs(now.miss).max() > 2 * eps() * jnp.abs(u).max()
            return misses & (now.step < _GROWTH * first / eps())

        def turn(now: _Approach) -> _Approach:
            p = self.exact(now.point + now.step * u, now.step)  # type: ignore[misc]
            moved = _Approach(p, (p - now.point) / now.step, _GROWTH * now.step)
            return select(jnp.isfinite(p).all(), moved, now._replace(miss=0 * now.point))

        end = lax.while_loop(unfinished, turn, _Approach(x, jnp.full_like(u, jnp.inf), first))
        return end.point, end.miss

    def touch(self, u: Array, x: Array) -> tuple[Cut, Inexact]:
        """A cut with about the slope `u`, if that is in dom h*, and the point where it touches."""
        if self.exact is None:
            assert self.conjugated is not None
            return oracles.by_conjugate(self.conjugated, u), Inexact.exact(x)
        q = self._approach(u, x)[0]
        step = scale_of(q) / scale_of(u)
        return oracles.by_prox(self.relaxed or self.program, self.exact, q + step * u, step)

    def cut(self, u: Array, x: Array) -> Cut:
        form, u, x = constant((self, u, x))
        if self.exact is not None:  # A slope outside dom h* would send the point to infinity.
            u = u - form._approach(u, x)[1]
        return form.touch(u, x)[0]

    def conjugate(self, u: Array) -> Array:
        if self.conjugated is not None:
            return self.conjugated(u)
        return super().conjugate(u)

    # Boxes of slopes.

    def _share(self, u: Inexact, ball: InscribedBall) -> Array:
        return (
            2 * inscribed_ball.length(self, u.error + 4 * ball.noise * jnp.abs(u.value).max(), ball.radii)
            + 4 * eps()
        )

    def conjugate_bound(self, split: Inexact, x: Array) -> Array:
        form, u, x = constant((self, split, x))
        if (ball := form.ball) is None:
            return oracles.by_strong_convexity(u, *form.touch(u.value, x), form.strong_convexity())
        share = jnp.minimum(form._share(u, ball), 0.5)
        cut = form.touch((u.value - share * ball.centre) / (1 - share), x)[0]
        proved = inscribed_ball.Ellipsoid(ball.centre, ball.radii, ball.offset)
        return inscribed_ball.conjugate_bound(form, u, cut, proved, share)

    def max_feasible_step(self, inside: Inexact, target: Inexact, x: Array) -> Array:
        form, inside, target, x = constant((self, inside, target, x))
        if (ball := form.ball) is None:
            return jnp.ones(())
        widest = Inexact(*(jnp.maximum(jnp.abs(a), jnp.abs(b)) for a, b in zip(inside, target, strict=True)))
        share = jnp.minimum(1.5 * form._share(widest, ball), 0.75)
        start, end = ((u.value - share * ball.centre) / (1 - share) for u in (inside, target))

        def is_inside(t: Array) -> Array:
            return jnp.isfinite(form.conjugate(start + t * (end - start)))

        def next_bit(i: Array, t: Array) -> Array:
            further = t + 0.5 ** (i + 1)
            return jnp.where(is_inside(further), further, t)

        if self.exact is None:
            bisected = lax.fori_loop(0, np.finfo(start.dtype).nmant, next_bit, jnp.zeros(()))
            return jnp.where(is_inside(1.0), 1, bisected)

        def retreat(now: _Retreat) -> _Retreat:
            """A step of Newton's method on the distance to dom h*, which never passes the boundary."""
            normal = form._approach(start + now.t * (end - start), x)[1]
            outside = inscribed_ball.length(form, normal, ball.radii) > share / 8
            back = jnp.vdot(normal, normal) / jnp.maximum(jnp.vdot(normal, end - start), 0)
            return _Retreat(jnp.where(outside, jnp.fmax(now.t - back, 0), now.t), outside, now.count + 1)

        def unfinished(now: _Retreat) -> Array:
            return now.is_outside & (now.t > 0) & (now.count < _RETREATS)

        return lax.while_loop(unfinished, retreat, _Retreat(jnp.ones(()), jnp.bool_(True), jnp.int32(0))).t

    def interior_slope(self, scale: Array) -> Array:
        if self.coercive or self.ball is None:
            return jnp.zeros(self.size)
        centre = self.ball.centre
        shrink = jnp.fmin(jnp.linalg.norm(scale) / jnp.linalg.norm(centre), 1)
        return jnp.where(self.ball.holds_zero, shrink, 1) * centre

    def describe(self, x: str = "x") -> str:
        return f"a {'separable ' * self.separable}custom function of {x}"

    def method(self) -> str:
        if self.exact is None:
            return "no prox, conjugate from the user"
        return "prox from the user, conjugate by cuts from that prox"

    def assumptions(self) -> list[str]:
        given = {"prox": self.exact, "conjugate": self.conjugated, "strong convexity": self.modulus}
        names = [name for name, part in given.items() if part is not None]
        return super().assumptions() + [f"its {name} is exact (probed)" for name in names]
