"""A differentiable convex function known only as a program: its cuts come from autodiff."""

import jax
import jax.numpy as jnp

from jaxgap.blackbox.oracle import Oracle
from jaxgap.forms.protocols import Curvature, Proximable
from jaxgap.numerics import descent
from jaxgap.numerics.pieces import apart
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.tree import Array
from jaxgap.proof.conjugates.oracles import by_autodiff, perturbed
from jaxgap.proof.protocols import Cut

_INNER_STEPS = 2000
_SHORT = 100
"""In operations."""


class GradientOracle(Oracle, Proximable, Curvature):
    """h(x) = `program(x)`, which is convex and differentiable."""

    static = ("separable", "quadratic", "has_cones", "has_apex", "has_edge")
    has_cones = False
    """Whether it only seems smooth: it has kinks or constraints that were left to autodiff."""
    has_apex = False
    """Whether it has a mean, a ratio, a determinant or an inverse. Gradients fail where those degenerate."""
    has_edge = False
    """Whether it takes a logarithm or a root of its own entries, whose slope is unbounded near their edge."""
    smooth = True
    exact_prox = False
    coercive = False

    def __init__(
        self,
        program: Program,
        size: int,
        *,
        separable: bool = False,
        quadratic: bool = False,
        proved: bool = False,
        smoothness: Array | None = None,
        strong_convexity: Array = 0.0,
    ):
        self.program = program
        self.size = size
        self.separable = separable
        self.quadratic = quadratic
        self.proved = proved
        self.lipschitz = smoothness
        self.modulus = strong_convexity

    @property
    def is_dear_to_copy(self) -> bool:
        """Whether a program that calls it is better run in pieces. XLA fuses a short entrywise formula."""
        return not self.separable or sum(1 for _ in self.program.code.walk()) > _SHORT

    @apart
    def value(self, x: Array) -> Array:
        return self.program(x)

    @apart
    def gradient(self, x: Array) -> Array:
        return jax.grad(self.program)(perturbed(x))

    @apart
    def value_with_error(self, x: Array) -> Inexact:
        return measured(self.program, Inexact.exact(x))

    def smoothness(self) -> Array | None:
        return self.lipschitz

    def strong_convexity(self) -> Array:
        return self.modulus

    @apart
    def tangent(self, x: Array) -> Cut:
        return by_autodiff(self.program, x)

    def _touching(self, u: Array, prox: descent.Prox, x: Array) -> Array:
        """Minimises h − ⟨u,·⟩, plus the function behind `prox`, from `x`."""

        def oracle(p: Array) -> tuple[Array, Array]:
            return (self.value(p) - jnp.vdot(u, p), self.gradient(p) - u)

        start = jnp.where(jnp.isfinite(self.value(x)), x, 0)
        return descent.minimise(oracle, prox, start, lambda _: jnp.bool_(False), _INNER_STEPS).x

    def cut(self, u: Array, x: Array) -> Cut:
        return self.tangent(self._touching(u, lambda p, _: p, x))

    def prox(self, x: Array, step: Array) -> Array:
        def solve(_: object, start: Array) -> Array:
            def pull(p: Array, rate: Array) -> Array:
                return (step * p + rate * x) / (step + rate)

            return self._touching(jnp.zeros_like(x), pull, start)

        def stationarity(p: Array) -> Array:
            return self.gradient(p) + (p - x) / step

        return jax.lax.custom_root(stationarity, x, solve, descent.solve_symmetric)

    def describe(self, x: str = "x") -> str:
        kind = "separable " * self.separable + ("quadratic" if self.quadratic else "smooth")
        return f"a {kind} function of {x}"

    def method(self) -> str:
        return "cuts by autodiff, prox by an inner smooth solver"
