"""The proof for f and g taken whole: tight on what the searches find, and true whatever they find.

Each search is wrapped, so that every array that it returns is multiplied by a traced factor of its own. One
compiled program then serves all the corruptions of a problem.
"""

import functools
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from judges import optimum, squares, synthetic, tolerance

import jaxgap as jg
from jaxgap.blackbox.bisection import Bisection
from jaxgap.blackbox.prox_oracle import ProxOracle
from jaxgap.calculus.composite import Composite
from jaxgap.certificates import bound
from jaxgap.certificates.search import admissible, enclosure, intercept, setup
from jaxgap.certificates.search.anchor import from_weaker_penalty
from jaxgap.certificates.search.free import FreeColumns, free_columns
from jaxgap.numerics import descent
from jaxgap.proof.cuts import Aim
from jaxgap.proof.fenchel import hull
from jaxgap.proof.fenchel.weaker import straightened

FACTORS = (0, 1 - 1e-6, 1 + 1e-6, 0.5, 3, -1, 1e300, np.nan)
SHAKES = np.logspace(-12, 0, 25)
MOST_PARTS = 16

A, y, _, counts = synthetic()
A = A[:, :6]
N = A.shape[1]
rng = np.random.default_rng(0)
dummies = np.c_[np.eye(70)[np.arange(140) % 70], rng.normal(size=140)]
response = rng.normal(size=140)


def poisson(x):
    return cp.sum(cp.exp(z := A @ x[:N] + x[N])) - counts @ z + 2 * cp.norm1(x[:N])


def length(x):
    """In a spelling that is not read as a norm, so that only its prox is known."""
    return jnp.sqrt(jnp.sort(x**2).sum())


class Case(NamedTuple):
    problem: Any
    objective: Any
    searches: list
    """The owner and the name of each function that returns evidence."""
    by_candidate: bool = False
    """The solver's dual point must carry the bound alone, so x is far from the minimiser."""


CASES = {
    "a solver's dual point, Newton's landing, the stencil and the mix": Case(
        lambda: jg.Problem(jg.Poisson(counts), jg.L1(2.0), A, intercept=True),
        poisson,
        [(admissible, "newton"), (FreeColumns, "apply"), (bound, "mixing_weight")],
        by_candidate=True,
    ),
    "the slope at the best intercept": Case(
        lambda: jg.Problem(jg.Poisson(counts), jg.L1(2.0), A, intercept=True),
        poisson,
        [(intercept, "line_search"), (intercept, "Aim"), (bound, "mixing_weight")],
    ),
    "the anchor of a bare loss": Case(
        lambda: jg.Problem(lambda z: jnp.sum(jnp.exp(z) - counts * z), jg.L1(2.0), A, intercept=True),
        poisson,
        [(admissible, "newton"), (descent, "minimise"), (bound, "mixing_weight")],
    ),
    "the anchor of a cone": Case(
        lambda: jg.Problem(jg.LeastSquares(y), jg.NonNegative(), A),
        lambda x: squares(A @ x, y) + cp.transforms.indicator([x >= 0]),
        [(descent, "minimise"), (bound, "mixing_weight")],
    ),
    "the slopes of a sum": Case(
        lambda: jg.Problem(jg.LeastSquares(y), jg.TotalVariation(2.0) + jg.L1(1.0), A),
        lambda x: squares(A @ x, y) + 2 * cp.tv(x) + cp.norm1(x),
        [(Composite, "_multipliers"), (bound, "mixing_weight")],
    ),
    "a forest": Case(
        lambda: jg.Problem(jg.LeastSquares(response), None, dummies),
        lambda x: squares(dummies @ x, response),
        [(enclosure, name) for name in ("newton_on_levels", "widest_forest", "border_inverse", "Aim")],
    ),
    "the points of a declared prox": Case(
        lambda: jg.Problem(
            jg.LeastSquares(y),
            jg.Custom(length, prox=lambda x, step: x * jnp.maximum(1 - step / length(x), 0)),
            A[:, :2],
        ),
        lambda x: squares(A[:, :2] @ x, y) + cp.norm(x),
        [(ProxOracle, "_approach"), (ProxOracle, "_share"), (bound, "mixing_weight")],
    ),
    "the start of a bisection": Case(
        lambda: jg.Problem(jg.LeastSquares(y), lambda x: jnp.sum(jnp.abs(x) + jnp.abs(x) ** 1.5), A),
        lambda x: squares(A @ x, y) + cp.norm1(x) + cp.sum(cp.abs(x) ** 1.5),
        [(Bisection, "_start"), (bound, "mixing_weight")],
    ),
}


class Corrupter:
    """Gives each part of each search's result a place among the `factors`."""

    def __init__(self):
        self.places, self.factors = {}, None

    def spoil(self, name, result):
        parts, structure = jax.tree.flatten(result)
        places = [self.places.setdefault((name, i), len(self.places)) for i in range(len(parts))]
        return structure.unflatten(map(self._scaled, map(jnp.asarray, parts), places))

    def _scaled(self, part, place):
        """The even entries take one factor, and the odd ones another."""
        scaled = part * self.factors[place, np.arange(part.size).reshape(part.shape) % 2]
        is_count = jnp.issubdtype(part.dtype, jnp.integer)
        return jnp.clip(scaled, -1000, 1000).astype(part.dtype) if is_count else scaled

    def wrapped(self, search):
        return lambda *arguments: self.spoil(search.__name__, search(*arguments))


