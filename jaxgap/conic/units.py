"""Units in which a cone program is balanced, so that no method depends on those of the user."""

from typing import NamedTuple

import numpy as np

from jaxgap.conic.loops import repeat
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import Array, namespace
from jaxgap.proof.conic.cones import Orthant
from jaxgap.proof.conic.program import ConeProgram

_MOST_ROUNDS = 200
_FAR = 1e8
"""A limit that is so many times beyond both one and the other data probably stands for "no limit"."""
_FARTHEST = 1e6
"""The tolerance of a row grows with the params, but only up to so many times the size of the data."""


class Units(NamedTuple):
    """In these units the entries of the rows are about one, and the largest offset is `reach`."""

    variables: Array
    cones: Array
    """The size of each cone's rows, when each variable is one unit."""
    reach: Array
    """The size of the data, in the units of the variables. Limits far beyond the rest don't count."""
    farthest: Array
    """The same with those limits."""

    def most_violation(self, tolerance: float) -> Array:
        """For each cone. Far enough out, a relative tolerance would pass rows that contradict each other."""
        return min(_FARTHEST * tolerance, 1e-2) * self.reach * self.cones


class _Sinkhorn(NamedTuple):
    """The mean squares of the entries."""

    by_column: Array
    by_cone: Array
    change: Array
    rounds: Array


def units_of(program: ConeProgram) -> Units:
    """The units that balance the rows of the cones, and the arguments of the curved terms."""
    xp = namespace(program)
    size = program.columns.variables
    rows = Matrix.stack(program.matrices())
    arguments = rows.height - program.rows.height
    labels = np.concatenate([program.labels(), program.count + np.arange(arguments)])
    variables, sizes = _balanced(program.on_variables(rows), labels, size)

    offsets = rows.column(size) / sizes[labels]
    is_inequality = np.concatenate([program.rows_in(Orthant), np.zeros(arguments, bool)])
    is_limit = is_inequality & (offsets > 0)
    binding = xp.where(is_limit, 0, abs(offsets)).max(initial=0)
    is_far = is_limit & (offsets > _FAR * xp.maximum(binding, 1))
    reach = xp.where(is_far, 0, abs(offsets)).max(initial=0)
    reach = xp.where(reach > 0, reach, 1)
    farthest = xp.maximum(abs(offsets).max(initial=0), reach)

    # A row with a far limit takes its size from that limit, so its slack is about as large as any other.
    excess = xp.where(is_far, offsets / reach - 1, 0)[: program.rows.height]
    cones = sizes[: program.count] * (1 + segment_sum(excess, program.labels(), program.count))
    return Units(variables, cones, reach, farthest)


def _balanced(rows: Matrix, labels: np.ndarray, size: int) -> tuple[Array, Array]:
    """Sinkhorn's scaling: a unit for each of `size` columns, and a size for the rows with each label."""
    xp = namespace(rows)
    count = labels.max(initial=-1) + 1
    squares = rows.replace(value=rows.value**2)
    # Stored zeros must not count: no scaling could give their rows the mean that is asked for.
    is_entry = xp.where(squares.value > 0, 1.0, 0.0)
    in_cone = xp.maximum(segment_sum(is_entry, labels[rows.rows], count), 1)
    in_column = xp.maximum(segment_sum(is_entry, rows.cols, size), 1)

    def positive(means: Array) -> Array:
        return xp.where(means > 0, means, 1)

    def balance(last: _Sinkhorn) -> _Sinkhorn:
        by_column = positive(squares.transposed_times(1 / last.by_cone[labels], size) / in_column)
        by_cone = positive(segment_sum(squares.times(1 / by_column), labels, count) / in_cone)
        change = abs(xp.log(by_column / last.by_column)).max()
        return _Sinkhorn(by_column, by_cone, change, last.rounds + 1)

    def is_moving(last: _Sinkhorn) -> Array:
        return (last.rounds < 3) | ((last.change > 0.5) & (last.rounds < _MOST_ROUNDS))

    first = _Sinkhorn(np.ones(size), np.ones(count), np.float64(0), np.int32(0))
    last = repeat(is_moving, balance, first, traced=xp is not np)
    lengths = xp.maximum(in_cone / np.maximum(np.bincount(labels, minlength=count), 1), 1)
    return last.by_column**-0.5, xp.sqrt(last.by_cone * lengths)
