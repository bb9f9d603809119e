"""Operators with no stored entries: the identity, and a linear JAX function."""

import jax
import jax.numpy as jnp

from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.normwise_error import Rounded, measured_in_norm
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.scalar import signs
from jaxgap.numerics.tree import Array, T, real
from jaxgap.operators.base import Operator, Visit

_SKETCHES = 32


class Identity(Operator):
    def __init__(self, size: int):
        self.shape = (size, size)

    @property
    def stored(self) -> int:
        return self.shape[0]

    def apply(self, x: Array) -> Array:
        return x

    def adjoint(self, w: Array) -> Array:
        return w

    def apply_with_error(self, x: Array) -> tuple[Array, Array]:
        return x, jnp.zeros(())

    def adjoint_with_error(self, w: Inexact) -> Inexact:
        return w

    def norms(self) -> Array:
        return jnp.ones(self.shape[1])

    @property
    def walkable(self) -> bool:
        return True

    def fold(self, j: Array, visit: Visit[T], carry: T) -> T:
        return visit(carry, jnp.maximum(j, 0), jnp.where(j < 0, 0.0, 1.0))

    def transpose(self) -> "Identity":
        return self

    def describe(self) -> str:
        return f"the identity on {self.shape[0]} entries"


class LinearMap(Operator):
    """A linear program from a flat vector to a flat vector; its adjoint comes from autodiff."""

    has_entries = False

    _inexact_entries: Inexact | None = None

    def __init__(self, program: Program, shape: tuple[int, int], entries: Inexact | None = None):
        self.program = program
        self.shape = shape
        self.column_norms = _sketched_norms(jax.lax.stop_gradient(self))
        self._inexact_entries = entries

    @property
    def inexact_entries(self) -> Inexact | None:
        """The entries and their errors as sparse matrices, if they were given. Flattening drops them."""
        return self._inexact_entries

    @property
    def stored(self) -> int:
        return sum(self.shape) + sum(array.size for array in self.program.arrays)

    def apply(self, x: Array) -> Array:
        return self.program(x)

    def adjoint(self, w: Array) -> Array:
        return jax.vjp(self.program, jnp.zeros(self.shape[1]))[1](w)[0]

    def apply_with_error(self, x: Array) -> tuple[Array, Array]:
        z = measured_in_norm(self.apply, Inexact.exact(x))
        return z.box.value, z.error_norm()

    def adjoint_with_error(self, w: Inexact) -> Inexact:
        return self.adjoint_in_norm(w).entrywise()

    def adjoint_in_norm(self, w: Inexact) -> Rounded:
        return measured_in_norm(self.adjoint, w)

    def norms(self) -> Array:
        return self.column_norms

    def transpose(self) -> "LinearMap":
        example = jax.ShapeDtypeStruct(self.shape[:1], real())
        return LinearMap(Program(self.adjoint, example), self.shape[::-1])

    def describe(self) -> str:
        return "a linear function from {1} to {0} entries".format(*self.shape)


@compiled
def _sketched_norms(operator: LinearMap) -> Array:
    """E(Aᵀg)ⱼ² = ‖Aⱼ‖² for a vector g of independent signs."""

    def add_sketch(seed: Array, total: Array) -> Array:
        return total + operator.adjoint(signs(seed, operator.shape[:1])) ** 2

    total = jax.lax.fori_loop(0, _SKETCHES, add_sketch, jnp.zeros(operator.shape[1]))
    return jnp.sqrt(total / _SKETCHES)
