"""Whether a function traced in float32 and in float64 is one function.

It need not be. It may ask for `finfo(x.dtype).eps`, draw random numbers, let integers wrap at 32 bits, or
compare two of its data that only one dtype tells apart.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics import vocabulary, widening
from jaxgap.numerics.code import Code, Operation, Rule, is_float
from jaxgap.numerics.program import DataFlow, Program, by_itself
from jaxgap.numerics.tree import Array, is_traced

_OF_THE_WIDTH = {"bitcast_convert_type", "nextafter", "random_bits"}
"""What these compute depends on the bits of a number, beyond rounding."""
_MULTIPLY = {"cumprod", "dot_general", "integer_pow", "mul", "pow", "reduce_prod", "shift_left", "square"}
_MAY_OVERFLOW = _MULTIPLY | {
    "add",
    "convert_element_type",
    "cumsum",
    "neg",
    "reduce_sum",
    "scatter-add",
    "sub",
}
_EXACT = (
    vocabulary.COPIES | vocabulary.MOVES | {"abs", "convert_element_type", "max", "min", "neg", "select_n"}
)

_Trace = tuple[Code, list[Array]]


def are_one_function(single: Program, double: Program) -> bool:
    """Whether the traces have the same steps and constants, but for the widths of their numbers."""
    first = single.as_traced
    second = double.as_traced
    pairs = itertools.zip_longest(_outline(*first), _outline(*second))
    have_one_outline = all(_agree(*pair) for pair in pairs)
    return have_one_outline and _decide_alike(first, second, by_itself) and _integers_fit(*second)


def can_be_widened(single: Program) -> bool:
    """Whether a float32 trace is the same function in float64 arithmetic, but for rounding."""
    code, constants = single.as_traced
    wide = [constant if is_traced(constant) else widening.wide(constant) for constant in constants]
    return _decide_alike(single.as_traced, (code, wide), widening.in_wide_numbers)


def _decide_alike(single: _Trace, double: _Trace, evaluate_double: Rule) -> bool:
    """Whether no step depends on the width of a number, beyond rounding."""
    if not _OF_THE_WIDTH.isdisjoint(single[0].names()):
        return False
    with jax.enable_x64(False):
        decided = _decisions(*single, by_itself)
    with jax.enable_x64(True):
        decided_twice = _decisions(*double, evaluate_double)
    if decided is None or decided_twice is None or len(decided) != len(decided_twice):
        return False
    return all(map(_agree, decided, decided_twice))


def _decisions(code: Code, constants: Sequence[Array], evaluate: Rule) -> list[Array] | None:
    """What the comparisons, floors and casts among the data give. They turn a rounding into a jump.

    Of one on traced data, this has the concrete operands: with those exact, both dtypes decide alike. It is
    None if such an operand was rounded on the way.
    """
    data = DataFlow(code, constants)
    traced = data.following(is_traced)
    rounded: set[int] = set()
    results: list[int] = []
    operands: list[int] = []
    for operation, numbers in data.steps:
        if not any(is_float(data.kinds[number]) for number in operation.inputs):
            continue
        name = operation.name
        # A factorisation decides its pivots, and only rounds its factors.
        decided = [n for n in numbers if name in vocabulary.JUMPS or not is_float(data.kinds[n])]
        if not decided:
            if name not in _EXACT or not rounded.isdisjoint(operation.inputs):
                rounded.update(numbers)
            continue
        if name in vocabulary.ROUTINES:
            rounded.update(numbers)
        if numbers[0] not in traced:
            results += decided
        elif name != "is_finite" and rounded & traced & set(operation.inputs):
            return None
        else:
            operands += [number for number in operation.inputs if number not in traced]
    data.compute(results + operands, evaluate)
    return [data.values[n] for n in results] + [np.asarray(data.values[n], float) for n in operands]


def _outline(code: Code, constants: Sequence[Any]) -> list[Any]:
    """Each step with its parameters and its operands, which are constants or the places of earlier steps."""
    outline: list[Any] = []

    def record(operation: Operation, inputs: list[Any]) -> list[Any]:
        if _only_widens(operation):
            return inputs[:1]
        operands, captured = operation.split(inputs)
        shapes = [result.shape for result in operation.results]
        outline.extend([(operation.name, shapes, _plain_parameters(operation)), *operands])
        if operation.name not in ("library", *vocabulary.NAMED):  # JAX's own formulas suit each dtype.
            for body in operation.bodies[: 1 if operation.name == "custom" else None]:
                outline.extend(_outline(body, captured))
        return [(len(outline), i) for i in range(len(shapes))]

    outputs = code.run([("argument", i) for i in range(code.arguments)], constants, record)
    return outline + outputs


def _only_widens(operation: Operation) -> bool:
    """Whether it is a copy, or a cast that the other trace may lack."""
    if operation.name != "convert_element_type":
        return operation.name in vocabulary.COPIES - {"squeeze"}
    return operation.results[0].dtype.itemsize >= 4


def _plain_parameters(operation: Operation) -> dict[str, Any]:
    """Those that are numbers, flags and words. A dtype, or a fill of the extreme integer, may differ."""
    plain: dict[str, Any] = {}
    for name, value in operation.params.items():
        if isinstance(value, float | np.floating):
            with np.errstate(over="ignore"):
                plain[name] = repr(np.float32(value))
        elif name == "fill_value":
            if isinstance(value, int | np.integer) and abs(int(value)) < 2**31 - 1:
                plain[name] = value
            else:
                plain[name] = None
        elif all(isinstance(leaf, int | str) for leaf in jax.tree.leaves(value)):
            plain[name] = value
    return plain


def _agree(single: Any, double: Any) -> bool:
    """A constant of the float32 trace must be the rounding of its twin's."""
    are_arrays = [hasattr(entry, "dtype") for entry in (single, double)]
    if not all(are_arrays):
        return not any(are_arrays) and single == double
    if single is double:
        return True
    if is_traced(single, double) or not all(isinstance(entry.dtype, np.dtype) for entry in (single, double)):
        return False
    single, double = np.asarray(single), np.asarray(double)
    if jnp.issubdtype(single.dtype, jnp.inexact):
        with np.errstate(over="ignore"):
            double = double.astype(single.dtype)
    return np.array_equal(single, double) or np.array_equal(single, double, equal_nan=True)