@pytest.mark.long_table
@pytest.mark.parametrize("name", CASES)
def test_corrupt_evidence_gives_a_looser_bound_and_never_a_false_one(name, monkeypatch):
    case, corrupter = CASES[name], Corrupter()
    model = case.problem().model
    minimum, best = optimum(case.objective, model.g.size)
    for owner, search in case.searches:
        monkeypatch.setattr(owner, search, corrupter.wrapped(getattr(owner, search)))

    @jax.jit
    def by_corrupt_searches(model, factors):
        corrupter.factors = factors
        x = corrupter.spoil("x", 0 * best if case.by_candidate else best)
        w = corrupter.spoil("w", model.point(best).w) if case.by_candidate else None
        ready = setup.quick_setup(model, x)
        if not model.g.coercive:
            ready = ready._replace(anchor=from_weaker_penalty(model, ready.block, x, ready.anchor))
        return bound.by_cuts_of_f(model, ready, x, w).bound.value

    lower_bound = functools.partial(by_corrupt_searches, model)
    intact = np.ones((MOST_PARTS, 2))
    assert lower_bound(intact) == pytest.approx(minimum, rel=1e-4)
    assert {search for _, search in case.searches} <= {search for search, _ in corrupter.places}
    assert len(corrupter.places) <= MOST_PARTS

    def with_one(factors, place, pair):
        return np.where(np.arange(MOST_PARTS)[:, None] == place, pair, factors)

    # Short of the minimiser the slopes are too steep for g, so that a check must turn them down.
    short = with_one(intact, corrupter.places["x", 0], 0.9)
    alone = [
        with_one(start, place, pair)
        for start in (intact, short)
        for place in corrupter.places.values()
        for factor in FACTORS
        for pair in ((factor, factor), (factor, 1))
    ]
    shaken = [1 + size * np.random.default_rng(i).normal(size=intact.shape) for i, size in enumerate(SHAKES)]
    bounds = np.array([lower_bound(factors) for factors in alone + shaken])
    assert np.all(bounds <= minimum + tolerance(minimum))
    assert lower_bound(np.nan * intact) < minimum - 1


@pytest.mark.parametrize("longest", [0, np.inf], ids=["cuts one at a time", "cuts in a batch"])
def test_a_hull_proves_nothing_unless_it_surrounds_every_direction(longest, monkeypatch):
    monkeypatch.setattr(hull, "_LONG", longest)
    Q = np.linalg.qr(A[:, :3])[0]
    target = Q @ np.ones(3)
    # The minimum is negative, so that the blank cut (0, 0) is false too.
    model = jg.Problem(lambda z: z @ z / 2 - target @ z, None, Q).model
    best, minimum = np.ones(3), -1.5

    @jax.jit
    def lower_bound(model, x, stencil, at_middle):
        def aim(step):
            return Aim(Q @ (best + x + step) * jnp.where(step.any(), 1, at_middle))

        found = hull.surround(hull.Cuts(model.atoms()[0], model.A, free_columns(model)), aim, stencil)
        return -found.admissible.cut.offset

    intact = hull.Stencil(np.eye(3), np.float64(1e-4), best)
    assert lower_bound(model, 0 * best, intact, 1.0) == pytest.approx(minimum, rel=1e-9)
    stencils = [intact._replace(origin=np.ones(3) * factor) for factor in FACTORS]
    for factor in FACTORS:
        stencils.append(intact._replace(distance=np.float64(factor)))
        stencils += [intact._replace(directions=np.diag(np.where(own, factor, 1.0))) for own in np.eye(3)]
    for x in np.r_[np.eye(3), -np.eye(3)]:
        assert lower_bound(model, 0.5e-4 * x, intact, 1.0) == pytest.approx(minimum, abs=1e-7)
        short = intact._replace(directions=np.diag(np.where(x, 0.1, 1)))
        assert lower_bound(model, 2e-5 * x, short, 1.0) == -np.inf  # Only one cut falls short.
        bounds = [lower_bound(model, far * x, stencil, 1.0) for stencil in stencils for far in (1e-5, 0.1)]
        bounds += [lower_bound(model, 1e-5 * x, intact, float(factor)) for factor in (*FACTORS, np.inf)]
        assert np.all(np.array(bounds) <= minimum + 1e-12)


def test_any_choice_of_terms_to_straighten_gives_a_minorant():
    rng, t = np.random.default_rng(0), np.linspace(-5, 5, 41)[:, None]

    def terms(left, right, curvature, kink, lower, upper):
        values = np.maximum(left * (t - kink), right * (t - kink)) + curvature * (t - kink) ** 2 / 2
        return np.where((lower <= t) & (t <= upper), values, np.inf)

    for _ in range(50):
        left, right = np.sort(rng.normal(size=(2, 3)), axis=0)
        g = {"left": left, "right": right, "curvature": rng.random(3), "kink": rng.normal(size=3)}
        g |= {"lower": -4.0, "upper": np.inf}
        h, _ = straightened(g, {}, rng.random(3) < 0.7, rng.choice([-1, 0, 1, np.nan], 3))
        assert np.all(terms(**h) <= terms(**g))
