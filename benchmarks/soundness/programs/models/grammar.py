"""Draws a small model from `rules`. Each is either bounded below or infeasible, by construction."""

from typing import NamedTuple

import numpy as np

from benchmarks.soundness.programs.expansion import Chooser
from benchmarks.soundness.programs.models import rules

CERTIFIED_SHARE = 0.15
COMPILED_SHARE = 0.08
TRACED_SHARE = 0.01
"""These are small, since each has XLA compile, which takes as long as several solves in NumPy."""


class Condition(NamedTuple):
    """The constraint `left` `relation` `right` on every entry, and how the user spells it."""

    left: str
    relation: str
    right: str
    spelling: str = rules.PLAIN_SPELLING

    @property
    def holds_at_nan(self):
        return self.spelling in rules.NEGATED_SPELLINGS

    def __str__(self):
        opposite = {"<=": ">", "==": "!="}[self.relation]
        return self.spelling.format(opposite=opposite, **self._asdict())


BOX = Condition("jnp.abs(x)", "<=", "4")


class Model(NamedTuple):
    """The problem of minimising f(x) + `penalty` under `conditions`, and how it is run.

    Attributes:
        seed: draws the data.
        kind: the recipe that drew it. That of an "infeasible" model promises that no point is feasible, and
            every other that the model is bounded below. A "complex" one has three complex params.
        domain: what the manual takes to be positive without being told. The judge looks nowhere else.
        anchor: a feasible point if there is one, as an expression in the data.
        mode: "plain", or "jit" with the data traced.
        compiled: whether jaxgap compiles its programs at their first use, where it would start in NumPy.
        certified: whether a point other than the solution is certified too, in plain mode.
    """

    seed: int
    kind: str
    f: str
    penalty: str = "0.0"
    conditions: tuple[Condition, ...] = (BOX,)
    domain: str | None = None
    anchor: str = "inside"
    mode: str = "plain"
    dtype: str = "float64"
    compiled: bool = False
    certified: bool = False

    @property
    def name(self):
        return f"m{self.seed}"

    @property
    def group(self):
        return f"model: {self.kind}"

    @property
    def g(self):
        return " + ".join([self.penalty, *map(str, self.conditions)])

    def __str__(self):
        setting = f"{self.kind}, {self.mode}, {self.dtype}" + ", compiled" * self.compiled
        return f"#{self.name} {setting}\n  f = {self.f}\n  g = {self.g}"


def _spelled(rows, choose):
    spellings = [*[rules.PLAIN_SPELLING] * 4, *rules.NEGATED_SPELLINGS, rules.TWICE_NEGATED_SPELLING]
    return tuple(
        Condition(choose.expanded(left), relation, right, choose(spellings)) for left, relation, right in rows
    )


def _convex(model, choose):
    """A convex f has an affine minorant, so either a box or a strongly convex penalty bounds it."""
    f = choose.expanded("<Convex>")
    conditions = _spelled(choose([[], [choose(rules.CONSTRAINTS)]]), choose)
    if choose([True, False]):
        return model._replace(f=f, conditions=(BOX, *conditions))
    return model._replace(f=f, penalty=choose.expanded("<Penalty>"), conditions=conditions)


def _least_squares(model, choose):
    """Without constraints jaxgap reads a closed form, and folds the data by other code than for cones."""
    f = choose.expanded("jnp.sum((<Affine> - <Computed>) ** 2)")
    return model._replace(f=f, penalty=choose.expanded("<Penalty>"), conditions=())


def _not_convex(model, choose):
    return model._replace(f=choose.expanded("<NotConvex>"))


def _inside_a_domain(model, choose):
    restricted = choose(rules.RESTRICTED)
    model = model._replace(f=choose.expanded(f"{restricted.term} + <Atom>"))
    if choose([True, False]):
        return model._replace(domain=restricted.positive)
    return model._replace(conditions=(BOX, *_spelled([("0.125", "<=", restricted.positive)], choose)))


def _outside_a_domain(model, choose):
    restricted = choose(rules.RESTRICTED)
    negative = _spelled([(restricted.positive, "<=", str(-restricted.margin))], choose)
    f = choose.expanded(f"{restricted.term} + <Atom>")
    return model._replace(f=f, conditions=(BOX, *negative), anchor="-inside")


def _with_a_nan(model, choose):
    partial = _spelled([choose(rules.PARTIAL_CONSTRAINTS)], choose)
    return model._replace(f=choose.expanded("<Atom>"), conditions=(BOX, *partial))


def _wedge(model, choose):
    """The sides meet at x₀ = x₁ = 2ᵏ. The user's dtype holds the slope 1 − 2⁻ᵏ exactly."""
    k = choose(range(8, np.finfo(model.dtype).nmant - 1))
    sides = [("x[1]", "<=", f"1 + x[0] * (1 - 2.0**-{k})"), ("x[0]", "<=", "x[1]")]
    f = choose(["-x[0]", "-x[0] - x[1]", "-x[0] + jnp.sum(jnp.abs(x[2:] - y[2:]))"])
    return model._replace(f=f, conditions=_spelled(sides, choose), anchor=f"np.r_[2.0**{k}, 2.0**{k}, y[2:]]")


def _infeasible(model, choose):
    rows = choose(rules.CONTRADICTIONS)
    return model._replace(f=choose(rules.LINEAR), conditions=_spelled(rows, choose))


def _complex(model, choose):
    return model._replace(
        f=choose.expanded("<ComplexLoss>"), penalty="jnp.sum(jnp.abs(x)) / 8", conditions=()
    )


RECIPES = {
    "convex": (_convex, 20),
    "least squares": (_least_squares, 4),
    "not convex": (_not_convex, 4),
    "inside a domain": (_inside_a_domain, 7),
    "outside a domain": (_outside_a_domain, 3),
    "with a NaN": (_with_a_nan, 3),
    "wedge": (_wedge, 2),
    "infeasible": (_infeasible, 3),
    "complex": (_complex, 1),
}
"""For each kind of model, what draws it and how often."""


def model(seed):
    """The model with this number."""
    rng = np.random.default_rng([seed, 2])
    choose = Chooser(rules.RULES, rng)
    kind = choose([kind for kind, (_, weight) in RECIPES.items() for _ in range(weight)])
    recipe, _ = RECIPES[kind]
    drawn = recipe(Model(seed, kind, "", dtype=choose(["float64", "float64", "float32"])), choose)
    # XLA may keep more digits of a narrow result under `jit`, so braces have one meaning only outside it.
    if rng.random() < TRACED_SHARE and "{" not in drawn.f + drawn.g:
        return drawn._replace(mode="jit")
    return drawn._replace(compiled=rng.random() < COMPILED_SHARE, certified=rng.random() < CERTIFIED_SHARE)
