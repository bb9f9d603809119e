"""From a point and multipliers to a function that lies below the objective on the feasible set.

With multipliers y, the objective is the Lagrangian plus ⟨y, s⟩ for the slacks s. The Lagrangian is convex,
and lies above its tangent. Where y is inside its cone by a margin, ⟨y, s⟩ grows with ‖s‖. So does the
Lagrangian, where it curves. That growth is what can outweigh a tangent that is not quite level.
"""

from typing import NamedTuple

import numpy as np

from jaxgap.numerics import gram
from jaxgap.numerics.arithmetic import minus, plus
from jaxgap.numerics.matrix import Matrix, pick, product
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.segments import segment_sum, total
from jaxgap.numerics.tree import Array, namespace, real
from jaxgap.proof.conic.cones import log_below
from jaxgap.proof.conic.program import ConeProgram
from jaxgap.proof.conic.tangents import tangents


class Evidence(NamedTuple):
    """What a search hands to the proof. Any numbers give a true bound, and good ones a tight one.

    The one exception is a smooth term that is finite beyond the set on which it is convex, as 1/x is. Its
    argument at `v`, and the `steps` from there, must be in that set.
    """

    v: Array
    y: Array
    """A multiplier for each row."""
    margins: Array
    """For each cone, a distance by which y is said to lie inside it."""
    steps: list[Array]
    """For each smooth term, how far from its argument to take gradients."""
    curvature: Array
    """The weight of the quadratic terms in the norm. A quarter of it comes off the bound."""
    touches: Array | None = None
    """For products that are squares, the base at which each one's tangent is taken; by default, at `v`."""


class Minorant(NamedTuple):
    """objective(v + d) ≥ value + ⟨slope, d⟩ + ‖d‖ wherever v + d is feasible.

    Here ‖d‖² = ‖rows·d‖₂² + curvature·Σⱼ weightsⱼ·(left·d)ⱼ·(right·d)ⱼ, with the program's `left` and
    `right`. `slope` goes on over the fixed columns. `value` is NaN where the evidence does not hold up.
    """

    value: Inexact
    slope: Inexact
    rows: Matrix
    weights: Inexact
    """Of the products in the Lagrangian."""
    curvature: Inexact
    terms: Array
    """For each entry of the slope, the sum of the sizes of its terms, each a datum times a number."""


def minorant(program: ConeProgram, evidence: Evidence) -> Minorant:
    """The minorant at `evidence.v`, given that the Lagrangian's quadratic and smooth terms are convex."""
    xp = namespace(program, evidence)
    columns = program.columns
    u = Inexact(program.extended(evidence.v), 0.0)
    lagrangian = minus(
        program.objective.adjoint(Inexact(program.weights, 0.0), program.width),
        program.rows.adjoint(Inexact(evidence.y, 0.0), program.width),
    )
    slope = pick(lagrangian, slice(columns.affine))
    on_products, *on_smooth = map(
        Inexact, program.by_term(lagrangian.value), program.by_term(lagrangian.error)
    )
    value, from_margins = _from_cones(program, evidence, u)
    value = plus(value, total(product(slope, u)))
    rows = [from_margins]
    # The slope is a sum of products of matrices with vectors, which are kept for the sizes of its terms.
    factors = [(program.objective, program.weights), (program.rows, evidence.y)]

    # A convex quadratic is its tangent plus some q², and q² ≥ √curvature·q − curvature/4.
    curvature = Inexact(xp.abs(evidence.curvature), 0.0)
    if program.left.height:
        value = minus(value, Inexact(curvature.value / 4, 0.0))
        left = program.left.apply(u)
        right = program.right.apply(u)
        at_v = total(product(on_products, product(left, right)))
        if evidence.touches is not None:
            drop, from_squares = _from_squares(program, on_products, left, evidence)
            at_v = minus(at_v, drop)
            rows.append(from_squares)
            left = right = Inexact(evidence.touches, 0.0)
            curvature = Inexact(0 * curvature.value, 0.0)
        value = plus(value, at_v)
        for matrix, other in ((program.left, right), (program.right, left)):
            shares = product(on_products, other)
            slope = plus(slope, matrix.adjoint(shares, columns.affine))
            factors.append((matrix, shares.value))

    for term, weights, steps in zip(program.smooth, on_smooth, evidence.steps, strict=True):
        z = term.argument.apply(u)
        centre = z.value.astype(real())  # NumPy may have worked in a finer dtype than the term does.
        below = tangents(term, weights, centre, steps)
        # The true argument is `rounding` from the centre, which costs the slope and the kinks their share.
        rounding = Inexact(0 * z.value, (z.error + abs(z.value - centre)) * (1 + growth(4)))
        value = plus(plus(value, below.value), total(product(below.slope, rounding)))
        value = plus(value, total(below.kinks.apply(rounding)))
        slope = plus(slope, term.argument.adjoint(below.slope, columns.affine))
        rows.append(below.kinks @ term.argument)
        factors.append((term.argument, below.slope.value))

    # A sum of norms is at least the root of the sum of their squares.
    stacked = program.on_variables(Matrix.stack(rows))
    terms = sum(segment_sum(abs(M.value * w[M.rows]), M.cols, program.width) for M, w in factors)
    return Minorant(value, slope, stacked, on_products, curvature, terms)


