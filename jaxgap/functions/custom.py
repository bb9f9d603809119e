"""Functions that users write themselves: bare, wrapped in `Custom`, or registered."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap import calculus
from jaxgap.blackbox import probes
from jaxgap.blackbox.gradient_oracle import GradientOracle
from jaxgap.blackbox.inscribed_ball import with_inscribed_ball
from jaxgap.blackbox.oracle import oracles
from jaxgap.blackbox.own_prox import OwnProx
from jaxgap.blackbox.prox_oracle import ProxOracle
from jaxgap.blackbox.subgradient_oracle import SubgradientOracle
from jaxgap.blackbox.tracing import trace_prox, trace_value
from jaxgap.forms.form import Form
from jaxgap.functions.base import Formula, Function, Resolved, as_formulas, as_term
from jaxgap.functions.entries import number
from jaxgap.lowering.forms import form_of
from jaxgap.numerics.program import Program
from jaxgap.numerics.tree import Array, Layout, PyTree, is_traced, real
from jaxgap.reader.reading import LOSS, Reading, check_broadcasts, check_missing

_REFUTATIONS = {
    "prox": "prox(x, step) must return argmin fn(p) + ‖p − x‖²/(2·step), exact to rounding. Check that it "
    "uses the step and the same weights as fn",
    "conjugate": "conjugate(u) must return sup ⟨u, x⟩ − fn(x), and inf where that is unbounded",
    "strong_convexity": "fn − strong_convexity/2·‖x‖² must be convex. Declare a smaller number",
    "smoothness": "It must be a Lipschitz constant of the gradient. Declare a larger number",
    "separable": "fn must be a sum of functions of one entry each. Leave `separable` out",
}


class WrongDeclaration(ValueError):
    """A probe has refuted what the user declared of a function."""


class Custom(Function):
    """A convex JAX function `fn`, with what you know of it. Each claim is probed, and then trusted.

    Args:
        fn: takes an array or a pytree, and returns a scalar; +inf or NaN outside its domain.
        prox: `prox(x, step)` = argmin fn(p) + ‖p − x‖²/(2·step), exact to rounding.
        conjugate: `conjugate(u)` = sup ⟨u, x⟩ − fn(x).
        separable: whether `fn` is a sum over the entries; by default that is read from `fn`.
        strong_convexity: a μ for which fn − μ/2·‖x‖² is convex.
        smoothness: a Lipschitz constant of the gradient.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxgap as jg
        >>> length = lambda x: jnp.hypot(x[0], x[1])
        >>> h = jg.Custom(length, prox=lambda x, step: x * jnp.maximum(1 - step / length(x), 0))
        >>> h.prox([3.0, 4.0], 2.5).tolist()
        [1.5, 2.0]
    """

    static = ("fn", "given_prox", "given_conjugate", "separable", "name")

    takes_complex = True

    def __init__(
        self,
        fn: Callable[[PyTree], Array],
        prox: Callable[[PyTree, Array], PyTree] | None = None,
        conjugate: Callable[[PyTree], Array] | None = None,
        *,
        separable: bool | None = None,
        strong_convexity: Array = 0,
        smoothness: Array | None = None,
    ):
        for name, given in (("fn", fn), ("prox", prox), ("conjugate", conjugate)):
            if not callable(given) and (given is not None or name == "fn"):
                raise TypeError(f"{name} must be a function, but it is a {type(given).__name__}.")
        self.fn = fn
        self.given_prox = prox
        self.given_conjugate = conjugate
        self.separable = separable
        self.name = "fn"
        is_default = isinstance(strong_convexity, int | float) and strong_convexity == 0
        self.modulus = None if is_default else number(strong_convexity, "strong_convexity")
        self.lipschitz = None if smoothness is None else number(smoothness, "smoothness")

    def as_bare(self, layout: Layout) -> "Custom":
        return self

    def read(self, layout: Layout) -> Reading:
        """Traces `fn`, and checks its data."""
        with as_formulas():
            program = trace_value(self.fn, self.name, layout)
        reading = Reading(program, layout.size, self.name)
        check_missing(reading)
        check_broadcasts(reading)
        return reading

    def form(self, layout: Layout) -> Form:
        return self.form_from(self.read(layout), layout)

    def form_from(self, reading: Reading, layout: Layout, *, may_take_cones: bool = False) -> Form:
        """The form of the `reading` of `fn`, with what was declared of it."""
        claims = (self.given_prox, self.given_conjugate, self.modulus, self.lipschitz, self.separable or None)
        if all(claim is None for claim in claims):
            return form_of(reading, may_take_cones=may_take_cones)
        read = form_of(reading)
        # An unread function's program carries the outcome of its traced probes.
        program = read.program if isinstance(read, SubgradientOracle) else reading.program
        declared = self._declared(program, reading, layout)
        declared.proved = all(part.proved for part in oracles(read))
        verdicts = probes.concretely(probes.refuted, declared, self.lipschitz)
        if not is_traced(verdicts):
            for claim in filter(verdicts.get, verdicts):
                raise WrongDeclaration(
                    f"The {claim} declared for {self.name} is wrong. {_REFUTATIONS[claim]}."
                )
        best = self._best(read, declared)
        if not is_traced(verdicts) or best is read:
            return best
        is_refuted = functools.reduce(operator.or_, verdicts.values())
        return calculus.scaled(jnp.where(is_refuted, jnp.nan, 1.0), best)

    def _declared(self, program: Program, reading: Reading, layout: Layout) -> ProxOracle:
        name = self.name
        prox = self.given_prox
        conjugate = self.given_conjugate
        relaxed = None
        if reading.function.guards:
            relaxed = Program(reading.function.unconstrained, Layout.array(layout.size).example())
        return ProxOracle(
            program,
            layout.size,
            relaxed=relaxed,
            exact=prox and trace_prox(prox, f"the prox of {name}", layout),
            conjugated=conjugate and trace_value(conjugate, f"the conjugate of {name}", layout),
            separable=bool(self.separable),
            modulus=self.modulus,
        )

    def formula(self, layout: Layout) -> Formula:
        return lambda x: jax.numpy.reshape(self.fn(layout.unravel(x)), ())

    def _best(self, reading: Form, declared: ProxOracle) -> Form:
        """The reading, with the claims that add to it; or the claims alone, where they prove more."""
        has_prox = declared.exact is not None
        if isinstance(reading, SubgradientOracle):
            if has_prox or declared.conjugated is not None:
                return with_inscribed_ball(declared)
            return reading
        if has_prox and not reading.exact_prox and self.name != LOSS and declared.strongly_convex:
            return declared
        if reading.smooth and not reading.closed_form and self._knows_more(reading):
            parts = [part for part in oracles(reading) if isinstance(part, GradientOracle)]
            marks = {mark: any(getattr(part, mark) for part in parts) for mark in ("has_cones", "has_apex")}
            reading = GradientOracle(
                declared.program,
                declared.size,
                separable=reading.separable or declared.separable,
                quadratic=reading.quadratic,
                proved=declared.proved,
                smoothness=self.lipschitz,
                strong_convexity=declared.strong_convexity(),
            ).replace(**marks)
        needs_prox = has_prox and not reading.exact_prox and not reading.smooth
        return OwnProx(reading, declared) if needs_prox else reading

    def _knows_more(self, reading: Form) -> bool:
        """Whether a declared constant is news, for a smooth function that has no prox of its own to lose."""
        if reading.exact_prox and self.name != LOSS:
            return False
        is_stronger = self.modulus is not None and not reading.strongly_convex
        tells_of_gradient = self.lipschitz is not None or bool(self.separable)
        return is_stronger or (tells_of_gradient and isinstance(reading, GradientOracle))

    def __repr__(self) -> str:
        return f"Custom({getattr(self.fn, '__name__', type(self.fn).__name__)})"


_registered: dict[Any, Custom] = {}


def register(
    fn: Callable[[PyTree], Array],
    prox: Callable[[PyTree, Array], PyTree] | None = None,
    conjugate: Callable[[PyTree], Array] | None = None,
    *,
    separable: bool | None = None,
    strong_convexity: Array = 0,
    smoothness: Array | None = None,
) -> Callable[[PyTree], Array]:
    """From now on the bare `fn` stands for `Custom(fn, ...)` with these arguments. Returns `fn`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxgap as jg
        >>> length = lambda x: jnp.hypot(x[0], x[1])
        >>> _ = jg.register(length, prox=lambda x, step: x * jnp.maximum(1 - step / length(x), 0))
        >>> jg.Problem(jg.LeastSquares([3.0, 4.0]), length).g.prox([3.0, 4.0], 2.5).tolist()
        [1.5, 2.0]
    """
    _registered[_key(fn)] = Custom(
        fn, prox, conjugate, separable=separable, strong_convexity=strong_convexity, smoothness=smoothness
    )
    return fn


def _key(fn: Any) -> Any:
    """A bound method is a new object at each look-up, but an equal one; other callables may have no hash."""
    return fn if hasattr(fn, "__self__") else id(fn)


@as_term.register(Callable)  # type: ignore[call-overload]
def _callable_term(value: Any) -> Function:
    if isinstance(value, Function):
        return value
    return as_function(value, "a term of the sum")


def as_function(value: Any, name: str) -> Function:
    """`value` as a `Function`. Its errors call it `name`, which is `LOSS` for the loss."""
    if not callable(value) or isinstance(value, type):
        if isinstance(value, type):
            found = f"the class {value.__name__}"
        else:
            found = f"a {type(value).__name__}"
        raise TypeError(f"{name} must be a function, such as jaxgap.L1(0.1) or a JAX function; got {found}.")
    if not isinstance(value, Function):
        return (_registered.get(_key(value)) or Custom(value)).replace(name=name)
    numbers = jax.tree.leaves(value, lambda node: isinstance(node, Resolved))
    if real() == np.float64 and any(getattr(leaf, "dtype", None) == np.float32 for leaf in numbers):
        raise ValueError(f"{name} rounded its data to float32 before float64 was turned on. Build it again.")

    def is_custom(node: Any) -> bool:
        return isinstance(node, Custom)

    nodes, structure = jax.tree.flatten(value, is_custom)
    if not any(map(is_custom, nodes)):
        return value
    return jax.tree.unflatten(
        structure, [node.replace(name=name) if is_custom(node) else node for node in nodes]
    )
