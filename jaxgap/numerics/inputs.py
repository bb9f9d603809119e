"""Turning what people bring into arrays of the working dtype, or into an error that names the cause."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgap.numerics.tree import Array, is_traced, namespace, on_host, real

_LARGEST_DENSE_BYTES = 2**34


def numbers(value: Any, name: str) -> Array:
    """`value` as a real array in its own dtype, unchecked for NaN. It may share the user's memory."""
    if (
        type(value) in (np.ndarray, np.float64, float)
        and (plain := np.asarray(value)).dtype.kind == "f"
        and plain.size
    ):
        return plain
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if not isinstance(value, jax.Array):
        value = _from_host(value, name)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Pass real numbers: split it into its real and imaginary parts.")
    if value.size == 0:
        raise ValueError(f"{name} is empty: its shape is {value.shape}. Pass at least one value.")
    return value


def _from_host(value: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked (missing) values. Drop or impute them.")
    if hasattr(value, "isna") and hasattr(value, "to_numpy"):
        value = _from_pandas(value, name)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "USMm" or (array.dtype == object and any(map(_is_text, array.flat))):
            raise ValueError("it holds text or dates")
        return array if array.dtype.kind in "biufc" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} is not a rectangular array of numbers ({error}). Encode text as numbers, and drop or "
            "impute missing values."
        ) from None


def _is_text(entry: Any) -> bool:
    return isinstance(entry, str | bytes)


def _from_pandas(table: Any, name: str) -> Any:
    if np.any(np.asarray(table.isna())):
        raise ValueError(f"{name} has missing values (NaN or NA). Drop or impute them.")
    if not hasattr(table, "columns"):
        return table.to_numpy()
    text = [column for column, dtype in table.dtypes.items() if dtype.kind not in "biufc"]
    text = [column for column in text if any(not isinstance(v, int | float) for v in table[column].tolist())]
    if text:
        raise TypeError(
            f"{name} has text or other non-numeric columns: {text}. Drop them, or encode them as numbers, "
            "for example with pandas.get_dummies."
        )
    complex_valued = any(dtype.kind == "c" for dtype in table.dtypes)
    return table.to_numpy(dtype=np.complex128 if complex_valued else np.float64)


def array(value: Any, name: str, *, infinite: bool = False) -> Array:
    """A private copy of `value` in the working dtype: NumPy where it can be, so that checks are cheap.

    It has no NaN, and no infinity unless `infinite` allows it. Traced values are not checked.
    """
    value = numbers(value, name)
    if not on_host(value):
        return value.astype(real())
    with np.errstate(over="ignore"):
        result = np.array(value, real())
    if not np.isfinite(result).all():
        check_finite(np.asarray(value), name, infinite=infinite)
    return result


def check_finite(value: np.ndarray, name: str, *, infinite: bool = False) -> None:
    """Raises if `value` holds NaN or infinity, or would overflow in the working dtype."""
    for bad, what, remedy in (
        (np.isnan(value), "NaN (a missing value)", "Drop or impute missing values."),
        (np.isinf(value) & (not infinite), "inf", "Drop or replace infinite values."),
        (np.isfinite(value) & (np.abs(value) > np.finfo(real()).max), "a number too large", "Rescale it."),
    ):
        if bad.any():
            place = f" at index {np.argwhere(bad)[0].tolist()}" if value.ndim else ""
            raise ValueError(f"{name} holds {what}{place}, and must be finite in {real()}. {remedy}")


def non_negative(value: Any, name: str, *, infinite: bool = False) -> Array:
    """`array`, for a weight. A traced negative weight becomes NaN, which no certificate survives."""
    result = array(value, name, infinite=infinite)
    if namespace(result) is jnp:
        return jnp.where(result < 0, jnp.nan, result)
    if (result < 0).any():
        raise ValueError(
            f"{name} must not be negative, or the problem is not convex; got {result.min():g}. "
            f"Pass {name} >= 0."
        )
    return result


def check_fits(entries: int, what: str, remedy: str) -> None:
    """Refuses a dense array of `entries` numbers that no ordinary machine could hold."""
    size = entries * real().itemsize
    if size > _LARGEST_DENSE_BYTES:
        raise ValueError(f"{what} would need a dense array of {size / 2**30:,.0f} GiB. {remedy}")
