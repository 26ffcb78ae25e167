import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import bilinear_lib as bl
from bilinear_lib.quantile.problem import check_loss, quantile_slopes

TOLERANCE = {"interior_point": 1e-8, "affine_scaling": 1e-6, "em": 1e-4, "cvxpy": 1e-8}
methods = pytest.mark.parametrize("method", TOLERANCE)
seeds = st.integers(0, 10**6)


def least_loss(x, y, tau, w=1.0):
    r = y - x @ cp.Variable(x.shape[1])
    loss = cp.Variable(len(y))
    above = [loss >= tau * r, loss >= (tau - 1) * r]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(w, loss))), above).solve(solver=cp.SCIPY)


def sample(seed, n=60, p=4):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    return x, x @ rng.normal(size=p) + rng.standard_t(2, n), rng.exponential(size=n)


@methods
@given(seed=seeds, tau=st.floats(0.05, 0.95))
@example(seed=169685, tau=0.8671875)  # EM lingers on a plateau
def test_loss_equals_the_linear_programmes(method, seed, tau):
    x, y, w = sample(seed)
    w[:3] = 0
    fit = bl.fit_quantile(x, y, quantile=tau, weights=w, method=method)
    assert fit.loss == pytest.approx(least_loss(x, y, tau, w), rel=TOLERANCE[method])


@methods
@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_tied_integer_responses(method, tau):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(80), rng.integers(0, 3, (80, 2))])
    y = rng.integers(0, 4, 80).astype(float)
    fit = bl.fit_quantile(x, y, quantile=tau, method=method)
    assert fit.loss == pytest.approx(least_loss(x, y, tau), rel=TOLERANCE[method])


@methods
def test_flat_minimum_and_exact_fit(method):
    assert 2 * bl.fit_quantile(np.ones(4), [1, 2, 3, 4], method=method).loss == pytest.approx(4)
    x = sample(1)[0]
    fit = bl.fit_quantile(x, x @ [1, 2, 3, 4], method=method)
    assert fit.params.tolist() == pytest.approx([1, 2, 3, 4])


@pytest.mark.parametrize("method", ["interior_point", "affine_scaling", "cvxpy"])
def test_the_dual_certifies_the_loss(method):
    x, y, w = sample(2)
    fit = bl.fit_quantile(x, y, quantile=0.3, weights=w, method=method)
    assert x.T @ fit.dual == pytest.approx(0, abs=1e-6)
    assert (fit.dual / w).between(-0.7 - 1e-8, 0.3 + 1e-8).all()
    assert y @ fit.dual == pytest.approx(fit.loss, rel=1e-6)


@methods
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_do_not_matter(method, unit):
    x, y, _ = sample(3)
    base = bl.fit_quantile(x, y, method=method).fittedvalues
    scaled = bl.fit_quantile(x * [1, unit, 1, 1 / unit], y * unit, method=method).fittedvalues
    np.testing.assert_allclose(scaled / unit, base, atol=1e-4)


@methods
def test_a_wild_response_counts_only_by_its_sign(method):
    x, y, _ = sample(4)
    y[0] = 50
    base = bl.fit_quantile(x, y, method="cvxpy").params
    y[0] = 1e9
    np.testing.assert_allclose(bl.fit_quantile(x, y, method=method).params, base, atol=2e-3)


@given(seed=seeds, tau=st.floats(0.05, 0.95))
def test_weighted_quantile_of_ratios_is_exact(seed, tau):
    rng = np.random.default_rng(seed)
    y, z, w = (
        rng.normal(size=(3, 9)),
        rng.integers(-2, 3, 9) * 1.0,
        rng.integers(0, 3, (3, 9)) * 1.0,
    )
    for i, slope in enumerate(quantile_slopes(y, z, tau, w)):
        corners = [0.0, *(y[i][z != 0] / z[z != 0])]
        best = min(check_loss(y[i] - g * z, tau, w[i]) for g in corners)
        assert check_loss(y[i] - slope * z, tau, w[i]) == pytest.approx(best)


@pytest.mark.parametrize("method", ["interior_point", "affine_scaling", "em"])
def test_one_iteration_warns(method):
    x, y, _ = sample(5)
    with pytest.warns(bl.ConvergenceWarning, match="1 iteration;"):
        assert not bl.fit_quantile(x, y, method=method, max_iter=1).converged


def test_labels_and_prediction():
    x, y, _ = sample(6, p=2)
    frame = pd.DataFrame(x, columns=["const", "age"], index=np.arange(60) + 100)
    fit = bl.fit_quantile(frame, y)
    pd.testing.assert_series_equal(fit.predict(frame[["age", "const"]]), fit.fittedvalues)
    assert "age" in str(fit.summary())
    with pytest.raises(ValueError, match="no column 'age'"):
        fit.predict(frame[["const"]])


def test_bad_input_names_its_cause():
    x, y, w = sample(7, p=2)
    frame = pd.DataFrame({"const": 1.0, "age": x[:, 1], "months": 12 * x[:, 1]})
    for args, options, message in [
        ((frame, y), {}, "cannot estimate 'months'"),
        ((x, np.r_[np.nan, y[1:]]), {}, "y has 1 missing"),
        ((x, y[1:]), {}, "one value for each"),
        ((x, y), {"weights": -w}, "must not be negative"),
        ((x, y), {"quantile": 1}, "quantile must lie"),
        ((frame, pd.Series(y, range(1, 61))), {}, "must have the labels"),
        ((x[:1], y[:1]), {}, "2 columns but 1 row"),
    ]:
        with pytest.raises(ValueError, match=message):
            bl.fit_quantile(*args, **options)


@pytest.mark.parametrize("method", ["interior_point", "affine_scaling", "em", "cvxpy"])
def test_a_large_level_moves_only_the_intercept(method):
    rng = np.random.default_rng(0)
    x, y = np.column_stack([np.ones(41), rng.normal(size=41)]), rng.normal(size=41)
    low, high = (bl.fit_quantile(x, y + level, method=method) for level in (0, 1e9))
    np.testing.assert_allclose(high.params - low.params, [1e9, 0], rtol=0, atol=1e-3)
