"""A fitted quantile regression."""

from dataclasses import field
from typing import Any

import pandas as pd

from bilinear_lib._core import UNSAVED, Array, Fit, WaldInference, count, stored
from bilinear_lib._core.bootstrap import Refittable
from bilinear_lib._design import Design, as_matrix, finite_array, require_columns
from bilinear_lib.display import Axes, Table
from bilinear_lib.quantile import plots
from bilinear_lib.quantile.problem import laplace_likelihood
from bilinear_lib.quantile.regression import Regression


class QuantileResult(WaldInference, Fit, Refittable):
    """The result of :func:`fit_quantile`.

    Attributes
    ----------
    params, fittedvalues, resid
        The coefficients, and the fitted quantile and residual of each row.
    loss
        The weighted check loss. At the median it is half the sum of absolute residuals.
    dual
        The dual solution ``s``, with ``X' s = 0`` and ``(tau - 1) w <= s <= tau w``.
        ``y' s`` is a lower bound on the loss. EM's meets the bounds only in the limit.
    nobs, n_dropped
        The rows that were fitted, and those left out for a missing value or a weight of zero.
    history, n_iter, converged
        The loss along the way, the number of iterations, and whether they reached ``tol``.
    """

    params: pd.Series
    loss: float
    method: str
    quantile: float
    history: Array
    nobs: int
    n_dropped: int
    _design: Design | None
    fittedvalues: pd.Series = field(metadata=UNSAVED)
    resid: pd.Series = field(metadata=UNSAVED)
    dual: pd.Series = field(metadata=UNSAVED)
    _regression: Regression = field(metadata=UNSAVED)

    _shown = ("method", "quantile", "loss", "converged")

    @property
    def _terms(self) -> list[str]:
        return self._design.terms if self._design else list(map(str, self.params.index))

    @stored
    def llf(self) -> float:
        """The asymmetric Laplace log-likelihood, at its best scale."""
        return laplace_likelihood(self.loss, self.quantile, self._regression.weights)

    @stored
    def _covariance(self) -> Array:
        return self._regression.sandwich(self.params.to_numpy())

    def cov_params(self) -> pd.DataFrame:
        """The sandwich covariance of Hendricks and Koenker (1992), as quantreg's ``se="nid"``.

        It lets the spread of the response differ from row to row, and is computed on first use.
        It needs a continuous response. It is NaN for a coefficient that does not move with the
        quantile, as when a level has few rows or the responses are tied. With few rows beyond the
        quantile, compare it with :meth:`bootstrap`.
        """
        return pd.DataFrame(self._covariance, self.params.index, self.params.index, copy=True)

    def _refitter(self) -> tuple[Any, Array, float]:
        regression = self._regression

        def refit(weights: Array) -> tuple[Array, bool]:
            found = regression._replace(weights=weights).solve("interior_point")
            return found.beta, found.converged

        return refit, regression.weights, 1.0

    def predict(self, x: Any = None) -> pd.Series:
        """The fitted quantile at new rows, or at the fit's own. Columns are matched by name."""
        if x is None:
            return self.fittedvalues
        if self._design:
            matrix, index = self._design.dense(x)
            return pd.Series(matrix @ self.params.to_numpy(), index)
        frame, names = as_matrix(x), self.params.index
        labelled = isinstance(x, pd.DataFrame) or not isinstance(frame.columns, pd.RangeIndex)
        by_position = isinstance(names, pd.RangeIndex) and not names.isin(frame.columns).all()
        if labelled and not by_position and not names.equals(frame.columns):
            frame = frame[require_columns(names, frame.columns)]
        if frame.shape[1] != len(names):
            raise ValueError(f"x must have {count(len(names), 'column')}")
        return pd.Series(finite_array(frame, "x") @ self.params.to_numpy(), frame.index)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw each response against its fitted quantile."""
        return plots.responses(self.fittedvalues, self.resid, self.quantile, ax)

    def summary(self, alpha: float = 0.05) -> Table:
        """The coefficients, with their sandwich standard errors, tests and intervals."""
        title = f"Regression of quantile {self.quantile:g}, by method {self.method!r}"
        lines = [f"{count(self.nobs, 'row')}; check loss {self.loss:.6g}."]
        if self.bse.isna().any():
            lines.append("A dash: too few rows, or too many ties, for a density at this quantile.")
        return self._coefficients(title, lines, alpha)
