"""From a Python function to `Code`. Only this module and `equations.py` know the layout of a jaxpr.

Each equation becomes a word of `vocabulary.py`, or gets a name that no rule matches. A primitive that JAX
renames or adds is translated here.
"""

import math
import re
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy
import numpy as np
from jax.extend import core
from jax.lax import GatherScatterMode

from jaxgap.numerics import code, equations, vocabulary
from jaxgap.numerics.code import Code, Operation, is_float
from jaxgap.numerics.hints import KERNEL
from jaxgap.numerics.primitives import SHORTCUT
from jaxgap.numerics.running_logsumexp import cumlogsumexp
from jaxgap.numerics.tree import Array, Fixed, PyTree, real
from jaxgap.numerics.vocabulary import NAMED, OBSCURE


def _horner(x: Array, *coefficients: Array) -> Array:
    """A polynomial with at least two coefficients, which start from the constant one."""
    *others, total = coefficients
    for coefficient in reversed(others):
        total = total * x + coefficient
    return total


_DEFINITIONS: dict[str, Callable[..., Array]] = {
    "exp2m1": lambda x: jnp.expm1(math.log(2) * x),
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "log2": lambda x: jnp.log(x) / math.log(2),
    "log2p1": lambda x: jnp.log1p(x) / math.log(2),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "polynomial": _horner,
}
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr", "eval_jaxpr": "call_jaxpr"}
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "call_hi_primitive")
_LIBRARY = re.compile(r"[\\/]jax[\\/]_src[\\/](lax|nn|numpy|scipy)[\\/]\w+\.py")

_IDLE_RULES = ("_logsumexp_impl_jvp ", "_cumlogsumexp_jvp ")
"""These add nothing to their formulas."""

_CAST_DTYPES = (np.float32, np.complex64, np.int32, np.uint32)

APART = "jaxgap_apart_"
"""How the name of a jitted function begins that `pieces.py` is to keep apart from its callers."""
_ORDERS = 2
"""Rules are kept for so many derivatives: a rule often calls its own function, and so never ends."""
_INLINED = 10
"""Code that is only evaluated calls a longer jitted function, whose translation the `_CALLEES` keep."""
_CALLEES: weakref.WeakKeyDictionary[Any, tuple[Code, list[Array]]] = weakref.WeakKeyDictionary()


class Untraceable(TypeError):
    """Raised in a traced function, to be raised again once the trace has ended in the ordinary way.

    A trace that ends by an exception holds its constants for ever. JAX would hand a float64 one to the user's
    own float32 code, which then fails.
    """


def trace(fn: Callable[..., PyTree], *example: PyTree, rules: bool = True) -> tuple[Code, list[Array], Any]:
    """The code of `fn`, its constants and the structure of its result.

    Without `rules` the code is good for its values only.
    """
    failures = []

    def to_its_end(*args: PyTree) -> PyTree:
        try:
            return fn(*args)
        except Untraceable as failure:
            failures.append(str(failure))
            return ()

    jaxpr, shapes = jax.make_jaxpr(to_its_end, return_shape=True)(*example)
    if failures:
        raise TypeError(failures[0])
    constants: list[Array] = []
    translated = _translate(jaxpr, constants, 0 if rules else None)
    if rules and jax.config.jax_enable_x64 and any(map(_may_be_a_cast, constants)):
        equations.check_types(jaxpr)
    return translated, constants, jax.tree.structure(shapes)


def _may_be_a_cast(constant: Array) -> bool:
    """JAX may hand its 32-bit cast of a NumPy array to a trace that is typed for the array itself."""
    return isinstance(constant, np.ndarray) and constant.dtype in _CAST_DTYPES


def values_of(jaxpr: Any) -> tuple[Code, list[Array]]:
    """The code of a jaxpr and its constants, for no other purpose than to evaluate it."""
    constants: list[Array] = []
    return _translate(jaxpr, constants, None, _Evaluator), constants


