"""The slope of f at its best intercepts, where one cut can prove it admissible."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.certificates.search.free import FreeColumns, are_intercepts
from jaxgap.certificates.search.newton import MOST_STEPS, least_curvature, line_search
from jaxgap.forms.multinomial import MultinomialLoss
from jaxgap.forms.protocols import Certifiable
from jaxgap.numerics.rounding import eps, finite
from jaxgap.numerics.tree import Array
from jaxgap.operators import Operator
from jaxgap.proof.cuts import Aim
from jaxgap.proof.fenchel.free import Admissible
from jaxgap.proof.fenchel.intercept import balanced, shrunk

NewtonStep = Callable[[Array, Array, Array], tuple[Array, Array]]
"""From z, the residual there and a damping, to the move of the intercepts and the change of the slopes."""


class _Search(NamedTuple):
    shift: Array
    """How far the intercepts have moved."""
    w: Array
    """The slopes that Newton's next step would leave."""
    goes_on: Array
    steps: Array


def applies(f: Certifiable, A: Operator, block: FreeColumns) -> bool:
    """PROOF. Whether the free directions are those of `shrunk`, or else those of `balanced`.

    The first takes one intercept. The second takes one for each class, and all of them but a spare one.
    """
    if not are_intercepts(A, block.first):
        return False
    if isinstance(f, MultinomialLoss):
        return A.part_from(block.first).shape[1] == f.classes == block.dimension + 1
    return f.separable and f.closed_form and f.bounded_below and not f.constrained and block.dimension == 1


def at_tangent(block: FreeColumns, A: Operator, f: Certifiable, z: Array) -> tuple[Admissible, Array]:
    """Returns the cut at the minimum of a smooth f over the intercepts from `z`, and that minimum."""
    if isinstance(f, MultinomialLoss):
        aim = _at_best(f, z, f.classes, partial(_step_of_classes, f))
        return balanced(f, block, aim, *f.parts()), aim.point
    aim = _at_best(f, z, 1, partial(_step_of_one, f))
    return shrunk(f, A, block, aim), aim.point


def _at_best(f: Certifiable, z: Array, count: int, newton_step: NewtonStep) -> Aim:
    """Newton's method on `count` intercepts, each of which shifts one column of `z`.

    The last step is taken on the slopes, which resolve it even where z is too large to. It errs by about the
    square of its length, and the bound by the square of that.
    """

    def shifted(shift: Array) -> Array:
        return (z.reshape(-1, count) + shift).ravel()

    def totals(w: Array) -> Array:
        return w.reshape(-1, count).sum(axis=0)

    def advance(now: _Search) -> _Search:
        here = shifted(now.shift)
        w = f.gradient(here)
        residual = totals(w)
        sizes = totals(jnp.abs(w))
        move, change = newton_step(here, residual, least_curvature(sizes, here))
        is_far = jnp.any(jnp.abs(residual) > eps() ** (1 / 3) * sizes)

        def rise(length: Array) -> Array:
            return jnp.vdot(totals(f.gradient(shifted(now.shift + length * move))), move)

        shift = now.shift + finite(line_search(rise, jnp.vdot(residual, move), is_far) * move)
        has_moved = jnp.any(shifted(shift) != here)
        return _Search(shift, w + change, is_far & has_moved, now.steps + 1)

    def unfinished(now: _Search) -> Array:
        return now.goes_on & (now.steps < MOST_STEPS)

    first = _Search(jnp.zeros(count), z, jnp.bool_(True), jnp.int32(0))
    end = jax.lax.while_loop(unfinished, advance, first)
    return Aim(shifted(end.shift), end.w)


def _step_of_one(f: Certifiable, z: Array, residual: Array, damping: Array) -> tuple[Array, Array]:
    _, curvatures = jax.jvp(f.gradient, (z,), (jnp.ones_like(z),))
    curvature = curvatures.sum()
    return -residual / (curvature + damping), -finite(residual / curvature) * curvatures


def _step_of_classes(f: MultinomialLoss, z: Array, residual: Array, damping: Array) -> tuple[Array, Array]:
    """The rows of the Hessian add up to zero, which gives its diagonal without cancellation.

    A matrix of equal entries stands in for the curvature that it lacks along a common shift.
    """
    probabilities = jax.nn.softmax(z.reshape(-1, f.classes), axis=1)
    masses = f.parts()[1].value * probabilities
    identity = jnp.eye(f.classes)
    couplings = (1 - identity) * jnp.einsum("ij,ik->jk", masses, probabilities)
    hessian = identity * (couplings.sum(axis=1) + damping) - couplings + couplings.mean()
    move = -finite(jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(hessian), True), residual))
    change = masses * (move - (probabilities * move).sum(axis=1, keepdims=True))
    return move, change.ravel()
