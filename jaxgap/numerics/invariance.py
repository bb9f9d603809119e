"""Proves how a function moves under a common shift of its argument, which softmax and Cox losses ignore.

Each value of the program is followed along z + t·1. It may stay fixed, move to v + t·rate, or grow to
v·exp(t·rate). Rates are kept to small whole numbers, so that arithmetic on them is exact.
"""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.numerics import jaxpr, vocabulary
from jaxgap.numerics.code import Operation
from jaxgap.numerics.tree import Array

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


class Value(NamedTuple):
    at_zero: Array
    kind: Kind
    rate: Array = 0


def drift(fn: Callable[[Array], Array], size: int) -> Array | None:
    """The c with fn(z + t·1) = fn(z) + c·t: None if the operations rule one out, NaN if the numbers do."""
    z = jnp.zeros(size)
    code, constants, _ = jaxpr.trace(fn, z, rules=False)
    conditions = [jnp.bool_(True)]

    def follow(operation: Operation, args: list[Value]) -> list[Value]:
        if operation.name == "library":
            return operation.inner(args, follow, _data)
        results = operation(*(arg.at_zero for arg in args))
        return [Value(result, *_follow(operation, args, conditions.append)) for result in results]

    (output,) = code.run([Value(z, Kind.SHIFTS, 1)], list(map(_data, constants)), follow)
    if output.kind in (Kind.GROWS, Kind.UNKNOWN):
        return None
    return jnp.where(jnp.array(conditions).all(), output.rate, jnp.nan)


def _data(constant: Array) -> Value:
    return Value(jnp.asarray(constant), Kind.DATA)


def has_drift(fn: Callable[[Array], Array], size: int) -> bool:
    """Whether `drift` is a number, by structure alone."""
    return jax.eval_shape(lambda: drift(fn, size)) is not None


def _follow(operation: Operation, args: list[Value], require: Callable[[Array], None]) -> tuple[Kind, Array]:
    """How a result moves. A rate is a Python number where all entries share it."""
    name, kinds = operation.name, {arg.kind for arg in args}
    moving = [arg for arg in args if arg.kind in (Kind.SHIFTS, Kind.GROWS)]
    if Kind.UNKNOWN in kinds or {Kind.SHIFTS, Kind.GROWS} <= kinds:
        return Kind.UNKNOWN, 0
    if not moving or name == "is_finite":
        return Kind.FIXED if Kind.FIXED in kinds else Kind.DATA, 0
    kind, rate = moving[0].kind, moving[0].rate
    floats = [arg for arg in args if jnp.issubdtype(arg.at_zero.dtype, jnp.floating)]
    if not jnp.issubdtype(operation.results[0].dtype, jnp.floating):
        return Kind.UNKNOWN, 0
    if name == "gather":
        _check_fill(operation, args, require)
    if all(isinstance(arg.rate, int) and arg.rate == rate for arg in moving):
        grows, still = kind == Kind.GROWS, [arg for arg in floats if arg.kind != kind]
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
                require(jnp.all(arg.at_zero == 0 if grows else ~jnp.isfinite(arg.at_zero)))
            return kind, rate
        if name == ("log" if grows else "exp"):
            return Kind.SHIFTS if grows else Kind.GROWS, rate
        if name == "sign" and grows:
            return Kind.FIXED, 0
    if all(isinstance(arg.rate, int) for arg in args):
        signs = {"mul": 1, "dot_general": 1, "div": -1} if kind == Kind.GROWS else {"add": 1, "sub": -1}
        if name in signs or (name == "neg" and kind == Kind.SHIFTS):
            rate = -rate if name == "neg" else args[0].rate + signs[name] * args[1].rate
            return kind if rate else Kind.FIXED, rate
    linear = name in _MOVES | _SUMS | {"select_n"} or (name in _PRODUCTS and Kind.DATA in kinds)
    indexed_by_data = all(arg.kind == Kind.DATA or any(arg is f for f in floats) for arg in args)
    if kind == Kind.SHIFTS and linear and indexed_by_data:
        return kind, _through_linear(operation, args, require)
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

    def operand(arg: Value) -> Array:
        is_factor = arg.kind == Kind.DATA and operation.name in _PRODUCTS
        if is_factor or not jnp.issubdtype(arg.at_zero.dtype, jnp.floating):
            return arg.at_zero
        return jnp.broadcast_to(arg.rate, arg.at_zero.shape).astype(arg.at_zero.dtype)

    operands = list(map(operand, args))
    (rate,) = operation(*operands)
    for part in (rate, *(o for o in operands if jnp.issubdtype(o.dtype, jnp.floating))):
        require(jnp.all(part == jnp.round(part)) & (jnp.abs(part).max() < 2**22))
    return rate
