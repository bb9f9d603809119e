"""When a solve ends, and with which status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.model import Model
from jaxgap.numerics import inputs
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.rounding import eps, finite
from jaxgap.numerics.tree import Array, on_host, real, select
from jaxgap.proof.gap import Findings, Verdict
from jaxgap.proof.stopping import Tolerance
from jaxgap.status import Status

RUNNING = -1


def tolerance_for(model: Model, tol: Array | None, rtol: Array | None) -> Tolerance:
    """Returns the user's tolerances, or else the default."""
    if tol is None and rtol is None:
        rtol = _default_rtol(model)
    return Tolerance(_checked(tol, "tol"), _checked(rtol, "rtol"))


def _default_rtol(model: Model) -> float:
    if real() == np.float32:
        return 1e-4
    return 1e-8 if model.f.smooth and model.g.exact_prox else 1e-6


def _checked(value: Array | None, name: str) -> Array:
    if value is None:
        return np.zeros((), real())
    given = inputs.numbers(value, name)
    if on_host(given) and not np.all(np.asarray(given) >= 0):
        raise ValueError(f"{name} must not be negative or NaN; got {value}. Leave it out for the default.")
    return inputs.non_negative(value, name, infinite=True)


@compiled
def perfect_fit_level(model: Model, x: Array) -> Array:
    """The default absolute tolerance, for a fit whose objective is below it too.

    It is a small share of the null loss, f at constant predictions, which no offset in the targets inflates.
    Constant targets have no null loss; for them it is at least the squared rounding of the targets.
    """
    share, least_share = (1e-6, eps() ** 2) if real() == np.float32 else (1e-12, 1e-24)
    at_zero, at_mean = _constant_fits(model, x)
    return jnp.maximum(share * finite(jnp.fmin(at_zero, at_mean)), least_share * finite(at_zero))


@compiled
def null_share(model: Model, x: Array) -> Array:
    """The share of a cone program's own level of zero that counts as a perfect fit.

    That level goes by the objective at zero, and suits a loss that grows like a norm. This share takes it to
    the null loss, and for a smooth f as far down as `perfect_fit_level`.
    """
    at_zero, at_mean = _constant_fits(model, x)
    has_loss = jnp.isfinite(at_zero) & (at_zero > 0)
    share = jnp.fmin(at_mean / at_zero, 1)
    if model.f.smooth:
        share = jnp.maximum(share * (0.1 if real() == np.float32 else 1e-3), 1e-9)
    else:
        share = jnp.maximum(share, 1e-2 if real() == np.float32 else 1e-4)
    return jnp.where(has_loss, share, 1)


def _constant_fits(model: Model, x: Array) -> Array:
    """|f| at zero and at the mean prediction."""
    z = model.A.apply(x)
    return jnp.abs(jax.lax.map(model.f.value, jnp.outer(jnp.array([0, z.mean()]), jnp.ones_like(z))))


class StallDetector(NamedTuple):
    """The last certificate that showed progress, and how many have come since."""

    gap: Array
    objective: Array
    step: Array
    idle: Array

    def after(self, findings: Findings, gap: Array, step: Array) -> "StallDetector":
        value, error = findings.objective
        moved = (gap < 0.9 * self.gap) | ~(jnp.abs(value - self.objective) <= 2 * (error + findings.jitter))
        return select(
            moved, StallDetector(jnp.fmin(gap, self.gap), value, step, 0), self._replace(idle=self.idle + 1)
        )

    def stalled(self, step: Array) -> Array:
        """A slow linear rate shows no progress in a few steps, so the wait grows with the run."""
        return (self.idle >= 5) & (2 * step >= 3 * self.step)


@jax.jit
def outcome(
    tolerance: Tolerance,
    findings: Findings,
    verdict: Verdict,
    detector: StallDetector,
    step: Array,
    spent: Array,
    scale: Array,
) -> Array:
    """The `Status` to end with, or `RUNNING`. `scale` is the size of f at zero."""
    value = findings.objective.value
    gap = verdict.gap
    floor = findings.floor
    target = tolerance.at(value)
    obstacle = findings.obstacle
    proved = jnp.isfinite(verdict.gap)
    stalled = detector.stalled(step)
    at_floor = (gap <= 4 * floor) & (target < floor) & (detector.idle > 0)
    vanishing = (obstacle == Status.NO_MINIMISER) & (gap <= 1e-6 * scale) & (jnp.abs(value) <= 2 * gap)
    hopeless = (verdict.code == Status.CONTRADICTED) | ~jnp.isfinite(value)
    cases = (
        (tolerance.accepts(gap, value), Status.CONVERGED),
        (hopeless | (~proved & (at_floor | stalled | spent)), verdict.code),
        (vanishing & (tolerance.absolute == 0), Status.NO_MINIMISER),
        (
            at_floor | (stalled & (gap <= jnp.maximum(1e4 * floor, 100 * eps() * scale))),
            Status.PRECISION_LIMIT,
        ),
        (stalled, jnp.where(obstacle == Status.CERTIFIED, Status.STALLED, obstacle)),
        (spent, Status.MAX_STEPS),
    )
    return jnp.select([case[0] for case in cases], [case[1] for case in cases], RUNNING).astype(jnp.int32)
