"""The operations that only move entries, in NumPy. A rule takes an operation's parameters and its operands.

Indices out of range mean what they do to XLA: a window is pushed back inside, filled or dropped.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

Params = dict[str, Any]
_LARGE = 4096
"""Below so many entries a copy is quicker than a view."""


def _broadcast(params: Params, array: np.ndarray) -> np.ndarray:
    shape = params["shape"]
    if array.ndim:
        sizes = [1] * len(shape)
        for axis, size in zip(params["broadcast_dimensions"], array.shape, strict=True):
            sizes[axis] = size
        array = array.reshape(sizes)
    if math.prod(shape) >= _LARGE:
        return np.broadcast_to(array, shape)
    result = np.empty(shape, array.dtype)
    result[...] = array
    return result


def _reshape(params: Params, array: np.ndarray) -> np.ndarray:
    order = params["dimensions"]
    return (array if order is None else array.transpose(order)).reshape(params["new_sizes"])


def _slice(params: Params, array: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _window(shape: Sequence[int], sizes: Sequence[int], starts: Sequence[np.ndarray]) -> tuple[slice, ...]:
    window = []
    for length, size, start in zip(shape, sizes, starts, strict=True):
        first = min(max(int(start), 0), length - size)
        window.append(slice(first, first + size))
    return tuple(window)


def _dynamic_slice(params: Params, array: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    return array[_window(array.shape, params["slice_sizes"], starts)]


def _dynamic_update(_: Params, array: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = np.array(array)
    result[_window(array.shape, update.shape, starts)] = update
    return result


def _pad(params: Params, array: np.ndarray, fill: np.ndarray) -> np.ndarray:
    """Pads before, after and between the entries. Negative padding cuts entries off."""
    shape = []
    places = []
    kept = []
    for length, (before, after, between) in zip(array.shape, params["padding_config"], strict=True):
        start = max(before, 0)
        span = length + max(length - 1, 0) * between
        shape.append(start + span + max(after, 0))
        places.append(slice(start, start + span, between + 1))
        kept.append(slice(start - before, start + span + after))
    result = np.full(shape, fill)
    result[tuple(places)] = array
    return result[tuple(kept)]


class _Indexing(NamedTuple):
    """How a gather or a scatter reads its indices, whose last axis holds the starts of one window."""

    sizes: Sequence[int]
    indexed: Sequence[int]
    """The axes of the array that the starts are for."""
    dropped: Sequence[int]
    """The axes of the window, all of length 1, that the result lacks."""
    places: Sequence[int]
    """Where the result has the window's other axes."""
    batched: Sequence[tuple[int, int]]
    """An axis of the array and one of the indices that go in step."""


def _windows(array: np.ndarray, starts: np.ndarray, how: _Indexing) -> tuple[np.ndarray, np.ndarray]:
    """The windows at `starts`, pushed back inside the array, and for each entry whether it needed no push."""
    windows = np.lib.stride_tricks.sliding_window_view(array, tuple(how.sizes))
    batch = starts.shape[:-1]
    corner = [np.zeros(batch, int)] * array.ndim
    inside = np.ones(batch, bool)
    for axis, along in how.batched:
        corner[axis] = np.indices(batch)[along]
    for axis, start in zip(how.indexed, np.moveaxis(starts.astype(np.int64), -1, 0), strict=True):
        corner[axis] = np.clip(start, 0, windows.shape[axis] - 1)
        inside &= corner[axis] == start
    picked = np.asarray(windows[tuple(corner)]).reshape(*batch, *how.sizes)
    picked = picked.squeeze(tuple(len(batch) + axis for axis in how.dropped))
    picked = np.moveaxis(picked, range(len(batch), picked.ndim), how.places)
    return picked, np.broadcast_to(np.expand_dims(inside, tuple(how.places)), picked.shape)


def _gather(params: Params, array: np.ndarray, starts: np.ndarray) -> np.ndarray:
    dims = params["dimension_numbers"]
    is_lookup = array.ndim == 1 and dims.start_index_map == dims.collapsed_slice_dims == (0,)
    if is_lookup and params["mode"] != GatherScatterMode.FILL_OR_DROP:
        return array.take(starts[..., 0].astype(np.int64), mode="clip")
    how = _Indexing(
        params["slice_sizes"],
        dims.start_index_map,
        (*dims.collapsed_slice_dims, *dims.operand_batching_dims),
        dims.offset_dims,
        list(zip(dims.operand_batching_dims, dims.start_indices_batching_dims, strict=True)),
    )
    picked, inside = _windows(array, starts, how)
    if params["mode"] != GatherScatterMode.FILL_OR_DROP:
        return picked
    return np.where(inside, picked, np.asarray(params["fill_value"], array.dtype))


def scatter_targets(params: Params, shape: Sequence[int], starts: np.ndarray, updates: Sequence[int]) -> Any:
    """The flat position to which a scatter sends each of its updates; −1 for one that it drops."""
    dims = params["dimension_numbers"]
    dropped = (*dims.inserted_window_dims, *dims.operand_batching_dims)
    lengths = (updates[axis] for axis in dims.update_window_dims)
    how = _Indexing(
        [1 if axis in dropped else next(lengths) for axis in range(len(shape))],
        dims.scatter_dims_to_operand_dims,
        dropped,
        dims.update_window_dims,
        list(zip(dims.operand_batching_dims, dims.scatter_indices_batching_dims, strict=True)),
    )
    targets, inside = _windows(np.arange(math.prod(shape)).reshape(shape), starts, how)
    return (targets if params["mode"] == GatherScatterMode.CLIP else np.where(inside, targets, -1)).ravel()


def scatter(combine: Callable[[np.ndarray, np.ndarray, np.ndarray], Any]) -> Callable[..., np.ndarray]:
    """The rule of a scatter that does `combine(entries, positions, updates)` in place."""

    def rule(params: Params, array: np.ndarray, starts: np.ndarray, updates: np.ndarray) -> np.ndarray:
        targets, entries = scatter_targets(params, array.shape, starts, updates.shape), array.flatten()
        combine(entries, targets[targets >= 0], updates.ravel()[targets >= 0])
        return entries.reshape(array.shape)

    return rule


RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda params, *arrays: np.concatenate(arrays, params["dimension"]),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda params, array: np.flip(array, params["dimensions"]),
    "scatter": scatter(np.put),
    "slice": _slice,
    "split": lambda params, array: np.split(array, np.cumsum(params["sizes"])[:-1], params["axis"]),
    "squeeze": lambda params, array: array.squeeze(params["dimensions"]),
    "stack": lambda params, *arrays: np.stack(arrays, params["axis"]),
    "tile": lambda params, array: np.tile(array, params["reps"]),
    "transpose": lambda params, array: array.transpose(params["permutation"]),
    "unstack": lambda params, array: list(np.moveaxis(array, params["axis"], 0)),
}
