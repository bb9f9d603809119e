"""A problem as a cone program, with the way back to the user's params, constraints and objective."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.conic.objective import WrittenObjective
from jaxgap.numerics import rounding
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact, precisely
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import Array, Fixed, Node, namespace, on_host, real, select
from jaxgap.proof.conic.program import ConeProgram


def row_tolerance(dtype: Any) -> float:
    """A row of a constraint counts as met if moving each param by this share of itself could meet it."""
    return 1e-10 if dtype == np.float64 else 16 * float(np.finfo(np.float32).eps)


class Constraint(NamedTuple):
    """One comparison of the user's, on the `rows` of the program; −1 stands for a row that always holds."""

    rows: Fixed
    shape: tuple[int, ...]
    is_equality: bool
    is_matrix: bool
    """It compares all eigenvalues of a matrix, whose entries the rows are."""
    is_shown: bool

    def multiplier(self, y: Array) -> Array:
        xp, rows = namespace(y), self.rows.array
        own = xp.where(rows >= 0, y[rows], 0) if len(y) else np.zeros(len(rows))
        if self.is_matrix and len(rows) > np.prod(self.shape):
            own = xp.linalg.eigvalsh(xp.nan_to_num(own).reshape(2 * self.shape))[::-1]
        return own.reshape(self.shape)


class Measurement(NamedTuple):
    """The user's own functions at a point."""

    objective: Inexact
    """It is +inf unless each constraint is met within its tolerance."""
    violations: list[Array]
    """For each constraint, how far each row is from holding."""
    unconstrained: Array
    """The objective without the constraints."""
    waived: list[Array]
    """For each constraint, one for each row that counts as met."""


class ConicModel(Node):
    """The `program`, whose variables `params` takes to the user's, and the objective as `written`.

    Attributes:
        hint: params that may be in the domain of the smooth terms.
        notes: what `explain` says of the reading.
    """

    static = ("constraints", "assumed", "notes")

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
        kinds = tuple((int(np.prod(c.shape)), c.is_equality) for c in self.constraints)
        found = _measure(self.written, self.program.weights, x, tolerance or row_tolerance(real()), kinds)
        return jax.tree.map(np.asarray, found) if on_host(found) else found

    def value(self, x: Array) -> Array:
        """The user's objective, for autodiff, with each constraint met if it is within its tolerance."""
        found = jax.tree.map(lambda part: part[0], self.evaluate(jax.lax.stop_gradient(x)[None]))
        value = self.written(x, found.waived)[0] @ self.program.weights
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
        for constraint, violation in zip(self.constraints, violations, strict=True):
            prices = abs(constraint.multiplier(y)).ravel()
            total = total + (
                violation.max(axis=-1) * prices.sum() if constraint.is_matrix else violation @ prices
            )
        return total


@functools.partial(compiled, static_argnums=4)
@precisely
def _measure(
    written: WrittenObjective,
    weights: Array,
    points: Array,
    tolerance: Array,
    kinds: tuple[tuple[int, bool], ...],
) -> Measurement:
    def at(x: Array) -> Measurement:
        nearby = Inexact(x, tolerance * jnp.abs(x))
        none = [jnp.zeros(size) for size, _ in kinds]
        excesses = measured(lambda x: written(x, none)[1], nearby)
        violations, waived = [], []
        sways = (
            written.sways(x, none, 8 * len(x) ** 0.5 * tolerance)
            if written.is_deep
            else [jnp.inf] * len(kinds)
        )
        for (_, is_equality), (excess, allowed), sway in zip(kinds, excesses, sways, strict=True):
            # The worst case can grow exponentially along a loop, far beyond what any nearby point does.
            allowed = jnp.where(sway < allowed, sway, allowed)
            violation = jnp.abs(excess) if is_equality else jnp.maximum(excess, 0)
            is_met = (violation <= allowed) & jnp.isfinite(allowed)
            violations.append(jnp.where(is_met, violation, 0))
            waived.append(1.0 * is_met)
        parts = measured(lambda x: written(x, waived)[0], Inexact.exact(x))
        objective = rounding.inner(parts, weights)
        is_outside = jnp.any(parts.value == jnp.inf)
        objective = select(is_outside, Inexact(jnp.inf, 0.0), objective)
        return Measurement(
            objective, violations, written(x, list(map(jnp.ones_like, waived)))[0] @ weights, waived
        )

    return jax.vmap(at)(points)
