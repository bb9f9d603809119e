"""The default for a ridge on tall data, judged by scikit-learn's Newton method, closed forms and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from judges import optimum
from sklearn import linear_model

import jaxgap as jg
from jaxgap.solvers import loop
from jaxgap.solvers.quasi_newton import QuasiNewton

D, N = 4000, 40
RNG = np.random.default_rng(0)
PLAIN = RNG.normal(size=(D, N))
SCORE = PLAIN[:, :4] @ [1.0, -1.0, 0.5, 0.8]
LABELS = SCORE + RNG.logistic(size=D) > 0
COLUMNS = {
    "independent": PLAIN,
    "correlated, in raw units": (PLAIN + 5 * PLAIN[:, :1]) * np.geomspace(0.1, 100, N) + 50,
    "rare": np.c_[PLAIN[:, :30], 30 * np.eye(D, 10)],
    "heavy-tailed": np.exp(2 * PLAIN),
    "periodic": np.c_[PLAIN[:, :36], np.eye(4)[np.arange(D) % 4] * PLAIN[:, 36:]],
}


def assert_fits(solution, problem, peer, most_steps):
    reference = problem.objective((peer.coef_.T.squeeze(), np.squeeze(peer.intercept_)))
    assert solution.converged and solution.steps <= most_steps and solution.lower_bound <= reference
    assert solution.objective == pytest.approx(float(reference), rel=1e-8)


def newton(estimator, X, y, **options):
    return estimator(solver="newton-cholesky", tol=1e-10, **options).fit(X, y)


@pytest.fixture
def stages(monkeypatch):
    """Counts every matrix as large. The list tells of each run whether it ended on the float32 copy."""
    ended_coarse, run = [], loop.run

    def watched(*arguments, **options):
        end = run(*arguments, **options)
        ended_coarse.append(end.solver.is_approximate)
        return end

    monkeypatch.setattr("jaxgap.operators.coarse._LARGE", 0)
    monkeypatch.setattr(loop, "run", watched)
    return ended_coarse


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("name", COLUMNS)
def test_few_steps_whatever_the_columns(name, is_large, request):
    if is_large:
        request.getfixturevalue("stages")
    problem = jg.Problem(jg.Logistic(LABELS), jg.Ridge(1.0), COLUMNS[name], intercept=True)
    assert "QuasiNewton" in problem.explain()
    peer = newton(linear_model.LogisticRegression, COLUMNS[name], LABELS)
    assert_fits(jg.solve(problem), problem, peer, 16)


WIDER = np.c_[PLAIN, np.random.default_rng(2).normal(size=(D, N))]


@pytest.mark.parametrize(
    "X, lam, noise, ends_coarse",
    [
        pytest.param(WIDER, 1.0, 1.0, True, id="plain"),
        pytest.param(WIDER, 1e-8, 1.0, False, id="a weak ridge"),
        pytest.param(WIDER, 1e-3, 0.0, False, id="a perfect fit"),
        pytest.param(WIDER * 1e40, 1e80, 1.0, False, id="overflows"),
        pytest.param(WIDER * 1e-50, 1e-100, 1.0, False, id="underflows"),
        pytest.param(np.c_[PLAIN, PLAIN + 1e-4 * WIDER[:, N:]], 1e-4, 1.0, False, id="nearly dependent"),
    ],
)
def test_leaves_its_float32_copy_only_where_that_is_not_enough(X, lam, noise, ends_coarse, stages):
    y = SCORE + noise * LABELS
    solution = jg.solve(jg.Problem(jg.LeastSquares(y), jg.Ridge(lam), X), QuasiNewton())
    stacked, padded = np.r_[X, lam**0.5 * np.eye(2 * N)], np.r_[y, np.zeros(2 * N)]
    minimum = np.sum((stacked @ np.linalg.lstsq(stacked, padded)[0] - padded) ** 2) / 2
    assert solution.converged and solution.steps <= 40 and stages == [ends_coarse]
    assert minimum * (1 - 1e-8) <= solution.lower_bound <= minimum


def test_a_tolerance_beyond_float32(stages):
    problem = jg.Problem(jg.Logistic(LABELS), jg.Ridge(1e-4), PLAIN, intercept=True)
    peer = newton(linear_model.LogisticRegression, PLAIN, LABELS, C=1e4)
    solution = jg.solve(problem, rtol=1e-11)
    assert_fits(solution, problem, peer, 25)
    assert solution.gap <= 1e-11 * solution.objective and stages == [False]


@pytest.mark.parametrize("name", COLUMNS)
def test_least_squares_on_few_columns_takes_the_whole_hessian(name):
    problem = jg.Problem(jg.LeastSquares(SCORE + LABELS), jg.Ridge(1.0), COLUMNS[name], intercept=True)
    assert_fits(jg.solve(problem), problem, linear_model.Ridge(1.0).fit(COLUMNS[name], SCORE + LABELS), 2)


def test_a_bare_poisson_loss_whose_first_step_overflows():
    counts = RNG.poisson(np.exp(8 + SCORE / 2))
    problem = jg.Problem(lambda z: jnp.sum(jnp.exp(z) - counts * z), jg.Ridge(1.0), PLAIN, intercept=True)
    peer = newton(linear_model.PoissonRegressor, PLAIN, counts, alpha=1 / D)
    assert_fits(jg.solve(problem, QuasiNewton()), problem, peer, 25)


@pytest.mark.parametrize("is_large", [False, True])
def test_multinomial(is_large, request):
    if is_large:
        request.getfixturevalue("stages")
    classes = np.digitize(SCORE + RNG.logistic(size=D), [-1, 1])
    problem = jg.Problem(jg.Multinomial(classes), jg.Ridge(1.0), PLAIN, intercept=True)
    peer = newton(linear_model.LogisticRegression, PLAIN, classes)
    assert_fits(jg.solve(problem, QuasiNewton()), problem, peer, 20)


def test_two_responses_under_a_ridge_with_fixed_steps():
    Y = np.c_[SCORE, LABELS]
    run = jg.iterates(jg.Problem(jg.LeastSquares(Y), jg.Ridge(3.0), PLAIN), QuasiNewton(), 30, every=15)
    np.testing.assert_allclose(
        run.params[-1], np.linalg.solve(PLAIN.T @ PLAIN + 3 * np.eye(N), PLAIN.T @ Y), atol=1e-12
    )


def test_a_loss_that_is_flat_on_nearly_all_rows():
    X, y = PLAIN[:600], 100 + 30 * RNG.standard_t(2, 600)
    solution = jg.solve(jg.Problem(jg.Huber(y, 0.01), jg.Ridge(1e-4), X), max_steps=300)
    minimum = optimum(lambda x: cp.sum(cp.huber(X @ x - y, 0.01)) / 2 + cp.sum_squares(x) / 2e4, N)[0]
    assert solution.converged and solution.objective == pytest.approx(minimum, rel=2e-8)


@pytest.mark.slow
def test_a_batch_of_derivatives_in_float32(float32):
    def fit(lam):
        solution = jg.solve(jg.Problem(jg.LeastSquares(SCORE + LABELS), jg.Ridge(lam), PLAIN))
        return solution.objective, solution.converged

    lams = np.array([10.0, 1000.0])
    slopes, converged = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(lams)
    exact = [np.linalg.solve(PLAIN.T @ PLAIN + lam * np.eye(N), (SCORE + LABELS) @ PLAIN) for lam in lams]
    assert converged.all()
    np.testing.assert_allclose(slopes, np.sum(np.square(exact), axis=1) / 2, rtol=2e-3)


def test_names_what_it_needs():
    with pytest.raises(ValueError, match="dense A"):
        jg.solve(jg.Problem(jg.Logistic(LABELS), jg.Ridge(1.0), scipy.sparse.csr_array(PLAIN)), QuasiNewton())


@pytest.mark.parametrize("free", [1, 3])
def test_very_many_rows_with_unpenalised_columns(free):
    X = np.c_[np.ones(70_000), np.random.default_rng(1).normal(size=(70_000, 4))]
    y, weights = np.sin(X @ np.arange(5.0)) + X[:, 1], 1.0 * (np.arange(5) >= free)
    best = np.linalg.solve(X.T @ X + 1e4 * np.diag(weights), y @ X)
    minimum = np.sum((X @ best - y) ** 2) / 2 + 1e4 * weights @ best**2 / 2
    problem = jg.Problem(jg.LeastSquares(y), jg.Ridge(1e4, weights=weights), X)
    assert minimum * (1 - 1e-8) <= jg.solve(problem).lower_bound <= minimum
    assert minimum * (1 - 1e-8) <= jg.certify(problem, best + (1 - weights)).lower_bound <= minimum


@pytest.mark.filterwarnings("ignore::jaxgap.ConvergenceWarning")
def test_the_first_step_gains_a_digit():
    problem = jg.Problem(jg.Logistic(LABELS), jg.Ridge(1.0), next(iter(COLUMNS.values())), intercept=True)
    start, first, best = (jg.solve(problem, max_steps=steps).objective for steps in (0, 1, 100))
    assert first - best < 0.1 * (start - best)
