"""The findings at a point, checked against the user's own functions."""

import jax.numpy as jnp

from jaxgap.blackbox import probes
from jaxgap.blackbox.oracle import oracles
from jaxgap.forms.form import Form
from jaxgap.forms.protocols import Certifiable
from jaxgap.model import Model
from jaxgap.numerics.tree import Array
from jaxgap.proof.gap import Findings
from jaxgap.proof.objective import compared
from jaxgap.reader.function import widest_tolerance


def against_written(model: Model, x: Array, findings: Findings) -> Findings:
    """`findings`, with their claim withdrawn where the user's functions contradict them at `x`."""
    objective = findings.objective
    refutations = []
    f, g = model.atoms()
    if _is_on_trust(model.f):
        refutations.append(probes.crosses_tangent(f, model.A.apply(x)))
    if _is_on_trust(model.g):
        refutations.append(probes.crosses_tangent(g, x))
    if (written := model.written) is not None:
        own = written.at(x, model.A, widest_tolerance(len(x)), whole=False)
        if written.is_rescaled and written.whole is not None:
            # The user wrote no such objective. What can be compared is the one that it was made from.
            read = Certifiable.of(written.whole).value_with_error(x)
            differs = compared(read, own.value, own.is_outside, own.is_inside).differs
        else:
            objective, differs = compared(objective, own.value, own.is_outside, own.is_inside)
        refutations.append(differs)
    if not refutations:
        return findings
    return findings._replace(objective=objective).unless(jnp.stack(refutations).any())


def _is_on_trust(form: Form) -> bool:
    return any(oracle.is_on_trust for oracle in oracles(form))
