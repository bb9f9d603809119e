"""Sharing a residual slope exactly among the terms of a sum Σᵢ hᵢ(Mᵢx).

A lift maps a box of residuals to a box for each term. For every r in the box that is orthogonal to the
sum's free directions, those boxes hold qᵢ with ΣMᵢᵀqᵢ = r exactly, and zero where hᵢ is free.
"""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jaxgap.calculus.terms import Term
from jaxgap.numerics import rounding
from jaxgap.numerics.arithmetic import minus, over, rounded
from jaxgap.numerics.rounding import Inexact, eps, growth
from jaxgap.numerics.tree import Array, Fixed, Node, namespace, real
from jaxgap.operators import maps
from jaxgap.proof.protocols import Free

_LARGEST_SVD = 2**35
"""The most operations, m·n², that are spent on factorising an m×n matrix."""
_PRIME = 2**31 - 19


class Lift(Node):
    """`takers` are the numbers of the terms that get a share. This base has none, and proves nothing."""

    static: ClassVar[tuple[str, ...]] = ("takers", "untouched")
    takers: tuple[int, ...] = ()
    untouched: Fixed = Fixed(np.zeros(0, int))
    basis: Array = None
    tilt: Array = 0.0

    def free(self) -> Free:
        return Free(self.untouched.array, self.basis, self.tilt)

    def shares(self, terms: Sequence[Term], r: Inexact) -> dict[int, Inexact] | None:
        """The share of each of the `takers`."""
        return None


class Cover(Lift):
    """Each coordinate's residual goes to a term that acts on that coordinate itself."""

    static = ("owners",)

    def __init__(self, owners: np.ndarray):
        self.owners, self.untouched = Fixed(owners), Fixed(np.flatnonzero(owners < 0))
        self.takers = tuple(np.unique(owners[owners >= 0]).tolist())

    def shares(self, terms: Sequence[Term], r: Inexact) -> dict[int, Inexact]:
        return {i: Inexact(*(jnp.where(self.owners.array == i, part, 0) for part in r)) for i in self.takers}


class Prefixes(Lift):
    """For first differences, the share is minus the running sum."""

    takers = (0,)

    def __init__(self, size: int):
        self.basis = np.ones((1, size), real())

    def shares(self, terms: Sequence[Term], r: Inexact) -> dict[int, Inexact]:
        return {0: rounding.running_total(-r.value[:-1], r.error[:-1])}


class ThroughRows(Lift):
    """A lift through one matrix, whose rows are the `rows` of each of the `takers` in turn."""

    static: ClassVar[tuple[str, ...]] = ("rows",)

    def __init__(self, rows: dict[int, np.ndarray]):
        self.takers, self.rows = tuple(rows), tuple(map(Fixed, rows.values()))

    def _by_term(self, terms: Sequence[Term], q: Inexact) -> dict[int, Inexact]:
        shares, start = {}, 0
        for i, rows in zip(self.takers, self.rows, strict=True):
            own, start = slice(start, start + len(rows.array)), start + len(rows.array)
            shares[i] = Inexact(*(jnp.zeros(terms[i].form.size).at[rows.array].set(part[own]) for part in q))
        return shares


