"""Sums and maxima by label, in NumPy for concrete values and in JAX for traced ones."""

import jax
import numpy as np

from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array, namespace, on_host, real

_SHORT_CHAIN = 2e-13
"""The worst relative error of a traced sum that is taken plainly: some 1,500 terms in float64."""


def segment_sum(terms: Array, labels: np.ndarray, size: int) -> Array:
    """The sum of the terms with each label."""
    if not on_host(terms):
        return jax.ops.segment_sum(terms, labels, size)
    if len(labels) > max(10_000, 16 * size) and np.all(labels[1:] >= labels[:-1]):  # Long runs add quicker.
        starts = np.searchsorted(labels, np.arange(size + 1))
        occurring = np.flatnonzero(np.diff(starts))
        sums = np.zeros(size)
        sums[occurring] = np.add.reduceat(np.asarray(terms, np.float64), starts[occurring])
        return sums
    return np.bincount(labels, terms, size).astype(np.float64, copy=False)


def segment_max(terms: Array, labels: np.ndarray, size: int) -> Array:
    """The greatest of the terms with each label; −inf where there is none."""
    if not on_host(terms):
        return jax.ops.segment_max(terms, labels, size)
    greatest = np.full(size, -np.inf)
    np.maximum.at(greatest, labels, terms)
    return greatest


def segment_total(terms: Inexact, labels: np.ndarray, size: int) -> Inexact:
    """`segment_sum` with its error, which is about one rounding however many terms there are, or tiny.

    Each term is split into a multiple of a power of two and a small rest. The power is so large that every
    partial sum of the multiples is a float, so they add up exactly in any order.
    """
    xp = namespace(terms)
    numbers = np.finfo(real())
    chain = growth(np.bincount(labels, minlength=size) + 2)
    chain = np.where(chain <= 0.4, chain, np.inf)  # `growth` holds no further: 5 million terms in float32.
    if xp is not np and chain.max(initial=0) <= _SHORT_CHAIN:
        # The split would take most of a trace's time to compile, and short sums in float64 can do without.
        value = segment_sum(terms.value, labels, size)
        error = segment_sum(terms.error + chain[labels] * xp.abs(terms.value), labels, size)
        return Inexact(value, error * (1 + chain))
    # The multiples are at most twice the terms, so they sum to below 4·2ᵉ for a computed mass below 2ᵉ.
    mass = segment_sum(xp.abs(terms.value), labels, size)
    exponent = xp.maximum(xp.frexp(mass)[1] + 1 - numbers.nmant, numbers.minexp)
    grid = xp.ldexp(xp.ones_like(mass), exponent)[labels]
    coarse = xp.round(terms.value / grid) * grid
    rest = terms.value - coarse
    value = segment_sum(coarse, labels, size) + segment_sum(rest, labels, size)
    error = segment_sum(terms.error + chain[labels] * xp.abs(rest), labels, size)
    return Inexact(value, error * (1 + chain) + growth(1) * xp.abs(value))


def total(terms: Inexact) -> Inexact:
    """The sum of all terms."""
    value, error = segment_total(terms, np.zeros(len(terms.value), int), 1)
    return Inexact(value[0], error[0])


def ranks(labels: np.ndarray) -> np.ndarray:
    """For each entry, how many earlier ones have its label."""
    order = np.argsort(labels, kind="stable")
    counts = np.bincount(labels)
    rank = np.empty(len(labels), int)
    rank[order] = np.arange(len(labels)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rank


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges from each of `starts`, one after another."""
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
