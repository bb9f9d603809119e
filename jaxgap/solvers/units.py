"""The same problem in better units: columns centred against an intercept, and scaled to one length.

It is only a change of variables x = Tu, which leaves Ax, D and the dual point as they are. Certificates are
taken at x, on the user's own model, so nothing here enters a proof.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Proximable
from jaxgap.model import Model
from jaxgap.numerics.compilation import repeatable
from jaxgap.numerics.hints import is_on_cpu
from jaxgap.numerics.tree import Array, namespace, on_host, real
from jaxgap.operators import Beside, Dense, Operator, Repeated, Sparse, Stacked, stored_matrix
from jaxgap.operators.dense import Narrow
from jaxgap.operators.memory import copied, to_device

_SAMPLE = 256
"""The rows that give the means. Any numbers near the true ones will do."""
_FAR = 2.0
"""In standard deviations: a mean beyond this is worth a copy of the matrix."""


class Centring(NamedTuple):
    """A·constant is a column of ones, of which column j has lost `means[j]` times."""

    means: Array
    constant: Array

    def shift(self, x: Array) -> Array:
        """What the intercept absorbs. With several tasks, x is a matrix with a column for each."""
        absorbed = (self.means[:, None] * x.reshape(len(self.means), -1)).sum(axis=0)
        return (self.constant[:, None] * absorbed).ravel()


class Units(NamedTuple):
    """The change of variables; None stands for a part that is absent."""

    centring: Centring | None
    scale: Array | None

    def enter(self, x: Array) -> Array:
        u = x if self.centring is None else x + self.centring.shift(x)
        return u if self.scale is None else u / self.scale

    def leave(self, g: Form, u: Array) -> Array:
        """x, for the penalty `g` in the new units."""
        x = g.original(u) if isinstance(g, Rescaled) else u
        return x if self.centring is None else x - self.centring.shift(x)


class Rescaled(Proximable):
    """u ↦ inner(scale·u), for a separable `inner`."""

    separable = True

    def __init__(self, inner: Form, scale: Array):
        self.inner = inner
        self.scale = scale
        self.size = inner.size

    def original(self, u: Array) -> Array:
        """scale·u, without the rounding that may have carried it over a bound."""
        return into_box(self.inner, self.scale * u)

    def value(self, x: Array) -> Array:
        return self.inner.value(self.original(x))

    def prox(self, x: Array, step: Array) -> Array:
        return self.inner.prox(self.scale * x, step * self.scale**2) / self.scale

    def missing_prox(self) -> str | None:
        return self.inner.missing_prox()


class ScaledColumns(Operator):
    """inner·diag(scale)."""

    def __init__(self, inner: Operator, scale: Array):
        self.inner = inner
        self.scale = scale
        self.shape = inner.shape

    @property
    def stored(self) -> int:
        return self.inner.stored

    def apply(self, x: Array) -> Array:
        return self.inner.apply(self.scale * x)

    def adjoint(self, w: Array) -> Array:
        return self.scale * self.inner.adjoint(w)

    def norms(self) -> Array:
        return self.scale * self.inner.norms()


def into_box(g: Form, x: Array) -> Array:
    """A point that is feasible but for rounding, moved inside the bounds of g."""
    pieces = g.as_piecewise()
    if g.constrained and pieces is not None:
        return jnp.clip(x, pieces.lower, pieces.upper)
    return x


def standardised(model: Model, centres: bool, scales: bool) -> tuple[Model, Units]:
    """The model in the new units: `model` itself, where they are the old ones.

    Its structure does not depend on the numbers, so well and badly scaled data share their compiled programs.
    """
    A, centring = _centred(model) if centres else (model.A, None)
    if not (scales and model.g.separable):
        return model if A is model.A else model.replace(A=A), Units(centring, None)
    scale = _scale(A)
    return model.replace(A=ScaledColumns(A, scale), g=Rescaled(model.g, scale)), Units(centring, scale)


@repeatable
def _scale(A: Operator) -> Array:
    """Makes each column as long as the longest."""
    norms = A.norms()
    longest = norms.max()
    # The square of a scale must not overflow.
    usable = jnp.isfinite(longest) & (norms > longest * np.finfo(real()).tiny ** 0.25)
    return jnp.where(usable, longest / norms, 1)


def _centred(model: Model) -> tuple[Operator, Centring | None]:
    """The operator with centred columns, if it has a constant column that g does not depend on."""
    A = model.A
    g = model.g
    if A.sharded or not len(free := g.free().coordinates):
        return A, None
    if isinstance(A, Dense):
        return _against_own_column(A, free) if g.coercive else (A, None)
    # Further rows of a stacked operator feed a smooth penalty, which leaves out the intercept too.
    top = A.top if isinstance(A, Stacked) else A
    if not isinstance(top, Beside) or free[-1] != A.shape[1] - 1:
        return A, None
    features = top.left.inner if isinstance(top.left, Repeated) else top.left
    if (
        not isinstance(features, Dense | Sparse)
        or top.left.shape[1] != features.shape[1] * top.right.shape[1]
    ):
        return A, None
    moved: Operator
    if isinstance(features, Dense):
        moved, means = _centred_dense(features)
    else:
        moved, means = _centred_sparse(features)
    constant = np.append(np.zeros(len(means), real()), real().type(1))
    centring = Centring(namespace(means).append(means, real().type(0)), constant)
    if moved is features:
        return A, centring
    top = top.replace(left=top.left.replace(inner=moved) if isinstance(top.left, Repeated) else moved)
    return A.replace(top=top) if isinstance(A, Stacked) else top, centring


def _against_own_column(A: Dense, free: np.ndarray) -> tuple[Operator, Centring | None]:
    """For a matrix to which the user has added the constant column."""
    if not on_host(A):
        return A, None
    constant = np.zeros(A.shape[1], real())
    sample = _sample(A)[:, free]
    for j in free[(sample[0] != 0) & (sample == sample[0]).all(axis=0)]:
        if np.all(_part(A, slice(A.shape[0]), j) == (entry := _part(A, 0, j))):
            constant[j] = 1 / entry
            moved, means = _centred_dense(A, spared=j)
            return moved, Centring(means, constant)
    return A, Centring(constant, constant)


def _part(A: Dense, *index: int | slice) -> Array:
    """Some entries of A: in NumPy if they are concrete, to which an accelerator sends no others."""
    if not on_host(A):
        return A.rows[index]
    with jax.core.eval_context():
        return np.asarray((np.asarray(A.rows) if is_on_cpu() else A.rows)[index], real())


def _sample(A: Dense) -> Array:
    d = A.shape[0]
    return _part(A, slice(0, d, -(-d // _SAMPLE)))


def _means(sample: Array) -> Array:
    """Exact for a constant column."""
    return sample[0] + (sample - sample[0]).mean(axis=0)


def _are_far(sample: np.ndarray) -> np.ndarray:
    """Whether |mean| > `_FAR`·deviation, from mean² + deviation² = the mean square."""
    with np.errstate(all="ignore"):
        squares = np.einsum("ij,ij->j", sample, sample) / len(sample)
        return (1 + _FAR**-2) * sample.mean(axis=0) ** 2 > squares


def _centred_dense(A: Dense, spared: int | None = None) -> tuple[Dense, Array]:
    sample = _sample(A)
    movable = np.arange(A.shape[1]) != spared
    if on_host(A) and not np.any(movable & _are_far(sample)):
        return A, np.zeros(A.shape[1], real())
    # They are rounded as the entries are stored, so that a difference of near numbers is exact.
    means = (movable * _means(sample)).astype(A.rows.dtype)
    if on_host(A) and is_on_cpu():
        moved = Dense.from_numpy(stored_matrix(A), means)
    elif isinstance(A, Narrow):
        moved = Narrow(A.rows - means)
    else:
        moved = Dense(A.matrix - means)
    return moved, means.astype(real())


def _centred_sparse(A: Sparse) -> tuple[Sparse, Array]:
    """Centres the full columns alone, and so adds no entry. A zero keeps the mean within √d deviations."""
    d, n = A.shape
    means = np.zeros(A.shape[1], real())
    if not on_host(A):
        return A, means
    starts = np.asarray(A.starts)
    full = np.flatnonzero(np.diff(starts)[:n] == d)
    if not len(full):
        return A, means
    places = starts[full] + np.arange(d)[:, None]
    distinct = np.all(np.asarray(A.rows)[places] == np.arange(d)[:, None], axis=0)
    columns = np.asarray(A.data)[places]
    if not (wanted := distinct & _are_far(columns)).any():
        return A, means
    full = full[wanted]
    places = places[:, wanted]
    columns = columns[:, wanted]
    data = copied(np.asarray(A.data), real())
    norms = copied(np.asarray(A.column_norms), real())
    means[full] = _means(columns)
    data[places] = columns - means[full]
    norms[full] = np.linalg.norm(data[places], axis=0)
    data, norms = to_device(data, norms)
    return A.replace(data=data, column_norms=norms), means
