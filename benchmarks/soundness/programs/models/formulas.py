"""The function that JAX computes for a model, in extended precision. It makes no use of jaxgap."""

import re

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.soundness.programs.models import words
from benchmarks.soundness.programs.models.words import LONG

_BRACES = re.compile(r"\{([^{}]*)\}")
_FACTORISED = re.compile(r"eigvalsh|cholesky|det\(|inv\(|solve\(|svd\(|'nuc'|reshape\(2, 3\), 2\)")
_ROUNDS_PARAMS = re.compile("dot_in_bfloat16|through_float16|with_eight_bits")

SPECTRAL_ALLOWANCE = 1e-12
"""The share of 1 + |D| by which a value may be off if it takes a factorisation, which is done in float64."""


def as_written(text):
    """The Python that a user would write for `text`."""
    return _BRACES.sub(r"(\1)", text)


def as_params(model, x):
    """The params for six real numbers. To a complex model they are three real and three imaginary parts."""
    if model.kind == "complex":
        return x[:3] + 1j * x[3:]
    return x


def _extended(array):
    array = np.asarray(array)
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(float).astype(LONG)
    return array


class Formulas:
    """The objective and the constraints of `model`, as functions of six real numbers."""

    def __init__(self, model, data):
        self.model = model
        self.data = data
        self.scope = words.PLAIN | {name: _extended(array) for name, array in data.items()}
        self.code = {}
        self.computed_by_jax = []
        self.anchor = np.asarray(eval(model.anchor, self.scope), LONG)
        self.rounds_params = bool(_ROUNDS_PARAMS.search(model.f + model.g))

    def _named(self, braces):
        """Has JAX compute an expression in the data, eagerly and in the user's dtype, and names it."""
        with jax.enable_x64(self.model.dtype == "float64"):
            found = eval(braces[1], words.WRITTEN | self.data | {"x": jnp.zeros(6)})
        name = f"computed_{len(self.computed_by_jax)}"
        self.computed_by_jax.append(name)
        self.scope[name] = _extended(found)
        return name

    @np.errstate(all="ignore")
    def evaluate(self, text, x):
        """The value of `text` at x. It is NaN where a factorisation fails, as in JAX."""
        if text not in self.code:
            self.code[text] = compile(_BRACES.sub(self._named, text), "<model>", "eval")
        self.scope["x"] = as_params(self.model, np.asarray(x, LONG))
        try:
            return eval(self.code[text], self.scope)
        except np.linalg.LinAlgError:
            return LONG(np.nan)

    def value(self, x):
        """The objective without the constraints, or +inf where that is not finite."""
        found = LONG(self.evaluate(f"{self.model.f} + {self.model.penalty}", x))
        return found if np.isfinite(found) else LONG(np.inf)

    def excess(self, condition, x):
        """How far each left side is above its right side. A NaN meets a negated comparison, and no other."""
        difference = np.atleast_1d(self.evaluate(f"{condition.left} - ({condition.right})", x))
        return np.where(np.isnan(difference), 0 if condition.holds_at_nan else np.inf, difference)

    def violation(self, x):
        """The most by which a constraint fails at x, or zero."""
        worst = LONG(0)
        for condition in self.model.conditions:
            excess = self.excess(condition, x)
            if condition.relation == "==":
                excess = np.abs(excess)
            worst = max(worst, excess.max())
        return worst

    def is_feasible(self, x):
        """Whether x meets each constraint exactly, is in the assumed domain, and has a finite value."""
        if self.model.domain and not np.all(self.evaluate(self.model.domain, x) > 0):
            return False
        return self.violation(x) == 0 and self.value(x) < np.inf

    def noise(self, x):
        """By how much `value(x)` may differ from the value that a claim is about."""
        value = self.value(x)
        share = 64 * np.finfo(LONG).eps
        if _FACTORISED.search(self.model.f + self.model.g):
            share = SPECTRAL_ALLOWANCE
        if self.rounds_params:  # JAX sums the products of rounded numbers in float32.
            share = 64 * np.finfo(np.float32).eps
        return share * (1 + abs(value)) + self._rounding_of_data(x, value)

    def _rounding_of_data(self, x, value):
        """The effect of four roundings in the user's dtype on each number that JAX computed from the data.

        A claim is about exact arithmetic in that dtype. A narrower dtype gets no more than this.
        """
        total = 0
        for name in self.computed_by_jax:
            stored = self.scope[name]
            if stored.dtype != LONG:
                continue
            for unit in np.eye(stored.size, dtype=LONG):
                self.scope[name] = stored * (
                    1 + 2 * np.finfo(self.model.dtype).eps * unit.reshape(stored.shape)
                )
                total += abs(self.value(x) - value)
            self.scope[name] = stored
        return total
