"""optax transformations: a certificate in any chain, and the prox that optax lacks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.calls import start
from jaxgap.calls.certify import certifiers
from jaxgap.certificates.bound import Certifier, examine
from jaxgap.model import Model
from jaxgap.numerics import inputs
from jaxgap.numerics.compilation import repeatable
from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array, PyTree, constant, is_staging
from jaxgap.problem import Problem, check_problem
from jaxgap.proof.gap import verdict
from jaxgap.solvers.adapters import ProximalStepState
from jaxgap.status import Status


class TrackGapState(NamedTuple):
    """Read the fields with `optax.tree.get(state, name)`.

    Attributes:
        gap: the gap of the params after this update; +inf on a skipped step.
        lower_bound: the best so far.
        last_gap: the gap at the last certified step.
        last_step: that step's number; the first update is step 1.
        gap_status: the `Status` of that certificate.
        steps_seen: the number of updates.
    """

    gap: Array
    lower_bound: Array
    last_gap: Array
    last_step: Array
    gap_status: Array
    steps_seen: Array


def _require(params: PyTree, name: str) -> None:
    if params is None:
        raise ValueError(f"{name} needs the params: call optimizer.update(grads, state, params).")


def _ravel(problem: Problem, params: PyTree, name: str = "params") -> Array:
    """`problem.ravel`, with or without a box around each leaf: flax takes its boxes off for an optimiser."""
    example = problem.model.layout.example()
    given, wanted = (jax.tree.leaves_with_path(tree) for tree in (params, example))
    same_places = len(given) == len(wanted) and all(
        a[: len(b)] == b[: len(a)] for (a, _), (b, _) in zip(given, wanted, strict=True)
    )
    if same_places:
        params = problem.model.layout.structure.unflatten(leaf for _, leaf in given)
    return problem.ravel(params, name)


def _shaped_like(problem: Problem, x: Array, params: PyTree) -> PyTree:
    """The inverse of `_ravel`, in the structure, the shapes and the dtypes of `params`."""

    def restored(new: Array, old: Array) -> Array:
        is_transposed = new.ndim == 2 and new.shape != old.shape == new.shape[::-1]
        return (new.T if is_transposed else new.reshape(old.shape)).astype(old.dtype)

    leaves, structure = jax.tree.flatten(params)
    return jax.tree.unflatten(
        structure, map(restored, jax.tree.leaves(problem.model.layout.unravel(x)), leaves)
    )


@own_rules
def track_gap(problem: Problem, every: int = 1) -> Any:
    """A transformation that certifies the updated params at every `every`-th step. Put it last in a chain.

    The updates pass through unchanged, and the gap is that of the whole problem even when the gradients
    come from minibatches. See `TrackGapState` for what it records.

    Example:
        >>> import optax, jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -1.0])), jg.Ridge(1.0), jnp.eye(2))
        >>> optimizer, x = optax.chain(optax.sgd(0.5), jg.track_gap(problem)), jnp.zeros(2)
        >>> updates, state = optimizer.update(jax.grad(problem.objective)(x), optimizer.init(x), x)
        >>> bool(optax.tree.get(state, "gap") < 1e-12)
        True
    """
    import optax  # Slow to import, and only its users need it.

    every = start.count(every, "every", 1)
    model, prepared = certifiers(check_problem(problem))
    model = constant(model)

    @own_rules
    def init(params: PyTree) -> TrackGapState:
        _ravel(problem, params)
        inf, count = jnp.full((), jnp.inf, float), jnp.zeros((), jnp.int32)
        return TrackGapState(inf, -inf, inf + 0, count, count + Status.NO_BOUND, count + 0)

    @own_rules
    def update(updates: PyTree, state: TrackGapState, params: PyTree = None, **_: Any) -> tuple:
        _require(params, "track_gap")
        x = constant(_ravel(problem, optax.apply_updates(params, updates)))
        if is_staging():  # A skipped step then prepares nothing.
            return updates, _tracked(model, prepared, state, x, every)
        return updates, _track(model, prepared(x), state, x, every)

    return optax.GradientTransformationExtraArgs(init, update)


@repeatable
def _track(model: Model, certifier: Certifier, *others: Any) -> TrackGapState:
    return _tracked(model, lambda _: certifier, *others)


def _tracked(
    model: Model, prepared: Callable[[Array], Certifier], state: TrackGapState, x: Array, every: Array
) -> TrackGapState:
    step = state.steps_seen + 1

    def certified() -> TrackGapState:
        # A contradiction withdraws the claim for the rest of the run.
        findings = examine(model, prepared(x), x).unless(state.gap_status == Status.CONTRADICTED)
        best = findings.bound._replace(value=jnp.maximum(findings.bound.value, state.lower_bound))
        lower_bound, gap, code = verdict(findings, best)
        lower_bound = jnp.where(
            code == Status.CONTRADICTED, -jnp.inf, jnp.maximum(lower_bound, state.lower_bound)
        )
        return TrackGapState(gap, lower_bound, gap, step, code, step)

    def skipped() -> TrackGapState:
        return state._replace(gap=jnp.full_like(state.gap, jnp.inf), steps_seen=step)

    return jax.lax.cond(step % every == 0, certified, skipped)


@own_rules
def proximal_step(problem: Problem, learning_rate: Any) -> Any:
    """A transformation that turns a gradient step on f(Ax) into x⁺ = prox_{γg}(x + update).

    It is right only after plain `optax.sgd` at the same rate or schedule γ, fed with gradients of the loss
    without g. After Adam or momentum the fixed point solves another problem.

    Example:
        >>> import optax, jaxgap as jg
        >>> y, x = jnp.array([3.0, -0.25]), jnp.zeros(2)
        >>> problem = jg.Problem(jg.LeastSquares(y), jg.L1(0.5), jnp.eye(2))
        >>> optimizer = optax.chain(optax.sgd(1.0), jg.proximal_step(problem, 1.0))
        >>> updates, _ = optimizer.update(x - y, optimizer.init(x), x)
        >>> optax.apply_updates(x, updates).tolist()
        [2.5, 0.0]
    """
    import optax

    g = check_problem(problem).whole_penalty()
    if (reason := g.missing_prox()) is not None:
        raise ValueError(reason)
    if not callable(learning_rate):
        learning_rate = optax.constant_schedule(inputs.non_negative(learning_rate, "learning_rate"))

    @own_rules
    def init(params: PyTree) -> ProximalStepState:
        return ProximalStepState(jnp.zeros((), jnp.int32), jnp.asarray(problem.output.size, jnp.int32))

    @own_rules
    def update(updates: PyTree, state: ProximalStepState, params: PyTree = None, **_: Any) -> tuple:
        _require(params, "proximal_step")
        rate = jnp.asarray(learning_rate(state.proximal_count), float)
        moved = _ravel(problem, params) + _ravel(problem, updates, "updates")
        goal = _shaped_like(problem, _prox(g, moved, rate), params)
        updates = jax.tree.map(jnp.subtract, goal, params)
        if g.constrained:
            landed = optax.apply_updates(params, updates)
            projected = _shaped_like(problem, _prox(g, _ravel(problem, landed), _NO_STEP), params)
            updates = jax.tree.map(_toward, updates, landed, goal, projected)
        return updates, state._replace(proximal_count=state.proximal_count + 1)

    return optax.GradientTransformationExtraArgs(init, update)


_NO_STEP = 1e-20  # A prox with next to no step is the projection onto the domain.
_prox = repeatable(lambda g, x, step: g.prox(x, step))


def _toward(update: Array, landed: Array, goal: Array, projected: Array) -> Array:
    """x + (p − x) can round to outside the domain; the next float after p − x then lands inside."""
    inward = jnp.where(projected > landed, jnp.inf, -jnp.inf).astype(update.dtype)
    correction = constant(jnp.nextafter(constant(update), inward) - update)
    return update + jnp.where((landed != goal) & (jnp.abs(projected - landed) > 0), correction, 0)
