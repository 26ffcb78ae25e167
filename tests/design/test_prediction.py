"""A term's state is learnt and reused, or the term is refused: no prediction is silently wrong."""

from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bilinear_lib as bl

pa, pl, duckdb, dd = map(pytest.importorskip, ["pyarrow", "polars", "duckdb", "dask.dataframe"])

pytestmark = pytest.mark.filterwarnings("ignore:Parsing dates in")


@cache
def duckdb_in(zone):
    """DuckDB keeps no time zone with a column, and shows every time in its connection's."""
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    connection.execute(f"SET TimeZone = '{zone}'")
    return connection


N = 60
FITTED_BY = {
    "pandas": lambda data: data,
    "polars": pl.from_pandas,
    "polars_lazy": lambda data: pl.from_pandas(data).lazy(),
    "duckdb": lambda data: duckdb_in("Europe/Paris").from_df(data),
    "dask": lambda data: dd.from_pandas(data, npartitions=2),
}
GIVEN_AS = {
    "pandas": lambda data: data,
    "nullable": lambda data: data.convert_dtypes(),
    "arrow": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda data: data.astype(object),
    "categories": lambda data: data.astype("category"),
    "floats": lambda data: data.astype({"age": float, "flag": float, "big": float}),
    "seconds": lambda data: data.astype({"hour": "datetime64[s]"}),
    "dictionary": lambda data: dict(reversed(data.to_dict("list").items())),
    "polars": pl.from_pandas,
    "duckdb": lambda data: duckdb_in("Asia/Tokyo").from_df(data).df(),
    "arrow table": pa.table,
}
REUSED = [
    "zone * age + flag",
    "C(age > 40) + np.log(x) + I(~flag)",
    "pd.cut(age, 3, labels=['young', 'middle', 'old'])",
    "pd.cut(age, bins=[0, 40, 99], right=False) + pd.qcut(x, 4)",
    "pd.cut(x, np.quantile(x, [0, 0.5, 1]), include_lowest=True)",
    "pd.qcut(x, 3, labels=False)",
    "np.minimum(x, x.quantile(0.75)) + I(age - age.mean())",
    "I(x.clip(upper=x.max() / 2) / np.std(x)) + I(age / len(age))",
    "C(zone.astype('category').cat.codes)",
    "C(t.dt.year) + I(t.dt.year ** 3 / 1e9 * age)",
    "I((t - t.min()).dt.days)",
    "C(pd.to_datetime(day).dt.month)",
    "I(big ** 3 / 1e18) + I(np.power(big, 4) / 1e24)",
    "bs(age, df=4) + cr(x, df=3, constraints='center')",
    "bs(age, knots=[40]) + bs(x, knots=np.quantile(x, [0.5]))",
    "poly(age, 2) + center(np.log(x)):zone + scale(big)",
    "C(zone.str[0]) + I(zone.str.upper() == 'WEST')",
    "I(grade > 'low') + I(age.astype(str) > '40')",
    "np.where(zone.isin(['north', 'south']), x, 0) + I(age.between(30, 50))",
    "np.select([age < 30, age < 50], [x, 2 * x], 0) + C(np.digitize(age, [30, 50]))",
    "I(zone.map({'north': 1, 'south': 2, 'west': 5, 'wide': 3}))",
    "I(x.apply(lambda v: min(v, 0.5)))",
    "hashed(age > 40, 7) + C(zone, Sum)",
    "I(x.apply(np.log)) + I(zone.apply(len)) + pow(age, 2) + C(t.dt.isocalendar().week)",
    "I(hour.astype(str).str[11:13] == '00') + I(zone.map({'west': 1}).astype(str) == '1.0')",
    "I(pd.to_numeric(hour) / 1e16) + I(tenths > 0.2)",
    "C(zone, levels=sorted(set(zone), reverse=True)) + I(age.isin(set([age.min(), 30])))",
    "pd.cut(age, range(0, int(age.max()) + 30, 40)) + C((t + pd.DateOffset(days=2)).dt.year)",
]
REFUSED = [
    "I(x.rank())",
    "I(x.cumsum())",
    "np.maximum.accumulate(x)",
    "I(x.shift(1).fillna(0))",
    "np.sort(x)",
    "I(x - x.groupby(zone).transform('mean'))",
    "C(pd.factorize(zone)[0])",
    "I(x * np.arange(len(x))[::-1])",
    "I(x.where(x > 0.5).ffill().fillna(0))",
    "I(x.map(lambda v: v - x.mean()))",
    "I(np.log(x.rank()).clip(1, 3))",
    "np.interp(x, np.sort(x), age)",
    "np.clip(x, *np.percentile(x, [5, 95]))",
]


