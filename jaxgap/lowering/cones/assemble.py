"""From a builder's columns and cones to a `ConeProgram`: without what is unused, and in order."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgap.atoms.builder import ONE, Builder, Cones, Outputs, ProductColumns
from jaxgap.atoms.smooth import smooth_term
from jaxgap.graph.values import Refusal, Value
from jaxgap.lowering.cones.mirrors import mirror_columns
from jaxgap.lowering.cones.pruning import Part, pruned
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array, Fixed, on_host
from jaxgap.proof.conic.cones import Cone, Orthant, PositiveSemidefinite, SecondOrder, Zero
from jaxgap.proof.conic.program import ColumnCounts, ConeProgram, Domain, SmoothTerm

_PLAIN_CONES = {"zero": Zero, "orthant": Orthant, "semidefinite": PositiveSemidefinite}


class MisplacedLogarithm(Refusal):
    """A logarithm is used elsewhere than as a term of the objective."""


class Assembly(NamedTuple):
    """A cone program, with what leads back from it to the params and to the user's constraints."""

    program: ConeProgram
    params: Matrix
    """From the variables to the params."""
    places: dict[Cones, np.ndarray]
    """The row of the program for each row of the builder's cones; −1 if it was dropped."""
    sources: list[Value]
    """A value behind the products, if there are any, and one behind each smooth term."""
    domains: list[Domain]
    imposed: np.ndarray
    """The mask of the program's rows that may impose one of the `domains`."""


def assemble(builder: Builder, objective: Matrix, size: int, shifts: int, roundings: int) -> Assembly:
    """The program in `size` params, which `shifts` columns follow in the builder.

    Each entry is taken to be a further number of `roundings` away from the user's own.
    """
    used = builder.used([objective])
    objective, parts = pruned(builder, objective, used)
    curved = _curved_terms(builder, used)
    arguments = [curved.left, curved.right, *(term.argument for term in curved.smooth)]

    symmetric = [part.rows for part in parts if part.cones.kind == "semidefinite"]
    matrices = [objective, *arguments, *(part.rows for part in parts)]
    mirrored, mirrors, mirrors_agree = mirror_columns(symmetric, matrices, size)
    if len(mirrors):
        builder.assumptions.append(
            "a matrix's mirror entries, whose columns agree to rounding, act as their sum"
        )

    # The program's columns are, in order: the variables that are kept, the local ones, the constant, the
    # shifts, the products, and the outputs of smooth terms.
    param_columns = 1 + np.arange(size)
    fixed = np.concatenate([[ONE], 1 + size + np.arange(shifts)])
    is_variable = used & builder.is_variable
    is_variable[fixed] = False
    is_variable[mirrors] = False
    is_local = _local_columns(builder, parts, arguments) & is_variable
    kept = np.flatnonzero(is_variable & ~is_local)
    local = np.flatnonzero(is_local)
    order = np.concatenate([kept, local, fixed, *curved.columns])
    numbers = np.full(builder.width, -1)
    numbers[order] = np.arange(len(order))

    # A mirror is part of another variable, and an indicator is zero wherever the constraints hold. That
    # leaves the logarithms without a place. Those of the objective go to the program by `cone_of`.
    indicator_columns = builder.indicator_columns()
    is_logarithm = numbers < 0
    is_logarithm[mirrors] = False
    is_logarithm[indicator_columns] = False
    cones, rows, places, cone_of = _sorted(parts, builder.width)
    for matrix in (rows, *arguments):
        if len(stray := matrix.cols[is_logarithm[matrix.cols]]):
            source = next(source for columns, source in builder.epigraphs if stray[0] in columns)
            cause = "A log-determinant can be a term of the objective, and nothing else."
            raise MisplacedLogarithm(source, cause)

    def renumbered(rows: Matrix, sign: int = 1) -> Matrix:
        """`rows` in the program's columns. Their `sign` is 1 if the program wants them low, and else −1."""
        one_or_nan: Array = 1.0
        if not on_host(rows.value, mirrors_agree):
            # An indicator is a constraint only under a positive weight. A trace can't raise, so NaN voids
            # the bound.
            indicator_weights = sign * rows.value[np.isin(rows.cols, indicator_columns)]
            is_valid = mirrors_agree & jnp.all(indicator_weights > 0)
            one_or_nan = jnp.where(is_valid, 1.0, jnp.nan)
        rows = rows.renumbered(numbers)
        error = rows.error + growth(roundings) * abs(rows.value)
        return rows.holding(Inexact(rows.value * one_or_nan, error))

    for term in curved.smooth:
        term.argument = renumbered(term.argument)
    program = ConeProgram(
        ColumnCounts(len(kept), len(local), len(fixed)),
        renumbered(objective),
        objective.renumbered(cone_of),
        renumbered(rows, -1),
        cones,
        (renumbered(curved.left), renumbered(curved.right), curved.are_squares),
        curved.smooth,
    )
    domains = [domain.replace(rows=domain.rows.renumbered(numbers)) for domain in _domains(builder, used)]
    imposed = np.zeros(rows.height, bool)
    for own_cones, own_rows in places.items():
        imposed[own_rows[own_rows >= 0]] = own_cones.imposed

    # The variable of a mirror pair is their sum, of which each param gets half.
    numbers[mirrors] = numbers[mirrored]
    shares = np.where(np.isin(param_columns, [*mirrored, *mirrors]), 0.5, 1.0)
    params = Matrix.selection(param_columns).scaled(Inexact(shares, 0.0)).renumbered(numbers)
    return Assembly(program, params, places, curved.sources, domains, imposed)


