"""What `Problem(...)` costs, with no solve: `python -m benchmarks.building [name ...]`. It needs Linux.

Each model is built at one size and at ten times that size, each time in a process of its own, under a cap.
Seconds are those of the CPU, less JAX's tracing of the model's own functions. Memory is the peak that the
build adds to the process.
"""

import json
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxgap as jg

MOST_SECONDS = 1.0
MOST_MEGABYTES = 200.0
"""Beyond five times the data."""
MOST_RATIO = 12.0
_CAP_SECONDS = 30
_CAP_BYTES = 6 * 10**9
_LEAST_SECONDS = 0.02
_LEAST_MEGABYTES = 5.0
"""Smaller costs are noise, and count as this much in a ratio."""


class Model(NamedTuple):
    """The arguments of a problem, and the arrays that its functions hold."""

    f: Any
    g: Any
    like: Any
    data: list[np.ndarray]
    A: Callable | None = None


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    data_megabytes: float

    @property
    def excess(self):
        """The megabytes beyond five times the data."""
        return max(self.megabytes - 5 * self.data_megabytes, 0)


def _indicator(condition):
    return jnp.where(condition, 0.0, jnp.inf)


def equality(rng, size):
    """The nearest point whose entries add up to one."""
    target = rng.normal(size=size)
    row = np.ones((1, size))
    return Model(jg.LeastSquares(target), jg.Equal(row, 1.0), np.zeros(size), [target, row])


def portfolio(rng, assets):
    """A long-only portfolio, whose risk has twenty factors."""
    loadings = rng.normal(size=(20, assets)) / 20
    variances = rng.uniform(0.02, 0.1, assets)
    returns = rng.uniform(0, 0.1, assets)

    def f(w):
        return jnp.sum((loadings @ w) ** 2) + variances @ w**2 - returns @ w

    def g(w):
        return _indicator(jnp.all(w >= 0) & (w.sum() == 1))

    return Model(f, g, np.zeros(assets), [loadings, variances, returns])


def network(rng, nodes):
    """The cheapest flow through a ring of nodes, with three random shortcuts from each."""
    tails = np.tile(np.arange(nodes), 4)
    hops = np.append(np.ones(nodes, int), rng.integers(2, nodes, 3 * nodes))
    arcs = np.arange(len(tails))
    signs = np.repeat([-1.0, 1.0], len(arcs))
    places = (np.append(tails, (tails + hops) % nodes), np.tile(arcs, 2))
    incidence = scipy.sparse.csr_array((signs, places))
    demands = incidence @ rng.uniform(0, 1, len(arcs))
    prices = rng.uniform(1, 2, len(arcs))
    limits = jg.Equal(incidence, demands) + jg.NonNegative()
    data = [incidence.data, incidence.indices, demands, prices]
    return Model(lambda flows: prices @ flows, limits, np.zeros(len(arcs)), data)


def stages(rng, periods):
    """A stock and its orders, written period by period in a Python loop."""
    demands = rng.uniform(0, 1, periods)

    def f(plan):
        return sum(plan["orders"][t] ** 2 + 0.1 * plan["stock"][t + 1] for t in range(periods))

    def g(plan):
        stock = plan["stock"]
        total = _indicator(stock[0] == 1)
        for t in range(periods):
            total += _indicator(stock[t + 1] == stock[t] + plan["orders"][t] - demands[t])
            total += _indicator(stock[t + 1] >= 0)
        return total

    return Model(f, g, {"stock": np.zeros(periods + 1), "orders": np.zeros(periods)}, [demands])


def probe(rng, samples):
    """A softmax layer with a ridge, as one loss of its weights and biases."""
    features = rng.normal(size=(samples, 200))
    labels = np.eye(8)[rng.integers(0, 8, samples)]

    def loss(params):
        logs = jax.nn.log_softmax(features @ params["W"] + params["b"])
        return 0.01 * jnp.sum(params["W"] ** 2) - jnp.sum(labels * logs) / samples

    return Model(loss, None, {"W": np.zeros((200, 8)), "b": np.zeros(8)}, [features, labels])


def deblurring(rng, pixels):
    """A square image under total variation, whose blur is a function that calls an FFT."""
    side = round(pixels**0.5)
    frequencies = np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2
    response = np.exp(-30 * frequencies)
    photo = rng.uniform(0, 1, (side, side))

    def blur(image):
        return jnp.fft.irfft2(response * jnp.fft.rfft2(image), photo.shape)

    return Model(jg.LeastSquares(photo), jg.TotalVariation(0.01), 0 * photo, [photo, response], blur)


