"""Primitives that only move entries, in NumPy: applied to positions, they tell where each entry is from."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxgap.graph.values import Value, shaped
from jaxgap.numerics import moves


def move(value: Value, operands: Sequence[np.ndarray]) -> np.ndarray:
    """The step of `value` on flat concrete operands. It may be a view, and keeps its shape."""
    arrays = [shaped(np.asarray(a), shape, np) for a, shape in zip(operands, value.shapes, strict=True)]
    if value.name in moves.RULES and value.name not in ("split", "unstack") and all(a.size for a in arrays):
        return moves.RULES[value.name](value.step.params, *arrays)
    with jax.core.eval_context():
        return np.asarray(value.step.call(*arrays))


def scatter_targets(value: Value, starts: np.ndarray) -> np.ndarray | None:
    """The position to which a scatter sends each of its updates; None if it drops some."""
    shape, index_shape, updates = value.shapes
    targets = moves.scatter_targets(value.step.params, shape, shaped(starts, index_shape, np), updates)
    return targets if targets.size and targets.min() >= 0 else None


def reduction_targets(value: Value) -> np.ndarray:
    """The position to which a reduction sends each entry of its operand."""
    (shape,) = value.shapes
    axes = value.step.params["axes"]
    kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
    return np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), shape).ravel()


def running_lines(value: Value) -> np.ndarray:
    """The positions of a running sum or maximum, in the order of its run along the last axis."""
    lines = np.moveaxis(np.arange(value.size).reshape(value.shapes[0]), value.step.params["axis"], -1)
    return lines[..., ::-1] if value.step.params["reverse"] else lines
