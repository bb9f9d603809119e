"""`PrimalDual`: a model as a saddle point of its terms, for `subsolvers/pdhg.py`."""

from typing import Self

import jax
import jax.numpy as jnp

from jaxgap.calculus.blocks import Blocks
from jaxgap.calculus.composite import Composite
from jaxgap.calculus.terms import Gather, Term
from jaxgap.calculus.transformed import AffineTransformed
from jaxgap.certificates.denoising import TermSlopes
from jaxgap.forms.form import Form
from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.model import Model
from jaxgap.numerics.tree import Array
from jaxgap.operators import Identity
from jaxgap.proof.conjugates.right_inverses import Forest
from jaxgap.solvers.base import Solver
from jaxgap.subsolvers import pdhg

_ITERATIONS = 20
_LARGE_GRAPH = 10_000


class PrimalDual(Solver):
    """Restarted, preconditioned PDHG. A step is 20 iterations, each with one product by A and one by Aᵀ.

    f and g need not be smooth or strongly convex. Each needs a prox, or is a sum of terms h(Mx) that have
    one; no prox of a sum is ever computed for a step. It reads no entry of `A` and factors nothing, so `A`
    may be large, matrix-free or sharded. In denoising its own dual iterates give the bound. Another model
    that is small enough to factor, and has constraints or a sum for g, takes the bound of its cone program.
    Otherwise constraints belong in g.

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.Quantile(jnp.array([3.0, -1.0]), 0.5), jg.L1(0.1), jnp.eye(2))
        >>> jg.solve(problem, jg.PrimalDual()).params.round(3).tolist()
        [3.0, -1.0]
    """

    static = ("interval",)
    max_steps = 50_000
    centres = True

    @staticmethod
    def applies(model: Model) -> bool:
        """Whether the method can handle `model`."""
        return not model.f.constrained and model.f.missing_prox() is None and model.g.missing_prox() is None

    @staticmethod
    def denoises(model: Model) -> bool:
        """Whether the dual iterates are a certificate as they are: A = I, and f* is finite everywhere."""
        f, g = model.f, model.g
        is_round = (
            f.strongly_convex and f.smooth and f.closed_form and f.exact_prox and not f.free().dimension
        )
        if not (is_round and isinstance(model.A, Identity) and isinstance(g, Composite)) or g.exact_prox:
            return False
        return all(term.form.exact_prox and not term.is_mapped_constraint for term in g.terms)

    @classmethod
    def suits(cls, model: Model) -> bool:
        """Whether it is the default: for denoising on a large graph with many cycles, as an image's is.

        There a sparse factor fills in, and short paths make a first-order method quick.
        """
        g = model.g
        if not (isinstance(g, Composite) and isinstance(g.right_inverse, Forest) and cls.denoises(model)):
            return False
        edges = sum(term.form.size for term in g.terms if term.map is not None)
        return g.size >= _LARGE_GRAPH and edges >= 1.5 * g.size

    def prepare(self, model: Model, x: Array) -> Self:
        self.require_prox(model)
        reason = model.f.missing_prox()
        self.require(reason is None, "a prox of f", f"{reason}")
        # The certificate of a sum splits its slope by an inner solver, which is worth many steps.
        is_cheap = (model.f.exact_prox and model.g.exact_prox) or self.denoises(model)
        return self.replace(interval=5 if is_cheap else 25)

    def init(self, model: Model, x: Array, w: Array | None) -> pdhg.State:
        terms = _Terms(model)
        images = terms.apply(x)
        slopes = [term.form.gradient(image) for term, image in zip(terms.dual, images, strict=True)]
        y = [jnp.zeros_like(image) for image in images]
        if w is not None and terms.loss and terms.loss[0].map is None:
            y[0] = w
        steps = pdhg.equilibrated(terms.saddle(), pdhg.Pair(x, y), terms.guess())
        return pdhg.start(x, y, steps.rebalanced(_first_weight(terms.dual, images, slopes, steps)))

    def step(self, model: Model, state: pdhg.State) -> pdhg.State:
        return pdhg.advance(_Terms(model).saddle(), state, _ITERATIONS)

    def params(self, model: Model, state: pdhg.State) -> Array:
        """A constraint among the dual terms holds only in the limit, so the iterate is moved inside."""
        is_outside = any(term.form.constrained for term in _Terms(model).dual)
        return model.feasible(state.result.x) if is_outside else state.result.x

    def dual(self, model: Model, state: pdhg.State) -> Array | TermSlopes:
        terms, y = _Terms(model), state.result.y
        return TermSlopes(terms.slopes_of_g(y)) if self.denoises(model) else terms.slope_of_f(y)

    def estimate(self, state: pdhg.State) -> Array:
        return jnp.nan_to_num(pdhg.gap_estimate(state), nan=jnp.inf, posinf=jnp.inf)


