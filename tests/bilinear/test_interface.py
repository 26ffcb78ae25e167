import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bilinear_lib as bl


@pytest.fixture
def barley():
    return bl.datasets.load_barley()


@pytest.mark.parametrize("method", ["auto", "affine_scaling", "interior_point", "em", "newton"])
def test_one_iteration_warns(barley, method):
    with pytest.warns(bl.ConvergenceWarning, match="1 iteration;") as caught:
        fit = bl.fit_bilinear(barley, method=method, max_iter=1)
    assert (fit.converged, fit.n_iter, caught[0].filename) == (False, 1, __file__)


def test_missing_cells_are_counted_named_and_filled(barley):
    holed = barley.copy()
    holed.loc[3, [1976, 1980]] = np.nan
    before = holed.copy()
    with pytest.warns(bl.DataWarning, match="2 missing cells, the first at genotype 3, year 1976"):
        fit = bl.fit_bilinear(holed)
    assert (fit.nobs, fit.n_missing) == (133, 2)
    pd.testing.assert_frame_equal(holed, before)
    pd.testing.assert_frame_equal(
        fit.predict(), bl.fit_bilinear(barley, weights=holed.notna()).predict()
    )
    with pytest.raises(ValueError, match=r"genotype 3, year 1976 is missing.*'newton'"):
        bl.fit_bilinear(holed, method="svd")


def test_a_row_with_one_cell_is_left_out(barley):
    weights = np.ones(barley.shape)
    weights[0, 1:] = 0
    with pytest.warns(bl.DataWarning, match="fewer cells than parameters, the first at genotype 1"):
        fit = bl.fit_bilinear(barley, weights=weights)
    assert fit.fittedvalues.loc[1].isna().all()
    assert fit.sae == pytest.approx(bl.fit_bilinear(barley.iloc[1:]).sae)


def test_weights_are_matched_by_label(barley):
    weights = barley / 80
    fits = [
        bl.fit_bilinear(barley, weights=w) for w in (weights.iloc[::-1, ::-1], weights.to_numpy())
    ]
    assert fits[0].loss == fits[1].loss != bl.fit_bilinear(barley).loss


def test_a_fit_does_not_follow_later_changes_to_the_data(barley):
    values = barley.to_numpy().copy()
    fit = bl.fit_bilinear(values)
    sae = fit.sae
    values[:] = 0
    assert fit.sae == sae


def test_bad_input_names_its_cause(barley):
    blocks = np.kron(np.eye(2), np.ones((5, 5)))
    for table, options, message in [
        (barley.iloc[:1], {}, "at least 2 rows"),
        (barley.iloc[:, :1], {}, "15 by 1"),
        (barley.iloc[:0], {}, "0 by 9"),
        (barley.iloc[[0, 1, 1]], {}, "row label 2 twice"),
        (barley.replace(81.0, np.inf), {}, "infinite value.*genotype 1, year 1974"),
        (barley.assign(site="north"), {}, "'north' at genotype 1, year site"),
        ([1, 2, 3], {}, "two-dimensional"),
        (barley, {"rank": 9}, "rank 9 needs"),
        (barley, {"rank": 1.5}, "rank must be an integer"),
        (barley, {"method": "lad"}, "method must be one of"),
        (barley, {"method": "svd", "quantile": 0.9}, "fits the mean"),
        (barley, {"method": "svd", "weights": barley}, "unequal weights"),
        (barley, {"quantile": 50}, "quantile must lie"),
        (barley, {"start": "medians"}, "needs rank=1"),
        (barley, {"weights": -barley}, "weights is negative"),
        (barley, {"weights": barley.iloc[1:]}, "weights has no row 1"),
        (barley, {"weights": np.ones((9, 15))}, "weights has shape"),
        (blocks, {"weights": blocks}, "separate blocks"),
        (np.broadcast_to(1.0, (10**5, 10**5)), {}, "rank 1 is limited to 10,000,000 cells"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            bl.fit_bilinear(table, **options)


def test_plots_draw_the_fit(barley):
    fit = bl.fit_bilinear(barley.rename(index=lambda g: f"$\\g{g}$"), method="svd", rank=2)
    figure = fit.plot()
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), fit.a)
    ax = fit.biplot()
    rows, columns = (line.get_xydata() for line in ax.lines)
    np.testing.assert_allclose(rows @ columns.T, fit.c @ fit.d.T)
    heat = fit.plot_residuals()
    np.testing.assert_allclose(heat.collections[0].get_array(), fit.resid)
    for drawn in (figure, ax.figure, heat.figure):
        drawn.canvas.draw()  # fails if a label is read as mathematics
    plt.close("all")
    assert "135 cells fitted" in str(fit.summary())
