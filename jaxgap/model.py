"""A problem in the form that certificates and solvers see."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgap import calculus
from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Certifiable
from jaxgap.numerics.descent import Point
from jaxgap.numerics.tree import Array, Fixed, Layout, Node
from jaxgap.operators import Identity, Operator, Stacked
from jaxgap.proof.fenchel.forest import Levels
from jaxgap.proof.protocols import Free
from jaxgap.reader.objective import WrittenObjective


class Redundancy(Node):
    """What was found out about the unpenalised columns when the problem was built.

    Attributes:
        spare: unpenalised coordinates that move with others along directions in which f(Ax) is flat.
        direction: a generic mix of those directions that rest on the entries of A, or None.
        shifts: whether some of them rest on f ignoring a common shift of its argument.
        nearly: whether some of them are flat only once their spare column is changed by a few ulps.
        levels: the remaining columns as a graph, where they are many and have that shape.
        shifted: sets of coordinates whose common shift the objective ignores, as written.
        is_tilted: whether the objective ignores some such shift only up to the rounding of its data.
        was_flat: whether those shifts were ignored before g was scaled.
    """

    static = ("spare", "shifts", "nearly", "shifted", "is_tilted")
    shifted: tuple[Fixed, ...] = ()
    is_tilted: bool = False
    was_flat: Array = True

    def __init__(self, spare: Array, *, shifts: bool = False):
        self.spare = Fixed(spare)
        self.shifts = shifts
        self.nearly = False
        self.direction: Array | None = None
        self.levels: Levels | None = None

    def without_spares(self, free: Free) -> Free:
        if not len(self.spare.array):
            return free
        return free._replace(coordinates=np.setdiff1d(free.coordinates, self.spare.array))


class Model(Node):
    """D(x) = f(Ax) + g(x) on flat vectors.

    An intercept is a column of `A` on which `g` does not depend. Smooth terms of the user's penalty that
    have no prox of their own are part of `f`, through further rows of `A`.

    Attributes:
        layout: how the user's params lie in `x`.
        radius: None, or the user's bound on the Euclidean norm of a minimiser.
        written: f and g as the user wrote them, where their forms are readings.
        redundancy: the flat directions and the structure of the unpenalised columns.
    """

    static = ("layout",)
    _setup: tuple[Any, bool] = (None, False)
    """What its certificates share, and whether a search from another point could not improve on that."""

    def __init__(
        self,
        f: Form,
        g: Form,
        A: Operator,
        layout: Layout | None = None,
        radius: Array | None = None,
    ):
        self.f = f
        self.g = g
        self.A = A
        self.radius = radius
        self.written: WrittenObjective | None = None
        self.redundancy: Redundancy | None = None
        self.layout = layout or Layout.array(A.shape[1])

    def assumptions(self) -> list[str]:
        """What a certificate takes for granted about the flat directions."""
        lines = []
        if self.redundancy is not None and self.redundancy.nearly:
            lines.append(
                "unpenalised columns of A that are dependent up to their last bits were taken as dependent: "
                "the bound is for a matrix within a few ulps of A"
            )
        if self.redundancy is not None and self.redundancy.is_tilted:
            lines.append(
                "the slope along a common shift of unpenalised params is zero up to rounding, "
                "as for targets that add up to 1, and was taken as zero: the bound leaves out that slope"
            )
        return lines

    def atoms(self) -> tuple[Certifiable, Certifiable]:
        """f and g, for the proof."""
        return Certifiable.of(self.f), Certifiable.of(self.g)

    def free(self) -> Free:
        """The free directions of g, less those whose residual is zero once the others' is."""
        if self.redundancy is None:
            return self.g.free()
        free = self.redundancy.without_spares(self.g.free())
        levels = self.levels()
        if levels is None:
            return free
        return free._replace(coordinates=levels.coordinates.array)

    def levels(self) -> Levels | None:
        """The graph of the free columns, unless g has changed since, as it does when it is scaled by zero."""
        if self.redundancy is None or (levels := self.redundancy.levels) is None:
            return None
        is_current = len(levels.coordinates.array) == self.redundancy.without_spares(self.g.free()).dimension
        return levels if is_current else None

    def objective(self, x: Array) -> Array:
        return self.f.value(self.A.apply(x)) + self.g.value(x)

    def oracle(self, z: Array) -> tuple[Array, Array]:
        """f(z) and ∇f(z)."""
        return self.f.value(z), self.f.gradient(z)

    def point(self, x: Array) -> Point:
        z = self.A.apply(x)
        return Point(x, z, *self.oracle(z))

    def feasible(self, x: Array) -> Array:
        """`x` itself where g is finite there, else a point of g's domain next to it."""
        if not self.g.constrained:
            return x
        return jnp.where(jnp.isfinite(self.g.value(x)), x, self.g.prox(x, jnp.asarray(1e-4)))


def assembled(loss: Form, penalty: Form, A: Operator, layout: Layout) -> Model:
    """The model of loss(Ax) + penalty(x). The smooth terms of the penalty that have no prox join the loss."""
    whole = with_free_tail(penalty, layout.size)
    smooth, rest = calculus.split_smooth(whole)
    if smooth is None:
        return Model(loss, whole, A, layout)
    return Model(calculus.side_by_side([loss, smooth]), rest, Stacked(A, Identity(layout.size)), layout)


def with_free_tail(penalty: Form, size: int) -> Form:
    """g on all the params. It ignores the intercept, which comes last."""
    if penalty.size == size:
        return penalty
    return calculus.selected(penalty, np.arange(penalty.size), size)
