"""The minimum of a batch of small problems in extended precision, with no use of jaxgap or JAX.

Kinks are smoothed and constraints become barriers, by an amount μ that falls to the last digit. Newton's
steps go through a QR factorisation, so they reach the far minimisers of nearly singular problems.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

LONG = np.longdouble
IS_EXTENDED = np.finfo(LONG).eps < 1e-18
_LENGTHS = np.r_[0, 16, 4, 2, 1, 0.7, 0.4 ** np.arange(1, 16), 1e-8, 1e-11].astype(LONG)


class Term(NamedTuple):
    """Σₖ weight·atom(Mₖx − cₖ), with `M` of shape (problems, k, entries, n).

    `atom(t, μ)` returns its value on the last axis of t, its gradient, and a root of its Hessian.
    """

    atom: Callable
    M: np.ndarray
    c: np.ndarray = 0.0
    weight: np.ndarray = 1.0

    def at(self, x, mu):
        """For points x of shape (points, problems, n)."""
        weight = np.reshape(self.weight, (-1, 1))
        t = np.einsum("bken,pbn->pbke", self.M.astype(LONG), x) - self.c
        return weight, *self.atom(t, mu[:, None, None] / weight[..., None])


def _scalar(value, slope, curvature):
    return value.sum(-1), slope, lambda: np.sqrt(curvature)[..., None]


def linear(t, _):
    return _scalar(t, 1 + 0 * t, 0 * t)


def square(t, _):
    return _scalar(t * t / 2, t, 1 + 0 * t)


def poisson(counts, t, _):
    """One term, not two: far out, their separate roundings of t would add up to less than the minimum."""
    mean = np.exp(t)
    return _scalar(mean - counts * t, mean - counts, mean)


def softplus(t, _):
    e = np.exp(-np.abs(t))
    return _scalar(np.maximum(t, 0) + np.log1p(e), np.where(t > 0, 1, e) / (1 + e), e / (1 + e) ** 2)


def huber(t, _):
    slope = np.clip(t, -1, 1)
    return _scalar(slope * (t - slope / 2), slope, np.where(slope == t, 1, 1e-3 / (1 + t * t)))


def power(t, mu):
    """|t|^1.5."""
    size = np.sqrt(t * t + mu ** (4 / 3))
    return _scalar(size * np.sqrt(size), 1.5 * t / np.sqrt(size), (1.5 - 0.75 * (t / size) ** 2) / size**0.5)


def barrier(t, mu):
    """The constraint t ≥ 0. At μ = 0 it is left out: jaxgap's points may miss it by a rounding."""
    return _scalar(np.where(mu > 0, -mu * np.log(t), 0), -mu / t, mu / t**2)


def length(t, mu):
    """‖t‖₂."""
    size = np.sqrt((t * t).sum(-1, keepdims=True) + mu**2)
    bend = lambda: t[..., None] * t[..., None, :] / (size * (size + mu))[..., None]
    return size[..., 0], t / size, lambda: (np.eye(t.shape[-1]) - bend()) / np.sqrt(size)[..., None]


def log_sum_exp(t, _):
    top = t.max(-1, keepdims=True)
    p = np.exp(t - top) / (total := np.exp(t - top).sum(-1, keepdims=True))
    root = lambda: np.sqrt(p)[..., None] * (np.eye(t.shape[-1]) - p[..., None, :])
    return (top + np.log(total))[..., 0], p, root


@np.errstate(all="ignore")
def objective(terms, x, mu=None):
    """The objective at points of shape (points, problems, n)."""
    mu = np.zeros(x.shape[1], LONG) if mu is None else mu
    parts = (term.at(x.astype(LONG), mu) for term in terms)
    return sum((weight * value).sum(-1) for weight, value, *_ in parts)


def _newton_direction(terms, x, mu):
    gradient, roots = 0, []
    for term in terms:
        weight, _, slope, root = term.at(x[None], mu)
        gradient += weight * np.einsum("bken,bke->bn", term.M, slope[0])
        roots.append(np.sqrt(weight)[..., None] * (root()[0] @ term.M).reshape(len(x), -1, x.shape[1]))
    columns = np.concatenate(roots, axis=1).transpose(2, 0, 1).copy()
    # Gram-Schmidt, applied to the identity too, gives directions along which the Hessian is the identity.
    directions = np.eye(len(columns), dtype=LONG)[:, None].repeat(len(x), axis=1)
    norms = np.sqrt((columns**2).sum(-1, keepdims=True))
    for j in range(len(columns)):
        size = np.sqrt((columns[j] ** 2).sum(-1, keepdims=True))
        scale = np.where(size > 1e-17 * norms[j], 1 / size, 0)
        columns[j], directions[j] = scale * columns[j], scale * directions[j]
        shares = (columns[j + 1 :] * columns[j]).sum(-1, keepdims=True)
        columns[j + 1 :] -= shares * columns[j]
        directions[j + 1 :] -= shares * directions[j]
    return -((directions * gradient).sum(-1, keepdims=True) * directions).sum(0)


@np.errstate(all="ignore")
def minimise(terms, start, steps=70):
    """Polishes `start`, which is strictly inside the constraints."""
    x, every = start.astype(LONG), np.arange(len(start))
    mu = np.abs(objective(terms, x[None])[0]) / 10 + 1e-300
    for _ in range(steps):
        trials = x + _LENGTHS[:, None, None] * np.nan_to_num(_newton_direction(terms, x, mu))
        values = np.nan_to_num(objective(terms, trials, mu), nan=np.inf, neginf=np.inf)
        best = values.argmin(axis=0)
        x, centred = trials[best, every], values[0] - values[best, every] < mu
        mu = np.where(centred, np.maximum(mu / 8, 1e-19 * np.abs(values[0])), mu)
    return x
