"""Finding a ball of slopes on which the conjugate of a `ProxOracle` function is bounded."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgap.blackbox.probes import concretely, scatter
from jaxgap.blackbox.prox_oracle import InscribedBall, ProxOracle
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.tree import Array, constant, on_host
from jaxgap.proof.conjugates.inscribed_ball import Axis, Corners, axis_of, ball_within, corners
from jaxgap.proof.protocols import Cut


def with_inscribed_ball(form: ProxOracle) -> ProxOracle:
    """`form`, ready to bound its conjugate on boxes of slopes."""
    if form.strongly_convex and form.exact is not None:
        return form
    ball = concretely(_inscribed, constant(form))
    return form.replace(ball=ball, coercive=on_host(ball) and not np.any(ball.centre))


def _typical_slopes(form: ProxOracle, base: Array) -> tuple[Array, Array]:
    """The mean of subgradients on all sides of `base`, which is inside dom h*, and their size."""
    moves = 4 * (1 + jnp.abs(base)) * scatter(8, form.size)
    moves = jnp.concatenate([moves, -moves])
    step = 2.0**-10
    slope = form.gradient if form.exact is None else lambda y: (y - form.prox(y, step)) / step
    slopes = lax.map(slope, base + moves)
    return slopes.mean(axis=0), jnp.abs(slopes).mean()


@compiled
def _inscribed(form: ProxOracle) -> InscribedBall:
    if form.exact is None:
        base = jnp.zeros(form.size)
    else:
        base = form.prox(jnp.zeros(form.size), 1.0)
    mean, typical = _typical_slopes(form, base)
    # Zero serves as the centre if the slope opposite to the mean is in dom h* too.
    tests = jnp.stack([0 * mean, -mean / 64])
    cuts = lax.map(lambda u: form.touch(u, base)[0], tests)
    reached = (jnp.abs(cuts.slope.value - tests) <= 16 * cuts.slope.error + eps() * typical).all(axis=1)
    holds_zero, is_centred = reached & jnp.isfinite(cuts.offset)
    centre = jnp.where(holds_zero & is_centred, 0, mean)

    def cut_near(u: Array) -> Cut:
        return form.touch(u, base)[0]

    def fails(trial: Corners) -> Array:
        radius, cuts, off = trial
        fits = jnp.all(off <= eps() ** 0.5 * (radius + jnp.abs(centre))) & jnp.isfinite(cuts.offset).all()
        return ~fits & (radius > eps() ** 0.5 * typical)

    def longest(j: Array) -> tuple[Axis, Array]:
        """The longest stretch that fits along axis j, and the noise of the cuts at its ends."""
        attempt = functools.partial(corners, form, cut_near, centre, j)
        unset = jax.tree.map(lambda s: jnp.full(s.shape, jnp.inf), jax.eval_shape(attempt, typical))
        found = lax.while_loop(
            fails, lambda trial: attempt(trial.radius / 3), unset._replace(radius=3 * typical)
        )
        slope = found.cuts.slope
        return axis_of(form, found, base), slope.error.max() / jnp.abs(slope.value).max()

    axes, noise = lax.map(longest, jnp.arange(1 if form.separable else form.size))
    return InscribedBall(*ball_within(centre, axes), jnp.maximum(noise.max(), 4 * eps()), holds_zero)
