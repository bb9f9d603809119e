"""The quantities in which the theorems speak of a problem. All norms are Euclidean."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg

from jaxgap.calls.certify import certify
from jaxgap.calls.paper import duality_gap, level, strength
from jaxgap.calls.start import starting_point
from jaxgap.certificates.search.setup import set_up
from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Blockwise, Curvature, Dualisable
from jaxgap.numerics.compilation import repeatable
from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array, PyTree, is_traced, real
from jaxgap.operators.columns import Columns
from jaxgap.operators.packed import pack
from jaxgap.problem import Problem, check_problem

_LARGEST_GRAM = 200
_BOUNDED = "g must be a norm or have a bounded domain. Where that domain is no box, pass its radius=."
_REMEDIES = {
    "beta": "f has no known smoothness. Pass smoothness=, or use problem.dual() if f is not smooth.",
    "mu": "g is not known to be strongly convex. Use the theorems for a Lipschitz g*.",
    "L": _BOUNDED,
    "B": _BOUNDED,
    "initial": "no certificate is finite at the start. Pass another init=, or a radius= to the Problem.",
}


class Constants(NamedTuple):
    """The constants of a problem; None where one is unknown. `_replace` sets one by hand.

    Attributes:
        d: the number of rows of A.
        n: the number of columns.
        sigma: ‖A‖².
        R: the largest norm of a column of A.
        P: the largest norm of a row.
        beta: f is 1/β-smooth.
        mu: g is μ-strongly convex.
        L: g* is L-Lipschitz, after the Lipschitzing trick where g is a norm.
        B: each gⱼ* is B-Lipschitz, likewise: the radius for `duality_gap` on the box.
        radius: where g is a norm, the radius for `duality_gap` on the ball.
        initial: a bound on the suboptimality at the start, the paper's ε_D⁽⁰⁾.
    """

    d: int
    n: int
    sigma: float
    R: float
    P: float
    beta: float | None
    mu: float
    L: float | None
    B: float | None
    radius: float | None
    initial: float | None


def needed(constants: Constants, *names: str) -> list[float]:
    """The named constants, or an error that asks for the first that is missing."""
    for name in names:
        value = getattr(constants, name)
        if value is None or (name == "mu" and value == 0):
            raise ValueError(f"This rate needs {name}, but {_REMEDIES[name]}")
    return [getattr(constants, name) for name in names]


def positive(value: float, name: str) -> float:
    if np.ndim(value) or not 0 < value < np.inf:
        raise ValueError(f"{name} must be one positive, finite number; got {value!r}.")
    return float(value)


@own_rules
def constants(
    problem: Problem, *, init: PyTree = None, smoothness: float | None = None, radius: float | None = None
) -> Constants:
    """Computes a problem's `Constants`.

    Args:
        problem: the problem.
        init: the starting point, as for `solve`.
        smoothness: 1/β, for an f that does not declare it.
        radius: for a norm g, of the ball in that norm which holds the iterates; the default is that of the
            start's level set, f(0)/λ for f ≥ 0 from zero. For another g, of a Euclidean ball around dom g.

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -1.0])), jg.L1(0.5), 2 * jnp.eye(2))
        >>> found = jg.rates.constants(problem)
        >>> [round(value, 6) for value in (found.sigma, found.beta, found.mu, found.B)]
        [4.0, 1.0, 0.0, 10.0]
    """
    model = check_problem(problem).model
    if is_traced(model):
        raise ValueError("Rates need the problem's numbers. Call jaxgap.rates outside jit, vmap and grad.")
    x = starting_point(problem, init).x
    d, n = model.A.shape
    columns = pack(model.A)
    rows = pack(model.A, transposed=True)
    known = Curvature.of(model.f).smoothness() if model.f.smooth else None
    if smoothness is not None:
        known = positive(smoothness, "smoothness")
    gap = float(certify(problem, model.layout.unravel(x)).gap)
    sigma = _squared_norm(rows if n <= d else columns)
    R = float(_longest(columns))
    P = float(_longest(rows))
    beta = None if known is None else 1 / float(known)
    mu = float(Curvature.of(model.g).strong_convexity())
    L, B, ball = _support(problem, x, None if radius is None else positive(radius, "radius"))
    return Constants(d, n, sigma, R, P, beta, mu, L, B, ball, gap if np.isfinite(gap) else None)


@repeatable
def _longest(lines: Columns) -> Array:
    return jnp.sqrt(lines.squares(jnp.ones(lines.shape[0])).max())


def _squared_norm(A: Columns) -> float:
    side = A.shape[0]
    if side <= _LARGEST_GRAM:
        return float(np.linalg.eigvalsh(np.asarray(A.outer(jnp.ones(A.shape[1])), np.float64))[-1])
    product = repeatable(lambda A, w: A.apply(A.adjoint(w)))

    def matvec(w: np.ndarray) -> np.ndarray:
        return np.array(product(A, w.astype(real())), np.float64)

    gram = scipy.sparse.linalg.LinearOperator((side, side), matvec, dtype=np.float64)
    start = np.random.default_rng(0).standard_normal(side)
    return float(scipy.sparse.linalg.eigsh(gram, 1, v0=start, tol=1e-6)[0][0]) * (1 + 1e-5)


def _support(
    problem: Problem, x: Array, radius: float | None
) -> tuple[float | None, float | None, float | None]:
    """L, B and the radius of the ball."""
    model = problem.with_evidence().model
    piecewise = problem.model.g.as_piecewise()
    if Dualisable.of(model.g).norm(x) is not None:
        lam = float(strength(model, problem.lam))
        height = float(level(model, set_up(model, x), x)) if radius is None else radius * lam
        euclidean, coordinate = _unit_ball(model.g)
        bounds = (height * euclidean, height * coordinate, height / lam if lam else np.inf)
        return bounds if np.isfinite(bounds).all() else (None, None, None)
    if model.g.constrained and piecewise is not None:
        corner = np.broadcast_to(np.maximum(np.abs(piecewise.lower), np.abs(piecewise.upper)), x.shape)
        if np.isfinite(corner).all():
            return float(np.linalg.norm(corner)), float(corner.max()), None
    if model.g.constrained:
        return (radius, radius, None)
    return (None, None, None)


def _unit_ball(g: Form) -> tuple[float, float]:
    """Bounds on ‖x‖₂ and on ‖x‖_∞ where the norm g(x) is at most 1."""
    piecewise = g.as_piecewise()
    groups = Blockwise.of(g).group_norms()
    weights = None if groups is None else groups.weights
    if piecewise is not None:
        weights = piecewise.right
    if weights is not None:  # A sum of norms of parts is at least the Euclidean norm of the whole.
        return (float(1 / jnp.min(weights)),) * 2
    # |xⱼ| = |⟨eⱼ, x⟩| is at most the dual norm of eⱼ.
    norm = Dualisable.of(g).norm
    reach = jax.lax.map(lambda j: norm(jax.nn.one_hot(j, g.size), dual=True), jnp.arange(g.size))
    return float(jnp.linalg.norm(reach)), float(reach.max())


@own_rules
def lemma_1(
    problem: Problem,
    params: PyTree,
    s: Array,
    *,
    radius: float | None = None,
    smoothness: float | None = None,
) -> Array:
    """Lemma 1's lower bound on the suboptimality, from the gap G and a u in ∂g*(−Aᵀw(x)):

        D(x) − min D ≥ s·G(x) + μ·s(1 − s)/2·‖u − x‖² − s²/(2β)·‖A(u − x)‖².

    Args:
        problem: a problem whose g is strongly convex, has a bounded domain, or is a norm.
        params: the point x.
        s: any numbers in [0, 1]; the result has their shape.
        radius: for a norm g, as for `duality_gap`.
        smoothness: 1/β, for an f that does not declare it.

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([2.0])), jg.Ridge(1.0), jnp.eye(1))
        >>> round(float(jg.rates.lemma_1(problem, jnp.zeros(1), 0.5)), 9)  # D(0) − min D is 2 − 1.
        1.0
    """
    s = np.asarray(s, np.float64)
    if not ((s >= 0) & (s <= 1)).all():
        raise ValueError(f"s must lie in [0, 1]; got {s}.")
    found = constants(problem, init=params, smoothness=smoothness, radius=radius)
    (beta,), g, x = needed(found, "beta"), problem.model.g, problem.ravel(params)
    if found.mu == 0:
        needed(found, "L")
    slopes = -problem.model.A.adjoint(problem.model.point(x).w)
    if found.radius is None:
        u = Dualisable.of(g).dual().gradient(slopes)
    else:
        height = found.radius * strength(problem.model, problem.lam)
        size, corner = jax.value_and_grad(lambda v: Dualisable.of(g).norm(v, dual=True))(slopes)
        u = jnp.where(size > 1, height * corner, 0)
    gain = found.mu * s * (1 - s) / 2 * jnp.sum((u - x) ** 2)
    loss = s**2 / (2 * beta) * jnp.sum(problem.model.A.apply(u - x) ** 2)
    return s * duality_gap(problem, params, found.radius) + gain - loss
