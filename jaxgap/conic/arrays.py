"""A cone program as plain arrays, and its first and second derivatives at a point. It only steers."""

import copy
import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxgap.conic.scalings import SCALINGS
from jaxgap.conic.smooth import Derivatives, smooth_blocks
from jaxgap.conic.units import Units, units_of
from jaxgap.numerics import gram
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.rows import Band, Rows
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import Array, namespace, on_host
from jaxgap.proof.conic.box import Box, box_of
from jaxgap.proof.conic.cones import Orthant, PositiveSemidefinite, Zero
from jaxgap.proof.conic.program import ConeProgram


class PrimalDualPoint(NamedTuple):
    """Variables, slacks and multipliers, and for each smooth term its own copy z of its argument.

    Like a slack, z is inside its domain from the start, and only comes to agree with the variables.
    """

    v: Array
    s: Array
    y: Array
    z: list[Array]


class Affine(NamedTuple):
    """v ↦ matrix·v + offset, on the kept variables."""

    matrix: Array
    offset: Array

    def __call__(self, v: Array) -> Array:
        return self.matrix @ v[: self.matrix.shape[1]] + self.offset


class Linearisation(NamedTuple):
    """The program at an iterate; the smooth terms are extended from z by their derivatives."""

    objective: Array
    rows: Array
    gradient: Array
    """Of the Lagrangian."""
    weights: Array
    """Of the products in the Lagrangian."""
    smooth: list[Derivatives]
    smooth_gradient: Array
    """The smooth terms' part of the gradient, on the kept variables."""


class Couplings(NamedTuple):
    """How the local variables meet the kept ones."""

    is_lone: np.ndarray
    """The rows of an orthant that alone tie a local variable to kept ones."""
    shared_slot: np.ndarray
    """For each row, the place of its local variable among the `shared`, or else their number."""
    shared: np.ndarray
    """The local variables that several rows tie to kept ones."""


