"""What the structure of a value says about its sign and its kinks."""

import numpy as np

from jaxgap.graph.linear import has_fill
from jaxgap.graph.numbers import fold
from jaxgap.graph.pieces import exponent, is_square
from jaxgap.graph.values import Value, ancestors, remembered
from jaxgap.numerics.tree import Array
from jaxgap.numerics.vocabulary import COMPARISONS, SMOOTH, words

UNKNOWN, NON_NEGATIVE, POSITIVE = range(3)

_NO_KINK = SMOOTH | COMPARISONS | {"is_finite", "and", "or", "not"}
"""A test makes no kink until something is chosen by it."""
_KEEP_SIGNS = {"mul", "div", "min", "reduce_sum", "reduce_max", "reduce_min", "cumsum", "dot_general"}
_DEFINED = COMPARISONS | words(
    "abs add add_any and clamp convert_element_type cosh cumlogsumexp cummax cummin cumsum eigh "
    "exp exp2 expm1 integer_pow is_finite log_ndtr logaddexp logistic max min mul neg not or reduce_and "
    "reduce_max reduce_min reduce_or select_n sort square stop_gradient sub svd top_k"
)
"""They give a number for any numbers."""


@remembered
def sign(value: Value) -> int:
    """What all entries are known to be."""
    if not value.degree:
        number = fold(value)
        return UNKNOWN if number.traced else _sign_of(number.value)
    if value.name in ("exp", "exp2", "cosh", "logistic"):
        return POSITIVE
    if value.name in ("declared", "frozen"):
        return sign(value.inputs[0])
    if value.degree == 1:
        return UNKNOWN
    signs = [sign(v) for v in value.inputs if v.is_float] or [UNKNOWN]
    if has_fill(value):
        signs.append(_sign_of(value.step.params["fill_value"]))
    if value.name in ("abs", "sqrt", "svd") or is_square(value) or (exponent(value) or 1) % 2 == 0:
        return max(NON_NEGATIVE, signs[0] * (value.name != "svd"))
    if value.name == "max":
        return max(signs)
    if value.name == "add":
        return max(signs) if min(signs) else UNKNOWN
    if value.name in _KEEP_SIGNS or value.kind == "move":
        return min(signs)
    return UNKNOWN


def _sign_of(numbers: Array) -> int:
    if np.all(numbers > 0):
        return POSITIVE
    return NON_NEGATIVE if np.all(numbers >= 0) else UNKNOWN


def undefined_step(value: Value, non_negative: set[Value]) -> Value | None:
    """A step behind `value` that may give NaN at a point where the values `non_negative` are so."""

    def is_non_negative(operand: Value) -> bool:
        while operand.kind == "move" and operand not in non_negative and len(operand.inputs) == 1:
            operand = operand.inputs[0]
        return operand in non_negative or bool(sign(operand))

    for step in ancestors([value], lambda v: v.degree < np.inf):
        is_polynomial = step.degree < np.inf
        if is_polynomial or step.is_linear or step.name in _DEFINED or step.kind in ("move", "product"):
            continue
        if step.name == "div" and (not step.inputs[1].degree or sign(step.inputs[1]) == POSITIVE):
            continue
        if step.name in ("log", "log1p", "sqrt", "rsqrt", "pow") and is_non_negative(step.inputs[0]):
            continue
        if step.name != "pow" or (exponent(step) or 0.5) % 1:
            return step
    return None


def first_kink(values: list[Value]) -> str | None:
    """The last operation behind `values` that is not known to be differentiable."""

    def is_fixed(value: Value) -> bool:
        return value.name in ("stop_gradient", "frozen") or not value.degree

    for value in reversed(ancestors(values, is_fixed)):
        is_chosen_by_data = value.name == "select_n" and is_fixed(value.inputs[0])
        if is_fixed(value) or is_chosen_by_data or value.is_linear or value.name in ("x", "declared"):
            continue
        if value.name in ("abs", "sqrt") or (value.name == "pow" and (exponent(value) or 2) < 1):
            if sign(value.inputs[0]) != POSITIVE:
                return value.name
        elif value.name not in _NO_KINK:
            return value.name
        elif value.name != "custom" and (within := value.step.within - _NO_KINK):
            return min(within)
    return None
