"""Sums of powers, of which norms and ratios are made: as rows for the cones, and as entries for a form."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxgap.atoms.builder import Builder, ones
from jaxgap.graph import linear
from jaxgap.graph.affine import Entries
from jaxgap.graph.linear import Share
from jaxgap.graph.numbers import ONE, Number, join
from jaxgap.graph.pieces import exponent, piece_of, squared
from jaxgap.graph.values import Value, ancestors, everything
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact, eps, growth
from jaxgap.numerics.tree import namespace, real

_LARGEST_DENOMINATOR = 20


def rational(power: float) -> Fraction | None:
    """The simple fraction of which `power` is the rounding."""
    fraction = Fraction(power).limit_denominator(_LARGEST_DENOMINATOR)
    if abs(fraction - Fraction(power)) <= 2 * eps() * abs(power):
        return fraction
    return None


def drift(written: float, meant: Fraction) -> Inexact:
    """The factor by which the rounding of an exponent can change the power of a float."""
    miss = float(abs(Fraction(written) - meant)) * -float(np.log(np.finfo(real()).smallest_subnormal))
    return Inexact(1.0, np.expm1(miss) * (1 + growth(8)))


def addends(total: Value) -> list[Value]:
    """The last values behind `total` that vary, and are not linear steps."""
    steps = ancestors([total], lambda v: not v.degree or not v.is_linear)
    return [v for v in steps if v.degree and not v.is_linear]


def bases_of_squares(total: Value) -> list[Value] | None:
    """The values of whose squares `total` is a weighted sum, with a constant; None if it has other terms."""
    bases = [squared(term) for term in addends(total)]
    if None in bases:
        return None
    return [base for base in bases if base is not None]


def weights_and_bases(
    builder: Builder, total: Value, base_of: Callable[[Value], Value | None]
) -> tuple[Matrix, Matrix]:
    """The weights of a sum of powers, with a column for each row of their bases, and those rows."""
    bases = [ones(1)]  # The constant is a power of 1.
    weights: dict[Value, Matrix] = {}
    for part in ancestors([total], lambda v: not v.degree or not v.is_linear):
        if part.is_linear:
            weights[part] = builder.linear_rows(part, weights.__getitem__)
        elif part.degree and (base := base_of(part)) is not None:
            weights[part] = Matrix.selection(sum(rows.height for rows in bases) + np.arange(part.size))
            bases.append(builder.rows(base))
    return weights[total], Matrix.stack(bases)


def roots_of_squares(builder: Builder, total: Value) -> tuple[Matrix, np.ndarray] | None:
    """For each term w·r² of a sum of squares: the row √w·r, and the entry of `total` that it adds to."""
    weights, bases = weights_and_bases(builder, total, squared)
    roots = weighted_bases(weights, bases)
    return None if roots is None else (roots, weights.rows)


def weighted_bases(weights: Matrix, bases: Matrix) -> Matrix | None:
    """The row √w·r for each entry w of `weights`, whose column j stands for the square of row j of `bases`.

    It is None if a weight may be negative. A traced one then has a root that is NaN, and proves nothing.
    """
    xp = namespace(weights)
    if xp is np and np.any(weights.value < weights.error):
        return None
    roots = xp.sqrt(weights.value)
    carried = xp.where(weights.error == 0, 0, weights.error / roots)  # |√a − √b| ≤ |a − b|/√a.
    error = carried * (1 + growth(4)) + growth(2) * roots
    return bases.take(weights.cols).scaled(Inexact(roots, error))


class Norms(NamedTuple):
    """Σₖ weights[k]·‖the `entries` whose label is k‖ₚ; p is a matrix's shape for the nuclear norm."""

    p: float | tuple[int, ...]
    entries: list[Entries]
    labels: np.ndarray
    weights: Number


def _base(value: Value, p: float) -> tuple[Number, Number] | None:
    """(c, centre), where `value` is c·|t − centre|ᵖ in the linear part t of its root."""
    piece = piece_of(value)
    if piece is not None and piece.height.is_zero:
        left, right = piece.slopes
        if p == 2 and piece.is_polynomial and left.is_zero:
            return piece.squares[0], piece.kink
        if p == 1 and piece.is_straight and right.equals(-left):
            return right, piece.kink
    if piece is None and value.kind == "entrywise" and exponent(value) == p:
        inner = _base(value.inputs[0], 1)
        line = piece_of(value.inputs[0])
        if inner is None and p % 2 == 0 and line is not None and line.is_affine and line.height.is_zero:
            inner = line.slopes[0], line.kink
        return None if inner is None else (inner[0].power(p), inner[1])
    return None


def sum_of_powers(value: Value, share: Share, p: float) -> tuple[list[Entries], np.ndarray] | None:
    """Affine entries, and the row of each, such that each row of the share is the sum of their |·|ᵖ."""

    def rule(v: Value, part: Share) -> Any:
        return None if v.degree == 1 else linear.backwards(v, part)

    shares = linear.expand(value, share, rule)
    entries = []
    labels = []
    for term, part in shares.items():
        if not term.degree and linear.constant_part({term: part}, share.rows.max() + 1).is_zero:
            continue
        if term.degree <= 1 or (base := _base(term, p)) is None:
            return None
        part = part.times(part.of(base[0]))
        if (weights := part.weights.non_negative()) is None:
            return None
        entries.append(Entries(term.root, part.cols, weights.power(1 / p), part.of(base[1])))
        labels.append(part.rows)
    return (entries, np.concatenate(labels)) if entries else None


def each_entry(share: Share, size: int) -> Share:
    """A row for each entry of a value of `size` entries that has a part in `share`."""
    count = len(share.cols)
    return Share(everything(count), everything(size) if count == size else share.cols, ONE)


def without_common_scale(norms: Norms) -> Norms:
    """Moves a scale that is the same throughout each group into the group's weight."""
    scale = join([part.scale for part in norms.entries], [len(part.cols) for part in norms.entries])
    member = np.zeros(max(norms.labels.max() + 1, np.size(norms.weights.value)), int)
    member[norms.labels] = everything(len(norms.labels))
    if not scale.equals(scale.take(member[norms.labels])):
        return norms
    entries = [part._replace(scale=ONE) for part in norms.entries]
    return norms._replace(entries=entries, weights=norms.weights * scale.take(member))
