"""Writes the fixtures beside it. Run it with release 0.1.0 (commit d98c865) as `jaxgap`, on JAX 0.10.2.

The tests import it too, and build the same objects with today's code to compare.
"""

import importlib
import inspect
import json
import lzma
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import jaxgap as jg

FOLDER = Path(__file__).parent
A = np.sin(1.0 + np.arange(32.0) ** 2).reshape(8, 4)
y = np.cos(np.arange(8.0) ** 2)
x = np.array([0.1, 0.4, 0.2, 0.3])
signs, counts, classes = np.sign(y), np.arange(8.0) % 4, np.arange(8) % 3
weights = np.array([1.0, 2.0, 0.0, 1.0, 0.5, 1.0, 3.0, 1.0])
M = np.diff(np.eye(4), 2, axis=0)
cycle = scipy.sparse.csr_array(np.eye(4) - np.roll(np.eye(4), 1, axis=1))


def bare_loss(z):
    return jnp.sum((z - y) ** 2) / 2


def bare_penalty(x):
    return 0.3 * jnp.sum(jnp.abs(x))


def bare_objective(x):
    return bare_loss(A @ x) + bare_penalty(x)


def lasso():
    return jg.Problem(jg.LeastSquares(y), jg.L1(0.3), A)


def ridge():
    return jg.Problem(jg.LeastSquares(y), jg.Ridge(0.3), A)


def problems():
    """Each with a point of its domain."""
    sparse, squares, matrix = scipy.sparse.csr_array(A * (A > 0)), jg.LeastSquares(y), A[:4, :3]
    return {
        "lasso": (lasso(), x),
        "sparse": (jg.Problem(jg.Logistic(signs), jg.ElasticNet(0.3), sparse, intercept=True), (x, 0.5)),
        "groups": (jg.Problem(jg.Huber(y, 0.5, weights=weights), jg.GroupLasso(0.3, [0, 0, 1, 1]), A), x),
        "multinomial": (jg.Problem(jg.Multinomial(classes), jg.Nuclear(0.3), A), matrix),
        "poisson": (jg.Problem(jg.Poisson(counts), None, A, radius=10.0), x),
        "hinge": (jg.Problem(jg.Hinge(signs), jg.Ridge(0.3) + jg.Box(-1.0, 1.0), A), x),
        "denoising": (jg.Problem(squares, jg.TotalVariation(0.3)), counts),
        "image": (jg.Problem(jg.LeastSquares(A), jg.TotalVariation(0.3)), A**2),
        "trend": (jg.Problem(squares, jg.FusedLasso(0.3, M), A), x),
        "graph": (jg.Problem(squares, jg.FusedLasso(0.3, cycle) + jg.L1(0.1), A), x),
        "simplex": (jg.Problem(jg.SquaredHinge(signs), jg.Simplex(), A), x),
        "ball": (jg.Problem(jg.Quantile(y, 0.3), jg.Ball(2.0, 1) + 2 * jg.Norm(0.1, 3).shift(x), A), x),
        "smooth penalty": (jg.Problem(squares, jg.L1(0.3) + jg.Ridge(0.3).compose(M), A), x),
        "composed loss": (jg.Problem(squares.compose(A) + jg.L1(0.3), None), x),
        "scaled": (lasso().scaled(2.0), x),
        "dual": (ridge().dual(), y),
        "bare": (jg.Problem(bare_loss, bare_penalty, A), x),
        "bare objective": (jg.Problem(bare_objective, None, like=x), x),
    }


def functions():
    """Each with an argument."""
    return {
        "weighted": (jg.L1(0.3, weights=[1.0, 0.0, 2.0, 1.0]), x),
        "loss": (jg.Logistic(signs, weights=weights), y),
        "groups": (jg.GroupLasso(0.3, list("abab")), x),
        "algebra": (2 * jg.Norm(0.3).shift(1.0) / 3, x),
        "sum": (jg.ElasticNet(0.3) + jg.NonNegative(), x),
        "matrix": (jg.FusedLasso(0.3, np.diff(np.eye(4), axis=0)), x),
        "custom": (jg.Custom(bare_penalty), x),
        "resolved": (jg.Problem(bare_loss, bare_penalty, A).g, x),
    }


