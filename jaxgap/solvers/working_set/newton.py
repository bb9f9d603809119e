"""Proximal Newton steps on the coordinates of one working set."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.forms.form import Form
from jaxgap.numerics.rounding import eps, finite
from jaxgap.numerics.tree import Array, select
from jaxgap.operators.columns import Columns
from jaxgap.solvers.working_set.hessians import Gram, Products
from jaxgap.solvers.working_set.penalties import BlockPenalty
from jaxgap.solvers.working_set.pivoting import can_pivot, pivot


class Iterate(NamedTuple):
    """`x`, its image `z`, f and w = ∇f there, and the `gradient` Aᵀw.

    `curvature` is a typical eigenvalue of ∇²f. `damping` is added to ∇²f where it has proved too flat.
    `coherence` is that of the last Gram matrix.
    """

    x: Array
    z: Array
    value: Array
    w: Array
    gradient: Array
    curvature: Array
    damping: Array
    coherence: Array


def _violation(g: BlockPenalty, x: Array, gradient: Array, step: Array) -> Array:
    """The longest proximal gradient step of any coordinate, in units free of the columns' scales."""
    return jnp.where(g.live, jnp.abs(x - g.prox(x - step * gradient, step)) / jnp.sqrt(step), 0).max()


class _Guess(NamedTuple):
    """A point `y` of the quadratic model, its `slope` there, and whether the model fell on the way."""

    y: Array
    slope: Array
    descends: Array

    def or_else(self, other: "_Guess") -> "_Guess":
        return select(self.descends, self, other._replace(descends=jnp.bool_(False)))


def _moved(hessian: Gram | Products, guess: _Guess, new: Array) -> _Guess:
    move = new - guess.y
    turn = hessian.product(move)
    change, rounding = hessian.g.change(guess.y, new)
    return _Guess(new, guess.slope + turn, jnp.vdot(guess.slope + turn / 2, move) + change <= rounding)


class _Backtrack(NamedTuple):
    length: Array
    guess: _Guess


def _relax_and_solve(hessian: Gram | Products, guess: _Guess, enough: Array, _: Array) -> _Guess:
    """Coordinate descent finds the face, and a Newton step solves on it whatever the conditioning."""
    g = hessian.g
    step = hessian.step
    y, slope = hessian.relax(guess.y, guess.slope)
    relaxed = _Guess(y, slope, jnp.bool_(False))
    face = g.face(y, slope, step)
    face = face._replace(free=face.free & g.live)
    move = hessian.newton(face, y, jnp.where(face.free, slope + face.slope, 0), enough / 2)

    def attempt(trial: _Backtrack) -> _Backtrack:
        new = jnp.where(face.free, g.snap(face, y, trial.length * move, step), y)
        return _Backtrack(trial.length / 3, _moved(hessian, relaxed, new))

    def fails(trial: _Backtrack) -> Array:
        return ~trial.guess.descends & (trial.length > 1e-3)

    solved = jax.lax.while_loop(fails, attempt, _Backtrack(jnp.ones(()), relaxed)).guess
    return solved.or_else(relaxed)._replace(descends=jnp.bool_(True))


def _pivot(hessian: Gram, guess: _Guess, enough: Array, failures: Array) -> _Guess:
    """An exact solve. Where rounding has spoilt one, the next has a larger shift of the diagonal."""
    shift = 100.0**failures * hessian.shift(0)
    new = pivot(hessian.matrix, shift, hessian.g, guess.y, guess.slope, enough)  # type: ignore[arg-type]
    return _moved(hessian, guess, new).or_else(guess)


class _Rounds(NamedTuple):
    guess: _Guess
    unsolved: Array
    count: Array
    failures: Array


def _minimise_model(
    hessian: Gram | Products, x: Array, gradient: Array, forcing: Array
) -> tuple[_Guess, Array]:
    """Minimises ⟨gradient, y − x⟩ + ½(y − x)ᵀH(y − x) + g(y); returns y, and the violation at `x`."""
    g = hessian.g
    step = hessian.step
    violation = _violation(g, x, gradient, step)
    noise = (
        eps() * jnp.where(g.live, jnp.abs(x) / jnp.sqrt(step) + jnp.abs(gradient) * jnp.sqrt(step), 0).max()
    )
    pivots = isinstance(hessian, Gram) and can_pivot(g)
    enough = jnp.maximum(jnp.maximum(0 if pivots else forcing, hessian.forcing) * violation, noise)
    improve: Callable[..., _Guess] = _pivot if pivots else _relax_and_solve

    def one_round(rounds: _Rounds) -> _Rounds:
        guess = improve(hessian, rounds.guess, enough, rounds.failures)
        unsolved = _violation(g, guess.y, guess.slope, step) > enough
        return _Rounds(guess, unsolved, rounds.count + 1, rounds.failures + ~guess.descends)

    def unfinished(rounds: _Rounds) -> Array:
        return rounds.unsolved & (rounds.count < hessian.rounds)

    start = _Rounds(_Guess(x, gradient, jnp.bool_(True)), True, 0, jnp.zeros(()))
    return jax.lax.while_loop(unfinished, one_round, start).guess, violation


