"""Harmless flat directions, and many unpenalised ones. The minima come from NumPy's Newton method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from scipy.interpolate import BSpline
from scipy.optimize import linprog
from scipy.special import expit

import jaxgap as jg
from jaxgap.certificates.search import forest, free
from jaxgap.proof.fenchel.forest import correction_bound, tree_of
from jaxgap.subsolvers.dependence import dependence

D = 600
rng = np.random.default_rng(0)
a, b, e = rng.normal(size=(3, D))
y = a - b + e
counts = rng.poisson(np.exp(1 + a / 3)).astype(float)
wins = rng.binomial(1, expit(a / 2)).astype(float)
ones = np.ones(D)


def dummies(levels, seed=0):
    return np.eye(levels)[np.random.default_rng(seed).permutation(D) % levels]


def splines(count):
    knots = np.r_[[0] * 3, np.linspace(0, 1, count - 2), [1] * 3]
    return BSpline.design_matrix(np.linspace(0, 1, D), knots, 3).toarray()


def games(teams):
    first = np.arange(D) % teams
    return np.eye(teams)[first] - np.eye(teams)[(first + 1 + np.arange(D) // teams % (teams - 1)) % teams]


def islands(count):
    """Two factors whose graph has `count` components."""
    worker = np.arange(D) % (8 * count)
    return np.c_[np.eye(8 * count)[worker], np.eye(2 * count)[worker % count * 2 + np.arange(D) // 300]]


def glm_minimum(X, family, response, weights=1.0):
    """Newton's method on an orthonormal basis of the columns' span."""
    U, values, _ = np.linalg.svd(X, full_matrices=False)
    U, z = U[:, values > 1e-10 * values[0]], np.zeros(len(X))
    potential, mean, variance = {
        "squares": (lambda z: (z**2 + response**2) / 2, lambda z: z, np.ones_like),
        "poisson": (np.exp, np.exp, np.exp),
        "logistic": (lambda z: np.logaddexp(0, z), expit, lambda z: expit(z) * expit(-z)),
    }[family]
    for _ in range(60):
        hessian = (U.T * (weights * variance(z))) @ U + 1e-14 * np.eye(U.shape[1])
        move = U @ np.linalg.solve(hessian, U.T @ (weights * (mean(z) - response)))
        z -= move / max(1, np.abs(move).max() / 2)
    return np.sum(weights * (potential(z) - response * z))


def assert_tight(result, minimum):
    assert minimum - 1e-8 * abs(minimum) <= result.lower_bound <= minimum + 1e-13 * abs(minimum)


standard = lambda X: (X - X.mean(axis=0)) / X.std(axis=0)
DEPENDENCE = {  # The columns, how many of them are spare, and whether exactly.
    "dummies": (np.c_[a, dummies(4), ones], 1, True),
    "three factors": (np.c_[dummies(3), dummies(4, 1), dummies(5, 2), ones, a], 3, True),
    "constants": (np.c_[a, 2019 * ones, 0.1 * ones, ones], 2, True),
    "copies and zeros": (np.c_[a, b, -a, 0 * a, 4 * b], 3, True),
    "age, year and cohort": (
        np.c_[(age := np.arange(D) % 50), (year := 1990 + np.arange(D) % 7), year - age],
        1,
        True,
    ),
    "splines": (np.c_[splines(12), ones, b], 1, False),
    "many splines": (np.c_[splines(70), ones], 1, False),
    "a total": (np.c_[a, 1e6 * b, a + 1e6 * b, ones], 1, False),
    "other units": (np.c_[20 + a, (20 + a) * 1.8 + 32, ones], 1, False),
    "standardised dummies": (standard(dummies(7)), 1, False),
    "close": (np.c_[a, a + 1e-10 * e, ones], 0, True),
    "closer": (np.c_[a, a + 1e-14 * e], 0, True),
    "close but for an outlier": (np.c_[np.r_[1e20, a[1:]], np.r_[1e20, b[1:]]], 0, True),
    "float32 splines": (np.c_[splines(12).astype(np.float32), ones], 0, True),
    "two-way": (np.c_[dummies(100), dummies(9, 1), a, ones], 2, True),
    "a covariate of the levels": (np.c_[dummies(100), dummies(100) @ b[:100], a], 1, True),
    "islands": (islands(10), 10, True),
    "games": (games(100), 1, True),
}


@pytest.mark.parametrize("name", DEPENDENCE)
def test_dependent_columns_are_found_and_close_ones_are_not(name):
    X, count, exactly = DEPENDENCE[name]
    spare, vectors, exact = dependence(scipy.sparse.csc_array(X, dtype=float), X.shape[1])
    assert len(spare) == count and exact >= exactly
    assert exact == exactly or name == "standardised dummies"
    if count:
        assert np.all(np.abs(X @ vectors.toarray()) <= 2e-15 * np.abs(X) @ np.abs(vectors.toarray()))
        assert np.linalg.matrix_rank(vectors.toarray()[spare]) == count


@pytest.mark.parametrize(
    ("X", "nearly"),
    [(np.c_[a, b, dummies(4)], False), (np.c_[dummies(6)[:, 1:], 2019 * ones], False), (splines(6), True)],
    ids=["dummies", "constant", "splines"],
)
def test_flat_directions_beside_an_intercept(X, nearly):
    problem = jg.Problem(jg.Poisson(counts), None, X, intercept=True)
    certificate = jg.certify(problem, (np.zeros(6), 0.0))
    assert_tight(certificate, glm_minimum(np.c_[X, ones], "poisson", counts))
    assert any("few ulps" in line for line in problem.model.assumptions()) == nearly


def test_p_splines_beside_an_intercept():
    X, second = splines(6), np.diff(np.eye(6), 2, axis=0)
    problem = jg.Problem(jg.LeastSquares(y), jg.Ridge(1.0).compose(second), X, intercept=True)
    minimum = np.linalg.lstsq(np.r_[X, second], np.r_[y, np.zeros(4)])[1][0] / 2
    assert_tight(jg.certify(problem, (np.zeros(6), 0.0)), minimum)
    assert "few ulps" in problem.explain()


def test_fused_dummies_beside_an_intercept():
    problem = jg.Problem(jg.LeastSquares(y), jg.TotalVariation(1e3), dummies(6), intercept=True)
    assert_tight(jg.certify(problem, (np.zeros(6), y.mean())), np.sum((y - y.mean()) ** 2) / 2)
    assert "ulps" not in problem.explain()


def test_a_level_whose_rows_all_have_weight_zero():
    X = np.c_[a, dummies(3)]
    problem = jg.Problem(jg.LeastSquares(y, weights=1 - X[:, 1]), None, X)
    assert_tight(jg.certify(problem, np.zeros(4)), glm_minimum(X, "squares", y, 1 - X[:, 1]))


def test_scores_of_paired_comparisons_through_a_function():
    first, second = games(5).argmax(axis=1), games(5).argmin(axis=1)
    problem = jg.Problem(jg.Logistic(wins), None, lambda s: s[first] - s[second], like=np.zeros(5))
    assert_tight(jg.certify(problem, np.zeros(5)), glm_minimum(games(5), "logistic", wins))


@pytest.mark.parametrize("bare", [False, True])
def test_softmax_biases_inside_a_function(bare):
    def cross_entropy(Z):
        return jnp.sum(jax.nn.logsumexp(Z, axis=1) - Z[np.arange(D), wins.astype(int)])

    f = cross_entropy if bare else jg.Multinomial(wins)
    like = {"bias": np.zeros(2), "slope": np.zeros(())}
    problem = jg.Problem(
        f, None, lambda p: jnp.outer(a, jnp.array([0, 1.0]) * p["slope"]) + p["bias"], like=like
    )
    assert_tight(jg.certify(problem, like), glm_minimum(np.c_[a, ones], "logistic", wins))


def test_flat_directions_are_checked_against_new_leaves():
    X = np.c_[a, b, dummies(4)]
    problem = jg.Problem(jg.Poisson(counts), None, X, intercept=True)
    changed = jax.tree.map(
        lambda leaf: leaf + np.outer(e, np.eye(6)[3]) if np.shape(leaf) == X.shape else leaf, problem
    )
    assert jg.certify(changed, (np.zeros(6), 0.0)).gap == np.inf


two_way = np.c_[dummies(100), dummies(9, 1), a, 2000 + b]
unseen = np.where(two_way[:, :3].any(axis=1), 0, counts)  # Three levels have no minimiser.
bare_poisson = lambda z: jnp.sum(jnp.exp(z) - (counts + 1) * z)
MANY = {
    "two-way": (jg.Poisson(counts + 1), two_way, "poisson", counts + 1),
    "levels of zero counts": (jg.Poisson(unseen), two_way, "poisson", unseen),
    "a bare loss": (bare_poisson, two_way, "poisson", counts + 1),
    "islands": (jg.LeastSquares(y), islands(10), "squares", y),
    "games": (jg.Logistic(wins), games(70), "logistic", wins),
}


@pytest.mark.parametrize("name", MANY)
def test_many_fixed_effects_need_no_dense_matrix(name, monkeypatch):
    monkeypatch.setattr(free, "_MOST_DIRECTIONS", 10)
    f, X, family, response = MANY[name]
    problem = jg.Problem(f, None, scipy.sparse.csr_array(X))
    assert_tight(jg.certify(problem, np.zeros(X.shape[1])), glm_minimum(X, family, response))
    assert problem.model.assumptions() == []


def test_the_bound_on_a_correction_holds_for_any_forest():
    """Some correction within δ cancels each residual: a linear program finds one."""
    levels = jg.Problem(jg.LeastSquares(y), None, two_way).model.redundancy.levels
    F, room = two_way[:, levels.coordinates.array], rng.uniform(size=D)
    size, grown = rng.uniform(size=F.shape[1]), forest.widest_forest(levels, room)

    @jax.jit
    def bound(levels, spanning):
        tree = tree_of(levels, spanning)
        return correction_bound(levels, tree, forest.border_inverse(levels, tree, room), size)

    delta = np.asarray(bound(levels, grown))
    for signs in (np.ones(len(size)), *rng.choice([-1, 1], (3, len(size)))):
        assert linprog(0 * delta, A_eq=F.T, b_eq=signs * size, bounds=np.c_[-delta, delta]).success
    for wrong in (grown._replace(rows=grown.rows[::-1]), grown._replace(depth=grown.depth * 0 + 1)):
        assert not np.isfinite(bound(levels, wrong)).all()


def test_soft_targets_in_float32_are_named_as_a_cause_and_the_remedy_works(float32):
    rng = np.random.default_rng(0)
    X, targets = rng.normal(size=(60, 4)), jax.nn.softmax(jnp.asarray(rng.normal(size=(60, 3))))

    def solved(loss):
        objective = lambda p: loss(X @ p[0] + p[1]) / 60 + 0.01 * (p[0] ** 2).sum()
        return jg.solve(jg.Problem(objective, like=(np.zeros((4, 3)), np.zeros(3))))

    with pytest.warns(jg.ConvergenceWarning, match="add up to 1 exactly.*log_softmax"):
        tilted = solved(lambda Z: jax.nn.logsumexp(Z, axis=1).sum() - (targets * Z).sum())
    assert tilted.gap == np.inf and tilted.steps <= 200

    def by_scipy(v):
        logs = scipy.special.log_softmax(X @ v[3:].reshape(4, 3) + v[:3], axis=1)
        return -np.sum(np.asarray(targets) * logs) / 60 + 0.01 * v[3:] @ v[3:]

    minimum = scipy.optimize.minimize(by_scipy, np.zeros(15), tol=1e-10).fun
    solution = solved(lambda Z: -(targets * jax.nn.log_softmax(Z)).sum())
    assert solution.converged and minimum * (1 - 1e-5) <= solution.lower_bound <= minimum
