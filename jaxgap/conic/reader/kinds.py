"""What each value of a graph is read as. The choice affects how tight a bound is, and never its truth."""

import enum
import math

import numpy as np

from jaxgap.conic.reader.inverses import fraction_of, solved_matrix
from jaxgap.conic.reader.linear import is_affine, is_linear_step
from jaxgap.conic.reader.patterns import determined
from jaxgap.conic.reader.powers import rational
from jaxgap.reader.conditions import guard_of
from jaxgap.reader.graph import Value, ancestors, remembered
from jaxgap.reader.linear import origins
from jaxgap.reader.numbers import fold
from jaxgap.reader.pieces import exponent, is_square
from jaxgap.reader.signs import POSITIVE, sign

ORDER = ("lt", "le", "gt", "ge")
OF_A_NORM = "of a norm"
"""The key of an `abs` that is summed by itself."""
_BENDS = {"abs": {1}, "max": {1}, "min": {-1}, "clamp": {1, -1}}
"""The ways in which each kink bends: up, down, or both."""
_SPECTRA = {"sort": 0, "top_k": 0, "eigh": 1, "svd": 0}
"""The result of each operation that holds the ordered values."""


class Kind(enum.Enum):
    LINEAR = enum.auto()
    GUARD = enum.auto()
    KINK = enum.auto()
    BRANCHES = enum.auto()
    EXTREME = enum.auto()
    ORDERED = enum.auto()
    NORM = enum.auto()
    POWER_NORM = enum.auto()
    RATIO = enum.auto()
    MEAN = enum.auto()
    FRACTION = enum.auto()
    SOLVE = enum.auto()
    SAME = enum.auto()
    """It equals another value."""
    LOG_FACTOR = enum.auto()
    DETERMINANT = enum.auto()
    """The logarithm or the concave root of one."""
    LOGARITHM = enum.auto()
    PRODUCT = enum.auto()
    SMOOTH = enum.auto()


_CONIC = {Kind.LINEAR, Kind.KINK, Kind.BRANCHES, Kind.EXTREME, Kind.ORDERED}
_EPIGRAPHS = {Kind.NORM, Kind.POWER_NORM, Kind.RATIO, Kind.MEAN, Kind.FRACTION, Kind.SOLVE}


def squared(value: Value) -> Value | None:
    """The value of which this is the square; without its `abs`."""
    if not is_square(value):
        return None
    base = value.inputs[0]
    return base.inputs[0] if base.name == "abs" else base


@remembered
def factored(value: Value) -> Value | None:
    """The factorisation of which `value` is the diagonal, or its absolute value; or the eigenvalues."""
    if value.name == "abs":  # Absolute eigenvalues have logarithms where the matrix is not definite too.
        return None if value.inputs[0].name == "eigh" else factored(value.inputs[0])
    if value.name == "eigh":
        return value if is_spectrum(value) else None
    if value.kind != "move" or (places := origins(value)) is None or not value.inputs[0].degree:
        return None
    source, diagonal = value.inputs[0], np.arange(value.size) * (value.size + 1)
    if source.size != value.size**2 or not np.array_equal(places, diagonal):
        return None
    while source.name == "select_n" and not source.inputs[0].degree and not fold(source.inputs[0]).traced:
        which = np.unique(np.broadcast_to(fold(source.inputs[0]).value, source.size)[diagonal])
        if len(which) > 1:
            return None
        source = source.inputs[1 + int(which[0])]
    return source if source.name in ("lu", "cholesky") and source.is_float else None


def is_spectrum(value: Value) -> bool:
    if value.name not in _SPECTRA or value.step.key[1] != _SPECTRA[value.name]:
        return False
    return value.name in ("sort", "top_k") or len(value.shapes[0]) == 2


def same_as(value: Value) -> Value | None:
    """An earlier value that equals this one wherever it is defined."""
    base = squared(value)
    if base is not None and exponent(base) == 0.5 and is_sum_of_squares(base.inputs[0]):
        return base.inputs[0]
    return None


def _terms(total: Value) -> list[Value]:
    """The last values behind `total` that vary, and are not linear steps."""
    steps = ancestors([total], lambda v: not v.degree or not is_linear_step(v))
    return [v for v in steps if v.degree and not is_linear_step(v)]


def is_sum_of_squares(value: Value) -> bool:
    return all(squared(term) is not None for term in _terms(value))


def power_of_sum(total: Value) -> float:
    """p, if each term of `total` is a p-th power; else zero."""
    powers = {exponent(term) for term in _terms(total)}
    return (powers.pop() or 0) if len(powers) == 1 else 0


