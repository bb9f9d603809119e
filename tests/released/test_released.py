"""What was public in release 0.1.0 keeps working: its signatures, import paths, pickles and base classes."""

import importlib
import inspect
import json
import lzma
import operator
import pickle

import cvxpy as cp
import jax
import numpy as np
import own
import pytest
import record
from record import FOLDER, A, counts, x, y

import jaxgap as jg
from jaxgap.released import MOVED

STORED = pickle.loads(lzma.decompress((FOLDER / "objects.pickle.xz").read_bytes()))


def opened(name):
    """The stored object, and the plain numbers that tell what it did in the release."""
    data, facts = STORED[name]
    return pickle.loads(data), facts


def each(kind):
    return pytest.mark.parametrize(
        "name", [key.split(" ", 1)[1] for key in STORED if key.startswith(kind + " ")]
    )


def test_every_call_binds_as_it_did():
    for name, released in json.loads((FOLDER / "signatures.json").read_text()).items():
        parameters = inspect.signature(operator.attrgetter(name)(jg)).parameters.values()
        today = [f"{p.name} {p.kind.name} {p.default!r}" for p in parameters]
        positional = [entry for entry in released if "POSITIONAL" in entry]
        added = [p for p, entry in zip(parameters, today, strict=True) if entry not in released]
        assert today[: len(positional)] == positional and set(released) <= set(today), name
        assert all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in added), name


def test_old_import_paths_hold_their_names():
    names = json.loads((FOLDER / "names.json").read_text())
    for old, (new, renamed) in MOVED.items():
        importlib.import_module(f"jaxgap.{new}")
        names.setdefault(f"jaxgap.{old}", []).extend(renamed)
    modules = {path: importlib.import_module(path) for path in names}
    assert [(path, name) for path in names for name in names[path] if not hasattr(modules[path], name)] == []
    assert jg.functions.calculus.scaled is jg.calculus.scaled
    with pytest.raises(ImportError):
        from jaxgap.functions.kinked import Unheard  # noqa: F401


@each("result")
def test_stored_results_open_whole(name):
    result, fields = opened(f"result {name}")
    for copy in (result, jax.tree.map(np.asarray, result), pickle.loads(pickle.dumps(result))):
        assert repr(copy).startswith(f"{name}(")
        for field, value in fields.items():
            np.testing.assert_array_equal(getattr(copy, field), value)


def test_statuses_keep_their_numbers():
    (members, array), numbers = opened("status")
    assert {member.name: int(member) for member in members} == numbers
    assert array.name == "CONVERGED" and array == jg.Status.CONVERGED


@pytest.fixture(scope="module")
def fresh_problems():
    return record.problems()


@each("problem")
def test_stored_problems_are_those_built_today(name, fresh_problems):
    (problem, objective), (fresh, point) = opened(f"problem {name}"), fresh_problems[name]
    assert problem.objective(point) == pytest.approx(objective, rel=1e-13)
    assert problem.intercept == fresh.intercept and problem.model.A.shape == fresh.model.A.shape
    assert problem.explain().splitlines()[-1] == fresh.explain().splitlines()[-1]
    assert pickle.loads(pickle.dumps(problem)).objective(point) == problem.objective(point)


@pytest.mark.parametrize("name", ["lasso", "bare", "trend", "dual"])
def test_stored_problems_are_solved(name):
    v = cp.Variable(4)
    penalty = {"trend": cp.norm1(record.M @ v), "dual": cp.sum_squares(v) / 2}.get(name, cp.norm1(v))
    minimum = least(cp.sum_squares(A @ v - y) / 2 + 0.3 * penalty)
    start = opened("result Solution")[0] if name == "lasso" else None
    assert_brackets(
        jg.solve(opened(f"problem {name}")[0], init=start), -minimum if name == "dual" else minimum
    )


