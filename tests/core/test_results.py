"""What all results share, and what their likelihoods, tests and tables must say."""

import dataclasses
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bilinear_lib as bl
from bilinear_lib._core import Result
from bilinear_lib.display import table
from tests.compat import cases

case = cache(cases.case)
FITS = ["tariff", "ifm", "qde", "mle", "quantile", "bilinear", "lee_carter"]
GAMMA = {"family": "gamma", "link": "log"}


@pytest.mark.parametrize("name", FITS)
def test_every_fit_has_the_same_vocabulary(name):
    rates = bl.datasets.load_us_mortality().loc[60:70, 2000:]
    tables = {"bilinear": bl.fit_bilinear, "lee_carter": bl.fit_lee_carter}
    fit = tables[name](rates, method="svd") if name in tables else case(name)
    size = np.size(fit.params)
    assert np.shape(fit.bse) == np.shape(fit.params)
    assert (fit.cov_params().shape, fit.conf_int().shape) == ((size, size), (size, 2))
    assert np.shape(fit.predict()) == np.shape(fit.fittedvalues) == np.shape(fit.resid)
    free = fit.nobs - fit.df_resid if hasattr(fit, "sae") else size
    assert_allclose([fit.aic, fit.bic], np.array([2, np.log(fit.nobs)]) * free - 2 * fit.llf)
    assert (fit.converged, fit.n_iter >= 0, fit.notes) == (True, True, [])
    axes = plt.subplots(1, 4 if name == "bilinear" else 3)[1]
    fit.plot(ax=axes if hasattr(fit, "sae") else axes[0])
    assert axes[0].has_data()
    plt.close("all")


@pytest.mark.filterwarnings("ignore:sandwich standard errors")
@pytest.mark.parametrize("name", cases.SAVED)
def test_a_result_is_frozen_and_displays_as_its_summary(name):
    if name in ("polars", "lazy"):
        pytest.importorskip("polars")
    result = case(name)
    assert isinstance(result, Result)
    assert result._repr_markdown_() == result.summary()._repr_markdown_()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.notes = []


@pytest.mark.parametrize(
    "make",
    [
        lambda d: bl.fit_glm("cost ~ x", d),
        lambda d: bl.fit_quantile("cost ~ x", d),
        lambda d: bl.fit_qde("a + b ~ x", d),
        lambda d: bl.fit_copula_glm(["cost ~ x", "fees ~ x"], d),
        lambda d: bl.fit_bilinear(d[["x", "age", "a", "b"]], method="newton"),
        lambda d: bl.fit_lee_carter(bl.datasets.load_us_mortality().loc[:99, 1970:2020]).forecast(
            3
        ),
    ],
)
def test_notes_are_the_warnings_and_the_summary_repeats_them(make):
    data = cases.policies()
    data.iloc[0, data.columns.get_loc("x")] = np.nan
    with pytest.warns(bl.DataWarning) as caught:
        result = make(data)
    assert result.notes == [str(warning.message) for warning in caught]
    assert result.notes[0].rstrip(".") in repr(result.summary())


def test_a_likelihood_uses_the_dispersion_that_maximises_it():
    data = {"y": [1] * 9 + [100, 30, 30], "a": ["p"] * 10 + ["q"] * 2}
    for formula, expected in [("y ~ 1", -38.30), ("y ~ a", -37.88)]:
        fit = bl.fit_glm(formula, data, **GAMMA)
        shape = stats.gamma.fit(data["y"] / fit.fittedvalues, floc=0)[0]
        best = stats.gamma.logpdf(data["y"], shape, scale=fit.fittedvalues / shape).sum()
        assert fit.llf == pytest.approx(best) == pytest.approx(expected, abs=0.005)
    known = bl.fit_glm("y ~ 1", data, dispersion=2.0, **GAMMA)
    assert_allclose(known.llf, stats.gamma.logpdf(data["y"], 0.5, scale=2 * 169 / 12).sum())


@pytest.mark.parametrize("family", ["gamma", "inverse_gaussian"])
def test_one_large_claim_does_not_empty_a_prediction_interval(family):
    fit = bl.fit_glm("y ~ 1", {"y": [1000] * 999 + [10**6]}, family=family, link="log")
    limits = fit.predict({"other": [0]}, interval="prediction").iloc[0]
    assert limits.lower < 1000 < limits.upper


