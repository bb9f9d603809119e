"""The derivatives of a cone program's solution, from the conditions that make it optimal.

With the Lagrangian L = objective − ⟨y, rows⟩, those are ∇ᵥL = 0 and rows = s. A change of the program moves
the slack of a cone by ds = −C·dy, where C is the cone's compliance. So the move of (v, y) solves one
symmetric system, with the matrix ∇²L − diag(0, C).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.conic import sensitivity
from jaxgap.conic.arrays import PrimalDualPoint
from jaxgap.conic.request import Answer
from jaxgap.conic.scalings import SCALINGS
from jaxgap.conic.smooth import smooth_blocks
from jaxgap.numerics.settings import own_rules, precisely
from jaxgap.numerics.tree import Array, PyTree
from jaxgap.numerics.wide import Sealed, in_float64, widened
from jaxgap.proof.conic.cones import Orthant, Zero
from jaxgap.proof.conic.program import ConeProgram


class Iterate(NamedTuple):
    """A solution, as its derivative needs it."""

    point: PrimalDualPoint
    exact: PyTree
    """The `Solved` program in the dtype of its solve. It is sealed if that is wider than the point's."""
    has_minimum: Array
    smoothing: Array | None = None

    @classmethod
    def of(cls, program: ConeProgram, answer: Answer, has_minimum: Array) -> "Iterate":
        """A program with no minimum gets a harmless point, since a zero times a NaN would spoil a batch."""
        point = answer.point
        identity = program.identity()
        harmless = PrimalDualPoint(0 * jnp.nan_to_num(point.v), identity, identity, point.z)
        point = jax.tree.map(lambda own, other: jnp.where(has_minimum, own, other), point, harmless)
        return cls(point, sensitivity.Solved(program, point, answer.units), has_minimum)


def _columns(program: ConeProgram, v: Array, z: list[Array]) -> Array:
    """The values of all the program's columns. Each smooth term is at `z`, and moves with its argument."""
    affine = program.extended(v)
    parts = [affine]
    if program.left.height:
        parts.append(program.left.times(affine) * program.right.times(affine))
    for blocks, centre in zip(smooth_blocks(program), z, strict=True):
        argument = blocks.term.argument.times(affine)
        moved = centre + jnp.where(blocks.is_live, argument - jax.lax.stop_gradient(argument), 0)
        parts.append(jnp.where(blocks.is_used, blocks.term.function(moved), 0))
    return jnp.concatenate(parts)


def _lagrangian(program: ConeProgram, z: list[Array], pair: tuple[Array, Array]) -> Array:
    v, y = pair
    columns = _columns(program, v, z)
    return program.weights @ program.objective.times(columns) - y @ program.rows.times(columns)


_conditions = jax.grad(_lagrangian, argnums=2)


def _log_weights(program: ConeProgram) -> Array:
    return program.logarithms.transposed_times(jnp.asarray(program.weights), program.count)


@jax.custom_jvp
def as_optimal(program: ConeProgram, iterate: Iterate) -> tuple[Array, Array]:
    """The variables and the multipliers of the `iterate`, with the derivatives of the program's solution."""
    return iterate.point.v, iterate.point.y


@as_optimal.defjvp
@own_rules
def _optimal_jvp(primals: tuple, tangents: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    program, iterate = primals
    pair = as_optimal(program, iterate)
    return pair, _motion(program, iterate, pair, tangents[0])


@jax.jit
@precisely
def _motion(
    program: ConeProgram, iterate: Iterate, pair: tuple[Array, Array], change: ConeProgram
) -> tuple[Array, Array]:
    point, labels = iterate.point, program.labels()
    is_logarithm = program.is_logarithm()[labels]

    def residuals(program: ConeProgram) -> tuple[Array, Array]:
        of_v, of_y = _conditions(program, point.z, pair)
        if is_logarithm.any():  # There s = w·y⁻¹, which grows in proportion to the weight w.
            weights = jnp.where(is_logarithm, _log_weights(program)[labels], 1)
            of_y = of_y + point.s * jnp.log(weights)
        return -of_v, -of_y

    def split(vector: Array) -> tuple[Array, Array]:
        return vector[: len(point.v)], vector[len(point.v) :]

    def system(move: Array) -> Array:
        """Only its derivative is ever used, for a second derivative of the solution."""
        conditions = functools.partial(_conditions, program, point.z)
        (_, negated_rows), (of_v, of_y) = jax.jvp(conditions, (pair,), (split(move),))
        slack = point.s - (negated_rows - jax.lax.stop_gradient(negated_rows))
        return jnp.concatenate([of_v, of_y - _compliance(program, slack, pair[1], split(move)[1])])

    def solve(_: object, right: Array) -> Array:
        def on(solved: sensitivity.Solved, right: Array, smoothing: Array | None) -> Array:
            move = jnp.concatenate(sensitivity.response(solved, split(right), smoothing))
            return jnp.where(iterate.has_minimum, move, 0).astype(point.v.dtype)

        if isinstance(iterate.exact, Sealed):
            return in_float64(lambda: on(iterate.exact.opened(), *widened((right, iterate.smoothing))))()
        return on(iterate.exact, right, iterate.smoothing)

    right = jnp.concatenate(jax.jvp(residuals, (program,), (change,))[1]).astype(point.v.dtype)
    return split(jax.lax.custom_linear_solve(system, right, solve, symmetric=True))


def _compliance(program: ConeProgram, s: Array, y: Array, dy: Array) -> Array:
    """C·dy, but for the rows whose compliance is zero or infinite, and stays so."""
    parts = [jnp.zeros(0, dy.dtype)]
    is_logarithm = program.by_cone(program.is_logarithm()[program.labels()])
    for cone, mask, own_s, own_y, own in zip(
        program.cones, is_logarithm, *map(program.by_cone, (s, y, dy)), strict=True
    ):
        if isinstance(cone, Zero | Orthant):
            parts.append(jnp.where(mask, own_s / jnp.where(mask, own_y, 1), 0) * own)
        else:  # With s and y exchanged, the scaling is the inverse.
            parts.append(SCALINGS[type(cone)](cone, own_y, own_s).stiffness(own).astype(dy.dtype))
    return jnp.concatenate(parts)


@jax.jit
@precisely
def dual_value(program: ConeProgram, iterate: Iterate, pair: tuple[Array, Array]) -> Array:
    """The minimum, in a form that is stationary in the solution. So its derivative is that of the minimum."""
    value = _lagrangian(program, iterate.point.z, pair)
    is_logarithm = program.is_logarithm()
    if is_logarithm.any():
        # The least of ⟨y, s⟩ − w·log det s is w·(log det y + rank·(1 − log w)).
        identity = program.identity()
        labels = program.labels()
        y = jnp.where(is_logarithm[labels], pair[1], identity)
        parts = zip(program.cones, program.by_cone(y), strict=True)
        log_dets = jnp.concatenate([cone.log_det_below(own, np.zeros(cone.count)) for cone, own in parts])
        weights = jnp.where(is_logarithm, _log_weights(program), 1)
        each = jnp.where(is_logarithm, log_dets, 0) + np.bincount(labels, identity) * (1 - jnp.log(weights))
        value += jnp.where(is_logarithm, weights * each, 0).sum()
    return jnp.where(iterate.has_minimum, value, 0)


@jax.custom_jvp
def with_slope_of(value: Array, other: Array) -> Array:
    """`value`, with the derivative of `other`."""
    return value


@with_slope_of.defjvp
def _slope_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = jnp.asarray(with_slope_of(*primals))
    return value, tangents[1].astype(value.dtype)
