"""Norms and sums of norms, and their conjugates: the indicators of dual balls."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Blockwise, Certifiable, DualDomain, Dualisable, GroupNorms, Proximable
from jaxgap.forms.sets import Compact
from jaxgap.numerics import rounding
from jaxgap.numerics.arithmetic import padded, share_within, show
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.settings import own_rules
from jaxgap.numerics.tree import Array, Fixed, on_host, real
from jaxgap.proof.conjugates import norms
from jaxgap.proof.protocols import Cut
from jaxgap.subsolvers.projections import length, onto_ball

_FEW_MEMBERS = 6


def exponent(p: Any) -> float:
    """The p of a norm, checked."""
    if not on_host(p):
        raise TypeError("p is structure, so it can't be traced. Pass a Python number.")
    if np.ndim(p) or not (value := float(p)) >= 1:
        raise ValueError(f"p must be a number from 1 to inf, or the function is not convex; got {p!r}.")
    return value


def conjugate_exponent(p: float) -> float:
    """The q with 1/p + 1/q = 1."""
    if p == np.inf:
        return 1.0
    return np.inf if p == 1 else p / (p - 1)


class Gauge(Proximable, Certifiable, DualDomain, Blockwise, Dualisable):
    """h(x) = Σₖ weightsₖ·‖x_k‖ over disjoint blocks, with weights within `roundings` roundings."""

    static = ("roundings",)
    closed_form = True
    bounded_below = True
    weights: Array
    roundings: int = 1

    def lengths(self, x: Array, *, dual: bool = False) -> Array:
        """The norm of each block, or its dual norm."""
        raise NotImplementedError

    def accuracy(self) -> float:
        """PROOF. The relative error of `lengths`."""
        raise NotImplementedError

    def project(self, u: Array, step: Array) -> Array:
        """The nearest point whose dual lengths are at most step·weights."""
        raise NotImplementedError

    def spread(self, values: Array) -> Array:
        """One value for each block, as one for each entry."""
        return values

    def _scaled_into(self, v: Array, lengths: Array, radii: Array, tolerance: float = 0.0) -> Array:
        """Scales each block of `v` to its radius, if its length exceeds that by a relative `tolerance`."""
        fits = lengths <= radii * (1 + tolerance)
        return v * self.spread(jnp.where(fits, 1, radii / jnp.where(fits, 1, lengths)))

    def lengths_above(self, box: Inexact, *, dual: bool = False) -> Array:
        """PROOF. An upper bound on `lengths` over a box, for norms that grow with each entry's size."""
        return self.lengths(box.magnitude, dual=dual) * (1 + self.accuracy())

    def value(self, x: Array) -> Array:
        return jnp.sum(self.weights * self.lengths(x))

    def plain_lengths(self, x: Array, *, dual: bool = False) -> Array:
        """`lengths` for `formula`."""
        return self.lengths(x, dual=dual)

    def formula(self, x: Array) -> Array:
        return jnp.sum(self.weights * self.plain_lengths(x))

    def value_above(self, box: Inexact) -> Array:
        """An upper bound on h over a box."""
        return norms.value_above(self, box)

    def holds(self, u: Array, tolerance: float) -> Array:
        """Whether `u` is in the dual ball, widened by a relative `tolerance`."""
        return jnp.all(self.lengths(u, dual=True) <= self.weights * (1 + tolerance))

    def prox(self, x: Array, step: Array) -> Array:
        return x - self.project(x, step)

    def conjugate(self, u: Array) -> Array:
        return jnp.where(self.holds(u, 8 * rounding.feasibility_tolerance(self.size)), 0.0, jnp.inf)

    def dual(self) -> Form:
        return DualBall(self)

    def norm(self, x: Array, *, dual: bool = False) -> Array:
        if dual:
            return jnp.max(self.lengths(x, dual=True) / self.weights)
        return self.value(x)

    def value_with_error(self, x: Array) -> Inexact:
        value = self.value(x)
        return Inexact(value, jnp.abs(self.value_above(Inexact.exact(x)) - value))

    def _needs(self, box: Inexact) -> Array:
        """The dual lengths of a box, high enough to cover a mix and a second evaluation."""
        return self.lengths_above(padded(box), dual=True) * (1 + 2 * self.accuracy())

    def cut(self, u: Array, x: Array) -> Cut:
        v = self.project(u, 1.0)
        slope = Inexact.exact(self._scaled_into(v, self._needs(Inexact.exact(v)), norms.least_weights(self)))
        return Cut(slope, jnp.where(jnp.isfinite(slope.value.sum()), self.conjugate_bound(slope, x), jnp.inf))

    def max_feasible_step(self, inside: Inexact, target: Inexact, x: Array) -> Array:
        # By the triangle inequality the length of a mix is at most the mix of the lengths.
        room = norms.least_weights(self)
        return share_within(self._needs(inside) - room, self._needs(target) - room)

    def conjugate_bound(self, split: Inexact, x: Array) -> Array:
        return norms.conjugate_bound(self, split)


