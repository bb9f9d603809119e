"""Building a problem factorises nothing large, and a certificate that needs the factors still gets them."""

import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxgap as jg
from benchmarks import building
from jaxgap import assembly, calculus
from jaxgap.calculus.right_inverses import Deferred, TooLarge
from jaxgap.certificates import redundancy
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Layout
from jaxgap.operators import maps
from jaxgap.proof.conjugates.right_inverses import Forest, PseudoInverse

SIZE = 300
"""Too many coordinates for a factorisation while building."""
BENDS = np.diff(np.eye(SIZE), 2).T


def peak_megabytes(build):
    tracemalloc.start()
    try:
        build()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.fixture
def no_factorisations(monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("A matrix was factorised.")

    monkeypatch.setattr(np.linalg, "svd", refuse)
    monkeypatch.setattr(np.linalg, "qr", refuse)


@pytest.fixture
def decompositions(monkeypatch):
    """The shapes of the matrices whose SVD has been taken."""
    shapes = []
    svd = np.linalg.svd

    def counted(matrix, **options):
        shapes.append(matrix.shape)
        return svd(matrix, **options)

    monkeypatch.setattr(np.linalg, "svd", counted)
    return shapes


def few_contrasts(**options):
    """A problem on the cone route, whose penalty leaves two dense directions free."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(2 * SIZE, SIZE))
    M = np.eye(SIZE - 2, SIZE) + rng.normal(size=(SIZE - 2, SIZE)) / 200
    return jg.Problem(jg.LeastSquares(rng.normal(size=2 * SIZE)), jg.FusedLasso(1.0, M), A, **options)


@pytest.mark.usefixtures("no_factorisations")
@pytest.mark.parametrize(("name", "size"), [("equality", 50_000), ("portfolio", 5000), ("network", 2000)])
def test_a_cone_program_is_built_in_little_memory(name, size):
    model = building.MODELS[name][0](np.random.default_rng(0), size)
    assert peak_megabytes(lambda: jg.Problem(model.f, model.g, like=model.like)) < 100


@pytest.mark.usefixtures("no_factorisations")
def test_deblurring_is_built_in_little_memory():
    model = building.deblurring(np.random.default_rng(0), 128**2)
    assert peak_megabytes(lambda: jg.Problem(model.f, model.g, model.A, like=model.like)) < 100


@pytest.mark.usefixtures("no_factorisations")
def test_the_cone_route_solves_and_certifies_without_a_right_inverse():
    y = np.random.default_rng(0).normal(size=2000)
    problem = jg.Problem(jg.LeastSquares(y), jg.Equal(np.ones((1, len(y))), 1.0))
    solution = jg.solve(problem)
    assert solution.converged and solution.lower_bound <= (y.sum() - 1) ** 2 / (2 * len(y))
    assert jg.certify(problem, solution.params).gap < 1e-5
    assert "InteriorPoint" in problem.explain()


@pytest.mark.usefixtures("no_factorisations")
def test_what_is_too_large_is_never_attempted_and_says_so():
    size = 50_000
    starts = np.arange(0, size, 2)
    identity = scipy.sparse.eye_array(size, format="csr")
    column = maps.as_map(np.ones((size, 1)), "M")
    row = maps.as_map(np.ones((1, size)), "M")

    def build():
        one_row = jg.FusedLasso(1.0, np.ones((1, size))).form(Layout.array(size))
        many_parts = jg.FusedLasso(1.0, identity[starts] - identity[starts + 1]).form(Layout.array(size))
        low_rank = calculus.composed(jg.L1(1.0).form(Layout.array(size)), maps.Product(column, row))
        for form in (one_row, many_parts, low_rank):
            complete = form.with_evidence()
            assert isinstance(complete.right_inverse, TooLarge) and "too large" in complete.route()

    assert peak_megabytes(build) < 100


def test_a_sum_without_its_evidence_bounds_nothing():
    form = jg.FusedLasso(1.0, BENDS).form(Layout.array(SIZE))
    zero = jnp.zeros(SIZE)
    assert isinstance(form.right_inverse, Deferred) and not form.free().dimension
    split = form._dual_split(Inexact.exact(zero), [jnp.zeros(SIZE - 2)], zero)
    assert form.conjugate_bound(split, zero) == np.inf


def test_evidence_reaches_a_sum_inside_other_forms():
    form = jg.FusedLasso(1.0, BENDS).form(Layout.array(SIZE))
    wrapped = calculus.selected(calculus.shifted(form, np.ones(SIZE)), np.arange(SIZE), SIZE + 1)
    complete = wrapped.with_evidence()
    assert wrapped.free().dimension == 1 and complete.free().dimension == 3
    assert complete.with_evidence() is complete
    x = np.random.default_rng(0).normal(size=SIZE + 1)
    assert complete.value(x) == wrapped.value(x)


def test_a_large_graph_has_its_forest_at_once():
    assert isinstance(jg.TotalVariation(1.0).form(Layout.array(200, 200)).right_inverse, Forest)


@pytest.mark.parametrize("intercept", [False, True])
def test_evidence_is_found_once_when_it_is_first_needed(decompositions, intercept):
    problem = few_contrasts(intercept=intercept)
    assert not decompositions
    complete = problem.with_evidence()
    assert complete.model.free().dimension == 2 + intercept
    assert problem.with_evidence() is complete
    assert complete.scaled(2.0).model.free().dimension == 2 + intercept
    assert decompositions == [(SIZE - 2, SIZE)]
    assert pickle.loads(pickle.dumps(problem)).with_evidence().model.free().dimension == 2 + intercept


def test_evidence_that_is_first_asked_for_under_a_trace_is_concrete():
    problem = few_contrasts()
    jax.eval_shape(problem.with_evidence)
    assert isinstance(problem.with_evidence().model.g.right_inverse.inverse, np.ndarray)


def test_a_problem_takes_its_evidence_into_a_trace():
    def count(problem):
        g = problem.model.g
        assert isinstance(g.right_inverse, PseudoInverse) and g.free().dimension == 2

    jax.eval_shape(count, few_contrasts())


def test_a_named_solver_converges_on_a_problem_that_was_built_for_cones():
    problem = few_contrasts()
    solution = jg.solve(problem, jg.PrimalDual(), rtol=1e-5)
    assert solution.converged and solution.lower_bound <= jg.solve(problem).objective


def test_flat_directions_wait_too_and_are_found_in_the_stored_matrix(monkeypatch):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(2 * SIZE, SIZE))
    A[:, 0] = A[:, 1] / 3 + A[:, 2] / 7
    with monkeypatch.context() as patch:
        patch.setattr(redundancy, "flat_directions", None)
        problem = jg.Problem(jg.Quantile(rng.normal(size=2 * SIZE), 0.5), None, A)
    A[:, 5] = A[:, 6]
    assert problem.with_evidence().model.free().dimension == SIZE - 1
    assert "few ulps" in " ".join(problem.assumptions())


def test_a_plain_linear_function_is_accepted_without_an_analysis_of_its_rounding(monkeypatch):
    monkeypatch.setattr(assembly, "measured", None)
    jg.Problem(jg.LeastSquares(np.ones(7)), jg.L1(1.0), jnp.cumsum, like=np.zeros(7))
