"""Sharing a residual slope exactly among the terms of a sum Σᵢ hᵢ(Mᵢx).

K stacks the `rows` of each Mᵢ in which hᵢ is not affine, so the sum is affine along the null space of K. A
right inverse of Kᵀ maps a box of residuals to a box for each term. For every r in the box that is orthogonal
to that null space, those boxes hold qᵢ with ΣMᵢᵀqᵢ = r exactly, and zero in the other rows.

Each checks its evidence once, when it is built. The entries of K have errors where an Mᵢ is a product.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jaxgap.numerics import rounding
from jaxgap.numerics.arithmetic import choose, minus, over, plus, rounded
from jaxgap.numerics.normwise_error import Rounded
from jaxgap.numerics.rounding import Inexact, eps, growth
from jaxgap.numerics.settings import precisely
from jaxgap.numerics.tree import Array, Fixed, Node, namespace, real
from jaxgap.proof.protocols import Free, Terms

Rows = dict[int, np.ndarray]
"""Some rows of each Mᵢ, by the number of its term."""
_PRIME = 2**31 - 19


class Unproved(ValueError):
    """The evidence does not show a right inverse."""


class RightInverse(Node):
    """`takers` are the numbers of the terms that get a share. This base has none, and proves nothing."""

    static: ClassVar[tuple[str, ...]] = ("takers", "untouched")
    takers: tuple[int, ...] = ()
    untouched: Fixed = Fixed(np.zeros(0, int))
    basis: Array = None
    tilt: Array = 0.0

    def free(self) -> Free:
        """The null space of K."""
        return Free(self.untouched.array, self.basis, self.tilt)

    def shares(self, terms: Terms, r: Rounded) -> dict[int, Inexact] | None:
        """The share of each of the `takers`. A residual may be outside its box by the radius of `r`."""
        return None


class Cover(RightInverse):
    """Each coordinate's residual goes to the last of the `plain` terms, whose Mᵢ = I, that has it as a row.

    The other terms' rows are zero outside the `touched` columns.
    """

    static = ("owners",)

    def __init__(self, plain: Rows, touched: np.ndarray):
        owners = np.full(len(touched), -1)
        for i, rows in plain.items():
            owners[rows] = i
        if np.any(touched & (owners < 0)):
            raise Unproved
        self.owners = Fixed(owners)
        self.untouched = Fixed(np.flatnonzero(owners < 0))
        self.takers = tuple(np.unique(owners[owners >= 0]).tolist())

    def shares(self, terms: Terms, r: Rounded) -> dict[int, Inexact]:
        return {i: choose(self.owners.array == i, r.entrywise(), Inexact(0.0, 0.0)) for i in self.takers}


class Prefixes(RightInverse):
    """Where K is the first differences, and all of the first term, the share is minus the running sum."""

    takers = (0,)

    def __init__(self, size: int):
        self.basis = np.ones((1, size), real())

    def shares(self, terms: Terms, r: Rounded) -> dict[int, Inexact]:
        value, error = r.entrywise()
        return {0: rounding.running_total(-value[:-1], error[:-1])}


class ThroughRows(RightInverse):
    """One that is handed the entries of K, and finds a share for all its rows at once."""

    static: ClassVar[tuple[str, ...]] = ("rows",)

    def __init__(self, rows: Rows):
        self.takers = tuple(rows)
        self.rows = tuple(map(Fixed, rows.values()))

    def _by_term(self, terms: Terms, q: Inexact) -> dict[int, Inexact]:
        shares = {}
        start = 0
        for i, rows in zip(self.takers, self.rows, strict=True):
            own, start = slice(start, start + len(rows.array)), start + len(rows.array)
            shares[i] = Inexact(*(jnp.zeros(terms[i][0].size).at[rows.array].set(part[own]) for part in q))
        return shares


class EdgeRows(NamedTuple):
    """The nonzero `rows` of K, each a multiple of x[head] − x[tail]. At the last node, `ground`, x = 0."""

    rows: np.ndarray
    heads: np.ndarray
    tails: np.ndarray
    ground: int

    @classmethod
    def of(cls, entries: Inexact) -> "EdgeRows":
        K, error = entries
        counts = np.diff(K.indptr)
        ground = K.shape[1]
        if error.count_nonzero() or not np.all((counts <= 1) | (counts == 2) & (K.sum(axis=1) == 0)):
            raise Unproved
        rows = np.flatnonzero(counts)
        tails = np.where(counts[rows] == 2, K.indices[K.indptr[rows + 1] - 1], ground)
        return cls(rows, K.indices[K.indptr[rows]], tails, ground)


def adjacency(heads: np.ndarray, tails: np.ndarray, ground: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(heads)), (heads, tails)), shape=(ground + 1, ground + 1))


class Forest(ThroughRows):
    """For a K that is a `EdgeRows`. The evidence is each node's parent, in a tree whose root is the ground.

    The row that joins a node to its parent carries the residuals of the subtree below. Those are consecutive
    in preorder, so their sum is a difference of running sums.
    """

    static = ("order", "spans")

    def __init__(self, rows: Rows, entries: Inexact, parents: np.ndarray):
        super().__init__(rows)
        K = entries.value
        edges, heads, tails, n = EdgeRows.of(entries)
        starts, below = _preorder(parents, n)
        parents = np.append(parents, -1)
        child = np.where(parents[heads] == tails, heads, np.where(parents[tails] == heads, tails, -1))
        children, used = np.unique(child, return_index=True)  # Of parallel edges, one serves.
        children, used = children[children >= 0], used[children >= 0]

        # A node with no row to its parent tops a loose part. If no row leaves a part, then the loose ones
        # span the null space. The residuals of each add up to zero, so its top has nothing to pass on.
        part = csgraph.connected_components(adjacency(heads[used], tails[used], n), directed=False)[1]
        if np.any(part[heads] != part[tails]):
            raise Unproved
        tops = np.delete(np.arange(n), children)
        is_alone = np.bincount(part)[part[tops]] == 1
        self.untouched = Fixed(tops[is_alone])
        if is_alone.all():
            self.basis = None
        else:
            self.basis = (part[tops[~is_alone], None] == part[:n]).astype(real())

        spans = np.zeros((2, K.shape[0]), int)
        self.scales = np.ones(K.shape[0], real())
        spans[:, edges[used]] = starts[children], starts[children] + below[children]
        self.scales[edges[used]] = K[edges[used], children] if len(used) else 1
        self.order = Fixed(np.argsort(starts[:n]))
        self.spans = Fixed(spans)

    def shares(self, terms: Terms, r: Rounded) -> dict[int, Inexact]:
        sums = rounding.running_total(*(part[self.order.array] for part in r.box))
        start, stop = (Inexact(*(jnp.pad(part, (1, 0))[ends] for part in sums)) for ends in self.spans.array)
        carried = minus(stop, start)
        if r.radius is not None:  # By Cauchy-Schwarz a ball moves a sum of m entries by √m times its radius.
            lengths = np.sqrt(self.spans.array[1] - self.spans.array[0]).astype(real())
            carried = plus(carried, Inexact(0.0, lengths * r.radius * (1 + growth(2))))
        q = over(carried, rounded(jnp.abs(self.scales), 2))
        return self._by_term(terms, Inexact(q.value * jnp.sign(self.scales), q.error))


def _preorder(parents: np.ndarray, root: int) -> tuple[np.ndarray, np.ndarray]:
    """Each node's place in preorder, the root not counted, and the size of its subtree."""
    if not np.all((parents >= 0) & (parents <= root)):
        raise Unproved
    visits = csgraph.breadth_first_order(adjacency(parents, np.arange(root), root), root)[0][1:]
    if len(visits) < root:  # The others hang from a cycle.
        raise Unproved
    links = list(zip(visits.tolist(), parents[visits].tolist(), strict=True))
    below = [1] * (root + 1)
    starts = [0] * (root + 1)
    vacant = [0] * (root + 1)
    for node, parent in reversed(links):
        below[parent] += below[node]
    for node, parent in links:
        starts[node] = vacant[parent]
        vacant[node] = starts[node] + 1
        vacant[parent] = starts[node] + below[node]
    return np.array(starts), np.array(below)


