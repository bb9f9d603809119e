"""The `constraints=` of a problem: a pytree of comparisons as one more term of g, and the way back to it."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.blackbox.tracing import trace_value
from jaxgap.conic.model import ConicModel, Constraint
from jaxgap.functions.base import as_formulas
from jaxgap.functions.custom import Custom
from jaxgap.functions.terms import Term
from jaxgap.graph.conditions import comparisons, guard_of
from jaxgap.graph.values import Refusal, Value, ancestors
from jaxgap.numerics.tree import Array, Layout, PyTree, namespace
from jaxgap.reader.reading import Reading, unmasked_nan

_NAME = "constraints"


class Leaf(NamedTuple):
    """One condition of the user's. Its `tests` are counted back from the last of the whole objective."""

    name: str
    shape: tuple[int, ...]
    tests: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Names:
    """The pytree that `constraints` returns, and the comparisons behind each of its leaves."""

    structure: Any
    leaves: tuple[Leaf, ...]
    is_complex: bool

    def duals(self, model: ConicModel, y: Array) -> PyTree:
        """The multipliers `y` of the program's rows, in the user's pytree."""
        return self._gathered(model, lambda each: each.multiplier(y), np.zeros((), y.dtype), _as_complex)

    def masks(self, model: ConicModel, rows: Array) -> PyTree:
        """A mask of the program's rows, in the user's pytree."""

        def of(constraint: Constraint) -> Array:
            mask = constraint.entries(rows) > 0
            if constraint.is_matrix:  # A semidefinite cone is in a conflict as a whole.
                return namespace(mask).broadcast_to(mask.any(), constraint.shape)
            return mask

        return self._gathered(model, of, np.False_, lambda pair: pair[0] | pair[1])

    def _gathered(
        self,
        model: ConicModel,
        read: Callable[[Constraint], Array],
        zero: Array,
        join: Callable[[Array], Array],
    ) -> PyTree:
        """Comparisons that are joined by `&` add up, if they have one shape."""
        count = len(model.written.tests())
        by_test: dict[int, list[Constraint]] = {}
        for constraint in model.constraints:
            if constraint.test is not None:
                by_test.setdefault(count - constraint.test, []).append(constraint)
        results: list[PyTree] = []
        for leaf in self.leaves:
            parts = [read(constraint) for test in leaf.tests for constraint in by_test.get(test, ())]
            if self.is_complex:  # A complex equality is read as its real parts, and then its imaginary ones.
                parts = [join(part) if part.shape == (2, *leaf.shape) else part for part in parts]
            if not parts:
                results.append(np.full(leaf.shape, zero))
            elif len({part.shape for part in parts}) == 1:
                results.append(sum(parts[1:], parts[0]))
            else:
                results.append(tuple(parts))
        return self.structure.unflatten(results)

    def describe(self, masks: PyTree) -> str:
        """The names of the leaves in which a concrete mask is true, with their entries."""
        named = []
        for leaf, own in zip(self.leaves, self.structure.flatten_up_to(masks), strict=True):
            mask = np.concatenate([np.ravel(part) for part in jax.tree.leaves(own)])
            entries = np.flatnonzero(mask).tolist()
            if len(entries) > 5:
                named.append(f"{leaf.name} ({len(entries)} entries)")
            elif entries:
                named.append(leaf.name if mask.size == 1 else f"{leaf.name} (at {entries})")
        return ", ".join(named)


def _as_complex(pair: Array) -> Array:
    return pair[0] + 1j * pair[1]


class Conditions(NamedTuple):
    """The `term` of g that `constraints` stands for. `guards` has the value in its graph of each leaf."""

    term: Term
    names: Names
    guards: list[Value]

    def blamed(self, refusal: Refusal) -> str:
        """The refusal's message, led by the name of the constraint that it is about, if it is about one."""
        for leaf, guard in zip(self.names.leaves, self.guards, strict=True):
            if refusal.value is not None and refusal.value in ancestors([guard]):
                return f"In the constraint {leaf.name}: {refusal}"
        return str(refusal)


