"""What the forms of users' programs share: their convexity is proved, or else it is assumed."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Certifiable, Dualisable
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.tree import Array, PyTree
from jaxgap.status import Convexity


class Oracle(Certifiable, Dualisable):
    """A function known by a program."""

    static: ClassVar[tuple[str, ...]] = ("proved",)
    proved: bool = False
    """Whether the structure of the program shows that it is convex."""

    @property
    def has_rules(self) -> bool:
        """Whether its derivatives rest on rules that the user wrote."""
        return any(
            program.code.names() & {"custom", "custom_untraced"} for program in nodes_of(self, Program)
        )

    @property
    def is_on_trust(self) -> bool:
        """Whether a tangent of it might cross it, so that each certificate must look."""
        return self.has_rules or not self.proved

    def conjugate(self, u: Array) -> Array:
        """The offset of a cut whose slope reaches `u` but for rounding; +inf if none is found."""
        slope, offset = self.cut(u, jnp.zeros_like(u))
        reached = jnp.abs(slope.value - u) <= 16 * slope.error + eps() ** 0.75 * jnp.abs(u).max()
        return jnp.where(reached.all(), offset, jnp.inf)

    def method(self) -> str:
        """Where the prox and the conjugate come from."""
        raise NotImplementedError

    def route(self) -> str:
        return f"{self.method()}; convexity {self.convexity()}"

    def convexity(self) -> str:
        return Convexity.PROVED if self.proved else Convexity.PROBED

    def assumptions(self) -> list[str]:
        if self.proved:
            lines = []
        else:
            lines = [f"{self.describe('t')} is convex (convexity assumed after probes)"]
        return lines + ["its derivative rules are right (probed at each certificate)"] * self.has_rules


def nodes_of(tree: PyTree, kind: Any) -> list[Any]:
    """The outermost nodes of `tree` that are of a class, or of one of a tuple of classes."""
    return [node for node in jax.tree.leaves(tree, lambda n: isinstance(n, kind)) if isinstance(node, kind)]


def oracles(form: Form) -> list[Oracle]:
    """The oracles that a form is made of."""
    return nodes_of(form, Oracle)
