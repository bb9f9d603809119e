"""The data of a model. Float32 holds all of them exactly, so every dtype and the judge have one problem."""

import jax.numpy as jnp
import numpy as np

from benchmarks.soundness.programs.models.formulas import Formulas


def _exact(values):
    return np.asarray(np.float32(values), float)


def data(model):
    """The arrays that the text of `model` may name. Those in a narrow dtype are JAX's, so JAX rounds them."""
    rng = np.random.default_rng([model.seed, 3])
    factor = rng.integers(-4, 5, (4, 6)) / 4
    # It is positive, and so is `symmetric` of it, whose diagonal dominates.
    inside = np.r_[rng.integers(12, 17, 3), rng.integers(2, 5, 3)] / 8
    arrays = {
        "A": _exact(rng.normal(size=(6, 6)) / 2),
        "Q": factor.T @ factor,
        "y": _exact(2 * rng.normal(size=6)),
        "spectrum": _exact(rng.normal(size=3)) + 1j * _exact(rng.normal(size=3)),
        "far": rng.integers(-8, 9, 6),
        "stamps": rng.integers(30_000, 90_000, 6),
        "keys": rng.permutation(np.array([0.0, -0.0, np.nan, -np.nan, 1.0, -0.0])),
        "bfloat": jnp.asarray(2 * rng.normal(size=6), jnp.bfloat16),
        "half": jnp.asarray(2 * rng.normal(size=6), jnp.float16),
        "single": jnp.asarray(2 * rng.normal(size=6), jnp.float32),
        "small": jnp.asarray(rng.integers(-128, 128, 6), jnp.int8),
        "zeros": rng.permutation(np.array([0.0, -0.0] * 3)),
        "inside": inside,
        "total": np.asarray(inside.sum()),
    }
    formulas = Formulas(model, arrays)
    for condition in model.conditions:
        if condition.right == "cap":
            at_anchor = np.max(formulas.evaluate(condition.left, formulas.anchor))
            arrays["cap"] = _exact(np.ceil(8 * at_anchor + 2) / 8)
    return arrays
