"""The slope of a multinomial loss at its best intercepts, where one cut can prove it admissible."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.certificates.search.free import FreeColumns, are_intercepts
from jaxgap.certificates.search.newton import MOST_STEPS, least_curvature, line_search
from jaxgap.forms.multinomial import MultinomialLoss
from jaxgap.numerics.rounding import eps, finite
from jaxgap.numerics.tree import Array
from jaxgap.operators import Operator
from jaxgap.proof.cuts import Aim
from jaxgap.proof.fenchel.free import Admissible
from jaxgap.proof.fenchel.intercept import balanced


class _Search(NamedTuple):
    """The logits `z` with their intercepts moved, and the slopes `w` that Newton's next step would leave."""

    z: Array
    w: Array
    is_near: Array
    steps: Array


def applies(f: MultinomialLoss, A: Operator, block: FreeColumns) -> bool:
    """PROOF. Whether the free directions are intercepts of the classes, and all of them but a spare one."""
    has_intercepts = are_intercepts(A, block.first) and A.part_from(block.first).shape[1] == f.classes
    return has_intercepts and block.dimension == f.classes - 1


def at_tangent(block: FreeColumns, f: MultinomialLoss, z: Array) -> tuple[Admissible, Array]:
    """Returns the cut at the minimum of f over the intercepts from `z`, and that minimum."""
    own, weights = f.parts()

    def newton_step(now: _Search) -> _Search:
        w = f.gradient(now.z).reshape(own.shape)
        probabilities = jax.nn.softmax(now.z.reshape(own.shape), axis=1)
        masses = weights.value * probabilities
        residual = w.sum(axis=0)
        sizes = jnp.abs(w).sum(axis=0)
        move = -_solved(masses, probabilities, least_curvature(sizes, now.z), residual)
        # The last step is taken on the slopes. It errs by the square of its length, and the bound by less.
        is_near = ~jnp.any(jnp.abs(residual) > eps() ** 0.25 * sizes)
        w += masses * (move - (probabilities * move).sum(axis=1, keepdims=True))
        image = jnp.tile(move, len(w))

        def rise(length: Array) -> Array:
            return jnp.vdot(f.gradient(now.z + length * image), image)

        length = line_search(rise, jnp.vdot(move, residual), ~is_near)
        return _Search(now.z + length * image, w.ravel(), is_near | (length == 0), now.steps + 1)

    def unfinished(now: _Search) -> Array:
        return ~now.is_near & (now.steps < MOST_STEPS)

    end = jax.lax.while_loop(unfinished, newton_step, _Search(z, z, jnp.bool_(False), jnp.int32(0)))
    return balanced(f, block, Aim(end.z, end.w), own, weights), end.z


def _solved(masses: Array, probabilities: Array, damping: Array, residual: Array) -> Array:
    """Returns the inverse of the Hessian in the intercepts times the `residual`.

    The rows of the Hessian add up to zero, which gives its diagonal without cancellation. A matrix of equal
    entries stands in for the curvature that it lacks along a common shift.
    """
    identity = jnp.eye(len(residual))
    couplings = (1 - identity) * jnp.einsum("ij,ik->jk", masses, probabilities)
    hessian = identity * (couplings.sum(axis=1) + damping) - couplings + couplings.mean()
    return finite(jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(hessian), True), residual))