def _translate(jaxpr: Any, constants: list[Array], order: int | None, kind: Any = None) -> Code:
    """`jaxpr` as the code of a derivative of this `order`, or of values only. It adds to `constants`."""
    count = len(equations.opened(jaxpr)[0].invars)
    writer = (kind or _Writer)(count, constants, order)
    outputs = writer.inline(jaxpr, range(count))
    return Code(tuple(writer.operations), tuple(outputs), count)


def _running_logsumexp(operation: Operation, inputs: list[Array]) -> list[Array]:
    return [cumlogsumexp(inputs[0], operation.params["axis"], operation.params["reverse"])]


class _Writer:
    """Writes equations out as operations, with calls inlined and every number hoisted into `constants`."""

    def __init__(self, count: int, constants: list[Array], order: int | None):
        self.count = count
        self.constants = constants
        self.order = order
        self.operations: list[Operation] = []
        self.numbers: dict[Any, int] = {}
        self.callers: list[Any] = []

    def hoist(self, value: Array, dtype: Any = None) -> int:
        # A rule may close over a value that the function computed. That is a tracer of this very code.
        atom = getattr(value, "val", None) if isinstance(value, jax.core.Tracer) else None
        if isinstance(atom, core.Literal) or (isinstance(atom, core.Var) and atom in self.numbers):
            return self.read(atom)
        self.constants.append(value if isinstance(value, jax.Array) else np.array(value, dtype))
        return ~(len(self.constants) - 1)

    def read(self, atom: Any) -> int:
        aval = atom.aval
        if isinstance(atom, core.Literal):
            return self.hoist(atom.val, aval.dtype)
        return self.numbers[atom]

    def inline(self, whole: Any, args: Sequence[int]) -> list[int]:
        jaxpr, consts = equations.opened(whole)
        self.numbers.update(zip(jaxpr.invars, args, strict=True))
        for variable, value in zip(jaxpr.constvars, consts, strict=True):
            self.numbers[variable] = self.hoist(value, variable.aval.dtype)
        for eqn in jaxpr.eqns if self.order == 0 else equations.needed(jaxpr):
            self.callers.append(eqn.source_info)
            results = self.write(eqn, list(map(self.read, eqn.invars)))
            self.callers.pop()
            self.numbers.update(zip(eqn.outvars, results, strict=True))
        return list(map(self.read, jaxpr.outvars))

    def write(self, eqn: Any, inputs: list[int]) -> Sequence[int]:
        name = eqn.primitive.name
        params = eqn.params
        if name in _CALLS:
            return self.inline(params[_CALLS[name]], inputs)
        if objection := equations.objection(eqn):
            return self.emit(eqn, f"{name}[{objection}]", inputs, params, equations.binder(eqn))
        if name in _DEFINITIONS:
            return self.defined(eqn, inputs)
        if name in _WITH_RULES:
            return self.with_rule(eqn, inputs)
        if name == "cond" and (platforms := params.get("branches_platforms")):
            here = next(i for i, p in enumerate(platforms) if p is None or jax.default_backend() in p)
            return self.inline(params["branches"][here], inputs[1:])
        if name in code.CONTROL_FLOW:
            jaxprs, params = equations.control_flow(name, params)
            constants: list[Array] = []
            bodies = tuple(_translate(jaxpr, constants, self.order, type(self)) for jaxpr in jaxprs)
            return self.emit(eqn, name, inputs, params, code.CONTROL_FLOW[name], bodies, constants)
        if params.get("mode") is GatherScatterMode.PROMISE_IN_BOUNDS:
            eqn = eqn.replace(params=params | equations.without_promise(name))
        if name == "stop_gradient" and self.order is None:
            return inputs
        if name == "cumlogsumexp":
            return self.emit(eqn, name, inputs, params, _running_logsumexp)
        if name == "pure_callback":
            eqn = eqn.replace(params=params | {"vmap_method": params["vmap_method"] or "sequential"})
            if self.order:
                return self.custom(
                    eqn,
                    inputs,
                    jax.make_jaxpr(equations.as_function(eqn))(*equations.avals(eqn.invars)),
                    None,
                )
        eqn, inputs = self.plainer(eqn, inputs)
        return self.emit(eqn, name, inputs, eqn.params, equations.binder(eqn))

    def plainer(self, eqn: Any, inputs: list[int]) -> tuple[Any, list[int]]:
        """Writes out what a primitive does to its operands first, and returns what is left of it.

        So a broadcast keeps the order of its axes, a selector is in range, and a product has one dtype.
        """
        name = eqn.primitive.name
        inputs = list(inputs)

        def prepare(i: int, function: Callable[[Array], Array]) -> None:
            (inputs[i],) = self.inline(jax.make_jaxpr(function)(eqn.invars[i].aval), [inputs[i]])

        if name == "broadcast_in_dim":
            axes = tuple(eqn.params["broadcast_dimensions"])
            if axes != tuple(sorted(axes)):
                prepare(0, lambda array: array.transpose(np.argsort(axes)))
                eqn = eqn.replace(params=eqn.params | {"broadcast_dimensions": tuple(sorted(axes))})
        elif name == "select_n" and eqn.invars[0].aval.dtype != bool:
            prepare(0, lambda which: jnp.clip(which, 0, len(inputs) - 2))
        elif name in ("mul", "dot_general", "conv_general_dilated"):
            if type(eqn.params.get("precision")) is tuple:  # On a GPU any lower one means TF32.
                eqn = eqn.replace(params=eqn.params | {"precision": (jax.lax.Precision.HIGHEST,) * 2})
            dtype = eqn.outvars[0].aval.dtype
            for i, operand in enumerate(eqn.invars):
                if operand.aval.dtype != dtype:
                    prepare(i, lambda array: array.astype(dtype))
        return eqn, inputs

    def defined(self, eqn: Any, inputs: list[int]) -> Sequence[int]:
        """A primitive as its formula. In a lower precision the two round differently, so JAX evaluates it."""
        formula = jax.make_jaxpr(_DEFINITIONS[eqn.primitive.name])(*equations.avals(eqn.invars))
        if eqn.outvars[0].aval.dtype == real():
            return self.inline(formula, inputs)
        constants: list[Array] = []
        body = _translate(formula, constants, None)
        return self.emit(eqn, "library", inputs, {"constants": constants}, equations.binder(eqn), (body,))

    def emit(
        self,
        eqn: Any,
        name: str,
        inputs: list[int],
        params: dict[str, Any],
        evaluate: code.Rule,
        bodies: tuple[Code, ...] = (),
        constants: Sequence[Array] = (),
    ) -> Sequence[int]:
        key = eqn.primitive, bodies, self.key(params)
        numbers = (*inputs, *map(self.hoist, constants))
        results = equations.avals(eqn.outvars)
        self.operations.append(
            Operation(
                name, numbers, results, key, params, evaluate, bodies, len(constants), tuple(self.callers)
            )
        )
        self.count += len(results)
        return range(self.count - len(results), self.count)

    def key(self, params: dict[str, Any]) -> Hashable:
        return _key(params, self.order)

    def with_rule(self, eqn: Any, inputs: list[int]) -> Sequence[int]:
        """A function with a derivative rule: one of JAX's `library`, or a `custom` one."""
        body = equations.definition(eqn)
        bind = equations.binder(eqn)
        if equations.rule_source(eqn).startswith(_IDLE_RULES):
            return self.inline(body, inputs)
        if _LIBRARY.search(equations.rule_source(eqn)):
            # These rules hold none of the user's numbers, so that one tracing is as good as another.
            constants: list[Array] = []
            values = _translate(body, constants, None)
            name = equations.library_name(eqn, values)
            params = {"source": equations.rule_source(eqn), "constants": constants, "whole": name in NAMED}
            return self.emit(eqn, name, inputs, params, bind, (values,))
        if (
            self.order is None
            or not equations.ruled_operands(eqn)
            or not any(map(is_float, equations.avals(eqn.outvars)))
        ):
            return self.inline(body, inputs)
        try:
            pullback = equations.pullback_of(eqn) if self.order < _ORDERS else None
        except Exception:  # A rule may raise anything, on purpose or because it can't be traced.
            if self.order == 0 and not _translate(body, [], None).names() <= vocabulary.TRANSPARENT:
                # JAX raises that again if the derivative is needed. The key is equal to no other.
                return self.emit(eqn, "custom_untraced", inputs, {"rule": object()}, bind)
            pullback = None
        return self.custom(eqn, inputs, body, pullback)

    def custom(self, eqn: Any, inputs: list[int], body: Any, pullback: Any) -> Sequence[int]:
        constants: list[Array] = []
        bodies = [_translate(body, constants, None)]
        params: dict[str, Any] = {"ruled": (), "transparent": bodies[0].names() <= vocabulary.TRANSPARENT}
        if pullback is not None:
            bodies.append(_translate(pullback, constants, (self.order or 0) + 1))
            cotangents = [i >= len(inputs) for i in range(len(pullback.in_avals))]
            transposable = _is_transposable(bodies[1], cotangents, len(constants))
            params |= {"ruled": equations.ruled_operands(eqn), "transposable": transposable}
        return self.emit(eqn, "custom", inputs, params, code.custom, tuple(bodies), constants)


