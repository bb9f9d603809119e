"""A model as a saddle point of its terms: one stays with x, and each of the others has a dual variable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.calculus.blocks import Blocks
from jaxgap.calculus.composite import Composite
from jaxgap.calculus.terms import Gather, Term
from jaxgap.calculus.transformed import AffineTransformed
from jaxgap.forms.form import Form
from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.model import Model
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.tree import Array
from jaxgap.solvers.curvature import slope_and_curvature
from jaxgap.subsolvers import pdhg

_MOST_SHORTENINGS = 12


class Saddle:
    """D = primal(x) + Σ loss(Ax) + `weight`·Σ penalty(x). The terms of the two sums are `dual`.

    Attributes:
        place: the number of the primal term among those of g; None if it is f, or zero.
    """

    def __init__(self, model: Model, *, f_may_be_primal: bool, weight: Array = 1.0):
        self.A = model.A
        self.weight = weight
        self.loss = _split(model.f, finely=True)
        self.penalty = _split(model.g, finely=False)
        plain = [i for i, term in enumerate(self.penalty) if term.map is None]
        # The primal term is met exactly at each iterate, which suits a constraint.
        self.place = max(plain, key=lambda i: self.penalty[i].form.constrained, default=None)
        if self.place is not None:
            self.primal = self.penalty.pop(self.place).form
        elif f_may_be_primal:
            self.primal = model.f
            self.loss = []
        else:
            self.primal = PiecewiseQuadratic(model.g.size)
        self.dual = self.loss + self.penalty

    def apply(self, x: Array) -> list[Array]:
        z = self.A.apply(x)
        return [term.apply(z) for term in self.loss] + [term.apply(x) for term in self.penalty]

    def adjoint(self, y: list[Array]) -> Array:
        own = _gathered(self.penalty, y[len(self.loss) :], self.A.shape[1])
        return own + self.A.adjoint(self.slope_of_f(y)) if self.loss else own

    def slope_of_f(self, y: list[Array]) -> Array:
        """w. Where f is the primal term, its slope cancels those of the others."""
        if self.loss:
            return _gathered(self.loss, y[: len(self.loss)], self.A.shape[0])
        return -self.adjoint(y)

    def slopes_of_g(self, y: list[Array], of_primal: Array) -> list[Array]:
        """One for each of its terms, in their order."""
        slopes = y[len(self.loss) :]
        if self.place is not None:
            slopes.insert(self.place, of_primal)
        return slopes

    def primal_prox(self, x: Array, step: Array) -> Array:
        return self.primal.prox(x, step if self.place is None else self.weight * step)

    def dual_prox(self, y: list[Array], steps: list[Array], near: Array | None) -> tuple[list[Array], Array]:
        """By Moreau's identity. A smooth loss touches its new slope at a point, the next one after `near`."""
        slopes = []
        for i, (term, v, step) in enumerate(zip(self.dual, y, steps, strict=True)):
            is_loss = i < len(self.loss)
            if is_loss and near is not None and not term.form.closed_form:
                point = _towards_prox(term.form, v, step, near)
            else:
                point = term.form.prox(v / step, (1 if is_loss else self.weight) / step)
            if is_loss and near is not None:
                near = point
            slopes.append(v - step * point)
        return slopes, near

    def guess(self) -> pdhg.Steps:
        """A separable term takes a step for each entry, and any other a single one."""
        squares = self.A.norms() ** 2
        squares = jnp.where(squares > 0, squares, 1) if self.primal.separable else jnp.ones(())
        return pdhg.Steps(1 / squares, [jnp.ones(h.size if h.separable else ()) for h, _ in self.dual])


def _split(h: Form, *, finely: bool) -> list[Term]:
    """h as terms that each have a prox of their own. Split `finely`, unlike blocks get their own steps."""
    if finely and h.smooth and h.separable:  # It needs no prox.
        return [Term(h)]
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


def _gathered(terms: list[Term], y: list[Array], size: int) -> Array:
    """ΣMᵢᵀyᵢ."""
    return jax.vjp(lambda x: [term.apply(x) for term in terms], jnp.zeros(size))[1](y)[0]


class _Move(NamedTuple):
    length: Array
    is_too_long: Array
    count: Array


def _towards_prox(f: Form, v: Array, step: Array, z: Array) -> Array:
    """One step of Newton's method from `z` on ∇f(t) + step·t = v, whose root is the prox of v/step.

    The root moves little between iterations, so one step keeps up with it. An entry's step is shortened
    while it overshoots by half, or while the slope moves the wrong way, as it does beyond a pole.
    """
    slope, curvature = slope_and_curvature(f, z)
    residual = v - slope - step * z
    noise = 64 * eps() * (jnp.abs(slope) + curvature * jnp.abs(z))

    def is_too_long(length: Array) -> Array:
        rise = jnp.sign(length) * (f.gradient(z + length) - slope)
        return ~((rise >= -noise) & (rise + step * jnp.abs(length) <= 1.5 * jnp.abs(residual) + noise))

    def shorten(move: _Move) -> _Move:
        length = jnp.where(move.is_too_long, move.length / 3, move.length)
        return _Move(length, is_too_long(length), move.count + 1)

    def unfinished(move: _Move) -> Array:
        return move.is_too_long.any() & (move.count < _MOST_SHORTENINGS)

    newton = residual / (curvature + step)
    move = jax.lax.while_loop(unfinished, shorten, _Move(newton, is_too_long(newton), jnp.int32(0)))
    return jnp.where(move.is_too_long, z, z + move.length)
