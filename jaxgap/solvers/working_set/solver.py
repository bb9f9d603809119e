"""`WorkingSet`: which coordinates to work on, and in what shapes."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.forms.protocols import Blockwise
from jaxgap.model import Model
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.scalar import one_by_one
from jaxgap.numerics.settings import precisely
from jaxgap.numerics.tree import Array, is_eager, is_staging, is_traced
from jaxgap.operators.selection import Selection, swift_adjoint
from jaxgap.solvers.base import Solver
from jaxgap.solvers.working_set.hessians import Gram, Products
from jaxgap.solvers.working_set.newton import Iterate, descend
from jaxgap.solvers.working_set.penalties import BlockPenalty, Grouped, as_blocks
from jaxgap.solvers.working_set.plans import Plan, plan_for
from jaxgap.solvers.working_set.violations import Violations, kkt_violations, squared_norms

_PATIENCE = 32
"""After so many steps by products the problem counts as ill-conditioned, and gets a Gram matrix."""


class State(NamedTuple):
    at: Iterate
    violations: Violations
    idle: Array
    """Whether the last step lowered neither the objective nor the estimate of the gap."""
    age: Array
    """The steps taken with the present plan."""

    @property
    def x(self) -> Array:
        return self.at.x


class WorkingSet(Solver):
    """Proximal Newton steps on the few coordinates that matter; the default wherever it applies.

    A step makes one pass over `A`, keeps the support and the coordinates that violate their optimality
    condition most, and over those minimises ⟨Aᵀw, δ⟩ + ½δᵀAᵀ∇²f Aδ + g(x + δ), with a line search on D.
    It needs a smooth `f`, whose Hessian comes from autodiff, and a `g` that is separable or a sum of norms of
    disjoint groups. Each size of working set is a program of its own.

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -1.0])), jg.L1(0.5), jnp.eye(2))
        >>> jg.solve(problem, jg.WorkingSet()).params.round(6).tolist()
        [2.5, -0.5]
    """

    static = ("plans", "interval")
    max_steps = 10_000
    reusable = True
    centres = True
    is_brief = True
    plans: tuple[Plan, ...]
    """One plan; under a trace, where shapes can't change, a second that holds every coordinate."""

    @staticmethod
    def applies(model: Model) -> bool:
        """Whether the method can handle `model`."""
        return model.f.smooth and _has_blocks(model) and not model.A.sharded

    def prepare(self, model: Model, x: Array) -> Self:
        super().prepare(model, x)
        self.require(
            _has_blocks(model), "a g that is separable, or a sum of norms of disjoint groups", "Use FISTA."
        )
        self.require(not model.A.sharded, "all of A on one device", "Use FISTA, which never gathers A.")
        interval = min(max(50_000_000 // model.A.stored, 2), 50)
        solver = self.replace(plans=(plan_for(model, 0),), interval=interval)
        if not is_eager() and (is_staging() or is_traced(model, x)):
            return solver.with_fixed_shapes(model)
        return solver

    def with_fixed_shapes(self, model: Model) -> Self:
        first = plan_for(model, min(model.A.shape[0], 256))
        whole = plan_for(model, model.A.shape[1])
        return self.replace(plans=(first, whole) if first.gram and first != whole else (whole,))

    @precisely
    def init(self, model: Model, x: Array, w: Array | None) -> State:
        z = jax.lax.cond(jnp.any(x), model.A.apply, lambda _: jnp.zeros(model.A.shape[0]), x)
        value, w = model.oracle(z)
        curvature = jnp.vdot(w, w) / (2 * jnp.abs(value))  # Exact for least squares.
        curvature = jnp.where((curvature > 0) & jnp.isfinite(curvature), curvature, 1)
        at = Iterate(
            x,
            z,
            value,
            w,
            swift_adjoint(model.A, w),
            curvature,
            jnp.zeros(()),
            jnp.full((), jnp.inf, x.dtype),
        )
        return State(at, kkt_violations(model, at), jnp.bool_(False), jnp.int32(0))

    def step(self, model: Model, state: State) -> State:
        # The members of a batch need inner loops of different lengths, so they take turns.
        return one_by_one(_step)(self, model, state)

    def estimate(self, state: State) -> Array:
        return jnp.where(state.idle, 0, state.violations.gap)

    def objective(self, state: State) -> Array:
        return state.violations.objective

    def needs_resize(self, state: State) -> Array:
        plan = self.plans[-1]
        seen = state.violations
        return plan.is_outgrown(seen.support, seen.demand) | (not plan.gram and state.age >= _PATIENCE)

    def resize(self, model: Model, state: State) -> tuple[Self, State]:
        coherence = float(state.at.coherence) if int(state.age) < _PATIENCE else np.inf
        plan = plan_for(model, int(state.violations.support), coherence)
        return self.replace(plans=(plan,)), state._replace(age=np.int32(0))


def _has_blocks(model: Model) -> bool:
    blocks = Blockwise.of(model.g)
    return any(view() is not None for view in (model.g.as_piecewise, blocks.group_norms, blocks.scalars))


@precisely
def _step(solver: WorkingSet, model: Model, state: State) -> State:
    g = as_blocks(model.g)
    before = state.violations
    outgrown = solver.plans[0].is_outgrown(before.support, before.demand)
    branches = [functools.partial(_improve, model, g, plan) for plan in solver.plans]
    at = jax.lax.switch(outgrown.astype(jnp.int32), branches, state)
    at = at._replace(gradient=swift_adjoint(model.A, at.w))
    after = kkt_violations(model, at)
    fell = before.objective - after.objective > 8 * eps() * jnp.abs(before.objective)
    return State(at, after, ~fell & ~(after.gap < 0.5 * before.gap), state.age + 1)


def _improve(model: Model, g: BlockPenalty, plan: Plan, state: State) -> Iterate:
    """Descends on one working set. The gradient of the result is stale."""
    at = state.at
    seen = state.violations
    n = len(state.x)
    is_whole = plan.copies and plan.capacity == n
    part, index = g.whole() if is_whole else _choose(g, plan, seen, at.x)

    def take(vector: Array) -> Array:
        return vector if index is None else vector[index]

    selection = Selection(model.A, np.arange(n, dtype=np.int32) if index is None else index, part.count)
    copy: Any = selection.gathered() if plan.copies else None
    columns = selection if plan.in_place else copy
    kind = functools.partial(Gram, copy.matrix) if plan.gram else Products
    # While violated coordinates are left out, the model is not worth solving well.
    forcing = jnp.where(seen.demand > plan.capacity, 0.3, 0)
    inner = at._replace(x=take(at.x), gradient=take(at.gradient))
    inner = descend(
        model.f, part, columns, kind, take(squared_norms(model)), inner, plan.newton_steps, forcing
    )
    x = inner.x if index is None else at.x.at[index].set(inner.x, unique_indices=True)
    # The image is computed afresh, or the rounding of earlier, larger iterates would stay in it.
    z = jax.lax.cond(jnp.any(at.x), lambda: columns.apply(inner.x), lambda: inner.z)
    if not is_whole:
        inside = jnp.count_nonzero(jnp.where(part.live, inner.x, 0)) == jnp.count_nonzero(x)
        z = jax.lax.cond(inside, lambda z: z, lambda _: model.A.apply(x), z)
    value, w = model.oracle(z)
    return inner._replace(x=x, z=z, value=value, w=w, gradient=at.gradient)


def _choose(g: BlockPenalty, plan: Plan, seen: Violations, x: Array) -> tuple[BlockPenalty, Array]:
    """The support comes first while it fits; beyond that its most violated part does, which then rotates."""
    kept = seen.active & ~plan.is_outgrown(seen.support, seen.demand)
    urge = jnp.where(seen.urge > 0, seen.urge / seen.urge.max(), seen.urge)
    ranking = jax.lax.top_k(jnp.where(kept, 2, urge).astype(jnp.float32), min(plan.capacity, len(urge)))[1]
    if plan.copies and not isinstance(g, Grouped):  # Columns are copied thrice as fast in their order.
        ranking = jnp.sort(ranking)
    return g.restricted(x, ranking, plan.blocks(seen.active, seen.urge > 0), plan.capacity)
