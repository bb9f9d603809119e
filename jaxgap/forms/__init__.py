"""Convex functions of flat vectors that have a closed form."""

from jaxgap.forms import form, released

# Set here, where mypy does not see it, so that jaxgap's own code must ask for each protocol.
form.Form.__getattr__ = released.unasked  # type: ignore[attr-defined]
