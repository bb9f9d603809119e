"""The logistic, Poisson and multinomial losses, whose conjugates are entropies.

Each term has a weight, which is within `roundings` roundings of the user's. A conjugate takes its box of
slopes divided by that weight, and is bounded on the part of the box that is in its domain.
"""

import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array

ELEMENTARY = 24
"""The roundings allowed for a short formula with an exponential or a logarithm in it."""


def log_of_rest(p: Array) -> Array:
    """log(1 − p). Some versions of XLA get `log1p` wrong by over 100 roundings near −0.41."""
    return jnp.where(p > 0.25, jnp.log(1 - p), jnp.log1p(-p))


def x_log_x(p: Array) -> Array:
    return p * jnp.log(jnp.where(p > 0, p, 1))


def binary_entropy(p: Array) -> Array:
    """p·log p + (1 − p)·log(1 − p), for p ≤ ½."""
    return x_log_x(p) + (1 - p) * log_of_rest(p)


def logistic_above(terms: Array, move: Array, weights: Array, roundings: int) -> Array:
    """The loss within `move` of where it was computed as `terms`. Its slope is at most its weight."""
    return (terms + weights * move) * (1 + growth(ELEMENTARY + roundings))


def logistic_conjugate(p: Inexact, weights: Array, roundings: int) -> Array:
    """At the probabilities `p` of the other class."""
    error = (p.error + growth(roundings + 4) * jnp.abs(p.value)) * (1 + growth(16))
    # The entropy term is negative and grows with the distance of p from ½.
    outermost = jnp.maximum(jnp.minimum(p.value, 1 - p.value) - error, 0)
    return weights * binary_entropy(outermost) * (1 - growth(ELEMENTARY + roundings))


def poisson_error(x: Inexact, mean: Array, y: Array, weights: Array, roundings: int) -> Array:
    """How far weights·(eˣ − y·x) on the box may be above its computed value, in which eˣ is `mean`."""
    error = mean * (jnp.expm1(x.error) + growth(ELEMENTARY + roundings))
    error += y * (x.error + growth(roundings + 5) * jnp.abs(x.value))
    return weights * error * (1 + growth(2 * ELEMENTARY))


def poisson_conjugate(u: Inexact, y: Array, weights: Array, roundings: int) -> Array:
    """weights·(r·log r − r) at the rates r = u + y."""
    rate, size = u.value + y, jnp.abs(u.value) + y
    error = (u.error + growth(roundings + 4) * size) * (1 + growth(16))

    def above(end: Array) -> Array:
        entropy = x_log_x(end)
        return entropy - end + growth(ELEMENTARY + roundings) * (jnp.abs(entropy) + end)

    # A convex function is largest at an end of the interval.
    return weights * jnp.maximum(*(above(jnp.maximum(rate + d, 0)) for d in (-error, error)))


def multinomial_total(terms: Array, classes: int, weights: Array, roundings: int) -> Inexact:
    """The sum of the samples' computed `terms`."""
    # The logarithm's argument is at least 1, so its error is a few roundings in absolute terms.
    chain = growth(classes + roundings + 2 * ELEMENTARY)
    return rounding.total(terms, chain * terms + chain * weights * (terms > 0))


def multinomial_slope(p: Array, own: Array, weights: Array) -> Array:
    """weightsᵢ·(pᵢ − ownᵢ), where `own` marks each row's label. Only the probabilities off it are read."""
    others = weights * jnp.where(own, 0, p)
    return jnp.where(own, -others.sum(axis=1, keepdims=True), others).ravel()


def multinomial_box(u: Array, own: Array, weights: Array, roundings: int) -> Inexact:
    """A box that holds a slope of the loss, near weights·u.

    Off the label, the probabilities are not negative and sum to at most 1. The slope meant has the computed
    entries there, and exactly minus their sum on the label.
    """
    p = jnp.where(own, 0, jnp.maximum(u, 0))
    classes = own.shape[1]
    total = p.sum(axis=1, keepdims=True) * (1 + growth(2 * (classes + roundings + 4)))
    slope = multinomial_slope(p / jnp.maximum(total, 1), own, weights)
    return Inexact(slope, jnp.where(own.ravel(), rounding.relative(slope, classes), 0))


def multinomial_conjugate(u: Inexact, own: Array, weights: Array, roundings: int) -> Array:
    """Σᵢ weightsᵢ·⟨pᵢ, log pᵢ⟩ at the probabilities p = u + own."""
    error = u.error + growth(roundings + 4) * jnp.abs(u.value)
    ends = [u.value + side * error * (1 + growth(16)) for side in (-1, 1)]

    def off_label(end: Array) -> Array:
        return x_log_x(jnp.clip(end, 0, 1))

    def at_label(end: Array) -> Array:
        lost = jnp.clip(-jnp.where(own, end, 0).sum(axis=1, keepdims=True), 0, 1)
        return (1 - lost) * log_of_rest(jnp.where(lost < 1, lost, 0))

    # Each term is convex, so it is largest at an end of its interval; and it is negative.
    entropy = jnp.where(own, jnp.maximum(*map(at_label, ends)), jnp.maximum(*map(off_label, ends)))
    terms = weights * entropy * (1 - growth(ELEMENTARY + roundings))
    return jnp.where(jnp.isnan(u.value.sum()), jnp.inf, rounding.total(terms.ravel()).upper)
