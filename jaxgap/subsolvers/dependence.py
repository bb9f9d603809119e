"""The columns of a matrix that are combinations of the others: exactly, or but for their last bits.

A factorisation suggests null vectors, and each is then checked row by row in extended precision.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxgap.subsolvers.incidence import Matrix, eliminated, incidence

MANY = 64
"""Beyond so many columns, dummies are taken as a graph."""
_EPS = float(np.finfo(np.float64).eps)
_ROW_ULPS = 4
_COLUMN_ULPS = 16
_NEGLIGIBLE = 1e-12
_WIDEST = 5000


class Dependence(NamedTuple):
    """Null `vectors` as columns. They are independent on the rows `columns`, so those columns are spare.

    Unless they are `exact`, they are null vectors of a matrix whose spare columns differ by a few ulps.
    """

    columns: np.ndarray
    vectors: Matrix
    exact: bool


def clearly_independent(rows: np.ndarray) -> bool:
    """Whether these rows alone show that the columns of a matrix are independent."""
    if len(rows) < rows.shape[1]:
        return False
    largest = np.abs(rows).max(axis=0)
    return bool(np.abs(np.diag(np.linalg.qr(rows / np.where(largest > 0, largest, 1), "r"))).min() > 1e-7)


def dependence(matrix: Matrix, droppable: int) -> Dependence:
    """Spare columns among the first `droppable` of a float64 matrix with no stored zeros."""
    unit = _units(matrix)
    matrix = Matrix(matrix @ scipy.sparse.diags_array(unit))
    columns, vectors = _candidates(matrix)
    if not len(columns):
        return Dependence(columns, vectors, True)
    # An exact null vector often has entries that are floats only after a scaling.
    extended = matrix.astype(np.longdouble)
    exact = np.zeros(len(columns), bool)
    own_entry = np.append(matrix.data, 1)[matrix.indptr[columns]]
    for scale in (np.ones(len(columns)), own_entry, 1 / _smallest(vectors)):
        if not exact.all():
            rounded = (vectors @ scipy.sparse.diags_array(scale)).astype(np.float64)
            exact |= _annihilates(extended, rounded) & (scale != 0)
    firm = exact & (columns < droppable)
    loose = np.flatnonzero(~firm)
    loose = loose[exact[loose] | _nearly_annihilates(extended, vectors[:, loose])]
    chosen, spare = _largest_terms(extended, vectors[:, loose], exact[loose], droppable)
    kept = np.append(np.flatnonzero(firm), loose[chosen])
    vectors = Matrix(scipy.sparse.diags_array(unit) @ vectors[:, kept].astype(np.float64))
    return Dependence(np.append(columns[firm], spare), vectors, bool(exact[kept].all()))


def _units(matrix: Matrix) -> np.ndarray:
    """Powers of two that bring the largest entry of each column near one."""
    return np.ldexp(1.0, -np.frexp(abs(matrix).max(axis=0).toarray().ravel())[1].clip(-1000, 1000))


def _norms(matrix: Matrix) -> np.ndarray:
    return np.sqrt(matrix.power(2).sum(axis=0)).astype(np.float64)


def _smallest(vectors: Matrix) -> np.ndarray:
    return np.minimum.reduceat(np.abs(vectors.data), vectors.indptr[:-1])


def _candidates(matrix: Matrix) -> tuple[np.ndarray, Matrix]:
    """Some columns, and for each a likely null vector that is one there and zero at the others."""
    owners = np.arange(matrix.shape[1])
    basis = scipy.sparse.eye_array(len(owners), format="csc")
    images = terms = matrix
    if len(owners) > MANY:
        graph = incidence(matrix)
        if len(graph.nodes) and len(graph.border) - len(graph.roots) <= min(_WIDEST, 2**27 / len(owners)):
            owners = graph.border
            basis = eliminated(matrix, graph)
            images = Matrix(matrix @ basis)
            terms = abs(matrix) @ abs(basis)
    sizes = _norms(terms)
    vanishes = _norms(images) <= _NEGLIGIBLE * sizes
    rest = np.flatnonzero(~vanishes)
    unit = scipy.sparse.diags_array(np.ldexp(1.0, -np.frexp(sizes[rest])[1]))
    spare, mixes = _by_factoring(Matrix(images[:, rest] @ unit))
    mixed = basis[:, rest] @ unit @ mixes @ scipy.sparse.diags_array(1 / unit.diagonal()[spare])
    vectors = Matrix(scipy.sparse.hstack([basis[:, vanishes], mixed]), dtype=np.longdouble)
    vectors.eliminate_zeros()
    return np.append(owners[vanishes], owners[rest[spare]]), vectors


def _by_factoring(matrix: Matrix) -> tuple[np.ndarray, Matrix]:
    """`_candidates` for columns of about unit length, by a QR factorisation with pivoting."""
    d, k = matrix.shape
    none = (np.zeros(0, int), Matrix((matrix.shape[1], 0)))
    if not 0 < k <= _WIDEST or (k > d and d * d * k > 2**30):
        return none
    rows = matrix.tocsr()
    triangle = np.zeros((0, k))
    pieces = -(-d // max(8 * k, 4096))
    for piece in range(pieces):
        triangle = np.linalg.qr(np.vstack([triangle, rows[piece::pieces].toarray()]), "r")
        if len(triangle) == k and np.abs(np.diag(triangle)).min() > 1e-7:
            return none
    triangle, order = scipy.linalg.qr(triangle, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(triangle)) > _NEGLIGIBLE))
    if rank in (k, d):  # Columns that span everything leave nothing to prove.
        return none
    weights = scipy.linalg.solve_triangular(triangle[:rank, :rank], -triangle[:rank, rank:])
    extended = matrix.astype(np.longdouble)
    vectors = np.zeros((k, k - rank), np.longdouble)
    for i, column in enumerate(order[rank:]):
        used = np.flatnonzero(np.abs(weights[:, i]) > 1e3 * _NEGLIGIBLE)
        factor = np.linalg.qr(triangle[:rank, used], "r")
        vectors[order[used], i] = _refined(extended[:, order[used]], extended[:, [column]], factor)
        vectors[column, i] = 1
    return order[rank:], Matrix(vectors)


def _refined(columns: Matrix, target: Matrix, factor: np.ndarray) -> np.ndarray:
    """The v that minimises ‖columns·v + target‖, in extended precision; `factor` is the columns' R."""
    v = np.zeros(len(factor), np.longdouble)
    offset = target.toarray().ravel()
    for _ in range(4 if len(v) else 0):
        slope = (columns.T @ (columns @ v + offset)).astype(np.float64)
        v -= scipy.linalg.cho_solve((factor, False), slope, check_finite=False)
    # Rows with large terms have large roundings, which must not be fitted at the cost of the small rows.
    image = columns @ v + offset
    terms = abs(columns) @ np.abs(v) + np.abs(offset)
    rows = np.flatnonzero(terms)
    if np.any(np.abs(image) > _EPS * terms) and 0 < len(rows) * len(v) <= 2**25:
        relative = (columns[rows].toarray() * v / terms[rows, None]).astype(np.float64)
        v *= 1 - np.linalg.lstsq(relative, (image[rows] / terms[rows]).astype(np.float64))[0].astype(v.dtype)
    return v