class Frame(RightInverse):
    """For one term whose rows are a frame, as wavelets are: their Gram matrix has a dominant diagonal.

    K then has full column rank, and every residual r has a share no longer than ‖r‖/σ_min.
    """

    static = ("rows",)

    def __init__(self, taker: int, rows: np.ndarray, entries: Inexact):
        K, error = entries
        if K.shape[0] < K.shape[1]:
            raise Unproved
        if K.shape[0] == K.shape[1]:  # Either Gram matrix has the singular values, and this one is sparser.
            K = K.T.tocsr()
            error = error.T.tocsr()
        gram = K.T @ K
        # An entry may be two roundings from the user's, and the product has its own.
        size = abs(K) + error
        slip = error + (1.01 * eps() + K.shape[0] * float(np.finfo(K.dtype).eps)) * size
        slack = 2 * (size.T @ slip.sum(axis=1) + slip.T @ size.sum(axis=1))
        least = np.min(2 * gram.diagonal() - abs(gram).sum(axis=1) - slack)  # By Gershgorin's discs.
        if not least > 0:
            raise Unproved
        self.takers = (taker,)
        self.rows = Fixed(rows)
        self.least = np.asarray(np.sqrt(least) * (1 - growth(4)), real())

    def shares(self, terms: Terms, r: Rounded) -> dict[int, Inexact]:
        (taker,) = self.takers
        length = r._replace(box=Inexact(r.box.value, r.box.magnitude)).error_norm()
        is_row = np.isin(np.arange(terms[taker][0].size), self.rows.array)
        return {taker: Inexact(jnp.zeros(len(is_row)), is_row * (length / self.least * (1 + growth(2))))}