@cache
def policies():
    rng = np.random.default_rng(0)
    days = pd.date_range("2023-12-29", periods=6, tz="Europe/Paris")
    columns = {
        "y": rng.gamma(3, size=N),
        "x": rng.random(N),
        "age": rng.integers(20, 70, N),
        "big": rng.integers(1, 9, N) * 10**6,
        "zone": rng.choice(["north", "south", "west", "wide"], N),
        "flag": rng.random(N) < 0.5,
        "grade": pd.Categorical(rng.choice(["low", "high"], N), ["low", "high"], ordered=True),
        "t": days[rng.integers(6, size=N)],
        "day": ["13/01/2024", *rng.choice(["01/02/2024", "02/01/2024"], N - 1).tolist()],
        "hour": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(3, size=N), "h") * 500,
        "tenths": rng.choice(np.float32([0.1, 0.2, 0.3]), N),
    }
    return pd.DataFrame(columns)


@cache
def fit_of(right, engine="pandas"):
    data = policies()
    if engine != "pandas" and "to_datetime" in right:  # an engine's groups come in any order
        right = right.replace("(day)", "(day, format='%d/%m/%Y')")
    native = FITTED_BY[engine](data)
    if engine.startswith("polars"):
        native = native.cast({"grade": pl.String}).cast({"grade": pl.Enum(["low", "high"])})
    return bl.fit_glm(f"y ~ {right}", native)


subsets = st.lists(st.integers(0, N - 1), min_size=1, max_size=8)


@pytest.mark.parametrize("right", REUSED)
@given(subsets, st.sampled_from(list(FITTED_BY)), st.sampled_from(list(GIVEN_AS)))
def test_any_rows_in_any_order_from_any_engine_predict_their_fitted_values(right, rows, by, form):
    found = fit_of(right, by).predict(GIVEN_AS[form](policies().iloc[rows]))
    assert_allclose(found, fit_of(right).fittedvalues.iloc[rows], rtol=1e-7)


@pytest.mark.parametrize("right", REUSED)
def test_every_kind_of_fit_predicts_single_rows_after_saving(right, tmp_path):
    data = policies().eval("z = y * (1 + x)").assign(a=np.arange(N) % 7 + 400, b=500)
    fits = [
        bl.fit_glm(f"y ~ {right}", data),
        bl.fit_quantile(f"y ~ {right}", data),
        bl.fit_qde(f"a + b ~ {right}", data, scores="huber"),
        bl.fit_copula_glm([f"y ~ {right}", "z ~ 1"], data, copula="frank"),
    ]
    for fit in fits:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("bilinear_lib.copula.margins._FEW_ROWS", 0)
            fit.save(tmp_path / "fit.json")
        loaded = bl.load(tmp_path / "fit.json", trust="apply" in right)
        assert_allclose(loaded.predict(data[7:8]), fit.fittedvalues[7:8])


@pytest.mark.parametrize("right", REFUSED)
def test_a_term_that_needs_the_other_rows_is_fitted_but_never_predicted(right):
    fit = fit_of(right)
    assert_allclose(fit_of(right, "polars").fittedvalues, fit.fittedvalues)
    with pytest.raises(ValueError, match=r"depends on the other rows.*compute it as a column"):
        fit.predict(policies())
    with pytest.raises(ValueError, match="compute it as a column"):
        fit_of(right, "duckdb")


def poisson(formula, data, **options):
    return bl.fit_glm(formula, data, family="poisson", **options)


