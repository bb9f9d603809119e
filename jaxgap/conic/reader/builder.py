"""The columns and the cones of a program under construction."""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np

from jaxgap.conic.model import Domain
from jaxgap.numerics.jaxpr import users_line
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.tree import on_host
from jaxgap.reader.graph import Value

ONE = 0
"""The column of the constant term. The entries of the graph's argument follow it."""

ConeKind = Literal["zero", "orthant", "second order", "semidefinite"]


class Refusal(ValueError):
    """The function is no cone program that can be read. The message names the user's line."""

    def __init__(self, value: Value, cause: str, *, nonconvex: bool = False):
        where = users_line(value.step.source) if value.step is not None else None
        super().__init__(f"{cause} See {where}." if where else cause)
        self.nonconvex, self.has_constraints = nonconvex, False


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


class Outputs(NamedTuple):
    """Columns that stand for the entries of a `source` that is left to autodiff, and its arguments."""

    columns: np.ndarray
    source: Value
    arguments: dict[Value, Matrix]


class Builder:
    def __init__(self, size: int):
        self.width = size + 1
        self.definitions: list[Cones | ProductColumns | Outputs] = []
        self.epigraphs: list[tuple[np.ndarray, Value]] = []
        self.pairs: list[tuple[np.ndarray, Matrix, Matrix]] = []
        """Epigraph columns that are the larger of two rows, and those rows."""
        self.matrices: list[np.ndarray] = []
        """The columns of each matrix that the program may overestimate in the semidefinite order."""
        self.assumptions: list[str] = []
        self.domains: list[tuple[Domain, np.ndarray | None]] = []
        """Each with the column that owns each of its rows, if they go with their term."""
        self.in_objective = True
        """False once the constraints are being read."""
        self.is_convex = np.zeros(self.width, bool)
        self.is_variable = np.ones(self.width, bool)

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

    def constrain(self, kind: ConeKind, rows: Matrix, owners: np.ndarray | None = None) -> Cones:
        """Each row is a cone of its own, or all rows are one semidefinite matrix."""
        labels = np.zeros(rows.height, int) if kind == "semidefinite" else np.arange(rows.height)
        self.definitions.append(cones := Cones(kind, rows, labels, owners))
        return cones

    def assume(self, text: str, rows: Matrix, owners: np.ndarray | None = None, *, side: int = 0) -> None:
        """Records that `rows` are taken to be positive, or as a matrix of this `side` definite."""
        self.assumptions.append(text)
        self.domains.append((Domain(rows, side, text), owners))

    def require_convex(self, rows: Matrix) -> None:
        """Refuses rows that fall with an epigraph variable, which would then run off from its function.

        A bound stays true without this check, so traced entries may go unchecked.
        """
        if on_host(*rows.entries):
            self._refuse(rows.cols[rows.value < -rows.error], "with a negative weight, or bounded from below")
            for columns in self.matrices:
                if not _has_semidefinite_weights(rows, columns):
                    self._refuse(columns.diagonal(), "that is a matrix, with indefinite weights")

    def require_affine(self, rows: Matrix, source: Value) -> None:
        if np.any(self.is_convex[rows.cols] | ~self.is_variable[rows.cols]):
            cause = (
                "The problem is not convex: an equality, or a matrix whose spectrum is used, is not affine."
            )
            raise Refusal(
                source, f"{cause} Write `convex <= concave` in place of the equality.", nonconvex=True
            )

    def _refuse(self, columns: np.ndarray, how: str) -> None:
        if len(wrong := columns[self.is_convex[columns]]):
            source = next(source for own, source in self.epigraphs if own[0] <= wrong[0] <= own[-1])
            cause = f"The problem is not convex as written: it has a convex term {how} (or a concave one the"
            raise Refusal(source, f"{cause} other way round). Check that term's sign.", nonconvex=True)

    def used(self, roots: list[Matrix]) -> np.ndarray:
        """The mask of the columns on which `roots` and the constraints depend."""
        used = np.zeros(self.width, bool)
        unowned = [d.rows for d in self.definitions if isinstance(d, Cones) and d.owners is None]
        for rows in roots + unowned:
            used[rows.cols] = True
        for definition in reversed(self.definitions):
            if isinstance(definition, ProductColumns):
                for side in (definition.left, definition.right):
                    used[side.cols[used[definition.columns][side.rows]]] = True
            elif isinstance(definition, Outputs):
                for rows in definition.arguments.values() if used[definition.columns].any() else ():
                    used[rows.cols] = True
            elif definition.owners is not None:
                rows = definition.rows
                used[rows.cols[used[definition.owners][definition.labels][rows.rows]]] = True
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
