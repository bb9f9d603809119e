"""Complex params, data and operators, judged by CVXPY and by the user's own functions."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxgap as jg
from jaxgap.graph.pairs import in_pairs
from jaxgap.numerics.program import Program
from jaxgap.numerics.tree import Layout

RNG = np.random.default_rng(0)
N = 6


def normal(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


A, Y, CENTRE, TASKS = normal(9, N), normal(9), normal(N), normal(9, 2)
ZERO = np.zeros(N, complex)
FOURIER = np.fft.fft(np.eye(N))
COVARIANCE = A.conj().T @ A
STEERING = np.exp(1j * np.pi * np.outer(np.sin([0.2, -0.9, 1.1]), np.arange(N)))
WEIGHTS = np.array([0.0, 1.0, 2.0, 0.5, 1.0, 3.0])


def only_if(condition):
    return jnp.where(jnp.all(condition), 0.0, jnp.inf)


def squares(residual):
    return cp.sum_squares(residual) / 2


def moduli(x):
    return cp.sum(cp.abs(x))


def lasso():
    return jg.Problem(jg.LeastSquares(Y), jg.L1(2.0), A)


CASES = {
    "a complex matrix": (lasso, lambda x: (squares(A @ x - Y) + 2 * moduli(x), [])),
    "bare functions of a transform": (
        lambda: jg.Problem(
            lambda z: jnp.sum(jnp.abs(z - CENTRE) ** 2) / 2,
            lambda x: jnp.abs(x).sum(),
            jnp.fft.fft,
            like=ZERO,
        ),
        lambda x: (squares(FOURIER @ x - CENTRE) + moduli(x), []),
    ),
    "real params with complex data": (
        lambda: jg.Problem(lambda z: jnp.vdot(z - Y, z - Y).real, jg.NonNegative(), A, like=np.zeros(N)),
        lambda x: (2 * squares(A @ x - Y), [cp.imag(x) == 0, cp.real(x) >= 0]),
    ),
    "a real sparse matrix and weights": (
        lambda: jg.Problem(
            jg.LeastSquares(Y, weights=np.arange(9.0)),
            jg.ElasticNet(2.0, 0.7, weights=WEIGHTS),
            scipy.sparse.csr_array(A.real),
        ),
        lambda x: (
            squares(cp.multiply(np.arange(9) ** 0.5, A.real @ x - Y))
            + WEIGHTS @ (1.4 * cp.abs(x) + 0.3 * cp.abs(x) ** 2),
            [],
        ),
    ),
    "a variation, a shift and a ball": (
        lambda: jg.Problem(
            jg.LeastSquares(Y), jg.TotalVariation(0.5).shift(CENTRE) + jg.Ball(0.3, np.inf), A
        ),
        lambda x: (squares(A @ x - Y) + 0.5 * moduli(cp.diff(x - CENTRE)), [cp.abs(x) <= 0.3]),
    ),
    "basis pursuit": (
        lambda: jg.Problem(jg.L1(1.0), jg.Equal(A[:3], Y[:3]), like=ZERO),
        lambda x: (moduli(x), [A[:3] @ x == Y[:3]]),
    ),
    "beamforming": (
        lambda: jg.Problem(
            lambda w: (w.conj() @ COVARIANCE @ w).real,
            lambda w: (
                only_if(jnp.vdot(STEERING[0], w) == 1) + only_if(jnp.abs(STEERING[1:].conj() @ w) <= 0.05)
            ),
            like=ZERO,
        ),
        lambda w: (
            2 * squares(A @ w),
            [STEERING[0].conj() @ w == 1, cp.abs(STEERING[1:].conj() @ w) <= 0.05],
        ),
    ),
    "one function with a norm": (
        lambda: jg.Problem(lambda x: jnp.linalg.norm(A @ x - Y) + 0.5 * jnp.abs(x).max(), None, like=ZERO),
        lambda x: (cp.norm(A @ x - Y) + 0.5 * cp.max(cp.abs(x)), []),
    ),
}


def solved_by_cvxpy(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


def assert_proved(solution, minimum, rtol=2e-6):
    assert solution.converged and solution.lower_bound <= minimum * (1 + 1e-8)
    assert solution.objective == pytest.approx(minimum, rel=rtol)


@pytest.mark.long_table
@pytest.mark.parametrize("name", CASES)
def test_agrees_with_cvxpy(name):
    problem, peer = CASES[name]
    x = cp.Variable(N, complex=True)
    minimum = solved_by_cvxpy(*peer(x))
    solution = jg.solve(problem())
    assert_proved(solution, minimum)
    assert np.iscomplexobj(solution.params) == (name != "real params with complex data")
    np.testing.assert_allclose(solution.params, x.value, atol=3e-3)


def test_several_tasks_share_their_support_and_have_complex_intercepts():
    X, offset = cp.Variable((N, 2), complex=True), cp.Variable((1, 2), complex=True)
    residual = A @ X + np.ones((9, 1)) @ offset - TASKS
    minimum = solved_by_cvxpy(squares(residual) + 3 * sum(cp.norm(row) for row in X))
    solution = jg.solve(jg.Problem(jg.LeastSquares(TASKS), jg.GroupLasso(3.0), A, intercept=True))
    coef, intercept = solution.params
    assert_proved(solution, minimum)
    np.testing.assert_allclose(solution.dual, A @ coef + intercept - TASKS, atol=1e-3)


@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("constants", [0, 1])
def test_unpenalised_columns_beside_a_complex_intercept(constants, x64):
    minimum = np.linalg.lstsq(np.c_[A[:, :2], np.ones(9)], Y)[1][0] / 2
    with jax.enable_x64(x64):
        problem = jg.Problem(
            jg.LeastSquares(Y), None, np.c_[A[:, :2], np.ones((9, constants))], intercept=True
        )
        solution = jg.solve(problem)
    assert solution.converged and minimum * (1 - 1e-4) <= solution.lower_bound <= minimum
    assert problem.model.free().dimension == 6


def test_a_pytree_may_mix_real_and_complex_arrays():
    """Each entry moves towards zero by 0.1."""
    target = {"gain": np.array([2.0, -1.0]), "wave": CENTRE}

    def f(p):
        return sum(jnp.sum(jnp.abs(p[name] - target[name]) ** 2) for name in target) / 2

    solution = jg.solve(jg.Problem(f, jg.L1(0.1), like=target))
    for name, array in target.items():
        assert solution.params[name].dtype == array.dtype
        np.testing.assert_allclose(solution.params[name], array * (1 - 0.1 / abs(array)), atol=1e-4)


def test_results_are_arguments_and_a_problem_is_stored():
    problem = lasso()
    solution = jg.solve(problem)
    x = np.asarray(solution.params)
    value = np.sum(abs(A @ x - Y) ** 2) / 2 + 2 * abs(x).sum()
    assert pickle.loads(pickle.dumps(problem)).objective(x) == pytest.approx(value, rel=1e-13)
    assert jg.certify(problem, x).gap <= 1e-6 < value - solution.objective + jg.certify(problem, x.real).gap
    assert jg.solve(problem, init=solution).steps <= 1
    np.testing.assert_array_equal(jg.screen(problem, x), x == 0)
    np.testing.assert_allclose(jg.L1(1.0).prox(np.array([3 + 4j, 0.5j])), [2.4 + 3.2j, 0])


def test_float32_gives_complex64(float32):
    solution = jg.solve(lasso())
    x = cp.Variable(N, complex=True)
    assert solution.params.dtype == solution.dual.dtype == np.complex64
    assert_proved(solution, solved_by_cvxpy(squares(A @ x - Y) + 2 * moduli(x)), rtol=1e-4)


def test_the_minimum_has_a_derivative_in_complex_data():
    """It is the residual, conjugated as JAX's gradients are."""

    def minimum(y):
        solution = jg.solve(jg.Problem(jg.LeastSquares(y), jg.Ridge(1.0), A))
        return solution.objective

    residual = Y - A @ np.linalg.solve(COVARIANCE + np.eye(N), A.conj().T @ Y)
    np.testing.assert_allclose(jax.grad(minimum)(Y), residual.conj(), atol=1e-4)


