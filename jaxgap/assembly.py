"""From the `A`, `like` and `intercept` of a problem to an operator between flat vectors."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.blackbox.tracing import check_for_scipy_matrix
from jaxgap.numerics import inputs, jaxpr, rounding
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.program import Program
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.running_error import measured
from jaxgap.numerics.tree import Array, Layout, PyTree, is_complex, is_eager, is_traced, on_host, real
from jaxgap.numerics.widening import call_users
from jaxgap.operators import (
    Beside,
    Dense,
    Identity,
    LinearMap,
    Ones,
    Operator,
    Repeated,
    Sparse,
    operator_of,
    stored_matrix,
)
from jaxgap.operators.maps import as_map
from jaxgap.operators.paired import paired


class Design(NamedTuple):
    """`operator` takes coefficients laid out as `coef` to predictions laid out as `output`.

    `matrix` is the user's own matrix, if there is one. `linear` is a traced flag where a function's
    linearity can only be checked at run time.
    """

    operator: Operator
    coef: Layout
    output: Layout
    matrix: Any = None
    linear: Array = None


class Outline(Operator):
    """The shape and the dtype of a matrix, which give the layouts of a design before its entries are read."""

    def __init__(self, matrix: Any):
        self.shape = matrix.shape
        self.dtype = getattr(matrix, "dtype", None)


def as_tree(tree: PyTree) -> PyTree:
    """A pytree in which lists of numbers and pandas objects are single arrays."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) and all(map(np.isscalar, jax.tree.leaves(node, lambda n: n is None)))

    def convert(leaf: Any) -> Any:
        return np.asarray(leaf) if isinstance(leaf, list) else leaf

    return jax.tree.map(convert, tree, is_leaf=is_array)


def design(
    A: Any, like: PyTree, expected: tuple[int, ...] | None, intercept: bool, *, has_complex_data: bool = False
) -> Design:
    """The design of a problem whose loss, where that is known, takes predictions of shape `expected`.

    A matrix `A` has been through `as_any_matrix`. Without `like`, the params are complex if it is, or the
    loss `has_complex_data`.
    """
    like = as_tree(like)
    if A is None or callable(A):
        if like is None and (A is not None or expected is None):
            raise ValueError(
                f"With {'A=None' if A is None else 'a function as A'} the shape of the params is unknown. "
                "Pass an example of them, such as like=jnp.zeros(n)."
            )
        if like is None:
            coef = Layout.array(*expected or (), is_complex=has_complex_data)
        else:
            coef = Layout.of(like)
        if coef.size == 0:
            raise ValueError("like is empty. Pass an example of the params with at least one entry.")
        if A is None:
            return Design(Identity(coef.size), coef, coef)
        return _from_function(A, coef)
    return _from_matrix(A, like, expected, intercept, has_complex_data or is_complex(A))


def _from_matrix(
    matrix: Any, like: PyTree, expected: tuple[int, ...] | None, intercept: bool, by_default_complex: bool
) -> Design:
    d, n = matrix.shape
    if expected and expected[0] != d:
        if expected[0] == n:
            remedy = "A looks transposed: pass A.T."
        else:
            remedy = "Give A one row for each entry of y."
        raise ValueError(f"A has shape {(d, n)}, but f has {expected[0]} samples in y. {remedy}")
    if intercept and isinstance(like, tuple) and len(like) == 2 and np.shape(like[0])[:1] == (n,):
        like = like[0]
    if like is None:
        coef = Layout.array(n, *(expected or ())[1:], is_complex=by_default_complex)
    else:
        coef = Layout.of(like)
    if len(coef.shapes) == 1 and coef.shapes[0][:1] == (n,):
        tasks = coef.shapes[0][1:]
    elif coef.size == n and not coef.pairs:
        tasks = ()
    else:
        raise ValueError(
            f"like has shapes {list(coef.shapes)}, which A of shape {(d, n)} can't multiply. Pass an array "
            f"with {n} rows or a real pytree with {n} entries, or give A as a linear function of the params."
        )
    output = Layout.array(d, *tasks, is_complex=bool(coef.pairs) or is_complex(matrix))
    if output.pairs and not isinstance(matrix, Outline):
        matrix = paired(matrix, "A", takes_complex=bool(coef.pairs))
    return Design(_for_each(operator_of(matrix, "A"), tasks), coef, output, matrix)


def stored_design(operator: Operator, coef: Layout, output: Layout) -> Design:
    """Returns the design of an operator that was built earlier, from a matrix that may since have changed.

    Only float64 entries on the host are the user's own numbers. An operator stands in for any others.
    """
    inner = operator.inner if isinstance(operator, Repeated) else operator
    if not isinstance(inner, Dense | Sparse):
        return Design(operator, coef, output)
    if real() == np.float64 and on_host(inner):
        return Design(operator, coef, output, stored_matrix(inner))
    return Design(operator, coef, output, inner)


def _for_each(operator: Operator, tasks: tuple[int, ...]) -> Operator:
    if math.prod(tasks) == 1:
        return operator
    return Repeated(operator, math.prod(tasks))


