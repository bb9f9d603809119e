"""Pytree classes, flat layouts of params, and telling concrete values from traced ones."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

Array: TypeAlias = Any
"""A JAX or NumPy array, or a tracer."""
PyTree: TypeAlias = Any
T = TypeVar("T")


class Node:
    """A pytree whose attributes are its children, but for those named in `static`.

    Static attributes are hashable structure: a new value compiles again. `static` adds up over base
    classes. Attributes whose name starts with an underscore are caches, which flattening drops. A class
    with a method `make_lazy_fields` has that called before it is flattened.
    """

    static: ClassVar[tuple[str, ...]] = ()
    released_names: ClassVar[dict[str, str]] = {}
    """For a method that was renamed, its old name and today's. A subclass may define either."""

    def __init_subclass__(cls) -> None:
        for names in cls.released_names.items():
            if defined := [vars(cls)[name] for name in names if name in vars(cls)]:
                for name in names:
                    setattr(cls, name, defined[0])
        fixed = frozenset(name for base in cls.__mro__ for name in vars(base).get("static", ()))

        @functools.cache
        def split(*names: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
            children = (name for name in names if name[0] != "_" and name not in fixed)
            return tuple(sorted(children)), tuple(sorted(fixed.intersection(names)))

        def flatten(node: Node) -> tuple[list[Any], Any]:
            names, field = split(*vars(node)), vars(node).__getitem__
            return list(map(field, names[0])), (names, tuple(map(field, names[1])))

        def unflatten(aux: Any, children: Any) -> Node:
            node = object.__new__(cls)
            names, structure = aux
            vars(node).update(zip(names[0] + names[1], (*children, *structure), strict=True))
            return node

        def flatten_whole(node: Any) -> tuple[list[Any], Any]:
            node.make_lazy_fields()
            return flatten(node)

        is_lazy = hasattr(cls, "make_lazy_fields")
        jax.tree_util.register_pytree_node(cls, flatten_whole if is_lazy else flatten, unflatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed, and no caches."""
        node = object.__new__(type(self))
        vars(node).update({name: value for name, value in vars(self).items() if name[0] != "_"}, **changes)
        return node


class Keyed:
    """Hashable structure, for a `static` attribute. It equals another of its class with the same `_key`."""

    _key: Any

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and self._key == other._key


class Fixed(Keyed):
    """A NumPy array as structure."""

    def __init__(self, array: Array):
        self.array = np.array(array)
        self.array.flags.writeable = False
        self._key = (self.array.shape, self.array.dtype.str, self.array.tobytes())


_HOST_TYPES = frozenset({np.ndarray, np.float64, np.float32, np.bool_, float, int})


def _device_leaves(trees: tuple[PyTree, ...]) -> list[Any]:
    """The leaves, or none if they are plainly NumPy's: building a problem asks this hundreds of times."""
    if _HOST_TYPES.issuperset(map(type, trees)):
        return []
    return jax.tree_util.tree_leaves(trees)


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, so that its value can't be looked at."""
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, _device_leaves(trees))))


def is_eager() -> bool:
    """Whether no transformation of JAX is under way."""
    return get_opaque_trace_state() == _EAGER


def is_staging() -> bool:
    """Whether even operations on concrete values are traced, as they are under `jit`."""
    return not is_eager() and is_traced(jax.lax.full((), 0))


with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def on_host(*trees: PyTree) -> bool:
    """Whether NumPy can read every leaf: none is traced, and none has a block in another process."""
    return not any(
        isinstance(leaf, jax.core.Tracer)
        or not (getattr(leaf, "is_fully_addressable", True) or leaf.is_fully_replicated)
        for leaf in _device_leaves(trees)
        if type(leaf) not in _HOST_TYPES
    )


def in_numpy(tree: T) -> T:
    """`tree` as NumPy's arrays if it is on the host, and else as it is."""
    return jax.tree.map(np.asarray, tree) if on_host(tree) else tree


def on_device(tree: T) -> T:
    """`tree` as JAX's arrays of the working dtypes. No copy of a concrete leaf is staged under a trace."""

    def put(leaf: Array) -> Array:
        if not on_host(leaf):
            return leaf
        leaf = np.asarray(leaf)
        dtypes = {"f": real(), "i": np.int32, "c": np.result_type(real(), np.complex64)}
        with jax.core.eval_context():
            return jax.device_put(leaf.astype(dtypes.get(leaf.dtype.kind, leaf.dtype)))

    return jax.tree.map(put, tree)


