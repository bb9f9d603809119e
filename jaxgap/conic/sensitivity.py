"""The linear system behind the derivative of a solution: H·dv − Jᵀ·dy = a and −J·dv − C·dy = b.

On the central path an inequality has the compliance C = s/y. At the minimiser it is zero for an active row
and infinite for any other. Those limits are taken here, by a factor of a nearby matrix and some refinement.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgap.conic import costs
from jaxgap.conic.arrays import Arrays, PrimalDualPoint
from jaxgap.conic.callback import on_the_host
from jaxgap.conic.loops import repeat
from jaxgap.conic.newton import DenseNewton, Newton, SparseNewton
from jaxgap.conic.units import Units
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import Array, namespace
from jaxgap.proof.conic.cones import Cone, Orthant, PositiveSemidefinite, Zero
from jaxgap.proof.conic.program import ConeProgram

_PASSES = 3

Pair = tuple[Array, Array]


class Solved(NamedTuple):
    program: ConeProgram
    point: PrimalDualPoint
    units: Units


def response(solved: Solved, right: Pair, smoothing: Array | None) -> Pair:
    """(dv, dy) for the `right` side (a, b). With `smoothing`, each inequality is as soft as at that μ."""
    if costs.methods(solved.program)[0] == costs.DENSE:
        return _response(DenseNewton, solved, right, smoothing)
    example = tuple(np.zeros(part.shape) for part in right)
    return on_the_host(functools.partial(_response, SparseNewton), example, solved, right, smoothing)


def _response(kind: type[Newton], solved: Solved, right: Pair, smoothing: Array | None) -> Pair:
    program, point, units = solved
    arrays = Arrays(program)
    arrays.units = units
    xp = arrays.xp
    at = arrays.at(point)
    is_inequality = program.rows_in(Orthant) & ~program.is_logarithm()[arrays.labels]
    is_equality = program.rows_in(Zero)
    if smoothing is None:
        is_active = is_inequality & arrays.is_active(point, at)
        contrast = eps() ** -0.45
        ratios = xp.where(is_active, contrast * arrays.stiffness(point, at), point.y / point.s / contrast)
    else:
        # The pair with the same difference y − s whose product is μ.
        is_active = np.zeros(len(is_inequality), bool)
        larger = (abs(point.y - point.s) + xp.sqrt((point.y - point.s) ** 2 + 4 * smoothing)) / 2
        ratios = xp.where(point.y > point.s, larger**2 / smoothing, smoothing / larger**2)
    nearby = point._replace(s=xp.where(is_inequality, 1, point.s), y=xp.where(is_inequality, ratios, point.y))
    if not arrays.is_polyhedral:
        nearby = _centred(program, nearby, arrays.stiffness(point, at))
    newton = kind(arrays, nearby, at)
    rows = newton.jacobian

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The method of multipliers. After the first pass only the rigid rows have a residual."""
        dv, dy, passes = state
        a = right[0] - newton.curvature(dv) + rows.adjoint(dy)
        b = xp.where((passes == 0) | is_active | is_equality, right[1] + rows.apply(dv), 0)
        step, multipliers = newton.solve(a - rows.adjoint(newton.stiffness(b)), -b[: newton.equalities])
        forces = newton.forces(multipliers, rows.apply(step) + b)
        return dv + step, dy - forces, passes + 1

    zeros = (xp.zeros(arrays.size), xp.zeros(len(is_equality)), np.int32(0))
    return repeat(lambda state: state[2] < _PASSES, refine, zeros, traced=xp is jnp)[:2]


def _centred(program: ConeProgram, point: PrimalDualPoint, ratios: Array) -> PrimalDualPoint:
    """The point whose round cones have the same difference s − y/ratios, and a product that is central.

    Only there has a cone's scaling the curvature of its boundary, and no method ends quite there. The
    difference keeps its eigenvectors, and each eigenvalue λ is split into (√(λ² + 4μ) ± λ)/2. A cone with a
    logarithm has no boundary to be on.
    """
    slacks = program.by_cone(point.s)
    multipliers = program.by_cone(point.y / ratios)
    is_logarithm = program.by_cone(program.is_logarithm()[program.labels()])
    for i, cone in enumerate(program.cones):
        if not isinstance(cone, Zero | Orthant) and not is_logarithm[i].any():
            slacks[i], multipliers[i] = _split(cone, slacks[i] - multipliers[i])
    xp = namespace(point, ratios)
    return point._replace(s=xp.concatenate(slacks), y=xp.concatenate(multipliers) * ratios)


def _split(cone: Cone, u: Array) -> Pair:
    """The projections of `u` and of −u onto a second-order or semidefinite cone, smoothed by a tiny μ."""
    xp = namespace(u)

    def parts(eigenvalues: Array) -> Pair:
        """Each column has those of one cone."""
        slack = xp.maximum(eigenvalues.max(axis=0), eps())
        multiplier = xp.maximum(-eigenvalues.min(axis=0), eps())
        # Inside a cone or at its apex one of the two vanishes, and a share of the other stands in for it.
        share = eps() ** 0.2
        sizes = xp.maximum(slack, share * multiplier) * xp.maximum(multiplier, share * slack)
        mu = eps() ** 0.575 * sizes  # A larger one blurs the boundary, and a smaller one the factor.
        larger = (xp.sqrt(eigenvalues**2 + 4 * mu) + abs(eigenvalues)) / 2
        return xp.where(eigenvalues > 0, larger, mu / larger), xp.where(eigenvalues > 0, mu / larger, larger)

    if isinstance(cone, PositiveSemidefinite):
        eigenvalues, vectors = xp.linalg.eigh(u.reshape(cone.side, cone.side))
        s, y = ((vectors * part @ vectors.T).ravel() for part in parts(eigenvalues))
        return s, y
    heads = u[: cone.count]
    tails = u[cone.count :]
    labels = cone.labels()[cone.count :]
    lengths = xp.sqrt(segment_sum(tails**2, labels, cone.count))
    axes = tails / xp.where(lengths > 0, lengths, 1)[labels]
    s, y = (
        xp.concatenate([(high + low) / 2, ((high - low) / 2)[labels] * axes])
        for high, low in parts(xp.stack([heads + lengths, heads - lengths]))
    )
    return s, y