class Kinds:
    """The kinds of the values behind `output`. If `prefers_autodiff`, logarithms and powers get no cones."""

    def __init__(self, output: Value, *, prefers_autodiff: bool):
        self.prefers_autodiff = prefers_autodiff
        self.kinds: dict[Value, Kind] = {}
        self.conic: set[Value] = set()
        """The values that are affine in the params and in epigraph variables."""
        values = [value for value in ancestors([output], lambda v: not v.degree) if value.degree]
        self.hidden = _hidden_kinks(values)
        for value in values:
            kind = self.kinds[value] = Kind.LINEAR if value.kind == "x" else self._kind(value)
            if kind in _CONIC and all(v in self.conic for v in value.inputs if v.degree and v.is_float):
                self.conic.add(value)
            if kind in _EPIGRAPHS:
                self.conic.add(value)

    def is_argument(self, value: Value) -> bool:
        """Whether a smooth function may take `value` as it is. A kink of one entry may be smoothed by it."""
        return is_affine(value) or (value in self.conic and not is_affine(value.root))

    def is_smooth_root(self, value: Value) -> bool:
        """Whether `value` is the root of a sum of squares that a constant keeps from zero."""
        return self.kinds[value] == Kind.NORM and sign(value.inputs[0]) == POSITIVE

    def composes(self, value: Value) -> bool:
        """Whether the rules of composition, which the cones check elsewhere, hold at `value` too.

        A square rises only with a term that is not negative. With any other its cones are a relaxation.
        """
        kind = self.kinds[value]
        if kind in (Kind.NORM, Kind.RATIO):
            bases = [squared(term) or term for term in _terms(value.inputs[0])]
        elif kind == Kind.PRODUCT and (base := squared(value)) is not None:
            bases = [base]
        else:
            return kind != Kind.PRODUCT or all(map(is_affine, value.inputs))
        return all(is_affine(base) or sign(base) for base in bases)

    def _kind(self, value: Value) -> Kind:
        if not value.is_float:
            return Kind.SMOOTH
        if fraction_of(value) is not None:
            return Kind.FRACTION
        if is_linear_step(value):
            return Kind.LINEAR
        if solved_matrix(value) is not None and not value.inputs[-1].degree:
            return Kind.SOLVE
        if guard_of(value) is not None:
            return Kind.GUARD
        if same_as(value) is not None:
            return Kind.SAME
        if value.name in _BENDS and value.inputs[0].is_float:
            is_hidden = value.step.key != OF_A_NORM and _place(value) in self.hidden
            return Kind.SMOOTH if is_hidden else Kind.KINK
        if value.name == "select_n" and self._has_linear_branches(value):
            return Kind.BRANCHES
        if value.name in ("reduce_max", "reduce_min", "cummax", "cummin"):
            return Kind.EXTREME
        if is_spectrum(value):
            return Kind.ORDERED
        if exponent(value) == 0.5 and self._is_norm(value.inputs[0]):
            return Kind.NORM
        if value.name == "log" and factored(value.inputs[0]) is not None:
            return Kind.LOG_FACTOR
        if (value.name == "log" or _is_root_of_determinant(value)) and _of_affine_determinant(value):
            return Kind.DETERMINANT
        if not self.prefers_autodiff and (kind := self._curved_cone(value)) is not None:
            return kind
        factors = value.inputs if (base := squared(value)) is None else (base,)
        is_product = base is not None or value.name in ("mul", "dot_general")
        return Kind.PRODUCT if is_product and all(map(self.is_argument, factors)) else Kind.SMOOTH

    def _curved_cone(self, value: Value) -> Kind | None:
        """The kind of a value that autodiff could take too, but for the edge of its domain or its zeros."""
        inner, power = value.inputs[0], exponent(value)
        if value.name in ("log", "log1p") and inner in self.conic:
            return Kind.LOGARITHM
        if value.name == "div" and inner.degree and value.inputs[1] in self.conic and self._is_norm(inner):
            return Kind.RATIO
        if power is None or not 0 < power < 1:
            return None
        reduced = inner.inputs[0].size // inner.size if inner.inputs else 0
        count = 2 if inner.name == "mul" else reduced
        is_product = inner.name in ("mul", "reduce_prod") and all(v in self.conic for v in inner.inputs)
        if is_product and rational(power * count) == 1:
            return Kind.MEAN
        p = power_of_sum(inner)
        if p > 1 and rational(p) and rational(power * p) == 1:
            bases = [term.inputs[0] for term in _terms(inner)]
            if all(v in self.conic and (sign(v) or (p % 2 == 0 and is_affine(v))) for v in bases):
                return Kind.POWER_NORM
        return None

    def _has_linear_branches(self, value: Value) -> bool:
        """Whether `value` is `where(a < b, c, d)` for affine functions of one root and of its kinks."""
        test, *cases = value.inputs
        is_linear = all(is_affine(v) or v in self.conic for v in (*test.inputs, *cases))
        return test.name in ORDER and len(cases) == 2 and is_linear and value.root is not value

    def _is_norm(self, inner: Value) -> bool:
        return all(squared(term) in self.conic for term in _terms(inner))


def _of_affine_determinant(value: Value) -> bool:
    return (matrix := determined(value.inputs[0])) is not None and is_affine(matrix)


def _is_root_of_determinant(value: Value) -> bool:
    power = exponent(value) or 0
    matrix = determined(value.inputs[0]) if 0 < power < 1 else None
    return matrix is not None and rational(power * math.isqrt(matrix.size)) == 1


def _place(kink: Value) -> Value:
    """What kinks share that may cancel each other. Penalties on the params are kept apart from the rest."""
    operand = next(v for v in kink.inputs if v.degree)
    while not is_affine(operand) and operand.root is not operand:
        operand = next(v for v in operand.inputs if v.degree)
    has_data = any(
        v.kind in ("product", "sum") for v in ancestors([kink.root], lambda v: not v.degree) if v.degree
    )
    return kink.root if has_data else operand


def _hidden_kinks(values: list[Value]) -> set[Value]:
    """The places of kinks that only spell a smooth function, as in Huber's loss or a stable softplus."""
    hidden: set[Value] = set()
    within: dict[Value, set[Value]] = {}
    for value in values:
        if value.root is value or not is_affine(value.root) or value.name == "select_n":
            continue
        inner = within[value] = set().union(*(within.get(v, ()) for v in value.inputs))
        if value.name in _BENDS:
            inner.add(value)
            if len(set().union(*(_BENDS[kink.name] for kink in inner))) > 1:
                hidden.update(map(_place, inner))
        elif (
            value.is_float
            and not is_linear_step(value)
            and exponent(value) is None
            and squared(value) is None
        ):
            hidden.update(map(_place, inner))
    return hidden
