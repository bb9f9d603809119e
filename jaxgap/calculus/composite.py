"""`Composite`: a sum Σᵢ hᵢ(Mᵢx) that is no simpler form."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap import released
from jaxgap.calculus import splitting
from jaxgap.calculus.compound import Compound
from jaxgap.calculus.right_inverses import WHILE_BUILDING, Deferred, TooLarge, right_inverse_for
from jaxgap.calculus.terms import Term
from jaxgap.calculus.transformed import feasible_nearby
from jaxgap.forms.form import Form
from jaxgap.forms.piecewise import CURVED
from jaxgap.forms.protocols import Blockwise, Certifiable, Curvature, DualDomain, GroupNorms, Scalars
from jaxgap.numerics import rounding
from jaxgap.numerics.arithmetic import choose, plus
from jaxgap.numerics.descent import scale_of
from jaxgap.numerics.normwise_error import Rounded
from jaxgap.numerics.rounding import Inexact, eps, growth
from jaxgap.numerics.tree import Array, constant
from jaxgap.operators import Operator
from jaxgap.proof.conjugates import sums
from jaxgap.proof.conjugates.right_inverses import Prefixes, PseudoInverse, RightInverse
from jaxgap.proof.objective import value_near
from jaxgap.proof.protocols import Cut, DualSplit, Free, Terms

_CONJUGATE_ROUNDS = 16
_LEAST_TOLERANCE = 1e-10
"""Of a row's terms. They may be far smaller than the numbers from which an inner solver computed them."""


class _ConjugateSearch(NamedTuple):
    x: Array
    turns: Array
    slopes: list[Array]
    value: Array


