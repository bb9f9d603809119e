"""The cones of a comparison."""

import numpy as np

from jaxgap.atoms.builder import ONE, Builder, Cones, masked
from jaxgap.atoms.cones import branches, larger
from jaxgap.atoms.matrices import times_identity
from jaxgap.atoms.spectral import Eigenvalues
from jaxgap.graph.conditions import Comparison
from jaxgap.graph.numbers import fold
from jaxgap.graph.values import Refusal, Value, ancestors
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import Array, namespace, on_host

_SHORT = 32


def constrain(builder: Builder, comparison: Comparison) -> list[Cones]:
    """Adds the cones of a comparison: b − a ≥ 0 for a ≤ b, and b − a = 0 for a = b.

    A bound on all the eigenvalues of a matrix becomes one semidefinite cone. One on an absolute value, or on
    the larger of two, becomes two sets of rows, and needs no epigraph variable.

    Raises:
        Refusal: if an equality is not affine, or a − b falls with an epigraph variable.
    """
    test = comparison.test
    a, b = comparison.sides
    if not comparison.is_equality and (matrix := _matrix_inequality(builder, comparison)) is not None:
        return [builder.constrain("semidefinite", matrix)]
    if comparison.is_band and b.degree:
        tolerance_columns = builder.rows(b).cols
    else:
        tolerance_columns = np.zeros(0, int)
    if np.any(builder.is_convex[tolerance_columns]):  # The tolerance of `isclose` grows with |t|.
        slacks = [_band_of_a_constant(builder, test)]
    else:
        smaller = builder.rows(a, test.size)
        branches = [smaller] if comparison.is_equality else _branches(builder, smaller)
        slacks = [builder.rows(b, test.size) - branch for branch in branches]
    slacks = [masked(rows, comparison.wanted) for rows in slacks]
    if comparison.is_equality:
        builder.require_affine(slacks[0], test)
        return [builder.constrain("zero", slacks[0])]
    return [_non_negative(builder, rows) for rows in slacks]


def _branches(builder: Builder, rows: Matrix) -> list[Matrix]:
    """Two short affine rows of which each of `rows` is the larger, if it is; else `rows` themselves."""
    epigraphs = rows.cols[builder.is_convex[rows.cols]]
    if len(epigraphs) != rows.height:
        return [rows]
    for columns, a, b in builder.pairs:
        # A long row is better factored once, beside an epigraph variable, than twice.
        is_short = len(a.cols) + len(b.cols) <= _SHORT * len(columns)
        if is_short and np.isin(epigraphs, columns).all() and builder.is_affine(a) and builder.is_affine(b):
            found = branches(rows, columns, a, b)
            return [rows] if found is None else list(found[1:])
    return [rows]


def _non_negative(builder: Builder, rows: Matrix) -> Cones:
    if on_host(rows.value):  # Under an infinite limit a term may be infinite too, so its domain is not used.
        has_limit = segment_sum(1.0 * (rows.value == np.inf), rows.rows, rows.height) == 0
        rows = masked(rows, has_limit)
    builder.require_convex(-rows)
    return builder.constrain("orthant", rows)


def _matrix_inequality(builder: Builder, comparison: Comparison) -> Matrix | None:
    """The matrix that is semidefinite if all eigenvalues are on one side of one number."""
    if not (on_host(comparison.wanted) and comparison.wanted.all()):
        return None
    a, b = (v.inputs[0] if v.name == "broadcast_in_dim" and v.degree else v for v in comparison.sides)
    for sign, spectrum, level in ((1, b, a), (-1, a, b)):
        if spectrum.name != "eigh" or not spectrum.degree:
            continue
        is_one_number = level.size == 1 or (not level.degree and fold(level).equals(fold(level).take(0)))
        if not is_one_number:
            continue
        builder.raw(spectrum)
        for family in builder.placeholders.get(spectrum, ()):
            assert isinstance(family, Eigenvalues)
            rows = builder.rows(level).take(np.array([0]))
            builder.require_convex(rows if sign > 0 else -rows)
            matrix = family.operand - times_identity(rows, family.count)
            return matrix if sign > 0 else -matrix
    return None


def _band_of_a_constant(builder: Builder, test: Value) -> Matrix:
    """The slack of isclose(c, t), that is, of |c − t| ≤ atol + rtol·|t|: an interval, for a constant c.

    Its upper end has the sign of c + atol and its lower end that of c − atol, which settles |t| at each.
    """
    distance, tolerance = test.inputs
    c, t = distance.inputs[0].inputs
    rows = builder.rows(tolerance)
    fixed = rows.only(rows.cols == ONE)
    growing = rows.only(rows.cols != ONE)
    atol = segment_sum(fixed.value, fixed.rows, test.size)
    rtol = Inexact(*(segment_sum(part, growing.rows, test.size) for part in growing.entries))

    sizes = [v for v in ancestors([tolerance]) if v.name == "abs" and v.inputs[0] is t]
    grows_with_t = len(sizes) == 1 and np.array_equal(growing.cols, builder.rows(sizes[0]).cols)
    if c.degree or not grows_with_t or t.degree > 1 or not on_host(rtol) or np.any(rtol.value >= 1):
        raise Refusal(
            test,
            "The tolerance of `isclose(a, b)` grows with |b|, which is not convex where both a and b vary. "
            "Write `a == b` or `isclose(a - b, 0)`, or pass rtol=0.",
        )

    def relative_part(end: Array) -> Matrix:
        """rtol·|t|, for a t that has the sign of `end`."""
        signs = namespace(end).where(end >= 0, 1.0, -1.0)
        return builder.rows(t).scaled(Inexact(signs * rtol.value, rtol.error))

    excess = builder.rows(t) - builder.rows(c, test.size)
    above = excess - relative_part(fold(c).value + atol)
    below = -excess - relative_part(fold(c).value - atol)
    return fixed - larger(builder, above, below, test)
