import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bilinear_lib as bl
from bilinear_lib import DataWarning
from bilinear_lib.glm import engines

pl, duckdb, dd = map(pytest.importorskip, ["polars", "duckdb", "dask.dataframe"])

LAZY = {
    "polars_lazy": lambda data: pl.from_pandas(data).lazy(),
    "duckdb": lambda data: duckdb.from_df(data),
    "dask": lambda data: dd.from_pandas(data, npartitions=3),
}
ENGINES = {"polars": pl.from_pandas, **LAZY}
GAMMA = {"family": "gamma", "link": "log"}


def fit_and_warnings(formula, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = bl.fit_glm(formula, data, **options)
    return fit, [str(w.message) for w in caught if w.category is DataWarning]


def assert_same_as_pandas(formula, data, native, **options):
    (ours, said), (theirs, expected) = (
        fit_and_warnings(formula, d, **options) for d in (native, data)
    )
    assert said == expected
    pd.testing.assert_series_equal(ours.params, theirs.params, rtol=1e-8)
    for name in ["bse", "deviance", "llf", "pearson_chi2", "ml_dispersion", "nobs", "n_dropped"]:
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-8, err_msg=name)
    assert ours.cells.rows.tolist() == theirs.cells.rows.tolist()


@pytest.fixture(scope="module")
def gappy(policies):
    """The policies with missing values in every column, and some weights of zero."""
    rng = np.random.default_rng(1)
    data = policies.astype({"zone": "Int64"}).assign(flag=pd.array(policies.x > 0.5, "boolean"))
    data.loc[::50, "w"] = 0
    return data.mask(rng.random(data.shape) < 0.01)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("gaussian ~ make * C(zone) + flag", {"weights": "w"}),
        ("gamma ~ make + bs(age, df=4)", {"weights": "w", **GAMMA}),
        ("gamma ~ 1", {"exposure": "years", **GAMMA}),
        ("inverse_gaussian ~ center(age)", {"family": "inverse_gaussian"}),
        ("poisson ~ make + I(age > 2)", {"family": "poisson", "exposure": "years"}),
        ("binomial ~ make", {"family": "binomial"}),
        ("successes + failures ~ C(zone)", {"family": "binomial", "weights": "w"}),
    ],
)
def test_results_and_warnings_equal_those_from_pandas(gappy, engine, formula, options):
    assert_same_as_pandas(formula, gappy, ENGINES[engine](gappy), **options)


def test_nan_is_missing_as_null_is():
    columns = {"y": [1, np.nan, None, 2, 4, 3, 5, 1], "x": [0, 1, 1, np.nan, None, 1, 2, 1]}
    frame = pl.DataFrame(columns, schema={"y": pl.Float64, "x": pl.Float32})
    for native in (frame, duckdb.from_arrow(frame.to_arrow())):
        assert_same_as_pandas("y ~ x", pd.DataFrame(columns), native, **GAMMA)


def test_ordered_levels_keep_their_order(policies):
    order = ["van", "bus", "estate", "saloon"]
    data = policies.assign(make=pd.Categorical(policies.make, order))
    enum = pl.from_pandas(policies).cast({"make": pl.Enum(order)})
    for native in (enum, LAZY["duckdb"](data), LAZY["dask"](data)):
        assert_same_as_pandas("gamma ~ make", data, native, **GAMMA)


@pytest.mark.parametrize("engine", ENGINES)
def test_large_values_and_awkward_names(policies, engine):
    data = pd.DataFrame(
        {"n": policies.gaussian + 1e7, "status": policies.make, "a b": policies.age}
    )
    fit = bl.fit_glm("n ~ status + `a b`", ENGINES[engine](data))
    assert_allclose(fit.bse, bl.fit_glm("gaussian ~ make + age", policies).bse, 1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_bad_rows_are_named(engine):
    data = ENGINES[engine](
        pd.DataFrame({"y": [0, -1, 2.0], "z": [1, np.inf, 2], "text": list("123")})
    )
    with pytest.raises(ValueError, match="'y' is zero or negative in 2 rows"):
        bl.fit_glm("y ~ 1", data, **GAMMA)
    with pytest.raises(ValueError, match="'z' is infinite or undefined in 1 row"):
        bl.fit_glm("z ~ 1", data)
    with pytest.raises(TypeError, match="'text' must hold numbers"):
        bl.fit_glm("text ~ 1", data)


@pytest.mark.parametrize("engine", LAZY)
def test_what_needs_the_rows_says_so(policies, engine):
    data = LAZY[engine](policies)
    fit, plain = (bl.fit_glm("gamma ~ make", d, weights="w", **GAMMA) for d in (data, policies))
    with pytest.raises(ValueError, match="needs the rows"):
        fit.residuals()
    with pytest.raises(TypeError, match="collect the rows first"):
        fit.predict(data)
    with pytest.raises(TypeError, match="names of its columns"):
        bl.fit_glm("gamma ~ make", data, weights=policies.w)
    with pytest.raises(ValueError, match=r"compute np.log\(gamma\) as a column"):
        bl.fit_glm("np.log(gamma) ~ make", data)
    fit = pickle.loads(pickle.dumps(fit))
    assert_allclose(fit.residuals(data=policies), plain.resid_deviance)
    assert_allclose(fit.llf, plain.llf)


def test_a_polars_frame_still_has_its_rows(gappy):
    frame = pl.from_pandas(gappy)
    with pytest.warns(DataWarning):
        fit, plain = (
            bl.fit_glm("gamma ~ make + C(zone) + flag", d, **GAMMA) for d in (frame, gappy)
        )
    pd.testing.assert_series_equal(fit.resid, plain.resid, check_index_type=False)
    assert_allclose(fit.predict(frame.drop_nulls()), plain.predict(gappy.dropna()))
    assert_same_as_pandas("np.log(gamma) ~ make", gappy, frame, weights=np.arange(len(gappy)))


@pytest.mark.parametrize("engine", ENGINES)
def test_too_many_groups_are_refused(policies, engine, monkeypatch):
    monkeypatch.setattr(engines, "MAX_GROUPS", 100)
    with pytest.raises(ValueError, match="more than 100 groups"):
        bl.fit_glm("gamma ~ x", ENGINES[engine](policies))


def test_a_cluster_of_two_workers_does_the_grouping(gappy, tmp_path):
    distributed = pytest.importorskip("distributed")
    dd.from_pandas(gappy, npartitions=4).to_parquet(tmp_path / "rows")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        options = {"family": "poisson", "exposure": "years"}
        native = dd.read_parquet(tmp_path / "rows")
        assert_same_as_pandas("poisson ~ make + C(zone)", gappy, native, **options)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(done) == 2
    assert min(done.values()) > 0


def test_the_examples_of_the_reference_page_run(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "chapters" / "large_data.md").read_text()
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, names)
    for engine in ("polars", "dask"):
        assert_allclose(names[f"{engine}_fit"].params, names["fit"].params)
    assert_allclose(names["residuals"], names["fit"].residuals(data=names["policies"])[:1000])