def test_bins_are_learnt():
    data = pd.DataFrame({"age": [20, 30, 70, 80], "y": [9, 9, 1, 1]})
    fit = poisson("y ~ pd.cut(age, 2, labels=['young','old'])", data)
    assert_allclose(fit.predict(data[:2]), [9, 9])
    with pytest.raises(ValueError, match="90 lies beyond the bins"):
        fit.predict({"age": [90]})


def test_a_cap_is_learnt_even_if_it_never_binds():
    data = pd.DataFrame({"x": [1, 2, 3, 3, 9], "y": [1, 2, 4, 4, 4]})
    assert_allclose(poisson("y ~ np.minimum(x, x.quantile(.75))", data).predict(data[4:]), 4)
    fit = poisson("y ~ np.minimum(x, np.sort(x)[-1])", data[:4])
    assert_allclose(fit.predict({"x": [50]}), 4)


def test_the_clock_is_read_once():
    data = pd.DataFrame({"x": [1.0, 2, 3], "y": [1, 2, 4]})
    fit = bl.fit_glm("y ~ 0 + I(x * (pd.Timestamp.now().value % 1009 + 1))", data)
    assert_allclose(fit.predict(data), fit.fittedvalues)


def test_a_response_keeps_what_it_learnt():
    fit = bl.fit_glm("I(y / y.mean()) ~ zone", policies())
    assert_allclose(fit.residuals(data=policies()[:3]), fit.residuals()[:3])


@pytest.mark.parametrize("engine", FITTED_BY)
def test_a_year_begins_at_local_midnight(engine):
    t = pd.to_datetime(["2023-06-01", "2024-01-01", "2024-06-01"]).tz_localize("Europe/Paris")
    data = pd.DataFrame({"t": t, "y": [1, 5, 5]})
    fit = poisson("y ~ C(t.dt.year)", FITTED_BY[engine](data))
    assert_allclose(fit.predict(data), [1, 5, 5])
    with pytest.raises(ValueError, match="time zone"):
        fit.predict({"t": t.tz_localize(None)})


@pytest.mark.parametrize(
    "term",
    [
        "I(s**3)",
        "I(s*s*s)",
        "np.power(s, 3)",
        "I(s.pow(3))",
        "I(s**3 - (s**3).mean())",
        "I(pow(s, 3))",
    ],
)
def test_integers_do_not_overflow(term):
    data = {"s": [10**6, 2 * 10**6, 3 * 10**6], "y": [1, 8, 27]}
    assert_allclose(bl.fit_glm(f"y ~ {term}", data).predict(data), [1, 8, 27])


@pytest.mark.parametrize(
    "term",
    [
        "I(age^2)",
        "np.log(x^2)",
        "I(2^age)",
        "I(x - (age^2).mean())",
        "np.minimum(age, 10^3)",
        "pd.cut(age, [0, 10^3])",
        "I(age.map(lambda v: v^2))",
    ],
)
def test_a_caret_is_not_a_power(term):
    with pytest.raises(ValueError, match=r"write \*\* instead"):
        bl.fit_glm(f"y ~ {term}", policies())


def test_a_caret_between_truth_values_is_exclusive_or():
    ours, plain = (fit_of(f"I(flag {op} (age > 40))") for op in ("^", "!="))
    assert_allclose(ours.params, plain.params)


def test_unlisted_code_does_not_overflow_either():
    data = {"s": [10**6, 2 * 10**6, 3 * 10**6], "y": [1, 8, 27]}
    assert_allclose(bl.fit_glm("y ~ np.polyval([1, 0, 0, 0], s)", data).fittedvalues, [1, 8, 27])


@pytest.mark.parametrize(
    ("term", "new"),
    [
        ("I(zone == 'west')", {"zone": [75]}),
        ("I(age == 40)", {"age": ["40"]}),
        ("np.where(flag, 1, 0)", {"flag": ["False"]}),
        ("I(hour.dt.month)", {"hour": ["01/03/2024"]}),
    ],
)
def test_a_column_of_another_kind_is_refused(term, new):
    with pytest.raises(ValueError, match=r"in the fit, not .*; convert it"):
        bl.fit_glm(f"y ~ {term}", policies().assign(age=np.arange(N))).predict(new)


