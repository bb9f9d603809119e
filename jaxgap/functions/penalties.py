"""Penalties on the params. Each acts on all entries of an array or a pytree, unless it says otherwise."""

import math
from typing import Any

import numpy as np

from jaxgap import calculus
from jaxgap.forms import piecewise_rules
from jaxgap.forms.form import Form
from jaxgap.forms.norms import Groups, NuclearNorm, PNorm, exponent
from jaxgap.forms.piecewise import CURVED, HAS_KINK, PiecewiseQuadratic
from jaxgap.functions.base import Function, acting_on, not_for_complex, through
from jaxgap.functions.entries import entrywise, flat, number, proportion
from jaxgap.functions.labels import categories
from jaxgap.functions.shared import shared_piecewise
from jaxgap.numerics import inputs
from jaxgap.numerics.arithmetic import rounded
from jaxgap.numerics.tree import Array, Fixed, Layout, PyTree, namespace, on_host, real
from jaxgap.operators import maps


class Penalty(Function):
    """lam times a function of unit strength. The size of a complex entry is its modulus."""

    takes_complex = True

    def __init__(self, lam: Array = 1.0):
        self.lam = number(lam, "lam")

    def _unit(self, layout: Layout) -> Form:
        raise NotImplementedError

    def form(self, layout: Layout) -> Form:
        return calculus.scaled(self.lam, self._unit(layout))


def _absolute(size: int) -> PiecewiseQuadratic:
    return shared_piecewise(size, left=-1.0, right=1.0, roundings=0)


def _moduli(layout: Layout) -> Form:
    """The sum of the sizes of the entries."""
    if layout.pairs:
        return Groups(layout.owners())
    return _absolute(layout.size)


def _pins(pinned: np.ndarray) -> PiecewiseQuadratic:
    """The constraint that the entries `pinned` are zero."""
    return PiecewiseQuadratic(
        len(pinned), lower=np.where(pinned, 0, -np.inf), upper=np.where(pinned, 0, np.inf)
    )


class Entrywise(Penalty):
    """A separable penalty with a weight for each entry: zero leaves it free, and infinity pins it to 0."""

    def __init__(self, lam: Array = 1.0, weights: PyTree = None):
        super().__init__(lam)
        if weights is None:
            self.weights = None
        else:
            self.weights = entrywise(weights, "weights", inputs.non_negative, infinite=True)

    def _term(self, size: int) -> PiecewiseQuadratic:
        raise NotImplementedError

    def _unit(self, layout: Layout) -> Form:
        term = self._term(layout.size)
        weights: Array = None if self.weights is None else flat(self.weights, layout.entries, "weights")
        if not layout.pairs:
            return self._weighted(term, weights)
        # The square of a modulus is that of its two parts, and the modulus itself their Euclidean norm.
        owners = layout.owners()
        parts = []
        if term.any(HAS_KINK):
            moduli = _group_norms(owners, np.ones((), real()) if weights is None else weights)
            parts.append(calculus.scaled(term.right, moduli))
        if term.any(CURVED):
            square = PiecewiseQuadratic(
                layout.size, curvature=term.curvature, error=term.error, roundings=term.roundings
            )
            parts.append(self._weighted(square, weights[owners] if np.ndim(weights) else weights))
        return calculus.summed(parts)

    @staticmethod
    def _weighted(term: PiecewiseQuadratic, weights: Array | None) -> Form:
        if weights is None:
            return term
        if not on_host(weights) or np.isfinite(weights).all():
            return piecewise_rules.scaled(weights, term)
        pinned = np.broadcast_to(np.isinf(weights), term.size)
        return calculus.summed([piecewise_rules.scaled(np.where(pinned, 1, weights), term), _pins(pinned)])


class L1(Entrywise):
    """lam·Σⱼ wⱼ·|xⱼ|. `weights` is shaped like x; a zero leaves its entry free, and infinity pins it to 0.

    Example:
        >>> L1(1.0, weights=[1.0, 0.0, np.inf]).prox([3.0, 3.0, 3.0], 1.0).tolist()
        [2.0, 3.0, 0.0]
    """

    def _term(self, size: int) -> PiecewiseQuadratic:
        return _absolute(size)


class Ridge(Entrywise):
    """lam/2·Σⱼ wⱼ·xⱼ², with optional `weights` shaped like x.

    Example:
        >>> float(Ridge(2.0)([3.0, 4.0]))
        25.0
    """

    def _term(self, size: int) -> PiecewiseQuadratic:
        return shared_piecewise(size, curvature=1.0, roundings=0)


class ElasticNet(Entrywise):
    """lam·Σⱼ wⱼ·(ρ·|xⱼ| + (1 − ρ)/2·xⱼ²) with ρ = `l1_ratio` in [0, 1], and optional `weights` like x.

    Example:
        >>> float(ElasticNet(2.0, l1_ratio=0.5)([3.0, -4.0]))
        19.5
    """

    def __init__(self, lam: Array = 1.0, l1_ratio: Array = 0.5, *, weights: PyTree = None):
        super().__init__(lam, weights)
        self.l1_ratio = proportion(l1_ratio, "l1_ratio")

    def _term(self, size: int) -> PiecewiseQuadratic:
        ratio = self.l1_ratio
        # The rounding of ρ is not small beside 1 − ρ, but can't make that negative.
        error = {"curvature": namespace(ratio).minimum(rounded(ratio).error, (1 - ratio) * 0.99)}
        term = PiecewiseQuadratic(
            size, left=-ratio, right=ratio, curvature=1 - ratio, error=error, roundings=1
        )
        term.even = True
        if on_host(ratio):
            return term
        return term.declare(HAS_KINK | CURVED, True, True)


