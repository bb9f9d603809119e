"""`PiecewiseQuadratic`: the separable piecewise quadratics with one kink, from least squares to a box."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgap import released
from jaxgap.forms.form import Form
from jaxgap.forms.separable import LINE, ZERO, Conjugate, Interval, Separable, mask
from jaxgap.numerics.arithmetic import choose, clamp, is_zero, minus, over, rounded, show, sum_of, times
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Array, Fixed, namespace, on_host, real
from jaxgap.proof.conjugates import piecewise

HAS_KINK = 1
CURVED = 2
BOUNDED = 4
"""The bits of a coordinate's kind: left < right; curvature > 0; a finite bound."""
SCALING = ("left", "right", "curvature", "constant")
"""The parts that grow with the function. The others are places."""
PARTS = (*SCALING, "kink", "lower", "upper")


@released.formerly(doubt="error")
class PiecewiseQuadratic(Separable):
    """Σⱼ [max(left·d, right·d) + curvature·d²/2] + constant, with d = xⱼ − kink, on lower ≤ x ≤ upper.

    `constant` is a scalar, counted once. The other parts are scalars or vectors, and left ≤ right. A part at
    its default is no leaf and costs nothing. A traced part is taken to be generic: left < 0 < right unless
    they are one object, a positive curvature, finite bounds.

    The user's numbers are within `roundings` roundings of the scaling parts and within one of the places,
    and a further `error[name]` away where a part came from a sum that may have cancelled.
    """

    static = ("kinds", "roundings", "smooth", "quadratic", "constrained", "strongly_convex", "coercive",
              "bounded_below", "even")  # fmt: skip
    left: Array = 0.0
    right: Array = 0.0
    kink: Array = 0.0
    curvature: Array = 0.0
    constant: Array = 0.0
    lower: Array = -np.inf
    upper: Array = np.inf

    def __init__(
        self,
        size: int,
        *,
        left: Array = 0.0,
        right: Array = 0.0,
        kink: Array = 0.0,
        curvature: Array = 0.0,
        lower: Array = -np.inf,
        upper: Array = np.inf,
        constant: Array = 0.0,
        error: dict[str, Array] | None = None,
        roundings: int = 3,
    ):
        self.size = size
        self.roundings = roundings
        self.error = {name: as_leaf(bound) for name, bound in (error or {}).items() if not _is(bound, 0)}
        for name, part in zip(PARTS, (left, right, curvature, constant, kink, lower, upper), strict=True):
            if name in self.error or not _is(part, getattr(PiecewiseQuadratic, name)):
                setattr(self, name, as_leaf(part))
        low = _known(left, 1 if left is right else -1)
        high = _known(right, 1)
        self.even = bool(np.all(low == -high)) and on_host(left, right)
        curved = _known(curvature, 1) != 0
        floor = _known(lower, -1) > -np.inf
        roof = _known(upper, 1) < np.inf
        kinds = HAS_KINK * (low != high) + CURVED * curved + BOUNDED * (floor | roof)
        low = np.where(curved | floor, -np.inf, low + 2 * _known(self.error.get("left", 0), 0))
        high = np.where(curved | roof, np.inf, high - 2 * _known(self.error.get("right", 0), 0))
        coercive = np.all((low < 0) & (high > 0) | (low == 0) & (high == 0))
        self.declare(kinds, bool(coercive), bool(np.all((low <= 0) & (high >= 0))))

    def declare(self, kinds: Array, coercive: bool, bounded_below: bool) -> "PiecewiseQuadratic":
        """Sets the traits of a new form, for a maker that knows more of traced parts than they show."""
        kinds = np.asarray(kinds, np.int8)
        if kinds.min() == kinds.max():
            kinds = kinds.flat[0]
        self.kinds = Fixed(kinds)
        self.affine = mask(kinds == 0)
        self.coercive = coercive
        self.bounded_below = bounded_below
        self.constrained = self.any(BOUNDED)
        self.smooth = self.quadratic = not self.any(HAS_KINK | BOUNDED)
        self.strongly_convex = self.any(CURVED) and bool(np.all((kinds & CURVED > 0) | (kinds == 0)))
        return self

    def any(self, kind: int) -> bool:
        """Whether some coordinate is of this kind."""
        return bool((self.kinds.array & kind).any())

    def has(self, *names: str) -> bool:
        """Whether any of these parts is a leaf."""
        return any(name in vars(self) for name in names)

    def part(self, name: str) -> Inexact:
        """A part with its error."""
        return rounded(
            getattr(self, name), self.roundings if name in SCALING else 1, self.error.get(name, 0.0)
        )

    def as_piecewise(self) -> "PiecewiseQuadratic":
        return self

    def level(self) -> Inexact:
        return self.part("constant")

    def domain(self) -> Interval:
        return self.part("lower"), self.part("upper")

    def slopes(self) -> Interval:
        xp = namespace(self.curvature, self.lower, self.upper)
        straight = xp.equal(self.curvature, 0)
        ends = zip(("left", "right"), (self.lower, self.upper), LINE, strict=True)
        low, high = (choose(straight & xp.isinf(bound), self.part(side), end) for side, bound, end in ends)
        return low, high

    def _from_kink(self, x: Array) -> Array:
        return x - self.kink if self.has("kink") else x

    def _slope(self, d: Array) -> Array:
        """The slope of max(left·d, right·d); at the kink, the one nearest zero."""
        if not self.has("left", "right"):
            return 0.0
        xp = namespace(self.left, self.right)
        return jnp.where(d > 0, self.right, jnp.where(d < 0, self.left, xp.clip(0.0, self.left, self.right)))

    def terms(self, x: Array) -> Array:
        d = self._from_kink(x)
        return d * (self._slope(d) + self.curvature / 2 * d if self.has("curvature") else self._slope(d))

    def gradient(self, x: Array) -> Array:
        d = self._from_kink(x)
        return self._slope(d) + self.curvature * d

    def _beyond(self, u: Array, scale: Array = 1.0) -> Array:
        """The signed distance of `u` from scale·[left, right]."""
        if not self.has("left", "right"):
            return u
        low = scale * self.left
        high = scale * self.right
        return jnp.where((u > low) & (u < high), 0, u - jnp.where(u >= high, high, low))

    def prox(self, x: Array, step: Array) -> Array:
        d = self._beyond(self._from_kink(x), step)
        if self.has("curvature"):
            d = d / (1 + step * self.curvature)
        p = d + self.kink if self.has("kink") else d
        if self.has("lower", "upper"):
            return clamp(p, self.lower, self.upper)
        return p

    def _best(self, u: Array) -> Array:
        """The d that maximises u·d − φ."""
        excess = self._beyond(u)
        curved = self.curvature != 0
        steep = jnp.where(excess > 0, jnp.inf, jnp.where(excess < 0, -jnp.inf, 0))
        d = jnp.where(curved, excess / jnp.where(curved, self.curvature, 1), steep)
        if self.has("lower", "upper"):
            return clamp(d, self.lower - self.kink, self.upper - self.kink)
        return d

    def maximiser(self, u: Array) -> Array:
        return self.kink + self._best(u)

    def conjugate_terms(self, u: Array) -> Array:
        d = self._best(u)
        return u * self.kink + d * (u - self._slope(d) - self.curvature / 2 * d)

    def conjugate_prox(self, u: Array, step: Array) -> Array:
        low, high = self.slopes()
        return clamp(u - step * self.prox(u / step, 1 / step), low.value, high.value)

    def _sides(self) -> Interval:
        return self.part("left"), self.part("right")

    def terms_above(self, x: Inexact) -> Array:
        d = minus(x, self.part("kink")) if self.has("kink") else x
        sides = self._sides() if self.has("left", "right") else None
        curvature = self.part("curvature") if self.has("curvature") else None
        return self.terms(x.value) + piecewise.value_error(d, sides, curvature)

    def conjugate_above(self, u: Inexact) -> Array:
        rest = 0.0
        ends = None
        kink = self.part("kink")
        if self.has("lower", "upper"):
            ends = minus(self.part("lower"), kink), minus(self.part("upper"), kink)
        if self.has("curvature", "lower", "upper"):
            rest = piecewise.supremum(u, self._sides(), self.part("curvature"), ends)
        return piecewise.with_kink(rest, u, kink) if self.has("kink") else rest

    def dual(self) -> Form:
        return _dual(self)

    def smoothness(self) -> Array | None:
        return jnp.max(self.part("curvature").upper) if self.smooth else None

    def strong_convexity(self) -> Array:
        if not self.has("curvature"):
            return 0.0
        return jnp.maximum(jnp.min(self.part("curvature").lower), 0)

    @property
    def symmetric(self) -> bool:
        """Whether h is a weighted ℓ₁ norm, or seminorm."""
        plain = not self.has("kink", "curvature", "lower", "upper", "constant") and not self.error
        return plain and self.even

    def norm(self, x: Array, *, dual: bool = False) -> Array | None:
        if not self.symmetric or self.affine is not None:
            return None
        return jnp.max(jnp.abs(x) / self.right) if dual else self.value(x)

    def formula(self, x: Array) -> Array:
        d = self._from_kink(x)
        terms = 0 * x
        if self.has("left", "right") and not self.any(HAS_KINK):
            terms = self.right * d
        elif self.has("left", "right"):
            if self.even:
                terms = self.right * jnp.abs(d)
            else:
                terms = jnp.maximum(self.left * d, self.right * d)
        if self.has("curvature"):
            terms += self.curvature / 2 * d**2
        bounds = [x >= self.lower] * self.has("lower") + [x <= self.upper] * self.has("upper")
        return terms.sum() + self.constant + sum(jnp.where(jnp.all(holds), 0.0, jnp.inf) for holds in bounds)

    def describe(self, x: str = "x") -> str:
        d = f"{x} − {show(self.kink, 'b')}" if self.has("kink") else x
        left = show(self.left, "lⱼ")
        right = show(self.right, "rⱼ")
        words = []
        if self.any(HAS_KINK) and self.even:
            words.append(f"{show(self.right, 'λ')}·‖{d}‖₁" if np.ndim(self.right) == 0 else f"Σ λⱼ·|{d}|ⱼ")
        elif self.any(HAS_KINK):
            words.append(f"Σ max({left}·({d})ⱼ, {right}·({d})ⱼ)")
        elif not is_zero(self.right):
            words.append(f"Σ {right}·({d})ⱼ")
        if self.any(CURVED):
            half = show(self.curvature / 2, "μ/2")
            words.append(f"{half}·‖{d}‖₂²" if np.ndim(self.curvature) == 0 else f"Σ μⱼ/2·({d})ⱼ²")
        if not is_zero(self.constant):
            words.append(show(self.constant, "a constant"))
        if self.constrained:
            floor = f"{show(self.lower, 'lower')} ≤ " * self.has("lower")
            roof = f" ≤ {show(self.upper, 'upper')}" * self.has("upper")
            words.append(f"[{floor}{x}{roof}]")
        return " + ".join(words) or "0"


