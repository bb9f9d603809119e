"""The linear maps inside functions h(Mx), and what can be read from their entries."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxgap.numerics import rounding
from jaxgap.numerics.arithmetic import minus
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.tree import Array, is_complex, on_host
from jaxgap.operators import Dense, Operator, Repeated, Sparse, as_operator, operator_of
from jaxgap.operators.paired import as_any_matrix, paired
from jaxgap.proof import products

_MOST_FILL_IN = 2**20
"""A product that would gain more entries is not multiplied out merely to be looked at."""


class Differences(Operator):
    """x ↦ (xⱼ₊₁ − xⱼ)ⱼ."""

    def __init__(self, size: int):
        self.shape = (size - 1, size)

    @property
    def stored(self) -> int:
        return 2 * self.shape[0]

    def apply(self, x: Array) -> Array:
        return x[1:] - x[:-1]

    def adjoint(self, w: Array) -> Array:
        return jnp.pad(w, (1, 0)) - jnp.pad(w, (0, 1))

    def apply_with_error(self, x: Array) -> tuple[Array, Array]:
        return self.apply(x), rounding.norm(rounding.relative(self.apply(x)))

    def adjoint_with_error(self, w: Inexact) -> Inexact:
        return minus(*(Inexact(jnp.pad(w.value, side), jnp.pad(w.error, side)) for side in ((1, 0), (0, 1))))

    def norms(self) -> Array:
        return jnp.full(self.shape[1], 1.5)

    def transpose(self) -> Operator:
        return as_operator(_differences(self.shape[1]).T, "M")

    def describe(self) -> str:
        return "first differences"


class Product(Operator):
    """outer·inner."""

    has_entries = False

    def __init__(self, outer: Operator, inner: Operator):
        self.outer = outer
        self.inner = inner
        self.shape = (outer.shape[0], inner.shape[1])

    def apply(self, x: Array) -> Array:
        return self.outer.apply(self.inner.apply(x))

    def adjoint(self, w: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(w))

    def apply_with_error(self, x: Array) -> tuple[Array, Array]:
        middle, inherited = self.inner.apply_with_error(x)
        if not self.outer.has_entries:  # Its norms may be estimates.
            z, errors = measured(self.outer.apply, Inexact(middle, jnp.full_like(middle, inherited)))
            return z, rounding.norm(errors)
        z, error = self.outer.apply_with_error(middle)
        return z, error + products.error_passed_on(self.outer.norms(), inherited)

    def adjoint_with_error(self, w: Inexact) -> Inexact:
        return self.inner.adjoint_with_error(self.outer.adjoint_with_error(w))

    def norms(self) -> Array:
        """Bounds, by ‖outer·v‖ ≤ ‖outer‖_F·‖v‖."""
        return rounding.norm(self.outer.norms()) * self.inner.norms()

    def transpose(self) -> Operator:
        return Product(self.inner.transpose(), self.outer.transpose())

    def describe(self) -> str:
        return f"{self.outer.describe()} of {self.inner.describe()}"


class ComplexMap(Operator):
    """A complex matrix. It acts only through `on_pairs`, once its argument is known to be complex or real."""

    has_entries = False

    def __init__(self, real: Operator, imag: Operator):
        self.real = real
        self.imag = imag
        self.shape = real.shape


def on_pairs(M: Operator, *, takes_complex: bool) -> Operator:
    """M as a real map, for a matrix or an argument that is complex."""

    def matrix_of(part: Operator) -> Any:
        if isinstance(part, Dense):
            return part.matrix if part._entries is None else part._entries
        return part if (matrix := entries(part)) is None else matrix

    if isinstance(M, ComplexMap):
        matrix = matrix_of(M.real) + 1j * matrix_of(M.imag)
    else:
        matrix = matrix_of(M)
    return as_map(paired(matrix, "M", takes_complex=takes_complex), "M")


def as_map(value: Any, name: str) -> Operator:
    """A matrix as an operator that remembers the user's entries where the cast to float32 changes them."""
    matrix = as_any_matrix(value, name)
    if is_complex(matrix):
        return ComplexMap(as_map(matrix.real, name), as_map(matrix.imag, name))
    operator = operator_of(matrix, name)
    if scipy.sparse.issparse(matrix) or isinstance(matrix, np.ndarray):
        operator._entries = matrix.copy()
    return operator


