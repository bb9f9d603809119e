"""Convex solvers in JAX that prove how far they are from the optimum."""

from jaxgap.status import ConvergenceWarning, Status

__all__ = ["ConvergenceWarning", "Status"]
