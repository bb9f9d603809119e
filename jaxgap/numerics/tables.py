"""Frames of pandas, Polars and Arrow as matrices. None of those libraries is imported."""

import re
from typing import Any

import numpy as np


def column_names(table: Any) -> list[Any] | None:
    """None for anything but a table."""
    for attribute in ("column_names", "columns"):
        # Asked of the class, since pandas also offers a frame's own columns as attributes.
        if hasattr(type(table), attribute) and not callable(getattr(type(table), attribute)):
            return list(getattr(table, attribute))
    return None


def as_numbers(table: Any, name: str) -> np.ndarray:
    """The entries of a table, with NaN for those that are missing."""
    dtypes = list(table.dtypes) if hasattr(table, "iloc") else [None]
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return table.to_numpy(dtype=np.float64)
    columns = _columns(table)
    arrays = [None if _is_categorical(column) else column_as_numbers(column) for column in columns]
    if refused := [j for j, array in enumerate(arrays) if array is None]:
        if hasattr(table, "iloc"):
            encoder = "pandas.get_dummies(frame, columns=...)"
        else:
            encoder = "to_dummies(...)"
        raise TypeError(
            f"{name} has text, categories or dates in {describe_columns(column_names(table), refused)}. "
            f"Drop them, or encode them as numbers: text and categories with {encoder}, and dates as the "
            "days since the first."
        )
    return np.column_stack(arrays) if arrays else np.zeros((len(table), 0))  # type: ignore[arg-type]


def _columns(table: Any) -> list[Any]:
    """By position, since names may repeat."""
    if hasattr(table, "iloc"):
        return [table.iloc[:, j] for j in range(table.shape[1])]
    if hasattr(table, "get_columns"):
        return table.get_columns()
    return table.columns


def _is_categorical(column: Any) -> bool:
    """Categories that look like numbers, such as postcodes, are still not quantities."""
    dtype = column.dtype if hasattr(column, "dtype") else column.type
    return re.match("categor|enum|dictionary", str(dtype), re.IGNORECASE) is not None


def column_as_numbers(column: Any) -> np.ndarray | None:
    """An array with NaN for missing entries; None if it holds anything but numbers."""
    array = np.asarray(column)
    if array.dtype != object:
        return array if array.dtype.kind in "biufc" else None
    missing = np.array([type(entry).__name__ in ("NoneType", "NAType") for entry in array.flat], bool)
    missing = missing.reshape(array.shape)
    if not all(map(_is_number, set(map(type, array[~missing])))):
        return None
    return np.where(missing, np.nan, array).astype(np.float64)


def _is_number(kind: type) -> bool:
    return hasattr(kind, "__float__") and not issubclass(kind, str | bytes | np.datetime64 | np.timedelta64)


def describe_columns(names: list[Any] | None, positions: Any) -> str:
    """Some columns by name, with the position too where a name repeats."""

    def describe(j: int) -> str:
        if names is None:
            return str(j)
        if names.count(names[j]) == 1:
            return repr(names[j])
        return f"{names[j]!r} (at position {j})"

    further = f" and {len(positions) - 10} more" if len(positions) > 10 else ""
    return f"column{'s' * (len(positions) > 1)} {', '.join(map(describe, positions[:10]))}{further}"


def is_sparse_frame(table: Any) -> bool:
    """Whether all columns of a pandas frame store only their nonzeros, as sparse dummies do."""
    if not hasattr(table, "iloc") or table.ndim != 2 or table.empty:
        return False
    return all(getattr(dtype, "fill_value", None) == 0 and dtype.kind in "biuf" for dtype in table.dtypes)
