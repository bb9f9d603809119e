"""Dense, sparse and matrix-free linear maps behind one interface."""

from jaxgap.operators.base import Operator
from jaxgap.operators.combined import Beside, Negated, Repeated, Stacked
from jaxgap.operators.convert import as_matrix, as_operator, operator_of, stored_matrix
from jaxgap.operators.dense import Dense, Ones
from jaxgap.operators.matrix_free import Identity, LinearMap
from jaxgap.operators.sparse import Sparse

__all__ = [
    "Beside",
    "Dense",
    "Identity",
    "LinearMap",
    "Negated",
    "Ones",
    "Operator",
    "Repeated",
    "Sparse",
    "Stacked",
    "as_matrix",
    "as_operator",
    "operator_of",
    "stored_matrix",
]
