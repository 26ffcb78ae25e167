"""The sandwich and the bootstrap, against SciPy's linear programmes and asymptotic theory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bilinear_lib as bl


@pytest.fixture
def rows():
    """A design, a response whose spread grows along it, and weights."""
    rng = np.random.default_rng(0)
    x = rng.random(150)
    X = np.column_stack([np.ones(150), x])
    return X, x + (1 + x) * rng.normal(size=150), rng.uniform(0.5, 4, 150)


def coefficients(X, y, w, tau):
    """The multipliers of the dual linear programme."""
    bounds = np.outer(w, [tau - 1, tau])
    return -optimize.linprog(-y, A_eq=X.T, b_eq=[0, 0], bounds=bounds).eqlin.marginals


@pytest.mark.parametrize("tau", [0.2, 0.5])
def test_the_sandwich_is_that_of_hendricks_and_koenker(rows, tau):
    X, y, w = rows
    z = stats.norm.ppf(tau)
    h = np.cbrt(stats.norm.ppf(0.975) ** 2 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1) / 150)
    density = 2 * h / (X @ (coefficients(*rows, tau + h) - coefficients(*rows, tau - h)))
    bread = np.linalg.inv(X.T * (w * density) @ X)
    cov = tau * (1 - tau) * bread @ (X.T * w**2 @ X) @ bread
    fit = bl.fit_quantile(X, y, weights=w, quantile=tau)
    assert_allclose(fit.cov_params(), cov, rtol=1e-5)
    squares = coefficients(*rows, tau) ** 2 / np.diag(cov)
    assert_allclose(fit.pvalues, stats.chi2.sf(squares, 1), rtol=1e-4)


def test_the_sandwich_approaches_the_variance_of_a_sample_quantile():
    n, tau = 5000, 0.8
    y = stats.expon.ppf((np.arange(n) + 0.5) / n)  # the density at the quantile is 1 - tau
    fit = bl.fit_quantile("y ~ 1", {"y": y}, quantile=tau)
    assert fit.bse.iloc[0] == pytest.approx(np.sqrt(tau / (1 - tau) / n), rel=0.02)


def test_a_refit_is_the_same_quantile_with_each_weight_times_an_exponential(rows):
    X, y, w = rows
    seeds = np.random.default_rng(1).integers(2**63, size=5)
    factors = [np.random.default_rng(seed).standard_exponential(150) for seed in seeds]
    draws = bl.fit_quantile(X, y, weights=w, quantile=0.2).bootstrap(5, rng=1).draws
    assert_allclose(draws, [coefficients(X, y, w * e, 0.2) for e in factors], atol=1e-6)
