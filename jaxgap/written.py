"""The user's own functions, kept beside their readings so that each certificate can compare the two."""

import functools
import math
from collections.abc import Callable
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
from jaxgap.proof.objective import value_near
from jaxgap.reader.objective import WrittenObjective
from jaxgap.terms import ReadTerm, Scale, Step, WrittenTerm, merged

_LARGE = 2**14


class Valuation(NamedTuple):
    """The value of a function, and where the point stands to its constraints.

    Attributes:
        outside: some row is violated by more than its tolerance.
        inside: every row is met with that much to spare.
        allowances: for each test of each summand, how far its rows may be violated.
    """

    value: Inexact
    outside: Array
    inside: Array
    allowances: list[Array]

    def plus(self, other: "Valuation") -> "Valuation":
        value = rounding.add(self.value, other.value)
        outside = self.outside | other.outside
        return Valuation(value, outside, self.inside & other.inside, self.allowances + other.allowances)


class WrittenSummand(Node):
    """A term whose function h is a form, or the user's program."""

    def __init__(self, h: Form | WrittenObjective, steps: tuple[Step, ...]):
        self.h = h
        self.steps = [step for step in steps if not isinstance(step, Scale)]
        self.factor: Array = math.prod(
            (s.c for s in steps if isinstance(s, Scale)), start=np.ones((), real())
        )

    def times(self, factor: Array) -> "WrittenSummand":
        return self.replace(factor=factor * self.factor)

    def argument(self, x: Array, A: Operator | None, size: int) -> Array:
        """That of h: the first `size` entries of Ax, after the steps."""
        t = (x if A is None else A.apply(x))[:size]
        for step in self.steps:
            t = step.apply(t) if isinstance(step, Operator) else t - step.b
        return t

    def weighted(self, value: Array) -> Array:
        return jnp.where(self.factor == 0, 0, self.factor * value)

    def at(self, x: Array, argument: Callable[[Array], Array], *, through_argument: bool) -> Valuation:
        """The summand. Its error has the rounding of the `argument` too, if it is `through_argument`."""
        outside, inside, allowances = jnp.bool_(False), jnp.bool_(True), []
        if isinstance(self.h, Form):
            atom = Certifiable.of(self.h)
            if through_argument:
                value = value_near(atom, *measured(argument, Inexact.exact(x)))
            else:
                value = atom.value_with_error(argument(x))
            inside = jnp.bool_(not self.h.constrained)
            if self.h.constrained:  # The model's own form judges these constraints.
                error = jnp.where(value.value == jnp.inf, jnp.inf, value.error)
                value = Inexact(rounding.finite(value.value), error)
        elif self.h.tests or through_argument:
            own = self.h.at(x, _allowed_violation(len(x)), argument, coarse_data=True)
            value, allowances = own.value, own.allowances
            outside = (value.value == jnp.inf) & bool(self.h.tests)
            inside = ~outside & ~own.is_at_an_edge
        else:
            value = self.h.at(argument(x), 0.0, coarse_data=True).value
        return Valuation(Inexact(*map(self.weighted, value)), outside, inside, allowances)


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

    def objectives(self) -> list[WrittenObjective]:
        """The summands that are functions of the user's."""
        return [part.h for part in self.f + self.g if isinstance(part.h, WrittenObjective)]

    def _placed(self, x: Array, A: Operator) -> list[tuple[WrittenSummand, Callable[[Array], Array]]]:
        """Each summand with its argument, for a model's A and x, which may have further entries."""
        takes_params = self.reading is not None and len(x) == self.sizes[1]
        sides = zip((self.f, self.g), (None if takes_params else A, None), self.sizes, strict=True)
        return [
            (part, functools.partial(part.argument, A=operator, size=size))
            for parts, operator, size in sides
            for part in parts
        ]

    def at(self, x: Array, A: Operator, *, through_argument: bool = False) -> Valuation:
        """f(Ax) + g(x), with its error."""
        placed = self._placed(x, A)
        parts = [part.at(x, argument, through_argument=through_argument) for part, argument in placed]
        return functools.reduce(Valuation.plus, parts)

    def value(self, x: Array, A: Operator, allowances: list[Array]) -> Array:
        """f(Ax) + g(x) and nothing more, where each test may be missed by its allowance."""
        total, remaining = jnp.zeros(()), iter(allowances)
        for part, argument in self._placed(x, A):
            if isinstance(part.h, WrittenObjective):
                value = part.h(argument(x), [next(remaining) for _ in part.h.tests])[0]
            else:
                value = part.h.value(argument(x))
                value = jnp.where(part.h.constrained & (value == jnp.inf), jnp.nan, value)  # Not judged here.
            total += part.weighted(value)
        return total


def as_written(f: list[WrittenTerm], g: list[WrittenTerm], output: Layout, coef: Layout) -> Written:
    """The terms, with each function of the user's traced."""

    def summand(term: WrittenTerm) -> WrittenSummand:
        h, image, steps = term
        if isinstance(h, Custom):
            return WrittenSummand(WrittenObjective(trace_value(h.fn, h.name, image)), steps)
        return WrittenSummand(h.form(image), steps)

    return Written(list(map(summand, f)), list(map(summand, g)), (output.size, coef.size), None)


def resolve(
    f: list[WrittenTerm], g: list[WrittenTerm], written: Written
) -> tuple[Form, Form | None, Written | None]:
    """The forms of f and g, and what each certificate is to compare them with, if either is a reading."""
    loss, loss_parts = _read_all(f, written.f)
    penalty, penalty_parts = _read_all(g, written.g) if g else (None, [])
    compared = written.replace(f=loss_parts, g=penalty_parts)
    return loss, penalty, compared if compared.objectives() else None


def _read_all(terms: list[WrittenTerm], parts: list[WrittenSummand]) -> tuple[Form, list[WrittenSummand]]:
    forms, compared = zip(*map(_read, terms, parts), strict=True)
    return merged([ReadTerm(h, term.steps) for h, term in zip(forms, terms, strict=True)]), list(compared)


def _read(term: WrittenTerm, part: WrittenSummand) -> tuple[Form, WrittenSummand]:
    """The form of the term's function, and what to compare it with."""
    if isinstance(part.h, Form):
        return part.h, part
    assert isinstance(term.function, Custom)
    form = term.function.form_of(part.h.program, term.image)
    # A form that evaluates this very program has nothing to be compared with.
    if getattr(form, "program", None) is part.h.program and not part.h.tests:
        return form, part.replace(h=form)
    return form, part.replace(h=part.h.replace(program=_on_device(part.h.program)))


def _on_device(program: Program) -> Program:
    """A large NumPy array would be copied at each certificate."""
    if not is_eager():
        return program
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if leaf.size > _LARGE else leaf, program)
