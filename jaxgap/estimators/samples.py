"""Weighted samples, and how they get a shape that is already compiled without changing the objective."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.utils import check_array

SMALL_ROWS = 512
SMALL_COLUMNS = (8, 32)
"""Data that fit in these shapes are padded to them: arithmetic of that size costs less than its dispatch."""


class Samples(NamedTuple):
    """Rows of a dense or sparse `X`, with their targets. Without `weights` each counts once."""

    X: Any
    y: np.ndarray
    weights: np.ndarray | None

    @property
    def each_weight(self) -> np.ndarray:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def is_small(self) -> bool:
        return len(self.y) <= SMALL_ROWS and self.X.shape[1] <= SMALL_COLUMNS[-1]

    def take(self, index: np.ndarray) -> "Samples":
        return Samples(self.X[index], self.y[index], None if self.weights is None else self.weights[index])

    def present(self) -> "Samples":
        """Without the rows of weight zero."""
        if self.weights is None or self.weights.all():
            return self
        return self.take(np.flatnonzero(self.weights))

    def with_rows(self, count: int) -> "Samples":
        """At least as many rows as `count`, and the same weighted loss."""
        index, weights = split_rows(self.each_weight, count)
        return Samples(self.X[index], self.y[index], weights)

    def shaped_like(self, whole: "Samples") -> "Samples":
        """A part of `whole`, with as many rows and stored entries as that has, and its own weighted loss."""
        if not scipy.sparse.issparse(self.X):
            return self.with_rows(len(whole.y))
        sparsest_first = np.argsort(np.diff(self.X.tocsr().indptr), kind="stable")
        part = self.take(sparsest_first).with_rows(len(whole.y))
        return part._replace(X=_with_stored_zeros(part.X, whole.X.nnz))

    def with_small_shape(self, *, add_columns: bool) -> "Samples":
        """Small samples as a dense matrix of a shared shape. Added columns are zero."""
        X = self.X.toarray() if scipy.sparse.issparse(self.X) else self.X
        if add_columns:
            width = next(width for width in SMALL_COLUMNS if width >= X.shape[1])
            X = np.hstack([X, np.zeros((len(X), width - X.shape[1]))])
        return self._replace(X=X).merged().with_rows(SMALL_ROWS)

    def merged(self) -> "Samples":
        """Dense samples sorted, with equal ones as one, where the weights are whole and so add up exactly.

        Repeating a row and weighting it then give the same problem, and so the same fit to the last digit.
        """
        weights = self.each_weight
        if np.any(weights % 1) or weights.sum() > 2**53:
            return self
        rows = np.ascontiguousarray(np.column_stack([self.X, self.y]))
        as_bytes = rows.view(f"V{rows[0].nbytes}").ravel()
        _, first, places = np.unique(as_bytes, return_index=True, return_inverse=True)
        return Samples(self.X[first], self.y[first], np.bincount(places, weights))

    def variances(self) -> np.ndarray:
        """The weighted variance of each column."""
        shares = self.each_weight / self.each_weight.sum()
        means = shares @ self.X
        if scipy.sparse.issparse(self.X):
            return np.maximum(shares @ self.X.power(2) - means**2, 0)
        return shares @ (self.X - means) ** 2


def split_rows(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Splits rows into two of half the weight, until there are `count`. Returns their sources and weights.

    Halving is exact. Unlike a weight of zero, it leaves every trait of the loss as it is.
    """
    index = np.arange(len(weights))
    while (extra := min(len(index), count - len(index))) > 0:
        halves = weights[:extra] / 2
        index = np.concatenate([index, index[:extra]])
        weights = np.concatenate([halves, weights[extra:], halves])
    return index, weights


def _with_stored_zeros(X: Any, count: int) -> Any:
    """The same matrix, with at least `count` stored entries."""
    X = X.tocoo()
    size = min(count, np.prod(X.shape, dtype=np.int64))
    missing = count - X.nnz
    if missing <= 0:
        return X
    places = np.ravel_multi_index(X.coords, X.shape)
    is_vacant = np.ones(size, bool)
    is_vacant[places[places < size]] = False
    vacant = np.flatnonzero(is_vacant)[:missing]
    coordinates = np.unravel_index(np.concatenate([places, vacant]), X.shape)
    return scipy.sparse.csc_array((np.pad(X.data, (0, len(vacant))), coordinates), X.shape)


def checked_weights(sample_weight: Any, count: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(count, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, ensure_non_negative=True, input_name="sample_weight"
    )
    if weights.shape != (count,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}. Pass one weight for each of {count} rows."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero for every row. Give at least one a positive weight.")
    return weights
