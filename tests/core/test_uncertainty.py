"""Wald and percentile inference, against SciPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bilinear_lib._core import WaldInference
from bilinear_lib._core.bootstrap import Bootstrap

ESTIMATES, ERRORS = np.array([1.0, -3, 0.5, 9]), np.array([1.0, 2, 3, 4])
COV = (0.5 + 0.5 * np.eye(4)) * np.outer(ERRORS, ERRORS)


class TwoEquations(WaldInference):
    """Estimates with a correlation of one half between every pair."""

    params = pd.DataFrame({"y": ESTIMATES[:2], "z": ESTIMATES[2:]}, ["u", "v"])

    _terms = ("u", "v") * 2

    def cov_params(self):
        labels = self.params.T.stack().index
        return pd.DataFrame(COV, labels, labels)


def test_p_values_count_both_tails():
    fit = TwoEquations()
    assert_allclose(fit.bse, [[1, 3], [2, 4]])
    assert_allclose(np.ravel(fit.pvalues.T), stats.chi2.sf((ESTIMATES / ERRORS) ** 2, 1))


@pytest.mark.parametrize("alpha", [0.01, 0.2])
def test_wald_intervals_are_normal_intervals(alpha):
    expected = stats.norm.interval(1 - alpha, ESTIMATES, ERRORS)
    assert_allclose(TwoEquations().conf_int(alpha).T, expected)


def test_a_wald_test_allows_for_correlation_and_for_the_value_tested():
    test = TwoEquations().wald_test("v", value=[1, 5])
    # Two standardised gaps, -2 and 1, with correlation one half.
    statistic = (4 + 2 + 1) / (1 - 0.25)
    assert (test.statistic, test.df) == (pytest.approx(statistic), 2)
    assert test.pvalue == pytest.approx(np.exp(-statistic / 2))


@pytest.fixture
def evenly_spread():
    """Refits that run over the whole numbers from 0 to 100, and over -2 times those."""
    draws = pd.DataFrame(np.outer(np.arange(101.0), [1, -2]), columns=["u", "v"])
    return Bootstrap(pd.Series({"u": 40.0, "v": -90.0}), draws, 0)


def test_a_percentile_interval_leaves_half_of_alpha_in_each_tail(evenly_spread):
    assert_allclose(evenly_spread.conf_int(), [[2.5, 97.5], [-195, -5]])
    assert_allclose(evenly_spread.conf_int(0.2), [[10, 90], [-180, -20]])


def test_bootstrap_errors_are_the_sample_moments_of_the_refits(evenly_spread):
    variance = 101 * 102 / 12
    assert_allclose(evenly_spread.cov_params(), variance * np.array([[1, -2], [-2, 4]]))
    errors = np.sqrt(variance) * np.array([1, 2])
    assert_allclose(evenly_spread.bse, errors)
    shown = np.array([row[-3:] for row in evenly_spread.summary(0.2).rows], dtype=float)
    assert_allclose(shown.T, [errors, [10, -180], [90, -20]], rtol=5e-3)