class Groups(Gauge):
    """Σₖ weightsₖ·‖x_k‖₂, where x_k are the entries labelled k = 0, 1, ...; no group is empty."""

    static = ("labels",)

    def __init__(self, labels: np.ndarray, weights: Array = 1.0):
        self.labels = Fixed(np.asarray(labels, np.int32))
        self.weights = weights
        self.size = len(labels)

    def lengths(self, x: Array, *, dual: bool = False) -> Array:
        largest = self._reduced(jnp.abs(jax.lax.stop_gradient(x)), jnp.maximum, jax.ops.segment_max)
        unit = rounding.unit_for(largest)
        zero = largest == 0
        squares = self._reduced((x / self.spread(unit)) ** 2, jnp.add, jax.ops.segment_sum)
        return jnp.where(zero, 0, unit * jnp.sqrt(jnp.where(zero, 1, squares)))

    def _reduced(self, values: Array, combine: Any, by_segments: Callable[..., Array]) -> Array:
        """One value for each group. Groups that are the rows or the columns of a table need no scatter."""
        count, table, axis = _arrangement(self.labels)
        if table is None:
            return by_segments(values, self.labels.array, count)
        if table[axis] <= _FEW_MEMBERS:  # XLA fuses these steps, and a short reduction would store its terms.
            return functools.reduce(combine, jnp.unstack(values.reshape(table), axis=axis))
        return combine.reduce(values.reshape(table), axis=axis)

    def accuracy(self) -> float:
        return growth(np.bincount(self.labels.array).max() / 2 + 8)

    def spread(self, values: Array) -> Array:
        _, table, axis = _arrangement(self.labels)
        if table is None:
            return values[self.labels.array]
        return jnp.broadcast_to(jnp.expand_dims(values, axis), table).reshape(-1)

    def project(self, u: Array, step: Array) -> Array:
        return self._scaled_into(u, self.lengths(u), step * self.weights)

    def group_norms(self) -> GroupNorms:
        return GroupNorms(self.labels.array, self.weights, None, self.roundings)

    def plain_lengths(self, x: Array, *, dual: bool = False) -> Array:
        return jnp.sqrt(jnp.zeros(self.labels.array.max() + 1).at[self.labels.array].add(x**2))

    def describe(self, x: str = "x") -> str:
        return f"Σ {show(self.weights, 'λₖ')}·‖({x})ₖ‖₂ over {self.labels.array.max() + 1} groups"