def read_conditions(constraints: Callable[[PyTree], PyTree], layout: Layout) -> Conditions:
    """Traces `constraints` once, as the sum of where(all(leaf), 0, inf) over its leaves."""
    if not callable(constraints):
        raise TypeError(
            f"constraints must be a function of the params that returns comparisons, as in "
            f'`lambda w: {{"budget": w.sum() == 1}}`; got a {type(constraints).__name__}.'
        )
    found = []
    slips: list[str] = []

    def indicator(params: PyTree) -> Array:
        returned = constraints(params)
        paths, structure = jax.tree.flatten_with_path(returned)
        leaves = [jnp.asarray(leaf) for _, leaf in paths]
        slips.extend(_slips(returned, paths))
        found.append((structure, [_name_of(path) for path, _ in paths], list(map(jax.typeof, leaves))))
        total = jnp.zeros(())
        for leaf in leaves:
            total = total + jnp.where(jnp.all(leaf), 0.0, jnp.inf)
        return total

    with as_formulas():
        program = trace_value(indicator, _NAME, layout)
    if slips:
        raise TypeError(slips[0])
    ((structure, names, kinds),) = found
    for name, kind in zip(names, kinds, strict=True):
        if kind.dtype != bool:
            raise TypeError(
                f"The constraint {name} is a {kind.dtype} array, and must be a comparison. Write `h(x) <= 0` "
                "or `h(x) == 0` for h(x), and put a term that is infinite outside a set into g."
            )

    reading = Reading(program, layout.size, _NAME)
    guards = _addends(reading, len(names))
    _check_numbers(reading, names, guards)
    leaves = [
        Leaf(name, kind.shape, _tests(reading, name, guard) if math.prod(kind.shape) else ())
        for name, kind, guard in zip(names, kinds, guards, strict=True)
    ]
    is_complex = any(result.dtype.kind == "c" for step in program.operations for result in step.results)
    term = Term(Custom(indicator).replace(name=_NAME), layout, (), reading)
    return Conditions(term, Names(structure, tuple(leaves), is_complex), guards)


def _slips(returned: PyTree, paths: list[tuple[tuple, Any]]) -> Iterator[str]:
    """Messages for what Python accepts, and no one means as a constraint."""
    if returned is None:
        yield f"{_NAME} returned None. Return the comparisons, or {{}} for none."
    for path, leaf in paths:
        if leaf is False:
            yield (
                f"The constraint {_name_of(path)} is Python's False, whatever the params. Compare arrays "
                "that depend on them, and call each method, as in `x.sum() == 1`."
            )


def _name_of(path: tuple) -> str:
    """A key of a dict as it is, and any other place as Python would index it."""
    if len(path) == 1 and isinstance(path[0], jax.tree_util.DictKey):
        return repr(path[0].key)
    return _NAME + jax.tree_util.keystr(path)


def _addends(reading: Reading, count: int) -> list[Value]:
    """The `count` values that the program adds up at its end. The graph may have merged the additions."""
    steps = {
        numbers[0]: (place, operation)
        for place, (operation, numbers) in enumerate(reading.straight.code.numbered())
        if numbers
    }
    number = reading.straight.code.outputs[0]
    addends: list[Value] = []
    while len(addends) < count:
        operation = steps[number][1]
        number = operation.inputs[0]
        if operation.name == "add":
            addends.append(reading.graph.results[steps[operation.inputs[1]][0]])
    return addends[::-1]


def _tests(reading: Reading, name: str, addend: Value) -> tuple[int, ...]:
    """The comparisons that one leaf is the conjunction of. It has none if the params don't enter it."""
    if (guard := guard_of(addend)) is None:
        return ()
    try:
        found, _ = comparisons(guard.test, guard.outcome, np.ones(guard.test.size, bool))
    except Refusal as refusal:
        raise ValueError(f"In the constraint {name}: {refusal}") from None
    places = (reading.tests[each.test] for each in found if each.test in reading.tests)
    return tuple(dict.fromkeys(len(reading.function.tests) - place for place in places))


def _check_numbers(reading: Reading, names: list[str], guards: list[Value]) -> None:
    """Raises where a constraint's data hold a NaN that it does not mask."""
    if unmasked_nan(reading, reading.program.constants()) is None:  # Spares the usual case a search each.
        return
    for name, guard in zip(names, guards, strict=True):
        data = [value.data for value in ancestors([guard]) if value.kind == "constant"]
        if (array := unmasked_nan(reading, data)) is not None:
            if array.size > 1:
                place = f" at index {np.argwhere(np.isnan(array))[0].tolist()}"
            else:
                place = ""
            raise ValueError(
                f"The data of the constraint {name} hold NaN{place}. Drop or impute missing values, and "
                "write inf for no limit."
            )
