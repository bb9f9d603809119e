"""The running error of a loop that contracts, as Newton's method does near a root.

In p − r(p)/r′(p) an error of p cancels, but bounds add it once for each place where p is read, and so double
at every turn. By the mean value theorem, a turn passes on that error only times its slope.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxgap.numerics import vocabulary
from jaxgap.numerics.code import Code, Operation, Rule, evaluated
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array, real

_SMOOTH_BY_ENTRY = (vocabulary.ENTRYWISE & vocabulary.SMOOTH) - {"atan2"}
"""These have no kink and no jump, and each entry of their result depends on one entry of each operand."""
_FIXED, _SMOOTH, _OTHER = range(3)
"""How a value depends on the iterates."""


def sharpened(operation: Operation, measured: Callable[..., Any]) -> Operation:
    """The loop, with a turn that bounds errors by its slopes too. `measured` is that of `running_error`."""
    if operation.name == "cond":
        return operation
    *test, body = operation.bodies
    first = operation.params["fixed"] - operation.params.get("tested", 0)
    carry = operation.results[: operation.params["carried"]]
    reads = collections.Counter(number for step in body.operations for number in step.inputs)

    def smooth_outputs(iterates: Sequence[int]) -> list[int]:
        kinds = [_SMOOTH * (number in iterates) for number in range(body.arguments)]
        outputs = body.run(kinds, [_FIXED] * operation.captured, _dependence)
        return [place for place, kind in enumerate(outputs) if kind == _SMOOTH]

    # What is read only once can't cancel.
    candidates = [
        first + i for i, array in enumerate(carry) if array.dtype == real() and reads[first + i] > 1
    ]
    iterates = [number for number in candidates if number - first in smooth_outputs([number])]
    if not iterates:
        return operation
    turn = _Turn(body.operations, body.outputs, body.arguments, iterates, smooth_outputs(iterates), measured)
    return dataclasses.replace(operation, bodies=(*test, turn))


def _is_smooth(operation: Operation) -> bool:
    return operation.name in _SMOOTH_BY_ENTRY and operation.results[0].dtype == real()


def _dependence(operation: Operation, kinds: list[int]) -> list[int]:
    kind = max(kinds, default=_FIXED)
    if kind != _FIXED and not _is_smooth(operation):
        kind = _OTHER
    return [kind] * len(operation.results)


def _differentiable(operation: Operation, inputs: list[Array]) -> list[Array]:
    """Keeps autodiff out of the other operations, which may have no derivative and need none."""
    if not _is_smooth(operation):
        inputs = jax.lax.stop_gradient(inputs)
    return operation(*inputs)


@dataclasses.dataclass(frozen=True, eq=False)
class _Turn(Code):
    """A loop's body, whose outputs at the places `smooth` are smooth by entry in the arguments `iterates`."""

    iterates: Sequence[int] = ()
    smooth: Sequence[int] = ()
    measured: Any = None

    def run(self, args: Sequence[Any], constants: Sequence[Any], rule: Rule = evaluated) -> list[Any]:
        results = super().run(args, constants, rule)
        if not isinstance(args[0], Inexact):  # It is run for another analysis.
            return results
        from_exact = list(args)
        for number in self.iterates:
            from_exact[number] = Inexact(args[number].value, jnp.zeros_like(args[number].error))
        # With p for the computed iterates and q for the true ones, F(q) = F(p) + F′(ξ)·(q − p) for some ξ
        # between them. This run encloses F(p), and the slopes are enclosed over the box, which holds ξ.
        fresh = super().run(from_exact, constants, rule)
        errors = [fresh[i].error + jnp.abs(fresh[i].value - results[i].value) for i in self.smooth]
        for number in self.iterates:
            slopes = self.measured(functools.partial(self._slopes, number), *args, *constants)
            errors = [
                e + slope.magnitude * args[number].error for e, slope in zip(errors, slopes, strict=True)
            ]
        for place, error in zip(self.smooth, errors, strict=True):
            value, plain_error = results[place]
            # Where a slope has no bound the new error is infinite or NaN, and the other remains.
            results[place] = Inexact(value, jnp.fmin(plain_error, error * (1 + growth(4))))
        return results

    def _slopes(self, number: int, *inputs: Array) -> list[Array]:
        """The derivative of each entry of the smooth outputs in its own entry of one iterate."""

        def turn(iterate: Array) -> list[Array]:
            args = [*inputs[:number], iterate, *inputs[number + 1 : self.arguments]]
            outputs = Code.run(self, args, inputs[self.arguments :], _differentiable)
            return [outputs[place] for place in self.smooth]

        return jax.jvp(turn, [inputs[number]], [jnp.ones_like(inputs[number])])[1]
