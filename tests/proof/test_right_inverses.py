"""The shares of a sum's terms: tight on what the searches find, and true whatever they find."""

import itertools
from fractions import Fraction

import cvxpy as cp
import jax
import mpmath
import numpy as np
import pytest
import scipy.sparse
from judges import optimum, squares, tolerance

import jaxgap as jg
from jaxgap.calculus import right_inverses as search
from jaxgap.certificates.bound import examine
from jaxgap.certificates.search.setup import set_up
from jaxgap.numerics.normwise_error import Rounded
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Layout, real
from jaxgap.proof.conjugates.right_inverses import (
    Cover,
    EdgeRows,
    Forest,
    PseudoInverse,
    Singular,
    Unproved,
    product,
)

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

BENDS = np.diff(np.eye(6), 2).T
MATRICES = {
    "wide": BENDS,
    "tall": np.random.default_rng(0).normal(size=(7, 4)) * np.logspace(0, -2, 4),
    "dependent rows": np.r_[BENDS, np.diff(np.eye(6), 3).T],
}
# A triangle with a double edge, a node that is tied to the ground, a node in no row, and a row of zeros.
GRAPH = np.array([[1.0, -1, 0, 0, 0], [0, -3, 3, 0, 0], [2, 0, -2, 0, 0], [-1, 1, 0, 0, 0], [0, 0, 0, 5, 0]])
GRAPH = np.r_[GRAPH, np.zeros((1, 5))]


def decomposed(K):
    rank = np.linalg.matrix_rank(K)
    _, values, vectors = np.linalg.svd(K)
    return Singular(values[:rank], vectors, np.linalg.pinv(K.T))


def corruptions(evidence):
    """Each part in turn is scaled, flipped, shaken or made NaN: as a whole, and in its last entry or row."""
    rng = np.random.default_rng(0)
    for name, part in evidence._asdict().items():
        factors = [0, -1, 0.5, 1 - 1e-9, 1 + 1e-9, 1.2, 3, 1e300, np.nan]
        factors += [1 + size * rng.normal(size=part.shape) for size in (1e-12, 1e-6, 1e-2, 1)]
        spoilt = [part * factor for factor in factors]
        spoilt += [np.concatenate([part[:-1], whole[-1:]]) for whole in spoilt]
        spoilt += [part[::-1], np.concatenate([part[:-1], part[-2:-1]])]
        yield from (evidence._replace(**{name: each}) for each in spoilt)
    yield evidence._replace(values=1.2 * evidence.values, vectors=1.2 * evidence.vectors)


def sparse(K):
    return Inexact(K := scipy.sparse.csr_array(K), 0 * K)


def pseudo_inverse(K, evidence, error=0):
    return PseudoInverse(
        {0: np.arange(len(K))}, Inexact(K, 0 * K + error), np.ones(K.shape[1], bool), evidence
    )


@pytest.mark.parametrize(
    ("name", "is_traced"), [*((name, False) for name in MATRICES), pytest.param("wide", True, id="traced")]
)
def test_any_decomposition_gives_a_true_singular_value_and_null_space(name, is_traced):
    K, intact = MATRICES[name], decomposed(MATRICES[name])
    with mpmath.workdps(40):
        least = mpmath.svd_r(mpmath.matrix(K.tolist()), compute_uv=False)[len(intact.values) - 1]
    row_space = intact.vectors[: len(intact.values)]
    with jax.enable_x64(not is_traced):
        build, eps = jax.jit(pseudo_inverse) if is_traced else pseudo_inverse, np.finfo(real()).eps
        found = build(K, intact)
        assert float(found.least) >= least * (1 - 1e4 * eps) and found.tilt <= 200 * eps
        for found in (build(K, evidence) for evidence in (intact, *corruptions(intact))):
            assert 0 <= float(found.least) <= least
            if found.basis is not None and (tilt := float(found.tilt)) < np.inf:
                basis = np.asarray(found.basis, float)
                assert np.linalg.norm(basis @ row_space.T, axis=1).max() <= tilt
                assert np.linalg.matrix_rank(basis) == len(basis) or tilt > 1 + np.linalg.norm(basis, 2)


def test_a_rank_that_is_too_low_is_refused_and_one_that_is_too_high_proves_nothing():
    K = MATRICES["dependent rows"]
    intact = decomposed(K)
    with pytest.raises(Unproved):
        pseudo_inverse(K, intact._replace(values=intact.values[:-1]))
    with pytest.raises(Unproved):
        pseudo_inverse(K + 2.0**-50 * np.eye(*K.shape), intact)
    with pytest.raises(Unproved):
        pseudo_inverse(K, intact, error=1e-20)
    for value in (1e-17, 1e-16, 1e-15, 1.0):
        assert pseudo_inverse(K, intact._replace(values=np.append(intact.values, value))).least == 0


