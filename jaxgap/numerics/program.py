"""A traced function as a pytree: its operations are structure, and its numbers are leaves."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics import vocabulary
from jaxgap.numerics.code import Code, Operation, Rule, Step, is_float, read_from_outside
from jaxgap.numerics.interpreter import is_plain
from jaxgap.numerics.jaxpr import trace
from jaxgap.numerics.primitives import RULES
from jaxgap.numerics.tree import Array, Node, PyTree, real

_KEEP_ENTRIES = vocabulary.COPIES | vocabulary.MOVES | {"optimization_barrier", "stop_gradient"}
_SAME_BITS = _KEEP_ENTRIES | vocabulary.COMPARISONS | {"convert_element_type", "iota", "select_n"}
_SAME_BITS |= {"abs", "add", "and", "div", "max", "min", "mul", "neg", "not", "or", "sqrt", "square", "sub"}
"""These are exact or correctly rounded, in NumPy as in XLA."""
_WHOLE = {"cumsum", "integer_pow", "reduce_prod", "reduce_sum", "rem", "scatter-add", "shift_left"}
"""And so are these, among integers."""
_PURE = vocabulary.PARAMETERS.keys() - {"cond", "pure_callback", "scan", "shard_map", "while"}
_PURE |= vocabulary.NAMED | {"library"}
"""These have no effects, and need no context, so that they may run at any time."""


class Program(Node):
    """A function of arrays and its derivative rules, with calls inlined and every number hoisted.

    Two tracings of the same code over different numbers are equal as structure, so they share compiled code.
    """

    static = ("code", "places", "structure")

    def __init__(self, fn: Callable[..., PyTree], *example: PyTree):
        self.structure: Any
        code, constants, self.structure = trace(fn, *example)
        self._as_traced = code, constants
        self.code, constants = settled(code, constants)
        # Float literals travel as one vector: each leaf costs a transfer at every call.
        packed = [isinstance(c, np.ndarray) and c.ndim == 0 and c.dtype == real() for c in constants]
        self.places = tuple(packed)
        self.literals = np.array([c for c, p in zip(constants, packed, strict=True) if p], real())
        self.arrays = [c for c, p in zip(constants, packed, strict=True) if not p]

    @property
    def operations(self) -> tuple[Operation, ...]:
        return self.code.operations

    @property
    def as_traced(self) -> tuple[Code, list[Array]]:
        """The code and the constants as the trace gave them. Flattening drops them."""
        return self._as_traced

    def constants(self) -> list[Array]:
        literals = iter(self.literals)
        arrays = iter(self.arrays)
        return [next(literals if packed else arrays) for packed in self.places]

    def __call__(self, *args: PyTree) -> PyTree:
        arrays, constants = (
            list(map(jnp.asarray, part)) for part in (jax.tree.leaves(args), self.constants())
        )
        return self.structure.unflatten(self.code.run(arrays, constants))


class DataFlow:
    """The `steps` of some code that read only its constants and what follows from those: its *data*.

    For the number of each datum, `kinds` has something with its dtype, and `values` has it once it is known.
    """

    def __init__(self, code: Code, constants: Sequence[Array]):
        self.values = {~i: constant for i, constant in enumerate(constants)}
        self.kinds = dict(self.values)
        self.steps: list[Step] = []
        for operation, numbers in code.numbered():
            if numbers and all(number in self.kinds for number in operation.inputs):
                self.kinds.update(zip(numbers, operation.results, strict=True))
                self.steps.append((operation, numbers))

    def following(self, is_source: Callable[[Any], bool]) -> set[int]:
        """The data whose kind `is_source`, and all that is computed from them."""
        reached = {number for number, kind in self.kinds.items() if is_source(kind)}
        for operation, numbers in self.steps:
            if not reached.isdisjoint(operation.inputs):
                reached.update(numbers)
        return reached

    def compute(self, wanted: Iterable[int], evaluate: Rule) -> None:
        """Adds the data `wanted` to the `values`, at once, even under a trace."""
        with jax.core.eval_context(), np.errstate(all="ignore"):
            for operation, numbers in _needed(self.steps, wanted, set()):
                results = evaluate(operation, [self.values[number] for number in operation.inputs])
                self.values.update(zip(numbers, results, strict=True))


def settled(code: Code, constants: list[Array]) -> tuple[Code, list[Array]]:
    """The same function, in which the data are what JAX makes them, step by step.

    NumPy, the readers and XLA's fused kernels each round in their own way. The allowance for rounding covers
    that in the working dtype, but not in a lower precision, nor where a comparison or a cast turns a rounding
    into a jump. Such *fragile* steps on concrete data are done here, once, and their results become
    constants. On traced data they are kept apart from their neighbours.
    """
    data = DataFlow(code, constants)
    fragile, concrete = _survey(data)
    if not fragile:
        return code, constants

    data.compute(fragile & concrete, by_itself)
    # A NaN among the constants would pass for missing data, though a later step may mask it.
    hoisted = {number for number in fragile & concrete if not _has_nan(data.values[number])}
    steps = code.numbered()
    roots = {number for _, numbers in steps for number in numbers} - concrete
    kept = []
    for operation, numbers in _needed(steps, roots.union(code.outputs), hoisted):
        if fragile.intersection(numbers):
            operation = dataclasses.replace(
                operation, evaluate=functools.partial(_unfused, operation.evaluate)
            )
        kept.append((operation, numbers))
    fixed = [number for number in read_from_outside(kept, code.outputs) if number in data.values]
    return Code.of(kept, range(code.arguments), fixed, code.outputs), [data.values[n] for n in fixed]


def _survey(data: DataFlow) -> tuple[set[int], set[int]]:
    """The numbers of the fragile values, and of those that can be computed now."""
    # A mutable reference may come to depend on the arguments.
    mutable = data.following(lambda kind: not isinstance(kind, np.ndarray | jax.Array | jax.core.ShapedArray))
    concrete = {number for number, array in data.values.items() if _is_at_hand(array)}
    fragile: set[int] = set()
    rounded: set[int] = set()
    for operation, numbers in data.steps:
        if mutable.intersection(numbers):
            continue
        name = operation.name
        results = operation.results
        if name.partition("[")[0] in _PURE and concrete.issuperset(operation.inputs):
            concrete.update(numbers)
        keeps_entries = name in _KEEP_ENTRIES
        leaves_format = False
        if is_cast := name == "convert_element_type":
            (source,) = operation.inputs
            keeps_entries = data.kinds[source].dtype == results[0].dtype
            # The interpreter takes no bfloat16, so such a result is hoisted together with its cast.
            leaves_format = source in fragile and not is_plain(data.kinds[source])
        floats = list(filter(is_float, results))
        is_coarse = any(jnp.finfo(result.dtype).dtype != real() for result in floats)
        jumps = len(floats) < len(results) or name in vocabulary.JUMPS
        follows_rounding = not rounded.isdisjoint(operation.inputs)
        is_fragile = is_coarse or (jumps and follows_rounding) or leaves_format or vocabulary.is_refused(name)
        if is_fragile and not keeps_entries:
            fragile.update(numbers)
        elif follows_rounding or (floats and not keeps_entries and not is_cast):
            rounded.update(numbers)
    return fragile, concrete


def _is_at_hand(array: Array) -> bool:
    """Whether an array is concrete, and in one piece."""
    if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer):
        return len(array.devices()) == 1
    return isinstance(array, np.ndarray)


def _has_nan(array: Array) -> bool:
    return is_float(array) and bool(np.isnan(array).any())


def _needed(steps: Sequence[Step], wanted: Iterable[int], given: set[int]) -> list[Step]:
    """The steps that lead from the `given` values to the `wanted` ones, and those that only have effects."""
    live = set(wanted)
    needed = []
    for operation, numbers in reversed(steps):
        if not numbers or any(number in live and number not in given for number in numbers):
            live.update(operation.inputs)
            needed.append((operation, numbers))
    return needed[::-1]


def by_itself(operation: Operation, operands: Sequence[Array]) -> list[Array]:
    """JAX's results for one operation on concrete operands; by NumPy, if that gives the same bits."""
    name = operation.name
    results = operation.results
    arrays = (*operands, *results)
    # XLA may multiply by the reciprocal of a divisor that it has to broadcast.
    by_reciprocal = name == "div" and operands[1].shape != results[0].shape
    is_exact = name in _SAME_BITS or (name in _WHOLE and not is_float(results[0]))
    is_same = is_exact and name in RULES and len(results) == 1 and not by_reciprocal
    if is_same and all(is_plain(array) and array.size for array in arrays):
        result = RULES[name](operation.params, *map(np.asarray, operands))
        return [np.asarray(result, results[0].dtype).reshape(results[0].shape)]
    return operation(*map(jnp.asarray, operands))


def _unfused(evaluate: Rule, operation: Operation, inputs: list[Array]) -> Sequence[Array]:
    return jax.lax.optimization_barrier(evaluate(operation, jax.lax.optimization_barrier(inputs)))
