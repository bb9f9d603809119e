"""Cuts of f that carry the slopes −Aᵀw which they ask of g.

Multiplying the box of a hull by Aᵀ can widen it many times, if A is a function. Here each cut is multiplied
by itself, and the products are mixed along with the cuts.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.normwise_error import Rounded
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array
from jaxgap.proof.cuts import Aim, cut_at
from jaxgap.proof.fenchel.hull import Cuts
from jaxgap.proof.protocols import Convex, Cut, Map


class Pulled(NamedTuple):
    """A cut of f, and the `slopes` −Aᵀw of the same true slope w."""

    cut: Cut
    slopes: Rounded


def pulled(f: Convex, A: Map, aim: Aim) -> Pulled:
    """Returns the cut at `aim`. It is admissible if g has no free direction."""
    cut = cut_at(f, aim)
    (value, error), radius = A.adjoint_in_norm(cut.slope)
    return Pulled(cut, Rounded(Inexact(-value, error), jnp.zeros(()) if radius is None else radius))


class PulledCuts(Cuts):
    """Each slope is one box: w, then −Aᵀw, and last a zero whose error is the radius of the ball around that.

    The product is linear in w, and a mix of balls is within the mix of their radii. So any mix of such boxes
    is again one.
    """

    def batch(self) -> int:
        """The errors of a function take longer to compile for a batch."""
        return 1

    def blank(self) -> Inexact:
        return Inexact.exact(jnp.zeros(sum(self.A.shape) + 1))

    def at(self, aim: Aim) -> tuple[Cut, Inexact]:
        (w, offset), (u, radius) = pulled(self.f, self.A, aim)
        slope = Inexact(jnp.hstack([w.value, u.value, 0]), jnp.hstack([w.error, u.error, radius]))
        return Cut(slope, offset), self._residual(u, radius)

    def _residual(self, u: Inexact, radius: Array) -> Inexact:
        """Nᵀ(s − u). By Cauchy-Schwarz a ball moves it by its radius times the length of each direction."""
        block = self.block
        along = block.along(u)
        lengths = jnp.ones(len(block.coordinates))
        if block.basis is not None:
            lengths = jnp.concatenate([lengths, rounding.norm(block.basis, axis=1) + block.tilt])
        error = (along.error + lengths * radius) * (1 + growth(4))
        return rounding.add(Inexact(-along.value, error), block.slope)


def parted(cut: Cut, rows: int) -> Pulled:
    """Returns the parts of a mix of `PulledCuts`, for an A with so many `rows`."""
    value, error = cut.slope
    w = Inexact(value[:rows], error[:rows])
    u = Inexact(value[rows:-1], error[rows:-1])
    return Pulled(Cut(w, cut.offset), Rounded(u, error[-1]))
