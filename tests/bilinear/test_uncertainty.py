"""A table's bootstrap, against closed forms and against refits made one by one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bilinear_lib as bl


@pytest.fixture(scope="module")
def table():
    """Ten rows by eight columns. The two largest row scores differ only in sign."""
    clean = np.outer(np.linspace(-2, 2, 10), np.linspace(-3, 3, 8))
    return clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)


@pytest.fixture(scope="module")
def fit(table):
    return bl.fit_bilinear(table, method="svd")


def test_row_effects_have_the_standard_error_of_a_row_mean(table, fit):
    centred = table - table.mean(axis=0) - table.mean(axis=1, keepdims=True) + table.mean()
    variance = (np.linalg.svd(centred)[1][1:] ** 2).sum() / (8 * 6)
    # Refits that were not widened would give 48 / 80 of this.
    assert (fit.bse["a"] ** 2).mean() == pytest.approx(variance / 8, rel=0.15)


def test_refits_keep_the_signs_of_the_scores(fit):
    assert fit.bse["c1"].max() < 0.03 and fit.bse["d1"].max() < 0.3


def test_a_fit_reports_the_moments_and_percentiles_of_its_refits(fit):
    draws = fit.bootstrap(rng=0).draws.to_numpy()
    assert_allclose(fit.cov_params(), np.cov(draws.T), atol=1e-12)
    assert_allclose(fit.conf_int(0.2).T, np.percentile(draws, [10, 90], axis=0))


@pytest.mark.parametrize(("method", "widening"), [("newton", np.sqrt(79 / 47)), ("auto", 1)])
def test_only_the_refits_of_a_mean_are_widened(table, method, widening):
    weights = np.random.default_rng(1).uniform(0.5, 2, table.shape)
    weights[4, 3] = 0  # which leaves 79 cells for 32 parameters
    fit = bl.fit_bilinear(table, method=method, weights=weights)
    seeds = np.random.default_rng(2).integers(2**63, size=3)
    for seed, draw in zip(seeds, fit.bootstrap(3, rng=2).draws["a"].to_numpy(), strict=True):
        factors = np.random.default_rng(seed).standard_exponential(table.shape)
        refit = bl.fit_bilinear(table, method=method, weights=weights * factors)
        assert_allclose(draw - fit.a, widening * (refit.a - fit.a), atol=1e-6)
