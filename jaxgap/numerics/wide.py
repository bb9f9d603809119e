"""A region of float64 inside a float32 trace, for which no setting changes beyond the region.

`jax.enable_x64` alone is not enough. JAX traces code again to batch it and to lower it, long after the
context has been left, and then rounds whatever it makes to float32. So the region is one primitive, each of
whose rules enters the context again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array, Keyed, Node, PyTree, is_traced, on_host

F = TypeVar("F", bound=Callable[..., Any])

_LARGE = 2**20
"""To unpack a matrix with more entries would cost as much as the products that it is wanted for."""


def has_float64() -> bool:
    """Whether the default device computes in float64. A TPU and Apple's GPU do not."""
    return jax.default_backend() in ("cpu", "gpu")


def in_float64(function: F) -> F:
    """`function`, run with float64 as the working dtype, under any transformation of JAX.

    Its arguments are any pytrees, and reach it as they are: it widens what it needs, and concrete leaves stay
    concrete. It may close over tracers. Its results are constants to autodiff. Where the caller works in
    float32 they must not be float64, since only the function knows which way each may be rounded.
    """

    @functools.wraps(function)
    def region(*args: Any, **kwargs: Any) -> PyTree:
        is_nested = jax.config.jax_enable_x64

        def call() -> PyTree:
            results = function(*args, **kwargs)
            return results if is_nested else jax.tree.map(_fit_to_leave, results)

        with jax.enable_x64(True):
            traced, shapes = jax.make_jaxpr(call, return_shape=True)()
            operands = {i: constant for i, constant in enumerate(traced.consts) if _is_operand(constant)}
            body = _Body(traced, operands)
        results = _region.bind(*jax.lax.stop_gradient(list(operands.values())), body=body)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cast(F, region)


def widened(tree: PyTree) -> PyTree:
    """`tree` with its float32 arrays in float64, which is exact. Concrete ones go to NumPy."""

    def widen(leaf: Array) -> Array:
        if getattr(leaf, "dtype", None) not in (np.float32, np.complex64):
            return leaf
        return (np.asarray(leaf) if on_host(leaf) else leaf).astype(np.promote_types(leaf.dtype, np.float64))

    return jax.tree.map(widen, tree)


class Sealed(Node):
    """A pytree with 64-bit leaves, in a form that passes from one region to the next through a float32 trace.

    Each such leaf travels as its bits, in 32-bit words. A large concrete matrix travels as structure.
    """

    static = ("structure", "kinds")

    def __init__(self, tree: PyTree):
        leaves, structure = jax.tree.flatten(tree)
        self.structure: Any = structure
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        self.kinds = tuple(map(_kind, leaves))
        self.words = [_packed(leaf, kind) for leaf, kind in zip(leaves, self.kinds, strict=True)]

    def opened(self) -> PyTree:
        """The pytree again. It must be called inside a region."""
        return self.structure.unflatten(map(_unpacked, self.words, self.kinds))


class _Held(Keyed):
    """An array as structure, which is equal only for the very same array."""

    def __init__(self, array: Array):
        self.array = array

    @property
    def _key(self) -> int:
        return id(self.array)


def _kind(leaf: Array) -> _Held | str | None:
    """How a leaf travels: as structure; as the bits of the dtype of this name; or, for None, as it is."""
    if leaf.dtype.name not in ("float64", "complex128", "int64", "uint64"):
        return None
    if leaf.ndim > 1 and leaf.size > _LARGE and not is_traced(leaf):
        return _Held(leaf)
    return leaf.dtype.name


def _packed(leaf: Array, kind: _Held | str | None) -> Array:
    if not isinstance(kind, str):
        return leaf if kind is None else None
    if on_host(leaf):
        return np.array(leaf, order="C")[..., None].view(np.uint32)
    if kind == "complex128":
        return jnp.concatenate([_packed(part, "float64") for part in (leaf.real, leaf.imag)], axis=-1)
    return jax.lax.bitcast_convert_type(leaf, np.uint32)


def _unpacked(words: Array, kind: _Held | str | None) -> Array:
    if not isinstance(kind, str):
        return words if kind is None else kind.array
    if isinstance(words, np.ndarray):
        return np.ascontiguousarray(words).view(kind)[..., 0]
    if kind == "complex128":
        return jax.lax.complex(_unpacked(words[..., :2], "float64"), _unpacked(words[..., 2:], "float64"))
    return jax.lax.bitcast_convert_type(words, np.dtype(kind))


def _fit_to_leave(result: Array) -> Array:
    """A result in a dtype that the float32 trace has. Counts and codes fit in 32 bits."""
    dtype = jax.typeof(result).dtype
    if dtype in (np.float64, np.complex128):
        raise TypeError(f"A result in {dtype} can't leave a float64 region. Round it first.")
    if dtype == np.int64:
        return jax.lax.convert_element_type(result, np.int32)
    return result


class _Body:
    """The code of a region, as a function of the `operands` among its constants. The others stay with it."""

    def __init__(self, traced: Any, operands: dict[int, Array]):
        def run(arguments: dict[int, Array]) -> list[Array]:
            constants = [arguments.get(i, constant) for i, constant in enumerate(traced.consts)]
            return jax.core.eval_jaxpr(traced.jaxpr, constants)

        # The first trace holds the caller's tracers, and must not outlive them.
        self.code = jax.make_jaxpr(run)(operands)

    def __call__(self, *operands: Array) -> list[Array]:
        return core.jaxpr_as_fun(self.code)(*operands)


def _is_operand(constant: Array) -> bool:
    """A concrete float64 array is none, because the trace outside would round it."""
    if isinstance(constant, jax.core.Tracer):
        return True
    return isinstance(constant, jax.Array) and constant.dtype.itemsize <= 4


@own_rules
def _run(*operands: Array, body: _Body) -> list[Array]:
    with jax.enable_x64(True):
        return body(*operands)


def _shapes(*operands: Any, body: _Body) -> tuple[Sequence[Any], Any]:
    return body.code.out_avals, body.code.effects


@own_rules
def _batched(operands: Sequence[Array], axes: Sequence[int | None], *, body: _Body) -> tuple[Any, Any]:
    """A result that all members share stays one array: it may be a large matrix."""
    first = next(i for i, axis in enumerate(axes) if axis is not None)

    def member(*arrays: Array) -> tuple[dict[int, Array], dict[int, Array]]:
        results = dict(enumerate(body(*arrays)))
        own = {i: result for i, result in results.items() if isinstance(result, type(arrays[first]))}
        return own, {i: result for i, result in results.items() if i not in own}

    own, shared = in_float64(jax.vmap(member, tuple(axes), (0, None)))(*operands)
    results = own | shared
    return [results[i] for i in sorted(results)], [0 if i in own else None for i in sorted(results)]


@own_rules
def _lowered(context: Any, *operands: Any, body: _Body) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(body, multiple_results=True)(context, *operands)


_region = core.Primitive("in_float64")
_region.multiple_results = True
_region.def_impl(_run)
_region.def_effectful_abstract_eval(_shapes)
batching.primitive_batchers[_region] = _batched
mlir.register_lowering(_region, _lowered)
