"""A function that has no reading and no prox: only its tangents are known."""

import jax
import jax.numpy as jnp

from jaxgap.blackbox.oracle import Oracle
from jaxgap.numerics.program import Program
from jaxgap.numerics.tree import Array
from jaxgap.proof.conjugates.oracles import by_autodiff, perturbed
from jaxgap.proof.protocols import Cut


class SubgradientOracle(Oracle):
    """h(x) = `program(x)`; `obstacle` says what could not be read. Unless `trusted`, h may not be convex."""

    static = ("obstacle", "trusted")

    def __init__(
        self, program: Program, size: int, obstacle: str, *, trusted: bool = True, proved: bool = False
    ):
        self.program = program
        self.size = size
        self.obstacle = obstacle
        self.trusted = trusted
        self.proved = proved

    def value(self, x: Array) -> Array:
        return self.program(x)

    def gradient(self, x: Array) -> Array:
        return jax.grad(self.value)(perturbed(x))

    def missing_prox(self) -> str:
        return (
            f"no prox can be read from {self.obstacle}. Supply one with "
            "jaxgap.Custom(fn, prox=lambda x, step: ...), which returns argmin fn(p) + ‖p − x‖²/(2·step)."
        )

    def cut(self, u: Array, x: Array) -> Cut:
        # A convex function is differentiable almost everywhere; the tangent is charged for a kink nearby.
        slope, offset = by_autodiff(self.value, jax.lax.stop_gradient(x))
        return Cut(slope, jnp.where(self.trusted, offset, jnp.inf))

    def describe(self, x: str = "x") -> str:
        return f"an unread function of {x} ({self.obstacle})"

    def method(self) -> str:
        return "no prox and no conjugate; tangents by autodiff"
