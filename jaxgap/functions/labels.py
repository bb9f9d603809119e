"""Class and group labels of any type, as numbers."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgap.forms.form import Form
from jaxgap.forms.multinomial import MultinomialLoss
from jaxgap.numerics import inputs, tables
from jaxgap.numerics.tree import Array, namespace, on_host, real


def categories(labels: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in sorted order, and each entry's place among them."""
    if not on_host(labels):
        raise TypeError(f"{name} is structure, so it can't be traced. Pass it as a NumPy array.")
    missing = np.ma.is_masked(labels) or (hasattr(labels, "isna") and np.any(np.asarray(labels.isna())))
    array = np.asarray(labels, object if isinstance(labels, list | tuple) else None)
    if missing or (array.dtype == object and any(entry is None or entry != entry for entry in array.flat)):
        raise ValueError(f"{name} has missing values (NaN or None). Drop those samples.")
    if array.dtype.kind not in "OUSMm" or array.size == 0:
        inputs.check_finite(inputs.numbers(array, name), name)
    try:
        values, places = np.unique(array, return_inverse=True)
    except TypeError:
        raise TypeError(f"{name} mixes types that can't be sorted. Use all numbers or all strings.") from None
    return values, places.reshape(array.shape)


def empty_classes(f: Form) -> str | None:
    """For a multinomial loss with a class that no sample has: the cause of the trouble, and the remedy."""
    if not isinstance(f, MultinomialLoss) or not on_host(f):
        return None
    counted = np.asarray(f.labels)[np.broadcast_to(np.asarray(f.weights), len(f.labels)) > 0]
    if not len(empty := np.setdiff1d(np.arange(f.classes), counted)):
        return None
    return (
        f"No sample of positive weight is of {' or '.join(f'class {k}' for k in empty)}, so its intercept "
        "falls without end, and there is no minimiser. Leave num_classes out to fit the classes that are "
        "there, or stratify the folds."
    )


def signs_and_minority(y: Any) -> tuple[Array, Array | None]:
    """For proportions p: the sign of the likelier class, and min(p, 1 − p). For labels: `signs` and None.

    Proportions are numbers in [0, 1], not all whole.
    """
    p = tables.column_as_numbers(y) if on_host(y) else inputs.numbers(y, "y")
    if p is None or not jnp.issubdtype(p.dtype, jnp.floating) or p.size == 0 or np.ma.is_masked(y):
        return signs(y), None
    xp = namespace(p)
    are_shares = xp.all((p >= 0) & (p <= 1)) & xp.any((p > 0) & (p < 1))
    if xp is np and not are_shares:
        return signs(y), None
    # 1 − p is exact for p ≥ ½, so a share next to one keeps its digits.
    sign = xp.where(p > 0.5, 1, -1).astype(real())
    minority = xp.minimum(p, 1 - p).astype(real())
    if xp is np:
        return sign, minority
    return jnp.where(are_shares, sign, signs(y)), jnp.where(are_shares, minority, 0)


def signs(y: Any) -> Array:
    """Two classes as ±1; the larger label is +1. Traced labels of more classes become NaN."""
    if not on_host(y):
        y = inputs.array(y, "y")
        low = y.min()
        high = y.max()
        sign = jnp.where(jnp.where(low == high, y > 0, y == high), 1.0, -1.0)
        return jnp.where((y == low) | (y == high), sign, jnp.nan)
    if isinstance(y, np.ndarray) and y.dtype.kind in "biuf" and y.size and not np.ma.is_masked(y):
        top = y == y.max()
        low = y.min()
        high = y.max()
        if -np.inf < low < high < np.inf and np.all(top | (y == low)):  # Spares the usual case a sort.
            return 2 * top.astype(real()) - 1
    values, places = categories(y, "y")
    if len(values) == 1:
        raise ValueError(f"y has one class only, {values.tolist()[0]!r}. Pass samples of both classes.")
    if len(values) > 2:
        raise ValueError(
            f"y has {len(values)} classes, but this loss takes two. For more, use Multinomial. For numbers "
            "of successes, use Logistic(successes / trials, weights=trials)."
        )
    return (2 * places - 1).astype(real())
