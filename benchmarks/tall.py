"""Smooth losses with a ridge and an intercept. Coefficients come with the intercept as their last row."""

from functools import partial

import glum
import numpy as np
from scipy.special import logsumexp
from sklearn import linear_model

import jaxgap as jg
from benchmarks.clock import Race

_CLASSES = 5
_LOSSES = {
    "squares": (jg.LeastSquares, lambda z, y: np.sum((z - y) ** 2) / 2),
    "logistic": (jg.Logistic, lambda z, y: np.sum(np.logaddexp(0, z) - y * z)),
    "poisson": (jg.Poisson, lambda z, y: np.sum(np.exp(z) - y * z)),
    "multinomial": (jg.Multinomial, lambda z, y: np.sum(logsumexp(z, axis=1) - z[np.arange(len(y)), y])),
}


def _data(family, d, n, columns):
    """Correlated columns share one factor, which gives each pair a correlation of 0.9."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((d, n))
    if columns == "correlated":
        X = np.sqrt(0.1) * X + np.sqrt(0.9) * rng.standard_normal((d, 1))
    z = X @ rng.standard_normal((n, _CLASSES if family == "multinomial" else 1))
    z = 0.5 + z / z.std()
    if family == "multinomial":
        return X, np.argmax(z + rng.gumbel(size=z.shape), axis=1)
    if family == "logistic":
        return X, 1.0 * (2 * z[:, 0] + rng.logistic(size=d) > 0)
    return X, 1.0 * rng.poisson(np.exp(z[:, 0] / 2)) if family == "poisson" else z[:, 0] + rng.normal(size=d)


def _joined(coef, intercept):
    coef = np.asarray(coef).squeeze()
    return np.concatenate([coef, np.asarray(intercept).reshape(1, *coef.shape[1:])])


def _peers(family, X, y):
    def fit(make, tol):
        model = make(tol).fit(X, y)
        return _joined(model.coef_.T, model.intercept_)

    estimator, solvers = {
        "squares": (partial(linear_model.Ridge, alpha=1.0), ("cholesky", "lsqr", "sparse_cg")),
        "poisson": (partial(linear_model.PoissonRegressor, alpha=1 / len(y)), ("newton-cholesky", "lbfgs")),
    }.get(family, (linear_model.LogisticRegression, ("newton-cholesky", "lbfgs", "newton-cg")))
    makers = {
        f"scikit-learn, {name}": lambda tol, name=name: estimator(solver=name, tol=tol, max_iter=1000)
        for name in solvers
    }
    if name := {"squares": "normal", "logistic": "binomial", "poisson": "poisson"}.get(family):
        options = {"family": name, "alpha": 1 / len(y), "l1_ratio": 0}
        makers["glum"] = lambda tol: glum.GeneralizedLinearRegressor(gradient_tol=tol, **options)
    return {name: partial(fit, make) for name, make in makers.items()}


def ridge(family, d, n, columns):
    """The finish line is the excess over the objective of scikit-learn's tightest Newton solve."""
    (X, y), (loss, judged_loss) = _data(family, d, n, columns), _LOSSES[family]
    peers = _peers(family, X, y)

    def objective(x):
        return judged_loss(X @ x[:-1] + x[-1], y) + np.sum(x[:-1] ** 2) / 2

    def ours():
        return _joined(*jg.solve(jg.Problem(loss(y), jg.Ridge(1.0), X, intercept=True), rtol=1e-8).params)

    least = objective(next(iter(peers.values()))(1e-12))
    return Race(ours, peers, lambda x: (objective(x) - least) / abs(least))


_SHAPES = (
    (1000, 20, "independent"),
    (20_000, 200, "correlated"),
    (200_000, 100, "independent"),
    (1_000_000, 20, "correlated"),
)
_MULTINOMIAL_SHAPES = ((1000, 20, "independent"), (20_000, 100, "correlated"))
CASES = {
    f"tall {family} {d}x{n} {columns}": partial(ridge, family, d, n, columns)
    for family in _LOSSES
    for d, n, columns in (_MULTINOMIAL_SHAPES if family == "multinomial" else _SHAPES)
}
