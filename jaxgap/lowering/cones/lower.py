"""From the terms of f and g to a `ConicModel`."""

import enum
import itertools
from typing import NamedTuple

import numpy as np

from jaxgap.atoms.builder import Cones, Outputs, constant_rows
from jaxgap.conic import convexity
from jaxgap.conic.model import ConicModel, Constraint
from jaxgap.graph.conditions import Comparison, check_negations, comparisons
from jaxgap.graph.numbers import Number
from jaxgap.graph.values import Refusal, Value
from jaxgap.lowering.cones.assemble import Assembly, MisplacedLogarithm, assemble
from jaxgap.lowering.cones.constraints import constrain
from jaxgap.lowering.cones.rows import Rows
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Fixed, namespace, on_host
from jaxgap.operators import Identity, Operator
from jaxgap.proof.conic.program import ConeProgram
from jaxgap.reader.convexity import INDEFINITE, Prover
from jaxgap.reader.matching import Matching
from jaxgap.reader.objective import Step, Summand, WrittenObjective
from jaxgap.reader.reading import Reading
from jaxgap.status import TO_MAXIMISE, Convexity

_FORM_ROUNDINGS = 8
"""The numbers of a named function, and those of the steps, are within so many roundings of the user's."""
_PROBED = "each smooth term is convex and differentiable: convexity assumed after probes"
_DIFFERENTIABLE = "each smooth term is differentiable inside its domain"


class ReadTerm(NamedTuple):
    """A function inside some `steps`. It `is_bare` if the reading is of the user's own program."""

    reading: Reading
    steps: tuple[Step, ...]
    is_bare: bool


class Shifts(enum.Enum):
    """The vectors in which the program keeps the slope of the objective, by a shift that is held at zero."""

    NONE = enum.auto()
    PREDICTIONS = enum.auto()
    ARGUMENTS = enum.auto()
    """That of each term's function."""


@np.errstate(all="ignore")
def cone_program(
    f: list[ReadTerm], g: list[ReadTerm], A: Operator, size: int, shifts: Shifts, most_entries: float = np.inf
) -> ConicModel:
    """The cone program of f(Ax) + g(x), where g sees the first `size` of the params.

    A linear step that is given as a function is stored only if it has at most `most_entries`.

    Raises:
        Refusal: if the problem is not convex, can't be read, or is too large.
    """
    lowering = _Lowering(f, g, A, size, shifts, most_entries)
    by_cones = lowering.matchings(prefers_autodiff=False)
    try:
        return lowering.lowered(by_cones)
    except Refusal as refusal:
        # As a smooth term, a logarithm or a power may stand anywhere, and with either sign.
        by_autodiff = lowering.matchings(prefers_autodiff=True)
        may_help = refusal.nonconvex or isinstance(refusal, MisplacedLogarithm)
        if not may_help or _kinds(by_cones) == _kinds(by_autodiff):
            raise
        return lowering.lowered(by_autodiff)


def _kinds(matchings: list[Matching]) -> list[type]:
    return [type(atom) for matching in matchings for atom in matching.atoms.values()]


class _ComparisonCones(NamedTuple):
    """A comparison with its cones. It `is_shown` if the user wrote it as a constraint."""

    comparison: Comparison
    cones: list[Cones]
    is_shown: bool


