"""`Function`: the public face of a convex function, and its algebra."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import jax
import numpy as np

from jaxgap import calculus
from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Dualisable
from jaxgap.functions.entries import as_arrays, entrywise, flat, number
from jaxgap.numerics import inputs
from jaxgap.numerics.arguments import Remembering
from jaxgap.numerics.arithmetic import is_zero
from jaxgap.numerics.compilation import repeatable
from jaxgap.numerics.settings import first_reading, own_rules
from jaxgap.numerics.tree import Array, Layout, PyTree, is_complex, is_traced, on_host, real
from jaxgap.operators import Operator, Repeated, maps
from jaxgap.reader.objective import Scale, Shift, Step

Formula = Callable[[Array], Array]
"""A function of a flat vector, in plain `jax.numpy`."""

_AS_FORMULAS = contextvars.ContextVar("as_formulas", default=False)


@contextlib.contextmanager
def as_formulas() -> Iterator[None]:
    """While a bare function is traced, a named function that is called inside it shows no tolerances."""
    token = _AS_FORMULAS.set(True)
    try:
        yield
    finally:
        _AS_FORMULAS.reset(token)


@own_rules
class Function(Remembering):
    """A closed convex function h of an array or a pytree of arrays. It is itself a pytree.

    `c * h`, `h / c`, `h1 + h2`, `h.shift(b)` and `h.compose(M)` are functions too.

    Example:
        >>> import jaxgap as jg
        >>> h = 2 * jg.L1(0.5) + jg.NonNegative()
        >>> float(h([1.0, 2.0])), h.prox([3.0, -3.0], 1.0).tolist(), float(h.conjugate([0.5, -9.0]))
        (3.0, [2.0, 0.0], 0.0)
    """

    __array_ufunc__ = None  # So that a NumPy scalar times a function is left to `__rmul__`.
    takes_complex: ClassVar[bool] = False
    """Whether `form` and `formula` know of layouts with pairs. No subclass of the user's inherits it."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("jaxgap."):  # A user's subclass is the user's code.
            own_rules(cls)
        elif "form" in vars(cls) and "takes_complex" not in vars(cls):
            cls.takes_complex = False

    def __init__(self) -> None:
        """A function without numbers takes no arguments."""

    def form(self, layout: Layout) -> Form:
        """This function of flat vectors, for arguments laid out as `layout`."""
        raise NotImplementedError

    def formula(self, layout: Layout) -> Formula:
        """This function for the general route, with its constraints in the order written."""
        return self.form(layout).formula

    def as_bare(self, layout: Layout) -> Any:
        """The `Custom` that it stands for, if it calls code of the user's; else None."""
        return None

    def natural_shape(self) -> tuple[int, ...] | None:
        """The shape of the argument, where the function's own data fix it."""
        return None

    def _lowered(self, x: PyTree, name: str) -> tuple[Form, Layout, Array]:
        x = as_arrays(x, name)
        layout = Layout.of(x)
        forms = vars(self).setdefault("_forms", {})
        form = forms.get((layout, real())) or checked_for(self, layout).form(layout)
        if not is_traced(form):
            forms[layout, real()] = form
        return form, layout, layout.ravel(x)

    @first_reading
    def __call__(self, x: PyTree) -> Array:
        """h(x); +inf outside a constraint."""
        if _AS_FORMULAS.get():
            layout = Layout.of(x := as_arrays(x, "x"))
            return checked_for(self, layout).formula(layout)(layout.ravel(x))
        form, _, flat = self._lowered(x, "x")
        return _value(form, flat)

    @first_reading
    def prox(self, x: PyTree, step: Array = 1.0) -> PyTree:
        """argmin h(p) + ‖p − x‖²/(2·step), shaped like `x`, for a positive number `step`."""
        form, layout, flat = self._lowered(x, "x")
        step = number(step, "step")
        if is_zero(step):
            raise ValueError("step must be positive; got 0.")
        if (reason := form.missing_prox()) is not None:
            raise ValueError(reason)
        return layout.unravel(_prox(form, flat, step))

    @first_reading
    def conjugate(self, u: PyTree) -> Array:
        """h*(u) = sup ⟨u, x⟩ − h(x). Where it has no closed form: an upper bound, possibly +inf."""
        form, _, flat = self._lowered(u, "u")
        return _conjugate(form, flat)

    def shift(self, b: PyTree) -> "Function":
        """x ↦ h(x − b), for a number or a `b` shaped like x."""
        return Shifted(self, b)

    def compose(self, M: Any) -> "Function":
        """x ↦ h(Mx), for a dense or sparse matrix. It acts on the first axis of a matrix x."""
        return Composed(self, M)

    def __mul__(self, c: Array) -> "Function":
        if callable(c):
            raise TypeError("A product of functions need not be convex. Multiply a function by a number.")
        return Multiple(c, self)

    __rmul__ = __mul__

    def __truediv__(self, c: Array) -> "Function":
        divisor = number(c, "the divisor of a function")
        if is_zero(divisor):
            raise ZeroDivisionError("A function can't be divided by zero.")
        return Multiple(1 / (np.asarray(c, np.float64) if on_host(divisor) else divisor), self)

    def __add__(self, other: Any) -> "Function":
        if isinstance(other, int) and other == 0:  # The start of `sum`.
            return self
        return Sum([self, other])

    __radd__ = __add__

    def __repr__(self) -> str:
        fields = {name: value for name, value in vars(self).items() if name[0] != "_" and value is not None}
        return f"{type(self).__name__}({', '.join(f'{name}={brief(v)}' for name, v in fields.items())})"


