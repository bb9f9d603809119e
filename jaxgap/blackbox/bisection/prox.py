"""The prox of scalar terms: the root of φ'(p) + (p − x)/step, by Newton's method inside a bracket."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgap.blackbox.bisection.terms import Terms
from jaxgap.numerics.rounding import eps, finite
from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array, real

_NEWTON_TURNS = 16


class _Bracket(NamedTuple):
    """The root is in (low, high]. Where it is `settled`, the residual vanishes at `t`."""

    low: Array
    high: Array
    t: Array
    settled: Array
    turn: Array


def _rank(t: Array) -> Array:
    """Integers in the order of the floats, so that halving an interval ends in as many turns as bits."""
    integer = np.dtype(f"int{8 * real().itemsize}")
    bits = lax.bitcast_convert_type(t, integer)
    return jnp.where(bits < 0, np.iinfo(integer).min - bits, bits)


def _midpoint(low: Array, high: Array) -> Array:
    a = _rank(low)
    b = _rank(high)
    rank = (a >> 1) + (b >> 1) + (a & b & 1)
    return lax.bitcast_convert_type(jnp.where(rank < 0, np.iinfo(rank.dtype).min - rank, rank), real())


def _root(terms: Terms, x: Array, step: Array, inside: Array) -> tuple[Array, Array]:
    """The prox, and whether it is where φ is differentiable."""
    tiny, largest = np.finfo(real()).tiny, np.finfo(real()).max

    def is_open(state: _Bracket) -> Array:
        middle = _midpoint(state.low, state.high)
        return ~state.settled & (state.low < middle) & (middle < state.high) & (state.high - state.low > tiny)

    def turn(state: _Bracket) -> _Bracket:
        t, going = state.t, is_open(state)
        (value, slope), (_, curvature) = jax.jvp(lambda t: terms.limit(t, 1.0)[:2], (t,), (jnp.ones_like(t),))
        residual, usable = slope + (t - x) / step, jnp.isfinite(value) & ~jnp.isnan(slope)
        above = jnp.where(usable, residual >= 0, t >= inside)
        low = jnp.where(going & ~above, jnp.maximum(state.low, t), state.low)
        high = jnp.where(going & above, jnp.minimum(state.high, t), state.high)
        noise = jnp.abs(slope) + (jnp.abs(t) + jnp.abs(x)) / step + jnp.abs(t * finite(curvature))
        small = usable & jnp.isfinite(noise) & (jnp.abs(residual) <= 2 * eps() * noise)
        settled = state.settled | (going & small & (state.turn > 1))
        newton = jnp.where(usable, t - residual / (finite(curvature) + 1 / step), inside)
        # Zero is tried first, from both sides: it is where most kinks are, and where floats are densest.
        guess = jnp.where(state.turn == 1, x, newton)
        promising = (low < guess) & (guess < high) & (state.turn < _NEWTON_TURNS)
        following = jnp.where(state.turn == 0, -tiny, jnp.where(promising, guess, _midpoint(low, high)))
        return _Bracket(low, high, jnp.where(settled, t, following), settled, state.turn + 1)

    zero = jnp.zeros(jnp.broadcast_shapes(*map(jnp.shape, (x, step, inside, *terms.parameters))))

    def more(state: _Bracket) -> Array:
        return is_open(state).any() & (state.turn < _NEWTON_TURNS + 8 * real().itemsize + 2)

    end = lax.while_loop(more, turn, _Bracket(zero - largest, zero + largest, zero, zero > 0, jnp.int32(0)))
    edge = jnp.where(jnp.isfinite(terms.value(end.high)), end.high, end.low)
    return jnp.where(jnp.isnan(x), x, jnp.where(end.settled, end.t, edge)), end.settled


@jax.custom_jvp
def prox(terms: Terms, x: Array, step: Array, inside: Array) -> Array:
    """argmin φ(p) + (p − x)²/(2·step) entry by entry, given a point `inside` the domain."""
    return _root(terms, x, step, inside)[0]


@prox.defjvp
@own_rules
def _prox_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The implicit function theorem: on the residual, or at a kink on the place of that kink."""
    terms, x, step, _ = primals
    p = prox(*primals)
    slopes = [terms.limit(p + side * 4 * eps() * jnp.abs(p), side) for side in (-1.0, 1.0)]
    jump = slopes[1].slope - slopes[0].slope
    at_kink = ~jnp.isfinite(slopes[0].value + slopes[1].value) | (
        jump > eps() ** 0.5 * jnp.abs(slopes[0].slope)
    )

    def condition(p: Array, x: Array, step: Array, *parameters: Array) -> Array:
        limit = terms.replace(parameters=parameters).limit(p, 1.0)
        return jnp.where(at_kink, limit.switch, limit.slope + (p - x) / step)

    args = [jnp.asarray(a) for a in (p, x, step, *terms.parameters)]

    def partial(i: int) -> Array:
        def along(a: Array) -> Array:
            return condition(*args[:i], a, *args[i + 1 :])

        return jax.jvp(along, (args[i],), (jnp.ones_like(args[i]),))[1]

    changes = enumerate([tangents[1], tangents[2], *tangents[0].parameters], start=1)
    stiffness = partial(0)
    return p, sum(
        finite(-partial(i) / stiffness) * change for i, change in changes if args[i].dtype == real()
    )
