"""Writes the fixtures of one version of the stored format, into the folder `version_<n>` beside it.

Version 1 is commit d98c865, and version 2 is commit fe56aef. With a checkout of that commit, on JAX 0.10.2:

    PYTHONPATH=<checkout>:<checkout>/tests python record.py <n>

Each version stores all that the one before it did, as it pickles those objects itself, and what it added.
The tests import this module too, and build the same objects with today's code to compare. The pickles name
its bare functions, so those must keep their names and their values.
"""

import importlib
import inspect
import json
import lzma
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import jaxgap as jg

VERSIONS = (1, 2)
A = np.sin(1.0 + np.arange(32.0) ** 2).reshape(8, 4)
y = np.cos(np.arange(8.0) ** 2)
x = np.array([0.1, 0.4, 0.2, 0.3])
signs, counts, classes = np.sign(y), np.arange(8.0) % 4, np.arange(8) % 3
weights = np.array([1.0, 2.0, 0.0, 1.0, 0.5, 1.0, 3.0, 1.0])
M = np.diff(np.eye(4), 2, axis=0)
cycle = scipy.sparse.csr_array(np.eye(4) - np.roll(np.eye(4), 1, axis=1))
ones = np.ones((1, 4))
gram = A.T @ A / 8


def folder(version):
    return Path(__file__).parent / f"version_{version}"


def bare_loss(z):
    return jnp.sum((z - y) ** 2) / 2


def bare_penalty(x):
    return 0.3 * jnp.sum(jnp.abs(x))


def bare_objective(x):
    return bare_loss(A @ x) + bare_penalty(x)


def bare_constraints(x):
    return jnp.where(jnp.all(x >= 0.05) & (x.sum() == 1) & (x[1] + x[2] <= 0.7), 0, jnp.inf)


def bare_constrained_objective(params):
    residual = A @ params["w"] + params["b"] - y
    return jnp.max(jnp.abs(residual)) + jnp.where(jnp.linalg.norm(params["w"]) <= 0.6, 0, jnp.inf)


def bare_probed_loss(z):
    """Convex, but only probes tell."""
    return jnp.sum((z - y) * jax.scipy.special.erf(z - y) + jnp.exp(-((z - y) ** 2)) / np.sqrt(np.pi))


def bare_map(x):
    return jnp.cumsum(x)


def bare_prox(x, step):
    return jnp.sign(x) * jnp.maximum(jnp.abs(x) - 0.3 * step, 0)


def bare_sample_loss(predictions, targets):
    return (predictions - targets) ** 2


def mapped(tree):
    """A copy that has forgotten its constructor's arguments, and so pickles by its attributes."""
    return jax.tree.map(lambda leaf: leaf, tree)


def lasso():
    return jg.Problem(jg.LeastSquares(y), jg.L1(0.3), A)


def ridge():
    return jg.Problem(jg.LeastSquares(y), jg.Ridge(0.3), A)


