"""The domains that ratios, means and determinants are taken to mean, held against the user's constraints.

Such a formula has values outside its domain too. If the constraints leave no room inside, the user meant
those other values, and a claim about the domain would be a claim about another problem.
"""

import numpy as np

from jaxgap.conic.model import ConicModel
from jaxgap.conic.outcome import Outcome
from jaxgap.numerics.rounding import Inexact
from jaxgap.numerics.tree import Array, namespace, on_host, real
from jaxgap.proof.conic.program import Domain
from jaxgap.status import Status


def within_domains(model: ConicModel, outcome: Outcome) -> Outcome:
    """`outcome`, which keeps its claim only if its point shows that there is room in each domain.

    Raises:
        ValueError: if the numbers are concrete, and a whole run has found no room.
    """
    if not model.domains:
        return outcome
    xp = namespace(model, outcome)
    is_feasible = xp.isfinite(outcome.objective.value)
    have_room = [is_feasible & _is_inside(model, domain, outcome) for domain in model.domains]
    # A proof that no point is feasible has made no use of the domains.
    stands = xp.all(xp.stack(have_room)) | (outcome.code == Status.NO_FEASIBLE_POINT)
    is_unfinished = (outcome.code == Status.MAX_STEPS) | (outcome.code == Status.TIME_LIMIT)
    if on_host(stands) and not stands and not is_unfinished:
        missed = [domain.text for domain, room in zip(model.domains, have_room, strict=True) if not room]
        raise ValueError(
            f"No point was found that meets the constraints inside the domain on which the problem is "
            f"convex: {'; '.join(dict.fromkeys(missed))}. Relax the constraints, or change signs so that "
            "they leave room there, as in -(x**2 / -t) for a negative t."
        )
    code = xp.where(stands | is_unfinished, outcome.code, np.int32(Status.CONTRADICTED))
    return outcome.replace(bound=xp.where(stands, outcome.bound, -np.inf), code=code)


def _is_inside(model: ConicModel, domain: Domain, outcome: Outcome) -> Array:
    """Whether the outcome's point is in the domain by more than the tolerance of a constraint."""
    xp = namespace(model, outcome)
    is_param = np.bincount(model.params.cols, minlength=len(outcome.variables)) > 0
    v = xp.where(is_param, model.to_variables(outcome.x), outcome.variables)
    u = model.program.extended(v)
    value, error = domain.rows.apply(Inexact(u, model.tolerance * abs(u)))
    if not domain.side:
        return xp.all(value > error)
    # A congruence keeps a matrix definite, and this one judges each row in its own units.
    matrix = xp.nan_to_num(value.reshape(domain.side, -1))
    units = 1 / xp.sqrt(xp.maximum(abs(matrix.diagonal()), np.finfo(real()).tiny))
    least = xp.linalg.eigvalsh(xp.nan_to_num(units[:, None] * matrix * units))[0]
    return (least > 0) & xp.all(matrix.diagonal() > error.reshape(domain.side, -1).diagonal())
