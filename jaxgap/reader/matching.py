"""Which atom each value of a graph is."""

import collections
import functools

from jaxgap.atoms.base import Atom
from jaxgap.atoms.smooth import Smooth
from jaxgap.graph.pieces import exponent, squared
from jaxgap.graph.respelled import OF_A_NORM
from jaxgap.graph.values import Value, ancestors, remembered

_BENDS = {"abs": {1}, "max": {1}, "min": {-1}, "clamp": {1, -1}}
"""The ways in which each kink bends: up, down, or both."""


@functools.cache
def _candidates() -> dict[str, list[type[Atom]]]:
    """For each primitive, the atoms whose formulas may end in it, in the order in which they are tried."""
    by_name = collections.defaultdict(list)
    for kind in sorted(Atom.__subclasses__(), key=lambda kind: kind.rank):
        for name in kind.names:
            by_name[name].append(kind)
    return dict(by_name)


class Matching:
    """The `atoms` behind `output`, by their values. Values without one are linear steps.

    If it `takes_predictions`, the graph's argument is a product with data. It is the `Context` in which each
    atom is matched, and `atoms/base.py` says there what `prefers_autodiff` and `conic` mean.
    """

    def __init__(self, output: Value, *, prefers_autodiff: bool = False, takes_predictions: bool = False):
        self.prefers_autodiff = prefers_autodiff
        self.takes_predictions = takes_predictions
        self.values = [value for value in ancestors([output], lambda v: not v.degree) if value.degree]
        self.atoms: dict[Value, Atom] = {}
        self.conic: set[Value] = set()
        for value in self.values:
            atom = None if value.degree == 1 else self._match(value)
            if atom is not None:
                self.atoms[value] = atom
            keeps_conic = atom is None or atom.is_polyhedral
            operands = [v for v in value.inputs if v.degree and v.is_float]
            stays_conic = keeps_conic and self.conic.issuperset(operands)
            if stays_conic or (atom is not None and atom.is_epigraph):
                self.conic.add(value)

    def _match(self, value: Value) -> Atom | None:
        if value.is_float:
            for kind in _candidates().get(value.name, ()):
                if kind.ends_linearly == value.is_linear and (atom := kind.match(value, self)) is not None:
                    return atom
        return None if value.is_linear else Smooth(value, self)

    def is_argument(self, value: Value) -> bool:
        """Whether a smooth function may take `value` as it is. A kink of one entry may be smoothed by it."""
        return value.degree <= 1 or (value in self.conic and value.root.degree > 1)

    def only_spells_a_curve(self, kink: Value) -> bool:
        """Whether a kink is part of a formula for a smooth function, as in Huber's loss."""
        return kink.step.key != OF_A_NORM and self._place(kink) in self._curves

    def _place(self, kink: Value) -> Value:
        """What kinks share that may cancel each other. Penalties on the params are kept apart."""
        if self.takes_predictions or _has_data(kink.root):
            return kink.root
        operand = next(v for v in kink.inputs if v.degree)
        while operand.degree > 1 and operand.root is not operand:
            operand = next(v for v in operand.inputs if v.degree)
        return operand

    @functools.cached_property
    def _curves(self) -> set[Value]:
        """The places of kinks that bend both ways, or that lie inside a function which is no power."""
        places: set[Value] = set()
        within: dict[Value, set[Value]] = {}
        for value in self.values:
            if value.root is value or value.root.degree > 1 or value.name == "select_n":
                continue
            kinks = within[value] = set().union(*(within.get(v, ()) for v in value.inputs))
            if value.name in _BENDS:
                kinks.add(value)
                hides = len(set().union(*(_BENDS[kink.name] for kink in kinks))) > 1
            else:
                is_power = exponent(value) is not None or squared(value) is not None
                hides = value.is_float and not value.is_linear and not is_power
            if hides:
                places.update(map(self._place, kinks))
        return places


@remembered
def _has_data(value: Value) -> bool:
    """Whether a value that varies has been through a product or a sum."""
    return value.kind in ("product", "sum") or any(_has_data(v) for v in value.inputs if v.degree)
