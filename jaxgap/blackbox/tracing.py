"""Tracing a user's function, with errors that name the function, the cause and the remedy."""

import math
import traceback
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.program import Program
from jaxgap.numerics.tree import Array, Layout, PyTree, real
from jaxgap.numerics.widening import call_users

_ARGUMENTS = {
    "f": "f takes the predictions z = Ax, with one entry for each row of A, or the params where A is None",
    "g": "g takes the params, with one entry for each column of A unless `like` says otherwise",
}
_JOINING = "Join comparisons with &, as in `(0 <= x) & (x <= 1)`, and not with `and` or in a chain."


def trace(fn: Callable[..., PyTree], name: str, layout: Layout, *scalars: Any) -> Program:
    """`fn` as a program of a flat vector and further scalars, or an error that says why it is none."""
    shapes = layout.shapes[0] if len(layout.shapes) == 1 else list(layout.shapes)
    example = jax.ShapeDtypeStruct((layout.size,), real())
    try:
        return Program(lambda x, *rest: fn(layout.unravel(x), *rest), example, *scalars)
    except jax.errors.TracerArrayConversionError as error:
        check_for_scipy_matrix(error, name)
        raise TypeError(
            f"{name} passes its argument to NumPy, SciPy or pandas, which JAX can't trace. Write it with "
            "jax.numpy (jnp.exp for np.exp), and turn the data that it uses into arrays with np.asarray."
        ) from None
    except jax.errors.TracerBoolConversionError:
        raise TypeError(
            f"{name} has a Python `if`, `max` or `min` on the values of its argument, which JAX can't "
            f"trace. Use jnp.where, jnp.maximum or jnp.minimum. {_JOINING}"
        ) from None
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        raise TypeError(
            f"{name} needs the values of its argument in Python, as float(), math.exp or a boolean mask "
            "do, which JAX can't trace. Keep to jax.numpy, and mask with jnp.where."
        ) from None
    except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
        check_for_scipy_matrix(error, name)
        cause = (str(error).splitlines() or [""])[0].rstrip(".")
        hint = _ARGUMENTS.get(name, "Check the shapes of the arrays that it closes over")
        if "truth value of an array" in cause:
            raise TypeError(f"{name} asks Python whether an array is true. {_JOINING}") from None
        raise ValueError(
            f"{name} fails on an argument of shape {shapes}: {type(error).__name__}: {cause}. {hint}."
        ) from error


def check_for_scipy_matrix(error: Exception, name: str) -> None:
    """Raises with the conversion, if tracing failed inside a SciPy matrix or on one that was given to JAX."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    if "scipy.sparse" in f"{error} {modules}":
        raise TypeError(
            f"{name} uses a SciPy sparse matrix, which JAX can't trace. Convert it once, outside {name}: "
            "`from jax.experimental.sparse import BCOO; M = BCOO.from_scipy_sparse(M)`. Then write `M @ x`."
        ) from None


def trace_value(fn: Callable[[PyTree], Array], name: str, layout: Layout) -> Program:
    """The program of a function with a real scalar value."""
    wrong_results = []  # In words, since a tracer must not outlive its trace.

    def scalar(x: PyTree) -> Array:
        value = call_users(fn, x)
        if _is_scalar(value):
            return jnp.asarray(value, real()).reshape(())
        if hasattr(value, "dtype"):
            found = f"a {value.dtype} array of shape {value.shape}"
        else:
            found = None
        wrong_results.append(found or type(value).__name__)
        return 0.0

    program = trace(scalar, name, layout)
    if wrong_results:
        raise TypeError(
            f"{name} must return one real scalar, but it returns {wrong_results[0]}. "
            "Add up its terms with jnp.sum, and return nothing else."
        )
    return program


def trace_prox(prox: Callable[[PyTree, Array], PyTree], name: str, layout: Layout) -> Program:
    """The program of `prox(x, step)`, from a flat vector to a flat vector."""
    results = []

    def flat(x: PyTree, step: Array) -> Array:
        p = call_users(prox, x, step)
        results.append(Layout.of(p))
        return jnp.asarray(results[-1].ravel(p))

    program = trace(flat, name, layout, jax.ShapeDtypeStruct((), real()))
    if results[0] != layout:
        raise ValueError(
            f"{name} must return a point shaped like its argument, {list(layout.shapes)}, but it returns "
            f"{list(results[0].shapes)}."
        )
    return program


def _is_scalar(value: Any) -> bool:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return math.prod(value.shape) == 1 and np.dtype(value.dtype).kind in "fiV"
    return isinstance(value, int | float)