@released.formerly(lift="right_inverse")
class Composite(Compound):
    """Σᵢ hᵢ(Mᵢx). Its prox suggests a slope for each term, and a `RightInverse` shares out the rest.

    A right inverse that needs a large factorisation is `Deferred` until `with_evidence`. Meanwhile the sum
    names no free directions and bounds its conjugate by +inf, which is true but proves nothing.
    """

    static = ("order",)

    def __init__(self, terms: Sequence[Term], size: int, right_inverse: RightInverse | None = None):
        self.terms, self.size, self.order = list(terms), size, splitting.exact_order(terms)
        self.right_inverse = right_inverse or right_inverse_for(terms, size, WHILE_BUILDING)
        forms = [term.form for term in terms]
        plain = [term.form for term in terms if term.map is None]
        self.smooth, self.quadratic = all(h.smooth for h in forms), all(h.quadratic for h in forms)
        self.constrained, self.exact_prox = any(h.constrained for h in forms), self.order is not None
        self.separable = self.exact_prox and len(plain) == len(forms) and all(h.separable for h in forms)
        self.bounded_below = all(h.bounded_below for h in forms)
        self.coercive = self.bounded_below and all(forms[i].coercive for i in self.right_inverse.takers)
        free = self.right_inverse.free().dimension
        self.strongly_convex = any(h.strongly_convex and h.free().dimension == free for h in plain)

    def members(self) -> list[Form]:
        return [term.form for term in self.terms]

    def with_evidence(self) -> Form:
        terms = [Term(h.with_evidence(), M) for h, M in self.terms]
        are_same = all(new.form is old.form for new, old in zip(terms, self.terms, strict=True))
        if are_same and not isinstance(self.right_inverse, Deferred):
            return self
        return Composite(terms, self.size, right_inverse_for(terms, self.size))

    @property
    def _atoms(self) -> Terms:
        return [(Certifiable.of(h), M) for h, M in self.terms]

    def _images(self, x: Array) -> list[Array]:
        """Each Mᵢx. An inner solver meets a row of a constraint only to the rounding of that row's terms."""
        images = []
        for term in self.terms:
            z = term.apply(x)
            if term.is_mapped_constraint:
                share = max(_LEAST_TOLERANCE, 16 * rounding.feasibility_tolerance(self.size))
                z = feasible_nearby(term.form, z, term.tolerances(x, share))
            images.append(z)
        return images

    def value(self, x: Array) -> Array:
        return sum(term.form.value(z) for term, z in zip(self.terms, self._images(x), strict=True))

    def gradient(self, x: Array) -> Array:
        return sum(term.adjoint(term.form.gradient(term.apply(x))) for term in self.terms)

    def _resolve(self, v: Array, step: Array) -> tuple[Array, list[Array]]:
        if self.order is None:
            is_general = isinstance(self.right_inverse, PseudoInverse | Deferred)
            return splitting.by_duality(self.terms, v, step, ill_conditioned=is_general)
        return splitting.in_order(self.terms, self.order, v, step)

    def prox(self, x: Array, step: Array) -> Array:
        p = self._resolve(x, step)[0]
        if not any(term.is_mapped_constraint for term in self.terms):
            return p
        # A row whose terms should all be zero has no tolerance, so the inner solver's noise must go.
        is_noise = jnp.abs(p) <= 16 * rounding.feasibility_tolerance(self.size) * jnp.abs(x).max()
        cleaned = p - constant(jnp.where(is_noise, p, 0))
        feasible = jnp.isfinite(jax.lax.map(constant(self).value, constant(jnp.stack([p, cleaned]))))
        return jnp.where(~feasible[0] & feasible[1], cleaned, p)

    def conjugate(self, u: Array) -> Array:
        return self._search(u, jnp.zeros_like(u)).value

    def best_split(self, u: Array, x: Array) -> list[Array]:
        """The slopes qᵢ with ΣMᵢᵀqᵢ = u that minimise Σhᵢ*(qᵢ). `x` is a guess of where u touches h."""
        return self._search(u, x).slopes

    def _search(self, u: Array, guess: Array) -> _ConjugateSearch:
        """The proximal point method on h − ⟨u, ·⟩, with growing steps."""
        size = scale_of(u)
        # A slope on the edge of dom h* makes the multipliers degenerate. An inner solver then finds them only
        # to about the square root of its own accuracy; an exact prox does better.
        tolerance = eps() ** (0.6 if self.exact_prox else 0.5) * size

        def turn(search: _ConjugateSearch) -> _ConjugateSearch:
            step = 4.0**search.turns * scale_of(guess) / size
            x, multipliers = self._resolve(search.x + step * u, step)
            slope, offset = self.cut_by_terms(multipliers, x)
            reached = jnp.abs(slope.value - u).max() <= tolerance
            value = jnp.where(reached, offset + jnp.vdot(u - slope.value, x), jnp.inf)
            return _ConjugateSearch(x, search.turns + 1, multipliers, value)

        def unfinished(search: _ConjugateSearch) -> Array:
            return jnp.isinf(search.value) & (search.turns < _CONJUGATE_ROUNDS)

        none = [jnp.zeros(term.form.size, u.dtype) for term in self.terms]
        start = _ConjugateSearch(guess, jnp.zeros(()), none, jnp.full((), jnp.inf, u.dtype))
        return jax.lax.while_loop(unfinished, turn, start)

    def smoothness(self) -> Array | None:
        total = 0.0
        for h, M in self.terms:
            if (lipschitz := Curvature.of(h).smoothness()) is None:
                return None
            total += lipschitz * (1 if M is None else rounding.norm(M.norms()) ** 2)
        return total * (1 + growth(len(self.terms) + 4))

    def strong_convexity(self) -> Array:
        moduli = (Curvature.of(h).strong_convexity() for h, M in self.terms if M is None)
        return sum(moduli) * (1 - growth(len(self.terms)))

    def scalars(self) -> Scalars | None:
        if self.order is None or not self.separable:
            return None
        one, other = (self.terms[i].form for i in self.order)
        first, square = Blockwise.of(one).scalars(), other.as_piecewise()
        if first is None or square is None:
            return None

        def prox(t: Array, step: Array, p: tuple) -> Array:
            own, h = p
            t = h.replace(lower=-np.inf, upper=np.inf).prox(t, step)
            return jnp.clip(first.prox(t, step / (1 + step * h.curvature), own), h.lower, h.upper)

        second = square.scalars()
        return Scalars(
            prox, lambda t, p: first.value(t, p[0]) + second.value(t, p[1]), (first.parameters, square)
        )

    def group_norms(self) -> GroupNorms | None:
        if self.order is None or any(term.map is not None for term in self.terms):
            return None
        one, other = (self.terms[i].form for i in self.order)
        rest = one.as_piecewise()
        groups = Blockwise.of(other).group_norms()
        usable = rest is not None and not rest.any(CURVED) and groups is not None
        if usable and groups is not None:
            return groups._replace(rest=rest)
        return None

    def value_with_error(self, x: Array) -> Inexact:
        parts = []
        for (h, M), z in zip(self._atoms, self._images(x), strict=True):
            parts.append(
                h.value_with_error(z)
                if M is None
                else value_near(h, z, M.apply_with_error(x)[1], euclidean=True)
            )
        return rounding.add(*parts)

    def _multipliers(self, u: Array, x: Array) -> list[Array]:
        """Slopes qᵢ with ΣMᵢᵀqᵢ near u: exact where u ∈ ∂h(x), as the prox of x + step·u is then x."""
        if isinstance(self.right_inverse, Prefixes) and len(self.terms) == 1:
            return [-jnp.cumsum(u)[:-1]]
        step = scale_of(x) / scale_of(u)
        step *= eps() ** -0.125 if self.exact_prox else 1  # A longer step relies less on x.
        return [jnp.where(jnp.abs(u).max() > 0, q, 0) for q in self._resolve(x + step * u, step)[1]]

    def _applied(self, x: Array) -> list[Array]:
        return [term.apply(x) for term in self.terms]

    def cut_by_terms(self, slopes: Sequence[Array], x: Array) -> Cut:
        """The sum of the terms' cuts near these slopes."""
        return sums.summed(self._atoms, sums.cuts_at(self._atoms, slopes, self._applied(x)))

    def cut(self, u: Array, x: Array) -> Cut:
        if self.missing_prox() is None:
            return self.cut_by_terms(self._multipliers(u, x), x)
        return self.cut_by_terms([jnp.any(u != 0) * t.form.gradient(t.apply(x)) for t in self.terms], x)

    def tangent(self, x: Array) -> Cut:
        pairs = zip(self._atoms, self._applied(x), strict=True)
        return sums.summed(self._atoms, [h.tangent(z) for (h, _), z in pairs])

    def free(self) -> Free:
        return self.right_inverse.free()

    def _interior_slopes(self, scale: Array) -> list[Array]:
        def through(h: Form, M: Operator) -> Array:
            return jnp.full(h.size, jnp.mean(scale) / M.norms().max())

        return [DualDomain.of(h).interior_slope(scale if M is None else through(h, M)) for h, M in self.terms]

    def interior_slope(self, scale: Array) -> Array:
        if self.coercive:
            return jnp.zeros(self.size)
        return sum(term.adjoint(c) for term, c in zip(self.terms, self._interior_slopes(scale), strict=True))

    def interior_slope_error(self) -> Array:
        if self.coercive:
            return jnp.zeros(self.size)
        pairs = zip(self.terms, self._interior_slopes(jnp.ones(self.size)), strict=True)
        slopes = (
            t.adjoint_with_error(Inexact(c, DualDomain.of(t.form).interior_slope_error())) for t, c in pairs
        )
        return 2 * functools.reduce(plus, slopes).error

    def _dual_split(self, u: Inexact, multipliers: Sequence[Array], x: Array) -> DualSplit:
        images = self._applied(x)
        slopes, offsets = zip(*sums.cuts_at(self._atoms, multipliers, images), strict=True)
        return sums.split(self._atoms, self.right_inverse, Rounded(u), slopes, images, offsets)

    def split_by_terms(self, u: Rounded, slopes: Sequence[Array], x: Array) -> DualSplit:
        """A split of `u` near these slopes of the terms, which must each be free along coordinates only."""
        boxes = []
        for h, slope in zip(map(Certifiable.of, self.members()), slopes, strict=True):
            free = h.free()
            assert free.basis is None
            box = Inexact.exact(slope)
            if len(free.coordinates):
                box = choose(np.isin(np.arange(h.size), free.coordinates), h.free_slope(), box)
            boxes.append(box)
        return sums.split(self._atoms, self.right_inverse, u, boxes, self._applied(x))

    def split_of_zero(self, x: Array) -> DualSplit:
        """The split of the slope zero in which no term has a slope, shaped as `split_by_terms` is."""
        parts = enumerate(zip(self._atoms, self._applied(x), strict=True))
        splits = {i: h.dual_split(Inexact.exact(jnp.zeros(h.size)), z) for i, ((h, _), z) in parts}
        # A term's bound takes its slope to be its own where it is affine, so that one must be zero.
        offsets = [h.cut(jnp.zeros(h.size), jnp.zeros(h.size)).offset for h, _ in self._atoms]
        return splits, Inexact.exact(jnp.where(jnp.isfinite(sum(offsets)), 0.0, jnp.inf))

    def dual_split(self, u: Inexact, x: Array) -> DualSplit:
        return self._dual_split(u, self._multipliers(u.value, x), x)

    def inner_dual_split(self, u: Inexact, x: Array, scale: Array) -> DualSplit:
        pairs = zip(
            self._multipliers(2 * u.value - self.interior_slope(scale), x),
            self._interior_slopes(scale),
            strict=True,
        )
        return self._dual_split(u, [(q + inside) / 2 for q, inside in pairs], x)

    def max_feasible_step(self, inside: DualSplit, target: DualSplit, x: Array) -> Array:
        images = self._applied(x)
        steps = (
            DualDomain.of(self.terms[i].form).max_feasible_step(inside[0][i], target[0][i], images[i])
            for i in target[0]
        )
        return functools.reduce(jnp.minimum, steps, jnp.ones(()))

    def conjugate_bound(self, split: DualSplit, x: Array) -> Array:
        return sums.conjugate_bound(self._atoms, split, self._applied(x))

    def formula(self, x: Array) -> Array:
        return sum(term.form.formula(term.apply(x)) for term in self.terms)

    def describe(self, x: str = "x") -> str:
        return " + ".join(term.describe(x) for term in self.terms)

    def route(self) -> str:
        prox = "exact prox" if self.exact_prox else "no exact prox of the whole sum"
        if isinstance(self.right_inverse, TooLarge):
            return f"{prox}; no bound on the conjugate without `radius`, as M is too large to factorise"
        if type(self.right_inverse) is RightInverse:
            return f"{prox}; no bound on the conjugate without `radius`, as the null space of M is not known"
        return f"{prox}; conjugate bounded by splitting the slope among the terms"
