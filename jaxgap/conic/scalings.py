"""The Nesterov-Todd scaling of each cone: the map W with W·y = W⁻¹·s = λ, for a slack s and a multiplier y.

Linearised, the condition s∘y = τ·e reads Δy + W⁻²·Δs = W⁻¹·(λ \\ (τ·e − λ∘λ − correction)).
"""

from typing import Any

import numpy as np

from jaxgap.numerics.gram import cholesky
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import Array, namespace
from jaxgap.proof.conic.cones import Cone, Orthant, PositiveSemidefinite, SecondOrder, Zero
from jaxgap.proof.conic.program import ConeProgram


class Scaling:
    """For `Zero`, whose slack stays zero and whose multipliers the linear system gives."""

    def __init__(self, cone: Any, s: Array, y: Array):
        self.cone = cone
        self.s = s
        self.y = y
        self.xp = namespace(s, y)

    @staticmethod
    def least(cone: Any, u: Array) -> Array:
        """The least eigenvalue of `u` in each cone."""
        return np.full(cone.count, np.inf)

    def diagonal(self) -> Array:
        """The part of W⁻² that is diagonal."""
        return np.zeros(self.cone.height)

    def stiffness(self, ds: Array) -> Array:
        """W⁻²·ds."""
        return self.diagonal() * ds

    def aim(self, targets: Array, ds: Array, dy: Array) -> Array:
        """The right side for a target τ on each row, corrected for the predicted product ds∘dy."""
        return 0 * dy

    def fall(self, ds: Array, dy: Array) -> tuple[Array, Array]:
        """The inverses of the longest steps that keep s and y in the cone."""
        return 0.0, 0.0


class OrthantScaling(Scaling):
    @staticmethod
    def least(cone: Any, u: Array) -> Array:
        return u

    def diagonal(self) -> Array:
        return self.y / self.s

    def aim(self, targets: Array, ds: Array, dy: Array) -> Array:
        return (targets - ds * dy) / self.s - self.y

    def fall(self, ds: Array, dy: Array) -> tuple[Array, Array]:
        return (-ds / self.s).max(), (-dy / self.y).max()


class SecondOrderScaling(Scaling):
    """W = η·(a hyperbolic rotation that takes e to w), and W⁻² = (2·Jw·(Jw)ᵀ − J)/η² with J = diag(1, −I)."""

    def __init__(self, cone: SecondOrder, s: Array, y: Array):
        super().__init__(cone, s, y)
        self.labels = cone.labels()
        self.signs = 2 * cone.identity() - 1
        self.count = cone.count
        self.size_s, self.size_y = self._size(s), self._size(y)
        self.unit_s, self.unit_y = s / self.size_s[self.labels], y / self.size_y[self.labels]
        length = self.xp.sqrt(2 + 2 * self._inner(self.unit_s, self.unit_y))
        self.w = (self.unit_s + self.signs * self.unit_y) / length[self.labels]
        self.eta = self.xp.sqrt(self.size_s / self.size_y)[self.labels]

    @staticmethod
    def least(cone: Any, u: Array) -> Array:
        return u[: cone.count] - segment_sum(u[cone.count :] ** 2, cone.tails.array, cone.count) ** 0.5

    def _inner(self, a: Array, b: Array) -> Array:
        return segment_sum(a * b, self.labels, self.count)

    def _size(self, u: Array) -> Array:
        """√(u₀² − ‖u₁‖²)."""
        least = self.least(self.cone, u)
        return self.xp.sqrt(least * (2 * u[: self.count] - least))

    def _rotated(self, w: Array, u: Array) -> Array:
        count = self.count
        tails = self.cone.tails.array
        along = segment_sum(w[count:] * u[count:], tails, count)
        tail = u[count:] + (u[:count] + along / (1 + w[:count]))[tails] * w[count:]
        return self.xp.concatenate([w[:count] * u[:count] + along, tail])

    def _times(self, a: Array, b: Array) -> Array:
        count = self.count
        tails = self.cone.tails.array
        return self.xp.concatenate(
            [self._inner(a, b), a[:count][tails] * b[count:] + b[:count][tails] * a[count:]]
        )

    def diagonal(self) -> Array:
        return -self.signs / self.eta**2

    def rank_one(self) -> Array:
        """The rest of W⁻² is the outer product of each cone's part of this vector."""
        return np.sqrt(2) * self.signs * self.w / self.eta

    def stiffness(self, ds: Array) -> Array:
        vector = self.rank_one()
        return self.diagonal() * ds + vector * self._inner(vector, ds)[self.labels]

    def aim(self, targets: Array, ds: Array, dy: Array) -> Array:
        count = self.count
        tails = self.cone.tails.array
        back = self.signs * self.w
        lam = self.eta * self._rotated(self.w, self.y)
        b = targets * (self.signs > 0) - self._times(self._rotated(back, ds), self._rotated(self.w, dy))
        head = self._inner(self.signs * lam, b) / (self.size_s * self.size_y)
        tail = (b[count:] - head[tails] * lam[count:]) / lam[:count][tails]
        return self._rotated(back, self.xp.concatenate([head, tail])) / self.eta - self.y

    def fall(self, ds: Array, dy: Array) -> tuple[Array, Array]:
        def of(unit: Array, size: Array, move: Array) -> Array:
            return (-self.least(self.cone, self._rotated(self.signs * unit, move)) / size).max()

        return of(self.unit_s, self.size_s, ds), of(self.unit_y, self.size_y, dy)


