"""Pictures of runs, paths and cross-validation. They need matplotlib, which the `plot` extra installs."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxgap.numerics.settings import own_rules
from jaxgap.results import Path, Trajectory

__all__ = ["bracket", "gaps", "path", "validation_curve"]


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "jaxgap.plot needs matplotlib: install the `plot` extra, or matplotlib itself."
        ) from None
    return plt.subplots(figsize=(6, 3.8), layout="constrained")[1]


def _finite(values: Any) -> np.ndarray:
    """NaN leaves a break in a curve where nothing was proved."""
    return np.where(np.isfinite(values), values, np.nan)


@own_rules
def gaps(runs: Trajectory | Mapping[str, Trajectory], *, ax: Any = None) -> Any:
    """Draws the gap against the step, on a log scale, for one result of `iterates` or a dict of them.

    Returns:
        The matplotlib axes.
    """
    ax = _axes(ax)
    for label, run in runs.items() if isinstance(runs, Mapping) else [(None, runs)]:
        ax.semilogy(run.step, _finite(run.gap), label=label)
    ax.set(xlabel="step", ylabel="certified gap")
    ax.grid(alpha=0.3)
    if isinstance(runs, Mapping):
        ax.legend()
    return ax


@own_rules
def bracket(run: Trajectory, *, ax: Any = None) -> Any:
    """Draws the objective and the lower bound of a result of `iterates`; the minimum lies between them.

    Returns:
        The matplotlib axes.
    """
    ax = _axes(ax)
    upper = _finite(run.objective)
    lower = _finite(run.lower_bound)
    (line,) = ax.plot(run.step, upper, label="objective")
    ax.plot(run.step, lower, label="lower bound")
    ax.fill_between(run.step, lower, upper, color=line.get_color(), alpha=0.15, label="holds the minimum")
    ax.set(xlabel="step", ylabel="value")
    ax.legend()
    return ax


@own_rules
def path(result: Path, *, ax: Any = None) -> Any:
    """Draws each coefficient of a result of `solve_path` that is ever nonzero, against the falling scale.

    Returns:
        The matplotlib axes.
    """
    ax = _axes(ax)
    params = result.params[0] if result.intercept else result.params
    coef = np.hstack([np.reshape(leaf, (len(result.scales), -1)) for leaf in jax.tree.leaves(params)])
    ax.axhline(0, color="0.8", linewidth=1)
    if (used := coef.any(axis=0)).any():
        ax.plot(result.scales, coef[:, used], linewidth=1.2)
    ax.set(xscale="log", xlabel="scale of the penalty", ylabel="coefficient")
    ax.xaxis.set_inverted(True)
    return ax


def validation_curve(estimator: Any, *, ax: Any = None) -> Any:
    """Draws the held-out score of a fitted `ConvexRegressorCV` or `ConvexClassifierCV` against falling alpha.

    It shows each fold, their mean with its standard error, and the alpha that was chosen.

    Returns:
        The matplotlib axes.
    """
    if not hasattr(estimator, "scores_") or not hasattr(estimator, "alphas_"):
        raise ValueError(
            "validation_curve needs a fitted ConvexRegressorCV or ConvexClassifierCV. Call fit first; of a "
            "pipeline, pass the last step."
        )
    alphas = estimator.alphas_
    scores = _finite(estimator.scores_)
    scores = scores[~np.isnan(scores).all(axis=1)]
    mean = scores.mean(axis=0)
    error = scores.std(axis=0) / np.sqrt(max(len(scores) - 1, 1))
    ax = _axes(ax)
    (line,) = ax.plot(alphas, mean, label="mean over the folds")
    ax.fill_between(alphas, mean - error, mean + error, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.plot(alphas, scores.T, color="0.75", linewidth=0.7, zorder=0)
    ax.axvline(estimator.alpha_, color="black", linestyle="--", label=f"alpha = {estimator.alpha_:.3g}")
    ax.set(xscale="log", xlabel="alpha", ylabel="held-out score")
    ax.xaxis.set_inverted(True)
    ax.legend()
    return ax
