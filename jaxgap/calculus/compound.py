"""What the forms that are made of forms share."""

from typing import ClassVar

from jaxgap.forms.form import TRAITS, Form
from jaxgap.forms.protocols import Blockwise, Certifiable, Curvature, DualDomain, Dualisable, Proximable
from jaxgap.status import Convexity


class Compound(Proximable, Certifiable, DualDomain, Curvature, Blockwise, Dualisable):
    """It takes on every protocol, and passes on what its members answer."""

    static: ClassVar[tuple[str, ...]] = TRAITS

    def members(self) -> list[Form]:
        raise NotImplementedError

    def missing_prox(self) -> str | None:
        return next(filter(None, (h.missing_prox() for h in self.members())), None)

    def route(self) -> str:
        return "; ".join(dict.fromkeys(h.route() for h in self.members()))

    def assumptions(self) -> list[str]:
        return [line for h in self.members() for line in h.assumptions()]

    def convexity(self) -> str:
        return Convexity.weakest(h.convexity() for h in self.members())


def has_cuts(h: Form) -> bool:
    """Whether each form that `h` is made of is `Certifiable`."""
    h = h.protocols_from
    if isinstance(h, Compound):
        return all(map(has_cuts, h.members()))
    return isinstance(h, Certifiable)
