"""Objects that remember their constructor's arguments, uncast, and so can be built again.

That is how a float32 problem gets a float64 twin, and how functions and problems are pickled.
"""

import contextlib
import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Node, PyTree, is_eager, is_traced


class Arguments(NamedTuple):
    positional: tuple[Any, ...]
    named: dict[str, Any]

    def map(self, change: Callable[[Any], Any]) -> "Arguments":
        """Applies `change` to each argument, and to each member of a list of functions."""

        def each(value: Any) -> Any:
            is_list_of_functions = type(value) in (list, tuple) and len(value) and callable(value[0])
            if is_list_of_functions:
                return [change(member) for member in value]
            return change(value)

        return Arguments(tuple(map(each, self.positional)), {k: each(v) for k, v in self.named.items()})


class Unrepeatable(ValueError):
    """The arguments of an object are unknown, or would not give that object again."""


@own_rules
class Remembering(Node):
    """A `Node` that keeps private copies of its arguments."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls):
            cls.__init__ = _noting_tracers(cls.__init__)  # type: ignore[method-assign]

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        node = super().__new__(cls)
        with contextlib.suppress(TypeError):  # An argument can't be copied.
            vars(node)["_arguments"] = Arguments(positional, named).map(private)
        return node

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not is_traced(self) and is_repeatable(self):
            return by_arguments(type(self), vars(self)["_arguments"])
        return object.__new__, (type(self),), vars(self.replace())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """From the attributes, without the caches: the arguments are not known."""
        vars(self).clear()
        vars(self).update({name: value for name, value in state.items() if name[0] != "_"})


def _noting_tracers(init: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(init)
    def noting(node: Remembering, *positional: Any, **named: Any) -> None:
        init(node, *positional, **named)
        if not is_eager():
            vars(node)["_tracers"] = _tracers(node)

    return noting


def _tracers(node: Remembering) -> list[Any]:
    return list(filter(is_traced, jax.tree.leaves(node)))


def private(value: Any) -> Any:
    """A copy of an argument that no later change of the user's reaches. JAX's arrays never change."""
    if isinstance(value, float | int | jax.Array | None) or callable(value):
        return value
    return copy.deepcopy(value, {id(leaf): leaf for leaf in jax.tree.leaves(value) if is_traced(leaf)})


def by_arguments(cls: type, arguments: Arguments) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """What `__reduce__` returns for a call of the constructor."""
    return functools.partial(cls, **arguments.named), arguments.positional


def rebuilt(value: Any) -> Any:
    """A `Remembering` object built again in today's working dtype. Anything else stays as it is."""
    if not isinstance(value, Remembering) or not jax.tree.leaves(value):
        return value
    if "_arguments" not in vars(value):
        raise Unrepeatable
    positional, named = vars(value)["_arguments"].map(rebuilt)
    return type(value)(*positional, **named)


def is_repeatable(node: Remembering) -> bool:
    """Whether the arguments give `node` again. They don't once an attribute was changed, for example."""
    if "_arguments" not in vars(node):
        return False
    # Traced numbers can't be compared, so they must be the very ones that the constructor left.
    if list(map(id, _tracers(node))) != list(map(id, vars(node).get("_tracers", ()))):
        return False
    positional, named = vars(node)["_arguments"]
    try:
        with contextlib.nullcontext() if is_traced(node, positional, named) else jax.core.eval_context():
            again = type(node)(*positional, **named)
    except (TypeError, ValueError):
        return False
    same_structure = jax.tree.structure(again) == jax.tree.structure(node)  # type: ignore[operator]
    parts_repeat: list[bool] = []
    Arguments(positional, named).map(lambda part: parts_repeat.append(can_rebuild(part)))
    return same_structure and have_equal_leaves(again, node) and all(parts_repeat)


def can_rebuild(value: Any) -> bool:
    """Whether `rebuilt(value)` stands for the same thing as `value`."""
    return not isinstance(value, Remembering) or not jax.tree.leaves(value) or is_repeatable(value)


def have_equal_leaves(first: PyTree, second: PyTree) -> bool:
    """Whether the concrete leaves are equal, and the traced ones are in the same places."""
    left = jax.tree.leaves(first)
    right = jax.tree.leaves(second)
    return len(left) == len(right) and all(map(_equal, left, right))


def _equal(a: Any, b: Any) -> bool:
    if a is b or (is_traced(a) and is_traced(b)):
        return True
    if is_traced(a, b):
        return False
    if jax.dtypes.issubdtype(getattr(a, "dtype", float), jax.dtypes.prng_key):
        return bool((a == b).all())
    return np.array_equal(a, b, equal_nan=np.asarray(a).dtype.kind == "f")
