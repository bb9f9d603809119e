"""Stochastic dual coordinate ascent (Shalev-Shwartz and Zhang, 2013), with shrinking."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Blockwise, Dualisable
from jaxgap.model import Model
from jaxgap.numerics.compilation import repeatable
from jaxgap.numerics.descent import bounded
from jaxgap.numerics.hints import native
from jaxgap.numerics.rounding import finite
from jaxgap.numerics.scalar import at, one_by_one
from jaxgap.numerics.tree import Array, PyTree
from jaxgap.operators.columns import Columns
from jaxgap.operators.packed import Compressed, pack
from jaxgap.operators.sparse import unroll
from jaxgap.solvers import sampling
from jaxgap.solvers.base import Solver
from jaxgap.solvers.primal_recovery import PrimalRecovery, has_primal_recovery
from jaxgap.solvers.working_set.penalties import Tracked, commit

_REFRESH = 8
_MOST_VISITS = 200
_OVERRELAXATION = 1.5
"""Any factor below 2 descends. It pays where the dual has flat directions: a kinked f on dependent rows."""
_SHARE = 0.1
"""Of a free coordinate in the dual's curvature: more enforces Σw = 0 faster, and shortens every step."""


class State(NamedTuple):
    w: Array
    move: Array
    """The change of w in the last epoch."""
    v: Array
    """−Aᵀw, as the primal recovery takes it."""
    centre: Array
    z: Array
    epoch: Array
    objective: Array
    estimate: Array | None


