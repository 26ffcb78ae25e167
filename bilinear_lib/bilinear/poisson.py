"""Maximum likelihood for Poisson deaths (Brouhns, Denuit and Vermunt, 2002).

The deaths ``rates * exposure`` have the mean ``exposure * m``, where ``log m`` is bilinear. Each
iteration is a step of Fisher scoring in all the parameters at once: regress ``rates / m - 1`` on
the Jacobian of ``log m``, with the weights ``exposure * m``.
"""

import numpy as np

from bilinear_lib._core import Array
from bilinear_lib._families import Poisson
from bilinear_lib.bilinear.least_squares import gauss_newton, newton, newton_start
from bilinear_lib.bilinear.model import Path, Terms, iterate


def scoring_problem(rates: Array, exposure: Array, terms: Terms) -> tuple[Array, Array]:
    """The working residuals and weights of a step of Fisher scoring."""
    fitted = np.exp(np.clip(terms.fitted(), -300, 300))
    return rates / fitted - 1, exposure * fitted


def start(rates: Array, exposure: Array, rank: int, column_effects: bool) -> Terms:
    """A rough fit to the log rates, weighted by the deaths. Half a death keeps each log finite."""
    deaths = (rates * exposure + 0.5) * (exposure > 0)
    log_rates = np.log((deaths + (deaths == 0)) / (exposure + (exposure == 0)))
    start = newton_start(log_rates, deaths, rank, column_effects)
    return newton(log_rates, deaths, start, 0.1, 10).terms


def fit(rates: Array, exposure: Array, start: Terms, tol: float, max_iter: int) -> Path:
    """Score until the deviance stops falling."""
    latest, deviance = None, np.inf

    def loss(terms: Terms) -> float:
        nonlocal latest, deviance
        if terms is not latest:  # each accepted step is asked about three times
            with np.errstate(over="ignore", invalid="ignore"):
                each = Poisson().deviance(rates, np.exp(terms.fitted()))
                latest, deviance = terms, float(np.vdot(exposure, each))
        return deviance

    def update(terms: Terms) -> Terms:
        return gauss_newton(terms, *scoring_problem(rates, exposure, terms), loss)

    return iterate(update, loss, start, tol, max_iter)
