"""`ConvexRegressor` and `ConvexRegressorCV`."""

import copy
import dataclasses
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, check_array, check_scalar
from sklearn.utils.validation import validate_data

import jaxgap as jg
from jaxgap.estimators.base import FEATURES, AtOneAlpha, ConvexModel
from jaxgap.estimators.cross_validation import CrossValidated
from jaxgap.estimators.objective import Fit, Task
from jaxgap.estimators.samples import SMALL_ROWS, Samples, checked_weights, split_rows

_WORTH_CENTRING = 2**16
"""With so many entries, a path without an intercept is several times as fast, and worth its compilation."""


def _absolute_error(y: np.ndarray, weights: np.ndarray | None) -> jg.Function:
    return 2 * jg.Quantile(y, 0.5, weights=weights)


def _squeezed(y: np.ndarray) -> np.ndarray:
    """A single column as a vector."""
    return y[:, 0] if y.shape[1:] == (1,) else y


@dataclasses.dataclass(eq=False, repr=False)
class Regressor(RegressorMixin, ConvexModel):
    """One task, with an output for each column of y."""

    loss: str | Callable = "squared_error"
    _: dataclasses.KW_ONLY
    delta: float = 1.0
    quantile: float = 0.5

    def _samples(self, X: Any, y: Any, sample_weight: Any) -> Samples:
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **FEATURES)
        if not isinstance(y, np.ndarray) or y.dtype != np.float64:
            y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        return Samples(X, y, checked_weights(sample_weight, len(y)))

    def _named_losses(self) -> dict[str, Callable]:
        check_scalar(self.quantile, "quantile", numbers.Real, min_val=0, max_val=1)
        return {
            "squared_error": jg.LeastSquares,
            "absolute_error": _absolute_error,
            "huber": partial(jg.Huber, delta=self.delta),
            "quantile": partial(jg.Quantile, tau=self.quantile),
            "poisson": jg.Poisson,
        }

    def _outputs(self, samples: Samples) -> int:
        return 1 if samples.y.ndim == 1 else samples.y.shape[1]

    def _tasks(self, samples: Samples) -> list[Task]:
        y = _squeezed(samples.y)
        return [Task(self._loss(y, samples.weights), 0 if y.ndim == 1 else np.arange(y.shape[1]))]

    def _keep(self, coef: np.ndarray, intercept: np.ndarray, samples: Samples) -> None:
        if samples.y.ndim == 1:
            self.coef_ = coef[0]
            self.intercept_ = intercept[0]
        else:
            self.coef_ = coef
            self.intercept_ = intercept

    def predict(self, X: Any) -> np.ndarray:
        """z = X·coef + intercept; for the loss "poisson", exp(z)."""
        z = self._linear(X)
        return np.exp(z) if self.loss == "poisson" else z

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags


@dataclasses.dataclass(eq=False, repr=False)
class ConvexRegressor(Regressor, AtOneAlpha):
    """Minimises Σᵢ wᵢ·loss(zᵢ, yᵢ) / Σᵢ wᵢ + alpha·penalty(coef), with z = X·coef + intercept, in float64.

    Args:
        loss: "squared_error" (½r²), "absolute_error", "huber", "quantile" or "poisson"; or a convex JAX
            function `loss(predictions, targets)` with one value for each sample, such as optax's.
        penalty: "l1", "l2" (½‖coef‖²), "elasticnet", None, a `Function`, or a convex JAX function of coef.
            It may hold constraints. With several targets it is given a matrix with a row for each feature.
        alpha: the strength of the penalty.
        l1_ratio: the share of ‖coef‖₁ in "elasticnet".
        delta: where "huber" turns from a square into a line.
        quantile: the level of "quantile".
        fit_intercept: whether to fit an intercept, which is not penalised.
        rtol: the gap to reach, relative to the objective; by default that of `solve`.
        max_steps: the budget of steps; by default the solver's.
        warm_start: whether to start from the last fit.

    Attributes:
        coef_: of shape (n_features,), or (n_targets, n_features) for a matrix y.
        intercept_: a number, or one for each target.
        objective_: the objective at the fit.
        gap_: a proved bound on how far that is above the minimum; +inf where there is no proof.
        assumptions_: sentences that say what else the bound rests on, such as convexity that was only probed.
        converged_: whether the gap meets the tolerance. If not, `fit` gave a `ConvergenceWarning`.
        n_iter_: the number of steps.

    Example:
        >>> model = ConvexRegressor(penalty="l1", alpha=0.5).fit([[-1.0], [1.0]], [0.0, 4.0])
        >>> model.coef_.round(6).tolist(), bool(model.gap_ < 1e-8)
        ([1.5], True)
    """


@dataclasses.dataclass(eq=False, repr=False)
class ConvexRegressorCV(Regressor, CrossValidated):
    """A `ConvexRegressor` whose alpha is chosen by cross-validation. It has the same options and attributes.

    Args:
        alphas: the values to try, or their number. They then fall evenly in log alpha, from the least alpha
            that makes every coefficient zero.
        eps: the ratio of the last of those values to the first.
        cv: a number of folds, a splitter, or pairs of indices; by default five folds.
        scoring: a scorer or its name; by default minus the mean loss on the held-out rows.
        progress: whether to show a bar.

    Attributes:
        alpha_: the value with the best mean score; the largest, in a tie.
        alphas_: the values tried, in falling order.
        scores_: of shape (n_folds, n_alphas). Higher is better.

    Example:
        >>> X = np.arange(10.0).reshape(-1, 1)
        >>> float(ConvexRegressorCV(penalty="l1", alphas=[0.1, 1.0]).fit(X, 2 * X[:, 0]).alpha_)
        0.1
    """

    def _path(self, training: Samples, whole: Samples, alphas: np.ndarray) -> Fit:
        is_large_and_dense = isinstance(whole.X, np.ndarray) and whole.X.size >= _WORTH_CENTRING
        if not (self.loss == "squared_error" and self.fit_intercept and is_large_and_dense):
            return super()._path(training, whole, alphas)
        # The best intercept is mean(y) − mean(X)·coef. Centring rounds, so the final fit does without.
        shares = training.each_weight / training.each_weight.sum()
        means = shares @ training.X
        level = shares @ training.y
        through_origin = copy.copy(self)
        through_origin.fit_intercept = False
        path = through_origin._path(
            training._replace(X=training.X - means, y=training.y - level), whole, alphas
        )
        return path._replace(intercept=level - path.coef @ means)

    def _default_scores(self, path: Fit, held_out: Samples, rows: int) -> list[float]:
        index, weights = split_rows(held_out.each_weight, max(rows, SMALL_ROWS))
        mean_loss = self._loss(_squeezed(held_out.y)[index], weights / weights.sum())
        fits = zip(path.coef, path.intercept, strict=True)
        return [-float(mean_loss(_squeezed(held_out.X @ coef.T + offset)[index])) for coef, offset in fits]
