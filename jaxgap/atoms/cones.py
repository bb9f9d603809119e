"""The cones that several atoms are made of: maxima of rows, logarithms, and z² ≤ a·b."""

import numpy as np

from jaxgap.atoms.builder import Builder, Cones, split_off
from jaxgap.graph.values import Value
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.tree import on_host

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
    for pair in reversed(builder.pairs):
        if (found := branches(rows, *pair)) is not None:
            users, first, second = found
            return Matrix.stack([first, second.take(users)]), np.concatenate([targets, targets[users]])
    return rows, targets


def branches(
    rows: Matrix, columns: np.ndarray, a: Matrix, b: Matrix
) -> tuple[np.ndarray, Matrix, Matrix] | None:
    """Those of `rows` that use the `columns` of max(a, b), and all rows with a and with b in its place.

    For w ≥ 0, r + w·max(a, b) = max(r + w·a, r + w·b). It is None unless some rows are so, and no row uses
    the columns in any other way.
    """
    weights, rest = split_off(rows, columns)
    if not len(weights.cols) or not on_host(*rows.entries):
        return None
    if weights.pattern.lengths.max() > 1 or np.any(weights.value < weights.error):
        return None
    return weights.rows, rest + weights @ a, rest + weights @ b


def larger(builder: Builder, a: Matrix, b: Matrix, source: Value) -> Matrix:
    """The larger of two rows, row by row."""
    if len(b.cols) > _LONG * b.height and builder.is_affine(b):
        # This leaves a factorisation only one of two long rows.
        return b + larger(builder, a - b, Matrix.zeros(b.height), source)
    result = maximum(builder, Matrix.stack([a, b]), np.tile(np.arange(a.height), 2), source)
    builder.pairs.append((result.cols, a, b))
    return result


def logarithms(builder: Builder, rows: Matrix, source: Value, *, of_matrix: bool = False) -> Matrix:
    """The logarithm of each row, or of the determinant of the matrix that the rows are."""
    builder.require_convex(-rows)
    columns = builder.epigraph(1 if of_matrix else rows.height, source, variable=False)
    cones = builder.constrain("semidefinite" if of_matrix else "orthant", rows, columns)
    cones.logarithms = True
    cones.imposed = of_matrix
    return -Matrix.selection(columns)


def rotated(
    builder: Builder, a: Matrix, b: Matrix, z: Matrix, targets: np.ndarray, owners: np.ndarray
) -> None:
    """a·b is at least the sum of z² over the rows with its target, and a, b ≥ 0: ‖(a − b, 2z)‖ ≤ a + b."""
    labels = np.concatenate([np.tile(np.arange(a.height), 2), targets])
    rows = Matrix.stack([a + b, a - b, z + z])
    builder.definitions.append(Cones("second order", rows, labels, owners, imposed=True))


def below_mean(
    builder: Builder, bound: Matrix, factors: list[tuple[Matrix, int]], owners: np.ndarray
) -> None:
    """`bound` ≤ the geometric mean of factors with coprime weights, row by row.

    With the bound as a further factor, the weights add up to a power of two. Each round halves them, and
    puts the root of their product in place of each two factors whose weights are odd.
    """
    height = bound.height
    total = sum(weight for _, weight in factors)
    rounds = (total - 1).bit_length()
    factors = [*factors, (bound, 2**rounds - total)]
    for rounds_left in reversed(range(rounds)):
        odd = [rows for rows, weight in factors if weight % 2]
        count = len(odd) // 2
        if rounds_left:
            roots = [Matrix.selection(builder.columns(height)) for _ in range(count)]
        else:
            roots = [bound]
        a, b, z = map(Matrix.stack, (odd[::2], odd[1::2], roots))
        rotated(builder, a, b, z, np.arange(count * height), np.tile(owners, count))
        factors = [(rows, weight // 2) for rows, weight in factors] + [(root, 1) for root in roots]
