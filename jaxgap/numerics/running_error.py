"""Running error analysis of any JAX function: each primitive passes on a bound on its result's error.

A function can cancel inside, so its error can't be told from its output. Every float that it closes over
is taken to be one rounding away from the user's number, which covers float64 data cast to float32.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics import code, contraction, elementary, jaxpr, loop_error, rounding, vocabulary
from jaxgap.numerics.code import Operation, is_float
from jaxgap.numerics.program import settled
from jaxgap.numerics.rounding import Inexact, relative
from jaxgap.numerics.running_logsumexp import by_blocks
from jaxgap.numerics.tree import Array, PyTree, real

_COMPLEX_ROUNDINGS = 4
"""What one rounding becomes among complex numbers, where a product alone is off by up to √5."""
_CONTROL_FLOW = code.CONTROL_FLOW | {"scan": loop_error.scan}


def measured(fn: Callable[..., PyTree], *args: Inexact) -> PyTree:
    """`fn` at the values of `args`, with each array of its result replaced by an `Inexact`.

    Arithmetic in a lower precision on the data alone defines the data. Inside a loop or a branch it is an
    error.

    Example:
        >>> result = measured(lambda x: (x + 1e8) - 1e8, Inexact.exact(jnp.array(0.1)))
        >>> bool(abs(result.value - 0.1) <= result.error < 1e-6)
        True
    """
    traced, constants, structure = jaxpr.trace(fn, *(arg.value for arg in args), rules=False)
    traced, constants = settled(traced, constants)
    inputs = [Inexact(jnp.asarray(v), jnp.broadcast_to(e, jnp.shape(v))) for v, e in args]
    data = list(map(of_constant, constants))
    results = traced.run(inputs, data, of_operation)
    # The bounds are rounded too; each by a relative amount far below this margin.
    return structure.unflatten(Inexact(jnp.asarray(v), 1.05 * jnp.asarray(e)) for v, e in results)


class Data(Inexact):
    """A quantity that does not depend on the arguments."""


def _coarse(quantity: Inexact) -> Inexact:
    """The quantity, such that arithmetic on it in a lower precision counts as an error."""
    if is_float(quantity.value) and quantity.value.dtype != real():
        return Inexact(*quantity)
    return quantity


def _no_error(value: Array) -> Array:
    return jnp.zeros(value.shape, jnp.result_type(float))


def of_constant(value: Array) -> Inexact:
    if isinstance(value, np.ndarray) and value.ndim == 0 and value.dtype == real() and np.isfinite(value):
        return Data(value, np.asarray(rounding.growth(1) * abs(value), real()))  # With nothing to compile.
    value = jnp.asarray(value)
    return Data(value, relative(value).astype(float) if is_float(value) else _no_error(value))


class _Step(NamedTuple):
    """One operation, and the rounding unit of its result as a multiple of the working dtype's."""

    name: str
    params: dict[str, Any]
    function: Callable[..., list[Array]]
    coarseness: float

    def __call__(self, *args: Array) -> list[Array]:
        return self.function(*args)

    def rounded(self, value: Array, error: Array, operations: Array = 1) -> list[Inexact]:
        """A result or its error may underflow to zero, and a later factor may make that matter."""
        underflow = operations * float(jnp.finfo(value.dtype).tiny)
        return [Inexact(value, error + relative(value, operations * self.coarseness) + underflow)]


def of_operation(operation: Operation, inputs: list[Inexact]) -> list[Inexact]:
    if operation.name == "library" or operation.name in vocabulary.NAMED:
        return operation.inner(inputs, of_operation, of_constant)
    if operation.name in _CONTROL_FLOW:
        flow = _CONTROL_FLOW[operation.name]
        operation = contraction.sharpened(operation, measured)
        # Nothing keeps XLA from fusing away the roundings of data inside a loop or a branch.
        return flow(operation, list(map(_coarse, inputs)), of_operation, lambda quantity: Inexact(*quantity))
    if _RULES.get(operation.name, _routine) in (_routine, _moved):
        return _of_primitive(operation, inputs)
    return _traced_once(operation.alone(), inputs)


