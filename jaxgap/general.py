"""Which problems take the general route, and their reading as a cone program."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.assembly import Design, with_intercept
from jaxgap.blackbox.gradient_oracle import GradientOracle
from jaxgap.blackbox.own_prox import OwnProx
from jaxgap.blackbox.prox_oracle import ProxOracle
from jaxgap.blackbox.subgradient_oracle import SubgradientOracle
from jaxgap.calculus.compound import has_cuts
from jaxgap.conic import reader
from jaxgap.conic.convexity import boxes
from jaxgap.conic.model import ConicModel
from jaxgap.forms.form import Form
from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.forms.protocols import Blockwise
from jaxgap.forms.sets import Compact
from jaxgap.functions.base import AS_FORMULAS, Function
from jaxgap.functions.custom import Custom
from jaxgap.model import Model
from jaxgap.numerics.program import Program
from jaxgap.numerics.tree import Array, Layout, on_host
from jaxgap.operators import Operator
from jaxgap.reader.objective import WrittenObjective

_MOST_ENTRIES = 2 * 10**7
"""The reading keeps several copies of A's entries."""
_FORM_ROUNDINGS = 8
"""The numbers of a named function are within so many roundings of the user's."""


def _holds(tree: Any, kinds: Any) -> list[Any]:
    return [
        node
        for node in jax.tree.leaves(tree, lambda node: isinstance(node, kinds))
        if isinstance(node, kinds)
    ]


def _only_seems_smooth(form: Form) -> bool:
    """A loss that has no reading is left to autodiff, whatever kinks and constraints it has."""
    for oracle in _holds(form, GradientOracle):
        may_be_infinite = on_host(oracle.program.literals) and np.isinf(oracle.program.literals).any()
        is_known = oracle.quadratic or (oracle.separable and not may_be_infinite)
        if not is_known and reader.has_cones(oracle.program, oracle.size):
            return True
    return False


def _degenerates(model: Model) -> bool:
    """Whether a loss that is left to autodiff has an apex. The loss as written shows that best."""
    oracles = [o for o in _holds(model.f, GradientOracle) if not (o.quadratic or o.separable)]
    programs = [(oracle.program, oracle.size) for oracle in oracles]
    if oracles and (written := model.written) is not None:
        plain = [part.h for part in written.f if not part.steps and isinstance(part.h, WrittenObjective)]
        programs += [(h.program, written.sizes[0]) for h in plain if not h.tests]
    return any(reader.has_apex(*pair) for pair in programs)


def has_specialist(model: Model) -> bool:
    """Whether a method that takes f and g whole suits `model`. Such methods are the quicker ones."""
    f, g = model.f, model.g
    if (
        _holds((f, g), (ProxOracle, OwnProx))
        and g.missing_prox() is None
        and (f.smooth or f.missing_prox() is None)
    ):
        return True  # The user has said how the function is to be handled.
    if not g.exact_prox or not (has_cuts(f) and has_cuts(g)) or _only_seems_smooth(f) or _degenerates(model):
        return False
    is_linear = isinstance(f, PiecewiseQuadratic) and f.smooth and not f.has("curvature")
    if f.smooth and (not is_linear or _is_compact(g)):
        return True
    has_dual = g.strongly_convex and (g.as_piecewise() is not None or not g.free().dimension)
    return has_dual and (is_linear or (Blockwise.of(f).scalars() is not None and not f.constrained))


def _is_compact(g: Form) -> bool:
    """Of its domain. Traced bounds are taken to be finite."""
    if not isinstance(g, PiecewiseQuadratic):
        return isinstance(g, Compact)
    return all(not on_host(end) or np.isfinite(end).all() for end in (g.lower, g.upper))


def has_proxes(model: Model) -> bool:
    """Whether PDHG or a gradient method can take the terms as they were read, and certify the result."""
    f, g = model.f, model.g
    has_bounds = has_cuts(f) and has_cuts(g) and not _only_seems_smooth(f)
    return has_bounds and g.missing_prox() is None and (f.smooth or f.missing_prox() is None)


def is_final(refusal: reader.Refusal, model: Model) -> bool:
    """Whether no other method can take a model that has no cone program."""
    return refusal.has_constraints or model.g.missing_prox() is not None or model.f.missing_prox() is not None


def is_affordable(A: Operator) -> bool:
    """Whether the entries of A may be gathered and copied."""
    return not A.sharded and A.stored <= _MOST_ENTRIES


def oracle_forms(
    f: Function, g: Function | None, design: Design, intercept: bool
) -> tuple[Form, Form] | None:
    """Forms that only evaluate f and g, for a problem whose constraints its parts can't be read without.

    Its bare constraints may contradict each other, or confine a term such as 1/x to where that is convex.
    """
    A = with_intercept(design)[0] if intercept else design.operator
    output, coef = design.output, design.coef
    if not any(isinstance(h, Custom) for h in (f, g)) or not is_affordable(A):
        return None
    try:
        conic = read(f, g, A, output, coef)
    except (TypeError, ValueError):
        return None
    is_confined = (
        on_host(box) and (np.isfinite(box[0]) | np.isfinite(box[1])).all() for box in boxes(conic.program)
    )
    if not conic.constraints or not all(is_confined):
        return None

    def form(h: Function | None, layout: Layout) -> Form:
        if h is None:
            return PiecewiseQuadratic(layout.size)
        program = Program(h.formula(layout), Layout.array(layout.size).example())
        return SubgradientOracle(program, layout.size, "a term that needs its constraints", trusted=False)

    return form(f, output), form(g, coef)


def read(
    f: Function, g: Function | None, A: Operator, output: Layout, coef: Layout, *, shifted: bool = True
) -> ConicModel:
    """The cone program of f(Ax) + g(x), where g sees the first of the params, laid out as `coef`.

    If `shifted`, it also keeps the slope of f.

    Raises:
        Refusal: if there is none.
    """
    loss, penalty = f.formula(output), None if g is None else g.formula(coef)

    def objective(x: Array, shift: Array) -> Array:
        z = A.apply(x)
        token = AS_FORMULAS.set(True)
        try:
            parts = loss(z + shift if shifted else z), 0.0 if penalty is None else penalty(x[: coef.size])
        finally:
            AS_FORMULAS.reset(token)
        return jnp.stack([jnp.asarray(part, x.dtype).reshape(()) for part in parts])

    is_bare = all(h is None or isinstance(h, Custom) for h in (f, g))
    return reader.read(
        objective, A.shape[1], A.shape[0] * shifted, roundings=0 if is_bare else _FORM_ROUNDINGS
    )
