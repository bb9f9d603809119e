"""A traced function as a pytree: its operations are structure, and its numbers are leaves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.code import Code, Operation
from jaxgap.numerics.jaxpr import trace
from jaxgap.numerics.tree import Array, Node, PyTree, real


class Program(Node):
    """A function of arrays and its derivative rules, with calls inlined and every number hoisted.

    Two tracings of the same code over different numbers are equal as structure, so they share compiled code.
    """

    static = ("code", "places", "structure")

    def __init__(self, fn: Callable[..., PyTree], *example: PyTree):
        self.structure: Any
        self.code, constants, self.structure = trace(fn, *example)
        self._as_traced = self.code, constants
        # Float literals travel as one vector: each leaf costs a transfer at every call.
        packed = [isinstance(c, np.ndarray) and c.ndim == 0 and c.dtype == real() for c in constants]
        self.places = tuple(packed)
        self.literals = np.array([c for c, p in zip(constants, packed, strict=True) if p], real())
        self.arrays = [c for c, p in zip(constants, packed, strict=True) if not p]

    @property
    def operations(self) -> tuple[Operation, ...]:
        return self.code.operations

    @property
    def as_traced(self) -> tuple[Code, list[Array]]:
        """The code and the constants as the trace gave them. Flattening drops them."""
        return self._as_traced

    def constants(self) -> list[Array]:
        literals, arrays = iter(self.literals), iter(self.arrays)
        return [next(literals if packed else arrays) for packed in self.places]

    def __call__(self, *args: PyTree) -> PyTree:
        arrays, constants = (
            list(map(jnp.asarray, part)) for part in (jax.tree.leaves(args), self.constants())
        )
        return self.structure.unflatten(self.code.run(arrays, constants))
