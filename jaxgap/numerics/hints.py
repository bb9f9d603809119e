"""What jaxgap asks of XLA on the CPU, for single programs. No global setting is changed."""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from jaxgap.numerics.tree import Array, T

_WISHES = {
    # The older code generator, where XLA still has it, takes half the time on a solver's many small kernels.
    "xla_cpu_use_fusion_emitters": False,
    # A short sum is one kernel, not a tree of three; the error bounds hold for any order.
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    # Scratch memory is mapped afresh at each call, so the order of operations should keep it small.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
KERNEL = "jaxgap_kernel"
"""The name of a jitted function that is marked as one kernel."""
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
"""Halves the time to compile, which on small arrays is that of a thousand runs."""


class Hints(NamedTuple):
    """What this XLA accepts: options for any program, further ones for a small one, and marked kernels."""

    options: dict[str, Any]
    if_small: dict[str, Any]
    marks: bool


def is_on_cpu() -> bool:
    """Whether programs run on the CPU, which is what the hints are for."""
    return jax.default_backend() == "cpu"


@functools.cache
def hints() -> Hints:
    """XLA's options and marks come and go, so they are tried once, on a tiny program."""
    wishes = _WISHES | _UNOPTIMISED | {"xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 8)}
    if not is_on_cpu():
        return Hints({}, {}, False)
    with jax.core.eval_context():
        trial = jax.jit(lambda x: _as_kernel(lambda: -x)).lower(jax.ShapeDtypeStruct((1,), jnp.int32))
    while True:
        try:
            text = trial.compile(wishes).as_text() or ""
        except jax.errors.JaxRuntimeError as refusal:
            if not wishes:
                return Hints({}, {}, False)
            others = {name: value for name, value in wishes.items() if name not in str(refusal)}
            wishes = others if others != wishes else {}
        else:
            options = {name: value for name, value in wishes.items() if name not in _UNOPTIMISED}
            return Hints(options, wishes, "xla_cpu_small_call" in text)


def has_native() -> bool:
    """Whether `native` has an effect. Among several devices any array may be sharded, and a kernel that holds
    messages between them fails to compile."""
    return jax.device_count() == 1 and hints().marks


def native(loop: Callable[[], T]) -> T:
    """Runs `loop` as one kernel, as XLA does with small loops, which spares a dispatch for each operation.

    It may hold only control flow, slices and elementwise operations.
    """
    return _as_kernel(loop) if has_native() else loop()


def _as_kernel(loop: Callable[[], T]) -> T:
    program, shapes = jax.make_jaxpr(loop, return_shape=True)()

    def kernel(operands: list[Array]) -> list[Array]:
        used = sum(operand.ravel()[0] != 0 for operand in operands)
        return [*jax.core.eval_jaxpr(getattr(program, "jaxpr", program), operands), jnp.asarray(used)]

    kernel.__name__ = KERNEL
    # XLA aborts on a kernel with an unused operand. So a last result reads them all, and the barriers keep
    # XLA from dropping that result, or from replacing an operand by its constant value.
    results = jax.jit(kernel)(jax.lax.optimization_barrier(list(program.consts)))
    results = [set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false") for result in results]
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.lax.optimization_barrier(results)[:-1])
