"""Building forms from forms. Each rule simplifies, so that closed forms stay closed."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from jaxgap.calculus.blocks import Blocks
from jaxgap.calculus.composite import Composite
from jaxgap.calculus.terms import Term
from jaxgap.calculus.transformed import AffineTransformed
from jaxgap.forms import piecewise_rules
from jaxgap.forms.envelope import Envelope
from jaxgap.forms.form import Form
from jaxgap.forms.likelihoods import Weighted
from jaxgap.forms.multinomial import MultinomialLoss
from jaxgap.forms.norms import DualBall, Gauge
from jaxgap.forms.piecewise import BOUNDED, CURVED, HAS_KINK, PiecewiseQuadratic
from jaxgap.forms.separable import Conjugate
from jaxgap.forms.sets import UnitSimplex
from jaxgap.numerics.arithmetic import is_zero
from jaxgap.numerics.tree import Array, namespace, real
from jaxgap.operators import Identity, Operator, Stacked, maps


def _number(value: Array) -> Array:
    return namespace(value).asarray(value, real())


def scaled(c: Array, form: Form) -> Form:
    """c·h, for a scalar c ≥ 0. Constraints remain at c = 0."""
    c = _number(c)
    if isinstance(form, PiecewiseQuadratic):
        return piecewise_rules.scaled(c, form)
    if isinstance(form, DualBall | UnitSimplex):
        return form
    if is_zero(c) and not form.constrained:
        return PiecewiseQuadratic(form.size)
    if isinstance(form, Weighted | Envelope | Gauge | MultinomialLoss):
        return form.replace(weights=c * form.weights, roundings=form.roundings + 2)
    if isinstance(form, Conjugate) and isinstance(form.primal, PiecewiseQuadratic) and not is_zero(c):
        return form.replace(primal=piecewise_rules.perspective(c, form.primal))
    if isinstance(form, Blocks):
        return Blocks([scaled(c, part) for part in form.parts], [i.array for i in form.indices], form.size)
    if isinstance(form, Composite):
        terms = [term._replace(form=scaled(c, term.form)) for term in form.terms]
        if is_zero(c):
            return _sum(terms, form.size)
        return form.replace(terms=terms)
    if (
        isinstance(form, AffineTransformed)
        and form.factor is None
        and form.slope is None
        and is_zero(form.constant)
    ):
        return AffineTransformed(scaled(c, form.inner), shift=form.shift)
    return AffineTransformed(form, factor=c)


def shifted(form: Form, b: Array) -> Form:
    """h(x − b), for a scalar or a vector b."""
    if isinstance(form, PiecewiseQuadratic):
        return piecewise_rules.shifted(form, _number(b))
    if isinstance(form, Composite) and not form.exact_prox and all(t.map is None for t in form.terms):
        return summed([shifted(term.form, b) for term in form.terms])
    return AffineTransformed(form, shift=_number(b))


def selected(form: Form, index: np.ndarray, size: int) -> Form:
    """x ↦ h(x[index]), on vectors of length `size`."""
    index = np.asarray(index)
    if np.array_equal(index, np.arange(size)):
        return form
    if np.bincount(index).max() > 1:
        return composed(form, _selection(index, size))
    if isinstance(form, PiecewiseQuadratic):
        return piecewise_rules.selected(form, index, size)
    if isinstance(form, Blocks):
        return Blocks(form.parts, [index[own.array] for own in form.indices], size)
    return Blocks([form], [index], size)


def _selection(index: np.ndarray, size: int) -> Operator:
    rows = np.arange(len(index))
    return maps.as_map(
        scipy.sparse.coo_array((np.ones(len(index)), (rows, index)), (len(index), size)), "index"
    )


def composed(form: Form, M: Operator) -> Form:
    """x ↦ h(Mx)."""
    if isinstance(M, Identity):
        return form
    if (index := maps.selected_by(M)) is not None:
        return selected(form, index, M.shape[1])
    if isinstance(form, PiecewiseQuadratic) and form.symmetric and maps.is_differences(M):
        M = maps.Differences(M.shape[1])
    return Composite([term.after(M) for term in _terms(form)], M.shape[1])


def _terms(form: Form) -> list[Term]:
    """The terms of a sum, with those of the sums inside it."""
    if isinstance(form, Composite):
        return form.terms
    if not isinstance(form, Blocks):
        return [Term(form)]
    terms = []
    for part, index in zip(form.parts, form.indices, strict=True):
        for term in _terms(part):
            if term.map is None:
                terms.append(Term(selected(term.form, index.array, form.size)))
            else:
                terms.append(term.after(_selection(index.array, form.size)))
    return terms


def summed(forms: Sequence[Form]) -> Form:
    """The sum of forms of one size."""
    size = forms[0].size
    forms = _merged(forms)
    if len(forms) == 1:
        return forms[0]
    pieces = [piece for form in forms for piece in _pieces(form)]
    indices = [index for _, index in pieces]
    if all(map(len, indices)) and np.bincount(np.concatenate(indices)).max() == 1:
        return Blocks([part for part, _ in pieces], indices, size)
    return _sum([term for form in forms for term in _terms(form)], size)


def _pieces(form: Form) -> list[tuple[Form, np.ndarray]]:
    """`form` as forms on the coordinates that it depends on."""
    if isinstance(form, Blocks):
        return [(part, index.array) for part, index in zip(form.parts, form.indices, strict=True)]
    if isinstance(form, PiecewiseQuadratic) and form.affine is not None and form.bounded_below:
        index = np.delete(np.arange(form.size), form.free().coordinates)
        if len(index) and piecewise_rules.is_level(form):
            return [(piecewise_rules.restricted(form, index), index)]
    return [(form, np.arange(form.size))]


def _merged(forms: Sequence[Form]) -> list[Form]:
    """The forms, with the `PiecewiseQuadratic` among them added up where they can be, and zeros dropped."""
    kept: list[Form] = []
    for form in forms:
        if isinstance(form, PiecewiseQuadratic) and not form.has(
            "left", "right", "curvature", "lower", "upper", "constant"
        ):
            continue
        for i, other in enumerate(kept):
            if (
                isinstance(form, PiecewiseQuadratic)
                and isinstance(other, PiecewiseQuadratic)
                and (both := piecewise_rules.merged(other, form))
            ):
                kept[i] = both
                break
        else:
            kept.append(form)
    return kept or list(forms[:1])


def _sum(terms: Sequence[Term], size: int) -> Form:
    plain = _merged([PiecewiseQuadratic(size), *(term.form for term in terms if term.map is None)])
    mapped = [term for term in terms if term.map is not None]
    if not mapped and len(plain) == 1:
        return plain[0]
    if len(plain) == 2 and not mapped and (lifted := _with_linear(*plain) or _with_linear(*plain[::-1])):
        return lifted
    plain = plain if len(mapped) < len(terms) else []
    return Composite([*mapped, *map(Term, plain)], size)


def _with_linear(form: Form, line: Form) -> Form | None:
    """The sum where `line` is affine, which leaves the other's prox and conjugate as they are."""
    if (
        not isinstance(line, PiecewiseQuadratic)
        or line.any(HAS_KINK | CURVED | BOUNDED)
        or line.has("kink")
        or line.error
    ):
        return None
    if line.roundings > 3:  # More than `AffineTransformed` allows for.
        return None
    return AffineTransformed(form, slope=line.right if line.has("right") else None, constant=line.constant)


