"""Check that a table holds death rates by age and year."""

from typing import Any

import numpy as np
import pandas as pd

from bilinear_lib._core import Array, refuse, warn
from bilinear_lib.bilinear.cells import as_table, cell_weights

OLDEST = 150


def integer_labels(labels: pd.Index, name: str) -> pd.Index:
    """Ages or years as integers, whether they were stored as integers, floats or digits."""
    if labels.dtype.kind == "i":
        return labels if labels.name == name else labels.rename(name)
    numbers = np.asarray(pd.to_numeric(labels.map(str), errors="coerce"), dtype=float)
    message = f"the {name} label {{value}} is not a whole number; read_mortality reads such tables"
    refuse(~np.isfinite(numbers) | (numbers != np.round(numbers)), message, labels)
    return pd.Index(numbers.astype(int), name=name)


def with_integer_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with integer axes named ``age`` and ``year``."""
    ages, years = integer_labels(frame.index, "age"), integer_labels(frame.columns, "year")
    if ages is frame.index and years is frame.columns:
        return frame
    return frame.set_axis(ages, axis=0).set_axis(years, axis=1)


def per_cell(name: str, data: Any, rates: pd.DataFrame) -> Array:
    """Weights or exposures for each cell of ``rates``. A data frame is matched by age and year."""
    labelled = with_integer_labels(data) if isinstance(data, pd.DataFrame) else data
    return cell_weights(name, labelled, rates)


def as_rates(data: Any) -> pd.DataFrame:
    """A copy of ``data`` with integer labels, if its values can be central death rates."""
    frame = with_integer_labels(data if isinstance(data, pd.DataFrame) else as_table("rates", data))
    frame = as_table("rates", frame)
    if isinstance(data, pd.DataFrame) and len(frame) and frame.index.min() > OLDEST:
        raise ValueError(
            f"the rows are labelled from {frame.index.min()}, like years; ages must run down and "
            "years across, so pass rates.T"
        )
    values = frame.to_numpy()
    known, negative = values[~np.isnan(values)], values < 0
    if negative.sum() > known.size / 2:
        raise ValueError("most values are negative and look like log rates; pass np.exp(rates)")
    message = "rates has {n}, the first at {first}; mark a missing cell with NaN"
    refuse(negative, message, frame, "negative value")
    advice = (
        "like rates per 1,000 or counts of deaths. Rates per person-year are needed: divide by "
        "1,000 or by the exposure, or use read_mortality(..., per=1000)."
    )
    if known.size and np.median(known) > 1.5:
        raise ValueError(f"the median value is {np.median(known):.4g}, so the values look {advice}")
    ages = frame.index.to_numpy()
    young = values[(ages >= 1) & (ages <= 80)]
    if isinstance(data, pd.DataFrame) and (young > 0.2).sum() > young.size / 4:
        warn(f"Many values at ages 1 to 80 exceed 0.2, so they look {advice}")
    return frame
