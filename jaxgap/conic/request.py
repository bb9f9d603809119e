"""What a method is asked for, what it proposes, and what comes of that."""

import time
from typing import Literal, NamedTuple

import numpy as np

from jaxgap.conic.arrays import PrimalDualPoint
from jaxgap.conic.evidence import Proved
from jaxgap.conic.units import Units
from jaxgap.numerics.tree import Array, Fixed, Node
from jaxgap.proof.conic.program import ConeProgram
from jaxgap.proof.stopping import Tolerance


class Request(Node):
    """A gap of max(absolute, relative·|objective|) is enough, or of `zero` for an objective that small.

    Attributes:
        steps: the budget.
        hint: a point that may be in the domain of the smooth terms.
        is_warm: whether the hint is near the minimiser.
        is_sharp: whether derivatives may be taken, for which it must be plain which rows are active.
        deadline: on the clock `time.monotonic`. A trace has none.
        tolerance: the share of its own terms by which a row may be missed.
        imposed: the mask of the rows that impose an assumed domain. No proof of infeasibility may use them.
    """

    static = ("is_warm", "is_sharp", "deadline", "tolerance", "imposed")
    zero: Array = 0.0
    hint: Array = None
    is_warm = False
    is_sharp = False
    deadline = np.inf
    tolerance: float
    imposed: Fixed | None = None

    def __init__(self, absolute: Array, relative: Array, steps: Array):
        self.absolute = absolute
        self.relative = relative
        self.steps = steps

    def gap(self, objective: Array) -> Array:
        return Tolerance(self.absolute, self.relative, self.zero).at(objective)

    def deeper(self, is_curved: bool) -> "Request":
        """The request whose zero is as small as the objective can show. A square shows twice the digits.

        An objective can seem zero beside a large offset in the data, so a method goes on to this if it can.
        """
        return self.replace(zero=self.zero * (1e-6 if is_curved else 0.1))

    def is_late(self) -> bool:
        return time.monotonic() > self.deadline


Claim = Literal["minimum", "infeasible", "unbounded", "nothing"]


class Proposal(NamedTuple):
    """What a method holds a `point` to be. For "unbounded" its variables are the ray."""

    point: PrimalDualPoint
    claim: Claim
    steps: int
    """Those taken since the last proposal."""
    has_wider_sequel: bool = False
    """Whether the next proposal is made to leave the proof more room."""


class Answer(NamedTuple):
    """What was found and proved of a cone program. The user's own functions have yet to judge it."""

    point: PrimalDualPoint
    """Near the minimiser. If the program `is_empty`, its multipliers are Farkas' ray."""
    spare: Array
    """Other variables that may be feasible. A `ray` starts from them."""
    value: Array
    """The program's objective at the point; +inf unless that seems feasible."""
    proved: Proved
    is_convex: Array
    is_empty: Array
    ray: Array | None
    """A direction that is shown to stay in the cones, and else zeros. None if none was sought."""
    steps: Array
    units: Units

    @classmethod
    def like(cls, program: ConeProgram) -> "Answer":
        """One with the shapes of any for this program."""
        v = np.zeros(program.columns.variables)
        rows = np.zeros(program.rows.height)
        point = PrimalDualPoint(v, rows, rows, [np.zeros(term.argument.height) for term in program.smooth])
        units = Units(v, np.zeros(program.count), 0.0, 0.0)
        return cls(point, v, 0.0, Proved.nothing(program), False, False, v, np.int32(0), units)
