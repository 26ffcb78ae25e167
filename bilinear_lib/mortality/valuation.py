"""Life tables, life expectancy and annuity values, straight from a fit or a forecast."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from bilinear_lib._core import Array, Record, Seed, refuse
from bilinear_lib._core.bootstrap import Bootstrap
from bilinear_lib._core.checks import check_between, check_choice, check_integer
from bilinear_lib.mortality import life_tables
from bilinear_lib.mortality.period_index import spacing
from bilinear_lib.mortality.rates import OLDEST


class Surfaces(Record):
    """One or more sets of Lee-Carter parameters, one in each row, with ages and years in order.

    ``shift`` is added to the log rates of the last ``n_future`` years, for an observed jump-off.
    """

    ages: pd.Index
    years: pd.Index
    ax: Array
    bx: Array
    kt: Array
    shift: Array
    n_future: int = 0

    @classmethod
    def of(cls, params: pd.Series | pd.DataFrame) -> Self:
        """From a fit's ``params``, or from a bootstrap's ``draws``."""
        params = params.to_frame().T if isinstance(params, pd.Series) else params
        ax, bx, kt = (params[name].sort_index(axis=1) for name in ("ax", "bx", "kt"))
        ages, years = ax.columns.rename("age"), kt.columns.rename("year")
        return cls(ages, years, ax.to_numpy(), bx.to_numpy(), kt.to_numpy(), np.zeros(ax.shape))

    def rates(self, rows: Any, columns: Any) -> Array:
        """Each set's rates at these positions of age and year."""
        logs = self.bx[:, rows] * self.kt[:, columns]
        logs += self.ax[:, rows]
        if self.shift.any():
            logs += self.shift[:, rows] * (columns >= len(self.years) - self.n_future)
        return np.exp(logs, out=logs)

    def locate(self, ages: Any, years: Any) -> tuple[Any, Any]:
        """The positions of the groups that hold these ages and years, if all have fitted rates."""
        step = spacing(self.years)
        beyond = years[-1] - self.years[-1]
        if beyond >= step:
            raise ValueError(
                f"this needs rates up to {years[-1]}, but they end in {self.years[-1]}; forecast "
                f"{self.n_future + beyond // step} steps or more"
            )
        rows = self.ages.searchsorted(ages, side="right") - 1
        columns = self.years.searchsorted(years, side="right") - 1
        outside = (columns < 0) | (years >= self.years[columns] + step)
        outside |= np.isnan(self.kt[0, columns])
        refuse(outside, "there are no fitted rates for the year {value}", years)
        gaps = np.isnan(self.ax[0, rows])
        refuse(gaps, "there are no fitted rates for age {value}; fit younger ages only", ages)
        return rows, columns


def own_bootstrap(bootstrap: Any, params: pd.Series) -> Bootstrap:
    """Return ``bootstrap`` if it came from the fit with these parameters."""
    if not isinstance(bootstrap, Bootstrap) or not bootstrap.params.equals(params):
        raise ValueError("bootstrap must be the result of this fit's own bootstrap()")
    return bootstrap


@dataclass(frozen=True)
class Estimate:
    """A ``value`` on the central rates, its ``lower`` and ``upper`` limits, and a ``label``.

    The limits are NaN if nothing was simulated.
    """

    label: str
    value: float
    lower: float
    upper: float

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        limits = "" if np.isnan(self.lower) else f" ({self.lower:.2f} to {self.upper:.2f})"
        return f"{self.label}: {self.value:.2f}{limits}"