def _per_last_bit(matrix: Matrix) -> Matrix:
    """For each entry, one over the largest power of two of which it is a multiple."""
    fractions, exponents = np.frexp(matrix.data.astype(np.float64))
    digits = np.abs(np.ldexp(fractions, 53)).astype(np.int64)
    inverse = np.ldexp(1 / np.maximum(digits & -digits, 1).astype(np.longdouble), 53 - exponents)
    return Matrix((inverse, matrix.indices, matrix.indptr), shape=matrix.shape)


def _annihilates(matrix: Matrix, vectors: Matrix) -> np.ndarray:
    """PROOF. For each vector, whether its image is exactly zero."""
    # The terms of a row are multiples of the least product of last bits. While the sum of their sizes is
    # fewer such units than the significand can count, no operation rounds.
    units = _times(abs(matrix), abs(vectors)) * _times(_per_last_bit(matrix), _per_last_bit(Matrix(vectors)))
    return _nowhere(units > 2.0 ** np.finfo(np.longdouble).nmant) & _nowhere(_times(matrix, vectors) != 0)


def _nearly_annihilates(matrix: Matrix, vectors: Matrix) -> np.ndarray:
    """For each vector, whether the terms of every row cancel to within a few of their ulps."""
    return _nowhere(abs(_times(matrix, vectors)) > _ROW_ULPS * _EPS * _times(abs(matrix), abs(vectors)))


def _times(matrix: Matrix, vectors: Matrix) -> Any:
    """The product; dense, which is much faster, if the vectors are few."""
    return matrix @ (vectors.toarray() if vectors.shape[1] <= 8 else vectors)


def _nowhere(faults: Matrix) -> np.ndarray:
    return faults.sum(axis=0) == 0


def _largest_terms(
    matrix: Matrix, vectors: Matrix, exact: np.ndarray, droppable: int
) -> tuple[np.ndarray, np.ndarray]:
    """Which of the vectors to keep, and as many spare columns: those that need the least relative change."""
    norms = _norms(matrix)
    chosen: list[int] = []
    spare: list[int] = []
    reduced: list[np.ndarray] = []
    for i in np.argsort(~exact, kind="stable"):
        v = vectors[:, [i]].toarray().ravel()
        for column, earlier in zip(spare, reduced, strict=True):
            v -= v[column] * earlier
        terms = norms * np.abs(v)
        column = int(np.argmax(terms[:droppable]))
        # Changing this column by the image makes v an exact null vector.
        change = 0 if exact[i] else np.linalg.norm(matrix @ v)
        if terms[column] > 1e-6 * terms.max() and change <= _COLUMN_ULPS * _EPS * terms[column]:
            chosen.append(i)
            spare.append(column)
            reduced.append(v / v[column])
    return np.array(chosen, int), np.array(spare, int)