class GroupLasso(Penalty):
    """lam·Σₖ wₖ·‖x_k‖₂ over disjoint groups x_k. For overlapping groups, add several of these.

    Args:
        lam: the strength.
        groups: a label of any type for each entry of x, or for each row of a matrix. By default each row of
            a matrix is a group.
        weights: one for each group, in the sorted order of the labels; 1 by default. A zero leaves its group
            free, and infinity pins it to 0.

    Example:
        >>> float(GroupLasso(1.0, groups=["a", "b", "a"], weights=[1.0, 2.0])([3.0, -1.0, 4.0]))
        7.0
    """

    static = ("groups",)

    def __init__(self, lam: Array = 1.0, groups: Any = None, weights: Any = None):
        super().__init__(lam)
        if isinstance(groups, list | tuple) and len({np.shape(entry) for entry in groups}) > 1:
            raise ValueError(
                "groups must be a label for each coefficient, such as [0, 0, 1], not lists of indices."
            )
        self.groups = None if groups is None else Fixed(categories(groups, "groups")[1])
        if weights is None:
            self.weights = None
        else:
            self.weights = inputs.non_negative(weights, "weights", infinite=True)

    def _labels(self, layout: Layout) -> np.ndarray:
        shape = layout.shape
        if self.groups is None and len(shape) < 2:
            raise ValueError("GroupLasso of a vector needs groups: a label for each coefficient.")
        labels = np.arange(shape[0]) if self.groups is None else self.groups.array
        if labels.shape not in (shape, shape[:1], (layout.size,)):
            raise ValueError(
                f"groups has shape {labels.shape}, but the coefficients have {shape}. Pass a label for each, "
                "such as [0, 0, 1]."
            )
        return labels.reshape(-1).repeat(layout.size // labels.size)

    def _unit(self, layout: Layout) -> Form:
        labels = self._labels(layout.entries)[layout.owners()]
        count = int(labels.max()) + 1
        weights = np.ones((), real()) if self.weights is None else self.weights
        if weights.shape not in ((), (count,)):
            raise ValueError(
                f"weights has shape {weights.shape}, but there are {count} groups. Pass one each."
            )
        return _group_norms(labels, weights)


def _group_norms(labels: np.ndarray, weights: Array) -> Form:
    """Σₖ weightsₖ·‖x_k‖₂, where a weight may be zero or infinite."""
    size = len(labels)
    if not on_host(weights) or np.all((weights > 0) & np.isfinite(weights)):
        return Groups(labels, weights)
    weights = np.broadcast_to(weights, labels.max() + 1)
    kept = (weights > 0) & np.isfinite(weights)
    pinned = np.isinf(weights)[labels]
    parts: list[Form] = [_pins(pinned) if pinned.any() else PiecewiseQuadratic(size)]
    if len(index := np.flatnonzero(kept[labels])):
        groups = Groups((np.cumsum(kept) - 1)[labels[index]], weights[kept])
        parts.append(calculus.selected(groups, index, size))
    return calculus.summed(parts)


class Norm(Penalty):
    """lam·‖x‖ₚ over all entries of x, for 1 ≤ p ≤ inf.

    Example:
        >>> float(Norm(2.0, p=np.inf)([3.0, -4.0]))
        8.0
    """

    static = ("p",)

    def __init__(self, lam: Array = 1.0, p: float = 2.0):
        super().__init__(lam)
        self.p = exponent(p)

    def _unit(self, layout: Layout) -> Form:
        if layout.pairs and self.p not in (1, 2):
            raise not_for_complex(f"Norm with p={self.p:g}")
        return _moduli(layout) if self.p == 1 else PNorm(layout.size, self.p)


class Nuclear(Penalty):
    """lam times the sum of the singular values of a matrix x.

    Example:
        >>> float(Nuclear(1.0)(np.diag([3.0, -4.0])))
        7.0
    """

    takes_complex = False

    def _unit(self, layout: Layout) -> Form:
        shape = layout.shapes[0] if len(layout.shapes) == 1 else layout.shape
        if len(shape) != 2:
            raise ValueError(
                f"Nuclear needs a matrix, but the argument has shape {shape}. Pass one as `like`."
            )
        return NuclearNorm(shape)


class TotalVariation(Penalty):
    """lam·Σⱼ |xⱼ₊₁ − xⱼ|; for a matrix or an image, the sum of that along each axis.

    The prox of a vector is direct and exact. That of a matrix comes from an inner solver.

    Example:
        >>> TotalVariation(1.0).prox([0.0, 0.0, 6.0], 1.0).tolist()
        [0.5, 0.5, 5.0]
    """

    def _unit(self, layout: Layout) -> Form:
        if layout.entries.size == 1:
            return PiecewiseQuadratic(layout.size)
        if layout.pairs:
            M, image = acting_on(maps.grid_differences(layout.shape), layout)
            return calculus.composed(_moduli(image), M)
        is_line = max(layout.shape) == math.prod(layout.shape)
        M = maps.Differences(layout.size) if is_line else maps.grid_differences(layout.shape)
        return calculus.composed(_absolute(M.shape[0]), M)


class FusedLasso(Penalty):
    """lam·‖Mx‖₁, for a dense or sparse `M` of shape (m, n). Its null space is unpenalised.

    Example:
        >>> float(FusedLasso(2.0, [[1.0, -2.0, 1.0]])([0.0, 1.0, 5.0]))
        6.0
    """

    def __init__(self, lam: Array, M: Any):
        super().__init__(lam)
        self.M = maps.as_map(M, "M")

    def _unit(self, layout: Layout) -> Form:
        return through(L1(1.0), self.M, layout)