class Arrays:
    """`program` in the storage that suits its products with vectors, and its dense Newton matrix."""

    def __init__(self, program: ConeProgram, tolerance: float = 0.0):
        """A row counts as met if it is missed by the `tolerance`, as a share of its own terms."""
        columns = program.columns
        self.program = program
        self.tolerance = tolerance
        self.xp = namespace(program)
        self.size = columns.variables
        self.kept = columns.kept
        self.labels = program.labels()
        self.cone_rows = program.by_cone(np.arange(program.rows.height))
        rows = Rows.of(program.rows, self.kept, self.size, apart=self._bands())
        # A cone's scaling mixes its rows, so they all meet its local variable.
        slots = np.full(program.count, rows.slots)
        np.minimum.at(slots, self.labels, rows.slot)
        self.rows = rows._replace(slot=slots[self.labels])
        self.offset = program.rows.column(self.size)
        self.nonlinear = program.rows.only(program.rows.cols >= columns.affine)
        objective = program.objective
        self.costs = objective.transposed_times(program.weights, program.width)
        self.left = self._affine(program.left)
        self.right = self.left if program.squares else self._affine(program.right)
        self.arguments = [self._affine(term.argument) for term in program.smooth]
        self.smooth = smooth_blocks(program)
        self.identity = program.identity()
        self.rank = np.bincount(self.labels, self.identity, program.count)
        self.degree = max(self.rank.sum(), 1)
        """On the central path the gap is μ times this."""
        self.log_weights = program.log_weights().value
        self.is_curved = program.width > columns.affine
        self.is_polyhedral = not program.round_cones()
        self.is_linear = self.is_polyhedral and not self.is_curved and not len(program.logarithms.cols)
        self.is_quadratic = self.is_polyhedral and not program.smooth and not len(self.nonlinear.cols)
        varies = (objective.cols < self.size) | (objective.cols >= columns.affine)
        self.has_objective = bool(varies.any() or len(program.logarithms.cols))
        """If it has none, zero multipliers prove the program's minimum."""

    def _bands(self) -> dict[Hashable, np.ndarray]:
        """The rows that Newton's equations treat apart. Those of a semidefinite cone go by its number."""
        bands: dict[Hashable, np.ndarray] = {"curved": np.flatnonzero(self.program.curved())}
        for number, cone in enumerate(self.program.cones):
            if isinstance(cone, Zero):
                bands["equalities"] = self.cone_rows[number]
            elif isinstance(cone, PositiveSemidefinite):
                bands[number] = self.cone_rows[number]
        return bands

    def shifted(self, shift: np.ndarray) -> "Arrays":
        """These arrays with the `shift` added to the rows, for a method to step on. The `program` stays."""
        if not shift.any():  # A copy would work out its units again.
            return self
        arrays = copy.copy(self)
        arrays.offset = self.offset + shift
        return arrays

    def without_objective(self) -> "Arrays":
        nothing = Matrix.zeros(2)
        return Arrays(self.program.replace(objective=nothing, logarithms=nothing), self.tolerance)

    def freed(self, mask: np.ndarray) -> "Arrays":
        """The program in which the rows of this mask, which are whole cones, always hold."""
        rows = self.program.rows
        ones = Matrix.selection(np.full(len(mask), self.size)).scaled(Inexact(self.identity * mask, 0.0))
        return Arrays(self.program.replace(rows=rows.only(~mask[rows.rows]) + ones), self.tolerance)

    def _affine(self, matrix: Matrix) -> Affine:
        return Affine(gram.stored(self.program.on_variables(matrix), self.kept), matrix.column(self.size))

    def padded(self, kept: Array) -> Array:
        return self.xp.concatenate([kept, np.zeros(self.size - self.kept)])

    def symmetric(self, u: Array) -> Array:
        """`u` with exactly symmetric matrices: equal rows need not give equal products."""
        if not isinstance(self.program.cones[-1] if len(u) else None, PositiveSemidefinite):
            return u
        parts = zip(self.program.cones, self.cone_rows, strict=True)
        mirrors = [
            own.reshape(cone.side, -1).T.ravel() if isinstance(cone, PositiveSemidefinite) else own
            for cone, own in parts
        ]
        return (u + u[np.concatenate(mirrors)]) / 2

    def by_cone(self, terms: Array) -> Array:
        is_plain = len(self.rank) == len(self.labels)
        if is_plain:
            return terms
        return segment_sum(terms, self.labels, len(self.rank))

    def least(self, u: Array) -> Array:
        """The least eigenvalue of `u` in each cone."""
        parts = zip(self.program.cones, self.program.by_cone(u), strict=True)
        return self.xp.concatenate(
            [np.zeros(0), *(SCALINGS[type(cone)].least(cone, own) for cone, own in parts)]
        )

    @functools.cached_property
    def units(self) -> Units:
        return units_of(self.program)

    @functools.cached_property
    def row_units(self) -> Array:
        """The size of each row, when each variable is one unit."""
        return self.units.cones[self.labels]

    def length(self, v: Array) -> Array:
        """The largest of the variables `v`, in their units."""
        return abs(v / self.units.variables).max()

    def price(self, y: Array) -> Array:
        """The largest of the multipliers `y`, in the units of their rows."""
        return abs(y * self.row_units).max(initial=0)

    def miss(self, point: PrimalDualPoint, at: Linearisation) -> Array:
        """The largest distance of a row from its slack, in its units."""
        return abs((at.rows - point.s) / self.row_units).max(initial=0)

    @functools.cached_property
    def box(self) -> Box:
        return box_of(self.program)

    @functools.cached_property
    def limits(self) -> Matrix:
        """The entries of the rows that make up the `box`."""
        entries = self.program.on_variables(self.program.rows)
        return entries.only(self.box.rows[entries.rows])

    @property
    def may_be_unbounded(self) -> bool:
        """Whether to look for a ray: not if the params have limits, or only squares count."""
        program = self.program
        costs = program.objective.only(program.objective.cols != self.size)
        if program.squares and not program.smooth and not np.any(costs.cols < self.size):
            return bool(len(program.logarithms.cols))
        if on_host(self.box):
            is_boxed = np.isfinite(self.box.low.value) & np.isfinite(self.box.high.value)
        else:
            is_boxed = np.bincount(self.limits.cols, minlength=self.size) >= 2
        return not is_boxed[: self.kept].all()

    @property
    def has_long_factors(self) -> bool:
        return bool(gram.is_long(self.program.left.pattern.lengths, self.kept).any())

    @functools.cached_property
    def couplings(self) -> Couplings:
        rows = self.rows
        load = np.where(self.program.rows_in(Orthant), rows.place >= 0, 2)
        is_shared = np.bincount(rows.slot, load, rows.slots + 1) > 1
        is_lone = (rows.place >= 0) & (rows.slot < rows.slots) & ~is_shared[rows.slot]
        shared = np.flatnonzero(is_shared[:-1])
        numbers = np.full(rows.slots + 1, len(shared))
        numbers[shared] = np.arange(len(shared))
        return Couplings(is_lone, numbers[rows.slot], shared)

    def at(self, point: PrimalDualPoint) -> Linearisation:
        v = point.v
        costs = self.costs
        rows = self.rows.apply(v) + self.offset
        objective = costs[: self.size] @ v + costs[self.size]
        gradient = costs[: self.size] - self.rows.adjoint(point.y)
        if not self.is_curved:
            return Linearisation(objective, rows, gradient, costs[:0], [], 0.0)

        weights, *on_smooth = self.weights(point.y)
        results = [np.zeros(self.program.columns.affine), self.left(v) * self.right(v)]
        smooth = []
        slope = 0.0
        for blocks, argument, z, own in zip(self.smooth, self.arguments, point.z, on_smooth, strict=True):
            here = blocks.derivatives(z, own)
            lag = argument(v) - z
            smooth.append(here)
            results.append(here.values + blocks.jacobian(here).times(lag))
            slope = slope + (here.gradient + blocks.hessian(here).times(lag)) @ argument.matrix
        columns = self.xp.concatenate(results)
        return Linearisation(
            objective=objective + costs @ columns,
            rows=rows + self.nonlinear.times(columns),
            gradient=gradient + self.padded(self.quadratic_gradient(weights, v) + slope),
            weights=weights,
            smooth=smooth,
            smooth_gradient=slope,
        )

    def weights(self, y: Array) -> list[Array]:
        """Those of the products and of each smooth term's results, in the Lagrangian at `y`."""
        return self.program.by_term(self.costs - self.nonlinear.transposed_times(y, len(self.costs)))

    def value(self, point: PrimalDualPoint, at: Linearisation) -> Array:
        """The program's objective, with its logarithms."""
        program = self.program
        is_logarithm = program.is_logarithm()
        if not is_logarithm.any():
            return at.objective
        parts = zip(program.cones, program.by_cone(point.s), strict=True)
        log_dets = self.xp.concatenate([cone.log_det_below(s, np.zeros(cone.count)) for cone, s in parts])
        return at.objective - self.log_weights @ self.xp.where(is_logarithm, log_dets, 0)

    def slope_along(self, direction: Array) -> Array:
        """That of the objective's linear and quadratic terms at zero."""
        by_products = self.quadratic_gradient(self.program.by_term(self.costs)[0], 0 * direction)
        return (self.costs[: self.size] + self.padded(by_products)) @ direction

    def stiffness(self, point: PrimalDualPoint, at: Linearisation) -> Array:
        """For each row, a ratio of multiplier to slack that parts the active rows from the others."""
        xp = self.xp
        units = self.units
        reach = xp.maximum(self.length(point.v), 1e-3 * units.reach)
        diagonal = self.quadratic_diagonal(at.weights)
        for blocks, here, argument in zip(self.smooth, at.smooth, self.arguments, strict=True):
            diagonal = diagonal + self.padded(blocks.curvature(here) @ (argument.matrix * argument.matrix))
        # A geometric mean, since a term may bend sharply at the edge of its domain.
        is_curved = diagonal > 0
        logarithms = xp.log(xp.where(is_curved, diagonal * units.variables**2, 1))
        curvature = xp.exp(logarithms.sum() / xp.maximum(is_curved.sum(), 1)) * is_curved.any()
        return xp.maximum(self.price(point.y) / reach, curvature) / self.row_units**2

    def is_active(self, point: PrimalDualPoint, at: Linearisation) -> Array:
        """The mask of the inequalities whose slack would vanish with μ."""
        return self.program.rows_in(Orthant) & (point.y > self.stiffness(point, at) * point.s)

    def jacobian(self, point: PrimalDualPoint, at: Linearisation) -> Rows:
        """The derivative of the rows."""
        if not len(self.nonlinear.cols):
            return self.rows
        left = self.left
        right = self.right
        parts = [gram.scale_rows(right(point.v), left.matrix) + gram.scale_rows(left(point.v), right.matrix)]
        parts += [
            gram.combine(b.jacobian(d), z.matrix)
            for b, d, z in zip(self.smooth, at.smooth, self.arguments, strict=True)
        ]
        rows, affine = self.rows.bands["curved"]
        own = self.nonlinear.take(rows)
        shares = Matrix(own.rows, own.cols - self.program.columns.affine, own.entries, own.height)
        curved = Band(rows, affine + gram.combine(shares, gram.stack(parts)))
        return self.rows._replace(bands=self.rows.bands | {"curved": curved})

    def quadratic(self, weights: Array) -> Array:
        """The Hessian of the products with these weights."""
        if self.program.squares:
            return gram.gram(self.left.matrix, 2 * weights)
        half = gram.dense(self.left.matrix.T @ gram.scale_rows(weights, self.right.matrix))
        return half + half.T

    def quadratic_gradient(self, weights: Array, v: Array) -> Array:
        """The gradient at `v` of the products with these weights, on the kept variables."""
        return (weights * self.right(v)) @ self.left.matrix + (weights * self.left(v)) @ self.right.matrix

    def quadratic_diagonal(self, weights: Array) -> Array:
        """The diagonal of `quadratic`, on all the variables."""
        if not self.program.left.height:
            return np.zeros(self.size)
        left = self.left.matrix
        right = self.right.matrix
        both = right * left if scipy.sparse.issparse(right) else left * right
        return self.padded(2 * weights @ both)

    @functools.cached_property
    def fixed_hessian(self) -> Array | None:
        """That of the objective's products, if no constraint has any."""
        first = self.program.columns.affine
        if np.any(self.nonlinear.cols < first + self.program.left.height):
            return None
        return self.quadratic(self.program.by_term(self.costs)[0])

    def hessian(self, at: Linearisation) -> Array:
        """Of the Lagrangian, on the kept variables."""
        fixed = self.fixed_hessian
        hessian = self.quadratic(at.weights) if fixed is None else fixed
        for blocks, derivatives, argument in zip(self.smooth, at.smooth, self.arguments, strict=True):
            if len(blocks.directions) == 1:
                hessian = hessian + gram.gram(argument.matrix, self.xp.maximum(derivatives.hessian[0], 0))
            else:
                hessian = hessian + gram.dense(
                    argument.matrix.T @ gram.combine(blocks.hessian(derivatives), argument.matrix)
                )
        return hessian
