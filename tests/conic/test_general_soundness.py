"""Problems on which the general route is tempted to claim what is false."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgap as jg
from benchmarks.gallery import where
from jaxgap.atoms.powers import weighted_bases
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact

pytestmark = pytest.mark.filterwarnings("ignore::jaxgap.ConvergenceWarning")


def solve(f, g, like=(0.0, 0.0)):
    return jg.solve(jg.Problem(f, g, like=np.array(like)), jg.InteriorPoint())


def test_a_logarithm_that_a_traced_mask_leaves_out_does_not_confine_its_argument():
    def solution(mask):
        f = lambda x: ((x + 1) ** 2).sum() - jnp.where(mask, jnp.log(x), 0).sum()
        return solve(f, lambda x: where(x.sum() <= 5), (1.0, 1.0))

    found, root = compiled(solution)(np.array([True, False])), (3**0.5 - 1) / 2
    minimum = (root + 1) ** 2 - np.log(root)
    assert found.converged and minimum - 1e-5 <= found.lower_bound <= minimum


def test_a_long_loop_does_not_widen_the_tolerance_of_a_constraint():
    """The worst case of the rounding errors grows by √2 with each of these turns, and the errors do not."""
    turn = np.array([[1, -1], [1, 1]]) / 2**0.5

    def arrives(u):
        last, _ = jax.lax.scan(lambda state, push: (turn @ state + push * np.eye(2)[0], None), np.zeros(2), u)
        return where(jnp.all(last == 1))

    problem = jg.Problem(lambda u: jnp.abs(u).sum(), arrives, like=np.zeros(80))
    assert jg.certify(problem, 0.5 * np.eye(80)[0]).gap == np.inf
    found = jg.solve(problem)
    assert found.lower_bound <= 2**0.5 <= found.objective + 1e-9 and found.gap <= 1e-3


def test_a_comparison_is_overruled_only_where_it_is_nearly_met():
    def g(x):
        is_long = x >= 0
        return jnp.where(is_long, 2 * x, -x).sum() + where(is_long[0] & (x.sum() == 1))

    assert jg.Problem(lambda x: x @ x, g, like=np.zeros(2)).objective(np.array([2.0, -1.0])) == 10


def test_contradictory_constraints_are_not_met_by_running_off():
    """Far along (1, 1), both rows hold to within their relative tolerance."""
    found = solve(lambda x: -x[0], lambda x: where((x[0] - x[1] >= 1) & (x[0] - x[1] <= 0)))
    assert found.status == jg.Status.NO_FEASIBLE_POINT


@pytest.mark.parametrize(("weight", "is_unbounded"), [(1e-30, False), (0.0, True)])
def test_a_ray_that_ends_far_away_does_not_show_a_problem_to_be_unbounded(weight, is_unbounded):
    found = solve(lambda x: -x[0], lambda x: where((x[0] >= 1) & (weight * x[0] ** 2 <= 1)))
    assert (found.status == jg.Status.UNBOUNDED) == is_unbounded


@pytest.mark.parametrize(
    ("is_feasible", "like"),
    [
        (lambda x: jnp.log(x[0]) >= 30, (1.0,)),
        (lambda x: (x[0] - x[1] >= 1) & (x[0] <= (1 + 1e-9) * x[1]), (0.0, 0.0)),
    ],
)
def test_feasible_points_that_are_far_away_are_not_denied(is_feasible, like):
    assert solve(jnp.sum, lambda x: where(is_feasible(x)), like).status != jg.Status.NO_FEASIBLE_POINT


def lower_bound_or_refusal(f, g, like):
    try:
        return solve(f, g, like).lower_bound
    except ValueError as error:
        assert "convex" in str(error)
        return -np.inf


def test_the_logarithm_of_absolute_eigenvalues_is_not_confined_to_definite_matrices():
    f = lambda X: ((X + jnp.eye(2)) ** 2).sum()
    g = lambda X: -jnp.log(jnp.abs(jnp.linalg.eigvalsh(X))).sum() + where(jnp.trace(X) <= 9)
    assert lower_bound_or_refusal(f, g, np.eye(2)) <= f(-np.eye(2)) + g(-np.eye(2))


@pytest.mark.parametrize(
    "is_feasible",
    [
        lambda x: (x[0] == x[1]) | (jnp.abs(x[0] - x[1]) <= x[2]),
        lambda x: (x[0] == x[1]) | ((jnp.abs(x[0] - x[1]) <= 1) & (x[2] >= 0)),
    ],
)
def test_a_condition_that_resembles_isclose_keeps_its_equality(is_feasible):
    g = lambda x: where(is_feasible(x) & jnp.all(jnp.abs(x) <= 5))
    assert g(np.array([0.0, 0, -5])) == 0
    assert lower_bound_or_refusal(lambda x: x[2] + x[:2] @ x[:2], g, np.zeros(3)) <= -5


def test_isclose_to_a_variable_is_still_a_band():
    found = solve(lambda x: x @ x, lambda x: where(jnp.isclose(2.0, x.sum(), rtol=0.25, atol=0)))
    assert found.converged and found.lower_bound <= 1.28 <= found.lower_bound + 1e-5


def test_a_domain_is_no_constraint_under_an_infinite_limit():
    g = lambda x: where(jnp.all(jnp.where(x >= 0, x, jnp.inf) <= np.array([3, np.inf])))
    found = solve(lambda x: ((x + 1) ** 2).sum(), g)
    assert found.converged and 1 - 1e-5 <= found.lower_bound <= 1


def test_an_infinite_limit_stays_infinite_beside_an_offset():
    g = lambda x: where(jnp.all(x + 0.5 <= np.array([1.5, np.inf])))
    found = solve(lambda x: ((x - 2) ** 2).sum(), g)
    assert found.converged and 1 - 1e-5 <= found.lower_bound <= 1


def test_a_weight_that_cancels_leaves_an_equality_affine():
    def g(x):
        size = jnp.abs(x).max()
        return where(0.3 * size + x[0] - 0.3 * size == 1)

    found = solve(lambda x: ((x - 2) ** 2).sum(), g)
    assert found.converged and 1 - 1e-5 <= found.lower_bound <= 1


def test_a_running_maximum_does_not_impose_the_domain_of_a_later_entry():
    g = lambda x: jax.lax.cummax(jnp.where(x >= 0, x, jnp.inf))[0] + where(x.sum() <= 5)
    with pytest.raises(ValueError, match="running maximum"):
        solve(lambda x: ((x + 1) ** 2).sum(), g)


KERNEL = np.array([[3.0, 0.5], [0.5, 1.0]])
log_det = lambda matrix: jnp.linalg.slogdet(matrix)[1]
within_budget = lambda x: where(jnp.all(x >= 0) & (x.sum() <= 3))


@pytest.mark.parametrize(
    "f",
    [
        lambda x: -log_det(jnp.eye(3) + np.ones((3, 3)) @ jnp.diag(x)),
        lambda x: -log_det(jnp.eye(3) + jnp.zeros((3, 3)).at[np.tril_indices(3, -1)].set(x) + jnp.diag(x)),
        lambda x: -log_det(jnp.eye(3) - x[0] * np.array([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]])),
    ],
)
def test_params_are_not_bent_to_make_a_matrix_symmetric(f):
    with pytest.raises(ValueError, match="determinant is not symmetric"):
        solve(f, within_budget, np.zeros(3))


def test_a_traced_matrix_has_a_bound_only_where_it_is_symmetric():
    fit = compiled(
        lambda B: solve(lambda x: -log_det(jnp.eye(3) + x[0] * B + x[1] * jnp.eye(3)), within_budget)
    )
    B = np.array([[2.0, 1.0, 0.0], [1.0, 3.0, 0.0], [0.0, 0.0, 2.0]])
    minimum = -np.linalg.slogdet(np.eye(3) + 3 * B)[1]
    assert minimum - 1e-5 <= fit(B).lower_bound <= minimum
    assert fit(np.triu(B)).lower_bound == -np.inf


def test_an_entry_of_an_inverse_is_not_called_convex():
    f = lambda x: x @ x + jnp.linalg.inv(KERNEL + x[0] * np.eye(2) + x[1] * (1 - np.eye(2)))[0, 1]
    with pytest.raises(ValueError, match="not convex"):
        solve(f, within_budget)


def test_a_negative_fill_value_is_not_taken_for_an_absolute_value():
    g = lambda x: jnp.abs(jnp.abs(x).at[np.array([0, 9])].get(mode="fill", fill_value=-3.0).sum())
    with pytest.raises(ValueError, match="not convex"):
        solve(lambda x: x @ x, g)


def test_a_ratio_of_weight_zero_does_not_confine_its_divisor():
    found = solve(lambda x: jnp.sum((x + 1) ** 2) + 1, lambda x: 0.0 * x[0] ** 2 / x[1] + where(x.sum() <= 1))
    assert 1 - 1e-6 <= found.lower_bound <= 1


def test_a_masked_constraint_on_a_perfect_fit():
    g = lambda x: jnp.where(np.array([True, False]), where(x >= 0), 0.0).sum()
    found = jg.solve(jg.Problem(jg.LeastSquares(np.array([1.0, -2.0])), g))
    assert found.converged and -1e-11 <= found.lower_bound <= 0


def test_a_weight_of_unknown_error_has_a_root_of_unknown_error():
    squares = Matrix.selection(np.arange(2)).holding(Inexact(np.array([4.0, 4.0]), np.array([0.0, np.nan])))
    roots = weighted_bases(squares, Matrix.selection(np.arange(2)))
    assert roots.value[0] == 2 and roots.error[0] < 1e-14 and not np.isfinite(roots.error[1])


def test_a_curved_objective_does_not_make_a_thin_wedge_empty():
    found = solve(lambda x: x @ x, lambda x: where((x[0] - x[1] >= 1) & (x[0] <= (1 + 1e-8) * x[1])))
    assert found.status != jg.Status.NO_FEASIBLE_POINT and found.lower_bound <= 2.0001e16


@pytest.mark.parametrize(("weight", "power"), [(0.01, 1.1), (1e-7, 1.5)])
def test_a_power_that_turns_upwards_far_away_is_not_unbounded(weight, power):
    f = lambda x: -x[0] + weight * x[0] ** power + jnp.abs(x[1] - x[0])
    found = solve(f, lambda x: where((x[0] >= 1) & (x.sum() >= 0)), (1.0, 1.0))
    turn = (weight * power) ** (-1 / (power - 1))
    assert found.status != jg.Status.UNBOUNDED and found.lower_bound <= f(np.full(2, turn)) * (1 - 1e-9)


@pytest.mark.parametrize("change", ["nothing", "scale", "fill"])
def test_the_twin_of_a_traced_problem_has_the_numbers_and_the_masks_of_float32(change, float32):
    def solution(floor):
        scale, fill = np.array(1.0), 0.0
        is_late = lambda: jnp.arange(4) * 0.1 > (0.3 if change == "nothing" else 0.35)
        floors = lambda: floor + is_late() + jnp.zeros(3).at[np.arange(4)].get(mode="fill", fill_value=fill)
        constraints = lambda x: (x >= floors(), x[0] + x[1] <= x[2] + 99)
        problem = jg.Problem(jnp.sum, lambda x: jnp.abs(x).sum(), constraints=constraints, like=np.zeros(4))
        problem = problem.scaled(scale)
        scale *= 10 if change == "scale" else 1
        fill = 7.0 if change == "fill" else 0.0
        return jg.solve(problem)

    assert 8 * (1 - 1e-3) <= compiled(solution)(np.float32(1)).lower_bound <= 8


WEDGES = {
    "a square": lambda v, d: (v[1] == v[0], v[2] ** 2 + v[0] - (1 - d) * v[1] <= 1),
    "a smooth term": lambda v, d: (v[1] == v[0], jnp.cosh(v[2]) + v[0] - (1 - d) * v[1] <= 2),
    "one row": lambda v, d: (v[0] - v[1]) ** 2 + v[0] - (1 - d) * v[1] <= 1,
}


@pytest.mark.parametrize("name", WEDGES)
def test_a_wedge_with_a_curved_row_is_unbounded_only_if_it_never_closes(name):
    """For d > 0 the minimum is about −1/d."""

    def status(d):
        return jg.solve(
            jg.Problem(lambda v: -v[0], constraints=lambda v: WEDGES[name](v, d), like=np.zeros(3))
        ).status

    assert status(1e-11) != jg.Status.UNBOUNDED and status(1e-13) != jg.Status.UNBOUNDED
    assert status(-0.1) == jg.Status.UNBOUNDED


@pytest.mark.parametrize("scale", [1e9, 1e12])
def test_a_smooth_row_that_is_met_only_far_out_is_not_called_empty(scale):
    constraints = lambda x: (jnp.exp(-x / scale) <= 0.5, x >= 0)
    found = jg.solve(jg.Problem(jnp.sum, constraints=constraints, like=np.zeros(1)))
    assert found.status != jg.Status.NO_FEASIBLE_POINT and found.lower_bound <= scale * np.log(2)


@pytest.mark.parametrize("weight", [0.013, 0.01, 0.002])
def test_an_entropy_that_turns_upwards_far_away_is_not_unbounded(weight):
    f = lambda x: jnp.sum(-x - weight * jax.scipy.special.entr(x))
    found = solve(f, lambda x: where((x[0] + x[1] >= 1) & jnp.all(x >= 0)), (1.0, 1.0))
    assert found.status != jg.Status.UNBOUNDED and found.lower_bound <= -2 * weight * np.exp(1 / weight - 1)
