"""The reading of a whole objective."""

from collections.abc import Callable

import jax
import numpy as np

from jaxgap.conic import convexity
from jaxgap.conic.model import ConicModel, Constraint
from jaxgap.conic.reader.assemble import MisplacedLogarithm, assemble
from jaxgap.conic.reader.builder import Cones, Refusal
from jaxgap.conic.reader.conditions import Comparison, check_negations, comparisons, constrain
from jaxgap.conic.reader.kinds import Kind, Kinds
from jaxgap.conic.reader.linear import is_affine
from jaxgap.conic.reader.loops import straightened
from jaxgap.conic.reader.respelled import Respelled
from jaxgap.conic.reader.smooth import arguments_of
from jaxgap.conic.reader.values import Values
from jaxgap.numerics.program import Program
from jaxgap.numerics.tree import Array, Fixed, on_host, real
from jaxgap.reader.conditions import guarded
from jaxgap.reader.graph import Graph, ancestors
from jaxgap.reader.objective import WrittenObjective
from jaxgap.status import Convexity

Objective = Callable[[Array, Array], Array]
"""From the params x and a shift u of the predictions to the pair [f(Ax + u), g(x)]."""


@np.errstate(all="ignore")
def read(objective: Objective, size: int, shifts: int, *, roundings: int = 0) -> ConicModel:
    """The cone program of an objective whose constants are within `roundings` of the user's.

    Raises:
        Refusal: if it is not convex, or can't be read.
    """
    example = jax.ShapeDtypeStruct((size + shifts,), real())
    program = straightened(Program(lambda both: objective(both[:size], both[size:]), example), example)
    graph = Respelled(program, size + shifts)
    try:
        return _by_cones_or_autodiff(graph, WrittenObjective(program), size, roundings)
    except Refusal as refusal:
        refusal.has_constraints = any(map(guarded, ancestors([graph.output])))
        raise


def _by_cones_or_autodiff(graph: Graph, written: WrittenObjective, size: int, roundings: int) -> ConicModel:
    first = Kinds(graph.output, prefers_autodiff=False)
    try:
        return _model(graph, written, size, roundings, first)
    except Refusal as refusal:
        # As a smooth term, a logarithm or a power may stand anywhere, and with either sign.
        second = Kinds(graph.output, prefers_autodiff=True)
        if first.kinds == second.kinds or not (refusal.nonconvex or isinstance(refusal, MisplacedLogarithm)):
            raise
        return _model(graph, written, size, roundings, second)


@np.errstate(all="ignore")
def has_cones(program: Program, size: int) -> bool:
    """Whether a function of `size` entries is more than a sum of smooth terms of affine values."""
    graph = Respelled(straightened(program, jax.ShapeDtypeStruct((size,), real())), size)
    kinds = Kinds(graph.output, prefers_autodiff=True)
    sums = ancestors([graph.output], lambda value: kinds.kinds.get(value) not in (Kind.LINEAR, Kind.SAME))
    for term in (
        value for value in sums if value.degree and kinds.kinds[value] not in (Kind.LINEAR, Kind.SAME)
    ):
        is_smooth = kinds.kinds[term] in (Kind.SMOOTH, Kind.PRODUCT) or kinds.is_smooth_root(term)
        if not is_smooth or not all(map(is_affine, arguments_of(term, kinds))):
            return True
    return False


@np.errstate(all="ignore")
def has_apex(program: Program, size: int) -> bool:
    """Whether it has a mean, a ratio, a determinant or an inverse. Gradients fail where those degenerate."""
    kinds = Kinds(Respelled(program, size).output, prefers_autodiff=False).kinds.values()
    return not {Kind.MEAN, Kind.RATIO, Kind.DETERMINANT, Kind.FRACTION, Kind.SOLVE}.isdisjoint(kinds)


def _model(graph: Graph, written: WrittenObjective, size: int, roundings: int, kinds: Kinds) -> ConicModel:
    values = Values(graph, kinds)
    builder, objective = values.builder, values.rows(graph.output, 2)
    builder.require_convex(objective)
    builder.in_objective = False
    found: list[tuple[Comparison, Cones, bool]] = []
    pending = list(values.guards)
    while pending and (used := builder.used([objective]))[np.concatenate([g.columns for g in pending])].any():
        live, pending = (
            [g for g in pending if used[g.columns].any()],
            [g for g in pending if not used[g.columns].any()],
        )
        count = len(values.guards)
        for guard in live:
            for comparison in comparisons(guard.test, guard.outcome, used[guard.columns]):
                found.append((comparison, constrain(values, comparison), guard.is_constraint))
        pending += values.guards[count:]
    found.sort(key=lambda entry: entry[0].test.order)
    check_negations([comparison for comparison, _, _ in found])

    guards = np.concatenate([np.zeros(0, int), *(guard.columns for guard in values.guards)])
    assembly = assemble(builder, objective, size, graph.x.size - size, guards, roundings)
    constraints, tests = [], {graph.results[test.place]: i for i, test in enumerate(written.tests)}
    for comparison, cones, is_shown in found:
        rows = assembly.places.get(cones, np.full(len(cones.labels), -1))
        is_matrix = cones.kind == "semidefinite"
        constraints.append(
            Constraint(
                Fixed(rows),
                comparison.test.shape,
                comparison.is_equality,
                is_matrix,
                is_shown,
                tests.get(comparison.test),
            )
        )
    model = ConicModel(
        assembly.program, assembly.params, written, tuple(constraints), builder.assumptions, _bands(found)
    )
    model.domains, model.imposed = assembly.domains, Fixed(assembly.imposed)
    model.convexity = Convexity.PROVED
    if assembly.program.smooth:
        model.convexity = Convexity.PROBED
    elif not all(map(kinds.composes, values.known)):
        model.convexity = Convexity.UNPROVED
    if on_host(model) and (term := convexity.concave_term(model)) is not None:
        cause = "The problem is not convex: a term of the objective, or a constraint, curves the wrong way."
        raise Refusal(
            assembly.sources[term], f"{cause} A constraint must be `convex <= concave`.", nonconvex=True
        )
    return model


def _bands(found: list[tuple[Comparison, Cones, bool]]) -> list[str]:
    return [note for comparison, _, _ in found if (note := comparison.band())]
