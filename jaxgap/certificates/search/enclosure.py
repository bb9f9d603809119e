"""Where to take the three cuts of a separable f that enclose an admissible one, along many directions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgap.certificates.search.forest import border_inverse, widest_forest
from jaxgap.certificates.search.free import FreeColumns
from jaxgap.certificates.search.newton import newton_on_levels, slope_of_cut
from jaxgap.forms.protocols import Certifiable
from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.tree import Array
from jaxgap.proof.cuts import Aim, cut_at
from jaxgap.proof.fenchel import enclosure
from jaxgap.proof.fenchel.forest import Levels, tree_of
from jaxgap.proof.fenchel.free import Admissible


def at_tangent(block: FreeColumns, levels: Levels, f: Certifiable, z: Array) -> tuple[Admissible, Array]:
    """From the tangent of a smooth f at its minimum along the free directions from `z`; and that minimum."""
    if not f.closed_form:
        z = newton_on_levels(block, levels, f.gradient, z)
        return _enclose(block, levels, f, lambda shift: Aim(z + shift), z, 1 + jnp.abs(z).max()), z

    # A level whose counts are all zero has its infimum at infinity. Only slopes that are exactly zero cancel
    # its residual, so those that have faded are made so.
    start = f.gradient(z)
    faded = jnp.minimum(jnp.abs(start).mean(), jnp.abs(f.gradient(jnp.zeros_like(z))).mean()) * eps() ** 0.6

    def slope(z: Array) -> Array:
        w, curvature = jax.jvp(f.gradient, (z,), (jnp.ones_like(z),))
        return jnp.where((jnp.abs(w) < faded) & (curvature < 2 * faded), 0, w)

    z = newton_on_levels(block, levels, slope, z)
    return _at_slope(block, levels, f, slope(z), z), z


def near(block: FreeColumns, levels: Levels, f: Certifiable, w: Array, z: Array) -> Admissible:
    """From the admissible slope near `w` of a cut that touches f near `z`."""
    slope = slope_of_cut(f, w, z)
    return _at_slope(block, levels, f, slope(newton_on_levels(block, levels, slope, jnp.zeros_like(z))), z)


def _at_slope(block: FreeColumns, levels: Levels, f: Certifiable, w: Array, z: Array) -> Admissible:
    # Shrinking keeps the residual at zero, and makes room where a slope is at the edge of dom f*.
    w = w * jnp.where(jnp.any(block.slope.value), 1, 1 - eps() ** 0.7)
    return _enclose(block, levels, f, lambda shift: Aim(z, w + shift), z, jnp.abs(w).max())


def _enclose(
    block: FreeColumns, levels: Levels, f: Certifiable, aim: Callable[[Array], Aim], z: Array, scale: Array
) -> Admissible:
    """The slope of the cut at `aim(shift)` rises with the shift, which may be a small part of `scale`."""
    reach, signs = eps() ** 0.25 * scale, jnp.array([-1.0, 0.0, 1.0])
    probes = jax.lax.map(lambda sign: cut_at(f, aim(jnp.full_like(z, sign * reach))), signs)
    middle = jax.tree.map(lambda part: part[1], probes)
    room = rounding.finite(jnp.maximum(jnp.diff(probes.slope.value, axis=0).min(axis=0), 0))
    tree = tree_of(levels, widest_forest(levels, room))
    correction = enclosure.corrected(block, levels, middle, tree, border_inverse(levels, tree, room))

    needed = correction.box.error + middle.slope.error + 4 * eps() * jnp.abs(middle.slope.value)
    shift = jnp.where((correction.delta > 0) & (room > 0), 4 * reach * needed / room + 16 * eps() * scale, 0)
    return enclosure.enclosed(f, correction, lambda sign: aim(sign * shift), z)