class _Curved(NamedTuple):
    """The products of the rows `left` and `right`, and the `smooth` terms, that a program uses.

    `columns` has their columns in that order, and `sources` is as in an `Assembly`.
    """

    left: Matrix
    right: Matrix
    are_squares: bool
    smooth: list[SmoothTerm]
    columns: list[np.ndarray]
    sources: list[Value]


def _curved_terms(builder: Builder, used: np.ndarray) -> _Curved:
    products = []
    groups: dict[tuple[Value, ...], list[Outputs]] = {}  # Outputs with the same arguments make one term.
    for definition in builder.definitions:
        if isinstance(definition, Cones) or not used[definition.columns].any():
            continue
        if isinstance(definition, ProductColumns):
            products.append((definition, np.flatnonzero(used[definition.columns])))
        else:
            groups.setdefault(tuple(definition.arguments), []).append(definition)
    columns = [product.columns[index] for product, index in products]
    columns += [outputs.columns for group in groups.values() for outputs in group]
    return _Curved(
        Matrix.stack([product.left.take(index) for product, index in products]),
        Matrix.stack([product.right.take(index) for product, index in products]),
        all(product.left is product.right for product, _ in products),
        list(map(smooth_term, groups.values())),
        columns,
        [product.source for product, _ in products[:1]] + [group[-1].source for group in groups.values()],
    )


def _domains(builder: Builder, used: np.ndarray) -> Iterator[Domain]:
    """The domains that were taken for granted, less their rows whose terms are not used."""
    for domain, owners in builder.domains:
        rows = domain.rows
        if owners is not None and used[owners].any():
            yield domain.replace(rows=rows.take(np.flatnonzero(used[owners])))
        elif owners is None and used[rows.cols[rows.cols != ONE]].any():
            yield domain


def _local_columns(builder: Builder, parts: list[Part], arguments: list[Matrix]) -> np.ndarray:
    """The mask of the epigraph variables that are eliminated before the rest is factored.

    No cone has two of them, so their block of the Newton matrix is diagonal. None is in an equality, a
    semidefinite cone, a curved row or one of the `arguments`. The largest sets choose first.
    """
    is_tied = np.zeros(builder.width, bool)
    for rows in arguments:
        is_tied[rows.cols] = True

    # Each use of an epigraph column is a pair of a cone and that column. There are `count` cones in all.
    uses = [np.zeros((2, 0), int)]
    count = 0
    for cones, _, rows, labels in parts:
        is_curved = np.bincount(rows.rows[~builder.is_variable[rows.cols]], minlength=rows.height) > 0
        is_tied[rows.cols[is_curved[rows.rows] | (cones.kind in ("zero", "semidefinite"))]] = True
        is_use = builder.is_convex[rows.cols]
        uses.append(np.stack([count + labels[rows.rows[is_use]], rows.cols[is_use]]))
        count += labels.max() + 1
    cone, column = np.concatenate(uses, axis=1)

    is_local = np.zeros(builder.width, bool)
    is_taken = np.zeros(count, bool)
    for columns, _ in sorted(builder.epigraphs, key=lambda pair: -len(pair[0])):
        is_own = (column >= columns[0]) & (column <= columns[-1]) & ~is_tied[column]
        is_shared = is_taken | (np.bincount(cone[is_own], minlength=count) > 1)
        is_local[column[is_own]] = True
        is_local[column[is_own & is_shared[cone]]] = False
        is_taken[cone[is_own & is_local[column]]] = True
    return is_local


def _sorted(
    parts: list[Part], width: int
) -> tuple[tuple[Cone, ...], Matrix, dict[Cones, np.ndarray], np.ndarray]:
    """The cones by kind, their rows, the place of each row, and the cone of each logarithm's column."""
    # All cones of one kind are stored as one, but for the semidefinite ones, which have sides of their own.
    groups = [
        [part for part in parts if part.cones.kind == kind] for kind in ("zero", "orthant", "second order")
    ]
    groups += [[part] for part in parts if part.cones.kind == "semidefinite"]
    cones: list[Cone] = []
    blocks = []
    places = {}
    cone_of = np.full(width, -1)
    for group in filter(None, groups):
        first_row = sum(cone.height for cone in cones)
        first_cone = sum(cone.count for cone in cones)
        for part in group:
            places[part.cones] = np.full(len(part.cones.labels), -1)
            places[part.cones][part.kept] = first_row + np.arange(len(part.kept))
            if part.cones.logarithms:
                owners = np.unique(part.owners)
                cone_of[owners] = first_cone + np.arange(len(owners))
            first_row += len(part.kept)
            first_cone += len(part.kept)
        cone, rows = _as_one(group)
        cones.append(cone)
        blocks.append(rows)
    return tuple(cones), Matrix.stack(blocks), places, cone_of


def _as_one(group: list[Part]) -> tuple[Cone, Matrix]:
    """Cones of one kind as one product of cones, and its rows. All second-order heads go before the tails."""
    rows = Matrix.stack([part.rows for part in group])
    kind = group[0].cones.kind
    if kind != "second order":
        return _PLAIN_CONES[kind](rows.height), rows
    firsts = itertools.accumulate((part.labels.max() + 1 for part in group), initial=0)
    labels = np.concatenate([part.labels + first for part, first in zip(group, firsts, strict=False)])
    _, heads, labels = np.unique(labels, return_index=True, return_inverse=True)
    tails = np.delete(np.arange(rows.height), heads)
    return SecondOrder(rows.height, Fixed(labels[tails])), rows.take(np.concatenate([heads, tails]))
