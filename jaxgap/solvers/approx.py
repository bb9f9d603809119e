"""APPROX (Fercoq and Richtárik, 2015): accelerated coordinate descent with no full-vector work per update."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Blockwise, Curvature, Dualisable
from jaxgap.model import Model
from jaxgap.numerics.compilation import repeatable
from jaxgap.numerics.descent import bounded
from jaxgap.numerics.scalar import at, one_by_one, put
from jaxgap.numerics.tree import Array, select
from jaxgap.operators.columns import Columns
from jaxgap.operators.packed import pack
from jaxgap.solvers import sampling
from jaxgap.solvers.base import Solver
from jaxgap.solvers.coordinate_updates import coordinate_prox, derivative
from jaxgap.solvers.units import into_box

_DECAY = 0.2
"""The fall of the residual after which the momentum is dropped."""


class State(NamedTuple):
    """The published u and z, and θ before and after the last update."""

    u: Array
    z: Array
    theta: Array
    next_theta: Array
    epoch: Array
    residual: Array
    """At the last restart."""


class _Vectors(NamedTuple):
    u: Array
    z: Array
    Au: Array
    Az: Array


class _Progress(NamedTuple):
    vectors: _Vectors
    theta: Array
    next_theta: Array


class APPROX(Solver):
    """From θ = 1/n and u = 0, for a uniformly random j and the slope s = Aⱼᵀ∇f(A(θ²u + z)):

        t = prox_{γgⱼ}(zⱼ − γs) − zⱼ,  γ = 1/(nθ·L‖Aⱼ‖²);    zⱼ += t;    uⱼ −= (1 − nθ)/θ²·t;    x = θ²u + z,

    and then θ ← (√(θ⁴ + 4θ²) − θ²)/2. A step is an epoch of n updates, each of which costs as much as its
    column has nonzeros. f is separable and L-smooth with a known L, and g is separable. A problem with a
    non-smooth f and a strongly convex g, such as the SVM, is solved in form (B) and reported in its params.

    Args:
        seed: of the random coordinates.
        restart: whether to start afresh from x each time the proximal gradient has shrunk fivefold, which
            gives a linear rate under quadratic growth. Without it this is the published O(1/k²) method.

    Example:
        >>> import jaxgap as jg
        >>> problem = jg.Problem(jg.LeastSquares(jnp.array([3.0, -1.0])), jg.L1(0.5), jnp.eye(2))
        >>> jg.solve(problem, jg.APPROX()).params.round(3).tolist()
        [2.5, -0.5]
    """

    static = ("restart", "sign")
    centres = True
    f: Form
    g: Form
    A: Columns
    sign: int
    """1 in form (A), and −1 in form (B), whose operator is −Aᵀ."""
    curvatures: Array

    def __init__(self, *, seed: int = 0, restart: bool = True):
        self.seed = sampling.as_seed(seed)
        self.restart = restart

    def prepare(self, model: Model, x: Array) -> Self:
        f = model.f
        g = model.g
        dual = not model.f.smooth
        if dual:
            remedy = "Use SDCA or the default solver."
        else:
            remedy = "Use CoordinateDescent or the default solver."
        if dual:
            curved = g.strongly_convex and not g.free().dimension
            self.require(curved, "a smooth f, or a strongly convex g and no intercept", remedy)
            try:
                f, g = Dualisable.of(g).dual(), Dualisable.of(f).dual()
            except ValueError:
                self.require(False, "a smooth f, or exact conjugates of f and g", remedy)
        self.require_prox(model)
        is_separable = Blockwise.of(f).scalars() is not None and g.separable
        self.require(is_separable, "a separable f and a separable g", remedy)
        self.require(Curvature.of(f).smoothness() is not None, "an f of known smoothness", remedy)
        A = pack(model.A, transposed=dual)
        return self.replace(f=f, g=g, A=A, sign=-1 if dual else 1, curvatures=_curvatures(f, A))

    def init(self, model: Model, x: Array, w: Array | None) -> State:
        if self.sign < 0:
            x = self.g.prox(jnp.zeros(self.g.size) if w is None else w, jnp.asarray(1e-12))
        return self._fresh(x, jnp.int32(0), self._residual(x))

    def step(self, model: Model, state: State) -> State:
        return one_by_one(APPROX._epoch)(self, state)

    def params(self, model: Model, state: State) -> Array:
        x = self._point(state)
        return x if self.sign > 0 else self.f.gradient(-self.A.apply(x))

    def dual(self, model: Model, state: State) -> Array | None:
        return None if self.sign > 0 else self._point(state)

    def _point(self, state: State) -> Array:
        return into_box(self.g, state.theta**2 * state.u + state.z)

    def _fresh(self, x: Array, epoch: Array, residual: Array) -> State:
        theta = jnp.ones(()) / len(x)
        return State(jnp.zeros_like(x), x, theta, theta, epoch, residual)

    def _residual(self, x: Array) -> Array:
        """The length of a proximal gradient step, in the norm that the curvatures give."""
        slope = self.sign * self.A.adjoint(self.f.gradient(self.sign * self.A.apply(x)))
        step = bounded(1 / self.curvatures)
        return jnp.sqrt(jnp.sum(self.curvatures * (self.g.prox(x - step * slope, step) - x) ** 2))

    def _epoch(self, state: State) -> State:
        A, n, terms = self.A, len(state.z), Blockwise.of(self.f).scalars()
        assert terms is not None

        def visit(now: _Progress, j: Array) -> tuple[_Progress, None]:
            _, z, Au, Az = now.vectors
            theta = now.next_theta

            def term(a: Array, read: Callable) -> Array:
                image = self.sign * (theta**2 * read(Au) + read(Az))
                return a * derivative(terms, image, read(terms.parameters))

            old, step = at(z, j), bounded(1 / (n * theta * at(self.curvatures, j)))
            new = coordinate_prox(self.g, z, j)(old - step * self.sign * A.total(j, term), step)
            t = new - old
            lean = (n * theta - 1) / theta**2

            def move(v: _Vectors) -> _Vectors:
                leaning = put(v.u, j, at(v.u, j) + lean * t)
                return _Vectors(leaning, put(v.z, j, new), A.add(v.Au, j, lean * t), A.add(v.Az, j, t))

            vectors = jax.lax.cond(t != 0, move, lambda same: same, now.vectors)
            return _Progress(vectors, theta, theta * (jnp.sqrt(theta**2 + 4) - theta) / 2), None

        vectors = _Vectors(state.u, state.z, A.apply(state.u), A.apply(state.z))
        order = sampling.uniform(self.seed, state.epoch, n)
        end, _ = jax.lax.scan(visit, _Progress(vectors, state.theta, state.next_theta), order)
        state = State(
            end.vectors.u, end.vectors.z, end.theta, end.next_theta, state.epoch + 1, state.residual
        )
        if not self.restart:
            return state
        x = self._point(state)
        residual = self._residual(x)
        return select(residual <= _DECAY * state.residual, self._fresh(x, state.epoch, residual), state)


@repeatable
def _curvatures(f: Form, A: Columns) -> Array:
    return Curvature.of(f).smoothness() * A.squares(jnp.ones(A.shape[0]))
