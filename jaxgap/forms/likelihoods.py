"""The logistic and Poisson losses as forms: their conjugates are entropies."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.forms.separable import Interval, Separable, mask
from jaxgap.numerics.arithmetic import minus, rounded
from jaxgap.numerics.rounding import Inexact, add, growth
from jaxgap.numerics.tree import Array, namespace, real
from jaxgap.proof.conjugates import entropies


def newton(update: Callable[[Array], Array], start: Array, steps: int = 7) -> Array:
    """The root that Newton's `update` tends to. The default `steps` suffice from within about 1.7 of it.

    One more step follows them, which alone carries the root's derivatives.
    """

    def frozen(_: Array, t: Array) -> Array:
        return jax.lax.stop_gradient(update(t))

    return update(jax.lax.fori_loop(0, steps, frozen, jax.lax.stop_gradient(start)))


def exponential_prox(b: Array, step: Array) -> Array:
    """The t with t + step·eᵗ = b."""
    log_step = jnp.log(jnp.maximum(step, np.finfo(real()).tiny))

    def update(t: Array) -> Array:
        pull = jnp.exp(t + log_step)
        return t - (t + pull - b) / (1 + pull)

    # Both starts are to the right of the root, from where Newton's method is monotone.
    return newton(update, jnp.where(b + log_step > 1, jnp.log(jnp.maximum(b + log_step, 1)) - log_step, b))


def _sigmoid(t: Array) -> Array:
    small = jnp.exp(jnp.where(t > 0, -t, t))
    return jnp.where(t > 0, 1, small) / (1 + small)


class Weighted(Separable):
    """Σⱼ weightsⱼ·φ(zⱼ; yⱼ), with weights that are within `roundings` roundings of the user's."""

    static = ("roundings",)
    smooth = True
    coercive = False
    bounded_below = True

    def __init__(self, y: Array, weights: Array = 1.0):
        self.y = y
        self.weights = weights
        self.size = len(y)
        self.roundings = 1
        self.affine = mask(namespace(weights).equal(weights, 0))

    def _per_weight(self, u: Array) -> Array:
        return u / jnp.where(self.weights == 0, 1, self.weights)


class LogisticLoss(Weighted):
    """Σⱼ weightsⱼ·log(1 + exp(−yⱼzⱼ)), for yⱼ = ±1."""

    def terms(self, x: Array) -> Array:
        t = -self.y * x
        return self.weights * (jnp.where(t > 0, t, 0) + jnp.log1p(jnp.exp(jnp.where(t > 0, -t, t))))

    def formula(self, x: Array) -> Array:
        return jnp.sum(self.weights * jnp.logaddexp(0.0, -self.y * x))

    def gradient(self, x: Array) -> Array:
        return -self.y * self.weights * _sigmoid(-self.y * x)

    def terms_above(self, x: Inexact) -> Array:
        return entropies.logistic_above(self.terms(x.value), x.error, self.weights, self.roundings)

    def slopes(self) -> Interval:
        end = -self.y * self.weights
        xp = namespace(end)
        return rounded(xp.minimum(end, 0), self.roundings), rounded(xp.maximum(end, 0), self.roundings)

    def conjugate_terms(self, u: Array) -> Array:
        p = self._per_weight(-self.y * u)
        return self.weights * entropies.binary_entropy(jnp.where(p > 0.5, 1 - p, p))

    def conjugate_above(self, u: Inexact) -> Array:
        p = Inexact(self._per_weight(-self.y * u.value), self._per_weight(u.error))
        return entropies.logistic_conjugate(p, self.weights, self.roundings)

    def maximiser(self, u: Array) -> Array:
        limits = np.finfo(real())
        p = jnp.clip(self._per_weight(-self.y * u), limits.tiny, 1 - limits.epsneg)
        return self.y * (jnp.log1p(-p) - jnp.log(p))

    def prox(self, x: Array, step: Array) -> Array:
        # The margin solves m − m₀ = s·σ(−m). Reflected so that m ≥ 0, the equation is concave.
        s = step * self.weights
        margin = self.y * x
        sign = jnp.where(margin + s / 2 < 0, -1.0, 1.0)
        origin = jnp.where(sign < 0, -margin - s, margin)

        def update(m: Array) -> Array:
            p = _sigmoid(-m)
            return m - (m - origin - s * p) / (1 + s * p * (1 - p))

        # σ(−m) ≥ e⁻ᵐ/2 and a lower bound on Lambert's W give a start to the left of the root.
        t = jnp.log(s / 2) - origin
        start = jnp.where(t > 1, jnp.log(s / 2 / jnp.maximum(t, 1)), origin)
        return self.y * sign * newton(update, jnp.maximum(start, 0))

    def smoothness(self) -> Array:
        return jnp.max(self.weights) / 4 * (1 + growth(self.roundings + 1))

    def describe(self, x: str = "x") -> str:
        return f"Σ wⱼ·log(1 + exp(−yⱼ·({x})ⱼ))"