def _of_primitive(operation: Operation, inputs: list[Inexact]) -> list[Inexact]:
    varies = not all(isinstance(quantity, Data) for quantity in inputs)
    floats = list(filter(is_float, operation.results))
    # Low-precision arithmetic on the data alone defines the data; on the argument, it is an error.
    spacing = max((float(jnp.finfo(result.dtype).eps) for result in floats if varies), default=0.0)
    coarseness = max(1.0, spacing / rounding.eps())
    if any(result.dtype.kind == "c" for result in floats):
        coarseness *= _COMPLEX_ROUNDINGS
    step = _Step(operation.name, operation.params, operation, coarseness)
    kind = Inexact if varies else Data
    if operation.name in ("bitcast_convert_type", "and", "or", "xor"):
        return [kind(*_bitwise(step, *inputs))]
    if not floats:
        return [kind(v, _no_error(v)) for v in step(*(a.value for a in inputs))]
    rule = _RULES.get(operation.name, _unknown if varies else _routine)
    results = rule(step, *inputs)
    if rule is not _moved:
        results = [Inexact(v, _settled(v, e)) if is_float(v) else Inexact(v, e) for v, e in results]
    return [kind(v, e.real.astype(float) if is_float(v) else _no_error(v)) for v, e in results]


_traced_once = jax.jit(_of_primitive, static_argnums=0)
"""A rule takes some ten operations, and a model that is written in a Python loop repeats a few rules."""


def _settled(value: Array, error: Array) -> Array:
    """An infinite value is exact. An error of NaN, as from 0·inf, is unbounded: a maximum would drop it."""
    error = error.real  # It may have been through an operation on complex numbers.
    return jnp.where(jnp.isinf(value), 0, jnp.where(error >= 0, error, jnp.inf))


def _moved(step: _Step, *args: Inexact) -> list[Inexact]:
    """Entries are only moved or chosen, and their errors go with them."""
    errors = step(*(e.astype(v.dtype) if is_float(v) else v for v, e in args))
    return list(map(Inexact, step(*(a.value for a in args)), errors))


def _gather(step: _Step, a: Inexact, index: Inexact) -> list[Inexact]:
    """An index out of bounds gives the fill value, in place of an entry and of its error alike."""
    ((value, error),) = _moved(step, a, index)
    if step.params["fill_value"] is None:
        return [Inexact(value, error)]
    (fill,) = step(jnp.zeros_like(a.value), index.value)
    return [Inexact(value, jnp.where(fill == 0, error, relative(fill)))]


def _bitwise(step: _Step, *args: Inexact) -> Inexact:
    """The bits of a float keep its error. Masking them splits x into hi + (x − hi), which any hi does."""
    (value,) = step(*(a.value for a in args))
    return Inexact(value, _no_error(value) + (0 if value.dtype == bool else sum(a.error for a in args)))


def _isometry(step: _Step, a: Inexact) -> list[Inexact]:
    (value,) = step(a.value)
    if step.name == "abs" and a.value.dtype.kind == "c":
        return step.rounded(value, a.error, 2 * _COMPLEX_ROUNDINGS)
    return [Inexact(value, a.error)]


def _sum(step: _Step, *args: Inexact) -> list[Inexact]:
    return step.rounded(step(*(a.value for a in args))[0], sum(a.error for a in args))


def _product(step: _Step, a: Inexact, b: Inexact) -> list[Inexact]:
    error = jnp.abs(a.value) * b.error + a.error * (jnp.abs(b.value) + b.error)
    return step.rounded(step(a.value, b.value)[0], error)


def _quotient(step: _Step, a: Inexact, b: Inexact) -> list[Inexact]:
    value = step(a.value, b.value)[0]
    error = (a.error + jnp.abs(value) * b.error) / jnp.maximum(jnp.abs(b.value) - b.error, 0)
    return step.rounded(value, error, 2)


def _extreme(step: _Step, *args: Inexact) -> list[Inexact]:
    """max, min and clamp: an operand counts as far as its error reaches the result."""
    value = step(*(a.value for a in args))[0]
    reaches = (e - jnp.abs(value - v) * (1 - rounding.eps()) for v, e in args)
    return [Inexact(value, functools.reduce(jnp.fmax, reaches, jnp.zeros_like(value)))]


