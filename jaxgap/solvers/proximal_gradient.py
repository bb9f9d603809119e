"""The proximal gradient method."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.forms.protocols import Curvature
from jaxgap.model import Model
from jaxgap.numerics import descent, inputs
from jaxgap.numerics.descent import Point
from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array
from jaxgap.solvers.base import Solver

_POWER_STEPS = 100


class State(NamedTuple):
    point: Point
    rate: Array


class ProximalGradient(Solver):
    """x⁺ = prox_{γg}(x − γ·Aᵀ∇f(Ax)).

    Args:
        backtracking: whether to adapt γ at each step, up as well as down. Without it γ is fixed.
        step_size: γ, or its first value. The default is 1/(L‖A‖²) for a loss of known smoothness L, and else
            comes from the curvature at the start.

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -1.0])), jg.L1(0.5), jnp.eye(2))
        >>> jg.solve(problem, jg.ProximalGradient()).params.round(3).tolist()
        [2.5, -0.5]
    """

    static: ClassVar[tuple[str, ...]] = ("backtracking",)
    growth = 1.1
    """Where the curvature falls, backtracking alone would keep a step that is too short."""

    @own_rules
    def __init__(self, *, backtracking: bool = True, step_size: Array | None = None):
        self.backtracking = backtracking
        if step_size is None:
            self.step_size = None
        else:
            self.step_size = inputs.non_negative(step_size, "step_size")

    @property
    def centres(self) -> bool:  # type: ignore[override]
        """A step size of the user's is in the user's units."""
        return self.step_size is None

    scales = centres  # type: ignore[assignment]

    def init(self, model: Model, x: Array, w: Array | None) -> State:
        point = model.point(x)
        return State(point, self._first_rate(model, point))

    def step(self, model: Model, state: State) -> State:
        return State(*self._descend(model, state.point, state.rate))

    def params(self, model: Model, state: State) -> Array:
        return state.point.x

    def _descend(self, model: Model, start: Point, rate: Array) -> tuple[Point, Array]:
        slope = model.A.adjoint(start.w)
        if not self.backtracking:
            return model.point(model.g.prox(start.x - rate * slope, rate)), rate
        return descent.backtrack(model.oracle, model.A.apply, model.g.prox, start, slope, self.growth * rate)

    def _first_rate(self, model: Model, point: Point) -> Array:
        if self.step_size is not None:
            return jnp.asarray(self.step_size)
        if self.backtracking:
            return first_rate(model, point, 2)
        smoothness = Curvature.of(model.f).smoothness()
        if smoothness is None:
            return first_rate(model, point, _POWER_STEPS)
        return descent.bounded(1 / (smoothness * spectral_bound(model)))


def _top_eigenvalue(model: Model, curvature: Callable[[Array], Array], steps: int) -> Array:
    """Of AᵀHA, from below, by power iteration."""

    def product(v: Array) -> Array:
        return model.A.adjoint(curvature(model.A.apply(v)))

    start = 0.5 + jnp.sin(1.0 + jnp.arange(model.A.shape[1]) ** 2.0)
    return descent.top_eigenvalue(product, start, steps)


def spectral_bound(model: Model) -> Array:
    """‖A‖², with a margin for what power iteration leaves."""
    return 1.02 * jnp.nan_to_num(_top_eigenvalue(model, lambda v: v, _POWER_STEPS))


def first_rate(model: Model, point: Point, steps: int) -> Array:
    """The inverse of the largest curvature of f∘A at `point`; where f is flat there, of AᵀA."""
    top = 1.02 * _top_eigenvalue(model, jax.linearize(model.f.gradient, point.z)[1], steps)
    flat = jnp.sum(model.A.norms() ** 2)
    return descent.bounded(1 / jnp.where(jnp.isfinite(top) & (top > 0), top, jnp.where(flat > 0, flat, 1)))
