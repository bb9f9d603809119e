"""Linear operations, applied to the rows of their operands."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.conic.reader.builder import ONE, Refusal
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.matrix import Matrix, pick
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact, precisely
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.tree import Array, namespace, on_host, real
from jaxgap.reader import moves, numbers
from jaxgap.reader.graph import Value, evaluate, is_linear, remembered
from jaxgap.reader.linear import origins
from jaxgap.reader.numbers import Number, fold

RowsOf = Callable[[Value], Matrix]

_LARGEST_JACOBIAN = 2**25
_SOLVES = ("triangular_solve", "custom_linear_solve")


@remembered
def is_linear_step(value: Value) -> bool:
    """Whether `value` is affine in its inputs that vary. A straightened program's loops are."""
    if value.name in _SOLVES:
        return not any(v.degree for v in value.inputs[:-1])
    return (
        value.is_float
        and value.kind != "x"
        and (is_linear(value) or value.name in ("scan", "reduce_window_sum", "complex_part"))
    )


@remembered
def is_affine(value: Value) -> bool:
    """Whether `value` is affine in the params."""
    return value.degree <= 1 or (is_linear_step(value) and all(map(is_affine, value.inputs)))


def inexact(number: Number) -> Inexact:
    return Inexact(number.array(), 0.0 if number.within(0) else number.error())


def constant_rows(number: Number, height: int) -> Matrix:
    rows = np.flatnonzero(np.broadcast_to(number.live, height))
    return Matrix(rows, np.full(len(rows), ONE), pick(inexact(number), rows), height)


def spread(value: Value, height: int, rows_of: RowsOf) -> Matrix:
    """The rows of an operand; a constant of one entry stands for `height` of them."""
    return rows_of(value) if value.degree else constant_rows(fold(value), height)


def masked(rows: Matrix, mask: Array) -> Matrix:
    """`rows`, with zeros in those that the mask leaves out."""
    xp = namespace(mask)
    chosen = xp.broadcast_to(mask, rows.height)[rows.rows]
    return (
        rows.only(chosen)
        if xp is np
        else rows.holding(Inexact(*(xp.where(chosen, e, 0) for e in rows.entries)))
    )


def linear_rows(value: Value, rows_of: RowsOf) -> Matrix:
    """The rows of a linear step."""
    rule = _RULES.get(value.name, _RULES.get(value.kind))
    rows = None if rule is None else rule(value, rows_of)
    return _by_jacobian(value, rows_of) if rows is None else rows


def _sum(value: Value, rows_of: RowsOf) -> Matrix:
    a, b = (spread(v, value.size, rows_of) for v in value.inputs)
    return a - b if value.name == "sub" else a + b


def _multiple(value: Value, rows_of: RowsOf) -> Matrix:
    varying, fixed = value.inputs if value.inputs[0].degree else value.inputs[::-1]
    factor = fold(fixed) if value.name == "mul" else numbers.ONE / fold(fixed)
    return masked(rows_of(varying), factor.live).scaled(inexact(factor))


def _select(value: Value, rows_of: RowsOf) -> Matrix:
    which, rows = fold(value.inputs[0]).value, Matrix.zeros(value.size)
    for i, case in enumerate(value.inputs[1:]):
        if not on_host(which) or np.any(which == i):
            rows += masked(spread(case, value.size, rows_of), which == i)
    return rows


def _move(value: Value, rows_of: RowsOf) -> Matrix | None:
    if (places := origins(value)) is None:
        return None
    operands = zip(value.inputs, value.shapes, strict=True)
    return Matrix.stack([spread(v, math.prod(shape), rows_of) for v, shape in operands if v.is_float]).take(
        places
    )


def _scatter_add(value: Value, rows_of: RowsOf) -> Matrix | None:
    start, index, updates = value.inputs
    if fold(index).traced or (targets := moves.scatter_targets(value, np.asarray(fold(index).value))) is None:
        return None
    return spread(start, value.size, rows_of) + spread(updates, len(targets), rows_of).collect(
        targets, value.size
    )


def _cumsum(value: Value, rows_of: RowsOf) -> Matrix:
    lines = moves.running_lines(value)
    _check_size(value, value.size * lines.shape[-1])
    later, earlier = (lines[..., index].ravel() for index in np.tril_indices(lines.shape[-1]))
    return Matrix.of(later, earlier, Inexact(1.0, 0.0), value.size) @ rows_of(value.inputs[0])


