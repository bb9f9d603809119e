"""Proves how a function moves under a common shift of some entries, which softmax and Cox losses ignore.

Each value of the program is followed along z + t·d, where d holds zeros and ones. It may stay fixed, move to
v + t·rate, or grow to v·exp(t·rate). Arithmetic on rates is exact while they are small whole numbers.
Others may only pass through linear steps, whose rounding leaves the function's own rate nearly known.
"""

import enum
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics import jaxpr, vocabulary
from jaxgap.numerics.code import Operation, is_float
from jaxgap.numerics.program import by_itself
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.tree import Array, namespace, on_host

_MOVES = vocabulary.COPIES | {
    "broadcast_in_dim",
    "concatenate",
    "convert_element_type",
    "dynamic_slice",
    "gather",
}
_MOVES |= {"reshape", "rev", "slice", "stack", "transpose"}
_SUMS = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum"}
_PRODUCTS = {"mul", "dot_general"}
_MAXIMA = {"max", "min", "reduce_max", "reduce_min", "cummax", "cumlogsumexp", "logaddexp"}


class Kind(enum.Enum):
    DATA = enum.auto()
    """It does not depend on z at all."""
    FIXED = enum.auto()
    SHIFTS = enum.auto()
    GROWS = enum.auto()
    UNKNOWN = enum.auto()


class _Scaling(NamedTuple):
    """A product with one number of the data, or a quotient by it, such as a temperature."""

    operation: Operation
    number: "Value"


class Value(NamedTuple):
    at_zero: Array
    kind: Kind
    rate: Array = 0
    unit: _Scaling | None = None
    """What a whole `rate` has yet to go through. Values that share it are compared without it."""


class _Conditions(NamedTuple):
    """If those of `linearity` hold, the function is affine on each line; `exactness` makes its rate exact."""

    linearity: list[Array]
    exactness: list[Array]


def drift(fn: Callable[[Array], Array], direction: np.ndarray) -> Array:
    """The c with fn(z + t·direction) = fn(z) + c·t for every z, or NaN if none is proved."""
    rate, conditions = _rate_and_conditions(fn, direction)
    return jnp.where(jnp.array(conditions.linearity + conditions.exactness).all(), rate, jnp.nan)


def inexact_drift(fn: Callable[[Array], Array], direction: np.ndarray) -> Inexact:
    """Such a c with the rounding of the terms that cancel in it, or NaN if none is proved.

    Soft targets add up to 1 only so nearly, which leaves logsumexp(z) − ⟨targets, z⟩ a drift of a few ulps.
    """

    def rate() -> Array:
        rate, conditions = _rate_and_conditions(fn, direction)
        return jnp.where(jnp.array(conditions.linearity).all(), rate, jnp.nan)

    return measured(rate)


def has_drift(fn: Callable[[Array], Array], direction: np.ndarray) -> bool:
    """Whether the function may be affine along the direction, as far as that shows without running it."""
    conditions: list[Array] = []
    jax.eval_shape(lambda: conditions.extend(_rate_and_conditions(fn, direction)[1].linearity))
    return all(filter(on_host, conditions))


def _rate_and_conditions(fn: Callable[[Array], Array], direction: np.ndarray) -> tuple[Array, _Conditions]:
    """The rate of the function's value, which is its drift if all the conditions hold."""
    z = jnp.zeros(len(direction))
    code, constants, _ = jaxpr.trace(fn, z, rules=False)
    conditions = _Conditions([], [])

    def follow(operation: Operation, args: list[Value]) -> list[Value]:
        if operation.name == "library":
            return operation.inner(args, follow, _data)
        results = _evaluated(operation, [arg.at_zero for arg in args])
        if (scaled := _in_new_unit(operation, args, results[0])) is not None:
            return [scaled]
        # Each rule holds for rates in any one unit: that only changes the speed of t.
        units = [arg.unit for arg in args if arg.kind in (Kind.SHIFTS, Kind.GROWS)]
        unit = units[0] if units and all(each is units[0] for each in units) else None
        if unit is None:
            args = [_without_unit(arg, conditions) for arg in args]
        kind, rate = _follow(operation, args, conditions)
        return [_moving(result, kind, rate)._replace(unit=unit) for result in results]

    (output,) = code.run([_moving(z, Kind.SHIFTS, direction)], list(map(_data, constants)), follow)
    output = _without_unit(output, conditions)
    conditions.linearity.append(np.bool_(output.kind not in (Kind.GROWS, Kind.UNKNOWN)))
    return output.rate, conditions