@each("solved")
def test_problems_stored_after_a_solve_are_solved_again(name):
    problem, minimum = opened(f"solved {name}")
    solution = jg.solve(problem)
    assert solution.converged and solution.objective == pytest.approx(minimum, rel=2e-6)


@each("function")
def test_stored_functions_keep_their_values_and_proxes(name):
    (h, (value, prox)), point = opened(f"function {name}"), y if name == "loss" else x
    assert h(point) == pytest.approx(value, rel=1e-13)
    np.testing.assert_allclose(h.prox(point, 0.5), prox, atol=1e-12)


def test_stored_solvers_are_those_built_today():
    for solver, fresh in zip(opened("solvers")[0], record.solvers(), strict=True):
        assert type(solver) is type(fresh)
        assert {name: getattr(solver, name) for name in vars(fresh)} == vars(fresh)


def test_a_stored_guarantee_holds():
    promise, (steps, gap) = opened("guarantee")
    assert promise.steps == steps and promise.gap(x) == pytest.approx(gap)
    run = jg.iterates(promise.problem, promise.solver, steps, every=steps)
    assert promise.gap(run.params[-1]) <= 1e-6
    assert opened("constants")[0] == pytest.approx(jg.rates.constants(record.ridge()))


def test_training_resumes_from_a_stored_state():
    training, expected = opened("training")
    for leaf, released in zip(jax.tree.leaves(record.advance(*training)), expected, strict=True):
        np.testing.assert_allclose(leaf, released, rtol=1e-6)


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)


def assert_brackets(solution, minimum):
    assert solution.converged and solution.gap <= 2e-6 * abs(minimum)
    assert solution.lower_bound - 1e-7 <= minimum <= solution.objective + 1e-7


@pytest.mark.parametrize("name", ["Separable, calculus", "Gauge, FISTA", "Compact, Solver", "Form"])
def test_a_users_own_classes_run(name):
    v, squares = cp.Variable(4), jg.LeastSquares(y)
    residual = cp.sum_squares(A @ v - y) / 2
    f, g, solver, reference = {
        "Separable, calculus": (
            own.Own(own.PoissonLoss(counts)),
            own.TotalVariation(0.3),
            None,
            [cp.sum(cp.exp(A @ v)) - counts @ A @ v + 0.3 * cp.tv(v)],
        ),
        "Gauge, FISTA": (
            squares,
            own.Own(own.PNorm(4, 2.0, 0.3)),
            own.FISTA(),
            [residual + 0.3 * cp.norm(v)],
        ),
        "Compact, Solver": (
            squares,
            own.Own(own.UnitSimplex(4)),
            own.Descent(),
            [residual, v >= 0, sum(v) == 1],
        ),
        "Form": (squares, own.Own(own.HalfSquare(4)), None, [residual + cp.sum_squares(v) / 2]),
    }[name]
    assert_brackets(jg.solve(jg.Problem(f, g, A), solver), least(*reference))


def test_every_form_answers_to_every_released_method():
    """A user's solver may call any of them on any f and g."""
    model = jg.Problem(jg.Multinomial(np.arange(len(A)) % 3), jg.Nuclear(0.3), A).model
    assert isinstance(model.f, own.Form) and not isinstance(model.f, own.HalfSquare)
    assert model.f.kinked() is None and model.f.scalars() is None and model.f.group_norms() is None
    assert model.f.reach(None, None, None) == 0 and not model.f.centre(1.0).any()
    assert model.g.smoothness() is None and model.g.strong_convexity() == 0
    with pytest.raises(AttributeError, match="unheard"):
        model.g.unheard()


def test_renamed_attributes_answer_to_their_old_names():
    h = own.Kinked(2, left=-1.0, right=1.0, doubt={"left": 1e-3})
    assert h.doubt is h.error and h.part("left").error > 1e-3 and h.replace(doubt={}).error == {}
    g = opened("problem trend")[0].model.g
    assert g.lift is g.right_inverse