class _Trial(NamedTuple):
    length: Array
    value: Array
    w: Array
    good: Array


def _search(f: Form, at: Iterate, move: Array, descent: Array) -> _Trial:
    """A length t ≤ 1 at which f(z + t·move) exceeds its tangent by less than t·descent, and f and ∇f there.

    Near a minimum the excess is lost in the rounding of f, and the trapezoid rule stands in for it.
    """

    def attempt(trial: _Trial) -> _Trial:
        t = trial.length
        z = at.z + t * move
        value, w = f.value(z), f.gradient(z)
        excess, turn = value - at.value - t * jnp.vdot(at.w, move), t * jnp.vdot(w - at.w, move)
        # By convexity 0 ≤ excess ≤ turn; outside of that the values are noise.
        noisy = (t * descent < 100 * eps() * jnp.abs(at.value)) | (excess > turn) | (excess < 0)
        excess = jnp.where(noisy, turn / 2, excess)
        unseen = jnp.max(jnp.abs(t * move)) <= 8 * eps() * jnp.max(jnp.abs(at.z))
        good = ((excess <= 0.9 * t * descent) | unseen) & jnp.isfinite(value + turn)
        shrink = jnp.clip(jnp.nan_to_num(t * descent / (2 * excess)), 0.1, 0.5)
        return _Trial(jnp.where(good, t, t * shrink), value, w, good)

    def fails(trial: _Trial) -> Array:
        return ~trial.good & (trial.length > eps() ** 3)

    first = _Trial(jnp.ones(()), at.value, at.w, jnp.bool_(False))
    last = jax.lax.while_loop(fails, attempt, first)
    return select(last.good, last, first._replace(length=jnp.zeros(())))


class _Descent(NamedTuple):
    at: Iterate
    steps: Array
    unsolved: Array
    first_violation: Array


def descend(
    f: Form,
    g: BlockPenalty,
    columns: Columns,
    kind: Callable[..., Gram | Products],
    squares: Array,
    at: Iterate,
    most: int,
    forcing: Array,
) -> Iterate:
    """At most `most` Newton steps on f + g over `columns`, whose squared norms are `squares`, with
    Hessians of one `kind`."""

    def newton_step(descent: _Descent) -> _Descent:
        at = descent.at
        damping = (at.damping + eps() * at.curvature) * squares
        hessian = kind(f, at.z, columns, damping, g)
        (y, slope, _), violation = _minimise_model(hessian, at.x, at.gradient, forcing)
        move = y - at.x
        image, bending = columns.apply(move), jnp.vdot(move, slope - at.gradient)
        change = jnp.vdot(at.gradient, move) + g.change(at.x, y).value
        # The model did not rise, so −change ≥ bending/2; that still holds where rounding hides the change.
        t, value, w, _ = _search(f, at, image, jnp.maximum(-change, 0.6 * bending))
        between = jnp.clip(at.x + t * move, jnp.minimum(at.x, y), jnp.maximum(at.x, y))
        x, z = jnp.where(t == 1, y, jnp.where(t > 0, between, at.x)), jnp.where(t > 0, at.z + t * image, at.z)
        # A short step shows the curvature that the model lacked along the move.
        # Along a null direction `bending` is rounding, of either sign.
        lacking = finite((1 / t - 1) * jnp.abs(bending) / jnp.vdot(squares, move**2))
        damping = jnp.where(
            t == 1, at.damping / 1000, at.damping + jnp.where(t > 0, lacking / 4, at.curvature)
        )
        curvature = jnp.where(g.live, hessian.bare / squares, 0).sum() / g.count
        curvature = jnp.where((curvature > 0) & jnp.isfinite(curvature), curvature, at.curvature)
        at = Iterate(x, z, value, w, at.gradient, curvature, damping, hessian.coherence(at.coherence))
        if most == 1:
            return descent._replace(at=at)
        at = at._replace(gradient=columns.adjoint(w))
        first = jnp.where(descent.steps == 0, violation, descent.first_violation)
        unsolved = _violation(g, x, at.gradient, hessian.step) > 0.03 * first
        return _Descent(at, descent.steps + 1, unsolved, first)

    def unfinished(descent: _Descent) -> Array:
        return descent.unsolved & (descent.steps < most)

    start = _Descent(at, 0, True, jnp.zeros(()))
    return (newton_step(start) if most == 1 else jax.lax.while_loop(unfinished, newton_step, start)).at
