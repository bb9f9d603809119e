"""Coordinate descent, with the paper's Algorithm 1 among its options."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxgap.forms.protocols import Blockwise
from jaxgap.model import Model
from jaxgap.numerics import inputs
from jaxgap.numerics.compilation import repeatable
from jaxgap.numerics.scalar import at, one_by_one
from jaxgap.numerics.tree import Array
from jaxgap.operators.columns import Columns
from jaxgap.operators.packed import pack
from jaxgap.proof.conjugates.oracles import perturbed
from jaxgap.solvers import coordinate_updates as updates
from jaxgap.solvers import sampling
from jaxgap.solvers.base import Solver
from jaxgap.solvers.curvature import slope_and_curvature
from jaxgap.solvers.units import into_box
from jaxgap.solvers.working_set.penalties import Grouped, Tracked, commit

_ORDERS = ("shuffled", "cyclic", "uniform")


class Lag(NamedTuple):
    """Σₜ (x − xₜ) and Σₜ (w − wₜ) over the averaged iterates: how far the means lag, times their number."""

    x: Array
    w: Array


class State(NamedTuple):
    x: Array
    epoch: Array
    lag: Lag | None


class CoordinateDescent(Solver):
    """xⱼ ← prox_{gⱼ/h}(xⱼ − Aⱼᵀ∇f(Ax)/h), one coordinate after another. A step is an epoch of n updates.

    f is smooth, and g is separable or a group penalty, whose groups are updated as blocks. h is the curvature
    along the coordinate, raised until the move is safe, so f needs no smoothness constant. For a separable f
    of the registry an update costs as much as its column has nonzeros.

    The paper's Algorithm 1 is `CoordinateDescent(order="uniform", exact=True, average_from=T0)`.

    Args:
        seed: of the random order.
        order: "shuffled" for a new permutation in each epoch, "cyclic", or "uniform" for independent draws.
        exact: whether each update minimises D along its coordinate. For least squares it always does.
        average_from: T0, counted in single updates. After T > T0 updates the method then reports the mean of
            the iterates T0, ..., T − 1, and offers the mean of their dual points to the certificate. Unless
            f is quadratic, that mean costs a gradient of f for each update.

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -1.0])), jg.L1(0.5), jnp.eye(2))
        >>> jg.solve(problem, jg.CoordinateDescent()).params.round(3).tolist()
        [2.5, -0.5]
    """

    static = ("order", "exact")
    centres = True
    A: Columns
    parabolas: Array | None

    def __init__(
        self, *, seed: int = 0, order: str = "shuffled", exact: bool = False, average_from: int | None = None
    ):
        if order not in _ORDERS:
            raise ValueError(f"order must be one of {_ORDERS}, not {order!r}.")
        self.seed = sampling.as_seed(seed)
        self.order = order
        self.exact = exact
        if average_from is None:
            self.average_from = None
        else:
            self.average_from = inputs.non_negative(average_from, "average_from")

    def prepare(self, model: Model, x: Array) -> Self:
        super().prepare(model, x)
        groups = None if model.g.separable else Blockwise.of(model.g).group_norms()
        self.require(
            model.g.separable or groups is not None, "a separable g or a group penalty", "Use FISTA."
        )
        plain = not self.exact and self.average_from is None
        self.require(
            groups is None or plain, "a separable g for `exact` and `average_from`", "Leave them out."
        )
        A = pack(model.A)
        parabolas = _parabolas(model, A) if updates.is_parabolic(model.f) else None
        return self.replace(A=A, parabolas=parabolas)

    def init(self, model: Model, x: Array, w: Array | None) -> State:
        if self.average_from is None:
            lag = None
        else:
            lag = Lag(jnp.zeros_like(x), jnp.zeros(model.A.shape[0]))
        return State(x, jnp.int32(0), lag)

    def step(self, model: Model, state: State) -> State:
        return one_by_one(CoordinateDescent._epoch)(self, model, state)

    def params(self, model: Model, state: State) -> Array:
        if state.lag is None:
            return state.x
        return into_box(model.g, state.x - state.lag.x / self._averaged(state))

    def dual(self, model: Model, state: State) -> Array | None:
        if state.lag is None or model.f.quadratic:  # A linear gradient's mean is the gradient at the mean.
            return None
        return model.point(state.x).w - state.lag.w / self._averaged(state)

    def _epoch(self, model: Model, state: State) -> State:
        z = self.A.apply(state.x)
        if not model.f.closed_form:
            z = perturbed(z)
        least = _least_curvature(model, z) if self.parabolas is None else self.parabolas
        if not model.g.separable:
            g = Grouped(Blockwise.of(model.g).group_norms())  # type: ignore[arg-type]

            def update(point: Tracked, k: Array) -> tuple[Tracked, None]:
                return updates.update_block(model, self.A, g, point, k, least), None

            end, _ = jax.lax.scan(update, Tracked(state.x, z), self._order(state.epoch, g.blocks))
            return State(end.x, state.epoch + 1, None)

        order = self._order(state.epoch, len(state.x))
        if self.exact and self.parabolas is None:
            rule = updates.best_coordinate
        else:
            rule = updates.next_coordinate

        def visit(point: Tracked, j: Array) -> tuple[Tracked, Array]:
            new = rule(model, self.A, *point, j, at(least, j))
            move = new - at(point.x, j)
            return commit(point, j, new, self.A.add), None if state.lag is None else move

        end, moves = jax.lax.scan(visit, Tracked(state.x, z), order)
        return State(end.x, state.epoch + 1, state.lag and self._lagged(model, state, z, order, moves))

    def _order(self, epoch: Array, size: int) -> Array:
        if self.order == "cyclic":
            return jnp.arange(size, dtype=jnp.int32)
        if self.order == "uniform":
            return sampling.uniform(self.seed, epoch, size)
        return sampling.shuffled(self.seed, epoch, jnp.ones(size))[0]

    def _averaged(self, state: State) -> Array:
        """T − T0, or 1 while that is not positive and the lag is zero."""
        return jnp.maximum(state.epoch.astype(float) * len(state.x) - self.average_from, 1)

    def _lagged(self, model: Model, state: State, z: Array, order: Array, moves: Array) -> Lag:
        """Update t is missing from the t − T0 averaged iterates before it."""
        assert state.lag is not None
        t = state.epoch.astype(float) * len(order) + jnp.arange(1.0, len(order) + 1)
        missed = jnp.maximum(t - self.average_from, 0)
        x = state.lag.x.at[order].add(missed * moves)
        if model.f.quadratic:
            return Lag(x, state.lag.w)

        def replay(now: _Replay, update: tuple[Array, Array, Array]) -> tuple[_Replay, None]:
            j, move, count = update
            z = self.A.add(now.z, j, move)
            w = model.f.gradient(z)
            return _Replay(z, w, now.lag + count * (w - now.w)), None

        start = _Replay(z, model.f.gradient(z), state.lag.w)
        return Lag(x, jax.lax.scan(replay, start, (order, moves, missed))[0].lag)


class _Replay(NamedTuple):
    z: Array
    w: Array
    lag: Array


@repeatable
def _parabolas(model: Model, A: Columns) -> Array:
    """The curvature of a separable quadratic f along each column."""
    return A.squares(slope_and_curvature(model.f, jnp.ones(A.shape[0]))[1])


def _least_curvature(model: Model, z: Array) -> Array:
    """Where f is flat, as Huber's loss is far out, this keeps a trial within a large multiple of z."""
    return 1e-6 * model.A.norms() ** 2 * jnp.abs(model.f.gradient(z)).max() / (1 + jnp.abs(z).max())
