"""The engine's proposals: it solves the program's second-order expansion, again and again.

Where the expansion is the program itself, each further solve is a new try, around the last solution and in
other units. Else this is Newton's method, in which each block of a smooth term has its own point of
expansion. Our own method is quicker on a sparse factor, but fails where the constraints have no interior.
"""

from collections.abc import Iterator

import numpy as np

from jaxgap.conic import engine
from jaxgap.conic.arrays import Arrays, PrimalDualPoint
from jaxgap.conic.engine import Try
from jaxgap.conic.expansion import Expansion, expansion
from jaxgap.conic.request import Proposal, Request
from jaxgap.conic.secants import advanced, first_floors, with_floors
from jaxgap.proof.conic.cones import Orthant
from jaxgap.reader.function import row_tolerance

_MOST_EXPANSIONS = 60
_MOST_PROPOSALS = 5
_TRIES = (
    Try(1e-10, 1e-8, "largest"),
    Try(1e-12, 1e-10, "typical", has_margins=True),
    Try(1e-12, 1e-10, "typical"),
    Try(1e-12, 1e-9, "own"),
)
_CLOSER_TRY = Try(1e-13, 1e-10, "largest")
"""For Newton's steps, once a proposal has not been enough."""
_LENIENT_TRY = Try(1e-10, 1e-6, "largest", refines=False, steps=40)
"""It overlooks what float32's rounding did to the rows, as the dense method does.

Once rounded, the rows of a Markov chain are not redundant any more. To meet the further constraint that this
makes takes huge multipliers, which only creep under so much regularisation.
"""


_Margins = tuple[np.ndarray, np.ndarray]
"""How far inside their cones the slacks and the multipliers are to be."""


def proposals(arrays: Arrays, request: Request, z: list[np.ndarray]) -> Iterator[Proposal]:
    """Ever more careful solutions. `z` is an argument inside the domain of each smooth term."""
    zeros = np.zeros(len(arrays.labels))
    start = PrimalDualPoint(request.hint, zeros, zeros, z)
    is_exact = not arrays.smooth and not arrays.program.curved().any()
    method = _by_tries if is_exact else _by_newton
    return method(arrays, request.deeper(arrays.is_curved), start)


def _by_tries(arrays: Arrays, request: Request, point: PrimalDualPoint) -> Iterator[Proposal]:
    """A proposal from each try."""
    steps_left = int(request.steps)
    is_rounded = arrays.tolerance >= row_tolerance(np.float32)
    for each in (_LENIENT_TRY, *_TRIES) if is_rounded else _TRIES:
        has_solution = point.v is not request.hint
        if each.has_margins and not has_solution:
            continue
        model = expansion(arrays, point, arrays.at(point))
        margins = _margins(arrays, point, each.has_margins * request.gap(model.value))
        effort = each._replace(steps=min(steps_left, each.steps))
        found, claim, steps, _ = _solved(arrays, request, effort, point, model, margins)
        steps_left -= steps
        if each.has_margins:
            if claim != "minimum":  # It is a claim about another program.
                claim = "nothing"
        elif claim == "minimum" and arrays.length(found.v - point.v) < 1e8 * arrays.units.farthest:
            point = found
        yield Proposal(
            found, claim, steps, has_wider_sequel=each in (_LENIENT_TRY, _TRIES[0]) and point is found
        )


