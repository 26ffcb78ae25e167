"""Covariances, intervals and tests of fit, against closed forms, statsmodels and SciPy."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

import bilinear_lib as bl


def scaled(data, columns):
    """The empirical logits of two classes and a design, both over the logits' standard errors."""
    root = np.sqrt(data.a * data.b / (data.a + data.b)).to_numpy()
    design = sm.add_constant(data[columns].to_numpy())
    return root * np.log(data.a / data.b).to_numpy(), root[:, None] * design


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("cov_type", ["normal", "iid", "sandwich"])
def test_the_identity_score_has_the_covariances_of_least_squares(portfolio, n_classes, cov_type):
    data, names = portfolio(25, n_classes, noise=0.4), list("abc")[:n_classes]
    fit = bl.fit_qde(" + ".join(names) + " ~ x", data, scores="identity", cov_type=cov_type)
    y, X = [], []
    for counts, x in zip(data[names].to_numpy(), data.x, strict=True):
        root = np.linalg.inv(np.linalg.cholesky(np.diag(1 / counts[:-1]) + 1 / counts[-1]))
        y.append(root @ np.log(counts[:-1] / counts[-1]))
        X.append(np.kron(root, [1, x]))
    model, groups = sm.OLS(np.hstack(y), np.vstack(X)), np.arange(25).repeat(n_classes - 1)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})
    expected = {
        "normal": model.fit().normalized_cov_params,
        "iid": model.fit().cov_params(),
        "sandwich": clustered.cov_params() * model.nobs / model.df_resid,
    }
    assert_allclose(fit.cov_params(), expected[cov_type], rtol=1e-5)


def huber_variance(M):
    """The asymptotic variance of Huber's estimator at standard normal errors."""
    inside = stats.chi2.cdf(M**2, 1)
    return (stats.chi2.cdf(M**2, 3) + M**2 * (1 - inside)) / inside**2


@pytest.mark.parametrize("cov_type", ["normal", "iid", "sandwich"])
def test_errors_are_never_less_than_sampling_noise_implies(portfolio, cov_type):
    data = portfolio(25)
    data["a"] = np.round(data.b * np.exp(0.3 + 0.4 * data.x))  # far closer than chance allows
    X = scaled(data, ["x"])[1]
    fit = bl.fit_qde("a + b ~ x", data, scores="huber", cov_type=cov_type)
    assert_allclose(fit.cov_params(), huber_variance(1.345) * np.linalg.inv(X.T @ X), rtol=1e-4)


def test_hubers_score_has_the_covariances_of_an_m_estimator(portfolio):
    data = portfolio(60, noise=0.17)
    y, X = scaled(data, ["x"])
    iid, sandwich = (
        bl.fit_qde("a + b ~ x", data, scores="huber", M=2.5, cov_type=cov_type)
        for cov_type in ("iid", "sandwich")
    )
    r = y - X @ iid.params.to_numpy()
    psi, inside = r.clip(-2.5, 2.5), np.abs(r) < 2.5
    assert iid.scale < 2.5 and not inside.all()
    variance = psi @ psi / 58 / inside.mean() ** 2
    assert_allclose(iid.cov_params(), variance * np.linalg.inv(X.T @ X))
    influence = np.linalg.solve(X[inside].T @ X[inside], X.T * psi)
    assert_allclose(sandwich.cov_params(), influence @ influence.T * 60 / 58)


@pytest.mark.parametrize("sigma", [1.2, 3])
def test_the_sign_score_has_the_variance_of_a_median(sigma):
    n = 601
    errors = sigma * stats.norm.ppf((np.arange(n) + 0.5) / n)  # normal, without sampling noise
    a = np.round(40_000 * special.expit(errors / 100))  # each logit has variance 1 / 10,000
    fit = bl.fit_qde("a + b ~ 1", {"a": a, "b": 40_000 - a}, scores="sign")
    assert fit.bse.iloc[0] == pytest.approx(sigma / 100 * np.sqrt(np.pi / 2 / n), rel=0.02)


@pytest.mark.parametrize("Q", ["auto", "normal"])
def test_a_larger_w_gives_the_score_test_of_its_extra_terms(portfolio, Q):
    data = portfolio(30, noise=0.2).assign(x2=lambda d: d.x**2, x3=lambda d: d.x**3)
    y, W = scaled(data, ["x", "x2", "x3"])
    test = bl.fit_qde("a + b ~ x", data, scores="identity", W=W, Q=Q).goodness_of_fit()
    statistic = 30 * (1 - sm.OLS(y, W).fit().ssr / sm.OLS(y, W[:, :2]).fit().ssr)
    assert_allclose([test.statistic, test.df], [statistic, 2], rtol=1e-4)
    assert test.pvalue == pytest.approx(stats.chi2.sf(statistic, 2), rel=1e-4)


@pytest.fixture(params=["ab", "abc"])
def likelihood(request, portfolio):
    """A fit to groups, statsmodels' fit to their single observations, and the data."""
    names = list(request.param)
    data = portfolio(8, len(names)).assign(x=lambda d: d.x + 0.6)
    counts = data[names].to_numpy()
    outcome = np.tile(np.roll(np.arange(len(names)), -1), 8).repeat(counts.ravel())  # baseline 0
    design = sm.add_constant(data.x.to_numpy().repeat(counts.sum(axis=1)))
    fit = bl.fit_qde(" + ".join(names) + " ~ x", data).mle()
    return fit, sm.MNLogit(outcome, design).fit(disp=False), data


def test_the_likelihood_summary_is_that_of_the_single_observations(likelihood):
    fit, other, _ = likelihood
    columns = [np.ravel(x.T) for x in (other.params, other.bse, other.tvalues, other.pvalues)]
    expected = np.column_stack([*columns, np.reshape(other.conf_int(0.2), (-1, 2))])
    shown = np.array([row[-6:] for row in fit.summary(0.2).rows], dtype=float)
    assert_allclose(shown, expected, rtol=5e-3, atol=1e-3)


def test_limits_for_probabilities_follow_the_delta_method_on_their_log_odds(likelihood):
    fit, other, _ = likelihood
    x, beta = np.array([-2, 0.5, 3]), np.ravel(other.params.T)

    def log_odds(beta):
        shares = np.roll(other.model.predict(beta.reshape(-1, 2).T, sm.add_constant(x)), -1, axis=1)
        return special.logit(shares[:, 0] if len(beta) == 2 else shares.ravel())

    gradient = approx_fprime(beta, log_odds, centered=True)
    errors = np.sqrt(np.diag(gradient @ other.cov_params() @ gradient.T))
    expected = special.expit(stats.norm.interval(0.8, log_odds(beta), errors))
    found = fit.predict_interval({"x": x}, alpha=0.2)
    assert_allclose([np.ravel(limit) for limit in found], expected, rtol=1e-5)


def test_the_likelihood_test_of_fit_is_pearsons(likelihood):
    fit, other, data = likelihood
    counts = data.drop(columns=["x", "zone"]).to_numpy()
    shares = np.roll(other.predict(sm.add_constant(data.x.to_numpy())), -1, axis=1)
    expected = shares * counts.sum(axis=1, keepdims=True)
    # The groups' totals and the coefficients each take a degree of freedom.
    pearson = stats.chisquare(counts, expected, ddof=8 + other.params.size - 1, axis=None)
    test = fit.goodness_of_fit()
    assert_allclose([test.statistic, test.pvalue], pearson, rtol=1e-5)