@pytest.mark.parametrize(
    "g",
    [
        jg.NonNegative(),
        2 * (jg.L1(1.0) + jg.Box(0.0, 1.0)).shift(1.0),
        jg.Simplex(),
        jg.Norm(1.0, p=np.inf),
        jg.Ball(1.0, p=1),
        jg.SortedL1(np.ones(2 * N)),
        jg.AtMost(np.eye(N), 1.0),
    ],
    ids=repr,
)
def test_a_function_of_real_numbers_refuses_complex_ones(g):
    for use in (lambda: jg.Problem(jg.LeastSquares(CENTRE), g), lambda: g(CENTRE)):
        with pytest.raises(TypeError, match="takes real numbers, but its argument is complex"):
            use()


SPELLINGS = [
    lambda z: z.conj() * z[::-1],
    lambda z: (z.conj() * CENTRE).conj() * z.conj() - 2j * z / 3,
    lambda z: jnp.conj(jnp.asarray(A)) @ z.conj() / Y,
    lambda z: A.real @ z + z.real @ A.T + (z.imag + 0j).conj() @ A.T,
    lambda z: jnp.where(WEIGHTS > 1, z, 1j) + jnp.cumsum(z) + jnp.pad(z[2:], 1, constant_values=2 - 1j),
    lambda z: z.at[jnp.array([1, 9])].get(mode="fill", fill_value=1j) + z.at[0].set(3j).at[1].add(1j).sum(),
    lambda z: jnp.fft.fft(z) * jnp.fft.ifft(z).conj() + jnp.exp(z) + z**2,
    lambda z: (z * CENTRE).astype(np.complex64) * 1.1 + z,
    lambda z: jnp.where((z == z.real) | (z[0] != z), z, jnp.abs(z) + jnp.abs(z.real + 0j)),
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_pairs_compute_what_jax_does(spelling):
    layout = Layout.of(ZERO)

    def parts(x):
        value = spelling(layout.unravel(x))
        return jnp.concatenate([value.real, value.imag, jnp.abs(value)])

    x = jnp.asarray(layout.ravel(CENTRE))
    rewritten = in_pairs(Program(parts, x), layout.size)
    np.testing.assert_allclose(jax.jit(rewritten.__call__)(x), jax.jit(parts)(x), rtol=1e-13, atol=1e-13)
