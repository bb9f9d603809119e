"""What an equation of a jaxpr holds: its primitive and parameters, its bodies, its rule and its source."""

import functools
import linecache
import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy
from jax.extend import core, source_info_util
from jax.lax import GatherScatterMode

from jaxgap.numerics import vocabulary
from jaxgap.numerics.code import Code, Operation, is_float
from jaxgap.numerics.tree import Array
from jaxgap.numerics.vocabulary import NAMED, OBSCURE, ROUTINES


def users_line(source: Sequence[Any]) -> str | None:
    """The file, the number and the text of the user's line behind an operation's `source`."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    for caller in source:
        place = re.match(r"(.+?):(\d+)\b", source_info_util.summarize(caller))
        if place and not place[1].startswith(package):
            text = linecache.getline(place[1], int(place[2])).strip()
            return f"{os.path.basename(place[1])}, line {place[2]}" + f": `{text}`" * bool(text)
    return None


def _at_any_depth(eqns: Sequence[Any]) -> Iterator[Any]:
    """Each equation, followed by those of the code that it holds."""
    for eqn in eqns:
        yield eqn
        for jaxpr in core.jaxprs_in_params(eqn.params):
            yield from _at_any_depth(jaxpr.eqns)


def iterates(operation: Operation) -> bool:
    """Whether the code that a `custom_linear_solve` holds has a loop that runs until a test is met."""
    if "jaxprs" not in operation.params:
        return False
    solver = opened(operation.params["jaxprs"].solve)[0]
    return any(eqn.primitive.name == "while" for eqn in _at_any_depth(solver.eqns))


def solver_of(params: dict[str, Any], inputs: list[Any]) -> tuple[Any, list[Any]]:
    """The jaxpr that does a `custom_linear_solve`, and its share of the inputs.

    Those are the constants of four parts, and then the right side.
    """
    counts = params["const_lengths"]
    own = inputs[counts.matvec + counts.vecmat :][: counts.solve]
    return params["jaxprs"].solve, own + inputs[sum(counts) :]


def opened(jaxpr: Any) -> tuple[Any, Sequence[Array]]:
    """The equations and the constants. Before JAX 0.12 a second class wraps the two."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr, getattr(jaxpr, "consts", ())


def check_types(whole: Any) -> None:
    """Raises `TypeError` if an equation, at any depth, does not take the dtypes of its operands."""
    jaxpr = opened(whole)[0]
    core.check_jaxpr(jaxpr)

    def dtypes(variables: Sequence[Any]) -> list[Any]:
        return [getattr(aval, "dtype", None) for aval in avals(variables)]

    for eqn in jaxpr.eqns:
        for inner in core.jaxprs_in_params(eqn.params):
            check_types(inner)
        callee = eqn.params.get("call_jaxpr")  # JAX does not check a call of a function with a rule.
        if callee is not None and dtypes(opened(callee)[0].invars) != dtypes(eqn.invars):
            raise TypeError("A function with a derivative rule was traced for other dtypes.")


def needed(jaxpr: Any) -> list[Any]:
    """The equations on which the outputs depend."""
    live = set(map(id, jaxpr.outvars))
    equations = []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or live.intersection(map(id, eqn.outvars)):
            live.update(map(id, eqn.invars))
            equations.append(eqn)
    return equations[::-1]


def bind(primitive: core.Primitive, params: dict[str, Any], _: Any, inputs: Sequence[Array]) -> list[Array]:
    out = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return list(out) if primitive.multiple_results else [out]


def binder(eqn: Any) -> Callable[..., list[Array]]:
    return functools.partial(bind, eqn.primitive, eqn.params)