def test_single_precision_rows_fall_into_the_bins_of_their_digits():
    fit = poisson("y ~ pd.cut(f, [0, 0.2, 1])", {"f": [0.1, 0.2, 0.3], "y": [1, 1, 5]})
    assert_allclose(fit.predict({"f": np.float32([0.1, 0.2, 0.3])}), [1, 1, 5])


def test_a_table_by_level_is_learnt():
    fit = fit_of("I(zone.map(x.groupby(zone).mean()))")
    assert_allclose(fit.predict(policies()[:2]), fit.fittedvalues[:2])


def test_a_new_column_does_not_hide_a_transform():
    fit = fit_of("C(zone, Sum)")
    assert_allclose(fit.predict(policies().assign(Sum=1)), fit.fittedvalues)


def test_truth_values_stored_as_objects():
    fit = poisson("y ~ I(~t)", pd.DataFrame({"t": [True, False], "y": [1, 3]}, dtype=object))
    assert_allclose(fit.predict({"t": [True, False]}), [1, 3])
    assert_allclose(fit.predict({"t": [0, 1]}), [3, 1])
    with pytest.raises(ValueError, match="true or false, and not 2"):
        fit.predict({"t": [2]})


@pytest.mark.parametrize("term", ["C(d)", "np.log(d)", "d", "C(d * 2)"])
def test_decimals_are_numbers(term):
    columns = {"d": [Decimal("0.10"), Decimal("0.30")], "y": [1, 3]}
    frames = pd.DataFrame(columns), pl.DataFrame(columns), pd.DataFrame(columns).astype(float)
    for old in frames:
        for new in frames:
            assert_allclose(poisson(f"y ~ {term}", old).predict(new), [1, 3])


@pytest.mark.skipif(not hasattr(pl, "Extension"), reason="this Polars cannot hold intervals")
@pytest.mark.parametrize("right", [True, False])
@pytest.mark.parametrize("engine", ["polars", "polars_lazy", "dask"])
def test_intervals_are_levels_in_an_engine(engine, right):
    data = pd.DataFrame({"band": pd.cut([3, 30, 40, 4], [0, 5, 50], right), "y": [1, 4, 6, 3]})
    fit, plain = poisson("y ~ band", FITTED_BY[engine](data)), poisson("y ~ band", data)
    assert_allclose(fit.predict(data), [2, 5, 5, 2])
    assert_allclose(plain.predict(pl.from_pandas(data)), [2, 5, 5, 2])
    assert list(fit.params.index) == list(plain.params.index)


@pytest.mark.parametrize("right", ["0 + C(a, Treatment('q'))", "0 + C(a, Treatment('q')) * b"])
def test_the_base_level_needs_no_intercept(right):
    data = {"a": list("ppqq"), "b": list("uvuv"), "y": [1, 1, 4, 4]}
    relativities = poisson(f"y ~ {right}", data).relativities()["relativity"]
    assert_allclose(relativities.iloc[[0, -1]], [0.25, 1])


def test_a_hashed_column_is_a_factor():
    data = {"a": list("pqr"), "y": [1, 9, 2]}
    assert_allclose(poisson("y ~ hashed(a, 1000)", data).predict(data), [1, 9, 2])


def test_weights_are_paired_with_rows_by_label():
    data = policies()
    ours, plain = (bl.fit_glm("y ~ x", data, weights=w) for w in (data.age[::-1], "age"))
    assert_allclose(ours.params, plain.params)


def test_a_column_may_have_the_name_of_a_transform_or_of_the_intercept():
    data = policies().rename(columns={"x": "scale", "age": "Intercept"})
    fit = bl.fit_glm("y ~ I(scale - scale.mean()) + Intercept", data)
    assert fit.params.index.is_unique
    assert_allclose(fit.predict(data[:2]), fit_of("x + age").fittedvalues[:2])
