"""Proofs of convexity from structure, in NumPy, for both routes.

Along any line each affine value is affine, and `jets` carries the sign of the second derivative from there
to the output. What that leaves open of a function of one variable goes to `cells`.
"""

import functools
import math
import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxgap.graph import cells, jets, linear
from jaxgap.graph.affine import image_of
from jaxgap.graph.conditions import guarded
from jaxgap.graph.intervals import LINE, NOTHING, RAY, Range
from jaxgap.graph.jets import DEFINED, ON_AN_INTERVAL, UNKNOWN, Jet
from jaxgap.graph.linear import Share
from jaxgap.graph.numbers import fold
from jaxgap.graph.pieces import is_square
from jaxgap.graph.values import Value, ancestors, by_degree
from jaxgap.numerics.sparse_factor import SparseFactor
from jaxgap.numerics.tree import Array
from jaxgap.reader.matching import Matching

_AFFINE = Jet(LINE, LINE)
_LARGEST_DENSE = 1500
_LARGEST_SPARSE = 5000
"""The sides of the largest quadratic forms that are factored. Larger ones are left to the probes."""
_MOST_PRODUCTS = _LARGEST_DENSE**2
INDEFINITE = (
    "The matrix of a quadratic form must be positive semidefinite. A singular one that was stored in float32 "
    "has small negative eigenvalues: add a small multiple of the identity, or write the squares of a factor."
)


