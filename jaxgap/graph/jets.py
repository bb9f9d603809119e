"""Bounds on a value and its first two derivatives along a line, carried through entrywise operations.

With unbounded ranges the chain rule (h∘u)″ = h″·u′² + h′·u″ gives the usual composition rules of convexity.
With narrow ones it is interval differentiation. A kink counts as a second derivative of up to +inf.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from jaxgap.graph.intervals import LINE, NOTHING, RAY, UNIT, Range, hull, where
from jaxgap.graph.pieces import exponent, is_square, piece_of
from jaxgap.graph.values import Value
from jaxgap.numerics.tree import Array

DEFINED, ON_AN_INTERVAL, SCATTERED, UNDEFINED = range(4)
"""Where a value is not NaN: everywhere, on a convex set, on any set, or nowhere."""


class Jet(NamedTuple):
    """What holds of a value v wherever it is defined.

    Attributes:
        order: a p such that v ≥ 0 and vᵖ is convex; 0 if log v is convex; inf if none is known.
        has_kink: whether v may have a kink, or a domain with a closed end.
    """

    value: Range
    slope: Range = NOTHING
    bend: Range = NOTHING
    order: Array = np.inf
    domain: Array = DEFINED
    has_kink: Array = False

    @property
    def is_convex(self) -> Array:
        return (self.bend.low >= 0) & (self.domain != SCATTERED)

    @property
    def is_concave(self) -> Array:
        return (self.bend.high <= 0) & (self.domain != SCATTERED)

    def __neg__(self) -> "Jet":
        return derived(-self.value, -self.slope, -self.bend, [self])


UNKNOWN = Jet(LINE, LINE, LINE, domain=SCATTERED, has_kink=True)


def constant(value: Range) -> Jet:
    return Jet(value, order=np.where(value.low >= 0, 0, np.inf))


def derived(
    value: Range, slope: Range, bend: Range, inputs: list[Jet], order: Array = np.inf, has_kink: Array = False
) -> Jet:
    """A jet that is undefined, or has a kink, wherever one of its `inputs` does."""
    # If vᵖ is convex for a p ≤ 1, so is v, which is a convex and rising function of it.
    bend = bend.at_least(np.where(order <= 1, 0, -np.inf))
    order = np.where((value.low >= 0) & (bend.low >= 0), np.minimum(order, 1), order)
    domain = functools.reduce(np.maximum, (jet.domain for jet in inputs))
    has_kink = functools.reduce(np.logical_or, (jet.has_kink for jet in inputs), has_kink)
    return Jet(value, slope, bend, order, domain, has_kink)


def add(a: Jet, b: Jet) -> Jet:
    # By Minkowski's inequality for p > 0, and by Hölder's for p = 0, a sum keeps the larger order.
    order = np.maximum(a.order, b.order)
    return derived(a.value + b.value, a.slope + b.slope, a.bend + b.bend, [a, b], order)


def multiply(a: Jet, b: Jet) -> Jet:
    """(ab)′ = a′b + ab′, and (ab)″ = a″b + 2a′b′ + ab″."""
    slope = a.slope * b.value + a.value * b.slope
    cross = a.slope * b.slope
    bend = a.bend * b.value + cross + cross + a.value * b.bend
    # Logarithms add, so a product of log-convex values is log-convex. A constant c ≥ 0 keeps any order.
    order = np.where((a.order == 0) & (b.order == 0), 0, np.inf)
    for factor, other in ((a, b), (b, a)):
        keeps_order = factor.slope.is_zero & (factor.value.low >= 0)
        order = np.where(keeps_order, np.minimum(order, other.order), order)
    return derived(a.value * b.value, slope, bend, [a, b], order)


def summed(jet: Jet) -> Jet:
    """A sum of any number of entries."""
    return multiply(constant(RAY), jet)


def _chain(
    u: Jet, value: Range, first: Range, second: Range, order: Array = np.inf, has_kink: Array = False
) -> Jet:
    """h(u), from the ranges of h and its derivatives over that of u."""
    return derived(value, first * u.slope, second * u.slope**2 + first * u.bend, [u], order, has_kink)


def _not_negative(u: Jet) -> Jet:
    """u as the argument of a function that is NaN below zero. Only for a concave u is {u ≥ 0} convex."""
    partly = np.where(u.is_concave, ON_AN_INTERVAL, SCATTERED)
    domain = np.where(u.value.high < 0, UNDEFINED, np.where(u.value.low < 0, partly, DEFINED))
    return u._replace(value=u.value.at_least(0), domain=np.maximum(u.domain, domain))


def power(u: Jet, p: float) -> Jet:
    """uᵖ, which is NaN below zero unless p is whole."""
    if p == 1:
        return u
    if p == 0:
        return constant(UNIT)
    if p % 1:
        u = _not_negative(u)
    t = u.value
    if p < 0:
        has_pole = (t.low < 0) & (t.high >= 0)
        u = u._replace(bend=where(has_pole, LINE, u.bend))
        order = np.where((t.low >= 0) & u.is_concave, 0, np.inf)  # p·log u is then convex.
    else:  # If |u|^q is convex, so is (uᵖ)^(q/p). For an affine u, q is 1.
        order = np.where(u.bend.is_zero & (p % 2 == 0), 1, u.order) / p
    has_kink = (t.low <= 0) & (p % 1 != 0) & (p > 0) & ((p < 1) | (u.domain != DEFINED))
    return _chain(u, t**p, Range.at(p) * t ** (p - 1), Range.at(p * (p - 1)) * t ** (p - 2), order, has_kink)


def exp(u: Jet) -> Jet:
    value = u.value.through(np.exp)
    return _chain(u, value, value, value, np.where(u.is_convex, 0, np.inf))


def _convex_where(condition: Array, jet: Jet) -> Jet:
    """`jet`, with the knowledge that it is convex where the `condition` holds."""
    bend = jet.bend.at_least(np.where(condition, 0, -np.inf))
    return derived(jet.value, jet.slope, bend, [jet])


def log(u: Jet) -> Jet:
    u = _not_negative(u)
    jet = _chain(u, u.value.through(np.log), u.value**-1, -(u.value**-2))
    return _convex_where(u.order == 0, jet)


def _sigmoid(t: Range) -> tuple[Range, Range]:
    """σ and σ′."""
    expit = scipy.special.expit
    return t.through(expit), abs(t).through(lambda s: expit(s) * expit(-s))


def softplus(u: Jet) -> Jet:
    return _chain(u, u.value.through(lambda t: np.logaddexp(0, t)), *_sigmoid(u.value))


def _logaddexp(a: Jet, b: Jet) -> Jet:
    jet = add(a, softplus(add(b, -a)))
    value = Range(np.logaddexp(a.value.low, b.value.low), np.logaddexp(a.value.high, b.value.high))
    return _convex_where(a.is_convex & b.is_convex, jet._replace(value=value))


def _logistic(u: Jet) -> Jet:
    value, first = _sigmoid(u.value)
    return _chain(u, value, first, first * (UNIT - value - value))


def _tanh(u: Jet) -> Jet:
    value = u.value.through(np.tanh)
    first = abs(u.value).through(lambda t: np.cosh(t) ** -2)
    return _chain(u, value, first, -(value + value) * first)


def _cosh(u: Jet) -> Jet:
    value = abs(u.value).through(np.cosh)
    return _chain(u, value, u.value.through(np.sinh), value, np.where(u.bend.is_zero, 0, np.inf))


def _sinh(u: Jet) -> Jet:
    value = u.value.through(np.sinh)
    return _chain(u, value, abs(u.value).through(np.cosh), value)


def _wave(u: Jet, phase: float) -> Jet:
    """sin(u + phase)."""

    def band(shift: float) -> Range:
        middle = np.sin((u.value.low + u.value.high) / 2 + shift)
        radius = (u.value.high - u.value.low) / 2
        return Range(np.fmax(middle - radius, -1), np.fmin(middle + radius, 1))

    return _chain(u, band(phase), band(phase + np.pi / 2), -band(phase))


def _either(first: Array, second: Array, a: Jet, b: Jet, undecided: Jet) -> Jet:
    """`a` where the `first` condition holds throughout, `b` where the `second` does."""
    parts = []
    for of_a, of_b, otherwise in zip(a, b, undecided, strict=True):
        choose: Any = where if isinstance(of_a, Range) else np.where
        parts.append(choose(first, of_a, choose(second, of_b, otherwise)))
    return Jet(*parts)


def mixed(*jets: Jet) -> Jet:
    """A value each of whose entries is, all along the line, an entry of one of the `jets`."""
    value, slope, bend = (hull(*(jet[part] for jet in jets)) for part in range(3))
    return derived(value, slope, bend, list(jets), functools.reduce(np.maximum, (jet.order for jet in jets)))


def maximum(a: Jet, b: Jet) -> Jet:
    both = mixed(a, b)
    value = Range(np.maximum(a.value.low, b.value.low), np.maximum(a.value.high, b.value.high))
    crossing = derived(value, both.slope, both.bend + RAY, [both], both.order, has_kink=True)
    return _either(_leads(a, b), _leads(b, a), a, b, crossing)._replace(domain=both.domain)


def _leads(a: Jet, b: Jet) -> Array:
    """Whether a ≥ b throughout. In a cell, ends that touch may do so by rounding, and hide a kink."""
    is_cell = np.ndim(a.value.low) or np.ndim(b.value.low)
    may_touch = (a.slope.is_zero & b.slope.is_zero) | (not is_cell)
    return (a.value.low > b.value.high) | (may_touch & (a.value.low == b.value.high))


def _minimum(a: Jet, b: Jet) -> Jet:
    return -maximum(-a, -b)


def _absolute(u: Jet) -> Jet:
    jet = maximum(u, -u)
    return derived(abs(u.value), jet.slope, jet.bend, [jet], jet.order)


# A truth value is a jet that is 0 or 1, with a jump unless it is one of them throughout.


def _truth(always: Array, never: Array, *inputs: Jet) -> Jet:
    known = functools.reduce(np.logical_and, (jet.domain == DEFINED for jet in inputs), True)
    undecided = UNKNOWN._replace(value=hull(NOTHING, UNIT), domain=DEFINED)
    return _either(always & known, never & known, constant(UNIT), constant(NOTHING), undecided)


def _less(a: Jet, b: Jet) -> Jet:
    return _truth(a.value.high < b.value.low, a.value.low >= b.value.high, a, b)


def _not(a: Jet) -> Jet:
    return _truth(a.value.high == 0, a.value.low == 1)


def _and(a: Jet, b: Jet) -> Jet:
    return _truth((a.value.low == 1) & (b.value.low == 1), (a.value.high == 0) | (b.value.high == 0))


def _or(a: Jet, b: Jet) -> Jet:
    return _not(_and(_not(a), _not(b)))


def _unequal(a: Jet, b: Jet) -> Jet:
    return _or(_less(a, b), _less(b, a))


def _select(test: Jet, no: Jet, yes: Jet) -> Jet:
    undecided = UNKNOWN._replace(value=hull(no.value, yes.value))
    return _either(test.value.low == 1, test.value.high == 0, yes, no, undecided)


def _sign(u: Jet) -> Jet:
    zero = constant(NOTHING)
    return add(_less(zero, u), -_less(u, zero))


_ONE = constant(UNIT)
_RULES: dict[str, Callable[..., Jet]] = {
    "add": add,
    "add_any": add,
    "sub": lambda a, b: add(a, -b),
    "neg": Jet.__neg__,
    "mul": multiply,
    "div": lambda a, b: multiply(a, power(b, -1)),
    "rsqrt": lambda u: power(u, -0.5),
    "exp": exp,
    "exp2": lambda u: exp(multiply(u, constant(Range.at(np.log(2))))),
    "expm1": lambda u: add(exp(u), -_ONE),
    "log": log,
    "log1p": lambda u: log(add(u, _ONE)),
    "logaddexp": _logaddexp,
    "logistic": _logistic,
    "log_ndtr": lambda u: _chain(u, u.value.through(scipy.special.log_ndtr), RAY, hull(-UNIT, NOTHING)),
    "tanh": _tanh,
    "cosh": _cosh,
    "sinh": _sinh,
    "cos": lambda u: _wave(u, np.pi / 2),
    "sin": lambda u: _wave(u, 0),
    "abs": _absolute,
    "max": maximum,
    "min": _minimum,
    "clamp": lambda low, u, high: _minimum(maximum(u, low), high),
    "sign": _sign,
    "frozen": lambda u: u,
    "declared": lambda formula, *_: formula,
    "lt": _less,
    "gt": lambda a, b: _less(b, a),
    "le": lambda a, b: _not(_less(b, a)),
    "ge": lambda a, b: _not(_less(a, b)),
    "ne": _unequal,
    "eq": lambda a, b: _not(_unequal(a, b)),
}
_LOGIC: dict[str, Callable[..., Jet]] = {
    "not": _not,
    "and": _and,
    "or": _or,
    "select_n": _select,
    "convert_element_type": lambda test: test,
}


def entrywise(value: Value, known: dict[Value, Jet]) -> Jet:
    """The jet of an entrywise value from those of the values before it."""
    inputs = [known[v] for v in value.inputs]
    first = value.inputs[0]
    if first.dtype == bool:
        return _LOGIC[value.name](*inputs) if value.name in _LOGIC else UNKNOWN
    if not first.is_float:
        return UNKNOWN
    if (p := 2 if is_square(value) else exponent(value)) is not None:
        return power(inputs[0], p)
    if value.name == "pow" and not first.degree:
        if np.all(inputs[0].value.low > 0):
            return exp(multiply(log(inputs[0]), inputs[1]))
        return UNKNOWN
    if value.name == "ne" and value.inputs[1] is first:  # A test for NaN.
        is_nan = inputs[0].domain == UNDEFINED
        return _truth(is_nan, inputs[0].domain == DEFINED)
    if value.name == "log":
        return _log_of(first, known)
    jet = _RULES[value.name](*inputs) if value.name in _RULES else UNKNOWN
    if value.name == "mul" and (_is_entropy(*value.inputs) or _is_entropy(*value.inputs[::-1])):
        return jet._replace(bend=jet.bend.at_least(0))
    return jet


def has_rule(value: Value) -> bool:
    """Whether `entrywise` knows the step."""
    is_power = value.name in ("pow", "integer_pow", "square", "sqrt")
    return is_power or value.name in _RULES or value.name in _LOGIC


# Identities that intervals would lose in the tails, where large terms cancel.


def _log_of(value: Value, known: dict[Value, Jet]) -> Jet:
    if value.degree <= 1:
        return log(known[value])
    first = value.inputs[0]
    last = value.inputs[-1]
    if value.name == "exp":
        return known[first]
    if value.name == "logistic":
        return -softplus(-known[first])
    is_one = not first.degree and np.all((known[first].value - UNIT).is_zero)
    if is_one and value.name == "sub" and last.name == "logistic":
        return -softplus(known[last.inputs[0]])
    if is_one and value.name == "div":
        return -_log_of(last, known)
    return log(known[value])


def _is_entropy(factor: Value, logarithm: Value) -> bool:
    """Whether the product is a·t·log(b·t) with a·b > 0, whose second derivative is a/t."""
    if logarithm.name != "log" or not factor.degree == logarithm.inputs[0].degree == 1:
        return False
    a = piece_of(factor)
    b = piece_of(logarithm.inputs[0])
    if a is None or b is None or factor.root is not logarithm.root:
        return False
    if a.slopes[0].traced or b.slopes[0].traced:
        return False
    is_proportional = a.kink.equals(b.kink) and a.height.is_zero and b.height.is_zero
    return is_proportional and bool(np.all(a.slopes[0].value * b.slopes[0].value > 0))
