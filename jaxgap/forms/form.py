"""`Form`: a closed convex function of a flat vector. What else it may offer is in `protocols`.

What is marked PROOF enters certificates, as is explained there.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import numpy as np

from jaxgap import released
from jaxgap.numerics.tree import Array, Node
from jaxgap.proof.protocols import Free
from jaxgap.status import Convexity

TRAITS = ("smooth", "quadratic", "separable", "constrained", "exact_prox", "closed_form", "coercive",
          "bounded_below", "strongly_convex")  # fmt: skip


class Form(released.OldTraits, Node):
    """A closed convex function h on vectors of length `size`.

    The traits are structure. They are class attributes, properties, or attributes named in `static`.
    """

    static: ClassVar[tuple[str, ...]] = ("size",)
    released_names = released.FORM_METHODS
    size: int

    smooth: bool = False
    """h is differentiable wherever it is finite, and its domain is open."""
    quadratic: bool = False
    """h is smooth with a constant Hessian."""
    separable: bool = False
    """h is a sum of functions of one coordinate each. `prox` then takes a step for each coordinate."""
    constrained: bool = False
    """h may be +inf somewhere. `value` widens a closed domain by at most `rounding.feasibility_tolerance`."""
    exact_prox: bool = False
    """`prox` is right to rounding, and not the result of an inner solver."""
    closed_form: bool = False
    """`cut` and `tighten` cost about as much as `value`, and are tight."""
    coercive: bool = True
    """Zero is in the relative interior of dom h*: h grows in every direction that is not free."""
    bounded_below: bool = False
    """`cut` of a zero slope has exactly that slope, and a finite offset."""
    strongly_convex: bool = False
    """h has curvature at least some μ > 0 in every coordinate that is not free, and there is one."""
    shift_invariant: int = 0
    """If positive, h ignores a shift of each row of this many entries: its slopes sum to zero there."""

    @property
    def protocols_from(self) -> "Form":
        """The form that keeps the protocols for h."""
        return self

    def value(self, x: Array) -> Array:
        raise NotImplementedError

    def formula(self, x: Array) -> Array:
        """PROOF. h(x) for the general route: as a textbook writes it, with no tolerances."""
        return self.value(x)

    def gradient(self, x: Array) -> Array:
        """PROOF. A subgradient, finite wherever h has one. For a smooth h its derivative is the Hessian."""
        return jax.grad(self.value)(x)

    def prox(self, x: Array, step: Array) -> Array:
        """argmin h(p) + ‖p − x‖²/(2·step), with derivatives in `x`, `step` and the leaves in both modes."""
        raise ValueError(f"The function has no prox: {self.missing_prox()}")

    def missing_prox(self) -> str | None:
        """Where h has no prox at all: the reason and the remedy."""
        return f"{self.describe()} is not `Proximable`. Give its form a prox, or use jaxgap.InteriorPoint()."

    def free(self) -> Free:
        """PROOF. The directions along which h is affine."""
        return Free(np.zeros(0, int))

    def with_evidence(self) -> "Form":
        """Returns h with the dear evidence that a bound on its conjugate needs, or itself if it lacks none.

        Building a form takes linear time, so a large factorisation waits for this call. The result may know
        more `free` directions, and have other traits.
        """
        return self

    def as_piecewise(self) -> Any:
        """h as a `PiecewiseQuadratic`, or None where it is not one. PROOF, for screening and minorants."""
        return None

    def describe(self, x: str = "x") -> str:
        """The formula, such as 0.1·‖x‖₁, with `x` as the argument's name."""
        raise NotImplementedError

    def route(self) -> str:
        """Where the prox and the conjugate come from."""
        if not self.exact_prox:
            return "known by its formula"
        return "prox and conjugate in closed form"

    def assumptions(self) -> list[str]:
        """What a certificate takes on trust from the user."""
        return []

    def convexity(self) -> str:
        """A word of `Convexity`. The closed forms here are convex; nothing has looked at a user's own."""
        is_closed_form = type(self).__module__.startswith("jaxgap.")
        return Convexity.PROVED if is_closed_form else Convexity.UNPROVED


def inherited(forms: Sequence[Form]) -> dict[str, bool]:
    """The traits of a sum of these forms, on coordinates of their own."""
    traits = {trait: all(getattr(h, trait) for h in forms) for trait in TRAITS}
    return traits | {"constrained": any(h.constrained for h in forms)}