def _exp(step: _Step, a: Inexact) -> list[Inexact]:
    value = step(a.value)[0]
    # eᵟ − 1 ≤ δ·(1 + δ) for δ ≤ 1; beyond that the far end bounds the change.
    error = jnp.where(a.error <= 1, value * a.error * (1 + a.error), jnp.exp(a.value + a.error))
    return step.rounded(value, error, elementary.roundings("exp", a.value))


def _log(step: _Step, a: Inexact) -> list[Inexact]:
    least = a.value + (step.name == "log1p") - a.error
    error = a.error / jnp.maximum(least, 0)
    return step.rounded(step(a.value)[0], error, elementary.roundings(step.name, a.value))


def _elementwise(step: _Step, *args: Inexact) -> list[Inexact]:
    """Any other scalar function: how far it moves at the ends of each operand's interval."""
    values = [a.value for a in args]
    value, error = step(*values)[0], jnp.zeros(())
    for i, a in enumerate(args):
        if is_float(a.value):
            if step.name in elementary.SCALE_THEIR_ARGUMENT:
                reach = a.error + relative(a.value, 6 * step.coarseness)
            else:
                reach = jnp.where(a.error == 0, 0, a.error + relative(a.value, 2 * step.coarseness))
            ends = ((a.value + side * reach).astype(a.value.dtype) for side in (-1, 1))
            moves = (jnp.abs(step(*values[:i], end, *values[i + 1 :])[0] - value) for end in ends)
            # An end outside the domain gives NaN, and is left out. An endless interval needs some end.
            error += functools.reduce(jnp.fmax, moves, 0 * reach)
    # A whole power y is a chain of fewer than |y| products.
    roundings = elementary.roundings(step.name, values[0]) + abs(step.params.get("y", 0))
    if step.name in elementary.CANCEL:
        error += rounding.growth(roundings * step.coarseness)
    return step.rounded(value, error, roundings)


def _reduce_sum(step: _Step, a: Inexact) -> list[Inexact]:
    axes = tuple(step.params["axes"])
    kept = [size for axis, size in enumerate(a.value.shape) if axis not in axes]
    length = math.prod(a.value.shape[axis] for axis in axes)
    value, error = (jnp.moveaxis(part, axes, range(len(axes))).reshape(length, *kept) for part in a)
    return [rounding.total(value, error + relative(value, (step.coarseness - 1) * rounding.depth(length)))]


def _cumsum(step: _Step, a: Inexact) -> list[Inexact]:
    axis, order = step.params["axis"], slice(None, None, -1 if step.params["reverse"] else 1)
    value, error = (jnp.moveaxis(part, axis, 0)[order] for part in a)
    error += relative(value, (step.coarseness - 1) * rounding.depth(len(value)))
    return [Inexact(*(jnp.moveaxis(part[order], 0, axis) for part in rounding.running_total(value, error)))]


def _running_logsumexp(step: _Step, a: Inexact) -> list[Inexact]:
    """The truth is within the error of a formula for it, and the primitive at a known distance from that."""
    (value,) = step(a.value)
    formula = measured(functools.partial(by_blocks, **step.params), a)
    return [Inexact(value, formula.error + jnp.abs(value - formula.value))]


def _order_statistic(step: _Step, *args: Inexact) -> list[Inexact]:
    """Sorting and running maxima move no entry by more than the largest error."""
    values = step(*(a.value for a in args))
    errors = [a.error for a in args] + [jnp.zeros(())] * len(values)
    return [Inexact(v, jnp.full(v.shape, e.max(initial=0))) for v, e in zip(values, errors, strict=False)]


def _reduce_extreme(step: _Step, a: Inexact) -> list[Inexact]:
    return [Inexact(step(a.value)[0], a.error.max(axis=step.params["axes"], initial=0))]


