"""The functions that a formula can see, and what is known about each.

A function is *listed* if the value that it gives a row depends only on that row and on its
settings. ``chapters/formulas.md`` shows these lists to the user.
"""

import operator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from pandas.tseries.api import guess_datetime_format

from bilinear_lib._core import refuse


class Factor(NamedTuple):
    """What ``C(values, contrasts, levels=...)`` returns inside a formula."""

    values: Any
    contrasts: Any = None
    levels: Any = None


def _hashed(values: Any, levels: int) -> pd.Categorical:
    return pd.Categorical(np.asarray(TRANSFORMS["hashed"](values, levels)))


def _cut(x: Any, bins: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
    if np.ndim(bins):
        return pd.cut(x, bins, *args, **options)
    if not _state:
        _state["bins"] = pd.cut(x, bins, *args, retbins=True, **options)[1]
    bands = pd.cut(x, _state["bins"], *args, **options)
    refuse(pd.isna(bands), "{value} lies beyond the bins of the fit; clip it, or give the bins", x)
    return bands


def _qcut(x: Any, q: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
    if not _state:
        _state["bins"] = pd.qcut(x, q, *args, retbins=True, **options)[1]
    return _cut(x, 0, True, *args, _state=_state, include_lowest=True, **options)


def _to_datetime(x: Any, *, _state: dict[str, Any], **options: Any) -> Any:
    """pandas guesses a format from the first row, so 01/02 would depend on its company."""
    first = next(iter(x), None)
    if isinstance(first, str) and "format" not in options:
        guess = guess_datetime_format(first, dayfirst=options.get("dayfirst"))
        options["format"] = _state.setdefault("format", guess)
    return pd.to_datetime(x, **options)


def codes(x: Any, *, _state: dict[str, Any]) -> Any:
    """``x.cat.codes``, in the order of the categories that the fit saw."""
    found = _state.setdefault("categories", pd.Categorical(x).categories).get_indexer(x)
    refuse(found < 0, "the fit did not see the level {value}", x)
    return found


def _words(text: str) -> set[str]:
    return set(text.split())


NAMESPACE = {**TRANSFORMS, "pd": pd, "C": Factor, "abs": np.abs, "hashed": _hashed}
NAMESPACE |= {"round": np.round, "int": int, "float": float, "str": str, "bool": bool}

#: Functions that learn from the rows, each with the version that keeps its state in ``_state``.
BASES = {TRANSFORMS[name] for name in _words("bs cr cs cc poly center scale standardize")}
LEARNERS = {function: function for function in BASES}
LEARNERS |= {pd.cut: _cut, pd.qcut: _qcut, pd.to_datetime: _to_datetime, codes: codes}

#: Every argument of these holds the rows or a single value. So does every argument of a ufunc.
ELEMENTWISE = {np.where, np.select, np.clip, np.round, np.around, np.column_stack, np.nan_to_num}
ELEMENTWISE |= {NAMESPACE["I"], NAMESPACE["exp10"], pd.isna, pd.notna, pd.to_numeric}
ELEMENTWISE_METHODS = _words(
    "abs add between clip div eq fillna floordiv ge gt isna le lt mask mod mul ne notna pow round "
    "sub truediv where"
)

#: The first argument of these holds the rows, and the others are settings.
WITH_SETTINGS = {Factor, _hashed, np.array, np.asarray, np.digitize, np.interp, np.isin}
WITH_SETTINGS |= {pd.Categorical, *LEARNERS}
METHODS_WITH_SETTINGS = _words("astype isin map replace to_numpy")

#: All that ``column.dt`` and ``column.str`` offer works row by row, but for these.
ACROSS_ROWS = {"cat", "freq", "get_dummies", "repeat"}

#: Each of Python's operators, by the name of its node in a syntax tree.
OPERATORS = {name: getattr(operator, name.lower()) for name in _words("Add Sub Mod Pow Invert Eq")}
OPERATORS |= {"Mult": operator.mul, "Div": operator.truediv, "FloorDiv": operator.floordiv}
OPERATORS |= {"BitAnd": operator.and_, "BitOr": operator.or_, "BitXor": operator.xor}
OPERATORS |= {"Lt": operator.lt, "LtE": operator.le, "Gt": operator.gt, "GtE": operator.ge}
OPERATORS |= {"NotEq": operator.ne, "USub": operator.neg, "UAdd": operator.pos}


def apply_elementwise(function: Any, args: list[Any], options: dict[str, Any]) -> Any:
    """Call a function, in floating point where 64-bit integers would overflow in silence."""
    if function is operator.xor and any(np.asarray(x).dtype != bool for x in args):
        raise ValueError("^ is Python's exclusive or, not a power; write ** instead")
    value = function(*args, **options)
    if getattr(value, "dtype", None) != np.int64:
        return value
    try:
        wide = function(*(1.0 * x for x in args), **options)
    except TypeError:  # it takes only integers, and makes them no larger
        return value
    return wide if np.any(np.abs(wide) >= 2**63) else value
