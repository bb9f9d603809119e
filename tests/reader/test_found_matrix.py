"""The data matrix inside a loss of the params is found, with or without a g, and nothing else changes."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO
from sklearn.linear_model import Lasso

import jaxgap as jg

rng = np.random.default_rng(0)
D, N, LAM = 40, 12, 6.0
X = rng.normal(size=(D, N)) * (rng.random((D, N)) < 0.4)
Y = X[:, :3] @ np.array([2.0, -1.0, 1.5]) + 0.1 * rng.normal(size=D)
SPARSE = BCOO.from_scipy_sparse(scipy.sparse.coo_array(X))
ZEROS = np.zeros(N)


def squares(w):
    return jnp.sum((X @ w - Y) ** 2) / 2


def lasso(lam=LAM):
    return Lasso(lam / D, fit_intercept=False, tol=1e-14, max_iter=100_000).fit(X, Y).coef_


def their_squares(w):
    return cp.sum_squares(X @ w - Y) / 2


CASES = {
    "squares": (squares, their_squares),
    "sparse data": (lambda w: jnp.sum((Y - SPARSE @ w) ** 2) / 2, their_squares),
    "a named loss": (jg.LeastSquares(Y).compose(X), their_squares),
    "a ridge inside": (lambda w: squares(w) + w @ w, lambda w: their_squares(w) + cp.sum_squares(w)),
    "a tilt inside": (lambda w: squares(w) + w[0], lambda w: their_squares(w) + w[0]),
    "a formula": (
        lambda w: jnp.logaddexp(X @ w - Y, Y - X @ w).sum(),
        lambda w: cp.sum(cp.logistic(2 * (X @ w - Y)) - (X @ w - Y)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_beside_a_penalty_the_dual_point_is_still_a_slope_in_the_params(name):
    loss, theirs = CASES[name]
    problem = jg.Problem(loss, jg.L1(LAM), like=ZEROS)
    assert problem.model.A.shape[0] >= D and problem.model.A.has_entries

    solution = jg.solve(problem, rtol=1e-10)
    w = cp.Variable(N)
    least = cp.Problem(cp.Minimize(theirs(w) + LAM * cp.norm1(w))).solve(cp.CLARABEL)
    assert solution.converged and solution.lower_bound == pytest.approx(least, rel=1e-7)

    slope = jax.grad(loss)(solution.params)
    np.testing.assert_allclose(problem.dual_point(solution.params), slope, atol=1e-10)
    np.testing.assert_allclose(solution.dual, slope, atol=1e-3)
    np.testing.assert_allclose(solution.term_duals[-1], -slope, atol=1e-3)
    np.testing.assert_array_equal(problem.unravel_dual(problem.ravel_dual(slope)), slope)
    np.testing.assert_allclose(problem.f(solution.params), loss(solution.params), rtol=1e-13)
    assert jg.certify(problem, solution.params, dual=solution.dual).gap < 1e-4
    assert jg.solve(problem, init=solution).converged


def test_a_path_scales_only_g_and_screening_sees_the_columns():
    problem = jg.Problem(squares, jg.L1(LAM), like=ZEROS)
    path = jg.solve_path(problem, [2.0, 0.5], rtol=1e-12)
    np.testing.assert_allclose(path.params, [lasso(2 * LAM), lasso(LAM / 2)], atol=1e-6)
    assert path.dual.shape == (2, N)
    np.testing.assert_array_equal(jg.screen(problem, lasso()), lasso() == 0)


def test_named_constraints_are_priced():
    problem = jg.Problem(squares, like=ZEROS, constraints=lambda w: {"signs": w >= 0})
    solution = jg.solve(problem, rtol=1e-12)
    assert problem.model.A.shape == (D, N)
    np.testing.assert_allclose(
        solution.constraint_duals["signs"], jax.grad(squares)(solution.params), atol=1e-4
    )


@pytest.mark.parametrize("solver", [jg.FISTA(), jg.InteriorPoint()], ids=["FISTA", "InteriorPoint"])
def test_any_solver_takes_it_and_so_does_a_stored_copy(solver):
    problem = jg.Problem(jg.LeastSquares(Y).compose(X), jg.L1(LAM / 2), like=ZEROS)
    for each in (problem.scaled(2.0), pickle.loads(pickle.dumps(problem.scaled(2.0)))):
        solution = jg.solve(each, solver, rtol=1e-9)
        np.testing.assert_allclose(solution.params, lasso(), atol=1e-4)
        np.testing.assert_allclose(solution.dual, X.T @ (X @ lasso() - Y), atol=1e-3)


def test_under_jit_in_float32_with_a_derivative(float32):
    def minimum(data):
        loss = lambda w: jnp.sum((data @ w - Y) ** 2) / 2
        solution = jg.solve(jg.Problem(loss, jg.L1(LAM), like=ZEROS))
        return solution.objective, solution

    slope, solution = jax.jit(jax.grad(minimum, has_aux=True))(jnp.asarray(X))
    residual = X @ lasso() - Y
    least = residual @ residual / 2 + LAM * np.abs(lasso()).sum()
    assert solution.converged and least * (1 - 2e-4) <= solution.lower_bound <= least * (1 + 1e-6)
    np.testing.assert_allclose(slope, np.outer(residual, lasso()), atol=2e-2)
    assert solution.dual.shape == (N,)


def test_a_loss_with_kinks_stays_whole_so_that_its_certificate_needs_no_dual_point():
    problem = jg.Problem(lambda w: jnp.abs(X @ w - Y).sum(), jg.Ridge(1.0), like=ZEROS)
    solution = jg.solve(problem)
    assert solution.dual.shape == (N,) and jg.certify(problem, solution.params).gap < 1e-4


def test_sparse_data_and_an_intercept_become_one_sparse_matrix():
    loss = lambda p: jnp.sum((SPARSE @ p["w"] + p["b"] - Y) ** 2) / 2 + LAM * jnp.abs(p["w"]).sum()
    problem = jg.Problem(loss, like={"w": ZEROS, "b": 0.0})
    assert problem.model.A.has_entries
    theirs = Lasso(LAM / D, tol=1e-14, max_iter=100_000).fit(X, Y)
    np.testing.assert_allclose(jg.solve(problem, rtol=1e-12).params["w"], theirs.coef_, atol=1e-6)


@pytest.mark.parametrize("spelling", ["as A", "inside", "inside, under jit"])
def test_a_residual_may_mask_missing_targets(spelling):
    is_known = np.arange(D) % 7 > 0
    targets = np.where(is_known, Y, np.nan)
    loss = lambda z: jnp.sum(jnp.where(is_known, z - targets, 0) ** 2)

    def solve(data):
        if spelling == "as A":
            return jg.solve(jg.Problem(loss, jg.NonNegative(), data))
        return jg.solve(jg.Problem(lambda w: loss(data @ w), jg.NonNegative(), like=ZEROS))

    solution = (jax.jit(solve) if "jit" in spelling else solve)(X)
    least = scipy.optimize.nnls(X[is_known], Y[is_known])[1] ** 2
    assert solution.converged and least * (1 - 1e-7) <= solution.lower_bound <= least * (1 + 1e-13)


def test_a_sparse_product_of_a_dense_one_is_left_as_a_program():
    basis = rng.normal(size=(N, 3))
    solution = jg.solve(jg.Problem(lambda w: jnp.sum((SPARSE @ (basis @ w) - Y) ** 2), like=np.zeros(3)))
    np.testing.assert_allclose(solution.params, np.linalg.lstsq(X @ basis, Y)[0], atol=1e-4)
