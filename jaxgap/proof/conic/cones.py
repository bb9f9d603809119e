"""The cones, and the proof that a multiplier lies inside one by a margin.

Each cone but `Zero` is its own dual and has an identity e. If y − δ·e is in the cone, then every s of the
cone has ⟨y, s⟩ ≥ δ·⟨e, s⟩ ≥ δ·`width`·‖s‖₂.
"""

import dataclasses
from typing import ClassVar

import numpy as np

from jaxgap.numerics.gram import cholesky
from jaxgap.numerics.rounding import growth
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import Array, Fixed, namespace, real

_LOG_ROUNDINGS = 64


def log_below(value: Array) -> Array:
    """A float at or below the logarithm of any number within a few roundings of `value`."""
    xp = namespace(value)
    logarithm = xp.log(value)
    return logarithm - growth(_LOG_ROUNDINGS) * (1 + xp.abs(logarithm))


@dataclasses.dataclass(frozen=True)
class Cone:
    """A product of `count` cones of one kind, on `height` rows."""

    height: int
    width: ClassVar[float] = 1.0
    name: ClassVar[str]

    @property
    def count(self) -> int:
        return self.height

    def labels(self) -> np.ndarray:
        """The cone of each row."""
        return np.arange(self.height)

    def identity(self) -> np.ndarray:
        return np.ones(self.height)

    def log_det_below(self, y: Array, margin: Array) -> Array:
        """For each cone, at most log det(y − margin·e); NaN unless that point is shown to be in the cone."""
        raise NotImplementedError

    def describe(self) -> str:
        return f"{self.name}: {self.count}, on {self.height} rows"


class Zero(Cone):
    """s = 0. Every multiplier will do, with every margin."""

    name = "equalities"

    def identity(self) -> np.ndarray:
        return np.zeros(self.height)

    def log_det_below(self, y: Array, margin: Array) -> Array:
        return 0 * y


class Orthant(Cone):
    """s ≥ 0."""

    name = "inequalities"

    def log_det_below(self, y: Array, margin: Array) -> Array:
        # The comparison is exact, where a difference that underflows would lose its sign.
        return namespace(y, margin).where(y >= margin, log_below(y - margin), np.nan)


@dataclasses.dataclass(frozen=True)
class SecondOrder(Cone):
    """s₀ ≥ ‖s₁‖₂. The first `count` rows are the s₀, and `tails` has the cone of each further row."""

    tails: Fixed
    width: ClassVar[float] = 0.7
    name = "second-order cones"

    @property
    def count(self) -> int:
        return self.height - len(self.tails.array)

    def labels(self) -> np.ndarray:
        return np.concatenate([np.arange(self.count), self.tails.array])

    def identity(self) -> np.ndarray:
        return (np.arange(self.height) < self.count).astype(float)

    def log_det_below(self, y: Array, margin: Array) -> Array:
        """No objective has the logarithm of such a cone, so −inf serves."""
        xp = namespace(y, margin)
        tails = self.tails.array
        tail = y[self.count :]
        squares = segment_sum(tail**2 + (tail != 0) * np.finfo(real()).tiny, tails, self.count)
        needed = (xp.sqrt(squares) + margin) * (1 + growth(np.bincount(tails, minlength=self.count) + 6))
        return xp.where(y[: self.count] >= needed, -np.inf, np.nan)


@dataclasses.dataclass(frozen=True)
class PositiveSemidefinite(Cone):
    """The rows are the entries of one symmetric matrix with no negative eigenvalue."""

    name = "semidefinite cones"

    @property
    def count(self) -> int:
        return 1

    @property
    def side(self) -> int:
        return round(self.height**0.5)

    def labels(self) -> np.ndarray:
        return np.zeros(self.height, int)

    def identity(self) -> np.ndarray:
        return np.eye(self.side).ravel()

    def log_det_below(self, y: Array, margin: Array) -> Array:
        """A computed Cholesky factor of M has LLᵀ = M + Δ with ‖Δ‖₂ ≤ growth(side + 1)·trace M.

        M is shifted by more than that, so y − margin·I ⪰ LLᵀ.
        """
        xp = namespace(y, margin)
        side = self.side
        matrix = y.reshape(side, side)
        slack = (
            growth(2 * side + 8) * (xp.abs(xp.diag(matrix)).sum() + margin) + side**2 * np.finfo(real()).tiny
        )
        logs = 2 * log_below(xp.diag(cholesky(matrix - (margin + slack) * np.eye(side))))
        below = logs.sum(keepdims=True) - growth(side + 1) * xp.abs(logs).sum()
        below = xp.where(xp.all(matrix == matrix.T), below, np.nan)
        return xp.where(xp.all(y == 0) & (margin == 0), -np.inf, below)
