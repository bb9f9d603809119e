"""Certifies points of random problems, and holds each certificate against the judge."""

import contextlib
import sys
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxgap as jg
from benchmarks.soundness import draws, judge
from benchmarks.soundness.draws import N
from jaxgap.numerics import rounding
from jaxgap.proof.conjugates import separable

PROBLEMS = 64
POINTS = {"optimal": [0.0], "nearly optimal": 10.0 ** -np.arange(2, 16, 1.5), "random": [0.1, 1, 1, 10, 100]}
"""How far each point lies from the judge's minimiser, relative to its size. One more is zero."""
PLACES = np.array([*(name for name, noise in POINTS.items() for _ in noise), "random"])


class Outcome(NamedTuple):
    """For each point and problem. `slack` is min D − lower_bound, over max(|min D|, D(0) − min D)."""

    false: np.ndarray
    status: np.ndarray
    slack: np.ndarray


def _points(kind, best, radius, rng):
    noise = np.concatenate(list(POINTS.values()))[:, None, None] * rng.normal(
        size=(len(PLACES) - 1, *best.shape)
    )
    size = np.abs(best) + np.abs(best).mean(axis=1, keepdims=True) * (rng.random(noise.shape) < 0.3)
    points = np.concatenate([best + size * noise, 0 * best[None]])
    bounds = {"box": (-radius, radius), "non-negative": (0, np.inf)}.get(kind.penalty, (-np.inf, np.inf))
    points[..., :N] = np.clip(points[..., :N], *bounds)
    with np.errstate(over="ignore"):
        return points.astype(kind.dtype)


def _hinge_slopes(drawn, x):
    """The dual point that a non-smooth f needs, from the optimality conditions of the elastic net."""
    A, y, lam, r = drawn
    margin = 1 - y * (A @ x[:N] + x[N:].sum())
    w, active = np.where(margin > 0, -y, 0), np.abs(margin) < 1e-7
    used = np.abs(x[:N]) > 1e-9 * np.abs(x[:N]).max()
    rest = (-lam * (np.sign(x[:N]) + x[:N] / r) - (w * ~active) @ A)[used]
    w[active] = np.linalg.lstsq(A[active][:, used].T, rest)[0]
    return w


def examine(kind, count, rng):
    """The `Outcome` of `count` problems of one kind."""
    batch = [draws.draw(kind, rng) for _ in range(count)]
    terms, radius = draws.terms(kind, batch), np.array([[drawn.radius] for drawn in batch])
    start = np.pad(np.tile(1e-3 * radius, N), ((0, 0), (0, kind.intercept + 0)))
    best = judge.minimise(terms, start)
    points, minimum = _points(kind, best, radius, rng), judge.objective(terms, best[None])[0]
    values = judge.objective(terms, points)
    if kind.penalty != "box":  # There a point may be outside by a rounding.
        minimum = np.fmin(minimum, np.fmin.reduce(values))

    found = np.empty((3, *values.shape))
    with jax.enable_x64(kind.dtype == "float64"):
        for b, drawn in enumerate(batch):
            problem = draws.problem(kind, drawn)
            dual = _hinge_slopes(drawn, best[b].astype(float)) if kind.loss == "hinge" else None
            for p, x in enumerate(points[:, b]):
                claim = jg.certify(problem, (x[:N], x[N]) if kind.intercept else x, dual=dual)
                found[:, p, b] = claim.lower_bound, claim.gap, claim.status
    lower_bound, gap, status = found
    size = np.fmax(np.abs(minimum), values[-1] - minimum) + 1e-300
    with np.errstate(all="ignore"):
        false = ~(lower_bound <= minimum) | ~(gap >= 0) | (values - minimum > gap)
        false |= status == jg.Status.CONTRADICTED  # A bound above the objective, which jaxgap noticed itself.
        slack = np.where(np.isfinite(gap), (minimum - lower_bound) / size, np.inf).astype(float)
    return Outcome(false, status.astype(int), slack)


def _without_allowance():
    modules = [module for module in sys.modules.values() if vars(module).get("growth") is rounding.growth]
    return [mock.patch.object(module, "growth", lambda operations: 0.0 * operations) for module in modules]


def _low_conjugate():
    true = separable.offset
    return [mock.patch.object(separable, "offset", lambda h, u: (c := true(h, u)) - 1e-9 * abs(c))]


FAULTS = {"no-allowance": _without_allowance, "low-conjugate": _low_conjugate}


@contextlib.contextmanager
def planted(fault):
    """Runs with a fault in jaxgap, to show that the campaign finds it."""
    with contextlib.ExitStack() as stack:
        stack.callback(jax.clear_caches)
        for patch in FAULTS[fault]():
            stack.enter_context(patch)
        jax.clear_caches()
        yield


def run_batch(number, kind, seed, fault):
    with planted(fault) if fault else contextlib.nullcontext():
        outcome = examine(kind, PROBLEMS, np.random.default_rng([seed, number]))
    tally = f"{outcome.false.sum()} false, {np.isinf(outcome.slack).mean():.0%} infinite"
    print(number, *kind, tally, sep=" | ", file=sys.stderr, flush=True)
    jax.clear_caches()
    return outcome
