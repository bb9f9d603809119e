"""Weighted Gram matrices KᵀDK, and other products of arrays that may be NumPy's, SciPy's or JAX's."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.tree import Array, namespace, on_host

_SMALL = 2**16
"""A matrix with this many entries is quicker dense, however few of them are nonzero."""
_MIDDLING = 24
FEW_COLUMNS = 300
"""Up to this side, a square matrix is quicker to factor dense."""


def is_long(lengths: np.ndarray, width: int) -> np.ndarray:
    """The rows whose outer product would fill a sparse matrix in."""
    return lengths > max(30, min(width / 8, 4 * width**0.5))


def fills_in(lengths: np.ndarray, width: int) -> np.ndarray:
    """The long rows, and a few of middling length if they do that together, as a plan's marginals do."""
    long = is_long(lengths, width)
    middling = ~long & (lengths > _MIDDLING)
    are_few = middling.sum() < width / 8
    return long | (middling & are_few & (np.sum(lengths[middling] ** 2.0) > 2 * _MIDDLING * width))


def stored(matrix: Matrix, width: int, *, sparse: bool = False) -> Array:
    """The values as an array: a SciPy one where they are concrete, and `sparse` or mostly zero."""
    is_thin = matrix.height * width > _SMALL + 4 * len(matrix.rows)
    if (sparse or is_thin) and on_host(matrix.value):
        return matrix.sparse(width)
    return matrix.array(width)


def dense(array: Array) -> Array:
    return array.toarray() if scipy.sparse.issparse(array) else array


def scale_rows(factors: Array, array: Array) -> Array:
    if not scipy.sparse.issparse(array):
        return factors[:, None] * array
    array = array.tocsr()
    entries = array.data * np.repeat(factors, np.diff(array.indptr))
    return scipy.sparse.csr_array((entries, array.indices, array.indptr), array.shape)


def stack(arrays: Sequence[Array]) -> Array:
    if any(map(scipy.sparse.issparse, arrays)):
        return scipy.sparse.vstack(list(map(scipy.sparse.csr_array, arrays)), format="csr")
    return namespace(*arrays).concatenate(arrays)


def combine(weights: Matrix, array: Array) -> Array:
    """weights·array, for weights that are too sparse to store densely."""
    height = array.shape[0]
    xp = namespace(weights.value, array)
    if not scipy.sparse.issparse(array) and weights.height * height <= 4 * len(weights.rows) + 2**10:
        return weights.array(height) @ array
    if xp is np:
        return weights.sparse(height) @ array
    terms = weights.value[:, None] * xp.asarray(array)[weights.cols]
    return xp.zeros((weights.height, array.shape[1]), terms.dtype).at[weights.rows].add(terms)


def gram(array: Array, weights: Array, *, sparse: bool = False) -> Array:
    """arrayᵀ·diag(weights)·array; dense unless `sparse`."""
    if not scipy.sparse.issparse(array):
        if array.size > _SMALL and on_host(array, weights) and weights.min() >= 0:
            array = scale_rows(np.sqrt(weights), array)  # NumPy sees the symmetry, which halves the work.
            return array.T @ array
        return array.T @ scale_rows(weights, array)
    long = is_long(np.diff(array.indptr), array.shape[1])
    if sparse or not long.any():
        result = array.T @ scale_rows(weights, array)
        return result if sparse else result.toarray()
    return gram(array[long].toarray(), weights[long]) + gram(array[~long], weights[~long])


def cholesky(matrix: Array) -> Array:
    """The lower factor; NaN where there is none."""
    xp = namespace(matrix)
    if xp is not np:
        return xp.linalg.cholesky(matrix, symmetrize_input=False)
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)
