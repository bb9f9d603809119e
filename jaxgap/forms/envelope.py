"""Weighted losses that are a square near their target and a line far from it: Huber, the squared hinge."""

from jaxgap.forms.piecewise import BOUNDED, CURVED, PiecewiseQuadratic, as_leaf
from jaxgap.forms.separable import Conjugate, mask
from jaxgap.numerics.arithmetic import clamp, rounded
from jaxgap.numerics.tree import Array, namespace


class Envelope(Conjugate):
    """Σⱼ weightsⱼ·max (u·(xⱼ − yⱼ) − softness·u²/2) over low ≤ u ≤ high.

    The weights are factors, within `roundings` roundings of the user's, so that a weight of zero still has a
    derivative. The proofs go through the conjugate, which divides by them.
    """

    static = ("softness", "roundings")
    smooth = True
    bounded_below = True

    def __init__(self, y: Array, weights: Array, softness: float, ends: tuple[Array, Array], words: str):
        self.y, self.weights, self.low, self.high = map(as_leaf, (y, weights, *ends))
        self.size = len(y)
        self.softness = softness
        self.roundings = 1
        self.words = words
        self.affine = mask(namespace(weights).equal(weights, 0))

    @property
    def primal(self) -> PiecewiseQuadratic:  # type: ignore[override]
        """y·u + softness·u²/(2·weights) on an interval; a zero weight pins u to zero."""
        xp = namespace(self)
        absent = self.weights == 0
        weights = xp.where(absent, 1, self.weights)
        ends = {"lower": self.low, "upper": self.high}
        ends = {name: xp.where(absent, 0, weights * end) for name, end in ends.items()}
        conjugate = PiecewiseQuadratic(
            self.size,
            left=self.y,
            right=self.y,
            curvature=self.softness / weights,
            **ends,
            error={name: rounded(end, self.roundings + 1).error for name, end in ends.items()},
            roundings=self.roundings + 2,
        )
        return conjugate.declare(CURVED | BOUNDED, True, True)

    def _slope(self, x: Array, step: Array = 0.0) -> Array:
        return clamp((x - self.y) / (self.softness + step), self.low, self.high)

    def terms(self, x: Array) -> Array:
        u = self._slope(x)
        return self.weights * u * (x - self.y - self.softness / 2 * u)

    def gradient(self, x: Array) -> Array:
        return self.weights * self._slope(x)

    def prox(self, x: Array, step: Array) -> Array:
        step = step * self.weights
        return x - step * self._slope(x, step)