def semidefinite(rng, entries):
    """The relaxation of a maximum cut, in a matrix of about so many entries."""
    side = round(entries**0.5)
    weights = rng.uniform(0, 1, (side, side))
    limits = jg.Semidefinite() + jg.Equal(jnp.diag, 1.0)
    return Model(lambda X: jnp.sum(weights * X), limits, np.zeros((side, side)), [weights])


MODELS = {
    "equality": (equality, 50_000),
    "portfolio": (portfolio, 2000),
    "network": (network, 2000),
    "stages": (stages, 20),
    "probe": (probe, 4000),
    "deblurring": (deblurring, 64**2),
    "semidefinite": (semidefinite, 16**2),
}
"""Each with the smaller of its two sizes."""


def _megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def _tracing_seconds(model):
    """The time to trace each bare function once. All take an argument that is shaped like the params."""
    start = time.process_time()
    for function in (model.f, model.g, model.A):
        if function is not None and not isinstance(function, jg.Function):
            jax.make_jaxpr(lambda params, function=function: function(params))(model.like)
    return time.process_time() - start


def measure(name, size):
    """Builds one model in this process, and returns its `Cost`."""
    resource.setrlimit(resource.RLIMIT_CPU, (_CAP_SECONDS, _CAP_SECONDS))
    resource.setrlimit(resource.RLIMIT_DATA, (_CAP_BYTES, _CAP_BYTES))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    jax.config.update("jax_enable_x64", True)
    jnp.zeros(()).block_until_ready()  # Starts the backend.
    model = MODELS[name][0](np.random.default_rng(0), size)
    _tracing_seconds(model)  # The first trace fills JAX's caches, which the build then finds full.
    tracing = _tracing_seconds(model)

    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    resident = _megabytes("VmRSS")
    start = time.process_time()
    jg.Problem(model.f, model.g, model.A, like=model.like)
    seconds = time.process_time() - start - tracing
    return Cost(seconds, _megabytes("VmHWM") - resident, sum(array.nbytes for array in model.data) / 1e6)


def _in_own_process(name, size):
    """Returns the `Cost`, or the reason why there is none."""
    command = [sys.executable, "-m", "benchmarks.building", "--one", name, str(size)]
    process = subprocess.run(command, capture_output=True, text=True, check=False)
    if process.returncode < 0:
        return f"ended by signal {-process.returncode}; the cap is {_CAP_SECONDS} s"
    if process.returncode:
        return process.stderr.strip().splitlines()[-1][:80]
    return Cost(*json.loads(process.stdout))


def report(name):
    """Prints a row for each size, and returns whether the model meets every target."""
    smaller = MODELS[name][1]
    costs = []
    for size in (smaller, 10 * smaller):
        cost = _in_own_process(name, size)
        if isinstance(cost, str):
            print(f"| {name} | {size:,} | {cost} | | | |", flush=True)
            return False
        costs.append(cost)
        ratios = (
            cost.seconds / max(costs[0].seconds, _LEAST_SECONDS),
            cost.megabytes / max(costs[0].megabytes, _LEAST_MEGABYTES),
        )
        growth = "|"
        if size > smaller:
            growth = f"{ratios[0]:.1f}× | {ratios[1]:.1f}×"
        print(f"| {name} | {size:,} | {cost.seconds:.2f} | {cost.excess:.0f} | {growth} |", flush=True)
    is_cheap = all(cost.seconds <= MOST_SECONDS and cost.excess <= MOST_MEGABYTES for cost in costs)
    return is_cheap and max(ratios) <= MOST_RATIO


def main(names):
    print("| model | size | s beyond tracing | MB beyond 5× the data | growth of time | of memory |")
    print("|---|---|---|---|---|---|")
    missed = [name for name in names if not report(name)]
    targets = f"{MOST_SECONDS:g} s, {MOST_MEGABYTES:g} MB and {MOST_RATIO:g}×"
    print(f"The targets are {targets}. Missed by: {', '.join(missed) or 'none'}.")
    sys.exit(bool(missed))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(sys.argv[2], int(sys.argv[3]))))
    else:
        main(sys.argv[1:] or list(MODELS))
