"""FISTA (Beck and Teboulle, 2009), with the gradient restart of O'Donoghue and Candès (2015)."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxgap.model import Model
from jaxgap.numerics.descent import Point, climb, extrapolated, momentum_after
from jaxgap.numerics.tree import Array, select
from jaxgap.solvers.proximal_gradient import ProximalGradient


class State(NamedTuple):
    point: Point
    previous: Point
    momentum: Array
    rate: Array


class FISTA(ProximalGradient):
    """A proximal gradient step from y = x + (t − 1)/t⁺·(x − x⁻), with Nesterov's sequence t.

    Args:
        backtracking: whether to adapt the step size. Without it the step size is fixed.
        restart: whether to drop the momentum when it points uphill, which gives a linear rate wherever the
            problem has quadratic growth. Without it the step size never grows, as the O(1/k²) rate asks.
        step_size: as for `ProximalGradient`.

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -1.0])), jg.L1(0.5), jnp.eye(2))
        >>> jg.solve(problem, jg.FISTA()).params.round(3).tolist()
        [2.5, -0.5]
    """

    static = ("restart",)
    centres = scales = ProximalGradient.centres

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
        point = state.point
        previous = state.previous
        y, z = extrapolated((point.x, point.z), (previous.x, previous.z), state.momentum)
        ahead = Point(y, z, *model.oracle(z))
        inside = jnp.isfinite(ahead.value)  # Momentum can carry y out of the domain of f.
        new, rate = self._descend(model, select(inside, ahead, point), state.rate)
        restarts = ~inside | (self.restart & (climb(y, new.x, point.x) > 0))
        return State(new, point, momentum_after(state.momentum, restarts), rate)
