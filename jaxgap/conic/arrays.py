"""A cone program as plain arrays, and its first and second derivatives at a point. It only steers."""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxgap.conic.loops import repeat
from jaxgap.conic.scalings import SCALINGS
from jaxgap.conic.smooth import Derivatives, SmoothBlocks
from jaxgap.numerics import gram
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.rows import Band, Rows
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.sparse_factor import SparseFactor
from jaxgap.numerics.tree import Array, namespace
from jaxgap.proof.conic.cones import Orthant, PositiveSemidefinite, Zero
from jaxgap.proof.conic.program import ConeProgram

DEAR_STEP = 1e11
"""The `step_cost` beyond which a method that factors nothing is the better bet."""
_MOST_ROUNDS = 200
_DENSE = 300
"""Up to this many kept variables a dense factor is the quicker one."""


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
    """Of all columns in the Lagrangian."""
    smooth: list[Derivatives]


class Couplings(NamedTuple):
    """How the local variables meet the kept ones."""

    is_lone: np.ndarray
    """The rows of an orthant that alone tie a local variable to kept ones."""
    shared_slot: np.ndarray
    """For each row, the place of its local variable among the `shared`, or else their number."""
    shared: np.ndarray
    """The local variables that several rows tie to kept ones."""


class _Sinkhorn(NamedTuple):
    """The mean squares of the entries."""

    by_column: Array
    by_cone: Array
    change: Array
    rounds: Array


