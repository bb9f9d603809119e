"""Which method suits a cone program, from estimates of the time and the memory of one step."""

from typing import NamedTuple

import numpy as np

from jaxgap.numerics import gram
from jaxgap.numerics.inputs import memory_limit
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.tree import on_host
from jaxgap.proof.conic.cones import PositiveSemidefinite, Zero
from jaxgap.proof.conic.program import ConeProgram

DENSE = "the dense method"
ENGINE = "Clarabel"

DEAR_STEP = 1e11
"""The operations in a step beyond which a method that factors nothing is the better bet."""
HOPELESS_STEP = 2e13
"""Operations in one step, which two cores would take minutes over."""
_OVERHEAD = 3e7
"""The time of NumPy's calls in a dense step, in operations of a matrix product."""
_SPARSE_OPERATION = 10
"""An operation of a sparse factorisation takes as long as so many of a dense one."""
_PER_ENTRY = 1500
"""What else a step of the engine costs, for each entry and each row."""
_EXPANSIONS = 10
"""About how often the engine must solve a program that is curved beyond its objective's quadratic."""
_SECOND_CHANCE = 5e9
"""A method follows a quicker one that failed if a step takes so many operations, or 20 of the other's."""
_SMALL_TRACE = 300
"""With so many variables and equalities, a traced program stays on the device whatever it costs."""


class Cost(NamedTuple):
    """Of one step, in operations of a dense matrix product and in bytes."""

    operations: float
    memory: float

    def is_within(self, operations: float) -> bool:
        return self.operations <= operations and self.memory <= memory_limit()


def methods(program: ConeProgram) -> list[str]:
    """The methods to try, the quicker first. A traced program gets only the first."""
    costs = {DENSE: _dense_cost(program), ENGINE: _engine_cost(program)}
    if not on_host(program) and _side(program) <= _SMALL_TRACE and costs[DENSE].is_within(DEAR_STEP):
        return [DENSE]
    first, second = sorted(
        costs, key=lambda name: (not costs[name].is_within(np.inf), costs[name].operations)
    )
    is_affordable = costs[second].is_within(min(max(20 * costs[first].operations, _SECOND_CHANCE), DEAR_STEP))
    return [first, second] if is_affordable else [first]


def step_cost(program: ConeProgram) -> Cost:
    """That of the first method."""
    if methods(program)[0] == DENSE:
        return _dense_cost(program)
    return _engine_cost(program)


def _side(program: ConeProgram) -> float:
    """Of the dense method's matrix."""
    return float(program.columns.kept + program.rows_in(Zero).sum())


def _lengths(program: ConeProgram, matrices: list[Matrix]) -> np.ndarray:
    """How many variables each row of these `matrices` has."""
    size = program.columns.variables
    lengths = []
    for matrix in matrices:  # The other entries are the fewer, and so the quicker to count.
        others = np.bincount(matrix.rows[matrix.cols >= size], minlength=matrix.height)
        lengths.append(matrix.pattern.lengths - others)
    return np.concatenate(lengths).astype(float)


def _dense_cost(program: ConeProgram) -> Cost:
    """It forms a Gram matrix and factors it. Under a trace even the short rows are dense."""
    kept = float(program.columns.kept)
    lengths = _lengths(program, program.matrices())
    if on_host(program):
        rows = gram.is_long(lengths, program.columns.variables).sum()
    else:
        rows = len(lengths)
    spectral = [cone for cone in program.cones if isinstance(cone, PositiveSemidefinite)]
    entries = sum(cone.height for cone in spectral)
    operations = rows * kept**2 + _side(program) ** 3 / 1.5 + 200 * _side(program) ** 2
    operations += sum(20 * cone.height * cone.side * kept + _OVERHEAD / 5 for cone in spectral)
    operations += _OVERHEAD + _PER_ENTRY * program.rows.height
    return Cost(operations, 8 * ((2 * rows + 4 * entries) * kept + 4 * _side(program) ** 2))


def _engine_cost(program: ConeProgram) -> Cost:
    """It counts the blocks that are sure to be dense in its factor, and no other fill."""
    if program.is_logarithm()[program.labels()][program.rows_in(PositiveSemidefinite)].any():
        return Cost(np.inf, np.inf)  # It has no cone for a log-determinant.
    lengths = _lengths(program, program.matrices())
    long = lengths[gram.is_long(lengths, program.columns.variables)]
    # The long rows meet in a block whose side is their number, or their length if that is less.
    side = min(len(long), long.max(initial=0))
    operations = long.sum() * side + side**3 / 3
    entries = lengths.sum() + len(lengths) + side**2
    # Each block of a smooth term, each semidefinite cone, and a quadratic form's long factors are dense.
    sides = [np.bincount(term.inputs.array).astype(float) for term in program.smooth]
    sides += [np.array([cone.height / 2]) for cone in program.cones if isinstance(cone, PositiveSemidefinite)]
    if not program.squares:
        sides.append(_lengths(program, [program.left, program.right]).max(initial=0))
    for each in sides:
        operations += (each**3).sum() / 3
        entries += (each**2).sum() / 2
    operations = _SPARSE_OPERATION * operations + _PER_ENTRY * entries
    if program.smooth or program.curved().any():
        operations = _EXPANSIONS * (operations + _OVERHEAD)
    return Cost(operations, 100 * entries)
