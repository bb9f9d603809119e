"""A scalar function as a sum: entrywise terms by the vector they act on, norms, constraints and the rest."""

import dataclasses

import numpy as np

from jaxgap.atoms.powers import Norms
from jaxgap.forms.form import Form
from jaxgap.forms.sets import UnitSimplex
from jaxgap.graph import linear
from jaxgap.graph.affine import image_of, until_products
from jaxgap.graph.conditions import guarded
from jaxgap.graph.linear import Share
from jaxgap.graph.numbers import ZERO, fold
from jaxgap.graph.pieces import is_square
from jaxgap.graph.signs import sign
from jaxgap.graph.values import Value, ancestors, everything
from jaxgap.lowering.forms.closed import EntrywiseTerm, piecewise_of
from jaxgap.lowering.forms.norms import norms_of, smoothed_norms
from jaxgap.lowering.forms.sets import Interval, sets_of
from jaxgap.numerics.vocabulary import COMPARISONS, words
from jaxgap.reader.reading import Reading

Shares = list[tuple[Value, Share]]

_FINITE = COMPARISONS | words("abs add and exp logaddexp max min mul neg not or reduce_max select_n sub svd")
_MOST_CONSTRAINTS = 64
"""Each would be a term with a map of its own, and no method compiles for more of those in reasonable time."""


class Unreadable(Exception):
    """The function is not a sum of known convex terms. The message says what is in the way."""


@dataclasses.dataclass(eq=False)
class Group:
    """A separable function of the linear part of `base`. Each interval comes with its coordinates."""

    base: Value
    terms: list[EntrywiseTerm] = dataclasses.field(default_factory=list)
    intervals: list[tuple[Interval, np.ndarray]] = dataclasses.field(default_factory=list)

    @property
    def shares(self) -> Shares:
        return [(term.value, term.share) for term in self.terms]

    @property
    def is_linear(self) -> bool:
        return not self.intervals and all(term.value.degree == 1 for term in self.terms)


def masks_a_domain(value: Value) -> bool:
    """Whether a traced `where` chooses among values that are not finite everywhere.

    Such a choice is no sum with weights 0 and 1: the branch that is not taken must not narrow the domain.
    """
    if value.name != "select_n" or value.inputs[0].degree or not fold(value.inputs[0]).traced:
        return False
    return any(map(_may_end, ancestors(value.inputs[1:], lambda v: v.degree <= 1)))


def _may_end(value: Value) -> bool:
    if not value.degree:
        return value.is_float and not fold(value).traced and bool(np.isinf(fold(value).value).any())
    if value.degree < np.inf or value.name in _FINITE or value.kind not in ("entrywise", "other"):
        return False
    if value.name in ("sqrt", "pow", "log1p"):
        return not sign(value.inputs[0])
    return not is_square(value) and not (value.name == "div" and not value.inputs[1].degree)


def _is_of_coordinates(value: Value) -> bool:
    return value.root.degree == 1 and image_of(value.root).selection is not None


