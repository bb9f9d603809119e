"""Picks a right inverse for a sum Σᵢ hᵢ(Mᵢx), and finds the evidence that the proof asks for it.

K stacks the rows of each Mᵢ in which hᵢ is not affine.
"""

from collections.abc import Sequence
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jaxgap.calculus.terms import Term
from jaxgap.forms.form import Form
from jaxgap.numerics.rounding import Inexact, eps
from jaxgap.numerics.tree import namespace, real
from jaxgap.operators import Operator, maps
from jaxgap.proof.conjugates.right_inverses import (
    Cover,
    EdgeRows,
    Forest,
    Prefixes,
    PseudoInverse,
    RightInverse,
    Rows,
    Singular,
    Unproved,
    adjacency,
    product,
)

_LARGEST_SVD = 2**35
"""The most operations, m·n², that are spent on factorising an m×n matrix."""


def right_inverse_for(terms: Sequence[Term], size: int) -> RightInverse:
    """The cheapest one that the proof accepts for these terms."""
    frees = [term.form.free() for term in terms]
    rows = {i: np.delete(np.arange(t.form.size), frees[i].coordinates) for i, t in enumerate(terms)}
    rows = {i: own for i, own in rows.items() if len(own)}

    # A square charges a residual at second order; a norm has room in every direction, and a cone does not.
    def room(h: Form) -> tuple[bool, ...]:
        return (h.closed_form, h.strongly_convex, h.coercive, not h.constrained)

    ranked = sorted(rows, key=lambda i: room(terms[i].form))
    plain = {i: rows[i] for i in ranked if terms[i].map is None and frees[i].basis is None}
    with suppress(Unproved):  # Until they are read, any other terms may touch every column.
        return Cover(plain, np.full(size, len(plain) < len(rows)))
    # A smooth term h(Mx) is a data term: a problem moves it into f, and its matrix is not worth reading.
    if any(frees[i].basis is not None or (terms[i].map is not None and terms[i].form.smooth) for i in rows):
        return RightInverse()
    if list(rows) == [0] and isinstance(terms[0].map, maps.Differences) and len(rows[0]) == size - 1:
        return Prefixes(size)
    return _through_matrix(terms, rows, plain, size)


def _through_matrix(terms: Sequence[Term], rows: Rows, plain: Rows, size: int) -> RightInverse:
    affordable = sum(map(len, rows.values())) * size * size <= _LARGEST_SVD
    blocks = {i: _entries(terms[i].map, size) for i in rows}
    known = [[part[rows[i]] for part in block] for i, block in blocks.items() if block is not None]
    if len(known) < len(blocks):
        if not affordable:
            return RightInverse()
        dense = jnp.concatenate([jax.vmap(terms[i].apply, 1, 1)(jnp.eye(size))[rows[i]] for i in rows])
        as_computed = Inexact(jax.lax.stop_gradient(dense), np.zeros((), real()))
        return _by_svd(rows, as_computed, np.ones(size, bool))
    K = Inexact(*(scipy.sparse.vstack(parts, format="csr") for parts in zip(*known, strict=True)))
    touched = np.bincount(np.append(K.value.indices, K.error.indices), minlength=size) > 0
    with suppress(Unproved):
        return Cover(plain, touched)
    with suppress(Unproved):
        return Forest(rows, K, spanning_tree(EdgeRows.of(K)))
    if not affordable:
        return RightInverse()
    return _by_svd(rows, Inexact(*(part[:, touched].toarray() for part in K)), touched)


def _entries(M: Operator | None, size: int) -> Inexact | None:
    """Of a map with `size` columns, as sparse matrices; None where they can't be looked at."""
    if isinstance(M, maps.Product):
        outer, inner = _entries(M.outer, M.inner.shape[0]), _entries(M.inner, size)
        return None if outer is None or inner is None else product(outer, inner)
    K = scipy.sparse.eye_array(size, format="csr") if M is None else maps.entries(M)
    return None if K is None else Inexact(K, scipy.sparse.csr_array(K.shape))


def spanning_tree(graph: EdgeRows) -> np.ndarray:
    """Each node's parent. A component that does not reach the ground hangs from it by its first node."""
    _, heads, tails, n = graph
    component = csgraph.connected_components(adjacency(heads, tails, n), directed=False)[1]
    tops = np.delete(np.unique(component, return_index=True)[1], component[n])
    rooted = adjacency(np.append(heads, tops), np.append(tails, np.full(len(tops), n)), n)
    return csgraph.breadth_first_order(rooted, n, directed=False)[1][:n]


def _by_svd(rows: Rows, entries: Inexact, touched: np.ndarray) -> RightInverse:
    K, xp = entries.value, namespace(entries)
    U, values, V = xp.linalg.svd(K, full_matrices=K.shape[0] < K.shape[1])
    # The cast of the entries, and the backward error of the SVD.
    noise = (eps() + 4 * max(K.shape) * float(np.finfo(K.dtype).eps)) * xp.linalg.norm(values)

    def of_rank(rank: int) -> RightInverse:
        kept = xp.maximum(values[:rank], noise)
        return PseudoInverse(rows, entries, touched, Singular(kept, V, U[:, :rank] / kept @ V[:rank]))

    if xp is np:
        with suppress(Unproved):
            return of_rank(int(np.sum(values > 2 * noise)))
    return of_rank(len(values))
