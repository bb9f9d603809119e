"""A problem as the user wrote it: a sum of terms hᵢ(Kᵢx).

Its `Model` has the same sum in other terms. There they are merged and moved between f and g, so that each
side has a quick prox or gradient.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgap import assembly
from jaxgap.calculus.terms import Term, chained
from jaxgap.functions.base import Composed, Function, Multiple, Shifted, Sum, acting_on, flat
from jaxgap.functions.custom import Custom
from jaxgap.functions.general import LinearConstraint
from jaxgap.functions.penalties import L1, FusedLasso, TotalVariation
from jaxgap.numerics.tree import Layout
from jaxgap.operators import Operator, maps


class WrittenTerm(NamedTuple):
    """A `Term` whose function has not been read yet. `image` is the layout of Mx, and of its dual vector."""

    function: Function
    map: Operator | None
    image: Layout

    def read(self) -> Term:
        return Term(self.function.form(self.image), self.map)

    def after(self, first: Operator | None) -> "WrittenTerm":
        return self._replace(map=chained(self.map, first))


def written_terms(h: Function, layout: Layout) -> list[WrittenTerm]:
    """The summands of `h`, in order. A factor or a shift goes into each function, a matrix into each map."""
    match h:
        case Sum():
            return [term for summand in h.terms for term in written_terms(summand, layout)]
        case Multiple():
            return [term._replace(function=h.replace(h=term.function)) for term in written_terms(h.h, layout)]
        case Shifted():
            return [_shifted(term, h, layout) for term in written_terms(h.h, layout)]
        case Composed():
            return _through(h.h, *acting_on(h.M, layout))
        case FusedLasso():
            return _through(L1(h.lam), *acting_on(h.M, layout))
        case TotalVariation() if layout.size > 1:
            return _through(L1(h.lam), *_differences(layout.shape))
        case LinearConstraint() if h.M is not None:
            return _through(h.replace(M=None), *acting_on(h.M, layout))
        case LinearConstraint() if h.function is not None:
            design = assembly.design(h.function, layout.example(), None, intercept=False)
            return _through(h.replace(function=None), design.operator, design.output)
    return [WrittenTerm(h, None, layout)]


def may_be_bare(h: Any) -> bool:
    """Whether `h` may call code of the user's, whose variables can have been assigned again."""

    def holds_code(node: Any) -> bool:
        return isinstance(node, Custom | LinearConstraint) if isinstance(node, Function) else callable(node)

    return any(map(holds_code, jax.tree.leaves(h, holds_code)))


def _through(h: Function, M: Operator, image: Layout) -> list[WrittenTerm]:
    return [term.after(M) for term in written_terms(h, image)]


def _shifted(term: WrittenTerm, h: Shifted, layout: Layout) -> WrittenTerm:
    """function(M·(x − b)) = function(Mx − Mb)."""
    b = flat(h.b, layout, "b")
    offset = b if term.map is None else term.map.apply(jnp.broadcast_to(b, layout.size))
    return term._replace(function=term.function.shift(offset))


def _differences(shape: tuple[int, ...]) -> tuple[Operator, Layout]:
    """The map of a total variation. On a grid its image has an array for each axis."""
    size = math.prod(shape)
    if max(shape) == size:
        return maps.Differences(size), Layout.array(size - 1)
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    example = Layout.array(*shape).example()
    image = jax.eval_shape(lambda x: tuple(jnp.diff(x, axis=axis) for axis in axes), example)
    return maps.grid_differences(shape), Layout.of(image)
