"""The contract that every function keeps."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from function_table import TABLE, minimum

import jaxgap as jg
from jaxgap import calculus
from jaxgap.forms.form import Form
from jaxgap.forms.protocols import PROTOCOLS, Blockwise, Certifiable, Curvature, DualDomain, Dualisable
from jaxgap.functions.base import Resolved
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Layout
from jaxgap.proof.cuts import mix_splits

STEP = 0.8
each = pytest.mark.parametrize("name", TABLE)


@functools.cache
def case(name):
    """The function, its form, some points, their proxes, and the subgradients there."""
    h, _, shape = TABLE[name]
    points = np.random.default_rng(1).normal(size=(4, *shape)) * np.reshape(
        [2, 1, 0.1, 30], [4] + [1] * len(shape)
    )
    proxes = np.asarray(jax.jit(jax.vmap(lambda x: h.prox(x, STEP)))(points))
    return h, h.form(Layout.array(*shape)), points, proxes, (points - proxes) / STEP


def reference(name, point):
    x = cp.Variable(point.shape)
    x.value = point
    expression, constraints = TABLE[name][1](x)
    assert all(np.max(constraint.violation()) < 1e-12 for constraint in constraints)
    return float(getattr(expression, "value", expression))


@each
def test_value_and_prox_agree_with_cvxpy(name):
    h, _, points, proxes, _ = case(name)
    for point, p in zip(points[:3], proxes, strict=False):
        assert float(h(p)) == pytest.approx(reference(name, p), abs=1e-12)
        x = cp.Variable(point.shape)
        expression, constraints = TABLE[name][1](x)
        best = minimum(expression + cp.sum_squares(x - point) / (2 * STEP), constraints)
        assert float(h(p)) + np.sum((p - point) ** 2) / (2 * STEP) == pytest.approx(best, abs=1e-7)


@each
def test_fenchel_young_holds_with_equality_at_the_prox(name):
    h, _, _, proxes, slopes = case(name)
    values, conjugates = np.array([h(p) for p in proxes]), np.array([h.conjugate(u) for u in slopes])
    slack = values[:, None] + conjugates - proxes.reshape(4, -1) @ slopes.reshape(4, -1).T
    assert slack.min() > -1e-7
    np.testing.assert_allclose(np.diag(slack), 0, atol=1e-6)


@pytest.mark.parametrize(
    "name", [name for name, (h, _, s) in TABLE.items() if h.form(Layout.array(*s)).closed_form]
)
def test_moreau_identity_with_the_dual(name):
    h, form, points, proxes, slopes = case(name)
    if name in ("multinomial", "simplex"):
        with pytest.raises(ValueError, match="no exact conjugate"):
            form.dual()
        return
    u, value = jax.jit(lambda d, v: (p := d.prox(v, 1 / STEP), d.value(p)))(
        form.dual(), points[0].ravel() / STEP
    )
    np.testing.assert_allclose(u, slopes[0].ravel(), atol=1e-10)
    assert float(value) == pytest.approx(np.vdot(u, proxes[0]) - float(h(proxes[0])), abs=1e-9)


@jax.jit
def proofs(form, u, x, anchor):
    """A cut, the measure, and the ceiling after mixing a box around u with the anchor's slope."""
    box = lambda v: Inexact(v, 1e-14 * jnp.abs(v))
    witnesses = jax.lax.map(
        lambda pair: form.dual_split(box(pair[0]), pair[1]), (jnp.stack([anchor, u]), jnp.stack([0 * x, x]))
    )
    inside, target = (jax.tree.map(lambda leaf, i=i: leaf[i], witnesses) for i in (0, 1))
    t = DualDomain.of(form).max_feasible_step(inside, target, x)
    return form.cut(u, x), form.value_with_error(x), t, form.conjugate_bound(mix_splits(inside, target, t), x)


@pytest.mark.long_table
@each
def test_cuts_and_ceilings_are_true_and_tight(name):
    _, form, _, proxes, slopes = case(name)
    proxes, slopes = proxes.reshape(4, -1), slopes.reshape(4, -1)
    values = np.array([reference(name, p.reshape(TABLE[name][2])) for p in proxes])
    anchor, free = np.zeros(form.size), form.free()
    stray = np.random.default_rng(2).normal(size=form.size) * 5
    stray[free.coordinates] = 0
    if free.basis is not None:
        stray -= np.linalg.pinv(free.basis) @ free.basis @ stray
    for u in (slopes[0], stray):
        cut, measure, t, ceiling = proofs(form, u, proxes[0], anchor)
        assert abs(measure.value - values[0]) <= measure.error + 1e-15 * abs(values[0]) < 1e-10
        assert np.all(
            proxes @ cut.slope.value - np.abs(proxes) @ cut.slope.error - cut.offset <= values + 1e-13
        )
        assert np.all(proxes @ (t * u) - values <= ceiling + 1e-13)
        assert np.isfinite(ceiling) or not form.centred
        if u is not stray:
            exact = u @ proxes[0] - values[0]
            assert cut.offset == pytest.approx(exact, abs=1e-8)
            assert not form.centred or (t > 1 - 1e-8 and ceiling == pytest.approx(exact, abs=1e-7))


