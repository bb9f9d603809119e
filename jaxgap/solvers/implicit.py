"""Derivatives of a minimiser, from its optimality condition and not from the steps that found it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.model import Model
from jaxgap.numerics.descent import solve_symmetric
from jaxgap.numerics.scalar import signs
from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array, constant


@jax.custom_jvp
def as_minimiser(model: Model, x: Array, w: Array) -> Array:
    """`x`, known to minimise the model with dual point `w`, with its derivative in the model's leaves."""
    return x


@as_minimiser.defjvp
@own_rules
def _minimiser_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    model = primals[0]
    x = as_minimiser(*primals)
    w = primals[2]
    if model.f.smooth:
        return x, _through_gradient(model, tangents[0], x)
    return x, _through_saddle(model, tangents[0], x, w)


def _through_gradient(model: Model, change: Model, x: Array) -> Array:
    """Differentiates x = prox_{γg}(x − γ∇(f∘A)(x)), that is, solves dx = b + J(I − γH)dx.

    J, the Jacobian of the prox, is symmetric with eigenvalues in [0, 1]. Writing dx = b + Jv gives a positive
    semi-definite system in v that lives on the support alone, so a wide problem's singular H does no harm.
    """
    rate = constant(_rate(model, x))
    moves = np.ones(len(x), x.dtype)
    if model.redundancy is not None:  # Of the many minimisers, follow the one whose spare coordinates stay.
        moves[model.redundancy.spare.array] = 0

    def gradient(model: Model, x: Array) -> Array:
        return model.A.adjoint(model.point(x).w)

    def step(model: Model) -> Array:
        return moves * model.g.prox(x - rate * gradient(model, x), rate)

    slope, H = jax.linearize(functools.partial(gradient, model), x)
    J = jax.linearize(lambda v: moves * model.g.prox(v, rate), x - rate * slope)[1]
    b = jax.jvp(step, (model,), (change,))[1]
    unit = jnp.sqrt(rate)

    def system(y: Array) -> Array:
        moved = J(unit * y)
        return unit * J((unit * y - moved) / rate + H(moved))

    return b + J(unit * solve_symmetric(system, unit * J(b / rate - H(b))))


def _rate(model: Model, x: Array) -> Array:
    """About the inverse curvature of f∘A; for each coordinate where g allows, which preconditions."""
    z = model.A.apply(x)
    curvature = (
        jnp.abs(jax.jvp(model.f.gradient, (z,), (signs(0, z.shape),))[1]).mean() * model.A.norms() ** 2
    )
    if not model.g.separable:
        curvature = curvature.mean()
    return 1 / jnp.where(curvature > 0, curvature, 1)


def _through_saddle(model: Model, change: Model, x: Array, w: Array) -> Array:
    """For a non-smooth f: differentiates x = prox_{τg}(x − τAᵀw) with Ax = prox_{γf}(Ax + γw)."""
    size = jnp.linalg.norm(model.A.apply(x)) / jnp.linalg.norm(w)
    gamma = constant(jnp.where(jnp.isfinite(size) & (size > 0), size, 1))
    unit = constant(1 / jnp.sqrt(jnp.mean(model.A.norms() ** 2)))
    tau = gamma * unit**2

    def residual(model: Model, pair: Array) -> Array:
        x = unit * pair[: model.A.shape[1]]
        w = pair[model.A.shape[1] :] / gamma
        z = model.A.apply(x)
        primal = (x - model.g.prox(x - tau * model.A.adjoint(w), tau)) / unit
        return jnp.concatenate([primal, z - model.f.prox(z + gamma * w, gamma)])

    pair = jnp.concatenate([x / unit, gamma * w])
    M = jax.linearize(lambda pair: residual(model, pair), pair)[1]

    def transposed(v: Array) -> Array:
        return jax.linear_transpose(M, pair)(v)[0]

    b = jax.jvp(lambda model: residual(model, pair), (model,), (change,))[1]
    return -unit * solve_symmetric(lambda v: transposed(M(v)), transposed(b))[: len(x)]
