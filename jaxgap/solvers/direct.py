"""Denoising, whose minimiser is one prox of g."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgap.model import Model
from jaxgap.numerics.tree import Array
from jaxgap.operators import Identity
from jaxgap.solvers.base import Solver


class State(NamedTuple):
    x: Array


class DirectProx(Solver):
    """For A = I and f with the Hessian L·I, a proximal gradient step of length 1/L lands on the minimiser."""

    is_brief = True

    @staticmethod
    def applies(model: Model) -> bool:
        f = model.f.as_piecewise()
        is_round = f is not None and f.quadratic and f.strongly_convex and jnp.ndim(f.curvature) == 0
        return isinstance(model.A, Identity) and is_round and model.g.exact_prox

    def init(self, model: Model, x: Array, w: Array | None) -> State:
        rate = 1 / model.f.as_piecewise().curvature
        return State(model.g.prox(-rate * model.f.gradient(jnp.zeros_like(x)), rate))

    def step(self, model: Model, state: State) -> State:
        return state

    def estimate(self, state: State) -> Array:
        return jnp.zeros(())
