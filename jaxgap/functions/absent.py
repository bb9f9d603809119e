"""Samples of weight zero. They do not count, so they may hold NaN, or a code for "missing"."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxgap.forms.form import Form
from jaxgap.forms.multinomial import MultinomialLoss
from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.forms.separable import Separable
from jaxgap.numerics.tree import Array, on_host
from jaxgap.operators import Operator


def with_targets_filled(y: Any, weights: Array | None) -> Any:
    """`y`, in which each entry of weight zero is replaced by the first that counts."""
    if weights is None or not on_host(y, weights) or weights.all() or not weights.any():
        return y
    targets = np.array(y, object if isinstance(y, list | tuple) else None, subok=True)
    if targets.shape[: weights.ndim] != weights.shape:
        return y
    targets[weights == 0] = targets[weights != 0][0]
    return targets


def absent_rows(f: Form, rows: int) -> np.ndarray:
    """A mask of the rows of predictions on which the loss `f` does not depend."""
    if isinstance(f, MultinomialLoss) and len(f.labels) == rows and on_host(f.weights):
        return np.broadcast_to(np.equal(f.weights, 0), rows)
    # Where a function that is bounded below is affine, it is constant.
    if isinstance(f, Separable) and f.affine is not None and f.bounded_below and on_host(f):
        return np.broadcast_to(f.affine.array, f.size).reshape(rows, -1).all(axis=1)
    return np.zeros(rows, bool)


def without_rows(f: Form, matrix: Any) -> tuple[Form, Any]:
    """The same problem, with nothing left in it of the absent rows but their weights.

    They become copies of rows that count, which keeps the shape, the ranges of the columns and the
    dependences among them. Which rows they are is then no structure of f: folds share their compilation.
    """
    absent = absent_rows(f, matrix.shape[0])
    if isinstance(matrix, Operator) or absent.all() or not absent.any():
        return f, matrix
    source = np.arange(len(absent))
    present = np.flatnonzero(~absent)
    source[absent] = present[np.linspace(0, len(present) - 1, absent.sum()).astype(int)]
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocsr()[source].tocsc()
    else:
        matrix = matrix[source]
    return _unmasked(f, absent), matrix


def _unmasked(f: Form, absent: np.ndarray) -> Form:
    """A smooth `f` as it is for traced weights, whose zeros are not known."""
    if (
        not isinstance(f, Separable)
        or not f.smooth
        or f.free().dimension * len(absent) > absent.sum() * f.size
    ):
        return f
    if isinstance(f, PiecewiseQuadratic):
        return f.replace().declare(f.kinds.array.max(), f.coercive, f.bounded_below)
    return f.replace(affine=None)
