"""A large dense matrix in float32, for the steps of a method: their products then read half the bytes.

It has no bounds on its errors, so no proof can use it.
"""

import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.hints import is_on_cpu
from jaxgap.numerics.tree import Array, on_host, real
from jaxgap.operators import tall
from jaxgap.operators.base import Operator
from jaxgap.operators.combined import Beside, Repeated
from jaxgap.operators.dense import Dense, Ones
from jaxgap.operators.memory import copied, to_device
from jaxgap.operators.tabulated import Tabulated

_LARGE = 2**20
"""A matrix with fewer entries stays in the cache as it is."""


class Coarse(Dense):
    """`exact`, rounded."""

    whole = False
    has_entries = False

    def __init__(self, exact: Dense):
        if is_on_cpu() and exact.rows.dtype != np.float32:
            (self.array,) = to_device(copied(np.asarray(exact.rows), np.float32))
        else:  # A `Narrow` matrix is shared, and an accelerator rounds its own.
            self.array = exact.rows.astype(np.float32)
        self.shape = exact.shape
        self.column_norms = exact.column_norms

    @property
    def rows(self) -> Array:
        return self.array

    def apply(self, x: Array) -> Array:
        return super().apply(jnp.float32(x)).astype(real())

    def apply_to_each(self, X: Array) -> Array:
        return super().apply_to_each(jnp.float32(X)).astype(real())

    def adjoint(self, w: Array) -> Array:
        return tall.sum_over_rows(tall.padded(jnp.float32(w), len(self.rows)), self.rows).astype(real())

    apply_with_error = Operator.apply_with_error
    adjoint_with_error = Operator.adjoint_with_error


def coarsened(A: Operator, tasks: int = 1) -> Operator | None:
    """`A` with its matrix rounded, or None where that is not worth a copy for so many `tasks`."""
    match A:
        case Beside() if (left := coarsened(A.left)) is not None:
            return A.replace(left=left)
        case Repeated() if (inner := coarsened(A.inner, A.tasks)) is not None:
            return A.replace(inner=inner)
        case Tabulated() if (inner := coarsened(A.inner)) is not None:
            return A.replace(inner=inner)
        case Dense() if not isinstance(A, Ones) and tasks * A.stored > _LARGE:
            if real() == np.float64 and on_host(A) and not A.sharded:
                return Coarse(A)
            return None
    return None
