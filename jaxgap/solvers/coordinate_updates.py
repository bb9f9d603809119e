"""Descent on D along one coordinate, or along one group of them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Blockwise, Scalars
from jaxgap.model import Model
from jaxgap.numerics.descent import Prox, bounded
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.scalar import at, put
from jaxgap.numerics.tree import Array
from jaxgap.operators.columns import Columns
from jaxgap.solvers.working_set.penalties import Grouped, Tracked

_MARGIN = 1.1
"""How far above the curvature seen so far the next trial's lies."""
_TRIALS = 50


def derivative(terms: Scalars, t: Array, parameters: Array) -> Array:
    """φ′(t) of a separable function's terms; NaN outside their domain."""
    value, slope = jax.jvp(lambda t: terms.value(t, parameters), (t,), (jnp.ones_like(t),))
    return jnp.where(value == jnp.inf, jnp.nan, slope)


def partials(f: Form, A: Columns, z: Array, j: Array, shift: Array = 0.0) -> tuple[Array, Array]:
    """The first and the second derivative of t ↦ f(z + t·Aⱼ) at t = `shift`."""
    terms = Blockwise.of(f).scalars()
    if terms is None:
        column = A.column(j)
        there = z + shift * column
        inside = jnp.where(jnp.isfinite(f.value(there)), 1, jnp.nan)
        gradient, turn = jax.jvp(f.gradient, (there,), (column,))
        return inside * jnp.vdot(column, gradient), jnp.vdot(column, turn)

    def term(a: Array, read: Callable) -> tuple[Array, Array]:
        gradient, turn = jax.jvp(
            lambda t: derivative(terms, t, read(terms.parameters)), (read(z) + shift * a,), (a,)
        )
        return a * gradient, a * turn

    return A.total(j, term)


def coordinate_prox(g: Form, x: Array, j: Array) -> Prox:
    """The prox of the j-th term of a separable g."""
    terms = Blockwise.of(g).scalars()
    if terms is None:
        return lambda t, step: at(g.prox(put(x, j, t), step), j)
    return lambda t, step: terms.prox(t, step, at(terms.parameters, j))


class _Trial(NamedTuple):
    new: Array
    curvature: Array
    safe: Array
    count: Array


def _descend(old: Array, slope: Array, curvature: Array, prox: Prox, slope_after: Callable) -> Array:
    """A proximal step of length 1/h from `old`, for the first h above `curvature` that is safe.

    For the move δ, convexity bounds the rise of f by ⟨slope_after(δ), δ⟩, and the prox bounds that of g by
    −⟨slope, δ⟩ − h‖δ‖². So D falls if the secant's curvature is at most h. No value of f is compared:
    values are lost in rounding long before slopes are.
    """

    def proposal(h: Array) -> Array:
        step = bounded(1 / h)
        return prox(old - step * slope, step)

    def attempt(trial: _Trial) -> _Trial:
        new, h, _, trials = trial
        move = new - old
        secant = jnp.sum((slope_after(move) - slope) * move) / jnp.sum(move**2)
        safe = secant <= h
        haste = 1 + trials**2
        h = jnp.maximum(jnp.fmin(_MARGIN * secant, jnp.where(h > 0, 10 * haste * h, jnp.inf)), haste * h)
        return _Trial(jnp.where(safe, new, proposal(h)), h, safe, trials + 1)

    def unsafe(trial: _Trial) -> Array:
        return ~trial.safe & jnp.any(trial.new != old) & (trial.count < _TRIALS)

    h = _MARGIN * curvature
    last = jax.lax.while_loop(unsafe, attempt, _Trial(proposal(h), h, jnp.bool_(False), jnp.zeros(())))
    return jnp.where(last.safe, last.new, old)


def next_coordinate(model: Model, A: Columns, x: Array, z: Array, j: Array, least: Array) -> Array:
    """A better xⱼ. `least` is a floor for the curvature; for a quadratic f it is the curvature itself."""
    if not is_parabolic(model.f):
        return _improved(model, A, x, z, j, least, at(x, j))
    step = bounded(1 / least)
    return coordinate_prox(model.g, x, j)(at(x, j) - step * partials(model.f, A, z, j)[0], step)


def _improved(model: Model, A: Columns, x: Array, z: Array, j: Array, least: Array, value: Array) -> Array:
    """A better xⱼ than `value`."""
    shift = value - at(x, j)
    slope, curvature = partials(model.f, A, z, j, shift)

    def slope_after(move: Array) -> Array:
        return partials(model.f, A, z, j, shift + move)[0]

    return _descend(value, slope, jnp.fmax(curvature, least), coordinate_prox(model.g, x, j), slope_after)


class _Refined(NamedTuple):
    value: Array
    previous: Array
    rounds: Array


def best_coordinate(model: Model, A: Columns, x: Array, z: Array, j: Array, least: Array) -> Array:
    """The xⱼ that minimises D, to rounding, with the other coordinates held."""

    def refine(now: _Refined) -> _Refined:
        return _Refined(_improved(model, A, x, z, j, least, now.value), now.value, now.rounds + 1)

    def moves(now: _Refined) -> Array:
        return (jnp.abs(now.value - now.previous) > 4 * eps() * jnp.abs(now.value)) & (now.rounds < _TRIALS)

    return jax.lax.while_loop(moves, refine, _Refined(at(x, j), at(x, j) + jnp.inf, 0)).value


def is_parabolic(f: Form) -> bool:
    """Whether f is a sum of parabolas, so that one step of known length minimises along a coordinate."""
    return f.quadratic and f.separable


class _Partials(NamedTuple):
    slopes: Array
    largest_curvature: Array


def update_block(model: Model, A: Columns, g: Grouped, point: Tracked, k: Array, least: Array) -> Tracked:
    """A proximal step on block k. It backtracks on any f; `Grouped.sweep` has a quadratic's known steps."""
    x, z = point
    width = int(g.sizes.max())
    block, members = g.restricted(x, k[None], 1, width)
    size = block.count
    members = jnp.where(block.live, members, len(x))  # Past the end, writes are dropped.

    def block_partials(z: Array) -> _Partials:
        def visit(m: Array, found: _Partials) -> _Partials:
            j = at(members, m)
            slope, curvature = partials(model.f, A, z, j)
            largest = jnp.fmax(found.largest_curvature, jnp.fmax(curvature, at(least, j)))
            return _Partials(put(found.slopes, m, slope), largest)

        return jax.lax.fori_loop(0, size, visit, _Partials(jnp.zeros(width), jnp.zeros(())))

    def moved(move: Array) -> Array:
        return jax.lax.fori_loop(0, size, lambda m, z: A.add(z, at(members, m), at(move, m)), z)

    def prox(t: Array, step: Array) -> Array:
        return jnp.where(block.live, block.prox(t, step), 0)

    old = jnp.where(block.live, x[members], 0)
    new = _descend(old, *block_partials(z), prox, lambda move: block_partials(moved(move)).slopes)
    return Tracked(x.at[members].add(new - old, mode="drop"), moved(new - old))
