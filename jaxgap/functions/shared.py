"""Forms that hold none of the user's numbers, and so are built once for each size and dtype."""

import functools
from typing import Any

import numpy as np

from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.numerics.tree import real


def shared_piecewise(size: int, **numbers: float) -> PiecewiseQuadratic:
    """`PiecewiseQuadratic(size, **numbers)`, which the caller must not change in place."""
    return _built(real(), size, **numbers)


@functools.lru_cache(192)
def _built(_dtype: np.dtype, size: int, **numbers: Any) -> PiecewiseQuadratic:
    return PiecewiseQuadratic(size, **numbers)
