"""A scalar function with parameters for each coordinate, and its one-sided derivatives.

Autodiff breaks each tie in `abs`, `max` or `where` its own way, so at a kink its result need be no
subgradient. Here every tie is broken as it would be just to one side, which gives that side's derivative.
"""

import functools
import operator
from collections.abc import Callable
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
    """φⱼ(t) = Σₖ programs[k](t, *parameters[k]), for parameters that are scalars or have an entry j.

    The user's parameters are within `errors` of these. All methods work entry by entry.
    """

    def __init__(self, programs: list[Program], parameters: list[list[Array]], errors: list[list[Array]]):
        self.programs, self.parameters, self.errors = programs, parameters, errors

    @classmethod
    def of(cls, formula: Callable[..., Array], parameters: list[Array], errors: list[Array]) -> "Terms":
        """The single term `formula(t, *parameters)`, a function of scalars."""
        parameters = [namespace(p).asarray(p, p.dtype if hasattr(p, "dtype") else real()) for p in parameters]
        scalars = [jax.ShapeDtypeStruct((), dtype) for dtype in (real(), *(p.dtype for p in parameters))]
        return cls([Program(formula, *scalars)], [parameters], [errors])

    @classmethod
    def box(cls, lower: Array, upper: Array) -> "Terms":
        """The constraint lower ≤ t ≤ upper."""

        def formula(t: Array, lower: Array, upper: Array) -> Array:
            return jnp.where((t < lower) | (t > upper), jnp.inf, jnp.zeros_like(t))

        return cls.of(formula, [lower, upper], [np.zeros((), real())] * 2)

    @classmethod
    def level(cls, constant: Array, error: Array) -> "Terms":
        """The same constant for every coordinate."""
        return cls.of(lambda t, constant: constant + jnp.zeros_like(t), [constant], [error])

    def __add__(self, other: "Terms") -> "Terms":
        return Terms(
            self.programs + other.programs, self.parameters + other.parameters, self.errors + other.errors
        )

    def value(self, t: Array) -> Array:
        """φ(t), which is +inf outside the domain."""
        pairs = zip(self.programs, self.parameters, strict=True)
        value = sum(jnp.vectorize(program.__call__)(t, *parameters) for program, parameters in pairs)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def limit(self, t: Array, side: Array) -> Limit:
        """φ just to the right of `t` where `side` is 1, and to the left where it is −1."""
        parts = [
            Limit(*jnp.vectorize(functools.partial(_limit, program))(t, side, *parameters))
            for program, parameters in zip(self.programs, self.parameters, strict=True)
        ]
        return functools.reduce(
            lambda a, b: Limit(a[0] + b[0], a[1] + b[1], a[2] | b[2], _nearer(a[3], b[3])), parts
        )

    def with_parameters(self, leaves: list[Array]) -> "Terms":
        """The same terms with other parameters, given as one flat list."""
        return self.replace(parameters=jax.tree.unflatten(jax.tree.structure(self.parameters), leaves))

    def _inexact(self) -> list[Inexact]:
        return list(map(Inexact, jax.tree.leaves(self.parameters), jax.tree.leaves(self.errors)))

    def value_with_error(self, t: Array) -> Inexact:
        """`value` with its rounding error."""
        return measured(
            lambda t, *p: self.with_parameters(list(p)).value(t), Inexact.exact(t), *self._inexact()
        )

    def sample(self, t: Array, side: Array) -> Sample:
        """`limit` with its rounding errors. A closed convex function is continuous on its domain."""

        def limit(t: Array, side: Array, *p: Array) -> tuple[Array, ...]:
            return self.with_parameters(list(p)).limit(t, side)[:3]

        value, slope, overflow = measured(limit, Inexact.exact(t), Inexact.exact(side), *self._inexact())
        inside = jnp.isfinite(value.value + value.error + slope.value + slope.error)
        outside = ~(value.value < jnp.inf) & ~overflow.value
        return Sample(jnp.broadcast_to(t, inside.shape), value, slope, inside, outside)


class _Dual(NamedTuple):
    """A value and its rate of change, which is None for a constant or a truth value."""

    value: Array
    rate: Array = None
    overflow: Array = False


def _nearer(a: Array, b: Array) -> Array:
    return jnp.where(jnp.abs(b) < jnp.abs(a), b, a)


def _limit(program: Program, t: Array, side: Array, *parameters: Array) -> tuple[Array, ...]:
    switch = jnp.full_like(t, jnp.inf)

    def branch(name: str, a: _Dual, b: _Dual) -> _Dual:
        nonlocal switch
        switch = _nearer(switch, side * (a.value - b.value) / (_rate(a) - _rate(b)))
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
    overflow, tie = a.overflow | b.overflow, a.value == b.value
    left, right = jnp.where(tie, _rate(a), a.value), jnp.where(tie, _rate(b), b.value)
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
    name, values = operation.name, [a.value for a in args]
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