def from_inexact(size: int, **parts: Inexact) -> PiecewiseQuadratic:
    values, error = ({name: part[i] for name, part in parts.items()} for i in (0, 1))
    return PiecewiseQuadratic(size, **values, error=error, roundings=1)


def _dual(h: PiecewiseQuadratic) -> Form:
    """h*, as a `PiecewiseQuadratic` where each coordinate is at most one of bent, curved and bounded."""
    kinds = h.kinds.array
    curved = kinds == CURVED
    boxed = kinds == BOUNDED
    if not np.all(curved | boxed | (kinds <= HAS_KINK)) or (boxed.any() and not on_host(h.lower, h.upper)):
        return Conjugate(h)
    left = h.part("left")
    right = h.part("right")
    kink = h.part("kink")
    # A square's or a box's conjugate is centred on the slope; a bent line's is linear between its slopes.
    centre = choose(curved | boxed, right, ZERO)
    slopes = [kink, kink]
    ends = [choose(curved | boxed, *pair) for pair in zip(LINE, (left, right), strict=True)]
    if boxed.any():
        low, high = h.domain()
        for side, (bound, other) in enumerate(((low, high), (high, low))):
            endless = np.isinf(bound.value)
            slopes[side] = choose(boxed, choose(endless, other, bound), kink)
            ends[side] = choose(boxed & endless, right, ends[side])
    one = Inexact(1.0, 0.0)
    new = from_inexact(
        h.size,
        left=slopes[0],
        right=slopes[1],
        kink=centre,
        curvature=choose(curved, over(one, choose(curved, h.part("curvature"), one)), ZERO),
        lower=ends[0],
        upper=ends[1],
        constant=minus(ZERO if is_zero(centre.value) else sum_of(times(centre, kink), h.size), h.level()),
    )
    if on_host(new) or boxed.any():
        return new
    return new.declare(np.where(curved, CURVED, BOUNDED), True, True)


def _known(part: Array, generic: float) -> np.ndarray:
    """A concrete part, or what a traced one is taken to be."""
    return np.asarray(part if on_host(part) else generic)


def _is(part: Any, default: float) -> bool:
    if isinstance(part, float):
        return part == default
    return np.ndim(part) == 0 and on_host(part) and bool(np.asarray(part) == default)


def as_leaf(part: Array) -> Array:
    if on_host(part):
        return np.asarray(part, real())
    return part.astype(real())
