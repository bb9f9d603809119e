"""From a problem and a solver to the theorem that covers them, and its number of steps."""

import math
from typing import NamedTuple

import numpy as np

from jaxgap.calls.paper import duality_gap
from jaxgap.calls.start import starting_point
from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array, PyTree
from jaxgap.problem import Problem, check_problem
from jaxgap.rates import theorems
from jaxgap.rates.quantities import Constants, constants, needed, positive
from jaxgap.solvers.approx import APPROX
from jaxgap.solvers.base import Solver
from jaxgap.solvers.coordinate_descent import CoordinateDescent
from jaxgap.solvers.fista import FISTA
from jaxgap.solvers.proximal_gradient import ProximalGradient
from jaxgap.solvers.sdca import SDCA


class Guarantee(NamedTuple):
    """After `steps` steps of `solver` on `problem`, the expected `gap` is at most ε, by `theorem`.

    `solver` is the variant that the theorem covers, and `problem` is the dual where the method works there.
    `radius` and `support` are those of `duality_gap`.
    """

    steps: int
    theorem: str
    problem: Problem
    solver: Solver
    radius: Array | None
    support: str

    def gap(self, params: PyTree) -> Array:
        """The paper's gap G, which the theorem bounds."""
        return duality_gap(self.problem, params, self.radius, self.support)

    def __repr__(self) -> str:
        return f"Guarantee({self.steps:,} steps of {type(self.solver).__name__}, by {self.theorem})"


@own_rules
def guarantee(
    problem: Problem,
    solver: Solver,
    epsilon: float,
    *,
    init: PyTree = None,
    smoothness: float | None = None,
    radius: float | None = None,
) -> Guarantee:
    """How many steps of a solver guarantee an expected gap of `epsilon`, and by which theorem.

    The theorems are about the methods as published, so the result names the variant to run: `FISTA` and
    `APPROX` without restart, `CoordinateDescent` as Algorithm 1, and for `SDCA` Algorithm 1 on the dual.
    `APPROX` with a non-smooth f is on the dual too. A coordinate method's steps are epochs.

    Args:
        problem: the problem.
        solver: `ProximalGradient`, `FISTA`, `CoordinateDescent`, `SDCA` or `APPROX`.
        epsilon: the gap to reach.
        init: the starting point.
        smoothness: as for `constants`.
        radius: as for `constants`. These three describe the problem that is run, which may be the dual.

    Raises:
        ValueError: if no theorem covers the solver, or a constant is unknown; it says which to pass.

    Example:
        >>> import jax.numpy as jnp, jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -1.0])), jg.Ridge(1.0), jnp.eye(2))
        >>> jg.rates.guarantee(problem, jg.ProximalGradient(), 1e-6)
        Guarantee(49 steps of ProximalGradient, by Theorem 2)
    """
    if not isinstance(solver, ProximalGradient | CoordinateDescent | SDCA | APPROX):
        raise ValueError(
            f"No theorem of the paper covers {solver!r}. Pass ProximalGradient(), FISTA(), "
            "CoordinateDescent(), SDCA() or APPROX(), or give your method's own rate to "
            "linear_strongly_convex, linear_lipschitz or sublinear."
        )
    epsilon = positive(epsilon, "epsilon")
    smooth = check_problem(problem).model.f.smooth
    if isinstance(solver, SDCA) or (isinstance(solver, APPROX) and not smooth):
        solver.prepare(problem.model, starting_point(problem, None).x)  # For its errors.
        problem = problem.dual()
    if isinstance(solver, SDCA | CoordinateDescent):
        solver = CoordinateDescent(seed=solver.seed, order="uniform", exact=True)
    elif isinstance(solver, APPROX | FISTA):
        solver = solver.replace(restart=False)

    x = starting_point(problem, init).x
    prepared = solver.prepare(problem.model, x)
    found = constants(problem, init=init, smoothness=smoothness, radius=radius)
    if isinstance(solver, CoordinateDescent):
        return _algorithm_1(problem, solver, found, epsilon)
    if isinstance(prepared, APPROX):
        steps, theorem = _approx(prepared, found, x, epsilon)
    else:
        steps, theorem = _gradient_method(problem, solver, found, x, epsilon)
    return Guarantee(max(0, math.ceil(steps)), theorem, problem, solver, found.radius, "ball")


