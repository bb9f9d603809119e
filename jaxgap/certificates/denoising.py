"""Denoising, where A = I and f* is finite everywhere: a cut of g alone gives a bound, with no anchor."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgap.calculus.composite import Composite
from jaxgap.model import Model
from jaxgap.numerics import rounding
from jaxgap.numerics.tree import Array, Node
from jaxgap.operators import Identity
from jaxgap.proof import objective
from jaxgap.proof.fenchel import bound
from jaxgap.proof.gap import Findings
from jaxgap.status import Status


class Denoising(Node):
    """Stands in for a `Setup` in a denoising problem."""

    @staticmethod
    def applies(model: Model) -> bool:
        """It pays where g has a free direction that is no coordinate."""
        return _is_denoising(model) and not model.f.constrained and model.g.free().basis is not None


class TermSlopes(NamedTuple):
    """A dual vector for each term of a sum g. In denoising it may stand for a dual point."""

    slopes: list[Array]


def _is_denoising(model: Model) -> bool:
    """What the proof needs."""
    return isinstance(model.A, Identity) and not model.f.free().dimension


def by_cut_of_g(model: Model, x: Array, candidate: Array | TermSlopes) -> Findings:
    """From the cut of g at the `candidate` slopes of its terms, or else at −∇f(x)."""
    assert _is_denoising(model)
    f, g = model.atoms()
    if isinstance(candidate, TermSlopes) and isinstance(model.g, Composite):
        cut = model.g.cut_by_terms(candidate.slopes, x)
    else:
        cut = g.cut(-f.gradient(x), x)
    value = objective.total(f.value_with_error(x), g, model.A, cut.slope, x)
    floor = rounding.finite(jnp.vdot(cut.slope.error, jnp.abs(x))) + value.error
    return Findings(value, bound.by_cut_of_g(f, cut, x), floor, jnp.int32(Status.CERTIFIED), jnp.bool_(False))
