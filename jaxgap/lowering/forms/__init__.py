"""The first lowering: from the reading of a function to a form.

Weights are passed back from the output to the `summands`. Each is an entrywise expression of an affine value
(`closed`, `formulas`), one of the `norms`, one of the `sets`, or one of the `smooth_parts`, and `placing`
puts its form on that value. A nested function has no such form, and is known only by its program.
"""

from jaxgap.lowering.forms.lower import form_of

__all__ = ["form_of"]