_value = repeatable(lambda form, x: form.value(x))
_prox = repeatable(lambda form, x, step: form.prox(x, step))
_conjugate = repeatable(lambda form, u: Dualisable.of(form).conjugate(u))


def checked_for(h: Function, layout: Layout) -> Function:
    """Returns `h`, unless the argument is complex and some part of `h` would take it for a real one."""

    def is_real_only(node: Any) -> bool:
        return isinstance(node, Function) and not node.takes_complex

    if layout.pairs:
        for part in filter(is_real_only, jax.tree.leaves(h, is_real_only)):
            raise not_for_complex(type(part).__name__)
    return h


def not_for_complex(name: str) -> TypeError:
    return TypeError(
        f"{name} takes real numbers, but its argument is complex. Write a JAX function of x.real, x.imag or "
        "abs(x) in its place."
    )


def brief(value: Any) -> str:
    """A number, or the shape of an array."""
    value = getattr(value, "array", value)
    if not hasattr(value, "shape"):
        return repr(value)
    if value.shape == ():
        if not on_host(value):
            return "<traced>"
        return f"{complex(value) if is_complex(value) else float(value):g}"
    return f"<{'×'.join(map(str, value.shape))}>"


class Resolved(Function):
    """A `Form` as a function of arguments laid out as `layout`."""

    takes_complex = True
    static = ("layout",)

    def __init__(self, form: Form, layout: Layout):
        self.resolved = form
        self.layout = layout

    def form(self, layout: Layout) -> Form:
        if (layout.size, layout.pairs) != (self.layout.size, self.layout.pairs):
            raise ValueError(
                f"This function takes an argument of shape {self.layout.shape}, not {layout.shape}."
            )
        return self.resolved

    def natural_shape(self) -> tuple[int, ...]:
        return self.layout.shape

    def __repr__(self) -> str:
        return self.resolved.describe()


class Wrapped(Function):
    """A function `h` inside one step: a factor, a shift or a matrix."""

    takes_complex = True
    h: Function

    def step(self, layout: Layout) -> tuple[Step, Layout]:
        """The step on flat vectors that are laid out as `layout`, and the layout of the argument of h."""
        raise NotImplementedError

    def form(self, layout: Layout) -> Form:
        step, image = self.step(layout)
        return form_inside(step, checked_for(self.h, image).form(image))

    def formula(self, layout: Layout) -> Formula:
        step, image = self.step(layout)
        inner = checked_for(self.h, image).formula(image)
        if not isinstance(step, Scale):
            return lambda x: inner(step.apply(x))
        if is_zero(step.c):  # Constraints remain, which a product with zero would lose.
            return super().formula(layout)
        return lambda x: step.c * inner(x)

    def natural_shape(self) -> tuple[int, ...] | None:
        return self.h.natural_shape()


