"""A problem is a sum of terms hᵢ(Kᵢx − bᵢ). The f and the g of its `Model` are those terms, merged."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxgap import calculus
from jaxgap.calculus.terms import chained
from jaxgap.forms.form import Form
from jaxgap.functions.base import Composed, Function, Multiple, Shifted, Sum, acting_on, flat
from jaxgap.numerics.tree import Array, Layout
from jaxgap.operators import Operator


class Scale(NamedTuple):
    """h ↦ c·h."""

    c: Array


class Shift(NamedTuple):
    """h ↦ h(· − b)."""

    b: Array


Step = Scale | Shift | Operator
"""An operator M is the step h ↦ h(M·)."""


class WrittenTerm(NamedTuple):
    """A `function` of an argument laid out as `image`, inside some `steps`, of which the first is outermost.

    The steps are kept apart, since multiplying them out would round the user's numbers.
    """

    function: Function
    image: Layout
    steps: tuple[Step, ...] = ()

    def inside(self, *steps: Step) -> "WrittenTerm":
        return self._replace(steps=(*steps, *self.steps))

    def multiplied_out(self) -> tuple[Function, Operator | None]:
        """The h and the K of h(Kx), with the factors and the offset in h. None is the identity."""
        h, K = self.function, None
        for step in reversed(self.steps):
            match step:
                case Scale(c):
                    h = c * h
                case Shift(b):
                    h = h.shift(b if K is None else K.apply(jnp.broadcast_to(b, K.shape[1])))
                case Operator():
                    K = chained(K, step)
        return h, K


def terms_of(h: Function, layout: Layout) -> list[WrittenTerm]:
    """The summands of `h`, in the order written."""
    match h:
        case Sum():
            return [term for summand in h.terms for term in terms_of(summand, layout)]
        case Multiple():
            return _terms_inside(Scale(h.c), h.h, layout)
        case Shifted():
            return _terms_inside(Shift(flat(h.b, layout, "b")), h.h, layout)
        case Composed():
            M, image = acting_on(h.M, layout)
            return _terms_inside(M, h.h, image)
    return [WrittenTerm(h, layout)]


def _terms_inside(step: Step, h: Function, image: Layout) -> list[WrittenTerm]:
    return [term.inside(step) for term in terms_of(h, image)]


class ReadTerm(NamedTuple):
    """A `WrittenTerm` with the form of its function."""

    form: Form
    steps: tuple[Step, ...]


def merged(terms: Sequence[ReadTerm]) -> Form:
    """The sum of the terms. Neighbours within one step are added first, where they may have a closed form."""
    summands = []
    for _, group in itertools.groupby(terms, lambda term: id(term.steps[0]) if term.steps else object()):
        first, *others = group
        if not first.steps:
            summands.append(first.form)
            continue
        inner = merged([term._replace(steps=term.steps[1:]) for term in (first, *others)])
        summands.append(_after(first.steps[0], inner))
    return summands[0] if len(summands) == 1 else calculus.summed(summands)


def _after(step: Step, h: Form) -> Form:
    match step:
        case Scale(c):
            return calculus.scaled(c, h)
        case Shift(b):
            return calculus.shifted(h, b)
        case Operator():
            return calculus.composed(h, step)
