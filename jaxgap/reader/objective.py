"""f(Ax) + g(x) as the user wrote it: a sum of terms, each a function inside some steps.

Every result is measured by this, on both routes, and not by what it was read as.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Certifiable
from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.tree import Array, Node, real
from jaxgap.operators import Operator
from jaxgap.proof.objective import value_near
from jaxgap.reader.function import Test, Valuation, WrittenFunction


class Scale(NamedTuple):
    """h ↦ c·h."""

    c: Array


class Shift(NamedTuple):
    """h ↦ h(· − b)."""

    b: Array

    def apply(self, x: Array) -> Array:
        return x - self.b


Step = Scale | Shift | Operator
"""An operator M is the step h ↦ h(M·)."""


class Summand(Node):
    """`factor` times h, which is a program or a named function's form, after `steps` that are no scales."""

    def __init__(self, h: Form | WrittenFunction, steps: Sequence[Step]):
        self.h = h
        self.steps = [step for step in steps if not isinstance(step, Scale)]
        scales = (step.c for step in steps if isinstance(step, Scale))
        self.factor: Array = math.prod(scales, start=np.ones((), real()))

    def argument(self, x: Array, A: Operator | None, size: int) -> Array:
        """The argument of h: the first `size` entries of Ax, or of x if A is None, after the steps."""
        t = (x if A is None else A.apply(x))[:size]
        for step in self.steps:
            t = step.apply(t)
        return t

    def weighted(self, value: Array) -> Array:
        """A factor of zero silences even an infinite value. `is_outside` still tells of a constraint."""
        return self.factor * jnp.where((self.factor == 0) & ~jnp.isfinite(value), 0, value)

    def at(self, x: Array, tolerance: Array, argument: Callable[[Array], Array], *, whole: bool) -> Valuation:
        """The summand. If it is to be `whole`, its error has the rounding of the `argument` too."""
        if isinstance(self.h, Form):
            own = _of_form(self.h, x, argument, whole=whole)
        elif whole or self.h.tests:
            own = self.h.at(x, tolerance, argument)
        else:
            own = self.h.at(argument(x), tolerance)
        value, error = map(self.weighted, own.value)
        return own._replace(value=Inexact(value, error + rounding.relative(value, _FACTOR_ROUNDINGS)))


_FACTOR_ROUNDINGS = 8
"""A factor is within so many roundings of the product of the user's numbers."""


def _of_form(h: Form, x: Array, argument: Callable[[Array], Array], *, whole: bool) -> Valuation:
    """The model judges the constraints of a named function, so here they only leave the value unknown."""
    certifiable = Certifiable.of(h)
    if whole:
        value = value_near(certifiable, *measured(argument, Inexact.exact(x)))
    else:
        value = certifiable.value_with_error(argument(x))
    if h.constrained:
        value = Inexact(rounding.finite(value.value), jnp.where(value.value == jnp.inf, jnp.inf, value.error))
    return Valuation(value, [], [], jnp.bool_(h.constrained), jnp.bool_(False))


class WrittenObjective(Node):
    """The summands of f and of g.

    Attributes:
        sizes: those of the arguments of f and of g.
        takes_params: whether the user gave f no A, so that any matrix in the model's was found inside f.
        whole: the form of such an f, where there is no g and so the model's penalty was found inside it too.
        is_rescaled: whether a penalty that was found inside such an f has since been scaled.
    """

    static = ("sizes", "takes_params", "is_rescaled")
    takes_params: bool = False
    whole: Form | None = None
    is_rescaled: bool = False

    def __init__(self, f: list[Summand], g: list[Summand], sizes: tuple[int, int]):
        self.f = f
        self.g = g
        self.sizes = sizes

    def scaled(self, scale: Array) -> "WrittenObjective":
        """The same for f + scale·g."""
        g = [part.replace(factor=scale * part.factor) for part in self.g]
        return self.replace(g=g, is_rescaled=self.whole is not None)

    def functions(self) -> list[WrittenFunction]:
        """The summands that are programs."""
        return [part.h for part in self.f + self.g if isinstance(part.h, WrittenFunction)]

    def tests(self) -> list[Test]:
        """Those of all the summands, in order."""
        return [test for h in self.functions() for test in h.tests]

    def _placed(self, x: Array, A: Operator) -> Iterator[tuple[Summand, Callable[[Array], Array]]]:
        """Each summand with its argument, for a model's A and x, which may have further entries."""
        inner = None if self.takes_params else A
        for part in self.f:
            yield part, functools.partial(part.argument, A=inner, size=self.sizes[0])
        for part in self.g:
            yield part, functools.partial(part.argument, A=None, size=self.sizes[1])

    def at(self, x: Array, A: Operator, tolerance: Array, *, whole: bool = True) -> Valuation:
        """The objective with its error, where each entry of x may move by `tolerance` of itself."""
        parts = [part.at(x, tolerance, argument, whole=whole) for part, argument in self._placed(x, A)]
        return functools.reduce(Valuation.plus, parts)

    def value(self, x: Array, A: Operator, allowances: list[Array] | None) -> Array:
        """The objective and nothing more, where each test may be missed by its allowance.

        With no `allowances` the constraints are left out. Outside those of a form the value is NaN.
        """
        total = jnp.zeros(())
        remaining = iter(allowances or ())
        for part, argument in self._placed(x, A):
            if isinstance(part.h, Form):
                value = part.h.value(argument(x))
                value = jnp.where(part.h.constrained & (value == jnp.inf), jnp.nan, value)
            elif allowances is None:
                value = part.h.unconstrained(argument(x))
            else:
                value = part.h(argument(x), [next(remaining) for _ in part.h.tests])[0]
            total += part.weighted(value)
        return total
