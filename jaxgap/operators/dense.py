"""A dense matrix."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics import rounding
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.scalar import at
from jaxgap.numerics.settings import full_precision
from jaxgap.numerics.tree import Array, T, constant, is_traced, namespace, real
from jaxgap.numerics.wide import has_float64, in_float64
from jaxgap.operators import narrow, tall
from jaxgap.operators.base import Operator, Visit
from jaxgap.operators.memory import BLOCK, aligned, in_parts, to_device
from jaxgap.proof import products

_CACHED = 2**16
"""So many entries stay in the cache."""
_LARGE = 2**20
"""A matrix with fewer entries may as well be copied into float64."""
_LONG_LOOP = 256
"""NumPy is slow on rows that are shorter."""
SHORT_SUM = 16
"""In float32 the proof takes a longer sum of products in float64."""


def _dot(matrix: Array, vector: Array, axis: int) -> Array:
    """Contracts one axis of `matrix` without transposing it, which XLA would do by a copy."""
    if axis == 1 and len(vector) == 1:  # XLA fuses this, and no matrix product.
        return matrix[:, 0] * vector[0]
    if axis == 0:
        return jnp.matmul(vector, matrix, precision=full_precision())
    return jnp.matmul(matrix, vector, precision=full_precision())


@compiled
def _column_norms(matrix: Array) -> Array:
    return rounding.norm(matrix, axis=0)


@functools.partial(compiled, static_argnums=1)
def _narrow_norms(matrix: Array, height: int) -> Array:
    return jnp.sqrt(narrow.squares(matrix, height)) * (1 + growth(len(matrix) + 4))


def _copy_with_squares(source: np.ndarray, means: np.ndarray | None, copy: np.ndarray) -> np.ndarray:
    """Fills `copy`, and sums the squares of each column while a block of rows is in the cache."""
    d, n = source.shape
    abreast = max(1, _LONG_LOOP // n) if source.size > _CACHED else 1
    height = abreast * max(16, BLOCK // (abreast * n))

    def fill(starts: range) -> np.ndarray:
        squares = np.zeros(n)
        for start in starts:
            block = copy[start : start + height]
            block[...] = source[start : start + height]
            if means is not None:
                block -= means
            rows = block if len(block) % abreast else block.reshape(-1, abreast * n)
            squares += np.einsum("ij,ij->j", rows, rows, dtype=np.float64).reshape(-1, n).sum(axis=0)
        return squares

    return sum(in_parts(fill, range(0, d, height), source.size))  # type: ignore[return-value]


class Dense(Operator):
    """A matrix of the working dtype. `whole` keeps its products in one piece, as a sharded matrix needs."""

    static = ("whole",)
    matrix: Array

    def __init__(self, matrix: Array, *, whole: bool = False, norms: Array = None):
        self.matrix = matrix
        self.shape = matrix.shape
        self.whole = whole
        self.column_norms = _column_norms(constant(matrix)) if norms is None else norms

    @staticmethod
    def from_numpy(source: np.ndarray, means: np.ndarray | None = None) -> "Dense":
        """Copies `source` once, less the `means` of its columns if they are given."""
        d, n = source.shape
        is_narrow = Narrow.suits(source)
        if is_narrow:
            rows = aligned((d, n), np.float32)
        else:
            rows = aligned((tall.padded_height(d, n), n), real())
        rows[d:] = 0
        norms = np.sqrt(_copy_with_squares(source, means, rows[:d]))
        if not (norms.min() > 1e-140 and norms.max() < np.inf):
            extreme = ~((norms > 1e-140) & (norms < np.inf))
            columns = (source if means is None else rows)[:, extreme]
            norms[extreme] = np.hypot.reduce(columns, dtype=np.float64, initial=0)
        norms *= 1 + growth(4) + (d + 2) * np.finfo(np.float64).eps
        rows, norms = to_device(rows, norms.astype(real()))
        if is_narrow:
            return Narrow(rows, norms=norms)
        if len(rows) == d:
            return Dense(rows, norms=norms)
        return Padded(rows, d, norms)

    @property
    def rows(self) -> Array:
        """The matrix as it is stored: perhaps with rows of zeros below it."""
        return self.matrix

    @property
    def stored(self) -> int:
        return math.prod(self.shape)

    @property
    def sharded(self) -> bool:
        return self.whole

    def apply(self, x: Array) -> Array:
        return self._unpadded(_dot(self.rows, x, 1))

    def apply_to_each(self, X: Array) -> Array:
        count = X.shape[1]
        if self.stored > _CACHED:  # XLA is twice as fast on whole SIMD vectors.
            X = jnp.pad(X, ((0, 0), (0, -count % 8)))
        return jnp.matmul(self.rows, X, precision=full_precision())[: self.shape[0], :count]

    def _unpadded(self, z: Array) -> Array:
        return z if len(z) == self.shape[0] else z[: self.shape[0]]

    def adjoint(self, w: Array) -> Array:
        if self.whole:
            return _dot(self.rows, w, 0)
        return tall.sum_over_rows(tall.padded(w, len(self.rows)), self.rows)

    def _product(self, vector: Array, axis: int) -> tuple[Array, Array]:
        """A product, and the longest chain of roundings in it. Adding a zero is exact."""
        length = len(vector)
        terms = jnp.count_nonzero(vector).astype(float)
        plain = self.apply if axis == 1 else self.adjoint
        chain = length if axis == 1 or self.whole else tall.chain(*self.rows.shape)
        if real() == np.float32 and length > SHORT_SUM and has_float64():
            # One rounding each for the entries, for the result, and for a sum of under 2²⁹ terms in float64.
            return self._through_float64(vector, axis), jnp.full((), 3.0)
        longest = 256 if real() == np.float32 or min(self.shape) <= 16 else 2**15
        if self.whole or chain <= longest:
            return plain(vector), jnp.minimum(terms, chain) + 2
        block = max(64, math.isqrt(length))

        def of_block(part: Array, weights: Array) -> Array:
            return _dot(part, weights, axis)

        # A sum within a block, and then one over the blocks.
        product = narrow.over_blocks(self.rows, vector, block, of_block, axis)[: self.shape[1 - axis]]
        return product, jnp.minimum(terms, block + length // block + 1) + 2

    @in_float64
    def _through_float64(self, vector: Array, axis: int) -> Array:
        height = narrow.block_height(self.rows.shape, whole=self.whole)
        if axis == 1:
            product = self._unpadded(narrow.apply(self.rows, vector.astype(float), height))
        else:
            product = narrow.adjoint(self.rows, tall.padded(vector, len(self.rows)).astype(float), height)
        return product.astype(np.float32)

    def apply_with_error(self, x: Array) -> tuple[Array, Array]:
        z, chain = self._product(x, 1)
        return z, products.error_of_apply(self.column_norms, x, chain)

    def adjoint_with_error(self, w: Inexact) -> Inexact:
        u, chain = self._product(w.value, 0)
        return Inexact(u, products.error_of_adjoint(self.column_norms, w, chain))

    def gram(self) -> Array:
        """AᵀA."""
        return tall.sum_over_rows(self.rows, self.rows)

    def norms(self) -> Array:
        return self.column_norms

    def is_all(self, index: Array) -> bool:
        """Whether `index` is known to name every column, in order."""
        return isinstance(index, np.ndarray) and np.array_equal(index, np.arange(self.shape[1]))

    def columns(self, index: Array) -> Array:
        if self.is_all(index):
            return self.matrix.T
        # With an index for the rows too, XLA reads them in order, and need not transpose the result.
        rows = jnp.arange(self.shape[0], dtype=jnp.int32)[:, None]
        return jnp.asarray(self.rows)[rows, index].T

    @property
    def walkable(self) -> bool:
        return self.shape[1] == 1

    def fold(self, j: Array, visit: Visit[T], carry: T) -> T:
        def one(i: Array, carry: T) -> T:
            return visit(carry, i, at(self.rows.ravel(), i))

        return jax.lax.fori_loop(0, jnp.where(j < 0, 0, self.shape[0]), one, carry)

    def transpose(self) -> "Dense":
        return Dense(jnp.transpose(self.matrix), whole=self.whole)

    def describe(self) -> str:
        return "a dense {}×{} matrix".format(*self.shape)


class Padded(Dense):
    """The first `d` rows of an array. The others are zeros that fill its last block."""

    whole = False

    def __init__(self, array: Array, d: int, norms: Array):
        self.array = array
        self.shape = (d, array.shape[1])
        self.column_norms = norms

    @property
    def rows(self) -> Array:
        return self.array

    @property
    def matrix(self) -> Array:  # type: ignore[override]
        return namespace(self.array).asarray(self.array)[: self.shape[0]]


class Narrow(Dense):
    """A matrix that came in float32 and stays so, though the working dtype is float64. Nothing is rounded."""

    def __init__(self, array: Array, *, whole: bool = False, norms: Array = None):
        self.array = array
        self.shape = array.shape
        self.whole = whole
        if norms is None:
            self.column_norms = _narrow_norms(constant(array), self._height)
        else:
            self.column_norms = norms

    @staticmethod
    def suits(matrix: Array) -> bool:
        """Whether float32 holds the entries, and they are many. A traced matrix may stand for a batch."""
        is_large = matrix.size > _LARGE or is_traced(matrix)
        return real() == np.float64 and is_large and np.can_cast(matrix.dtype, np.float32)

    @property
    def rows(self) -> Array:
        return self.array

    @property
    def matrix(self) -> Array:  # type: ignore[override]
        """A copy, for the methods that lay the entries out afresh."""
        with jax.ensure_compile_time_eval():
            return self.array.astype(np.float64)

    @property
    def _height(self) -> int:
        return narrow.block_height(self.shape, whole=self.whole)

    def apply(self, x: Array) -> Array:
        return narrow.apply(self.array, x, self._height)

    def apply_to_each(self, X: Array) -> Array:
        return self.apply(X)

    def adjoint(self, w: Array) -> Array:
        return narrow.adjoint(self.array, w, self._height)

    def _product(self, vector: Array, axis: int) -> tuple[Array, Array]:
        terms = jnp.count_nonzero(vector).astype(float)
        if axis == 1:
            return self.apply(vector), terms + 2
        return self.adjoint(vector), jnp.minimum(terms, self._height + len(vector) // self._height) + 3

    def gram(self) -> Array:
        return narrow.gram(self.array, jnp.ones(self.shape[0]), self._height)

    def is_all(self, index: Array) -> bool:
        """Never, since the stored rows are not of the working dtype."""
        return False

    def columns(self, index: Array) -> Array:
        return super().columns(index).astype(float)

    def transpose(self) -> "Narrow":
        return Narrow(jnp.transpose(self.array), whole=self.whole)


class Ones(Dense):
    """An intercept's column, which is not stored."""

    whole = False

    def __init__(self, d: int):
        self.shape = (d, 1)

    @property
    def matrix(self) -> Array:  # type: ignore[override]
        """In NumPy, even under a trace: an operator with no traced leaf is read on the host."""
        return np.ones(self.shape, real())

    @property
    def rows(self) -> Array:
        return jnp.ones(self.shape)

    @property
    def column_norms(self) -> Array:  # type: ignore[override]
        return np.array([math.sqrt(self.shape[0]) * (1 + growth(4))], real())

    def apply(self, x: Array) -> Array:
        return jnp.broadcast_to(x, self.shape[:1])

    def apply_to_each(self, X: Array) -> Array:
        return jnp.broadcast_to(X, (self.shape[0], X.shape[1]))

    def adjoint(self, w: Array) -> Array:
        return jnp.sum(w, keepdims=True)

    def apply_with_error(self, x: Array) -> tuple[Array, Array]:
        return self.apply(x), jnp.zeros(())

    def adjoint_with_error(self, w: Inexact) -> Inexact:
        value, error = rounding.total(*w)
        return Inexact(value[None], error + rounding.underflow(self.column_norms, w))

    def columns(self, index: Array) -> Array:
        return jnp.ones((len(index), self.shape[0]))

    def fold(self, j: Array, visit: Visit[T], carry: T) -> T:
        def one(i: Array, carry: T) -> T:
            return visit(carry, i, jnp.ones(()))

        return jax.lax.fori_loop(0, jnp.where(j < 0, 0, self.shape[0]), one, carry)
