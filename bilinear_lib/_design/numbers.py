"""The user's columns, arrays and tables as floats, matched by their labels."""

from typing import Any

import numpy as np
import pandas as pd

from bilinear_lib._core import Array, count, first_cell, listing, refuse

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def holds_numbers(values: Any) -> bool:
    """Whether a column holds real numbers or truth values, under whatever data type."""
    return pd.api.types.infer_dtype(values) in _NUMBERS


def holds_times(values: Any) -> bool:
    """Whether a column holds dates, times or durations."""
    return pd.api.types.infer_dtype(values).startswith(("date", "time"))


def as_numbers(values: Any, name: str) -> Array:
    """A copy of ``values`` as floats, with NaN for gaps. Everything numeric comes through here."""
    cells = np.asarray(values)
    if cells.dtype.kind not in "fiub":
        if holds_times(cells):
            raise TypeError(
                f"{name} holds dates or durations, which have no unit as numbers; derive a column "
                "such as the year or a count of days, or write C(column) for a factor"
            )
        numbers = pd.to_numeric(cells.astype(object).ravel(), errors="coerce").reshape(cells.shape)
        text = pd.isna(numbers) & pd.notna(cells)
        if text.any():
            raise TypeError(
                f"{name} must hold numbers, but has {cells[text].tolist()[0]!r} at "
                f"{first_cell(values, text)}; move labels to the index, and mark gaps with NaN"
            )
        cells = numbers
    return np.array(cells, dtype=float, order="C")


def finite_array(values: Any, name: str, *, gaps: bool = False) -> Array:
    """An array or a table with no infinite value and, unless ``gaps``, no missing one."""
    numbers = as_numbers(values, name)
    message = f"{name} has {{n}}, the first at {{first}}; correct or remove them"
    bad = np.isinf(numbers) if gaps else ~np.isfinite(numbers)
    refuse(bad, message, values, "infinite value" if gaps else "missing or infinite value")
    return numbers


def numeric_column(values: Any, name: str) -> Array:
    """A formula's variable, finite in every row. Text is refused, even if it spells numbers."""
    if not holds_numbers(values) and not holds_times(values):
        raise TypeError(
            f"{name!r} must hold numbers, but its {count(len(values), 'value')} "
            f"{'is' if len(values) == 1 else 'are'} stored as {getattr(values, 'dtype', 'text')}; "
            "convert with pandas.to_numeric, or derive a number such as I(column == 'yes')"
        )
    numbers = as_numbers(values, repr(name))
    finite = np.isfinite(numbers).all(axis=1) if numbers.ndim > 1 else np.isfinite(numbers)
    refuse(~finite, f"{name!r} is infinite or undefined in {{n}}; correct or remove them")
    return numbers


def by_label(name: str, value: Any, *labels: Any) -> Any:
    """A series or data frame in the order of these labels. Anything else is taken by position."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    for axis, (given, wanted) in enumerate(zip(value.axes, labels, strict=False)):
        if given.equals(pd.Index(wanted)):
            continue
        if given.has_duplicates or len(given) != len(wanted) or set(given) != set(wanted):
            raise ValueError(
                f"{name} must have the labels {listing(wanted)}, but has {listing(given)}; "
                "relabel it, or pass an array to match by position"
            )
        value = value.reindex(wanted, axis=axis)
    return value
