"""Private copies of the user's arrays that JAX adopts as they are on the CPU.

That is several times faster than JAX's own copy, as NumPy asks the system for huge pages.
"""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxgap.numerics.hints import is_on_cpu
from jaxgap.numerics.tree import Array, T

_ALIGNMENT = 64
_SMALL_BYTES = 2**23
BLOCK = 2**17
"""The entries to copy at a time, so that their squares are summed while they are in the cache."""
_ENTRIES_PER_THREAD = 2**20
_MOST_THREADS = min(os.cpu_count() or 1, 4)
"""More would only wait for the memory."""


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array at an address that XLA accepts."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def in_parts(work: Callable[[range], T], blocks: range, entries: int) -> list[T]:
    """`work` on consecutive parts of `blocks`, in threads if they hold many `entries` in all.

    It may overflow in silence, so the caller must check what it makes.
    """
    work = np.errstate(over="ignore", invalid="ignore")(work)
    count = min(_MOST_THREADS, entries // _ENTRIES_PER_THREAD)
    if count <= 1:
        return [work(blocks)]
    parts = [blocks[len(blocks) * i // count : len(blocks) * (i + 1) // count] for i in range(count)]
    with ThreadPoolExecutor(count - 1) as pool:
        others = pool.map(work, parts[1:])
        return [work(parts[0]), *others]


def to_device(*arrays: np.ndarray) -> tuple[Array, ...]:
    """`arrays`, which nobody else holds, as concrete JAX arrays, even under a trace.

    Small ones stay in NumPy on the CPU: a compiled program adopts them sooner than `device_put` does.
    """
    if is_on_cpu() and sum(array.nbytes for array in arrays) <= _SMALL_BYTES:
        return arrays
    with jax.core.eval_context():
        return jax.device_put(arrays)


def copied(source: np.ndarray, dtype: Any) -> np.ndarray:
    """An entry that is too large for the `dtype` becomes infinite."""
    array = aligned(source.shape, dtype)

    def fill(rows: range) -> None:
        array[rows.start : rows.stop] = source[rows.start : rows.stop]

    in_parts(fill, range(len(source)), source.size)
    return array
