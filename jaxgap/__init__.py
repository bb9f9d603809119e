"""Convex solvers in JAX that prove how far they are from the optimum."""

from jaxgap import plot, rates
from jaxgap.calls.audit import audit
from jaxgap.calls.certify import certify
from jaxgap.calls.iterates import iterates
from jaxgap.calls.paper import duality_gap
from jaxgap.calls.paths import scale_max, solve_path
from jaxgap.calls.screening import screen
from jaxgap.calls.solve import solve
from jaxgap.functions.base import Function
from jaxgap.functions.constraints import Ball, Box, NonNegative, Simplex
from jaxgap.functions.custom import Custom, register
from jaxgap.functions.general import AtMost, Equal, NegativeLogDet, Semidefinite, SortedL1
from jaxgap.functions.losses import (
    Hinge,
    Huber,
    LeastSquares,
    Logistic,
    Multinomial,
    Poisson,
    Quantile,
    SquaredHinge,
)
from jaxgap.functions.penalties import (
    L1,
    ElasticNet,
    FusedLasso,
    GroupLasso,
    Norm,
    Nuclear,
    Ridge,
    TotalVariation,
)
from jaxgap.problem import Problem
from jaxgap.solvers.adapters import FromJaxopt, FromOptax
from jaxgap.solvers.approx import APPROX
from jaxgap.solvers.coordinate_descent import CoordinateDescent
from jaxgap.solvers.fista import FISTA
from jaxgap.solvers.interior_point import InteriorPoint
from jaxgap.solvers.primal_dual import PrimalDual
from jaxgap.solvers.proximal_gradient import ProximalGradient
from jaxgap.solvers.sdca import SDCA
from jaxgap.solvers.working_set import WorkingSet
from jaxgap.status import ConvergenceWarning, Status
from jaxgap.transforms import proximal_step, track_gap

__all__ = [
    "APPROX",
    "FISTA",
    "L1",
    "SDCA",
    "AtMost",
    "Ball",
    "Box",
    "ConvergenceWarning",
    "CoordinateDescent",
    "Custom",
    "ElasticNet",
    "Equal",
    "FromJaxopt",
    "FromOptax",
    "Function",
    "FusedLasso",
    "GroupLasso",
    "Hinge",
    "Huber",
    "InteriorPoint",
    "LeastSquares",
    "Logistic",
    "Multinomial",
    "NegativeLogDet",
    "NonNegative",
    "Norm",
    "Nuclear",
    "Poisson",
    "PrimalDual",
    "Problem",
    "ProximalGradient",
    "Quantile",
    "Ridge",
    "Semidefinite",
    "Simplex",
    "SortedL1",
    "SquaredHinge",
    "Status",
    "TotalVariation",
    "WorkingSet",
    "audit",
    "certify",
    "duality_gap",
    "iterates",
    "plot",
    "proximal_step",
    "rates",
    "register",
    "scale_max",
    "screen",
    "solve",
    "solve_path",
    "track_gap",
]