def factors_of(value: Value) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each product that a `dot_general` takes: the entry of the result, and of each operand."""
    contracted, batch = value.step.params["dimension_numbers"]

    def places(side: int) -> np.ndarray:
        shape, inner, outer = value.shapes[side], list(contracted[side]), list(batch[side])
        free = [axis for axis in range(len(shape)) if axis not in inner + outer]
        index = np.arange(math.prod(shape)).reshape(shape).transpose(outer + free + inner)
        return index.reshape([math.prod(shape[axis] for axis in axes) for axes in (outer, free, inner)])

    left, right = np.broadcast_arrays(places(0)[:, :, None], places(1)[:, None])
    _check_size(value, left.size // 4)
    return np.arange(value.size).repeat(left.shape[-1]), left.ravel(), right.ravel()


def _matrix_product(value: Value, rows_of: RowsOf) -> Matrix:
    targets, *places = factors_of(value)
    side = int(bool(value.inputs[0].degree))
    number = fold(value.inputs[side])
    if not np.all(number.live):
        live = np.flatnonzero(np.broadcast_to(number.live, math.prod(value.shapes[side]))[places[side]])
        targets, places = targets[live], [index[live] for index in places]
    weights = Matrix.of(targets, places[1 - side], pick(inexact(number), places[side]), value.size)
    return weights @ rows_of(value.inputs[1 - side])


def _sparse_product(value: Value, rows_of: RowsOf) -> Matrix | None:
    """A BCOO matrix times a vector."""
    data, indices, vector = value.inputs
    (contracted, _), (batch, _) = value.step.params["dimension_numbers"]
    is_plain = len(value.shapes[0]) == len(value.shapes[2]) == 1 and value.shapes[1][1:] == (2,) and not batch
    if not is_plain or len(contracted) != 1 or data.degree or fold(indices).traced:
        return None
    places = np.asarray(fold(indices).value, int).reshape(-1, 2)
    rows, cols = places[:, 1 - contracted[0]], places[:, contracted[0]]
    inside = np.flatnonzero((rows < value.size) & (cols < vector.size))
    return Matrix.of(rows[inside], cols[inside], pick(inexact(fold(data)), inside), value.size) @ rows_of(
        vector
    )


def _by_jacobian(value: Value, rows_of: RowsOf) -> Matrix:
    """Any affine step, from its value and its derivative at zero."""
    varying = [v for v in dict.fromkeys(value.inputs) if v.degree]
    ends = np.cumsum([v.size for v in varying])
    _check_size(value, value.size * ends[-1])

    def step(t: Array) -> Array:
        return evaluate([value], dict(zip(varying, jnp.split(t, ends[:-1]), strict=True)))[0]

    program = Program(step, jax.ShapeDtypeStruct((int(ends[-1]),), real()))
    if on_host(program):
        with jax.core.eval_context():
            entries = Inexact(*map(np.asarray, _affine_map(program, np.zeros(ends[-1], real()))))
    else:
        entries = _affine_map(program, np.zeros(ends[-1], real()))
    rows, cols = np.indices((value.size, ends[-1] + 1)).reshape(2, -1)
    jacobian = Matrix(rows, cols, entries, value.size)
    return jacobian @ Matrix.stack([Matrix.selection(np.array([ONE])), *map(rows_of, varying)])


@compiled
@precisely
def _affine_map(program: Program, zeros: Array) -> Inexact:
    """The entries of [offset, Jacobian], row by row."""
    offset, jacobian = measured(lambda: (program(zeros), jax.jacfwd(program)(zeros)))
    return Inexact(*(jnp.column_stack(parts).ravel() for parts in zip(offset, jacobian, strict=True)))


def _check_size(value: Value, entries: int) -> None:
    if entries > _LARGEST_JACOBIAN:
        cause = f"A linear step has a dense matrix of {entries:,} entries, which is too large to store."
        raise Refusal(value, f"{cause} Write it with slices, or as a sparse matrix in `A` or `compose`.")


_RULES: dict[str, Callable[[Value, RowsOf], Matrix | None]] = {
    "add": _sum,
    "add_any": _sum,
    "sub": _sum,
    "neg": lambda value, rows_of: -rows_of(value.inputs[0]),
    "mul": _multiple,
    "div": _multiple,
    "select_n": _select,
    "move": _move,
    "reduce_sum": lambda value, rows_of: rows_of(value.inputs[0]).collect(
        moves.reduction_targets(value), value.size
    ),
    "scatter-add": _scatter_add,
    "cumsum": _cumsum,
    "dot_general": _matrix_product,
    "bcoo_dot_general": _sparse_product,
}
