"""Columns of dummies as a graph: each column is a node, and each row an edge between at most two of them.

One-way and two-way fixed effects and paired comparisons have this shape. The other columns are the border.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

Matrix: TypeAlias = scipy.sparse.csc_array


class Incidence(NamedTuple):
    """Row i has the entries `gains[:, i]` in the columns `nodes[ends[:, i]]`, and others only in `border`.

    The end `len(nodes)`, with gain zero, is the ground. Every node has a path to it.
    """

    nodes: np.ndarray
    border: np.ndarray
    ends: np.ndarray
    gains: np.ndarray
    roots: np.ndarray
    """The columns of the border that were made ground, one for each component that had no path to it."""
    component: np.ndarray
    """For each node, the place of its component's root in `roots`; −1 if it has none."""


def incidence(matrix: Matrix) -> Incidence:
    """The graph of a matrix with no stored zeros."""
    degrees = np.diff(matrix.indptr)
    filled = np.flatnonzero(degrees)
    sizes = np.abs(matrix.data)
    starts = matrix.indptr[filled]
    dummies = filled[np.minimum.reduceat(sizes, starts) == np.maximum.reduceat(sizes, starts)]
    dummies = dummies[np.argsort(degrees[dummies], kind="stable")]
    # Each row keeps its two rarest dummies, so that of three factors the one with the fewest levels goes.
    rows, place = _by_rows(matrix[:, dummies])
    nodes = np.delete(dummies, rows.indices[place >= 2])

    labels = csgraph.connected_components(_graph(_edges(matrix[:, nodes])[0], len(nodes)), directed=False)[1]
    commonest = np.zeros(labels.max() + 1, int)
    np.maximum.at(commonest, labels[:-1], np.arange(len(nodes)))
    floating = np.delete(commonest, labels[-1])
    component = np.full(len(commonest), -1)
    component[labels[floating]] = np.arange(len(floating))
    roots = nodes[floating]
    nodes = np.delete(nodes, floating)
    border = np.delete(np.arange(matrix.shape[1]), nodes)
    ends, gains = _edges(matrix[:, nodes])
    return Incidence(nodes, border, ends, gains, roots, component[np.delete(labels[:-1], floating)])


def _by_rows(matrix: Matrix) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The matrix row after row, and the place of each entry in its row."""
    rows = matrix.tocsr()
    rows.sort_indices()
    return rows, np.arange(rows.nnz) - np.repeat(rows.indptr[:-1], np.diff(rows.indptr))


def _edges(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    d, ground = matrix.shape
    rows, place = _by_rows(matrix)
    where = place, np.repeat(np.arange(d), np.diff(rows.indptr))
    ends = np.full((2, d), ground, np.int32)
    gains = np.zeros((2, d))
    ends[where] = rows.indices
    gains[where] = rows.data
    return ends, gains


def _graph(ends: np.ndarray, ground: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(ground + 1, ground + 1))


def eliminated(matrix: Matrix, graph: Incidence) -> Matrix:
    """For each column of the border a vector with a one there, whose image is zero on a spanning forest.

    The rows of the forest determine the nodes, so these vectors span all that have the image zero.
    """
    nodes = graph.nodes
    ends = graph.ends
    ground = len(graph.nodes)
    others = np.setdiff1d(graph.border, graph.roots)
    parents = csgraph.breadth_first_order(_graph(ends, ground), ground, directed=False)[1]
    edge = np.zeros(ground + 1, int)
    for own, other in (ends, ends[::-1]):
        upward = np.flatnonzero(parents[own] == other)
        edge[own[upward]] = upward
    forest = matrix.tocsr()[edge[:ground]].tocsc()
    # The roots act on disjoint components, so one solve serves them all.
    sources = np.column_stack([forest[:, graph.roots].sum(axis=1), forest[:, others].toarray()])
    levels = splu(forest[:, nodes]).solve(-sources)
    rooted = np.flatnonzero(graph.component >= 0)
    entries = (
        (np.ones(len(graph.border)), graph.border, graph.border),
        (levels[rooted, 0], nodes[rooted], graph.roots[graph.component[rooted]]),
        (levels[:, 1:].ravel(), nodes.repeat(len(others)), np.tile(others, ground)),
    )
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    vectors = Matrix((values, (rows, columns)), shape=(matrix.shape[1],) * 2)[:, graph.border]
    vectors.eliminate_zeros()
    return vectors