def split_smooth(form: Form) -> tuple[Form | None, Form]:
    """The smooth terms of a sum that have no exact prox, if any, and the rest."""
    if form.exact_prox:
        return None, form
    terms = _terms(form)
    moves = [term.form.smooth and (term.map is not None or not term.form.exact_prox) for term in terms]
    if not any(moves):
        return None, form
    if all(moves):
        return form, PiecewiseQuadratic(form.size)
    smooth, rest = _partition(terms, moves)
    return _sum(smooth, form.size), _sum(rest, form.size)


def _partition(terms: Sequence[Term], chosen: Sequence[bool]) -> tuple[list[Term], list[Term]]:
    pairs = list(zip(terms, chosen, strict=True))
    return [term for term, yes in pairs if yes], [term for term, yes in pairs if not yes]


def split_loss(form: Form) -> tuple[Form, Operator | None, Form]:
    """Returns a whole objective as f, A and g: its data terms, their stacked maps or None, and the rest.

    Any split leaves the objective as it is. The data terms are those that pass the first test below which
    some term passes. In a Lasso they are the squares, and the absolute values are left for g.
    """
    size = form.size
    terms = _terms(form)
    if (
        isinstance(form, PiecewiseQuadratic)
        and not form.smooth
        and form.strongly_convex
        and form.affine is None
    ):
        square, rest = piecewise_rules.split_square(form)
        return square, None, rest

    def is_norm(h: Form) -> bool:
        return isinstance(h, Gauge) or (isinstance(h, PiecewiseQuadratic) and h.symmetric)

    for is_data in (
        # A smooth function of predictions.
        lambda h, M: M is not None and h.smooth,
        # A smooth function of the params that does not look like a ridge.
        lambda h, M: (
            M is None and h.smooth and not h.strongly_convex and not isinstance(h, PiecewiseQuadratic)
        ),
        # A function of predictions with kinks, such as a hinge, that is neither a constraint nor a norm.
        lambda h, M: M is not None and not h.constrained and not is_norm(h),
        # Any smooth function of the params.
        lambda h, M: M is None and h.smooth,
    ):
        data, others = _partition(terms, [is_data(*term) for term in terms])
        if data and data[0].map is None:
            if others:
                return (_sum(data, size), None, _sum(others, size))
            return (form, None, PiecewiseQuadratic(size))
        if data:
            return *_stacked(data, size), _sum(others, size)
    return form, None, PiecewiseQuadratic(size)


def apart_from_maps(form: Form) -> tuple[Form, Operator] | None:
    """A sum Σ hᵢ(Mᵢx) as f and A, with all its terms in f; None if no term has a map."""
    terms = _terms(form)
    if all(term.map is None for term in terms):
        return None
    return _stacked(terms, form.size)


def _stacked(terms: Sequence[Term], size: int) -> tuple[Form, Operator]:
    """The f and the A of Σ hᵢ(Mᵢx) = f(Ax), where A has the maps one above the other."""
    operators = [term.map or Identity(size) for term in terms]
    return side_by_side([term.form for term in terms]), functools.reduce(Stacked, operators)


def side_by_side(forms: Sequence[Form]) -> Form:
    """(z₁, z₂, …) ↦ h₁(z₁) + h₂(z₂) + …"""
    ends = np.cumsum([form.size for form in forms])
    size = int(ends[-1])
    blocks = np.split(np.arange(size), ends[:-1])
    return summed([selected(form, block, size) for form, block in zip(forms, blocks, strict=True)])