class Summands:
    """The terms of a graph's output, found by passing its weight back through the linear steps.

    Attributes:
        groups: the entrywise terms and the intervals, by the affine value that they act on.
        norms: the terms that are norms.
        forms: those of the constraints that are not intervals, of a simplex, and of smoothed norms.
        constants: the terms that do not vary.
        unknown: all other terms, which are left to autodiff if they are smooth.
    """

    def __init__(self, reading: Reading):
        graph = reading.graph
        self.reading = reading
        self.x = graph.x
        sides = (side for test in reading.tests for side in test.inputs if side.degree)
        if len(reading.tests) > _MOST_CONSTRAINTS and not all(map(_is_of_coordinates, sides)):
            raise Unreadable("a long list of constraints")
        self.groups: dict[Value, Group] = {}
        self.norms: list[Norms] = []
        self.forms: list[Form] = []
        self.constants: Shares = []
        self.unknown: Shares = []
        for value, share in linear.expand(graph.output, linear.whole(graph.output), self._backwards).items():
            self._file(value, share)
        for group in list(self.groups.values()):
            if group.is_linear and group.base is not self.x:
                self._dissolve(group)
        self._find_simplex()

    def _place(self, root: Value) -> tuple[Group, np.ndarray]:
        """The group of a root, and the coordinate there of each of its entries."""
        selection = image_of(root).selection
        base = root if selection is None else self.x
        group = self.groups.setdefault(base, Group(base))
        if selection is None:
            return group, everything(root.size)
        return group, selection

    def _backwards(self, value: Value, share: Share) -> Shares | None:
        """The rule for `linear.expand`. It records a guard's constraints, and goes on to its branch."""
        if value.degree == 1 or masks_a_domain(value):
            return None
        if (guard := guarded(value)) is not None and len(share.cols) == value.size:
            is_positive = share.weights.traced or np.all(share.weights.value > 0)
            if is_positive and (conditions := sets_of(self.reading, guard)) is not None:
                if share.weights.traced:  # A negative weight turns the +inf into −inf.
                    zero_or_nan = ZERO.unless((share.weights.value < 0).any())
                    self.forms.append(piecewise_of(self.x.size, constant=zero_or_nan))
                for condition in conditions:
                    if isinstance(condition, Interval):
                        group, places = self._place(condition.root)
                        group.intervals.append((condition, places))
                    else:
                        self.forms.append(condition)
                return [(guard.branch, share)]
        return linear.backwards(value, share)

    def _file(self, value: Value, share: Share) -> None:
        """Puts a term among the constants, in a group, among the norms, or among the unknown terms."""
        if not value.degree:
            self.constants.append((value, share))
        elif value.root.degree == 1:
            group, places = self._place(value.root)
            if share.cols is not everything(value.size):
                places = places[share.cols]
            group.terms.append(EntrywiseTerm(value, share, places))
        elif (norms := norms_of(self.reading, value, share)) is not None:
            self.norms.append(norms)
        elif (form := smoothed_norms(value, share)) is not None:
            self.forms.append(form)
        else:
            self.unknown.append((value, share))

    def _dissolve(self, group: Group) -> None:
        """Linear terms of a vector that has no others: they go with the unknown terms, or back to x."""
        del self.groups[group.base]
        if self.unknown:
            self.unknown += group.shares
            return
        for term in group.terms:
            for value, share in linear.expand(term.value, term.share, until_products).items():
                if value.degree and value is not self.x:
                    self.unknown.append((value, share))
                else:
                    self._file(value, share)

    def _find_simplex(self) -> None:
        """Puts the simplex in place of x ≥ 0 and Σx = 1. It has an exact prox, which their sum lacks."""
        size = self.x.size
        own = self.groups.get(self.x, Group(self.x))
        floors = [
            i
            for i, (interval, places) in enumerate(own.intervals)
            if len(places) == size and interval.lower.equals(0) and interval.upper.equals(np.inf)
        ]
        totals = [base for base, group in self.groups.items() if floors and _has_unit_sum(group)]
        if not totals:
            return
        del self.groups[totals[0]]
        del own.intervals[floors[0]]
        if not own.intervals and not own.terms:
            del self.groups[self.x]
        self.forms.append(UnitSimplex(size))


def _has_unit_sum(group: Group) -> bool:
    """Whether a group is Σx ≥ 1 and Σx ≤ 1, and nothing else."""
    image = image_of(group.base)
    is_total = group.base.size == 1 and not image.products and len(image.direct.cols) == image.x.size
    if not is_total or not image.direct.weights.equals(1) or group.terms or len(group.intervals) != 2:
        return False
    bounds = [interval for interval, _ in group.intervals]
    return any(each.lower.equals(1) for each in bounds) and any(each.upper.equals(1) for each in bounds)
