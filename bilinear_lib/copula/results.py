"""A fitted copula regression: estimates, standard errors, comparison and simulation."""

from collections.abc import Sequence
from dataclasses import field
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bilinear_lib._core import UNSAVED, Array, Fit, Seed, WaldInference, stored
from bilinear_lib._core.checks import check_choice, check_integer
from bilinear_lib._core.labels import count, distinct_labels, refuse
from bilinear_lib._design import Outcome, as_pandas
from bilinear_lib.copula import plots
from bilinear_lib.copula.base import Copula, check_size
from bilinear_lib.copula.margins import COPULAS, JointEstimate, estimate_jointly
from bilinear_lib.copula.simulation import draw
from bilinear_lib.display import Axes, Table
from bilinear_lib.glm import GLMResult


class CopulaGLMResult(WaldInference, Fit):
    """What :func:`fit_copula_glm` returns.

    Attributes
    ----------
    copula : Copula
        The fitted copula, with its rank correlations and tail dependence.
    margins : tuple of GLMResult
        The GLMs, in the order of the formulas, with this fit's coefficients, dispersions
        (``scale``) and standard errors.
    responses : list of str
        Their names.
    method : str
        How the model was fitted.
    nobs, n_dropped : int
        The rows used and the rows left out, which are the same for all margins.
    boundary : bool
        Whether ``theta`` is at an end of its range. It then has no standard error, and the joint
        methods stop at their starting point.
    converged : bool
        False if any stage stopped early, or if one step was not enough.
    n_iter : int
        The joint Newton steps; for the two-stage methods, the iterations of the second stage.
    remaining_step : float
        How far one more joint Newton step would move any parameter, in standard errors. It is NaN
        if no joint step was taken.
    """

    copula: Copula
    margins: tuple[GLMResult, ...]
    responses: list[str]
    method: str
    nobs: int
    n_dropped: int
    boundary: bool
    remaining_step: float
    _name: str
    _n_groups: int | None
    _outcomes: list[Outcome]
    _terms: list[str]
    _estimate: JointEstimate = field(metadata=UNSAVED)

    _shown = ("responses", "copula", "method", "nobs", "converged")

    @property
    def theta(self) -> Any:
        """The copula's parameter: a number, or for ``"normal_full"`` a labelled matrix."""
        theta = self.copula.theta
        if np.ndim(theta):
            return pd.DataFrame(theta, self.responses, self.responses, copy=True)
        return theta

    @property
    def params(self) -> pd.Series:
        """Each margin's coefficients and ``dispersion``, and then ``("copula", "theta")``.

        Where a name of yours is one of those, ours gains an underscore.
        """
        parts = {}
        for name, margin in zip(self.responses, self.margins, strict=True):
            labels = distinct_labels([*margin.params.index, "dispersion"])
            parts[name] = pd.Series([*margin.params, margin.scale], labels)
        labels = ["theta"] * len(self.copula._vector)
        if np.ndim(self.copula.theta):
            labels = [f"theta[{a}, {b}]" for a, b in combinations(self.responses, 2)]
        if labels:
            parts[distinct_labels([*parts, "copula"])[-1]] = pd.Series(self.copula._vector, labels)
        return pd.concat(parts, names=["part", "term"])

    @stored
    def _covariance(self) -> Array:
        return self._estimate.covariance

    def cov_params(self) -> pd.DataFrame:
        r"""The sandwich covariance :math:`A^{-1} B A^{-\top}` of all the parameters.

        :math:`B` is the covariance of the method's estimating equations, and :math:`A` is minus
        their derivative. For the two-stage methods this is Godambe's formula, which allows for the
        margins having been estimated. It is computed on first use.
        """
        cov, params = self._covariance.copy(), self.params
        unknown = np.isnan(params.to_numpy())
        unknown[len(unknown) - len(self.copula._vector) :] = self.boundary
        cov[unknown] = cov[:, unknown] = np.nan
        return pd.DataFrame(cov, params.index, params.index)

    @stored
    def llf(self) -> float:
        """The joint log-likelihood. ``aic`` and ``bic`` count dispersions and the copula too."""
        return self._estimate.model.value

    def _frame(self, columns: Any, index: pd.Index | None = None) -> pd.DataFrame:
        """One column for each response, labelled by default like the fit's rows."""
        index = self._estimate.stages.margins[0].fit.source if index is None else index
        return pd.DataFrame(dict(zip(self.responses, map(np.asarray, columns), strict=True)), index)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted mean of each response in each row used."""
        return self.predict()

    @property
    def resid(self) -> pd.DataFrame:
        """The responses less their fitted means."""
        return self._frame(margin.resid for margin in self.margins)

    @property
    def resid_quantile(self) -> pd.DataFrame:
        r"""The normal scores :math:`\Phi^{-1}(F(y))`, standard normal if the margins are right."""
        return self._frame(special.ndtri_exp(-np.exp(self._estimate.model.v)))

    def predict(self, data: Any = None) -> pd.DataFrame:
        """The mean of each response for new rows. For intervals, use a margin's ``predict``."""
        means = [margin.predict(data) for margin in self.margins]
        return self._frame(means, means[0].index)

    def simulate(self, data: Any = None, *, repeats: int = 1, rng: Seed = None) -> pd.DataFrame:
        """Draw all the responses jointly, treating the estimates as the truth.

        Parameters
        ----------
        data
            New policies, with the variables, weights and exposure that the fit used. By default,
            the fit's own rows.
        repeats
            How many independent copies of all the rows to draw.
        rng
            A seed or a generator.

        Returns
        -------
        pandas.DataFrame
            One column for each response. The copies follow one another, each with the rows' labels.
        """
        means = self.predict(data)
        check_size(check_integer("repeats", repeats) * means.size)
        if means.empty:
            raise ValueError("the data have no rows")
        row, margins = np.tile(np.arange(len(means)), repeats), []
        for j, (outcome, margin) in enumerate(zip(self._outcomes, self.margins, strict=True)):
            mu, w = means.iloc[:, j].to_numpy(), self._weights(j, data)
            refuse(
                ~outcome.family.admits(mu) | (w == 0),
                f"{margin.formula!r} gives no {margin.family} distribution to {{n}}: the weight "
                f"or exposure is zero, or the {margin.link} link gives an impossible mean",
            )
            margins.append((outcome.family, mu[row], margin.scale / (w[row] if np.ndim(w) else w)))
        return self._frame(draw(self.copula, margins, rng), means.index[row])

    def _weights(self, j: int, data: Any) -> Any:
        """The prior weights of one margin, in new rows or in the fit's own."""
        column = self._outcomes[j].weights
        if column is None or data is None:
            return 1.0 if column is None else self._estimate.model.responses[j].weights
        rows = as_pandas(data, lambda names: {column.name} & set(names))
        return self._outcomes[j].multiplier("weights", rows)

    def compare_copulas(self, copulas: Sequence[str] | None = None) -> pd.DataFrame:
        """Refit with other copulas by the same method, and rank the fits by AIC.

        By default every family is tried. The result has one row for each, best first, with
        ``theta``, Kendall's ``tau``, ``llf``, ``aic``, its excess ``delta_aic`` over the best, and
        the flags ``boundary`` and ``converged``. A correlation matrix leaves the first two NaN.
        """
        if copulas is None:
            copulas = [c for c in COPULAS if c != "normal_full" or len(self.margins) > 2]
        rows = {}
        for name in [copulas] if isinstance(copulas, str) else copulas:
            fit = estimate_jointly(self._estimate.stages, check_choice("copula", name, COPULAS))
            copula, llf = fit.model.copula, fit.model.value
            theta, tau = (np.nan if np.ndim(x) else x for x in (copula.theta, copula.kendall_tau()))
            rows[name] = [theta, tau, llf, 2 * (fit.model.size - llf), fit.boundary, fit.converged]
        if not rows:
            raise ValueError("copulas must name at least one family")
        columns = ["theta", "tau", "llf", "aic", "boundary", "converged"]
        ranking = pd.DataFrame.from_dict(rows, "index", columns=columns)
        ranking = ranking.sort_values("aic", kind="stable")
        ranking.insert(4, "delta_aic", ranking["aic"] - ranking["aic"].min())
        return ranking.rename_axis("copula")

    def plot(
        self, kind: str = "dependence", *, pair: Sequence[str] | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw a diagnostic plot.

        Parameters
        ----------
        kind
            ``"dependence"``: two responses' normal scores, under the fitted copula's contours.
            ``"tails"``: the chance that one is extreme when the other is, in the ranks of those
            scores and in the copula. ``"margins"``: a normal quantile plot of every margin.
        pair
            The names of the two responses; by default the first two.
        ax
            The axes to draw on.
        """
        check_choice("kind", kind, ["dependence", "tails", "margins"])
        if kind == "margins":
            return plots.margins(self.resid_quantile, ax)
        pair = self.responses[:2] if pair is None else pair
        names = [check_choice("pair", name, self.responses) for name in pair]
        if len(names) != 2 or names[0] == names[1]:
            raise ValueError(f"pair must name two different responses; got {pair!r}")
        theta = self.theta.loc[*names] if np.ndim(self.theta) else self.theta
        plot = plots.dependence if kind == "dependence" else plots.tails
        return plot(self.resid_quantile[names], type(self.copula)(theta), ax)

    def summary(self, alpha: float = 0.05) -> Table:
        """The parameters with their standard errors and intervals, and the fit's statistics."""
        groups = f" in {count(self._n_groups, 'group')}" if self._n_groups else ""
        dropped = f"; {count(self.n_dropped, 'row')} left out" if self.n_dropped else ""
        margins = zip(self.responses, self.margins, strict=True)
        lines = [f"{name}: family {m.family}, link {m.link}." for name, m in margins]
        lines.append(f"{count(self.nobs, 'row')}{groups}{dropped}.")
        lines.append(f"Log-likelihood {self.llf:,.1f}; AIC {self.aic:,.1f}.")
        return self._coefficients(f"Copula {self._name}, method {self.method}", lines, alpha, False)
