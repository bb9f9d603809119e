"""Constants folded in float64 NumPy, with a count of the roundings between them and the user's numbers.

An `Inexact` would not do. The error of a traced number is traced too, whereas its count is known, and decides
whether the number may stand in a closed form. `Number.error` turns a count into an error.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.graph.moves import move
from jaxgap.graph.values import Value, ancestors, evaluate, remembered, shaped
from jaxgap.numerics import rounding
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.interpreter import is_plain
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import growth
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.tree import Array, on_host, real

SHARP = 12
"""The roundings that a number may have been through and still stand for the user's own in a closed form."""
_LEAST_BLUR = 1e-250


@dataclasses.dataclass(frozen=True, eq=False)
class Number:
    """A scalar or a flat vector whose relative error is at most that of `roundings` roundings.

    A traced one carries in `maybe` the entries that need not be zero. `opposite` is the number of which
    this one is the negative, if it was made so.
    """

    value: Array
    roundings: Array = 0.0
    maybe: Array = True
    opposite: "Number | None" = None

    @property
    def traced(self) -> bool:
        return isinstance(self.value, jax.Array)

    @property
    def live(self) -> Array:
        """The entries that need not be zero."""
        return self.maybe if self.traced else self.value != 0

    @property
    def is_zero(self) -> bool:
        return self is ZERO or not np.count_nonzero(self.live)

    @property
    def is_sharp(self) -> bool:
        return self.within(SHARP)

    def within(self, roundings: int) -> bool:
        """Whether it is known to have been through at most so many roundings."""
        if isinstance(self.roundings, float | int):
            return bool(self.roundings <= roundings)
        return not isinstance(self.roundings, jax.Array) and bool(np.max(self.roundings) <= roundings)

    def equals(self, other: "Number | float") -> bool:
        """Whether the two are known to be equal."""
        value = other.value if isinstance(other, Number) else other
        return self.value is value or (_module(self.value, value) is np and bool(np.all(self.value == value)))

    def array(self) -> Array:
        """The value in the working dtype."""
        return _module(self.value).asarray(self.value, real())

    def error(self) -> Array:
        """A bound on the error of `array`."""
        xp = _module(self.value, self.roundings)
        error = growth(self.roundings) * xp.where(xp.isinf(self.value), 0, xp.abs(self.value))
        return xp.asarray(xp.where(xp.isnan(error), np.inf, error), real())

    def take(self, index: Array) -> "Number":
        def pick(part: Array) -> Array:
            return part[index] if np.ndim(part) else part

        if np.ndim(self.value) == 0:
            return self
        return Number(pick(self.value), pick(self.roundings), pick(self.maybe))

    def __neg__(self) -> "Number":
        if self is ZERO or self.opposite is not None:
            return self.opposite or self
        return Number(-self.value, self.roundings, self.maybe, self)

    def __mul__(self, other: "Number") -> "Number":
        if self is ZERO or other is ONE:
            return self
        if other is ZERO or self is ONE:
            return other
        a, b = (other, self) if _is_binary(self) else (self, other)
        return _scaled(a.value * b.value, a, b, b.live if a.traced or b.traced else True)

    def __truediv__(self, other: "Number") -> "Number":
        if self is ZERO or other is ONE:
            return self
        return _scaled(self.value / other.value, self, other, True)

    def __add__(self, other: "Number") -> "Number":
        if self is ZERO or other is ZERO:
            return other if self is ZERO else self
        value = self.value + other.value
        maybe = self.live | other.live
        if _is_exact(self) and _is_exact(other):
            return Number(value, 1.0, maybe)
        carried = abs(self.value) * self.roundings + abs(other.value) * other.roundings
        return _after_cancelling(value, carried, maybe)

    def __sub__(self, other: "Number") -> "Number":
        return ZERO if self is other else self + -other

    def power(self, p: float) -> "Number":
        if p == 1 or self is ONE:
            return self
        return Number(self.value**p, self.roundings * p + 1, self.maybe)

    def unless(self, wrong: Array) -> "Number":
        """The number, with NaN where a traced condition turns out to be `wrong`. NaN proves nothing."""
        return Number(jnp.where(wrong, jnp.nan, self.value), self.roundings, self.maybe)

    def non_negative(self) -> "Number | None":
        """The number, with NaN for traced entries below zero; None if a concrete one is."""
        if self.traced:
            return self.unless(self.value < 0)
        return None if np.any(self.value < 0) else self

    def add_up(self, targets: np.ndarray, size: int) -> "Number":
        """The sums of the entries with the same target; a scalar stands for one entry for each target."""
        counts = np.bincount(targets, minlength=size)
        if np.ndim(self.value) == 0:
            uniform = counts.min() == counts.max()
            return self * _exact(counts[0] if uniform else counts)
        if size == 1 and not self.traced and np.isfinite(self.value).all():
            carried = np.sum(abs(self.value) * self.roundings)
            return _after_cancelling(math.fsum(self.value.tolist()), carried, True)  # `fsum` rounds once.

        def total(part: Array) -> Array:
            if self.traced:
                return jax.ops.segment_sum(part, targets, size)
            return np.bincount(targets, part, size)

        terms = np.bincount(targets, np.broadcast_to(self.live, targets.shape), size)
        if counts.max() == 1 and np.ndim(self.roundings) == 0:
            return Number(total(self.value), self.roundings, terms > 0)
        additions = (terms - 1)[targets]  # Each rounds a partial sum, of which any term may be a part.
        carried = total(abs(self.value) * (self.roundings + additions))
        return _after_cancelling(total(self.value), carried, terms > 0)


