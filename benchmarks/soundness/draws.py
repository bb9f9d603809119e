"""Seeded random problems, each stated twice: for jaxgap by one of its routes, and for the judge."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxgap as jg
from benchmarks.soundness import judge
from benchmarks.soundness.judge import LONG, Term

N = 6


class Kind(NamedTuple):
    """What the problems of one batch share, and with it their compiled code."""

    loss: str
    penalty: str
    route: str
    operator: str = "dense"
    intercept: bool = False
    dtype: str = "float64"
    rows: int = 12


def _entries(atom, M, c=0.0, weight=1.0):
    """Σᵢ weight·atom((Mx − c)ᵢ)."""
    return Term(atom, M[:, :, None], np.asarray(c)[..., None], weight)


def _signs(z):
    return np.where(z > np.median(z), 1.0, -1.0)


def _kinked_softplus(t):
    return jnp.maximum(t, 0) + jnp.log1p(jnp.exp(-jnp.abs(t)))


def _first_of_four(A):
    groups = A.reshape(len(A), -1, 4, A.shape[-1]).astype(LONG)
    return groups - groups[:, :, :1]


# Each row: y from a signal z and a scale; the registry's function; a bare one; the judge's terms for Ax.
LOSSES = {
    "squares": (
        lambda z, scale: scale * z,
        jg.LeastSquares,
        lambda y: lambda z: z @ z / 2 - y @ z + y @ y / 2,
        lambda A, y: [_entries(judge.square, A, y)],
    ),
    "logistic": (
        lambda z, _: _signs(z),
        jg.Logistic,
        lambda y: lambda z: _kinked_softplus(-y * z).sum(),
        lambda A, y: [_entries(judge.softplus, -y[..., None] * A)],
    ),
    "poisson": (
        lambda z, scale: np.floor(np.exp(z) * scale**0.25),
        jg.Poisson,
        lambda y: lambda z: jnp.sum(jnp.exp(z) - y * z),
        lambda A, y: [_entries(partial(judge.poisson, y[..., None]), A)],
    ),
    "huber": (
        lambda z, scale: scale**0.25 * z,
        jg.Huber,
        lambda y: lambda z: jnp.where(jnp.abs(z - y) < 1, (z - y) ** 2 / 2, jnp.abs(z - y) - 0.5).sum(),
        lambda A, y: [_entries(judge.huber, A, y)],
    ),
    "hinge": (
        lambda z, _: _signs(z),
        jg.Hinge,
        lambda y: lambda z: jax.nn.relu(1 - y * z).sum(),
        lambda A, y: [_entries(atom, -y[..., None] * A, -1.0, 0.5) for atom in (judge.length, judge.linear)],
    ),
    "choice": (  # Not separable, and flat along an intercept.
        lambda z, _: z,
        None,
        lambda y: lambda z: -jax.nn.log_softmax(z.reshape(-1, 4))[:, 0].sum(),
        lambda A, y: [Term(judge.log_sum_exp, _first_of_four(A))],
    ),
}

_WEIGHTS = np.array([0.0, 1, 2, 1, 0.5, 1])
_lengths = lambda x: jnp.linalg.norm(x.reshape(2, 3), axis=1, keepdims=True)
_soft = lambda x, t: jnp.sign(x) * jnp.maximum(jnp.abs(x) - t, 0)
_l1 = lambda E, lam: _entries(judge.length, E, weight=lam)

# Each row, for a slope λ and a length r: the registry's function; a bare one; its prox; the judge's terms.
PENALTIES = {
    "l1": (
        lambda lam, r: jg.L1(lam),
        lambda x, lam, r: lam * jnp.abs(x).sum(),
        lambda x, t, lam, r: _soft(x, t * lam),
        lambda E, lam, r: [_l1(E, lam)],
    ),
    "l1, one free": (
        lambda lam, r: jg.L1(lam, weights=_WEIGHTS),
        lambda x, lam, r: lam * jnp.abs(_WEIGHTS * x).sum(),
        None,
        lambda E, lam, r: [_l1(_WEIGHTS[:, None] * E, lam)],
    ),
    "elastic net": (
        lambda lam, r: jg.L1(lam) + jg.Ridge(lam / r),
        lambda x, lam, r: lam * jnp.abs(x).sum() + lam / r / 2 * x @ x,
        lambda x, t, lam, r: _soft(x, t * lam) / (1 + t * lam / r),
        lambda E, lam, r: [_l1(E, lam), _entries(judge.square, E, weight=lam / r)],
    ),
    "groups": (
        lambda lam, r: jg.GroupLasso(lam, np.arange(N) // 3),
        lambda x, lam, r: lam * _lengths(x).sum(),
        lambda x, t, lam, r: (x.reshape(2, 3) * (1 - t * lam / jnp.maximum(_lengths(x), t * lam))).ravel(),
        lambda E, lam, r: [Term(judge.length, E.reshape(len(E), 2, 3, -1), weight=lam)],
    ),
    "total variation": (
        lambda lam, r: jg.TotalVariation(lam),
        lambda x, lam, r: lam * jnp.abs(x[1:] - x[:-1]).sum(),
        None,
        lambda E, lam, r: [_l1(np.diff(E, axis=1), lam)],
    ),
    "power": (
        None,
        lambda x, lam, r: lam / r**0.5 * jnp.sum(jnp.abs(x) ** 1.5),
        None,
        lambda E, lam, r: [_entries(judge.power, E, weight=lam / r**0.5)],
    ),
    "box": (
        lambda lam, r: jg.Box(-r, r),
        lambda x, lam, r: jnp.where(jnp.abs(x).max() <= r, 0, jnp.inf),
        lambda x, t, lam, r: jnp.clip(x, -r, r),
        lambda E, lam, r: [_entries(judge.barrier, side * E, -r[:, None]) for side in (1, -1)],
    ),
    "non-negative": (
        lambda lam, r: jg.NonNegative(),
        lambda x, lam, r: jnp.where(x < 0, jnp.inf, 0).sum(),
        None,
        lambda E, lam, r: [_entries(judge.barrier, E)],
    ),
    "none": (lambda lam, r: None, None, None, lambda E, lam, r: []),
}
ROUTES = ("registry", "bare", "prox-only")


def kinds(rng):
    """An endless supply, in which each loss and each penalty comes up in turn."""
    pairs = [(loss, penalty) for loss in LOSSES for penalty in PENALTIES]
    while True:
        for loss, penalty in rng.permutation(pairs).tolist():
            routes = [route for route, way in zip(ROUTES, PENALTIES[penalty], strict=False) if way]
            choices = (routes, ["dense", "sparse", "function"], [False, True], ["float32", "float64"])
            yield Kind(loss, penalty, *(c[rng.integers(len(c))] for c in (*choices, [12, 12, 12, 4])))


class Draw(NamedTuple):
    A: np.ndarray
    y: np.ndarray
    lam: float
    radius: float


def draw(kind, rng):
    """Scales from 1e-8 to 1e8. Two in three are ill-conditioned, or have equal or nearly equal columns."""
    A, flaw, decades = rng.normal(size=(kind.rows, N)), rng.integers(6), rng.uniform(0, 10)
    if flaw == 0:
        U, values, Vt = np.linalg.svd(A, full_matrices=False)
        A = U * values * np.geomspace(1, 10**-decades, len(values)) @ Vt
    if flaw == 1:
        A *= 10 ** rng.uniform(-decades, 0, N)
    if flaw in (2, 3):
        A[:, 1] = A[:, 0] + (flaw == 3) * 10**-decades * A[:, 1]
    signal = A @ rng.normal(size=N) / 2 + rng.normal(size=kind.rows) * 10 ** rng.choice([0, 0, -3.0])
    size, scale = 10 ** rng.uniform(-8, 8, 2)
    y = LOSSES[kind.loss][0](signal, scale)
    steepness, reach = np.abs(y).max() + (kind.loss == "poisson"), scale if kind.loss == "squares" else 1
    lam = size * (1 if kind.loss == "huber" else steepness) * 10 ** rng.uniform(-5, 1)
    return Draw(size * A, y, lam, reach / size * 10 ** rng.uniform(-2, 2))


def problem(kind, drawn):
    (A, y, lam, r), (_, known_loss, bare_loss, _) = drawn, LOSSES[kind.loss]
    known, bare, prox, _ = PENALTIES[kind.penalty]
    # A loop hides the function from the reader, which leaves the prox alone to go by.
    hidden = lambda x: jax.lax.map(lambda args: bare(*args), (x[None], np.array([lam]), np.array([r])))[0]
    g = {
        "registry": lambda: known(lam, r),
        "bare": lambda: lambda x: bare(x, lam, r),
        "prox-only": lambda: jg.Custom(hidden, lambda x, step: prox(x, step, lam, r)),
    }[kind.route]()
    f = (known_loss if kind.route == "registry" and known_loss else bare_loss)(y)
    operator = {"dense": A, "sparse": scipy.sparse.csr_array(A), "function": lambda x: A @ x}[kind.operator]
    return jg.Problem(f, g, operator, like=np.zeros(N), intercept=kind.intercept)


def terms(kind, draws):
    """The judge's statement of a batch. An intercept is the last coordinate."""
    A, y, lam, r = map(np.array, zip(*draws, strict=True))
    A = np.pad(A, ((0, 0), (0, 0), (0, kind.intercept + 0)), constant_values=1)
    E = np.tile(np.eye(N, A.shape[2]), (len(A), 1, 1))
    return LOSSES[kind.loss][3](A, y) + PENALTIES[kind.penalty][3](E, lam, r)