class SDCA(Solver):
    """Coordinate descent on form (B), min f*(w) + g*(−Aᵀw), reported as x = ∇g*(−Aᵀw).

    One update is wᵢ ← prox_{σfᵢ*}(wᵢ + σ·(Ax)ᵢ) with σ = μ/‖row i‖², and costs as much as the row has
    nonzeros. A step is an epoch of d updates. f is separable and need not be smooth; g is μ-strongly convex.
    An intercept adds the constraint Σw = 0, which gets a multiplier step after each epoch.

    Args:
        seed: of the random order.
        shrinking: whether an epoch leaves out the samples held at a bound of dom f*, and gives their
            updates to the samples that move most. Each epoch chooses afresh among all samples. With a
            non-smooth f and more rows than columns, the updates are then over-relaxed too.

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.Hinge(jnp.array([1.0, -1.0])), jg.Ridge(2.0), jnp.eye(2))
        >>> jg.solve(problem, jg.SDCA()).params.round(3).tolist()
        [0.5, -0.5]
    """

    static = ("shrinking", "interval")
    centres = True
    rows: Columns
    recovery: PrimalRecovery
    lengths: Array

    def __init__(self, *, seed: int = 0, shrinking: bool = True):
        self.seed = sampling.as_seed(seed)
        self.shrinking = shrinking

    def prepare(self, model: Model, x: Array) -> Self:
        f = model.f
        has_terms = Blockwise.of(f).scalars() is not None
        self.require(has_terms, "a separable f, with a prox for each term", "Use the default solver.")
        if f.smooth:
            remedy = "Use the default solver."
        else:
            remedy = "Add a small Ridge term to g, or use a smooth loss."
        self.require(has_primal_recovery(model.g), "a strongly convex g, such as Ridge or ElasticNet", remedy)
        self.require_prox(model)
        rows = pack(model.A, transposed=True)
        if isinstance(rows, Compressed) and f.as_piecewise() is not None:
            rows = rows.replace(unroll=unroll())
        has_flat_dual = not f.smooth and model.A.shape[0] > model.A.shape[1]
        factor = _OVERRELAXATION if self.shrinking and has_flat_dual else 1.0
        recovery, lengths = _geometry(model, rows, factor)
        if f.closed_form:
            interval = int(np.clip(2e8 // model.A.stored, 10, 200))
        else:
            interval = self.interval
        return self.replace(rows=rows, recovery=recovery, lengths=lengths, interval=interval)

    def init(self, model: Model, x: Array, w: Array | None) -> State:
        if w is None:
            w = jnp.zeros(model.A.shape[0])
        # A short step lands in dom f*, which need not hold zero or the dual point of another problem.
        w = _ascend(model.f, w, self.rows.adjoint(x), 1e-12 * self.lengths)
        v = self.recovery.enter(model, -self.rows.apply(w), x)
        return self._state(model, w, jnp.zeros_like(w), v, x, jnp.int32(0))

    def step(self, model: Model, state: State) -> State:
        return one_by_one(SDCA._epoch)(self, model, state)

    def params(self, model: Model, state: State) -> Array:
        return self.recovery(state.v)

    def dual(self, model: Model, state: State) -> Array:
        return state.w

    def estimate(self, state: State) -> Array | None:
        return state.estimate

    def objective(self, state: State) -> Array:
        return state.objective

    def _state(self, model: Model, w: Array, move: Array, v: Array, centre: Array, epoch: Array) -> State:
        x = self.recovery(v)
        z = self.rows.adjoint(x)
        loss = model.f.value(z)
        estimate = None
        if model.f.closed_form:  # By the choice of x, g has no Fenchel-Young gap but along free coordinates.
            conjugate = Dualisable.of(model.f).conjugate(w)
            estimate = loss + conjugate - jnp.vdot(w, z) + jnp.sum(self.recovery.rho * (x - centre) ** 2)
        return State(w, move, v, centre, z, epoch, loss + model.g.value(x), estimate)

    def _epoch(self, model: Model, state: State) -> State:
        order, count = sampling.shuffled(self.seed, state.epoch, self._visits(model.f, state))
        centre, (prox, parameters) = self.recovery(state.v), _dual_prox(model.f)
        # The multiplier step: the centre of the free coordinates moves to their present values.
        v = state.v + self.recovery.rho * (centre - state.centre)

        def visit(k: Array, dual: Tracked) -> Tracked:
            w, v = dual
            i = at(order, k)
            z = self.rows.total(i, lambda a, read: a * read(self.recovery)(read(v)))
            new = prox(at(w, i), z, at(self.lengths, i), at(parameters, i))
            return commit(dual, i, new, lambda v, i, change: self.rows.add(v, i, -change))

        def updates() -> Tracked:
            return jax.lax.fori_loop(jnp.int32(0), count, visit, Tracked(state.w, v))

        is_unrolled = isinstance(self.rows, Compressed) and self.rows.unroll > 1
        w, v = native(updates) if is_unrolled else updates()
        # The running v gathers rounding errors, and for a general g it only bounds g*.
        stale = model.g.as_piecewise() is None or (state.epoch + 1) % _REFRESH == 0
        v = jax.lax.cond(stale, lambda: self.recovery.enter(model, -self.rows.apply(w), centre), lambda: v)
        return self._state(model, w, w - state.w, v, centre, state.epoch + 1)

    def _visits(self, f: Form, state: State) -> Array:
        """One update for each sample that would move, and the others in proportion to the moves.

        The slowest directions lie among a few similar rows, which keep moving when the rest have settled.
        """
        if not self.shrinking:
            return jnp.ones(len(state.w))
        ahead = _ascend(f, state.w, state.z, self.lengths) - state.w
        pace = jnp.where(ahead != 0, jnp.sqrt((ahead**2 + state.move**2) / self.lengths), 0)
        spare = jnp.sum(ahead == 0) - 1
        return (ahead != 0) + jnp.clip(finite(spare * pace / pace.sum()), 0, _MOST_VISITS)


@repeatable
def _geometry(model: Model, rows: Columns, factor: Array) -> tuple[PrimalRecovery, Array]:
    """The primal recovery, and each sample's step length σ times `factor`. An empty row gets a long one."""
    recovery = PrimalRecovery(model, _SHARE)
    curvatures = rows.squares(recovery.gain)
    curvatures = jnp.where(curvatures > 0, curvatures, 1e-3 * curvatures.mean() + 1e-12)
    return recovery, bounded(factor / curvatures)


def _dual_prox(f: Form) -> tuple[Callable[..., Array], PyTree]:
    """(w, z, σ, p) ↦ prox_{σf*}(w + σz), entry by entry, and the parameters p of all entries."""
    terms = Blockwise.of(f).scalars()
    assert terms is not None
    if f.closed_form and (conjugate := Blockwise.of(Dualisable.of(f).dual()).scalars()) is not None:
        return lambda w, z, s, p: conjugate.prox(w + s * z, s, p), conjugate.parameters
    return lambda w, z, s, p: w + s * (z - terms.prox(w / s + z, 1 / s, p)), terms.parameters  # By Moreau.


def _ascend(f: Form, w: Array, z: Array, step: Array) -> Array:
    prox, parameters = _dual_prox(f)
    return prox(w, z, step, parameters)