class Prover:
    """What can be proved of some `outputs` of a graph, and of the values before them.

    An atom that is taken to mean a domain counts only if the prover `assumes_domains`, as the cones impose
    them. With values that are `affine`, the proof is about a function of those.

    A traced factor of a curved value is taken to have the sign that it is written with, as λ has in −λ·log x.
    The proof then holds unless `violated` is true at run time.

    Attributes:
        dips: for an affine root, a place where a formula of it was seen to curve down.
    """

    def __init__(
        self,
        matching: Matching,
        outputs: Sequence[Value],
        *,
        assumes_domains: bool = False,
        affine: Sequence[Value] = (),
    ):
        self.matching = matching
        self.outputs = outputs
        self.assumes_domains, self.affine = assumes_domains, set(affine)
        self.x = matching.values[0] if matching.values else outputs[0]
        self.dips: dict[Value, cells.Dip] = {}
        self.signs: dict[Value, int] = {}
        self.jets: dict[Value, Jet] = {}
        self.values = ancestors(outputs, lambda value: value.degree <= 1 or value in self.affine)
        self.ranged = _ranged(self.values, outputs if assumes_domains else ())
        self._propagate({})
        if refined := self._by_cells():
            self._propagate(refined)

    @property
    def whole(self) -> Jet:
        """The jet of the first output."""
        return self.jets[self.outputs[0]]

    def jet_of(self, value: Value, affine: Sequence[Value] = ()) -> Jet:
        """The jet of a value; as a function of the values `affine`, if any are given."""
        if value in self.jets and not affine:
            return self.jets[value]
        other = Prover(self.matching, [value], assumes_domains=self.assumes_domains, affine=affine)
        self.signs |= other.signs
        return other.whole

    def of_sum(self, shares: list[tuple[Value, Share]]) -> Jet:
        """The jet of a sum of values with weights."""
        total = jets.constant(NOTHING)
        for value, share in shares:
            if value.degree > 1:
                weights = LINE if share.weights.traced else _range(share.weights.value)
                total = jets.add(total, jets.multiply(jets.constant(weights), self.jets[value]))
        return total

    def has_kink(self, shares: list[tuple[Value, Share]]) -> bool:
        """Whether a sum of entrywise values may have a kink. Those of its terms may cancel."""
        roots = {value.root for value, _ in shares}
        formulas = [
            v
            for value in self.values
            for v in value.inputs
            if v.degree > 1 and v.root in roots and value.root is not v.root
        ]
        if not any(self.jets[formula].has_kink for formula in formulas):
            return False
        return bool(self.of_sum(shares).has_kink)

    def violated(self) -> Array:
        """Whether a traced factor has the other sign; False if there is none."""
        wrong = ((sign * fold(factor).value < 0).any() for factor, sign in self.signs.items())
        return functools.reduce(operator.or_, wrong, False)

    def _propagate(self, refined: dict[Value, Jet]) -> None:
        for value in self.values:
            if value.degree == 1 or value in self.affine:
                self.jets[value] = _AFFINE
            elif value.degree:
                self.jets[value] = refined.get(value) or self._jet(value)
            else:
                self.jets[value] = jets.constant(_range_of(value) if value in self.ranged else LINE)

    def _by_cells(self) -> dict[Value, Jet]:
        """Better jets for the largest formulas of one variable on which the output depends."""
        refined = {}
        wanted = set(self.outputs)
        for value in reversed(self.values):
            jet = self.jets[value]
            if value not in wanted or ((jet.is_convex or jet.is_concave) and not jet.has_kink):
                continue
            if value.root.degree == 1 and value.is_float:
                finding = cells.examine(value)
            else:
                finding = cells.Finding()
            if finding.dip is not None:
                self.dips.setdefault(value.root, finding.dip)
            if finding.up and finding.down:
                # Nothing about its branches makes up for a switch that is not understood.
                is_switch = value.name == "select_n" and value.inputs[0].degree and not guarded(value)
                wanted.update(() if is_switch else value.inputs)
                continue
            bend = Range(np.float64(-np.inf if finding.down else 0), np.float64(np.inf if finding.up else 0))
            has_kink = finding.has_kink or (finding.has_ends and jet.has_kink)
            domain = ON_AN_INTERVAL if finding.has_ends else DEFINED
            own = jet._replace(domain=domain, has_kink=has_kink)
            refined[value] = jets.derived(jet.value, LINE, bend, [own], jet.order)
        return refined

    def _jet(self, value: Value) -> Jet:
        atom = self.matching.atoms.get(value)
        is_known = atom is not None and (self.assumes_domains or not atom.has_apex)
        if atom is not None and is_known and (jet := atom.curvature(self.jet_of)) is not None:
            return jet
        if value.is_linear:
            return self._linear(value)
        if value.kind == "entrywise":
            return jets.entrywise(value, self.jets)
        if value.name == "cumlogsumexp":
            return jets.log(jets.summed(jets.exp(self.jets[value.inputs[0]])))
        return UNKNOWN

    def _linear(self, value: Value) -> Jet:
        inputs = [self.jets[v] for v in value.inputs if v.is_float]
        if value.name == "select_n" or value.kind == "move":
            return UNKNOWN if linear.has_fill(value) else jets.mixed(*inputs)
        if value.name in ("mul", "div") or value.kind == "product":
            fixed, *_, varying = by_degree(value.inputs)
            factor = self._factor(fixed, self.jets[varying])
            if value.name == "div":
                factor = factor**-1
            scaled = jets.multiply(jets.constant(factor), self.jets[varying])
            return jets.summed(scaled) if value.kind == "product" else scaled
        if value.kind == "entrywise":
            return jets.entrywise(value, self.jets)
        if value.name == "reduce_sum":
            count = Range.at(math.prod(value.shapes[0]) // value.size)
            return self._quadratic_form(value) or jets.multiply(jets.constant(count), inputs[0])
        if value.name in ("cumsum", "scatter-add", "reduce_window_sum"):
            return jets.summed(jets.mixed(*inputs))
        return UNKNOWN  # A loop, a solve or a transform may weigh its operands with either sign.

    def _factor(self, value: Value, scaled: Jet) -> Range:
        if not fold(value).traced:
            return self.jets[value].value
        if scaled.is_convex == scaled.is_concave:  # Affine, or unknown, with either sign.
            return LINE
        sign = self.signs[value] = _written_sign(value)
        return RAY if sign > 0 else -RAY

    def _quadratic_form(self, value: Value) -> Jet | None:
        """The jet of ⟨a, b⟩ for affine a and b, if its matrix is semidefinite; else None.

        With a = M[x; 1] and b = N[x; 1], it is half the quadratic form of MᵀN + NᵀM at [x; 1]. It is convex
        if the block of x is semidefinite, and is never negative if the whole matrix is.
        """
        product = value.inputs[0]
        is_bilinear = product.name == "mul" and all(v.degree == 1 for v in product.inputs)
        if value.size > 1 or not is_bilinear or product.root.degree == 1:
            return None
        steps = ancestors(product.inputs, lambda v: not v.degree)
        products = sum(linear.product_count(v) for v in steps if v.degree and v.name == "dot_general")
        is_small = self.x.size <= _LARGEST_DENSE
        if not is_small and products > _MOST_PRODUCTS:
            return None
        a, b = (_augmented(factor, self.x) for factor in product.inputs)
        if a is None or b is None:
            return None
        if not is_small and np.diff(a.indptr).astype(float) @ np.diff(b.indptr) > _MOST_PRODUCTS:
            return None
        matrix = (a.T @ b + b.T @ a).tocsr()
        if _is_semidefinite(matrix):  # Then it is the square of a norm of an affine value.
            return Jet(RAY, LINE, RAY, order=0.5)
        if not _is_semidefinite(matrix[:-1, :-1]):
            return None
        return Jet(LINE, LINE, RAY)


def _ranged(values: list[Value], wanted: Sequence[Value]) -> set[Value]:
    """The values whose range may matter. A constant that is only added to the output need not be folded."""
    ranged = set(wanted)
    for value in reversed(values):
        if value.degree > 1 and (value in ranged or not value.is_linear):
            ranged.update(value.inputs)
        elif value.degree > 1 and (value.name in ("mul", "div") or value.kind == "product"):
            ranged.update(v for v in value.inputs if not v.degree)
    return ranged


def _range(numbers: Array) -> Range:
    low = np.float64(np.min(numbers, initial=np.inf))
    high = np.float64(np.max(numbers, initial=-np.inf))
    return Range(low, high) if low <= high else LINE


def _range_of(value: Value) -> Range:
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        return LINE
    if not (number := fold(value)).traced:
        return _range(np.asarray(number.value, np.float64))
    if is_square(value) or value.name in ("abs", "exp", "sqrt"):
        return RAY
    if value.dtype != bool:
        return LINE
    return Range(np.float64(0), np.float64(1))


def _written_sign(value: Value) -> int:
    """The sign that a traced number has if all that it is a product or a quotient of is positive."""
    if not (number := fold(value)).traced:
        return -1 if np.all(number.value <= 0) else 1
    if value.name in ("mul", "div", "neg", "broadcast_in_dim", "convert_element_type"):
        return math.prod(map(_written_sign, value.inputs)) * (-1 if value.name == "neg" else 1)
    return 1


def _augmented(value: Value, x: Value) -> scipy.sparse.csr_array | None:
    """[M, c], where `value` is Mx + c with known numbers."""
    shares = linear.expand(value, linear.whole(value), linear.backwards)
    if x not in shares or any(v.degree and v is not x for v in shares):
        return None
    rows, cols, weights = shares[x]
    offset = image_of(value).offset
    if weights.traced or offset.traced:
        return None
    matrix = scipy.sparse.csr_array(
        (np.broadcast_to(weights.value, rows.shape), (rows, cols)), (value.size, x.size)
    )
    return scipy.sparse.hstack([matrix, np.broadcast_to(offset.value, value.size)[:, None]], "csr")


def _is_semidefinite(matrix: scipy.sparse.csr_array) -> bool:
    """Whether a symmetric matrix is shown to be semidefinite, to within the rounding of its diagonal.

    A singular covariance or a Laplacian needs that slack. False may only mean that it is too large to factor.
    """
    size = matrix.shape[0]
    shift = 4 * size * np.finfo(float).eps * abs(matrix.diagonal()) + np.finfo(float).tiny
    shifted = matrix + scipy.sparse.diags_array(shift)
    if np.all(2 * shifted.diagonal() >= abs(shifted).sum(axis=1)):  # By Gershgorin's discs.
        return bool(np.isfinite(shifted.data).all())
    if size <= _LARGEST_SPARSE and matrix.nnz <= size**2 / 20:
        return SparseFactor(shifted).distance_to_semidefinite() < np.inf
    try:
        return size <= _LARGEST_DENSE + 1 and bool(np.isfinite(np.linalg.cholesky(shifted.toarray())).all())
    except np.linalg.LinAlgError:
        return False
