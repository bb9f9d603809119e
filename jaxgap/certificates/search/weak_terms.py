"""Which terms of a piecewise quadratic g to make affine, for a minorant that is tight at a concrete `x`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Array
from jaxgap.operators import Operator


class Straightening(NamedTuple):
    """The terms to make `straight`, with the slope on the side of the kink with this `sign`, or none."""

    straight: np.ndarray
    sign: np.ndarray


def nearly_straight(g: PiecewiseQuadratic, A: Operator, x: np.ndarray, w: Array) -> Straightening:
    """The present side of each term whose curvature is lost in the error of Aᵀw."""
    kink, left, right, lower, upper = map(np.asarray, (g.kink, g.left, g.right, g.lower, g.upper))
    d = x - kink
    inside = (lower < x) & (x < upper) & ((d != 0) | (left == right))
    is_lost = np.asarray(g.curvature) * np.abs(d) <= np.asarray(_slope_error(A, w))
    return Straightening(inside & is_lost, np.sign(d) + (d == 0))


@compiled
def _slope_error(A: Operator, w: Array) -> Array:
    return A.adjoint_with_error(Inexact.exact(w)).error


def negligible(g: PiecewiseQuadratic, A: Operator, x: np.ndarray, tolerance: float) -> Straightening:
    """Leaves out the terms that together hardly matter."""
    worth = np.asarray(_worth(g, A, x))
    order = np.argsort(worth)
    weak = order[np.cumsum(worth[order]) <= tolerance / 2]
    return Straightening(np.isin(np.arange(g.size), weak), np.zeros(g.size))


@compiled
def _worth(g: PiecewiseQuadratic, A: Operator, x: Array) -> Array:
    """About what the minimum loses without each term of g: its value, and the descent that it stops."""
    slope = jnp.maximum(-g.left, g.right) + g.curvature * jnp.abs(x - g.kink)
    return g.terms(x) + 10 * (slope / A.norms()) ** 2
