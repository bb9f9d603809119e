"""The rows of each value: linear steps are multiplied out, sparsely, and atoms write their cones."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.atoms.builder import Builder, constant_rows, inexact, masked, ones, require_room
from jaxgap.atoms.smooth import Smooth
from jaxgap.graph import linear, moves
from jaxgap.graph.linear import Share
from jaxgap.graph.numbers import fold
from jaxgap.graph.values import Value, evaluate, everything
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.settings import precisely
from jaxgap.numerics.tree import Array, on_host, real
from jaxgap.operators import Identity, Operator
from jaxgap.reader.matching import Matching
from jaxgap.reader.reading import Reading

RowsOf = Callable[[Value], Matrix]


class Rows(Builder):
    """A builder for values of any number of graphs.

    A linear step that is known only as a function is stored as its dense Jacobian, and is refused if that
    has more than `most_entries`.
    """

    def __init__(self, size: int, most_entries: float):
        super().__init__(size)
        self.most_entries = most_entries
        self.known: dict[Value, Matrix] = {}
        self.matchings: dict[Value, Matching] = {}

    def of_function(self, reading: Reading, matching: Matching, argument: Matrix) -> Matrix:
        """The rows of a function's result, from those of its argument."""
        self.known[reading.graph.x] = argument
        self.matchings |= dict.fromkeys(matching.values, matching)
        return self.rows(reading.graph.output)

    def of_image(self, operator: Operator, argument: Matrix) -> Matrix:
        """The rows of the product with an operator."""
        if isinstance(operator, Identity):
            return argument
        height, size = operator.shape
        reading = Reading(Program(operator.apply, jax.ShapeDtypeStruct((size,), real())), size, "A")
        graph = reading.graph
        if not graph.output.degree:
            return self.rows(graph.output, height)
        if graph.output.degree > 1:  # It is known to be linear, though its steps do not show that.
            return self._by_jacobian(graph.output, [graph.x], lambda _: argument)
        return self.of_function(reading, reading.matching(), argument)

    def raw(self, value: Value) -> Matrix:
        pending = [value]
        while pending:  # Not by recursion, since an unrolled loop is a long chain.
            last = pending[-1]
            if last in self.known:
                pending.pop()
            elif unread := [v for v in self._operands(last) if v not in self.known]:
                pending += unread
            else:
                self.known[last] = self._read(last)
        return self.known[value]

    def _operands(self, value: Value) -> list[Value]:
        """Inputs whose rows are sure to be needed. A `where` may never choose one of its own."""
        atom = self.matchings[value].atoms.get(value)
        if value.name == "select_n" or not (atom is None or atom.is_polyhedral):
            return []
        return [v for v in value.inputs if v.degree and v.is_float]

    def _read(self, value: Value) -> Matrix:
        matching = self.matchings[value]
        if (atom := matching.atoms.get(value)) is not None:
            rows = atom.cones(self)
            return Smooth(value, matching).cones(self) if rows is None else rows
        rows = self.linear_rows(value, self.raw)
        # A sum is resolved before a traced factor can hide which of its weights are equal.
        return self.resolved(rows) if value.kind in ("sum", "product") else rows

    def linear_rows(self, value: Value, rows_of: RowsOf) -> Matrix:
        if value.name == "select_n":
            return _chosen(value, rows_of)
        if value.name == "cumsum":
            lines = moves.running_lines(value)
            require_room(value, value.size * lines.shape[-1])
            later, earlier = (lines[..., index].ravel() for index in np.tril_indices(lines.shape[-1]))
            return Matrix.of(later, earlier, Inexact(1.0, 0.0), value.size) @ rows_of(value.inputs[0])
        if value.name == "dot_general":
            require_room(value, linear.product_count(value) // 4)  # Its matrix may be mostly zeros.
        shares = linear.backwards(value, linear.whole(value))
        if shares is None:
            return self._by_jacobian(value, [v for v in dict.fromkeys(value.inputs) if v.degree], rows_of)
        parts = [_passed_on(value, source, share, rows_of) for source, share in shares]
        while len(parts) > 1:  # In pairs, so that a long concatenation is not copied for each of its parts.
            parts = [sum(parts[i + 1 : i + 2], parts[i]) for i in range(0, len(parts), 2)]
        return parts[0]

    def _by_jacobian(self, value: Value, varying: list[Value], rows_of: RowsOf) -> Matrix:
        """Any affine function of the values `varying`, from its value and its derivative at zero."""
        ends = np.cumsum([v.size for v in varying])
        require_room(value, value.size * ends[-1], self.most_entries)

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
        return jacobian @ Matrix.stack([ones(1), *map(rows_of, varying)])


def _passed_on(value: Value, source: Value, share: Share, rows_of: RowsOf) -> Matrix:
    """What an input that has this share in a linear step adds to the step's rows."""
    if not source.degree:
        entries = constant_rows(share.weights * share.of(fold(source)), len(share.cols))
    elif value.kind == "product":
        return Matrix.of(share.rows, share.cols, inexact(share.weights), value.size) @ rows_of(source)
    else:
        entries = rows_of(source)
        if share.cols is not everything(source.size):
            entries = entries.take(share.cols)
        entries = entries.scaled(inexact(share.weights))
    if share.rows is everything(value.size):
        return entries
    return entries.collect(share.rows, value.size)


def _chosen(value: Value, rows_of: RowsOf) -> Matrix:
    """By masks, since a weight of zero would not silence an infinite entry."""
    which = fold(value.inputs[0]).value
    rows = Matrix.zeros(value.size)
    for i, case in enumerate(value.inputs[1:]):
        if not on_host(which) or np.any(which == i):
            own = rows_of(case) if case.degree else constant_rows(fold(case), value.size)
            rows += masked(own, which == i)
    return rows


@compiled
@precisely
def _affine_map(program: Program, zeros: Array) -> Inexact:
    """The entries of [offset, Jacobian], row by row."""

    def column(direction: Array) -> Inexact:
        # One at a time, so that a loop has few states, whose errors are then held in an ellipsoid.
        return measured(lambda d: jax.jvp(program, (zeros,), (d,))[1], Inexact.exact(direction))

    offset = measured(lambda: program(zeros))
    jacobian = jax.vmap(column, out_axes=1)(jnp.eye(len(zeros), dtype=zeros.dtype))
    return Inexact(*(jnp.column_stack(parts).ravel() for parts in zip(offset, jacobian, strict=True)))
