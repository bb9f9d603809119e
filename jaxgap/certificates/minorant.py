"""A bound for a penalty that is weak beside the rounding of Aᵀw: a tiny λ, or a column of Unix times.

No box around −Aᵀw then fits in dom g*, or only after much shrinking. But any h ≤ g gives a lower bound, and
where h is affine the residual is cancelled exactly, as along any free direction.
"""

from collections.abc import Iterator

import numpy as np

from jaxgap.assembly import Design
from jaxgap.certificates.bound import examine
from jaxgap.certificates.redundancy import flat_directions
from jaxgap.certificates.search import weak_terms
from jaxgap.forms.form import Form
from jaxgap.forms.piecewise import PARTS, PiecewiseQuadratic
from jaxgap.forms.protocols import Certifiable
from jaxgap.model import Model
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.tree import Array, Layout
from jaxgap.proof.fenchel.weaker import infimum, straightened
from jaxgap.proof.gap import Bound


def by_minorant(model: Model, x: Array, w: Array, tolerance: float, enough: float) -> Bound | None:
    """A bound on min D for concrete arrays, or None where no minorant that is tight at `x` could help.

    The search ends at a bound that is `enough`.
    """
    best = None
    for weaker in _weaker_models(model, np.asarray(x), w, tolerance):
        # What the user wrote is compared with g, not h, in the certificate that this bound joins.
        bound = examine(weaker.replace(written=None), None, x, None if model.f.smooth else w).bound
        if best is None or float(bound.value) > float(best.value):
            best = bound
        if float(best.value) >= enough:
            break
    return best


def _weaker_models(model: Model, x: np.ndarray, w: Array, tolerance: float) -> Iterator[Model]:
    def frees_more(h: Form | None) -> bool:
        """More free directions than rows are dependent."""
        return h is not None and model.g.free().dimension < h.free().dimension < model.A.shape[0]

    if (g := model.g.as_piecewise()) is None:
        level = _constant(model.g, x, tolerance)
    else:
        if frees_more(h := _straightened(g, weak_terms.nearly_straight(g, model.A, x, w))):
            yield model.replace(g=h)
        level = _straightened(g, weak_terms.negligible(g, model.A, x, tolerance))
    if frees_more(level):
        # The columns that are now free may be dependent, as all the dummies of a category are.
        weaker = model.replace(g=level)
        rows, columns = map(Layout.array, model.A.shape)
        weaker.redundancy = flat_directions(Design(model.A, columns, rows), weaker)
        if weaker.redundancy is None or not weaker.redundancy.nearly:
            yield weaker


def _straightened(g: PiecewiseQuadratic, choice: weak_terms.Straightening) -> Form:
    parts = {name: np.asarray(getattr(g, name)) for name in PARTS}
    parts, errors = straightened(parts, g.error, choice.straight, choice.sign)
    return PiecewiseQuadratic(g.size, **parts, error=errors, roundings=g.roundings)


def _constant(g: Form, x: Array, tolerance: float) -> Form | None:
    """The infimum of g, if g(x) is within the tolerance of it."""
    if not (g.bounded_below and g.closed_form) or g.constrained:
        return None
    value, least = map(np.asarray, _value_and_infimum(g, x))
    if value - least < tolerance:
        return PiecewiseQuadratic(g.size, constant=least)
    return None


@compiled
def _value_and_infimum(g: Form, x: Array) -> tuple[Array, Array]:
    return g.value(x), infimum(Certifiable.of(g), x)
