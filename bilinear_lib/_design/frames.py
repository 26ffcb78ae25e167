"""A user's data frame, from any engine: its columns, their types and their missing values."""

import difflib
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from bilinear_lib._core import count, refuse, warn
from bilinear_lib._design.numbers import holds_numbers, holds_times

_PLAIN_TYPES = {"boolean": bool, "integer": np.int64, "decimal": float}


def require_columns(names: Iterable[str], available: Collection[Any]) -> list[str]:
    """Return the distinct ``names``, once sure that each is exactly one column of the data."""
    names, present = list(dict.fromkeys(names)), list(available)
    for name in names:
        if name not in present:
            close = difflib.get_close_matches(str(name), map(str, present), n=1)
            hint = f"did you mean {close[0]!r}?" if close else "add it, or correct the name"
            if close and not close[0].isidentifier():
                hint += " In a formula, put such a name between backticks"
            raise ValueError(f"the data have no column {name!r}; {hint}")
        if present.count(name) > 1:
            raise ValueError(f"the data have several columns called {name!r}; rename them")
    return names


def as_pandas(data: Any, choose: Callable[[list[Any]], Iterable[str]] = list) -> pd.DataFrame:
    """A pandas frame from any frame that is in memory, or from a dictionary of columns.

    ``choose`` picks, from the names of all columns, those that are worth converting.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        single = not any(map(pd.api.types.is_list_like, data.values()))
        return pd.DataFrame(data, index=[0] if single else None)
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(
            "this needs the rows in memory, but data is a lazy frame; collect the rows first, "
            "with .collect() in Polars, .df() in DuckDB or .compute() in Dask"
        )
    if not isinstance(frame, nw.DataFrame):
        raise TypeError(f"data must be a data frame; got {type(data).__name__}")
    names = require_columns(choose(frame.columns), frame.columns)
    columns = {name: from_engine(frame[name], frame[name].dtype) for name in names}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))


def as_matrix(x: Any) -> pd.DataFrame:
    """As :func:`as_pandas`, for a design that may also be an array or a single column."""
    return as_pandas(x) if isinstance(x, Mapping) or hasattr(x, "columns") else pd.DataFrame(x)


def from_engine(column: Any, dtype: Any) -> Any:
    """An engine's column as pandas holds it: with its order of levels, time zone or intervals."""
    if dtype in (nw.Struct, nw.Unknown):  # engines keep an interval as its two ends
        side = "left" if '"closed": "left"' in str(column.head(0).to_native().dtype) else "right"
        ends = column.to_list()
        return [pd.Interval(**x, closed=side) if isinstance(x, dict) else x for x in ends]
    if column.implementation.is_pandas():  # as Dask collects it
        return column.to_native().array
    if dtype == nw.Enum:
        return pd.Categorical(column.cast(nw.String).to_numpy(), dtype.categories, ordered=True)
    values = (column.cast(nw.Float64) if dtype == nw.Decimal else column).to_numpy()
    if dtype == nw.Datetime and dtype.time_zone:
        return pd.to_datetime(values, utc=True).tz_convert(dtype.time_zone)
    return values


def plain(values: Any) -> Any:
    """Numbers and truth values in the types that arithmetic expects, however they were stored.

    In 8 bits ``age ** 2`` overflows, ``~`` of the object ``True`` is -2, and a decimal has no log.
    """
    if not isinstance(values, pd.Series | pd.Index) or values.dtype in (float, bool, np.int64):
        return values
    wanted = _PLAIN_TYPES.get(pd.api.types.infer_dtype(values))
    if wanted is None or (wanted is not float and values.hasnans):
        return values.infer_objects()
    return values.astype(float if wanted is np.int64 and values.max() >= 2**63 else wanted)


def kept_type(dtype: Any) -> Any:
    """What :func:`conform` needs of a type. Unordered categories may be the policies' numbers."""
    return dtype.categories.dtype if getattr(dtype, "ordered", None) is False else dtype


def conform(column: pd.Series, dtype: Any) -> pd.Series:
    """A column of new rows in the type that the fit saw, since that can change a term's value."""
    if getattr(dtype, "ordered", False):
        refuse(~column.isin(dtype.categories), "the fit did not see the level {value}", column)
        return column.astype(object).astype(dtype)
    column = plain(column.astype(object) if column.dtype == "category" else column)
    numeric, timed = dtype.kind in "bif", dtype.kind in "mM"
    if len(column) and (holds_numbers(column) != numeric or (timed and not holds_times(column))):
        raise ValueError(f"{column.name!r} was {dtype} in the fit, not {column.dtype}; convert it")
    if dtype.kind == "M":
        column = pd.to_datetime(column)
        if (column.dt.tz is None) != (pd.Series(dtype=dtype).dt.tz is None):
            raise ValueError(f"{column.name!r} was {dtype} in the fit; give it the same time zone")
    if column.dtype == np.float32 != dtype:  # by its digits, or 0.2 would then exceed 0.2
        column = column.astype(str).astype(float)
    if timed or dtype.kind == "f":
        return column.astype(dtype)
    changed = numeric and column.astype(dtype) != column
    refuse(changed & (dtype.kind == "b"), "the fit saw true or false, and not {value}", column)
    return column.astype(dtype) if numeric and not np.any(changed) else column


def report_missing(n_dropped: int, n_rows: int, by_column: Mapping[str, int]) -> None:
    """Warn that rows with missing values were left out, or raise if no row is left."""
    where = ", ".join(f"{n:,} in {name!r}" for name, n in by_column.items() if n)
    if n_rows == 0:
        raise ValueError("the data have no rows")
    if n_dropped == n_rows:
        raise ValueError(f"every row has a missing value ({where}); fill or omit those columns")
    if n_dropped:
        warn(f"left out {count(n_dropped, 'row')} of {n_rows:,} with missing values: {where}")


def complete_rows(data: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The rows that have a value in all these columns, with a warning if any are left out.

    The result may be ``data`` itself, so it must not be changed.
    """
    gaps = {name: np.asarray(data[name].array.isna()) for name in names}
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    missing = np.any(list(gaps.values()), axis=0)
    report_missing(int(missing.sum()), len(data), {name: gap.sum() for name, gap in gaps.items()})
    return data.loc[~missing, names] if gaps else data
