"""Convex functions of flat vectors that have a closed form."""

from jaxgap.forms import form, released

form.Form.__getattr__ = released.unasked  # type: ignore[attr-defined]  # Hidden, so that jaxgap itself must ask.
