"""Which method a problem takes, in one table, and how its iterates are certified."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgap.blackbox.gradient_oracle import GradientOracle
from jaxgap.blackbox.oracle import nodes_of
from jaxgap.blackbox.own_prox import OwnProx
from jaxgap.blackbox.prox_oracle import ProxOracle
from jaxgap.calculus.compound import has_cuts
from jaxgap.certificates.bound import Certifier
from jaxgap.certificates.by_cones import if_affordable, solved
from jaxgap.certificates.by_terms import ByTerms, is_denoising
from jaxgap.certificates.search.setup import set_up
from jaxgap.conic.model import ConicModel
from jaxgap.forms.form import Form
from jaxgap.forms.piecewise import PiecewiseQuadratic
from jaxgap.forms.protocols import Blockwise
from jaxgap.forms.sets import Compact
from jaxgap.model import Model
from jaxgap.numerics.hints import is_on_cpu
from jaxgap.numerics.tree import Array, constant, is_staging, is_traced, on_host
from jaxgap.operators import Operator
from jaxgap.operators.packed import is_full
from jaxgap.solvers.base import Solver
from jaxgap.solvers.direct import DirectProx
from jaxgap.solvers.fista import FISTA
from jaxgap.solvers.handover import SDCAThenInteriorPoint
from jaxgap.solvers.interior_point import InteriorPoint
from jaxgap.solvers.primal_dual import PrimalDual, slopes_near
from jaxgap.solvers.primal_recovery import has_primal_recovery
from jaxgap.solvers.quasi_newton import QuasiNewton
from jaxgap.solvers.sdca import SDCA
from jaxgap.solvers.separable_interior_point import SeparableInteriorPoint
from jaxgap.solvers.working_set import WorkingSet

_MOST_ENTRIES = 2 * 10**7
"""The cone program keeps several copies of A's entries."""
_LARGEST_FACTOR = 4000
"""The side of the largest matrix that the separable interior-point method may factor."""
_CHEAP_STEP = 40
"""In passes over A: with steps this cheap that method is worth starting with."""
_NEWTON_STEPS = 40
_MOST_FOR_THE_HOST = 2**20
"""An accelerator keeps an A with more entries, if a method that runs there can take the problem."""
_LONG_SIGNAL = 10_000
_MOST_NEAR_AN_EDGE = 20_000

Cones = Callable[[], ConicModel | None]
"""Makes the cone program when it is first asked for; None where the problem has none."""


class Route(NamedTuple):
    """A method, and whether it suits a model that no earlier route has taken."""

    suits: Callable[[Model], bool]
    solver: Callable[[Model], Solver]
    needs_cpu: bool = False
    """Whether the method visits one entry at a time, which on an accelerator is a launch each."""


def default_solver(model: Model, cones: Cones = lambda: None) -> Solver:
    """The method of the first route that suits. The cone program is made only if the choice rests on it."""
    if not PrimalDual.suits(model) and (conic := cones()) is not None:
        has_another_method = has_proxes(model) and PrimalDual.applies(model)
        if not has_another_method or if_affordable(conic) is not None:
            return InteriorPoint()
    routes = (route for route in _ROUTES if is_on_cpu() or not route.needs_cpu)
    return next(route.solver(model) for route in routes if route.suits(model))


# Whether a problem needs its cone program.


def needs_cones(model: Model) -> bool:
    """Whether no method that takes f and g whole suits `model`. Such methods are the quicker ones."""
    f = model.f
    g = model.g
    if nodes_of((f, g), (ProxOracle, OwnProx)) and _has_proximal_steps(model):
        return False  # The user has said how the function is to be handled.
    if PrimalDual.suits(model) and not is_denoising(model):
        return False
    if _stays_on_accelerator(model):
        return False
    # Any other method takes the prox of g, and is proved by cuts. A sum such as a simplex plus a half-space
    # has no exact prox.
    if has_apex(model) or _projects_onto_an_edge(model) or not g.exact_prox or not _is_certifiable(model):
        return True
    # Gradient steps suit a smooth f, but a linear one only on a compact set.
    is_linear = isinstance(f, PiecewiseQuadratic) and f.smooth and not f.has("curvature")
    if f.smooth and (not is_linear or _is_compact(g)):
        return False
    # That leaves the methods on the dual, which must recover x from a slope of g.
    is_separable = Blockwise.of(f).scalars() is not None and not f.constrained
    return not (has_primal_recovery(g) and (is_linear or is_separable))


def _projects_onto_an_edge(model: Model) -> bool:
    """Whether a small problem's projected steps would land where f has no slope, as entropy's would."""
    is_projected = model.g.constrained and not WorkingSet.applies(model)
    is_small = max(model.A.stored, model.g.size) <= _MOST_NEAR_AN_EDGE
    return is_projected and is_small and any(oracle.has_edge for oracle in nodes_of(model.f, GradientOracle))


def _stays_on_accelerator(model: Model) -> bool:
    """Whether the problem is too large to send to the host, where cones are made, and PDHG can prove it."""
    is_large = model.A.stored > _MOST_FOR_THE_HOST or model.g.size >= _LONG_SIGNAL
    if is_on_cpu() or not is_large or has_apex(model) or not has_proxes(model):
        return False
    return (model.g.exact_prox and PrimalDual.applies(model)) or PrimalDual.proves_by_terms(model)


def has_apex(model: Model) -> bool:
    """Whether a smooth term is taken to mean a domain, which only the cones impose and probe within."""
    return any(oracle.has_apex for oracle in nodes_of(model.f, GradientOracle))


def has_proxes(model: Model) -> bool:
    """Whether PDHG or a gradient method can take the terms as they were read, and certify the result."""
    return _is_certifiable(model) and _has_proximal_steps(model)


