"""Single cuts of a function that is known by a program: from autodiff, or its user's prox or conjugate."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact, eps, growth, relative
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.tree import Array
from jaxgap.proof.cuts import cut_through
from jaxgap.proof.protocols import Cut

Program = Callable[..., Array]


def _uneven(x: Array) -> Array:
    return 1 + (jnp.arange(x.size).reshape(x.shape) % 251).astype(x.dtype) / 251


def perturbed(x: Array) -> Array:
    """`x` moved by a few roundings, unevenly.

    Autodiff can be wrong or NaN exactly at a kink of a smooth function's spelling, and the points that
    people pick (0, or z = y) sit on such kinks.
    """
    return x + jax.lax.stop_gradient(_uneven(x) * eps() * (jnp.abs(x) + eps()))


def by_autodiff(h: Program, x: Array) -> Cut:
    """The tangent next to `x`."""
    here = perturbed(x)
    value, slope = measured(jax.value_and_grad(h), Inexact.exact(here))
    # Rounding inside h can put the point back on a kink. A wrong gradient there is not between those
    # on its two sides, and is charged its distance from them.
    reach = eps() ** 0.5 * _uneven(x) * (1 + jnp.abs(x))
    sides = jax.vmap(jax.grad(h))(jnp.stack([x - reach, x + reach]))
    distances = jnp.abs(sides - slope.value)
    stray = distances.min(axis=0) > jnp.abs(sides[1] - sides[0]) + slope.error
    error = jnp.where(stray, distances.max(axis=0) * (1 + growth(2)), 0)
    return cut_through(here, Inexact(slope.value, slope.error + error), value)


def by_conjugate(conjugate: Program, u: Array) -> Cut:
    offset = measured(conjugate, Inexact.exact(u)).upper
    # The user's formula tests its domain in floats, so the slope it admits may be a little off.
    error = relative(jnp.abs(u).max(), 4 + math.log2(len(u))) + 0 * u
    return Cut(Inexact(u, error), jnp.where(jnp.isnan(offset), jnp.inf, offset))


def by_prox(h: Program, prox: Program, y: Array, step: Array) -> tuple[Cut, Inexact]:
    """The cut that touches at p = prox(y, step), and p. There (y − p)/step is a subgradient."""
    p = measured(prox, Inexact.exact(y), Inexact.exact(step))
    slope = measured(lambda y, p, step: (y - p) / step, Inexact.exact(y), p, Inexact.exact(step))
    value = measured(h, p)
    shift = rounding.total(slope.magnitude * p.error).upper
    return cut_through(p.value, slope, Inexact(value.value, value.error + shift)), p


def by_strong_convexity(u: Inexact, cut: Cut, p: Inexact, modulus: Array) -> Array:
    """At least h* on the box `u`, from a cut that touches at `p`."""
    miss = rounding.add(u, Inexact(-cut.slope.value, cut.slope.error))
    # h* is 1/μ-smooth, and its gradient at the cut's slope is p.
    drift = rounding.total(miss.magnitude * (p.error + miss.magnitude / (2 * modulus)))
    return rounding.upper_sum(cut.offset, rounding.inner(miss, p.value).upper, drift.upper * (1 + growth(8)))