def test_a_corrupt_decomposition_gives_a_looser_bound_and_never_a_false_one():
    rng = np.random.default_rng(1)
    A, y = rng.normal(size=(12, 6)), rng.normal(size=12)
    model = jg.Problem(jg.LeastSquares(y), jg.FusedLasso(0.3, BENDS), A).model
    minimum, best = optimum(lambda x: squares(A @ x, y) + 0.3 * cp.norm1(BENDS @ x), 6)
    w = y - A @ best
    slopes = np.linalg.lstsq(BENDS.T, A.T @ w)[0]

    @jax.jit
    def conjugate_bound(inverse, u):
        """The terms' own slopes are zero, so that the shares carry all of u."""
        g = model.g.replace(right_inverse=inverse)
        return g.conjugate_bound(g._dual_split(Inexact.exact(u), [0 * slopes], best), best)

    def lower_bound(evidence, t):
        return t * w @ y - t**2 * w @ w / 2 - conjugate_bound(pseudo_inverse(BENDS, evidence), t * A.T @ w)

    intact = decomposed(BENDS)
    assert lower_bound(intact, 1 - 1e-5) == pytest.approx(minimum, rel=1e-4)
    # Beyond t = 1 the slopes are too steep for g, and their value is above the minimum.
    assert 1.01 * w @ y - 1.01**2 * w @ w / 2 > minimum + 100 * tolerance(minimum)
    shrunk = intact._replace(inverse=0.9 * intact.inverse)
    for evidence in (*corruptions(intact), *corruptions(shrunk)):
        assert not lower_bound(evidence, 1.01) > minimum


def test_any_parents_give_exact_shares_and_the_whole_null_space_or_are_refused():
    K, r = sparse(GRAPH), GRAPH.T @ np.arange(1.0, 7)
    terms = jg.FusedLasso(1.0, GRAPH).form(Layout.array(5)).terms
    intact, accepted = search.spanning_tree(EdgeRows.of(K)), []
    changes = itertools.product(
        itertools.combinations(range(5), 2), itertools.product(range(-1, 7), repeat=2)
    )
    for parents in {tuple(np.put(p := intact.copy(), *change) or p) for change in changes}:
        try:
            forest = Forest({0: np.arange(6)}, K, np.array(parents))
        except Unproved:
            continue
        accepted.append(parents)
        q, free = forest.shares(terms, Rounded(Inexact.exact(r)))[0], forest.free()
        assert np.all(abs(GRAPH.T @ q.value - r) <= abs(GRAPH.T) @ q.error) and q.error.max() < 1e-12
        assert free.coordinates.tolist() == [4] and free.basis.tolist() == [[1, 1, 1, 0, 0]]
    assert tuple(intact) in accepted and len(accepted) > 1


def test_a_matrix_that_is_no_graph_and_a_cover_with_a_hole_are_refused():
    for row in ([1.0, -1 - 2**-52, 0], [1.0, 1, -2]):
        with pytest.raises(Unproved):
            Forest({0: np.arange(1)}, sparse([row]), np.array([3, 0, 3]))
    with pytest.raises(Unproved):
        Cover({0: np.arange(2)}, np.ones(3, bool))


def test_a_wrong_forest_gives_way_to_a_decomposition(monkeypatch):
    def right_inverse():
        return jg.FusedLasso(1.0, GRAPH).form(Layout.array(5)).right_inverse

    assert isinstance(right_inverse(), Forest)
    monkeypatch.setattr(search, "spanning_tree", lambda graph: np.full(5, graph.ground))
    assert isinstance(right_inverse(), PseudoInverse) and right_inverse().free().dimension == 2


def test_the_errors_of_the_entries_come_off_the_singular_value():
    assert 0.4 < pseudo_inverse(np.eye(1), decomposed(np.eye(1)), error=0.5).least <= 0.5


def test_a_product_of_matrices_is_within_its_errors():
    rng, exact = np.random.default_rng(2), np.vectorize(Fraction, otypes=[object])
    for numbers in ([0, 1, -1, 3], [0, 0, 0.1, 0.2, -0.3, 1, -1], [0, 1, -1, 2.0**-60, 2.0**-70, 1e30]):
        for _ in range(10):
            a, b, c = rng.choice(np.array(numbers, float), (3, 4, 4))
            value, error = (part.toarray() for part in product(product(sparse(a), sparse(b)), sparse(c)))
            assert np.all(abs(exact(value) - exact(a) @ exact(b) @ exact(c)) <= exact(error))
            assert not error.any() or len(numbers) > 4


def test_a_direction_is_not_free_because_a_product_of_maps_rounds_so():
    def distance_from_five(inner):
        return jg.L1(1.0).shift(np.array([5.0])).compose(np.ones((1, len(inner)))).compose(np.array(inner))

    assert distance_from_five([[1, -1], [0, 2.0**-60]]).form(Layout.array(2)).free().tilt > 0
    g = distance_from_five([[0, 1e8], [0, 1e-9], [0, -1e8], [1, 0]])
    problem = jg.Problem(jg.LeastSquares(np.zeros(2)), g, np.diag([1, 1e-10]))
    # D(0, 5e9) = 1/8. If g were free of the second coordinate, (1, 0) would be the minimiser, with D = 4.5.
    x = np.array([1.0, 0])
    assert examine(problem.model, set_up(problem.model, x), x).bound.value <= 1 / 8


def test_products_that_are_exact_keep_their_free_directions():
    M = np.c_[np.ones(5), np.random.default_rng(3).normal(size=(5, 2))]
    assert jg.TotalVariation(1.0).compose(M).form(Layout.array(3)).free().coordinates.tolist() == [0]
    repeats = jg.FusedLasso(1.0, 0.1 * GRAPH).compose(np.eye(4)[[0, 1, 2, 3, 3]]).form(Layout.array(4))
    assert isinstance(repeats.right_inverse, Forest)