def _in_new_unit(operation: Operation, args: list[Value], result: Array) -> Value | None:
    """Returns the result of scaling a value that shifts as a whole by one number; None for any other step."""
    if operation.name not in ("mul", "div"):
        return None
    moving, number = args
    if operation.name == "mul" and moving.kind == Kind.DATA:
        number, moving = args
    shifts_as_a_whole = moving.kind == Kind.SHIFTS and isinstance(moving.rate, int) and moving.unit is None
    if not shifts_as_a_whole or number.kind != Kind.DATA or number.at_zero.ndim:
        return None
    return Value(result, Kind.SHIFTS, moving.rate, _Scaling(operation, number))


def _without_unit(value: Value, conditions: _Conditions) -> Value:
    """Returns the same value with its true rate."""
    if value.unit is None or value.kind not in (Kind.SHIFTS, Kind.GROWS):
        return value
    if value.kind == Kind.GROWS:
        return Value(value.at_zero, Kind.UNKNOWN)
    operation, number = value.unit
    if operation.name == "div":
        follow = _divided
    else:
        follow = functools.partial(_through_linear, operation)
    return Value(value.at_zero, Kind.SHIFTS, follow([value, number], conditions.exactness.append))


def _data(constant: Array) -> Value:
    return Value(constant, Kind.DATA)


def _moving(at_zero: Array, kind: Kind, rate: Array) -> Value:
    """A value whose rate is a Python number, if it is concrete and all entries share it."""
    is_concrete = isinstance(rate, np.ndarray) and rate.size and _are_whole(rate)
    if not is_concrete or not np.all(rate == rate.flat[0]):
        return Value(at_zero, kind, rate)
    if rate.flat[0] == 0:
        return Value(at_zero, Kind.FIXED)
    return Value(at_zero, kind, int(rate.flat[0]))


def _evaluated(operation: Operation, operands: list[Array]) -> list[Array]:
    """The results. Moves of NumPy's arrays are made at once, so that they stay concrete under a trace."""
    if operation.name in _MOVES and all(isinstance(operand, np.ndarray) for operand in operands):
        with jax.core.eval_context():
            return list(map(np.asarray, by_itself(operation, operands)))
    return operation(*map(jnp.asarray, operands))


def _follow(operation: Operation, args: list[Value], conditions: _Conditions) -> tuple[Kind, Array]:
    """How a result moves. A rate is a Python number where all entries share it."""
    require = conditions.linearity.append
    name = operation.name
    kinds = {arg.kind for arg in args}
    moving = [arg for arg in args if arg.kind in (Kind.SHIFTS, Kind.GROWS)]
    if Kind.UNKNOWN in kinds or {Kind.SHIFTS, Kind.GROWS} <= kinds:
        return Kind.UNKNOWN, 0
    if not moving or name == "is_finite":
        return Kind.FIXED if Kind.FIXED in kinds else Kind.DATA, 0
    kind = moving[0].kind
    rate = moving[0].rate
    floats = [arg for arg in args if jnp.issubdtype(arg.at_zero.dtype, jnp.floating)]
    if not jnp.issubdtype(operation.results[0].dtype, jnp.floating):
        return Kind.UNKNOWN, 0
    if name == "gather":
        _check_fill(operation, args, require)
    if all(isinstance(arg.rate, int) and arg.rate == rate for arg in moving):
        grows = kind == Kind.GROWS
        still = [arg for arg in floats if arg.kind != kind]
        commutes = _MOVES | {"select_n"} | (_SUMS | {"abs"} if grows else _MAXIMA)
        if (
            name == "select_n"
            and not grows
            and args[0].kind == Kind.DATA
            and len(still) == len(args) - 2 == 1
        ):
            return _masked(args, rate, require)
        if name in commutes and all(arg.kind == Kind.DATA for arg in still):
            # An infinity that masks an entry, or a zero under growth, moves as any other entry does.
            for arg in still:
                if grows:
                    require((arg.at_zero == 0).all())
                else:
                    require((~namespace(arg.at_zero).isfinite(arg.at_zero)).all())
            return kind, rate
        if name == ("log" if grows else "exp"):
            return Kind.SHIFTS if grows else Kind.GROWS, rate
        if name == "sign" and grows:
            return Kind.FIXED, 0
    if all(isinstance(arg.rate, int) for arg in args):
        if kind == Kind.GROWS:
            signs = {"mul": 1, "dot_general": 1, "div": -1}
        else:
            signs = {"add": 1, "sub": -1}
        if name in signs or (name == "neg" and kind == Kind.SHIFTS):
            rate = -rate if name == "neg" else args[0].rate + signs[name] * args[1].rate
            return kind if rate else Kind.FIXED, rate
    if kind == Kind.SHIFTS and name == "div" and args[1].kind == Kind.DATA:
        return kind, _divided(args, conditions.exactness.append)
    if name == "select_n" and args[0].kind == Kind.FIXED and not isinstance(rate, int):
        # The choice depends on z, so that no rate holds everywhere but zero. It must be so exactly.
        conditions.linearity.extend(conditions.exactness)
        for arg in moving:
            require(jnp.all(arg.rate == 0))
        return Kind.FIXED, 0
    linear = name in _MOVES | _SUMS | {"select_n"} or (name in _PRODUCTS and Kind.DATA in kinds)
    indexed_by_data = all(arg.kind == Kind.DATA or any(arg is f for f in floats) for arg in args)
    if kind == Kind.SHIFTS and linear and indexed_by_data:
        return kind, _through_linear(operation, args, conditions.exactness.append)
    return Kind.UNKNOWN, 0


