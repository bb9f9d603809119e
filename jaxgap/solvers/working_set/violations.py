"""One pass over all the columns: how far the point is from optimal, and which blocks matter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Curvature
from jaxgap.model import Model
from jaxgap.numerics.rounding import eps, finite
from jaxgap.numerics.tree import Array
from jaxgap.solvers.working_set.newton import Iterate
from jaxgap.solvers.working_set.penalties import as_blocks


class Violations(NamedTuple):
    """`active` blocks are off their kinks. A positive `urge` is a violation; a negative one a near miss."""

    objective: Array
    gap: Array
    active: Array
    urge: Array
    support: Array
    """The number of coordinates in active blocks."""
    demand: Array
    """The number of coordinates in blocks that are active or violated."""


def squared_norms(model: Model) -> Array:
    """The columns' squared norms, with a positive stand-in for a zero column."""
    squares = model.A.norms() ** 2
    return jnp.where(squares > 0, squares, 1)


def kkt_violations(model: Model, at: Iterate) -> Violations:
    return _violations(model.g, squared_norms(model), at._replace(z=None, w=None))


@jax.jit
def _violations(form: Form, squares: Array, at: Iterate) -> Violations:
    """It sees neither f nor the rows, so that one tracing serves them all."""
    g = as_blocks(form)
    x = at.x
    gradient = at.gradient
    step = 1 / ((at.curvature + at.damping) * g.shared(squares))
    ahead = x - step * gradient
    p = g.prox(ahead, step)

    def length(v: Array) -> Array:
        return jnp.sqrt(g.by_block(v * v))

    violation = length((x - p) / step)
    norms = jnp.sqrt(g.by_block(squares))
    slope = jnp.where(jnp.abs(ahead - p) > 4 * eps() * jnp.abs(ahead), (ahead - p) / step, 0)
    active = g.by_block(1.0 * g.face(x, gradient, step).free) > 0
    sizes = g.by_block(jnp.ones_like(x))

    # A block is nearly violated if twice its gradient would move it.
    nearness = length((x - g.prox(x - 2 * step * gradient, step)) / step)
    urge = jnp.where(violation > 0, violation / norms, finite(nearness / length(gradient)) - 2)

    # The certificate shrinks the gradient until every block is feasible, after it has cancelled the slopes of
    # the unpenalised blocks, which may move any other slope by as much relative to its column.
    strength = length(slope)
    excess = violation + norms * jnp.where(strength == 0, violation / norms, 0).max()
    shrinkage = jnp.where((strength > 0) & ((violation > 0) | active), excess / (strength + excess), 0).max()
    penalty = form.value(x)
    first_order = shrinkage * jnp.minimum(jnp.abs(slope * x).sum(), jnp.abs(penalty))
    first_order += jnp.where(strength > 0, violation * length(x), 0).sum()
    strongly = jnp.sum(violation**2) / Curvature.of(form).strong_convexity()
    gap = jnp.fmin(first_order, strongly) + jnp.sum((x - p) ** 2 / step)
    support, demand = (
        jnp.where(jnp.stack([active, active | (violation > 0)]), sizes, 0).sum(axis=1).astype(jnp.int32)
    )
    return Violations(at.value + penalty, gap, active, urge, support, demand)
