"""The ray of a traced program. No sparse factor is at hand there, so conjugate gradients repair it."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg

from jaxgap.conic.arrays import Arrays
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.tree import Array
from jaxgap.proof.conic.rays import recedes

_MOST_STEPS = 200


def _repaired(arrays: Arrays, direction: Array) -> Array:
    """`direction`, moved so that the rows which it changes very little do not change at all.

    Each entry moves in proportion to its size, so zeros stay.
    """
    program = arrays.program
    rows = program.on_variables(Matrix.stack([program.rows, program.left, program.right]))
    sizes = abs(direction)
    terms = rows.replace(value=abs(rows.value)).times(sizes)
    is_held = (terms > 0) & (abs(rows.times(direction)) <= eps() ** 0.5 * terms)
    weights = 1 / jnp.where(is_held, terms, np.inf) ** 2

    def slope(moved: Array) -> Array:
        """That of half the weighted squares of the rows, in the shares by which the entries move."""
        return sizes * rows.transposed_times(weights * rows.times(moved), arrays.size)

    # A held row is missed by at most √eps of its terms, and must come within a few eps.
    shares, _ = cg(
        lambda shares: slope(sizes * shares), slope(direction), tol=eps() ** 0.7, maxiter=_MOST_STEPS
    )
    return direction - sizes * shares


def traced_ray(arrays: Arrays, escape: Array) -> Array:
    """The direction in which the iterates ran off, if it is shown to stay in the cones, and else zeros."""
    sizes = abs(escape) / arrays.units.variables
    direction = jnp.where(sizes > eps() ** 0.6 * sizes.max(), escape / sizes.max(), 0)
    direction = _repaired(arrays, direction)
    return jnp.where(recedes(arrays.program, direction), direction, 0)
