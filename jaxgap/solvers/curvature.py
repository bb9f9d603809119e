"""The second derivatives of a smooth loss, as the methods ask for them. An overflow counts as flat."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgap.forms.form import Form
from jaxgap.numerics.rounding import finite
from jaxgap.numerics.tree import Array


def slope_and_curvature(f: Form, z: Array) -> tuple[Array, Array]:
    """Returns the first two derivatives of each term of a separable `f`."""
    slope, curvature = jax.jvp(f.gradient, (z,), (jnp.ones_like(z),))
    return slope, jnp.maximum(finite(curvature), 0)


def bending(f: Form, z: Array) -> tuple[Callable[[Array], Array], Array]:
    """Returns v ↦ ∇²f(z)v, and the diagonal if that is all of it, else None."""
    if f.separable:
        _, weights = slope_and_curvature(f, z)
        return lambda v: weights * v, weights
    product = jax.linearize(f.gradient, z)[1]
    return lambda v: finite(product(v)), None


def common_curvature(f: Form) -> Array | None:
    """Returns the c of an f whose Hessian is known to be c·I."""
    piecewise = f.as_piecewise()
    if piecewise is not None and jnp.ndim(piecewise.curvature) == 0:
        return piecewise.curvature
    return None
