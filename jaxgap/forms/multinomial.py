"""The multinomial logistic loss as a form."""

import jax
import jax.numpy as jnp

from jaxgap.forms.likelihoods import exponential_prox, newton
from jaxgap.forms.protocols import Certifiable, Curvature, Dualisable, Proximable
from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array
from jaxgap.proof.conjugates import entropies
from jaxgap.proof.protocols import Cut

_NEWTON_STEPS = 24


class MultinomialLoss(Proximable, Certifiable, Curvature, Dualisable):
    """Σᵢ weightsᵢ·(logsumexp(zᵢ) − z[i, labelsᵢ]), for z flattened row by row.

    Its slopes are weightsᵢ·(pᵢ − e[labelsᵢ]) for probability vectors pᵢ, and its conjugate there is
    Σᵢ weightsᵢ·⟨pᵢ, log pᵢ⟩.
    """

    static = ("shift_invariant", "roundings")
    smooth = True
    closed_form = True
    coercive = False
    bounded_below = True

    def __init__(self, labels: Array, classes: int, weights: Array = 1.0):
        self.labels = labels
        self.weights = weights
        self.roundings = 1
        self.size = len(labels) * classes
        self.shift_invariant = classes

    @property
    def classes(self) -> int:
        return self.shift_invariant

    def _rows(self, x: Array) -> Array:
        return x.reshape(-1, self.classes)

    def _own(self) -> Array:
        return self.labels[:, None] == jnp.arange(self.classes)

    def _weights(self) -> Array:
        """A column of weights; NaN where a traced label is no class."""
        return jnp.where(self._own().any(axis=1), self.weights, jnp.nan)[:, None]

    def parts(self) -> tuple[Array, Inexact]:
        """PROOF. Returns the labels as rows with one true entry, and the column of weights."""
        weights = self._weights()
        return self._own(), Inexact(weights, rounding.relative(weights, self.roundings))

    def _per_weight(self, u: Array) -> Array:
        weights = self._weights()
        return jnp.where(weights == 0, 0, self._rows(u) / jnp.where(weights == 0, 1, weights))

    def _exponentials(self, x: Array) -> tuple[Array, Array]:
        """Returns each row's `top` margin over its label, and exp(margin − top).

        The value and the gradient share them, so XLA computes them once for both.
        """
        z = self._rows(x)
        own = self._own()
        margins = z - jnp.where(own, z, 0).sum(axis=1, keepdims=True)
        top = jax.lax.stop_gradient(margins.max(axis=1))
        return top, jnp.exp(margins - top[:, None])

    def _terms(self, x: Array) -> Array:
        top, exponentials = self._exponentials(x)
        others = jnp.where(self._own(), 0, exponentials).sum(axis=1)
        return self._weights()[:, 0] * (top + jnp.log1p(jnp.expm1(-top) + others))

    def value(self, x: Array) -> Array:
        return self._terms(x).sum()

    def formula(self, x: Array) -> Array:
        z = self._rows(x)
        own = jnp.where(self._own(), z, 0).sum(axis=1, keepdims=True)
        return jnp.sum(self._weights() * (jax.nn.logsumexp(z, axis=1, keepdims=True) - own))

    def gradient(self, x: Array) -> Array:
        top, exponentials = self._exponentials(x)
        own = self._own()
        others = jnp.where(own, 0, exponentials).sum(axis=1)
        scales = self._weights()[:, 0] / (others + jnp.exp(-top))
        return (jnp.where(own, -others[:, None], exponentials) * scales[:, None]).ravel()

    def curvatures(self, slopes: Array) -> Array:
        """Returns weights·p·(1 − p), the Hessian's diagonal in rows, where the gradient is `slopes`."""
        return jnp.abs(self._rows(slopes)) * (1 - jnp.abs(self._per_weight(slopes)))

    def prox(self, x: Array, step: Array) -> Array:
        # With L = logsumexp(p), t = p − L solves t + s·eᵗ = b − L, and Σeᵗ = 1 is convex and falling in L.
        s = step * self._weights()
        b = self._rows(x) + s * self._own()

        def update(level: Array) -> Array:
            p = jnp.exp(exponential_prox(b - level, s))
            return level + (p.sum(axis=1, keepdims=True) - 1) / (p / (1 + s * p)).sum(axis=1, keepdims=True)

        level = newton(update, b.max(axis=1, keepdims=True) - s, _NEWTON_STEPS)
        return (level + exponential_prox(b - level, s)).ravel()

    def conjugate(self, u: Array) -> Array:
        slope, offset = self.cut(u, u)
        near = jnp.abs(slope.value - u).max() <= 8 * rounding.feasibility_tolerance(self.size) * jnp.max(
            self.weights
        )
        return jnp.where(near, offset, jnp.inf)

    def smoothness(self) -> Array:
        return jnp.max(self.weights) / 2 * (1 + growth(self.roundings + 1))

    def value_with_error(self, x: Array) -> Inexact:
        return entropies.multinomial_total(
            self._terms(x), self.classes, self._weights()[:, 0], self.roundings
        )

    def cut(self, u: Array, x: Array) -> Cut:
        box = entropies.multinomial_box(self._per_weight(u), self._own(), self._weights(), self.roundings)
        return Cut(box, self.tighten(Cut(box, jnp.inf)))

    def tighten(self, cut: Cut) -> Array:
        u = Inexact(*map(self._per_weight, cut.slope))
        offset = entropies.multinomial_conjugate(u, self._own(), self._weights(), self.roundings)
        return jnp.fmin(cut.offset, offset)

    def conjugate_bound(self, split: Inexact, x: Array) -> Array:
        """No box of slopes but a point lies in the domain, whose rows sum to zero."""
        return jnp.where(jnp.all(split.magnitude == 0), 0.0, jnp.inf)

    def describe(self, x: str = "x") -> str:
        return f"Σ wᵢ·(logsumexp(({x})ᵢ) − ({x})[i, labelᵢ]) over {self.classes} classes"