class Forest(ThroughRows):
    """For rows that are multiples of xᵢ − xⱼ or of xᵢ, which are the edges of a graph with a ground node.

    An edge of a spanning forest carries the residuals of the subtree below it. Those are consecutive in
    preorder, so their sum is a difference of running sums.
    """

    static = ("order", "spans")

    def __init__(self, rows: dict[int, np.ndarray], matrix: scipy.sparse.csr_array):
        super().__init__(rows)
        (m, n), counts = matrix.shape, np.diff(matrix.indptr)
        edges = np.flatnonzero(counts)
        heads = matrix.indices[matrix.indptr[edges]]
        tails = np.where(counts[edges] == 2, matrix.indices[matrix.indptr[edges + 1] - 1], n)
        graph = lambda a, b: scipy.sparse.csr_array((np.ones(len(a)), (a, b)), shape=(n + 1, n + 1))
        component = csgraph.connected_components(graph(heads, tails), directed=False)[1]
        _, roots, sizes = np.unique(component, return_index=True, return_counts=True)
        loose = component[roots] != component[n]
        self.untouched, wide = Fixed(np.sort(roots[loose & (sizes == 1)])), roots[loose & (sizes > 1)]
        self.basis = (component[wide, None] == component[:n]).astype(real()) if len(wide) else None

        rooted = graph(np.append(heads, roots[loose]), np.append(tails, np.full(loose.sum(), n)))
        visits, parents = csgraph.breadth_first_order(rooted, n, directed=False)
        starts, below = _preorder(visits.tolist(), parents.tolist())
        child = np.where(parents[heads] == tails, heads, np.where(parents[tails] == heads, tails, -1))
        children, first = np.unique(child, return_index=True)  # Of parallel edges, one serves.
        children, used = children[children >= 0], edges[first[children >= 0]]
        spans, self.scales = np.zeros((2, m), int), np.ones(m, real())
        spans[:, used] = starts[children], starts[children] + below[children]
        self.scales[used] = matrix[used, children] if len(used) else 1
        self.order, self.spans = Fixed(np.argsort(starts[:n])), Fixed(spans)

    def shares(self, terms: Sequence[Term], r: Inexact) -> dict[int, Inexact]:
        sums = rounding.running_total(*(part[self.order.array] for part in r))
        start, stop = (Inexact(*(jnp.pad(part, (1, 0))[ends] for part in sums)) for ends in self.spans.array)
        q = over(minus(stop, start), rounded(jnp.abs(self.scales), 2))
        return self._by_term(terms, Inexact(q.value * jnp.sign(self.scales), q.error))


