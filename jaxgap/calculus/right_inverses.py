"""Picks a right inverse for a sum Σᵢ hᵢ(Mᵢx), and finds the evidence that the proof asks for it.

K stacks the rows of each Mᵢ in which hᵢ is not affine.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jaxgap.calculus.terms import Term
from jaxgap.forms.form import Form
from jaxgap.numerics.rounding import Inexact, eps
from jaxgap.numerics.tree import namespace, real
from jaxgap.operators import LinearMap, Operator, maps
from jaxgap.proof.conjugates.right_inverses import (
    Cover,
    EdgeRows,
    Forest,
    Frame,
    Prefixes,
    PseudoInverse,
    RightInverse,
    Rows,
    Singular,
    Unproved,
    adjacency,
    product,
)

_DEAR_SVD = 2**30
"""In operations. A frame's shares are looser than those of a factorisation, and serve where that is dear."""
_FEW_PARTS = 64
"""So many null vectors of a graph count as linear in its size."""


class Deferred(RightInverse):
    """Stands in for a right inverse that was too dear to find while building. It proves nothing."""


class TooLarge(RightInverse):
    """Stands in for a right inverse that is too dear to find at all. It proves nothing."""


class OverBudget(Exception):
    """The next step of the search would cost more than its `Budget`."""


class Budget(NamedTuple):
    """The most `entries` of a dense array and `operations` of a factorisation, and the result beyond them."""

    entries: int
    operations: int
    otherwise: type[RightInverse]

    def require(self, *, entries: int, operations: int = 0) -> None:
        if entries > self.entries or operations > self.operations:
            raise OverBudget

    def require_svd(self, height: int, width: int, size: int) -> None:
        """All `width` right singular vectors are kept, and each is spread over `size` coordinates."""
        self.require(entries=max(height, size) * width, operations=height * width**2)


WHILE_BUILDING = Budget(2**16, 2**22, Deferred)
"""A few milliseconds. Only a certificate that takes the sum whole has any use for the result."""
FOR_A_CERTIFICATE = Budget(2**26, 2**35, TooLarge)


def right_inverse_for(terms: Sequence[Term], size: int, budget: Budget = FOR_A_CERTIFICATE) -> RightInverse:
    """Returns the cheapest right inverse that the proof accepts for these terms, within the `budget`."""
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
    try:
        return _through_matrix(terms, rows, plain, size, budget)
    except OverBudget:
        return budget.otherwise()


def _through_matrix(
    terms: Sequence[Term], rows: Rows, plain: Rows, size: int, budget: Budget
) -> RightInverse:
    """Finds a right inverse from the entries of K, and raises `OverBudget` before it would spend too much."""
    height = sum(map(len, rows.values()))
    # A graph has two entries in a row. Any more are worth reading only where a factorisation may follow.
    stored = sum(M.stored for i in rows if (M := terms[i].map) is not None)
    if budget is WHILE_BUILDING:
        budget.require(entries=stored - 8 * (height + size))
    blocks = {i: _entries(terms[i].map, size, budget) for i in rows}
    known = [[part[rows[i]] for part in block] for i, block in blocks.items() if block is not None]
    if len(known) < len(blocks):
        with suppress(Unproved):
            return _by_frame(terms, rows, blocks, size)
        budget.require_svd(height, size, size)
        dense = jnp.concatenate([jax.vmap(terms[i].apply, 1, 1)(jnp.eye(size))[rows[i]] for i in rows])
        as_computed = Inexact(jax.lax.stop_gradient(dense), np.zeros((), real()))
        return _by_svd(rows, as_computed, np.ones(size, bool))
    K = Inexact(*(scipy.sparse.vstack(parts, format="csr") for parts in zip(*known, strict=True)))
    touched = np.bincount(np.append(K.value.indices, K.error.indices), minlength=size) > 0
    with suppress(Unproved):
        return Cover(plain, touched)
    with suppress(Unproved):
        graph = EdgeRows.of(K)
        parents = spanning_tree(graph)
        # Each part of the graph that does not reach the ground has a dense vector in the null space.
        is_grounded = np.isin(np.arange(size), graph.heads[graph.tails == graph.ground])
        loose_parts = np.count_nonzero(touched & ~is_grounded & (parents == graph.ground))
        budget.require(entries=(int(loose_parts) - _FEW_PARTS) * size)
        return Forest(rows, K, parents)
    with suppress(Unproved):
        return _by_frame(terms, rows, blocks, size)
    budget.require_svd(height, int(touched.sum()), size)
    return _by_svd(rows, Inexact(*(part[:, touched].toarray() for part in K)), touched)


def _by_frame(terms: Sequence[Term], rows: Rows, blocks: dict[int, Inexact | None], size: int) -> Frame:
    """Returns that of the first term that is a frame, and whose Gram matrix is sparse."""
    for i, own in rows.items():
        M = terms[i].map
        block = blocks[i] or (M.inexact_entries if isinstance(M, LinearMap) else None)
        if block is None or len(own) * size**2 < _DEAR_SVD:
            continue
        K = Inexact(*(part[own] for part in block))
        # Each row, or each column of a square K, adds the square of its length to the Gram matrix.
        lengths = K.value.count_nonzero(axis=0 if len(own) == size else 1).astype(float)
        if lengths @ lengths <= 2**22 + 1024 * size:
            with suppress(Unproved):
                return Frame(i, own, K)
    raise Unproved


def _entries(M: Operator | None, size: int, budget: Budget) -> Inexact | None:
    """Of a map with `size` columns, as sparse matrices; None where they can't be looked at."""
    if isinstance(M, maps.Product):
        outer = _entries(M.outer, M.inner.shape[0], budget)
        inner = _entries(M.inner, size, budget)
        if outer is None or inner is None:
            return None
        budget.require(entries=maps.fill_in(outer.value, inner.value))
        return product(outer, inner)
    K = scipy.sparse.eye_array(size, format="csr") if M is None else maps.entries(M)
    if K is None:
        return None
    return Inexact(K, scipy.sparse.csr_array(K.shape))


def spanning_tree(graph: EdgeRows) -> np.ndarray:
    """Each node's parent. A component that does not reach the ground hangs from it by its first node."""
    _, heads, tails, n = graph
    component = csgraph.connected_components(adjacency(heads, tails, n), directed=False)[1]
    tops = np.delete(np.unique(component, return_index=True)[1], component[n])
    rooted = adjacency(np.append(heads, tops), np.append(tails, np.full(len(tops), n)), n)
    return csgraph.breadth_first_order(rooted, n, directed=False)[1][:n]


def _by_svd(rows: Rows, entries: Inexact, touched: np.ndarray) -> RightInverse:
    K = entries.value
    xp = namespace(entries)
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
