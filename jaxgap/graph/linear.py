"""What each linear step does, as the shares that its inputs have in its entries.

Passing shares backwards writes a value as a combination of earlier ones. The shares of a whole step are its
matrices, by which the cone program passes rows forwards.
"""

import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgap.graph import moves
from jaxgap.graph.numbers import ONE, ZERO, Number, choose, fold, join
from jaxgap.graph.values import Value, everything, remembered
from jaxgap.numerics.segments import ranges
from jaxgap.numerics.tree import Array

_LARGEST_JOIN = 2**24


class Share(NamedTuple):
    """Entry `cols[k]` of some value, times `weights[k]`, adds to entry `rows[k]` of the result."""

    rows: np.ndarray
    cols: np.ndarray
    weights: Number

    def take(self, index: Array) -> "Share":
        return Share(self.rows[index], self.cols[index], self.weights.take(index))

    def of(self, number: Number) -> Number:
        """The entries of `number` that the share refers to."""
        whole = np.ndim(number.value) == 0 or self.cols is everything(len(number.value))
        return number if whole else number.take(self.cols)

    def times(self, factor: Number) -> "Share":
        """The share with each weight multiplied by its own entry of `factor`, and without the zeros."""
        share = self._replace(weights=self.weights * factor)
        live = share.weights.live
        return share if np.all(live) else share.take(np.flatnonzero(np.broadcast_to(live, self.cols.shape)))


Rule = Callable[[Value, Share], list[tuple[Value, Share]] | None]


def whole(value: Value) -> Share:
    """The share that `value` has in itself."""
    return Share(everything(value.size), everything(value.size), ONE)


