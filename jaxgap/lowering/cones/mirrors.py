"""Params that are the mirror entries of a matrix of which only the symmetric part counts."""

import numpy as np

from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import growth
from jaxgap.numerics.tree import Array, on_host


def mirror_columns(
    symmetric: list[Matrix], matrices: list[Matrix], size: int
) -> tuple[np.ndarray, np.ndarray, Array]:
    """Pairs of params that share a row of a `symmetric` matrix, and have equal columns in all `matrices`.

    The difference of such a pair is a flat direction, along which no bound could be proved. The last result
    says whether the traced columns are equal too.
    """
    pairs = [np.zeros((0, 2), int)]
    for rows in symmetric:
        own = rows.only((rows.cols >= 1) & (rows.cols <= size))
        pairs.append(own.cols[own.pattern.lengths[own.rows] == 2].reshape(-1, 2))
    candidates = np.unique(np.concatenate(pairs), axis=0)
    candidates = candidates[np.all(np.bincount(candidates.ravel())[candidates] == 1, axis=1)]
    if not len(candidates):
        return candidates[:, 0], candidates[:, 1], np.True_
    count = len(candidates)
    is_equal = np.ones(count, bool)
    traced = []
    for rows in matrices:
        # a and b have a column for each pair: its first column in `rows`, and its second.
        numbers = np.full((2, max(size, rows.cols.max(initial=0)) + 1), -1)
        numbers[[[0], [1]], candidates.T] = np.arange(count)
        a, b = (rows.renumbered(side) for side in numbers)
        keys = [part.rows * count + part.cols for part in (a, b)]
        is_equal[np.setxor1d(*keys) % count] = False  # One has an entry where the other has none.
        _, i, j = np.intersect1d(*keys, return_indices=True)
        agrees = abs(a.value[i] - b.value[j]) <= a.error[i] + b.error[j] + growth(8) * abs(a.value[i])
        if on_host(agrees):
            is_equal[a.cols[i][~agrees]] = False
        else:
            traced.append((a.cols[i], agrees))
    holds = np.True_
    for pair, agrees in traced:
        holds = holds & (agrees | ~is_equal[pair]).all()
    return candidates[is_equal, 0], candidates[is_equal, 1], holds