@own_rules
def primal_or_dual(problem: Problem, epsilon: float) -> tuple[Guarantee, Guarantee]:
    """Corollary 11: Algorithm 1 on an elastic net problem and on its dual, the better of the two first.

    They need about (n + nR²/(μβ))·log(1/ε) and (d + dP²/(μβ))·log(1/ε) updates, with μ = λη, and are ranked
    by those counts. The paper's ζ is β.

    Example:
        >>> import jax.numpy as jnp, jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.ones(2)), jg.ElasticNet(10.0, 0.1), jnp.ones((2, 50)))
        >>> jg.rates.primal_or_dual(problem, 1e-6)[0].theorem
        'Corollary 11, on the dual'
    """
    needed(constants(problem), "beta", "mu")
    primal = guarantee(problem, CoordinateDescent(), epsilon)._replace(theorem="Corollary 11, on the primal")
    dual = guarantee(problem, SDCA(), epsilon)._replace(theorem="Corollary 11, on the dual")
    d, n = problem.model.A.shape
    if primal.steps * n <= dual.steps * d:
        return (primal, dual)
    return (dual, primal)


def _algorithm_1(problem: Problem, solver: CoordinateDescent, found: Constants, epsilon: float) -> Guarantee:
    if found.mu > 0:
        updates = theorems.coordinate_strongly_convex(found, epsilon)
        return Guarantee(-(-updates // found.n), "Theorem 8", problem, solver, None, "ball")
    start, updates = theorems.coordinate_lipschitz(found, epsilon)
    if found.radius is None:
        theorem = "Theorem 9"
        radius = None
    else:
        theorem = "Corollary 10"
        radius = found.B
    if not problem.model.f.quadratic:
        theorem += ", for the gap at the mean of the dual points"
    averaged = CoordinateDescent(seed=solver.seed, order="uniform", exact=True, average_from=start)
    return Guarantee(-(-updates // found.n), theorem, problem, averaged, radius, "box")


def _distance(found: Constants, x: Array) -> float:
    """A bound on ‖x − x*‖ at the start."""
    if found.mu > 0:
        return math.sqrt(2 * needed(found, "initial")[0] / found.mu)
    return float(np.linalg.norm(x)) + needed(found, "L")[0]


def _from_sublinear(found: Constants, epsilon: float, C: float, stray: float) -> tuple[float, str]:
    """The D(t) that a method with suboptimality C/D(t) needs, if its iterates are within `stray` of x*."""
    if found.mu > 0:  # Lemma 1 with s = μ/(σ/β + μ) bounds the gap by the suboptimality over s.
        return C * (found.sigma / needed(found, "beta")[0] + found.mu) / (found.mu * epsilon), "Lemma 1"
    if found.radius is None:
        return theorems.sublinear(found, epsilon, C=C), "Theorem 4"
    # An iterate outside the ball has ‖u − x‖ ≤ 2L + stray, where the proof uses 2L.
    widened = found._replace(L=needed(found, "L")[0] + stray / 2)
    return theorems.sublinear(widened, epsilon, C=C), "Theorems 4 and 6"


def _gradient_method(
    problem: Problem, solver: Solver, found: Constants, x: Array, epsilon: float
) -> tuple[float, str]:
    assert isinstance(solver, ProximalGradient)
    safe = needed(found, "beta")[0] / found.sigma if found.sigma else math.inf
    step = float(solver.init(problem.model, x, None).rate)
    if solver.backtracking:  # Halving stops at the latest at the first step size below the safe one.
        step = min(step, safe / 2)
    elif step > safe * (1 + 1e-6):
        raise ValueError(f"A fixed step needs step_size <= β/σ = {safe:g}, but is {step:g}. Pass that value.")
    if isinstance(solver, FISTA):  # Suboptimality 2‖x − x*‖²/(γ(t + 1)²); no iterate is further from x*.
        distance = _distance(found, x)
        needs, theorem = _from_sublinear(found, epsilon, 2 * distance**2 / step, distance)
        return max(1, math.sqrt(needs) - 1), theorem
    if found.mu > 0:  # Each step divides the suboptimality by at least 1 + γμ.
        C = step * found.mu / (1 + step * found.mu)
        D = needed(found, "initial")[0]
        return theorems.linear_strongly_convex(found, epsilon, C=C, D=D), "Theorem 2"
    # Suboptimality ‖x − x*‖²/(2γt); the method is monotone, so it stays in the level set.
    return _from_sublinear(found, epsilon, _distance(found, x) ** 2 / (2 * step), 0)


def _approx(solver: APPROX, found: Constants, x: Array, epsilon: float) -> tuple[float, str]:
    """After k updates the suboptimality is 4n²C/(k − 1 + 2n)², and E‖x − x*‖²ᵥ ≤ 2C for the curvatures v."""
    n = found.n
    v = np.asarray(solver.curvatures)
    C = (1 - 1 / n) * needed(found, "initial")[0] + v.max() * _distance(found, x) ** 2 / 2
    stray = math.sqrt(2 * C / v[v > 0].min(initial=math.inf))
    needs, theorem = _from_sublinear(found, epsilon, 4 * n**2 * C, stray)
    return max(1, (math.sqrt(needs) + 1 - 2 * n) / n), theorem