def _from_function(A: Callable[[PyTree], PyTree], coef: Layout) -> Design:
    outputs: list[Layout] = []

    def flat(x: Array) -> Array:
        z = call_users(A, coef.unravel(x))
        outputs.append(Layout.of(z))
        return jnp.asarray(outputs[0].ravel(z))

    example = jax.ShapeDtypeStruct((coef.size,), real())
    try:
        program = Program(flat, example)
    except (TypeError, ValueError, KeyError, IndexError) as error:
        check_for_scipy_matrix(error, "A")
        raise ValueError(
            f"A fails on params shaped like `like`: {str(error).splitlines()[0]} Write A with jax.numpy, "
            "with no Python `if` on values, and check the shapes in `like`."
        ) from None
    linear = not _bends(program, example) and _is_linear_on_samples(program, coef.size)
    if not is_traced(linear) and not linear:
        raise ValueError(
            "A is not a finite linear function of the params. Move offsets and nonlinear steps into f, use "
            "intercept=True for a learnt offset, and check that the data in A hold no NaN or inf."
        )
    operator = LinearMap(program, (outputs[0].size, coef.size))
    return Design(operator, coef, outputs[0], linear=linear if is_traced(linear) else None)


def _bends(program: Program, example: Any) -> bool:
    """Whether the Jacobian depends on the point: whether the adjoint keeps anything that does."""
    # A loop's results all seem to depend on all its inputs, and the transpose of a rule keeps the point
    # whether it needs it or not. There the samples have to decide.
    if program.code.names() & {"scan", "while", "cond", "custom"}:
        return False
    kept, constants, _ = jaxpr.trace(lambda x: jax.tree.leaves(jax.vjp(program, x)[1]), example, rules=False)
    return any(kept.run([True], [False] * len(constants), lambda op, args: [any(args)] * len(op.results)))


def _is_linear_on_samples(program: Program, size: int) -> Array:
    """Whether A(x) equals its derivative at 0 applied to x, at scales from 0 to 1e12.

    Most linear programs are their own derivative, step for step. The two then agree to the last bit, which
    spares the analysis of their rounding, and the second that it takes to compile.
    """
    if is_eager() and _agrees_exactly(program, size):
        return True
    return _agrees_within_rounding(program, size)


def _on_samples(program: Program, size: int, agree: Callable[..., Array]) -> Array:
    """Whether `agree(program, derivative, x)` holds in every entry, at every sample x."""

    def derivative(x: Array) -> Array:
        return jax.jvp(program, (jnp.zeros(size),), (x,))[1]

    def at(scale: Array) -> Array:
        return agree(program, derivative, scale * direction).all()

    direction = jnp.sin(1.0 + jnp.arange(size) ** 2.0)
    return jax.lax.map(at, jnp.array([0.0, 1e-4, 1.0, -1e4, 1e12])).all()


@functools.partial(compiled, static_argnums=1)
def _agrees_exactly(program: Program, size: int) -> Array:
    def agree(first: Program, second: Callable[[Array], Array], x: Array) -> Array:
        z = first(x)
        return jnp.isfinite(z) & (z == second(x))

    return _on_samples(program, size, agree)


@jax.jit(static_argnums=1)
def _agrees_within_rounding(program: Program, size: int) -> Array:
    def agree(first: Program, second: Callable[[Array], Array], x: Array) -> Array:
        a = measured(first, Inexact.exact(x))
        b = measured(second, Inexact.exact(x))
        difference = rounding.add(a, Inexact(-b.value, b.error))
        return jnp.abs(difference.value) <= difference.error

    return _on_samples(program, size, agree)


def with_intercept(design: Design) -> tuple[Operator, Layout]:
    """The operator and the layout of `(coef, intercept)`, with one intercept for each column of Ax."""
    d, *tasks = design.output.shape or (1,)
    ones: Operator = Ones(d)
    if design.output.pairs:
        if len(design.output.shapes) > 1:
            raise ValueError(
                "A complex intercept needs A to return one array. Make the offset one of the params."
            )
        ones = as_map(paired(np.ones((d, 1)), "the intercept", takes_complex=True), "the intercept")
    intercept = Layout.array(*tasks, is_complex=bool(design.output.pairs))
    layout = Layout.of((design.coef.example(), intercept.example()))
    return Beside(design.operator, _for_each(ones, tuple(tasks))), layout


def hint(like: PyTree, coef: Layout, size: int) -> Array | None:
    """The params in `like` as a flat vector of `size` entries, if they are numbers and not all zero."""
    leaves = jax.tree.leaves(as_tree(like))
    if not leaves or not on_host(leaves) or any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves):
        return None
    parts = [[leaf.real, leaf.imag] if is_complex(leaf) else [leaf] for leaf in leaves]
    flat = np.concatenate([np.ravel(part) for own in parts for part in own])
    is_usable = (
        len(flat) in (coef.size, size) and flat.dtype.kind in "fi" and flat.any() and np.isfinite(flat).all()
    )
    if not is_usable:
        return None
    return np.pad(flat, (0, size - len(flat))).astype(real())


def checked_radius(radius: Any) -> Array:
    radius = inputs.non_negative(radius, "radius", infinite=True)
    if radius.ndim:
        raise ValueError(f"radius must be a single number, but its shape is {radius.shape}.")
    return radius
