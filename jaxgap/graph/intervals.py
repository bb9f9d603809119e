"""Interval arithmetic in float64 NumPy. Signs of products are exact; sums are right to rounding."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jaxgap.numerics.tree import Array


@dataclasses.dataclass(frozen=True, slots=True)
class Range:
    """The numbers from `low` to `high`, entry by entry."""

    low: Array
    high: Array

    @classmethod
    def at(cls, point: Array) -> "Range":
        point = np.asarray(point, np.float64)[()]
        return cls(point, point)

    @property
    def is_zero(self) -> Array:
        return (self.low == 0) & (self.high == 0)

    def __neg__(self) -> "Range":
        return Range(-self.high, -self.low)

    def __add__(self, other: "Range") -> "Range":
        # inf − inf may be anything.
        return Range(np.fmax(self.low + other.low, -np.inf), np.fmin(self.high + other.high, np.inf))

    def __sub__(self, other: "Range") -> "Range":
        return self + -other

    def __mul__(self, other: "Range") -> "Range":
        if self is NOTHING or other is NOTHING:
            return NOTHING
        corners = [a * b for a in (self.low, self.high) for b in (other.low, other.high)]
        # An infinite end is never reached, so 0·inf is 0.
        return hull(*(Range.at(np.where(np.isnan(corner), 0, corner)) for corner in corners))

    def __abs__(self) -> "Range":
        return Range(np.maximum(np.maximum(self.low, -self.high), 0), np.maximum(-self.low, self.high))

    def through(self, monotone: Callable[[Array], Array]) -> "Range":
        ends = monotone(self.low), monotone(self.high)
        return Range(np.minimum(*ends), np.maximum(*ends))

    def __pow__(self, p: float) -> "Range":
        """For a whole number p, or a range that is not negative."""
        base = abs(self) if p % 2 == 0 else self
        powers = base.through(lambda t: np.power(t + 0.0, p))  # Adding 0 turns −0 into 0.
        if p >= 0:
            return powers
        return where((base.low < 0) & (base.high >= 0), LINE, powers)

    def at_least(self, bound: Array) -> "Range":
        return Range(np.maximum(self.low, bound), np.maximum(self.high, bound))


NOTHING = Range.at(0)
UNIT = Range.at(1)
LINE = Range(np.float64(-np.inf), np.float64(np.inf))
RAY = Range(np.float64(0), np.float64(np.inf))


def hull(*ranges: Range) -> Range:
    low = functools.reduce(np.minimum, (part.low for part in ranges))
    return Range(low, functools.reduce(np.maximum, (part.high for part in ranges)))


def where(condition: Array, yes: Range, no: Range) -> Range:
    if np.ndim(condition) == 0:
        return yes if condition else no
    return Range(np.where(condition, yes.low, no.low), np.where(condition, yes.high, no.high))
