"""Class and group labels of any type, as numbers."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgap.numerics import inputs
from jaxgap.numerics.tree import Array, on_host, real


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


def signs(y: Any) -> Array:
    """Two classes as ±1; the larger label is +1. Traced labels of more classes become NaN."""
    if not on_host(y):
        y = inputs.array(y, "y")
        low, high = y.min(), y.max()
        sign = jnp.where(jnp.where(low == high, y > 0, y == high), 1.0, -1.0)
        return jnp.where((y == low) | (y == high), sign, jnp.nan)
    if isinstance(y, np.ndarray) and y.dtype.kind in "biuf" and y.size and not np.ma.is_masked(y):
        top, low, high = y == y.max(), y.min(), y.max()
        if -np.inf < low < high < np.inf and np.all(top | (y == low)):  # Spares the usual case a sort.
            return np.where(top, 1, -1).astype(real())
    values, places = categories(y, "y")
    if len(values) == 1:
        raise ValueError(f"y has one class only, {values.tolist()[0]!r}. Pass samples of both classes.")
    if len(values) > 2:
        raise ValueError(f"y has {len(values)} classes, but this loss takes two. For more, use Multinomial.")
    return (2 * places - 1).astype(real())