def _by_newton(arrays: Arrays, request: Request, point: PrimalDualPoint) -> Iterator[Proposal]:
    """A proposal whenever the last expansion was about right at its own solution."""
    price = abs(arrays.at(point).gradient * arrays.units.variables).max() or 1.0
    point = point._replace(y=arrays.program.curved() * price / arrays.row_units)
    at = arrays.at(point)
    floors = first_floors(arrays, at)
    error = np.inf
    steps = 0
    proposed = 0
    margins = _margins(arrays, point, 0.0)
    for _ in range(min(_MOST_EXPANSIONS, int(request.steps))):
        model = with_floors(arrays, expansion(arrays, point, at), point, at, floors)
        allowed = request.gap(at.objective)
        is_careful = error <= 100 * allowed
        effort = _CLOSER_TRY if proposed else _TRIES[0]
        if not is_careful and arrays.has_objective:
            # A rough solution is further from the edges of the domain, where Newton's steps would be short.
            effort = effort._replace(model_error=error)
        if proposed == 1 and not margins[1].any():
            margins = _margins(arrays, point, allowed)
        found, claim, _, _ = _solved(arrays, request, effort, point, model, margins)
        steps += 1
        if claim != "minimum" and margins[1].any():
            break
        if claim != "minimum" or not np.isfinite(found.v).all() or request.is_late():
            yield Proposal(found, claim, steps)
            return

        last_error = error
        point, secants, error = advanced(arrays, point, at, found, floors)
        # As in Levenberg and Marquardt's method, the floors fall only while the expansions get better.
        if error <= allowed:
            factor = 0.01
        elif error < last_error:
            factor = 0.25 if error < 0.5 * last_error else 1.0
        else:
            factor = 4.0
        floors = [np.maximum(factor * floor, secant) for floor, secant in zip(floors, secants, strict=True)]
        at = arrays.at(point)
        if is_careful and error <= 0.1 * request.gap(at.objective):
            yield Proposal(point, "minimum", steps, has_wider_sequel=not proposed)
            steps = 0
            proposed += 1
            if proposed == _MOST_PROPOSALS:
                return
    yield Proposal(point, "minimum", steps)


def _solved(
    arrays: Arrays, request: Request, effort: Try, point: PrimalDualPoint, model: Expansion, margins: _Margins
) -> Proposal:
    """The solution of the `model` around the `point`, among those that keep the `margins`."""
    of_slacks, of_multipliers = margins
    moved = model._replace(slack=model.slack - of_slacks, cost=model.cost - of_multipliers @ model.rows)
    d, s, y, claim, steps = engine.solved(
        arrays, moved, request, effort, *_units(arrays, effort, point.v, model)
    )
    v = {"minimum": point.v + d, "infeasible": point.v, "unbounded": d}[claim]
    return Proposal(PrimalDualPoint(v, s + of_slacks, y + of_multipliers, point.z), claim, steps)


def _margins(arrays: Arrays, point: PrimalDualPoint, gap: float) -> _Margins:
    """Those that cost a small share of the `gap`.

    A row of an orthant needs no margin for its slack, since the repair can put it on its limit.
    """
    has_interior = arrays.rank > 0
    if not gap or not has_interior.any():
        return 0 * point.s, 0 * point.y
    sizes = arrays.units.cones
    each = 0.1 * gap / has_interior.sum()

    def margin(other: np.ndarray, units: np.ndarray) -> np.ndarray:
        """It costs its product with the `other` of the pair, which may yet grow to about its typical size."""
        traces = arrays.by_cone(abs(other) * arrays.identity) / units
        widths = each / (units * (traces + traces[has_interior].mean()))
        return np.nan_to_num(widths, posinf=0)[arrays.labels] * arrays.identity

    is_round = ~arrays.program.rows_in(Orthant)
    return margin(point.y, 1 / sizes) * is_round, margin(point.s, sizes)


def _units(arrays: Arrays, settings: Try, v: np.ndarray, model: Expansion) -> tuple[np.ndarray, np.ndarray]:
    """A typical size of each variable's step from `v`, and of each cone's rows."""
    variables, cones, reach, _ = arrays.units
    # Without an offset in the rows, only the objective says how far the minimiser is.
    if not arrays.program.rows.column(arrays.size).any():
        diagonal = (model.arguments * (model.curvature @ model.arguments)).sum(axis=0)
        if (curvature := (diagonal * variables**2).max()) > 0:
            reach = max(reach, abs(model.cost * variables).max() / curvature)
    if settings.size == "typical":
        sizes = abs(v / variables if v.any() else model.slack / arrays.row_units)
        sizes = sizes[sizes > 1e-7 * min(sizes.max(initial=0), reach)]
        if len(sizes):
            reach = np.median(sizes)
    elif settings.size == "own":
        variables = np.ones_like(variables)
        cones = np.ones_like(cones)
        reach = 1
    # An inequality that is far from active is measured by its slack.
    slacks = arrays.by_cone(model.slack * arrays.program.rows_in(Orthant))
    return reach * variables, np.maximum(reach * cones, slacks)
