"""What `certify`, `solve` and `iterates` return."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from jaxgap import released
from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array, Node, PyTree, is_traced, on_host
from jaxgap.status import Status, StatusArray


class Record(Node):
    """A pytree of named results that prints as one line."""

    static: ClassVar[tuple[str, ...]] = ("assumptions", "convexity")
    shown: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    convexity: str = "not recorded"

    def __init__(self, **fields: Any):
        vars(self).update(fields)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(released.with_convexity(state))

    @own_rules
    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={_brief(getattr(self, name), name)}" for name in self.shown)
        return f"{type(self).__name__}({fields})"


def _brief(value: Any, name: str) -> str:
    if not on_host(value) or not hasattr(value, "dtype"):
        return "…"
    entries = np.asarray(value).ravel()
    if isinstance(value, StatusArray):
        return "|".join(sorted({code.view(StatusArray).name for code in map(np.asarray, entries)}))
    if entries.dtype.kind == "i":
        spec = "d"
    elif name in ("gap", "at_least"):
        spec = ".2e"
    else:
        spec = ".7g" if entries.dtype == np.float32 else ".10g"
    texts = [format(entry, spec) for entry in (entries if len(entries) <= 3 else entries[[0, -1]])]
    if np.ndim(value) == 0:
        return texts[0]
    if len(entries) <= 3:
        return f"[{', '.join(texts)}]"
    return f"[{' … '.join(texts)}; {len(entries)} values]"


class _OnDemand:
    """A field that the result's `_find_<name>` derives when it is first read.

    That is a cache, so the field is None once the result has left a `jit`, or was pickled.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self.finder = f"_find_{name}"
        self.cache = f"_{name}"

    @own_rules
    def __get__(self, result: Any, owner: type) -> Any:
        fields = {} if result is None else vars(result)
        if self.cache in fields or self.finder not in fields:
            return fields.get(self.cache)
        value = fields[self.finder]()
        if is_traced(result) or not is_traced(value):  # A concrete result outlasts any tracer.
            fields[self.cache] = value
        return value


class Certificate(Record):
    """A proof that `objective − min D ≤ gap`.

    Attributes:
        objective: D at the params.
        lower_bound: a number at most min D; −inf where none was proved.
        gap: `objective − lower_bound`; +inf where no bound was proved. Never NaN or negative.
        dual: the point w behind `lower_bound`, shaped like Ax.
        term_duals: a dual vector yᵢ for each term hᵢ(Kᵢx) of f and then of g, in the order written and shaped
            like Kᵢx, with ΣKᵢᵀyᵢ ≈ 0. Results of `solve` and `certify` find them when they are first read.
        status: an integer array that compares with `Status` and prints by name.
        assumptions: sentences that say what the bound rests on, beyond the model of rounding.
        convexity: "proved", "assumed after probes", or "not proved".
    """

    shown: tuple[str, ...] = ("status", "objective", "lower_bound", "gap")
    objective: Array
    lower_bound: Array
    gap: Array
    dual: PyTree
    code: Array
    term_duals = _OnDemand()
    _find_term_duals: Callable[[], PyTree]

    @property
    @own_rules
    def status(self) -> Array:
        if on_host(self.code):
            return np.asarray(self.code).view(StatusArray)
        return self.code

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.replace())


class Solution(Certificate):
    """The params that a solver ended on, with their `Certificate`.

    Attributes:
        params: shaped like the problem's params.
        steps: how many steps the solver took.
        converged: whether `gap` meets the tolerance.
        multipliers: an array for each constraint, in the order written and in its shape. For a ≤ b and for
            a == b it is the y of the Lagrangian's term ⟨y, a − b⟩.
        constraint_duals: the multipliers of `constraints=`, in the pytree that it returns; None without it.
        conflict: with `NO_FEASIBLE_POINT`, that pytree of masks, which are true for a small set of entries
            that can't hold together; else None. In a trace, or for a batch with such a member, the masks of a
            feasible problem are all false.
    """

    shown: tuple[str, ...] = ("status", "objective", "gap", "steps")
    params: PyTree
    steps: Array
    converged: Array
    multipliers = _OnDemand()
    _find_multipliers: Callable[[], PyTree]
    constraint_duals: PyTree = None
    clashes: PyTree = None
    """The masks behind `conflict`. They are there whatever the status, which a trace does not know."""

    @property
    def conflict(self) -> PyTree:
        if on_host(self.code) and not np.any(np.asarray(self.code) == Status.NO_FEASIBLE_POINT):
            return None
        return self.clashes


class Trajectory(Record):
    """Certified iterates, stacked along a first axis. `lower_bound` is the best so far."""

    shown = ("step", "objective", "gap")
    step: Array
    params: PyTree
    objective: Array
    lower_bound: Array
    gap: Array


class Bracket(Certificate):
    """A `Certificate` with a bound from the other side: `at_least ≤ objective − min D ≤ gap`."""

    shown = ("status", "objective", "at_least", "gap")
    at_least: Array


class Path(Solution):
    """The `Solution`s of f + t·g for each t in `scales`, stacked along a first axis."""

    static = ("intercept",)
    shown = ("status", "scales", "objective", "gap")
    scales: Array
    intercept: bool