ZERO, ONE, TWO = (Number(np.float64(value)) for value in (0, 1, 2))


def _module(*arrays: Array) -> Any:
    if any(isinstance(array, jax.Array) for array in arrays):
        return jnp
    return np


def _is_exact(number: Number) -> bool:
    return isinstance(number.roundings, float) and number.roundings == 0


def _is_binary(number: Number) -> bool:
    """Whether multiplying by it is exact."""
    return isinstance(number.value, float) and abs(math.frexp(number.value)[0]) == 0.5


def _exact(value: Array) -> Number:
    if np.ndim(value) == 0 and value == 1:
        return ONE
    return Number(np.asarray(value, np.float64)[()])


def _scaled(value: Array, a: Number, b: Number, maybe: Array) -> Number:
    traced = isinstance(value, jax.Array)
    return Number(value, a.roundings + b.roundings + (not _is_binary(b)), a.live & maybe if traced else True)


def _after_cancelling(value: Array, carried: Array, maybe: Array) -> Number:
    """A sum whose terms' errors add up to that of `carried` roundings of 1.

    Small numbers that cancel to nothing, as in 1 − y or λ − λ, are taken to be equal.
    """
    xp = _module(value, carried)
    # A relative error needs a number that is not zero; this one is far inside the error.
    value = value + xp.where((value == 0) & (carried > 4), carried * 2.0**-60, 0)
    roundings = xp.where((value == 0) | xp.isinf(value), 0, carried / xp.abs(value) + 1)
    return Number(xp.asarray(value)[()], roundings[()], maybe)


def choose(condition: Array, yes: Number, no: Number) -> Number:
    """`where`. A side that is never chosen leaves no trace."""
    if yes is no:
        return yes
    is_known = not isinstance(condition, jax.Array)
    if is_known and np.all(condition):
        return yes
    if is_known and not np.any(condition):
        return no
    counts = (yes.roundings, no.roundings)
    if _module(*counts) is np and not any(map(np.ndim, counts)):
        roundings = max(counts)
    else:
        roundings = _module(condition, *counts).where(condition, *counts)
    maybe = np.where(condition, yes.live, no.live) if is_known else yes.live | no.live
    value = _module(condition, yes.value, no.value).where(condition, yes.value, no.value)
    return Number(value, roundings, maybe)


def join(parts: list[Number], sizes: list[int], *, always: bool = False) -> Number:
    """One vector from several. Equal scalars give a scalar, unless a vector is `always` wanted."""
    if len(parts) == 1:
        return parts[0]
    if not always and all(np.ndim(part.value) == 0 and part.equals(parts[0]) for part in parts):
        return max(parts, key=lambda part: not part.is_sharp or part.roundings)

    def joined(pieces: Sequence[Array]) -> Array:
        xp = _module(*pieces)
        return xp.concatenate(list(map(xp.broadcast_to, pieces, sizes)))

    values, roundings, live = zip(*((part.value, part.roundings, part.live) for part in parts), strict=True)
    return Number(joined(values), joined(roundings), joined(live))