class Valuation:
    """What can be read from a surface of death rates.

    On the ``"period"`` basis every age takes its rate from one year. On the ``"cohort"`` basis a
    person grows one year older in each calendar year. The force of mortality is constant within
    each age group, and the last group is open.
    """

    def _central(self) -> Surfaces:
        """The one set of parameters behind the central rates."""
        raise NotImplementedError

    def _draws(self, n_paths: int, rng: Seed, bootstrap: Bootstrap | None) -> Surfaces | None:
        """Random sets of parameters, if anything is uncertain."""
        raise NotImplementedError

    def _defaults(self) -> tuple[int, str]:
        """The year, and the basis of an annuity, when the caller names none."""
        raise NotImplementedError

    def _life(self, age: int | None, year: int | None, basis: str) -> tuple[Any, Any]:
        """Each single age from ``age`` on, and the year whose rate applies to it."""
        check_choice("basis", basis, ("period", "cohort"))
        known = self._central().ages
        if known[-1] > OLDEST:
            raise ValueError(f"the last row, {known[-1]}, cannot be an age; relabel or drop it")
        age = known[0] if age is None else check_integer("age", age, known[0])
        if age > known[-1]:
            raise ValueError(f"age must be at most {known[-1]}, the table's last; got {age}")
        year = self._defaults()[0] if year is None else check_integer("year", year, 0)
        ages = np.arange(age, known[-1] + 1)
        return ages, year + (ages - age) * (basis == "cohort")

    def _estimate(self, name: str, value: Any, life: Any, alpha: float, draws: Any) -> Estimate:
        """The ``value`` of the central rates along a ``life``, with limits from the ``draws``."""
        tail, central = check_between("alpha", alpha) / 2, self._central()
        places = central.locate(*life)
        lower = upper = np.nan
        if draws is not None:
            lower, upper = np.quantile(value(draws.rates(*places)), [tail, 1 - tail])
        rates = central.rates(*places)[0]
        if life[0][-1] == central.ages[-1]:
            starts = np.isin(life[0], central.ages)
            life_tables.warn_if_cut_short(life[0][starts], rates[starts])
        label = f"{name} at age {life[0][0]} in {life[1][0]}"
        return Estimate(label, float(value(rates)), float(lower), float(upper))

    def life_table(
        self, year: int | None = None, *, age: int | None = None, basis: str = "period"
    ) -> pd.DataFrame:
        """The life table from ``age`` on, for the year or for those who are that age in it.

        A period table keeps the fitted age groups, and a cohort table is by single ages. See
        :func:`life_table` for the columns, and :meth:`life_expectancy` for the defaults.
        """
        ages, years = self._life(age, year, basis)
        central = self._central()
        rates = pd.Series(central.rates(*central.locate(ages, years))[0], ages)
        starts = np.isin(ages, [ages[0], *central.ages]) | (basis == "cohort")
        return life_tables.life_table(rates[starts])

    def life_expectancy(
        self,
        age: int | None = None,
        year: int | None = None,
        *,
        basis: str = "period",
        alpha: float = 0.05,
        n_paths: int = 2000,
        rng: Seed = 0,
        bootstrap: Bootstrap | None = None,
    ) -> Estimate:
        """The expected further years of life of someone who is ``age`` in ``year``.

        Parameters
        ----------
        age, year
            By default the youngest age, and a fit's last year or a forecast's first.
        basis
            ``"period"`` or ``"cohort"``. A cohort needs rates until it reaches the last age.
        alpha, n_paths, rng
            The interval covers ``1 - alpha`` of a forecast's ``n_paths`` simulated paths. The seed
            is fixed by default, so a repeated call gives the same limits.
        bootstrap
            The fit's bootstrap. It gives a fit its interval, and widens a forecast's.
        """
        life, draws = self._life(age, year, basis), self._draws(n_paths, rng, bootstrap)
        name = f"{basis.capitalize()} life expectancy"
        return self._estimate(name, life_tables.expectation, life, alpha, draws)

    def annuity(
        self,
        age: int,
        year: int | None = None,
        *,
        interest: float,
        term: int | None = None,
        deferred: int = 0,
        timing: str = "advance",
        basis: str | None = None,
        alpha: float = 0.05,
        n_paths: int = 2000,
        rng: Seed = 0,
        bootstrap: Bootstrap | None = None,
    ) -> Estimate:
        """The expected present value of 1 a year, paid while someone of ``age`` in ``year`` lives.

        The interval is for that expected value, not for the payments to one person.

        Parameters
        ----------
        interest
            The effective yearly rate: 0.03 for 3%.
        term, deferred
            The most payments to make (for life by default), and the years before they begin.
        timing
            Payment in ``"advance"``, at the start of each year, or in ``"arrears"``.
        basis
            By default ``"cohort"`` for a forecast and ``"period"`` for a fit.
        age, year, alpha, n_paths, rng, bootstrap
            As for :meth:`life_expectancy`.
        """
        rate, basis = check_between("interest", interest, -1, 1), basis or self._defaults()[1]
        late = check_choice("timing", timing, ("advance", "arrears")) == "arrears"
        first = check_integer("deferred", deferred, 0) + late
        last = np.inf if term is None else first + check_integer("term", term) - 1
        ages, years = self._life(age, year, basis)
        needed = int(min(max(last, 1), len(ages)))  # no later rate can affect a payment
        value = partial(life_tables.annuity_value, interest=rate, first=first, last=last)
        life, draws = (ages[:needed], years[:needed]), self._draws(n_paths, rng, bootstrap)
        name = f"{basis.capitalize()} annuity in {timing}"
        return self._estimate(name, value, life, alpha, draws)
