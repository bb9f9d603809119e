"""Other libraries' optimisers under the shared loop."""

import inspect
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxgap.model import Model
from jaxgap.numerics.tree import Array, PyTree
from jaxgap.solvers.base import Solver


class State(NamedTuple):
    x: Array
    inner: PyTree


class ProximalStepState(NamedTuple):
    """The state of `proximal_step`, by which `FromOptax` knows to leave g out of the gradient."""

    proximal_count: Array
    loss_rows: Array


def _like(new: PyTree, old: PyTree) -> PyTree:
    """`new` in the dtypes of `old`, which a loop's carry must keep."""
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, old)


def _accepted(update: Any, extras: dict[str, Any]) -> dict[str, Any]:
    """The `extras` that `update` takes. Its optimiser's class does not tell: `MultiSteps` passes them on."""
    parameters = inspect.signature(update).parameters
    takes_any = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())
    return {name: extra for name, extra in extras.items() if takes_any or name in parameters}


class FromOptax(Solver):
    """Runs an optax optimiser on the full objective, with L-BFGS's `value`, `grad` and `value_fn` supplied.

    It gets a subgradient of f(Ax) + g(x), and its iterates are projected onto g's constraints. If its chain
    has `proximal_step`, it gets the gradient of f(Ax) alone.

    Example:
        >>> import optax, jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -1.0])), jg.Ridge(1.0), jnp.eye(2))
        >>> jg.solve(problem, jg.FromOptax(optax.lbfgs())).params.round(3).tolist()
        [1.5, -0.5]
    """

    static = ("optimizer",)

    def __init__(self, optimizer: Any):
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(
                f"optimizer must be an optax optimiser such as optax.adam(0.01), not {optimizer!r}."
            )
        self.optimizer = optimizer

    def prepare(self, model: Model, x: Array) -> Self:
        return self

    def init(self, model: Model, x: Array, w: Array | None) -> State:
        inner = self.optimizer.init(model.layout.unravel(x))
        return State(x, _like(inner, inner))

    def step(self, model: Model, state: State) -> State:
        import optax  # Slow to import, and only its users need it.

        layout, point = model.layout, model.point(state.x)

        def is_proximal(node: Any) -> bool:
            return isinstance(node, ProximalStepState)

        proximal = next(filter(is_proximal, jax.tree.leaves(state.inner, is_proximal)), None)
        if proximal is None:
            slope = model.A.adjoint(point.w) + model.g.gradient(state.x)
        else:
            slope = model.A.adjoint(jnp.where(jnp.arange(len(point.w)) < proximal.loss_rows, point.w, 0))
        params, grads = layout.unravel(state.x), layout.unravel(slope)
        extras = {
            "value": point.value + model.g.value(state.x),
            "grad": grads,
            "value_fn": lambda params: model.objective(layout.ravel(params)),
        }
        update = self.optimizer.update
        updates, inner = update(grads, state.inner, params, **_accepted(update, extras))
        x = layout.ravel(optax.apply_updates(params, updates))
        return State(model.feasible(x), _like(inner, state.inner))


class FromJaxopt(Solver):
    """Runs a jaxopt solver, which brings its own objective: the gap is always that of the `Problem`.

    Args:
        solver: a jaxopt `ProximalGradient`, `BlockCoordinateDescent`, `ProjectedGradient`, or `LBFGS`.
        *args: what its `run` takes after the params.
        **kwargs: likewise.
    """

    static = ("solver", "places")

    def __init__(self, solver: Any, *args: Any, **kwargs: Any):
        if not (hasattr(solver, "init_state") and hasattr(solver, "update")):
            raise TypeError(
                f"solver must be an iterative jaxopt solver such as jaxopt.LBFGS, not {solver!r}."
            )
        leaves, structure = jax.tree.flatten((args, kwargs))

        def is_number(leaf: Any) -> bool:
            return hasattr(leaf, "dtype") or isinstance(leaf, float)

        self.solver = solver
        self.places = (structure, tuple(None if is_number(leaf) else leaf for leaf in leaves))
        self.numbers = [leaf for leaf in leaves if is_number(leaf)]

    def _call(self, method: Any, *first: Any) -> Any:
        numbers = iter(self.numbers)
        structure, others = self.places
        args, kwargs = jax.tree.unflatten(structure, [next(numbers) if o is None else o for o in others])
        return method(*first, *args, **kwargs)

    def prepare(self, model: Model, x: Array) -> Self:
        return self

    def init(self, model: Model, x: Array, w: Array | None) -> State:
        inner = self._call(self.solver.init_state, model.layout.unravel(x))
        return State(x, _like(inner, inner))

    def step(self, model: Model, state: State) -> State:
        params, inner = self._call(self.solver.update, model.layout.unravel(state.x), state.inner)
        return State(model.layout.ravel(params), _like(inner, state.inner))
