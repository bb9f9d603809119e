"""Functions h ≤ g. A bound on the problem with h in the place of g is one on the problem itself.

A piecewise quadratic is max(left·d, right·d) + curvature·d²/2 on lower ≤ x ≤ upper, with d = x − kink.
It is given by its parts, and by the errors of those that have any beyond their roundings.
"""

import numpy as np

from jaxgap.numerics.tree import Array
from jaxgap.proof.protocols import Convex

Parts = dict[str, Array]
_ABSENT = {"curvature": 0.0, "lower": -np.inf, "upper": np.inf}


def _is_least_at_kink(parts: Parts, errors: Parts) -> bool:
    """Whether left ≤ 0 ≤ right for certain, so that each term is at least zero."""
    is_certain = not errors.keys() & {"left", "right"}
    return is_certain and bool(np.all((parts["left"] <= 0) & (parts["right"] >= 0)))


def straightened(parts: Parts, errors: Parts, straight: Array, sign: Array) -> tuple[Parts, Parts]:
    """Where `straight`, only the slope on the side of the kink with this `sign` is kept; none for zero.

    max(left·d, right·d) is at least either side, and the square and the bounds only add.
    """
    straight = straight & ((np.abs(sign) > 0) | _is_least_at_kink(parts, errors))

    def sides(of: Parts) -> Parts:
        left, right = of.get("left", 0.0), of.get("right", 0.0)
        side = np.where(sign > 0, right, np.where(sign < 0, left, 0))
        return {"left": np.where(straight, side, left), "right": np.where(straight, side, right)}

    parts = parts | sides(parts)
    errors = errors | sides(errors)
    for name, absent in _ABSENT.items():
        if np.any(parts[name] != absent):
            parts[name] = np.where(straight, absent, parts[name])
        errors[name] = np.where(straight, 0, errors.get(name, 0.0))
    return parts, {name: error for name, error in errors.items() if np.any(error)}


def infimum(g: Convex, x: Array) -> Array:
    """A constant below g: a cut (0, c) says that g ≥ −c."""
    assert g.bounded_below
    return -g.cut(0 * x, 0 * x).offset
