"""Standard errors, tests and intervals, against statsmodels, SciPy and closed forms."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bilinear_lib as bl

pytestmark = pytest.mark.filterwarnings("ignore:.*link function does not respect")

FAMILIES = {
    "gaussian": sm.families.Gaussian,
    "gamma": sm.families.Gamma,
    "inverse_gaussian": sm.families.InverseGaussian,
    "poisson": sm.families.Poisson,
}
OPTIONS = {"link": "log", "weights": "w", "exposure": "years"}


def reference(formula, data, family, scale=None):
    family = FAMILIES[family](sm.families.links.Log())
    model = smf.glm(formula, data, family=family, var_weights=data.w, exposure=data.years)
    return model.fit(scale=scale, tol=1e-13)


@pytest.mark.parametrize(
    ("family", "dispersion", "scale"),
    [*((name, None, None) for name in FAMILIES), ("poisson", "pearson", "X2"), ("gamma", 0.7, 0.7)],
)
def test_tests_and_intervals_are_those_of_statsmodels(policies, family, dispersion, scale):
    data, new, formula = policies[:80], policies[80:90], f"{family} ~ make + age"
    fit = bl.fit_glm(formula, data, family=family, dispersion=dispersion, **OPTIONS)
    other = reference(formula, data, family, scale)
    assert_allclose(fit.cov_params(), other.cov_params(), rtol=1e-4)
    expected = np.column_stack([other.bse, other.tvalues, other.pvalues, other.conf_int(0.2)])
    found = np.column_stack([fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(0.2)])
    assert_allclose(found, expected, rtol=1e-4, atol=1e-6)
    joint = other.wald_test(np.eye(4)[1:3], scalar=True)
    assert fit.wald_test("make").pvalue == pytest.approx(joint.pvalue, rel=1e-4)
    limits = other.get_prediction(new, exposure=new.years.to_numpy()).conf_int(alpha=0.2)
    found = fit.predict(new, interval="confidence", alpha=0.2)
    assert_allclose(found[["lower", "upper"]], limits, rtol=1e-4)


def test_a_confidence_interval_is_unbounded_once_the_inverse_link_reaches_zero():
    fit = bl.fit_glm("y ~ 1", {"y": [1.0, 3.0]}, family="gamma", dispersion=2)
    # The linear predictor is one half, and so is its standard error.
    limits = fit.predict({"x": [0]}, interval="confidence")
    assert_allclose(limits, [[2, 2 / (1 + stats.norm.ppf(0.975)), np.inf]])


def distribution(family, mu, phi):
    if family == "gaussian":
        return stats.norm(mu, np.sqrt(phi))
    if family == "gamma":
        return stats.gamma(1 / phi, scale=mu * phi)
    return stats.invgauss(mu * phi, scale=1 / phi)


@pytest.mark.parametrize("family", FAMILIES)
def test_prediction_intervals_are_quantiles_at_each_weight_and_exposure(policies, family):
    data, new, formula = policies[:80], policies[80:100], f"{family} ~ make + age"
    fit = bl.fit_glm(formula, data, family=family, **OPTIONS)
    other = reference(formula, data, family)
    mu, w = np.asarray(other.predict(new, exposure=new.years.to_numpy())), new.w.to_numpy()

    def cost(phi):
        return -distribution(family, other.mu, phi / data.w).logpdf(data[family]).sum()

    if family == "poisson":
        expected = np.divide(stats.poisson.interval(0.8, mu * w), w)
    else:
        phi = other.scale if family == "gaussian" else optimize.fminbound(cost, 0.01, 9, xtol=1e-8)
        expected = distribution(family, mu, phi / w).interval(0.8)
    found = fit.predict(new, interval="prediction", alpha=0.2)
    assert_allclose(found[["lower", "upper"]].T, expected, rtol=1e-4)


def test_binomial_prediction_intervals_are_quantiles_of_a_proportion():
    fit = bl.fit_glm("s + f ~ 1", {"s": [3], "f": [7]}, family="binomial")
    n = np.array([4, 25, 300])
    found = fit.predict({"n": n}, weights="n", interval="prediction", alpha=0.2)
    assert_allclose(found[["lower", "upper"]].T, stats.binom.interval(0.8, n, 0.3) / n)


def test_relativities_have_the_errors_of_contrasts_with_their_base():
    claims = np.array([10, 90, 40])
    data = {"g": ["a", "b", "c"], "y": claims, "years": [100, 600, 200]}
    fit = bl.fit_glm("y ~ g", data, family="poisson", exposure="years", dispersion=2)
    errors = np.sqrt(2 * (1 / claims + 1 / 90)) * [1, 0, 1]
    ratios = np.array([0.1, 0.15, 0.2]) / 0.15
    expected = ratios[:, None] * np.exp(np.outer(errors, stats.norm.interval(0.8)))
    assert_allclose(fit.relativities(base="largest", alpha=0.2)[["lower", "upper"]], expected)
    ax = fit.plot(base="largest", alpha=0.2, ax=Figure().subplots())
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], expected)


def test_the_closed_form_has_the_covariance_of_a_regression_on_cell_means(policies):
    options = {"family": "gamma", "link": "log", "weights": "w", "dispersion": 0.4}
    data = policies[:150].assign(w=lambda rows: rows.w * (1 + rows.zone) ** 2)
    fit = bl.fit_glm("gamma ~ make + zone", data, method="closed_form", **options)
    cells = data.groupby(["make", "zone"], as_index=False).w.sum()
    projection = np.linalg.pinv(smf.ols("w ~ make + zone", cells).exog)
    cov = projection * (0.4 / cells.w.to_numpy()) @ projection.T  # a log mean has variance phi / w
    assert_allclose(fit.cov_params(), cov, atol=1e-12)
    assert_allclose(fit.bse, np.sqrt(np.diag(cov)))
