"""A scalar function with parameters for each coordinate, and its one-sided derivatives.

Autodiff breaks each tie in `abs`, `max` or `where` its own way, so at a kink its result need be no
subgradient. Here every tie is broken as it would be just to one side, which gives that side's derivative.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.code import Operation
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.tree import Array, Node, namespace, real
from jaxgap.numerics.vocabulary import COMPARISONS
from jaxgap.proof.conjugates.bisection import Sample

_BRANCHES = COMPARISONS | {"abs", "sign", "max", "min", "clamp", "bessel_i0e"}


class Limit(NamedTuple):
    """A function just to one side of a point.

    Attributes:
        overflow: whether a result that is not finite may be an artefact, and not the end of the domain.
        switch: the step from the nearest point at which the formula changes branch.
    """

    value: Array
    slope: Array
    overflow: Array
    switch: Array


class Terms(Node):
    """φⱼ(t) = program(t, *parameters), for parameters that are scalars or have an entry j.

    The user's parameters are within `errors` of these. All methods work entry by entry.
    """

    def __init__(self, formula: Callable[..., Array], parameters: list[Array], errors: list[Array]):
        """Traces `formula(t, *parameters)`, which is a function of scalars."""
        self.parameters = [namespace(p).asarray(p, getattr(p, "dtype", real())) for p in parameters]
        self.errors = errors
        dtypes = [real(), *(p.dtype for p in self.parameters)]
        self.program = Program(formula, *(jax.ShapeDtypeStruct((), dtype) for dtype in dtypes))

    @classmethod
    def box(cls, lower: Array, upper: Array) -> "Terms":
        """The constraint lower ≤ t ≤ upper."""

        def formula(t: Array, lower: Array, upper: Array) -> Array:
            return jnp.where((t < lower) | (t > upper), jnp.inf, jnp.zeros_like(t))

        return cls(formula, [lower, upper], [np.zeros((), real())] * 2)

    @classmethod
    def level(cls, constant: Array, error: Array) -> "Terms":
        """The same constant for every coordinate."""
        return cls(lambda t, constant: constant + jnp.zeros_like(t), [constant], [error])

    @classmethod
    def sum(cls, addends: Sequence["Terms"]) -> "Terms":
        """Their sum as one program, which takes the parameters of each in turn."""
        if len(addends) == 1:
            return addends[0]

        def formula(t: Array, *parameters: Array) -> Array:
            unused = iter(parameters)
            return sum(terms.program(t, *(next(unused) for _ in terms.parameters)) for terms in addends)

        parameters = [p for terms in addends for p in terms.parameters]
        return cls(formula, parameters, [error for terms in addends for error in terms.errors])

    def value(self, t: Array) -> Array:
        """φ(t), which is +inf outside the domain."""
        value = jnp.vectorize(self.program.__call__)(t, *self.parameters)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def limit(self, t: Array, side: Array) -> Limit:
        """φ just to the right of `t` where `side` is 1, and to the left where it is −1."""
        return Limit(*jnp.vectorize(functools.partial(_limit, self.program))(t, side, *self.parameters))

    def value_with_error(self, t: Array) -> Inexact:
        """`value` with its rounding error."""

        def value(t: Array, *parameters: Array) -> Array:
            return self.replace(parameters=parameters).value(t)

        return measured(value, Inexact.exact(t), *map(Inexact, self.parameters, self.errors))

    def sample(self, t: Array, side: Array) -> Sample:
        """`limit` with its rounding errors. A closed convex function is continuous on its domain."""

        def limit(t: Array, side: Array, *parameters: Array) -> tuple[Array, ...]:
            return self.replace(parameters=parameters).limit(t, side)[:3]

        parameters = map(Inexact, self.parameters, self.errors)
        value, slope, overflow = measured(limit, Inexact.exact(t), Inexact.exact(side), *parameters)
        inside = jnp.isfinite(value.value + value.error + slope.value + slope.error)
        outside = ~(value.value < jnp.inf) & ~overflow.value
        return Sample(jnp.broadcast_to(t, inside.shape), value, slope, inside, outside)


class _Dual(NamedTuple):
    """A value and its rate of change, which is None for a constant or a truth value."""

    value: Array
    rate: Array = None
    overflow: Array = False


def _limit(program: Program, t: Array, side: Array, *parameters: Array) -> tuple[Array, ...]:
    switch = jnp.full_like(t, jnp.inf)

    def branch(name: str, a: _Dual, b: _Dual) -> _Dual:
        nonlocal switch
        step = side * (a.value - b.value) / (_rate(a) - _rate(b))
        switch = jnp.where(jnp.abs(step) < jnp.abs(switch), step, switch)
        return _branch(name, a, b)

    def differentiate(operation: Operation, args: list[_Dual]) -> list[_Dual]:
        if operation.name == "stop_gradient":
            return [args[0]._replace(rate=None)]
        if operation.name not in _BRANCHES or all(a.rate is None for a in args):
            return [_smooth(operation, args)]
        if operation.name == "clamp":
            low, x, high = args
            return [branch("min", branch("max", x, low), high)]
        zero = _Dual(jnp.zeros_like(args[0].value))
        if operation.name == "bessel_i0e":
            return [_scaled_bessel(branch("abs", args[0], zero))]
        return [branch(operation.name, *(*args, zero)[:2])]

    constants = [_Dual(jnp.asarray(constant)) for constant in program.constants()]
    (result,) = program.code.run([_Dual(t, side), *map(_Dual, parameters)], constants, differentiate)
    return result.value, side * _rate(result), jnp.asarray(result.overflow), switch


def _rate(dual: _Dual) -> Array:
    return jnp.zeros_like(dual.value) if dual.rate is None else dual.rate


def _branch(name: str, a: _Dual, b: _Dual) -> _Dual:
    """A primitive that compares `a` with `b`: at a tie their rates decide."""
    overflow = a.overflow | b.overflow
    tie = a.value == b.value
    left = jnp.where(tie, _rate(a), a.value)
    right = jnp.where(tie, _rate(b), b.value)
    if name in COMPARISONS:
        return _Dual(getattr(operator, name)(left, right), None, overflow)
    if name == "sign":
        return _Dual(jnp.sign(left), None, overflow)
    if name == "abs":
        return _Dual(jnp.abs(a.value), jnp.where(left < 0, -a.rate, a.rate), overflow)
    rate = jnp.where((left > right) == (name == "max"), _rate(a), _rate(b))
    return _Dual((jnp.maximum if name == "max" else jnp.minimum)(a.value, b.value), rate, overflow)


def _scaled_bessel(size: _Dual) -> _Dual:
    """exp(−|t|)·I₀(t), from |t|. It has the kink of |t|, which in I₀ cancels that of exp(|t|)."""
    value = jax.lax.bessel_i0e(size.value)
    return _Dual(value, (jax.lax.bessel_i1e(size.value) - value) * size.rate, size.overflow)


def _smooth(operation: Operation, args: list[_Dual]) -> _Dual:
    name = operation.name
    values = [a.value for a in args]
    moving = {i: a for i, a in enumerate(args) if a.rate is not None}

    def apply(changed: dict[int, Array]) -> Array:
        return operation(*(changed.get(i, v) for i, v in enumerate(values)))[0]

    flags = [a.overflow for a in args if a.overflow is not False]
    overflow = functools.reduce(operator.or_, flags, False)
    if not moving or not jnp.issubdtype(operation.results[0].dtype, jnp.floating):
        return _Dual(apply({}), None, overflow)
    primals, tangents = ({i: a[part] for i, a in moving.items()} for part in (0, 1))
    value, rate = jax.jvp(apply, [primals], [tangents])
    if name == "select_n":
        return _Dual(value, rate, args[0].overflow | jnp.where(values[0], args[2].overflow, args[1].overflow))
    # An infinity from finite operands, as in cosh(800) or log(0), may stand for a finite number. So may 0/0.
    lost = ~jnp.isfinite(value) if name == "div" else jnp.isinf(value)
    return _Dual(value, rate, overflow | functools.reduce(jnp.logical_and, map(jnp.isfinite, values), lost))