def problems(version):
    """Each with a point of its domain."""
    sparse, squares, matrix = scipy.sparse.csr_array(A * (A > 0)), jg.LeastSquares(y), A[:4, :3]
    found = {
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
    if version >= 2:
        found |= constrained_problems() | other_problems()
        found |= derived_problems(found)
    return found


def constrained_problems():
    squares, tree = jg.LeastSquares(y), {"w": x, "b": 0.5}
    return {
        "equal": (jg.Problem(squares, jg.Equal(ones, 1.0) + jg.NonNegative(), A), x),
        "at most": (jg.Problem(jg.Quantile(y, 0.3), jg.AtMost(cycle, 0.25) + jg.L1(0.1), A), x),
        "at most a map": (jg.Problem(squares, jg.AtMost(bare_map, 1.5), A, intercept=True), (x, 0.5)),
        "semidefinite": (jg.Problem(jg.LeastSquares(gram - 0.5), jg.Semidefinite()), gram),
        "log det": (jg.Problem(jg.LeastSquares(gram), jg.NegativeLogDet()), gram),
        "bare constraints": (jg.Problem(bare_loss, bare_constraints, A), x),
        "bare constrained objective": (jg.Problem(bare_constrained_objective, None, like=tree), tree),
    }


def other_problems():
    squares = jg.LeastSquares(y)
    return {
        "sorted": (jg.Problem(squares, jg.SortedL1([0.4, 0.3, 0.2, 0.1]), A), x),
        "quantile": (jg.Problem(jg.Quantile(y, 0.3), jg.L1(0.1), A), x),
        "root": (jg.Problem(jg.Norm(1.0).shift(y), jg.L1(0.1), A), x),
        "redundant": (jg.Problem(squares, None, A[:, [0, 1, 2, 0]]), x),
        "matrix-free": (jg.Problem(squares, jg.L1(0.3), bare_map, like=y), counts),
        "probed": (jg.Problem(bare_probed_loss, jg.Ridge(0.3), A), x),
    }


def derived_problems(built):
    """These pickle by their attributes. That fails where they hold a bare function or a cone program."""
    found = {}
    for name in ("sparse", "groups", "multinomial", "denoising", "smooth penalty", "sorted"):
        problem, point = built[name]
        found[f"scaled {name}"] = problem.scaled(2.0), point
    for name in ("lasso", "poisson", "hinge", "simplex", "composed loss", "redundant"):
        problem, point = built[name]
        found[f"mapped {name}"] = mapped(problem), point
    proportions = jg.Problem(jg.Logistic(counts / 4), jg.L1(0.1), A)
    found["scaled proportions"] = proportions.scaled(2.0), x
    height = 131_101  # No block size divides it, so the problem pads its copy of the matrix.
    tall = jg.Problem(jg.LeastSquares(np.resize(y, height)), jg.L1(0.3), np.resize(A, (height, 4)))
    found["scaled tall"] = tall.scaled(2.0), x
    # Each point is in the domain of both conjugates.
    duals = {
        "sparse": -signs / 64,
        "groups": weights / 64,
        "bare": y / 64,
        "root": y / 64,
        "quantile": y / 64,
    }
    for name, point in duals.items():
        found[f"dual {name}"] = built[name][0].dual(), point
    return found


def functions(version):
    """Each with an argument."""
    found = {
        "weighted": (jg.L1(0.3, weights=[1.0, 0.0, 2.0, 1.0]), x),
        "loss": (jg.Logistic(signs, weights=weights), y),
        "groups": (jg.GroupLasso(0.3, list("abab")), x),
        "algebra": (2 * jg.Norm(0.3).shift(1.0) / 3, x),
        "sum": (jg.ElasticNet(0.3) + jg.NonNegative(), x),
        "matrix": (jg.FusedLasso(0.3, np.diff(np.eye(4), axis=0)), x),
        "custom": (jg.Custom(bare_penalty), x),
        "resolved": (jg.Problem(bare_loss, bare_penalty, A).g, x),
    }
    if version == 1:
        return found
    found |= {
        "equal": (jg.Equal(None, x), x),
        "at most": (jg.AtMost(None, 0.5), x),
        "sorted": (jg.SortedL1([0.4, 0.3, 0.2, 0.1]), x),
        "log det": (jg.NegativeLogDet(), gram),
        "semidefinite": (jg.Semidefinite(), gram),
        "declared": (jg.Custom(bare_penalty, bare_prox, separable=True), x),
    }
    return found


def functions_by_attributes():
    """Every kind of function, with an argument. Not all of them have a prox."""
    ordinary = {
        "least squares": (jg.LeastSquares(y, weights=weights), counts),
        "huber": (jg.Huber(y, 0.5), counts),
        "quantile": (jg.Quantile(y, 0.3), counts),
        "hinge": (jg.Hinge(signs), y),
        "squared hinge": (jg.SquaredHinge(signs), y),
        "poisson": (jg.Poisson(counts), y),
        "multinomial": (jg.Multinomial(classes), A[:, :3]),
        "ridge": (jg.Ridge(0.3).compose(M), x),
        "variation": (jg.TotalVariation(0.3), x),
        "nuclear": (jg.Nuclear(0.3), A),
        "sets": (jg.Box(-1.0, 1.0) + jg.Simplex() + jg.Ball(2.0, 1), x),
        "linear constraints": (jg.Equal(ones, 1.0) + jg.AtMost(cycle, 0.25) + jg.AtMost(bare_map, 1.5), x),
    }
    penalties = {
        "graph": (jg.FusedLasso(0.3, cycle), x),
        "matrix": (jg.FusedLasso(0.3, A), x),
        "product": (jg.L1(0.3).compose(M).compose(gram), x),
        "log det": (jg.NegativeLogDet(), gram),
        "semidefinite": (jg.Semidefinite(), gram),
        "constant": (lambda x: bare_penalty(x) + 1, x),
    }
    for name, (h, point) in penalties.items():
        ordinary[f"resolved {name}"] = mapped(jg.Problem(jg.LeastSquares(point), h)).g, point
    return {name: (mapped(h), point) for name, (h, point) in (functions(2) | ordinary).items()}


def solvers(version):
    coordinate = jg.CoordinateDescent(seed=3, order="cyclic")
    gradient = jg.ProximalGradient(backtracking=False, step_size=0.1)
    found = [jg.WorkingSet(), gradient, jg.FISTA(restart=False), coordinate, jg.APPROX(), jg.SDCA(seed=1)]
    if version >= 2:
        found += [jg.InteriorPoint(), jg.PrimalDual()]
    return found


def optimizer():
    problem = lasso()
    return optax.chain(optax.sgd(0.1), jg.proximal_step(problem, 0.1), jg.track_gap(problem))


def advance(params, state):
    updates, state = optimizer().update(A.T @ (A @ params - y), state, params)
    return optax.apply_updates(params, updates), state


def results(version):
    """Each name starts with that of the class."""
    problem = lasso()
    found = {
        "Certificate": jg.certify(problem, x),
        "Solution": jg.solve(problem),
        "Trajectory": jg.iterates(problem, jg.FISTA(), 3),
        "Bracket": jg.audit(problem, x),
        "Path": jg.solve_path(problem, [2.0, 1.0]),
    }
    if version == 1:
        return found
    for name, (constrained, _) in constrained_problems().items():
        found[f"Solution {name}"] = jg.solve(constrained)
    constrained = constrained_problems()["at most"][0]
    return found | {
        "Solution probed": jg.solve(other_problems()["probed"][0]),
        "Certificate at most": jg.certify(constrained, x),
        "Bracket at most": jg.audit(constrained, x),
        "Path at most": jg.solve_path(constrained, [2.0, 1.0]),
    }


def fields(result):
    """The public fields of a result, as plain arrays."""
    found = {name: value for name, value in vars(result).items() if name[0] != "_"}
    if hasattr(result, "convexity"):
        found["convexity"] = result.convexity
    return jax.tree.map(np.array, found)


def estimators():
    """Each, not yet fitted, with its targets."""
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    from jaxgap.estimators import ConvexClassifier, ConvexClassifierCV, ConvexRegressor, ConvexRegressorCV

    labels = np.array(list("abc"))[classes]
    return {
        "regressor": (ConvexRegressor(penalty="l1", alpha=0.05, warm_start=True), y),
        "regressor by functions": (ConvexRegressor(bare_sample_loss, bare_penalty, 0.1), y),
        "constrained regressor": (ConvexRegressor("quantile", jg.L1() + jg.AtMost(ones, 0.1), 0.01), y),
        "multinomial classifier": (ConvexClassifier(alpha=0.1, class_weight="balanced"), labels),
        "hinge classifier": (ConvexClassifier("hinge", alpha=0.1), signs),
        "regressor CV": (ConvexRegressorCV(penalty="elasticnet", alphas=3, cv=2), y),
        "classifier CV": (ConvexClassifierCV(alphas=[0.1, 0.01], cv=2), signs),
        "pipeline": (make_pipeline(StandardScaler(), ConvexRegressor(penalty="l1", alpha=0.05)), y),
    }


def last_step(estimator):
    return estimator[-1] if hasattr(estimator, "steps") else estimator


def fitted(estimator):
    """What each method of a fitted estimator gives for `A`, and the attributes that the fit set."""
    methods = ("predict", "predict_proba", "decision_function")
    outputs = {name: getattr(estimator, name)(A) for name in methods if hasattr(estimator, name)}
    attributes = {name: value for name, value in vars(last_step(estimator)).items() if name[-1] == "_"}
    return outputs, attributes


def signatures(version):
    """The name, kind and default of each parameter of each public callable and method."""
    modules = {"": jg, "rates.": jg.rates, "plot.": jg.plot}
    methods = [
        ("Problem", "objective dual_point dual explain"),
        ("Function", "__call__ prox conjugate shift compose form"),
        ("rates.Guarantee", "gap"),
    ]
    if version >= 2:
        modules["estimators."] = importlib.import_module("jaxgap.estimators")
        modules["calculus."] = jg.calculus
        classifying = "fit predict decision_function predict_proba predict_log_proba"
        methods += [
            ("Problem", "scaled assumptions ravel ravel_dual unravel_dual"),
            ("Function", "formula natural_shape"),
            ("FISTA", "prepare require init step for_first_steps resize"),
            ("estimators.ConvexRegressor", "fit predict"),
            ("estimators.ConvexRegressorCV", "fit predict"),
            ("estimators.ConvexClassifier", classifying),
            ("estimators.ConvexClassifierCV", classifying),
        ]
    found = {}
    for prefix, module in modules.items():
        for name in module.__all__:
            found[prefix + name] = getattr(module, name)
    for owner, own_methods in methods:
        found |= {f"{owner}.{method}": getattr(found[owner], method) for method in own_methods.split()}
    return {
        name: [f"{p.name} {p.kind.name} {p.default!r}" for p in inspect.signature(value).parameters.values()]
        for name, value in found.items()
        if callable(value) and name not in ("Status", "ConvergenceWarning")
    }


NAMED_BY_SECOND_MANUAL = {
    "jaxgap.forms.form": "Form",
    "jaxgap.forms.likelihoods": "PoissonLoss",
    "jaxgap.forms.norms": "Gauge",
    "jaxgap.forms.protocols": "Proximable Certifiable DualDomain Curvature Blockwise Dualisable",
    "jaxgap.forms.separable": "Separable",
    "jaxgap.forms.sets": "Compact",
    "jaxgap.model": "Model",
    "jaxgap.numerics.rounding": "Inexact growth",
    "jaxgap.solvers.base": "Solver",
    "jaxgap.subsolvers.projections": "onto_ball",
}
"""What the examples of version 2 import, and what it tells the authors of functions and solvers to use."""


def names(version):
    """The import paths that the release's manual offers, each with its names."""
    if version == 1:
        return first_names()
    found = {path: listed.split() for path, listed in NAMED_BY_SECOND_MANUAL.items()}
    for path in ("jaxgap", "jaxgap.calculus", "jaxgap.estimators", "jaxgap.plot", "jaxgap.rates"):
        found[path] = importlib.import_module(path).__all__
    return found


def first_names():
    """What the modules define that the first manual offers to the authors of new functions."""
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


def examples():
    """The code on each page of the release's manual."""
    from test_project import PAGES, ROOT, code_of

    return {page.relative_to(ROOT).as_posix(): code_of(page) for page in PAGES if code_of(page)}


def objects(version):
    """Each object, with plain numbers that tell what it did."""
    stored = {}
    for name, (problem, point) in problems(version).items():
        stored[f"problem {name}"] = problem, float(problem.objective(point))
        if version >= 2 and name.startswith(("scaled ", "mapped ", "dual ")):
            jg.certify(problem, point)  # The pickle then holds the set-up of the certificate too.
    solved = ["sparse", "simplex", "graph"]  # These keep the set-up of their certificates.
    if version >= 2:
        solved += [*constrained_problems(), "scaled smooth penalty", "mapped redundant", "dual groups"]
    unsolved = problems(version)
    for name in solved:
        problem = unsolved[name][0]
        stored[f"solved {name}"] = problem, float(jg.solve(problem).objective)
    for name, (h, point) in functions(version).items():
        stored[f"function {name}"] = h, (float(h(point)), np.array(h.prox(point, 0.5)))
    for name, result in results(version).items():
        stored[f"result {name}"] = result, fields(result)
    promise = jg.rates.guarantee(ridge(), jg.ProximalGradient(), 1e-6)
    stored["guarantee"] = promise, (promise.steps, float(promise.gap(x)))
    stored["constants"] = jg.rates.constants(ridge()), None
    stored["solvers"] = solvers(version), None
    stored["status"] = (list(jg.Status), jg.solve(lasso()).status), {s.name: int(s) for s in jg.Status}
    training = advance(x, optimizer().init(x))
    stored["training"] = training, list(map(np.array, jax.tree.leaves(advance(*training))))
    if version >= 2:
        for name, (h, point) in functions_by_attributes().items():
            stored[f"mapped {name}"] = h, float(h(point))
        for name, (estimator, targets) in estimators().items():
            stored[f"estimator {name}"] = estimator, fitted(estimator.fit(A, targets))
    return stored


def objects_in_float32():
    """Each problem with its solution, and its objective at `x`."""
    built = {name: problem for name, (problem, _) in constrained_problems().items()}
    built["scaled"] = lasso().scaled(2.0)
    stored = {}
    for name in ("equal", "bare constraints", "scaled"):
        problem = built[name]
        solution = jg.solve(problem)
        stored[f"float32 {name}"] = (problem, solution), (float(problem.objective(x)), fields(solution))
    return stored


def pickled(stored):
    """Each object is a pickle of its own, so that one which no longer opens fails only its own test."""
    return {name: (pickle.dumps(value), facts) for name, (value, facts) in stored.items()}


def write(version):
    jax.config.update("jax_enable_x64", True)
    pickles = pickled(objects(version))
    tables = {"signatures": signatures(version), "names": names(version)}
    if version >= 2:
        tables["examples"] = examples()
        with jax.enable_x64(False):
            pickles |= pickled(objects_in_float32())
    folder(version).mkdir(exist_ok=True)
    (folder(version) / "objects.pickle.xz").write_bytes(lzma.compress(pickle.dumps(pickles)))
    for name, table in tables.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(table.items()))
        (folder(version) / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    import record  # So that the pickles name the bare functions by a module that the tests can import.

    record.write(int(sys.argv[1]))
