"""Separable functions known only by their formula: the prox and the conjugate come from root finding."""

from jaxgap.functions.bisection.form import Bisection
from jaxgap.functions.bisection.survey import Survey, survey
from jaxgap.functions.bisection.terms import Terms

__all__ = ["Bisection", "Survey", "Terms", "survey"]
