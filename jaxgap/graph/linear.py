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
from jaxgap.graph.values import Value, by_degree, everything, remembered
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

    def between(self, start: int, end: int) -> "Share":
        """The share of the entries from `start` up to `end`, as a value of their own."""
        own = self.take(np.flatnonzero((start <= self.cols) & (self.cols < end)))
        return own._replace(cols=own.cols - start)

    def of(self, number: Number) -> Number:
        """The entries of `number` that the share refers to."""
        whole = np.ndim(number.value) == 0 or self.cols is everything(len(number.value))
        return number if whole else number.take(self.cols)

    def __neg__(self) -> "Share":
        return self._replace(weights=-self.weights)

    def times(self, factor: Number) -> "Share":
        """The share with each weight multiplied by its own entry of `factor`, and without the zeros."""
        share = self._replace(weights=self.weights * factor)
        live = share.weights.live
        if np.all(live):
            return share
        return share.take(np.flatnonzero(np.broadcast_to(live, self.cols.shape)))


Rule = Callable[[Value, Share], list[tuple[Value, Share]] | None]


def whole(value: Value) -> Share:
    """The share that `value` has in itself."""
    return Share(everything(value.size), everything(value.size), ONE)


def _joined(shares: list[Share]) -> Share:
    """One share with the entries of several."""
    if len(shares) == 1:
        return shares[0]
    rows, cols, weights = zip(*shares, strict=True)
    return Share(np.concatenate(rows), np.concatenate(cols), join(list(weights), list(map(len, cols))))


def merged(shares: list[Share], size: int) -> Share:
    """One share of a value with `size` entries, in which no row and column come twice."""
    share = _joined(shares)
    if share.cols is everything(size):
        return share
    keys = share.rows * size + share.cols
    if np.all(keys[1:] > keys[:-1]):
        return share
    keys, targets = np.unique(keys, return_inverse=True)
    return Share(keys // size, keys % size, share.weights.add_up(targets, len(keys))).times(ONE)


def expand(value: Value, share: Share, rule: Rule) -> dict[Value, Share]:
    """Passes `share` back from `value` as far as `rule` takes it, and gives the shares of where it stopped.

    The latest value goes first, so each is visited once, when all of its uses have been.
    """
    pending = {value: [share]}
    queue = [(-value.order, value)]
    found = {}
    while queue:
        _, value = heapq.heappop(queue)
        shares = pending.pop(value)
        if not value.degree:  # One entry of a constant may stand for many, so its columns can't be merged.
            found[value] = _joined(shares)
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
    rule = _RULES.get(value.name) or _RULES.get(value.kind)
    return None if rule is None else rule(value, share)


def _product(value: Value, share: Share) -> list[tuple[Value, Share]]:
    """A product with a constant, or a quotient by one."""
    fixed, varying = by_degree(value.inputs)
    factor = share.of(fold(fixed))
    if value.name == "mul":
        return [(varying, share.times(factor))]
    return [(varying, share._replace(weights=share.weights / factor))]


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
    if has_fill(value):
        is_filled = np.any(moved(1) - places != 1)
    else:
        is_filled = np.isnan(places).any()
    return None if is_filled else places.astype(np.int64)


def _move(value: Value, share: Share) -> list[tuple[Value, Share]] | None:
    if (places := origins(value)) is None:
        return None
    moved = share._replace(cols=places[share.cols])
    operands = [(v, shape) for v, shape in zip(value.inputs, value.shapes, strict=True) if v.is_float]
    if len(operands) == 1:
        return [(operands[0][0], moved)]
    parts = []
    start = 0
    for source, shape in operands:
        end = start + math.prod(shape)
        parts.append((source, moved.between(start, end)))
        start = end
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
    if value.size == 1 and len(share.cols) == 1:  # The sum of a loss, whose terms then share one weight.
        rows = np.full(source.size, share.rows[0])
        return [(source, Share(rows, everything(source.size), share.weights.take(0)))]
    part = members(share, moves.reduction_targets(value), value.size)
    return None if part is None else [(source, part)]


def _scatter_add(value: Value, share: Share) -> list[tuple[Value, Share]] | None:
    start, index, updates = value.inputs
    if fold(index).traced:
        targets = None
    else:
        targets = moves.scatter_targets(value, np.asarray(fold(index).value))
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
    fixed, varying = _sides(value)
    shape = value.shapes[fixed]
    _, *tasks = value.shapes[varying] or (1,)
    is_on_first_axis = tuple(contracted[varying]) == (0,)
    has_rows_last = fixed == 1 and len(tasks) > 0  # V @ M would give the transpose of Mᵀ @ V.
    if batch[0] or len(shape) != 2 or not is_on_first_axis or has_rows_last:
        return None
    is_transposed = contracted[fixed][0] == 0
    return MatrixProduct(value.inputs[fixed], shape, is_transposed, value.inputs[varying], math.prod(tasks))


def _sides(product: Value) -> tuple[int, int]:
    """Which operand of a linear product is constant, and which varies."""
    return (1, 0) if product.inputs[0].degree else (0, 1)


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
    fixed, varying = _sides(value)
    matrix = Share(targets, places[varying], ONE).times(fold(value.inputs[fixed]).take(places[fixed]))
    part = through(share, matrix, value.size)
    return None if part is None else [(value.inputs[varying], part)]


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
    rows = places[:, 1 - contracted[0]]
    cols = places[:, contracted[0]]
    inside = np.flatnonzero((rows < value.size) & (cols < vector.size))
    part = through(share, Share(rows[inside], cols[inside], fold(data).take(inside)), value.size)
    return None if part is None else [(vector, part)]


_RULES: dict[str, Rule] = {
    "add": lambda value, share: [(source, share) for source in value.inputs],
    "add_any": lambda value, share: [(source, share) for source in value.inputs],
    "sub": lambda value, share: [(value.inputs[0], share), (value.inputs[1], -share)],
    "neg": lambda value, share: [(value.inputs[0], -share)],
    "mul": _product,
    "div": _product,
    "select_n": _select,
    "move": _move,
    "reduce_sum": _reduce_sum,
    "scatter-add": _scatter_add,
    "dot_general": _matrix_product,
    "bcoo_dot_general": _sparse_product,
}
