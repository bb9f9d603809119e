"""What a method gives to the shared loop, which alone certifies and stops."""

from typing import Any, Self

from jaxgap import released
from jaxgap.model import Model
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.tree import Array, Node, PyTree

State = Any
"""A pytree whose shapes and dtypes `step` keeps."""


class Solver(Node):
    """A method is `init` and `step`, two pure functions of a `Model`; the other hooks are optional."""

    released_names = released.SOLVER_METHODS
    interval: int = 10
    """The least number of steps between two certificates, unless `estimate` asks for one."""
    max_steps: int = 100_000
    """The default budget."""
    reusable: bool = False
    """Whether a path may keep what `prepare` and `resize` derive, because it does not depend on g's scale."""
    is_brief: bool = False
    """Whether a run mostly ends at its first certificate."""
    centres: bool = False
    """Whether `solve` may run the method on a model whose columns it has centred, and that lacks the parts
    that only a certificate reads. It is not inherited."""
    scales: bool = False
    """Likewise for columns scaled to one length, where g is separable."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        own = vars(cls)
        cls.centres = own.get("centres", False)
        cls.scales = own.get("scales", False)

    @property
    def is_seeded(self) -> bool:
        """Whether it takes a seed, which promises the same bits at each run."""
        return hasattr(self, "seed")

    def prepare(self, model: Model, x: Array) -> Self:
        """This solver with whatever it derives once from the model, such as another layout of `A`.

        Runs outside `jit` where the caller does, so it may look at concrete values and choose shapes.
        Raises `ValueError`, by `require`, for a model that the method can't handle.
        """
        self.require_smooth_loss(model)
        self.require_prox(model)
        return self

    def for_first_steps(self, model: Model) -> Self:
        """This prepared solver, or a quicker one that `is_approximate`. It is asked outside a trace alone."""
        return self

    @property
    def is_approximate(self) -> bool:
        """Whether it solves a nearby problem. The loop calls `resize` once certificates stop improving."""
        return False

    def init(self, model: Model, x: Array, w: Array | None) -> State:
        """The state at a feasible `x`; `w` is the dual point of an earlier result, if there is one."""
        raise NotImplementedError

    def step(self, model: Model, state: State) -> State:
        raise NotImplementedError

    def params(self, model: Model, state: State) -> Array:
        """The flat iterate to certify and return."""
        return state.x

    def dual(self, model: Model, state: State) -> Array | None:
        """A candidate for the dual point, from a method that has a better one than ∇f(Ax)."""
        return None

    def estimate(self, state: State) -> Array | None:
        """An unproved estimate of the gap. When it meets the tolerance, the loop certifies at once."""
        return None

    def objective(self, state: State) -> Array | None:
        """D at the iterate, where the state holds it; a relative tolerance for `estimate` then follows it."""
        return None

    def needs_resize(self, state: State) -> Array | None:
        """Whether the state wants other shapes. Outside a trace the loop then calls `resize`."""
        return None

    def resize(self, model: Model, state: State) -> tuple[Self, PyTree]:
        """The solver and the state with new shapes. Under a trace it is never called."""
        return self, state

    def with_fixed_shapes(self, model: Model) -> Self:
        """This prepared solver, for a run that will never call `resize`."""
        return self

    def require(self, holds: bool, what: str, remedy: str) -> None:
        if not holds:
            raise ValueError(f"{type(self).__name__} needs {what}. {remedy}")

    def require_smooth_loss(self, model: Model) -> None:
        self.require(
            model.f.smooth,
            "a smooth f",
            "Use the default solver, InteriorPoint or PrimalDual; or SDCA, with a strongly convex g.",
        )

    def require_prox(self, model: Model) -> None:
        if (reason := model.g.missing_prox()) is not None:
            raise ValueError(reason)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def handed_to(solver: Any, model: Model, x: Array, w: Array | None = None) -> tuple[Any, State]:
    """Returns what `resize` does where another prepared `solver` goes on from x."""
    return solver, _first_state(solver, model, x, w)


@compiled
def _first_state(solver: Solver, model: Model, x: Array, w: Array | None) -> State:
    return solver.init(model, x, w)
