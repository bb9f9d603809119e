"""Newton's equations, with the slacks and multipliers of the cones eliminated:

    (H + JᵀW⁻²J)·Δv + Eᵀ·λ = b,    E·Δv = c,

for the Hessian H of the Lagrangian, the Jacobian J of the cones' rows, and that of the equalities, E.
"""

import numpy as np

from jaxgap.conic import factors
from jaxgap.conic.arrays import Arrays
from jaxgap.conic.factors import Solve
from jaxgap.conic.scalings import Scaling, SecondOrderScaling, SemidefiniteScaling
from jaxgap.numerics import gram
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.rows import Rows
from jaxgap.numerics.tree import Array, namespace, real


class Newton:
    """The factored equations at one iterate."""

    def __init__(self, arrays: Arrays, jacobian: Rows, hessian: Array, scalings: list[Scaling]):
        self.arrays, self.jacobian, self.hessian, self.scalings = arrays, jacobian, hessian, scalings
        self.xp = xp = namespace(arrays.program, [scaling.s for scaling in scalings])
        self.equalities = sum(s.cone.height for s in scalings if type(s) is Scaling)
        self.weights = xp.concatenate([np.zeros(0), *(scaling.diagonal() for scaling in scalings)])
        self.solve_once = self._dense()

    def stiffness(self, ds: Array) -> Array:
        """W⁻²·ds."""
        parts = zip(self.scalings, self.arrays.program.by_cone(ds), strict=True)
        return self.xp.concatenate([np.zeros(0), *(scaling.stiffness(own) for scaling, own in parts)])

    def solve(self, b: Array, c: Array, refinements: int = 0) -> tuple[Array, Array]:
        """(Δv, λ). Refinement takes out what the regularisation and the rounding of the matrix put in."""
        size, count, right = self.arrays.size, self.equalities, self.xp.concatenate([b, c])
        x = self.solve_once(right)
        for _ in range(refinements):
            moved = self.jacobian.apply(x[:size])
            forces = self.xp.concatenate([x[size:], self.stiffness(moved)[count:]])
            image = self.arrays.padded(self.hessian @ x[: self.arrays.kept]) + self.jacobian.adjoint(forces)
            x = x + self.solve_once(right - self.xp.concatenate([image, moved[:count]]))
        return x[:size], x[size:]

    def _rank_one_rows(self) -> list[Array]:
        """JᵀW⁻²J is the Gram matrix of these rows and of J's with their `weights`, but for matrix cones."""
        program, found = self.arrays.program, []
        for scaling, rows in zip(self.scalings, program.by_cone(np.arange(len(self.weights))), strict=True):
            if isinstance(scaling, SecondOrderScaling):
                labels = np.full(len(self.weights), scaling.count)
                labels[rows] = scaling.labels
                vector = self.xp.pad(scaling.rank_one(), (rows[0], len(labels) - 1 - rows[-1]))
                found.append(self.jacobian.combined(labels, vector, scaling.count))
        return found

    def _weighted_bands(self, weights: Array) -> list[tuple[Array, Array]]:
        """Rows and weights whose Gram matrices add up to JᵀW⁻²J, but for the semidefinite cones."""
        bands = (self.jacobian.bands.get(name) for name in ("curved", "long", "short"))
        pairs = [(band.array, weights[band.rows]) for band in bands if band is not None]
        return pairs + [(rows, np.ones(rows.shape[0])) for rows in self._rank_one_rows()]

    def _dense(self) -> Solve:
        """The local variables are eliminated. Where one has a single row of J, that only changes a weight."""
        xp, rows, size, weights = self.xp, self.jacobian, self.arrays.size, self.weights
        coupling = self.stiffness(rows.local) if rows.slots else 0 * weights
        pivots, (is_lone, shared_slot, shared) = rows.by_slot(coupling * rows.local), self.arrays.couplings
        if is_lone.any():
            others = rows.by_slot(xp.where(is_lone, 0, coupling * rows.local))
            weights = xp.where(is_lone, weights * rows.by_row(others / pivots), weights)
        matrix = self.hessian + sum(gram.gram(*pair) for pair in self._weighted_bands(weights))
        for number, scaling in enumerate(self.scalings):
            if isinstance(scaling, SemidefiniteScaling):
                block = rows.bands[number].array
                matrix = matrix + scaling.stiffness(gram.dense(block).T) @ block
        # Rounding errs in proportion to the diagonal as it is before anything cancels.
        noise = 4 * eps() * abs(matrix.diagonal())
        if len(shared):
            between = rows.combined(shared_slot, coupling, len(shared))
            matrix = matrix - gram.gram(between, 1 / pivots[shared])
        solve = self._bordered(matrix, noise)
        if not rows.slots:
            return solve

        def with_local_variables(right: Array) -> Array:
            local = right[rows.kept : size] / pivots
            forces = right[: rows.kept] - rows.kept_adjoint(coupling * rows.by_row(local))
            x = solve(xp.concatenate([forces, right[size:]]))
            local = local - rows.by_slot(coupling * rows.kept_apply(x[: rows.kept])) / pivots
            return xp.concatenate([x[: rows.kept], local, x[rows.kept :]])

        return with_local_variables

    def _bordered(self, matrix: Array, noise: Array) -> Solve:
        """Solves with `matrix` and the equalities, regularised beyond the `noise` on its diagonal."""
        xp, count = self.xp, self.equalities
        scale = _scale(abs(matrix.diagonal()) + noise)
        matrix = scale[:, None] * matrix * scale + xp.diag(xp.maximum(noise * scale**2, 4 * eps()))
        border = np.zeros((0, len(matrix)))
        if count:
            border = gram.dense(self.jacobian.bands["equalities"].array) * scale
            lengths = _scale((border**2).sum(axis=1))
            border, scale = lengths[:, None] * border, xp.concatenate([scale, lengths])
        # Equalities may contradict each other within their tolerance, which must not blow up λ.
        give = 16 * eps() + 1e-4 * self.arrays.tolerance
        solve = None
        if (xp is np or self.arrays.is_quadratic) and real() == np.float64:
            solve = factors.by_cholesky(matrix, border, give)
        if solve is None:
            whole = xp.block([[matrix, border.T], [border, -give * np.eye(count)]]) if count else matrix
            solve = factors.lu(whole)
        return lambda right: scale * solve(scale * right)


def _scale(squares: Array) -> Array:
    """1/√squares; a zero, as of a variable that only equalities hold, gets the largest of the others."""
    xp = namespace(squares)
    least = xp.where(squares > 0, squares, np.inf).min(initial=np.inf)
    return 1 / xp.sqrt(xp.where(squares > 0, squares, xp.where(least < np.inf, least, 1)))
