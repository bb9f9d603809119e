"""The smooth terms as the method sees them: values and derivatives by autodiff, block by block."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact, eps
from jaxgap.numerics.segments import ranges, ranks, segment_sum
from jaxgap.numerics.tree import Array, in_numpy, namespace, real
from jaxgap.proof.conic.program import ConeProgram, SmoothTerm


class Derivatives(NamedTuple):
    """Of a term's results, and of their weighted sum. Row j is along each block's j-th input."""

    values: Array
    jacobian: Array
    gradient: Array
    hessian: Array
    weights: Array
    """Those of the results in that sum."""


class SmoothBlocks:
    """A smooth term with the patterns of its derivatives. Results that nothing uses count as zero."""

    def __init__(self, term: SmoothTerm, is_used: np.ndarray):
        self.term = term
        self.directions = term.directions()
        self.is_used = is_used
        self.inputs = term.inputs.array
        self.outputs = term.outputs.array
        self.count = term.blocks
        self.is_live = np.bincount(self.outputs[is_used], minlength=self.count)[self.inputs] > 0
        self.place = ranks(self.inputs)
        self.sizes = np.bincount(self.inputs, minlength=self.count)

    def _matrix(self, blocks: np.ndarray, compressed: Array) -> Matrix:
        """The matrix whose row i has an entry for each input of block blocks[i]."""
        members = np.argsort(self.inputs, kind="stable")
        rows = np.repeat(np.arange(len(blocks)), self.sizes[blocks])
        cols = members[ranges((np.cumsum(self.sizes) - self.sizes)[blocks], self.sizes[blocks])]
        return Matrix(rows, cols, Inexact(compressed[self.place[cols], rows], 0.0), len(blocks))

    def jacobian(self, at: Derivatives) -> Matrix:
        return self._matrix(self.outputs, at.jacobian)

    def hessian(self, at: Derivatives) -> Matrix:
        return self._matrix(self.inputs, at.hessian)

    def curvature(self, at: Derivatives) -> Array:
        """The diagonal of the Hessian."""
        return at.hessian[self.place, np.arange(len(self.place))]

    def by_block(self, terms: Array, *, of_outputs: bool = False) -> Array:
        return segment_sum(terms, self.outputs if of_outputs else self.inputs, self.count)

    def values(self, z: Array) -> Array:
        values = in_numpy(_values(self.term.function, z))
        return namespace(values).where(self.is_used, values, 0)

    def rise(self, here: Derivatives, z: Array, move: Array) -> Array:
        """How far each block is above its tangent at `z`, after the `move`."""
        change = self.by_block(here.weights * (self.values(z + move) - here.values), of_outputs=True)
        return change - self.by_block(here.gradient * move)

    def noise(self, here: Derivatives, z: Array) -> Array:
        """About the rounding error of each block's `rise`."""
        results = self.by_block(abs(here.weights * here.values), of_outputs=True)
        return 64 * eps() * (results + self.by_block(abs(here.gradient * z)))

    def is_outside(self, z: Array) -> Array:
        """For each argument, whether its block has no finite value at `z`."""
        totals = self.by_block(self.values(z), of_outputs=True)
        return ~namespace(totals).isfinite(totals)[self.inputs]

    def totals(self, weights: Array) -> Callable[[Array], Array]:
        """The weighted sum of each block's results as a function of z, which is a pytree."""
        zeros = np.zeros(self.count, real())
        return jax.tree_util.Partial(_totals, self.term.function, weights, self.is_used, self.outputs, zeros)

    def derivatives(self, z: Array, weights: Array) -> Derivatives:
        found = in_numpy(_derivatives(self.term.function, z, weights, self.directions))
        values, jacobian, gradient, hessian = found
        xp = namespace(found)
        return Derivatives(
            values=xp.where(self.is_used, values, 0),
            jacobian=xp.where(self.is_used, jacobian, 0),
            gradient=xp.where(self.is_live, gradient, 0),
            hessian=xp.where(self.is_live, hessian, 0),
            weights=weights,
        )

    def inside(self, hint: Array, weights: Array, box: tuple[Array, Array]) -> Array:
        """For each block the first of some guesses at which it is finite, smooth, and not concave."""
        xp = namespace(hint, weights, self.term)
        order = self.place - self.sizes[self.inputs] / 2 + 0.5
        low, high = box
        room = xp.minimum((high - low) / 4, 1e-2)
        guesses = [
            hint,
            *(c + 0 * hint for c in (1.0, 0.5, 0.5 / self.sizes[self.inputs], -1.0, order, -order, 0.0)),
        ]

        def is_inside(z: Array) -> Array:
            at = self.derivatives(z, weights)
            size = self.by_block(at.values, of_outputs=True) + self.by_block(at.gradient + at.hessian.sum(0))
            is_concave = self.by_block(1.0 * (self.curvature(at) < -(eps() ** 0.5))) > 0
            steepness = self.by_block(abs(at.gradient)) + self.by_block(abs(weights), of_outputs=True)
            is_sharp = self.by_block(self.curvature(at)) > steepness / eps() ** 0.75
            return (xp.isfinite(size) & ~is_concave & ~is_sharp)[self.inputs]

        # Autodiff can be wrong exactly at a kink of a smooth function's spelling, where such guesses lie.
        points = xp.clip(xp.stack(guesses), low + room, high - room)
        points = points + xp.where(points == 0, -(eps() ** 2), eps() * points)
        if xp is not np:
            return points[jax.vmap(is_inside)(points).argmax(axis=0), np.arange(len(hint))]
        z, found = points[0], np.zeros(len(hint), bool)
        for point in points:
            fresh = is_inside(point) & ~found
            z = np.where(fresh, point, z)
            found = found | fresh
            if found.all():
                break
        return z


def smooth_blocks(program: ConeProgram) -> list[SmoothBlocks]:
    """Those of each smooth term of a program."""
    columns = np.concatenate([program.objective.cols, program.rows.cols])
    is_used = np.bincount(columns, minlength=program.width) > 0
    return list(map(SmoothBlocks, program.smooth, program.by_term(is_used)[1:]))


def _totals(
    function: Program, weights: Array, is_used: Array, blocks: Array, zeros: Array, z: Array
) -> Array:
    return jnp.asarray(zeros).at[blocks].add(weights * jnp.where(is_used, function(z), 0))


@compiled
def _values(function: Program, z: Array) -> Array:
    return function(z)


@compiled
def _derivatives(function: Program, z: Array, weights: Array, directions: Array) -> tuple[Array, ...]:
    def first(z: Array) -> tuple[Array, Array]:
        values, pullback = jax.vjp(function, z)
        return values, pullback(weights.astype(values.dtype))[0]

    (values, gradient), along = jax.linearize(first, jnp.asarray(z))
    jacobian, hessian = jax.vmap(along)(directions)
    return values, jacobian, gradient, hessian