def _bilinear(step: _Step, a: Inexact, b: Inexact) -> list[Inexact]:
    if step.name == "dot_general":
        length = math.prod(a.value.shape[axis] for axis in step.params["dimension_numbers"][0][0])
    else:
        length = b.value.size
    dtype = jnp.result_type(a.value, b.value)
    if a.value.shape == b.value.shape == (length,) and step.name == "dot_general" and length > 1:
        factors = (Inexact(v.astype(dtype), e) for v, e in (a, b))
        (product,) = _product(step._replace(function=lambda u, v: [u * v]), *factors)
        return _reduce_sum(step._replace(params={"axes": (0,)}), product)
    size_a = jnp.abs(a.value)
    size_b = jnp.abs(b.value)
    chain = relative(size_b, (length + 1) * step.coarseness)

    def product_of(left: Array, right: Array) -> Array:
        return step(left.astype(dtype), right.astype(dtype))[0]

    error = product_of(size_a, b.error + chain) + product_of(a.error, size_b + b.error)
    error = error * (1 + rounding.growth(length)) + length * float(jnp.finfo(dtype).tiny)
    return [Inexact(step(a.value, b.value)[0], error)]


def _scatter_add(step: _Step, a: Inexact, index: Inexact, b: Inexact) -> list[Inexact]:
    def scatter(old: Array, new: Array) -> Array:
        return step(old.astype(a.value.dtype), index.value, new.astype(a.value.dtype))[0]

    length = scatter(jnp.ones_like(a.value), jnp.ones_like(b.value))
    chain = relative(scatter(jnp.abs(a.value), jnp.abs(b.value)), length * step.coarseness)
    return [Inexact(scatter(a.value, b.value), scatter(a.error, b.error) + chain)]


def _unknown(step: _Step, *args: Inexact) -> list[Inexact]:
    warnings.warn(
        f"jaxgap does not know the primitive `{step.name}`, so it can't bound its rounding error, and the "
        "gap is loose or +inf. Leave out that option, if you passed one that is named here, or spell the "
        "step with other functions of jax.numpy.",
        stacklevel=2,
    )
    return [Inexact(value, _no_error(value) + jnp.inf) for value in step(*(a.value for a in args))]


def _routine(step: _Step, *args: Inexact) -> list[Inexact]:
    """Factorisations, transforms and the like are taken to be backward stable in norm.

    Their sensitivity is sampled: this is the one rule that estimates rather than bounds.
    """
    length = max((max(a.value.shape, default=1) for a in args), default=1) * step.coarseness
    values = step(*(a.value for a in args))

    def shaken(a: Inexact) -> Array:
        if not is_float(a.value):
            return a.value
        pattern = jnp.sign(jnp.sin(1.0 + jnp.arange(a.value.size) ** 2.0)).reshape(a.value.shape)
        return (a.value + pattern * (a.error + relative(a.value, length))).astype(a.value.dtype)

    def bound(value: Array, moved: Array) -> Inexact:
        if not is_float(value) or value.size == 0:
            return Inexact(value, _no_error(value))
        error = 8 * jnp.abs(moved - value).max() + relative(value, 8 * length).max()
        return Inexact(value, jnp.full(value.shape, error))

    return list(map(bound, values, step(*map(shaken, args))))


_RULES: dict[str, Callable[..., list[Inexact]]] = {
    **dict.fromkeys(vocabulary.ROUTINES | vocabulary.PRODUCTS, _routine),
    **dict.fromkeys(vocabulary.COPIES | vocabulary.MOVES | {"select_n", "optimization_barrier"}, _moved),
    **dict.fromkeys(vocabulary.ELEMENTARY | elementary.CANCEL, _elementwise),
    **dict.fromkeys(("ceil", "floor", "rem", "round", "sign"), _elementwise),
    **dict.fromkeys(("neg", "abs", "conj", "real", "imag"), _isometry),
    **dict.fromkeys(("add", "add_any", "sub", "complex", "iota"), _sum),
    **dict.fromkeys(("convert_element_type", "reduce_precision"), _sum),
    **dict.fromkeys(("max", "min", "clamp"), _extreme),
    **dict.fromkeys(("sort", "top_k", "cummax", "cummin"), _order_statistic),
    **dict.fromkeys(("reduce_max", "reduce_min"), _reduce_extreme),
    **dict.fromkeys(("dot_general", "conv_general_dilated"), _bilinear),
    "gather": _gather,
    "mul": _product,
    "div": _quotient,
    "exp": _exp,
    "log": _log,
    "log1p": _log,
    "reduce_sum": _reduce_sum,
    "cumsum": _cumsum,
    "cumlogsumexp": _running_logsumexp,
    "scatter-add": _scatter_add,
}
