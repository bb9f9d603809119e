"""A concrete cone program to second order around an iterate, as sparse matrices."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxgap.conic.arrays import Arrays, Linearisation, PrimalDualPoint
from jaxgap.numerics import gram
from jaxgap.numerics.matrix import Matrix

Sparse = Any
"""A sparse array of SciPy's."""


class Expansion(NamedTuple):
    """For a step d, the objective is value + ⟨cost, d⟩ + ½⟨a, curvature·a⟩, with a = arguments·d.

    The rows are slack + rows·d. The `curvature` is that of the Lagrangian, so it has the curved rows' too.
    The arguments are those of the products, and then those of each smooth term.
    """

    value: float
    cost: np.ndarray
    slack: np.ndarray
    rows: Sparse
    arguments: Sparse
    curvature: Sparse
    factors: int = 0
    """How many of the first arguments are factors of products that are not squares."""

    def hessian(self) -> Sparse:
        return self.arguments.T @ self.curvature @ self.arguments

    def lifted(self, units: np.ndarray) -> tuple[Sparse, Sparse]:
        """The Hessian in these `units` when each long argument is a further variable, and their definitions.

        So ‖Fᵀw‖² is never multiplied out to FFᵀ. The `factors` are not lifted, since the sum of their
        products is convex only as a function of the variables.
        """
        arguments = (self.arguments @ scipy.sparse.diags_array(units)).tocsr()
        is_long = gram.is_long(np.diff(arguments.indptr), len(units))
        is_long[: self.factors] = False
        long = np.flatnonzero(is_long)
        definitions = scipy.sparse.csr_array((0, len(units)))
        if len(long):
            sizes = np.sqrt((arguments[long] ** 2).sum(axis=1))
            sizes = np.where(sizes > 0, sizes, 1)
            scaled = gram.scale_rows(1 / sizes, arguments[long])
            definitions = scipy.sparse.hstack([scaled, -scipy.sparse.eye_array(len(long))], format="csr")
            own = scipy.sparse.csr_array((sizes, (long, np.arange(len(long)))), (len(is_long), len(long)))
            arguments = scipy.sparse.hstack([gram.scale_rows(1.0 * ~is_long, arguments), own], format="csr")
            arguments.eliminate_zeros()
        return (arguments.T @ self.curvature @ arguments).tocsr(), definitions


def on_variables(arrays: Arrays, matrix: Matrix) -> Sparse:
    """The columns of the variables, of one of the program's matrices."""
    return arrays.program.on_variables(matrix).sparse(arrays.size)


def expansion(arrays: Arrays, point: PrimalDualPoint, at: Linearisation) -> Expansion:
    """The expansion around `point`, which has the linearisation `at`."""
    program = arrays.program
    rows = on_variables(arrays, program.rows)
    if not arrays.is_curved:
        nothing = scipy.sparse.csr_array((0, arrays.size))
        return Expansion(at.objective, arrays.costs[: arrays.size], at.rows, rows, nothing, nothing[:, :0])

    weights = scipy.sparse.diags_array(at.weights)
    left = scipy.sparse.diags_array(arrays.left(point.v))
    if program.squares:
        arguments = [program.left]
        curvatures = [2 * weights]
        jacobians = [2 * left]
    else:
        arguments = [program.left, program.right]
        curvatures = [scipy.sparse.block_array([[None, weights], [weights, None]])]
        jacobians = [scipy.sparse.hstack([scipy.sparse.diags_array(arrays.right(point.v)), left])]
    for blocks, derivatives in zip(arrays.smooth, at.smooth, strict=True):
        arguments.append(blocks.term.argument)
        curvatures.append(blocks.hessian(derivatives).sparse(len(blocks.inputs)))
        jacobians.append(blocks.jacobian(derivatives).sparse(len(blocks.inputs)))

    stacked = on_variables(arrays, Matrix.stack(arguments))
    if len(arrays.nonlinear.cols):
        shares = arrays.nonlinear.sparse(program.width)[:, program.columns.affine :]
        rows = (rows + shares @ scipy.sparse.block_diag(jacobians, "csr") @ stacked).tocsr()
    cost = at.gradient + point.y @ rows
    curvature = scipy.sparse.block_diag(curvatures, "csr")
    factors = 0 if program.squares else 2 * program.left.height
    return Expansion(at.objective, cost, at.rows, rows, stacked, curvature, factors)
