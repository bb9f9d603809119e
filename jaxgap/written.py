"""The user's own functions, kept beside their readings so that each certificate can compare the two."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.blackbox.tracing import trace_value
from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Certifiable
from jaxgap.functions.custom import Custom
from jaxgap.numerics import rounding
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.tree import Array, Layout, Node, is_eager, real
from jaxgap.operators import Operator
from jaxgap.reader import with_margins
from jaxgap.terms import ReadTerm, Scale, Step, WrittenTerm, merged

_LARGE = 2**14


class Valuation(NamedTuple):
    """The value of a function with its constraints taken out, and where the point stands to those.

    Attributes:
        outside: some row is violated by more than its tolerance.
        inside: every row is met with that much to spare.
    """

    value: Inexact
    outside: Array
    inside: Array

    def plus(self, other: "Valuation") -> "Valuation":
        value = rounding.add(self.value, other.value)
        return Valuation(value, self.outside | other.outside, self.inside & other.inside)


class WrittenSummand(Node):
    """A term whose function h is a form, or the user's program.

    One that `has_margins` returns those of its constraints too.
    """

    static = ("has_margins",)

    def __init__(self, h: Form | Program, steps: tuple[Step, ...], *, has_margins: bool = False):
        self.h, self.has_margins = h, has_margins
        self.steps = [step for step in steps if not isinstance(step, Scale)]
        self.factor: Array = math.prod(
            (s.c for s in steps if isinstance(s, Scale)), start=np.ones((), real())
        )

    def times(self, factor: Array) -> "WrittenSummand":
        return self.replace(factor=factor * self.factor)

    def _argument(self, x: Array, A: Operator | None, size: int) -> Array:
        t = (x if A is None else A.apply(x))[:size]
        for step in self.steps:
            t = step.apply(t) if isinstance(step, Operator) else t - step.b
        return t

    def at(self, x: Array, A: Operator | None, size: int) -> Valuation:
        """The summand at the first `size` entries of Ax."""
        outside, inside = jnp.bool_(False), jnp.bool_(True)
        if self.has_margins:
            # An error of δ·|x| comes out in each margin as δ times the size of that row's own terms.
            box = Inexact(x, _allowed_violation(len(x)) * jnp.abs(x))
            value, margins = measured(lambda x: self.h(self._argument(x, A, size)), box, coarse_data=True)  # type: ignore[operator]
            outside, inside = jnp.any(margins.value > margins.error), jnp.all(margins.value < -margins.error)
        elif isinstance(self.h, Program):
            # A reading takes float32 arithmetic on the data as exact.
            value = measured(self.h, Inexact.exact(self._argument(x, A, size)), coarse_data=True)
        else:
            value = Certifiable.of(self.h).value_with_error(self._argument(x, A, size))
            inside = jnp.bool_(not self.h.constrained)
            if self.h.constrained:  # The model's own form judges these constraints.
                value = Inexact(
                    rounding.finite(value.value), jnp.where(value.value == jnp.inf, jnp.inf, value.error)
                )
        value = Inexact(*(jnp.where(self.factor == 0, 0, self.factor * part) for part in value))
        return Valuation(value, outside, inside)


def _allowed_violation(size: int) -> float:
    """The share of its terms by which a row may be violated. No form, and no solver's point, takes more."""
    return max(1e-8, 32 * rounding.feasibility_tolerance(size))


class Written(Node):
    """f and g as the user wrote them, each as a list of summands.

    Attributes:
        sizes: those of the arguments of f and of g.
        reading: where f is a whole objective of the params, which the model splits up: its form.
        is_rescaled: whether a penalty that was found inside such an f has since been scaled.
    """

    static = ("sizes", "is_rescaled")

    def __init__(
        self, f: list[WrittenSummand], g: list[WrittenSummand], sizes: tuple[int, int], reading: Form | None
    ):
        self.f, self.g, self.sizes, self.reading, self.is_rescaled = f, g, sizes, reading, False

    def scaled(self, scale: Array) -> "Written":
        """The same for f + scale·g."""
        return self.replace(g=[part.times(scale) for part in self.g], is_rescaled=self.reading is not None)

    def at(self, x: Array, A: Operator) -> Valuation:
        """f(Ax) + g(x), for a model's A and x, which may have further rows and an intercept."""
        takes_params = self.reading is not None and len(x) == self.sizes[1]
        parts = [part.at(x, None if takes_params else A, self.sizes[0]) for part in self.f]
        parts += [part.at(x, None, self.sizes[1]) for part in self.g]
        return functools.reduce(Valuation.plus, parts)


def resolve(
    f: list[WrittenTerm], g: list[WrittenTerm], output: Layout, coef: Layout
) -> tuple[Form, Form | None, Written | None]:
    """The forms of f and g, and what they were read from. `output` is `coef` itself where A is None."""
    loss, loss_parts = _read_all(f)
    penalty, penalty_parts = _read_all(g) if g else (None, [])
    if all(isinstance(part.h, Form) for part in loss_parts + penalty_parts):
        return loss, penalty, None
    reading = loss if output is coef and not g else None
    return loss, penalty, Written(loss_parts, penalty_parts, (output.size, coef.size), reading)


def _read_all(terms: list[WrittenTerm]) -> tuple[Form, list[WrittenSummand]]:
    forms, parts = zip(*map(_read, terms), strict=True)
    return merged([ReadTerm(form, term.steps) for form, term in zip(forms, terms, strict=True)]), list(parts)


def _read(term: WrittenTerm) -> tuple[Form, WrittenSummand]:
    """The form of the term's function, and what to compare it with."""
    h, image, steps = term
    if not isinstance(h, Custom):
        form = h.form(image)
        return form, WrittenSummand(form, steps)
    program = trace_value(h.fn, h.name, image)
    form = h.form_of(program, image)
    if (relaxed := with_margins(program, image.size)) is not None:
        return form, WrittenSummand(_on_device(relaxed), steps, has_margins=True)
    # A form that evaluates this very program has nothing to be compared with.
    is_own = getattr(form, "program", None) is program
    return form, WrittenSummand(form if is_own else _on_device(program), steps)


def _on_device(program: Program) -> Program:
    """A large NumPy array would be copied at each certificate."""
    if not is_eager():
        return program
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if leaf.size > _LARGE else leaf, program)
