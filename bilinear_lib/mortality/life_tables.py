"""Life tables and annuities from death rates.

The force of mortality is constant within each age interval, and the last interval is open.
Arrays may have leading axes, one entry for each simulated path.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import exprel

from bilinear_lib._core import Array, check_between, warn
from bilinear_lib.mortality.rates import as_rates


def survival(rates: Array, widths: Array | float = 1.0) -> Array:
    """The chance of reaching the start of each interval."""
    hazard = np.cumsum(rates[..., :-1] * widths, axis=-1)
    return np.exp(-np.concatenate([np.zeros_like(rates[..., :1]), hazard], axis=-1))


def years_lived(rates: Array, widths: Array | float = 1.0) -> Array:
    """The years lived in each interval by one who enters it: ``(1 - exp(-n m)) / m``."""
    closed = widths * exprel(-rates[..., :-1] * widths)
    return np.concatenate([closed, 1 / rates[..., -1:]], axis=-1)


def expectation(rates: Array) -> Array:
    """The complete expectation of life, from rates at single ages."""
    return np.sum(survival(rates) * years_lived(rates), axis=-1)


def annuity_value(rates: Array, interest: float, first: int, last: float) -> Array:
    """The expected present value of 1 paid at each of the times ``first`` to ``last``, if alive.

    Interest acts like extra mortality. In the open interval the payments form a geometric series.
    """
    forces = rates + np.log1p(interest)
    discounted, end = survival(forces), rates.shape[-1] - 1
    times = np.arange(end)
    value = discounted[..., :-1] @ ((times >= first) & (times <= last))
    begin, force = max(first, end), forces[..., -1]
    if last < begin:
        return value
    if np.isinf(last):
        if (force <= 0).any():
            raise ValueError("at this negative interest a whole-life annuity has no finite value")
        series = -1 / np.expm1(-force)
    else:
        series = (last - begin + 1) * exprel(-force * (last - begin + 1)) / exprel(-force)
    return value + discounted[..., -1] * np.exp(-force * (begin - end)) * series


def warn_if_cut_short(ages: Array, rates: Array) -> None:
    """Warn if the last age looks like an ordinary one, and much of life lies beyond it.

    Old-age rates rise by about a tenth a year. A true open group jumps by more than that.
    """
    if len(ages) < 2 or not 0 < rates[-2] * (1 + 1e-6) < rates[-1]:
        return
    widths = np.diff(ages)
    lived = survival(rates, widths) * years_lived(rates, widths)
    ordinary = np.log(rates[-1]) - np.log(rates[-2]) < 0.14 + 0.11 * widths[-1]
    share = lived[-1] / lived.sum()
    if ordinary and ages[-1] < 100 and share > 0.05:
        warn(
            f"The rate at the last age, {ages[-1]}, is held for the rest of life, which makes up "
            f"{share:.0%} of the expectation. Unless it is the rate of an open age group, that "
            "overstates survival: include older ages."
        )


def life_table(rates: Any, *, radix: float = 100_000) -> pd.DataFrame:
    """The life table of one schedule of central death rates.

    Parameters
    ----------
    rates
        A series labelled by the age at which each interval starts. The last interval is open.
    radix
        The number alive at the first age.

    Returns
    -------
    DataFrame
        By age: the width ``n``, the rate ``mx``, the chance of death ``qx = 1 - exp(-n mx)``,
        survivors ``lx``, deaths ``dx``, years lived in the interval ``Lx`` and from its start on
        ``Tx``, and life expectancy ``ex``.

    Examples
    --------
    >>> import pandas as pd
    >>> life_table(pd.Series(0.02, index=[0, 1, 5, 10]))["ex"].round(6).tolist()
    [50.0, 50.0, 50.0, 50.0]
    """
    check_between("radix", radix, 0, np.inf)
    if np.ndim(rates) != 1 or not len(rates):
        raise TypeError("rates must be one series of rates by age, such as rates[2019]")
    schedule = pd.Series(rates, dtype=float)
    bad = ~schedule.between(0, np.inf, inclusive="left")
    if bad.any():
        raise ValueError(
            f"the rate at age {bad.idxmax()} is {schedule[bad].iloc[0]:g}; fill a gap with a "
            "fitted rate, and pass np.exp(rates) if these are log rates"
        )
    schedule = as_rates(schedule.to_frame(0))[0].sort_index()
    ages, m = schedule.index.to_numpy(), schedule.to_numpy()
    if m[-1] == 0:
        raise ValueError(f"the rate at the last age, {ages[-1]}, is zero, so life would never end")
    warn_if_cut_short(ages, m)
    n = np.append(np.diff(ages), np.inf)
    alive, q = radix * survival(m, n[:-1]), -np.expm1(-n * m)
    lived = alive * years_lived(m, n[:-1])
    ahead = np.cumsum(lived[::-1])[::-1]
    columns = {"n": n, "mx": m, "qx": q, "lx": alive, "dx": alive * q, "Lx": lived, "Tx": ahead}
    frame = pd.DataFrame(columns, schedule.index)
    return frame.assign(ex=frame["Tx"] / frame["lx"])
