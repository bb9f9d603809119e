"""The second lowering: from the readings of all terms to one cone program.

`rows` multiplies the linear steps out and lets each atom write its cones. `constraints` adds those of the
comparisons, `pruning` drops what restricts nothing, and `assemble` sorts the rest.
"""

from jaxgap.lowering.cones.lower import ReadTerm, Shifts, cone_program

__all__ = ["ReadTerm", "Shifts", "cone_program"]
