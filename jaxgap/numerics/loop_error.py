"""The running error of a `scan` whose turns are affine in its *state*: some of the arrays that it carries.

A turn takes the state's error e to Je + d, where d is what that turn rounds. Bounds on single entries grow
like the powers of |J|, which is exponential even for a rotation. An ellipsoid around e turns with it, and
grows only as the powers of J do. Both are kept, and each entry gets the smaller bound.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxgap.numerics.code import CONTROL_FLOW, Operation, Rule
from jaxgap.numerics.degrees import degrees_of
from jaxgap.numerics.rounding import Inexact, eps, growth, relative
from jaxgap.numerics.settings import precisely
from jaxgap.numerics.tree import Array, real

_LARGEST_STATE = 128
"""A turn costs the cube of the state's size."""


class _Ellipsoid(NamedTuple):
    """The errors e with ⟨v, e⟩² ≤ count·⟨v, shape·v⟩ for every v. `shape` is symmetric and semidefinite."""

    shape: Array
    count: Array

    @classmethod
    def around(cls, box: Array) -> "_Ellipsoid":
        """By Cauchy and Schwarz, (Σ vᵢeᵢ)² ≤ n·Σ vᵢ²eᵢ². The floor covers a square that underflows."""
        return cls(jnp.diag((box + _floor()) ** 2 * (1 + growth(8))), jnp.asarray(len(box), real()))

    def widths(self) -> Array:
        """The s with |shapeᵢⱼ| ≤ sᵢ·sⱼ, as in any semidefinite matrix. So |eᵢ| ≤ √count·sᵢ."""
        return jnp.sqrt(jnp.diag(self.shape)) * (1 + growth(4)) + _floor()

    def turned(self, transition: Array, box: Array) -> "_Ellipsoid":
        """An ellipsoid around all transition·e + d with |d| ≤ box."""
        size = len(box)
        image = transition @ self.shape @ transition.T
        # Rounding changes entry (i, j) of the image by at most γ·uᵢ·uⱼ, where u = |transition|·widths.
        # That changes ⟨v, image·v⟩ by at most γ·(Σ |vᵢ|·uᵢ)² ≤ γ·n·Σ vᵢ²uᵢ², which the diagonal makes up.
        reach = jnp.abs(transition) @ self.widths() + _floor()
        slack = size * growth(4 * size + 8) * reach**2
        # By Cauchy and Schwarz again, (√(m·a) + √(n·b))² ≤ (m + n)·(a + b): counts add, and so do shapes.
        fresh = self.around(box)
        return _Ellipsoid((image + image.T) / 2 + jnp.diag(slack) + fresh.shape, self.count + fresh.count)


def _floor() -> float:
    """One rounding of this number's square is as much as any underflow loses."""
    return math.sqrt(float(np.finfo(real()).tiny) / eps())


def scan(
    operation: Operation, inputs: list[Inexact], rule: Rule, plain: Callable[[Inexact], Inexact]
) -> list:
    """The results of a `scan` with their errors, where `rule` gives those of each operation in its body."""
    places = _state(operation)
    if not places:
        return CONTROL_FLOW["scan"](operation, inputs, rule, plain)
    fixed, start, xs, constants = operation.split_loop(inputs)
    start = list(map(plain, start))
    unravel = ravel_pytree([start[i].value for i in places])[1]

    def joined(carry: list[Inexact]) -> Inexact:
        """The state as one vector."""
        values, errors = zip(*(carry[i] for i in places), strict=True)
        return Inexact(ravel_pytree(values)[0], ravel_pytree(errors)[0])

    def replaced(carry: list[Inexact], state: Inexact) -> list[Inexact]:
        """The carry with another state."""
        parts = dict(zip(places, map(Inexact, unravel(state.value), unravel(state.error)), strict=True))
        return [parts.get(i, old) for i, old in enumerate(carry)]

    def turn(before: tuple[list[Inexact], _Ellipsoid], x: list[Inexact]) -> tuple[tuple, list[Inexact]]:
        carry, ellipsoid = before

        def body(carry: list[Inexact]) -> list[Inexact]:
            return list(map(plain, operation.bodies[0].run(fixed + carry + x, constants, rule)))

        def advance(point: Array) -> Inexact:
            return joined(body(replaced(carry, Inexact.exact(point))))

        results = body(carry)
        state = joined(results)
        ellipsoid = _followed(ellipsoid, advance, joined(carry), state.value)
        # An overflow makes the ellipsoid NaN or infinite for good, and the other bound remains.
        error = jnp.fmin(state.error, jnp.sqrt(ellipsoid.count) * ellipsoid.widths())
        results = replaced(results, Inexact(state.value, error))
        return (results[: len(carry)], ellipsoid), results[len(carry) :]

    first = (start, _Ellipsoid.around(joined(start).error))
    (end, _), ys = jax.lax.scan(turn, first, xs, operation.params["length"], operation.params["reverse"])
    return end + ys


def _followed(
    ellipsoid: _Ellipsoid, advance: Callable[[Array], Inexact], old: Inexact, new: Array
) -> _Ellipsoid:
    """An ellipsoid around the error of the state `new`, from one around that of the state before it.

    `advance` encloses the true turn F at an exact state. F is affine, so a difference quotient over any
    step is a column of its matrix J. The steps are so long that the quotients hardly cancel.
    """
    far = old.value + jnp.abs(old.value) + ellipsoid.widths() / eps()
    steps = (far - old.value)[:, None]
    is_moved = np.eye(1 + len(far), len(far), -1, dtype=bool)
    values, errors = jax.vmap(advance)(jnp.where(is_moved, far, old.value))
    columns = (values[1:] - values[0]) / steps
    column_errors = (errors[1:] + errors[0]) / steps + relative(columns, 4) + np.finfo(real()).tiny
    # With e = x − old for the true state x, and Ĵ for the computed columns,
    # F(x) − new = Ĵe + (J − Ĵ)e + (F(old) − new). The box holds the last two terms.
    box = (old.error[:, None] * column_errors).sum(axis=0) + errors[0] + jnp.abs(values[0] - new)
    return precisely(_Ellipsoid.turned)(ellipsoid, columns.T, box)


def _state(operation: Operation) -> list[int]:
    """The places in the carry of arrays whose next values are affine in them all; none if they can't mix.

    The rest of the carry, such as a cost that is summed, enters a turn as any other inexact number does.
    """
    fixed = operation.params["fixed"]
    carry = operation.results[: operation.params["carried"]]
    places = [i for i, array in enumerate(carry) if array.dtype == real()]
    places.sort(key=lambda i: carry[i].size)
    while (size := sum(carry[i].size for i in places)) > 1:
        degrees = [float(i - fixed in places) for i in range(len(operation.inputs))]
        results = operation.bodies[0].run(*operation.split(degrees), degrees_of)
        if curved := [i for i in places if results[i] > 1]:
            places = [i for i in places if i not in curved]
        elif size > _LARGEST_STATE:
            places.pop()
        else:
            return places
    return []
