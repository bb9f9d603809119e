"""A problem is a sum of terms hᵢ(Kᵢx − bᵢ). Both lowerings, and the objective as written, come from those."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxgap import calculus
from jaxgap.blackbox.subgradient_oracle import SubgradientOracle
from jaxgap.conic.model import ConicModel
from jaxgap.forms.form import Form
from jaxgap.functions.base import (
    Function,
    Sum,
    Wrapped,
    checked_for,
    form_inside,
)
from jaxgap.lowering.cones import ReadTerm, Shifts, cone_program
from jaxgap.numerics.program import Program
from jaxgap.numerics.tree import Layout, is_eager
from jaxgap.operators import Operator
from jaxgap.reader.function import WrittenFunction
from jaxgap.reader.objective import Step, Summand, WrittenObjective
from jaxgap.reader.reading import Reading

_LARGE = 2**14


class Term(NamedTuple):
    """A `function` of an argument laid out as `image`, inside some `steps`, of which the first is outermost.

    The steps are kept apart, since multiplying them out would round the user's numbers. A function of the
    user's has its `reading`, so that it is never called again: its variables may have been assigned since.
    """

    function: Function
    image: Layout
    steps: tuple[Step, ...]
    reading: Reading | None

    def form(self, *, may_take_cones: bool = False) -> Form:
        """The first lowering of the function."""
        if self.reading is None:
            return self.function.form(self.image)
        bare = self.function.as_bare(self.image)
        return bare.form_from(self.reading, self.image, may_take_cones=may_take_cones)

    def form_by_values(self) -> Form:
        """A form that claims nothing of a function of the user's, and only evaluates it."""
        if self.reading is None:
            return self.form()
        obstacle = "a term that needs its constraints"
        return SubgradientOracle(self.reading.program, self.image.size, obstacle, trusted=False)

    def for_cones(self) -> ReadTerm:
        """What the second lowering takes. A named function is read from its formula."""
        if self.reading is not None:
            return ReadTerm(self.reading, self.steps, is_bare=True)
        size = self.image.size
        formula = Program(self.function.formula(self.image), Layout.array(size).example())
        return ReadTerm(Reading(formula, size, type(self.function).__name__), self.steps, is_bare=False)


class Forms(NamedTuple):
    """The first lowering of f and of g, and that of each of their terms' functions."""

    f: Form
    g: Form | None
    each: list[Form]


class Sides(NamedTuple):
    """The terms of f and of g."""

    f: list[Term]
    g: list[Term]

    def programs(self) -> list[Program]:
        """The traces of the user's functions."""
        return [term.reading.program for term in self.f + self.g if term.reading is not None]

    def as_forms(self, form_of: Callable[[Term], Form]) -> Forms:
        """The first lowering, from the form of each term's function."""
        f, g = (list(map(form_of, side)) for side in self)
        loss = _merged(f, [term.steps for term in self.f])
        return Forms(loss, _merged(g, [term.steps for term in self.g]) if g else None, f + g)

    def as_cones(self, A: Operator, size: int, shifts: Shifts, most_entries: float = np.inf) -> ConicModel:
        """The second lowering, where g sees the first `size` of the params."""
        f, g = ([term.for_cones() for term in side] for side in self)
        return cone_program(f, g, A, size, shifts, most_entries)

    def written(
        self, forms: Forms, *sizes: int, takes_params: bool
    ) -> tuple[WrittenObjective, WrittenObjective | None]:
        """The objective as written, and what of it each certificate is to compare the `forms` with.

        The arguments of f and of g have these `sizes`. f `takes_params` if it has no A and no intercept.
        """
        written = []
        compared = []
        for term, form in zip(self.f + self.g, forms.each, strict=True):
            own = Summand(form, term.steps)
            written.append(own if term.reading is None else own.replace(h=_on_device(term.reading.function)))
            # A form that evaluates this very program has nothing to be compared with.
            # Its constraints, if it has any, are still measured by the user's function.
            is_own = term.reading is None or getattr(form, "program", None) is term.reading.program
            compared.append(own if is_own and not (term.reading and term.reading.tests) else written[-1])

        def objective(parts: list[Summand]) -> WrittenObjective:
            own = WrittenObjective(parts[: len(self.f)], parts[len(self.f) :], (sizes[0], sizes[1]))
            own.takes_params = takes_params
            if takes_params and not self.g:
                own.whole = forms.f
            return own

        for_certificates = objective(compared)
        return objective(written), for_certificates if for_certificates.functions() else None


def _on_device(function: WrittenFunction) -> WrittenFunction:
    """A large NumPy array would be copied at each certificate."""
    if not is_eager():
        return function
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if leaf.size > _LARGE else leaf, function)


def terms_of(h: Function, layout: Layout) -> list[Term]:
    """The summands of `h`, in the order written."""
    if isinstance(h, Sum):
        return [term for summand in h.terms for term in terms_of(summand, layout)]
    if isinstance(h, Wrapped):
        step, image = h.step(layout)
        return [term._replace(steps=(step, *term.steps)) for term in terms_of(h.h, image)]
    bare = checked_for(h, layout).as_bare(layout)
    # A copy, since the cones are made later, and the user may assign to an attribute meanwhile.
    return [Term(_copied(h), layout, (), bare and bare.read(layout))]


def _copied(h: Function) -> Function:
    copy = object.__new__(type(h))
    vars(copy).update(vars(h))
    return copy


def _merged(forms: Sequence[Form], steps: Sequence[tuple[Step, ...]]) -> Form:
    """The sum of forms inside their steps. Neighbours within one step are added first, for a closed form."""
    summands = []
    terms = zip(forms, steps, strict=True)
    # The terms of a wrapped sum share the very object of their outermost step. One with no step is alone.
    for _, group in itertools.groupby(terms, lambda term: id(term[1][0]) if term[1] else object()):
        own_forms, own_steps = zip(*group, strict=True)
        if own_steps[0]:
            inner = _merged(own_forms, [each[1:] for each in own_steps])
            summands.append(form_inside(own_steps[0][0], inner))
        else:
            summands.append(own_forms[0])
    return summands[0] if len(summands) == 1 else calculus.summed(summands)
