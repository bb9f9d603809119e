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


def _resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def memory(name):
    """The peak of a second solve above the input, JAX and the compiled programs."""
    X, y = data.load(name) if "x" in name else data.scattered(int(name))
    run = _lasso("jaxgap", X, y)
    run()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = _resident("VmRSS")
    run()
    size = X.nbytes if "x" in name else X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    return {"peak": _resident("VmHWM") - before, "input": size}


if __name__ == "__main__":
    print(json.dumps({"first": first, "memory": memory}[sys.argv[1]](*sys.argv[2:])))