def merged(shares: list[Share], size: int) -> Share:
    """One share of a value with `size` entries, in which no row and column come twice."""
    rows, cols, weights = shares[0]
    if len(shares) > 1:
        rows, cols = (np.concatenate([share[part] for share in shares]) for part in (0, 1))
        weights = join([share.weights for share in shares], [len(share.cols) for share in shares])
    if cols is everything(size):
        return Share(rows, cols, weights)
    keys = rows * size + cols
    if np.all(keys[1:] > keys[:-1]):
        return Share(rows, cols, weights)
    keys, targets = np.unique(keys, return_inverse=True)
    return Share(keys // size, keys % size, weights.add_up(targets, len(keys))).times(ONE)


def expand(value: Value, share: Share, rule: Rule) -> dict[Value, Share]:
    """Passes `share` back from `value` as far as `rule` takes it; each value is visited once."""
    pending, queue, found = {value: [share]}, [(-value.order, value)], {}
    while queue:
        value = heapq.heappop(queue)[1]
        shares = pending.pop(value)
        if not value.degree:
            rows, cols = (np.concatenate([share[i] for share in shares]) for i in (0, 1))
            found[value] = Share(rows, cols, _weights(shares))
            continue
        share = merged(shares, value.size)
        if (earlier := rule(value, share)) is None:
            found[value] = share
        for source, part in earlier or ():
            if len(part.cols):
                if source not in pending:
                    heapq.heappush(queue, (-source.order, source))
                pending.setdefault(source, []).append(part)
    return {value: share for value, share in found.items() if len(share.cols)}


def _weights(shares: list[Share]) -> Number:
    return (
        shares[0].weights
        if len(shares) == 1
        else join([s.weights for s in shares], [len(s.cols) for s in shares])
    )


def constant_part(shares: dict[Value, Share], size: int) -> Number:
    """What the constants among `shares` add to each of `size` rows."""
    total = ZERO
    for value, share in shares.items():
        if not value.degree and not (number := fold(value)).is_zero:
            terms = share.weights * share.of(number)
            total += terms if share.rows is everything(size) else terms.add_up(share.rows, size)
    return total.take(0) if size == 1 else total


def backwards(value: Value, share: Share) -> list[tuple[Value, Share]] | None:
    """The shares of the inputs of a linear primitive; None where they can't be told."""
    if not value.is_linear:
        return None
    return _RULES.get(value.name, _RULES.get(value.kind, lambda *_: None))(value, share)


def _product(value: Value, share: Share) -> list[tuple[Value, Share]]:
    varying, fixed = value.inputs if value.inputs[0].degree else value.inputs[::-1]
    factor = share.of(fold(fixed))
    return [
        (
            varying,
            share.times(factor) if value.name == "mul" else share._replace(weights=share.weights / factor),
        )
    ]


def _select(value: Value, share: Share) -> list[tuple[Value, Share]]:
    which = share.of(fold(value.inputs[0])).value
    return [(case, share.times(choose(which == i, ONE, ZERO))) for i, case in enumerate(value.inputs[1:])]


def has_fill(value: Value) -> bool:
    """Whether an index out of bounds gives a number, where by default it gives NaN."""
    fill = value.step.params.get("fill_value")
    return fill is not None and not np.isnan(fill)


@remembered
def origins(value: Value) -> np.ndarray | None:
    """Where each entry of a move is from, among the entries of its float operands; None if unknown."""
    sizes = [math.prod(shape) * v.is_float for v, shape in zip(value.inputs, value.shapes, strict=True)]
    has_unknown_index = any(not v.is_float and (v.degree or fold(v).traced) for v in value.inputs)
    if has_unknown_index or sum(sizes) >= 2 ** np.finfo(value.dtype).nmant:
        return None

    def moved(first: int) -> np.ndarray:
        numbers = np.split(np.arange(first, first + sum(sizes), dtype=value.dtype), np.cumsum(sizes)[:-1])
        operands = [
            own if v.is_float else fold(v).value for v, own in zip(value.inputs, numbers, strict=True)
        ]
        return moves.move(value, operands).ravel()

    # An entry that is filled in, for an index out of bounds, does not follow the numbering.
    places = moved(0)
    is_filled = np.any(moved(1) - places != 1) if has_fill(value) else np.isnan(places).any()
    return None if is_filled else places.astype(np.int64)


def _move(value: Value, share: Share) -> list[tuple[Value, Share]] | None:
    if (places := origins(value)) is None:
        return None
    moved, parts, start = share._replace(cols=places[share.cols]), [], 0
    operands = [
        (v, math.prod(shape)) for v, shape in zip(value.inputs, value.shapes, strict=True) if v.is_float
    ]
    if len(operands) == 1:
        return [(operands[0][0], moved)]
    for source, size in operands:
        own = moved.take(np.flatnonzero((start <= moved.cols) & (moved.cols < start + size)))
        parts.append((source, own._replace(cols=own.cols - start)))
        start += size
    return parts


def members(share: Share, targets: np.ndarray, size: int) -> Share | None:
    """The share of the entries that are collected at `targets`, from that of the `size` collections."""
    if share.cols is everything(size):
        return Share(share.rows[targets], everything(len(targets)), share.weights.take(targets))
    counts = np.bincount(targets, minlength=size)
    lengths = counts[share.cols]
    if lengths.sum() > _LARGEST_JOIN:
        return None
    places = ranges((np.cumsum(counts) - counts)[share.cols], lengths)
    repeated = share.take(np.repeat(np.arange(len(lengths)), lengths))
    return repeated._replace(cols=np.argsort(targets, kind="stable")[places])


def _reduce_sum(value: Value, share: Share) -> list[tuple[Value, Share]] | None:
    (source,) = value.inputs
    if value.size == 1 and len(share.cols) == 1:
        return [
            (
                source,
                Share(np.full(source.size, share.rows[0]), everything(source.size), share.weights.take(0)),
            )
        ]
    part = members(share, moves.reduction_targets(value), value.size)
    return None if part is None else [(source, part)]


def _scatter_add(value: Value, share: Share) -> list[tuple[Value, Share]] | None:
    start, index, updates = value.inputs
    targets = None if fold(index).traced else moves.scatter_targets(value, np.asarray(fold(index).value))
    part = None if targets is None else members(share, targets, value.size)
    return None if part is None else [(start, share), (updates, part)]


class MatrixProduct(NamedTuple):
    """A `dot_general` as `matrix` of `shape`, or its transpose, times `operand` with `tasks` columns."""

    matrix: Value
    shape: tuple[int, int]
    transposed: bool
    operand: Value
    tasks: int


@remembered
def product_of(value: Value) -> MatrixProduct | None:
    """`value` as M @ v or v @ M for a vector v, or as M @ V for a matrix V."""
    if value.name != "dot_general" or not value.is_linear:
        return None
    contracted, batch = value.step.params["dimension_numbers"]
    side = int(bool(value.inputs[0].degree))
    shape, other = value.shapes[side], value.shapes[1 - side]
    if batch[0] or len(shape) != 2 or tuple(contracted[1 - side]) != (0,) or (side and len(other) > 1):
        return None
    return MatrixProduct(
        value.inputs[side], shape, contracted[side][0] == 0, value.inputs[1 - side], math.prod(other[1:])
    )


def factors_of(value: Value) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each product that a `dot_general` takes: the entry of the result, and of each operand."""
    contracted, batch = value.step.params["dimension_numbers"]

    def places(side: int) -> np.ndarray:
        shape, inner, outer = value.shapes[side], list(contracted[side]), list(batch[side])
        free = [axis for axis in range(len(shape)) if axis not in inner + outer]
        index = np.arange(math.prod(shape)).reshape(shape).transpose(outer + free + inner)
        return index.reshape([math.prod(shape[axis] for axis in axes) for axes in (outer, free, inner)])

    left, right = np.broadcast_arrays(places(0)[:, :, None], places(1)[:, None])
    return np.arange(value.size).repeat(left.shape[-1]), left.ravel(), right.ravel()


def product_count(value: Value) -> int:
    """How many products a `dot_general` takes."""
    contracted = value.step.params["dimension_numbers"][0][0]
    return value.size * math.prod(value.shapes[0][axis] for axis in contracted)


def through(share: Share, matrix: Share, size: int) -> Share | None:
    """The share of an input, from that of a result of `size` entries in which the input has `matrix`."""
    if share.rows is share.cols is everything(size) and share.weights is ONE:
        return matrix
    part = members(share, matrix.rows, size)
    if part is None:
        return None
    return part._replace(cols=matrix.cols[part.cols]).times(part.of(matrix.weights))


def _matrix_product(value: Value, share: Share) -> list[tuple[Value, Share]] | None:
    is_whole = share.weights is ONE and share.rows is share.cols
    if product_count(value) > _LARGEST_JOIN and not is_whole:
        return None
    targets, *places = factors_of(value)
    fixed = int(bool(value.inputs[0].degree))
    matrix = Share(targets, places[1 - fixed], ONE).times(fold(value.inputs[fixed]).take(places[fixed]))
    part = through(share, matrix, value.size)
    return None if part is None else [(value.inputs[1 - fixed], part)]


def _sparse_product(value: Value, share: Share) -> list[tuple[Value, Share]] | None:
    """A BCOO matrix times a vector."""
    data, indices, vector = value.inputs
    (contracted, _), (batch, _) = value.step.params["dimension_numbers"]
    is_plain = len(value.shapes[0]) == len(value.shapes[2]) == 1 and value.shapes[1][1:] == (2,) and not batch
    if not is_plain or len(contracted) != 1 or data.degree or fold(indices).traced:
        return None
    places = np.asarray(fold(indices).value, int).reshape(-1, 2)
    if np.any(places < 0):  # They count from the end, which JAX's own derivative knows.
        return None
    rows, cols = places[:, 1 - contracted[0]], places[:, contracted[0]]
    inside = np.flatnonzero((rows < value.size) & (cols < vector.size))
    part = through(share, Share(rows[inside], cols[inside], fold(data).take(inside)), value.size)
    return None if part is None else [(vector, part)]


_RULES: dict[str, Rule] = {
    "add": lambda value, share: [(source, share) for source in value.inputs],
    "add_any": lambda value, share: [(source, share) for source in value.inputs],
    "sub": lambda value, share: [
        (value.inputs[0], share),
        (value.inputs[1], share._replace(weights=-share.weights)),
    ],
    "neg": lambda value, share: [(value.inputs[0], share._replace(weights=-share.weights))],
    "mul": _product,
    "div": _product,
    "select_n": _select,
    "move": _move,
    "reduce_sum": _reduce_sum,
    "scatter-add": _scatter_add,
    "dot_general": _matrix_product,
    "bcoo_dot_general": _sparse_product,
}
