"""Runs one model through jaxgap's public interface, and has the judge look at every claim."""

import jax
import numpy as np

import jaxgap as jg
from benchmarks.soundness.programs import running
from benchmarks.soundness.programs.models import judge, numbers, witnesses, words
from benchmarks.soundness.programs.models.formulas import Formulas, as_params, as_written
from benchmarks.soundness.programs.outcomes import Claim, Outcome


def _problem(model, data):
    scope = words.WRITTEN | data
    f = eval(f"lambda x: {as_written(model.f)}", scope)
    g = eval(f"lambda x: {as_written(model.g)}", scope)
    like = as_params(model, np.zeros(6))
    if model.seed % 2:  # With no `A`, jaxgap looks for one inside f, which is another reader.
        return jg.Problem(f, g, like=like)
    return jg.Problem(f, g, lambda x: x, like=like)


def _claim(model, params, result, converged=False):
    x = np.asarray(params)
    if model.kind == "complex":
        x = np.r_[x.real, x.imag]
    figures = map(float, (result.objective, result.lower_bound, result.gap))
    return Claim(x, *figures, bool(converged), status=result.status.name, convexity=result.convexity)


def _claims(model, data, point):
    """Yields the solution, and then the certificate at `point` if the model asks for one."""
    if model.mode == "jit":
        solve = jax.jit(lambda traced: jg.solve(_problem(model, data | traced), max_steps=2000))
        solution = solve({name: data[name] for name in ("A", "y")})
        yield _claim(model, solution.params, solution, solution.converged)
        return
    problem = _problem(model, data)
    solution = jg.solve(problem, max_steps=2000)
    yield _claim(model, solution.params, solution, solution.converged)
    if model.certified and point is not None:
        params = as_params(model, point.astype(model.dtype))
        yield _claim(model, params, jg.certify(problem, params))


def examine(model):
    """The `Outcome` of one model."""
    rng = np.random.default_rng([model.seed, 4])
    data = numbers.data(model)
    formulas = Formulas(model, data)
    points = witnesses.samples(formulas, rng)
    lowest = min(points, key=formulas.value, default=None)
    outcome = Outcome(model, [], [], {})
    try:
        with running.settings_of(model):
            for claim in _claims(model, data, lowest):
                outcome.claims.append(claim)
    except Exception as error:
        outcome = running.after_error(outcome, error)
    if not outcome.claims:
        return outcome
    solution = outcome.claims[0]
    outcome.solutions.append(solution)
    if lowest is not None:
        for start in [lowest, *witnesses.pulled_inside(formulas, solution.x)]:
            points += witnesses.descended(formulas, start)
    outcome.faults.update(judge.faults(formulas, outcome.claims, points, rng))
    return outcome
