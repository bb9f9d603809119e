"""Constraints, as functions that are 0 on a set and +inf off it.

A point counts as inside if it is within a few roundings: 8·eps of a bound, relative to it, and
8·eps·√(n + 1) of a radius or of the sum 1. Projections land within that.
"""

import numpy as np

from jaxgap.forms.form import Form
from jaxgap.forms.norms import DualBall, Groups, PNorm, conjugate_exponent, exponent
from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.forms.sets import UnitSimplex
from jaxgap.functions.base import Function, not_for_complex
from jaxgap.functions.entries import entrywise, flat, number
from jaxgap.numerics import inputs
from jaxgap.numerics.tree import Array, Layout, PyTree, namespace, on_host


class Box(Function):
    """lower ≤ x ≤ upper. Each bound is a number or shaped like x, and may be infinite or None.

    Example:
        >>> Box(0.0, [1.0, np.inf]).prox([3.0, 3.0], 1.0).tolist()
        [1.0, 3.0]
    """

    def __init__(self, lower: PyTree = None, upper: PyTree = None):
        self.lower = entrywise(-np.inf if lower is None else lower, "lower", inputs.array, infinite=True)
        self.upper = entrywise(np.inf if upper is None else upper, "upper", inputs.array, infinite=True)
        shapes = [getattr(bound, "shape", None) for bound in (self.lower, self.upper)]
        if None not in shapes and (() in shapes or shapes[0] == shapes[1]):
            _checked(self.lower, self.upper)

    def form(self, layout: Layout) -> Form:
        lower = flat(self.lower, layout, "lower")
        upper = flat(self.upper, layout, "upper")
        return PiecewiseQuadratic(layout.size, lower=_checked(lower, upper), upper=upper)


def _checked(lower: Array, upper: Array) -> Array:
    """`lower`, if the box is not empty. Traced bounds of an empty box become NaN."""
    if not on_host(lower, upper):
        if on_host(lower):
            return lower
        return namespace(lower).where(lower > upper, np.nan, lower)
    if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError("The box is empty: lower must be at most upper in every entry. Are they swapped?")
    return lower


class NonNegative(Function):
    """x ≥ 0 in every entry.

    Example:
        >>> NonNegative().prox([-1.0, 2.0], 1.0).tolist()
        [0.0, 2.0]
    """

    def form(self, layout: Layout) -> Form:
        return PiecewiseQuadratic(layout.size, lower=0.0)


class Simplex(Function):
    """x ≥ 0 and Σⱼ xⱼ = 1, over all entries of x.

    Example:
        >>> Simplex().prox([1.0, 0.5, -2.0], 1.0).tolist()
        [0.75, 0.25, 0.0]
    """

    def form(self, layout: Layout) -> Form:
        return UnitSimplex(layout.size)


class Ball(Function):
    """‖x‖ₚ ≤ radius over all entries of x, for 1 ≤ p ≤ inf.

    Example:
        >>> Ball(1.0, p=1).prox([2.0, -0.5], 1.0).tolist()
        [1.0, -0.0]
    """

    static = ("p",)
    takes_complex = True

    def __init__(self, radius: Array = 1.0, p: float = 2.0):
        self.radius = number(radius, "radius")
        self.p = exponent(p)

    def form(self, layout: Layout) -> Form:
        is_point = on_host(self.radius) and self.radius == 0
        if layout.pairs and self.p != 2 and not is_point:
            if self.p != np.inf:
                raise not_for_complex(f"Ball with p={self.p:g}")
            return DualBall(Groups(layout.owners(), self.radius))
        if self.p == np.inf or is_point:
            return PiecewiseQuadratic(layout.size, lower=-self.radius, upper=self.radius)
        return DualBall(PNorm(layout.size, conjugate_exponent(self.p), self.radius))
