"""Newton's equations, with the slacks and multipliers of the cones eliminated:

    (H + JᵀW⁻²J)·Δv + Eᵀ·λ = b,    E·Δv = c,

for the Hessian H of the Lagrangian, the Jacobian J of the cones' rows, and that of the equalities, E.
"""

import numpy as np
import scipy.sparse

from jaxgap.conic import factors
from jaxgap.conic.arrays import Arrays, Linearisation, PrimalDualPoint
from jaxgap.conic.expansion import Expansion, expansion
from jaxgap.conic.factors import Solve
from jaxgap.conic.scalings import SecondOrderScaling, SemidefiniteScaling, scalings_at
from jaxgap.numerics import gram
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.sparse_factor import SparseFactor
from jaxgap.numerics.tree import Array, namespace, real
from jaxgap.proof.conic.cones import Zero

_PIVOT = 1e-7
"""A sparse factor can't choose its pivots. The rounding after a smaller one would swamp a soft direction."""
_PASSES = 3
"""So many solves with a sparse factor take out what its pivots put in."""


class Newton:
    """The factored equations at one iterate."""

    solve_once: Solve
    """About the map from (b, c) to (Δv, λ), each pair as one vector."""

    def __init__(self, arrays: Arrays, point: PrimalDualPoint, at: Linearisation):
        self.arrays = arrays
        self.xp = namespace(arrays.program, point)
        self.jacobian = arrays.jacobian(point, at)
        self.scalings = scalings_at(arrays.program, point.s, point.y)
        self.equalities = int(arrays.program.rows_in(Zero).sum())

    def curvature(self, dv: Array) -> Array:
        """H·dv."""
        raise NotImplementedError

    def stiffness(self, ds: Array) -> Array:
        """W⁻²·ds."""
        parts = zip(self.scalings, self.arrays.program.by_cone(ds), strict=True)
        return self.xp.concatenate([np.zeros(0), *(scaling.stiffness(own) for scaling, own in parts)])

    def forces(self, multipliers: Array, ds: Array) -> Array:
        """For each row, what holds it to the move `ds`: the `multipliers` λ of the equalities, and W⁻²·ds."""
        return self.xp.concatenate([multipliers, self.stiffness(ds)[self.equalities :]])

    def solve(self, b: Array, c: Array, refinements: int = 0) -> tuple[Array, Array]:
        """(Δv, λ). Refinement takes out what the regularisation and the rounding of the matrix put in."""
        size = len(b)
        right = self.xp.concatenate([b, c])
        x = self.solve_once(right)
        for _ in range(refinements):
            moved = self.jacobian.apply(x[:size])
            image = self.curvature(x[:size]) + self.jacobian.adjoint(self.forces(x[size:], moved))
            x = x + self.solve_once(right - self.xp.concatenate([image, moved[: self.equalities]]))
        return x[:size], x[size:]


class DenseNewton(Newton):
    """For the dense method. H may get a `ridge`: a multiple of the identity, in the variables' units."""

    def __init__(self, arrays: Arrays, point: PrimalDualPoint, at: Linearisation, ridge: Array | None = None):
        super().__init__(arrays, point, at)
        self.hessian = arrays.hessian(at)
        if ridge is not None:
            self.hessian = self.hessian + self.xp.diag(ridge / arrays.units.variables[: arrays.kept] ** 2)
        self.solve_once = self._factored()

    def curvature(self, dv: Array) -> Array:
        return self.arrays.padded(self.hessian @ dv[: self.arrays.kept])

    def _factored(self) -> Solve:
        """The local variables are eliminated. Where one has a single row of J, that only changes a weight."""
        xp = self.xp
        arrays = self.arrays
        rows = self.jacobian
        weights = xp.concatenate([np.zeros(0), *(scaling.diagonal() for scaling in self.scalings)])
        coupling = self.stiffness(rows.local) if rows.slots else 0 * weights
        pivots = rows.by_slot(coupling * rows.local)
        is_lone, shared_slot, shared = arrays.couplings
        if is_lone.any():
            others = rows.by_slot(xp.where(is_lone, 0, coupling * rows.local))
            weights = xp.where(is_lone, weights * rows.by_row(others / pivots), weights)
        matrix = self._with_cones(weights)
        # Rounding errs in proportion to the diagonal as it is before anything cancels.
        noise = 4 * eps() * abs(matrix.diagonal())
        if len(shared):
            between = rows.combined(shared_slot, coupling, len(shared))
            matrix = matrix - gram.gram(between, 1 / pivots[shared])
        solve = self._bordered(matrix, noise)
        if not rows.slots:
            return solve

        def with_local_variables(right: Array) -> Array:
            kept, local, levels = xp.split(right, [rows.kept, arrays.size])
            local = local / pivots
            x = solve(xp.concatenate([kept - rows.kept_adjoint(coupling * rows.by_row(local)), levels]))
            kept, multipliers = xp.split(x, [rows.kept])
            local = local - rows.by_slot(coupling * rows.kept_apply(kept)) / pivots
            return xp.concatenate([kept, local, multipliers])

        return with_local_variables

    def _with_cones(self, weights: Array) -> Array:
        """H + JᵀW⁻²J on the kept variables, where the diagonal part of W⁻² has these `weights`."""
        rows = self.jacobian
        matrix = self.hessian
        for name in ("curved", "long", "short"):
            if band := rows.bands.get(name):
                matrix = matrix + gram.gram(band.array, weights[band.rows])
        for number, (scaling, own) in enumerate(zip(self.scalings, self.arrays.cone_rows, strict=True)):
            if isinstance(scaling, SecondOrderScaling):
                labels = np.full(len(weights), scaling.count)
                labels[own] = scaling.labels
                vector = self.xp.pad(scaling.rank_one(), (own[0], len(labels) - 1 - own[-1]))
                matrix = matrix + gram.gram(
                    rows.combined(labels, vector, scaling.count), np.ones(scaling.count)
                )
            elif isinstance(scaling, SemidefiniteScaling):
                block = rows.bands[number].array
                matrix = matrix + scaling.stiffness(gram.dense(block).T) @ block
        return matrix

    def _bordered(self, matrix: Array, noise: Array) -> Solve:
        """Solves with `matrix` and the equalities, regularised beyond the `noise` on its diagonal."""
        xp = self.xp
        count = self.equalities
        scale = _scale(abs(matrix.diagonal()) + noise)
        matrix = scale[:, None] * matrix * scale + xp.diag(xp.maximum(noise * scale**2, 4 * eps()))
        border = np.zeros((0, len(matrix)))
        if count:
            border = gram.dense(self.jacobian.bands["equalities"].array) * scale
            lengths = _scale((border**2).sum(axis=1))
            border = lengths[:, None] * border
            scale = xp.concatenate([scale, lengths])
        # Equalities may contradict each other within their tolerance, which must not blow up λ.
        give = 16 * eps() + 1e-4 * self.arrays.tolerance
        solve = None
        if (xp is np or self.arrays.is_quadratic) and real() == np.float64:
            solve = factors.by_cholesky(matrix, border, give)
        if solve is None:
            if count:
                whole = xp.block([[matrix, border.T], [border, -give * np.eye(count)]])
            else:
                whole = matrix
            solve = factors.lu(whole)
        return lambda right: scale * solve(scale * right)


