"""Ratios, geometric means and p-norms, from the cones z² ≤ a·b. Autodiff fails where they are zero."""

from fractions import Fraction

import numpy as np

from jaxgap.conic.reader.builder import Builder, Cones
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact, eps, growth
from jaxgap.numerics.tree import on_host, real
from jaxgap.reader.graph import Value

_LARGEST_DENOMINATOR = 20


def rational(power: float) -> Fraction | None:
    """The simple fraction of which `power` is the rounding."""
    fraction = Fraction(power).limit_denominator(_LARGEST_DENOMINATOR)
    return fraction if abs(fraction - Fraction(power)) <= 2 * eps() * abs(power) else None


def drift(written: float, meant: Fraction) -> Inexact:
    """The factor by which the rounding of an exponent can change the power of a float."""
    miss = float(abs(Fraction(written) - meant)) * -float(np.log(np.finfo(real()).smallest_subnormal))
    return Inexact(1.0, np.expm1(miss) * (1 + growth(8)))


def _rotated(
    builder: Builder, a: Matrix, b: Matrix, z: Matrix, targets: np.ndarray, owners: np.ndarray
) -> None:
    """a·b is at least the sum of z² over the rows with its target, and a, b ≥ 0: ‖(a − b, 2z)‖ ≤ a + b."""
    labels = np.concatenate([np.tile(np.arange(a.height), 2), targets])
    rows = Matrix.stack([a + b, a - b, z + z])
    builder.definitions.append(Cones("second order", rows, labels, owners, imposed=True))


def _below_mean(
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
        _rotated(builder, a, b, z, np.arange(count * height), np.tile(owners, count))
        factors = [(rows, weight // 2) for rows, weight in factors] + [(root, 1) for root in roots]


def ratio(builder: Builder, tails: Matrix, targets: np.ndarray, divisor: Matrix, source: Value) -> Matrix:
    """The sum of the squared `tails` with each target, over a concave divisor."""
    builder.require_convex(-divisor)
    columns = builder.epigraph(divisor.height, source)
    builder.assume("squares are divided by positive numbers only", divisor, columns)
    _rotated(builder, Matrix.selection(columns), divisor, tails, targets, columns)
    # With no squares left, as under a weight of zero, a ratio does not confine its divisor.
    return Matrix.selection(columns).only(np.bincount(targets, minlength=divisor.height) > 0)


def geometric_mean(builder: Builder, factors: list[Matrix], source: Value) -> Matrix:
    """Of concave factors, row by row."""
    builder.require_convex(-Matrix.stack(factors))
    columns = builder.epigraph(factors[0].height, source)
    text = "a geometric mean is meant of non-negative numbers only"
    builder.assume(text, Matrix.stack(factors), np.tile(columns, len(factors)))
    _below_mean(builder, mean := -Matrix.selection(columns), [(rows, 1) for rows in factors], columns)
    return mean


def norms(builder: Builder, weights: Matrix, sizes: Matrix, p: Fraction, source: Value) -> Matrix | None:
    """t = (Σ w·sizeᵖ)^(1/p) for each row of `weights`, whose columns stand for the rows of `sizes`.

    The shares r = sizeᵖ/tᵖ⁻¹ have Σ w·r = t, and each size is a geometric mean of its share and t.
    """
    if on_host(weights) and np.any(weights.value < weights.error):
        return None
    builder.require_convex(sizes)
    columns, shares = builder.epigraph(weights.height, source), builder.columns(len(weights.cols))
    spent = Matrix(weights.rows, shares, weights.entries, weights.height)
    builder.constrain("orthant", Matrix.selection(columns) - spent, columns)
    owners = columns[weights.rows]
    factors = [
        (Matrix.selection(shares), p.denominator),
        (Matrix.selection(owners), p.numerator - p.denominator),
    ]
    _below_mean(builder, sizes.take(weights.cols), factors, owners)
    return Matrix.selection(columns)
