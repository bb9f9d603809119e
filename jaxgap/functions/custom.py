"""Functions that users write themselves."""

from collections.abc import Callable
from typing import Any

from jaxgap.functions.base import Function
from jaxgap.functions.form import Form
from jaxgap.functions.smooth import Smooth
from jaxgap.functions.tracing import trace_value
from jaxgap.numerics.tree import Array, Layout, PyTree


class Custom(Function):
    static = ("fn", "name")

    def __init__(self, fn: Callable[[PyTree], Array]):
        self.fn, self.name = fn, "fn"

    def form(self, layout: Layout) -> Form:
        return Smooth(trace_value(self.fn, self.name, layout), layout.size)


def as_function(value: Any, name: str) -> Function:
    """`value` as a `Function` whose errors call it `name`."""
    if isinstance(value, Function):
        return value
    if not callable(value):
        raise TypeError(f"{name} must be a function of one argument, but it is a {type(value).__name__}.")
    return Custom(value).replace(name=name)
