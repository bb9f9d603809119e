"""With JAX's default float32, results are proved in float64 for the user's own numbers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxgap as jg

pytestmark = pytest.mark.usefixtures("float32")

rng = np.random.default_rng(0)
X = np.c_[rng.integers(1995, 2021, 60), rng.lognormal(10.8, 0.5, 60), rng.normal(size=60)]
signal = (X - X.mean(axis=0)) / X.std(axis=0) @ [0.6, 1.0, -0.5]
y = signal + rng.normal(size=60)
LAM = 0.1


def ridge_value(params, y=y, lam=LAM):
    coef, intercept = (np.asarray(part, np.float64) for part in params)
    return np.sum((X @ coef + intercept - y) ** 2) / 2 + lam / 2 * coef @ coef


def ridge_minimiser(y=y, lam=LAM):
    centred = X - X.mean(axis=0)
    coef = np.linalg.solve(centred.T @ centred + lam * np.eye(3), centred.T @ (y - y.mean()))
    return coef, y.mean() - X.mean(axis=0) @ coef


def ridge(y=y):
    return jg.Problem(jg.LeastSquares(y), jg.Ridge(LAM), X, intercept=True)


def assert_true(result, value, minimum):
    """Of the exact objective at the params, and of the float32 one that is reported."""
    assert result.objective.dtype == result.lower_bound.dtype == result.gap.dtype == np.float32
    assert float(result.objective) == pytest.approx(value, rel=1e-6)
    assert float(result.lower_bound) <= minimum
    assert max(value, float(result.objective)) - minimum <= float(result.gap)


PROBLEMS = {
    "registry": ridge,
    "algebra": lambda: jg.Problem(
        jg.LeastSquares(np.zeros(60)).shift(y), jg.Ridge(0.15) / 3 + 0.5 * jg.Ridge(LAM), X, intercept=True
    ),
    "bare": lambda: jg.Problem(
        lambda z: jnp.sum((z - y) ** 2) / 2, lambda x: LAM / 2 * jnp.sum(x**2), X, intercept=True
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_raw_columns_are_solved_and_certified(name):
    problem, minimum = PROBLEMS[name](), ridge_value(ridge_minimiser())
    solution = jg.solve(problem, rtol=1e-6)
    assert_true(solution, ridge_value(solution.params), minimum)
    assert solution.converged and solution.gap <= 1e-6 * minimum
    assert solution.params[0].dtype == solution.dual.dtype == np.float32
    assert not jax.config.jax_enable_x64


def test_certify_and_audit_judge_the_params_as_given():
    best = ridge_minimiser()
    minimum, certificate = ridge_value(best), jg.certify(ridge(), best)
    assert_true(certificate, minimum, minimum)
    assert certificate.gap <= 1e-6 * minimum
    near = best[0] * [1, 1, 1.1], best[1]
    bracket = jg.audit(ridge(), near)
    assert_true(bracket, ridge_value(near), minimum)
    assert bracket.at_least <= ridge_value(near) - minimum and bracket.gap <= 1.1 * bracket.at_least


def test_a_path_is_true_at_each_of_the_users_scales():
    path = jg.solve_path(ridge(), [100.1, 0.3])
    assert path.converged.all() and path.scales.dtype == np.float32
    for k, lam in enumerate([100.1 * LAM, 0.3 * LAM]):
        one = jax.tree.map(lambda leaf, k=k: leaf[k], path)
        assert_true(one, ridge_value(one.params, lam=lam), ridge_value(ridge_minimiser(lam=lam), lam=lam))


@pytest.mark.parametrize(("offset", "converges"), [(1e4, True), (3e6 + 0.11, False)])
def test_the_gap_is_that_of_the_rounded_params(offset, converges):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = jg.solve(ridge(y + offset))
    minimum = ridge_value(ridge_minimiser(y + offset), y + offset)
    assert_true(solution, ridge_value(solution.params, y + offset), minimum)
    assert solution.converged == (solution.gap <= 1e-4 * solution.objective) == converges
    assert converges or "jax_enable_x64" in str(caught[0].message)


@pytest.mark.parametrize("traced", [False, True])
def test_a_perfect_fit_converges_and_a_large_offset_is_none(traced):
    A = rng.normal(size=(60, 3))

    def fit(y):
        return jg.solve(jg.Problem(jg.LeastSquares(y), None, A, intercept=True))

    fit = jax.jit(fit) if traced else fit
    rtol = 1e-4
    exact = A @ [0.1, -0.7, 1.3] + 0.3
    perfect = fit(exact)
    assert perfect.converged and perfect.gap <= 1e-6 * 60 * exact.var() / 2
    with warnings.catch_warnings(action="ignore", category=jg.ConvergenceWarning):
        shifted = fit(y + 1e6)
    assert not shifted.converged or shifted.gap <= rtol * shifted.objective
    noisy = fit(exact + y / 100)
    assert noisy.converged and noisy.gap <= rtol * noisy.objective


def test_rounded_params_may_leave_a_constraint_by_a_rounding():
    A, bound = X[:, 1:], 1e-6  # The bound is active, and float32 has no such number.
    best = scipy.optimize.lsq_linear(A, y + 1, (-1, [bound, 1]), method="bvls", tol=1e-14)
    problem = jg.Problem(jg.LeastSquares(y + 1), jg.Box(-1, [bound, 1]), A)
    above = np.array([np.nextafter(np.float32(bound), np.float32(1)), best.x[1]], np.float32)
    solution = jg.solve(problem)
    for result, x in ((solution, solution.params), (jg.certify(problem, above), above)):
        assert_true(result, np.sum((A @ np.asarray(x, np.float64) - y - 1) ** 2) / 2, best.cost)
        assert result.gap <= 1e-4 * best.cost
    assert jg.certify(problem, above * 1.001).status == jg.Status.INFEASIBLE


def test_later_changes_do_not_reach_the_float64_problem():
    response, lam = y.copy(), LAM
    problem = jg.Problem(jg.LeastSquares(response), lambda x: lam / 2 * jnp.sum(x**2), X, intercept=True)
    response[:], lam = 0, 50.0
    assert jg.solve(problem).objective == pytest.approx(ridge_value(ridge_minimiser()), rel=1e-4)


def test_a_function_that_float64_would_change_stays_in_float32():
    changed = jg.Ridge(1.0)
    changed.lam = np.float32(2.0)
    assert jg.Problem(jg.LeastSquares(y), changed, X).twin is None

    def noisy(z):
        return jnp.sum((z - jax.random.normal(jax.random.key(0), (60,))) ** 2)

    def sensing(x):
        return jax.random.normal(jax.random.key(0), (60, 3)) @ x

    assert jg.Problem(noisy, jg.Ridge(LAM), X).twin is None
    assert jg.Problem(jg.LeastSquares(y), jg.Ridge(LAM), sensing, like=np.zeros(3)).twin is None


def test_float32_arithmetic_on_the_data_keeps_the_float64_proof():
    targets, weights = jnp.asarray(y), jnp.full(60, 1.1)

    def loss(z):
        return jnp.sum(weights / 2.2 * (z - (targets + 0.3)) ** 2)

    solution = jg.solve(jg.Problem(loss, jg.Ridge(LAM), X, intercept=True), rtol=1e-6)
    assert solution.converged
    assert solution.objective == pytest.approx(ridge_value(ridge_minimiser()), rel=1e-6)


def test_an_objective_that_xla_flushes_to_zero_does_not_contradict_its_twin(float32):
    """The margins are 88.5 and 90, so each term is below float32's least normal number."""
    A = np.array([[88.5], [-90.0]])
    problem = jg.Problem(jg.Logistic([1, 0]), jg.Box(-1.0, 1.0), lambda x: A @ x, like=np.zeros(1))
    certificate = jg.certify(problem, np.ones(1, np.float32))
    assert certificate.status == jg.Status.CERTIFIED
    assert -1e-36 <= float(certificate.lower_bound) <= np.exp(-88.5) + np.exp(-90.0)
