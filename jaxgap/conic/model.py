"""A problem as a cone program, with the way back to the user's params, constraints and objective."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics import rounding
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact, precisely
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import Array, Fixed, Node, namespace, on_host, real, select
from jaxgap.proof.conic.program import ConeProgram
from jaxgap.reader.objective import WrittenObjective, row_tolerance


class Constraint(NamedTuple):
    """One comparison of the user's, on the `rows` of the program; −1 stands for a row that always holds."""

    rows: Fixed
    shape: tuple[int, ...]
    is_equality: bool
    is_matrix: bool
    """It compares all eigenvalues of a matrix, whose entries the rows are."""
    is_shown: bool
    test: int | None
    """Its place among the tests of the objective as written."""

    def multiplier(self, y: Array) -> Array:
        xp, rows = namespace(y), self.rows.array
        own = xp.where(rows >= 0, y[rows], 0) if len(y) else np.zeros(len(rows))
        if self.is_matrix and len(rows) > np.prod(self.shape):
            own = xp.linalg.eigvalsh(xp.nan_to_num(own).reshape(2 * self.shape))[::-1]
        return own.reshape(self.shape)


class Domain(Node):
    """The `rows` that a formula is taken to mean positive, or definite as a matrix if it has a `side`."""

    static = ("side", "text")

    def __init__(self, rows: Matrix, side: int, text: str):
        self.rows, self.side, self.text = rows, side, text


class Measurement(NamedTuple):
    """The user's own functions at a point."""

    objective: Inexact
    """It is +inf unless each constraint is met within its tolerance."""
    violations: list[Array]
    """For each test, how far each row is from holding."""
    unconstrained: Array
    """The objective without the constraints."""
    allowances: list[Array]
    """For each test, how far each row may be from holding."""


class ConicModel(Node):
    """The `program`, whose variables `params` takes to the user's, and the objective as `written`.

    Attributes:
        hint: params that may be in the domain of the smooth terms.
        notes: what `explain` says of the reading.
        domains: those that ratios, means and determinants are taken to mean.
        imposed: the mask of the program's rows that may impose such a domain.
        convexity: whether the reading has proved it, as a word of `Convexity`.
    """

    static = ("constraints", "assumed", "notes", "imposed", "convexity")
    domains: list[Domain]
    imposed: Fixed
    convexity: str

    def __init__(
        self,
        program: ConeProgram,
        params: Matrix,
        written: WrittenObjective,
        constraints: tuple[Constraint, ...],
        assumed: list[str],
        notes: list[str],
    ):
        self.program, self.params, self.written, self.constraints = program, params, written, constraints
        self.hint = np.zeros(params.height, real())
        self.assumed, self.notes = tuple(dict.fromkeys(assumed)), tuple(dict.fromkeys(notes))

    def scaled(self, scale: Array) -> "ConicModel":
        """The model of f + scale·g."""
        weights = self.program.weights
        return self.replace(
            program=self.program.replace(weights=weights * (np.array([1, 0]) + np.array([0, 1]) * scale))
        )

    def describe(self) -> list[str]:
        """What was read, for `explain`."""
        program, size = self.program, self.params.height
        parts = [cone.describe() for cone in program.cones]
        parts += [f"{program.left.height} products of two affine values"] * bool(program.left.height)
        parts += [
            f"a smooth term of {term.argument.height} affine values, by autodiff" for term in program.smooth
        ]
        shown = ", ".join(str(c.shape) for c in self.constraints if c.is_shown)
        lines = [f"read as a cone program in {program.columns.variables} variables, for {size} params"]
        lines += [f"    {part}" for part in parts]
        if shown:
            tolerance = row_tolerance(real())
            lines.append(f"constraints of shapes {shown}; each row holds to {tolerance:.0e} of its own terms")
        return lines + list(self.notes)

    def assumptions(self) -> list[str]:
        program, lines = self.program, list(self.assumed)
        if not program.squares:
            lines.append("a quadratic form is positive semidefinite, as it is checked to be up to rounding")
        if program.smooth:
            lines.append("each smooth term is convex and differentiable: convexity assumed after probes")
        return lines

    def to_params(self, v: Array) -> Array:
        return segment_sum(self.params.value * v[self.params.cols], self.params.rows, self.params.height)

    def to_variables(self, x: Array) -> Array:
        """Variables with these params, and zero for each epigraph."""
        return segment_sum(x[self.params.rows], self.params.cols, self.program.columns.variables)

    def multipliers(self, y: Array) -> tuple[Array, ...]:
        return tuple(constraint.multiplier(y) for constraint in self.constraints if constraint.is_shown)

    def evaluate(self, x: Array, tolerance: float | None = None) -> Measurement:
        """The user's objective at each row of `x`."""
        shifts = self.program.columns.fixed - 1
        found = _measure(self.written, self.program.weights, x, tolerance or row_tolerance(real()), shifts)
        return jax.tree.map(np.asarray, found) if on_host(found) else found

    def value(self, x: Array) -> Array:
        """The user's objective, for autodiff, with each constraint met if it is within its tolerance."""
        found = jax.tree.map(lambda part: part[0], self.evaluate(jax.lax.stop_gradient(x)[None]))
        unshifted = jnp.pad(x, (0, self.program.columns.fixed - 1))
        value = self.written(unshifted, found.allowances)[0] @ self.program.weights
        return value + jnp.where(found.objective.value == jnp.inf, jnp.inf, 0)

    def zero_level(self) -> Array:
        """An objective below this counts as zero: a small share of its size at x = 0, or else nearby."""
        size = self.params.height
        points = np.stack(
            [np.zeros(size), np.ones(size), np.cos(np.arange(size)), 1 + np.sin(np.arange(size) ** 2) / 2]
        )
        sizes = abs(self.evaluate(points.astype(real())).unconstrained)
        xp = namespace(sizes)
        sizes = xp.where(sizes > 0, sizes, np.inf)
        size = xp.where(sizes[0] < np.inf, sizes[0], sizes.min())
        return (1e-9 if real() == np.float64 else 1e-5) * xp.where(size < np.inf, size, 1)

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


@functools.partial(compiled, static_argnums=4)
@precisely
def _measure(
    written: WrittenObjective, weights: Array, points: Array, tolerance: Array, shifts: int
) -> Measurement:
    def unshifted(x: Array) -> Array:
        return jnp.pad(x, (0, shifts))

    def at(x: Array) -> Measurement:
        parts, allowances, violations, _ = written.at(x, tolerance, unshifted)
        is_outside = jnp.any(parts.value == jnp.inf)
        objective = select(is_outside, Inexact(jnp.inf, 0.0), rounding.inner(parts, weights))
        unconstrained = written.unconstrained(unshifted(x)) @ weights
        return Measurement(objective, list(map(jnp.ravel, violations)), unconstrained, allowances)

    return jax.vmap(at)(points)
