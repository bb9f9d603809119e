"""Control flow that is Python's for concrete numbers and JAX's for traced ones."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgap.numerics.tree import Array, T, is_traced, select


def repeat(more: Callable[[T], Array], body: Callable[[T], T], state: T, *, traced: bool) -> T:
    if traced:
        state = jax.tree.map(jnp.asarray, state)

        def like(new: Array, old: Array) -> Array:
            return jnp.asarray(new, old.dtype)

        return jax.lax.while_loop(more, lambda now: jax.tree.map(like, body(now), now), state)
    while more(state):
        state = body(state)
    return state


def either(condition: Array, yes: T, no: T) -> T:
    if is_traced(condition):
        return select(condition, yes, no)
    return yes if condition else no