class SemidefiniteScaling(Scaling):
    """W⁻¹·S = inverse·S·inverseᵀ and W·Y = rootᵀ·Y·root are the same diagonal matrix, of `lam`."""

    def __init__(self, cone: PositiveSemidefinite, s: Array, y: Array):
        super().__init__(cone, s, y)
        self.shape = (cone.side, cone.side)
        of_s = cholesky(s.reshape(self.shape))
        of_y = cholesky(y.reshape(self.shape))
        left, self.lam, right = self.xp.linalg.svd(_finite(of_y.T @ of_s))
        self.root = of_s @ right.T / self.xp.sqrt(self.lam)
        self.inverse = (of_y @ left / self.xp.sqrt(self.lam)).T

    @staticmethod
    def least(cone: Any, u: Array) -> Array:
        return namespace(u).linalg.eigvalsh(_finite(u).reshape(cone.side, cone.side))[:1] + 0 * u.sum()

    def _scaled(self, ds: Array, dy: Array) -> tuple[Array, Array]:
        return self.inverse @ ds.reshape(self.shape) @ self.inverse.T, self.root.T @ dy.reshape(
            self.shape
        ) @ self.root

    def stiffness(self, ds: Array) -> Array:
        """Also for a stack of rows."""
        weight = self.inverse.T @ self.inverse
        return _symmetric(weight @ ds.reshape(-1, *self.shape) @ weight).reshape(ds.shape)

    def aim(self, targets: Array, ds: Array, dy: Array) -> Array:
        a, b = self._scaled(ds, dy)
        quotient = (2 * targets[0] * np.eye(self.cone.side) - a @ b - b @ a) / (self.lam[:, None] + self.lam)
        return _symmetric(self.inverse.T @ quotient @ self.inverse).ravel() - self.y

    def fall(self, ds: Array, dy: Array) -> tuple[Array, Array]:
        unit = self.xp.sqrt(self.lam[:, None] * self.lam)
        a, b = (-self.least(self.cone, (move / unit).ravel())[0] for move in self._scaled(ds, dy))
        return a, b


def _finite(array: Array) -> Array:
    """LAPACK's eigenvalue routines raise on NaN."""
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, 0)


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.swapaxes(-1, -2)) / 2


SCALINGS: dict[type[Cone], type[Scaling]] = {
    Zero: Scaling,
    Orthant: OrthantScaling,
    SecondOrder: SecondOrderScaling,
    PositiveSemidefinite: SemidefiniteScaling,
}


def scalings_at(program: ConeProgram, s: Array, y: Array) -> list[Scaling]:
    """That of each of the program's cones."""
    parts = zip(program.cones, program.by_cone(s), program.by_cone(y), strict=True)
    return [SCALINGS[type(cone)](cone, own_s, own_y) for cone, own_s, own_y in parts]
