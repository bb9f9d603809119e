"""What the four estimators share: the penalty, one fit, and the linear predictions."""

import dataclasses
import numbers
import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

import jaxgap as jg
from jaxgap.estimators.objective import Fit, Objective, Task, summed
from jaxgap.estimators.samples import Samples
from jaxgap.functions.custom import as_function
from jaxgap.numerics import arguments
from jaxgap.numerics.settings import own_rules

FEATURES: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": np.float64}
"""How scikit-learn is to check and convert X."""


@dataclasses.dataclass(eq=False, repr=False)
class ConvexModel(BaseEstimator):
    """A subclass checks the targets, names its losses, and says which tasks they make.

    The fields of the dataclasses are the options. Their constructors only store them, as scikit-learn asks.
    """

    loss: str | Callable
    penalty: Any = "l2"
    _: dataclasses.KW_ONLY
    l1_ratio: float = 0.5
    fit_intercept: bool = True
    rtol: float | None = None
    max_steps: int | None = None
    warm_start: bool = False

    def _samples(self, X: Any, y: Any, sample_weight: Any) -> Samples:
        """The checked input."""
        raise NotImplementedError

    def _named_losses(self) -> dict[str, Callable]:
        """For each name, what takes the targets and `weights=` to a `Function`."""
        raise NotImplementedError

    def _tasks(self, samples: Samples) -> list[Task]:
        raise NotImplementedError

    def _outputs(self, samples: Samples) -> int:
        """The number of linear predictions for each sample."""
        raise NotImplementedError

    def _keep(self, coef: np.ndarray, intercept: np.ndarray, samples: Samples) -> None:
        self.coef_ = coef
        self.intercept_ = intercept

    def _reweighted(self, samples: Samples) -> Samples:
        """The samples with the weights that they have in the objective."""
        return samples

    def _loss(self, targets: np.ndarray, weights: np.ndarray | None) -> Callable:
        if callable(self.loss) and not isinstance(self.loss, jg.Function | type):
            return summed(self.loss, targets, weights)
        named = self._named_losses()
        if not isinstance(self.loss, str) or self.loss not in named:
            raise ValueError(
                f"loss must be one of {list(named)}, or a function loss(predictions, targets) with one value "
                f"for each sample; got {self.loss!r}."
            )
        return named[self.loss](targets, weights=weights)

    def _penalty(self) -> jg.Function | None:
        if isinstance(self.penalty, jg.Function):
            return _in_float64(self.penalty)
        if callable(self.penalty):
            return as_function(self.penalty, "penalty")
        match self.penalty:
            case None:
                return None
            case "l1":
                return jg.L1()
            case "l2":
                return jg.Ridge()
            case "elasticnet":
                return jg.ElasticNet(l1_ratio=self.l1_ratio)
        raise ValueError(
            "penalty must be 'l1', 'l2', 'elasticnet', None, a jaxgap.Function or a function of the "
            f"coefficients; got {self.penalty!r}."
        )

    def _objective(self, samples: Samples, least_alpha: float, whole: Samples | None = None) -> Objective:
        """The objective on `samples`. All parts of one `whole` get the same shape, and so compile once."""
        check_scalar(self.fit_intercept, "fit_intercept", (bool, np.bool_))
        shape = (self._outputs(samples), samples.X.shape[1])
        penalty = self._penalty()
        is_named = isinstance(self.penalty, str)
        samples = samples.present()
        if samples.is_small and (whole is None or whole.is_small):
            samples = samples.with_small_shape(add_columns=is_named and least_alpha > 0)
        elif whole is not None:
            samples = samples.shaped_like(whole)
        return Objective(samples, self._tasks(samples), penalty, bool(self.fit_intercept), shape)

    def _solve(self, objective: Objective, alpha: float) -> Fit:
        start = None
        if self.warm_start and hasattr(self, "coef_") and np.atleast_2d(self.coef_).shape == objective.shape:
            start = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        return objective.solve(alpha, start, rtol=self.rtol, max_steps=self.max_steps)

    def _finish(self, fit: Fit, samples: Samples) -> Self:
        status = jg.Status(int(fit.status))
        self._keep(fit.coef, fit.intercept, samples)
        self.objective_ = fit.objective
        self.gap_ = fit.gap
        self.assumptions_ = fit.assumptions
        self.n_iter_ = int(fit.steps)
        self.converged_ = status == jg.Status.CONVERGED
        if not self.converged_:
            message = f"{status.name} after {self.n_iter_} steps, at gap {self.gap_:.3g}. {fit.advice}"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return self

    def _linear(self, X: Any) -> np.ndarray:
        """X·coef + intercept."""
        check_is_fitted(self, "coef_")
        return validate_data(self, X, reset=False, **FEATURES) @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


@dataclasses.dataclass(eq=False, repr=False)
class AtOneAlpha(ConvexModel):
    """An estimator that is given the strength of its penalty."""

    alpha: float = 1e-3

    @own_rules
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Minimises the objective, and proves how closely.

        Args:
            X: an array, a DataFrame or a sparse matrix of shape (n_samples, n_features).
            y: the targets.
            sample_weight: a weight for each sample, none of them negative.
        """
        if not np.isfinite(check_scalar(self.alpha, "alpha", numbers.Real, min_val=0)):
            raise ValueError(f"alpha must be finite; got {self.alpha}.")
        samples = self._reweighted(self._samples(X, y, sample_weight))
        with jax.enable_x64(True):
            fit = self._solve(self._objective(samples, self.alpha), self.alpha)
        return self._finish(fit, samples)


def _in_float64(penalty: jg.Function) -> jg.Function:
    """A penalty may have been built before the fit turned float64 on. Its arguments are not yet rounded."""
    if not any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(penalty)):
        return penalty
    with jax.enable_x64(False):
        remembers = arguments.can_rebuild(penalty)
    if remembers:
        return arguments.rebuilt(penalty)
    return jax.tree.map(lambda leaf: leaf.astype(np.float64) if leaf.dtype == np.float32 else leaf, penalty)
