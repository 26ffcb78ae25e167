import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bilinear_lib as bl
from bilinear_lib import DataWarning

GAMMA = {"family": "gamma", "link": "log"}


def test_relativities_are_the_exponentials_of_treatment_contrasts(policies):
    fit = bl.fit_glm("poisson ~ make + C(zone) + age", policies, family="poisson", exposure="years")
    table = fit.relativities(alpha=0.1)
    assert table.index.unique("factor").tolist() == ["make", "C(zone)"]
    van = np.exp([fit.params["make[T.van]"], *fit.conf_int(0.1).loc["make[T.van]"]])
    assert_allclose(
        table.loc["make"].loc["van"], [*van, policies.years[policies.make == "van"].sum()]
    )
    assert table.loc["make"].loc["estate"].tolist()[:3] == [1, 1, 1]


def test_relativities_do_not_depend_on_the_coding(policies):
    tables = [
        bl.fit_glm(f"gamma ~ {right}", policies, **GAMMA).relativities(base="largest")
        for right in [
            "C(zone) + make",
            "0 + C(zone) + C(make, Sum)",
            "C(zone, Treatment(2)) + make",
        ]
    ]
    assert_allclose(tables[1], tables[0])
    assert_allclose(tables[2], tables[0])
    assert tables[0].loc["make"].sort_values("weight").relativity.iloc[-1] == 1


def test_factors_that_interact_are_listed_together(policies):
    fit = bl.fit_glm("gamma ~ make * C(zone)", policies, **GAMMA)
    means = policies.groupby(["make", "zone"]).gamma.mean()
    table = fit.relativities().loc["make:C(zone)"]
    assert table.index[1] == "estate:1"
    assert_allclose(table.relativity, means / means.iloc[0])


@pytest.mark.parametrize(
    ("formula", "link", "message"),
    [("gamma ~ make", "inverse", "link='log'"), ("gamma ~ make * age", "log", "need a factor")],
)
def test_relativities_that_do_not_exist(policies, formula, link, message):
    with pytest.raises(ValueError, match=message):
        bl.fit_glm(formula, policies, family="gamma", link=link).relativities()


def test_the_plot_shows_the_table_and_keeps_labels_as_text():
    data = {"g": ["$1 to $2", "b", "c"] * 2, "y": [1, 4, 0, 3, 8, 0]}
    with pytest.warns(DataWarning):
        fit = bl.fit_glm("y ~ g", data, family="poisson")
    ax = fit.plot(factor="g", ax=Figure().subplots())
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == [r"g: \$1 to \$2", "g: b", "g: c (no finite estimate)"]
    assert_allclose(ax.collections[-1].get_offsets()[:, 0], [1, 3])


@pytest.mark.parametrize("family", ["gaussian", "gamma", "inverse_gaussian", "poisson"])
def test_prediction_intervals_cover_new_responses(policies, family):
    fit = bl.fit_glm(
        f"{family} ~ zone + make + age", policies[:700], family=family, link="identity"
    )
    limits = fit.predict(policies[700:], interval="prediction", alpha=0.2)
    y = policies[family][700:]
    assert y.between(limits.lower, limits.upper).mean() > 0.76
    assert y.between(limits.lower, limits.upper, "neither").mean() < 0.84


def test_a_binomial_prediction_interval_uses_the_trials():
    fit = bl.fit_glm("s + f ~ 1", {"s": [5], "f": [5]}, family="binomial")
    limits = fit.predict({"n": [100]}, weights="n", interval="prediction")
    assert_allclose(limits, [[0.5, 0.4, 0.6]])


def test_extrapolation_out_of_range_warns(policies):
    fit = bl.fit_glm("gamma ~ age", policies, family="gamma", link="identity")
    with pytest.warns(DataWarning, match="1 row a mean outside the range"):
        fit.predict({"age": [1, -1000]})


def test_residuals_of_other_rows(policies):
    fit = bl.fit_glm("gamma ~ make", policies, weights="w", exposure="years", **GAMMA)
    assert_allclose(fit.residuals("pearson", data=policies[5:9]), fit.resid_pearson[5:9])
    assert_allclose((fit.residuals() ** 2).sum(), fit.deviance)
