"""Why a likelihood has no maximum, in the terms of the user's data. Nothing here enters a proof."""

from typing import NamedTuple

import jax
import numpy as np

from jaxgap.certificates.redundancy import slope_of_a_shift
from jaxgap.forms.form import Form
from jaxgap.forms.likelihoods import PoissonLoss, Weighted
from jaxgap.forms.multinomial import MultinomialLoss
from jaxgap.functions.labels import empty_classes
from jaxgap.numerics import tables
from jaxgap.numerics.tree import is_eager, on_host
from jaxgap.problem import Problem
from jaxgap.results import Solution
from jaxgap.status import Status

_MOST_ENTRIES = 2**23
"""Of the unpenalised columns. A larger problem gets the status's own message."""
_FEW_STEPS = 100
_RIDGE = "a penalty, such as Ridge(1.0)"


class Moves(NamedTuple):
    """What the unpenalised columns do to the samples, a row for each condition.

    The loss falls without end along a mix of the columns that raises some `margins`, lowers none, and leaves
    all of `pinned` at zero.
    """

    margins: np.ndarray
    pinned: np.ndarray


def advice(problem: Problem, solution: Solution) -> str:
    """The cause and the remedy of a solve that did not converge."""
    status = Status(int(solution.code))
    cut_short = status == Status.MAX_STEPS and int(solution.steps) < _FEW_STEPS
    if cut_short or status in (Status.CONTRADICTED, Status.INFEASIBLE) or not is_eager():
        return status.message
    return missing_minimiser(problem) or status.message


def missing_minimiser(problem: Problem) -> str | None:
    """The cause and the remedy, where the data show that the minimum is not attained."""
    model = problem.model
    f = problem.forms[0]
    g = problem.whole_penalty()
    if not on_host(model):
        return None
    if not isinstance(f, Weighted | MultinomialLoss):
        return _sloping_shift(problem)
    free = g.free().coordinates
    if not g.bounded_below or not 0 < len(free) * f.size <= _MOST_ENTRIES:
        return None
    moves = _moves(f, np.asarray(model.A.columns(free), np.float64)[:, : f.size].T)
    alone = free[_recedes_alone(moves)]
    if not len(alone) and (free[0] >= problem.coef.size or not _recedes(moves)):  # Intercepts recede alone.
        return None
    if (cause := empty_classes(f)) is not None:
        return cause
    if len(alone) and alone[-1] >= problem.coef.size:
        if isinstance(f, PoissonLoss):
            found = "All counts are zero"
        else:
            found = "All samples are of one class"
        return f"{found}, so the intercept has no best value. Add other samples, or leave it out."
    subject = "a mix of the unpenalised columns"
    remedy = f"Give them {_RIDGE}."
    if len(alone):
        columns = np.unique(alone // max(f.shift_invariant, 1))
        subject = tables.describe_columns(problem._names, columns)
        them = "them" if len(columns) > 1 else "it"
        remedy = f"Add {_RIDGE}; or drop {them} together with the samples that are not zero there."
    if isinstance(f, PoissonLoss):
        return (
            f"Samples whose counts are all zero are separated by {subject}: there is no minimiser. {remedy}"
        )
    return f"The classes are separable, wholly or in part, by {subject}: there is no minimiser. {remedy}"


def _sloping_shift(problem: Problem) -> str | None:
    """It is sought in the twin, where there is one: float32 would take such a slope for its own rounding."""
    own = problem.twin or problem
    with jax.enable_x64(own.dtype == np.float64):
        slope = None if own.has_constraints else slope_of_a_shift(own.model)
    if slope is None:
        return None
    return (
        f"Adding 1 to all of an unpenalised array, such as a bias, changes the objective by {slope:.1e}: "
        "there is no minimiser. Soft targets do that unless they add up to 1 exactly, which float32 ones "
        "rarely do. Write the loss as -(targets * jax.nn.log_softmax(logits)).sum(), which ignores the shift."
    )


def _moves(f: Form, columns: np.ndarray) -> Moves:
    if isinstance(f, MultinomialLoss):
        labels = np.asarray(f.labels, int)
        by_class = columns.reshape(len(f.labels), f.classes, -1)
        margins = by_class[np.arange(len(labels)), labels][:, None] - by_class
        counted = np.broadcast_to(f.weights, len(labels)) > 0
        return Moves(margins[counted].reshape(-1, columns.shape[1]), columns[:0])
    assert isinstance(f, Weighted)
    low, high = (np.broadcast_to(end.value, f.size) for end in f.slopes())
    falls_upwards = (low < 0) & (high == 0)
    falls_downwards = (low == 0) & (high > 0)
    margins = np.concatenate([columns[falls_upwards], -columns[falls_downwards]])
    return Moves(margins, columns[(low < 0) & (high > 0)])


def _recedes_alone(moves: Moves) -> np.ndarray:
    raises = (moves.margins > 0).any(axis=0)
    lowers = (moves.margins < 0).any(axis=0)
    return (raises != lowers) & ~moves.pinned.any(axis=0)


def _recedes(moves: Moves) -> bool:
    """By a linear program, in an orthonormal basis, so that the columns' units do not matter."""
    from scipy.linalg import orth
    from scipy.optimize import linprog  # Slow to import, and rarely needed.

    both = np.concatenate(moves)
    count = len(moves.margins)
    if count == 0 or not both.any():
        return False
    basis = orth(both / np.maximum(np.abs(both).max(axis=0), 1e-300)) * np.sqrt(len(both))
    margins = basis[:count]
    pinned = basis[count:]
    limits = {"A_eq": pinned, "b_eq": np.zeros(len(pinned)), "bounds": (-1, 1), "options": {"time_limit": 5}}
    found = linprog(-margins.sum(axis=0), -margins, np.zeros(count), **limits)
    return found.success and -found.fun > 1e-3 * np.sqrt(len(both))