def _check_fill(operation: Operation, args: list[Value], require: Callable[[Array], None]) -> None:
    """An index out of bounds gives a fixed number, so there must be none unless that moves like the rest."""
    source, index = args
    fill = operation.params["fill_value"]
    if fill is None or math.isnan(fill):
        return
    if (source.kind == Kind.GROWS and fill == 0) or (source.kind == Kind.SHIFTS and math.isinf(fill)):
        return
    (entries,) = operation(jnp.full_like(source.at_zero, jnp.nan), index.at_zero)
    require(jnp.isnan(entries).all())


def _masked(args: list[Value], rate: int, require: Callable[[Array], None]) -> tuple[Kind, Array]:
    """where(mask, shifting, other): wherever `other` is chosen, it must be an infinity."""
    side = 1 if args[2].kind == Kind.SHIFTS else 2
    other = args[side]
    idle = ~jnp.isfinite(other.at_zero) & (other.kind == Kind.DATA)
    require(jnp.all(idle | (args[0].at_zero != side - 1)))
    return Kind.SHIFTS, rate


def _through_linear(operation: Operation, args: list[Value], require: Callable[[Array], None]) -> Array:
    """A map that is linear in what moves acts on the rates as it does on the values."""
    operands = []
    rates = []
    factors = []
    for arg in args:
        if not is_float(arg.at_zero):
            operands.append(arg.at_zero)
        elif arg.kind == Kind.DATA and operation.name in _PRODUCTS:
            factors.append(arg.at_zero)
            operands.append(arg.at_zero)
        else:
            rate = namespace(arg.rate).broadcast_to(arg.rate, arg.at_zero.shape)
            rates.append(rate.astype(arg.at_zero.dtype))
            operands.append(rates[-1])
    (rate,) = _evaluated(operation, operands)
    # Products with zeros are exact too, as when weights multiply losses that each stay fixed.
    is_zero = (rates[0] == 0).all() & (rate == 0).all() & bool(factors)
    require(is_zero | _are_whole(rate, *rates, *factors))
    if isinstance(rate, np.ndarray):
        return rate
    # Terms that have cancelled pass on none of their rounding, which could hide a later slope.
    return jnp.where((rate == 0).all(), 0, rate)


def _divided(args: list[Value], require: Callable[[Array], None]) -> Array:
    """The rate of a quotient by data, as in a mean. A product of whole numbers shows that it is exact."""
    rate = args[0].rate
    divisor = args[1].at_zero
    quotient = rate / jnp.asarray(divisor)
    whole = jnp.round(quotient)
    is_exact = jnp.all(whole * divisor == rate) & (_are_whole(whole, divisor) | jnp.all(rate == 0))
    require(is_exact)
    shape = jnp.broadcast_shapes(args[0].at_zero.shape, divisor.shape)
    return jnp.broadcast_to(jnp.where(is_exact, whole, quotient), shape)


def _are_whole(*arrays: Array) -> Array:
    """Whether all entries are whole numbers, and small enough for sums and products to be exact."""
    are_whole: Array = np.True_
    for array in arrays:
        limit = 2 ** min(22, jnp.finfo(array.dtype).nmant - 1)
        are_whole = are_whole & ((array == array.round()) & (abs(array) < limit)).all()
    return are_whole
