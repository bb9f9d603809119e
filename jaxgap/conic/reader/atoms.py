"""Maxima, norms and logarithms, as columns that cones bound from below."""

from collections.abc import Callable

import jax
import numpy as np

from jaxgap.conic.reader.builder import ONE, Builder, Cones, Outputs
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import Array, namespace, on_host, real
from jaxgap.reader.graph import Graph, Value

_LONG = 16


def maximum(builder: Builder, rows: Matrix, targets: np.ndarray, source: Value) -> Matrix:
    """The greatest of the rows with each target."""
    builder.require_convex(rows)
    rows, targets = _unnested(builder, rows, targets)
    columns = builder.epigraph(targets.max() + 1, source)
    builder.constrain("orthant", Matrix.selection(columns[targets]) - rows, columns[targets])
    return Matrix.selection(columns)


def _unnested(builder: Builder, rows: Matrix, targets: np.ndarray) -> tuple[Matrix, np.ndarray]:
    """Two rows in place of each that has the larger of two, so that one epigraph variable does for both."""
    for columns, a, b in reversed(builder.pairs) if on_host(*rows.entries) else ():
        is_own = (rows.cols >= columns[0]) & (rows.cols <= columns[-1])
        own = rows.only(is_own)
        if not len(own.cols) or own.pattern.lengths.max() > 1 or np.any(own.value < own.error):
            continue
        shares, rest = Matrix(own.rows, own.cols - columns[0], own.entries, own.height), rows.only(~is_own)
        rows = Matrix.stack([rest + shares @ a, (rest + shares @ b).take(own.rows)])
        return rows, np.concatenate([targets, targets[own.rows]])
    return rows, targets


def larger(builder: Builder, a: Matrix, b: Matrix, source: Value) -> Matrix:
    """Of two long affine rows it is b + max(a − b, 0), which leaves a factorisation only one of them."""
    if len(b.cols) > _LONG * b.height and not np.any(
        builder.is_convex[b.cols] | ~builder.is_variable[b.cols]
    ):
        return b + larger(builder, a - b, Matrix.zeros(b.height), source)
    result = maximum(builder, Matrix.stack([a, b]), np.tile(np.arange(a.height), 2), source)
    builder.pairs.append((result.cols, a, b))
    return result


def running_maximum(builder: Builder, rows: Matrix, lines: np.ndarray, source: Value) -> Matrix:
    """The greatest row so far, along the last axis of the row numbers `lines`."""
    builder.require_convex(rows)
    columns = builder.epigraph(rows.height, source)
    result = Matrix.selection(columns)
    builder.constrain("orthant", result - rows)
    builder.constrain("orthant", result.take(lines[..., 1:].ravel()) - result.take(lines[..., :-1].ravel()))
    return result


def branches(builder: Builder, switch: Matrix, yes: Matrix, no: Matrix, source: Value) -> Matrix | None:
    """`yes` where switch ≥ 0 and else `no`, as no + k·max(switch, 0); None if the branches don't meet.

    What yes − no has beyond k·switch is counted as an error of the entries. It is there for some points and
    not for others, which a bound allows, as it holds for every matrix within the errors.
    """
    if on_host(switch) and np.any(builder.is_convex[switch.cols] & (switch.value < 0)):
        switch, yes, no = -switch, no, yes
    jump = yes - no
    xp, height = namespace(jump, switch), switch.height
    both = switch.only(switch.cols != ONE)
    total = Matrix.stack([both + jump.only(jump.cols != ONE), both, jump.only(jump.cols != ONE)])
    plus, own, other = segment_sum(total.value**2, total.rows, 3 * height).reshape(3, height)
    slope = xp.sign(plus - own - other) * xp.sqrt(other / xp.where(own > 0, own, 1))
    rest = jump - switch.scaled(Inexact(slope, 0.0))
    miss = abs(rest.value) + rest.error
    if xp is np:
        size = segment_sum(abs(jump.value), jump.rows, height)
        if np.any(miss > growth(64 + switch.pattern.lengths.max()) * size[rest.rows]):
            return None
    hinge = larger(builder, switch, Matrix.zeros(height), source)
    return no + hinge.scaled(Inexact(slope, 0.0)) + rest.holding(Inexact(0 * miss, miss * (1 + growth(2))))


def weighted_bases(squares: Matrix, bases: Matrix) -> Matrix | None:
    """A row whose square is each term of `squares`, in which column j is the square of row j of `bases`."""
    xp = namespace(squares)
    if xp is np and np.any(squares.value < squares.error):
        return None
    roots = xp.sqrt(squares.value)
    # |√a − √b| ≤ |a − b|/√a. A weight that may be negative has a root that may be NaN, and proves nothing.
    error = xp.where(squares.error == 0, 0, squares.error / roots) * (1 + growth(4)) + growth(2) * roots
    return bases.take(squares.cols).scaled(Inexact(roots, error))


def norms(builder: Builder, tails: Matrix, targets: np.ndarray, source: Value) -> Matrix:
    """The Euclidean norm of the rows with each target."""
    columns = builder.epigraph(source.size, source)
    labels = np.concatenate([np.arange(source.size), targets])
    builder.definitions.append(
        Cones("second order", Matrix.stack([Matrix.selection(columns), tails]), labels, columns)
    )
    return Matrix.selection(columns)


def entrywise(builder: Builder, function: Callable[[Array], Array], rows: Matrix) -> Matrix:
    """A smooth function of each row, left to autodiff."""
    graph = Graph(Program(function, jax.ShapeDtypeStruct((rows.height,), real())), rows.height)
    columns = builder.columns(rows.height, variable=False)
    builder.definitions.append(Outputs(columns, graph.output, {graph.x: rows}))
    return Matrix.selection(columns)


def logarithms(builder: Builder, rows: Matrix, source: Value, *, of_matrix: bool = False) -> Matrix:
    """The logarithm of each row, or of the determinant of the matrix that the rows are."""
    builder.require_convex(-rows)
    columns = builder.epigraph(1 if of_matrix else rows.height, source, variable=False)
    cones = builder.constrain("semidefinite" if of_matrix else "orthant", rows, columns)
    cones.logarithms, cones.imposed = True, of_matrix
    return -Matrix.selection(columns)
