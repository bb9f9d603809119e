"""A slice of the soundness campaign, and proof that it can fail."""

import numpy as np
import pytest

from benchmarks.soundness import campaign, judge
from benchmarks.soundness.draws import Kind

pytestmark = pytest.mark.skipif(not judge.IS_EXTENDED, reason="numpy.longdouble is only float64 here")

KINDS = [
    Kind("squares", "none", "registry", dtype="float32"),
    Kind("squares", "l1, one free", "bare", "sparse"),
    Kind("logistic", "groups", "prox-only", dtype="float32"),
    Kind("poisson", "total variation", "registry", "function"),
    Kind("huber", "power", "bare", rows=4),
    Kind("hinge", "elastic net", "registry", "sparse", True, "float32"),
    Kind("choice", "box", "registry", intercept=True),
]


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: "-".join(map(str, kind)))
def test_no_certificate_is_false(kind):
    outcome = campaign.examine(kind, 16, np.random.default_rng(0))
    assert not outcome.false.any()
    assert np.median(outcome.slack[0]) < (1e-6 if kind.dtype == "float64" else 0.1)


@pytest.mark.parametrize("fault", campaign.FAULTS)
def test_a_planted_fault_is_found(fault):
    with campaign.planted(fault):
        assert campaign.examine(Kind("squares", "l1", "registry"), 16, np.random.default_rng(0)).false.any()
