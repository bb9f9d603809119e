"""The columns and the cones of a program under construction."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

import numpy as np

from jaxgap.graph.numbers import Number, fold
from jaxgap.graph.values import Refusal, Value
from jaxgap.numerics.inputs import MEMORY_REMEDY, memory_limit
from jaxgap.numerics.matrix import Matrix, pick
from jaxgap.numerics.rounding import Inexact, eps
from jaxgap.numerics.tree import Array, namespace, on_host
from jaxgap.proof.conic.program import Domain
from jaxgap.status import TO_MAXIMISE

ONE = 0
"""The column of the constant term. The params follow it."""

_MOST_SUMS = 2000
_BYTES_PER_ENTRY = 128
"""An entry is held with its place and its error, in about four copies at a time."""

ConeKind = Literal["zero", "orthant", "second order", "semidefinite"]


class TooLarge(Refusal):
    """The cone program would not fit in memory."""


@dataclasses.dataclass(eq=False)
class Cones:
    """Rows that lie in cones of one kind. `labels` has the cone of each row; second-order heads come first.

    Cones that define columns name their `owners`, and are dropped with a column that nothing uses: one that
    restricts the params must not outlive its term, or the program would be no relaxation.
    `logarithms` says that each owner is −log det of its cone. Cones that may keep the params in the domain
    that a formula is taken to mean are `imposed`.
    """

    kind: ConeKind
    rows: Matrix
    labels: np.ndarray
    owners: np.ndarray | None = None
    logarithms: bool = False
    imposed: bool = False


class ProductColumns(NamedTuple):
    """Columns that stand for the products of two rows."""

    columns: np.ndarray
    left: Matrix
    right: Matrix
    source: Value

    @property
    def operands(self) -> list[Matrix]:
        return [self.left, self.right]


class Outputs(NamedTuple):
    """Columns that stand for the entries of a `source` that is left to autodiff, and its arguments."""

    columns: np.ndarray
    source: Value
    arguments: dict[Value, Matrix]

    @property
    def operands(self) -> list[Matrix]:
        return list(self.arguments.values())


class Indicators(NamedTuple):
    """Each of the `columns` is zero where that entry of `test` has the `outcome`, and else +inf."""

    columns: np.ndarray
    test: Value
    outcome: bool
    is_constraint: bool
    """Whether it was written as one, and is not the edge of a concave function's domain."""


class Placeholders(Protocol):
    """Columns for values of which none is convex alone, until a weighted sum of them is asked for."""

    columns: np.ndarray
    source: Value

    def weighted(self, weights: Matrix) -> Matrix:
        """The row of the sum with one row of `weights`."""


def inexact(number: Number) -> Inexact:
    """A folded constant with its error."""
    return Inexact(number.array(), 0.0 if number.within(0) else number.error())


def constant_rows(number: Number, height: int) -> Matrix:
    """The rows of a constant. One entry stands for `height` of them."""
    rows = np.flatnonzero(np.broadcast_to(number.live, height))
    return Matrix(rows, np.full(len(rows), ONE), pick(inexact(number), rows), height)


def ones(height: int) -> Matrix:
    """Rows that are the constant 1."""
    return Matrix.selection(np.full(height, ONE))


def added_up(rows: Matrix) -> Matrix:
    """The sum of the rows, as one row."""
    return rows.collect(np.zeros(rows.height, int), 1)


def masked(rows: Matrix, mask: Array) -> Matrix:
    """`rows`, with zeros in those that the mask leaves out."""
    xp = namespace(mask)
    chosen = xp.broadcast_to(mask, rows.height)[rows.rows]
    if xp is np:
        return rows.only(chosen)
    return rows.holding(Inexact(*(xp.where(chosen, part, 0) for part in rows.entries)))


def split_off(rows: Matrix, columns: np.ndarray) -> tuple[Matrix, Matrix]:
    """The weights of `rows` on a run of `columns`, numbered from zero there, and the other entries."""
    is_own = (rows.cols >= columns[0]) & (rows.cols <= columns[-1])
    own = rows.only(is_own)
    return Matrix(own.rows, own.cols - columns[0], own.entries, own.height), rows.only(~is_own)