def solvers():
    coordinate = jg.CoordinateDescent(seed=3, order="cyclic")
    gradient = jg.ProximalGradient(backtracking=False, step_size=0.1)
    return [jg.WorkingSet(), gradient, jg.FISTA(restart=False), coordinate, jg.APPROX(), jg.SDCA(seed=1)]


def optimizer():
    problem = lasso()
    return optax.chain(optax.sgd(0.1), jg.proximal_step(problem, 0.1), jg.track_gap(problem))


def advance(params, state):
    updates, state = optimizer().update(A.T @ (A @ params - y), state, params)
    return optax.apply_updates(params, updates), state


def results():
    problem = lasso()
    return {
        "Certificate": jg.certify(problem, x),
        "Solution": jg.solve(problem),
        "Trajectory": jg.iterates(problem, jg.FISTA(), 3),
        "Bracket": jg.audit(problem, x),
        "Path": jg.solve_path(problem, [2.0, 1.0]),
    }


def signatures():
    """The name, kind and default of each parameter of each public callable and method."""
    found = {}
    for prefix, module in (("", jg), ("rates.", jg.rates), ("plot.", jg.plot)):
        for name in module.__all__:
            found[prefix + name] = getattr(module, name)
    for owner, methods in (
        ("Problem", "objective dual_point dual explain"),
        ("Function", "__call__ prox conjugate shift compose form"),
        ("rates.Guarantee", "gap"),
    ):
        found |= {f"{owner}.{method}": getattr(found[owner], method) for method in methods.split()}
    return {
        name: [f"{p.name} {p.kind.name} {p.default!r}" for p in inspect.signature(value).parameters.values()]
        for name, value in found.items()
        if callable(value) and name not in ("Status", "ConvergenceWarning")
    }


def names():
    """What the modules define that the release's manual offers to the authors of new functions."""
    found = {}
    for name in ("arithmetic", "calculus", "form", "kinked", "maps", "norms", "separable", "sets"):
        module = importlib.import_module(f"jaxgap.functions.{name}")
        own = lambda value, module=module: getattr(value, "__module__", None) == module.__name__
        found[module.__name__] = [key for key, value in vars(module).items() if key[0] != "_" and own(value)]
    # The pickle of a solved problem names these.
    found["jaxgap.certificates.anchor"], found["jaxgap.certificates.free"] = ["Anchor"], ["FreeBlock"]
    found["jaxgap.certificates.setup"] = ["Setup", "set_up"]
    return found | {
        f"jaxgap.numerics.{path.stem}": [] for path in Path(jg.numerics.__path__[0]).glob("[a-z]*.py")
    }


def objects():
    """Each object, with plain numbers that tell what it did."""
    stored = {}
    for name, (problem, point) in problems().items():
        stored[f"problem {name}"] = problem, float(problem.objective(point))
    for name in ("sparse", "simplex", "graph"):  # These keep the set-up of their certificates.
        problem = problems()[name][0]
        stored[f"solved {name}"] = problem, float(jg.solve(problem).objective)
    for name, (h, point) in functions().items():
        stored[f"function {name}"] = h, (float(h(point)), np.array(h.prox(point, 0.5)))
    for name, result in results().items():
        fields = {field: np.array(value) for field, value in vars(result).items()}
        stored[f"result {name}"] = result, fields
    promise = jg.rates.guarantee(ridge(), jg.ProximalGradient(), 1e-6)
    stored["guarantee"] = promise, (promise.steps, float(promise.gap(x)))
    stored["constants"] = jg.rates.constants(ridge()), None
    stored["solvers"] = solvers(), None
    stored["status"] = (list(jg.Status), jg.solve(lasso()).status), {s.name: int(s) for s in jg.Status}
    training = advance(x, optimizer().init(x))
    stored["training"] = training, list(map(np.array, jax.tree.leaves(advance(*training))))
    return stored


if __name__ == "__main__":
    import record  # So that the pickles name the bare functions by a module that the tests can import.

    jax.config.update("jax_enable_x64", True)
    pickles = {name: (pickle.dumps(value), facts) for name, (value, facts) in record.objects().items()}
    (FOLDER / "objects.pickle.xz").write_bytes(lzma.compress(pickle.dumps(pickles)))
    for name, table in (("signatures", record.signatures()), ("names", record.names())):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(table.items()))
        (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
