"""`examine`: the objective at a point, and the best bound from the cuts that the searches suggest there."""

from typing import Any

import jax.numpy as jnp

from jaxgap.certificates.audited import against_written
from jaxgap.certificates.by_cones import ByCones, by_cones
from jaxgap.certificates.by_terms import ByTerms, TermSlopes, by_terms
from jaxgap.certificates.search.admissible import candidates
from jaxgap.certificates.search.anchor import mixing_weight
from jaxgap.certificates.search.setup import Setup, quick_setup
from jaxgap.certificates.widened import Widened
from jaxgap.model import Model
from jaxgap.numerics.compilation import compiled
from jaxgap.numerics.settings import precisely
from jaxgap.numerics.tree import Array
from jaxgap.proof.cuts import Aim, cut_at
from jaxgap.proof.fenchel import bound
from jaxgap.proof.fenchel.findings import Mix, findings, image_of
from jaxgap.proof.gap import Findings
from jaxgap.status import Status

Certifier = Setup | ByTerms | ByCones | Widened | None
"""What all the certificates of a run share. None is a `Setup` so cheap that each makes it afresh."""


@compiled
@precisely
def examine(model: Model, certifier: Certifier, x: Array, candidate: Array | TermSlopes = None) -> Findings:
    """Returns the objective at `x` and a bound on the minimum, checked against the user's own functions.

    The `certifier` says where the bound comes from. Mostly that is the cuts of f at Ax and at the solver's
    `candidate` slope; else it is a slope for each term, or one solve of the cone program.
    """
    if isinstance(certifier, ByCones):
        return by_cones(certifier, model.point(x).w, x)
    return against_written(model, x, _as_read(model, certifier, x, candidate))


def _as_read(model: Model, certifier: Any, x: Array, candidate: Array | TermSlopes) -> Findings:
    """The findings for the forms, which are yet to be compared with the user's functions."""
    if isinstance(certifier, Widened):
        return certifier.findings(_as_read, model, x, candidate)
    if isinstance(candidate, TermSlopes):
        return by_terms(model, x, candidate)
    if isinstance(certifier, ByTerms):
        return by_terms(model, x, certifier.duals)
    setup = quick_setup(model, x) if certifier is None else certifier
    return by_cuts_of_f(model, setup, x, candidate)


def by_cuts_of_f(model: Model, setup: Setup, x: Array, candidate: Array | None) -> Findings:
    """Each admissible cut is mixed with the anchor until g* is finite, and the best bound is kept."""
    f, g = model.atoms()
    A = model.A
    anchor = setup.anchor
    image = image_of(A, x)
    suggested = candidates(model, setup.block, image.z, candidate)
    points = [bound.dual_point(g, A, each.admissible, x) for each in suggested]
    mixes = [Mix(point, mixing_weight(model, anchor, point, x)) for point in points]
    found = findings(f, g, A, image, anchor, mixes)

    main = suggested[0]
    cut, cost = main.admissible
    is_rank_deficient = setup.dependent & ~jnp.isfinite(cut.offset)  # No admissible cut was found.
    # The anchor's bound is then valid but too loose to use, and is dropped so that the status names the
    # cause. With no fewer free columns than rows it is kept: w = 0 is then usually the dual optimum.
    best = found.bound.unless(is_rank_deficient & (model.free().dimension < A.shape[0]))
    best = best.unless(~setup.redundancy_holds)  # A direction was left out as flat, and is not.
    if model.radius is not None:
        # Within a radius any cut gives a bound, admissible or not.
        for each in (cut_at(f, Aim(image.z, candidate)), cut):
            best = best.best(bound.within_radius(g, A, each, model.radius, x))

    obstacle = jnp.select(
        [is_rank_deficient, main.receding, ~anchor.feasible],
        [jnp.int32(s) for s in (Status.RANK_DEFICIENT, Status.NO_MINIMISER, Status.NO_BOUND)],
        found.obstacle,
    )
    return found._replace(bound=best, floor=found.floor + cost, obstacle=obstacle)
