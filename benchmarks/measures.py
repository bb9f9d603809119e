"""Measures beyond single solves. Each yields rows that compare jaxgap with a reference."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from typing import NamedTuple

import celer
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import linear_model

import jaxgap as jg
from benchmarks import data, gaps, peers
from benchmarks.cases import logistic_loss, solved
from benchmarks.clock import Race, best_times, run_race


class Row(NamedTuple):
    """The aim is `ours` ≤ `target`·`reference`."""

    what: str
    ours: float
    reference: float
    target: float
    unit: str = "s"


def _duel(what, race, target, patience=4.0):
    (_, ours), (name, peer) = run_race(race, patience).items()
    unfinished = [(who, entry) for who, entry in (("jaxgap", ours), (name, peer)) if not entry.crossed]
    remarks = "".join(f" ({who} stopped at gap {entry.gap:.0e})" for who, entry in unfinished)
    return Row(f"{what}, against {name}{remarks}", ours.seconds, peer.seconds, target)


def path():
    X, y = data.load("leukemia")
    lams, columns = np.abs(y @ X).max() * np.geomspace(1, 0.01, 100), peers.by_columns(X)
    ours = lambda: jg.solve_path(jg.Problem(jg.LeastSquares(y), jg.L1(1.0), X), lams, rtol=1e-8).params
    peer = lambda tol: celer.celer_path(columns, y, "lasso", alphas=lams / len(y), tol=tol, max_iter=200)[1].T
    worst = lambda xs: max(map(partial(gaps.lasso, X, y), lams, xs))
    yield _duel("100-value Lasso path on leukemia", Race(ours, {"celer": peer}, worst), 1 / 2)


def bare_losses():
    probit = lambda z, y: -jnp.sum(jax.scipy.special.log_ndtr(y * z))
    log_cosh = lambda z, y: jnp.sum(jnp.logaddexp(z - y, y - z) - jnp.log(2.0))
    for loss, gap, name in ((probit, gaps.probit, "colon"), (log_cosh, gaps.log_cosh, "riboflavin")):
        X, y = data.load(name)
        lam = np.abs(np.asarray(jax.grad(loss)(0 * y, y)) @ X).max() / 10
        ours = partial(solved, partial(loss, y=y), jg.L1(lam), X)
        race = Race(ours, {"jaxopt": peers.fista(loss, X, y, lam, work=1e10)}, partial(gap, X, y, lam))
        yield _duel(f"bare {gap.__name__} on {name}", race, 1 / 10, patience=20)


def spellings():
    X, y = data.load("leukemia")
    lam, labels = np.abs(y @ X).max() / 20, np.arange(7125) // 5
    bare = lambda: solved(lambda z: logistic_loss(z, y), jg.L1(lam), X)
    pairs = {"bare logistic loss": (bare, lambda: solved(jg.Logistic(y), jg.L1(lam), X))}
    for what, spelt, known, A in (
        ("bare L1", lambda x: lam * jnp.abs(x).sum(), lambda: jg.L1(lam), X),
        (
            "bare group lasso",
            lambda x: lam * jnp.linalg.norm(x.reshape(-1, 5), axis=1).sum(),
            lambda: jg.GroupLasso(lam, labels),
            X[:, :7125].copy(),
        ),
    ):
        fit = lambda g, A=A: solved(jg.LeastSquares(y), g, A)
        pairs[what] = (partial(fit, spelt), lambda fit=fit, known=known: fit(known()))
    for what, runs in pairs.items():
        yield Row(f"{what} on leukemia, against the registry's", *best_times(runs), 1.15)


def batch():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 50, 100))
    y = X[:, :, :5].sum(axis=2) + 0.5 * rng.normal(size=(1000, 50))
    lam = np.abs(np.einsum("bd,bdn->bn", y, X)).max(axis=1) / 10
    one = lambda X, y, lam: jg.solve(jg.Problem(jg.LeastSquares(y), jg.L1(lam), X), rtol=1e-8).params
    problems = list(zip(map(np.asfortranarray, X), y, lam, strict=True))
    lasso = lambda X, y, lam: peers.fitted(linear_model.Lasso, X, y, lam / 50, max_iter=10_000, copy_X=False)
    loop = lambda tol: [lasso(*problem)(tol) for problem in problems]
    worst = lambda xs: max(map(gaps.lasso, X, y, lam, xs))
    race = Race(partial(jax.jit(jax.vmap(one)), X, y, lam), {"a scikit-learn loop": loop}, worst)
    yield _duel("1,000 Lassos of 50×100 under vmap", race, 1 / 2)


def _in_new_process(*arguments, **environment):
    command = [sys.executable, "-m", "benchmarks.process", *arguments]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True)
    return json.loads(done.stdout)


def cold():
    data.load("leukemia")
    first = partial(_in_new_process, "first", "leukemia")
    reference = first("skglm")
    yield Row("first Lasso in a new process, against skglm", first("jaxgap"), reference, 1 / 2)
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        first("jaxgap", **cache)
        yield Row("the same with the compilation cache", first("jaxgap", **cache), reference, 1 / 4)


def first_solve():
    def best(name):
        runs = [_in_new_process("notebook", name, JAX_ENABLE_COMPILATION_CACHE="false") for _ in range(3)]
        return np.min(runs, axis=0)

    (reference,), (logistic,) = best("jaxopt"), best("logistic")
    first, longer, edited, second, third = best("readme")
    yield Row("first solve of the README's example, against jaxopt's", first, reference, 2)
    yield Row("the same with a bare logistic loss and an intercept", logistic, reference, 2.5)
    yield Row("the next solve with 1% more rows, against the first", longer, first, 0.3)
    yield Row("the next solve with an edited loss, against the first", edited, first, 0.6)
    yield Row("the second solve of the example, against jaxopt's first", second, reference, 2)
    yield Row("the third, which compiles, against jaxopt's first", third, reference, 2)


def overhead():
    X, y = data.correlated(10, 5, support=2)
    (seconds,) = best_times([lambda: solved(jg.LeastSquares(y), jg.L1(1.0), X)])
    yield Row("Python and dispatch: a 10×5 Lasso, against 1 ms", seconds, 1e-3, 1)


def fixed_effects():
    def fit(levels):
        X, y = data.panel(levels)
        g = jg.L1(1.0, weights=np.arange(X.shape[1]) >= levels)
        assert jg.solve(jg.Problem(jg.Poisson(y), g, X), rtol=1e-8).converged
        return lambda: solved(jg.Poisson(y), g, X)

    times = best_times([fit(levels) for levels in (1000, 10_000, 100_000)], least=2)
    yield Row("sparse Poisson with 10,000 fixed effects, against 1,000", times[1], times[0], 15)
    yield Row("the same with 100,000, against 10,000", times[2], times[1], 15)


def scaling():
    def one_pass(n):
        X, y = data.scattered(n)
        problem = jg.Problem(jg.LeastSquares(y), jg.L1(np.abs(y @ X).max() / 10), X)
        return partial(jg.certify, problem, jg.solve(problem).params)

    yield Row("a pass over 10M nonzeros, against 1M", *best_times([one_pass(200_000), one_pass(20_000)]), 12)


def memory():
    small, large, dense = (_in_new_process("memory", name) for name in ("40000", "400000", "2000x10000"))
    yield Row("peak memory with 20M nonzeros, against 2M", large["peak"], small["peak"], 12, "B")
    yield Row("peak memory with 20M nonzeros, against the input", large["peak"], large["input"], 2.5, "B")
    yield Row("peak memory on dense 2000×10000, against the input", dense["peak"], dense["input"], 2.5, "B")


def certificates():
    X, y = data.load("1000x10000")
    X, y, lam = jax.device_put(X), np.sign(y), np.abs(np.sign(y) @ X).max() / 20
    x = jax.device_put(np.random.default_rng(0).normal(size=10_000) / 1000)
    objective = lambda x, X: logistic_loss(X @ x, y) + lam * jnp.abs(x).sum()
    soft = lambda x, step: jnp.sign(x) * jnp.maximum(jnp.abs(x) - step * lam, 0)
    known = jg.Problem(jg.Logistic(y), jg.L1(lam), X)
    fallback = jg.Problem(lambda z: logistic_loss(z, y), jg.Custom(lambda x: lam * jnp.abs(x).sum(), soft), X)
    gradient = partial(jax.jit(jax.grad(objective)), x, X)
    for what, problem, target in (("registry functions", known, 1.5), ("the fallback", fallback, 3)):
        certify = partial(jax.jit(lambda x, problem=problem: jg.certify(problem, x).gap), x)
        yield Row(f"certify with {what}, against a gradient", *best_times([certify, gradient]), target)

    def train(optimizer):
        def step(X, carry, _):
            updates, state = optimizer.update(jax.grad(objective)(carry[0], X), carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        run = jax.jit(lambda x, X: jax.lax.scan(partial(step, X), (x, optimizer.init(x)), length=60)[0])
        return partial(run, x, X)

    tracked = optax.chain(optax.adam(1e-3), jg.track_gap(known, every=20))
    yield Row(
        "Adam with track_gap(every=20), against Adam",
        *best_times([train(tracked), train(optax.adam(1e-3))]),
        1.1,
    )


_ALL = (
    path,
    bare_losses,
    spellings,
    batch,
    cold,
    first_solve,
    overhead,
    fixed_effects,
    scaling,
    memory,
    certificates,
)
MEASURES = {measure.__name__: measure for measure in _ALL}
