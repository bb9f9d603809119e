"""A proximal Newton method on a working set of coordinates."""

from jaxgap.solvers.working_set.solver import WorkingSet

__all__ = ["WorkingSet"]
