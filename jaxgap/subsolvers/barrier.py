"""Mehrotra's predictor-corrector method on the optimality conditions of piecewise quadratic functions.

A kink max(l·(t − k), r·(t − k)) has the slope v at t if t − k = p − q, with multipliers p, q ≥ 0 whose
products with the slacks r − v and v − l are zero. A lower bound is a kink with (l, r) = (−∞, 0), an upper
bound one with (0, ∞). The relaxation aims at small positive products instead, which makes v smooth in t.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.rounding import eps, finite
from jaxgap.numerics.tree import Array, select

_TO_BOUNDARY = 0.99
_MOST_STEPS = 60
_SIDES = np.array([1, -1], np.int8)[:, None, None]
"""The first axis of slacks and multipliers: the right side, then the left."""


class Move(NamedTuple):
    t: Array
    v: Array
    slack: Array
    multiplier: Array


class Barrier(NamedTuple):
    """A function at `t`. `kinks` and `v` have a row for each kink. Only the slacks of `live` sides count."""

    curvature: Array
    kinks: Array
    live: Array
    t: Array
    v: Array
    slack: Array
    multiplier: Array

    @staticmethod
    def level(h: Any, t: Array) -> Array:
        """Returns a size for the first products: about the mean value of a term of h at t."""
        level = jnp.mean(finite(jnp.abs(t - h.kink) * (h.right - h.left)))
        return jnp.where(level > 0, level, 1)

    @classmethod
    def start(cls, h: Any, t: Array, level: Array) -> "Barrier":
        rows = [(h.kink, h.left, h.right)]
        if h.constrained:
            rows += [(h.lower, -jnp.inf, 0.0), (h.upper, 0.0, jnp.inf)]
        kinks, left, right = (jnp.stack([jnp.zeros_like(t) + row[i] for row in rows]) for i in range(3))
        ends = jnp.stack([right, left])
        live = jnp.isfinite(kinks) & (left < right) & jnp.isfinite(ends)
        one_sided = finite(ends).sum(0) - jnp.sqrt(level) * (_SIDES * live).sum(0)
        v = jnp.where(jnp.isfinite(left + right), (left + right) / 2, one_sided)
        kinks = finite(kinks)
        slack = jnp.where(live, _SIDES * (ends - v), 1)
        multiplier = jnp.where(live, jnp.maximum(_SIDES * (t - kinks), 0) + level / slack, 0)
        return cls(jnp.zeros_like(t) + h.curvature, kinks, live, t, v, slack, multiplier)

    def slope(self) -> Array:
        """Returns the slope of the whole function."""
        return self.v.sum(0) + self.curvature * (self.t - self.kinks[0])

    def stiffness(self) -> Array:
        """Returns the derivative of the slope in t."""
        return self.curvature + self._gains().sum(0)

    def _gains(self) -> Array:
        """dv/dt for each kink."""
        give = (self.multiplier / self.slack).sum(0)
        return jnp.where(give > 0, 1 / give, 0)

    def turn(self, aims: Array) -> Array:
        """Returns the change of v at which the linearised conditions hold at t, with the products `aims`."""
        pull = (_SIDES * jnp.where(self.live, aims / self.slack, 0)).sum(0)
        return self._gains() * (self.t - self.kinks - pull)

    def move(self, step: Array, aims: Array) -> Move:
        """The move for a `step` from t. The gains are large, and would amplify the rounding of t + step."""
        turn = self.turn(aims) + self._gains() * step
        slack = jnp.where(self.live, -_SIDES * turn, 0)
        multiplier = (aims - self.multiplier * slack) / self.slack - self.multiplier
        return Move(step, turn, slack, jnp.where(self.live, multiplier, 0))

    def room(self, move: Move) -> Array:
        """The length at which the first slack or multiplier reaches zero."""
        fall = jnp.maximum(-move.slack / self.slack, -move.multiplier / self.multiplier)
        return 1 / jnp.where(self.live & (fall > 0), fall, 0).max()

    def after(self, move: Move, length: Array) -> "Barrier":
        return self._replace(**{name: getattr(self, name) + length * d for name, d in move._asdict().items()})


def complementarity(barriers: list[Barrier]) -> Array:
    """Returns the sum of the products of slacks and multipliers."""
    return sum(jnp.vdot(barrier.slack, barrier.multiplier) for barrier in barriers)


def mehrotra_step(barriers: list[Barrier], solve: Callable[..., tuple]) -> list[Barrier]:
    """Takes one step on functions whose points and slopes are tied by linear equations.

    Newton's method changes each slope by turn + stiffness·step. Given a turn for each function, `solve`
    returns the steps at which the equations then hold.
    """
    now = complementarity(barriers)
    sides = sum(barrier.live.sum() for barrier in barriers)

    def newton(aims: list[Array], _: None) -> tuple[list[Array], list[Barrier]]:
        """Moves towards the products `aims`, and finds the corrector's aims if this was the predictor."""
        turns = (turn.sum(0) for turn in map(Barrier.turn, barriers, aims))
        moves = list(map(Barrier.move, barriers, solve(*turns), aims))
        room = jnp.stack(list(map(Barrier.room, barriers, moves))).min()
        length = jnp.minimum(1, _TO_BOUNDARY * room)
        ahead = [barrier.after(move, length) for barrier, move in zip(barriers, moves, strict=True)]
        target = now / sides * (complementarity(ahead) / now) ** 3
        return [target - length * move.slack * move.multiplier for move in moves], ahead

    zeros = [jnp.zeros_like(barrier.slack) for barrier in barriers]
    predicted_and_corrected = jax.lax.scan(newton, zeros, length=2)[1]
    return jax.tree.map(lambda pair: pair[-1], predicted_and_corrected)


