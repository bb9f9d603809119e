"""The lower bound: a minorant value + ⟨slope, d⟩ + ‖d‖ is least at d = 0 if the slope's dual norm is ≤ 1."""

import numpy as np

from jaxgap.numerics.arithmetic import minus
from jaxgap.numerics.matrix import Matrix, pick, product
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.segments import total
from jaxgap.numerics.tree import Array, namespace, on_host
from jaxgap.proof.conic.definite import QuadraticForm
from jaxgap.proof.conic.minorant import Minorant, norm_above
from jaxgap.proof.conic.program import ConeProgram


def lower(number: Inexact) -> Array:
    """A float at or below the number."""
    return number.value - (number.error + growth(2) * abs(number.value)) * (1 + growth(4))


def norm_of(program: ConeProgram, minorant: Minorant) -> QuadraticForm:
    """The matrix N of the minorant's norm: ‖d‖² = ⟨d, Nd⟩."""
    curvature = minorant.curvature.value
    if on_host(curvature) and curvature == 0:
        nothing = Matrix.zeros(0)
        return QuadraticForm(minorant.rows, nothing, nothing, Inexact(np.zeros(0), 0.0), program.columns)
    return _form(program, minorant.rows, product(minorant.weights, minorant.curvature))


def _form(program: ConeProgram, rows: Matrix, weights: Inexact) -> QuadraticForm:
    left = program.on_variables(program.left)
    right = program.on_variables(program.right)
    return QuadraticForm(rows, left, right, weights, program.columns)


def lower_bound(norm: QuadraticForm, minorant: Minorant, guess: Array | None) -> Array:
    """At most the program's minimum; −inf unless `guess` is near enough to N⁻¹·slope, and that is small.

    N is the minorant's `norm`, and None stands for a guess of zero.

    Write slope = N·guess + rest. The first part has the dual norm √⟨guess, N·guess⟩, and may use up half.
    The rest has a dual norm of at most a half if N ⪰ 4·‖rest‖²·I, here in units in which N has ones on its
    diagonal. The bound is true only if the program `is_convex` as well.
    """
    xp = namespace(minorant, guess)
    slope = pick(minorant.slope, slice(norm.size))
    rest = slope
    is_short = np.True_
    if guess is not None:
        image = norm.apply(guess)
        squared_length = total(product(image, Inexact(guess, 0.0)))
        rest = minus(slope, image)
        is_short = squared_length.value + squared_length.error <= 0.24
    rest_length = norm_above(product(rest, Inexact(norm.units(), 0.0)))
    # 0.24 and 4.1 stand for ¼ and 4, with room for the roundings of these lines.
    outweighed = is_short & norm.exceeds(4.1 * rest_length**2)
    level = xp.all((slope.value == 0) & (slope.error == 0))
    bound = lower(minorant.value)
    return xp.where((outweighed | level) & xp.isfinite(bound), bound, -np.inf)


def is_convex(program: ConeProgram, weights: Inexact) -> Array:
    """Whether the products with these weights are convex: exactly for squares, and else to rounding."""
    squares = program.squares & namespace(weights).all(weights.value >= weights.error)
    if (program.squares and namespace(weights) is np and squares) or not program.left.height:
        return np.True_
    return squares | _form(program, Matrix.zeros(0), weights).is_nearly_semidefinite()


def certified_bound(bound: Array, objective: Inexact, charge: Array) -> Array:
    """Returns the bound less the objective's error and the charge, so that `objective` minus it is a gap."""
    xp = namespace(bound, objective, charge)
    slack = objective.error + charge + growth(2) * abs(objective.value)
    slack = xp.where(xp.isfinite(objective.value), xp.where(slack >= 0, slack, np.inf), 0)
    return bound - (slack + growth(2) * abs(bound)) * (1 + growth(4))


def certified_gap(bound: Array, objective: Inexact, charge: Array) -> Array:
    """+inf where the bound is unknown, or above the objective."""
    gap = objective.value - certified_bound(bound, objective, charge)
    return namespace(bound, objective, charge).where(gap >= 0, gap, np.inf)
