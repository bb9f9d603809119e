"""The arguments of a problem that release 0.1.0 pickled by its attributes."""

from typing import Any

from jaxgap.functions.base import Resolved
from jaxgap.operators import Identity, Stacked, stored_matrix


def arguments_of(state: dict[str, Any]) -> tuple[Any, ...]:
    """Its f, g, A, like, intercept and radius."""
    model, (f, g) = state["model"], state.get("_given", (None, None))
    operator: Any = model.A.top if state["loss"] and isinstance(model.A, Stacked) else model.A
    intercept = model.layout != state["coef"]
    operator = operator.left if intercept else operator
    if f is None:
        f = Resolved(state["loss"] or model.f, state["output"])
        g = Resolved(state["penalty"] or model.g, state["coef"])
    A = None if isinstance(operator, Identity) else stored_matrix(operator)
    return f, g, A, state["coef"].example(), intercept, model.radius
