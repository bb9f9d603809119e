"""Cheap, seeded attempts to refute what a certificate assumes. Rounding alone never refutes anything."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgap.blackbox.prox_oracle import ProxOracle
from jaxgap.forms.protocols import Certifiable
from jaxgap.numerics import rounding
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact, eps, finite
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.tree import Array, Layout, constant, is_traced, on_host, real

_SCALES = 10.0 ** np.array([-3, -2, -1, -0.5, 0, 0.5, 1, 2, 4])
_KRYLOV = 64
_SHORT_KRYLOV = 16
_LARGEST_BASIS = 2**23
_RUNGS = 8
_SEAM = 1e-9
"""Special functions such as `log_ndtr` are pieced together from series, which meet to within this."""


def concretely(fn: Callable[..., Any], *args: Any) -> Any:
    """A jitted function of concrete arguments as NumPy arrays, even inside a trace; else as tracers."""
    if not on_host(args):
        return fn(*constant(args))
    with jax.core.eval_context():
        return jax.tree.map(np.asarray, fn(*args))


def scatter(count: int, size: int) -> np.ndarray:
    """`count` standard normal vectors, the same each time."""
    return np.random.default_rng(size).standard_normal((count, size)).astype(real())


def poisoned(program: Program, size: int, is_wrong: Array) -> Program:
    """`program`, with NaN for a value where a traced check fails. Nothing can be proved of NaN."""
    if not is_traced(is_wrong):
        return program
    factor = jnp.where(is_wrong, jnp.nan, 1.0)
    return Program(lambda x: factor * program(x), Layout.array(size).example())


def bends_down(program: Program, size: int, *, quadratic: bool, smooth: bool) -> Array:
    """Whether some midpoint is proved to lie above its chord. It is traced if `program` is."""
    points, suspect = concretely(_worst_chord(size, quadratic, smooth), program)
    if is_traced(suspect) or suspect:
        return suspect & is_above_chord(program, points)
    return False


@functools.cache
def _worst_chord(size: int, quadratic: bool, smooth: bool) -> Callable[[Program], tuple[Array, Array]]:
    def search(program: Program) -> tuple[Array, Array]:
        a, b, c = scatter(3, size)
        single = (np.arange(size) == np.argmax(c)).astype(real())
        chords: list[Any] = [(a, b), (b, b / 2), (np.abs(c), np.abs(c) * np.tanh(a)), (single, single / 2)]
        if quadratic:
            chords = [(0 * a, least_curved(jax.grad(program), 0 * a, 1.0, _KRYLOV))]
        elif smooth:  # Products of unknowns, as in a factorisation or a network, have a saddle at zero.
            chords.append((0 * a, least_curved(jax.grad(program), 1e-3 * a, 1e-3, _SHORT_KRYLOV)))
        middles, halves = map(jnp.stack, zip(*chords, strict=True))

        def triple(k: Array) -> Array:
            scale, kind = jnp.asarray(_SCALES, float)[k // len(chords)], k % len(chords)
            return scale * (middles[kind] + jnp.array([[-1.0], [0.0], [1.0]]) * halves[kind])

        def value(k: Array) -> Array:
            return program(triple(k // 3)[k % 3])

        left, middle, right = lax.map(value, jnp.arange(3 * len(_SCALES) * len(chords))).reshape(-1, 3).T
        excess = (middle - (left + right) / 2) / (jnp.abs(left) + jnp.abs(finite(middle)) + jnp.abs(right))
        excess = jnp.where(jnp.isfinite(left + right) & ~jnp.isnan(excess), excess, 0)
        return triple(jnp.argmax(excess)), excess.max() > 16 * eps()

    return compiled(search)


def is_above_chord(function: Callable[[Array], Array], points: Array) -> Array:
    """For each result, whether the middle of three evenly spaced points is proved to lie above the chord.

    The `function` is a pytree, such as a `Program`.
    """
    return concretely(_is_above_chord, function, points)


@compiled
def _is_above_chord(function: Callable[[Array], Array], points: Array) -> Array:
    # The middle point is itself a rounding or two away from the true midpoint.
    blur = 4 * eps() * jnp.abs(points).max(axis=0)
    value, error = lax.map(lambda x: measured(function, Inexact(x, blur)), points)
    return _is_beyond_rounding(value[1] - (value[0] + value[2]) / 2, error.sum(axis=0))


def is_below_tangent(function: Callable[[Array], Array], near: Array, far: Array) -> Array:
    """For each result, whether its value at `far` is proved to lie below its tangent at `near`."""
    return concretely(_is_below_tangent, function, near, far)


@compiled
def _is_below_tangent(function: Callable[[Array], Array], near: Array, far: Array) -> Array:
    def shortfall(near: Array, far: Array) -> Array:
        value, rise = jax.jvp(function, (near,), (far - near,))
        return value + rise - function(far)

    return _is_beyond_rounding(*measured(shortfall, Inexact.exact(near), Inexact.exact(far)))


def _is_beyond_rounding(excess: Array, error: Array) -> Array:
    return excess > 8 * error + np.finfo(real()).tiny ** 0.5


class _Krylov(NamedTuple):
    basis: Array
    images: Array
    following: Array


def least_curved(gradient: Callable[[Array], Array], x: Array, step: Array, count: int) -> Array:
    """The direction of least curvature at `x`, within a Krylov space of the Hessian.

    Differences of gradients stand for its products, since a derivative rule need not have one of its own.
    """
    size = len(x)
    count = min(count, size, max(4, _LARGEST_BASIS // size))

    def extend(i: Array, space: _Krylov) -> _Krylov:
        v = space.following
        for _ in range(2):
            v = v - (space.basis @ v) @ space.basis
            v = finite(v / jnp.linalg.norm(v))
        # Where the space is exhausted, the image is noise, and so a fresh direction.
        image = finite(gradient(x + step * math.sqrt(size) * v) - here)
        return _Krylov(space.basis.at[i].set(v), space.images.at[i].set(image), image)

    here, empty = gradient(x), jnp.zeros((count, size))
    basis, images, _ = lax.fori_loop(
        0, count, extend, _Krylov(empty, empty, jnp.asarray(scatter(1, size)[0]))
    )
    return jnp.linalg.eigh(basis @ images.T)[1][:, 0] @ basis


def crosses_tangent(form: Certifiable, x: Array) -> Array:
    """Whether `form` is proved to fall below its tangent at `x`: it curves down, or its derivative is wrong.

    The search goes both ways, at several scales, along the least curved direction and along a random one.
    """
    length = jnp.sqrt(jnp.mean(x**2))
    step = eps() ** 0.4 * (length + 0.01)
    if form.separable:
        curved = jnp.where(form.gradient(x + step) < form.gradient(x), 1.0, 0.0)
    else:
        curved = least_curved(form.gradient, x, step, _SHORT_KRYLOV)
    ways = jnp.stack([finite(curved / jnp.abs(curved).max()), scatter(2, len(x))[1]])
    nearest = eps() ** 0.4 * jnp.where(length > 0, jnp.minimum(length, 1), 1)
    farthest = 10 * (1 + length)
    distances = nearest * (farthest / nearest) ** np.linspace(0, 1, _RUNGS, dtype=real())
    distances = jnp.concatenate([distances, -distances])
    slope, offset = form.tangent(x)

    def point(k: Array) -> Array:
        return x + distances[k // 2] * ways[k % 2]

    def shortfall(k: Array) -> Array:
        p = point(k)
        value = form.value(p)
        terms = slope.value * p
        below = terms.sum() - jnp.vdot(slope.error, jnp.abs(p)) - offset - value
        return finite(below / (jnp.abs(value) + jnp.abs(terms).sum() + jnp.abs(offset)))

    worst = point(jnp.argmax(lax.map(shortfall, jnp.arange(4 * _RUNGS))))
    value, error = form.value_with_error(worst)
    below = rounding.add(rounding.inner(slope, worst), Inexact.exact(-offset)).lower - value
    return below > 4 * error + _SEAM * jnp.abs(value) + np.finfo(real()).tiny ** 0.5


@compiled
def refuted(form: ProxOracle, smoothness: Array | None) -> dict[str, Array]:
    """For each thing declared of `form`, whether points and subgradients at several scales contradict it."""
    size, tolerance = form.size, 64 * eps() * math.sqrt(form.size + 16)

    def norm(v: Array) -> Array:
        return jnp.linalg.norm(v, axis=-1)

    scales = np.repeat(_SCALES[1:-1], 2)[:, None].astype(real())
    inputs = scales * scatter(len(scales), size)
    steps = np.resize([1.0, 0.03, 30.0], len(scales)).astype(real())

    def touching(y: Array, step: Array) -> tuple[Array, Array, Array]:
        """A point, a subgradient there, and the size of the numbers whose rounding is in it."""
        if form.exact is None:
            return y, (v := jax.grad(form.relaxed or form.program)(y)), norm(v)
        return (p := form.prox(y, step)), (y - p) / step, (norm(y) + norm(p)) / step

    points, slopes, sizes = lax.map(lambda pair: touching(*pair), (inputs, steps))
    # Each point is compared with itself, its neighbours in the list, and points a short way off.
    nearby = [points + t * way for t in (1e-3, -1e-3, 0.3, -0.3) for way in (points, inputs - points)]
    others = jnp.stack([points, *(jnp.roll(points, k, axis=0) for k in (1, 2, -1, 7)), *nearby])
    value, error = (
        a.reshape(others.shape[:2]) for a in lax.map(form.value_with_error, others.reshape(-1, size))
    )
    reach = norm(others) + norm(points) + norm(inputs)
    slack = 8 * (finite(error) + error[0]) + tolerance * (
        sizes * reach + jnp.abs(finite(value)) + jnp.abs(value[0])
    )
    above = value - value[0] - jnp.sum(slopes * (others - points), axis=-1) + slack
    verdicts = {}
    if form.exact is not None:
        verdicts["prox"] = jnp.any(above < 0) | ~jnp.isfinite(value[0]).all()
    if form.modulus is not None:
        verdicts["strong_convexity"] = jnp.any(
            above < form.modulus / 2 * norm(others - points) ** 2 * (1 - tolerance)
        )
    if smoothness is not None:
        verdicts["smoothness"] = jnp.any(
            above - 2 * slack > smoothness / 2 * norm(others - points) ** 2, where=jnp.isfinite(value)
        )
    if form.separable:
        # Swapping some entries between two points leaves the sum of their values as it is.
        swap = jnp.asarray(scatter(1, size)[0] > 0) ^ (jnp.arange(size) == 0)
        partners = others[2]
        crossed = [lax.map(form.value, jnp.where(side, points, partners)) for side in (swap, ~swap)]
        change = jnp.abs(sum(crossed) - value[0] - value[2])
        verdicts["separable"] = jnp.any(change > 4 * (slack[0] + slack[2]), where=jnp.isfinite(change))
    if (conjugated := form.conjugated) is not None:
        factors = jnp.array([1.0, 0.999, 0.5, 1.01, 2.0])[:, None, None]

        def value_with_error(u: Array) -> Inexact:
            return measured(conjugated, Inexact(u, tolerance * jnp.abs(u)))

        stated, blur = (
            a.reshape(len(factors), -1)
            for a in lax.map(value_with_error, (factors * slopes).reshape(-1, size))
        )
        least = factors[..., 0] * jnp.sum(slopes * points, axis=-1) - value[0]
        allowed = 8 * finite(blur) + 2 * slack[0]
        too_high = jnp.isfinite(stated[0]) & (stated[0] > least[0] + allowed[0])
        verdicts["conjugate"] = jnp.any(stated < least - allowed) | too_high.any()
    return verdicts
