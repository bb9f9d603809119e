"""`PrimalDual`: a model as a saddle point of its terms, for `subsolvers/pdhg.py`."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxgap.calculus.blocks import Blocks
from jaxgap.calculus.composite import Composite
from jaxgap.calculus.terms import Term
from jaxgap.certificates.by_terms import TermSlopes, is_denoising
from jaxgap.model import Model
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.tree import Array
from jaxgap.operators import Identity
from jaxgap.solvers.balance import balanced, imbalance
from jaxgap.solvers.base import Solver
from jaxgap.solvers.saddle import Saddle
from jaxgap.subsolvers import pdhg

_ITERATIONS = 20
_STEPS_FOR_A_POINT = 100
_MOST_FREE = 64
"""Each unpenalised direction, such as the mean of a channel, costs a certificate two products with Aᵀ."""
_WEIGHTS = (1.0, 0.5)
"""The factor of g in each run. With half of it, the slopes of the terms are well inside their domains."""


class State(NamedTuple):
    """`runs` has a first axis. A second run, on a weaker penalty, gives the certificate its anchor.

    `x` is the last iterate of the first run at which a loss with a domain of its own was finite.
    """

    runs: pdhg.State
    x: Array


class PrimalDual(Solver):
    """Restarted, preconditioned PDHG. A step is 20 iterations, each with one product by A and one by Aᵀ.

    f and g need not be smooth or strongly convex. Each needs a prox, or is a sum of terms h(Mx) that have
    one, and f may be any smooth sum over entries. No prox of a sum is ever computed for a step. It reads no
    entry of `A` and factors nothing, so `A` may be large, matrix-free or sharded.

    Where g is a sum of norms h(Mx) and bounds, its own dual iterates give the bound. Another model that is
    small enough to factor, and has constraints or a sum for g, takes the bound of its cone program.
    Otherwise constraints belong in g.

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.Quantile(jnp.array([3.0, -1.0]), 0.5), jg.L1(0.1), jnp.eye(2))
        >>> jg.solve(problem, jg.PrimalDual()).params.round(3).tolist()
        [3.0, -1.0]
    """

    static = ("interval", "waits")
    waits = False
    """Whether a certificate costs so many steps that none is asked for before it is due."""
    max_steps = 50_000
    centres = True

    @staticmethod
    def applies(model: Model) -> bool:
        """Whether the method can handle `model`."""
        return not model.f.constrained and model.f.missing_prox() is None and model.g.missing_prox() is None

    @staticmethod
    def proves_by_terms(model: Model) -> bool:
        """Whether the dual iterates are the certificate: g is a sum of closed forms, with no prox itself."""
        f = model.f
        g = model.g
        if not isinstance(g, Composite) or g.exact_prox or any(t.is_mapped_constraint for t in g.terms):
            return False
        if not all(term.form.exact_prox for term in g.terms):
            return False
        if is_denoising(model):
            return f.exact_prox
        are_closed = all(h.closed_form and h.free().basis is None for h, _ in g.terms)
        if f.smooth:
            has_steps = f.separable
        else:
            is_whole = f.separable or not isinstance(f, Blocks)
            has_steps = f.exact_prox and is_whole and not (f.closed_form and f.constrained)
        has_few_free = g.free().dimension <= _MOST_FREE
        return are_closed and has_steps and has_few_free and bool(g.right_inverse.takers)

    @classmethod
    def suits(cls, model: Model) -> bool:
        """Whether it is the default: for a penalty on a large graph with many cycles, as an image's is.

        There a sparse factor fills in, and short paths make a first-order method quick. A factor fills in
        sooner with a matrix, and for a function it would first have to be stored.
        """
        g = model.g
        A = model.A
        if not isinstance(g, Composite):
            return False
        large = 10_000 if isinstance(A, Identity) else 4000 if A.has_entries else 1000
        edges = sum(term.form.size for term in g.terms if term.map is not None)
        fills_in = edges >= 1.5 * g.size or (edges >= g.size and not A.has_entries)
        return g.size >= large and fills_in and cls.proves_by_terms(model)

    def prepare(self, model: Model, x: Array) -> Self:
        self.require_prox(model)
        reason = model.f.missing_prox()
        self.require(reason is None, "a prox of f", f"{reason}")
        if _balances(model):
            return self.replace(interval=10, waits=True)
        # The certificate of a sum splits its slope by an inner solver, which is worth many steps.
        is_cheap = (model.f.exact_prox and model.g.exact_prox) or self.proves_by_terms(model)
        return self.replace(interval=5 if is_cheap else 25)

    def init(self, model: Model, x: Array, w: Array | None) -> State:
        saddle = _saddle_of(model)
        images = saddle.apply(x)
        slopes = [term.form.gradient(image) for term, image in zip(saddle.dual, images, strict=True)]
        y = [jnp.zeros_like(image) for image in images]
        if w is not None and saddle.loss and saddle.loss[0].map is None:
            y[0] = w
        if _balances(model):
            steps = pdhg.by_blocks(saddle, x, len(y))
        else:
            steps = pdhg.equilibrated(saddle, pdhg.Pair(x, y), saddle.guess())
        steps = steps.rebalanced(_first_weight(saddle.dual, images, slopes, steps))
        is_tracked = bool(saddle.loss) and model.f.smooth and model.f.separable
        run = pdhg.start(x, y, steps, images[0] if is_tracked else None)
        needs_anchor = _balances(model) and not (model.f.bounded_below and model.g.bounded_below)
        return State(jax.tree.map(lambda leaf: jnp.stack([leaf] * (1 + needs_anchor)), run), x)

    def step(self, model: Model, state: State) -> State:
        counts = state.runs.iterations // _ITERATIONS
        number: Array = 0
        if len(counts) > 1:  # The anchor needs little accuracy, so its share of the steps dwindles.
            number = (counts[1] ** 2 < 2 * counts[0]).astype(jnp.int32)
        saddle = _saddle_of(model, jnp.asarray(_WEIGHTS)[number])
        rule = functools.partial(imbalance, saddle) if _balances(model) else None
        run = pdhg.advance(saddle, _run(state, number), _ITERATIONS, rule)
        runs = jax.tree.map(lambda rows, row: rows.at[number].set(row), state.runs, run)
        x = runs.result.x[0]
        if not model.f.closed_form:
            x = jnp.where(jnp.isfinite(model.f.value(model.A.apply(x))), x, state.x)
        return State(runs, x)

    def params(self, model: Model, state: State) -> Array:
        """A constraint among the dual terms holds only in the limit, so the iterate is moved inside."""
        is_outside = any(term.form.constrained for term in _saddle_of(model).penalty)
        return model.feasible(state.x) if is_outside else state.x

    def dual(self, model: Model, state: State) -> Array | TermSlopes:
        if _balances(model):
            weights = jnp.asarray(_WEIGHTS[: len(state.runs.age)])
            return jax.lax.map(lambda row: balanced(_saddle_of(model, row[0]), row[1]), (weights, state.runs))
        saddle = _saddle_of(model)
        y = _run(state, 0).result.y
        if not self.proves_by_terms(model):
            return saddle.slope_of_f(y)
        return TermSlopes(None, [slope[None] for slope in saddle.slopes_of_g(y, -saddle.adjoint(y))])

    def estimate(self, state: State) -> Array:
        if self.waits:
            return jnp.asarray(jnp.inf)
        return jnp.nan_to_num(pdhg.gap_estimate(_run(state, 0)), nan=jnp.inf, posinf=jnp.inf)


@compiled
def slopes_near(model: Model, x: Array) -> Any:
    """The dual iterates of a short run from `x`. A point alone does not tell the slopes of a sum's terms."""
    solver = PrimalDual()
    start = solver.init(model, x, None)
    end = jax.lax.fori_loop(0, _STEPS_FOR_A_POINT, lambda _, state: solver.step(model, state), start)
    return solver.dual(model, end)


def _run(state: State, number: Array) -> pdhg.State:
    return jax.tree.map(lambda rows: rows[number], state.runs)


def _balances(model: Model) -> bool:
    """Whether the dual iterates are the certificate once their residual is cancelled."""
    return PrimalDual.proves_by_terms(model) and not is_denoising(model)


def _saddle_of(model: Model, weight: Array = 1.0) -> Saddle:
    is_whole = isinstance(model.A, Identity) and model.f.exact_prox and not _balances(model)
    return Saddle(model, f_may_be_primal=is_whole, weight=weight)


def _first_weight(terms: list[Term], images: list[Array], slopes: list[Array], steps: pdhg.Steps) -> Array:
    """y has about the length of a slope, and x has to travel about value/slope."""
    value = sum(jnp.abs(term.form.value(image)) for term, image in zip(terms, images, strict=True))
    weight = sum(jnp.sum(slope**2 / step) for slope, step in zip(slopes, steps.dual, strict=True)) / value
    return jnp.where(jnp.isfinite(weight) & (weight > 0), weight, 1)
