"""The primal-dual hybrid gradient method for min G(x) + F(Kx), on callables.

It is Chambolle and Pock's step T with diagonal step sizes, inside Halpern's iteration with reflection, which
starts afresh whenever ‖z − Tz‖ has fallen enough (Lu and Yang, 2024). Each restart balances the primal steps
against the dual ones (Applegate et al., 2021). x is a vector; y is any pytree of arrays.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxgap.numerics.descent import top_eigenvalue
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.scalar import signs
from jaxgap.numerics.tree import Array, PyTree, select

_PROBES = 16
_POWER_STEPS = 30
_SUFFICIENT = 0.2
_NECESSARY = 0.8
"""A restart is due when the error has fallen by the first factor, or by the second and now rises."""
_LONGEST = 0.36
"""The largest share of all iterations that may pass without a restart."""


class Saddle(Protocol):
    """K, Kᵀ, and the proxes of G and of F*, each with step sizes as in `Steps`."""

    def apply(self, x: Array) -> PyTree: ...

    def adjoint(self, y: PyTree) -> Array: ...

    def primal_prox(self, x: Array, step: Array) -> Array: ...

    def dual_prox(self, y: PyTree, steps: PyTree, near: PyTree) -> tuple[PyTree, PyTree]:
        """The prox, and what its next call is to get as `near`, such as a point to start from."""


class Steps(NamedTuple):
    """Step sizes τ and σ with ‖√σ·K·√τ‖ ≤ 1. Each leaf is a scalar, or has a size for each entry."""

    primal: Array
    dual: PyTree

    def rebalanced(self, weight: Array) -> "Steps":
        return Steps(self.primal / weight, jax.tree.map(lambda step: step * weight, self.dual))

    def scaled(self, factor: Array) -> "Steps":
        return jax.tree.map(lambda step: step * factor, self)


class Pair(NamedTuple):
    x: Array
    y: PyTree


class State(NamedTuple):
    """`result` is the last Tz, which lies in the domains of G and F*; `point` is z."""

    result: Pair
    point: Pair
    anchor: Pair
    steps: Steps
    error: Array
    """‖z − Tz‖, in the norm in which T is firmly nonexpansive."""
    first_error: Array
    """The same at the last restart."""
    age: Array
    """The iterations since the last restart."""
    iterations: Array
    near: PyTree
    """What the last dual prox has left for the next."""


def start(x: Array, y: PyTree, steps: Steps, near: PyTree = None) -> State:
    point = Pair(x, y)
    unknown = jnp.full((), jnp.inf, x.dtype)
    return State(point, point, point, steps, unknown, unknown, jnp.int32(0), jnp.int32(0), near)


def advance(
    saddle: Saddle, state: State, iterations: int, imbalance: Callable[[State], Array] | None = None
) -> State:
    """Some iterations, each with one product by K and one by Kᵀ, and then a restart if it is due.

    A restart lengthens the dual steps, and shortens the primal ones, by the `imbalance` of the state.
    """

    def iterate(k: Array, now: _Halpern) -> _Halpern:
        result, near = _step(saddle, state.steps, now.point, now.near)
        pull = 1 / (state.age + k + 2).astype(result.x.dtype)

        def towards_anchor(new: Array, old: Array, anchor: Array) -> Array:
            return (1 - pull) * (2 * new - old) + pull * anchor

        point = jax.tree.map(towards_anchor, result, now.point, state.anchor)
        return _Halpern(point, result, now.point, near)

    first = _Halpern(state.point, state.point, state.point, state.near)
    point, result, before, near = jax.lax.fori_loop(0, iterations, iterate, first)
    move = _minus(result, before)
    length = sum(_squared_lengths(move, state.steps))
    coupling = 2 * jnp.vdot(saddle.adjoint(move.y), move.x)
    error = jnp.sqrt(jnp.maximum(length - coupling, 0))
    age = state.age + iterations
    total = state.iterations + iterations
    first_error = state.first_error
    going = state._replace(result=result, point=point, error=error, age=age, iterations=total, near=near)

    # The coupling is at most ‖√σ·K·√τ‖·length, so a larger one shows that the norm was underestimated.
    excess = jnp.where(jnp.abs(coupling) > length, 1.02 * jnp.abs(coupling) / length, 1)
    rising = (error <= _NECESSARY * first_error) & (error > state.error)
    due = (error <= _SUFFICIENT * first_error) | rising | (age >= _LONGEST * total) | (excess > 1)
    steps = state.steps.rebalanced((imbalance or _by_travel)(going)).scaled(1 / excess)
    return select(due, State(result, result, result, steps, error, error, 0 * age, total, near), going)


class _Halpern(NamedTuple):
    point: Pair
    result: Pair
    before: Pair
    near: PyTree


def _step(saddle: Saddle, steps: Steps, z: Pair, near: PyTree) -> tuple[Pair, PyTree]:
    x = saddle.primal_prox(z.x - steps.primal * saddle.adjoint(z.y), steps.primal)
    ahead = jax.tree.map(lambda y, step, image: y + step * image, z.y, steps.dual, saddle.apply(2 * x - z.x))
    y, near = saddle.dual_prox(ahead, steps.dual, near)
    return Pair(x, y), near


def _minus(a: Pair, b: Pair) -> Pair:
    return jax.tree.map(jnp.subtract, a, b)


def _squared_lengths(z: Pair, steps: Steps) -> tuple[Array, Array]:
    """Σ x²/τ and Σ y²/σ."""
    dual = jax.tree.map(lambda y, step: jnp.sum(y**2 / step), z.y, steps.dual)
    return jnp.sum(z.x**2 / steps.primal), sum(jax.tree.leaves(dual))


def _by_travel(state: State) -> Array:
    """Half way, on a log scale, to the weight at which x and y have travelled equally far."""
    primal, dual = _squared_lengths(_minus(state.result, state.anchor), state.steps)
    noise = (16 * eps()) ** 2 * sum(_squared_lengths(state.result, state.steps))
    return jnp.where(primal + dual > noise, jnp.clip(dual / primal, 1e-4, 1e4) ** 0.25, 1)


def gap_estimate(state: State) -> Array:
    """Tz is a saddle point but for a residual of length `error`, which acts over the length of Tz."""
    return state.error * jnp.sqrt(sum(_squared_lengths(state.result, state.steps)))


def equilibrated(saddle: Saddle, like: Pair, guess: Steps) -> Steps:
    """Step sizes in the shapes of `guess`, for which the rows and columns of √σ·K·√τ have similar lengths.

    The lengths come from products with random signs, so the entries of K are never read.
    """

    def balance(_: int, steps: Steps) -> Steps:
        rows = _mean_square(saddle.apply, like.x, steps.primal)
        dual = jax.tree.map(_unit_steps, rows, steps.dual)
        return Steps(_unit_steps(_mean_square(saddle.adjoint, like.y, dual), steps.primal), dual)

    steps = jax.lax.fori_loop(0, 2, balance, guess)
    return steps.scaled(0.98 * jax.lax.rsqrt(_squared_norm(saddle, like.x, steps, _POWER_STEPS)))


def by_blocks(saddle: Saddle, x: Array, count: int) -> Steps:
    """One step size for x and one for each of `count` dual blocks, whose maps then have equal norms.

    Equal rows would not do for a blur beside differences: its norm is many times the length of its rows.
    """
    one = jnp.ones((), x.dtype)

    def normalise(i: Array, dual: Array) -> Array:
        is_included = (jnp.arange(count) == i) | (i == count)  # Each block alone, and then all.
        square = _squared_norm(saddle, x, Steps(one, list(is_included * dual)), _POWER_STEPS // 2)
        return jnp.where(is_included, dual / square, dual)

    return Steps(one, list(jax.lax.fori_loop(0, count + 1, normalise, jnp.ones(count)))).scaled(0.96)


def _squared_norm(saddle: Saddle, x: Array, steps: Steps, turns: int) -> Array:
    """About ‖√σ·K·√τ‖², from below, by the power method; 1 if that is zero."""
    root = jnp.sqrt(steps.primal)

    def product(v: Array) -> Array:
        image = saddle.apply(root * v)
        return root * saddle.adjoint(jax.tree.map(jnp.multiply, steps.dual, image))

    start = 0.3 + signs(jnp.uint32(0), x.shape)
    top = top_eigenvalue(product, start, turns)
    return jnp.where(top > 0, top, 1)


def _mean_square(product: Callable[[PyTree], PyTree], like: PyTree, steps: PyTree) -> PyTree:
    """About Σⱼ Mᵢⱼ²·stepsⱼ, which is the mean of (M·√steps·s)ᵢ² over random signs s."""
    structure: Any = jax.tree.structure(like)

    def add_probe(k: Array, total: PyTree) -> PyTree:
        seeds = structure.unflatten([k * structure.num_leaves + i for i in range(structure.num_leaves)])
        probe = jax.tree.map(lambda v, step, seed: jnp.sqrt(step) * signs(seed, v.shape), like, steps, seeds)
        return jax.tree.map(lambda total, image: total + image**2 / _PROBES, total, product(probe))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(product, like))
    return jax.lax.fori_loop(0, _PROBES, add_probe, zeros)


def _unit_steps(squares: Array, steps: Array) -> Array:
    """The reciprocals of estimated squared lengths. One that seems a little short may be noise, and a long
    step for it would shorten all others; so it counts as one of the mean length."""
    lengths = squares * steps
    mean = jnp.where(jnp.any(lengths > 0), lengths.mean(), 1)
    if jnp.ndim(steps) == 0:
        return steps / mean
    return steps / jnp.where((lengths > 0) & (lengths < mean / 16), 4 * lengths, jnp.maximum(lengths, mean))
