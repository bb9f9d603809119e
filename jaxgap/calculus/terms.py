"""`Term`: one h(Mx) of a sum Σᵢ hᵢ(Mᵢx). An offset, as in h(Mx − b), is part of h."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgap.forms.form import Form
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.tree import Array, Fixed, constant
from jaxgap.operators import Operator
from jaxgap.operators.maps import Differences, Product


class Term(NamedTuple):
    """h(Mx); a `map` of None is the identity."""

    form: Form
    map: Operator | None = None

    @property
    def is_mapped_constraint(self) -> bool:
        return self.form.constrained and self.map is not None

    def after(self, first: Operator | None) -> "Term":
        """x ↦ h(M·first·x)."""
        return Term(self.form, chained(self.map, first))

    def apply(self, x: Array) -> Array:
        return x if self.map is None else self.map.apply(x)

    def adjoint(self, q: Array) -> Array:
        return q if self.map is None else self.map.adjoint(q)

    def describe(self, x: str) -> str:
        if self.map is None:
            return self.form.describe(x)
        return self.form.describe(f"diff({x})" if isinstance(self.map, Differences) else f"M·{x}")

    def tolerances(self, x: Array, share: float) -> Array:
        """About share·Σⱼ|Mᵢⱼxⱼ| for each row i: so an error of share·|x| comes out of any operator."""
        term, x = constant((self, x))
        return measured(term.apply, Inexact(x, share * jnp.abs(x))).error

    def adjoint_with_error(self, q: Inexact) -> Inexact:
        return q if self.map is None else self.map.adjoint_with_error(q)


def chained(outer: Operator | None, inner: Operator | None) -> Operator | None:
    """outer·inner, where None is the identity."""
    if outer is None or inner is None:
        return outer or inner
    return Product(outer, inner)


class Gather(Operator):
    """x ↦ x[index], for methods that only apply a term's map. No proof can take it."""

    static = ("index",)

    def __init__(self, index: np.ndarray, size: int):
        self.index = Fixed(index)
        self.shape = (len(index), size)

    @property
    def stored(self) -> int:
        return self.shape[0]

    def apply(self, x: Array) -> Array:
        return x[self.index.array]
