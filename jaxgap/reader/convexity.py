"""Proofs of convexity from structure, in NumPy.

Along any line each affine value is affine, and `jets` carries the sign of the second derivative from there
to the output. What that leaves open of a function of one variable goes to `cells`.
"""

import functools
import math
import operator

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxgap.numerics.tree import Array
from jaxgap.reader import cells, jets, linear, moves
from jaxgap.reader.affine import image_of
from jaxgap.reader.conditions import guarded, inequalities
from jaxgap.reader.graph import Graph, Value, ancestors, everything, is_linear
from jaxgap.reader.intervals import LINE, NOTHING, RAY, Range
from jaxgap.reader.jets import DEFINED, ON_AN_INTERVAL, UNKNOWN, Jet
from jaxgap.reader.linear import Share
from jaxgap.reader.numbers import fold
from jaxgap.reader.pieces import is_square

_AFFINE = Jet(LINE, LINE)
_LARGEST_FORM = 1500


class Formulas(Graph):
    """The graph of a program's values alone: a function with a derivative rule is opened to its formula."""

    _lower = Graph._formula


class Convexity:
    """What can be proved of the values of a graph.

    A traced factor of a curved value is taken to have the sign that it is written with, as λ has in −λ·log x.
    The proof then holds unless `violated` is true at run time.

    Attributes:
        dips: for an affine root, a place where a formula of it was seen to curve down.
    """

    def __init__(self, graph: Graph):
        self.x, self.output = graph.x, graph.output
        self.dips: dict[Value, cells.Dip] = {}
        self.signs: dict[Value, int] = {}
        self.jets: dict[Value, Jet] = {}
        self.values = ancestors([graph.output], lambda value: value.degree <= 1)
        self.ranged = _ranged(self.values)
        self._propagate({})
        if refined := self._by_cells():
            self._propagate(refined)

    @property
    def whole(self) -> Jet:
        return self.jets[self.output]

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
        formulas = (
            v for value in self.values for v in value.inputs if v.root in roots and value.root is not v.root
        )
        return any(self.jets[v].has_kink for v in formulas if v.degree > 1) and bool(
            self.of_sum(shares).has_kink
        )

    def violated(self) -> Array:
        """Whether a traced factor has the other sign; False if there is none."""
        wrong = ((sign * fold(factor).value < 0).any() for factor, sign in self.signs.items())
        return functools.reduce(operator.or_, wrong, False)

    def _propagate(self, refined: dict[Value, Jet]) -> None:
        for value in self.values:
            if value.degree == 1:
                self.jets[value] = _AFFINE
            elif value.degree:
                self.jets[value] = refined.get(value) or self._jet(value)
            else:
                self.jets[value] = jets.constant(_range_of(value) if value in self.ranged else LINE)

    def _by_cells(self) -> dict[Value, Jet]:
        """Better jets for the largest formulas of one variable on which the output depends."""
        refined, wanted = {}, {self.output}
        for value in reversed(self.values):
            jet = self.jets[value]
            if value not in wanted or ((jet.is_convex or jet.is_concave) and not jet.has_kink):
                continue
            finding = cells.examine(value) if value.root.degree == 1 and value.is_float else cells.Finding()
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
        if (guard := guarded(value)) is not None and self._is_convex_set(*guard[:2]):
            branch = self.jets[guard[2]]
            domain = np.maximum(branch.domain, ON_AN_INTERVAL)
            return Jet(branch.value + RAY, LINE, branch.bend + RAY, domain=domain, has_kink=True)
        if is_linear(value):
            return self._log_sum_exp(value) or self._linear(value)
        if value.kind == "entrywise":
            return jets.entrywise(value, self.jets)
        inner = self.jets[value.inputs[0]]
        if value.name in ("reduce_max", "cummax"):
            return jets.maximum(inner, inner)
        if value.name in ("reduce_min", "cummin"):
            return -jets.maximum(-inner, -inner)
        if value.name == "cumlogsumexp":
            return jets.log(_summed(jets.exp(inner)))
        return UNKNOWN

    def _linear(self, value: Value) -> Jet:
        inputs = [self.jets[v] for v in value.inputs if v.is_float]
        if value.name == "select_n" or value.kind == "move":
            return UNKNOWN if linear.has_fill(value) else jets.mixed(*inputs)
        if value.name in ("mul", "div") or value.kind == "product":
            (varying,) = (v for v in value.inputs if v.degree)
            factor = self._factor(next(v for v in value.inputs if not v.degree), self.jets[varying])
            factor = factor**-1 if value.name == "div" else factor
            scaled = jets.multiply(jets.constant(factor), self.jets[varying])
            return _summed(scaled) if value.kind == "product" else scaled
        if value.kind == "entrywise":
            return jets.entrywise(value, self.jets)
        if value.name == "reduce_sum":
            count = Range.at(math.prod(value.shapes[0]) // value.size)
            return self._quadratic_form(value) or jets.multiply(jets.constant(count), inputs[0])
        return _summed(jets.mixed(*inputs))

    def _factor(self, value: Value, scaled: Jet) -> Range:
        if not fold(value).traced:
            return self.jets[value].value
        if scaled.is_convex == scaled.is_concave:  # Affine, or unknown, with either sign.
            return LINE
        sign = self.signs[value] = _written_sign(value)
        return RAY if sign > 0 else -RAY

    def _is_convex_set(self, test: Value, outcome: bool) -> bool:
        """Whether the test has its outcome just where some convex values are at most concave ones."""
        if (pairs := inequalities(test, outcome)) is None or not all(
            v in self.jets for p in pairs for v in p
        ):
            return False
        differences = [jets.add(self.jets[a], -self.jets[b]) for a, b in pairs]
        return all(jet.is_convex and jet.domain == DEFINED for jet in differences)

    def _log_sum_exp(self, value: Value) -> Jet | None:
        """log Σ exp(a − m) + m = log Σ exp(a), and a − m − log Σ exp(a − m) = a − log Σ exp(a), for any m."""
        if value.name not in ("add", "sub"):
            return None
        for first, second in (value.inputs, value.inputs[::-1])[: 1 + (value.name == "add")]:
            if (total := _shifted_sum(_repeated(second))) is None:
                continue
            shifted = total.inputs[0].inputs[0]
            a = self.jets[shifted.inputs[0]]
            jet = jets.log(_summed(jets.exp(a)))
            if value.name == "add" and second.name == "log" and first is _repeated(shifted.inputs[1]):
                return jet
            if value.name == "sub" and first is shifted and _undoes(second, total):
                return jets.add(a, -jet)
        return None

    def _quadratic_form(self, value: Value) -> Jet | None:
        """⟨a, b⟩ for affine a and b, by a Cholesky factor of its matrix."""
        product = value.inputs[0]
        is_bilinear = product.name == "mul" and all(v.degree == 1 for v in product.inputs)
        if value.size > 1 or not is_bilinear or product.root.degree == 1 or self.x.size > _LARGEST_FORM:
            return None
        a, b = (_augmented(factor, self.x) for factor in product.inputs)
        if a is None or b is None:
            return None
        matrix = (a.T @ b).toarray()
        if _is_semidefinite(matrix + matrix.T):  # Then it is the square of a norm of an affine value.
            return Jet(RAY, LINE, RAY, order=0.5)
        return Jet(LINE, LINE, RAY) if _is_semidefinite((matrix + matrix.T)[:-1, :-1]) else None


def _ranged(values: list[Value]) -> set[Value]:
    """The values whose range may matter. A constant that is only added to the output need not be folded."""
    ranged: set[Value] = set()
    for value in reversed(values):
        if value.degree > 1 and (value in ranged or not is_linear(value)):
            ranged.update(value.inputs)
        elif value.degree > 1 and (value.name in ("mul", "div") or value.kind == "product"):
            ranged.update(v for v in value.inputs if not v.degree)
    return ranged


def _range(numbers: Array) -> Range:
    low, high = np.float64(np.min(numbers, initial=np.inf)), np.float64(np.max(numbers, initial=-np.inf))
    return Range(low, high) if low <= high else LINE


def _range_of(value: Value) -> Range:
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        return LINE
    if not (number := fold(value)).traced:
        return _range(np.asarray(number.value, np.float64))
    if is_square(value) or value.name in ("abs", "exp", "sqrt"):
        return RAY
    return LINE if value.dtype != bool else Range(np.float64(0), np.float64(1))


def _written_sign(value: Value) -> int:
    """The sign that a traced number has if all that it is a product or a quotient of is positive."""
    if not (number := fold(value)).traced:
        return -1 if np.all(number.value <= 0) else 1
    if value.name in ("mul", "div", "neg", "broadcast_in_dim", "convert_element_type"):
        return math.prod(map(_written_sign, value.inputs)) * (-1 if value.name == "neg" else 1)
    return 1


def _summed(jet: Jet) -> Jet:
    """A sum of any number of entries."""
    return jets.multiply(jets.constant(RAY), jet)


def _repeated(value: Value) -> Value:
    """What `value` is a broadcast of."""
    while value.name == "broadcast_in_dim":
        value = value.inputs[0]
    return value


def _undoes(broadcast: Value, total: Value) -> bool:
    """Whether `broadcast` gives each entry that went into a sum the entry that belongs to its total."""
    origins = everything(broadcast.size)
    while broadcast.name == "broadcast_in_dim":
        origins = moves.move(broadcast, [everything(broadcast.inputs[0].size)]).ravel()[origins]
        broadcast = broadcast.inputs[0]
    return broadcast.size == total.size and np.array_equal(origins, moves.reduction_targets(total))


def _shifted_sum(value: Value) -> Value | None:
    """The sum in log Σ exp(a − m), where m has one entry for each sum, and is no term in its own right."""
    if value.name != "log":
        return None
    total = value.inputs[0].inputs[0] if value.inputs[0].name == "abs" else value.inputs[0]
    if total.name != "reduce_sum" or total.inputs[0].name != "exp":
        return None
    shifted = total.inputs[0].inputs[0]
    if shifted.name != "sub" or shifted.degree <= 1 or not _undoes(shifted.inputs[1], total):
        return None
    m = _repeated(shifted.inputs[1])
    m = m.inputs[1] if m.name == "max" and not m.inputs[0].degree else m
    is_maximum = m.name == "reduce_max" and m.inputs[0].degree == 1
    is_finite_part = m.name == "select_n" and m.inputs[0].name == "is_finite"
    return total if is_maximum or is_finite_part or m.name == "stop_gradient" else None


def _augmented(value: Value, x: Value) -> scipy.sparse.csr_array | None:
    """[M, c], where `value` is Mx + c with known numbers."""
    shares = linear.expand(value, linear.whole(value), linear.backwards)
    if x not in shares or any(v.degree and v is not x for v in shares):
        return None
    (rows, cols, weights), offset = shares[x], image_of(value).offset
    if weights.traced or offset.traced:
        return None
    matrix = scipy.sparse.csr_array(
        (np.broadcast_to(weights.value, rows.shape), (rows, cols)), (value.size, x.size)
    )
    return scipy.sparse.hstack([matrix, np.broadcast_to(offset.value, value.size)[:, None]], "csr")


def _is_semidefinite(matrix: np.ndarray) -> bool:
    """To within the rounding of each diagonal entry, as a singular covariance or a Laplacian needs."""
    diagonal = np.diag(matrix)
    shift = 4 * len(matrix) * np.finfo(float).eps * np.abs(diagonal) + np.finfo(float).tiny
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix + np.diag(shift))).all())
    except np.linalg.LinAlgError:
        return False
