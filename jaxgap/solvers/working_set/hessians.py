"""The damped Hessian H = Wᵀ∇²f W + diag(damping) on a working set W: as a matrix, or by its products."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.forms.form import Form
from jaxgap.numerics.descent import conjugate_gradients
from jaxgap.numerics.hints import native
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.scalar import at, put, signs
from jaxgap.numerics.tree import Array, T
from jaxgap.operators.columns import Columns
from jaxgap.solvers.curvature import bending, common_curvature
from jaxgap.solvers.working_set.penalties import BlockPenalty, Face, Grouped, Tracked, Tracker

_MOST_DROPS = 48
_MOST_CG_STEPS = 60


def _swiftly(g: BlockPenalty, sweeps: Callable[[], T]) -> T:
    return native(sweeps) if g.is_plain else sweeps()


class Gram:
    """H as a matrix, given the columns as a `dense` one too.

    `step` is a safe step for each block; `bare` is the diagonal before damping.
    """

    rounds = 12
    forcing = 1e-4

    def __init__(self, dense: Array, f: Form, z: Array, columns: Columns, damping: Array, g: BlockPenalty):
        curve, weights = bending(f, z)
        if (common := common_curvature(f)) is not None:
            weights = common
        if weights is None:
            gram = columns.inner(1.0, jax.vmap(curve, 1, 1)(dense[: len(z)]))
        else:
            gram = columns.inner(weights, dense)
        self.bare = jnp.maximum(jnp.diag(gram), 0)
        self.g, self.diagonal, self.eye = g, self.bare + damping, jnp.eye(g.size, dtype=bool)
        self.matrix, self.step = jnp.where(self.eye, self.diagonal, gram), 1 / self.diagonal
        if isinstance(g, Grouped):
            self.together = g.labels[:, None] == g.labels
            # The Frobenius norm and the largest row sum both bound a block's eigenvalues.
            within = jnp.where(self.together, jnp.abs(self.matrix), 0)
            rows = jnp.where(self.together, within.sum(axis=1), 0).max(axis=1)
            self.step = 1 / jnp.minimum(rows, rows * jnp.sqrt(g.shared(((within / rows) ** 2).sum(axis=1))))

    def product(self, v: Array) -> Array:
        return self.matrix @ v

    def coherence(self, _: Array) -> Array:
        """The mean squared eigenvalue of H scaled to a unit diagonal: 1 for orthogonal columns."""
        inverse = jnp.where(self.g.live, 1 / self.diagonal, 0)
        return inverse @ self.matrix**2 @ inverse / self.g.count

    def shift(self, curvature: Array) -> Array:
        """Dependent columns make H singular. This much more diagonal makes that a long move, to an edge."""
        return 8 * eps() * self.g.size**0.5 * (self.diagonal + curvature)

    def relax(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """Coordinate descent, for about as long as a factorisation takes; the new point and gradient."""
        tracker = Tracker(
            slope=lambda j, slopes: at(slopes, j),
            moved=lambda slopes, j, change: slopes + change * at(self.matrix, j),
        )

        def sweep(_: int, swept: Tracked) -> Tracked:
            return self.g.sweep(swept, self.step, tracker)

        count = 20 if self.g.is_plain else min(3 + self.g.size // 64, 20)
        return _swiftly(self.g, lambda: jax.lax.fori_loop(0, count, sweep, Tracked(x, gradient)))

    def newton(self, face: Face, x: Array, residual: Array, _: Array) -> Array:
        """The move to the minimum on the face, or on the smaller faces that it runs into on the way."""
        matrix = self.matrix
        if face.bend is not None:
            matrix -= self.together * jnp.outer(face.bend, face.bend)
        shift = face.curvature + self.shift(face.curvature)
        matrix = jnp.where(face.free[:, None] & face.free, matrix + self.eye * shift, self.eye)
        # LAPACK takes the transpose as it lies. Without the barrier XLA would compute it, across the rows.
        factor = jax.lax.linalg.cholesky(jax.lax.optimization_barrier(matrix).T, symmetrize_input=False)

        def solve(b: Array, transposed: bool) -> Array:
            return jax.lax.linalg.triangular_solve(
                factor, b, left_side=True, lower=True, transpose_a=transposed
            )

        if face.low is None:
            return -solve(solve(residual, False), True)
        return _walk(solve, face, x, solve(-residual, False))


class _Walk(NamedTuple):
    move: Array
    target: Array
    free: Array
    held: Array
    """Orthonormal rows that span L⁻¹eⱼ for the `drops` coordinates j that have met their edges."""
    drops: Array
    blocked: Array


def _walk(solve: Callable[[Array, bool], Array], face: Face, x: Array, target: Array) -> Array:
    """Follows the Newton direction L⁻ᵀ·target; a coordinate that meets its edge stays there.

    Holding coordinate j projects `target` off L⁻¹eⱼ, so one factorisation LLᵀ serves every face on the way.
    """
    slots = jnp.arange(len(x))

    def leg(walk: _Walk) -> _Walk:
        move = walk.move
        target = walk.target
        held = walk.held
        direction = jnp.where(walk.free, solve(target, True), 0)
        edge = jnp.where(direction > 0, face.high, face.low) - x
        times = jnp.where(direction == 0, jnp.inf, (edge - move) / direction)
        t = jnp.clip(times.min(), 0, 1)
        hit = (slots == jnp.argmin(times)) & (t < 1)
        normal = solve(hit.astype(x.dtype), False)
        normal -= (held @ normal) @ held
        normal /= jnp.linalg.norm(normal)
        target = (1 - t) * (target - jnp.vdot(normal, target) * normal)
        move = jnp.where(hit, edge, move + t * direction)
        return _Walk(move, target, walk.free & ~hit, put(held, walk.drops, normal), walk.drops + 1, t < 1)

    def unfinished(walk: _Walk) -> Array:
        return walk.blocked & (walk.drops < len(walk.held)) & jnp.isfinite(walk.target).all()

    held = jnp.zeros((min(len(x), _MOST_DROPS), len(x)))
    start = _Walk(jnp.zeros_like(x), target, face.free, held, jnp.int32(0), True)
    return jax.lax.while_loop(unfinished, leg, start).move


class _GradientStep(NamedTuple):
    x: Array
    gradient: Array
    shortening: Array
    too_long: Array


class Products:
    """H by products with the columns, for working sets that are sparse, or large and well conditioned."""

    forcing = 0.03

    def __init__(self, f: Form, z: Array, columns: Columns, damping: Array, g: BlockPenalty):
        self.curve, self.weights = bending(f, z)
        self.columns = columns
        self.damping = damping
        self.g = g
        self.sweeps = self.weights is not None and columns.walkable
        self.rounds = 3 if self.sweeps else 12
        if self.weights is None:
            flips = signs(0, z.shape)
            self.weights = jnp.full_like(z, jnp.abs(jnp.mean(flips * self.curve(flips))))
        self.bare = columns.squares(self.weights)
        self.diagonal = self.bare + damping
        # A block's trace bounds its eigenvalues.
        self.step = 1 / g.shared(self.diagonal)

    def product(self, v: Array) -> Array:
        return self.columns.adjoint(self.curve(self.columns.apply(v))) + self.damping * v

    def coherence(self, known: Array) -> Array:
        return known

    def relax(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """A sweep of coordinate descent, or else a proximal gradient step; the new point and gradient."""
        if self.sweeps:
            # The gradient is its value at the start plus Wᵀmemory, for memory = ∇²f·W·move.
            tracker = Tracker(
                slope=lambda j, memory: at(gradient, j) + self.columns.dot(j, memory),
                moved=functools.partial(self.columns.add, weights=self.weights),
            )
            start = jnp.zeros_like(self.weights)
            new, memory = _swiftly(self.g, lambda: self.g.sweep(Tracked(x, start), self.step, tracker))
            return new, gradient + self.columns.adjoint(memory) + self.damping * (new - x)

        def attempt(trial: _GradientStep) -> _GradientStep:
            step = self.step / trial.shortening
            new = jnp.where(self.g.live, self.g.prox(x - step * gradient, step), x)
            turn = self.product(new - x)
            ratio = jnp.vdot(new - x, turn) / jnp.sum((new - x) ** 2 / step)
            return _GradientStep(new, gradient + turn, trial.shortening * ratio, ratio > 1.5)

        first = _GradientStep(x, gradient, jnp.ones(()), True)
        last = jax.lax.while_loop(lambda trial: trial.too_long, attempt, first)
        return last.x, last.gradient

    def newton(self, face: Face, x: Array, residual: Array, enough: Array) -> Array:
        """Preconditioned conjugate gradients on the face, until the scaled residual is below `enough`."""
        inverse = jnp.where(face.free, 1 / (self.diagonal + face.curvature), 0)

        def product(v: Array) -> Array:
            image = self.product(v) + face.curvature * v
            if face.bend is None:
                return image
            return image - face.bend * self.g.shared(face.bend * v)

        def weight(v: Array) -> Array:
            return jnp.vdot(self.diagonal, jnp.where(face.free, v, 0) ** 2)

        def is_enough(move: Array, left: Array) -> Array:
            is_solved = jnp.max(inverse * left**2) <= enough**2
            if face.low is None:
                return is_solved
            # Once much of the move lies beyond the face, more accuracy on this face is wasted.
            beyond = x + move - jnp.clip(x + move, face.low, face.high)
            return is_solved | (weight(beyond) > 0.05 * weight(move))

        return conjugate_gradients(product, -residual, inverse, 0, _MOST_CG_STEPS, is_enough)
