"""Losses of the predictions z. Each is a sum over samples, not a mean, and takes sample `weights`."""

import math
from typing import Any

import numpy as np

from jaxgap.forms import piecewise_rules
from jaxgap.forms.envelope import Envelope
from jaxgap.forms.form import Form
from jaxgap.forms.likelihoods import BinomialLoss, LogisticLoss, PoissonLoss
from jaxgap.forms.multinomial import MultinomialLoss
from jaxgap.forms.piecewise import HAS_KINK, PiecewiseQuadratic, as_leaf
from jaxgap.functions.absent import with_targets_filled
from jaxgap.functions.base import Function
from jaxgap.functions.entries import flat, number, proportion
from jaxgap.functions.labels import categories, signs, signs_and_minority
from jaxgap.functions.shared import shared_piecewise
from jaxgap.numerics import inputs
from jaxgap.numerics.arithmetic import rounded
from jaxgap.numerics.tree import Array, Layout, is_complex, namespace, on_host, real


class Loss(Function):
    """A loss with targets `y` of shape (d,) or (d, k), and a weight for each of its rows or entries."""

    def __init__(self, y: Any, *, weights: Any = None):
        self.weights = _weights(weights)
        try:
            self.y = _samples(self._targets(y))
        except (TypeError, ValueError):
            self.y = _samples(self._targets(with_targets_filled(y, self.weights)))
        if self.weights is not None and self.weights.shape not in (self.y.shape[:1], self.y.shape):
            raise ValueError(
                f"weights has shape {self.weights.shape}, but y has {self.y.shape}. Pass one for each sample."
            )

    def _targets(self, y: Any) -> Array:
        return inputs.array(y, "y")

    def _form(self, y: Array, weights: Array) -> Form:
        raise NotImplementedError

    def natural_shape(self) -> tuple[int, ...]:
        return self.y.shape

    def form(self, layout: Layout) -> Form:
        expected = self.natural_shape()
        if [n for n in layout.shape if n != 1] != [n for n in expected if n != 1]:
            raise ValueError(
                f"y calls for predictions of shape {expected}, but they have shape {layout.shape}. Give y "
                "one entry for each row of A, and check `like`."
            )
        weights = np.ones((), real()) if self.weights is None else self.weights
        if 0 < weights.ndim < self.y.ndim:
            weights = weights.repeat(math.prod(self.y.shape[1:]))
        y = self.y.reshape(-1)
        if weights.ndim:
            weights = weights.reshape(-1)
        if layout.pairs or is_complex(y):
            y = flat(y, layout, "y")
            if weights.ndim:
                weights = weights[layout.owners()]
        return self._form(y, weights)


def _weights(weights: Any) -> Array | None:
    if weights is None:
        return None
    return _samples(inputs.non_negative(weights, "weights"))


def _samples(array: Array) -> Array:
    """A column or a single number as a vector."""
    if array.ndim == 0 or array.shape[1:] == (1,):
        return array.reshape(-1)
    return array


class LeastSquares(Loss):
    """½·Σᵢ wᵢ·|zᵢ − yᵢ|², for a real or complex `y` of shape (d,), or (d, k) with matrix params.

    Example:
        >>> float(LeastSquares([1.0, 2.0], weights=[1.0, 3.0])([0.0, 0.0]))
        6.5
    """

    takes_complex = True

    def _targets(self, y: Any) -> Array:
        return inputs.array(y, "y", may_be_complex=True)

    def _form(self, y: Array, weights: Array) -> Form:
        if self.weights is None:
            return shared_piecewise(len(y), curvature=1.0).replace(kink=as_leaf(y))
        return PiecewiseQuadratic(len(y), kink=y, curvature=weights)


class Logistic(Loss):
    """Σᵢ wᵢ·log(1 + exp(−yᵢzᵢ)). `y`, of shape (d,), holds any two labels; the larger stands for +1.

    Numbers in [0, 1] that are not all whole are proportions p, and give Σᵢ wᵢ·(log(1 + exp(zᵢ)) − pᵢzᵢ). With
    the numbers of trials as `weights`, that is the binomial model.

    Example:
        >>> round(float(Logistic(["no", "yes"])([0.0, 0.0])), 4)
        1.3863
    """

    minority: Array | None = None

    def _targets(self, y: Any) -> Array:
        y, minority = signs_and_minority(y)
        if minority is not None:
            self.minority = minority.reshape(-1)
        return y

    def _form(self, y: Array, weights: Array) -> Form:
        if self.minority is None:
            return LogisticLoss(y, weights)
        return BinomialLoss(y, self.minority, weights)


class Hinge(Loss):
    """Σᵢ wᵢ·max(0, 1 − yᵢzᵢ). `y`, of shape (d,), holds any two labels; the larger stands for +1.

    Example:
        >>> float(Hinge([0, 1])([0.5, 2.0]))
        1.5
    """

    def _targets(self, y: Any) -> Array:
        return signs(y)

    def _form(self, y: Array, weights: Array) -> Form:
        xp = namespace(y)
        unweighted = PiecewiseQuadratic(
            len(y), left=xp.minimum(-y, 0), right=xp.maximum(-y, 0), kink=y, roundings=0
        )
        return piecewise_rules.scaled(weights, unweighted.declare(HAS_KINK, False, True))