class _Lowering(NamedTuple):
    """The arguments of `cone_program`."""

    f: list[ReadTerm]
    g: list[ReadTerm]
    A: Operator
    size: int
    shifts: Shifts
    most_entries: float

    @property
    def terms(self) -> list[ReadTerm]:
        return self.f + self.g

    @property
    def shift_count(self) -> int:
        if self.shifts is Shifts.ARGUMENTS:
            return sum(term.reading.size for term in self.terms)
        return self.A.shape[0] if self.shifts is Shifts.PREDICTIONS else 0

    def matchings(self, *, prefers_autodiff: bool) -> list[Matching]:
        """The atoms of each term, which depend on whether its argument has been through a matrix."""
        found = []
        for i, (reading, steps, _) in enumerate(self.terms):
            operators = [step for step in steps if isinstance(step, Operator)]
            if i < len(self.f):  # The terms of f come first, and take Ax.
                operators.append(self.A)
            has_data = not all(isinstance(operator, Identity) for operator in operators)
            found.append(reading.matching(prefers_autodiff=prefers_autodiff, takes_predictions=has_data))
        return found

    def lowered(self, matchings: list[Matching]) -> ConicModel:
        """The cone program with these atoms: the objective's rows, and then the constraints that they use.

        Raises:
            Refusal: if a term can't be written as cones, or is seen to curve the wrong way.
        """
        size = self.A.shape[1]
        f, g = ([Summand(term.reading.function, term.steps) for term in side] for side in (self.f, self.g))
        written = WrittenObjective(f, g, (self.A.shape[0], self.size))
        builder = Rows(size + self.shift_count, self.most_entries)
        objective = self._objective(builder, f + g, matchings)
        builder.require_convex(objective)
        found = _add_constraints(builder, objective)
        is_bare = all(term.is_bare and not term.steps for term in self.terms)
        roundings = 0 if is_bare else _FORM_ROUNDINGS
        assembly = assemble(builder, objective, size, self.shift_count, roundings)
        _check_numbers(assembly.program)

        how_convex, smooth_assumption = _convexity(builder, objective)
        notes = [note for each in found if (note := each.comparison.band())]
        model = ConicModel(assembly.program, assembly.params, written, self.A)
        model.constraints = self._constraints(found, assembly)
        model.domains = assembly.domains
        model.imposed = Fixed(assembly.imposed)
        model.assumed = tuple(dict.fromkeys(builder.assumptions + smooth_assumption))
        model.notes = tuple(dict.fromkeys(notes))
        model.convexity = how_convex
        _check_curvature(model, assembly, found)
        return model

    def _objective(self, builder: Rows, summands: list[Summand], matchings: list[Matching]) -> Matrix:
        """The objective as two rows: the sum of the terms of f, and that of the terms of g."""
        columns = itertools.count(1)  # Column 0 is the constant. The params follow it, and then the shifts.

        def new_rows(count: int) -> Matrix:
            return Matrix.selection(np.fromiter(columns, int, count))

        params = new_rows(self.A.shape[1])
        predictions = builder.of_image(self.A, params)
        if self.shifts is Shifts.PREDICTIONS:
            predictions += new_rows(predictions.height)
        arguments = [predictions] * len(self.f) + [params.take(np.arange(self.size))] * len(self.g)
        values = []
        for term, summand, matching, rows in zip(self.terms, summands, matchings, arguments, strict=True):
            for step in summand.steps:
                if isinstance(step, Operator):
                    rows = builder.of_image(step, rows)
                else:
                    rows -= constant_rows(Number(namespace(step.b).asarray(step.b)), rows.height)
            if self.shifts is Shifts.ARGUMENTS:
                rows += new_rows(rows.height)
            value = builder.of_function(term.reading, matching, rows)
            # A constraint holds whatever its factor, so only the finite part is scaled.
            is_indicator = np.isin(value.cols, builder.indicator_columns())
            values.append(
                value.only(is_indicator) + value.only(~is_indicator).scaled(Inexact(summand.factor, 0.0))
            )
        builder.in_objective = False
        return Matrix.stack(values).collect(np.repeat([0, 1], [len(self.f), len(self.g)]), 2)

    def _constraints(self, found: list[_ComparisonCones], assembly: Assembly) -> tuple[Constraint, ...]:
        """In the order written, each with its place among the tests of the whole objective."""
        by_test: dict[Value, list[_ComparisonCones]] = {}
        for each in found:
            by_test.setdefault(each.comparison.test, []).append(each)
        constraints = []
        first = 0
        for reading, *_ in self.terms:
            for value in reading.graph.known.values():
                test = first + reading.tests[value] if value in reading.tests else None
                if test is not None and not value.size:
                    shape = reading.function.tests[reading.tests[value]].shape
                    constraints.append(Constraint(Fixed(np.zeros(0, int)), shape, False, True, None))
                for _, cones, is_shown in by_test.get(value, ()):
                    for part in cones:
                        rows = Fixed(assembly.places.get(part, np.full(len(part.labels), -1)))
                        is_matrix = part.kind == "semidefinite"
                        is_sequel = part is not cones[0]
                        constraints.append(
                            Constraint(rows, value.shape, is_matrix, is_shown, test, is_sequel)
                        )
            first += len(reading.function.tests)
        return tuple(constraints)