def _arrangement(labels: Fixed) -> tuple[int, tuple[int, int] | None, int]:
    """The number of groups; and the shape of a table along one axis of which each group lies, if any."""
    places = np.arange(len(labels.array))
    count = int(labels.array.max()) + 1
    width, remainder = divmod(len(places), count)
    if not remainder and np.array_equal(labels.array, places // width):
        return count, (count, width), 1
    if not remainder and np.array_equal(labels.array, places % count):
        return count, (width, count), 0
    return count, None, 0


class PNorm(Gauge):
    """weights·‖x‖ₚ, for a scalar `weights`."""

    static = ("p",)

    def __init__(self, size: int, p: float, weights: Array = 1.0):
        self.size = size
        self.p = p
        self.weights = weights

    def lengths(self, x: Array, *, dual: bool = False) -> Array:
        return length(x, conjugate_exponent(self.p) if dual else self.p)

    def accuracy(self) -> float:
        # A rounded exponent moves the norm by at most log(size) roundings.
        powers = 0 if self.p in (1, 2, np.inf) else 40 + 4 * float(np.log(self.size))
        return growth(rounding.depth(self.size) + 8 + powers)

    def project(self, u: Array, step: Array) -> Array:
        radius = step * self.weights
        nearest = onto_ball(u, radius, conjugate_exponent(self.p))
        if self.p == 2:
            return nearest
        # As the ball grows from a point, the projection sets off along the gradient of the norm.
        return jnp.where(radius == 0, radius * jax.grad(self.lengths)(jax.lax.stop_gradient(u)), nearest)

    def group_norms(self) -> GroupNorms | None:
        if self.p == 2:
            return GroupNorms(np.zeros(self.size, int), self.weights, None, self.roundings)
        return None

    def plain_lengths(self, x: Array, *, dual: bool = False) -> Array:
        return jnp.linalg.norm(x, conjugate_exponent(self.p) if dual else self.p)

    def describe(self, x: str = "x") -> str:
        return f"{show(self.weights, 'λ')}·‖{x}‖_{self.p:g}"


class NuclearNorm(Gauge):
    """weights times the sum of the singular values of x, as a matrix of this `shape`."""

    static = ("shape",)

    def __init__(self, shape: tuple[int, ...], weights: Array = 1.0):
        self.shape = tuple(shape)
        self.weights = weights
        self.size = shape[0] * shape[1]

    def lengths(self, x: Array, *, dual: bool = False) -> Array:
        values = jnp.linalg.svd(x.reshape(self.shape), compute_uv=False)
        return values.max() if dual else values.sum()

    def accuracy(self) -> float:
        """The SVD is backward stable: each singular value is off by at most this times the largest."""
        return growth(4 * max(self.shape) + 16)

    def lengths_above(self, box: Inexact, *, dual: bool = False) -> Array:
        values = jnp.linalg.svd(box.value.reshape(self.shape), compute_uv=False)
        # By Mirsky's inequality the singular values move, in the Euclidean norm, by at most ‖error‖_F.
        count = 1 if dual else len(values)
        error = count * self.accuracy() * values.max() + count**0.5 * rounding.norm(box.error)
        return (values[:count].sum() + error) * (1 + growth(count + 4))

    def project(self, u: Array, step: Array) -> Array:
        return u - self.prox(u, step)

    def prox(self, x: Array, step: Array) -> Array:
        matrix = x.reshape(self.shape)
        level = jnp.asarray(step * self.weights, real())
        return (
            _shrunk(matrix.T, level).T if self.shape[0] < self.shape[1] else _shrunk(matrix, level)
        ).ravel()

    def describe(self, x: str = "x") -> str:
        return f"{show(self.weights, 'λ')}·‖{x}‖_* (nuclear)"


@jax.custom_jvp
def _shrunk(matrix: Array, level: Array) -> Array:
    """A tall matrix with its singular values lowered by `level`, but not below zero."""
    U, values, Vt = jnp.linalg.svd(matrix, full_matrices=False)
    return (U * jnp.maximum(values - level, 0)) @ Vt


@_shrunk.defjvp
@own_rules
def _shrunk_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """By divided differences, which stay finite where singular values are equal and the SVD's own do not."""
    matrix, level = primals
    change, rise = tangents
    U, s, Vt = jnp.linalg.svd(matrix, full_matrices=False)
    kept = s > level
    f = jnp.maximum(s - level, 0)

    def ratio(top: Array, bottom: Array) -> Array:
        return top / jnp.where(bottom == 0, 1, bottom)

    across = jnp.where(kept[:, None] & kept, 1, ratio(f[:, None] - f, s[:, None] - s))
    turned = change @ Vt.T
    core = U.T @ turned
    inner = across * (core + core.T) / 2 + ratio(f[:, None] + f, s[:, None] + s) * (core - core.T) / 2
    return (U * f) @ Vt, (U @ inner - U * (kept * rise) + (turned - U @ core) * ratio(f, s)) @ Vt


class DualBall(Compact):
    """The conjugate of a `Gauge`: the set where each block's dual norm is at most its weight."""

    def __init__(self, gauge: Gauge):
        self.gauge = gauge
        self.size = gauge.size

    def value(self, x: Array) -> Array:
        return jnp.where(self.gauge.holds(x, rounding.feasibility_tolerance(self.size)), 0.0, jnp.inf)

    def prox(self, x: Array, step: Array) -> Array:
        p = self.gauge.project(x, 1.0)
        # A projection from far away can miss by more than the tolerance; scaling it in does not.
        tolerance = rounding.feasibility_tolerance(self.size) / 4
        return self.gauge._scaled_into(p, self.gauge.lengths(p, dual=True), self.gauge.weights, tolerance)

    def conjugate(self, u: Array) -> Array:
        return self.gauge.value(u)

    def dual(self) -> Form:
        return self.gauge

    def conjugate_bound(self, split: Inexact, x: Array) -> Array:
        return self.gauge.value_above(split)

    def formula(self, x: Array) -> Array:
        return jnp.where(jnp.all(self.gauge.plain_lengths(x, dual=True) <= self.gauge.weights), 0.0, jnp.inf)

    def describe(self, x: str = "x") -> str:
        if isinstance(self.gauge, PNorm):
            return f"[‖{x}‖_{conjugate_exponent(self.gauge.p):g} ≤ {show(self.gauge.weights, 'radius')}]"
        return f"[{x} in the dual ball of {self.gauge.describe('t')}]"
