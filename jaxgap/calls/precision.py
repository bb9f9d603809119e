"""Results found in float64, restated in float32 so that they stay true.

Outside a trace, a float32 problem is solved and proved through its twin, which holds the user's uncast
numbers. The twin's lower bound is kept; the objective is taken again at the params that the user gets.
"""

import math
from typing import TypeVar

import jax
import numpy as np

from jaxgap.forms.protocols import Certifiable
from jaxgap.model import Model
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.settings import precisely
from jaxgap.numerics.tree import Array, PyTree, is_eager, on_host
from jaxgap.problem import Problem
from jaxgap.proof import narrowing
from jaxgap.proof.objective import value_near
from jaxgap.results import Certificate
from jaxgap.status import Status

Result = TypeVar("Result", bound=Certificate)


def in_float64(problem: Problem, *arguments: PyTree) -> Problem | None:
    """The float64 twin of a float32 problem, for use under `jax.enable_x64(True)`.

    None where there is none, and under a trace, where only the proof runs in float64: `Problem.widened`.
    """
    return problem.twin if is_eager() and on_host(arguments) else None


def in_float32(tree: PyTree) -> PyTree:
    """`tree` with its float64 arrays rounded to the nearest float32."""

    def rounded(leaf: Array) -> Array:
        if getattr(leaf, "dtype", None) not in (np.float64, np.complex128):
            return leaf
        with np.errstate(over="ignore"):
            return np.asarray(leaf).astype(np.complex64 if np.iscomplexobj(leaf) else np.float32)

    return jax.tree.map(rounded, tree)


def narrowed(result: Result) -> Result:
    """A float64 result in float32, with its bounds rounded outwards."""
    rounded = in_float32(result)
    objective = float(rounded.objective)
    lower_bound = float(result.lower_bound)
    gap = float(result.gap)
    if math.isfinite(gap) and not math.isfinite(objective):
        rounded.code = np.int32(Status.NOT_FINITE)
        gap = math.inf
    rounded.lower_bound, rounded.gap = narrowing.bound_and_gap(objective, lower_bound, gap)
    return jax.device_put(rounded)


def restated(problem: Problem, twin: Problem, result: Result, params: PyTree) -> Result:
    """The twin's `result` as a claim about `params`, which meet the constraints to float32's tolerance."""
    code = int(np.asarray(result.code))
    if float(result.objective) == math.inf and code != Status.INFEASIBLE:
        return result  # No feasible point was found. Far out, the wider tolerance would pass any rows.
    objective = _objective(problem, twin, params)
    value = objective.value
    gap = narrowing.gap_at(objective, float(result.lower_bound))
    if code == Status.INFEASIBLE and value < math.inf:
        code = Status.CERTIFIED if math.isfinite(gap) else Status.NO_BOUND
    elif not math.isfinite(result.gap):
        gap = math.inf
    elif not math.isfinite(gap):
        code = Status.INFEASIBLE if value == math.inf else Status.NOT_FINITE
    if not math.isfinite(gap):
        gap = math.inf
    return result.replace(objective=np.float64(value), gap=np.float64(gap), code=np.int32(code))


def _objective(problem: Problem, twin: Problem, params: PyTree) -> Inexact:
    """D(params) and its error. Where float64 finds a constraint of f or g broken, float32 is asked."""
    if twin.conic is not None:
        with jax.enable_x64(True):
            points = np.tile(twin.ravel(params), (5, 1))  # The shape that a solve has compiled.
            values, errors = twin.conic.evaluate(points).objective
        return Inexact(float(values[0]), float(errors[0]))
    single = problem.model
    double = twin.model
    same_split = type(single.g) is type(double.g) and single.A.shape == double.A.shape
    terms = []
    for value_with_error, constrained in (
        (_loss_at, double.f.constrained),
        (_penalty_at, double.g.constrained),
    ):
        with jax.enable_x64(True):
            term = Inexact(*map(float, value_with_error(double, twin.ravel(params))))
        if term.value == math.inf and constrained and same_split:
            term = Inexact(*map(float, value_with_error(single, problem.ravel(params))))
        terms.append(term)
    return narrowing.total(terms)


@compiled
@precisely
def _loss_at(model: Model, x: Array) -> Inexact:
    return value_near(Certifiable.of(model.f), *model.A.apply_with_error(x), euclidean=True)


@compiled
@precisely
def _penalty_at(model: Model, x: Array) -> Inexact:
    return Certifiable.of(model.g).value_with_error(x)
