"""A program with its constraints taken out, and how far a point is from meeting each."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.code import is_float
from jaxgap.numerics.program import Program
from jaxgap.numerics.tree import Array, on_host, real
from jaxgap.reader import linear
from jaxgap.reader.conditions import conjuncts, guarded, sides
from jaxgap.reader.graph import Graph, Value, evaluate
from jaxgap.reader.linear import Share
from jaxgap.reader.terms import masks_a_domain


@np.errstate(all="ignore")
def with_margins(program: Program, size: int) -> Program | None:
    """x ↦ (value, margins), where `program` is that value if no margin is above zero, and else +inf.

    None if `program` has no constraint among its terms.
    """
    vectors = [
        leaf for leaf in filter(is_float, jax.tree.leaves(program)) if leaf.ndim <= 1 or leaf.size <= size
    ]
    if not any(on_host(vector) and np.any(np.asarray(vector) == np.inf) for vector in vectors):
        return None
    graph = Graph(program, size)
    guards: list[tuple[Value, Share, Value, bool, Value]] = []

    def backwards(value: Value, share: Share) -> list[tuple[Value, Share]] | None:
        if (guard := guarded(value)) is None:
            return None if value.degree == 1 or masks_a_domain(value) else linear.backwards(value, share)
        guards.append((value, share, *guard))
        return [(guard[2], share)]

    def relaxed(x: Array) -> tuple[Array, Array]:
        given, margins = {graph.x: x}, []
        for value, share, test, outcome, branch in reversed(guards):
            given[value] = jnp.broadcast_to(evaluate([branch], given)[0], (value.size,))
            if len(share.cols) < value.size:
                margins.append(_margin(test, outcome, given)[share.cols])
            else:
                margins += [_margin(*conjunct, given) for conjunct in conjuncts(test, outcome)]
        return evaluate([graph.output], given)[0].reshape(()), jnp.concatenate(margins)

    linear.expand(graph.output, linear.whole(graph.output), backwards)
    return Program(relaxed, jax.ShapeDtypeStruct((size,), real())) if guards else None


def _margin(test: Value, outcome: bool, given: dict[Value, Array]) -> Array:
    """For each entry of a test, a number that is above zero where it fails to have its outcome."""
    if test.name == "not":
        return _margin(test.inputs[0], not outcome, given)
    if test.name in ("and", "or"):
        join = jnp.maximum if (test.name == "and") == outcome else jnp.minimum
        return join(*(_margin(part, outcome, given) for part in test.inputs))
    if test.degree and (pairs := sides(test, outcome)) is not None and test.inputs[0].dtype == real():
        differences = (jnp.subtract(*evaluate(pair, given)) for pair in pairs)
        return functools.reduce(jnp.maximum, differences)
    return jnp.where(evaluate([test], given)[0] == outcome, -jnp.inf, jnp.inf).astype(real())
