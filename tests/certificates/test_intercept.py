"""One cut along an intercept. The judges are conjugates by hand in extended precision, and SciPy's search."""

import jax
import numpy as np
import pytest
import scipy.optimize
from judges import synthetic
from scipy.special import softmax

import jaxgap as jg
from jaxgap.certificates.search.free import free_columns
from jaxgap.proof.cuts import Aim
from jaxgap.proof.fenchel import intercept
from jaxgap.proof.fenchel.intercept import shrunk

A, y, labels, counts = synthetic()
signs = np.where(labels == labels.max(), 1, -1)


def x_log_x(p):
    return p * np.log(np.where(p > 0, p, 1))


# A loss, and the terms of its conjugate.
LOSSES = {
    "squares": (lambda: jg.LeastSquares(y), lambda w: w * y + w**2 / 2),
    "huber": (lambda: jg.Huber(y, 0.25), lambda w: w * y + w**2 / 2),
    "squared hinge": (lambda: jg.SquaredHinge(signs), lambda w: w * signs + w**2 / 4),
    "logistic": (lambda: jg.Logistic(signs), lambda w: x_log_x(-signs * w) + x_log_x(1 + signs * w)),
    "poisson": (lambda: jg.Poisson(counts), lambda w: x_log_x(w + counts) - w - counts),
}


def balanced(w):
    w = w.astype(np.longdouble)
    positive, negative = w[w > 0].sum(), -w[w < 0].sum()
    return w * min(positive, negative) / np.where(w > 0, positive or 1, negative or 1)


@jax.jit
def cut_at(model, w):
    return shrunk(model.f, model.A, free_columns(model), Aim(w, w)).cut


@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("name", LOSSES)
def test_the_box_holds_a_slope_that_sums_to_zero_and_little_else(name, x64):
    loss, conjugate = LOSSES[name]
    with jax.enable_x64(x64):
        model = jg.Problem(loss(), jg.L1(1.0), A, intercept=True).model
        for shift in (-10, -1, 0, 0.1, 3, 10):
            slope = np.asarray(model.f.gradient(A[:, 0] + shift))
            for aim in (slope, balanced(slope).astype(slope.dtype)):
                (w, error), offset = jax.device_get(cut_at(model, aim))
                exact, noise = balanced(w), 2000 * np.finfo(w.dtype).eps
                assert np.all(abs(exact - w) <= error) and conjugate(exact).sum() <= offset
                assert np.all(
                    error <= (2 * abs(w.sum()) / (abs(w).sum() or 1) + noise) * abs(w) + noise / 100
                )
            assert offset <= conjugate(exact).sum() + noise * (abs(conjugate(exact)).sum() + len(w))


CLASSES = np.arange(len(y)) % 5 // 2
OWN = np.eye(3)[CLASSES]


@jax.jit
def cut_for_classes(model, w):
    return intercept.balanced(model.f, free_columns(model), Aim(w, w), *model.f.parts()).cut


@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
def test_the_box_holds_slopes_that_sum_to_zero_in_each_class(x64):
    with jax.enable_x64(x64):
        model = jg.Problem(0.3 * jg.Multinomial(CLASSES), jg.L1(1.0), A, intercept=True).model
        for tilt in (0.0, 1e-3, 0.3, 30.0):
            aim = 0.3 * (softmax(np.log(OWN.mean(axis=0)) + tilt * (A[:, :3] + [1, 0, 0]), axis=1) - OWN)
            (w, error), offset = jax.device_get(cut_for_classes(model, aim.ravel()))
            p = w.reshape(OWN.shape).astype(np.longdouble) / 0.3 + OWN
            p = np.where(OWN, 1 - (p * (1 - OWN)).sum(axis=1, keepdims=True), p)
            excess = p.sum(axis=0) - OWN.sum(axis=0)
            share = max(abs(excess) / OWN.sum(axis=0))
            exact = (1 - share) * p + (share * OWN.sum(axis=0) - (1 - share) * excess) / len(y)
            noise = 2000 * np.finfo(w.dtype).eps
            assert (offset < np.inf) == (share < 1)
            if share < 1:
                assert exact.min() >= 0 and abs((exact - OWN).sum(axis=0)).max() < 1e-13
                assert np.all(abs(0.3 * (exact - OWN).ravel() - w) <= error) and error.max() <= share + noise
                assert 0.3 * x_log_x(exact).sum() <= offset <= 0.3 * x_log_x(p).sum() * (1 - share - noise)


def test_any_intercepts_of_the_classes_get_the_bound_of_the_best():
    problem = jg.Problem(jg.Multinomial(CLASSES), jg.L1(1e4), A, intercept=True)
    least = -len(y) * x_log_x(OWN.mean(axis=0)).sum()
    for start in ([0.0, 0, 0], [1e-3, 5, -2], [40.0, 0, -40], [-300.0, 0, 0], [700.0, 0, -700]):
        bound = jg.certify(problem, (np.zeros((A.shape[1], 3)), np.array(start))).lower_bound
        assert least * (1 - 1e-9) <= bound <= least


def test_a_penalty_with_a_slope_along_the_intercept_gets_no_cut():
    model = jg.Problem(jg.LeastSquares(y), jg.L1(1.0), A, intercept=True).model
    w, tilt = y - y.mean(), np.eye(model.g.size)[-1]
    assert cut_at(model, w).offset < np.inf
    tilted = model.g.replace(left=model.g.left + tilt, right=model.g.right + tilt)
    assert cut_at(model.replace(g=tilted), w).offset == np.inf


@pytest.mark.parametrize("name", LOSSES)
def test_any_intercept_gets_the_bound_of_the_best(name):
    """The penalty is so strong that the coefficients are zero."""
    problem = jg.Problem(LOSSES[name][0](), jg.L1(1e4), A, intercept=True)
    zero = np.zeros(A.shape[1])
    least = scipy.optimize.minimize_scalar(lambda b: float(problem.objective((zero, b))), tol=1e-12).fun
    for start in (-300.0, -5.0, 0.0, 1e-3, 40.0):
        bound = jg.certify(problem, (zero, start)).lower_bound
        slack = 1e-11 * abs(problem.objective((zero, start))) + 1e-10 * abs(least)
        assert least - slack <= bound <= least