def _split(h: Form, *, finely: bool) -> list[Term]:
    """h as terms that each have a prox of their own. Split `finely`, unlike blocks get their own steps."""
    if isinstance(h, Blocks) and (not h.exact_prox or (finely and not h.separable)):
        parts = zip(h.parts, (Gather(index.array, h.size) for index in h.indices), strict=True)
        return [term.after(M) for form, M in parts for term in _split(form, finely=finely)]
    if isinstance(h, Composite) and not h.exact_prox:
        return [term.after(M) for form, M in h.terms for term in _split(form, finely=finely)]
    if isinstance(h, AffineTransformed) and not h.exact_prox:
        shift = jnp.zeros(h.size) + (0 if h.shift is None else h.shift)
        terms = [
            term._replace(form=AffineTransformed(term.form, factor=h.factor, shift=term.apply(shift)))
            for term in _split(h.inner, finely=finely)
        ]
        line = AffineTransformed(PiecewiseQuadratic(h.size), slope=h.slope)
        return terms if h.slope is None else [*terms, Term(line)]
    return [Term(h)]


class _Terms:
    """D = primal(x) + Σ loss(Ax) + Σ penalty(x). The terms of the two sums are `dual`: each has its own y."""

    def __init__(self, model: Model):
        self.A, self.loss, self.penalty = model.A, _split(model.f, finely=True), _split(model.g, finely=False)
        plain = [i for i, term in enumerate(self.penalty) if term.map is None]
        # The primal term is met exactly at each iterate, which suits a constraint.
        self.place = max(plain, key=lambda i: self.penalty[i].form.constrained, default=None)
        if self.place is not None:
            self.primal = self.penalty.pop(self.place).form
        elif isinstance(model.A, Identity) and model.f.exact_prox:
            self.primal, self.loss = model.f, []
        else:
            self.primal = PiecewiseQuadratic(model.g.size)
        self.dual = self.loss + self.penalty

    def saddle(self) -> pdhg.Saddle:
        return pdhg.Saddle(self.apply, self.adjoint, self.primal.prox, self.dual_prox)

    def apply(self, x: Array) -> list[Array]:
        z = self.A.apply(x)
        return [term.apply(z) for term in self.loss] + [term.apply(x) for term in self.penalty]

    def adjoint(self, y: list[Array]) -> Array:
        own = _gathered(self.penalty, y[len(self.loss) :], self.A.shape[1])
        return own + self.A.adjoint(self.slope_of_f(y)) if self.loss else own

    def slope_of_f(self, y: list[Array]) -> Array:
        """w. Where f is the primal term, its slope cancels those of the others."""
        return _gathered(self.loss, y[: len(self.loss)], self.A.shape[0]) if self.loss else -self.adjoint(y)

    def slopes_of_g(self, y: list[Array]) -> list[Array]:
        """One for each of its terms, in their order."""
        slopes = y[len(self.loss) :]
        return (
            slopes if self.place is None else [*slopes[: self.place], -self.adjoint(y), *slopes[self.place :]]
        )

    def dual_prox(self, y: list[Array], steps: list[Array]) -> list[Array]:
        """By Moreau's identity."""
        parts = zip(self.dual, y, steps, strict=True)
        return [v - step * term.form.prox(v / step, 1 / step) for term, v, step in parts]

    def guess(self) -> pdhg.Steps:
        """A separable term takes a step for each entry, and any other a single one."""
        squares = self.A.norms() ** 2
        squares = jnp.where(squares > 0, squares, 1) if self.primal.separable else jnp.ones(())
        return pdhg.Steps(1 / squares, [jnp.ones(h.size if h.separable else ()) for h, _ in self.dual])


def _gathered(terms: list[Term], y: list[Array], size: int) -> Array:
    """ΣMᵢᵀyᵢ."""
    return jax.vjp(lambda x: [term.apply(x) for term in terms], jnp.zeros(size))[1](y)[0]


def _first_weight(terms: list[Term], images: list[Array], slopes: list[Array], steps: pdhg.Steps) -> Array:
    """y has about the length of a slope, and x has to travel about value/slope."""
    value = sum(jnp.abs(term.form.value(image)) for term, image in zip(terms, images, strict=True))
    weight = sum(jnp.sum(slope**2 / step) for slope, step in zip(slopes, steps.dual, strict=True)) / value
    return jnp.where(jnp.isfinite(weight) & (weight > 0), weight, 1)
