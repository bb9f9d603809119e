"""Total variation denoising, whose bound comes from a cut of g, judged in rational arithmetic."""

import itertools
import warnings
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxgap as jg
from jaxgap.subsolvers.jumps import falls_of
from jaxgap.subsolvers.taut_string import falling_fit


def signal(n):
    rng = np.random.default_rng(n)
    return rng.normal(size=n // 10).repeat(10) + rng.normal(size=n)


def exact(values):
    return np.array([*map(Fraction, values.tolist())])


def exact_minimum(y, lam):
    """The pieces come from a float64 prox. Their heights are exact, and the optimality conditions checked."""
    with jax.enable_x64(True):
        rises = np.sign(np.diff(jg.TotalVariation(lam).prox(y - y.mean(), 1.0))).astype(int).tolist()
    y, lam, pull = exact(y), Fraction(lam), [0, *rises, 0]
    x, edges = y.copy(), [0, *(np.flatnonzero(rises) + 1).tolist(), len(y)]
    for a, b in itertools.pairwise(edges):
        x[a:b] = (y[a:b].sum() + lam * (pull[b] - pull[a])) / (b - a)
    dual, jumps = np.cumsum(x - y)[:-1], np.diff(x)
    assert abs(dual).max() <= lam
    assert dual @ jumps == lam * abs(jumps).sum()
    return ((x - y) ** 2).sum() / 2 + dual @ jumps


@pytest.mark.parametrize("x64", [True, False])
def test_the_bound_is_below_the_exact_minimum(x64):
    for scale, offset, strength in itertools.product((1e-7, 1.1, 1e7), (0, 1e3, 1e6), (1e-3, 0.7, 1e4)):
        y, lam = scale * (offset + signal(60)), scale * strength
        with jax.enable_x64(x64), warnings.catch_warnings(action="ignore", category=jg.ConvergenceWarning):
            solution = jg.solve(jg.Problem(jg.LeastSquares(y), jg.TotalVariation(lam)))
        assert Fraction(float(solution.lower_bound)) <= exact_minimum(y, lam)


def test_a_long_signal_gets_a_tight_gap_from_bare_functions():
    y = signal(20_000)
    f, g = (lambda z: 2 * jnp.sum((z - y) ** 2)), (lambda x: 4 * jnp.sum(jnp.abs(jnp.diff(x))))
    solution = jg.solve(jg.Problem(f, g, like=y), rtol=1e-11)
    minimum = 4 * exact_minimum(y, 1.0)
    assert 0 <= minimum - Fraction(float(solution.lower_bound)) < 1e-11 * minimum
    np.testing.assert_allclose(solution.dual, 4 * (solution.params - y), atol=1e-9)


SMOOTH = {
    "sine": lambda t: np.sin(6 * t),
    "parabola": lambda t: (t - 0.3) ** 2,
    "noisy ramp": lambda t: t + 1e-3 * signal(len(t)),
    "stairs": lambda t: np.round(60 * np.cos(9 * t)) / 64,
}


@pytest.mark.parametrize("shape", SMOOTH)
@pytest.mark.parametrize("offset", [0, 1e4])
def test_a_smooth_signal_is_solved_exactly(shape, offset):
    y = offset + SMOOTH[shape](np.linspace(0, 1, 2000))
    for lam in (0.3, 7.1, 1e5):
        solution = jg.solve(jg.Problem(jg.LeastSquares(y), jg.TotalVariation(lam)), tol=1e-6)
        minimum, x = exact_minimum(y, lam), exact(solution.params)
        objective = ((x - exact(y)) ** 2).sum() / 2 + Fraction(lam) * abs(np.diff(x)).sum()
        assert float(solution.lower_bound) <= minimum
        assert objective - minimum <= float(solution.gap) < 1e-6


@pytest.mark.parametrize("n", [1, 2, 3, 40])
def test_the_jumps_meet_the_optimality_conditions(n):
    rng = np.random.default_rng(n)
    for width, ties in itertools.product((0.0, 0.01, 0.5, 3.0, 1e30), [False, True] * 10):
        y = rng.integers(3, size=n).astype(float) if ties else rng.normal(size=n).cumsum()
        falls = np.asarray(falls_of(y, width, width), int)
        before = np.append(0, falls[:-1])
        piece = np.cumsum(abs(before))
        p = (np.bincount(piece, y + width * (before - falls)) / np.bincount(piece))[piece]
        assert abs(np.cumsum(y - p)).max() <= width + 1e-12
        assert np.all(falls[:-1] * np.diff(p) <= 1e-12)


@pytest.mark.parametrize("n", [1, 2, 40])
def test_the_falling_fit_is_scipys(n):
    rng, fit = np.random.default_rng(n), jax.jit(falling_fit)
    for y in [*rng.normal(size=(10, n)).cumsum(axis=1), *1.0 * rng.integers(3, size=(10, n))]:
        np.testing.assert_allclose(
            fit(y), scipy.optimize.isotonic_regression(y, increasing=False).x, atol=1e-13
        )


@pytest.mark.slow
def test_a_batch_may_mix_smooth_and_noisy_signals():
    ys = np.stack([SMOOTH["sine"](np.linspace(0, 1, 2000)), signal(2000)])
    solve = lambda y, lam: jg.solve(jg.Problem(jg.LeastSquares(y), jg.TotalVariation(lam)))
    both = jax.vmap(solve, (0, None))(ys, 7.1)
    for y, objective in zip(ys, both.objective, strict=True):
        assert objective == pytest.approx(float(exact_minimum(y, 7.1)), rel=1e-12)
    slope = jax.grad(lambda lam: solve(ys[0], lam).objective)(7.1)
    assert slope == pytest.approx(abs(np.diff(both.params[0])).sum())


def test_an_overflow_is_not_called_a_precision_limit():
    with pytest.warns(jg.ConvergenceWarning):
        solution = jg.solve(jg.Problem(jg.LeastSquares(np.full(2, 1e300)), jg.TotalVariation(0.7)))
    assert (solution.gap, solution.status) == (np.inf, jg.Status.NOT_FINITE)
