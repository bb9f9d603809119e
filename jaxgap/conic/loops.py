"""Control flow that is Python's for concrete numbers and JAX's for traced ones."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxgap.numerics.tree import Array, T, is_traced, select


def repeat(more: Callable[[T], Array], body: Callable[[T], T], state: T, *, traced: bool) -> T:
    """`body` again and again while there is `more` to do.

    A traced state is carried as one vector. Under `vmap` each array of a carry costs a kernel, and each that
    is not batched at first costs another trace of the body.
    """
    if not traced:
        while more(state):
            state = body(state)
        return state
    vector, unpacked = ravel_pytree(state)

    def packed(new: T) -> Array:
        in_full = jax.tree.map(lambda part, old: jnp.broadcast_to(part, jnp.shape(old)), new, state)
        return ravel_pytree(in_full)[0].astype(vector.dtype)

    last = jax.lax.while_loop(
        lambda now: more(unpacked(now)), lambda now: packed(body(unpacked(now))), vector
    )
    return unpacked(last)


def either(condition: Array, yes: T, no: T) -> T:
    if is_traced(condition):
        return select(condition, yes, no)
    return yes if condition else no
