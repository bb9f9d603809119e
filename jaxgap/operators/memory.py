"""Private copies of the user's arrays that JAX adopts as they are on the CPU.

That is several times faster than JAX's own copy, as NumPy asks the system for huge pages.
"""

import math
from typing import Any

import jax
import numpy as np

from jaxgap.numerics.hints import takes_hints
from jaxgap.numerics.tree import Array

_ALIGNMENT = 64
_SMALL_BYTES = 2**23


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array at an address that XLA accepts."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def to_device(*arrays: np.ndarray) -> tuple[Array, ...]:
    """`arrays`, which nobody else holds, as concrete JAX arrays, even under a trace.

    Small ones stay in NumPy on the CPU: a compiled program adopts them sooner than `device_put` does.
    """
    if takes_hints() and sum(array.nbytes for array in arrays) <= _SMALL_BYTES:
        return arrays
    with jax.core.eval_context():
        return jax.device_put(arrays)


def copied(source: np.ndarray, dtype: Any) -> np.ndarray:
    array = aligned(source.shape, dtype)
    array[...] = source
    return array