class Singular(NamedTuple):
    """What is said to be K's nonzero singular `values`, all its right singular `vectors`, and (Kᵀ)⁺."""

    values: Array
    vectors: Array
    inverse: Array


class PseudoInverse(ThroughRows):
    """For any K, given by its `touched` columns. What the `inverse` leaves over is charged through σ_min."""

    @precisely
    def __init__(self, rows: Rows, entries: Inexact, touched: np.ndarray, evidence: Singular):
        super().__init__(rows)
        K, error = entries
        xp = namespace(K, evidence)
        n = K.shape[1]
        rank = len(evidence.values)
        values = abs(evidence.values)
        V = evidence.vectors
        assert V.shape == (n, n) and V.dtype == K.dtype
        if rank < min(K.shape) and not _has_rank_at_most(entries, rank):
            raise Unproved
        # An entry may be two roundings from the user's. Adding a zero is exact.
        chain = 1.01 * eps() + (xp.count_nonzero(K, axis=1) + 1) * float(np.finfo(K.dtype).eps)
        images = V @ K.T
        errors = abs(V) @ (chain * abs(K).T + error.T)

        # For x = Σ cⱼvⱼ/sⱼ: ‖Kx‖ ≥ gain·‖c‖ and ‖x‖ ≤ √(1 + skew)·‖c‖/min s. Such x fill `rank` dimensions,
        # and K has no higher rank, so that bounds its least nonzero singular value.
        skew = _skew(V)
        units = values[:, None]
        gain = xp.sqrt(xp.maximum(1 - _skew(images[:rank] / units), 0)) * (1 - growth(4))
        gain -= _norm(errors[:rank] / units)
        least = gain * values.min() / xp.sqrt(1 + skew) * (1 - growth(12))
        self.least = xp.asarray(xp.where(least > 0, least, 0), real())
        self.inverse = xp.asarray(evidence.inverse, real())
        self.untouched = Fixed(np.flatnonzero(~touched))
        if rank == n:
            return

        # A vector b is within ‖Kb‖/σ_min of the null space, and so short a move keeps these independent.
        # Failing that, each is within 2 + skew of any unit vector.
        distances = (abs(images[rank:]) + errors[rank:]) / xp.where(least > 0, least, 1)
        tilt = _norm(distances[:, None]).max() + eps()
        spans = (least > 0) & ((n - rank) * tilt**2 + skew < 0.5)
        self.tilt = xp.asarray(xp.where(spans, tilt, 2 + skew) * (1 + growth(8)), real())
        places = np.where(touched, touched.cumsum() - 1, n)
        self.basis = xp.asarray(xp.pad(V[rank:], ((0, 0), (0, 1)))[:, places], real())

    def shares(self, terms: Terms, r: Rounded) -> dict[int, Inexact]:
        rest = r.entrywise()
        touched = np.delete(np.arange(len(rest.value)), self.untouched.array)
        q = self.inverse @ rest.value[touched]
        for i, share in self._by_term(terms, Inexact.exact(q)).items():
            rest = minus(rest, share if (M := terms[i][1]) is None else M.adjoint_with_error(share))
        # The true leftover is in the range of Kᵀ, so it has a preimage no longer than ‖leftover‖/σ_min.
        leftover = rounding.norm(rest.magnitude[touched])
        error = jnp.where(leftover == 0, 0, leftover / self.least * (1 + growth(4)))
        return self._by_term(terms, Inexact(q, jnp.full_like(q, error)))


