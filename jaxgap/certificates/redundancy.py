"""Unpenalised directions along which f(Ax) is flat, so that a certificate can leave them out.

A direction v is flat if Av is a move that f ignores: none, one of rows with weight zero, or a common shift.
Every slope w of f then has ⟨Aᵀw, v⟩ = 0, so one coordinate of v has residual zero once the others have.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxgap.assembly import Design
from jaxgap.blackbox.oracle import oracles
from jaxgap.blackbox.probes import concretely
from jaxgap.calculus.blocks import Blocks
from jaxgap.calculus.composite import Composite
from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Certifiable
from jaxgap.model import Model, Redundancy
from jaxgap.numerics import rounding
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.invariance import drift, has_drift, inexact_drift
from jaxgap.numerics.tree import Array, Fixed, on_host, real
from jaxgap.operators import Beside, Identity, Ones, Operator, Repeated, Stacked, maps
from jaxgap.operators.memory import copied, to_device
from jaxgap.proof.fenchel.forest import Levels
from jaxgap.proof.protocols import Free
from jaxgap.subsolvers.dependence import MANY, clearly_independent, dependence
from jaxgap.subsolvers.incidence import Matrix, incidence

_LARGEST_DENSE = 2**27
"""The most entries of unpenalised columns that are held in a dense array."""


class _Images(NamedTuple):
    """Columns that are `exact`, or else right to a few ulps."""

    matrix: Matrix
    exact: bool


def flat_directions(design: Design, model: Model) -> Redundancy | None:
    """The `Redundancy` of f(Ax) along the free directions of g; None if there is nothing to record.

    It is sought in the user's own numbers: columns that only a cast makes dependent are not.
    """
    f = model.f
    A = model.A
    free = model.g.free()
    found = _by_structure(design, f, free.coordinates, A.shape[1])
    if not len(found.spare.array) and not f.separable and oracles(f):
        found = _by_program(model, free.coordinates)
    free = found.without_spares(free)
    only_intercepts = free.basis is None and not np.any(free.coordinates < design.coef.size)
    if len(free.coordinates) and not only_intercepts and not _plainly_independent(design, f, free):
        found = _by_entries(found, design, f, A, free)
    if len(found.spare.array) or found.levels is not None:
        return found
    return None


def _by_structure(design: Design, f: Form, free: np.ndarray, size: int) -> Redundancy:
    """The directions that are flat whatever the entries of A, which may be traced."""
    if design.matrix is not None and f.shift_invariant == design.coef.size // design.matrix.shape[1] > 1:
        rows = np.flatnonzero(np.bincount(free // f.shift_invariant) == f.shift_invariant)
        return Redundancy((rows + 1) * f.shift_invariant - 1)
    if size > design.coef.size and (f.shift_invariant or _ignores_shifts(f)):
        return Redundancy([size - 1], shifts=not f.shift_invariant)
    return Redundancy(np.zeros(0, int))


def _by_program(model: Model, free: np.ndarray) -> Redundancy:
    """The arrays of params whose free entries can all be shifted at no cost, as the bias of a softmax can.

    Traced numbers can't tell; each certificate then checks them.
    """
    verdicts = {}
    is_tilted = False
    for own in _shiftable(model, free):
        verdict = concretely(functools.partial(_is_flat, (own, False)), model)
        if on_host(verdict) and not verdict and real() == np.float64:
            verdict = concretely(functools.partial(_is_flat, (own, True)), model)
            is_tilted |= bool(verdict)
        if not on_host(verdict) or verdict:
            verdicts[own] = verdict
    found = Redundancy(np.array([own.array[-1] for own in verdicts], int))
    found.shifted = tuple(verdicts)
    found.is_tilted = is_tilted
    found.was_flat = functools.reduce(operator.and_, verdicts.values(), np.True_)
    return found


def _shiftable(model: Model, free: np.ndarray) -> list[Fixed]:
    """The free entries of each array of params, if the objective may be affine along their common shift."""
    ends = np.cumsum([math.prod(shape) for shape in model.layout.shapes])
    arrays = [Fixed(own) for own in np.split(free, np.searchsorted(free, ends)) if len(own)]
    return [own for own in arrays if has_drift(*_line(model, own))]


def slope_of_a_shift(model: Model) -> float | None:
    """The slope of a concrete objective along a common shift of a free array, if it is fixed and not zero."""
    if model.f.separable or not oracles(model.f):
        return None
    if model.written is None and not model.g.bounded_below:  # Then `_line` leaves out a slope of g.
        return None
    for own in _shiftable(model, model.g.free().coordinates):
        slope, error = concretely(functools.partial(_slope_along, own), model)
        if abs(slope) > error:
            return float(slope)
    return None


@functools.partial(compiled, static_argnums=0)
def _slope_along(coordinates: Fixed, model: Model) -> rounding.Inexact:
    return inexact_drift(*_line(model, coordinates))


def _line(model: Model, coordinates: Fixed) -> tuple[Callable[[Array], Array], np.ndarray]:
    """The objective as the user wrote it, or else f(Ax); and the direction that shifts these coordinates.

    A reading spreads the weight of a row over that row's terms, where their rounding hides that they cancel.
    """
    direction = np.zeros(model.A.shape[1])
    direction[coordinates.array] = 1
    if (written := model.written) is None:
        return lambda x: model.f.value(model.A.apply(x)), direction
    allowances = [np.zeros(test.shape) for test in written.tests()]
    return lambda x: written.value(x, model.A, allowances), direction


@functools.partial(compiled, static_argnums=0)
def _is_flat(question: tuple[Fixed, bool], model: Model) -> Array:
    """Whether the objective and g both ignore a common shift of the coordinates, so that f(Ax) does.

    A convex f that is constant along one line is so along every parallel one, in the range of A or not.
    If it `may_tilt`, a slope c within rounding of zero will do. The residual of the spare coordinate xₖ is
    then c, so that the bound is one on D(x) − c·xₖ, and the result says so.
    """
    coordinates, may_tilt = question
    slope = Certifiable.of(model.g).free_slope()
    is_level = jnp.all((jnp.abs(slope.value) + slope.error)[coordinates.array] == 0)
    if may_tilt:
        slope, error = _slope_along(coordinates, model)
        return is_level & (jnp.abs(slope) <= error) & jnp.isfinite(error)
    return is_level & (drift(*_line(model, coordinates)) == 0)


def _ignores_shifts(f: Form) -> bool:
    """Traced numbers can't tell; each certificate then checks them."""
    if f.separable or f.shift_invariant or not has_drift(f.value, np.ones(f.size)):
        return False
    return not on_host(f) or bool(concretely(_drift, f) == 0)


