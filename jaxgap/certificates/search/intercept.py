"""The slope of f at its best intercept, where one cut can prove it admissible."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.certificates.search.free import FreeColumns, are_intercepts
from jaxgap.certificates.search.newton import MOST_STEPS, least_curvature, line_search
from jaxgap.forms.protocols import Certifiable
from jaxgap.numerics.rounding import eps, finite
from jaxgap.numerics.tree import Array
from jaxgap.operators import Operator
from jaxgap.proof.cuts import Aim
from jaxgap.proof.fenchel.free import Admissible
from jaxgap.proof.fenchel.intercept import shrunk


class _Search(NamedTuple):
    """The sums of f's slopes, of their sizes and of its curvatures, with the intercept moved by `shift`."""

    shift: Array
    residual: Array
    size: Array
    curvature: Array
    earlier_residual: Array
    steps: Array


def applies(f: Certifiable, A: Operator, block: FreeColumns) -> bool:
    """Whether the one free direction is an intercept, and f a sum of closed forms that are bounded below."""
    is_plain = f.separable and f.closed_form and f.bounded_below and not f.constrained
    return is_plain and block.dimension == 1 and are_intercepts(A, block.first)


def at_tangent(block: FreeColumns, A: Operator, f: Certifiable, z: Array) -> tuple[Admissible, Array]:
    """From the tangent of a smooth f at its minimum over the shifts of `z`; and that minimum."""

    def derivatives(shift: Array) -> tuple[Array, Array]:
        return jax.jvp(f.gradient, (z + shift,), (jnp.ones_like(z),))

    def at(shift: Array, earlier_residual: Array, steps: Array) -> _Search:
        w, curvature = derivatives(shift)
        return _Search(shift, w.sum(), jnp.abs(w).sum(), curvature.sum(), earlier_residual, steps)

    def newton_step(now: _Search) -> _Search:
        move = -now.residual / (now.curvature + least_curvature(now.size, z))

        def rise(length: Array) -> Array:
            return move * f.gradient(z + (now.shift + length * move)).sum()

        length = line_search(rise, move * now.residual, jnp.bool_(True))
        return at(now.shift + finite(length * move), now.residual, now.steps + 1)

    def unfinished(now: _Search) -> Array:
        residual = jnp.abs(now.residual)
        is_falling = residual < jnp.abs(now.earlier_residual)
        # The last step, below, errs by about the square of its length, and the bound by the square of that.
        return (residual > eps() ** (1 / 3) * now.size) & is_falling & (now.steps < MOST_STEPS)

    zero = jnp.zeros((), z.dtype)
    end = jax.lax.while_loop(unfinished, newton_step, at(zero, zero + jnp.inf, jnp.int32(0)))
    # The last step is taken on the slopes, which resolve it even where z is too large to.
    w, curvature = derivatives(end.shift)
    w = w - finite(end.residual / end.curvature) * curvature
    # A closed form reads only the slope of an aim.
    return shrunk(f, A, block, Aim(z, w)), z + end.shift