class Arrays:
    """`program` in the storage that suits it: dense, or on the host `sparse` with no local variables."""

    def __init__(self, program: ConeProgram):
        self.program, self.xp, columns = program, namespace(program), program.columns
        self.size, self.sparse = columns.variables, namespace(program) is np and _is_sparse(program)
        self.kept = self.size if self.sparse else columns.kept
        self.labels = program.labels()
        rows = Rows.of(program.rows, self.kept, self.size, sparse=self.sparse, apart=_bands(program))
        # A cone's scaling mixes its rows, so they all meet its local variable.
        slots = np.full(program.count, rows.slots)
        np.minimum.at(slots, self.labels, rows.slot)
        self.rows = rows._replace(slot=slots[self.labels])
        self.offset = self._offset(program.rows)
        self.nonlinear = program.rows.only(program.rows.cols >= columns.affine)
        objective = program.objective
        self.costs = segment_sum(
            objective.value * program.weights[objective.rows], objective.cols, program.width
        )
        self.left = self._affine(program.left)
        self.right = self.left if program.squares else self._affine(program.right)
        self.arguments = [self._affine(term.argument) for term in program.smooth]
        is_used = (
            np.bincount(np.concatenate([objective.cols, program.rows.cols]), minlength=program.width) > 0
        )
        self.smooth = list(map(SmoothBlocks, program.smooth, program.by_term(is_used)[1:]))
        self.last_factor: SparseFactor | None = None
        self.identity = np.concatenate([np.zeros(0), *(cone.identity() for cone in program.cones)])
        self.rank = np.bincount(self.labels, self.identity, program.count)
        self.log_weights = program.log_weights().value
        self.is_curved = program.width > columns.affine
        is_polyhedral = all(isinstance(cone, Zero | Orthant) for cone in program.cones)
        self.is_linear = is_polyhedral and not self.is_curved and not len(program.logarithms.cols)

    def _offset(self, matrix: Matrix) -> Array:
        ones = matrix.only(matrix.cols == self.size)
        return segment_sum(ones.value, ones.rows, matrix.height)

    def _affine(self, matrix: Matrix) -> Affine:
        return Affine(
            gram.stored(matrix.only(matrix.cols < self.size), self.kept, sparse=self.sparse),
            self._offset(matrix),
        )

    def padded(self, kept: Array) -> Array:
        return self.xp.concatenate([kept, np.zeros(self.size - self.kept)])

    def symmetric(self, u: Array) -> Array:
        """`u` with exactly symmetric matrices: equal rows need not give equal products."""
        if not isinstance(self.program.cones[-1] if len(u) else None, PositiveSemidefinite):
            return u
        parts = zip(self.program.cones, self.program.by_cone(np.arange(len(u))), strict=True)
        mirrors = [
            own.reshape(cone.side, -1).T.ravel() if isinstance(cone, PositiveSemidefinite) else own
            for cone, own in parts
        ]
        return (u + u[np.concatenate(mirrors)]) / 2

    def by_cone(self, terms: Array) -> Array:
        is_plain = len(self.rank) == len(self.labels)
        return terms if is_plain else segment_sum(terms, self.labels, len(self.rank))

    def least(self, u: Array) -> Array:
        """The least eigenvalue of `u` in each cone."""
        parts = zip(self.program.cones, self.program.by_cone(u), strict=True)
        return self.xp.concatenate(
            [np.zeros(0), *(SCALINGS[type(cone)].least(cone, own) for cone, own in parts)]
        )

    @property
    def units(self) -> tuple[Array, Array]:
        """A unit for each variable, and the size of each cone's rows in those units."""
        return self._balanced[0], self._balanced[1][: self.program.count]

    @functools.cached_property
    def natural_size(self) -> Array:
        """The largest offset of a cone's row or of a term's argument, in the units of the variables."""
        sizes, terms = self._balanced[1], (self.left, *self.arguments)
        offsets = self.xp.concatenate([self.offset, *(term.offset for term in terms)])
        size = abs(offsets / self.xp.concatenate([sizes[self.labels], sizes[self.program.count :]])).max(
            initial=0
        )
        return self.xp.where(size > 0, size, 1)

    @functools.cached_property
    def _balanced(self) -> tuple[Array, Array]:
        """Sinkhorn's scaling of the variables, and of the cones and then the rows of the terms' arguments."""
        program, xp = self.program, self.xp
        rows = Matrix.stack([program.rows, program.left, *(term.argument for term in program.smooth)])
        rows = rows.only(rows.cols < self.size)
        labels = np.concatenate([self.labels, program.count + np.arange(rows.height - len(self.labels))])
        count = program.count + rows.height - len(self.labels)
        squares = rows.holding(Inexact(rows.value**2, rows.error))
        # Stored zeros must not count: no scaling could give their rows the mean that is asked for.
        is_entry = xp.where(squares.value > 0, 1.0, 0.0)
        in_cone = xp.maximum(segment_sum(is_entry, labels[rows.rows], count), 1)
        in_column = xp.maximum(segment_sum(is_entry, rows.cols, self.size), 1)

        def positive(means: Array) -> Array:
            return xp.where(means > 0, means, 1)

        def balance(last: _Sinkhorn) -> _Sinkhorn:
            by_column = positive(transposed_times(squares, 1 / last.by_cone[labels], self.size) / in_column)
            by_cone = positive(segment_sum(times(squares, 1 / by_column), labels, count) / in_cone)
            change = abs(xp.log(by_column / last.by_column)).max()
            return _Sinkhorn(by_column, by_cone, change, last.rounds + 1)

        def is_moving(last: _Sinkhorn) -> Array:
            return (last.rounds < 3) | ((last.change > 0.5) & (last.rounds < _MOST_ROUNDS))

        first = _Sinkhorn(np.ones(self.size), np.ones(count), np.float64(0), np.int32(0))
        by_column, by_cone, *_ = repeat(is_moving, balance, first, traced=xp is not np)
        lengths = xp.maximum(in_cone / np.maximum(np.bincount(self.labels, minlength=count), 1), 1)
        return by_column**-0.5, xp.sqrt(by_cone * lengths)

    @functools.cached_property
    def couplings(self) -> Couplings:
        rows, cones = self.rows, self.program.cones
        is_orthant = np.repeat([isinstance(cone, Orthant) for cone in cones], [cone.height for cone in cones])
        load = np.where(is_orthant, rows.place >= 0, 2)
        is_shared = np.bincount(rows.slot, load, rows.slots + 1) > 1
        is_lone = (rows.place >= 0) & (rows.slot < rows.slots) & ~is_shared[rows.slot]
        shared = np.flatnonzero(is_shared[:-1])
        numbers = np.full(rows.slots + 1, len(shared))
        numbers[shared] = np.arange(len(shared))
        return Couplings(is_lone, numbers[rows.slot], shared)

    def at(self, point: PrimalDualPoint, emphasis: Array = 1.0) -> Linearisation:
        """The objective counts `emphasis` times."""
        v, xp, nonlinear = point.v, self.xp, self.nonlinear
        costs, rows = emphasis * self.costs, self.rows.apply(v) + self.offset
        objective = costs[: self.size] @ v + costs[self.size]
        gradient = costs[: self.size] - self.rows.adjoint(point.y)
        if not self.is_curved:
            return Linearisation(objective, rows, gradient, costs, [])
        weights = costs - segment_sum(nonlinear.value * point.y[nonlinear.rows], nonlinear.cols, len(costs))
        on_products, *on_smooth = self.program.by_term(weights)
        left, right = self.left(v), self.right(v)
        results, smooth = [left * right], []
        slope = (on_products * right) @ self.left.matrix + (on_products * left) @ self.right.matrix
        for blocks, argument, z, own in zip(self.smooth, self.arguments, point.z, on_smooth, strict=True):
            smooth.append(at := blocks.derivatives(z, own))
            lag = argument(v) - z
            results.append(at.values + times(blocks.jacobian(at), lag))
            slope = slope + (at.gradient + times(blocks.hessian(at), lag)) @ argument.matrix
        columns = xp.concatenate([np.zeros(self.program.columns.affine), *results])
        return Linearisation(
            objective + costs @ columns,
            rows + times(nonlinear, columns),
            gradient + self.padded(slope),
            weights,
            smooth,
        )

    def jacobian(self, point: PrimalDualPoint, at: Linearisation) -> Rows:
        """The derivative of the rows."""
        if not len(self.nonlinear.cols):
            return self.rows
        left, right = self.left, self.right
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
            return gram.gram(self.left.matrix, 2 * weights, sparse=self.sparse)
        half = self._stored(self.left.matrix.T @ gram.scale_rows(weights, self.right.matrix))
        return half + half.T

    @functools.cached_property
    def fixed_hessian(self) -> Array | None:
        """That of the objective's products, if no constraint has any."""
        first = self.program.columns.affine
        if np.any(self.nonlinear.cols < first + self.program.left.height):
            return None
        return self.quadratic(self.program.by_term(self.costs)[0])

    def hessian(self, at: Linearisation, emphasis: Array = 1.0) -> Array:
        """Of the Lagrangian, on the kept variables."""
        fixed = self.fixed_hessian
        hessian = self.quadratic(self.program.by_term(at.weights)[0]) if fixed is None else emphasis * fixed
        for blocks, derivatives, argument in zip(self.smooth, at.smooth, self.arguments, strict=True):
            if len(blocks.directions) == 1:
                hessian = hessian + gram.gram(
                    argument.matrix, self.xp.maximum(derivatives.hessian[0], 0), sparse=self.sparse
                )
            else:
                hessian = hessian + self._stored(
                    argument.matrix.T @ gram.combine(blocks.hessian(derivatives), argument.matrix)
                )
        return hessian

    def ridge(self, weight: Array) -> Array:
        """`weight` times the identity, in the units of the kept variables."""
        diagonal = weight / self.units[0][: self.kept] ** 2
        return scipy.sparse.diags_array(diagonal) if self.sparse else self.xp.diag(diagonal)

    def _stored(self, square: Array) -> Array:
        return square if self.sparse else gram.dense(square)