def entries(M: Operator) -> scipy.sparse.csr_array | None:
    """The entries of M in float64, with no stored zeros; None where they can't be looked at."""
    if (matrix := M._entries) is None:
        matrix = _rebuilt(M)
    if matrix is None:
        return None
    matrix = scipy.sparse.csr_array(matrix.astype(np.float64))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _rebuilt(M: Operator) -> Any:
    if isinstance(M, Differences):
        return _differences(M.shape[1])
    if isinstance(M, Repeated) and (inner := entries(M.inner)) is not None:
        return scipy.sparse.kron(inner, scipy.sparse.eye_array(M.tasks))
    if isinstance(M, Product):
        outer = entries(M.outer)
        inner = entries(M.inner)
        if outer is None or inner is None or fill_in(outer, inner) > _MOST_FILL_IN:
            return None
        return outer @ inner
    if isinstance(M, Dense) and on_host(M.matrix):
        return np.asarray(M.matrix)
    if isinstance(M, Sparse) and on_host(M.data, M.rows, M.cols):
        return scipy.sparse.coo_array((np.asarray(M.data), (np.asarray(M.rows), np.asarray(M.cols))), M.shape)
    return None


def fill_in(outer: scipy.sparse.csr_array, inner: scipy.sparse.csr_array) -> int:
    """Bounds how many more entries outer·inner has than its factors. A product of low rank has many."""
    multiplications = int(np.diff(inner.indptr)[outer.indices].sum())
    most_entries = min(multiplications, outer.shape[0] * inner.shape[1])
    return most_entries - outer.nnz - inner.nnz


def _differences(size: int) -> scipy.sparse.csr_array:
    return scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)).tocsr()


def grid_differences(shape: tuple[int, ...]) -> Operator:
    """The differences of neighbours along each axis of an array."""

    def eye(lengths: tuple[int, ...]) -> Any:
        return scipy.sparse.eye_array(math.prod(lengths))

    def along(a: int) -> Any:
        return scipy.sparse.kron(
            scipy.sparse.kron(eye(shape[:a]), _differences(shape[a])), eye(shape[a + 1 :])
        )

    return as_map(scipy.sparse.vstack([along(axis) for axis, length in enumerate(shape) if length > 1]), "M")


def _is_crowded(M: Operator) -> bool:
    """Whether M is dense, with over two nonzeros to a row. Counting them spares a sparse copy."""
    if not isinstance(M, Dense) or not on_host(M.matrix):
        return False
    return bool(np.count_nonzero(np.asarray(M.matrix)) > 2 * M.shape[0])


def selected_by(M: Operator) -> np.ndarray | None:
    """Where Mx = x[index] with distinct indices: that index."""
    if M.shape[0] > M.shape[1] or isinstance(M, Differences) or _is_crowded(M):
        return None
    if (matrix := entries(M)) is None:
        return None
    picks = np.all(np.diff(matrix.indptr) == 1) and np.all(matrix.data == 1)
    if picks and np.bincount(matrix.indices).max() == 1:
        return matrix.indices.astype(int)
    return None


def is_differences(M: Operator) -> bool:
    """Whether row j of M is ±(xⱼ₊₁ − xⱼ)."""
    if isinstance(M, Differences):
        return True
    if M.shape[0] != M.shape[1] - 1 or _is_crowded(M) or (matrix := entries(M)) is None:
        return False
    return (abs(matrix) != abs(_differences(M.shape[1]))).nnz == 0 and not matrix.sum(axis=1).any()