def _from_squares(
    program: ConeProgram, weights: Inexact, bases: Inexact, evidence: Evidence
) -> tuple[Inexact, Matrix]:
    """What tangents at the `touches` cost at v, and rows B for the norm. NaN unless each square is convex.

    A square w·(p + m + l)², whose base moves by l from p + m, is w·(m + l)² above its tangent at p. The sum
    q² of those excesses is at least √curvature·q − curvature/4, and √curvature·q ≥ ‖B·d‖ −
    ‖√(curvature·w)·m‖. Any square may be left out of q, and the long ones are, which keeps the norm sparse.
    """
    xp = namespace(weights, bases, evidence)
    left = program.left
    misses = minus(bases, Inexact(evidence.touches, 0.0))
    least_weights = xp.where(program.squares & (weights.value >= weights.error), 1, np.nan) * (
        weights.value - weights.error
    )
    is_short = ~gram.is_long(left.pattern.lengths, program.columns.kept)
    roots = Inexact(
        xp.sqrt(abs(evidence.curvature)) * xp.sqrt(least_weights) * (1 - growth(8)) * is_short, 0.0
    )
    below_v = total(product(weights, product(misses, misses)))
    return plus(below_v, Inexact(norm_above(product(roots, misses)), 0.0)), left.scaled(roots)


def _from_cones(program: ConeProgram, evidence: Evidence, u: Inexact) -> tuple[Inexact, Matrix]:
    """(c, B) with ⟨y, s⟩ − Σ w·log det s ≥ c + ‖B·d‖₂ for the slacks s of a feasible v + d."""
    xp = namespace(program, evidence)
    margins = abs(evidence.margins)
    labels = program.labels()
    if not program.cones:
        return Inexact(0.0, 0.0), Matrix.zeros(0)
    ends = np.cumsum([cone.count for cone in program.cones])
    parts = zip(program.cones, program.by_cone(evidence.y), ends, strict=True)
    log_dets = xp.concatenate(
        [cone.log_det_below(y, margins[end - cone.count : end]) for cone, y, end in parts]
    )

    # For Y = y − margin·e, the least of ⟨Y, s⟩ − w·log det s is w·(log det Y + rank·(1 − log w)).
    # The bracket falls with w, so it is taken at the most that w may be. For w = 0 the least is zero.
    w = program.log_weights()
    rank = np.bincount(labels, program.identity())
    absent = (w.value == 0) & (w.error == 0)
    most = xp.where(absent, 1, w.value + w.error)
    log_inverse = xp.where(w.value >= w.error, log_below(1 / most), np.nan)
    log_dets = xp.where(absent & ~xp.isnan(log_dets), 0, log_dets)
    each = plus(
        Inexact(log_dets, 0.0),
        product(Inexact(rank, 0.0), plus(Inexact(1.0, 0.0), Inexact(log_inverse, 0.0))),
    )

    # What is left is margin·⟨e, s⟩ ≥ ‖B·(v + d)‖ ≥ ‖B·d‖ − ‖B·v‖, on the affine rows.
    widths = np.concatenate([np.full(cone.height, cone.width) for cone in program.cones])
    affine = program.rows.only(~program.curved()[program.rows.rows])
    rows = affine.scaled(Inexact(margins[labels] * widths * (1 - growth(4)), 0.0))
    return minus(total(product(w, each)), Inexact(norm_above(rows.apply(u)), 0.0)), rows


def norm_above(vector: Inexact) -> Array:
    """At least the Euclidean norm."""
    size = Inexact(abs(vector.value), vector.error)
    value, error = total(product(size, size))
    return (value + error) ** 0.5 * (1 + growth(4))
