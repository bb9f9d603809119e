"""Private copies of the user's arrays that JAX adopts as they are on the CPU.

That is several times faster than JAX's own copy, as NumPy asks the system for huge pages.
"""

import math
from typing import Any

import jax
import numpy as np

from jaxgap.numerics.tree import PyTree

_ALIGNMENT = 64


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array at an address that XLA accepts."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def to_device(arrays: PyTree) -> PyTree:
    """`arrays`, which nobody else holds, as concrete JAX arrays, even under a trace."""
    with jax.core.eval_context():
        return jax.device_put(arrays)


def copied(source: np.ndarray, dtype: Any) -> np.ndarray:
    array = aligned(source.shape, dtype)
    array[...] = source
    return array
