"""Inverse problems whose bound comes from the dual iterates of `PrimalDual`, judged by CVXPY."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.optimize
from judges import optimum

import jaxgap as jg
from jaxgap.certificates.by_terms import by_terms
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.normwise_error import measured_in_norm
from jaxgap.numerics.rounding import Inexact
from jaxgap.proof.conjugates.right_inverses import Frame, Unproved
from jaxgap.proof.cuts import Aim
from jaxgap.proof.fenchel.free import FreeBlock
from jaxgap.proof.fenchel.hull import Stencil, surround
from jaxgap.proof.fenchel.pulled import PulledCuts, parted
from jaxgap.solvers.primal_dual import slopes_near

SIDE = 8
RNG = np.random.default_rng(0)
IMAGE = np.kron([[0.0, 0.9], [0.4, 0.6]], np.ones((4, 4)))
NOISE = RNG.normal(size=IMAGE.shape)
MASK = RNG.random(IMAGE.shape) < 0.6


def blur(x):
    rows, columns = (np.cos(np.pi * np.fft.fftfreq(length)) ** 2 for length in x.shape)
    return jnp.fft.irfft2(jnp.fft.rfft2(x) * np.outer(rows, columns)[:, : x.shape[1] // 2 + 1], s=x.shape)


def differences(x):
    return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, axis=1, append=x[:, -1:])])


def variation(x):
    return jnp.sqrt(jnp.sum(differences(x) ** 2, axis=0)).sum()


def matrix_of(linear, shape):
    return np.asarray(jax.jacfwd(linear)(np.zeros(shape))).reshape(-1, np.prod(shape))


def isotropic(x):
    return cp.sum(cp.norm(cp.reshape(matrix_of(differences, IMAGE.shape) @ x, (2, -1), order="C"), axis=0))


def along(x, shape, axes):
    return sum(cp.norm1(matrix_of(functools.partial(jnp.diff, axis=a), shape) @ x) for a in axes)


def non_negative(x):
    return jnp.where(jnp.all(x >= 0), 0.0, jnp.inf)


class Case(NamedTuple):
    f: Callable
    g: Callable
    A: Callable
    peer: Callable
    """The objective in CVXPY, of z and x."""
    shape: tuple = IMAGE.shape

    def problem(self):
        return jg.Problem(self.f, self.g, self.A, like=np.zeros(self.shape))

    def minimum(self):
        A = matrix_of(self.A, self.shape)
        return optimum(lambda x: self.peer(A @ x, x), A.shape[1])[0]


BLURRED = IMAGE + 0.05 * NOISE
COUNTS = RNG.poisson(8 * IMAGE + 0.1).astype(float)
"""A quarter of them are zero, where the loss is a line with no least value."""
SLICES = RNG.normal(size=(3, 4, 2))
COLOURS = RNG.random((4, 4, 3))

CASES = {
    "deblurring": Case(
        lambda z: jnp.sum((z - BLURRED) ** 2) / 2,
        lambda x: 0.02 * variation(x),
        blur,
        lambda z, x: cp.sum_squares(z - BLURRED.ravel()) / 2 + 0.02 * isotropic(x),
    ),
    "photon counts": Case(
        lambda z: jnp.sum(z - COUNTS * jnp.log(z + 0.1)),
        lambda x: 0.2 * variation(x) + non_negative(x),
        blur,
        lambda z, x: (
            cp.sum(z)
            - COUNTS.ravel() @ cp.log(z + 0.1)
            + 0.2 * isotropic(x)
            + cp.transforms.indicator([x >= 0])
        ),
    ),
    "a volume in a box, from pairs of voxels": Case(
        jg.LeastSquares(SLICES),
        jg.TotalVariation(0.1) + jg.Box(-0.5, 0.5),
        lambda x: x[..., ::2] + x[..., 1::2],
        lambda z, x: (
            cp.sum_squares(z - SLICES.ravel()) / 2
            + 0.1 * along(x, (3, 4, 4), range(3))
            + cp.transforms.indicator([cp.abs(x) <= 0.5])
        ),
        (3, 4, 4),
    ),
    "three channels with outliers and holes": Case(
        lambda z: jnp.abs(z - COLOURS[MASK[:4, :4]]).sum(),
        lambda x: 0.3 * (jnp.abs(jnp.diff(x, axis=0)).sum() + jnp.abs(jnp.diff(x, axis=1)).sum()),
        lambda x: x[MASK[:4, :4]],
        lambda z, x: cp.norm1(z - COLOURS[MASK[:4, :4]].ravel()) + 0.3 * along(x, COLOURS.shape, range(2)),
        COLOURS.shape,
    ),
}


@pytest.mark.long_table
@pytest.mark.parametrize("name", CASES)
def test_the_bound_is_true_and_tight(name):
    minimum = CASES[name].minimum()
    solution = jg.solve(CASES[name].problem(), jg.PrimalDual(), rtol=1e-6, max_steps=500)
    assert solution.converged and solution.lower_bound <= minimum + 2e-8 * abs(minimum)
    assert solution.objective == pytest.approx(minimum, rel=1.1e-6)


@pytest.mark.long_table
@pytest.mark.parametrize("name", ["deblurring", "photon counts"])
def test_corrupted_slopes_only_loosen_the_bound(name, always_compiled):
    minimum = CASES[name].minimum()
    model = CASES[name].problem().with_evidence().model
    x = IMAGE.ravel()
    leaves, structure = jax.tree.flatten(slopes_near(model, x))
    examine = compiled(by_terms)

    def bound_with(place, change):
        changed = [change(np.asarray(leaf)) if i == place else leaf for i, leaf in enumerate(leaves)]
        return examine(model, x, structure.unflatten(changed)).bound.value

    assert bound_with(None, None) == pytest.approx(minimum, rel=1e-5)
    changes = [functools.partial(np.multiply, factor) for factor in (1.001, 0.999, 0, -1, 3, 1e300, np.nan)]
    changes += [functools.partial(np.add, shift) for shift in (1e-6, -1e-3, 0.1, -0.1)]
    for place in range(len(leaves)):
        assert all(bound_with(place, change) <= minimum + 2e-8 * abs(minimum) for change in changes)


def test_a_mean_that_the_operator_hardly_sees_is_not_taken_for_flat():
    """The minimum is 0, at the constant 1e17. At zero the residual along the constants is only rounding."""
    problem = jg.Problem(
        jg.LeastSquares(np.ones(IMAGE.shape)),
        jg.TotalVariation(1.0),
        lambda x: (x - jnp.roll(x, 1, axis=0)) + 1e-17 * x,
        like=0 * IMAGE,
    )
    with pytest.warns(jg.ConvergenceWarning):
        assert jg.solve(problem, jg.PrimalDual(), max_steps=10).lower_bound <= 0


@pytest.mark.parametrize("offset, spread, is_admissible", [(0, 1, True), (0, 0, False), (1, 0.1, False)])
def test_only_cuts_on_both_sides_of_a_zero_residual_are_admissible(offset, spread, is_admissible):
    """For ½‖z‖² the slope is the point, and along the constants the residual is its sum."""
    model = jg.Problem(jg.LeastSquares(np.zeros(4)), jg.TotalVariation(1.0)).model
    block = FreeBlock(model.g, model.A, model.g.free(), None)

    def aim(residual):
        return Aim(np.array([1.0, -2.0, 3.0, -2.0]) + offset + spread * residual / 4)

    @compiled
    def admissible(distance):
        cuts = PulledCuts(model.f, model.A, block)
        hull = surround(cuts, aim, Stencil(np.ones((1, 1)), distance, np.zeros(1)))
        return parted(hull.admissible.cut, 4)

    cut, slopes = admissible(np.float64(1e-12))
    assert cut.offset == (pytest.approx(9.0, rel=1e-11) if is_admissible else np.inf)
    assert not is_admissible or slopes.box.error.max() < 1e-12


def test_a_large_image_takes_the_method_and_stores_no_operator():
    y = np.kron(BLURRED, np.ones((8, 8)))
    problem = jg.Problem(jg.LeastSquares(y), lambda x: variation(x) + non_negative(x), blur, like=y)
    assert "solver: PrimalDual" in problem.explain()
    assert max(np.size(leaf) for leaf in jax.tree.leaves(problem)) <= 5 * y.size


def haar(x):
    """Two levels of the orthogonal wavelet transform."""
    details = []
    for _ in range(4):
        details.append((x[::2] - x[1::2]).ravel() / np.sqrt(2))
        x = (x[::2] + x[1::2]).T / np.sqrt(2)
    return jnp.concatenate([*details, x.ravel()])


def test_wavelets_are_a_frame_unless_a_coefficient_is_left_out():
    """With an orthogonal A, the minimum comes from shrinking the coefficients of Aᵀy."""
    y = np.kron(BLURRED, np.ones((4, 4))) + 0.1 * RNG.normal(size=(32, 32))
    sizes = np.abs(haar(y[::-1]))
    minimum = np.where(sizes < 0.1, sizes**2 / 2, 0.1 * sizes - 0.005).sum()
    problem = jg.Problem(jg.LeastSquares(y), lambda x: 0.1 * jnp.abs(haar(x)).sum(), jnp.flipud, like=y)
    solution = jg.solve(problem)
    assert solution.converged and minimum * (1 - 2e-6) <= solution.lower_bound <= minimum
    assert problem.model.g.right_inverse.least == pytest.approx(1)

    rows = np.r_[0, :1023]
    entries = Inexact(*(part[rows] for part in problem.model.g.terms[0].map.inexact_entries))
    with pytest.raises(Unproved):
        Frame(0, rows, entries)


@pytest.mark.slow
def test_a_smoothed_variation_is_proved_too():
    """L-BFGS finds the minimum of the smooth objective."""
    y = np.kron(BLURRED, np.ones((4, 4)))

    def objective(x):
        sizes = jnp.sqrt(jnp.sum(differences(x) ** 2, axis=0) + 1e-2)
        return jnp.sum((blur(x) - y) ** 2) / 2 + 0.05 * sizes.sum()

    slope = jax.jit(jax.value_and_grad(lambda x: objective(x.reshape(y.shape))))
    minimum = scipy.optimize.minimize(slope, y.ravel(), jac=True, method="L-BFGS-B", tol=1e-14).fun
    solution = jg.solve(jg.Problem(objective, None, like=y))
    assert solution.converged and minimum * (1 - 2e-6) <= solution.lower_bound <= minimum


@pytest.mark.parametrize("shape", [(64,), (97,), (1009,), (12, 35), (4, 6, 22)])
def test_the_error_of_a_convolution_is_bounded_in_norm(shape, always_compiled):
    """The judge works in extended precision, at a smooth corner of the box and at a rough one."""
    rng = np.random.default_rng(0)
    response = scipy.fft.rfftn(rng.random(shape) / np.prod(shape))
    x = rng.normal(size=shape) * 10.0 ** rng.integers(-3, 3, shape)

    def convolved(x, fft=jnp.fft):
        return fft.irfftn(fft.rfftn(x) * response, s=shape) / 3

    measure = compiled(lambda x, width: measured_in_norm(convolved, Inexact(x, width)))
    for width in (0.0, 1e-9):
        found = measure(x, np.float64(width))
        for corner in (1, rng.choice([-1, 1], shape)):
            exact = convolved(x.astype(np.longdouble) + width * corner, scipy.fft)
            assert np.linalg.norm(exact - np.asarray(found.box.value)) <= float(found.error_norm())
        assert found.error_norm() <= 1e-13 * np.linalg.norm(x) + width * x.size**0.5
