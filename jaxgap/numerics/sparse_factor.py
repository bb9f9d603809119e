"""The LDLᵀ factorisation of a concrete sparse symmetric matrix, by SuperLU with pivots on the diagonal."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxgap.numerics.gram import is_long
from jaxgap.numerics.rounding import growth

_SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True, "Equil": False}}


def elimination_order(matrix: Any) -> np.ndarray:
    """A minimum degree order. Long rows come last: they would make its search quadratic."""
    matrix = scipy.sparse.csr_array(matrix)
    long = is_long(np.diff(matrix.indptr), matrix.shape[0])
    short = np.flatnonzero(~long)
    if not len(short):
        return np.flatnonzero(long)
    pattern = (matrix[short][:, short] != 0).astype(float)
    dominant = (pattern + pattern.T + 4.0 * len(short) * scipy.sparse.eye_array(len(short))).tocsc()
    # SciPy gives its ordering only with a factor, and an incomplete one that drops everything is cheap.
    sketch = scipy.sparse.linalg.spilu(
        dominant, drop_tol=1.0, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC
    )
    return np.concatenate([short[np.argsort(sketch.perm_c)], np.flatnonzero(long)])


class SparseFactor:
    """Solves with `matrix`; NaN if it is singular. It takes over the order of a factor that it is `like`."""

    order: np.ndarray
    entries: int
    lu: Any

    def __init__(self, matrix: Any, like: "SparseFactor | None" = None):
        # Entries that happen to be zero are not stored, and an order that was found without them may be bad.
        if like is not None and len(like.order) == matrix.shape[0] and matrix.nnz <= like.entries:
            self.order = like.order
            self.entries = like.entries
            like.lu = None
        else:
            self.order = elimination_order(matrix)
            self.entries = matrix.nnz
        matrix = matrix.tocoo()
        place = np.empty_like(self.order)
        place[self.order] = np.arange(len(place))
        ordered = scipy.sparse.csc_array((matrix.data, (place[matrix.row], place[matrix.col])), matrix.shape)
        try:
            is_finite = np.isfinite(ordered.data).all()
            if is_finite:
                self.lu = scipy.sparse.linalg.splu(
                    ordered, permc_spec="NATURAL", relax=1, panel_size=4, **_SYMMETRIC
                )
            else:
                self.lu = None
        except RuntimeError:
            self.lu = None

    def solve(self, b: np.ndarray) -> np.ndarray:
        x = np.full(len(b), np.nan)
        if self.lu is not None:
            x[self.order] = self.lu.solve(b[self.order])
        return x

    def has_positive_pivots(self) -> bool:
        """Whether the matrix was factored along its diagonal, as a positive definite one is."""
        if self.lu is None or not np.array_equal(self.lu.perm_r, self.lu.perm_c):
            return False
        return bool(np.all(self.lu.U.diagonal() > 0))

    def distance_to_semidefinite(self) -> float:
        """At least the spectral distance from the matrix to a positive semidefinite one.

        With D the pivots, F = L√D and G = U/√D, the matrix is within growth(k)·|F||G| of
        FG = FFᵀ + F(G − Fᵀ). Frobenius norms bound both parts. The factor is scaled in place, and used up.
        """
        if not self.has_positive_pivots():
            return np.inf
        L = self.lu.L
        U = self.lu.U
        self.lu = None
        roots = np.sqrt(U.diagonal())
        chain = growth(np.diff(U.indptr).max() + 12)
        L.data *= np.repeat(roots, np.diff(L.indptr))
        U.data /= roots[U.indices]
        size_l, size_u, skew = (np.linalg.norm(part.data) for part in (L, U, U - L.T))
        return float(size_l * (skew + chain * size_u) * 1.01)
