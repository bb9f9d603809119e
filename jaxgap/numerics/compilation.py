"""When a program is compiled. Outside a trace its first two uses run in NumPy, if they are short.

XLA takes seconds for a solver's programs, which on small data is the time of a thousand runs. So it is kept
for the programs that come back, or that run long. One that comes back is compiled in the background. One that
calls a long function of the user's is never compiled whole: see `pieces.py`.
"""

import dataclasses
import functools
import math
import os
import time
import weakref
from collections.abc import Callable, Hashable
from concurrent import futures
from typing import Any

import jax
import numpy as np

from jaxgap.numerics import forgetting, jaxpr
from jaxgap.numerics.hints import hints, is_on_cpu
from jaxgap.numerics.interpreter import Interpreter, TooDear, is_plain
from jaxgap.numerics.pieces import asks_for_pieces, in_pieces
from jaxgap.numerics.tree import Array, PyTree, is_eager, is_traced

_SMALL = 2**14
"""The most entries of any argument of a program that is left unoptimised."""
INTERPRETED_USES = int(os.environ.get("JAXGAP_INTERPRETED_USES", 2))
LONGEST_WAIT = 1.2
"""How long a use may wait for the compiler, over the time of the program's first use.

Waiting leaves the cores to the compiler, and brings a loop of solves to its final speed within a few turns.
"""


class _Compiled(Exception):
    """The compiler in the background has finished."""


class _Trial:
    """A traced program that has not been compiled, and its `uses` so far. Each has an `allowance`."""

    def __init__(self, traced: Any, first_user: "Caller", *, is_cut: bool):
        code, constants = jaxpr.values_of(traced.jaxpr)
        if is_cut:
            self.interpreter = in_pieces(code, constants)
        else:
            self.interpreter = Interpreter(code, constants)
        self.inputs = traced.jaxpr.in_avals
        self.structure: Any = jax.tree.structure(traced.out_info)
        self.allowance = self.interpreter.allowance
        self.is_cut = is_cut
        self.uses = 1
        self.first_user = first_user
        self.last_user = first_user
        self.compiling: futures.Future[Any] | None = None

    def run(self, user: "Caller", leaves: list[Array], lower: Callable[[], Any]) -> PyTree:
        if user is not self.last_user:
            self.uses += 1
            self.last_user = user
            self.interpreter.allowance = self.allowance
        if self.uses > INTERPRETED_USES and not self.is_cut:
            self._wait_for_compiler(user, lower)
        arrays = [np.asarray(leaf, like.dtype) for leaf, like in zip(leaves, self.inputs, strict=True)]
        results = [np.array(result, order="C") for result in self.interpreter(arrays)]  # Some are views.
        return self.structure.unflatten(jax.device_put(results))

    def _wait_for_compiler(self, user: "Caller", lower: Callable[[], Any]) -> None:
        """Starts it if need be, and raises `_Compiled` unless the user's time is up first."""
        if self.compiling is None:
            pool = futures.ThreadPoolExecutor(1)
            self.compiling = pool.submit(lower().compile)
            pool.shutdown(wait=False)
        deadline = user.started + LONGEST_WAIT * self.first_user.seconds
        if futures.wait([self.compiling], max(deadline - time.perf_counter(), 0)).done:
            raise _Compiled


@dataclasses.dataclass(eq=False)
class _Instance:
    """A program on arguments of one structure and shape. To forget it costs only time."""

    is_small: bool
    """Whether it is better left unoptimised."""
    is_compiled: bool = False
    is_too_dear: bool = False
    """Whether it was compiled because NumPy gave up."""


@functools.lru_cache(1024)
def _instance(shapes: tuple[tuple[int, ...], ...], *others: Hashable) -> _Instance:
    largest = max(shapes, key=math.prod, default=())
    forgetting.meet(largest)
    return _Instance(math.prod(largest) <= _SMALL)


@functools.lru_cache(256)
def _outermost(program: "Compiled", instance: _Instance) -> Any:
    """Returns a `jit` of the instance's own. XLA's code for it is freed when this cache drops it."""

    @functools.wraps(program.function)
    def counted(*args: Any) -> Any:
        program.compilations += 1
        return jax.tree.map(_strongly_typed, program.nested(*args))

    vars(counted)["is_kept"] = True
    options = hints().if_small if instance.is_small else hints().options
    return jax.jit(counted, compiler_options=options, static_argnums=program.static)


