"""A slice of each search for false claims, and proof that they can fail."""

import re

import jax
import numpy as np
import pytest

from benchmarks.soundness import campaign, judge
from benchmarks.soundness.draws import Kind
from benchmarks.soundness.programs import grammar, trial, words
from benchmarks.soundness.programs import judge as program_judge

pytestmark = pytest.mark.skipif(not judge.IS_EXTENDED, reason="numpy.longdouble is only float64 here")

KINDS = [
    Kind("squares", "none", "registry", dtype="float32"),
    Kind("squares", "l1, one free", "bare", "sparse"),
    Kind("logistic", "groups", "prox-only", dtype="float32"),
    Kind("poisson", "total variation", "registry", "function"),
    Kind("huber", "power", "bare", rows=4),
    Kind("hinge", "elastic net", "registry", "sparse", True, "float32"),
    Kind("choice", "box", "registry", intercept=True),
]


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: "-".join(map(str, kind)))
def test_no_certificate_is_false_in_numpy_or_compiled(kind, compiled_as_for_users):
    outcome = campaign.examine(kind, 16, np.random.default_rng(0))
    assert not outcome.false.any()
    assert np.median(outcome.slack[0]) < (1e-6 if kind.dtype == "float64" else 0.1)


@pytest.mark.parametrize("fault", campaign.FAULTS)
def test_a_planted_fault_is_found(fault, compiled_as_for_users):
    with campaign.planted(fault):
        assert campaign.examine(Kind("squares", "l1", "registry"), 16, np.random.default_rng(0)).false.any()


def program(seed, f, design, shape, mode="plain", dtype="float64", **fields):
    """The seed draws only the data, so that a new rule of the grammar changes none of these."""
    return grammar.Case(seed, f, None, "lam * (x @ x)", None, design, shape, mode, dtype, True)._replace(
        **fields
    )


# Each is named after a fault that it has shown.
PROGRAMS = {
    "a wrong reading of a branch": program(
        15894, "jnp.mean((jnp.where(b == 1, 1 - z, z)) ** 2)", "pytree", (12, 2), "jit"
    ),
    "a wrong reading of a fill": program(3010, "jnp.sum((take(z, far, 1.5) - y) ** 2)", "matrix", (12, 6)),
    "a lost rule": program(11532, "jnp.sum(softplus_by_vjp(z - y))", "pytree", (60, 6), dtype="float32"),
    "a loss that passed for convex": program(
        7203,
        "jnp.mean(jnp.log1p((z - y) ** 2))",
        "intercept",
        (60, 30),
        "jit",
        g="lam * jnp.sum(jnp.abs(jnp.diff(x))) + x @ x / 8",
        promised=False,
    ),
    "a finite gap outside a constraint": program(
        11367,
        grammar.NAMED["jg.LeastSquares(y)"],
        "matrix",
        (12, 6),
        dtype="float32",
        named="jg.LeastSquares(y)",
        constraint=grammar.CONSTRAINTS[3],
    ),
    "a gradient that drops what the value clips": program(
        0, "jnp.sum(logsumexp((read(z, far) - y).reshape(-1, 4)))", "matrix", (12, 6)
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_no_claim_about_a_program_is_false(name):
    outcome = trial.examine(PROGRAMS[name])
    assert not outcome.faults, str(outcome.case)
    if outcome.case.promised:
        assert not outcome.refusal and all(claim.converged for claim in outcome.solutions)


def test_the_judge_reads_each_residual_of_the_grammar_as_jax_does():
    case = grammar.case(0)._replace(design="matrix", shape=(12, 6))
    data = grammar.data(case, np.random.default_rng(0))
    data |= {"far": np.array([14, 0, 12, 3, 3, 13, 1, 11, 7, 2, 12, 5])}
    sources = [re.sub("<Residual2?>", "z - y", rule) for rule in dict.fromkeys(grammar.RULES["Residual"])]
    z = np.cos(np.arange(12.0))
    written = jax.jit(lambda z: [eval(source, words.WRITTEN | data | {"z": z}) for source in sources])(z)
    for source, found in zip(sources, written, strict=True):
        np.testing.assert_allclose(
            found, eval(source, words.plain(np) | data | {"z": z}), atol=1e-13, err_msg=source
        )


@pytest.mark.parametrize(
    ("lie", "fault"),
    [
        ({}, None),
        ({"lower_bound": 1e-12}, "a lower bound above a value"),
        ({"gap": -1e-3}, "a gap that is negative or NaN"),
        ({"gap": 1.0}, "converged beyond the tolerance"),
        ({"objective": 1e-3}, "an objective that is not the function's"),
        ({"x": 1e-3 * np.eye(6)[0]}, "a gap below the true error"),
        ({"x": np.eye(6)[1]}, "a finite gap outside the constraint"),
        ({"slopes": np.eye(12)[0]}, "a wrong derivative"),
    ],
)
def test_the_judge_of_programs_finds_each_kind_of_lie(lie, fault):
    f, ordered = "w @ (z - y) ** 2", grammar.CONSTRAINTS[3]
    case = grammar.Case(0, f, None, "x @ x", ordered, "matrix", (12, 6), "grad", "float64", True)
    x = np.arange(6.0) / 8
    data = grammar.data(case, np.random.default_rng(0))
    # Targets at which the gradient vanishes at x.
    data["y"] = data["A"] @ x + np.linalg.lstsq(data["A"].T * data["w"], x)[0]
    least, slopes = float(program_judge.value(case, data, x)), (data["A"] @ x - data["y"]) ** 2
    true = program_judge.Claim(x, least, least - 1e-13, 1e-13, True, slopes)
    claim = true._replace(**{field: getattr(true, field) + change for field, change in lie.items()})
    found = program_judge.faults(case, data, [claim], x)
    assert fault in found if fault else not found