def _preorder(visits: list[int], parents: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Each node's place in preorder, the root not counted, and the size of its subtree."""
    below, starts, vacant = [1] * len(parents), [0] * len(parents), [0] * len(parents)
    for node in reversed(visits[1:]):
        below[parents[node]] += below[node]
    for node in visits[1:]:
        starts[node] = vacant[parents[node]]
        vacant[node], vacant[parents[node]] = starts[node] + 1, starts[node] + below[node]
    return np.array(starts), np.array(below)


class PseudoInverse(ThroughRows):
    """For any dense matrix M of known rank. What the computed solution leaves is charged through σ_min."""

    def __init__(self, rows: dict[int, np.ndarray], matrix: Array, touched: np.ndarray):
        super().__init__(rows)
        xp, (m, n) = namespace(matrix), matrix.shape
        U, values, Vt = xp.linalg.svd(matrix, full_matrices=m < n)
        # The cast of the entries, and the backward error of the SVD.
        noise = (eps() + 4 * max(m, n) * float(np.finfo(matrix.dtype).eps)) * xp.linalg.norm(values)
        rank = len(values)
        if xp is np and (seen := int(np.sum(values > 2 * noise))) < rank and _has_rank_at_most(matrix, seen):
            rank = seen
        self.least = xp.asarray(xp.maximum(values[rank - 1] - 2 * noise, 0), real())
        self.inverse = xp.asarray(U[:, :rank] / xp.maximum(values[:rank], noise) @ Vt[:rank], real())
        self.untouched = Fixed(np.flatnonzero(~touched))
        if rank < n:
            null, places = Vt[rank:], np.where(touched, touched.cumsum() - 1, n)
            self.basis = xp.asarray(xp.pad(null, ((0, 0), (0, 1)))[:, places], real())
            # A vector b is within ‖Mb‖/σ_min of the null space.
            chain = eps() + (xp.count_nonzero(matrix, axis=1) + 1) * float(np.finfo(matrix.dtype).eps)
            image = xp.linalg.norm(abs(null @ matrix.T) + chain * (abs(null) @ abs(matrix).T), axis=1).max()
            tilt = 1.01 * image / xp.where(self.least > 0, self.least, 1) + eps()
            self.tilt = xp.asarray(xp.where(self.least > 0, tilt, 2), real())

    def shares(self, terms: Sequence[Term], r: Inexact) -> dict[int, Inexact]:
        touched = np.delete(np.arange(len(r.value)), self.untouched.array)
        q = self.inverse @ r.value[touched]
        for i, share in self._by_term(terms, Inexact.exact(q)).items():
            r = minus(r, terms[i].adjoint_with_error(share))
        # The true leftover is in the range of Mᵀ, so it has a preimage no longer than ‖leftover‖/σ_min.
        leftover = rounding.norm(r.magnitude[touched])
        doubt = jnp.where(leftover == 0, 0, leftover / self.least * (1 + growth(4)))
        return self._by_term(terms, Inexact(q, jnp.full_like(q, doubt)))


def _has_rank_at_most(matrix: np.ndarray, rank: int) -> bool:
    """Whether rows that seem dependent are so exactly, by elimination modulo a prime.

    Floats are integers times powers of two. The answer errs only if the prime divides every larger minor.
    """
    fractions, exponents = np.frexp(matrix)
    powers = np.array([pow(2, k, _PRIME) for k in range(np.ptp(exponents) + 1)])
    rest = (fractions * 2.0**53).astype(np.int64) % _PRIME * powers[exponents - exponents.min()] % _PRIME
    for _ in range(rank):
        i, j = np.unravel_index(rest.argmax(), rest.shape)
        rest = (rest * rest[i, j] - np.outer(rest[:, j], rest[i])) % _PRIME
    return not rest.any()


def _is_graph(matrix: scipy.sparse.csr_array) -> bool:
    counts = np.diff(matrix.indptr)
    return bool(np.all((counts <= 1) | (counts == 2) & (matrix.sum(axis=1) == 0)))


def lift_for(terms: Sequence[Term], size: int) -> Lift:
    """The cheapest lift that serves these terms."""
    frees = [term.form.free() for term in terms]
    rows = {i: np.delete(np.arange(t.form.size), frees[i].coordinates) for i, t in enumerate(terms)}
    rows = {i: own for i, own in rows.items() if len(own)}
    # A square charges a residual at second order; a norm has room in every direction, and a cone does not.
    room = lambda h: (h.closed_form, h.strongly_convex, h.coercive, not h.constrained)
    owners = np.full(size, -1)
    for i in sorted(rows, key=lambda i: room(terms[i].form)):
        if terms[i].map is None and frees[i].basis is None:
            owners[rows[i]] = i
    if owners.min() >= 0:
        return Cover(owners)
    # A smooth term h(Mx) is a data term: a problem moves it into f, and its matrix is not worth reading.
    if any(frees[i].basis is not None or (terms[i].map is not None and terms[i].form.smooth) for i in rows):
        return Lift()
    if all(terms[i].map is None for i in rows):
        return Cover(owners)
    if list(rows) == [0] and isinstance(terms[0].map, maps.Differences) and len(rows[0]) == size - 1:
        return Prefixes(size)
    return _through_matrix(terms, rows, owners)


def _through_matrix(terms: Sequence[Term], rows: dict[int, np.ndarray], owners: np.ndarray) -> Lift:
    size, height = len(owners), sum(map(len, rows.values()))
    affordable = height * size * size <= _LARGEST_SVD
    identity = scipy.sparse.eye_array(size, format="csr")
    blocks = {i: identity if (M := terms[i].map) is None else maps.entries(M) for i in rows}
    known = [block[rows[i]] for i, block in blocks.items() if block is not None]
    if len(known) < len(blocks):
        if not affordable:
            return Lift()
        dense = jnp.concatenate([jax.vmap(terms[i].apply, 1, 1)(jnp.eye(size))[rows[i]] for i in rows])
        return PseudoInverse(rows, jax.lax.stop_gradient(dense), np.ones(size, bool))
    matrix = scipy.sparse.vstack(known, format="csr")
    touched = np.bincount(matrix.indices, minlength=size) > 0
    if np.all(owners[touched] >= 0):
        return Cover(owners)
    if _is_graph(matrix):
        return Forest(rows, matrix)
    return PseudoInverse(rows, matrix[:, touched].toarray(), touched) if affordable else Lift()
