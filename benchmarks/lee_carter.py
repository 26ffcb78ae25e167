"""Lee-Carter fits beside quantreg, gnm and pystmomo, and their growth with the table."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import bilinear_lib as bl
from benchmarks.harness import (
    Capacity,
    Growth,
    Missing,
    Race,
    Record,
    best_of,
    installed,
    installed_in_r,
    run_r,
    usage,
)
from bilinear_lib._families import Poisson

DENSE, SPARSE = "quantreg, alternating rq.fit.fnb", "quantreg, alternating rq.fit.sfn"


def _in_r(route: str, *tables: pd.DataFrame) -> dict[str, float]:
    with TemporaryDirectory() as folder:
        paths = [Path(folder, f"{n}.csv") for n in range(len(tables))]
        for path, table in zip(paths, tables, strict=True):
            table.to_csv(path, header=False, index=False)
        result: dict[str, float] = run_r("lee_carter.R", route, *paths)
    return result


def _race(
    job: str,
    peer: str,
    fit: Callable[[], float],
    theirs: dict[str, float],
    target: float,
    slack: float,
) -> Race:
    seconds, loss = best_of(fit, repeats=10)
    ratio = loss / theirs["loss"]
    agrees = bool(0.99 <= ratio <= 1 + slack)
    return Race(job, peer, seconds, theirs["seconds"], target, f"loss ratio {ratio:.5f}", agrees)


def _loss(rates: pd.DataFrame, method: str, exposure: pd.DataFrame | None = None) -> float:
    return float(bl.fit_lee_carter(rates, method=method, exposure=exposure).loss)


def _median_races(rates: pd.DataFrame) -> Iterator[Record]:
    job = "Median Lee-Carter, US males, 101 x 90"
    if not installed_in_r("quantreg"):
        yield Missing(job, "quantreg", "apt install r-cran-quantreg")
        return
    dense, auto = _in_r("dense", rates), partial(_loss, rates, "auto")
    yield _race(f"{job}, auto", DENSE, auto, dense, 50, 0)
    yield _race(f"{job}, auto", SPARSE, auto, _in_r("sparse", rates), 3, 0)
    for method in ("interior_point", "em", "affine_scaling"):
        yield _race(f"{job}, {method}", DENSE, partial(_loss, rates, method), dense, 10, 1e-3)


def _mean_races(rates: pd.DataFrame) -> Iterator[Record]:
    deaths, exposure = bl.datasets.load_danish_males()
    job, danish = "Poisson Lee-Carter, Danish males, 100 x 39", deaths / exposure
    poisson = partial(_loss, danish, "poisson", exposure)
    if installed_in_r("gnm"):
        theirs = _in_r("mean", rates)
        for method in ("svd", "newton"):
            name = f"Mean Lee-Carter, US males, 101 x 90, {method}"
            yield _race(name, "gnm", partial(_loss, rates, method), theirs, 100, 1e-6)
        yield _race(job, "gnm", poisson, _in_r("poisson", danish, exposure), 100, 1e-6)
    else:
        yield Missing("Mean and Poisson Lee-Carter", "gnm", "apt install r-cran-gnm")
    if not installed("pystmomo"):
        yield Missing(job, "pystmomo", "pip install pystmomo")
        return
    import pystmomo

    arrays = [np.asarray(x) for x in (deaths.astype(float), exposure, *deaths.axes)]
    every_cell = np.ones(deaths.shape)  # by default it drops the corners
    seconds, fit = best_of(lambda: pystmomo.lc().fit(*arrays, wxt=every_cell))
    loss = np.sum(arrays[1] * Poisson().deviance(danish.to_numpy(), fit.fitted_rates))
    yield _race(job, "pystmomo", poisson, {"seconds": seconds, "loss": loss}, 1, 1e-6)


def simulated_fit(side: int, method: str) -> Callable[[], object]:
    """A fit to a simulated square table of Poisson deaths."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, side)
    log_rates = (6 * grid - 7)[:, None] + np.outer(1.2 - grid, 0.5 - grid)
    exposure = np.full((side, side), 1e5)
    rates = rng.poisson(exposure * np.exp(log_rates)) / exposure
    given = exposure if method == "poisson" else None
    bl.fit_lee_carter(rates[:20, :20])
    return partial(bl.fit_lee_carter, rates, method=method, exposure=given)


def run() -> Iterator[Record]:
    rates = bl.datasets.load_us_mortality().loc[:100]
    yield from _median_races(rates)
    yield from _mean_races(rates)
    for method in ("auto", "interior_point", "em", "affine_scaling", "svd", "poisson"):
        usual, larger = (usage(simulated_fit, side, method) for side in (100, 316))
        yield Growth(f"Lee-Carter, {method}, from 100 x 100", usual, larger)
    yield Capacity("Lee-Carter, auto, 1,000 x 1,000", usage(simulated_fit, 1000, "auto"), 1024)
