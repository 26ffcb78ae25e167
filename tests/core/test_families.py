import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bilinear_lib._families import FAMILIES
from bilinear_lib._families.interpolation import interpolated

REFERENCES = {
    "gaussian": lambda mu, phi: stats.norm(mu, np.sqrt(phi)),
    "gamma": lambda mu, phi: stats.gamma(1 / phi, scale=mu * phi),
    "inverse_gaussian": lambda mu, phi: stats.invgauss(mu * phi, scale=1 / phi),
}


@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.parametrize("phi", [0.002, 0.5, 6.0, np.linspace(0.1, 2, 41)])
def test_distributions_match_scipy_in_both_tails(name, phi):
    u, mu = special.expit(np.linspace(-25, 25, 41)), np.linspace(0.5, 4, 41)
    ours, theirs = FAMILIES[name], REFERENCES[name](mu, phi)
    y = ours.quantile(u, mu, phi)
    assert_allclose(theirs.cdf(y), u, rtol=1e-7)
    assert_allclose(theirs.sf(y), 1 - u, rtol=1e-7)
    assert_allclose(ours.transform(y, mu, phi), np.log(-np.log(u)), atol=1e-8)
    assert_allclose(ours.logpdf(y, mu, phi), theirs.logpdf(y), atol=1e-9)


@pytest.mark.parametrize("phi", [1e-3, 0.05, 0.5, 1.0, 4.0])
def test_interpolated_gamma_functions_are_within_1e_10_of_the_exact_ones(phi, monkeypatch):
    served = []

    def watched(*args):
        served.append(interpolated(*args))
        return served[-1]

    monkeypatch.setattr("bilinear_lib._families.continuous.interpolated", watched)
    u = special.expit(np.random.default_rng(0).uniform(-14, 14, 60_000))
    gamma, mu = FAMILIES["gamma"], np.full(len(u), 3.0)
    y = gamma.quantile(u, mu, phi)
    v = gamma.transform(y, mu, phi)
    assert [values is not None for values in served] == [True, True]
    each = np.full(len(u) // 10, phi)  # a dispersion for each row takes the exact route
    assert_allclose(y[::10], gamma.quantile(u[::10], mu[::10], each), rtol=1e-10)
    assert_allclose(v[::10], gamma.transform(y[::10], mu[::10], each), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "law"), [("poisson", stats.poisson(7 * 0.3)), ("binomial", stats.binom(7, 0.3))]
)
def test_counts_with_a_weight_match_the_sums_of_their_probabilities(name, law):
    family, y, mu = FAMILIES[name], np.arange(6) / 7, np.full(6, 0.3)
    below = law.pmf(np.arange(6)).cumsum()
    assert_allclose(np.exp(-np.exp(family.transform(y, mu, 1 / 7))), below)
    assert_allclose(family.quantile(below - 1e-9, mu, 1 / 7), y)


def test_a_function_with_a_kink_is_not_interpolated():
    assert interpolated(np.abs, np.linspace(-1, 1, 10_000), 0.01) is None


@pytest.mark.parametrize("name", REFERENCES)
def test_quantiles_at_the_most_extreme_draws_are_finite_and_ordered(name):
    u = np.array([np.finfo(float).tiny, 1e-3, 0.5, 1 - 2**-53])
    y = FAMILIES[name].quantile(u, np.ones(4), 50.0)
    assert np.isfinite(y).all()
    assert (np.diff(y) > 0).all()