def form_inside(step: Step, h: Form) -> Form:
    """The form of a function inside a step, from its own."""
    match step:
        case Scale(c):
            return calculus.scaled(c, h)
        case Shift(b):
            return calculus.shifted(h, b)
        case Operator():
            return calculus.composed(h, step)


class Multiple(Wrapped):
    """c·h."""

    def __init__(self, c: Array, h: Function):
        self.c = number(c, "the factor of a function")
        self.h = h

    def step(self, layout: Layout) -> tuple[Step, Layout]:
        return Scale(self.c), layout

    def __repr__(self) -> str:
        return f"{brief(self.c)} * {self.h!r}"


@functools.singledispatch
def as_term(value: Any) -> Function:
    """A term of a sum. `custom` adds the case of a bare function."""
    if not isinstance(value, Function):
        raise TypeError(f"Only a function can be added to a function, not a {type(value).__name__}.")
    return value


class Sum(Function):
    """h₁ + h₂ + …"""

    takes_complex = True

    def __init__(self, terms: Sequence[Any]):
        terms = [as_term(term) for term in terms]
        self.terms: list[Function] = [h for t in terms for h in (t.terms if isinstance(t, Sum) else [t])]

    def form(self, layout: Layout) -> Form:
        return calculus.summed([term.form(layout) for term in self.terms])

    def formula(self, layout: Layout) -> Formula:
        terms = [term.formula(layout) for term in self.terms]
        return lambda x: sum(term(x) for term in terms)

    def natural_shape(self) -> tuple[int, ...] | None:
        return max(filter(None, (term.natural_shape() for term in self.terms)), key=len, default=None)

    def __repr__(self) -> str:
        return f"({' + '.join(map(repr, self.terms))})"


class Shifted(Wrapped):
    """h(x − b)."""

    def __init__(self, h: Function, b: PyTree):
        self.h = h
        self.b = entrywise(b, "b", inputs.array, may_be_complex=True)

    def step(self, layout: Layout) -> tuple[Step, Layout]:
        return Shift(flat(self.b, layout, "b")), layout

    def __repr__(self) -> str:
        return f"{self.h!r}.shift({brief(self.b)})"


class Composed(Wrapped):
    """h(Mx)."""

    def __init__(self, h: Function, M: Any):
        self.h = h
        self.M = maps.as_map(M, "M")

    def step(self, layout: Layout) -> tuple[Step, Layout]:
        return acting_on(self.M, layout)

    def natural_shape(self) -> tuple[int, ...] | None:
        inner = self.h.natural_shape()
        return None if inner is None else (self.M.shape[1], *inner[1:])

    def __repr__(self) -> str:
        return f"{self.h!r}.compose({brief(self.M)})"


def through(h: Function, M: Operator, layout: Layout) -> Form:
    """The form of h(Mx)."""
    M, image = acting_on(M, layout)
    return calculus.composed(checked_for(h, image).form(image), M)


def acting_on(M: Operator, layout: Layout) -> tuple[Operator, Layout]:
    """M on flat vectors, and the layout of Mx. It acts on the first axis of x, or else on all of x."""
    rows, columns = M.shape
    shape = layout.shape
    if shape[:1] != (columns,) and layout.entries.size != columns:
        if shape[:1] == (rows,):
            remedy = "M looks transposed: pass M.T."
        else:
            remedy = "Give M one column for each row."
        raise ValueError(
            f"M has shape {M.shape}, which can't multiply an argument of shape {shape}. {remedy}"
        )
    tasks = shape[1:] if shape[:1] == (columns,) else ()
    count = layout.entries.size // columns
    image = Layout.array(rows, *tasks, is_complex=bool(layout.pairs) or isinstance(M, maps.ComplexMap))
    if layout.pairs and len(layout.shapes) > 1:
        raise not_for_complex("A matrix on several arrays")
    if image.pairs:
        M = maps.on_pairs(M, takes_complex=bool(layout.pairs))
    return M if count == 1 else Repeated(M, count), image
