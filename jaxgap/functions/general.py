"""Linear constraints, and functions of sorted entries or of eigenvalues."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgap.forms.form import Form
from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.forms.sorted_norm import SortedNorm
from jaxgap.forms.spectral import LogDetBarrier, SemidefiniteSet
from jaxgap.functions.base import Formula, Function, acting_on, checked_for, through
from jaxgap.functions.constraints import Box
from jaxgap.functions.custom import Custom
from jaxgap.functions.entries import flat
from jaxgap.numerics import inputs
from jaxgap.numerics.tree import Array, Layout, PyTree, namespace, on_host
from jaxgap.operators import maps


class LinearConstraint(Function):
    """A comparison of Mx with `b`, which is a number or shaped like Mx."""

    static = ("function",)

    def __init__(self, M: Any, b: Any, *, infinite: bool):
        self.function: Callable[[PyTree], Array] | None = M if callable(M) else None
        self.M = None if M is None or callable(M) else maps.as_map(M, "M")
        self.b = inputs.array(b, "b", infinite=infinite, may_be_complex=self.takes_complex)

    def holds(self, image: Array) -> Array:
        raise NotImplementedError

    def box(self) -> Box:
        raise NotImplementedError

    def formula(self, layout: Layout) -> Formula:
        M, rows = (None, layout) if self.M is None else acting_on(self.M, layout)

        def constraint(x: Array) -> Array:
            if self.function is not None:
                image = jnp.asarray(self.function(layout.unravel(x)))
            else:
                image = x if M is None else M.apply(x)
                if not rows.pairs:
                    image = image.reshape(rows.shape)
            own = rows if self.function is None and rows.pairs else Layout.of(image)
            checked_for(self, own)
            b = flat(self.b, own, "b")
            if own.pairs:  # The real parts, and then the imaginary ones.
                image = (own.ravel(image) if self.function else image).reshape(2, *own.shape)
            return jnp.where(
                jnp.all(self.replace(b=b.reshape(image.shape if b.ndim else ())).holds(image)), 0.0, jnp.inf
            )

        return constraint

    def as_bare(self, layout: Layout) -> Custom | None:
        if self.function is None:
            return None
        return Custom(lambda x: self.formula(layout)(layout.ravel(x))).replace(name="M")

    def form(self, layout: Layout) -> Form:
        if (bare := self.as_bare(layout)) is not None:
            return bare.form(layout)
        if self.M is not None:
            return through(self.replace(M=None), self.M, layout)
        return self.replace(b=flat(self.b, layout, "b")).box().form(Layout.array(layout.size))


class Equal(LinearConstraint):
    """Mx = b. `M` is a dense or sparse matrix, a linear function of x, or None for the identity.

    Example:
        >>> float(Equal([[1.0, 1.0]], [3.0])([1.0, 2.0])), float(Equal([[1.0, 1.0]], [3.0])([1.0, 1.0]))
        (0.0, inf)
    """

    takes_complex = True

    def __init__(self, M: Any, b: Any):
        super().__init__(M, b, infinite=False)

    def holds(self, image: Array) -> Array:
        return image == self.b

    def box(self) -> Box:
        return Box(self.b, self.b)


class AtMost(LinearConstraint):
    """Mx ≤ b in every entry, with `M` as for `Equal`. An entry of `b` may be infinite.

    Example:
        >>> float(AtMost([[1.0, 1.0]], [3.0])([1.0, 1.0]))
        0.0
    """

    def __init__(self, M: Any, b: Any):
        super().__init__(M, b, infinite=True)

    def holds(self, image: Array) -> Array:
        return image <= self.b

    def box(self) -> Box:
        return Box(None, self.b)


class SortedL1(Function):
    """SLOPE's norm Σⱼ weightsⱼ·|x|₍ⱼ₎: the first of the falling `weights` goes with the largest entry.

    Example:
        >>> float(SortedL1([3.0, 1.0])([1.0, -2.0]))
        7.0
    """

    def __init__(self, weights: Any):
        weights = inputs.non_negative(weights, "weights").reshape(-1)
        rises = (weights[1:] > weights[:-1]).any()
        if on_host(weights) and rises:
            raise ValueError(
                "weights must not rise, or the function is not convex. Sort them, largest first."
            )
        self.weights = namespace(weights).where(rises, np.nan, weights)

    def form(self, layout: Layout) -> Form:
        if len(self.weights) != layout.size:
            raise ValueError(
                f"There are {len(self.weights)} weights, but x has {layout.size} entries. Pass one each."
            )
        is_zero = on_host(self.weights) and not np.any(self.weights)
        if is_zero:
            return PiecewiseQuadratic(layout.size)
        return SortedNorm(self.weights)


def _side(layout: Layout, name: str) -> int:
    shape = layout.shapes[0] if len(layout.shapes) == 1 else layout.shape
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"{name} needs a square matrix, but the argument has shape {shape}. Pass one as `like`."
        )
    return shape[0]


class NegativeLogDet(Function):
    """−log det of (X + Xᵀ)/2, and +inf unless that is positive definite.

    Example:
        >>> round(float(NegativeLogDet()(2 * np.eye(2))), 3)
        -1.386
    """

    def form(self, layout: Layout) -> Form:
        return LogDetBarrier(_side(layout, "NegativeLogDet"))


class Semidefinite(Function):
    """(X + Xᵀ)/2 has no negative eigenvalue.

    Example:
        >>> Semidefinite().prox(np.diag([2.0, -1.0])).round(3).tolist()
        [[2.0, 0.0], [0.0, 0.0]]
    """

    def form(self, layout: Layout) -> Form:
        return SemidefiniteSet(_side(layout, "Semidefinite"))
