"""A user's own classes, written as the manual of release 0.1.0 says: mostly copies of that release's own.

Do not update their imports or hooks. That they run as they are is what is tested.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxgap.functions.arithmetic import rounded, show
from jaxgap.functions.form import Cut, Form, GroupNorms
from jaxgap.functions.kinked import Kinked
from jaxgap.functions.norms import Gauge, conjugate_exponent
from jaxgap.functions.projections import length, onto_ball, onto_simplex
from jaxgap.functions.separable import Interval, Separable, mask
from jaxgap.functions.sets import Compact

from jaxgap.functions import calculus, maps
from jaxgap.functions.base import Function
from jaxgap.functions.penalties import Penalty
from jaxgap.model import Model
from jaxgap.numerics import rounding
from jaxgap.numerics.descent import Point, next_momentum
from jaxgap.numerics.rounding import Inexact, growth, leeway
from jaxgap.numerics.tree import Array, Layout, namespace, real, select
from jaxgap.solvers.base import Solver
from jaxgap.solvers.proximal_gradient import ProximalGradient

ELEMENTARY = 24
_NEWTON_STEPS = 7


class State(NamedTuple):
    point: Point
    previous: Point
    momentum: Array
    rate: Array


class FISTA(ProximalGradient):
    static = ("restart",)

    def __init__(self, *, backtracking: bool = True, restart: bool = True, step_size: Array | None = None):
        super().__init__(backtracking=backtracking, step_size=step_size)
        self.restart = restart

    @property
    def growth(self) -> float:  # type: ignore[override]
        return 1.02 if self.restart else 1.0

    def init(self, model: Model, x: Array, w: Array | None) -> Any:
        point, rate = super().init(model, x, w)
        return State(point, point, jnp.ones(()), rate)

    def step(self, model: Model, state: Any) -> Any:
        point, previous, momentum = state.point, state.previous, next_momentum(state.momentum)
        inertia = (state.momentum - 1) / momentum
        z = point.z + inertia * (point.z - previous.z)
        ahead = Point(point.x + inertia * (point.x - previous.x), z, *model.oracle(z))
        inside = jnp.isfinite(ahead.value)  # Momentum can carry y out of the domain of f.
        new, rate = self._descend(model, select(inside, ahead, point), state.rate)
        uphill = jnp.vdot(ahead.x - new.x, new.x - point.x) > 0
        return State(new, point, jnp.where(~inside | (self.restart & uphill), 1, momentum), rate)


class TotalVariation(Penalty):
    def _unit(self, layout: Layout) -> Form:
        if layout.size == 1:
            return Kinked(1)
        is_line = max(layout.shape) == math.prod(layout.shape)
        M = maps.Differences(layout.size) if is_line else maps.grid_differences(layout.shape)
        return calculus.composed(Kinked(M.shape[0], left=-1.0, right=1.0, roundings=0), M)


def _newton(update: Callable[[Array], Array], start: Array) -> Array:
    frozen = lambda _, t: jax.lax.stop_gradient(update(t))
    return update(jax.lax.fori_loop(0, _NEWTON_STEPS, frozen, jax.lax.stop_gradient(start)))


def exponential_prox(b: Array, step: Array) -> Array:
    log_step = jnp.log(jnp.maximum(step, np.finfo(real()).tiny))

    def update(t: Array) -> Array:
        pull = jnp.exp(t + log_step)
        return t - (t + pull - b) / (1 + pull)

    # Both starts are to the right of the root, from where Newton's method is monotone.
    return _newton(update, jnp.where(b + log_step > 1, jnp.log(jnp.maximum(b + log_step, 1)) - log_step, b))


def x_log_x(p: Array) -> Array:
    return p * jnp.log(jnp.where(p > 0, p, 1))


class Weighted(Separable):
    static = ("roundings",)
    smooth = True
    centred = False
    bounded_below = True

    def __init__(self, y: Array, weights: Array = 1.0):
        self.y, self.weights, self.size, self.roundings = y, weights, len(y), 1
        self.affine = mask(namespace(weights).equal(weights, 0))

    def _per_weight(self, u: Array) -> Array:
        return u / jnp.where(self.weights == 0, 1, self.weights)


class PoissonLoss(Weighted):
    def _mean(self, x: Array) -> Array:
        return jnp.exp(jnp.where(self.weights == 0, 0, x))

    def terms(self, x: Array) -> Array:
        return self.weights * (self._mean(x) - self.y * x)

    def gradient(self, x: Array) -> Array:
        return self.weights * (self._mean(x) - self.y)

    def terms_above(self, x: Inexact) -> Array:
        mean = self._mean(x.value)
        error = mean * (jnp.expm1(x.error) + growth(ELEMENTARY + self.roundings))
        error += self.y * (x.error + growth(self.roundings + 5) * jnp.abs(x.value))
        return self.terms(x.value) + self.weights * error * (1 + growth(2 * ELEMENTARY))

    def slopes(self) -> Interval:
        high = namespace(self.weights).where(self.weights == 0, 0.0, np.inf)
        return rounded(-self.weights * self.y, self.roundings + 2), Inexact(high, 0.0)

    def _rate(self, u: Array) -> Array:
        return self._per_weight(u) + self.y

    def conjugate_terms(self, u: Array) -> Array:
        rate = jnp.maximum(self._rate(u), 0)
        return self.weights * (x_log_x(rate) - rate)

    def conjugate_above(self, u: Inexact) -> Array:
        rate, size = self._rate(u.value), self._per_weight(jnp.abs(u.value)) + self.y
        doubt = (self._per_weight(u.error) + growth(self.roundings + 4) * size) * (1 + growth(16))

        def above(end: Array) -> Array:
            entropy = x_log_x(end)
            return entropy - end + growth(ELEMENTARY + self.roundings) * (jnp.abs(entropy) + end)

        # A convex function is largest at an end of the interval.
        return self.weights * jnp.maximum(*(above(jnp.maximum(rate + d, 0)) for d in (-doubt, doubt)))

    def maximiser(self, u: Array) -> Array:
        return jnp.log(jnp.maximum(self._rate(u), np.finfo(real()).tiny))

    def prox(self, x: Array, step: Array) -> Array:
        s = step * self.weights
        return jnp.where(s == 0, x, exponential_prox(x + s * self.y, s))

    def describe(self, x: str = "x") -> str:
        return f"Σ wⱼ·(exp(({x})ⱼ) − yⱼ·({x})ⱼ)"


class PNorm(Gauge):
    static = ("p",)

    def __init__(self, size: int, p: float, weights: Array = 1.0):
        self.size, self.p, self.weights = size, p, weights

    def lengths(self, x: Array, *, dual: bool = False) -> Array:
        return length(x, conjugate_exponent(self.p) if dual else self.p)

    def accuracy(self) -> float:
        # A rounded exponent moves the norm by at most log(size) roundings.
        powers = 0 if self.p in (1, 2, np.inf) else 40 + 4 * float(np.log(self.size))
        return growth(rounding.depth(self.size) + 8 + powers)

    def project(self, u: Array, step: Array) -> Array:
        return onto_ball(u, step * self.weights, conjugate_exponent(self.p))

    def group_norms(self) -> GroupNorms | None:
        return GroupNorms(np.zeros(self.size, int), self.weights) if self.p == 2 else None

    def describe(self, x: str = "x") -> str:
        return f"{show(self.weights, 'λ')}·‖{x}‖_{self.p:g}"


class UnitSimplex(Compact):
    def __init__(self, size: int):
        self.size = size

    def value(self, x: Array) -> Array:
        inside = (x.min() >= 0) & (jnp.abs(rounding.blocked_sum(x) - 1) <= leeway(self.size))
        return jnp.where(inside, 0.0, jnp.inf)

    def prox(self, x: Array, step: Array) -> Array:
        return onto_simplex(x)

    def conjugate(self, u: Array) -> Array:
        return u.max()

    def ceiling(self, witness: Inexact, x: Array) -> Array:
        return witness.upper.max()

    def describe(self, x: str = "x") -> str:
        return f"[{x} in the simplex]"


class HalfSquare(Form):
    """‖x‖²/2, on the base class itself."""

    closed_form = True
    bounded_below = True

    def __init__(self, size: int):
        self.size = size

    def value(self, x: Array) -> Array:
        return jnp.sum(x**2) / 2

    def prox(self, x: Array, step: Array) -> Array:
        return x / (1 + step)

    def cut(self, u: Array, x: Array) -> Cut:
        return Cut(Inexact.exact(u), self.ceiling(Inexact.exact(u), x))

    def reach(self, inside: Inexact, target: Inexact, x: Array) -> Array:
        return jnp.ones(())

    def ceiling(self, witness: Inexact, x: Array) -> Array:
        return rounding.total(witness.magnitude**2 / 2).upper

    def describe(self, x: str = "x") -> str:
        return f"‖{x}‖²/2"


class Own(Function):
    """The public face of one of the forms above."""

    def __init__(self, form: Form):
        self.own = form

    def form(self, layout: Layout) -> Form:
        return self.own


class Descent(Solver):
    """The least that a solver can be: `prepare` with `require`, `init` and `step`."""

    def prepare(self, model: Model, x: Array) -> "Descent":
        self.require(model.f.smoothness() is not None, "a known smoothness", "Use FISTA.")
        return self.replace(rate=1 / (model.f.smoothness() * jnp.sum(model.A.norms() ** 2)))

    def init(self, model: Model, x: Array, w: Array | None) -> Point:
        return model.point(x)

    def step(self, model: Model, state: Point) -> Point:
        slope = model.A.adjoint(model.f.gradient(state.z))
        return model.point(model.g.prox(state.x - self.rate * slope, self.rate))