def product(a: Inexact, b: Inexact) -> Inexact:
    """Of two sparse matrices in float64. An entry that is shown to be exact has no error."""
    wide = a.value.astype(np.longdouble) @ b.value
    value = wide.astype(float)
    mass = abs(a.value) @ abs(b.value)
    unit = float(np.finfo(wide.dtype).eps)
    value.eliminate_zeros()
    # A sum is exact if its terms are whole multiples of one power of two, and of fewer than 1/unit in all.
    is_rounded = mass * (_fineness(a.value) @ _fineness(b.value)) >= 1 / unit
    error = abs(wide - value).astype(float) + b.value.shape[0] * unit * (mass * is_rounded)
    return Inexact(value, 2 * (error + a.error @ (abs(b.value) + b.error) + abs(a.value) @ b.error))


def _fineness(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """For each entry, the least power of two that makes it a whole number."""
    fractions, exponents = np.frexp(matrix.data)
    digits = (fractions * 2.0**53).astype(np.int64)
    powers = np.ldexp(1 / (digits & -digits), 53 - exponents)
    return scipy.sparse.csr_array((powers, matrix.indices, matrix.indptr), matrix.shape)


def _growth(X: Array, operations: int) -> float:
    """`growth` in the dtype of X, which on the host is float64."""
    return growth(operations) * float(np.finfo(X.dtype).eps) / eps()


def _norm(X: Array) -> Array:
    """At least the Frobenius norm over the last two axes, for a norm that is to be compared with 1."""
    norm = namespace(X).linalg.norm
    return norm(norm(X, axis=-1), axis=-1) * (1 + _growth(X, sum(X.shape[-2:]) + 8))


def _skew(X: Array) -> Array:
    """At least ‖XXᵀ − I‖₂. So the squares of X's singular values are that near to 1."""
    return _norm(X @ X.T - np.eye(len(X))) + _growth(X, X.shape[1] + 4) * _norm(X) ** 2


def _has_rank_at_most(entries: Inexact, rank: int) -> bool:
    """Whether rows that seem dependent are so exactly, by elimination modulo a prime.

    Floats are integers times powers of two. The answer errs only if the prime divides every larger minor.
    """
    K, error = entries
    if error.any():
        return bool((abs(K) + error).any(axis=1).sum() <= rank)
    fractions, exponents = np.frexp(K)
    powers = np.array([pow(2, k, _PRIME) for k in range(np.ptp(exponents) + 1)])
    rest = (fractions * 2.0**53).astype(np.int64) % _PRIME * powers[exponents - exponents.min()] % _PRIME
    for _ in range(rank):
        i, j = np.unravel_index(rest.argmax(), rest.shape)
        rest = (rest * rest[i, j] - np.outer(rest[:, j], rest[i])) % _PRIME
    return not rest.any()
