"""The form of a separable function that has no closed prox."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxgap.blackbox.bisection import conjugate
from jaxgap.blackbox.bisection.domain import DomainSample
from jaxgap.blackbox.bisection.prox import prox
from jaxgap.blackbox.bisection.terms import Terms
from jaxgap.blackbox.oracle import Oracle
from jaxgap.forms.protocols import Blockwise, DualDomain, Proximable, Scalars
from jaxgap.numerics import rounding
from jaxgap.numerics.arithmetic import padded, share_within
from jaxgap.numerics.rounding import Inexact, eps, finite
from jaxgap.numerics.tree import Array, constant, on_host
from jaxgap.proof.cuts import cut_through
from jaxgap.proof.protocols import Cut

_LOOSENESS = 2.0**-8


class Bisection(Oracle, Proximable, DualDomain, Blockwise):
    """h(x) = Σⱼ φⱼ(xⱼ) for any convex `terms`, which are +inf where they give NaN."""

    static: ClassVar[tuple[str, ...]] = ("smooth", "constrained", "coercive", "bounded_below")
    separable = True

    def __init__(self, terms: Terms, size: int, seen: DomainSample, *, smooth: bool, proved: bool):
        self.terms = terms
        self.size = size
        self.smooth = smooth
        self.proved = proved
        self.inside = seen.inside
        self.far = seen.far
        self.slopes = seen.slopes
        self.constrained = not on_host(seen) or bool(np.isinf(seen.slopes).any())
        self.coercive = on_host(seen) and bool(np.all((seen.slopes[0] < 0) & (seen.slopes[1] > 0)))
        self.bounded_below = self.coercive

    def value(self, x: Array) -> Array:
        return self.terms.value(x).sum()

    def value_with_error(self, x: Array) -> Inexact:
        return rounding.total(*self.terms.value_with_error(x))

    def _inwards(self, x: Array) -> Array:
        return jnp.where(x <= self.inside, 1.0, -1.0)

    def gradient(self, x: Array) -> Array:
        return self.terms.limit(x, self._inwards(x)).slope

    def prox(self, x: Array, step: Array) -> Array:
        return prox(self.terms, x, jnp.asarray(step, float), self.inside)

    def scalars(self) -> Scalars:
        def per_entry(leaf: Array) -> Array:
            return jnp.broadcast_to(leaf, (self.size,)) if jnp.ndim(leaf) else leaf

        def scalar_prox(t: Array, step: Array, chosen: list[Array]) -> Array:
            inside, *parameters = chosen
            terms = self.terms.replace(parameters=parameters, errors=None)
            return prox(terms, t, jnp.asarray(step, float), inside)

        def scalar_value(t: Array, chosen: list[Array]) -> Array:
            _, *parameters = chosen
            return self.terms.replace(parameters=parameters).value(t)

        return Scalars(scalar_prox, scalar_value, list(map(per_entry, [self.inside, *self.terms.parameters])))

    def _start(self, x: Array) -> Array:
        """`x` where the slope is finite, else a point of the domain: near `x`, if that is on its edge."""
        limit = self.terms.limit(x, self._inwards(x))
        near = jnp.where(jnp.isfinite(self.terms.value(x)), x + eps() * (self.inside - x), self.inside)
        return jnp.where(jnp.isfinite(limit.value + limit.slope), x, near)

    def tangent(self, x: Array) -> Cut:
        t = self._start(x)
        sample = self.terms.sample(t, self._inwards(t))
        return cut_through(t, sample.slope, rounding.total(*sample.value))

    def _ceiling(self, u: Inexact, x: Array, looseness: float) -> Array:
        form, u, x = constant((self, u, x))
        return conjugate.conjugate_bound(form.terms, u, form._start(x), jnp.asarray(form.far), looseness)

    def conjugate_bound(self, split: Inexact, x: Array) -> Array:
        return self._ceiling(split, x, _LOOSENESS)

    def cut(self, u: Array, x: Array) -> Cut:
        slope = Inexact.exact(jnp.clip(u, *self.slopes))
        return Cut(slope, self.conjugate_bound(slope, x))

    def conjugate(self, u: Array) -> Array:
        slope = jnp.clip(u, *self.slopes)
        bound = self._ceiling(Inexact.exact(slope), self.inside + 0 * u, 0.0)
        return jnp.where(jnp.all(jnp.abs(u - slope) <= eps() ** 0.75 * jnp.abs(u)), bound, jnp.inf)

    def interior_slope(self, scale: Array) -> Array:
        low, high = self.slopes
        room = jnp.minimum(scale, (high - low) / 2)
        return jnp.where((low < 0) & (high > 0), 0, finite(jnp.clip(0, low + room, high - room)))

    def max_feasible_step(self, inside: Inexact, target: Inexact, x: Array) -> Array:
        low, high = self.slopes
        start = padded(inside)
        end = padded(target)
        above_low = share_within(low - start.lower, low - end.lower)
        return jnp.minimum(above_low, share_within(start.upper - high, end.upper - high))

    def describe(self, x: str = "x") -> str:
        names = [operation.name for operation in self.terms.program.operations]
        plain = {"add", "sub", "mul", "div", "neg", "convert_element_type", "broadcast_in_dim"}
        plain |= {"stop_gradient", "bitcast_convert_type"}
        words = {"select_n": "where", "integer_pow": "pow", "custom": "a derivative rule"}
        used = [words.get(name, name) for name in names if name not in plain and len(name) > 2]
        return f"Σⱼ φ({x}ⱼ), φ made of {', '.join(dict.fromkeys(used)) or 'products'}"

    def method(self) -> str:
        return "prox by bisection, conjugate from bracketing tangents"
