"""Choosing alpha: a warm-started path on each fold, scored on the rows that it left out."""

import copy
import dataclasses
import inspect
import numbers
import warnings
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import check_array, check_scalar
from tqdm import tqdm

import jaxgap as jg
from jaxgap.estimators.base import ConvexModel
from jaxgap.estimators.objective import Fit, Objective
from jaxgap.estimators.samples import Samples
from jaxgap.numerics.settings import own_rules


@dataclasses.dataclass(eq=False, repr=False)
class CrossValidated(ConvexModel):
    """A subclass gives the default score, and says which samples are enough for a fold."""

    alphas: Any = 100
    _: dataclasses.KW_ONLY
    eps: float = 1e-3
    cv: Any = None
    scoring: Any = None
    progress: bool = False

    def _default_scores(self, path: Fit, held_out: Samples, rows: int) -> Any:
        """A score for each fit on the path. No fold holds out more than `rows`."""
        raise NotImplementedError

    def _most_folds(self, samples: Samples) -> int:
        return len(samples.y)

    def _can_train_on(self, samples: Samples) -> bool:
        return bool(samples.each_weight.any())

    @own_rules
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Finds the alpha with the best mean score over the folds, and fits all the samples with it.

        Args:
            X: an array, a DataFrame or a sparse matrix of shape (n_samples, n_features).
            y: the targets.
            sample_weight: a weight for each sample, in the objective and in the scores.
            groups: a label for each sample, for a splitter such as `GroupKFold`.
        """
        given = self._given_alphas()
        least = np.inf if given is None else given[-1]
        scored = self._samples(X, y, sample_weight)
        samples = self._reweighted(scored)
        folds = self._folds(scored, groups)
        scores = []
        statuses = []
        advice = ""
        with jax.enable_x64(True):
            whole = self._objective(samples, least, samples)
            alphas = self._grid(whole, samples) if given is None else given
            for train, test in tqdm(folds, unit="fold") if self.progress else folds:
                training = samples.take(train)
                held_out = scored.take(test).present()
                if not self._can_train_on(training) or len(held_out.y) == 0:
                    scores.append(np.full(len(alphas), np.nan))
                    continue
                path = self._path(training, samples, alphas)
                scores.append(self._scores(path, held_out, len(samples.y)))
                statuses.append(path.status)
                advice = advice or path.advice
            alpha = alphas[_best(np.array(scores))]
            fit = self._solve(whole, alpha)
        _warn_of_unfinished(np.array(statuses), alphas, advice)
        self.alpha_ = alpha
        self.alphas_ = alphas
        self.scores_ = np.array(scores)
        return self._finish(fit, samples)

    def _path(self, training: Samples, whole: Samples, alphas: np.ndarray) -> Fit:
        objective = self._objective(training, alphas[-1], whole)
        return objective.path(alphas, rtol=self.rtol, max_steps=self.max_steps)

    def _folds(self, samples: Samples, groups: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        cv = int(np.clip(self._most_folds(samples), 2, 5)) if self.cv is None else self.cv
        splitter = check_cv(cv, samples.y, classifier=is_classifier(self))
        return list(splitter.split(samples.X, samples.y, groups))

    def _given_alphas(self) -> np.ndarray | None:
        """The user's values in falling order; None for a count."""
        if isinstance(self.alphas, numbers.Integral):
            check_scalar(self.alphas, "alphas", numbers.Integral, min_val=1)
            check_scalar(self.eps, "eps", numbers.Real, min_val=0, max_val=1, include_boundaries="right")
            return None
        if np.ndim(self.alphas) != 1:
            raise ValueError(f"alphas must be a count or a sequence of values; got {self.alphas!r}.")
        values = check_array(
            self.alphas, ensure_2d=False, dtype=np.float64, ensure_non_negative=True, input_name="alphas"
        )
        return np.sort(values)[::-1].copy()

    def _grid(self, objective: Objective, samples: Samples) -> np.ndarray:
        """From where the coefficients vanish, or nearly, to where the penalty hardly matters."""
        top = np.inf if self.penalty in ("l2", None) else objective.alpha_max()
        if 0 < top < np.inf:
            return np.geomspace(top, top * self.eps, self.alphas)
        # A ridge competes with the eigenvalues of the covariance, whose sum is that of the variances.
        variances = samples.variances()
        if variances.any():
            variances = variances[variances > 1e-14 * variances.max()]
        else:
            variances = np.ones(1)
        return np.geomspace(10 * variances.sum(), variances.min() * self.eps / 10, self.alphas)

    def _scores(self, path: Fit, held_out: Samples, rows: int) -> Any:
        if self.scoring is None:
            return self._default_scores(path, held_out, rows)
        if isinstance(self.scoring, list | tuple | set | dict):
            raise ValueError(f"scoring must be one name or one scorer, to choose by; got {self.scoring!r}.")
        scorer = check_scoring(self, self.scoring)
        X = held_out.X
        y = self._as_given(held_out.y)
        try:
            inspect.signature(scorer).bind_partial(self, X, y)
        except TypeError:
            raise TypeError("scoring must take (estimator, X, y).") from None
        candidate = copy.copy(self)
        scores = []
        if hasattr(candidate, "feature_names_in_"):
            del candidate.feature_names_in_  # The held-out rows are a plain matrix.
        for coef, intercept in zip(path.coef, path.intercept, strict=True):
            candidate._keep(coef, intercept, held_out)
            scores.append(_score(scorer, candidate, X, y, held_out.weights))
        return scores

    def _as_given(self, y: np.ndarray) -> np.ndarray:
        """The targets in the user's own terms."""
        return y


def _score(scorer: Any, estimator: Any, X: Any, y: np.ndarray, weights: np.ndarray | None) -> float:
    """Weighted, if the scorer allows. A named one has `sample_weight` in its signature either way."""
    if weights is None:
        return scorer(estimator, X, y)
    try:
        return scorer(estimator, X, y, sample_weight=weights)
    except TypeError as error:
        if "unexpected keyword argument 'sample_weight'" not in str(error):
            raise
    warnings.warn("The scorer takes no sample_weight, so the folds are scored without weights.", stacklevel=5)
    return scorer(estimator, X, y)


def _best(scores: np.ndarray) -> int:
    """The first of the alphas with the best mean over the folds that have scores."""
    scored = scores[~np.isnan(scores).all(axis=-1)]
    means = scored.mean(axis=0) if len(scored) else np.nan
    if np.isnan(means).all():
        raise ValueError(
            "No fold has a score. Pass a cv whose folds train and test on samples of positive weight, from "
            "each class, and enough of them for the scorer."
        )
    return int(np.nanargmax(means))


def _warn_of_unfinished(statuses: np.ndarray, alphas: np.ndarray, advice: str) -> None:
    folds, places = np.nonzero(statuses != jg.Status.CONVERGED)
    if len(folds):
        status = jg.Status(statuses[folds[0], places[0]])
        message = (
            f"{len(folds)} of the {statuses.size} fits on the folds did not converge; the first, at alpha = "
            f"{alphas[places[0]]:.3g}, ended with {status.name}. {advice}"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
