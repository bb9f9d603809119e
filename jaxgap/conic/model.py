"""A problem as a cone program, with the way back to the user's params, constraints and objective."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.settings import precisely
from jaxgap.numerics.tree import Array, Fixed, Node, in_numpy, namespace, real, select
from jaxgap.operators import Operator
from jaxgap.proof.conic.program import ConeProgram, Domain
from jaxgap.reader.function import row_tolerance
from jaxgap.reader.objective import Shift, WrittenObjective


class Constraint(NamedTuple):
    """One comparison of the user's, on the `rows` of the program; −1 stands for a row that always holds."""

    rows: Fixed
    shape: tuple[int, ...]
    is_matrix: bool
    """It compares all eigenvalues of a matrix, whose entries the rows are."""
    is_shown: bool
    test: int | None
    """Its place among the tests of the objective as written."""
    is_sequel: bool = False
    """Whether it is the second side of the comparison before it, as −x ≤ 1 is of |x| ≤ 1."""

    def entries(self, vector: Array) -> Array:
        """Those of a vector with an entry for each row of the program; flat if the rows are a matrix's."""
        xp = namespace(vector)
        rows = self.rows.array
        if len(vector):
            own = xp.where(rows >= 0, vector[rows], 0)
        else:
            own = np.zeros(len(rows), vector.dtype)
        if len(rows) > np.prod(self.shape):
            return own
        return own.reshape(self.shape)

    def multiplier(self, y: Array) -> Array:
        own = self.entries(y)
        if self.is_matrix and own.shape != self.shape:
            xp = namespace(own)
            own = xp.linalg.eigvalsh(xp.nan_to_num(own).reshape(2 * self.shape))[::-1]
        return own.reshape(self.shape)


class Measurement(NamedTuple):
    """The user's own functions at a point."""

    objective: Inexact
    """It is +inf unless each constraint is met within its tolerance."""
    violations: list[Array]
    """For each test, how far each row is from holding."""
    allowances: list[Array]
    """For each test, how far each row may be from holding."""


