"""Certificates in float64 for the iterates of a float32 trace.

The problem's twin and its certifier are made in one float64 region, and reach each certificate sealed. Only
rounded findings leave a region. They are then compared with the user's functions as traced in float32.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.certificates.by_cones import ByCones
from jaxgap.model import Model
from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Array, PyTree, constant, is_eager, real, select
from jaxgap.numerics.wide import Sealed, in_float64, widened
from jaxgap.proof import narrowing, objective, products
from jaxgap.proof.gap import Bound, Findings


class Widened(NamedTuple):
    """Stands in for a `Setup`. It holds the model of the float64 twin, and the certifier of that."""

    twin: Sealed

    def findings(
        self, examine: Callable[..., Findings], model: Model, x: Array, candidate: PyTree
    ) -> Findings:
        """What `examine` finds at `x` on the twin of `model`, in float32."""

        @in_float64
        def on_twin() -> Findings:
            return _narrowed(examine(*self.twin.opened(), *widened((x, candidate))))

        found = on_twin()
        if model.f.constrained or model.g.constrained:
            # A float32 point meets a constraint only to float32's tolerance, which the twin does not grant.
            found = select(found.objective.value == jnp.inf, _with_own_objective(model, x, found), found)
        # The steps round Ax, and so can't hold the objective stiller than this.
        jitter = products.error_of_apply(model.A.norms(), x, 4) * rounding.norm(found.bound.w.value)
        return found._replace(jitter=rounding.finite(jitter))


class HasTwin(Protocol):
    """What is needed here of a problem."""

    model: Model

    def with_evidence(self) -> Self: ...

    def widened(self) -> Self | None: ...


P = TypeVar("P", bound=HasTwin)
C = TypeVar("C")


def widest(problem: P, x: Array, choose: Callable[[P, Array], C]) -> C | Widened:
    """The certifier that is chosen at `x` for the float64 twin of a float32 problem, or else for itself."""

    def on_twin() -> Widened | None:
        twin = problem.widened()
        if twin is None or not _are_alike(problem.with_evidence().model, twin.with_evidence().model):
            return None
        certifier = choose(twin, widened(constant(x)))
        if isinstance(certifier, ByCones):  # Its callers read its premises and its outcome.
            return None
        return Widened(Sealed((twin.model, certifier)))

    if real() == np.float64:
        found = None
    elif is_eager():
        with jax.enable_x64(True):
            found = on_twin()
    else:
        found = in_float64(on_twin)()
    return choose(problem, x) if found is None else found


def _are_alike(single: Model, double: Model) -> bool:
    """Whether a dual point of one model suits the other, and a result states all that the twin assumes."""
    have_same_forms = type(single.f) is type(double.f) and type(single.g) is type(double.g)
    assumes_no_more = set(double.assumptions()) <= set(single.assumptions())
    return single.A.shape == double.A.shape and have_same_forms and assumes_no_more


def _narrowed(found: Findings) -> Findings:
    value = narrowing.rounded(found.objective)
    bound = Bound(narrowing.below(found.bound.value), narrowing.rounded(found.bound.w))
    floor = found.floor.astype(np.float32) + value.error
    return Findings(value, bound, floor, found.obstacle, found.contradicted, np.float32(0))


def _with_own_objective(model: Model, x: Array, found: Findings) -> Findings:
    """`found`, with the objective that the float32 model has at `x`."""
    f, g = model.atoms()
    w = found.bound.w
    z, z_error = model.A.apply_with_error(x)
    loss = objective.with_undercut(f, objective.value_near(f, z, z_error, euclidean=True), w, z)
    value = objective.total(loss, g, model.A, Inexact.exact(model.A.adjoint(w.value)), x)
    return found._replace(objective=value, floor=value.error)
