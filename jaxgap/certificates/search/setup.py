"""The one-off part of a certificate: the free block and the anchor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.certificates import redundancy
from jaxgap.certificates.search import anchor
from jaxgap.certificates.search.free import FreeColumns, are_intercepts, dependent, free_columns
from jaxgap.model import Model
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.settings import precisely
from jaxgap.numerics.tree import Array, constant, is_traced, real
from jaxgap.proof.fenchel.bound import Anchor

_SMALL = 2**20
"""With so few entries in A, a program of its own for one free column costs more than it spares."""


class Setup(NamedTuple):
    """What every certificate of one model shares. It is derived from the leaves, and is never one of them."""

    block: FreeColumns | None
    anchor: Anchor
    redundancy_holds: Array
    dependent: Array


@precisely
def quick_setup(model: Model, x: Array) -> Setup:
    """The set-up that needs no descent on the whole problem."""
    block = free_columns(model)
    found = anchor.from_loss(model, block, x)
    return Setup(block, found, redundancy.holds(model), dependent(block, model.A))


_quick_setup = compiled(quick_setup)


@compiled
@precisely
def _deepen(model: Model, x: Array, setup: Setup) -> Setup:
    return setup._replace(anchor=anchor.from_weaker_penalty(model, setup.block, x, setup.anchor))


def _found(setup: Setup) -> bool:
    """Whether the anchor is known to be feasible; under a trace it is not known."""
    parts = (setup.anchor.cut.offset, setup.anchor.conjugate_bound)
    return not is_traced(parts) and all(np.isfinite(np.asarray(part)) for part in parts)


def _compute(model: Model, x: Array) -> Setup:
    setup = _quick_setup(model, x)
    enough = model.f.bounded_below or _found(setup)
    hopeless = setup.block is not None and not setup.block.cancellable
    # The bottom of f has w ≈ 0, which is an anchor only if zero is inside dom g*.
    if hopeless or (model.g.coercive and enough):
        return setup
    return _deepen(model, x, setup)


def set_up(model: Model, x: Array) -> Setup | None:
    """The model's set-up, or None where it is so small that each certificate does it afresh.

    It is kept on a concrete model, even under a trace, in an attribute that flattening drops: a model with
    other leaves can't inherit it. `x` is used only if f is infinite at zero.
    """
    f = model.f
    g = model.g
    is_anchored_at_zero = f.bounded_below and g.coercive
    free = g.free()
    is_light = free.dimension == 0 or are_intercepts(model.A, free.first)
    is_light |= free.dimension == 1 and model.A.stored <= _SMALL
    if is_anchored_at_zero and is_light and f.closed_form and g.closed_form:
        return None
    if is_traced(model):
        return _compute(constant(model), constant(x))
    setup, is_final = model._setup
    if setup is None or not (is_final or is_traced(x)):
        with jax.core.eval_context():
            setup = _compute(model, np.zeros(x.shape, real()) if is_traced(x) else x)
            # A failed search is repeated only if another x could help.
            is_final = _found(setup) or bool(jnp.isfinite(f.value(jnp.zeros(f.size))))
        model._setup = (setup, is_final)
    if is_final or not is_traced(x):
        return setup
    return _compute(model, constant(x))
