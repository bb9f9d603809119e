"""Clarabel, as the engine for a quadratic program over cones. None of its claims is believed.

It minimises ½⟨x, Px⟩ + ⟨q, x⟩ subject to b − Ax lying in its cones, and has multipliers z in their duals.
"""

from typing import Any, Literal, NamedTuple

import clarabel
import numpy as np
import scipy.sparse

from jaxgap.conic.arrays import Arrays
from jaxgap.conic.expansion import Expansion, Sparse
from jaxgap.conic.request import Claim, Request
from jaxgap.proof.conic.cones import Orthant, PositiveSemidefinite, SecondOrder, Zero

_RUN_OFF = 1e15
"""Multipliers so much larger than the costs and the step follow a ray, whatever else the engine says."""


class Try(NamedTuple):
    """The settings of one solve."""

    residual: float
    """What it may leave of the equations, relative to their largest terms."""
    regularisation: float
    size: Literal["largest", "typical", "own"]
    """The unit of a step: the largest of the data, a typical entry, or that of the user's own variables."""
    has_margins: bool = False
    """Whether the data are moved, so that the solution is inside the cones by more than the engine errs."""
    refines: bool = True
    """Whether each step is refined until the `regularisation` has no effect on it."""
    steps: int = 100
    model_error: float = 0.0
    """How wrong the expansion is likely to be. If that is given, a rough solution will do."""


class Reply(NamedTuple):
    """A step d, with slacks s and multipliers y. For a claim of no minimum, y or d is the ray."""

    d: np.ndarray
    s: np.ndarray
    y: np.ndarray
    claim: Claim
    steps: int


class _Layout(NamedTuple):
    """The engine's rows: `packing` times the program's, plus `ones`, plus `logarithms` times new ones."""

    cones: list[Any]
    packing: Sparse
    ones: np.ndarray
    logarithms: Sparse


def solved(
    arrays: Arrays, model: Expansion, request: Request, effort: Try, variables: np.ndarray, cones: np.ndarray
) -> Reply:
    """The engine's solution of `model`, in these units of the `variables` and of the `cones`."""
    layout = _layout(arrays)
    row_sizes = cones[arrays.labels]
    packing = layout.packing @ scipy.sparse.diags_array(1 / row_sizes)
    hessian, definitions = model.lifted(variables)
    lifted = definitions.shape[0]

    # The engine's variables are the step, the long arguments, and a lower bound on each logarithm.
    cost = np.concatenate(
        [model.cost * variables, np.zeros(lifted), -arrays.log_weights[arrays.log_weights > 0]]
    )
    hessian.resize((len(cost), len(cost)))
    rows = packing @ model.rows @ scipy.sparse.diags_array(variables)
    rows.resize((rows.shape[0], arrays.size + lifted))
    rows = scipy.sparse.block_array([[definitions, None], [rows, layout.logarithms]], format="csc")
    offsets = np.pad(packing @ model.slack + layout.ones, (lifted, 0))
    constant = model.value - arrays.log_weights @ np.log(cones)
    price = max(abs(cost).max(), hessian.diagonal().max()) or 1.0
    if not all(np.isfinite(part).all() for part in (hessian.data, cost, rows.data, offsets)):
        return Reply(np.nan * model.cost, np.nan * model.slack, np.nan * model.slack, "minimum", 0)

    # With no objective any point will do that the repair can bring within the tolerance.
    seeks_minimum = arrays.has_objective
    residual = effort.residual * max(1, (1e8 if seeks_minimum else 1e12) * arrays.tolerance)
    # For a derivative it goes on for as long as it can, so that it is plain which rows are active.
    is_sharp = request.is_sharp and seeks_minimum and not effort.has_margins
    if effort.model_error:
        residual = 1e-6
        is_sharp = False

    def allowed(objective: float) -> float:
        if effort.model_error:
            return min(0.01 * effort.model_error, 1e-3 * abs(objective))
        return 0.01 * request.gap(objective) if seeks_minimum else np.inf

    def is_enough(info: Any) -> bool:
        is_feasible = max(info.res_primal, info.res_dual) <= residual
        is_tight = price * info.gap_abs <= allowed(constant + price * info.cost_primal)
        is_done = is_feasible and is_tight and not is_sharp
        # Its ratio κ/τ grows without bound where there is no minimum.
        is_ray = info.ktratio * residual > 1e4
        return bool(is_done or is_ray or request.is_late())

    settings = _settings(effort)
    settings.max_iter = effort.steps
    # It gives up on a residual that grows past a hundred times this, as those of round cones do near the end.
    settings.tol_feas = residual if is_sharp else min(residual, 1e-13)
    solver = clarabel.DefaultSolver(
        scipy.sparse.triu(hessian / price, format="csc"),
        cost / price,
        -rows,
        offsets,
        [clarabel.ZeroConeT(lifted), *layout.cones],
        settings,
    )
    solver.set_termination_callback(is_enough)
    found = solver.solve()
    claim: Claim = "minimum"
    if np.linalg.norm(found.z) > _RUN_OFF * (1 + np.linalg.norm(found.x)):
        claim = "infeasible"
    elif solver.get_info().ktratio > 1e3:
        slope = cost @ found.x
        claim = "infeasible" if slope >= 0 or offsets @ found.z < slope else "unbounded"
    return Reply(
        d=found.x[: arrays.size] * variables,
        s=found.s[lifted:] @ layout.packing * row_sizes,
        y=price * np.array(found.z[lifted:]) @ packing,
        claim=claim,
        steps=found.iterations,
    )


