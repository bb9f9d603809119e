"""The measures that need a process of their own; each prints its result as JSON. Memory needs Linux."""

import ctypes
import json
import re
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks import data


def _lasso(library, X, y):
    """Imports the library, which is not on the clock, and returns its solve at λmax/10."""
    lam = np.abs(y @ X).max() / 10
    if library == "skglm":
        import skglm

        return lambda: skglm.Lasso(lam / len(y), tol=1e-9, fit_intercept=False).fit(X, y).coef_
    import jax

    import jaxgap as jg

    jax.config.update("jax_enable_x64", True)
    return lambda: np.asarray(jg.solve(jg.Problem(jg.LeastSquares(y), jg.L1(lam), X), rtol=1e-8).params)


def first(name, library):
    run, start = _lasso(library, *data.load(name)), time.perf_counter()
    run()
    return time.perf_counter() - start


def _example(rows=200):
    A = np.random.default_rng(0).normal(size=(rows, 50))
    return A, A[:, 0] - 2 * A[:, 1] + np.random.default_rng(1).standard_t(2, size=rows)


def notebook(name):
    """A first solve's time in float32. For the README's example also those of two edits and two repeats."""
    import jax
    import jax.numpy as jnp
    import jaxopt

    import jaxgap as jg

    def robust(r):
        return jnp.sqrt(1 + r**2)

    def readme(A, y, loss=robust):
        return jg.solve(jg.Problem(lambda z: jnp.sum(loss(z - y)), lambda x: 15.0 * jnp.sum(jnp.abs(x)), A))

    def logistic(A, y):
        loss = lambda z: jnp.sum(jnp.logaddexp(0, -np.sign(y) * z))
        return jg.solve(jg.Problem(loss, lambda x: 5.0 * jnp.sum(jnp.abs(x)), A, intercept=True))

    def peer(A, y):
        solver = jaxopt.ProximalGradient(lambda x: jnp.sum(robust(A @ x - y)), jaxopt.prox.prox_lasso)
        return solver.run(jnp.zeros(50), 15.0)

    def seconds(fit, *arguments):
        start = time.perf_counter()
        jax.block_until_ready(fit(*arguments).params)
        return time.perf_counter() - start

    jnp.zeros(()).block_until_ready()  # Starts the backend.
    if name != "readme":
        return [seconds({"jaxopt": peer, "logistic": logistic}[name], *_example())]
    edited = lambda r: jnp.logaddexp(r, -r)
    return [
        seconds(readme, *_example()),
        seconds(readme, *_example(202)),
        seconds(readme, *_example(), edited),
        seconds(readme, *_example()),
        seconds(readme, *_example()),
    ]


def _resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def memory(name):
    """The peak of a warm solve above the input, JAX and the compiled programs."""
    from benchmarks.clock import warm_up  # It imports JAX, which skglm's process must not.

    X, y = data.load(name) if "x" in name else data.scattered(int(name))
    run = _lasso("jaxgap", X, y)
    warm_up(run)
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = _resident("VmRSS")
    run()
    size = X.nbytes if "x" in name else X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    return {"peak": _resident("VmHWM") - before, "input": size}


if __name__ == "__main__":
    print(json.dumps({"first": first, "notebook": notebook, "memory": memory}[sys.argv[1]](*sys.argv[2:])))