@pytest.mark.parametrize("name", ["pd.cut(age, [0, 50, 99])", "pd.cut(age,[0,50,99])"])
def test_a_term_is_found_whatever_its_name_holds(name):
    fit = bl.fit_glm("cost ~ pd.cut(age, [0, 50, 99]) * zone", cases.policies())
    assert_allclose(fit.wald_test(name).statistic, fit.tvalues.iloc[1] ** 2)
    assert fit.wald_test(f"zone:{name}").df == 2


def test_an_interaction_with_an_empty_cell_is_tested_on_what_can_be_estimated():
    data = cases.policies().query("zone != 'r' or make == 0")
    with pytest.warns(bl.DataWarning, match="cannot estimate"):
        fit = bl.fit_glm("cost ~ zone * C(make)", data)
    test, smaller = fit.wald_test("zone:C(make)"), bl.fit_glm("cost ~ zone + C(make)", data)
    assert test.df == 1
    assert_allclose(test.statistic, (smaller.deviance - fit.deviance) / fit.scale)


def test_a_test_that_leaves_out_an_infinite_estimate_says_so():
    with pytest.warns(bl.DataWarning, match=r"leaves out 'zone\[T.r\]'"):
        assert case("awkward").wald_test("zone").df == 1


def test_values_follow_the_order_of_the_names():
    fit, names = case("gaussian"), ["poly(age, 2)[1]", "Intercept"]
    assert fit.wald_test(names, fit.params[names]).statistic == 0


@pytest.mark.parametrize(
    ("formula", "family", "dispersion"),
    [("claims ~ x", "poisson", "pearson"), ("a + b ~ x", "binomial", 2.0)],
)
def test_a_quasi_likelihood_has_no_information_criterion(formula, family, dispersion):
    fit = bl.fit_glm(formula, cases.policies(), family=family, dispersion=dispersion)
    assert np.isnan([fit.aic, fit.bic]).all()
    assert "quasi-likelihood" in fit.notes[0]
    assert "AIC" not in repr(fit.summary())


def test_weights_multiply_a_poisson_lee_carter_likelihood():
    deaths, exposure = (x.loc[60:70] for x in bl.datasets.load_danish_males())
    weights = np.random.default_rng(0).integers(0, 4, deaths.shape)
    for w in (np.full(deaths.shape, 2), weights):
        fit = bl.fit_lee_carter(deaths / exposure, method="poisson", exposure=exposure, weights=w)
        each = stats.poisson.logpmf(deaths, exposure * np.exp(fit.fittedvalues))
        assert_allclose(fit.llf, (w * each).sum())


def test_a_users_names_never_share_a_label_with_a_parameter():
    data = cases.policies().rename(columns={"x": "dispersion", "fees": "copula", "age": "theta"})
    fit = bl.fit_copula_glm(["cost ~ dispersion", "copula ~ theta"], data, **GAMMA)
    assert fit.params.index.is_unique
    assert fit.params["cost", "dispersion"] == fit.margins[0].params["dispersion"]
    assert fit.params["cost", "dispersion_"] == fit.margins[0].scale
    assert fit.params["copula_", "theta"] == fit.theta
    assert fit.wald_test([("cost", "dispersion")]).df == 1
    groups = bl.fit_qde("a + b ~ weight", data.rename(columns={"theta": "weight"})).downweighted()
    assert groups.header[1:] == ("weight", "size", "residual", "weight_")


@pytest.mark.parametrize("name", ["tariff", "matrix", "qde", "quantile", "bootstrap"])
@pytest.mark.parametrize(
    ("alpha", "ends"), [(0.001, ("0.05%", "99.95%")), (0.1, ("5.0%", "95.0%"))]
)
def test_the_limits_are_headed_by_their_exact_levels(name, alpha, ends):
    assert case(name).summary(alpha).header[-2:] == ends


@pytest.mark.parametrize(
    ("columns", "fmt", "expected"),
    [
        ({"n": [12345]}, ",.0f", ("12,345",)),
        ({"n": [12345]}, ".1f", ("12345.0",)),
        ({"n": [12345], "x": [0.5]}, ",.2f", ("12,345", "0.50")),
        ({"n": [12345], "x": [0.5]}, {"n": ".1e"}, ("1.2e+04", "0.5")),
        ({"n": [12345], "x": [0.5]}, ".4g", ("12345", "0.5")),
    ],
)
def test_whole_numbers_take_a_format(columns, fmt, expected):
    assert table(pd.DataFrame(columns), fmt, index=False).rows == (expected,)


def test_an_index_without_a_drift_reports_none():
    text = repr(case("poisson").forecast(3, index=(0, 2, 0)).summary())
    assert "Volatility" in text
    assert "nan" not in text
    assert "rift" not in text
