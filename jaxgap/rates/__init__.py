"""The convergence rates of Dünner, Forte, Takáč and Jaggi (2016), with their errata corrected.

`guarantee` tells how many steps of a solver bring the paper's gap below ε. The other names are its parts: a
problem's `constants`, and one function for each theorem. None of them runs under `jit`.
"""

from jaxgap.rates.guarantees import Guarantee, guarantee, primal_or_dual
from jaxgap.rates.quantities import Constants, constants, lemma_1
from jaxgap.rates.theorems import (
    coordinate_lipschitz,
    coordinate_strongly_convex,
    linear_lipschitz,
    linear_strongly_convex,
    sublinear,
)

__all__ = [
    "Constants",
    "Guarantee",
    "constants",
    "coordinate_lipschitz",
    "coordinate_strongly_convex",
    "guarantee",
    "lemma_1",
    "linear_lipschitz",
    "linear_strongly_convex",
    "primal_or_dual",
    "sublinear",
]