class SparseNewton(Newton):
    """For the derivative of a concrete program that is too large for a dense matrix."""

    def __init__(self, arrays: Arrays, point: PrimalDualPoint, at: Linearisation):
        super().__init__(arrays, point, at)
        self.model = expansion(arrays, point, at)
        self.solve_once = self._factored()

    def curvature(self, dv: Array) -> Array:
        arguments = self.model.arguments
        return (self.model.curvature @ (arguments @ dv)) @ arguments

    def _factored(self) -> Solve:
        """The cones are taken as further curved terms, whose long arguments border the matrix."""
        size = self.arrays.size
        hessian, definitions = self._with_cones().lifted(np.ones(size))
        width = hessian.shape[0]
        equalities = self.model.rows[: self.equalities].copy()
        equalities.resize((self.equalities, width))
        border = scipy.sparse.vstack([equalities, definitions], "csr")
        whole = scipy.sparse.block_array([[hessian, border.T], [border, None]])

        columns = _scale(abs(hessian.diagonal()))
        scale = np.concatenate([columns, _scale(border**2 @ columns**2)])
        scaled = scipy.sparse.diags_array(scale)
        pivots = scipy.sparse.diags_array(np.repeat([16 * eps(), -_PIVOT], [width, border.shape[0]]))
        factor = SparseFactor(scaled @ whole @ scaled + pivots)
        # The places of Δv and of λ, between which lie the long arguments.
        places = np.r_[:size, width : width + self.equalities]

        def solve(own: np.ndarray) -> np.ndarray:
            right = np.bincount(places, own, len(scale))
            found = 0 * right
            for _ in range(_PASSES):
                found += scale * factor.solve(scale * (right - whole @ found))
            return found[places]

        return solve

    def _with_cones(self) -> Expansion:
        """The expansion whose Hessian is H + JᵀW⁻²J."""
        model = self.model
        arguments = [model.arguments]
        curvatures = [model.curvature]
        for scaling, own in zip(self.scalings, self.arrays.cone_rows, strict=True):
            if isinstance(scaling.cone, Zero):
                continue
            arguments.append(model.rows[own])
            if isinstance(scaling, SemidefiniteScaling):
                curvatures.append(scaling.stiffness(np.eye(len(own))))
            else:
                curvatures.append(scipy.sparse.diags_array(scaling.diagonal()))
            if isinstance(scaling, SecondOrderScaling):
                vectors = scipy.sparse.csr_array((scaling.rank_one(), (scaling.labels, np.arange(len(own)))))
                arguments.append(vectors @ model.rows[own])
                curvatures.append(scipy.sparse.eye_array(scaling.count))
        return model._replace(
            arguments=scipy.sparse.vstack(arguments, "csr"),
            curvature=scipy.sparse.block_diag(curvatures, "csr"),
        )


def _scale(squares: Array) -> Array:
    """1/√squares; a zero, as of a variable that only equalities hold, gets the largest of the others."""
    xp = namespace(squares)
    least = xp.where(squares > 0, squares, np.inf).min(initial=np.inf)
    return 1 / xp.sqrt(xp.where(squares > 0, squares, xp.where(least < np.inf, least, 1)))
