"""`Atom`: a step of a graph that is not linear, read as a known function of earlier values."""

from collections.abc import Sequence
from typing import ClassVar, Protocol, Self

from jaxgap.atoms.builder import Builder
from jaxgap.atoms.powers import Norms
from jaxgap.graph.jets import Jet
from jaxgap.graph.linear import Share
from jaxgap.graph.values import Value
from jaxgap.numerics.matrix import Matrix


class JetOf(Protocol):
    def __call__(self, value: Value, affine: Sequence[Value] = ()) -> Jet:
        """The jet of an earlier value; as a function of the values `affine`, if any are given."""


def has_convex_square(value: Value, jet_of: JetOf) -> bool:
    """Whether that follows by composition: a square rises only with a term that is not negative."""
    if value.degree <= 1:
        return True
    if value.kind == "move" and all(v.is_float or not v.degree for v in value.inputs):
        # A stack may hold affine entries of either sign beside curved ones.
        return all(has_convex_square(source, jet_of) for source in value.inputs)
    jet = jet_of(value)
    return bool((jet.is_convex and jet.value.low >= 0) or (jet.is_concave and jet.value.high <= 0))


class Context(Protocol):
    """What the reader knows of the values before the one that is being matched."""

    prefers_autodiff: bool
    """Whether a function that autodiff could take is to get no cones."""
    conic: set[Value]
    """The values that are affine in the params and in epigraph variables."""
    atoms: dict[Value, "Atom"]

    def is_argument(self, value: Value) -> bool:
        """Whether a smooth function may take `value` as it is."""

    def only_spells_a_curve(self, kink: Value) -> bool:
        """Whether a kink is part of a formula for a smooth function, as in Huber's loss."""


class Atom:
    """The `value`, as a known function. The choice of atom affects how tight a bound is, never its truth."""

    names: ClassVar[tuple[str, ...]] = ()
    """The primitives in which its formula may end."""
    ends_linearly: ClassVar[bool] = False
    """Whether that last step is linear in its operands, as the sum of an inner product is."""
    rank: ClassVar[int] = 1
    """Of two atoms that match a value, that of the lower rank is taken."""
    is_polyhedral: bool = False
    """Whether it is affine in epigraph variables if its operands are."""
    is_epigraph: bool = False
    """Whether it is affine in epigraph variables in any case."""
    is_smooth: bool = False
    """Whether autodiff can take it wherever it is defined."""
    has_apex: ClassVar[bool] = False
    """Whether it is taken to mean a domain, at whose edge its gradient fails."""

    def __init__(self, value: Value):
        self.value = value

    @classmethod
    def match(cls, value: Value, context: Context) -> Self | None:
        """The atom, if `value` is this function."""
        return cls(value)

    def curvature(self, jet_of: JetOf) -> Jet | None:
        """Its jet, from the jets of earlier values; None leaves it to the chain rule."""
        return None

    def composes(self, jet_of: JetOf) -> bool:
        """Whether it rises or falls with each curved operand, in so far as its cones do not check that."""
        return True

    def cones(self, builder: Builder) -> Matrix | None:
        """Its rows, with the cones that bound their new columns; None leaves it to autodiff."""
        return None

    def form(self, share: Share) -> Norms | None:
        """A share of it in a scalar, as a closed form for the specialised methods."""
        return None
