"""The rows of each value of a graph."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxgap.conic.reader import atoms, inverses, linear, ordered, powers, smooth
from jaxgap.conic.reader.builder import ONE, Builder, Outputs, ProductColumns, Refusal
from jaxgap.conic.reader.kinds import Kind, Kinds, factored, power_of_sum, same_as, squared
from jaxgap.conic.reader.patterns import determined
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact
from jaxgap.reader import moves
from jaxgap.reader.conditions import guard_of
from jaxgap.reader.graph import Graph, Value
from jaxgap.reader.pieces import exponent
from jaxgap.reader.signs import sign, without_clipping


class Guard(NamedTuple):
    """Each of the `columns` is zero where that entry of `test` has the `outcome`, and else +inf."""

    columns: np.ndarray
    test: Value
    outcome: bool
    is_constraint: bool
    """Whether it was written as one, and is not the edge of a concave function's domain."""


class Values:
    def __init__(self, graph: Graph, kinds: Kinds):
        self.graph, self.kinds, self.builder = graph, kinds, Builder(graph.x.size)
        self.known = {graph.x: Matrix.selection(ONE + 1 + np.arange(graph.x.size))}
        self.families: list[ordered.Sorted] = []
        self.spectra: dict[Value, ordered.Sorted] = {}
        self.guards: list[Guard] = []

    def raw(self, value: Value) -> Matrix:
        """The rows of `value`, which may still have the columns of ordered values."""
        pending = [value]
        while pending:  # Not by recursion, since an unrolled loop is a long chain.
            last = pending[-1]
            is_linear = (
                last not in self.known and self.kinds.kinds[last] == Kind.LINEAR and last.name != "select_n"
            )
            if is_linear and (unread := [v for v in last.inputs if v.degree and v not in self.known]):
                pending += unread
            elif pending.pop() not in self.known:
                self.known[last] = self._read(last)
        return self.known[value]

    def rows(self, value: Value, height: int | None = None) -> Matrix:
        """The rows of `value`; `height` of them if it is a constant."""
        return ordered.resolved(linear.spread(value, height or value.size, self.raw), self.families)

    def _read(self, value: Value) -> Matrix:
        rule = getattr(self, f"_{self.kinds.kinds[value].name.lower()}")
        rows = rule(value)
        return self._smooth(value) if rows is None else rows

    def _linear(self, value: Value) -> Matrix:
        rows = linear.linear_rows(value, self.raw)
        # A sum is resolved before a traced factor can hide which of its weights are equal.
        return ordered.resolved(rows, self.families) if value.kind in ("sum", "product") else rows

    def _same(self, value: Value) -> Matrix:
        return self.raw(same_as(value) or value)

    def _guard(self, value: Value) -> Matrix:
        test, outcome, branch, way = guard_of(value)  # type: ignore[misc]
        columns = self.builder.epigraph(value.size, value, variable=False)
        self.guards.append(Guard(columns, test, outcome, way > 0))
        return linear.spread(branch, value.size, self.raw) + Matrix.selection(columns).scaled(
            Inexact(way, 0.0)
        )

    def _kink(self, value: Value) -> Matrix:
        if (inner := without_clipping(value)) is not value:
            return self.raw(inner)
        operands = [self.rows(v, value.size) for v in value.inputs]
        if value.name == "abs":
            (a,) = operands
            return a if sign(value.inputs[0]) else atoms.larger(self.builder, a, -a, value)
        if value.name == "clamp":
            low, a, high = operands
            return -atoms.larger(self.builder, -atoms.larger(self.builder, low, a, value), -high, value)
        a, b = operands
        return (
            atoms.larger(self.builder, a, b, value)
            if value.name == "max"
            else -atoms.larger(self.builder, -a, -b, value)
        )

    def _branches(self, value: Value) -> Matrix | None:
        test, no, yes = value.inputs
        small, large = test.inputs[:: 1 if test.name[0] == "l" else -1]
        small_rows, large_rows, no_rows, yes_rows = (
            self.rows(v, value.size) for v in (small, large, no, yes)
        )
        return atoms.branches(self.builder, large_rows - small_rows, yes_rows, no_rows, value)

    def _extreme(self, value: Value) -> Matrix:
        (source,), is_max = value.inputs, value.name.endswith("max")
        rows = self.raw(source)
        if source in self.spectra and value.name.startswith("reduce") and value.size == 1:
            return Matrix.selection(self.spectra[source].columns[[-1 if is_max else 0]])
        rows = self.rows(source) if is_max else -self.rows(source)
        if value.name.startswith("reduce"):
            rows = atoms.maximum(self.builder, rows, moves.reduction_targets(value), value)
        else:
            # Its cones hold for all entries, so they would impose the domains of entries that nothing uses.
            if any(np.isin(guard.columns, rows.cols).any() for guard in self.guards):
                cause = "A running maximum of terms that may be infinite can't be read."
                raise Refusal(value, f"{cause} Add their `where(condition, 0, inf)` as a term of its own.")
            rows = atoms.running_maximum(self.builder, rows, moves.running_lines(value), value)
        return rows if is_max else -rows

    def _ordered(self, value: Value) -> Matrix:
        shape, operand = value.shapes[0], self.rows(value.inputs[0])
        if value.name in ("sort", "top_k"):
            return self._sorted(value, operand)
        if value.name == "eigh":
            matrix = ordered.symmetric_operand(self.builder, operand, value)
            family: ordered.Sorted = ordered.Eigenvalues(self.builder, matrix, shape[0], value)
        else:
            self.builder.require_affine(operand, value)
            family = ordered.SingularValues(self.builder, operand, min(shape), value)
            family.shape = shape
        if value.size != family.count:
            raise Refusal(value, "A subset of a spectrum can't be read. Take all of it, and index that.")
        self.families.append(family)
        self.spectra[value] = family
        return Matrix.selection(family.columns[:: 1 if value.name == "eigh" else -1])

    def _sorted(self, value: Value, operand: Matrix) -> Matrix:
        shape, params = value.shapes[0], value.step.params
        axis = params.get("dimension", params.get("axis", -1))
        lines = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), axis, -1)
        families = [
            ordered.Sorted(self.builder, operand.take(line), len(line), value)
            for line in lines.reshape(-1, shape[axis])
        ]
        self.families += families
        columns = np.reshape([family.columns for family in families], lines.shape)
        columns = columns[..., ::-1][..., : params["k"]] if value.name == "top_k" else columns
        return Matrix.selection(np.moveaxis(columns, -1, axis).ravel())

    def _log_factor(self, value: Value) -> Matrix:
        source = factored(value.inputs[0]) or value
        matrix = ordered.symmetric_operand(self.builder, self.rows(source.inputs[0]), source)
        family = ordered.LogFactors(self.builder, matrix, value.size, source)
        family.share = 0.5 if source.name == "cholesky" else 1.0
        self.families.append(family)
        return Matrix.selection(family.columns)

    def _determinant(self, value: Value) -> Matrix | None:
        square = determined(value.inputs[0])
        side, rows = math.isqrt(square.size), self.rows(square)
        if not ordered.may_be_symmetric(rows):
            return None
        matrix = ordered.symmetric_operand(self.builder, rows, value)
        if value.name == "log":
            return ordered.log_determinant(self.builder, matrix, value)
        pivots = list(map(ordered.pivots(self.builder, matrix).take, np.arange(side)[:, None]))
        drift = powers.drift(exponent(value) or 1, Fraction(1, side))
        return powers.geometric_mean(self.builder, pivots, value).scaled(drift)

    def _logarithm(self, value: Value) -> Matrix:
        rows = self.rows(value.inputs[0])
        if value.name == "log1p":
            rows += Matrix.selection(np.full(value.size, ONE))
        return atoms.logarithms(self.builder, rows, value)

    def _powers(self, total: Value, base_of: Callable[[Value], Value | None]) -> tuple[Matrix, Matrix]:
        """The weights of a sum of powers, with a column for each row of their bases, and those rows."""
        bases = [Matrix.selection(np.array([ONE]))]

        def weights_of(part: Value) -> Matrix:
            if (base := base_of(part)) is None:
                return linear.linear_rows(part, weights_of)
            first = sum(rows.height for rows in bases)
            bases.append(self.rows(base))
            return Matrix.selection(first + np.arange(part.size))

        return weights_of(total), Matrix.stack(bases)

    def _norm(self, value: Value) -> Matrix | None:
        squares, bases = self._powers(value.inputs[0], squared)
        tails = atoms.weighted_bases(squares, bases)
        return None if tails is None else atoms.norms(self.builder, tails, squares.rows, value)

    def _ratio(self, value: Value) -> Matrix | None:
        squares, bases = self._powers(value.inputs[0], squared)
        if (tails := atoms.weighted_bases(squares, bases)) is None:
            return None
        return powers.ratio(self.builder, tails, squares.rows, self.rows(value.inputs[1]), value)

    def _power_norm(self, value: Value) -> Matrix | None:
        written = power_of_sum(value.inputs[0])
        p = powers.rational(written)
        assert p is not None
        weights, sizes = self._powers(value.inputs[0], lambda v: v.inputs[0] if exponent(v) else None)
        if written % 2 == 0:
            sizes = atoms.larger(self.builder, sizes, -sizes, value)
        rows = powers.norms(self.builder, weights.scaled(powers.drift(written, p)), sizes, p, value)
        return None if rows is None else rows.scaled(powers.drift(exponent(value) or 1, 1 / p))

    def _mean(self, value: Value) -> Matrix:
        (product,) = (v for v in value.inputs if v.degree)
        factors = list(map(self.rows, product.inputs))
        if product.name == "reduce_prod":
            lines = np.argsort(moves.reduction_targets(product), kind="stable").reshape(value.size, -1)
            factors = list(map(factors[0].take, lines.T))
        drift = powers.drift(exponent(value) or 1, Fraction(1, len(factors)))
        return powers.geometric_mean(self.builder, factors, value).scaled(drift)

    def _fraction(self, value: Value) -> Matrix | None:
        square, vector = inverses.fraction_of(value)  # type: ignore[misc]
        matrix, right = self.rows(square), self.rows(vector, math.isqrt(square.size))
        return (
            inverses.fraction(self.builder, matrix, right, value)
            if ordered.may_be_symmetric(matrix)
            else None
        )

    def _solve(self, value: Value) -> Matrix | None:
        matrix = self.rows(value.inputs[0])
        return inverses.solution(self.builder, matrix, value) if ordered.may_be_symmetric(matrix) else None

    def _product(self, value: Value) -> Matrix:
        targets = None
        if (base := squared(value)) is not None:
            left = right = self.rows(base)
        elif value.name == "mul":
            left, right = map(self.rows, value.inputs)
        else:
            targets, *places = linear.factors_of(value)
            left, right = (self.rows(v).take(index) for v, index in zip(value.inputs, places, strict=True))
        columns = self.builder.columns(left.height, variable=False)
        self.builder.definitions.append(ProductColumns(columns, left, right, value))
        rows = Matrix.selection(columns)
        return rows if targets is None else rows.collect(targets, value.size)

    def _smooth(self, value: Value) -> Matrix:
        arguments = {v: self.rows(v) for v in smooth.arguments_of(value, self.kinds)}
        columns = self.builder.columns(value.size, variable=False)
        self.builder.definitions.append(Outputs(columns, value, arguments))
        return Matrix.selection(columns)