def _integers_fit(code: Code, constants: Sequence[Array]) -> bool:
    """Whether 32 bits are known to hold each integer that the float64 trace computes from its data.

    A loop is not run, so it may count but not multiply.
    """
    in_loops = (step for operation in code.operations for body in operation.bodies for step in body.walk())
    if any(step.name in _MULTIPLY and _may_overflow(step) for step in in_loops):
        return False
    data = DataFlow(code, constants)
    concrete = data.kinds.keys() - data.following(is_traced)
    # What comes from traced data may be of any size, unless it is a flag: a count of those is small.
    unseen = {n: array.dtype for n, array in data.values.items() if is_traced(array) and array.dtype != bool}
    wanted: list[int] = []
    for operation, numbers in code.numbered():
        if unseen.keys().isdisjoint(operation.inputs):
            if _may_overflow(operation):
                wanted += concrete.intersection(numbers)
            continue
        casts_integers = operation.name == "convert_element_type" and unseen[operation.inputs[0]].kind in "iu"
        if _may_overflow(operation) and not casts_integers:
            return False
        for number, result in zip(numbers, operation.results, strict=True):
            if result.dtype != bool:
                unseen[number] = result.dtype
    with jax.enable_x64(True):
        data.compute(wanted, by_itself)
    integers = (np.asarray(data.values[number]) for number in wanted)
    return all(np.array_equal(wide, wide.astype(f"{wide.dtype.kind}4")) for wide in integers)


def _may_overflow(operation: Operation) -> bool:
    return operation.name in _MAY_OVERFLOW and operation.results[0].dtype in (np.int64, np.uint64)