def _given(value: Value) -> Number:
    """Traced numbers count as received; concrete ones may have been cast to float32."""
    if not on_host(value.data):
        traced = value.data.reshape(() if value.size == 1 else -1)
        if value.is_float:
            traced = traced.astype(real())
        return Number(traced)
    data = np.asarray(value.data, np.float64 if value.is_float else None)
    number = Number(data.reshape(() if value.size == 1 else -1)[()])
    if not value.is_float:
        return number
    if value.size == 1 and number.value in (0, 1):
        return ONE if number.value else ZERO
    if real() == np.float64 or _is_binary(number):
        return number
    return Number(number.value, 1.0)


def _converted(value: Value, a: Number) -> Number | None:
    (source,) = value.inputs
    if source.is_float and value.dtype == real():  # Widening is exact.
        return Number(a.value, a.roundings, a.maybe)
    if is_plain(source) and not source.is_float:
        return _from_integers(a.value, value)
    return None


def _from_integers(integers: Array, value: Value) -> Number | None:
    """Integers in the dtype of `value`, where they wrap or round as they do in JAX."""
    if not is_plain(value) or (value.is_float and value.dtype != real()):
        return None
    cast = integers.astype(value.dtype)
    if value.is_float and not isinstance(cast, jax.Array):
        return Number(cast.astype(np.float64))
    return Number(cast)


def _iota(value: Value) -> Number | None:
    shape = value.step.params["shape"]
    positions = np.indices(shape, sparse=True)[value.step.params["dimension"]]
    return _from_integers(np.broadcast_to(positions, shape).ravel(), value)


def _product(_: Value, a: Number, b: Number) -> Number | None:
    """To a `Number` zero times anything is zero. To JAX, zero times an infinity is NaN."""
    for zero, other in ((a, b), (b, a)):
        if zero is ZERO and not other.traced and not np.isfinite(other.value).all():
            return None
    return a * b


def _quotient(value: Value, a: Number, b: Number) -> Number:
    """Only JAX knows the sign of a zero, and so of a quotient by it."""
    if b.traced or a.traced or np.all(b.value):
        return a / b
    return choose(b.value == 0, Number(computed(value, {}).value), a / b)


def _in_range(number: Number) -> Number:
    """The number as the working dtype has it: infinite where it overflows, and zero where it underflows."""
    if number.traced:
        return number
    info = np.finfo(real())
    size = np.abs(number.value)
    is_large = (size > info.max) & (size < np.inf)
    is_small = (size < info.tiny) & (size > 0)
    if not np.any(is_large | is_small):
        return number
    return Number(number.value * np.select([is_large, is_small], [np.inf, 0.0], 1.0), number.roundings)


def _moved(value: Value, *operands: Number) -> Number | None:
    if any(a.traced or np.ndim(a.roundings) for a in operands):
        return None
    result = move(value, [a.value for a in operands]).reshape(() if value.size == 1 else -1)[()]
    if value.dtype != real():  # This rounds a gather's fill value, and changes no other entry.
        result = result.astype(value.dtype)
    return Number(result.astype(np.float64) if value.is_float else result, max(a.roundings for a in operands))


def _exactly(function: str) -> Callable[..., Number]:
    """The rule for a step that does not round, by the function of this name in NumPy or `jax.numpy`."""

    def rule(_: Value, *operands: Number) -> Number:
        values = [operand.value for operand in operands]
        return Number(getattr(_module(*values), function)(*values))

    return rule


