"""The cones that a program keeps: those that some term uses, less those that restrict nothing.

A concrete weight of zero leaves no entry, so its term is not used. A traced one can't be dropped, and its
term is made harmless at run time instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.atoms.builder import ONE, Builder, Cones, masked, ones
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import Array, namespace, on_host
from jaxgap.proof.conic.cones import Orthant, PositiveSemidefinite


class Part(NamedTuple):
    """The `rows` of some `cones` that stay, with their places `kept` in those cones, and their labels."""

    cones: Cones
    kept: np.ndarray
    rows: Matrix
    labels: np.ndarray

    @property
    def owners(self) -> np.ndarray:
        """For each row, the column that it defines; that of the constant if it defines none."""
        if self.cones.owners is None:
            return np.full(len(self.kept), ONE)
        return self.cones.owners[self.labels]


def pruned(builder: Builder, objective: Matrix, used: np.ndarray) -> tuple[Matrix, list[Part]]:
    """The objective and the cones of the program, from the mask of the columns that are `used`."""
    parts = [_live(cones, used) for cones in builder.definitions if isinstance(cones, Cones)]
    parts = [part for part in parts if len(part.kept)]
    if on_host(objective.value):
        return objective, parts

    has_no_weight = segment_sum(abs(objective.value) + objective.error, objective.cols, builder.width) == 0
    is_leaf = _leaves(builder, objective, parts)
    is_logarithm = np.zeros(builder.width, bool)
    freed = []
    for part in parts:
        rows = part.rows
        owners = part.owners
        if part.cones.logarithms:  # An idle logarithm must not confine its argument, so it becomes log 1.
            is_logarithm[owners] = True
            kind = PositiveSemidefinite if part.cones.kind == "semidefinite" else Orthant
            rows = _replaced(rows, has_no_weight[owners], kind(rows.height).identity())
        elif is_leaf[owners].any():  # An idle epigraph could run off, so it is cut loose and held at zero.
            owner = owners[rows.rows]
            is_cut = (is_leaf & has_no_weight)[owner] & (rows.cols != owner)
            rows = rows.holding(Inexact(*(jnp.where(is_cut, 0, entries) for entries in rows.entries)))
        freed.append(part._replace(rows=rows))
    is_idle = has_no_weight & (is_leaf | is_logarithm)
    weights = _held(objective.value, 1.0 * is_idle[objective.cols])
    return objective.holding(Inexact(weights, objective.error)), freed


def _live(cones: Cones, used: np.ndarray) -> Part:
    """The cones that are used, less the equalities and inequalities that always hold."""
    rows = cones.rows
    is_live = np.ones(rows.height, bool)
    if cones.owners is not None:
        is_live = used[cones.owners][cones.labels]
    if cones.kind in ("zero", "orthant") and not cones.logarithms:
        holds = _always_holds(cones)
        if namespace(rows) is np:
            is_live &= ~holds
        else:
            is_live &= rows.pattern.lengths > 0
            if cones.kind == "orthant" and cones.owners is None:
                rows = _replaced(rows, holds, 1.0)  # The row 1 ≥ 0 leaves the program an interior.
    kept = np.flatnonzero(is_live)
    if not is_live.all():
        rows = rows.take(kept)
    return Part(cones, kept, rows, cones.labels[kept])


def _always_holds(cones: Cones) -> Array:
    """The mask of the rows that are 0 = 0, or c ≥ 0 for a constant c that is not negative."""
    rows = cones.rows
    xp = namespace(rows)
    is_constant = rows.cols == ONE
    constant = segment_sum(xp.where(is_constant, rows.value, 0), rows.rows, rows.height)
    is_flat = segment_sum(xp.where(is_constant, 0, abs(rows.value)), rows.rows, rows.height) == 0
    if cones.kind == "zero":
        return is_flat & (constant == 0)
    return (is_flat & (constant >= 0)) | (constant == np.inf)


def _replaced(rows: Matrix, mask: Array, constants: Array) -> Matrix:
    """`rows`, with these constants in place of those in a traced mask."""
    return masked(rows, ~mask) + ones(rows.height).scaled(Inexact(constants * mask, 0.0))


def _leaves(builder: Builder, objective: Matrix, parts: list[Part]) -> np.ndarray:
    """The mask of the epigraph variables that have cones of their own, and no use but in the objective."""
    is_leaf = np.zeros(builder.width, bool)
    for part in parts:
        is_leaf[part.owners] = True
    is_leaf &= np.isin(np.arange(builder.width), objective.cols) & builder.is_convex & builder.is_variable
    for part in parts:
        is_foreign = part.rows.cols != part.owners[part.rows.rows]
        is_leaf[part.rows.cols[is_foreign]] = False
    for definition in builder.definitions:
        if not isinstance(definition, Cones):
            for rows in definition.operands:
                is_leaf[rows.cols] = False
    return is_leaf


@jax.custom_jvp
def _held(weights: Array, idle: Array) -> Array:
    """A weight of one in place of each that is idle. The derivative in such a weight is lost."""
    return weights + idle


@_held.defjvp
def _held_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _held(*primals), tangents[0] * jnp.where(primals[1] > 0, jnp.nan, 1.0)