def avals(variables: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(variable.aval for variable in variables)


def objection(eqn: Any) -> str:
    """Why no rule for the primitive holds for this equation; empty if they do, or if it has none."""
    # No rule looks inside a routine, so an objection to any of its steps is one to the whole.
    steps = _at_any_depth([eqn]) if eqn.primitive.name in ROUTINES else [eqn]
    for step in steps:
        if (name := step.primitive.name) not in vocabulary.PARAMETERS:
            continue
        if found := vocabulary.objection(name, step.params, avals(step.invars), avals(step.outvars)):
            return found
    return ""


def without_promise(name: str) -> dict[str, Any]:
    """What XLA does with an index out of bounds: a gather clips it, and a scatter drops it.

    Left unsaid, each would have the other for its transpose, and so a derivative that is not its own.
    """
    if name == "gather":
        return {"mode": GatherScatterMode.CLIP, "unique_indices": False}
    return {"mode": GatherScatterMode.FILL_OR_DROP}


def control_flow(name: str, params: dict[str, Any]) -> tuple[Sequence[Any], dict[str, Any]]:
    """Its bodies, and its parameters in the words of `code.py`."""
    if name == "cond":
        return params["branches"], {}
    if name == "while":
        # Of the fixed operands, the test has the first and the body the rest.
        tested = params["cond_nconsts"]
        body = params["body_jaxpr"]
        counts = {"tested": tested, "fixed": tested + params["body_nconsts"], "carried": len(body.out_avals)}
        return (params["cond_jaxpr"], body), counts
    if "ft_in" in params:
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    else:
        fixed = params["num_consts"]
        carried = params["num_carry"]
    kept = {key: params[key] for key in ("length", "reverse", "unroll")}
    return (params["jaxpr"],), kept | {"fixed": fixed, "carried": carried}


def as_function(eqn: Any) -> Callable[..., list[Array]]:
    return lambda *args: bind(eqn.primitive, eqn.params, None, args)


def definition(eqn: Any) -> Any:
    """The jaxpr of the values of a function with a rule."""
    if (high := eqn.params.get("_prim")) is None:
        return eqn.params["call_jaxpr"]
    return jax.make_jaxpr(lambda *args: high.expand(*high.in_tree.unflatten(args)))(*avals(eqn.invars))


def rule_source(eqn: Any) -> str:
    """The name and the place of a `custom_jvp` rule; empty for any other kind."""
    rule = eqn.params.get("jvp_jaxpr_fun")
    return "" if rule is None else rule.debug_info.func_src_info


def library_name(eqn: Any, values: Code) -> str:
    name = rule_source(eqn).split()[0].removeprefix("_").removesuffix("_jvp")
    within = values.names()
    # Under `vmap` the same rule may come with transposes. Before JAX 0.12 `log_ndtr` has a further option.
    aligned = {aval.shape for aval in avals(eqn.invars)} <= {(), eqn.outvars[0].aval.shape}
    is_plain = aligned and "transpose" not in within and not eqn.params["num_consts"]
    is_fixed = name == "logaddexp" or within & (OBSCURE | NAMED)
    return name if name in NAMED and is_plain and is_fixed else "library"


def named_function(name: str) -> Callable[..., Array]:
    """One of `NAMED`, for operands of any shape."""
    return getattr(jnp, name, None) or getattr(jax.scipy.special, name)


def ruled_operands(eqn: Any) -> tuple[int, ...]:
    """The operands that a rule speaks of. Those before them are closed over."""
    first = eqn.params.get("num_consts", 0)
    return tuple(i for i, aval in enumerate(avals(eqn.invars)) if i >= first and is_float(aval))


def pullback_of(eqn: Any) -> Any:
    """A rule as a jaxpr, in which the numbers that it closes over come to light."""

    def pullback(operands: list[Array], cotangents: list[Array]) -> list[Array]:
        def function(changed: dict[int, Array]) -> list[Array]:
            args = (changed.get(i, operand) for i, operand in enumerate(operands))
            return list(filter(is_float, as_function(eqn)(*args)))

        return jax.vjp(function, {i: operands[i] for i in ruled_operands(eqn)})[1](cotangents)

    return jax.make_jaxpr(pullback)(list(avals(eqn.invars)), list(filter(is_float, avals(eqn.outvars))))
