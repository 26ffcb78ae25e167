"""Limits of forecasts and valuations, against the normal laws that they should come from."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.arima.model import ARIMA

import bilinear_lib as bl

AGES, PATHS = np.arange(90, 111), 20_000


def walk_law(k, years, future):
    """The mean and deviation of a random walk's future, from a weighted regression of its steps."""
    root, ahead = np.sqrt(np.diff(years)), np.asarray(future) - years[-1]
    (drift,), (squares,), *_ = np.linalg.lstsq(root[:, None], np.diff(k) / root)
    variance = squares / (len(k) - 2) * (ahead + ahead**2 / (root @ root))
    return k[-1] + drift * ahead, np.sqrt(variance)


@pytest.mark.parametrize(("step", "left_out"), [(1, []), (5, []), (1, [3, 4, 5, 11])])
def test_limits_of_a_random_walk_count_years_and_not_steps(surface, walk, step, left_out):
    k, years = walk(12), 1950 + step * np.arange(12)
    fit = bl.fit_lee_carter(surface(k, years=years), method="svd")
    forecast = fit.forecast(6, exclude=years[left_out].tolist())
    law = walk_law(np.delete(k, left_out), np.delete(years, left_out), forecast.kt.index)
    expected = stats.norm.interval(0.8, *law)
    assert_allclose(forecast.kt_conf_int(0.2).T, expected)
    shown = np.array([row[-2:] for row in forecast.summary(0.2).rows], dtype=float)
    assert_allclose(shown.T, expected, atol=0.005)


@pytest.mark.parametrize("step", [1, 5])
@pytest.mark.parametrize("order", [(0, 1, 0), (1, 1, 0)])
def test_arima_limits_add_the_error_of_the_drift(surface, walk, order, step):
    k, ahead = walk(), np.arange(1, 9)
    fit = bl.fit_lee_carter(surface(k, years=1850 + step * np.arange(30)), method="svd")
    other = ARIMA(10 * k, order=order, trend="t").fit(cov_type="oim")
    future = other.get_forecast(8)
    deviation = np.hypot(future.se_mean, other.bse[0] * ahead) / 10
    lower, upper = fit.forecast(8, index=order).kt_conf_int(0.2).to_numpy().T
    assert_allclose((lower + upper) / 2, future.predicted_mean / 10, atol=1e-3)
    assert_allclose((upper - lower) / 2, stats.norm.ppf(0.9) * deviation, rtol=5e-3)


def test_limits_of_rates_are_lognormal_whatever_the_sign_of_b(surface, walk):
    k, b = walk(), np.array([0.8, 0.5, -0.3])
    rates = surface(k, ages=[60, 70, 80], b=b)
    forecast = bl.fit_lee_carter(rates, method="svd").forecast(5)
    mean, deviation = walk_law(k, rates.columns, forecast.kt.index)
    centre = np.log(rates.to_numpy()).mean(axis=1, keepdims=True) + np.outer(b, mean)
    expected = stats.norm.interval(0.8, centre, np.outer(np.abs(b), deviation))
    assert_allclose(np.log(forecast.conf_int(0.2)), expected)


@pytest.mark.parametrize("age", [None, 70])
def test_a_fan_chart_has_bands_of_95_80_and_50_percent(surface, walk, age):
    rates = surface(walk(), ages=[60, 70], b=[3, 1])
    forecast = bl.fit_lee_carter(rates, method="svd").forecast(5)
    law = walk_law(walk(), rates.columns, forecast.kt.index)
    bands = forecast.plot(age, ax=Figure().subplots()).collections
    for band, level in zip(bands, [0.95, 0.8, 0.5], strict=True):
        x, y = band.get_paths()[0].vertices.T
        y = y if age is None else 4 * (np.log(y) - np.log(rates.loc[age]).mean())
        drawn = [[end(y[x == year]) for year in forecast.kt.index] for end in (min, max)]
        assert_allclose(drawn, stats.norm.interval(level, *law))