def _check_numbers(program: ConeProgram) -> None:
    """Refuses a NaN that no array of the user's shows: a scalar, or a result of arithmetic on the data."""
    parts = {
        "the objective": [program.objective, program.left, program.right],
        "a constraint, or the argument of a kink or a norm": [program.rows],
        "the argument of a smooth term": [term.argument for term in program.smooth],
    }
    for place, matrices in parts.items():
        if any(on_host(matrix) and np.isnan(matrix.value).any() for matrix in matrices):
            raise Refusal(
                None,
                f"A number in {place} is NaN. Check the weights and limits in f and g, and what they compute "
                "from their data, such as the logarithm of a negative entry.",
            )


def _check_curvature(model: ConicModel, assembly: Assembly, found: list[_ComparisonCones]) -> None:
    """Refuses a concrete model with a concave term. It blames the constraint that holds the term, if any."""
    if not on_host(model) or (concave := convexity.concave_term(model)) is None:
        return
    term, row = concave
    tests = [
        each.comparison.test
        for each in found
        if any(row in assembly.places.get(part, ()) for part in each.cones)
    ]
    cause = (
        "The problem is not convex: a term of the objective, or a constraint, curves the wrong way. "
        f"A constraint must be `convex <= concave`. {TO_MAXIMISE}"
    )
    if term == 0 and not model.program.squares:
        cause += f" {INDEFINITE}"
    raise Refusal(tests[0] if tests else assembly.sources[term], cause, nonconvex=True)


def _add_constraints(builder: Rows, objective: Matrix) -> list[_ComparisonCones]:
    """Adds the cones of the indicators that count. Those of one constraint may make others count."""
    found: list[_ComparisonCones] = []
    done: set[int] = set()
    while True:
        used = builder.used([objective])
        live = [i for i, each in enumerate(builder.indicators) if i not in done and used[each.columns].any()]
        if not live:
            check_negations([each.comparison for each in found])
            return found
        done.update(live)
        for columns, test, outcome, is_shown in [builder.indicators[i] for i in live]:
            # Whether they imply the test does not matter: a relaxation still gives a lower bound.
            implied, _ = comparisons(test, outcome, used[columns])
            for comparison in implied:
                found.append(_ComparisonCones(comparison, constrain(builder, comparison), is_shown))


def _convexity(builder: Rows, objective: Matrix) -> tuple[str, list[str]]:
    """What is proved of the program's convexity, and what is assumed of its smooth terms.

    The cones have checked that each epigraph has weights of one sign. The prover does the rest.
    """
    used = builder.used([objective])
    smooth = [d for d in builder.definitions if isinstance(d, Outputs) and used[d.columns].any()]
    provers = {}
    for matching in set(builder.matchings.values()):
        sources = [d.source for d in smooth if builder.matchings.get(d.source) is matching]
        provers[matching] = Prover(matching, sources, assumes_domains=True)
    atoms = [
        (m.atoms[v], provers[m]) for v, m in builder.matchings.items() if v in m.atoms and v in builder.known
    ]
    composes = all(atom.composes(prover.jet_of) for atom, prover in atoms)
    how_convex = Convexity.PROVED if composes else Convexity.UNPROVED
    if not smooth:
        return how_convex, []

    # The program wants the objective low and the rows of cones high. So in `uses`, a smooth term must be
    # convex wherever it is added, and concave wherever it is subtracted.
    uses = Matrix.stack([objective, *(-d.rows for d in builder.definitions if isinstance(d, Cones))])
    probed = Convexity.weakest([how_convex, Convexity.PROBED]), [_PROBED]
    if not on_host(uses) or not all(d.source in builder.matchings for d in smooth):
        return probed
    is_added, is_subtracted = (
        np.bincount(uses.cols, way * uses.value > 0, builder.width) > 0 for way in (1, -1)
    )
    has_kink = False
    for columns, source, arguments in smooth:
        prover = provers[builder.matchings[source]]
        jet = prover.jet_of(source)
        bends_down = is_added[columns].any() and not jet.is_convex
        bends_down |= is_subtracted[columns].any() and not jet.is_concave
        if bends_down or prover.signs or any(v.degree > 1 for v in arguments):
            return probed
        has_kink |= bool(jet.has_kink)
    if has_kink:
        return how_convex, [_DIFFERENTIABLE]
    return how_convex, []
