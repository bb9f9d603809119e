"""Proximal gradient steps, a line search and conjugate gradients, on plain callables."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.numerics.rounding import eps, finite
from jaxgap.numerics.tree import Array, PyTree, T, real, select

_MOST_TRIES = 60

Prox = Callable[[Array, Array], Array]
Oracle = Callable[[Array], tuple[Array, Array]]
"""The value and the gradient of a smooth convex function."""


class Point(NamedTuple):
    """`x`, its image `z = Ax`, and the value and gradient of `f` there."""

    x: Array
    z: Array
    value: Array
    w: Array


class _Trial(NamedTuple):
    point: Point
    rate: Array


def backtrack(
    oracle: Oracle, apply: Callable[[Array], Array], prox: Prox, start: Point, slope: Array, rate: Array
) -> tuple[Point, Array]:
    """A proximal gradient step on f∘A along −`slope`, and the first of rate, rate/2, ... that descends.

    It accepts when f(z⁺) − f(z) − ⟨w, z⁺ − z⟩ ≤ ‖x⁺ − x‖²/(2·rate). Near a minimum the left side is lost in
    the rounding of f, and the trapezoid rule ½⟨w⁺ − w, z⁺ − z⟩ stands in for it.
    """

    def halve(trial: _Trial) -> _Trial:
        rate = trial.rate / 2
        x = prox(start.x - rate * slope, rate)
        z = apply(x)
        return _Trial(Point(x, z, *oracle(z)), rate)

    def fails(trial: _Trial) -> Array:
        new, rate = trial
        move, allowed = new.z - start.z, jnp.sum((new.x - start.x) ** 2) / (2 * rate)
        turn = jnp.vdot(new.w - start.w, move)
        turn -= 8 * eps() * jnp.vdot(jnp.abs(new.w - start.w), jnp.abs(new.z))
        excess = new.value - start.value - jnp.vdot(start.w, move)
        # By convexity 0 ≤ excess ≤ turn; outside of that the values are noise.
        noisy = (allowed < jnp.sqrt(eps()) * jnp.abs(start.value)) | (excess > turn) | (excess < 0)
        descends = jnp.where(noisy, turn / 2, excess) <= allowed
        return ~(descends & jnp.isfinite(new.value + turn + allowed)) & (rate > _smallest())

    # The first turn of the loop makes the first attempt, so that the prox is compiled once.
    unset = start._replace(value=jnp.full_like(start.value, jnp.nan))
    accepted = jax.lax.while_loop(fails, halve, _Trial(unset, 2 * bounded(rate)))
    return accepted.point, accepted.rate


def _smallest() -> float:
    return float(jnp.finfo(real()).tiny) ** 0.8


def bounded(rate: Array) -> Array:
    """A step size kept clear of underflow and overflow."""
    return jnp.clip(jnp.nan_to_num(rate, nan=1.0), 2 * _smallest(), 1 / _smallest())


def scale_of(v: Array) -> Array:
    """The size of the largest entry of `v`, as a unit for step sizes; 1 if all are zero."""
    largest = jnp.abs(v).max()
    return jnp.where(largest > 0, largest, 1)


def top_eigenvalue(product: Callable[[Array], Array], start: Array, steps: int) -> Array:
    """Estimates the norm of a positive semi-definite matrix from below, by the power method; NaN for zero."""

    def turn(_: int, v: Array) -> Array:
        return product(v / jnp.linalg.norm(v))

    return jnp.linalg.norm(jax.lax.fori_loop(0, steps, turn, start))


def next_momentum(momentum: Array) -> Array:
    """Nesterov's sequence t⁺ = (1 + √(1 + 4t²))/2."""
    return (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2


def extrapolated(point: T, previous: T, momentum: Array) -> T:
    """y = x + (t − 1)/t⁺·(x − x⁻), for x and for any linear images of it."""
    inertia = (momentum - 1) / next_momentum(momentum)
    return jax.tree.map(lambda now, before: now + inertia * (now - before), point, previous)


def climb(ahead: Array, new: Array, old: Array) -> Array:
    """How far the move from `old` to `new` goes against the gradient step that came from `ahead`.

    Where it is positive the momentum should restart (O'Donoghue and Candès, 2015).
    """
    return jnp.vdot(ahead - new, new - old)


def momentum_after(momentum: Array, restarts: Array) -> Array:
    return jnp.where(restarts, 1, next_momentum(momentum))


def minimise(oracle: Oracle, prox: Prox, x: Array, done: Callable[[Point], Array], steps: int) -> Point:
    """Descends on a smooth function plus a prox's until `done`, a standstill, or the last of `steps`.

    The step size doubles at each turn before it backtracks, so an infimum that is not attained is
    approached at a linear rate.
    """

    class Carry(NamedTuple):
        point: Point
        previous: Array
        momentum: Array
        rate: Array
        step: Array

    def more(carry: Carry) -> Array:
        still = (carry.step > 0) & jnp.all(carry.point.x == carry.previous) & (carry.momentum == 1)
        return (carry.step < steps) & ~still & ~done(carry.point)

    def turn(carry: Carry) -> Carry:
        point = carry.point
        y = extrapolated(point.x, carry.previous, carry.momentum)
        ahead = Point(y, y, *oracle(y))
        ahead = select(jnp.isfinite(ahead.value + ahead.w.sum()), ahead, point)
        new, rate = backtrack(oracle, lambda x: x, prox, ahead, ahead.w, 2 * carry.rate)
        # A step too short to move x is no standstill while the step size still grows.
        restarts = (climb(ahead.x, new.x, point.x) >= 0) & ~(rate > carry.rate)
        return Carry(new, point.x, momentum_after(carry.momentum, restarts), rate, carry.step + 1)

    one = jnp.ones((), x.dtype)
    return jax.lax.while_loop(more, turn, Carry(Point(x, x, *oracle(x)), x, one, one, jnp.int32(0))).point


class _End(NamedTuple):
    length: Array
    slope: Array


class _Bracket(NamedTuple):
    """The minimum on a line lies between `low` and `high`. Once it is `closed`, `trial` is the result."""

    low: _End
    high: _End
    trial: Array
    found: PyTree
    closed: Array
    tries: Array


def line_search(
    probe: Callable[[Array], tuple[Array, T]], first_slope: Array, found: T, flatness: float, wanted: Array
) -> tuple[Array, T]:
    """Finds a length at which a convex function's slope is within `flatness` times its `first_slope` of zero.

    Slopes stay exact where values are lost in rounding. `probe(t)` returns the slope at t, which is NaN or
    +inf where t is too long, and anything else that it has computed.

    Returns:
        The length, and what the probe computed there. Unless a search is `wanted`, they are 0 and `found`.
    """

    def narrow(bracket: _Bracket) -> _Bracket:
        t = bracket.trial
        tries = bracket.tries + 1
        slope, found = probe(t)
        closed = (jnp.abs(slope) <= -flatness * first_slope) | (tries > _MOST_TRIES)
        low = select(slope < 0, _End(t, slope), bracket.low)
        high = select(slope < 0, bracket.high, _End(t, slope))

        # The secant's root comes next. Where slopes level off, it would only halve a step that is too long.
        is_far_too_long = (low.length == 0) & (tries > 1)
        share = jnp.clip(
            finite(low.slope / (low.slope - high.slope)), 0.1, jnp.where(is_far_too_long, 0.1, 0.9)
        )
        between = low.length + share * (high.length - low.length)
        growth = jnp.where(slope > first_slope, first_slope / (first_slope - slope), 8)
        trial = jnp.where(jnp.isinf(high.length), t * jnp.clip(growth, 1.2, 8), between)
        trial = jnp.where(tries == _MOST_TRIES, low.length, trial)  # The last try is one that descends.
        return _Bracket(low, high, jnp.where(closed, t, trial), found, closed, tries)

    zero = jnp.zeros_like(first_slope)
    start = _Bracket(_End(zero, first_slope), _End(zero + jnp.inf, zero), zero + wanted, found, ~wanted, 0)
    end = jax.lax.while_loop(lambda bracket: ~bracket.closed, narrow, start)
    return end.trial, end.found


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    size: Array
    steepest: Array
    """The largest curvature seen so far."""
    step: Array


def conjugate_gradients(
    product: Callable[[Array], Array],
    b: Array,
    inverse: Array,
    rtol: float,
    steps: Array,
    is_enough: Callable[[Array, Array], Array] | None = None,
) -> Array:
    """About the x with product(x) = b, for a positive semi-definite matrix whose diagonal is 1/`inverse`.

    It ends at a direction with no curvature, along which the rounding in `b` would grow without bound. It
    also ends once `is_enough(x, residual)`.
    """

    def turn(state: _Iterate) -> _Iterate:
        image = product(state.direction)
        bending = jnp.vdot(state.direction, image)
        curvature = bending / jnp.vdot(state.direction, finite(state.direction / inverse))
        length = jnp.where(curvature > eps() ** 0.9 * state.steepest, state.size / bending, 0)
        residual = state.residual - length * image
        size = jnp.where(length > 0, jnp.vdot(residual, inverse * residual), 0)
        direction = inverse * residual + size / state.size * state.direction
        steepest = jnp.maximum(state.steepest, curvature)
        return _Iterate(
            state.x + length * state.direction, residual, direction, size, steepest, state.step + 1
        )

    def unsolved(state: _Iterate) -> Array:
        goes_on = (state.size > rtol**2 * start.size) & (state.step < steps)
        if is_enough is None:
            return goes_on
        return goes_on & ~is_enough(state.x, state.residual)

    size = jnp.vdot(b, inverse * b)
    start = _Iterate(0 * b, b, inverse * b, size, jnp.zeros_like(size), jnp.int32(0))
    return jax.lax.while_loop(unsolved, turn, start).x


def solve_symmetric(operator: Callable[[Array], Array], b: Array) -> Array:
    """Solves a positive semi-definite system by conjugate gradients, with derivatives in both modes."""

    def iterate(product: Callable[[Array], Array], rhs: Array) -> Array:
        return conjugate_gradients(product, rhs, 1.0, 100 * eps(), 10 * rhs.size)

    return jax.lax.custom_linear_solve(operator, b, iterate, symmetric=True)