class BinomialLoss(Weighted):
    """Σⱼ weightsⱼ·(log(1 + exp(−yⱼzⱼ)) + mⱼ·yⱼzⱼ): a share mⱼ ≤ ½ of sample j is of the other class than yⱼ.

    It is the logistic loss plus a linear term, so its conjugate is that one's, shifted.
    """

    def __init__(self, y: Array, minority: Array, weights: Array = 1.0):
        super().__init__(y, weights)
        self.minority = minority

    def _logistic(self) -> LogisticLoss:
        return LogisticLoss(self.y, self.weights).replace(roundings=self.roundings)

    def _linear_slope(self) -> Inexact:
        """The slope of the linear term."""
        return rounded(self.weights * self.minority * self.y, self.roundings + 3)

    def terms(self, x: Array) -> Array:
        return self._logistic().terms(x) + self._linear_slope().value * x

    def formula(self, x: Array) -> Array:
        return self._logistic().formula(x) + jnp.sum(self._linear_slope().value * x)

    def gradient(self, x: Array) -> Array:
        return self._logistic().gradient(x) + self._linear_slope().value

    def terms_above(self, x: Inexact) -> Array:
        slope, error = self._linear_slope()
        linear = rounded(slope * x.value, 1, (jnp.abs(slope) + error) * x.error + error * jnp.abs(x.value))
        return add(Inexact.exact(self._logistic().terms_above(x)), linear).upper

    def slopes(self) -> Interval:
        slope = self._linear_slope().value
        other = -self.y * self.weights * (1 - self.minority)
        xp = namespace(slope, other)
        ends = xp.minimum(slope, other), xp.maximum(slope, other)
        # m ≤ ½, so 1 − m has no more relative error than m, and one rounding.
        return rounded(ends[0], self.roundings + 4), rounded(ends[1], self.roundings + 4)

    def conjugate_terms(self, u: Array) -> Array:
        of_logistic = self._per_weight(-self.y * (u - self._linear_slope().value))
        return self._logistic().conjugate_terms(-self.y * self.weights * jnp.clip(of_logistic, 0, 1))

    def conjugate_above(self, u: Inexact) -> Array:
        return self._logistic().conjugate_above(minus(u, self._linear_slope()))

    def maximiser(self, u: Array) -> Array:
        return self._logistic().maximiser(u - self._linear_slope().value)

    def prox(self, x: Array, step: Array) -> Array:
        return self._logistic().prox(x - step * self._linear_slope().value, step)

    def smoothness(self) -> Array:
        return self._logistic().smoothness()

    def describe(self, x: str = "x") -> str:
        return f"Σ wⱼ·(log(1 + exp(({x})ⱼ)) − pⱼ·({x})ⱼ)"


class PoissonLoss(Weighted):
    """Σⱼ weightsⱼ·(exp(zⱼ) − yⱼzⱼ), for yⱼ ≥ 0."""

    def _mean(self, x: Array) -> Array:
        """A sample of weight zero must not overflow, but it gives the derivative in that weight."""
        return jnp.exp(jnp.where((self.weights == 0) & ~(x < np.log(np.finfo(real()).max) / 2), 0, x))

    def terms(self, x: Array) -> Array:
        return self.weights * (self._mean(x) - self.y * x)

    def formula(self, x: Array) -> Array:
        return jnp.sum(self.weights * (jnp.exp(x) - self.y * x))

    def gradient(self, x: Array) -> Array:
        return self.weights * (self._mean(x) - self.y)

    def terms_above(self, x: Inexact) -> Array:
        error = entropies.poisson_error(x, self._mean(x.value), self.y, self.weights, self.roundings)
        return self.terms(x.value) + error

    def slopes(self) -> Interval:
        high = namespace(self.weights).where(self.weights == 0, 0.0, np.inf)
        return rounded(-self.weights * self.y, self.roundings + 2), Inexact(high, 0.0)

    def _rate(self, u: Array) -> Array:
        return self._per_weight(u) + self.y

    def conjugate_terms(self, u: Array) -> Array:
        rate = jnp.maximum(self._rate(u), 0)
        return self.weights * (entropies.x_log_x(rate) - rate)

    def conjugate_above(self, u: Inexact) -> Array:
        per_weight = Inexact(*map(self._per_weight, u))
        return entropies.poisson_conjugate(per_weight, self.y, self.weights, self.roundings)

    def maximiser(self, u: Array) -> Array:
        return jnp.log(jnp.maximum(self._rate(u), np.finfo(real()).tiny))

    def prox(self, x: Array, step: Array) -> Array:
        s = step * self.weights
        return jnp.where(s == 0, x - step * self.gradient(x), exponential_prox(x + s * self.y, s))

    def describe(self, x: str = "x") -> str:
        return f"Σ wⱼ·(exp(({x})ⱼ) − yⱼ·({x})ⱼ)"
