"""When a program is compiled. Outside a trace its first two uses run in NumPy, if they are short.

XLA takes seconds for a solver's programs, which on small data is the time of a thousand runs. So it is kept
for the programs that come back, or that run long.
"""

import dataclasses
import functools
import math
import os
import weakref
from collections.abc import Callable, Hashable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jaxgap.numerics import jaxpr
from jaxgap.numerics.hints import hints, takes_hints
from jaxgap.numerics.interpreter import Interpreter, TooDear, is_plain
from jaxgap.numerics.tree import Array, PyTree, is_eager, is_traced

_SMALL = 2**14
"""The most entries of any argument of a program that is left unoptimised."""
INTERPRETED_USES = int(os.environ.get("JAXGAP_INTERPRETED_USES", 2))


class _Trial:
    """A traced program that has not been compiled, and its `uses` so far. Each has an `allowance`."""

    def __init__(self, traced: Any):
        self.interpreter = Interpreter(*jaxpr.values_of(traced.jaxpr))
        self.inputs = traced.jaxpr.in_avals
        self.structure: Any = jax.tree.structure(traced.out_info)
        self.allowance, self.uses = self.interpreter.allowance, 0
        self.last_user: object = None

    def run(self, user: object, leaves: list[Array]) -> PyTree:
        if user is not self.last_user:
            self.uses, self.last_user = self.uses + 1, user
            self.interpreter.allowance = self.allowance
        if self.uses > INTERPRETED_USES:
            raise TooDear
        arrays = [np.asarray(leaf, like.dtype) for leaf, like in zip(leaves, self.inputs, strict=True)]
        results = [np.array(result, order="C") for result in self.interpreter(arrays)]  # Some are views.
        return self.structure.unflatten(jax.device_put(results))


@dataclasses.dataclass
class _Instance:
    """A program on arguments of one structure and shape. To forget it costs only time."""

    is_small: bool
    """Whether it is better left unoptimised."""
    is_compiled: bool = False


@functools.lru_cache(1024)
def _instance(shapes: tuple[tuple[int, ...], ...], *others: Hashable) -> _Instance:
    return _Instance(all(math.prod(shape) <= _SMALL for shape in shapes))


def _strongly_typed(array: Array) -> Array:
    """As NumPy's results are. Else the next program would be traced for both kinds."""
    return jax.lax.convert_element_type(array, array.dtype) if jax.typeof(array).weak_type else array


class Compiled:
    """`jax.jit`, whose first uses run in NumPy unless `at_once`. Only an outermost `jit` may have options."""

    def __init__(
        self, function: Callable[..., Any], static_argnums: int | None = None, *, at_once: bool = False
    ):
        @functools.wraps(function)
        def counted(*args: Any) -> Any:
            self.compilations += 1
            return jax.tree.map(_strongly_typed, self.nested(*args))

        @functools.cache
        def outermost(small: bool) -> Any:
            options = hints().if_small if small else hints().options
            return jax.jit(counted, compiler_options=options, static_argnums=static_argnums)

        functools.update_wrapper(self, function)
        self.static, self.at_once, self.compilations = static_argnums, at_once, 0
        self.nested = jax.jit(function, static_argnums=static_argnums)
        self.outermost = outermost
        self.trials: weakref.WeakKeyDictionary[Any, _Trial] = weakref.WeakKeyDictionary()

    def __call__(self, *args: Any) -> Any:
        return Caller()(self, *args)

    def instance(self, args: tuple[Any, ...]) -> tuple[_Instance, list[Array]]:
        """What is known of the program on such arguments, and their leaves."""
        static = None
        if self.static is not None:
            static, args = args[self.static], args[: self.static] + args[self.static + 1 :]
        leaves, structure = jax.tree_util.tree_flatten(args)
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        return _instance(shapes, self, structure, static, jax.config.jax_enable_x64), leaves

    def interpreted(self, user: object, args: tuple[Any, ...], leaves: list[Array]) -> PyTree:
        """The result by NumPy. Raises `TooDear` if XLA is the better choice, or the only one."""
        traced = self.nested.trace(*args)
        if traced.jaxpr.effects:  # A print would be repeated if NumPy gave up.
            raise TooDear
        if traced.jaxpr not in self.trials:
            self.trials[traced.jaxpr] = _Trial(traced)
        return self.trials[traced.jaxpr].run(user, leaves)


compiled = Compiled
repeatable = functools.partial(Compiled, at_once=True)
"""For what must give the same bits at every call. NumPy and XLA round differently."""


def _suit_numpy(leaves: list[Array]) -> bool:
    """Whether they are plain arrays where a result would be by default: on the first CPU device."""
    if jax.config.jax_disable_jit or not takes_hints() or is_traced(leaves):
        return False
    arrays, home = [leaf for leaf in leaves if isinstance(leaf, jax.Array)], {jax.local_devices()[0]}
    return all(is_plain(array) and array.devices() == home for array in arrays)


class Caller:
    """Calls programs, and counts all its calls as one use. If the first is compiled, so are the others.

    With a `pool` it only has that compile them for a later call, and returns the shapes of their results.
    """

    def __init__(self, pool: Executor | None = None, *, at_once: bool = False):
        self.pool, self.at_once = pool, at_once or not INTERPRETED_USES
        self.has_interpreted = False

    def __call__(self, program: Compiled, *args: Any) -> Any:
        if not is_eager():
            return program.nested(*args)
        instance, leaves = program.instance(args)
        outermost = program.outermost(instance.is_small)
        if self.pool is not None:
            lowered = outermost.lower(*args)
            self.pool.submit(lowered.compile)
            return lowered.out_info
        if not (instance.is_compiled or self.at_once or program.at_once) and _suit_numpy(leaves):
            try:
                result = program.interpreted(self, args, leaves)
            except TooDear:
                instance.is_compiled = True
            else:
                self.has_interpreted = True
                return result
        self.at_once = not self.has_interpreted
        return outermost(*args)
