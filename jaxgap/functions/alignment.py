"""Data are matched by position. Where their pandas labels tell another order, the user is warned."""

import warnings
from collections.abc import Iterator
from typing import Any

from jaxgap.functions.base import Composed, Function


def check_order(f: Any, g: Any, A: Any) -> None:
    """The Series in f go with the rows of A and with each other; those in g go with its columns."""
    is_frame = hasattr(A, "iloc")
    rows = [(A.index, "the rows of A", "A.index")] if is_frame else []
    columns = [(A.columns, "the columns of A", "A.columns")] if is_frame else []
    for function, name, known in ((f, "f", rows), (g, "g", columns)):
        for series in _labelled(function):
            if series.ndim == 1 and series.name:
                label = f"the Series {series.name!r}"
            else:
                label = "a pandas object"
            known.append((series.index, f"{label} before it", "other.index"))
            reference, what, expression = known[0]
            if _is_reordering(series.index, reference):
                remedy = f"Reorder it, as in y.loc[{expression}]"
                if not reference.is_unique:
                    remedy = "Its labels repeat, so take both from one frame"
                warnings.warn(
                    f"The index of {label} in {name} is in another order than {what}, but entries are "
                    f"matched by position. {remedy}; or, if the positions are right, pass y.to_numpy().",
                    stacklevel=4,
                )


def _labelled(value: Any) -> Iterator[Any]:
    """The pandas objects among the arguments of a function and of its parts."""
    if hasattr(value, "iloc"):
        yield value
    elif isinstance(value, Function) and not isinstance(value, Composed) and "_arguments" in vars(value):
        positional, named = vars(value)["_arguments"]
        for argument in (*positional, *named.values()):
            yield from _labelled(argument)
    elif isinstance(value, list) and value and callable(value[0]):
        for term in value:
            yield from _labelled(term)


def _is_reordering(index: Any, reference: Any) -> bool:
    if len(index) != len(reference) or index.equals(reference):
        return False
    return set(index) == set(reference) and list(index) != list(reference)
