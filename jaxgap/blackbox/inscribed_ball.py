"""Finding a ball of slopes on which the conjugate of a `ProxOracle` function is bounded."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgap.blackbox.probes import concretely, scatter
from jaxgap.blackbox.prox_oracle import InscribedBall, ProxOracle
from jaxgap.numerics import rounding
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.rounding import Inexact, eps, growth
from jaxgap.numerics.tree import Array, constant, on_host
from jaxgap.proof.protocols import Cut

_MISS = 1 / 16


def with_inscribed_ball(form: ProxOracle) -> ProxOracle:
    """`form`, ready to bound its conjugate on boxes of slopes."""
    if form.strongly_convex and form.exact is not None:
        return form
    room = concretely(_room, constant(form))
    return form.replace(room=room, centred=on_host(room) and not np.any(room.centre))


def _typical_slopes(form: ProxOracle, base: Array) -> tuple[Array, Array]:
    """The mean of subgradients on all sides of `base`, which is inside dom h*, and their size."""
    moves = 4 * (1 + jnp.abs(base)) * scatter(8, form.size)
    moves, step = jnp.concatenate([moves, -moves]), 2.0**-10
    slope = form.gradient if form.exact is None else lambda y: (y - form.prox(y, step)) / step
    slopes = lax.map(slope, base + moves)
    return slopes.mean(axis=0), jnp.abs(slopes).mean()


@compiled
def _room(form: ProxOracle) -> InscribedBall:
    base = jnp.zeros(form.size) if form.exact is None else form.prox(jnp.zeros(form.size), 1.0)
    mean, typical = _typical_slopes(form, base)
    # Zero serves as the centre if the slope opposite to the mean is in dom h* too.
    tests = jnp.stack([0 * mean, -mean / 64])
    cuts = lax.map(lambda u: form.touch(u, base)[0], tests)
    reached = (jnp.abs(cuts.slope.value - tests) <= 16 * cuts.slope.error + eps() * typical).all(axis=1)
    holds_zero, is_centred = reached & jnp.isfinite(cuts.offset)
    centre = jnp.where(holds_zero & is_centred, 0, mean)

    def pair(j: Array) -> tuple[Array, Cut, Array]:
        """Cuts at both ends of the longest stretch that fits along axis j, or along all if h is separable."""
        axis = jnp.ones(form.size) if form.separable else (jnp.arange(form.size) == j).astype(float)

        def attempt(radius: Array) -> tuple[Array, Cut, Array]:
            aims = jnp.stack([radius * axis, -radius * axis])
            cuts = lax.map(lambda aim: form.touch(centre + aim, base)[0], aims)
            off = rounding.add(cuts.slope, Inexact.exact(-centre), Inexact.exact(-aims))
            return radius, cuts, off.magnitude

        def fails(trial: tuple[Array, Cut, Array]) -> Array:
            radius, cuts, off = trial
            fits = jnp.all(off <= eps() ** 0.5 * (radius + jnp.abs(centre))) & jnp.isfinite(cuts.offset).all()
            return ~fits & (radius > eps() ** 0.5 * typical)

        unset = jax.tree.map(lambda s: jnp.full(s.shape, jnp.inf), jax.eval_shape(attempt, typical))
        return lax.while_loop(fails, lambda trial: attempt(trial[0] / 3), (3 * typical, *unset[1:]))

    def summary(j: Array) -> tuple[Array, ...]:
        radius, cuts, off = pair(j)
        noise = cuts.slope.error.max() / jnp.abs(cuts.slope.value).max()
        if not form.separable:
            return radius, cuts.offset.max(), off.sum(axis=1).max() * (1 + growth(form.size)), noise
        # max(a, b) = a + b − min(a, b) for the conjugate of each term at its two slopes, and each is at
        # least slope·base − term(base).
        least = rounding.total(jnp.minimum(*((cuts.slope.value * base) - cuts.slope.error * jnp.abs(base))))
        offset = rounding.upper_sum(*cuts.offset, form.value_with_error(base).upper, -least.lower)
        return radius, offset, off.max(), noise

    radii, offsets, misses, noise = lax.map(summary, jnp.arange(1 if form.separable else form.size))
    # Corners that are within a fraction m of a ball's own still enclose the ball shrunk by 1 − m.
    encloses = misses.max() <= _MISS * radii.min()
    offset = jnp.where(encloses, offsets.max(), jnp.inf)
    return InscribedBall(
        centre, radii * (1 - 2 * _MISS), offset, jnp.maximum(noise.max(), 4 * eps()), holds_zero
    )