def slopes_of_kinks(h: Any, Q: Array, c: Array) -> Array:
    """Returns the q that is a slope of h at c − Qq, for a sum of kinks h and a positive semi-definite Q.

    It minimises a quadratic between the kinks' slopes, and no conditioning slows this way to it.
    """
    level = Barrier.level(h, c)

    def correction(barrier: Barrier) -> Callable[[Array], Array]:
        """Returns the map from a turn to Newton's change of q, which is turn + stiffness·step."""
        give = 1 / barrier.stiffness()
        inverse = cholesky_solver(Q + jnp.diag(give))
        drift = c - Q @ barrier.slope() - barrier.t
        return lambda turn: inverse(give * turn + drift)

    def step(progress: tuple[Barrier, Array]) -> tuple[Barrier, Array]:
        barrier, count = progress
        change = correction(barrier)
        (new,) = mehrotra_step([barrier], lambda turn: ((change(turn) - turn) / barrier.stiffness(),))
        return select(jnp.isfinite(new.v).all(), (new, count + 1), (barrier, _MOST_STEPS))

    def unfinished(progress: tuple[Barrier, Array]) -> Array:
        barrier, count = progress
        return (complementarity([barrier]) > eps() * level / 100) & (count < _MOST_STEPS)

    end, _ = jax.lax.while_loop(unfinished, step, (Barrier.start(h, c, level), 0))
    # Each step leaves the rounding of its turn in q, which a large Q would amplify.
    return end.slope() + finite(correction(end)(0.0))


class _Attempt(NamedTuple):
    factor: Array
    shift: Array
    """That of the next attempt."""


def cholesky_solver(matrix: Array) -> Callable[[Array], Array]:
    """Solves with a positive semi-definite matrix, whose diagonal is raised until rounding lets it factor."""
    scale = finite(jax.lax.rsqrt(jnp.diag(matrix)))
    scaled, identity = scale[:, None] * matrix * scale, jnp.eye(len(matrix))

    def attempt(last: _Attempt) -> _Attempt:
        return _Attempt(jnp.linalg.cholesky(scaled + last.shift * identity), 10 * last.shift)

    def fails(last: _Attempt) -> Array:
        return ~jnp.isfinite(last.factor[-1, -1]) & (last.shift < 1)

    factor = jax.lax.while_loop(fails, attempt, _Attempt(scaled * jnp.nan, jnp.asarray(2 * eps()))).factor
    return lambda r: scale * jax.scipy.linalg.cho_solve((factor, True), scale * r)