@compiled
def _drift(f: Form) -> Array:
    return drift(f.value, np.ones(f.size))


def _ignored_rows(f: Form) -> np.ndarray:
    """Where a function that is bounded below is affine, it is constant."""
    return f.free().coordinates if f.bounded_below else np.zeros(0, int)


def _plainly_independent(design: Design, f: Form, free: Free) -> bool:
    """A look at a few rows, which spares most dense problems a copy of their matrix."""
    matrix = design.matrix
    columns = free.coordinates
    is_plain = (
        isinstance(matrix, np.ndarray | jax.Array)
        and on_host(matrix)
        and matrix.shape == (f.size, design.coef.size)
    )
    if not is_plain or not f.separable or free.basis is not None or len(columns) > f.size:
        return False
    if columns.max() > design.coef.size:  # A complex intercept is two columns, and neither is all ones.
        return False
    rows = np.delete(np.arange(f.size), _ignored_rows(f))
    rows = rows[:: max(1, len(rows) // (4 * len(columns)))]
    with jax.core.eval_context():  # An accelerator sends only these rows.
        sample = np.column_stack([np.asarray(matrix[rows], np.float64), np.ones(len(rows))])[:, columns]
    return bool(sample.all() or len(columns) <= MANY) and clearly_independent(sample)


def _by_entries(found: Redundancy, design: Design, f: Form, A: Operator, free: Free) -> Redundancy:
    """`found`, with the dependence among the remaining columns and the moves that f ignores."""
    columns = free.coordinates
    n = A.shape[1]
    directions = scipy.sparse.eye_array(n, format="csc")[:, columns]
    if free.basis is not None and on_host(free.basis, free.tilt) and free.tilt == 0:
        directions = Matrix(scipy.sparse.hstack([directions, Matrix(np.asarray(free.basis, float).T)]))
    if (mapped := _images(A, directions, design)) is None:
        return found
    images, is_exact = _seen(f, mapped, design)
    shift = [Matrix(np.ones((f.size, 1)))] if not _terms(f) and _ignores_shifts(f) else []
    spare, vectors, exact = dependence(Matrix(scipy.sparse.hstack([images, *shift])), len(columns))
    if len(spare):
        earlier = found
        count = directions.shape[1]
        shifts = earlier.shifts or vectors[count:].count_nonzero() > 0
        found = earlier.replace(spare=Fixed(np.union1d(earlier.spare.array, columns[spare])), shifts=shifts)
        found.nearly = not (exact and is_exact)
        found.direction = np.asarray(directions @ (vectors[:count] @ _generic(len(spare))), real())
    if f.separable and free.basis is None and is_exact and len(columns) - len(spare) > MANY:
        kept = np.delete(np.arange(len(columns)), spare)
        found.levels = _levels(images[:, kept], columns[kept])
    return found


def _generic(size: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(1, 2, size)


def _images(A: Operator, directions: Matrix, design: Design) -> _Images | None:
    """A·directions for directions of zeros and ones; from the user's numbers, where they can be read."""
    used = np.unique(directions.indices)
    columns = _columns(A, used, design)
    if columns is None:
        return _computed_images(A, directions)
    summed = np.unique(directions[used][:, np.diff(directions.indptr) > 1].indices)
    terms = columns[:, summed].data  # Sums of small whole numbers are not rounded.
    return _Images(Matrix(columns @ directions[used]), not np.any(terms % 1) and np.abs(terms).sum() < 2**53)


def _columns(A: Operator, index: np.ndarray, design: Design) -> Matrix | None:
    if not len(index):
        return Matrix((A.shape[0], 0))
    if isinstance(A, Beside):
        split = A.left.shape[1]
        left = _columns(A.left, index[index < split], design)
        right = _columns(A.right, index[index >= split] - split, design)
        return _joined(scipy.sparse.hstack, left, right)
    if isinstance(A, Stacked):
        return _joined(scipy.sparse.vstack, _columns(A.top, index, design), _columns(A.bottom, index, design))
    if isinstance(A, Repeated):
        features, place = np.unique(index // A.tasks, return_inverse=True)
        if (inner := _columns(A.inner, features, design)) is None:
            return None
        each = scipy.sparse.kron(inner, scipy.sparse.eye_array(A.tasks), format="csc")
        return Matrix(each)[:, place * A.tasks + index % A.tasks]
    matrix = _entries(A, design)
    if matrix is None:
        return None
    return Matrix(matrix[:, index].astype(np.float64))


def _joined(stack: Callable[..., Any], first: Matrix | None, second: Matrix | None) -> Matrix | None:
    if first is None or second is None:
        return None
    return Matrix(stack([first, second]))


def _entries(A: Operator, design: Design) -> Any:
    """The user's own numbers in `A`, where they are at hand."""
    if isinstance(A, Identity):
        return scipy.sparse.eye_array(A.shape[0], format="csc")
    if isinstance(A, Ones):
        return np.ones(A.shape)
    if A is getattr(design.operator, "inner", design.operator) and design.matrix is not None:
        matrix = design.matrix
        if isinstance(matrix, Operator) or not on_host(matrix):
            return None
        return matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix)
    if isinstance(A, maps.Product):  # Its entries are rounded sums.
        return None
    if real() == np.float64 or A._entries is not None:
        return maps.entries(A)
    return None


def _computed_images(A: Operator, directions: Matrix) -> _Images | None:
    """A·directions by products, where those are right to a few ulps of float64."""
    if real() != np.float64 or not on_host(A) or directions.shape[1] * max(A.shape) > _LARGEST_DENSE:
        return None
    images, errors = concretely(_apply_to_each, A, directions.T.toarray())
    # The bound on the error of a product grows with the length of its sums, though here all terms but one
    # are zero. It only has to rule out that large terms have cancelled.
    limit = rounding.growth(16 * A.shape[1] + 64) * np.linalg.norm(images, axis=1)
    if not np.all((errors <= limit) | (errors < 1e-290)):
        return None
    return _Images(Matrix(images.T), False)


@compiled
def _apply_to_each(A: Operator, directions: Array) -> tuple[Array, Array]:
    return jax.lax.map(A.apply_with_error, directions)


def _terms(f: Form) -> list[tuple[Form, np.ndarray, Operator | None]]:
    """Each h, rows and M of an f(z) = Σ h(M·z[rows]) that is not separable; none if f is no such sum."""
    if isinstance(f, Blocks) and not f.separable:
        return [(part, index.array, None) for part, index in zip(f.parts, f.indices, strict=True)]
    if isinstance(f, Composite) and not f.separable:
        return [(term.form, np.arange(f.size), term.map) for term in f.terms]
    return []


def _seen(f: Form, images: _Images, design: Design) -> _Images:
    """What the terms of f see of the images, one below the other."""
    parts = []
    for h, rows, M in _terms(f):
        own = _Images(Matrix(images.matrix.tocsr()[rows]), images.exact)
        if M is None:
            parts.append(_seen(h, own, design))
        elif np.all(own.matrix.data == 1) and (mapped := _images(M, own.matrix, design)) is not None:
            parts.append(_seen(h, mapped._replace(exact=mapped.exact and own.exact), design))
        else:
            parts.append(own)
    if not parts:
        return images._replace(matrix=_without_ignored(f, images.matrix))
    return _Images(
        Matrix(scipy.sparse.vstack([part.matrix for part in parts])), all(part.exact for part in parts)
    )


def _without_ignored(f: Form, images: Matrix) -> Matrix:
    """The images less the moves that f ignores, a common shift aside."""
    if f.shift_invariant:
        rows = images.tocsr()
        return Matrix(
            rows - rows[np.arange(f.size) // f.shift_invariant * f.shift_invariant + f.shift_invariant - 1]
        )
    images.data[np.isin(images.indices, _ignored_rows(f))] = 0
    images.eliminate_zeros()
    return images


def _levels(matrix: Matrix, coordinates: np.ndarray) -> Levels | None:
    graph = incidence(matrix)
    width = len(graph.border)
    if width > len(graph.nodes) or width * matrix.shape[0] > _LARGEST_DENSE:
        return None
    border = copied(matrix[:, graph.border].T.toarray(), real())
    leaves = to_device(copied(graph.ends, np.int32), copied(graph.gains, real()), border)
    return Levels(coordinates[np.append(graph.nodes, graph.border)], *leaves)


def holds(model: Model) -> Array:
    """Whether what was found when the problem was built is true of its present leaves."""
    found = model.redundancy
    f = model.f
    g = model.g
    n = model.A.shape[1]
    checks: list[Array] = [jnp.bool_(True)]
    if found is None:
        return checks[0]
    if len(found.spare.array):  # g must be level along a flat direction.
        own, free = Certifiable.of(g).free_slope(), g.free()
        slope = jnp.abs(own.value) + own.error
        checks.append(jnp.all((slope[free.coordinates] if free.basis is None else slope) == 0))
    if found.shifted:
        checks += [found.was_flat, *(_is_flat((own, found.is_tilted), model) for own in found.shifted)]
    if found.shifts:
        checks.append(drift(f.value, np.ones(f.size)) == 0)
    if found.direction is not None:
        checks.append(_ignores(f, *model.A.apply_with_error(found.direction), found.shifts))
    if (levels := found.levels) is not None:
        y = _generic(len(levels.coordinates.array)).astype(real())
        z, error = model.A.apply_with_error(jnp.zeros(n).at[levels.coordinates.array].set(y))
        checks.append(_ignores(f, z - levels.apply(y), 2 * error, False))
    return jnp.array(checks).all()


def _ignores(f: Form, z: Array, error: Array, shifts: bool) -> Array:
    """Whether f ignores the move `z`, but for a multiple of its `error` that covers a few ulps."""
    checks: list[Array] = []
    for h, rows, M in _terms(f):
        image, own_error = (z[rows], 0) if M is None else M.apply_with_error(z[rows])
        gain = 1 if M is None else rounding.norm(M.norms())
        checks.append(_ignores(h, image, gain * error + own_error, False))
    if checks:
        return jnp.array(checks).all()
    if f.shift_invariant or shifts:
        z = z.reshape(-1, f.shift_invariant or len(z))
        z -= z[:, -1:]
        z -= z.mean(axis=1, keepdims=True)
    elif len(rows := _ignored_rows(f)):
        z = z.at[rows].set(0)
        checks = [jnp.all(f.gradient(jnp.full(f.size, far))[rows] == 0) for far in (-8.0, 8.0)]
    return jnp.array([*checks, rounding.norm(z) <= 16 * error]).all()
