"""Newton's method along the free directions. It only steers: nothing here needs to be exact."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.certificates.search.free import FreeColumns, whiten
from jaxgap.numerics import descent, rounding
from jaxgap.numerics.descent import conjugate_gradients
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.tree import Array, PyTree
from jaxgap.operators import Operator
from jaxgap.proof.fenchel.forest import Levels
from jaxgap.proof.protocols import Convex

MOST_STEPS = 100
_PATIENCE = 16
_CG_STEPS = 2000

Slope = Callable[[Array], Array]


class Landing(NamedTuple):
    z: Array
    directions: Array
    """Rows along which the Hessian is about the identity."""
    noise: Array
    """About the ℓ₁-norm of the residual along them, with its rounding."""
    origin: Array
    """The y whose Fy is nearest, in the Hessian's metric, to where the cuts touch f."""


class _Step(NamedTuple):
    """A step y in the free coordinates, with the image `move`, along which the slope starts at −`descent`."""

    y: Array
    move: Array
    descent: Array
    size: Array
    """The size of the residual; `noise` is that of its rounding."""
    noise: Array
    wanted: Array
    finished: Array


class _Search(NamedTuple):
    z: Array
    found: PyTree
    finished: Array
    least: Array
    """The smallest residual so far; `idle` counts the steps since it last halved."""
    idle: Array
    steps: Array


def newton(
    block: FreeColumns, A: Operator, slope: Slope, z: Array, touching: Array | None, is_separable: bool
) -> Landing:
    """Moves z along Fy until the residual of `slope(z)` is rounding. Cuts touch f at `touching`, or at z."""

    def linearised(z: Array) -> tuple[Array, Slope]:
        if not is_separable:
            return jax.linearize(slope, z)
        w, diagonal = jax.jvp(slope, (z,), (jnp.ones_like(z),))
        return w, lambda v: diagonal * v

    def propose(search: _Search) -> tuple[_Step, Landing]:
        z = search.z
        w, curvature = linearised(z)
        damping = least_curvature(w, z)
        directions, clean = whiten(block, A, lambda v: curvature(v) + damping * v, search.found.directions)
        shaken = z if is_separable else z * (1 - 2 * (jnp.arange(len(z)) % 2))
        jitter, bent = curvature(shaken), curvature(z if touching is None else touching)
        residual = directions @ (block.adjoint(A, w) + block.slope.value)
        size = jnp.abs(residual).sum()
        # An estimate of the error that the proof will allow the residual.
        largest = jnp.max(jnp.abs(jitter) + jnp.abs(w))
        unit = rounding.unit_for(largest)
        spread = unit * jnp.linalg.norm((jnp.abs(jitter) + chain * jnp.abs(w)) / unit)
        noise = jnp.sum(jnp.abs(directions) @ (eps() * spread * block.norms + block.slope.error))
        wanted = size > noise / 4 / max(1, chain / 512)
        finished = ~wanted & (clean | (search.steps >= 2))
        y = -residual @ directions
        step = _Step(y, block.apply(A, y), jnp.sum(residual**2), size, noise, wanted, finished)
        return step, Landing(None, directions, size + noise, directions @ block.adjoint(A, bent) @ directions)

    k = block.dimension
    chain = 8 + 0.6 * (len(z) if eps() < 1e-10 else min(len(z), 128 + 2 * len(z) ** 0.5))
    end = _search(block, slope, propose, z, Landing(None, jnp.eye(k), jnp.zeros(()), jnp.zeros(k)))
    return end.found._replace(z=end.z)


def newton_on_levels(block: FreeColumns, levels: Levels, slope: Slope, z: Array) -> Array:
    """The z of `newton` for a separable f and many directions, by conjugate gradients."""
    sizes = levels.replace(gains=jnp.abs(levels.gains), border=jnp.abs(levels.border))
    squares = levels.replace(gains=levels.gains**2, border=levels.border**2)
    roundings = 2 + jnp.sqrt(jnp.bincount(jnp.ravel(levels.ends), length=levels.count))
    roundings = jnp.pad(roundings, (0, len(levels.border)), constant_values=len(z) ** 0.5)

    def propose(search: _Search) -> tuple[_Step, None]:
        z = search.z
        w, curvature = jax.jvp(slope, (z,), (jnp.ones_like(z),))
        weights = curvature + 0.01 * least_curvature(w, z)
        diagonal = squares.adjoint(weights)
        inverse = jnp.where(diagonal > 0, 1 / diagonal, 0)
        residual = levels.adjoint(w) + block.slope.value
        error = eps() * roundings * sizes.adjoint(jnp.abs(w) + curvature * jnp.abs(z))
        size, noise = (jnp.sqrt(jnp.vdot(part, inverse * part)) for part in (residual, error))
        wanted = jnp.any(jnp.abs(residual) > error)

        def product(y: Array) -> Array:
            return levels.adjoint(weights * levels.apply(y))

        y = conjugate_gradients(product, -residual, inverse, 1e-4, wanted * _CG_STEPS)
        return _Step(y, levels.apply(y), -jnp.vdot(residual, y), size, noise, wanted, ~wanted), None

    return _search(block, slope, propose, z, None).z


def slope_of_cut(f: Convex, w: Array, z: Array) -> Slope:
    """Returns the slope of the cut near w + shift that touches f near `z`, as a function of the shift."""
    return lambda shift: f.cut(w + shift, z).slope.value


def least_curvature(w: Array, z: Array) -> Array:
    """A trace of curvature everywhere, for losses such as Huber that have none over whole regions."""
    return eps() ** (2 / 3) * jnp.abs(w).max() / (1 + jnp.abs(z).max())


def _search(
    block: FreeColumns,
    slope: Slope,
    propose: Callable[[_Search], tuple[_Step, PyTree]],
    z: Array,
    found: PyTree,
) -> _Search:
    """Takes the proposed steps, each with a line search, until they end or stop shrinking the residual."""

    def advance(search: _Search) -> _Search:
        step, found = propose(search)
        rise_of_g = jnp.vdot(block.slope.value, step.y)

        def rise(length: Array) -> Array:
            return jnp.vdot(slope(search.z + length * step.move), step.move) + rise_of_g

        length = line_search(rise, -step.descent, step.wanted)
        z = jnp.where(length > 0, search.z + length * step.move, search.z)
        waited = search.idle + jnp.where(step.size < 1e3 * step.noise, 4, 1)
        idle = jnp.where(step.size < 0.7 * search.least, 0, waited)
        return _Search(z, found, step.finished, jnp.fmin(step.size, search.least), idle, search.steps + 1)

    def unfinished(search: _Search) -> Array:
        return ~search.finished & (search.idle < _PATIENCE) & (search.steps < MOST_STEPS)

    start = _Search(z, found, jnp.bool_(False), jnp.full((), jnp.inf, z.dtype), jnp.int32(0), jnp.int32(0))
    return jax.lax.while_loop(unfinished, advance, start)


def line_search(rise: Callable[[Array], Array], initial: Array, wanted: Array) -> Array:
    """Returns a length at which the increasing `rise` is near zero, or 0 unless one is `wanted`."""
    return descent.line_search(lambda length: (rise(length), None), initial, None, 0.4, wanted)[0]
