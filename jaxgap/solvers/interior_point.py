"""`InteriorPoint`: the general route as a solver."""

from typing import Self

from jaxgap.conic.solve import MAX_STEPS
from jaxgap.model import Model
from jaxgap.numerics.tree import Array
from jaxgap.solvers.base import Solver


class InteriorPoint(Solver):
    """A primal-dual interior-point method for any convex model: constraints, norms, spectra and smooth terms.

    It takes 10 to 30 steps whatever the scaling. Each factors one matrix with a side of about the number of
    params and equalities: a sparse one where that pays and nothing is traced. It can't be warm-started, and
    uses `init` only as a point of the smooth terms' domain.

    Example:
        >>> import jax.numpy as jnp, jaxgap as jg
        >>> budget = lambda x: jnp.where(jnp.all(x >= 0) & (x.sum() <= 2), 0.0, jnp.inf)
        >>> problem = jg.Problem(lambda x: -x[0] - 3 * x[1], budget, like=jnp.zeros(2))
        >>> solution = jg.solve(problem, jg.InteriorPoint())
        >>> solution.params.round(3).tolist(), solution.multipliers[1].round(3).tolist()
        ([0.0, 2.0], 3.0)
    """

    max_steps = MAX_STEPS

    def prepare(self, model: Model, x: Array) -> Self:
        raise ValueError(
            "InteriorPoint has no feasible iterates to show. Call solve with it, or use another solver here."
        )
