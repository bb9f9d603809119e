"""Mehrotra's predictor-corrector method, for an f and a g that are both piecewise quadratic.

Its number of steps hardly depends on the scaling of the data, which can hold dual coordinate ascent up for
millions of epochs. Each step factors a matrix whose side is the shorter side of A.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp

from jaxgap.forms.protocols import Dualisable
from jaxgap.model import Model
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.scalar import one_by_one
from jaxgap.numerics.tree import Array, select
from jaxgap.operators.columns import Columns
from jaxgap.operators.packed import pack
from jaxgap.solvers.base import Solver
from jaxgap.solvers.primal_recovery import PrimalRecovery, has_primal_recovery, proximal_weight
from jaxgap.subsolvers.barrier import Barrier, cholesky_solver, complementarity, mehrotra_step


class Best(NamedTuple):
    x: Array
    w: Array
    objective: Array
    estimate: Array


class State(NamedTuple):
    """The `loss` is at a point that tends to Ax, and the `penalty` at x."""

    loss: Barrier
    penalty: Barrier
    best: Best


class SeparableInteriorPoint(Solver):
    """Newton's method on Aᵀw + s = 0, for slopes w of f at Ax and s of g at x, with the kinks smoothed less
    at each step. f and g are `PiecewiseQuadratic`, and g is strongly convex but for free coordinates, or
    else A is tall."""

    static = ("tall",)
    tall: bool
    lines: Columns
    """The rows of a tall A, the columns of a wide one."""

    def prepare(self, model: Model, x: Array) -> Self:
        tall = model.A.shape[0] >= model.A.shape[1]
        return self.replace(tall=tall, lines=pack(model.A, transposed=tall, widen=False))

    def init(self, model: Model, x: Array, w: Array | None) -> State:
        f = model.f.as_piecewise()
        level = Barrier.level(f, 0.0)
        loss = Barrier.start(f, jnp.zeros(f.size), level)
        penalty = Barrier.start(model.g.as_piecewise(), jnp.zeros_like(x), level)
        best = self._rate(model, x, model.f.gradient(self._apply(x)) if w is None else w, jnp.inf)
        return State(loss, penalty, best)

    def step(self, model: Model, state: State) -> State:
        return one_by_one(SeparableInteriorPoint._step)(self, model, state)

    def params(self, model: Model, state: State) -> Array:
        return state.best.x

    def dual(self, model: Model, state: State) -> Array:
        return state.best.w

    def estimate(self, state: State) -> Array:
        return state.best.estimate

    def objective(self, state: State) -> Array:
        return state.best.objective

    def _apply(self, x: Array) -> Array:
        return self.lines.adjoint(x) if self.tall else self.lines.apply(x)

    def _adjoint(self, w: Array) -> Array:
        return self.lines.apply(w) if self.tall else self.lines.adjoint(w)

    def _step(self, model: Model, state: State) -> State:
        loss, penalty, best = state
        inverse = self._factor(model, loss.stiffness(), penalty.stiffness(), self._apply(penalty.t) - loss.t)

        def solve(of_loss: Array, of_penalty: Array) -> tuple[Array, Array]:
            return inverse(-self._adjoint(loss.slope() + of_loss) - penalty.slope() - of_penalty)

        new_loss, new_penalty = barriers = mehrotra_step([loss, penalty], solve)
        x = new_penalty.t
        w = new_loss.slope()
        residual = self._adjoint(w) + new_penalty.slope()
        cost = jnp.abs(residual).max() * jnp.abs(x).sum()  # What the certificate pays to scale it away.
        rated = self._rate(model, x, w, complementarity(barriers) + cost)
        best = select(rated.estimate < best.estimate, rated, best)
        return select(jnp.isfinite(rated.estimate), State(new_loss, new_penalty, best), state)

    def _factor(self, model: Model, F: Array, G: Array, drift: Array) -> Callable[[Array], tuple]:
        """r ↦ (dz, dx) with AᵀF·dz + G·dx = r and dz = A·dx, for diagonal F and G.

        For a wide A, dz is not computed from dx, so it also makes up for the `drift` Ax − z.
        """
        if self.tall:
            solve = cholesky_solver(self.lines.outer(F) + jnp.diag(G))

            def directly(r: Array) -> tuple[Array, Array]:
                dx = solve(r)
                return self._apply(dx), dx

            return directly
        inverse, root = 1 / (G + proximal_weight(model, eps() ** -0.25)), jnp.sqrt(F)
        solve = cholesky_solver(root[:, None] * self.lines.outer(inverse) * root + jnp.eye(len(F)))

        def woodbury(r: Array) -> tuple[Array, Array]:
            y = solve(root * (self._apply(inverse * r) + drift))
            dx = inverse * (r - self._adjoint(root * y))
            # F grows without bound on the support vectors, and would amplify the rounding of A·dx.
            return jnp.where(root > 0, y / root, 0), dx

        return woodbury

    def _rate(self, model: Model, x: Array, w: Array, slack: Array) -> Best:
        """The objective and the gap, once the coordinates that w puts on a kink or a bound are there.

        Only under a strongly convex g does w tell. Else the gap is about the `slack` in the conditions.
        """
        g: Any = model.g.as_piecewise()
        if not has_primal_recovery(g):
            x = jnp.clip(x, g.lower, g.upper)
            return Best(x, w, model.f.value(self._apply(x)) + g.value(x), jnp.zeros(()) + slack)
        recovery = PrimalRecovery(model, 1.0)
        u = -self._adjoint(w)
        touch = recovery(recovery.enter(model, u, x))
        if not g.quadratic:
            x = jnp.where(touch == g.kink, touch, x)
            if g.constrained:
                x = jnp.clip(x, g.lower, g.upper)
        objective = model.f.value(self._apply(x)) + g.value(x)
        estimate = objective + Dualisable.of(model.f).conjugate(w) + jnp.vdot(u, touch) - g.value(touch)
        return Best(x, w, objective, jnp.where(jnp.isnan(estimate), jnp.inf, estimate))