@each
def test_declared_traits(name):
    h, form, points, proxes, slopes = case(name)
    (p, q), (u, v) = proxes.reshape(4, -1)[:2], slopes.reshape(4, -1)[:2]
    at = lambda x: float(h(x.reshape(points[0].shape)))
    assert form.constrained or np.isfinite(h(points[3]))
    assert (u - v) @ (p - q) >= Curvature.of(form).strong_convexity() * np.sum((p - q) ** 2) - 1e-9
    if form.smooth:
        np.testing.assert_allclose(jax.jit(type(form).gradient)(form, p), u, atol=1e-10)
        assert form.smoothness() is None or np.linalg.norm(u - v) <= form.smoothness() * np.linalg.norm(p - q)
    if form.separable:
        prox, value, parameters = form.scalars()
        own = jax.tree.map(lambda leaf: leaf[2] if np.ndim(leaf) else leaf, parameters)
        assert jax.jit(prox)(points[0][2], STEP, own) == pytest.approx(p[2], abs=1e-12)
        change = jax.jit(lambda own: value(q[2], own) - value(p[2], own))(own)
        assert change == pytest.approx(at(np.where(np.arange(6) == 2, q, p)) - at(p), abs=1e-12)
    free = form.free()
    for direction in [*np.eye(form.size)[free.coordinates], *(() if free.basis is None else free.basis)]:
        assert at(p + 3 * direction) == pytest.approx(at(p), abs=1e-11)


@pytest.mark.parametrize(
    "name",
    ["logistic", "poisson", "multinomial", "huber", "l1, zero and infinite weights", "groups", "3-norm",
     "max-norm", "nuclear", "simplex", "tv + l1", "fused, sparse graph"],
)  # fmt: skip
def test_prox_has_derivatives_in_both_modes(name):
    _, form, points, _, _ = case(name)
    probe = np.arange(1.0, 7.0)
    move = lambda s, x: probe @ form.prox(x + s * np.cos(probe), STEP + s)
    slopes = compiled(lambda x: (jax.grad(move)(0.0, x), jax.jacfwd(move)(0.0, x)))
    moved = compiled(move)
    for x in (points[0].ravel(), np.zeros(6) + (name == "simplex") * probe / 7):
        difference = (moved(1e-5, x) - moved(-1e-5, x)) / 2e-5
        np.testing.assert_allclose(slopes(x), difference, atol=1e-5)


@pytest.mark.parametrize("size", [1, 40])
def test_sorted_prox_is_the_nearest_falling_sequence(size):
    rng = np.random.default_rng(4)
    levels = np.sort(rng.random(size))[::-1]
    points = np.stack([rng.normal(size=size), rng.integers(-2, 3, size), np.ones(size)])
    proxes = jax.vmap(jg.SortedL1(levels).prox)(points)
    for x, p in zip(points, proxes, strict=True):
        order = np.argsort(-abs(x))
        falling = scipy.optimize.isotonic_regression(abs(x)[order] - levels, increasing=False).x
        np.testing.assert_allclose(p[order], np.sign(x)[order] * np.maximum(falling, 0), atol=1e-14)


def descendants(cls):
    return [cls, *(each for child in cls.__subclasses__() for each in descendants(child))]


def test_a_form_takes_on_the_protocol_of_each_method_that_it_has():
    """Else callers, who ask for the protocol, would never see that method."""
    forms = [cls for cls in descendants(Form) if cls.__module__.startswith("jaxgap.")]
    old_traits = ("centred", "balanced")
    for protocol in PROTOCOLS:
        methods = [name for name in vars(protocol) if name[0] != "_" and name not in old_traits]
        offering = [cls for cls in forms if any(hasattr(cls, name) for name in methods)]
        assert [cls for cls in offering if not issubclass(cls, protocol)] == []


class Peak(Form):
    """The least that a form can be."""

    def __init__(self, size):
        self.size = size

    def value(self, x):
        return jnp.abs(x).max()

    def describe(self, x="x"):
        return f"max |{x}|"


def test_a_form_with_no_protocol_claims_nothing_and_is_solved_by_its_formula():
    y, layout = np.array([3.0, -1.0, 2.0]), Layout.array(3)
    for form in (Peak(3), calculus.scaled(2.0, Peak(3)), calculus.selected(Peak(2), np.arange(2), 3)):
        assert Certifiable.of(form).cut(y, y).offset == np.inf == Dualisable.of(form).conjugate(y)
        assert Blockwise.of(form).scalars() is None and Curvature.of(form).smoothness() is None
        with pytest.raises(ValueError, match="is not `Proximable`"):
            Resolved(form, layout).prox(y)
    solution = jg.solve(jg.Problem(jg.LeastSquares(y), 2 * Resolved(Peak(3), layout)))
    assert solution.converged and solution.lower_bound <= 4.25 <= solution.objective + 1e-12
