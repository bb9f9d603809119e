"""Total variation denoising, whose bound comes from a cut of g, judged in rational arithmetic."""

import itertools
import warnings
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgap as jg


def signal(n):
    rng = np.random.default_rng(n)
    return rng.normal(size=n // 10).repeat(10) + rng.normal(size=n)


def exact_minimum(y, lam):
    """The pieces come from a float64 prox. Their heights are exact, and the optimality conditions checked."""
    with jax.enable_x64(True):
        rises = np.sign(np.diff(jg.TotalVariation(lam).prox(y - y.mean(), 1.0))).astype(int).tolist()
    y, lam, pull = np.array([*map(Fraction, y)]), Fraction(lam), [0, *rises, 0]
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
