"""Convexity is proved where it can be, never where it fails, and probed elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
from jax.scipy import special
from judges import in_numpy
from spellings import LOSSES, PENALTIES, A, D, N, bits, counts, norm, signs, y

import jaxgap as jg
from jaxgap.blackbox import probes
from jaxgap.blackbox.bisection import Terms
from jaxgap.blackbox.oracle import oracles
from jaxgap.blackbox.tracing import trace_value
from jaxgap.graph.building import Graph
from jaxgap.numerics import vocabulary
from jaxgap.numerics.tree import Layout
from jaxgap.reader.convexity import Prover
from jaxgap.reader.matching import Matching

classes = np.arange(10) % 3
at_risk = y[None, :] >= y[:, None]
sigmoid = jax.nn.sigmoid


def is_proved(fn, size=D):
    with np.errstate(all="ignore"):
        output = Graph(trace_value(fn, "f", Layout.array(size)), size, ignores_rules=True).output
        return bool(Prover(Matching(output), [output]).whole.is_convex)


def form_of(fn, name="f"):
    return jg.Custom(fn).replace(name=name).form(Layout.array(D))


def entrywise(**terms):
    return {name: lambda z, term=term: jnp.sum(term(z)) for name, term in terms.items()}


CONVEX = {
    "softmax": lambda z: optax.softmax_cross_entropy_with_integer_labels(z.reshape(10, 3), classes).mean(),
    "log softmax": lambda z: -jnp.sum(np.eye(3)[classes] * jax.nn.log_softmax(z.reshape(10, 3))),
    "cox": lambda z: jnp.sum(jnp.log(at_risk @ jnp.exp(z)) - z),
    "cox by cumsum": lambda z: jnp.sum(jnp.log(jnp.cumsum(jnp.exp(z))) - z),
    "risk": lambda z: jnp.sqrt(z @ (A @ A.T) @ z),
    "variance": jnp.var,
    "squared norm": lambda z: norm(z, 1) ** 2,
    "polytope": lambda z: jnp.where(jnp.all(A.T @ z <= 1) & (z.sum() == 1), z @ z, jnp.inf),
    **entrywise(
        pseudo_huber=lambda z: jnp.sqrt(1 + (z - y) ** 2),
        log_cosh=lambda z: jnp.log(jnp.cosh(z - y)),
        cross_entropy=lambda z: -bits * jnp.log(sigmoid(z)) - (1 - bits) * jnp.log(1 - sigmoid(z)),
        reciprocal=lambda z: -jnp.log(1 / (1 + jnp.exp(-signs * z))),
        weighted_huber=lambda z: (
            counts * jnp.where(abs(z - y) < 1.3, (z - y) ** 2, 2.6 * abs(z - y) - 1.3**2)
        ),
        expectile=lambda z: jnp.abs(0.3 - (y - z < 0)) * (y - z) ** 2,
        divergence=lambda z: z * jnp.log(z / (1 + y * y)),
        entropy=lambda z: -special.entr(z),
        fair=lambda z: abs(z - y) - jnp.log1p(abs(z - y)),
        ripple=lambda z: z * z + jnp.cos(z),
        outweighed=lambda z: z * z + jnp.log1p(z * z),
    ),
}

NOT_CONVEX = {
    "factors": lambda z: jnp.sum((jnp.outer(z[:15], z[15:]) - 1) ** 2),
    "softmax of the wrong sign": lambda z: jnp.sum(jax.nn.log_softmax(z)),
    "shift along the other axis": lambda z: jnp.sum(
        jnp.log(jnp.exp((Z := z[:25].reshape(5, 5)) - Z.max(1)).sum(1)) + Z.max(1)
    ),
    "indefinite": lambda z: z @ (A @ A.T - 1e-6 * np.eye(D)) @ z,
    "root of a shifted square": lambda z: jnp.sqrt((z - 1) @ (A @ A.T) @ (z + 1)),
    "outside a ball": lambda z: jnp.where(z @ z >= 1, 0, jnp.inf),
    "product of norms": lambda z: norm(z[:15]) * norm(z[15:]),
    **entrywise(
        cauchy=lambda z: jnp.log1p((z - y) ** 2),
        cusp=lambda z: -jnp.sqrt(abs(z)),
        pole=lambda z: 1 / z,
        even_pole=lambda z: z**-2,
        absorbed_kink=lambda z: jnp.maximum(-2 * z - 1, z - 1) ** 1.5,
        flat_with_a_hole=lambda z: jnp.minimum(jnp.cosh(jnp.log(z * z - 1)), 0.5),
        cube=lambda z: z**3,
        hole=lambda z: (z * z - 1) ** 1.5,
        two_barriers=lambda z: -jnp.log(abs(z)),
        spike=lambda z: jnp.where(z == 2, 5.0, z * z),
        unbounded=lambda z: jnp.where(z < 0, -jnp.inf, z * z),
        broken_huber=lambda z: jnp.where(abs(z) < 1, z * z / 2, abs(z) - 0.5 + 1e-9),
        soft_huber=lambda z: jnp.where(abs(z) < 1, z * z / 2, (1 - 1e-9) * (abs(z) - 1) + 0.5),
        capped_far_out=lambda z: jnp.minimum(z * z, 1e30),
        narrow_dip=lambda z: z * z - 1e-3 * jnp.exp(-(((z - 77) / 0.01) ** 2)),
        one_weight=lambda z: np.where(np.arange(D) == 7, -1e-9, 1) * jnp.exp(z),
        ripple=lambda z: z * z + 2.01 * jnp.cos(z),
        mirrored_entropy=lambda z: z * jnp.log(-z),
        hidden=lambda z: jax.lax.stop_gradient(z) * z,
    ),
}


def test_the_usual_spellings_are_proved():
    spelled = [
        (name, s.fn, size) for table, size in ((PENALTIES, N), (LOSSES, D)) for name, s in table.items()
    ]
    cases = spelled + [(name, fn, D) for name, fn in CONVEX.items()]
    # The nuclear norm is a closed form, which needs no proof.
    assert [name for name, fn, size in cases if not is_proved(fn, size)] == ["nuclear"]


def test_nothing_false_is_proved():
    assert [name for name, fn in NOT_CONVEX.items() if is_proved(fn)] == []


def random_formula(rng, depth, xp):
    if depth == 0:
        a, b = rng.choice([-2.0, -1.0, 0.5, 1.0], 2)
        return lambda t: a * t + b
    u, v = random_formula(rng, depth - 1, xp), random_formula(rng, rng.integers(depth), xp)
    c = rng.choice([-1.0, 0.5, 1.0, 2.0])
    formulas = [
        lambda t: u(t) + v(t),
        lambda t: u(t) - c * v(t),
        lambda t: u(t) * v(t),
        lambda t: u(t) / v(t),
        lambda t: xp.maximum(u(t), v(t)),
        lambda t: xp.minimum(u(t), c),
        lambda t: xp.where(v(t) > c, u(t), c * t),
        lambda t: xp.abs(u(t)),
        lambda t: u(t) ** 2,
        lambda t: u(t) ** (c + 1.5),
        lambda t: xp.sqrt(u(t)),
        lambda t: xp.exp(u(t)),
        lambda t: -xp.log(u(t)),
        lambda t: xp.log1p(u(t)),
        lambda t: xp.logaddexp(u(t), v(t)),
        lambda t: xp.cosh(u(t)),
        lambda t: xp.tanh(u(t)),
    ]
    return formulas[rng.integers(len(formulas))]


@np.errstate(all="ignore")
def is_convex_on_a_grid(formula):
    values = formula(np.linspace(-6, 6, 4001, dtype=np.longdouble) + 1e-4)
    inside = np.flatnonzero(np.abs(values) < 1e100)
    if len(inside) < 3:
        return True
    values = values[inside[0] : inside[-1] + 1]
    return bool(np.all(np.diff(values, 2) >= -1e-12 * (1 + np.abs(values[1:-1]))))


def test_random_formulas_that_are_proved_have_no_negative_second_difference():
    proved = convex = 0
    for seed in range(250):
        traced, plain = (random_formula(np.random.default_rng(seed), 1 + seed % 3, xp) for xp in (jnp, np))
        claim, truth = is_proved(lambda z, traced=traced: traced(z).sum(), 2), is_convex_on_a_grid(plain)
        assert truth or not claim, seed
        proved, convex = proved + claim, convex + truth
    assert proved > 0.75 * convex > 50


def test_a_proved_loss_is_read_with_no_probe(monkeypatch):
    monkeypatch.setattr(probes, "concretely", None)
    monkeypatch.setattr("jaxgap.lowering.forms.formulas.sample_domain", None)
    spelled = [LOSSES[name].fn for name in ("poisson", "huber", "logistic_with_kinks")]
    for fn in (CONVEX["cox"], CONVEX["log_cosh"], lambda z: jnp.sum(jax.nn.relu(1 - z) ** 2), *spelled):
        form = form_of(fn)
        assert form.smooth and "convexity proved" in form.route() and form.assumptions() == []


def test_a_probed_loss_says_so():
    (line,) = form_of(lambda z: jnp.sum(z * jnp.arctan(z) + z * z)).assumptions()
    assert "convexity assumed after probes" in line


def test_a_dip_that_probes_would_miss_is_refused():
    with pytest.raises(ValueError, match="f is not convex"):
        form_of(
            lambda z: jnp.sum(jnp.log1p((1e3 * (z - y - 1e6)) ** 2) + 1e-3 * jnp.abs(1e3 * (z - y - 1e6)))
        )


def test_a_traced_weight_of_the_wrong_sign_voids_the_proof():
    def value(weights):
        form = form_of(lambda z: -jnp.sum(weights * jnp.log(sigmoid(z))))
        assert all(oracle.proved for oracle in oracles(form))
        return form.value(y)

    values = jax.jit(jax.vmap(value))(np.stack([counts, np.where(np.arange(D) == 7, -1e-9, counts)]))
    assert values[0] == pytest.approx(counts @ np.logaddexp(0, -y)) and np.isnan(values[1])


def test_the_cauchy_loss_gets_no_bound_under_jit():
    def certificate(y):
        return jg.certify(jg.Problem(lambda z: jnp.log1p((z - y) ** 2).sum(), jg.Ridge(1e-3), like=y), y)

    found = jax.jit(certificate)(y)
    assert found.status == jg.Status.CONTRADICTED and found.lower_bound == -np.inf and found.objective > 0


def test_a_saddle_is_found_at_the_point_and_a_minimum_is_left_alone():
    def loss(z):
        return jnp.sum((jnp.outer(z[:15], z[15:]) - np.outer(y[:15], y[15:])) ** 2) + 0.01 * z @ z

    with pytest.raises(ValueError, match="f is not convex"):
        form_of(loss)
    crosses = jax.jit(probes.crosses_tangent)
    convex = form_of(CONVEX["cox"])
    assert crosses(convex.replace(program=trace_value(loss, "f", Layout.array(D))), np.zeros(D))
    assert not any(crosses(convex, scale * y) for scale in (0.0, 1e-9, 1.0, 30.0))


def test_a_function_of_positive_definite_matrices_is_not_refused():
    form = form_of(lambda z: -jnp.linalg.slogdet(z[:25].reshape(5, 5))[1], "g")
    assert not any(oracle.proved for oracle in oracles(form)) and oracles(form)


def log_bessel(t):
    return np.log(scipy.special.i0e(t)) + np.abs(t)


@pytest.mark.parametrize(
    ("role", "term", "plain"),
    [
        ("loss", lambda t: jnp.log(special.i0(t)), log_bessel),
        ("penalty", lambda t: jnp.log(special.i0(t)), log_bessel),
        (
            "penalty",
            lambda t: jnp.log(special.i0e(t - 1)) + 2 * abs(t - 1),
            lambda t: log_bessel(t - 1) + abs(t - 1),
        ),
    ],
)
def test_a_bessel_function_is_not_refused_for_the_kinks_in_its_formula(term, plain, role):
    h, targets = lambda t: jnp.sum(term(t)), np.array([0.0, 0.3, 1.2, -2.0])
    pair = (h, jg.Ridge(1.0).shift(targets)) if role == "loss" else (jg.LeastSquares(targets), h)
    solution = jg.solve(jg.Problem(*pair, like=targets))
    least = 0.0
    for target in targets:
        objective = lambda t, target=target: plain(t) + (t - target) ** 2 / 2
        least += min(objective(1.0), scipy.optimize.minimize_scalar(objective, tol=1e-12).fun)
    assert solution.converged and least - 1e-5 <= solution.lower_bound <= least


def test_no_scalar_function_hides_a_kink_from_the_one_sided_slopes():
    """A wrong slope would refute a convex function. Each is compared with a difference to that side."""
    names = sorted(
        name for name in vocabulary.ELEMENTARY - {"atan2", "integer_pow", "pow"} if hasattr(jax.lax, name)
    )
    t, side, step = np.repeat([-1.0, 0.0, 1.0], 2), np.tile([-1.0, 1.0], 3), 1e-7
    for name in names:
        terms = Terms(getattr(jax.lax, name), [], [])
        run = lambda t, side, terms=terms: (
            terms.limit(t, side),
            terms.value(t),
            terms.value(t + side * step),
        )
        limit, here, there = in_numpy(run, t, side)
        usable = np.isfinite([limit.slope, here, there]).all(axis=0)
        difference = side[usable] * (there[usable] - here[usable]) / step
        np.testing.assert_allclose(limit.slope[usable], difference, atol=1e-5, err_msg=name)
