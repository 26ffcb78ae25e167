"""Refit without the last years, and see how well they are forecast."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bilinear_lib._core import check_integer
from bilinear_lib.mortality.fit import fit_lee_carter
from bilinear_lib.mortality.forecast import make_forecast, year_list
from bilinear_lib.mortality.period_index import IndexModel, spacing
from bilinear_lib.mortality.rates import as_rates, per_cell


def backtest(
    rates: Any,
    *,
    origins: int | Iterable[int] | None = None,
    steps: int | None = None,
    index: IndexModel = "random_walk",
    exclude: int | Iterable[int] = (),
    jump_off: str = "fitted",
    **options: Any,
) -> pd.DataFrame:
    """Forecast from each origin with only the years up to it, and sum the errors in log rates.

    Parameters
    ----------
    rates
        As for :func:`fit_lee_carter`.
    origins
        The last year of each fit. By default, the five years before the table's last.
    steps
        The most periods to forecast from each origin. By default, to the end of the table.
    index, exclude, jump_off
        As for :meth:`LeeCarterResult.forecast`. Excluded years are still scored.
    **options
        Passed to :func:`fit_lee_carter`. Weights and exposure cover the whole table.

    Returns
    -------
    DataFrame
        For each origin: the ``last`` year forecast; the number of ``cells`` scored, and of those
        ``left_out`` for want of a positive rate or a forecast; the sums of absolute and squared
        errors, ``sape`` and ``sspe``; and ``bias``, the mean of observed less forecast log rates.

    Examples
    --------
    >>> from bilinear_lib.datasets import load_us_mortality
    >>> rates = load_us_mortality().loc[:100, 1970:2019]
    >>> backtest(rates, origins=[2009, 2014], steps=5, method="svd")["cells"].tolist()
    [505, 505]
    """
    frame = as_rates(rates)
    for name in ("weights", "exposure"):
        if options.get(name) is not None:
            options[name] = pd.DataFrame(per_cell(name, options[name], frame), *frame.axes)
    frame = frame.sort_index(axis=1)
    years, excluded = frame.columns, year_list("exclude", exclude, frame.columns)
    origins = year_list("origins", years[2:-1][-5:] if origins is None else origins, years)
    if not origins or origins[-1] == years[-1]:
        raise ValueError("a backtest needs an origin before the table's last year")
    most = np.inf if steps is None else check_integer("steps", steps)

    rows, logs = {}, np.log(frame.where(frame > 0))
    for origin in origins:
        fit = fit_lee_carter(frame.loc[:, :origin], **options)
        ahead = max(1, int(min(most, (years[-1] - origin) // spacing(fit.kt.index))))
        earlier = [year for year in excluded if year <= origin]
        forecast = make_forecast(fit.params, logs.loc[:, :origin], ahead, index, earlier, jump_off)
        errors = (logs.reindex(columns=forecast.kt.index) - np.log(forecast.rates)).to_numpy()
        scored = errors[~np.isnan(errors)]
        if not scored.size:
            raise ValueError(f"the table has no rates in the years forecast from {origin}")
        sums = np.abs(scored).sum(), scored @ scored, scored.mean()
        rows[origin] = forecast.kt.index[-1], scored.size, errors.size - scored.size, *sums
    columns = ["last", "cells", "left_out", "sape", "sspe", "bias"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("origin")
