"""From a formula or a design matrix to a fitted quantile regression."""

from typing import Any

import numpy as np
import pandas as pd

from bilinear_lib._core import Array, count, messages, noted, refuse
from bilinear_lib._core.checks import check_between, check_choice, check_limit, check_stopping
from bilinear_lib._design import as_matrix, check_rank, make_cells, parse_formula
from bilinear_lib._design.numbers import by_label, finite_array
from bilinear_lib._design.outcome import make_outcome, usable_rows
from bilinear_lib.quantile.problem import check_loss
from bilinear_lib.quantile.regression import SOLVERS, Regression
from bilinear_lib.quantile.results import QuantileResult


def _column(name: str, data: Any, labels: pd.Index | None, n: int) -> Array:
    """One number for each row of ``x``."""
    values = finite_array(data if labels is None else by_label(name, data, labels), name)
    if values.shape != (n,):
        raise ValueError(f"{name} must have one value for each of x's {n} rows")
    return values


def _from_arrays(x: Any, y: Any, weights: Any) -> tuple[pd.DataFrame, Array, Array]:
    frame = as_matrix(x)
    parts = [*(x.values() if isinstance(x, dict) else [x]), y]
    labelled = [part for part in parts if isinstance(part, pd.Series | pd.DataFrame)]
    labels = (y.index if labelled[0] is y else frame.index) if labelled else None
    w = np.ones(len(frame)) if weights is None else _column("weights", weights, labels, len(frame))
    refuse(w < 0, "weights must not be negative; see {first}")
    return frame, _column("y", y, labels, len(frame)), w


@noted
def fit_quantile(
    x: Any,
    y: Any = None,
    *,
    data: Any = None,
    quantile: float = 0.5,
    weights: Any = None,
    method: str = "interior_point",
    tol: float | None = None,
    max_iter: int | None = None,
) -> QuantileResult:
    """Minimise ``sum_i w_i rho(y_i - x_i' beta)``, where ``rho(r) = r (tau - [r < 0])``.

    Parameters
    ----------
    x, y
        A formula and its data frame, as for :func:`~bilinear_lib.glm.fit_glm` but in memory, with
        rows times coefficients up to 100 million. Or a design and a response: ``x`` is then a data
        frame or matrix with independent columns, and no intercept is added. Series and data frames
        are paired by their labels.
    data
        Another name for a formula's data frame.
    weights
        Non-negative multipliers of each row's loss or, with a formula, the name of their column.
    quantile
        The level ``tau``, strictly between 0 and 1.
    method
        ``"interior_point"`` (Mehrotra's predictor-corrector), ``"affine_scaling"`` (Meketon),
        ``"em"`` (asymmetric Laplace likelihood) or ``"cvxpy"`` (the linear programme as written).
    tol, max_iter
        When to stop. ``tol`` bounds the relative duality gap, or for EM the relative fall in the
        loss, which is no proof that EM has arrived. cvxpy uses its own.

    Examples
    --------
    >>> from bilinear_lib.datasets import load_rand_hie
    >>> adults = load_rand_hie().query("year == 1 and age >= 18 and medical > 0")
    >>> fit = fit_quantile("medical ~ age + C(female)", adults, quantile=0.9)
    >>> list(fit.bse.index)
    ['Intercept', 'C(female)[T.1]', 'age']
    >>> fit = fit_quantile([[1, 0], [1, 1], [1, 2], [1, 3], [1, 4]], [1, 3, 50, 7, 9])
    >>> fit.params.round(6).tolist()
    [1.0, 2.0]
    """
    check_choice("method", method, [*SOLVERS, "cvxpy"])
    tau, stopping = check_between("quantile", quantile), check_stopping(tol, max_iter)
    if (y is None) == (data is None) or (y is None and not isinstance(x, str)):
        raise TypeError("fit_quantile takes a formula and a data frame, or a design and a response")
    if isinstance(x, str):
        formula = parse_formula(x)
        outcome, arrays = make_outcome(formula, "gaussian", None, weights, None)
        data = y if data is None else data
        rows, [(_, seen)], n_dropped = usable_rows(data, [outcome], formula.variables, **arrays)
        cells = make_cells(formula, rows)
        size = len(rows) * len(cells.design.names)
        check_limit("the design", size, 100_000_000, "values", "merge levels or fit fewer rows")
        frame, design = pd.DataFrame(cells.dense(), rows.index, cells.design.names), cells.design
        response, w = seen.y, np.ones(len(rows)) if seen.w is None else seen.w
    else:
        frame, response, w = _from_arrays(x, y, weights)
        design, n_dropped = None, int((w == 0).sum())
    matrix, used = finite_array(frame, "x"), w > 0
    if not 0 < matrix.shape[1] <= used.sum():
        raise ValueError(
            f"x has {count(matrix.shape[1], 'column')} but {count(used.sum(), 'row')} with "
            "positive weight; it needs at least one column, and as many rows as columns"
        )

    T = check_rank(matrix[used], frame.columns)
    regression = Regression(matrix[used] @ T, T, response[used], w[used], tau)
    solution = regression.solve(method, *stopping)
    if not solution.converged:
        messages.warn_unconverged(method, len(solution.history) - 1)
    fitted, dual = matrix @ solution.beta, np.zeros(len(frame))
    dual[used] = solution.dual
    return QuantileResult(
        converged=solution.converged,
        n_iter=len(solution.history) - 1,
        params=pd.Series(solution.beta, frame.columns),
        loss=check_loss(response - fitted, tau, w),
        method=method,
        quantile=tau,
        history=np.array(solution.history),
        nobs=int(used.sum()),
        n_dropped=n_dropped,
        _design=design,
        fittedvalues=pd.Series(fitted, frame.index),
        resid=pd.Series(response - fitted, frame.index),
        dual=pd.Series(dual, frame.index),
        _regression=regression,
    )