def can_store(A: Operator) -> bool:
    """Whether the entries of A may be gathered and copied."""
    return not A.sharded and A.stored <= _MOST_ENTRIES


def _has_proximal_steps(model: Model) -> bool:
    """Whether g has a prox, and f a gradient or a prox."""
    return model.g.missing_prox() is None and (model.f.smooth or model.f.missing_prox() is None)


def _is_certifiable(model: Model) -> bool:
    """Whether the proof can take cuts of f and of g.

    A loss that has no form is left to autodiff, whatever kinks and constraints it has. So it may only seem
    to have cuts.
    """
    only_seems_smooth = any(oracle.has_cones for oracle in nodes_of(model.f, GradientOracle))
    return has_cuts(model.f) and has_cuts(model.g) and not only_seems_smooth


def _is_compact(g: Form) -> bool:
    """Of its domain. Traced bounds are taken to be finite."""
    if not isinstance(g, PiecewiseQuadratic):
        return isinstance(g, Compact)
    return all(not on_host(end) or np.isfinite(end).all() for end in (g.lower, g.upper))


# The methods that take f and g whole.


def _has_dual_method(model: Model) -> bool:
    """Whether the loss has kinks, and the dual problem is smooth in a separable way."""
    is_separable = not model.f.smooth and Blockwise.of(model.f).scalars() is not None
    return is_separable and has_primal_recovery(model.g)


def _may_factor(model: Model) -> bool:
    """Whether the separable interior-point method applies, and its factor fits."""
    if not _has_dual_method(model) or min(model.A.shape) > _LARGEST_FACTOR:
        return False
    return model.f.as_piecewise() is not None and model.g.as_piecewise() is not None


def _must_keep_method(model: Model) -> bool:
    """Whether the loop can't change its method on the way, as under jit."""
    return is_staging() or is_traced(model)


def _is_sparse(A: Operator) -> bool:
    return 2 * A.stored < A.shape[0] * A.shape[1]


def _is_fast_transform(A: Operator) -> bool:
    """Whether A is a large function whose every column would cost a product, which is cheap."""
    entries = A.shape[0] * A.shape[1]
    return not A.has_entries and entries > max(2**22, 64 * A.stored)


def _passes_per_newton_step(A: Operator) -> float:
    """The time of a Newton step, in passes over A. A dense product is about 30 times as quick as a loop."""
    side, length = sorted(A.shape)
    gram = A.stored**2 / (2 * length) / (1 if _is_sparse(A) else 15)
    return (gram + side**3 / 100) / A.stored


def _factors_on_accelerator(model: Model) -> bool:
    """There a dense factor is cheap, and the only rival is PDHG. A tall A needs no strongly convex g."""
    f = model.f
    g = model.g
    d, n = model.A.shape
    if f.smooth or f.constrained or f.as_piecewise() is None or g.as_piecewise() is None:
        return False
    has_factor = min(d, n) <= _LARGEST_FACTOR and (d >= n or has_primal_recovery(g))
    return has_factor and is_full(model.A) and not model.A.sharded


def _factors_at_once(model: Model) -> bool:
    if not is_on_cpu():
        return _factors_on_accelerator(model)
    if not _may_factor(model):
        return False
    if _must_keep_method(model):
        return min(model.A.shape) <= _LARGEST_FACTOR / 4
    return not _is_sparse(model.A) and _passes_per_newton_step(model.A) <= _CHEAP_STEP


def _factors_later(model: Model) -> bool:
    return _may_factor(model) and not _must_keep_method(model)


_ROUTES = (
    Route(_factors_at_once, lambda _: SeparableInteriorPoint()),
    Route(
        _factors_later,
        lambda model: SDCAThenInteriorPoint(_NEWTON_STEPS * (5 + _passes_per_newton_step(model.A) / 2)),
        needs_cpu=True,
    ),
    Route(_has_dual_method, lambda _: SDCA(), needs_cpu=True),
    Route(lambda model: not model.f.smooth, lambda _: PrimalDual()),
    Route(DirectProx.applies, lambda _: DirectProx()),
    Route(PrimalDual.proves_by_terms, lambda _: PrimalDual()),
    Route(QuasiNewton.suits, lambda _: QuasiNewton()),
    Route(lambda model: _is_fast_transform(model.A), lambda _: FISTA()),
    Route(WorkingSet.applies, lambda _: WorkingSet(), needs_cpu=True),
    Route(lambda _: True, lambda _: FISTA()),
)


# Certificates.


def certifier_for(model: Model, solver: Solver, x: Array, cones: Cones = lambda: None) -> Certifier:
    """How the iterates of a `solver` that starts at `x` are certified.

    The cone program's bound is for a method whose own iterates would prove little or nothing.
    """
    if isinstance(solver, PrimalDual):
        is_by_terms = PrimalDual.proves_by_terms(model)
    else:  # A cut of g pays where g has a free direction that is no coordinate.
        is_by_terms = (
            isinstance(solver, DirectProx) and is_denoising(model) and model.g.free().basis is not None
        )
    if is_by_terms:
        return ByTerms()
    if (conic := if_affordable(cones())) is not None:
        is_inexact = bool(conic.constraints) or not model.g.exact_prox
        if not has_proxes(model) or (isinstance(solver, PrimalDual) and is_inexact):
            return solved(conic)
    return set_up(constant(model), x)


def certifier_at(model: Model, x: Array) -> Certifier:
    """How points such as `x` are certified, which no run has led to, without a cone program."""
    if PrimalDual.suits(model):
        return ByTerms(slopes_near(constant(model), constant(x)))
    return set_up(model, x)
