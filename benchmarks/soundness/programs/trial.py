"""Runs one regression through jaxgap's public interface, and has the judge look at every claim."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxgap as jg
from benchmarks.soundness.programs import grammar, judge, running, words
from benchmarks.soundness.programs.outcomes import Claim, Outcome

DRAWS = 3
"""The sets of data for each program. They share its compiled code, where stale numbers would show."""


def _problem(case, data):
    scope, n = words.WRITTEN | data | {"jg": jg}, case.shape[1]
    f = eval(case.named or f"lambda z: {case.f}", scope)
    g = eval(f"lambda x: {case.whole_g}", scope)
    if case.design == "identity":
        return jg.Problem(f, g, like=np.zeros(n))
    if case.design == "pytree":
        predict = lambda p: data["A"][:, :1] @ p["first"] + data["A"][:, 1:] @ p["rest"]
        return jg.Problem(f, lambda p: g(_flat(p)), predict, like=_params(case, np.zeros(n)))
    return jg.Problem(f, g, data["A"], intercept=case.design == "intercept")


def _params(case, x):
    return {"pytree": {"first": x[:1], "rest": x[1:]}, "intercept": (x[:-1], x[-1])}.get(case.design, x)


def _flat(params):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(params)])


def _claims(case, data, points):
    """The solution, and certificates at `points`, as one `Claim` of stacked arrays and one of scalars."""

    def solve(w):
        solution = jg.solve(_problem(case, data | {"w": w}), max_steps=2000)
        return solution.objective, solution

    def certify(x):
        found = jg.certify(problem, _params(case, x))
        return Claim(x, found.objective, found.lower_bound, found.gap, False)

    if case.mode == "grad":
        slopes, found = jax.grad(solve, has_aux=True)(data["w"])
    else:
        slopes, found = None, solve(data["w"])[1]
    solved = Claim(
        _flat(found.params), found.objective, found.lower_bound, found.gap, found.converged, slopes
    )
    problem = _problem(case, data)
    if case.mode in ("jit", "vmap"):
        return solved, jax.lax.map(certify, points)
    return solved, _stacked(map(certify, points))


def _stacked(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _unstacked(tree):
    return [jax.tree.map(lambda leaf, i=i: leaf[i], tree) for i in range(len(jax.tree.leaves(tree)[0]))]


def _points(case, best, rng):
    """The best point, two near it, zero, and one with a large coefficient that no constraint involves."""
    noise = rng.normal(size=(3, len(best)))
    spiked = np.r_[1e6, (best + 0.2 * noise[2])[1:]]
    return np.array([best, best + 1e-4 * noise[0], best + noise[1], 0 * best, spiked], case.dtype)


def _all_claims(case, draws, points):
    run = lambda data, points: _claims(case, data, points)
    if case.mode == "vmap":
        results = _unstacked(
            jax.tree.map(np.asarray, jax.jit(jax.vmap(run))(_stacked(draws), np.stack(points)))
        )
    else:
        results = map(jax.jit(run) if case.mode == "jit" else run, draws, points)
    for solved, certified in results:
        yield [jax.tree.map(np.asarray, solved), *_unstacked(jax.tree.map(np.asarray, certified))]


def examine(case):
    """The `Outcome` of one program."""
    rng, search = np.random.default_rng([case.seed, 1]), judge.searcher(case)
    draws = [grammar.data(case, rng) for _ in range(DRAWS)]
    best = []
    for data in draws:
        design = np.c_[data["A"], np.ones((case.shape[0], int(case.design == "intercept")))]
        fitted = np.linalg.lstsq(design, data["y"])[0]
        best.append(search(data, [1e-3 * rng.normal(size=len(fitted)), fitted]))
    points = [_points(case, x, rng) for x in best]
    outcome = Outcome(case, [], [], {})
    try:
        with running.settings_of(case):
            for data, x, claims in zip(draws, best, _all_claims(case, draws, points), strict=True):
                outcome.claims.extend(claims)
                outcome.solutions.append(claims[0])
                outcome.faults.update(judge.faults(case, data, claims, x))
    except Exception as error:
        return running.after_error(outcome, error)
    return outcome
