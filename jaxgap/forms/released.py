"""The `Form` of release 0.1.0, which had the methods of every protocol: users subclass it, and call those."""

import abc
from typing import Any

from jaxgap.forms import form
from jaxgap.forms.protocols import (
    PROTOCOLS,
    Blockwise,
    Certifiable,
    Curvature,
    DualDomain,
    Dualisable,
    Proximable,
)


class _AnyForm(abc.ABCMeta):
    def __instancecheck__(cls, instance: object) -> bool:
        if cls is Form:
            return isinstance(instance, form.Form)
        return super().__instancecheck__(instance)


class Form(Proximable, Certifiable, DualDomain, Curvature, Blockwise, Dualisable, metaclass=_AnyForm):
    """Every form counts as an instance of it, as it was."""


def unasked(h: form.Form, name: str) -> Any:
    """`Form.__getattr__`: the method of a protocol, for code that calls it without asking for that first."""
    method = h.released_names.get(name, name)
    for protocol in PROTOCOLS:
        if method in vars(protocol) and not method.startswith("_"):
            return getattr(protocol.of(h), method)
    raise AttributeError(f"{type(h).__name__!r} object has no attribute {name!r}")
