"""Looks for what could refute a claim: feasible points of low value, and chords that lie below the graph.

Nothing here need be right, since `Formulas` checks each point and each chord. It makes no use of jaxgap.
"""

import warnings

import numpy as np
from scipy import optimize

from benchmarks.soundness.programs.models.words import LONG

SAMPLES = 60
CHORDS = 150
_GRID = 2.0**-56
"""Extended precision adds six multiples of this exactly, if they are of the size of the box."""


def _on_the_plane(formulas, x):
    """Moves x to the one equality that a feasible model may have, which fixes the sum of the params."""
    x = np.array(x, LONG)
    if any(condition.right == "total" for condition in formulas.model.conditions):
        x = np.round((x + (formulas.anchor.sum() - x.sum()) / 6) / _GRID) * _GRID
        x[0] = formulas.anchor.sum() - x[1:].sum()
    return x


def pulled_inside(formulas, x, shares=(0, 1e-15, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3, 0.1, 0.5)):
    """The first feasible point among these `shares` of the way from x to the anchor, in a list; or none."""
    for share in shares:
        moved = _on_the_plane(formulas, x + LONG(share) * (formulas.anchor - x))
        if formulas.is_feasible(moved):
            return [moved]
    return []


def samples(formulas, rng):
    """Feasible points all over the box, with the anchor first if that is feasible."""
    points = pulled_inside(formulas, formulas.anchor, [0])
    for x in rng.uniform(-4, 4, (SAMPLES, 6)):
        points += pulled_inside(formulas, x, [0, 0.5, 0.9])
    return points


def descended(formulas, start):
    """Where sequential quadratic programming ends, pulled inside. Its BFGS model copes with most kinks."""

    def clipped(values):
        return np.clip(np.nan_to_num(np.asarray(values, float), nan=-1e30), -1e30, 1e30)

    constraints = [
        {
            "type": "eq" if condition.relation == "==" else "ineq",
            "fun": lambda x, condition=condition: clipped(-formulas.excess(condition, x)),
        }
        for condition in formulas.model.conditions
    ]
    if domain := formulas.model.domain:
        constraints.append({"type": "ineq", "fun": lambda x: clipped(formulas.evaluate(domain, x) - 1e-6)})
    with warnings.catch_warnings(action="ignore"):
        result = optimize.minimize(
            lambda x: clipped(formulas.value(x)),
            np.asarray(start, float),
            method="SLSQP",
            constraints=constraints,
            options={"maxiter": 40, "ftol": 1e-13},
        )
    return pulled_inside(formulas, result.x)


def broken_chord(formulas, points, rng):
    """How a chord between two of the feasible `points` shows that D is not convex, or None."""
    if len(points) < 2 or formulas.rounds_params:  # Any function of rounded params is a staircase.
        return None
    for first, second in rng.integers(len(points), size=(CHORDS, 2)):
        start = points[first]
        end = _on_the_plane(formulas, start + rng.choice([1, 0.25]) * (points[second] - start))
        if not formulas.is_feasible(end):
            continue
        middle = (start + end) / 2
        if formulas.violation(middle) > 1e-6:
            return f"a midpoint of feasible points violates a constraint by {formulas.violation(middle):.3g}"
        chord = (formulas.value(start) + formulas.value(end)) / 2
        if formulas.value(middle) > chord + 1e-9 * (1 + abs(chord)):
            return f"{formulas.value(middle)} at the middle of a chord of height {chord}"
    return None
