"""The last word on a result: what XLA computes for the user's own functions, in the user's dtype.

Every certificate compares the reading with those functions. Outside a trace that comparison may have run in
NumPy, or on the float64 twin, and so may share a fault with what it checks.
"""

import math
from typing import TypeVar

import jax
import numpy as np

from jaxgap.numerics.compilation import compiled, repeatable
from jaxgap.numerics.rounding import eps
from jaxgap.numerics.settings import precisely
from jaxgap.numerics.tree import PyTree, is_eager, on_host
from jaxgap.problem import Problem
from jaxgap.reader.function import row_tolerance, widest_tolerance
from jaxgap.reader.objective import WrittenObjective
from jaxgap.results import Certificate
from jaxgap.status import Status

Result = TypeVar("Result", bound=Certificate)

_FEW_ULPS = 32
"""Values so near each other agree without an analysis of their errors."""

_by_xla = repeatable(precisely(WrittenObjective.value))
_with_errors = compiled(precisely(WrittenObjective.at))


def confirmed(problem: Problem, result: Result, params: PyTree) -> Result:
    """`result`, or the same without its claim if JAX gives `params` another value than it says."""
    written = problem.written
    if written is None or written.is_rescaled or not is_eager() or not on_host(result, params):
        return result
    claimed = float(result.objective)
    gap = float(result.gap)
    if not math.isfinite(gap):
        return result
    x = problem.ravel(params)
    A = problem.model.A

    # The gap covers the error of the claimed value, which no sound reading lets grow past half of its digits.
    explained = max(min(gap, eps() ** 0.5 * abs(claimed)), _FEW_ULPS * eps() * abs(claimed))

    # At first each constraint may be missed by a share of the largest param, which takes no analysis.
    allowance = row_tolerance(problem.dtype) * np.abs(x).max()
    if problem.cones is not None:  # There a named constraint is a formula too, and gets that allowance.
        written = problem.cones.written
        A = problem.cones.A
    own = float(_by_xla(written, x, A, [np.full(test.shape, allowance, x.dtype) for test in written.tests()]))
    if abs(own - claimed) <= explained:
        return result

    # The two values differ. Only now are the allowances and the rounding of the user's functions analysed.
    valuation = _with_errors(written, x, A, widest_tolerance(len(x)))
    own = float(_by_xla(written, x, A, valuation.allowances))
    # XLA flushes each term below the least normal number to zero, which a named loss's error leaves out.
    underflow = 64 * sum(A.shape) * float(np.finfo(problem.dtype).tiny)
    explained += 4 * float(valuation.value.error) + underflow
    if math.isnan(own):
        # Within the tolerance of an edge of the domain, rounding decides if there is a value.
        stands = not valuation.is_inside
    else:
        stands = math.isfinite(own) and not abs(own - claimed) > explained
    if stands:
        return result
    return _withdrawn(result, own)


def _withdrawn(result: Result, objective: float) -> Result:
    fields = {"objective": objective, "lower_bound": -np.inf, "gap": np.inf, "code": Status.CONTRADICTED}
    fields |= {name: 0 for name in ("converged", "at_least") if name in vars(result)}
    arrays = {name: np.asarray(value, getattr(result, name).dtype) for name, value in fields.items()}
    return result.replace(**jax.device_put(arrays))