def _settings(effort: Try) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    # Its own tolerances know nothing of the objective's constant, so they only end a run at its precision.
    settings.tol_gap_abs = 1e-30
    settings.tol_gap_rel = 1e-15
    # Its test for a ray passes a long one too early.
    settings.tol_infeas_rel = 1e-30
    settings.static_regularization_constant = effort.regularisation
    settings.iterative_refinement_enable = effort.refines
    # Its presolve drops rows with limits beyond 1e20, and its decomposition completes multipliers by itself.
    settings.presolve_enable = False
    settings.chordal_decomposition_enable = False
    return settings


def _layout(arrays: Arrays) -> _Layout:
    """The program's cones as the engine takes them. `packing` keeps inner products."""
    is_logarithm = (arrays.log_weights > 0)[arrays.labels]
    cones = []
    blocks = []

    def packing(places: np.ndarray, rows: np.ndarray, shares: np.ndarray, height: int) -> Sparse:
        return scipy.sparse.csr_array((shares, (places, rows)), (height, len(arrays.labels)))

    for cone, own in zip(arrays.program.cones, arrays.cone_rows, strict=True):
        own = own[~is_logarithm[own]]
        places = np.arange(len(own))
        shares = np.ones(len(own))
        if isinstance(cone, PositiveSemidefinite):
            # One triangle, column by column, with √2 on the entries that stand for two.
            i, j = np.divmod(places, cone.side)
            larger = np.maximum(i, j)
            places = larger * (larger + 1) // 2 + np.minimum(i, j)
            shares[i != j] = 0.5**0.5
            cones.append(clarabel.PSDTriangleConeT(cone.side))
        elif isinstance(cone, SecondOrder):  # Each cone's rows lie together, with its head first.
            own = own[np.argsort(cone.labels(), kind="stable")]
            cones += map(clarabel.SecondOrderConeT, np.bincount(cone.labels()).tolist())
        else:
            kind = {Zero: clarabel.ZeroConeT, Orthant: clarabel.NonnegativeConeT}[type(cone)]
            cones.append(kind(len(own)))
        blocks.append(packing(places, own, shares, int(places.max(initial=-1)) + 1))

    # t ≤ log s is the exponential cone's (t, 1, s).
    own = np.flatnonzero(is_logarithm)
    count = len(own)
    cones += [clarabel.ExponentialConeT()] * count
    blocks.append(packing(3 * np.arange(count) + 2, own, np.ones(count), 3 * count))
    whole = scipy.sparse.vstack(blocks, "csr")
    height = whole.shape[0]
    firsts = np.arange(height - 3 * count, height, 3)
    logarithms = scipy.sparse.csr_array((np.ones(count), (firsts, np.arange(count))), (height, count))
    return _Layout(cones, whole, np.bincount(firsts + 1, minlength=height), logarithms)