def require_room(value: Value, entries: int, most: float = np.inf) -> None:
    """Refuses a step whose matrix has more than `most` entries, or would not fit in memory."""
    if entries > most or entries * _BYTES_PER_ENTRY > memory_limit():
        raise TooLarge(
            value,
            f"A linear step has a dense matrix of {entries:,} entries, for which the cone program would need "
            f"about {entries * _BYTES_PER_ENTRY / 2**30:,.1f} GiB. Write it with slices, or as a sparse "
            f"matrix in `A` or `compose`. {MEMORY_REMEDY}",
        )


class Builder:
    """What an atom writes its cones into. Each value has a `Matrix`, with a row for each of its entries."""

    def __init__(self, size: int):
        self.width = size + 1
        self.definitions: list[Cones | ProductColumns | Outputs] = []
        self.epigraphs: list[tuple[np.ndarray, Value]] = []
        self.pairs: list[tuple[np.ndarray, Matrix, Matrix]] = []
        """Epigraph columns that are the larger of two rows, and those rows."""
        self.matrices: list[np.ndarray] = []
        """The columns of each matrix that the program may overestimate in the semidefinite order."""
        self.indicators: list[Indicators] = []
        self.placeholders: dict[Value, list[Placeholders]] = {}
        self.assumptions: list[str] = []
        self.domains: list[tuple[Domain, np.ndarray | None]] = []
        """Each with the column that owns each of its rows, if they go with their term."""
        self.in_objective = True
        """False once the constraints are being read."""
        self.is_convex = np.zeros(self.width, bool)
        self.is_variable = np.ones(self.width, bool)

    def raw(self, value: Value) -> Matrix:
        """The rows of a value that varies. They may still have the columns of placeholders."""
        raise NotImplementedError

    def linear_rows(self, value: Value, rows_of: Callable[[Value], Matrix]) -> Matrix:
        """The rows of a linear step, from those that `rows_of` gives for its inputs that vary."""
        raise NotImplementedError

    def rows(self, value: Value, height: int | None = None) -> Matrix:
        """The rows of `value`; `height` of them if it is a constant."""
        if value.degree:
            return self.resolved(self.raw(value))
        return constant_rows(fold(value), height or value.size)

    def resolved(self, rows: Matrix) -> Matrix:
        """`rows`, with weighted sums in place of the placeholders."""
        for family in itertools.chain(*self.placeholders.values()):
            weights, rest = split_off(rows, family.columns)
            users = np.unique(weights.rows)
            if len(users) > _MOST_SUMS:
                raise Refusal(family.source, "Ordered values can be read only in a few weighted sums.")
            if len(users):
                sums = [family.weighted(weights.take(user)) for user in users[:, None]]
                rows = rest + Matrix.stack(sums).collect(users, rows.height)
        return rows

    def columns(self, count: int, *, convex: bool = False, variable: bool = True) -> np.ndarray:
        """New columns. Those that are `convex` stand for convex functions of the params."""
        self.is_convex = np.concatenate([self.is_convex, np.full(count, convex)])
        self.is_variable = np.concatenate([self.is_variable, np.full(count, variable)])
        self.width += count
        return np.arange(self.width - count, self.width)

    def epigraph(self, count: int, source: Value, *, variable: bool = True) -> np.ndarray:
        """Columns for a convex function, which the program may overestimate."""
        columns = self.columns(count, convex=True, variable=variable)
        self.epigraphs.append((columns, source))
        return columns

    def by_autodiff(self, source: Value, arguments: dict[Value, Matrix]) -> Matrix:
        """Rows for a smooth function `source` of earlier values, each of which is given by its rows."""
        columns = self.columns(source.size, variable=False)
        self.definitions.append(Outputs(columns, source, arguments))
        return Matrix.selection(columns)

    def constrain(self, kind: ConeKind, rows: Matrix, owners: np.ndarray | None = None) -> Cones:
        """Requires `rows` to lie in cones: each in one of its own, or all in one semidefinite cone."""
        if kind == "semidefinite":
            labels = np.zeros(rows.height, int)
        else:
            labels = np.arange(rows.height)
        self.definitions.append(cones := Cones(kind, rows, labels, owners))
        return cones

    def assume(self, text: str, rows: Matrix, owners: np.ndarray | None = None, *, side: int = 0) -> None:
        """Records that `rows` are taken to be positive, or as a matrix of this `side` definite."""
        self.assumptions.append(text)
        self.domains.append((Domain(rows, side, text), owners))

    def require_convex(self, rows: Matrix) -> None:
        """Refuses rows that fall with an epigraph variable, which would then run off from its function.

        A bound stays true without this check: a variable that may exceed its function only relaxes the
        problem. So traced entries may go unchecked.
        """
        if on_host(*rows.entries):
            self._refuse(rows.cols[rows.value < -rows.error], "with a negative weight, or bounded from below")
            for columns in self.matrices:
                if not _has_semidefinite_weights(rows, columns):
                    self._refuse(columns.diagonal(), "that is a matrix, with indefinite weights")

    def is_affine(self, rows: Matrix) -> bool:
        """Whether the rows use no epigraph column, and none that is no variable, such as a product's."""
        return not np.any(self.is_convex[rows.cols] | ~self.is_variable[rows.cols])

    def require_affine(self, rows: Matrix, source: Value) -> None:
        if not self.is_affine(rows):
            raise Refusal(
                source,
                "The problem is not convex: an equality, or a matrix whose spectrum is used, is not affine. "
                "Write `convex <= concave` in place of the equality.",
                nonconvex=True,
            )

    def _refuse(self, columns: np.ndarray, how: str) -> None:
        if len(wrong := columns[self.is_convex[columns]]):
            source = next(source for own, source in self.epigraphs if own[0] <= wrong[0] <= own[-1])
            cause = (
                f"The problem is not convex as written: it has a convex term {how} (or a concave one the "
                f"other way round). Check that term's sign. {TO_MAXIMISE}"
            )
            raise Refusal(source, cause, nonconvex=True)

    def indicator_columns(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(each.columns for each in self.indicators)])

    def used(self, roots: list[Matrix]) -> np.ndarray:
        """The mask of the columns on which `roots` and the constraints depend."""
        used = np.zeros(self.width, bool)
        unowned = [d.rows for d in self.definitions if isinstance(d, Cones) and d.owners is None]
        for rows in roots + unowned:
            used[rows.cols] = True
        # A definition uses only columns that were defined before it, so one pass backwards finds them all.
        for definition in reversed(self.definitions):
            if isinstance(definition, ProductColumns):  # Each product has its own row of each factor.
                is_row_used = used[definition.columns]
                for rows in definition.operands:
                    used[rows.cols[is_row_used[rows.rows]]] = True
            elif isinstance(definition, Outputs):  # Any output may depend on all the arguments.
                for rows in definition.operands:
                    used[rows.cols] |= used[definition.columns].any()
            elif definition.owners is not None:
                rows = definition.rows
                is_row_used = used[definition.owners][definition.labels]
                used[rows.cols[is_row_used[rows.rows]]] = True
        return used


def _has_semidefinite_weights(rows: Matrix, columns: np.ndarray) -> bool:
    """Whether each row is ⟨C, U⟩ with C ⪰ 0, but for rounding, in the symmetric U that has these columns."""
    own = rows.only(np.isin(rows.cols, columns))
    for row in np.unique(own.rows):
        weights = own.take(np.array([row])).array(columns.max() + 1)[0][columns]
        eigenvalues = np.linalg.eigvalsh(np.nan_to_num(weights + np.diag(weights.diagonal())))
        if eigenvalues[0] < -(eps() ** 0.5) * eigenvalues[-1]:
            return False
    return True
