"""A linear map that turns out to be one dense matrix times each column of the params, in whatever spelling.

`X @ W + b`, `x @ W.T` under `vmap` and an `einsum` are all such maps. Products show which it is, and give the
matrix. Only the steps of a method use the result: it has no bounds on its errors, so no proof can.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.compilation import repeatable
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.tree import Array, Layout, is_eager, on_host, real
from jaxgap.operators.base import Operator
from jaxgap.operators.combined import Repeated
from jaxgap.operators.dense import Dense

_SMALL = 2**22
"""A matrix of so many entries may be made even of a map that stores fewer."""


class Arrangement(NamedTuple):
    """How flat params and predictions are matrices with a column for each task."""

    order: np.ndarray
    """For each feature and each task, the place of its param."""
    is_by_task: bool
    """Whether the predictions of one task lie together, and not those of one row."""

    @property
    def tasks(self) -> int:
        return self.order.shape[1]


class Tabulated(Operator):
    """The map `inner`, with its params and its predictions arranged as the user has them."""

    static = ("is_by_task",)
    has_entries = False

    def __init__(self, A: Operator, arrangement: Arrangement):
        features, tasks = arrangement.order.shape
        # One product gives a column of the matrix for each task.
        units = np.eye(features, features + -features % tasks)
        columns = [_image(A, arrangement, block) for block in np.hsplit(units, units.shape[1] // tasks)]
        self.inner: Operator = Repeated(Dense.from_numpy(np.hstack(columns)[:, :features]), tasks)
        self.order = arrangement.order
        self.places = np.argsort(arrangement.order, axis=None)
        self.is_by_task = arrangement.is_by_task
        self.shape = A.shape

    def as_rows(self, z: Array) -> Array:
        """Returns the user's predictions in the order of `inner`."""
        if self.is_by_task:
            return z.reshape(self.order.shape[1], -1).T.ravel()
        return z

    def from_rows(self, z: Array) -> Array:
        if self.is_by_task:
            return z.reshape(-1, self.order.shape[1]).T.ravel()
        return z

    def apply(self, x: Array) -> Array:
        return self.from_rows(self.inner.apply(jnp.asarray(x)[self.order.ravel()]))

    def adjoint(self, w: Array) -> Array:
        return self.inner.adjoint(self.as_rows(w))[self.places]

    def norms(self) -> Array:
        return self.inner.norms()[self.places]


def arrangement_of(A: Operator, layout: Layout) -> Arrangement | None:
    """Returns the arrangement with the most tasks that fits a concrete map; None if there is none.

    The tasks must be the first or the last axis of each array of params. A sparse map is left as it is.
    """
    if A.walkable or A.sharded or layout.pairs or not is_eager() or not on_host(A):
        return None
    ends = np.cumsum([math.prod(shape) for shape in layout.shapes])
    arrays = list(map(np.reshape, np.split(np.arange(layout.size), ends[:-1]), layout.shapes))
    largest = np.atleast_2d(max(arrays, key=np.size))
    candidates = []
    for axis in (0, -1) if min(largest.shape[0], largest.shape[-1]) > 1 else ():
        tasks = largest.shape[axis]
        if A.shape[0] % tasks == 0 and all(array.ndim and array.shape[axis] == tasks for array in arrays):
            order = np.vstack([np.moveaxis(array, axis, -1).reshape(-1, tasks) for array in arrays])
            candidates += [Arrangement(order, False), Arrangement(order, True)]
    candidates.append(Arrangement(np.arange(layout.size)[:, None], False))
    return next((candidate for candidate in candidates if _fits(A, candidate)), None)


def _fits(A: Operator, arrangement: Arrangement) -> bool:
    """Whether the matrix would be small enough, and random multiples of one column have such images too."""
    features, tasks = arrangement.order.shape
    if A.shape[0] // tasks * features > max(A.stored, _SMALL):
        return False
    if tasks == 1:
        return True
    random = np.random.default_rng(0)
    multiples = random.uniform(1, 2, tasks)
    images = _image(A, arrangement, np.outer(random.normal(size=features), multiples)) / multiples
    return bool(np.linalg.norm(images - images[:, :1]) < eps() ** 0.6 * np.linalg.norm(images))


def _image(A: Operator, arrangement: Arrangement, params: np.ndarray) -> np.ndarray:
    """Returns the matrix of predictions for a matrix of params."""
    x = np.empty(params.size, real())
    x[arrangement.order] = params
    z = np.asarray(_applied(A, x))
    if arrangement.is_by_task:
        return z.reshape(arrangement.tasks, -1).T
    return z.reshape(-1, arrangement.tasks)


_applied = repeatable(lambda A, x: A.apply(x))