def _bands(program: ConeProgram) -> dict[Hashable, np.ndarray]:
    """The rows that Newton's equations treat apart. Those of a semidefinite cone go by its number."""
    bands: dict[Hashable, np.ndarray] = {"curved": np.flatnonzero(program.curved())}
    for number, rows in enumerate(program.by_cone(np.arange(program.rows.height))):
        if isinstance(program.cones[number], Zero):
            bands["equalities"] = rows
        elif isinstance(program.cones[number], PositiveSemidefinite):
            bands[number] = rows
    return bands


def times(matrix: Matrix, vector: Array) -> Array:
    return segment_sum(matrix.value * vector[matrix.cols], matrix.rows, matrix.height)


def transposed_times(matrix: Matrix, vector: Array, width: int) -> Array:
    return segment_sum(matrix.value * vector[matrix.rows], matrix.cols, width)


def step_cost(program: ConeProgram) -> float:
    """About the operations in a step of the interior-point method, but for the fill of a sparse factor."""
    kept, on_host = float(program.columns.kept), namespace(program) is np
    long = long_rows(program.rows, program.columns.variables).sum()
    if on_host and _is_sparse(program):
        return 20 * long**2 * (long / 3 + kept)
    rows = (long if on_host else program.rows.height) + program.left.height * (not on_host)
    spectral = sum(
        cone.height * cone.side for cone in program.cones if isinstance(cone, PositiveSemidefinite)
    )
    equalities = sum(cone.height for cone in program.cones if isinstance(cone, Zero))
    return 2 * rows * kept**2 + 20 * spectral * kept + (kept + equalities) ** 3 / 1.5


