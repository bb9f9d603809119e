"""The cones that several atoms are made of: maxima of rows, logarithms, and z² ≤ a·b."""

import numpy as np

from jaxgap.atoms.builder import Builder, Cones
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


def logarithms(builder: Builder, rows: Matrix, source: Value, *, of_matrix: bool = False) -> Matrix:
    """The logarithm of each row, or of the determinant of the matrix that the rows are."""
    builder.require_convex(-rows)
    columns = builder.epigraph(1 if of_matrix else rows.height, source, variable=False)
    cones = builder.constrain("semidefinite" if of_matrix else "orthant", rows, columns)
    cones.logarithms, cones.imposed = True, of_matrix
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
    total, height = sum(weight for _, weight in factors), bound.height
    rounds = (total - 1).bit_length()
    factors = [*factors, (bound, 2**rounds - total)]
    for left in reversed(range(rounds)):
        odd = [rows for rows, weight in factors if weight % 2]
        count = len(odd) // 2
        roots = [Matrix.selection(builder.columns(height)) for _ in range(count)] if left else [bound]
        a, b, z = map(Matrix.stack, (odd[::2], odd[1::2], roots))
        rotated(builder, a, b, z, np.arange(count * height), np.tile(owners, count))
        factors = [(rows, weight // 2) for rows, weight in factors] + [(root, 1) for root in roots]
