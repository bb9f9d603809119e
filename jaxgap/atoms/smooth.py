"""Any other function, which is left to autodiff: its arguments, and the blocks into which they fall."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from jaxgap.atoms.base import Atom, Context
from jaxgap.atoms.builder import ONE, Builder, Outputs, masked
from jaxgap.atoms.maximum import Maximum
from jaxgap.graph import moves
from jaxgap.graph.linear import origins
from jaxgap.graph.values import Value, ancestors, evaluate
from jaxgap.numerics.matrix import Matrix
from jaxgap.numerics.program import Program
from jaxgap.numerics.segments import segment_sum
from jaxgap.numerics.tree import Array, namespace, real
from jaxgap.proof.conic.program import SmoothTerm


class Smooth(Atom):
    """It is taken where no other atom matches, or has cones for the rows at hand."""

    is_smooth = True

    def __init__(self, value: Value, context: Context):
        super().__init__(value)
        self.context = context

    def cones(self, builder: Builder) -> Matrix:
        arguments = {v: builder.rows(v) for v in arguments_of(self.value, self.context)}
        return builder.by_autodiff(self.value, arguments)


def arguments_of(value: Value, context: Context) -> list[Value]:
    """The last values before `value` that the program holds linearly; none is computed from another.

    A function such as √(w·Σw) is convex in w, and not in w and Σw as two arguments. So the search starts
    again, and goes past each value that it found to be derived, until there is none.
    """
    passed = {value}

    def stops(v: Value) -> bool:
        is_own_root = v.root is v or v.degree > 1
        return not v.degree or (v not in passed and is_own_root and context.is_argument(v))

    while True:
        steps = ancestors([value], stops)
        found = [v for v in steps if v.degree and stops(v)]
        derived = {v for v in found if not set(found).isdisjoint(ancestors(v.inputs))}
        # Nor is a value an argument if it only steadies the function, as the maximum in a softmax does.
        for frozen in (step.inputs for step in steps if step.name == "stop_gradient"):
            for v in ancestors(frozen, stops):
                is_a_shift = v in frozen or isinstance(context.atoms.get(v.root), Maximum)
                if is_a_shift and v in found and v.degree > 1:
                    derived.add(v)
        if not derived:
            return found
        passed |= derived


def smooth_term(outputs: list[Outputs]) -> SmoothTerm:
    """One term for values that have the same arguments."""
    arguments = list(outputs[0].arguments)
    sources = [part.source for part in outputs]
    rows = Matrix.stack(outputs[0].operands)
    ends = np.cumsum([v.size for v in arguments])

    # An infinite argument, such as the last threshold of an ordinal model, is a constant of the function.
    xp = namespace(rows)
    is_infinite = (rows.cols == ONE) & xp.isinf(rows.value)
    offsets = segment_sum(xp.where(is_infinite, rows.value, 0), rows.rows, rows.height)
    rows = masked(rows, offsets == 0)

    def function(z: Array) -> Array:
        if xp is not np or offsets.any():
            z = jnp.where(offsets == 0, z, offsets)
        parts = jnp.split(z, ends[:-1]) if len(ends) > 1 else [z]
        return jnp.concatenate(evaluate(sources, dict(zip(arguments, parts, strict=True))))

    program = Program(function, jax.ShapeDtypeStruct((rows.height,), real()))
    return SmoothTerm(program, rows.without_zeros(), *_blocks(arguments, sources))


def _blocks(arguments: list[Value], sources: list[Value]) -> tuple[np.ndarray, np.ndarray]:
    """The connected components of the entries, labelled on the arguments and on the sources."""
    steps = [v for v in ancestors(sources, lambda v: v in arguments or not v.degree) if v.degree]
    firsts = np.cumsum([0, *(v.size for v in steps)])
    entries = {v: first + np.arange(v.size) for v, first in zip(steps, firsts, strict=False)}
    links = [link for v in steps if v not in arguments for link in _links(v, entries)]
    ends = [np.concatenate(side) for side in zip(*links, strict=True)]
    graph = scipy.sparse.coo_array((np.ones(len(ends[0]), bool), ends), (firsts[-1], firsts[-1]))
    components = connected_components(graph, directed=False)[1]
    # The components that hold no argument and no source are dropped, by numbering the others afresh.
    own = np.concatenate([components[entries[v]] for v in arguments + sources])
    _, labels = np.unique(own, return_inverse=True)
    count = sum(v.size for v in arguments)
    return labels[:count], labels[count:]


def _links(value: Value, entries: dict[Value, np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pairs of an entry of `value` and an entry on which it may depend."""
    own = entries[value]
    varying = [v for v in value.inputs if v.degree]
    if value.kind == "entrywise" or value.name == "stop_gradient":
        return [(own, entries[v]) for v in varying]
    if value.name.startswith("reduce_") and "axes" in value.step.params:
        return [(own[moves.reduction_targets(value)], entries[varying[0]])]
    if value.kind == "move" and value.is_float and (places := origins(value)) is not None:
        operands = zip(value.inputs, value.shapes, strict=True)
        numbered = [entries.get(v, np.full(math.prod(shape), -1)) for v, shape in operands if v.is_float]
        sources = np.concatenate(numbered)[places]  # The entries of constants have the number −1.
        return [(own[sources >= 0], sources[sources >= 0])]
    # Of any other step nothing is known, so all its entries are linked.
    everything = np.concatenate([own, *(entries[v] for v in varying)])
    return [(everything, np.full(len(everything), own[0]))]