@pytest.fixture(scope="module")
def noisy(surface, walk):
    """A fit with about as much doubt about its parameters as about the index's next step."""
    fit = bl.fit_lee_carter(surface(5 * walk(15), ages=AGES, noise=0.08), method="svd")
    return fit, fit.bootstrap(30, rng=0)


def refit_laws(fit, bootstrap, future):
    """Each refit's a, b and central path, and the deviation about it, which is the fit's."""
    a, b, k = (bootstrap.draws[name].to_numpy() for name in ("ax", "bx", "kt"))
    means = np.array([walk_law(path, fit.kt.index, future)[0] for path in k])
    return a, b, means, walk_law(fit.kt.to_numpy(), fit.kt.index, future)[1]


def test_limits_with_a_bootstrap_are_quantiles_of_the_mixture_of_its_refits(noisy):
    fit, bootstrap = noisy
    forecast = fit.forecast(3, bootstrap=bootstrap)
    a, b, means, deviation = refit_laws(fit, bootstrap, forecast.kt.index)
    index = forecast.kt_conf_int(0.2, n_paths=PATHS).to_numpy().T
    rates = np.log(forecast.conf_int(0.2, n_paths=PATHS))
    a, b = a[:, :, None], b[:, :, None]
    for k, logs, level in zip(index, rates, [0.1, 0.9], strict=True):
        assert_allclose(stats.norm.cdf(k, means, deviation).mean(axis=0), level, atol=0.008)
        below = stats.norm.cdf(logs, a + b * means[:, None], np.abs(b) * deviation)
        assert_allclose(below.mean(axis=0), level, atol=0.008)


def values(m):
    """The life expectancy, and ten payments in advance at 3%, for yearly rates along each row."""
    alive = np.exp(m - np.cumsum(m, axis=1))
    lived = np.column_stack([-np.expm1(-m[:, :-1]), np.ones(len(m))]) / m
    return (alive * lived).sum(axis=1), alive[:, :10] @ 1.03 ** -np.arange(10)


def estimates(source, **options):
    annuity = source.annuity(90, interest=0.03, term=10, alpha=0.2, **options)
    return source.life_expectancy(90, alpha=0.2, **options), annuity


def test_a_fit_takes_the_limits_of_its_values_from_the_refits(noisy):
    fit, bootstrap = noisy
    a, b, k = (bootstrap.draws[name].to_numpy() for name in ("ax", "bx", "kt"))
    pairs = zip(estimates(fit, bootstrap=bootstrap), values(np.exp(a + b * k[:, -1:])), strict=True)
    for found, drawn in pairs:
        assert_allclose([found.lower, found.upper], np.percentile(drawn, [10, 90]))


@pytest.mark.parametrize("refits", [False, True])
def test_limits_of_cohort_values_cover_walks_simulated_step_by_step(noisy, refits):
    (fit, bootstrap), rng = noisy, np.random.default_rng(5)
    draws = bootstrap.draws if refits else fit.params.to_frame().T
    chosen = rng.integers(len(draws), size=PATHS)
    a, b, k = (draws[name].to_numpy()[chosen] for name in ("ax", "bx", "kt"))
    volatility = np.diff(fit.kt).std(ddof=1)
    drift = rng.normal(np.diff(k).mean(axis=1, keepdims=True), volatility / np.sqrt(14))
    paths = k[:, -1:] + rng.normal(drift, volatility, (PATHS, 21)).cumsum(axis=1)
    options = {"basis": "cohort", "n_paths": PATHS, "bootstrap": bootstrap if refits else None}
    pairs = zip(estimates(fit.forecast(21), **options), values(np.exp(a + b * paths)), strict=True)
    for found, drawn in pairs:
        tails = np.mean(drawn < found.lower), np.mean(drawn > found.upper)
        assert_allclose(tails, 0.1, atol=0.01)
