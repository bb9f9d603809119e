"""The prox of a sum Σᵢ hᵢ(Mᵢx), together with multipliers qᵢ ∈ ∂hᵢ(Mᵢp) such that p = v − step·ΣMᵢᵀqᵢ."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.calculus.blocks import Blocks
from jaxgap.calculus.terms import Term
from jaxgap.forms.form import Form
from jaxgap.forms.norms import DualBall, Groups, PNorm
from jaxgap.forms.piecewise import CURVED, HAS_KINK, PiecewiseQuadratic
from jaxgap.numerics import descent
from jaxgap.numerics.hints import is_on_cpu
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.tree import Array, constant, on_host
from jaxgap.operators.maps import Differences
from jaxgap.subsolvers.barrier import slopes_of_kinks
from jaxgap.subsolvers.taut_string import total_variation_prox

_MOST_STEPS = 10_000
_POWER_STEPS = 30
_LARGEST_FACTOR = 2000
_MOST_ENTRIES = 2**24
_LONGEST_STRING = 1000
"""The direct prox of total variation is a scalar loop. An accelerator runs no longer one."""


def _is_variation(term: Term) -> bool:
    h = term.form
    return (
        isinstance(term.map, Differences)
        and isinstance(h, PiecewiseQuadratic)
        and h.symmetric
        and not np.ndim(h.right)
        and (is_on_cpu() or h.size <= _LONGEST_STRING)
    )


def _is_radial(h: Form) -> bool:
    """Whether the prox only shrinks whole groups, and so keeps every sign."""
    if isinstance(h, Blocks):
        return all(map(_is_radial, h.parts))
    if isinstance(h, DualBall):
        h = h.gauge
    return isinstance(h, Groups) or (isinstance(h, PNorm) and h.p == 2)


def _is_conic(h: PiecewiseQuadratic) -> bool:
    """Whether, but for its square, h has the same subgradients all along each ray."""
    ends = (h.lower, h.upper)
    return not h.has("kink") and on_host(ends) and all(np.all((end == 0) | np.isinf(end)) for end in ends)


def exact_order(terms: Sequence[Term]) -> tuple[int, ...] | None:
    """An order in which the terms' proxes compose to the prox of the sum, where one is known.

    That is so when each later prox leaves the subgradients of the earlier terms valid. A square with one
    curvature for all entries only changes the point and the step, and goes with anything.
    """
    if not all(term.form.exact_prox and (term.map is None or _is_variation(term)) for term in terms):
        return None
    if len(terms) != 2:
        return (0,) if len(terms) == 1 else None
    for i, j in ((0, 1), (1, 0)):
        h = terms[i].form
        other, M = terms[j]
        if terms[i].map is not None or not isinstance(h, PiecewiseQuadratic):
            continue
        round_square = np.ndim(h.curvature) == 0
        if M is None and other.separable and not h.any(HAS_KINK):
            return j, i
        if round_square and h.smooth:
            return j, i
        if M is not None and not any(map(np.ndim, (h.left, h.right, h.kink, h.curvature, h.lower, h.upper))):
            return j, i  # The same increasing map of every entry keeps the signs of the differences.
        if M is None and round_square and _is_conic(h) and _is_radial(other):
            return i, j
    return None


def in_order(
    terms: Sequence[Term], order: tuple[int, ...], v: Array, step: Array
) -> tuple[Array, list[Array]]:
    """The prox and the multipliers, by an `exact_order`."""
    forms = [term.form for term in terms]
    squares = {}
    for i, (h, M) in enumerate(terms):
        if M is None and isinstance(h, PiecewiseQuadratic) and (not h.any(HAS_KINK) or h.any(CURVED)):
            squares[i] = smooth = PiecewiseQuadratic(h.size, kink=h.kink, curvature=h.curvature)
            forms[i] = h.replace(curvature=0.0)
            if not h.any(HAS_KINK):
                smooth.left = smooth.right = h.right
                forms[i] = h.replace(curvature=0.0, left=0.0, right=0.0)
            v = smooth.prox(v, step)
            step = step / (1 + step * h.curvature)
    multipliers = [v] * len(terms)
    start = v
    for i in order:
        h = forms[i]
        if terms[i].map is None:
            p = h.prox(v, step)
            multipliers[i] = (v - p) / step
        else:
            assert isinstance(h, PiecewiseQuadratic)
            p = total_variation_prox(v, step * h.right)
            multipliers[i] = jnp.cumsum(p - v)[:-1] / step
        v = p
    first = order[0]
    last = order[-1]
    if (
        forms[last].constrained
        and terms[first].map is None
        and forms[last].separable
        and forms[first].separable
    ):
        # Where a box moved an entry, the first term's slope is the one at the bound.
        multipliers[first] = jnp.where(multipliers[last] == 0, multipliers[first], forms[first].gradient(v))
        multipliers[last] = (start - v) / step - multipliers[first]
    for i, smooth in squares.items():
        multipliers[i] += smooth.gradient(v)
    return v, multipliers


def _squared_norm(term: Term, size: int) -> Array:
    """About ‖M‖², by the power method."""
    if term.map is None:
        return 1.0
    start = jnp.sin(1.0 + jnp.arange(size) ** 2.0)
    square = descent.top_eigenvalue(lambda v: term.adjoint(term.apply(v)), start, _POWER_STEPS)
    return jnp.where(square > 0, 1.1 * square, 1)


def _kept_primal(terms: Sequence[Term]) -> int | None:
    """The term whose own prox comes last, so that its constraint and its zeros hold exactly."""

    def rank(i: int) -> tuple[bool, ...]:
        return (terms[i].form.constrained, terms[i].form.separable, terms[i].form.exact_prox)

    return max((i for i, term in enumerate(terms) if term.map is None), key=rank, default=None)


def _by_factoring(term: Term, v: Array, step: Array) -> Array:
    """The multiplier of a single term with a kink, which minimises a quadratic between its slopes."""
    h = term.form
    rows = jax.vmap(term.adjoint)(jnp.eye(term.form.size))
    assert isinstance(h, PiecewiseQuadratic)
    return slopes_of_kinks(h.replace(kink=0.0), step * jnp.inner(rows, rows), term.apply(v) - h.kink)


def by_duality(
    terms: Sequence[Term], v: Array, step: Array, *, ill_conditioned: bool
) -> tuple[Array, list[Array]]:
    """The prox and the multipliers, by accelerated proximal gradient on the multipliers.

    For an `ill_conditioned` map, such as the higher differences of trend filtering, that would take millions
    of steps, so it is factored where it can be.
    """
    kept = _kept_primal(terms)
    others = [term for i, term in enumerate(terms) if i != kept]
    squares = [_squared_norm(term, len(v)) for term in jax.lax.stop_gradient(others)]
    rates = [1 / (len(others) * jax.lax.stop_gradient(step) * square) for square in squares]
    sizes = [term.form.size for term in others]
    # Multipliers are held in units of x, so that one tolerance serves all terms.
    units = [rate * jnp.sqrt(square) for rate, square in zip(rates, squares, strict=True)]

    def unpack(y: Array) -> list[Array]:
        return [unit * part for unit, part in zip(units, jnp.split(y, np.cumsum(sizes)[:-1]), strict=True)]

    def primal(y: Array) -> tuple[Array, Array]:
        pulled = v - step * sum(term.adjoint(q) for term, q in zip(others, unpack(y), strict=True))
        return pulled, pulled if kept is None else terms[kept].form.prox(pulled, step)

    def ascend(y: Array) -> Array:
        x = primal(y)[1]
        parts = []
        for term, q, rate, unit in zip(others, unpack(y), rates, units, strict=True):
            z = q / rate + term.apply(x)
            parts.append((z - term.form.prox(z, 1 / rate)) * (rate / unit))  # Moreau's identity.
        return jnp.concatenate(parts)

    exactly = any(term.form.constrained for term in others)
    tolerance = (2 * eps() if exactly else eps() ** 0.85) * jnp.abs(constant(v)).max()
    if exactly:  # A constraint is judged row by row, whatever the size of the other entries.
        rows = zip(others, squares, strict=True)
        own = [term.tolerances(v, 2 * eps()) / jnp.sqrt(square) for term, square in rows]
        tolerance = jnp.minimum(tolerance, jnp.concatenate(own))
    h = terms[0].form
    has_kinks = isinstance(h, PiecewiseQuadratic) and np.all(h.kinds.array == HAS_KINK)

    can_factor = h.size <= _LARGEST_FACTOR and h.size * len(v) <= _MOST_ENTRIES

    def solve(_: object, y: Array) -> Array:
        if ill_conditioned and len(terms) == 1 and has_kinks and can_factor:
            return _by_factoring(terms[0], v, step) / units[0]
        return _accelerated(ascend, y, tolerance)

    y = jax.lax.custom_root(lambda y: y - ascend(y), jnp.zeros(sum(sizes)), solve, _least_squares)
    (pulled, x), multipliers = primal(y), unpack(y)
    if kept is not None:
        multipliers.insert(kept, (pulled - x) / step)
    return x, multipliers


class _Ascent(NamedTuple):
    y: Array
    previous: Array
    momentum: Array
    moving: Array
    steps: Array


def _accelerated(update: Callable[[Array], Array], y: Array, tolerance: Array) -> Array:
    """The fixed point of a proximal gradient `update`, with momentum that restarts when it overshoots."""

    def turn(state: _Ascent) -> _Ascent:
        ahead = descent.extrapolated(state.y, state.previous, state.momentum)
        new = update(ahead)
        momentum = descent.momentum_after(state.momentum, descent.climb(ahead, new, state.y) > 0)
        moving = jnp.any(jnp.abs(new - ahead) > tolerance + 2 * eps() * jnp.abs(new).max())
        return _Ascent(new, state.y, momentum, moving, state.steps + 1)

    def unfinished(state: _Ascent) -> Array:
        return state.moving & (state.steps < _MOST_STEPS)

    start = _Ascent(y, y, jnp.ones((), y.dtype), jnp.bool_(True), jnp.int32(0))
    return jax.lax.while_loop(unfinished, turn, start).y


def _least_squares(linear: Callable[[Array], Array], b: Array) -> Array:
    """Solves a consistent system that is singular where the multipliers are not unique."""

    def transposed(w: Array) -> Array:
        return jax.vjp(linear, jnp.zeros_like(b))[1](w)[0]

    return descent.solve_symmetric(lambda y: transposed(linear(y)), transposed(b))
