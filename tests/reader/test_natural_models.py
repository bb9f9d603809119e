"""Models as people write them, each judged by SciPy, and the bounds that they rest on."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
from jax import lax

import jaxgap as jg
from jaxgap.blackbox import probes
from jaxgap.certificates import redundancy
from jaxgap.conic import convexity
from jaxgap.conic.smooth import SmoothBlocks
from jaxgap.numerics import loop_error
from jaxgap.numerics.invariance import drift
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.running_error import measured
from jaxgap.proof.conic.program import SmoothTerm

BOTH_DTYPES = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])


def assert_true_and_tight(solution, objective, minimum):
    """`objective` is the judge's value at the solution's params, and `minimum` the least that it found."""
    assert solution.converged
    assert float(solution.lower_bound) <= minimum
    assert objective - minimum <= float(solution.gap) <= 1e-5 * minimum


def in_float64(array):
    return np.asarray(array, np.float64)


# Control of an undamped system.

STEPS = 40
LIMIT = 0.5
START = 2 * np.random.default_rng(0).normal(size=12)
PUSH = 0.5 * np.eye(12)[:, [6, 8, 11]]
ROTATION = np.linalg.qr(np.random.default_rng(1).normal(size=(12, 12)))[0]
SPRINGS = 25 * (2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1))
OSCILLATORS = scipy.linalg.expm(0.5 * np.block([[0 * SPRINGS, np.eye(6)], [-SPRINGS, 0 * SPRINGS]]))


def cost_in_the_carry(A, u):
    def step(carry, push):
        x = A @ carry[0] + PUSH @ push
        return (x, carry[1] + x @ x + 0.1 * push @ push), None

    return lax.scan(step, (jnp.asarray(START), 0.0), u)[0][1]


def cost_of_the_states(A, u):
    states = lax.scan(lambda x, push: (A @ x + PUSH @ push,) * 2, jnp.asarray(START), u)[1]
    return jnp.sum(states**2) + 0.1 * jnp.sum(u**2)


def within_limits(u):
    return jnp.where(jnp.all(jnp.abs(u) <= LIMIT), 0.0, jnp.inf)


def as_least_squares(A):
    """The M and the b for which the cost is ‖Mu − b‖²."""
    powers = [np.linalg.matrix_power(A, k) for k in range(STEPS + 1)]
    responses = [[(j <= k) * powers[abs(k - j)] @ PUSH for j in range(STEPS)] for k in range(STEPS)]
    M = np.vstack([np.block(responses), 0.1**0.5 * np.eye(3 * STEPS)])
    return M, -np.concatenate([*(power @ START for power in powers[1:]), np.zeros(3 * STEPS)])


@pytest.mark.parametrize(
    ("x64", "A", "cost", "box"),
    [
        (True, ROTATION, cost_in_the_carry, jg.Box(-LIMIT, LIMIT)),
        (False, OSCILLATORS, cost_of_the_states, within_limits),
    ],
    ids=["rotation", "oscillators in float32"],
)
def test_control_of_an_undamped_system(x64, A, cost, box):
    with jax.enable_x64(x64):
        solution = jg.solve(jg.Problem(lambda u: cost(A, u), box, like=jnp.zeros((STEPS, 3))))
    M, b = as_least_squares(A)
    best = scipy.optimize.lsq_linear(M, b, (-LIMIT, LIMIT), method="bvls", tol=1e-14)
    assert best.active_mask.any()
    objective = np.sum((M @ in_float64(solution.params).ravel() - b) ** 2)
    assert_true_and_tight(solution, objective, 2 * best.cost)


def exact_states(matrices, start, pushes):
    """The states of x ← Ax + push, to 60 digits."""
    with mpmath.workdps(60):
        x = mpmath.matrix(start.tolist())
        states = []
        for A, push in zip(matrices, pushes, strict=True):
            x = mpmath.matrix(A.tolist()) * x + mpmath.matrix(push.tolist())
            states.append(list(x))
    return np.array(states)


@BOTH_DTYPES
@pytest.mark.parametrize("reverse", [False, True])
def test_the_error_of_an_affine_loop_is_true_and_grows_slowly(x64, reverse):
    """The state is in two arrays, the matrix changes at each turn, and float32 rounds the data too."""
    rng = np.random.default_rng(2)
    matrices = np.linalg.qr(rng.normal(size=(60, 12, 12)))[0]
    pushes = rng.normal(size=(60, 12)).astype(np.float32)

    def step(carry, data):
        x = data[0] @ jnp.concatenate(carry) + data[1]
        return (x[:5], x[5:]), x

    def states(pushes):
        return lax.scan(step, (START[:5], START[5:]), (matrices, pushes), reverse=reverse)[1]

    with jax.enable_x64(x64):
        value, error = measured(states, Inexact.exact(jnp.asarray(pushes, float)))
    order = slice(None, None, -1 if reverse else 1)
    truth = exact_states(matrices[order], START, pushes[order])[order]
    assert np.all(abs(in_float64(value) - truth) <= in_float64(error))
    assert in_float64(error).max() < 1e5 * np.finfo(value.dtype).eps


@pytest.mark.parametrize("A", [ROTATION, OSCILLATORS, 1.2 * ROTATION, np.roll(np.eye(12), 1, 0) / 2 + 0.1])
def test_the_error_of_an_affine_loop_covers_the_worst_inputs(A):
    """With inputs known to within 1, entry i of the last state can be off by Σₖ Σⱼ |Aᵏ|ᵢⱼ."""

    def last(start, pushes):
        return lax.scan(lambda x, push: (A @ x + push, None), start, pushes)[0]

    boxes = [Inexact(jnp.ones(shape), jnp.ones(shape)) for shape in (12, (STEPS, 12))]
    worst = sum(abs(np.linalg.matrix_power(A, k)).sum(axis=1) for k in range(STEPS + 1))
    error = measured(last, *boxes).error
    assert np.all(worst <= error) and np.all(error <= 8 * worst)


def test_the_error_of_an_affine_loop_covers_an_inexact_matrix():
    def last(A, start):
        return lax.scan(lambda x, _: (A @ x, None), start, length=10)[0]

    A = Inexact(jnp.full((2, 2), 0.5), jnp.full((2, 2), 0.25))
    error = measured(last, A, Inexact(jnp.zeros(2), jnp.ones(2))).error
    assert np.all(error >= 1.5**10)


@pytest.mark.parametrize(
    "turn",
    [lambda x: x * x[::-1], lambda x: jnp.maximum(-8 * x, 0) ** 2, lambda x: 3 * jnp.tanh(x[::-1])],
    ids=["product", "kink", "saturation"],
)
def test_a_loop_that_is_not_affine_is_not_taken_for_one(turn):
    def last(start):
        return lax.scan(lambda x, _: (turn(x), None), start, length=2)[0]

    value, error = measured(last, Inexact(jnp.zeros(2), jnp.full(2, 1e-3)))
    assert np.all(abs(last(jnp.full(2, -1e-3)) - value) <= error)


def test_rounding_does_not_shrink_an_ellipsoid(float32):
    """A thin ellipsoid, seen along its thin side, cancels in every product."""
    rng = np.random.default_rng(3)
    for _ in range(20):
        long = rng.integers(1000, 4000, 2).astype(np.float32)
        transition = np.float32([[long[1], -long[0]]] * 2) * np.float32(1 + 1e-6 * rng.normal(size=(2, 2)))
        thin = loop_error._Ellipsoid(jnp.outer(long, long), jnp.ones(()))
        turned = thin.turned(jnp.asarray(transition), jnp.zeros(2))
        assert np.all(np.diag(turned.shape) >= (in_float64(transition) @ in_float64(long)) ** 2)


# A softmax with a free bias.

FEATURES = np.random.default_rng(4).normal(size=(60, 4))
LABELS = np.argmax(FEATURES[:, :3] + np.random.default_rng(5).gumbel(size=(60, 3)), axis=1)
ONE_HOT = np.eye(3)[LABELS]
SOFT = np.random.default_rng(6).dirichlet(np.ones(3), 60)
CLASS_WEIGHTS = np.array([0.5, 1.3, 2.1])[LABELS]
LAYER = nn.Dense(3)

# Each loss of the logits z is −⟨targets, log_softmax(z)⟩ / 60.
SOFTMAXES = {
    "integer labels": (lambda z: optax.softmax_cross_entropy_with_integer_labels(z, LABELS).mean(), ONE_HOT),
    "soft targets": (lambda z: optax.softmax_cross_entropy(z, SOFT).mean(), SOFT),
    "label smoothing": (
        lambda z: optax.softmax_cross_entropy(z, optax.smooth_labels(ONE_HOT, 0.1)).mean(),
        0.9 * ONE_HOT + 0.1 / 3,
    ),
    "class weights": (
        lambda z: CLASS_WEIGHTS @ (jax.nn.logsumexp(z, 1) - jnp.sum(ONE_HOT * z, 1)) / 60,
        CLASS_WEIGHTS[:, None] * ONE_HOT,
    ),
    "logsumexp": (lambda z: jax.nn.logsumexp(z, 1).mean() - z[np.arange(60), LABELS].mean(), ONE_HOT),
    "log_softmax": (
        lambda z: -jnp.take_along_axis(jax.nn.log_softmax(z), LABELS[:, None], 1).mean(),
        ONE_HOT,
    ),
}


def layer_problem(loss):
    def objective(params):
        return loss(LAYER.apply(params, FEATURES)) + 0.01 * jnp.sum(params["params"]["kernel"] ** 2)

    return jg.Problem(objective, None, like={"params": {"kernel": jnp.zeros((4, 3)), "bias": jnp.zeros(3)}})


@pytest.mark.parametrize(("x64", "name"), [(True, "class weights"), (False, "integer labels")])
def test_a_ridge_softmax_with_a_free_bias(x64, name):
    loss, targets = SOFTMAXES[name]
    with jax.enable_x64(x64):
        solution = jg.solve(layer_problem(loss))

    def judge(x):
        logits = FEATURES @ x[3:].reshape(4, 3) + x[:3]
        return -np.sum(targets * scipy.special.log_softmax(logits, 1)) / 60 + 0.01 * x[3:] @ x[3:]

    found = np.concatenate([in_float64(leaf).ravel() for leaf in jax.tree.leaves(solution.params)])
    best = scipy.optimize.minimize(judge, np.zeros(15), jac="3-point", tol=1e-10)
    assert_true_and_tight(solution, judge(found), best.fun)


@pytest.mark.parametrize("name", SOFTMAXES)
def test_the_flat_direction_of_the_bias_is_found(name):
    assert layer_problem(SOFTMAXES[name][0]).model.redundancy.spare.array.tolist() == [2]


def against_targets(z, targets):
    return jnp.mean(jax.nn.logsumexp(z, 1) - jnp.sum(targets * z, 1))


def test_targets_that_sum_to_1_up_to_rounding_leave_a_flat_direction_on_an_assumption():
    nearly = layer_problem(lambda z: against_targets(z, SOFT))
    assert nearly.model.redundancy.spare.array.tolist() == [2]
    assert any("taken as zero" in line for line in jg.solve(nearly).assumptions)
    assert "taken as zero" not in layer_problem(lambda z: against_targets(z, ONE_HOT)).explain()


NOT_FLAT = {
    "targets that miss 1 by more than rounding": lambda z: against_targets(z, SOFT + 1e-13),
    "two temperatures": lambda z: jnp.mean(jax.nn.logsumexp(z / 2, 1) - jnp.sum(ONE_HOT * (z / 3), 1)),
    "a slight tilt": lambda z: SOFTMAXES["logsumexp"][0](z) + 1e-20 * z.sum(),
    "a reference class": lambda z: jnp.mean(jnp.logaddexp(jax.nn.logsumexp(z, 1), 0) - (ONE_HOT * z).sum(1)),
}


@pytest.mark.parametrize("name", NOT_FLAT)
def test_a_bias_that_matters_is_not_left_out(name):
    assert layer_problem(NOT_FLAT[name]).model.redundancy is None


def test_a_flat_direction_is_checked_against_the_present_numbers():
    model = layer_problem(SOFTMAXES["class weights"][0]).model

    def doubled(leaf):
        return 2 * leaf if np.array_equal(leaf, ONE_HOT) else leaf

    holds = jax.jit(redundancy.holds)
    assert holds(model)
    assert not holds(model.replace(written=jax.tree.map(doubled, model.written)))


@pytest.mark.parametrize(
    ("function", "rate"),
    [
        (lambda z: z[1:].mean() + jnp.sin(z[0]), 1.0),
        (lambda z: jnp.where(z[0] > 0, z[1:].sum(), 0), np.nan),
        (lambda z: z[1:].sum() / 5, np.nan),
        (lambda z: jax.nn.log_softmax(z[1:] / 2.5)[0], 0.0),
        (lambda z: jax.nn.logsumexp(3 * z[1:]) - z[1], 2.0),
        (lambda z: jnp.log(jnp.exp(2 * z[1]) + jnp.exp(z[2])), np.nan),
        (lambda z: 0.3 * jnp.diff(z[1:]).sum() / 7, 0.0),
        (lambda z: np.array([0.1, 0.2, -0.30000000000000004]) @ z[1:], np.nan),
    ],
)
def test_a_rate_is_exact_or_nan(function, rate):
    np.testing.assert_equal(float(drift(function, np.array([0.0, 1, 1, 1]))), rate)


# An ordinal logit.

SCORES = FEATURES[:, :2] @ [1.0, -2.0] + np.random.default_rng(7).logistic(size=60)
GRADES = np.searchsorted([-1.0, 0.0, 1.5], SCORES)


def with_infinite_cuts(cuts, scores):
    cuts = jnp.concatenate([jnp.array([-jnp.inf]), cuts, jnp.array([jnp.inf])])
    return jnp.diff(jax.nn.sigmoid(cuts - scores[:, None]))


def padded(cuts, scores):
    return jnp.diff(jax.nn.sigmoid(cuts - scores[:, None]), prepend=0.0, append=1.0)


@BOTH_DTYPES
@pytest.mark.parametrize("probabilities", [with_infinite_cuts, padded])
def test_an_ordinal_logit(x64, probabilities):
    def loss(x):
        return -jnp.log(probabilities(x[:3], FEATURES[:, :2] @ x[3:])[np.arange(60), GRADES]).sum()

    def ordered(x):
        return jnp.where(jnp.all(jnp.diff(x[:3]) >= 0), 0.0, jnp.inf)

    def judge(x):
        cuts = np.array([-np.inf, *x[:3], np.inf])
        upper, lower = scipy.special.expit(cuts[[GRADES + 1, GRADES]] - FEATURES[:, :2] @ x[3:])
        return -np.log(np.maximum(upper - lower, 1e-300)).sum()

    start = np.array([-1.0, 0, 1, 0, 0])
    with jax.enable_x64(x64):
        solution = jg.solve(jg.Problem(loss, ordered, like=start))
    best = scipy.optimize.minimize(judge, start, jac="3-point", tol=1e-10)
    assert_true_and_tight(solution, judge(in_float64(solution.params)), best.fun)


def test_cancellation_refutes_nothing_and_concavity_does():
    @jax.tree_util.Partial
    def terms(z):
        return jnp.stack([-jnp.log(1 - jax.nn.sigmoid(z[0])), -(z[0] ** 2)])

    seems_concave = []
    for start in np.arange(30.0, 34.0, 0.25):
        points = start + np.array([[0.0], [0.5], [1.0]])
        near, middle, far = (terms(point)[0] for point in points)
        seems_concave.append(middle - (near + far) / 2 > 1e-4)
        assert probes.is_above_chord(terms, points).tolist() == [False, True]
        assert probes.is_below_tangent(terms, points[0], points[2]).tolist() == [False, True]
    assert any(seems_concave)


@pytest.mark.parametrize(("bend", "is_concave"), [(1.0, False), (-1.0, True)])
def test_the_cone_route_still_refutes_a_concave_block(bend, is_concave):
    function = Program(lambda z: bend * jnp.cosh(z), jnp.zeros(2))
    identity = Matrix.of(np.arange(2), np.arange(2), Inexact.exact(np.ones(2)), 2)
    blocks = SmoothBlocks(SmoothTerm(function, identity, np.arange(2), np.arange(2)), np.ones(2, bool))

    def bends(weights):
        return convexity.bends_down(blocks, np.zeros(2), weights, (np.full(2, -2.0), np.full(2, 2.0)))

    assert bends(np.ones(2)) == is_concave
    assert jax.jit(bends)(np.ones(2)) == is_concave