class SquaredHinge(Loss):
    """Σᵢ wᵢ·max(0, 1 − yᵢzᵢ)². `y`, of shape (d,), holds any two labels; the larger stands for +1.

    Example:
        >>> float(SquaredHinge([False, True])([0.5, 2.0]))
        2.25
    """

    def _targets(self, y: Any) -> Array:
        return signs(y)

    def _form(self, y: Array, weights: Array) -> Form:
        xp = namespace(y)
        ends = xp.where(y > 0, -np.inf, 0), xp.where(y > 0, 0, np.inf)
        form = Envelope(y, weights, 0.5, ends, "Σ wⱼ·max(0, 1 − yⱼ·({x})ⱼ)²")
        return form.replace(coercive=False)


class Huber(Loss):
    """Σᵢ wᵢ·ρ(zᵢ − yᵢ), with ρ(r) = r²/2 for |r| ≤ delta and delta·(|r| − delta/2) beyond; `y` is (d,).

    Example:
        >>> float(Huber([0.0, 0.0], delta=1.0)([0.5, 3.0]))
        2.625
    """

    def __init__(self, y: Any, delta: Array = 1.0, *, weights: Any = None):
        super().__init__(y, weights=weights)
        self.delta = number(delta, "delta")
        if on_host(self.delta) and self.delta == 0:
            raise ValueError("delta must be positive; got 0. For the absolute error use Quantile(y, 0.5).")

    def _form(self, y: Array, weights: Array) -> Form:
        ends = -self.delta, self.delta
        return Envelope(y, weights, 1.0, ends, "Σ wⱼ·huber({x} − y)ⱼ").replace(coercive=True)


class Quantile(Loss):
    """The pinball loss Σᵢ wᵢ·max(tau·rᵢ, (tau − 1)·rᵢ) of r = y − z, for 0 ≤ tau ≤ 1; `y` is (d,).

    Example:
        >>> float(Quantile([1.0, -1.0], tau=0.75)([0.0, 0.0]))
        1.0
    """

    def __init__(self, y: Any, tau: Array = 0.5, *, weights: Any = None):
        super().__init__(y, weights=weights)
        self.tau = proportion(tau, "tau", " It is not a percentage.")

    def _form(self, y: Array, weights: Array) -> Form:
        # The rounding of tau is not small beside 1 − tau, but must not move that slope past zero.
        error = namespace(self.tau).minimum(rounded(self.tau).error, (1 - self.tau) / 2)
        pinball = PiecewiseQuadratic(
            len(y), left=-self.tau, right=1 - self.tau, kink=y, error={"right": error}, roundings=1
        )
        pinball.even = False
        return piecewise_rules.scaled(weights, pinball)


class Poisson(Loss):
    """Σᵢ wᵢ·(exp(zᵢ) − yᵢzᵢ), for counts or rates y ≥ 0 of shape (d,).

    Example:
        >>> float(Poisson([0, 3])([0.0, 0.0]))
        2.0
    """

    def _targets(self, y: Any) -> Array:
        y = inputs.array(y, "y")
        if on_host(y) and y.min() < 0:
            raise ValueError(f"y must not be negative for Poisson; got {y.min():g}. Pass counts or rates.")
        return inputs.non_negative(y, "y")

    def _form(self, y: Array, weights: Array) -> Form:
        return PoissonLoss(y, weights)


class Multinomial(Loss):
    """Σᵢ wᵢ·(log Σₖ exp(zᵢₖ) − z[i, labelsᵢ]), for z of shape (d, num_classes).

    `labels` has shape (d,). Without `num_classes` they may be any values, and the columns of z follow their
    sorted order. With it, integer labels are the columns themselves; traced labels need it.

    Example:
        >>> round(float(Multinomial(["a", "c", "b"])(np.zeros((3, 3)))), 4)
        3.2958
    """

    static = ("num_classes",)

    def __init__(self, labels: Any, num_classes: int | None = None, *, weights: Any = None):
        if num_classes is not None and (not isinstance(num_classes, int | np.integer) or num_classes < 2):
            raise ValueError(f"num_classes must be a Python integer of at least 2; got {num_classes!r}.")
        if on_host(labels):
            labels, num_classes = _columns(with_targets_filled(labels, _weights(weights)), num_classes)
        elif num_classes is None:
            raise ValueError("Traced labels don't tell how many classes there are. Pass num_classes.")
        self.num_classes = int(num_classes)
        super().__init__(labels, weights=weights)
        if self.y.ndim != 1:
            raise ValueError(
                f"labels must be a vector, not of shape {self.y.shape}. If one-hot, take argmax."
            )

    def natural_shape(self) -> tuple[int, ...]:
        return len(self.y), self.num_classes

    def _form(self, y: Array, weights: Array) -> Form:
        return MultinomialLoss(y, self.num_classes, weights)


def _columns(labels: Any, num_classes: int | None) -> tuple[np.ndarray, int]:
    """The column of each label, and the number of columns."""
    values, places = categories(labels, "labels")
    if num_classes is None and len(values) == 1:
        raise ValueError("labels has one class only. Pass samples of at least two, or num_classes.")
    if num_classes is not None and set(values.tolist()) <= set(range(num_classes)):
        return values.astype(int)[places], num_classes
    if num_classes not in (None, len(values)):
        raise ValueError(
            f"labels has {len(values)} classes that are not among 0, ..., {num_classes - 1}. Number them so, "
            "or leave num_classes out."
        )
    return places, len(values)