_RULES: dict[str, Callable[..., Number | None]] = {
    "add": lambda _, a, b: a + b,
    "sub": lambda _, a, b: a + -b,
    "mul": _product,
    "div": _quotient,
    "neg": lambda _, a: -a,
    "abs": lambda _, a: Number(abs(a.value), a.roundings, a.maybe),
    "sqrt": lambda _, a: a.power(0.5),
    "square": lambda _, a: a * a,
    "integer_pow": lambda value, a: a * a if value.step.params["y"] == 2 else None,
    "exp": lambda _, a: Number(_module(a.value).exp(a.value), abs(a.value) * a.roundings + 2),
    "log": lambda _, a: _after_cancelling(_module(a.value).log(a.value), a.roundings, True),
    "max": lambda _, a, b: choose((a.value >= b.value) | (a.value != a.value), a, b),
    "min": lambda _, a, b: choose((a.value <= b.value) | (a.value != a.value), a, b),
    "reduce_sum": lambda value, a: (
        a.add_up(np.zeros(math.prod(value.shapes[0]), int), 1).take(0) if value.size == 1 else None
    ),
}
_EXACT_RULES: dict[str, Callable[..., Number | None]] = {
    "convert_element_type": _converted,
    "iota": _iota,
    "select_n": lambda _, which, *cases: choose(which.value, *cases[::-1]) if len(cases) == 2 else None,
    "lt": _exactly("less"),
    "le": _exactly("less_equal"),
    "eq": _exactly("equal"),
    "ne": _exactly("not_equal"),
    "ge": _exactly("greater_equal"),
    "gt": _exactly("greater"),
    "not": _exactly("invert"),
    "and": _exactly("bitwise_and"),
    "or": _exactly("bitwise_or"),
}
_INTEGER_RULES = {"add": _exactly("add"), "sub": _exactly("subtract"), "mul": _exactly("multiply")}


def _rule_for(value: Value) -> Callable[..., Number | None] | None:
    """The rule that folds a step. Those for arithmetic hold in the working dtype, and for integers."""
    if value.kind == "move":
        return _moved
    if value.name in _EXACT_RULES:
        return _EXACT_RULES[value.name]
    if value.dtype == real():
        return _RULES.get(value.name)
    if jnp.issubdtype(value.dtype, jnp.integer):
        return _INTEGER_RULES.get(value.name)
    return None


@remembered
def fold(value: Value) -> Number:
    """A value that does not depend on the argument."""
    if value.kind == "constant":
        return _given(value)
    rule = _rule_for(value)
    result = None
    if rule is not None:
        result = rule(value, *map(fold, value.inputs))
    if result is None:
        result = computed(value, {})
        if value.is_float and value.dtype != real():  # Arithmetic in a lower precision defines the data.
            result = Number(result.value.astype(real() if result.traced else np.float64))
    elif value.is_float and value.name in _RULES:
        result = _in_range(result)
    # A traced scalar, such as exp(log_lam), counts as received however it was computed.
    if result.traced and value.size == 1:
        return Number(result.value, 0.0, result.maybe)
    return result


def computed(value: Value, given: dict[Value, Array]) -> Number:
    """Any value by JAX, with the error that its intermediates allow."""
    program = Program(lambda: evaluate([value], given)[0].reshape(() if value.size == 1 else -1))
    if not on_host(program):
        result, error = _measured(program)
    else:
        with jax.core.eval_context():
            result, error = map(np.asarray, _measured(program))
    xp = _module(result)
    if not value.is_float:
        return Number(result[()])
    if xp is np:
        # A relative error needs a number that is not zero; this one is far inside the error.
        result = result.astype(np.float64)
        error = error.astype(np.float64)
        is_blurred = (result == 0) & (error > 0) & (error < np.inf)
        error = np.where(is_blurred, np.maximum(2 * error, _LEAST_BLUR), error)
        result = np.where(is_blurred, error * 2.0**-60, result)
    roundings = xp.where(error == 0, 0, error / (growth(1) * xp.abs(result)))
    return Number(result[()], roundings[()])


@compiled
def _measured(program: Program) -> rounding.Inexact:
    return measured(program)


def matrix_of(value: Value, shape: tuple[int, ...]) -> Array | None:
    """A constant operand as the user's own array, without a copy; None if arithmetic went into it."""
    steps = ancestors([value])
    if any(v.name not in ("constant", "transpose", "convert_element_type") for v in steps):
        return None
    array = steps[0].data
    for step in steps[1:]:
        if step.name == "transpose":
            array = array.reshape(step.shapes[0]).transpose(step.step.params["permutation"])
        elif step.dtype != real():
            return None
    if array.shape == shape:
        return array
    return shaped(array, shape, _module(array))
