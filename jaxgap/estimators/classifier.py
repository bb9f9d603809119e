"""`ConvexClassifier` and `ConvexClassifierCV`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
from sklearn.base import ClassifierMixin
from sklearn.utils import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

import jaxgap as jg
from jaxgap.estimators.base import FEATURES, AtOneAlpha, ConvexModel
from jaxgap.estimators.cross_validation import CrossValidated
from jaxgap.estimators.objective import Fit, Objective, Task
from jaxgap.estimators.samples import Samples, checked_weights


def _logits(z: np.ndarray) -> np.ndarray:
    """A column for each class. Of two classes, the first has the logit zero."""
    return np.hstack([np.zeros_like(z), z]) if z.shape[1] == 1 else z


def _present_classes(samples: Samples) -> np.ndarray:
    return np.flatnonzero(np.bincount(samples.y, samples.weights))


def _with_centred_intercepts(fit: Fit) -> Fit:
    """A softmax ignores a common shift. Of these equally good fits, the one whose intercepts sum to zero."""
    finite = np.isfinite(fit.intercept)
    centred = fit.intercept - fit.intercept.sum(where=finite) / max(finite.sum(), 1)
    # The subtraction rounds each by at most eps/2 of it, and the loss is 2-Lipschitz in the max norm.
    rounding = np.finfo(float).eps * np.abs(centred).max(where=finite, initial=0)
    return fit._replace(intercept=centred, gap=np.nextafter(fit.gap + rounding, np.inf))


def _has_probabilities(classifier: "Classifier") -> bool:
    return classifier.loss == "log_loss"


@dataclasses.dataclass(eq=False, repr=False)
class Classifier(ClassifierMixin, ConvexModel):
    """The targets of its samples are places in `classes_`."""

    loss: str | Callable = "log_loss"
    _: dataclasses.KW_ONLY
    class_weight: Any = None

    def _samples(self, X: Any, y: Any, sample_weight: Any) -> Samples:
        X, y = validate_data(self, X, y, **FEATURES)
        check_classification_targets(y)
        self.classes_, places = np.unique(y, return_inverse=True)
        return Samples(X, places, checked_weights(sample_weight, len(y)))

    def _reweighted(self, samples: Samples) -> Samples:
        if self.class_weight is not None:
            samples = samples._replace(weights=samples.each_weight * self._class_weights(samples)[samples.y])
        if len(_present_classes(samples)) < 2:
            raise ValueError(
                "y has at most one class of positive weight. Pass samples of two classes or more."
            )
        return samples

    def _class_weights(self, samples: Samples) -> np.ndarray:
        if not isinstance(self.class_weight, dict) and self.class_weight != "balanced":
            raise ValueError(f"class_weight must be None, 'balanced' or a dict; got {self.class_weight!r}.")
        labels = self.classes_[samples.y]
        present = _present_classes(samples)
        with np.errstate(divide="ignore"):  # To balance a class of no weight.
            weights = compute_class_weight(
                self.class_weight, classes=self.classes_, y=labels, sample_weight=samples.weights
            )
        weights = np.where(np.isin(np.arange(len(weights)), present), weights, 0)
        if not np.all((weights >= 0) & np.isfinite(weights)):
            raise ValueError(f"class_weight must be finite and not negative; got {self.class_weight!r}.")
        return weights

    def _named_losses(self) -> dict[str, Callable]:
        return {"log_loss": jg.Logistic, "hinge": jg.Hinge, "squared_hinge": jg.SquaredHinge}

    def _outputs(self, samples: Samples) -> int:
        return 1 if len(self.classes_) == 2 else len(self.classes_)

    def _tasks(self, samples: Samples) -> list[Task]:
        def against_the_rest(label: int) -> Callable:
            return self._loss((samples.y == label).astype(np.float64), samples.weights)

        if len(self.classes_) == 2:
            return [Task(against_the_rest(1), 0)]
        present = _present_classes(samples)
        if self.loss == "log_loss":
            return [Task(jg.Multinomial(samples.y, weights=samples.weights), present)]
        return [Task(against_the_rest(label), label) for label in present]

    def _solve(self, objective: Objective, alpha: float) -> Fit:
        fit = super()._solve(objective, alpha)
        if self.loss == "log_loss" and len(self.classes_) > 2:
            return _with_centred_intercepts(fit)
        return fit

    def decision_function(self, X: Any) -> np.ndarray:
        """X·coef + intercept, with a column for each class; for two classes, a vector for the second."""
        z = self._linear(X)
        return z[:, 0] if z.shape[1] == 1 else z

    def predict(self, X: Any) -> np.ndarray:
        """The class with the highest decision function."""
        places = _logits(self._linear(X)).argmax(axis=1)
        return self.classes_[places]

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class, in the order of `classes_`. Only "log_loss" has them."""
        return scipy.special.softmax(_logits(self._linear(X)), axis=1)

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        return scipy.special.log_softmax(_logits(self._linear(X)), axis=1)


@dataclasses.dataclass(eq=False, repr=False)
class ConvexClassifier(Classifier, AtOneAlpha):
    """Minimises Σᵢ wᵢ·loss(zᵢ, yᵢ) / Σᵢ wᵢ + alpha·penalty(coef), with z = X·coef + intercept, in float64.

    Past two classes "log_loss" is multinomial. Any other loss fits each class against the rest, and
    `objective_` and `gap_` are then the sums over the classes. Other options and attributes are those of
    `ConvexRegressor`.

    Args:
        loss: "log_loss", "hinge" or "squared_hinge"; or a convex JAX function `loss(predictions, targets)`
            of targets 0 and 1, with one value for each sample.
        class_weight: "balanced", or a dict from labels to weights. They multiply the samples' weights.

    Attributes:
        classes_: the labels, sorted.
        coef_: of shape (n_classes, n_features), or (1, n_features) for two classes.
        intercept_: one for each row of `coef_`; −inf for a class whose samples all have the weight zero.

    Example:
        >>> ConvexClassifier().fit([[-1.0], [1.0]], ["no", "yes"]).predict([[2.0]]).tolist()
        ['yes']
    """


@dataclasses.dataclass(eq=False, repr=False)
class ConvexClassifierCV(Classifier, CrossValidated):
    """A `ConvexClassifier` whose alpha is chosen by cross-validation, as in `ConvexRegressorCV`.

    The default score is the accuracy. By default there are five stratified folds, or as many as the rarest
    class has samples.

    Example:
        >>> X = np.arange(10.0).reshape(-1, 1)
        >>> ConvexClassifierCV(alphas=3).fit(X, X[:, 0] > 4).scores_.shape
        (5, 3)
    """

    def _most_folds(self, samples: Samples) -> int:
        return int(np.bincount(samples.y).min())

    def _can_train_on(self, samples: Samples) -> bool:
        return len(_present_classes(samples)) >= 2

    def _as_given(self, y: np.ndarray) -> np.ndarray:
        return self.classes_[y]

    def _default_scores(self, path: Fit, held_out: Samples, rows: int) -> list[float]:
        fits = zip(path.coef, path.intercept, strict=True)
        predictions = (_logits(held_out.X @ coef.T + offset).argmax(axis=1) for coef, offset in fits)
        return [np.average(places == held_out.y, weights=held_out.weights) for places in predictions]
