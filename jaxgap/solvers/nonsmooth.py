"""The default solver for a non-smooth f."""

from typing import Any, Self

import numpy as np

from jaxgap.forms.protocols import Blockwise
from jaxgap.model import Model
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.tree import Array, PyTree, is_staging, is_traced
from jaxgap.solvers.base import Solver
from jaxgap.solvers.primal_dual import PrimalDual
from jaxgap.solvers.primal_recovery import has_primal_recovery
from jaxgap.solvers.sdca import SDCA, State
from jaxgap.solvers.separable_interior_point import SeparableInteriorPoint

_LARGEST_FACTOR = 4000
"""The side of the largest matrix that the interior point method may factor."""
_CHEAP_STEP = 40
"""In passes over A: with steps this cheap the interior point method is worth starting with."""
_NEWTON_STEPS = 40


class SDCAThenInteriorPoint(SDCA):
    """`SDCA`, until it has taken as long as the interior point method would, which then starts afresh."""

    def __init__(self, patience: float):
        super().__init__()
        self.patience = np.int32(min(patience, 2**30))

    def needs_resize(self, state: State) -> Array:
        return state.epoch >= self.patience

    def resize(self, model: Model, state: State) -> tuple[Self, PyTree]:
        x = self.params(model, state)
        solver: Any = SeparableInteriorPoint().prepare(model, x)
        return solver, _start(solver, model, x, state.w)


_start = compiled(SeparableInteriorPoint.init)


def nonsmooth_solver(model: Model) -> Solver:
    """A method for form (B) where g is strongly convex and f separable, and else PDHG."""
    if not has_primal_recovery(model.g) or Blockwise.of(model.f).scalars() is None:
        return PrimalDual()
    side, length = sorted(model.A.shape)
    if model.f.as_piecewise() is None or model.g.as_piecewise() is None or side > _LARGEST_FACTOR:
        return SDCA()
    # A dense product does about 30 multiplications in the time that a scalar loop takes for one.
    stored = model.A.stored
    sparse = 2 * stored < side * length
    passes = (stored**2 / (2 * length) / (1 if sparse else 15) + side**3 / 100) / stored
    # Under jit the loop can't change its method on the way, so it takes the one that is sure to finish.
    if is_staging() or is_traced(model):
        return SeparableInteriorPoint() if side <= _LARGEST_FACTOR / 4 else SDCA()
    if not sparse and passes <= _CHEAP_STEP:
        return SeparableInteriorPoint()
    return SDCAThenInteriorPoint(_NEWTON_STEPS * (5 + passes / 2))
