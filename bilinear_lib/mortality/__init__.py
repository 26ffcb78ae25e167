"""Mortality: Lee-Carter fits, forecasts, life tables and file reading."""

from bilinear_lib.mortality.backtesting import backtest
from bilinear_lib.mortality.fit import fit_lee_carter
from bilinear_lib.mortality.forecast import Forecast, Interval, Simulation
from bilinear_lib.mortality.life_tables import life_table
from bilinear_lib.mortality.reading import read_mortality
from bilinear_lib.mortality.results import LeeCarterResult
from bilinear_lib.mortality.valuation import Estimate

__all__ = ["Estimate", "Forecast", "Interval", "LeeCarterResult", "Simulation"]
__all__ += ["backtest", "fit_lee_carter", "life_table", "read_mortality"]