def _strongly_typed(array: Array) -> Array:
    """As NumPy's results are. Else the next program would be traced for both kinds."""
    if jax.typeof(array).weak_type:
        return jax.lax.convert_element_type(array, array.dtype)
    return array


class Compiled:
    """`jax.jit`, whose first uses run in NumPy unless `at_once`. Only an outermost `jit` may have options."""

    def __init__(
        self, function: Callable[..., Any], static_argnums: int | None = None, *, at_once: bool = False
    ):
        functools.update_wrapper(self, function)
        self.function = function
        self.static = static_argnums
        self.at_once = at_once
        self.compilations = 0
        self.nested = jax.jit(function, static_argnums=static_argnums)
        self.trials: weakref.WeakKeyDictionary[Any, _Trial] = weakref.WeakKeyDictionary()

    def __call__(self, *args: Any) -> Any:
        return Caller()(self, *args)

    def instance(self, args: tuple[Any, ...]) -> tuple[_Instance, list[Array]]:
        """What is known of the program on such arguments, and their leaves."""
        static = None
        if self.static is not None:
            static = args[self.static]
            args = args[: self.static] + args[self.static + 1 :]
        leaves, structure = jax.tree_util.tree_flatten(args)
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        return _instance(shapes, self, structure, static, jax.config.jax_enable_x64), leaves

    def interpreted(self, user: "Caller", args: tuple[Any, ...], leaves: list[Array]) -> PyTree:
        """The result by NumPy. Raises `TooDear` or `_Compiled` if it is left to XLA."""
        traced = self.nested.trace(*args)
        if traced.jaxpr.effects:  # A print would be repeated if NumPy gave up.
            raise TooDear
        if (trial := self.trials.get(traced.jaxpr)) is None:
            trial = self.trials[traced.jaxpr] = _Trial(traced, user, is_cut=asks_for_pieces(args))
        try:
            return trial.run(user, leaves, lambda: _outermost(self, self.instance(args)[0]).lower(*args))
        except (TooDear, _Compiled):
            self.trials.pop(traced.jaxpr, None)
            raise


compiled = Compiled
repeatable = functools.partial(Compiled, at_once=True)
"""For what must give the same bits at every call. NumPy and XLA round differently."""


def _suit_numpy(leaves: list[Array]) -> bool:
    """Whether they are plain arrays where a result would be by default: on the first CPU device."""
    if jax.config.jax_disable_jit or not is_on_cpu() or is_traced(leaves):
        return False
    arrays, home = [leaf for leaf in leaves if isinstance(leaf, jax.Array)], {jax.local_devices()[0]}
    return all(is_plain(array) and array.devices() == home for array in arrays)


class Caller:
    """Calls programs, and counts all its calls as one use. If NumPy can't run the first, XLA runs them all.

    With a `pool` it only has that compile them for a later call, and returns the shapes of their results.
    """

    def __init__(self, pool: futures.Executor | None = None, *, at_once: bool = False):
        self.pool = pool
        self.at_once = at_once or not INTERPRETED_USES
        self.has_interpreted = False
        self.started = time.perf_counter()
        self.seconds = 0.0
        """From its start to the end of its last call."""

    def __call__(self, program: Compiled, *args: Any) -> Any:
        if not is_eager():
            return program.nested(*args)
        result = self._result(program, args)
        self.seconds = time.perf_counter() - self.started
        return result

    def _result(self, program: Compiled, args: tuple[Any, ...]) -> Any:
        instance, leaves = program.instance(args)
        if self.pool is not None:
            lowered = _outermost(program, instance).lower(*args)
            self.pool.submit(lowered.compile)
            return lowered.out_info
        if not (instance.is_compiled or self.at_once or program.at_once) and _suit_numpy(leaves):
            try:
                result = program.interpreted(self, args, leaves)
            except (TooDear, _Compiled) as reason:
                instance.is_compiled = True
                instance.is_too_dear = isinstance(reason, TooDear)
            else:
                self.has_interpreted = True
                return result
        # What NumPy has run before leaves the later programs to it, even once it is compiled itself.
        self.has_interpreted |= instance.is_compiled and not instance.is_too_dear
        self.at_once = not self.has_interpreted
        return _outermost(program, instance)(*args)
