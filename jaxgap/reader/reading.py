"""`Reading`: a function of one vector, as both lowerings and the prover of convexity see it."""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.graph.building import Graph
from jaxgap.graph.loops import straightened
from jaxgap.graph.pairs import in_pairs
from jaxgap.graph.respelled import respelled
from jaxgap.graph.values import Value, ancestors
from jaxgap.numerics.program import Program
from jaxgap.numerics.tree import Array, on_host, real
from jaxgap.reader.function import WrittenFunction
from jaxgap.reader.matching import Matching

LOSS = "f"
"""The name of a function that is the loss. It needs no prox where it has a gradient."""


class Reading:
    """The graph of a `program` on `size` entries. Its atoms are matched when they are first asked for.

    Attributes:
        name: what errors call the function. It is `LOSS` for the loss.
        straight: the program after `loops.straightened` and `pairs.in_pairs`, from which the graph is built.
        function: the program, for checks that must not rest on the graph.
        tests: for the value of each comparison in a constraint, its place among the function's tests.
        matching: a function that gives the graph's `Matching`, made once for each choice of its options.
    """

    @np.errstate(all="ignore")
    def __init__(self, program: Program, size: int, name: str):
        self.program = program
        self.size = size
        self.name = name
        self.straight = in_pairs(straightened(program, size), size)
        self.graph = Graph(self.straight, size, respelled)
        self.function = WrittenFunction(self.straight)
        self.tests = {self.graph.results[test.place]: i for i, test in enumerate(self.function.tests)}
        if not self.tests:  # Only constraints need the two programs to have the same steps.
            self.function = WrittenFunction(program)
        self.matching = functools.cache(functools.partial(Matching, self.graph.output))


def check_missing(reading: Reading) -> None:
    """Raises where the function closes over an array that holds NaN, and does not mask it."""
    if (array := unmasked_nan(reading, reading.program.arrays)) is not None:
        raise ValueError(
            f"{reading.name} closes over an array of shape {array.shape} that holds NaN at index "
            f"{np.argwhere(np.isnan(array))[0].tolist()}. Drop or impute missing values."
        )


def unmasked_nan(reading: Reading, arrays: Iterable[Array]) -> Array | None:
    """The first of the function's `arrays` that holds NaN, unless the function masks its missing values."""
    for array in arrays:
        if jnp.issubdtype(array.dtype, jnp.floating) and on_host(array) and np.isnan(array).any():
            return None if _is_free_of_nan(reading) else array
    return None


def _is_free_of_nan(reading: Reading) -> bool:
    """Whether the value, and each side of each constraint, is a number at one of two plain points.

    Ones stand in for traced data. This only decides whether to raise, and no bound rests on it.
    """

    def concrete(leaf: Array) -> Array:
        return leaf if on_host(leaf) else np.ones(leaf.shape, leaf.dtype)

    function = jax.tree.map(concrete, reading.function)
    for level in (0.0, 0.5):
        with jax.core.eval_context():
            x = jnp.full(reading.size, level, real())
            results = [function.unconstrained(x), *function.excesses(x)]
        if not any(np.isnan(result).any() for result in results):
            return True
    return False


def check_broadcasts(reading: Reading) -> None:
    """Raises where a column of data and the argument are crossed into a square, and all of it is summed.

    A pairwise computation differs: it has a square of data or the argument on both axes, or sums by rows.
    """
    graph = reading.graph
    size = reading.size
    name = reading.name

    def axis(value: Value) -> int | None:
        """The axis along which a square that is a repeated vector varies."""
        is_square = value.name == "broadcast_in_dim" and value.step.params["shape"] == (size, size)
        if not is_square or value.inputs[0].size != size or size == 1:
            return None
        return value.step.params["broadcast_dimensions"][value.shapes[0].index(size)]

    for total in graph.known.values():
        if total.name == "reduce_sum" and total.size == 1 and total.inputs[0].size == size * size > 1:
            steps = ancestors(total.inputs, lambda value: value.kind != "entrywise" or value.size == 1)
            sources = [value for value in steps if value.kind != "entrywise" and value.size > 1]
            of_argument = {axis(source) for source in sources if source.degree}
            of_data = {axis(source) for source in sources if not source.degree}
            are_vectors = None not in of_argument | of_data
            if are_vectors and len(of_argument) == 1 and of_data - of_argument:
                raise ValueError(
                    f"{name} broadcasts an array of shape ({size}, 1) against one of shape ({size},), which "
                    f"gives {size}×{size} terms in place of {size}. Flatten the column, as in y.ravel()."
                )