def namespace(*trees: PyTree) -> Any:
    """NumPy for values on the host, else jax.numpy. An eager JAX operation compiles; NumPy's does not."""
    return np if on_host(*trees) else jnp


def real() -> np.dtype:
    """The working dtype: float64 where JAX allows it, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def complex_dtype() -> np.dtype:
    """The complex dtype whose parts are of the working dtype."""
    return jax.dtypes.canonicalize_dtype(np.complex128)


def is_complex(leaf: Any) -> bool:
    return isinstance(leaf, complex) or getattr(getattr(leaf, "dtype", None), "kind", None) == "c"


def constant(tree: T) -> T:
    """`tree` without its derivatives; concrete leaves stay as they are."""

    def stop(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return jax.lax.stop_gradient(leaf)
        return leaf

    if not is_eager() and is_traced(tree):
        return jax.tree.map(stop, tree)
    return tree


def select(condition: Array, yes: T, no: T) -> T:
    """`where`, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def while_loop(more: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop` under a trace; outside one, a Python loop, whose shapes may change."""
    while not is_traced(go := more(carry)):
        if not go:
            return carry
        carry = body(carry)
    return jax.lax.while_loop(more, body, carry)


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a pytree of arrays lies in one real vector: leaf after leaf, each in C order.

    A complex leaf is its real part and then its imaginary part. `pairs` has the numbers of those leaves.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    pairs: tuple[int, ...] = ()

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        """The layout of an example, whose leaves need only a shape."""
        leaves, structure = jax.tree.flatten(tree)
        pairs = tuple(i for i, leaf in enumerate(leaves) if is_complex(leaf))
        return cls(structure, tuple(tuple(np.shape(leaf)) for leaf in leaves), pairs)

    @classmethod
    def array(cls, *shape: int, is_complex: bool = False) -> "Layout":
        """The layout of a single array."""
        return cls(jax.tree.structure(0), (shape,), (0,) if is_complex else ())

    @property
    def size(self) -> int:
        """The length of the real vector."""
        return sum(map(math.prod, self.shapes)) + sum(math.prod(self.shapes[i]) for i in self.pairs)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a single array; any other pytree counts as a vector."""
        if jax.tree_util.treedef_is_leaf(self.structure):
            return self.shapes[0]
        return (self.entries.size,)

    @property
    def entries(self) -> "Layout":
        """The layout of one real number for each entry, such as its weight."""
        return Layout(self.structure, self.shapes)

    def owners(self) -> np.ndarray:
        """For each place in the real vector, the number of its entry."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        leaves = enumerate(np.split(np.arange(ends[-1]), ends[:-1]))
        return np.concatenate([np.tile(own, 1 + (i in self.pairs)) for i, own in leaves])

    def example(self) -> PyTree:
        """Abstract values of this layout in the working dtype."""
        dtypes = [complex_dtype() if i in self.pairs else real() for i in range(len(self.shapes))]
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, dtypes))

    def ravel(self, tree: PyTree) -> Array:
        xp = namespace(tree)
        parts = []
        for i, leaf in enumerate(jax.tree.leaves(tree)):
            if i in self.pairs:
                leaf = xp.asarray(leaf)
                parts += [leaf.real, leaf.imag]
            else:
                parts.append(leaf)
        parts = [xp.asarray(part, real()).reshape(-1) for part in parts]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts)

    def unravel(self, flat: Array) -> PyTree:
        """The pytree of the last axis of `flat`; leading axes are kept."""
        leaves = []
        start = 0
        for i, shape in enumerate(self.shapes):
            stop = start + math.prod(shape) * (1 + (i in self.pairs))
            part = flat if len(self.shapes) == 1 else flat[..., start:stop]
            if i in self.pairs:
                part = _joined(part[..., : math.prod(shape)], part[..., math.prod(shape) :])
            leaves.append(part if shape == part.shape[-1:] else part.reshape(flat.shape[:-1] + shape))
            start = stop
        return self.structure.unflatten(leaves)


def _joined(real_part: Array, imaginary_part: Array) -> Array:
    """The complex array of two parts. A mask holds of a number where it does of both."""
    if real_part.dtype == bool:
        return real_part & imaginary_part
    if isinstance(real_part, np.ndarray):
        return real_part + 1j * imaginary_part
    return jax.lax.complex(real_part, imaginary_part)