class _Evaluator(_Writer):
    """Writes code that will be run and never compared, differentiated or batched."""

    def key(self, params: dict[str, Any]) -> Hashable:
        return None

    def write(self, eqn: Any, inputs: list[int]) -> Sequence[int]:
        if eqn.primitive.name == "in_float64":
            with jax.enable_x64(True):
                return self.inline(jax.make_jaxpr(eqn.params["body"])(*equations.avals(eqn.invars)), inputs)
        if eqn.primitive.name == "custom_vmap_call":
            return self.inline(eqn.params["call"], inputs)
        if eqn.primitive.name == "custom_linear_solve":
            return self.inline(*equations.solver_of(eqn.params, inputs))
        if eqn.primitive.name == "jit" and eqn.params["name"].startswith(SHORTCUT):
            return self.emit(eqn, eqn.params["name"], inputs, {}, equations.binder(eqn))
        if eqn.primitive.name == "jit":
            name = eqn.params["name"]
            callee = eqn.params["jaxpr"]
            if len(equations.opened(callee)[0].eqns) > _INLINED or name.startswith((APART, KERNEL)):
                if callee not in _CALLEES:
                    _CALLEES[callee] = values_of(callee)
                body, constants = _CALLEES[callee]
                params = {"name": name, "callee": callee}
                return self.emit(eqn, "call", inputs, params, _as_traced(eqn), (body,), constants)
        return super().write(eqn, inputs)

    def with_rule(self, eqn: Any, inputs: list[int]) -> Sequence[int]:
        return self.inline(equations.definition(eqn), inputs)


