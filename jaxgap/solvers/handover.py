"""SDCA that hands over to an interior-point method when it is slow."""

from typing import Self

import numpy as np

from jaxgap.model import Model
from jaxgap.numerics.tree import Array, PyTree
from jaxgap.solvers.base import handed_to
from jaxgap.solvers.sdca import SDCA, State
from jaxgap.solvers.separable_interior_point import SeparableInteriorPoint


class SDCAThenInteriorPoint(SDCA):
    """`SDCA`, until it has taken as long as the interior point method would, which then starts afresh."""

    def __init__(self, patience: float):
        super().__init__()
        self.patience = np.int32(min(patience, 2**30))

    def needs_resize(self, state: State) -> Array:
        return state.epoch >= self.patience

    def resize(self, model: Model, state: State) -> tuple[Self, PyTree]:
        x = self.params(model, state)
        return handed_to(SeparableInteriorPoint().prepare(model, x), model, x, state.w)
