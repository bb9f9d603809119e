"""An estimator's objective as `Problem`s, and their solutions in scikit-learn's shapes."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxgap as jg
from jaxgap.estimators.samples import Samples


class Task(NamedTuple):
    """A loss of the predictions of some `outputs`: one index for a vector, or several for a matrix."""

    loss: Callable
    outputs: int | np.ndarray


class Fit(NamedTuple):
    """The solution at one alpha; along a path each array has a first axis more.

    `coef` has a row for each output. `status` and `advice` are those of the first unfinished task, if any.
    """

    coef: np.ndarray
    intercept: np.ndarray
    objective: np.ndarray
    gap: np.ndarray
    steps: np.ndarray
    status: np.ndarray
    advice: str
    assumptions: tuple[str, ...]


def _with_advice(solve: Callable, *arguments: Any, **options: Any) -> tuple[Any, str]:
    """The result of a solve, and the cause and the remedy from its warning, which is held back."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jg.ConvergenceWarning)
        result = solve(*arguments, **options)
    advice = ""
    for warning in caught:
        if warning.category is jg.ConvergenceWarning:
            advice = str(warning.message).partition(". ")[2]  # The first sentence is in the problem's units.
        else:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    return result, advice


def summed(loss: Callable, targets: np.ndarray, weights: np.ndarray | None) -> Callable:
    """z ↦ Σᵢ wᵢ·loss(zᵢ, yᵢ)."""

    def f(z: jax.Array) -> jax.Array:
        values = loss(z, jnp.asarray(targets))
        if jnp.shape(values) not in (targets.shape, targets.shape[:1]):
            raise ValueError(
                "loss(predictions, targets) must return one value for each sample, but its result has shape "
                f"{jnp.shape(values)}. Leave out the sum or the mean."
            )
        if weights is None:
            return jnp.sum(values)
        return jnp.sum(weights.reshape(-1, *[1] * (values.ndim - 1)) * values)

    return f


class Objective:
    """The sum over `tasks` of Σᵢ wᵢ·loss / Σᵢ wᵢ + alpha·penalty, each task with coefficients of its own.

    The problems are Σᵢ wᵢ times that, so that the weights enter as they were given. `shape` is that of
    `Fit.coef`, which leaves out any columns of padding.
    """

    def __init__(self, samples: Samples, tasks: list[Task], penalty: Any, intercept: bool, shape: tuple):
        self.X = samples.X
        self.total = samples.each_weight.sum()
        self.tasks = tasks
        self.penalty = penalty
        self.intercept = intercept
        self.shape = shape

    def alpha_max(self) -> float:
        """The least alpha at which every coefficient is zero, or one above it; +inf if none is known."""
        return max(map(self._scale_max, self.tasks)) / self.total

    def solve(self, alpha: float, start: tuple[np.ndarray, np.ndarray] | None, **options: Any) -> Fit:
        """`start` is the `coef` and the `intercept` of an earlier fit."""
        outcomes = []
        scale = alpha * self.total
        for task in self.tasks:
            problem = self._problem(task, None if self.penalty is None else scale * self.penalty)
            init = None if start is None else self._params(task, *start)
            outcomes.append(_with_advice(jg.solve, problem, init=init, **options))
        return self._gather(outcomes)

    def path(self, alphas: np.ndarray, **options: Any) -> Fit:
        problems = (self._problem(task, self.penalty) for task in self.tasks)
        scales = alphas * self.total
        return self._gather([_with_advice(jg.solve_path, problem, scales, **options) for problem in problems])

    def _problem(self, task: Task, penalty: Any) -> jg.Problem:
        return jg.Problem(task.loss, penalty, self.X, like=self._zeros(task), intercept=self.intercept)

    def _scale_max(self, task: Task) -> float:
        problem = self._problem(task, self.penalty)
        if problem.model.g.missing_prox() is not None:
            return np.inf
        if self.intercept and not problem.model.f.smooth:
            # Among the slopes at the best constant, only a solve finds one that sums to zero. A square with
            # that slope at zero has the same scale_max.
            ones = np.ones((self.X.shape[0], 1))
            like = self._zeros(task)[:1]
            constant, _ = _with_advice(jg.solve, jg.Problem(task.loss, None, ones, like=like))
            square = jg.LeastSquares(-np.asarray(constant.dual))
            problem = self._problem(task._replace(loss=square), self.penalty)
        return float(jg.scale_max(problem))

    def _zeros(self, task: Task) -> np.ndarray:
        return np.zeros((self.X.shape[1], *np.shape(task.outputs)))

    def _params(self, task: Task, coef: np.ndarray, intercept: np.ndarray) -> Any:
        padded = self._zeros(task)
        padded[: self.shape[1]] = coef[task.outputs].T
        if self.intercept:
            return (padded, np.nan_to_num(intercept[task.outputs], neginf=0))
        return padded

    def _gather(self, outcomes: list[tuple[Any, str]]) -> Fit:
        solutions, advice = zip(*outcomes, strict=True)

        def stacked(name: str) -> np.ndarray:
            return np.array([np.asarray(getattr(solution, name)) for solution in solutions])

        statuses = stacked("status")
        path = statuses.shape[1:]
        coef = np.zeros(path + self.shape)
        intercept = np.full(path + self.shape[:1], -np.inf)  # A class with no task has no sample.
        for task, solution in zip(self.tasks, solutions, strict=True):
            matrix, offset = solution.params if self.intercept else (solution.params, 0.0)
            matrix = np.moveaxis(np.asarray(matrix), len(path), -1)
            # The penalty is least where the padding's coefficients are zero, so dropping them keeps the gap.
            coef[..., task.outputs, :] = matrix[..., : self.shape[1]]
            intercept[..., task.outputs] = np.asarray(offset)
        first_unfinished = np.argmin(stacked("converged"), axis=0, keepdims=True)
        # Each weight and each task adds at most one rounding to the quotient.
        outwards = 1 + (self.X.shape[0] + len(solutions) + 2) * np.finfo(float).eps
        return Fit(
            coef,
            intercept,
            objective=stacked("objective").sum(axis=0) / self.total,
            gap=stacked("gap").sum(axis=0) / self.total * outwards,
            steps=stacked("steps").max(axis=0),
            status=np.take_along_axis(statuses, first_unfinished, axis=0)[0],
            advice=next(filter(None, advice), ""),
            assumptions=tuple(dict.fromkeys(line for solution in solutions for line in solution.assumptions)),
        )
