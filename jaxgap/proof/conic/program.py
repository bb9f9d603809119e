"""The model of many terms: minimise Σᵢ hᵢ(Kᵢv − bᵢ), where each hᵢ is linear, smooth, or a cone's."""

import itertools
from types import UnionType
from typing import NamedTuple

import numpy as np

from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.segments import ranks
from jaxgap.numerics.tree import Array, Fixed, Node, namespace
from jaxgap.proof.conic.cones import Cone, Orthant, Zero


class SmoothTerm(Node):
    """`function` of the affine `argument`: a vector, whose entries are columns of the program.

    The entries of the argument and of the result fall into blocks that do not interact. `inputs` and
    `outputs` give the block of each. The Lagrangian's share of each block is taken to be convex.
    """

    static = ("inputs", "outputs")

    def __init__(self, function: Program, argument: Matrix, inputs: np.ndarray, outputs: np.ndarray):
        self.function = function
        self.argument = argument
        self.inputs = Fixed(inputs)
        self.outputs = Fixed(outputs)

    @property
    def blocks(self) -> int:
        return int(max(self.inputs.array.max(), self.outputs.array.max())) + 1

    def directions(self) -> np.ndarray:
        """Row j moves the j-th input of every block."""
        place = ranks(self.inputs.array)
        return (np.arange(place.max() + 1)[:, None] == place).astype(float)


class Domain(Node):
    """The `rows` that a formula is taken to mean positive, or definite as a matrix if it has a `side`."""

    static = ("side", "text")

    def __init__(self, rows: Matrix, side: int, text: str):
        self.rows = rows
        self.side = side
        self.text = text


class ColumnCounts(NamedTuple):
    """The numbers of columns of each kind, in their order."""

    kept: int
    """Variables: the params first, and then epigraph variables."""
    local: int
    """Epigraph variables of which no cone has two."""
    fixed: int
    """A column of ones, and then a shift of the predictions that is held at zero."""

    @property
    def variables(self) -> int:
        return self.kept + self.local

    @property
    def affine(self) -> int:
        return self.variables + self.fixed


class ConeProgram(Node):
    """Minimise ⟨weights, objective·u⟩ − Σ wₖ·log det sₖ, subject to s = rows·u lying in the `cones`.

    The vector u holds the variables v, the fixed columns, the products (left·u)ⱼ·(right·u)ⱼ, and the results
    of the `smooth` terms. The two rows of `objective` are f and g, and w = logarithmsᵀ·weights. Only the
    objective and the rows of an orthant may have columns that are not affine in v.

    Every point of the user's problem extends to a feasible v of the same value, by giving each epigraph
    variable the value that it stands for. So a lower bound on this program is one on that problem.
    """

    static = ("columns", "cones", "squares")

    def __init__(
        self,
        columns: ColumnCounts,
        objective: Matrix,
        logarithms: Matrix,
        rows: Matrix,
        cones: tuple[Cone, ...],
        products: tuple[Matrix, Matrix, bool],
        smooth: list[SmoothTerm],
    ):
        self.columns = columns
        self.objective = objective
        self.logarithms = logarithms
        self.rows = rows
        self.cones = cones
        self.smooth = smooth
        self.left, self.right, self.squares = products
        self.weights = np.ones(2)

    @property
    def width(self) -> int:
        return self.columns.affine + self.left.height + sum(len(term.outputs.array) for term in self.smooth)

    @property
    def count(self) -> int:
        """The number of cones, where each row of an orthant is one."""
        return sum(cone.count for cone in self.cones)

    def labels(self) -> np.ndarray:
        """The cone of each row."""
        firsts = np.cumsum([0, *(cone.count for cone in self.cones)])
        parts = (cone.labels() + first for cone, first in zip(self.cones, firsts, strict=False))
        return np.concatenate([np.zeros(0, int), *parts])

    def identity(self) -> np.ndarray:
        """That of each cone, on its rows."""
        return np.concatenate([np.zeros(0), *(cone.identity() for cone in self.cones)])

    def is_logarithm(self) -> np.ndarray:
        """The mask of the cones whose logarithm is in the objective."""
        return np.bincount(self.logarithms.cols, minlength=self.count) > 0

    def rows_in(self, kind: type[Cone] | UnionType) -> np.ndarray:
        """The mask of the rows that lie in cones of this kind."""
        is_of_kind = np.array([isinstance(cone, kind) for cone in self.cones], bool)
        return np.repeat(is_of_kind, [cone.height for cone in self.cones])

    def round_cones(self) -> tuple[Cone, ...]:
        """The second-order and the semidefinite cones, whose rows come last."""
        return tuple(cone for cone in self.cones if not isinstance(cone, Zero | Orthant))

    def curved(self) -> np.ndarray:
        """The mask of the rows that are not affine."""
        return (
            np.bincount(self.rows.rows[self.rows.cols >= self.columns.affine], minlength=self.rows.height) > 0
        )

    def matrices(self) -> list[Matrix]:
        """The rows, the left factors of the products, and the argument of each smooth term."""
        return [self.rows, self.left, *(term.argument for term in self.smooth)]

    def on_variables(self, matrix: Matrix) -> Matrix:
        """The entries of `matrix` in the columns of the variables."""
        return matrix.only(matrix.cols < self.columns.variables)

    def extended(self, v: Array) -> Array:
        """The values of the affine columns at the variables `v`: those, a one, and zeros for the shift."""
        return namespace(v).concatenate([v, np.eye(1, self.columns.fixed, dtype=v.dtype)[0]])

    def by_cone(self, vector: Array) -> list[Array]:
        """A vector with an entry for each row, split by `cones`."""
        return _split(vector, [cone.height for cone in self.cones])

    def by_term(self, vector: Array) -> list[Array]:
        """The nonlinear columns of a vector: those of the products, and those of each smooth term."""
        sizes = [self.left.height, *(len(term.outputs.array) for term in self.smooth)]
        return _split(vector[self.columns.affine :], sizes)

    def log_weights(self) -> Inexact:
        """The weight w of each cone's −log det."""
        return self.logarithms.adjoint(Inexact(self.weights, 0.0), self.count)


def _split(vector: Array, sizes: list[int]) -> list[Array]:
    return [vector[start:end] for start, end in itertools.pairwise(itertools.accumulate(sizes, initial=0))]
