"""Directions along which nothing that a bound rests on changes, so that they may be left out of it."""

import numpy as np

from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.proof.conic.minorant import Evidence, Minorant
from jaxgap.proof.conic.program import ConeProgram

ULPS = 16
"""A row whose terms cancel to about so many ulps along a direction is assumed to be constant along it."""


def counted_rows(program: ConeProgram, evidence: Evidence) -> Matrix:
    """The rows, on the variables, of a concrete program less the cones that the evidence makes no use of."""
    labels = program.labels()
    is_used = (np.bincount(labels, evidence.y != 0, program.count) > 0) | (evidence.margins != 0)
    is_used |= np.bincount(program.logarithms.cols, minlength=program.count) > 0
    objective = program.objective.scaled(Inexact(program.weights, 0.0)).collect(np.zeros(2, int), 1)
    arguments = [program.left, program.right, *(term.argument for term in program.smooth)]
    rows = Matrix.stack([objective, program.rows.take(np.flatnonzero(is_used[labels])), *arguments])
    return rows.only(rows.cols < program.columns.variables)


def without_flat(
    program: ConeProgram, evidence: Evidence, below: Minorant, pinned: np.ndarray, directions: np.ndarray
) -> Minorant:
    """The minorant over the d that are zero at `pinned`; NaN unless the `directions` take any d there.

    Direction j must move the j-th pinned variable alone among them, and none of the `counted_rows`.
    Only those rows enter the minorant, so the program without the others takes all its values at such d.
    """
    rows = counted_rows(program, evidence)
    sizes = rows.holding(Inexact(abs(rows.value), 0 * rows.error))
    holds = np.array_equal(directions[:, pinned], np.eye(len(pinned)))
    for direction in directions:
        change, error = rows.apply(Inexact(direction, 0.0))
        allowed = error + growth(2 * ULPS) * sizes.apply(Inexact(abs(direction), 0.0)).value
        holds = holds and bool(np.all(abs(change) <= allowed))
    # On those d the slope at a pinned variable counts for nothing, and a row on it adds nothing to the norm.
    is_free = ~np.isin(np.arange(len(below.slope.value)), pinned)
    strength = np.sqrt(np.bincount(below.rows.cols, below.rows.value**2, len(is_free)))[pinned]
    pins = Matrix.selection(pinned).scaled(Inexact(np.where(strength > 0, 1e3 * strength, 1), 0.0))
    value = below.value if holds else Inexact(np.nan, 0.0)
    slope = Inexact(*(np.where(is_free, part, 0) for part in below.slope))
    return below._replace(value=value, slope=slope, rows=Matrix.stack([below.rows, pins]))
