"""A solve of a `ConicModel`, on concrete or on traced numbers, in the widest dtype that there is."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.conic import convexity, costs, traced
from jaxgap.conic.arrays import Arrays
from jaxgap.conic.callback import on_the_host
from jaxgap.conic.domains import within_domains
from jaxgap.conic.implicit import Iterate
from jaxgap.conic.model import ConicModel
from jaxgap.conic.outcome import Outcome, judged
from jaxgap.conic.request import Answer, Request
from jaxgap.conic.search import Search
from jaxgap.numerics import widening
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.settings import precisely
from jaxgap.numerics.tree import PyTree, constant, is_eager, on_host, real
from jaxgap.numerics.wide import Sealed, in_float64, widened
from jaxgap.proof import narrowing
from jaxgap.proof.conic.program import ConeProgram

MAX_STEPS = 300
_ZERO_SHARE = 1e-3
"""Of the model's own level of zero. A fit counts as perfect only at a share of that level."""

Twin = Callable[[], ConicModel | None]
"""Builds the model in float64, inside a float64 region; None if that can't be done."""


def outcome_of(model: ConicModel, request: Request, twin: Twin = lambda: None) -> Outcome:
    """Solves a model without derivatives. One in a float32 trace is solved as its `twin`, and rounded.

    The request's hint is in the params, and None stands for the model's own.
    """
    model, request = constant((model, request))
    if real() == np.float32 and not is_eager():

        def on_twin() -> Outcome | None:
            """Returns None if the twin can't stand in for the model, which is then solved in float32."""
            wide = twin()
            if wide is None or not _are_alike(model.program, wide.program):
                return None
            further = set(wide.assumptions()) - set(model.assumptions())
            if not further <= {widening.ASSUMPTION}:  # The result states how convex the model was found.
                return None
            outcome = _narrowed(outcome_of(wide, widened(request)))
            return outcome.replace(assumptions=(*further, *outcome.assumptions))

        if on_host(model, request):
            with jax.enable_x64(True):
                outcome = on_twin()
        else:
            outcome = in_float64(on_twin)()
        if outcome is not None:
            return outcome
    if not on_host(model, request):
        return _traced(model, request)
    with jax.core.eval_context(), np.errstate(all="ignore"):
        return _run(*jax.tree.map(np.asarray, (model, request)))


@precisely
def _run(model: ConicModel, request: Request) -> Outcome:
    """Finds an answer to the program, and has the user's own functions judge it.

    A concrete program gets the whole `Search`. So does a traced one that suits Clarabel, by a callback. Any
    other stays in the trace, with the dense method alone.
    """
    program = model.program
    request = request.replace(
        hint=model.to_variables(model.hint if request.hint is None else request.hint),
        zero=_ZERO_SHARE * model.zero_level(),
        tolerance=model.tolerance,
        imposed=model.imposed if model.domains else None,
    )
    suits_engine = costs.methods(program)[0] == costs.ENGINE
    if on_host(program):
        answer = _searched(program, request)
    elif suits_engine:
        answer = on_the_host(_searched_for_callback, Answer.like(program), program, request)
    else:
        arrays = Arrays(program, request.tolerance)
        answer = traced.answer(arrays, request, convexity.inner_arguments(arrays, request.hint))
    outcome = within_domains(model, judged(model, request, answer, may_use_ulps=suits_engine))
    if request.is_sharp:
        outcome.iterate = Iterate.of(program, answer, jnp.isfinite(outcome.objective.value))
    return outcome


_traced = compiled(_run)


def _searched(program: ConeProgram, request: Request) -> Answer:
    arrays = Arrays(program, request.tolerance)
    return Search(arrays, request, convexity.inner_arguments(arrays, request.hint)).answer()


def _searched_for_callback(program: ConeProgram, request: Request) -> Answer:
    """With zeros for no ray, since the result of a callback has a fixed structure."""
    answer = _searched(program, request)
    if answer.ray is not None:
        return answer
    return answer._replace(ray=np.zeros(len(answer.spare)))


def _are_alike(single: ConeProgram, double: ConeProgram) -> bool:
    """Whether the variables and the multipliers of one program are those of the other."""
    have_same_terms = [term.inputs for term in single.smooth] == [term.inputs for term in double.smooth]
    return single.columns == double.columns and single.cones == double.cones and have_same_terms


def _narrowed(outcome: Outcome) -> Outcome:
    """A float64 outcome in float32, in which it is still true."""

    def rounded(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(np.float32), tree)

    iterate = outcome.iterate
    if iterate is not None:
        iterate = iterate._replace(point=rounded(iterate.point), exact=Sealed(iterate.exact))
    return outcome.replace(
        x=rounded(outcome.x),
        objective=narrowing.rounded(jax.tree.map(jnp.asarray, outcome.objective)),
        charge=-narrowing.below(-jnp.asarray(outcome.charge)),
        bound=narrowing.below(jnp.asarray(outcome.bound)),
        variables=rounded(outcome.variables),
        multipliers=rounded(outcome.multipliers),
        shift_slope=rounded(outcome.shift_slope),
        code=jnp.asarray(outcome.code, np.int32),
        steps=jnp.asarray(outcome.steps, np.int32),
        iterate=iterate,
    )