class ConicModel(Node):
    """The `program`, whose variables `params` takes to the user's, and the objective as `written` with `A`.

    Attributes:
        hint: params that may be in the domain of the smooth terms.
        assumed: the sentences that the reading rests on.
        notes: what `explain` says of the reading.
        domains: those that ratios, means and determinants are taken to mean.
        imposed: the mask of the program's rows that may impose such a domain.
        convexity: whether the reading has proved it, as a word of `Convexity`.
        is_twin: whether it stands in for a float32 problem.
    """

    static = ("constraints", "assumed", "notes", "imposed", "convexity", "is_twin")
    constraints: tuple[Constraint, ...]
    assumed: tuple[str, ...]
    notes: tuple[str, ...]
    domains: list[Domain]
    imposed: Fixed
    convexity: str
    is_twin: bool = False
    _solved: Any = None
    """The `Outcome` of a tight solve, which serves the certificates of all points. Flattening drops it."""

    def __init__(self, program: ConeProgram, params: Matrix, written: WrittenObjective, A: Operator):
        self.program = program
        self.params = params
        self.written = written
        self.A = A
        self.hint = np.zeros(params.height, real())

    @property
    def dtype(self) -> np.dtype:
        """That of the user's params."""
        return np.dtype(np.float32) if self.is_twin else real()

    @property
    def tolerance(self) -> float:
        """The share of its own terms by which a row may be missed."""
        return row_tolerance(self.dtype)

    def scaled(self, scale: Array) -> "ConicModel":
        """The model of f + scale·g."""
        weights = self.program.weights * (np.array([1, 0]) + np.array([0, 1]) * scale)
        return self.replace(program=self.program.replace(weights=weights), written=self.written.scaled(scale))

    def centred(self, centre: Array, weight: Array) -> "ConicModel":
        """The model of weight·f(x − centre) + g(x), for one whose f is a sum of squares of the params."""
        program = self.program
        size = self.program.columns.variables
        shifts = program.left.only(program.left.cols > size)
        offsets = shifts.times(namespace(centre).pad(-centre, (size + 1, 0)))[shifts.rows]
        moves = Matrix(shifts.rows, np.full(len(shifts.rows), size), Inexact(offsets, 0.0), shifts.height)
        weights = program.weights * (np.array([0, 1]) + np.array([1, 0]) * weight)
        f = self.written.f[0].replace(steps=[Shift(centre)], factor=weight)
        return self.replace(
            program=program.replace(left=program.left + moves, right=program.right + moves, weights=weights),
            written=self.written.replace(f=[f]),
        )

    def describe(self) -> list[str]:
        """What was read, for `explain`."""
        program = self.program
        size = self.params.height
        parts = [cone.describe() for cone in program.cones]
        parts += [f"{program.left.height} products of two affine values"] * bool(program.left.height)
        parts += [
            f"a smooth term of {term.argument.height} affine values, by autodiff" for term in program.smooth
        ]
        shown = ", ".join(str(c.shape) for c in self.constraints if c.is_shown)
        lines = [f"read as a cone program in {program.columns.variables} variables, for {size} params"]
        lines += [f"    {part}" for part in parts]
        if shown:
            lines.append(
                f"constraints of shapes {shown}; each row holds to {self.tolerance:.0e} of its own terms"
            )
        return lines + list(self.notes)

    def assumptions(self) -> list[str]:
        program = self.program
        lines = list(self.assumed)
        if not program.squares:
            lines.append("a quadratic form is positive semidefinite, as it is checked to be up to rounding")
        return lines

    def to_params(self, v: Array) -> Array:
        return self.params.times(v)

    def to_variables(self, x: Array) -> Array:
        """Variables with these params, and zero for each epigraph."""
        return segment_sum(x[self.params.rows], self.params.cols, self.program.columns.variables)

    def multipliers(self, y: Array) -> tuple[Array, ...]:
        found: list[Array] = []
        for constraint in self.constraints:
            if constraint.is_shown:
                found.append(constraint.multiplier(y) + (found.pop() if constraint.is_sequel else 0))
        return tuple(found)

    def evaluate(self, x: Array) -> Measurement:
        """The user's objective at each row of `x`."""
        return in_numpy(_measure(self.written, self.A, x, self.tolerance))

    def value(self, x: Array) -> Array:
        """The user's objective, for autodiff, with each constraint met if it is within its tolerance."""
        found = jax.tree.map(lambda part: part[0], self.evaluate(jax.lax.stop_gradient(x)[None]))
        value = self.written.value(x, self.A, found.allowances)
        return value + jnp.where(found.objective.value == jnp.inf, jnp.inf, 0)

    def zero_level(self, scale: Array = 1.0) -> Array:
        """An objective below this counts as zero: a small share of its size at x = 0.

        If it has none there, `scale` times its size at points of size one stands in.
        """
        size = self.params.height
        waves = [np.cos(np.arange(size)), 1 + np.sin(np.arange(size) ** 2) / 2]
        points = np.stack([np.zeros(size), np.ones(size), *waves]).astype(real())
        sizes = abs(in_numpy(_unconstrained(self.written, self.A, points)))
        xp = namespace(sizes)
        sizes = xp.where(sizes > 0, sizes, np.inf)
        size = xp.where(sizes[0] < np.inf, sizes[0], scale * sizes.min())
        return (1e-9 if self.dtype == np.float64 else 1e-5) * xp.where(size < np.inf, size, 1)

    def charge(self, y: Array, violations: list[Array]) -> Array:
        """What the violations could have taken off the objective."""
        total = 0.0
        for constraint in self.constraints:
            if constraint.test is None:
                continue
            prices = abs(constraint.multiplier(y)).ravel()
            violation = violations[constraint.test]
            if constraint.is_matrix:
                total = total + violation.max(axis=-1) * prices.sum()
            else:
                total = total + violation @ prices
        return total


@compiled
@precisely
def _unconstrained(written: WrittenObjective, A: Operator, points: Array) -> Array:
    return jax.lax.map(lambda x: written.value(x, A, None), points)


@compiled
@precisely
def _measure(written: WrittenObjective, A: Operator, points: Array, tolerance: Array) -> Measurement:
    def at(x: Array) -> Measurement:
        own = written.at(x, A, tolerance)
        objective = select(own.is_outside, Inexact(jnp.inf, 0.0), own.value)
        violations = list(map(jnp.ravel, own.violations))
        return Measurement(objective, violations, own.allowances)

    return jax.lax.map(at, points)
