"""Certificates by the general route: the bound of one solve of the cone program serves every point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.conic.costs import DEAR_STEP, step_cost
from jaxgap.conic.model import ConicModel
from jaxgap.conic.outcome import Outcome
from jaxgap.conic.request import Request
from jaxgap.conic.solve import MAX_STEPS, Twin, outcome_of
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Array, constant, is_traced, real
from jaxgap.proof.gap import Bound, Findings
from jaxgap.proof.objective import with_violations
from jaxgap.status import Premises, Status


class ByCones(NamedTuple):
    """Stands in for a `Setup`: a cone program and its solve, by which any iterates are judged."""

    model: ConicModel
    outcome: Outcome

    def premises(self) -> Premises:
        return self.outcome.premises(self.model)


def if_affordable(model: ConicModel | None) -> ConicModel | None:
    """A problem's cone program, unless it is too dear to solve for one certificate."""
    if model is None:
        return None
    if not step_cost(constant(model.program)).is_within(DEAR_STEP):
        return None
    return model


def solved(model: ConicModel, twin: Twin = lambda: None) -> ByCones:
    """`model` with a tight solve, which a concrete model keeps."""
    if model._solved is not None:
        return ByCones(model, model._solved)
    outcome = outcome_of(model, Request(0.0, 1e-7 if real() == np.float64 else 1e-5, MAX_STEPS), twin)
    if not is_traced(model, outcome):
        model._solved = outcome
    return ByCones(constant(model), outcome)


def by_cones(setup: ByCones, gradient: Array, x: Array) -> Findings:
    """Returns the user's objective at `x`, beside the solve's bound.

    The `gradient` of f at Ax stands in for the dual point, if the solve gives none.
    """
    model, outcome = setup
    value, violations, *_ = jax.tree.map(lambda part: part[0], model.evaluate(x[None]))
    objective = with_violations(value, model.charge(outcome.multipliers, violations))
    has_no_minimum = (outcome.code == Status.UNBOUNDED) | (outcome.code == Status.NO_FEASIBLE_POINT)
    obstacle = jnp.where(has_no_minimum, outcome.code, Status.CERTIFIED).astype(jnp.int32)
    slope = outcome.shift_slope
    w = jnp.pad(slope, (0, len(gradient) - len(slope))) if len(slope) else gradient
    bound = Bound(jnp.asarray(outcome.bound, x.dtype), Inexact.exact(w.astype(x.dtype)))
    return Findings(objective, bound, objective.error, obstacle, outcome.code == Status.CONTRADICTED)