def _as_traced(eqn: Any) -> code.Rule:
    """Evaluates a call as one, and not step by step: it may carry a hint for XLA."""
    return lambda operation, inputs: equations.bind(
        eqn.primitive, eqn.params, None, operation.split(inputs)[0]
    )


def _is_transposable(pullback: Code, cotangents: list[bool], constants: int) -> bool:
    """Whether the cotangents pass through nothing that autodiff can't see through."""
    met: set[str] = set()

    def spread(operation: Operation, reached: list[bool]) -> list[bool]:
        if any(reached):
            met.update(Code((operation,), ()).names())
        return [any(reached)] * len(operation.results)

    pullback.run(cotangents, [False] * constants, spread)
    return not met & (OBSCURE | {"stop_gradient"})


def _key(value: Any, order: int | None) -> Hashable:
    """A primitive's parameters as structure, equal for equal code."""
    if isinstance(value, dict):
        return tuple((name, _key(entry, order)) for name, entry in value.items())
    if isinstance(value, list | tuple):
        return tuple(_key(entry, order) for entry in value)
    if isinstance(value, core.Jaxpr) or isinstance(getattr(value, "jaxpr", None), core.Jaxpr):
        constants: list[Array] = []
        return _translate(value, constants, order), _key(constants, order)
    if isinstance(value, np.ndarray | jax.Array):
        return Fixed(value)
    return value
