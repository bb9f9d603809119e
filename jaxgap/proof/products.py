"""The errors of Ax and Aᵀw for a stored matrix, from the norms of its columns.

Each entry of a product is a sum that went through a `chain` of at most so many roundings. Its error is then
at most `growth(chain)` times the same sum of absolute values.
"""

import jax.numpy as jnp

from jaxgap.numerics import rounding
from jaxgap.numerics.rounding import Inexact, growth
from jaxgap.numerics.tree import Array


def error_of_apply(norms: Array, x: Array, chain: Array) -> Array:
    """In the Euclidean norm: ‖|A||x|‖₂ ≤ Σⱼ ‖Aⱼ‖·|xⱼ|, by the triangle inequality."""
    return growth(chain) * jnp.vdot(norms, jnp.abs(x)) * (1 + growth(len(x)))


def error_of_adjoint(norms: Array, w: Inexact, chain: Array) -> Array:
    """In each entry, for every w in the box: |Aⱼ|ᵀ|v| ≤ ‖Aⱼ‖·‖v‖, by Cauchy-Schwarz.

    Each column may have a `chain` of its own.
    """
    if jnp.ndim(chain):
        length = rounding.norm(w.error) + growth(chain) * rounding.norm(w.value)
    else:
        length = rounding.norm(w.error + rounding.relative(w.value, chain))
    return norms * length + rounding.underflow(norms, w)


def error_passed_on(norms: Array, error: Array) -> Array:
    """What an `error` in the norm of x adds to that of Ax: ‖Av‖ ≤ ‖A‖_F·‖v‖."""
    return error * rounding.norm(norms)
