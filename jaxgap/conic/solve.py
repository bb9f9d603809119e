"""A run on concrete or on traced numbers, and the derivatives of its result."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.conic import interior_point
from jaxgap.conic.arrays import Arrays, PrimalDualPoint
from jaxgap.conic.domains import within_domains
from jaxgap.conic.model import ConicModel
from jaxgap.conic.run import ConicRun, Outcome, Target
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.rounding import precisely
from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array, on_host
from jaxgap.proof.conic.program import ConeProgram

MAX_STEPS = 200


def outcome_of(model: ConicModel, tol: Array, rtol: Array, budget: Array, null_share: Array = 1.0) -> Outcome:
    """Solves a model without derivatives, until the gap meets a tolerance or the objective is zero.

    What counts as zero is the `null_share` of the model's own level.
    """
    if not on_host(model, tol, rtol, budget):
        return _traced(model, tol, rtol, budget, null_share)
    with jax.core.eval_context(), np.errstate(all="ignore"):
        return _run(*jax.tree.map(np.asarray, (model, tol, rtol, budget, null_share)))


@precisely
def _run(model: ConicModel, tol: Array, rtol: Array, budget: Array, null_share: Array) -> Outcome:
    target = Target(tol, rtol, null_share * model.zero_level())
    return within_domains(model, ConicRun(model, target, budget).outcome())


_traced = compiled(_run)


@jax.custom_jvp
def as_central(program: ConeProgram, point: PrimalDualPoint) -> PrimalDualPoint:
    """`point`, known to be on the central path near its end, with the derivative of that path's point."""
    return point


@as_central.defjvp
@own_rules
def _central_jvp(primals: tuple, tangents: tuple) -> tuple[PrimalDualPoint, PrimalDualPoint]:
    point = as_central(*primals)
    return point, _motion(primals[0], point, tangents[0])


@jax.jit
@precisely
def _motion(program: ConeProgram, point: PrimalDualPoint, change: ConeProgram) -> PrimalDualPoint:
    """The Newton step that a change of the program calls for."""
    arrays = Arrays(program)
    newton = interior_point.factored(arrays, point, arrays.at(point))
    still = point._replace(s=0 * point.s, y=0 * point.y)

    def step(program: ConeProgram) -> PrimalDualPoint:
        changed = Arrays(program)
        aim = interior_point.aim_for(newton, changed.log_weights, still)
        move = interior_point.direction(newton, point, changed.at(point), aim, refinements=1)
        return move._replace(z=[argument(point.v + move.v) for argument in changed.arguments])

    return jax.tree.map(
        lambda part, like: jnp.asarray(part, like.dtype), jax.jvp(step, (program,), (change,))[1], point
    )


@jax.jit
@precisely
def lagrangian(program: ConeProgram, point: PrimalDualPoint) -> Array:
    """Its derivative in the program is that of the minimum."""
    arrays = Arrays(program)
    at = arrays.at(point)
    return (
        at.objective
        - point.y @ (at.rows - point.s)
        - arrays.log_weights @ interior_point.log_dets(arrays, point.s)
    )


@jax.custom_jvp
def with_slope_of(value: Array, other: Array) -> Array:
    """`value`, with the derivative of `other`."""
    return value


@with_slope_of.defjvp
def _slope_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = jnp.asarray(with_slope_of(*primals))
    return value, tangents[1].astype(value.dtype)
