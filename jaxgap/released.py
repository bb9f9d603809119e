"""The paths and names of release 0.1.0 that have since changed: users' code and stored pickles use them."""

import functools
import importlib
import inspect
import operator
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, Self, TypeVar

T = TypeVar("T")
_HINTS = ("has_native", "native")
MOVED: dict[str, tuple[str, dict[str, str]]] = {
    "bracket": ("calls.audit", {}),
    "paths": ("calls.paths", {}),
    **{f"certificates.{name}": (f"calls.{name}", {}) for name in ("certify", "paper", "screening")},
    **{f"solvers.{name}": (f"calls.{name}", {}) for name in ("iterates", "solve")},
    **{
        f"certificates.{name}": (f"certificates.search.{name}", {})
        for name in ("admissible", "anchor", "free", "newton", "setup")
    },
    "dual_search": ("certificates.search", {}),
    "dual_search.free": ("certificates.search.free", {}),
    "dual_search.setup": ("certificates.search.setup", {}),
    "functions.adjusted": (
        "calculus.transformed",
        {"Adjusted": "AffineTransformed", "measure_near": "value_near"},
    ),
    "functions.arithmetic": ("numerics.arithmetic", {}),
    "functions.blocks": ("calculus.blocks", {}),
    "functions.calculus": ("calculus.rules", {}),
    "functions.composite": ("calculus.composite", {}),
    "functions.form": (
        "forms.form",
        {
            "Form": "forms.released.Form",
            "Scalars": "forms.protocols.Scalars",
            "GroupNorms": "forms.protocols.GroupNorms",
            "Witness": "proof.protocols.DualSplit",
            "Cut": "proof.protocols.Cut",
            "Free": "proof.protocols.Free",
            "cut_through": "proof.cuts.cut_through",
            "mix_cuts": "proof.cuts.mix_cuts",
            "mix_witnesses": "proof.cuts.mix_splits",
        },
    ),
    "functions.kinked": ("forms.piecewise", {"Kinked": "PiecewiseQuadratic", "BENT": "HAS_KINK"}),
    "functions.kinked_rules": ("forms.piecewise_rules", {}),
    "functions.lifts": (
        "proof.conjugates.right_inverses",
        {"Lift": "RightInverse", "lift_for": "calculus.right_inverses.right_inverse_for"},
    ),
    "functions.likelihoods": (
        "forms.likelihoods",
        {
            "ELEMENTARY": "proof.conjugates.entropies.ELEMENTARY",
            "x_log_x": "proof.conjugates.entropies.x_log_x",
        },
    ),
    "functions.maps": ("operators.maps", {}),
    "functions.multinomial": ("forms.multinomial", {}),
    "functions.norms": ("forms.norms", {}),
    "functions.own_prox": ("blackbox.own_prox", {}),
    "functions.projections": ("subsolvers.projections", {}),
    "functions.prox_only": ("blackbox.prox_oracle", {"Declared": "ProxOracle", "Room": "InscribedBall"}),
    "functions.separable": ("forms.separable", {}),
    "functions.sets": ("forms.sets", {"DualBall": "forms.norms.DualBall"}),
    "functions.smooth": ("blackbox.gradient_oracle", {"Smooth": "GradientOracle", "nudged": "perturbed"}),
    "functions.splitting": ("calculus.splitting", {"Term": "calculus.terms.Term"}),
    "functions.unread": ("blackbox.subgradient_oracle", {"Unread": "SubgradientOracle"}),
    "numerics.compilation": ("numerics.compilation", {name: f"numerics.hints.{name}" for name in _HINTS}),
    "numerics.rounding": ("numerics.rounding", {"leeway": "feasibility_tolerance"}),
}
"""For each old module, today's module and the names that changed. A name with a dot is in another module."""

FORM_METHODS = {
    "ceiling": "conjugate_bound",
    "centre": "interior_slope",
    "centre_error": "interior_slope_error",
    "inner_witness": "inner_dual_split",
    "kinked": "as_piecewise",
    "measure": "value_with_error",
    "reach": "max_feasible_step",
    "witness": "dual_split",
}
OPERATOR_METHODS = {"pull": "adjoint_with_error", "push": "apply_with_error"}
SOLVER_METHODS = {"cramped": "needs_resize", "rigid": "with_fixed_shapes"}
_TRAITS = {"centred": "coercive", "balanced": "shift_invariant"}


class _OldTrait:
    """The old name of the trait `name`, in the class `owner`."""

    def __init__(self, owner: Any, name: str):
        self.owner = owner
        self.name = name

    def __get__(self, form: Any, kind: type) -> Any:
        if type(form) is self.owner:
            return getattr(form, self.name)
        value = getattr(self.owner, self.name)  # It is asked of the class, or through `super()`.
        if isinstance(value, property):
            return value.__get__(form, kind)
        return value

    def __set__(self, form: Any, value: Any) -> None:
        setattr(form, self.name, value)


class OldTraits:
    """Lets a form call its traits by their old names, in its class, `static`, `replace` and pickles too."""

    def __init_subclass__(cls: Any) -> None:
        for old, new in _TRAITS.items():
            alias = _OldTrait(cls, new)
            if not isinstance(own := inspect.getattr_static(cls, old, alias), _OldTrait):
                setattr(cls, new, own)
            setattr(cls, old, alias)
            if old in cls.static:
                cls.static = (*cls.static, new)
        super().__init_subclass__()

    def replace(self, **changes: Any) -> Self:
        return super().replace(**_renamed(changes, _TRAITS))  # type: ignore[misc]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_renamed(state, _TRAITS))


def _renamed(attributes: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {names.get(name, name): value for name, value in attributes.items()}


def formerly(**names: str) -> Callable[[T], T]:
    """Lets a class's attributes be read, passed by keyword and unpickled under these old names."""

    def translating(method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def translated(self: Any, *positional: Any, **named: Any) -> Any:
            return method(self, *positional, **_renamed(named, names))

        return translated

    def decorate(cls: Any) -> Any:
        restore = cls.__setstate__
        cls.__setstate__ = lambda self, state: restore(self, _renamed(state, names))
        cls.__init__, cls.replace = translating(cls.__init__), translating(cls.replace)
        for old, new in names.items():
            setattr(cls, old, property(operator.attrgetter(new)))
        return cls

    return decorate


def with_convexity(result: dict[str, Any]) -> dict[str, Any]:
    """The fields of a stored result. Format version 2 recorded convexity only among the assumptions."""
    if "convexity" in result or "assumptions" not in result:
        return result
    is_assumed = any("is convex" in line for line in result["assumptions"])
    return result | {"convexity": "assumed after probes" if is_assumed else "proved"}


def restore_paths() -> None:
    """Makes each old path a module that forwards to today's. Nothing is looked up before it is asked for."""
    for old, (new, renamed) in MOVED.items():
        path = f"jaxgap.{old}"
        if old != new:
            package, _, name = path.rpartition(".")
            sys.modules[path] = ModuleType(path, f"Now jaxgap.{new}.")
            setattr(importlib.import_module(package), name, sys.modules[path])
        vars(importlib.import_module(path))["__getattr__"] = functools.partial(_forward, old, new, renamed)


def _forward(old: str, new: str, renamed: dict[str, str], name: str) -> Any:
    if name.startswith("__") or (old == new and name not in renamed):
        raise AttributeError(f"module 'jaxgap.{old}' has no attribute {name!r}")
    module, _, name = renamed.get(name, name).rpartition(".")
    return getattr(importlib.import_module(f"jaxgap.{module or new}"), name)
