"""A reading whose prox would take an inner solver, with the user's exact prox in its place."""

from typing import Any

from jaxgap.blackbox.prox_oracle import ProxOracle
from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Proximable
from jaxgap.numerics.tree import Array


def _from_reading(name: str) -> Any:
    return property(lambda self: getattr(self.reading, name))


class OwnProx(Proximable):
    """`reading` gives the values and every bound; `declared` only steers, by its prox."""

    constrained = _from_reading("constrained")
    coercive = _from_reading("coercive")
    bounded_below = _from_reading("bounded_below")
    strongly_convex = _from_reading("strongly_convex")
    protocols_from = _from_reading("protocols_from")
    value = _from_reading("value")
    gradient = _from_reading("gradient")
    free = _from_reading("free")
    describe = _from_reading("describe")
    assumptions = _from_reading("assumptions")
    convexity = _from_reading("convexity")

    def __init__(self, reading: Form, declared: ProxOracle):
        self.reading = reading
        self.declared = declared
        self.size = reading.size

    def with_evidence(self) -> Form:
        reading = self.reading.with_evidence()
        if reading is self.reading:
            return self
        return OwnProx(reading, self.declared)

    def prox(self, x: Array, step: Array) -> Array:
        return self.declared.prox(x, step)

    def route(self) -> str:
        return "prox from the user, conjugate by cuts from the terms that were read"
