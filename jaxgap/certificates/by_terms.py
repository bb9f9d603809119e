"""The bound from a slope for each term of f(Ax) + Σᵢ hᵢ(Mᵢx), such as a primal-dual method has.

The slopes leave a residual Aᵀw + ΣMᵢᵀqᵢ, which some term must take exactly. In denoising f can, as it stands.
Otherwise the right inverse of g shares it out, and a mix with an anchor brings each slope into its domain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgap.calculus.composite import Composite
from jaxgap.certificates import redundancy
from jaxgap.certificates.search.admissible import by_hull
from jaxgap.certificates.search.anchor import mixing_weight
from jaxgap.certificates.search.free import FreeColumns, free_columns
from jaxgap.forms.protocols import Certifiable
from jaxgap.model import Model
from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Array
from jaxgap.operators import Identity, Operator
from jaxgap.proof import objective
from jaxgap.proof.cuts import Aim
from jaxgap.proof.fenchel import bound
from jaxgap.proof.fenchel.findings import Mix, findings, image_of
from jaxgap.proof.fenchel.pulled import Pulled, PulledCuts, parted, pulled
from jaxgap.proof.gap import Findings
from jaxgap.proof.protocols import Cut
from jaxgap.status import Status


class TermSlopes(NamedTuple):
    """Where to cut f, and a slope for each term of g. In denoising there is no `aim`.

    Each array has a first axis, with a row for each dual point. The first is the one near the optimum. A
    second is the anchor, well inside the domains of the conjugates; without it the anchor is zero.
    """

    aim: Aim | None
    slopes: list[Array]


class ByTerms(NamedTuple):
    """Stands in for a `Setup` where a method brings all the evidence. `duals` serve a point without any."""

    duals: TermSlopes | None = None


def is_denoising(model: Model) -> bool:
    """Whether A = I and f* is finite everywhere, so that f can take any residual."""
    f = model.f
    is_round = f.strongly_convex and f.smooth and f.closed_form and not f.free().dimension
    return is_round and isinstance(model.A, Identity)


def by_terms(model: Model, x: Array, duals: TermSlopes | None) -> Findings:
    """The findings at `x`. Without `duals`, g is cut whole in denoising, and otherwise little is proved."""
    if is_denoising(model):
        return _with_residual_to_f(model, x, duals)
    assert isinstance(model.g, Composite)
    if duals is None:
        slopes = [jnp.zeros((1, term.form.size)) for term in model.g.terms]
        duals = TermSlopes(Aim(model.A.apply(x)[None], jnp.zeros((1, model.f.size))), slopes)
    return _with_residual_to_g(model, model.g, x, duals)


def _with_residual_to_f(model: Model, x: Array, duals: TermSlopes | None) -> Findings:
    f, g = model.atoms()
    if duals is not None and isinstance(model.g, Composite):
        cut = model.g.cut_by_terms([rows[0] for rows in duals.slopes], x)
    else:
        cut = g.cut(-f.gradient(x), x)
    value = objective.total(f.value_with_error(x), g, model.A, cut.slope, x)
    floor = rounding.finite(jnp.vdot(cut.slope.error, jnp.abs(x))) + value.error
    return Findings(value, bound.by_cut_of_g(f, cut, x), floor, jnp.int32(Status.CERTIFIED), jnp.bool_(False))


def _with_residual_to_g(model: Model, g: Composite, x: Array, duals: TermSlopes) -> Findings:
    f, _ = model.atoms()
    block = free_columns(model)

    def dual_point(row: TermSlopes) -> bound.DualPoint:
        assert row.aim is not None
        cut, u = _admissible(f, model.A, block, row.aim)
        return bound.DualPoint(cut, u.box, g.split_by_terms(u, row.slopes, x))

    points = jax.lax.map(dual_point, duals)
    point = jax.tree.map(lambda rows: rows[0], points)
    if len(duals.slopes[0]) > 1:
        cut, _, split = jax.tree.map(lambda rows: rows[1], points)
    else:
        cut, split = _at_zero(model, g, x)
    anchor = bound.Anchor(cut, split, g.conjugate_bound(split, x))
    mix = Mix(point, mixing_weight(model, anchor, point, x))
    found = findings(f, g, model.A, image_of(model.A, x), anchor, [mix])
    # A direction that was left out as flat must be flat.
    return found._replace(bound=found.bound.unless(~redundancy.holds(model)))


def _admissible(f: Certifiable, A: Operator, block: FreeColumns | None, aim: Aim) -> Pulled:
    """A cut near `aim` with no residual along the `block`. A smooth f is cut at a point, and not a slope."""
    if f.smooth:
        aim = Aim(aim.point)
    if block is None:
        return pulled(f, A, aim)
    admissible, _ = by_hull(f, A, block, aim, PulledCuts)
    return parted(admissible.cut, f.size)


def _at_zero(model: Model, g: Composite, x: Array) -> tuple[Cut, bound.DualSplit]:
    """Slopes that are all zero leave no residual. They are slopes of terms that are bounded below."""
    f, _ = model.atoms()
    w = jnp.zeros(f.size)
    if f.bounded_below and g.bounded_below:
        offset = f.cut(w, w).offset
    else:
        offset = jnp.asarray(jnp.inf)
    return Cut(Inexact.exact(w), offset), g.split_of_zero(x)