def step_memory(program: ConeProgram) -> float:
    """About the bytes of the dense arrays in a step: a few copies of the rows, and of the factored matrix."""
    kept, on_host = float(program.columns.kept), namespace(program) is np
    long = long_rows(program.rows, program.columns.variables).sum()
    if on_host and _is_sparse(program):
        return 8 * 3 * long * (long + kept)
    rows = long if on_host else program.rows.height + program.left.height
    spectral = sum(cone.height for cone in program.cones if isinstance(cone, PositiveSemidefinite))
    equalities = sum(cone.height for cone in program.cones if isinstance(cone, Zero))
    return 8 * ((2 * rows + 4 * spectral) * kept + 4 * (kept + equalities) ** 2)


def long_rows(matrix: Matrix, size: int) -> np.ndarray:
    return gram.is_long(np.bincount(matrix.rows[matrix.cols < size], minlength=matrix.height), size)


def _is_sparse(program: ConeProgram) -> bool:
    """Whether a sparse factor is likely to be quicker. Each of its operations is about 20 times slower."""
    kept, size = program.columns.kept, program.columns.variables
    equalities = sum(cone.height for cone in program.cones if not cone.identity().any())
    if kept + equalities <= _DENSE or any(isinstance(cone, PositiveSemidefinite) for cone in program.cones):
        return False
    arguments = [program.left, program.right, *(term.argument for term in program.smooth)]
    if any(long_rows(rows, size).any() for rows in arguments):
        return False
    if any(gram.is_long(np.array(len(term.directions())), size) for term in program.smooth):
        return False
    is_long = long_rows(program.rows, size)
    long = float(is_long.sum())
    dense = long * kept**2 + (kept + equalities) ** 3 / 1.5
    if dense <= DEAR_STEP and is_long[equalities:].any() and _has_weak_pivots(program, is_long):
        return False
    return 20 * long**2 * (long / 3 + kept) < dense


def _has_weak_pivots(program: ConeProgram, is_long: np.ndarray) -> bool:
    """Whether some variables may be held by long inequalities alone, as in a wide LP or SVM.

    Those rows only border a sparse factor. It meets the rest first, which becomes singular as μ falls.
    """
    rows, columns = program.rows, program.columns
    is_epigraph = (rows.cols >= columns.kept) & (rows.cols < columns.variables)
    return program.width == columns.affine or is_long[rows.rows[is_epigraph]].sum() > 1
