"""A dual vector yᵢ for each term hᵢ(Kᵢx) as written, with ΣKᵢᵀyᵢ = 0. No bound rests on them.

A result has the dual point w of f, and so the slope −Aᵀw of g. Each is split among the terms of its side.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap import assembly, calculus
from jaxgap.calculus import terms as mapped
from jaxgap.calculus.composite import Composite
from jaxgap.calls import precision
from jaxgap.certificates.by_cones import if_affordable, solved
from jaxgap.functions.base import Function, acting_on
from jaxgap.functions.general import LinearConstraint
from jaxgap.functions.penalties import L1, FusedLasso, TotalVariation
from jaxgap.functions.terms import Sides, Term
from jaxgap.graph.values import Refusal
from jaxgap.lowering.cones import Shifts
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.settings import precisely
from jaxgap.numerics.tree import Array, Layout, PyTree, constant, on_host
from jaxgap.operators import Operator, maps
from jaxgap.problem import Problem
from jaxgap.reader.objective import Scale, Shift
from jaxgap.solvers.routes import can_store


class _Side(NamedTuple):
    """The terms of f or of g, their argument, and the slope that they share."""

    terms: list[Term]
    point: Array
    slope: Array

    @property
    def is_whole(self) -> bool:
        """Whether there is nothing to split."""
        steps = [step for term in self.terms for step in term.steps]
        return len(self.terms) <= 1 and not any(isinstance(step, Operator) for step in steps)

    def as_sum(self) -> Composite | None:
        """The terms, unmerged; None unless each has a prox."""
        try:
            terms = [_multiplied_out(term) for term in self.terms]
        except ValueError:  # A term such as 1/x is convex only within the constraints of the others.
            return None
        if any(term.form.missing_prox() for term in terms):
            return None
        return Composite(terms, len(self.point))


def with_term_duals(problem: Problem, result: precision.Result, params: PyTree) -> precision.Result:
    """`result`, whose `term_duals` are found when they are first read."""
    result._find_term_duals = functools.partial(term_duals, problem, params, result.dual)
    return result


def term_duals(problem: Problem, params: PyTree, dual: PyTree) -> tuple | None:
    """The duals of the terms of f and then of g; None for a problem that does not know how it was written."""
    if (twin := precision.in_float64(problem, params, dual)) is not None:
        with jax.enable_x64(True):
            duals = term_duals(twin, params, dual)
        return jax.device_put(precision.in_float32(duals))
    with jax.enable_x64(problem.dtype == np.float64):
        if (written := problem.terms()) is None:
            return None
        loss, penalty, A = written
        x = constant(problem.ravel(params))
        size = problem.coef.size
        # A whole objective that was given as f has the slope zero. `dual` is that of the loss inside it.
        w = constant(problem.users_map[1].ravel(dual))
        if problem.is_split and not problem.hides_matrix:
            w = np.zeros_like(x)
        z, u = _products(constant(A), x, w)
        sides = [
            _Side(list(map(_unwrapped, loss)), z, w),
            _Side(list(map(_unwrapped, penalty)), x[:size], u[:size]),
        ]
        if any(_calls_a_map(term.function) for term in loss + penalty):
            problem.require_unchanged()
        return _split(sides, A, x)


def _multiplied_out(term: Term) -> mapped.Term:
    """The h and the K of h(Kx), with the factors and the offset in h. None is the identity."""
    h = term.form(may_take_cones=True)
    K = None
    for step in reversed(term.steps):
        match step:
            case Scale(c):
                h = calculus.scaled(c, h)
            case Shift(b):
                h = calculus.shifted(h, b if K is None else K.apply(jnp.broadcast_to(b, K.shape[1])))
            case Operator():
                K = mapped.chained(K, step)
    return mapped.Term(h, K)


def _unwrapped(term: Term) -> Term:
    """The term with the matrix of a named function among its steps, so that it gets the dual of Mx."""
    h = term.function
    layout = term.image
    inner: Function
    match h:
        case FusedLasso():
            inner = L1(h.lam)
            M, image = acting_on(h.M, layout)
        case TotalVariation() if layout.size > 1 and not layout.pairs:
            inner = L1(h.lam)
            M, image = _differences(layout.shape)
        case LinearConstraint() if h.M is not None:
            inner = h.replace(M=None)
            M, image = acting_on(h.M, layout)
        case LinearConstraint() if h.function is not None:
            design = assembly.design(h.function, layout.example(), None, intercept=False)
            inner = h.replace(function=None)
            M = design.operator
            image = design.output
        case _:
            return term
    return Term(inner, image, (*term.steps, M), None)


def _differences(shape: tuple[int, ...]) -> tuple[Operator, Layout]:
    """The map of a total variation. On a grid its image has an array for each axis."""
    size = math.prod(shape)
    if max(shape) == size:
        return maps.Differences(size), Layout.array(size - 1)
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    example = Layout.array(*shape).example()
    image = jax.eval_shape(lambda x: tuple(jnp.diff(x, axis=axis) for axis in axes), example)
    return maps.grid_differences(shape), Layout.of(image)


def _calls_a_map(h: Function) -> bool:
    """Whether its matrix is a function of the user's, whose variables can have been assigned again."""
    return isinstance(h, LinearConstraint) and h.function is not None


@compiled
@precisely
def _products(A: Operator, x: Array, w: Array) -> tuple[Array, Array]:
    return A.apply(x), -A.adjoint(w)


def _split(sides: list[_Side], A: Operator, x: Array) -> tuple:
    """By exact proxes; failing that by the cone program; and where that is too dear, by an inner solver."""
    sums = {i: side.as_sum() for i, side in enumerate(sides) if not side.is_whole}
    if not all(h is not None and h.exact_prox for h in sums.values()):
        if (duals := _by_cone_program(sides, A, x)) is not None:
            return duals
        if None in sums.values():
            raise ValueError("term_duals needs a cone program that can be solved, or a prox of each term.")
    found: list[PyTree] = []
    for i, (terms, point, slope) in enumerate(sides):
        if i in sums:
            slopes = _best_split(constant(sums[i]), slope, point)
        else:
            slopes = [slope] * len(terms)
        found += [term.image.unravel(y) for term, y in zip(terms, slopes, strict=True)]
    return tuple(found)


_best_split = compiled(precisely(Composite.best_split))


def _by_cone_program(sides: list[_Side], A: Operator, x: Array) -> tuple | None:
    """Each yᵢ is the slope of the minimum in a shift of its term's argument."""
    terms = [term for side in sides for term in side.terms]
    operators = [step for term in terms for step in term.steps if isinstance(step, Operator)]
    if not all(map(can_store, [A, *operators])):
        return None
    written = Sides(*(side.terms for side in sides))
    try:
        conic = if_affordable(written.as_cones(A, len(sides[1].point), Shifts.ARGUMENTS))
    except Refusal:
        return None
    if conic is None:
        return None
    outcome = solved(conic.replace(hint=x)).outcome
    if on_host(outcome.bound) and outcome.bound == -np.inf:
        return None
    images = Layout.of(tuple(term.image.example() for term in terms))
    return images.unravel(jnp.asarray(outcome.shift_slope, x.dtype))
