"""Fitted logistic models: by quadratic distance, with its diagnostics, and by likelihood."""

from dataclasses import field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from bilinear_lib._core import UNSAVED, Array, Fit, Seed, count, distinct_labels, stored
from bilinear_lib._core.checks import check_between, check_choice, check_integer, check_limit
from bilinear_lib._core.inference import ChiSquareTest, WaldInference, normal_quantile
from bilinear_lib._core.messages import ConvergenceWarning, noted, warn
from bilinear_lib._design import Design
from bilinear_lib.display import Axes, Table, plot_fitted, table
from bilinear_lib.logistic import lms, plots
from bilinear_lib.logistic.estimate import Minimum, covariance, projection, score_weights
from bilinear_lib.logistic.groups import Groups, shaped, warn_if_sparse
from bilinear_lib.logistic.logits import frequencies, probabilities, with_baseline
from bilinear_lib.logistic.problem import N_SUBSETS, Problem, check_params
from bilinear_lib.logistic.scores import robust_scale, sign


class LogisticResult(WaldInference, Fit):
    """A fitted logistic model for grouped counts."""

    #: The classes, with the baseline last.
    classes: pd.Index
    #: The number of groups.
    nobs: int
    #: The number of rows left out for missing values or for having no trials.
    n_dropped: int
    _n_trials: int
    _design: Design
    _beta: Array  # logit by logit
    _groups: Groups = field(metadata=UNSAVED)

    @property
    def _terms(self) -> list[str]:
        return self._design.terms * (len(self.classes) - 1)

    def _by_logit(self, values: Array, index: Any) -> Any:
        values = values.reshape(len(index), len(self.classes) - 1)
        if values.shape[1] == 1:
            return pd.Series(values[:, 0], index, name=self.classes[0], copy=True)
        return pd.DataFrame(values, index, self.classes[:-1], copy=True)

    def _logits(self, design: Array) -> Array:
        return design @ self._beta.reshape(len(self.classes) - 1, -1).T

    def _by_class(self, P: Array, index: pd.Index) -> Any:
        binary = len(self.classes) == 2
        return self._by_logit(P[:, 0], index) if binary else pd.DataFrame(P, index, self.classes)

    def _rows(self, data: Any) -> tuple[Array, pd.Index]:
        if data is None:
            return self._groups.design, self._groups.index
        return self._design.dense(data)

    @property
    def _labels(self) -> pd.Index:
        if len(self.classes) == 2:
            return pd.Index(self._design.names)
        return pd.MultiIndex.from_product([list(self.classes[:-1]), self._design.names])

    @property
    def counts(self) -> pd.DataFrame:
        """The number of observations in each group (rows) and class (columns)."""
        return pd.DataFrame(self._groups.counts.astype(int), self._groups.index, self.classes)

    @property
    def groups(self) -> pd.DataFrame:
        """The value of each of the formula's variables in each group."""
        return self._groups.keys.copy()

    @property
    def df_resid(self) -> int:
        """The number of empirical logits, less the number of coefficients."""
        return self.nobs * (len(self.classes) - 1) - len(self._beta)

    @property
    def params(self) -> Any:
        """The coefficients of the log odds of each class against the baseline."""
        return self._by_logit(self._beta.reshape(len(self.classes) - 1, -1).T, self._design.names)

    def cov_params(self: Any) -> pd.DataFrame:
        """The estimated covariance matrix of the coefficients, logit by logit."""
        return pd.DataFrame(self._covariance, self._labels, self._labels, copy=True)

    @property
    def fittedvalues(self) -> Any:
        """The fitted probabilities of the groups, as :meth:`predict` gives them."""
        return self.predict()

    @stored
    def llf(self) -> float:
        """The multinomial log-likelihood of the groups' counts at the estimate."""
        counts = self._groups.counts
        log_p = special.log_softmax(with_baseline(self._logits(self._groups.design)), axis=1)
        orders = special.gammaln(counts.sum(axis=1) + 1).sum() - special.gammaln(counts + 1).sum()
        return float(orders + (counts * log_p).sum())

    def predict(self, data: Any = None, *, which: str = "probability") -> Any:
        """Predict for new rows, or for the fitted groups.

        Parameters
        ----------
        data
            A data frame with the covariates.
        which
            ``"probability"`` gives the chance of the first class if there are two, and otherwise a
            column for every class. ``"linear"`` gives the logits, ``"class"`` the likeliest class.
        """
        check_choice("which", which, ("probability", "linear", "class"))
        design, index = self._rows(data)
        logits = self._logits(design)
        if which == "linear":
            return self._by_logit(logits, index)
        P = probabilities(logits)
        if which == "class":
            return pd.Series(self.classes[P.argmax(axis=1)], index, name="class")
        return self._by_class(P, index)

    def predict_interval(self, data: Any = None, *, alpha: float = 0.05) -> tuple[Any, Any]:
        """Lower and upper confidence limits for the probabilities, each shaped like them.

        The limits come from the delta method on each probability's own log odds, so they stay
        between zero and one. Their coverage is ``1 - alpha``.
        """
        z = normal_quantile(alpha)
        design, index = self._rows(data)
        logits = with_baseline(self._logits(design))
        g, p, cov = len(self.classes), design.shape[1], self.cov_params().to_numpy()
        limits = np.empty((2, len(design), g))
        for j in range(g):
            others = np.where(np.arange(g) == j, -np.inf, logits)
            slopes = (np.eye(g)[j] - special.softmax(others, axis=1))[:, :-1]
            gradient = (slopes[:, :, None] * design[:, None, :]).reshape(-1, (g - 1) * p)
            half = z * np.sqrt((gradient @ cov * gradient).sum(axis=1).clip(0))
            centre = logits[:, j] - special.logsumexp(others, axis=1)
            limits[:, :, j] = special.expit([centre - half, centre + half])
        return self._by_class(limits[0], index), self._by_class(limits[1], index)

    def summary(self: Any, alpha: float = 0.05) -> Table:
        """The coefficients, with standard errors, tests and intervals of coverage ``1 - alpha``."""
        method, *lines = self._description
        size = f"{count(self._n_trials, 'observation')} in {count(self.nobs, 'group')}"
        lines = [f"{size}; log odds against {self.classes[-1]}.", *lines]
        return self._coefficients(f"Logistic regression by {method}", lines, alpha)

    def __repr__(self) -> str:
        sizes = f"{count(self.nobs, 'group')}, {count(len(self._beta), 'coefficient')}"
        kind = f"{type(self).__name__}: {len(self.classes)} classes"
        return f"<{kind}, {sizes}, converged={self.converged}>"


class MLEResult(LogisticResult):
    """The maximum likelihood fit that :meth:`QDEResult.mle` returns, labelled in the same way.

    Attributes
    ----------
    converged : bool
        Whether the iteration reached a finite maximum.
    n_iter : int
        The number of iterations.
    """

    _covariance: Array

    @property
    def resid(self) -> Any:
        """The observed shares less ``fittedvalues``."""
        counts = self._groups.counts
        shares = counts / counts.sum(axis=1, keepdims=True)
        return self._by_class(shares, self._groups.index) - self.fittedvalues

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each observed share against its fitted probability."""
        fitted = np.ravel(self.fittedvalues)
        return plot_fitted(fitted, fitted + np.ravel(self.resid), "probability", ax)

    def goodness_of_fit(self) -> ChiSquareTest:
        """Pearson's test, which compares each count with its expected value."""
        counts = self._groups.counts
        expected = counts.sum(axis=1)[:, None] * probabilities(self._logits(self._groups.design))
        statistic = ((counts - expected) ** 2 / np.maximum(expected, 1e-200)).sum()
        return ChiSquareTest(float(statistic), self.df_resid)

    @property
    def _description(self) -> list[str]:
        return ["maximum likelihood", f"Log-likelihood {self.llf:.2f}."]


class QDEResult(LogisticResult):
    """The result of :func:`fit_qde`.

    With two classes, results for each logit are a series that describes the first class. With more
    they are a data frame, with a column for each class but the baseline.

    Attributes
    ----------
    converged : bool
        Whether the estimate and ``Q`` settled.
    n_iter : int
        The number of searches, between which ``Q`` was updated.
    """

    _problem: Problem = field(metadata=UNSAVED)
    _estimate: Minimum = field(metadata=UNSAVED)

    @cached_property
    def _r(self) -> Array:
        r = self._estimate.distance.resid(self._estimate.beta)
        return r * np.abs(sign(r))

    @stored
    def _covariance(self) -> Array:
        problem, d = self._problem, self._estimate.distance
        cov = covariance(d, self._r, problem.cov_type, self.nobs, problem.scaling == "whitened")
        return problem.coefficients(problem.coefficients(cov).T)

    @cached_property
    def _psi(self) -> Array:
        d = self._estimate.distance
        S = d.h.local_slopes(self._r, len(self._beta)).mean(axis=0)
        normal = self._problem.cov_type == "normal" or not S.any()
        return score_weights(d, d.h.normal_moments[0] if normal else S)

    @cached_property
    def _bias(self) -> float:
        """The rough bias from finite groups, in standard errors, in the direction that has most.

        The scaling uses the same counts as the logits, so each group adds ``(1 - g pi_j) / 2``
        times its covariates to the mean of ``X'r`` for logit ``j``. An exact fit escapes this.
        """
        design, g = self._groups.design, len(self.classes)
        drift = (1 - g * probabilities(self._logits(design))[:, :-1]).T @ design / 2
        R = self._problem.factors[2]
        size = np.linalg.norm(linalg.solve_triangular(R, drift.ravel(), trans="T"))
        return float(size * self.df_resid / len(self._r) / max(1.0, self.scale))

    def _largest(self, r: Array) -> Array:
        """Each group's residual of greatest size."""
        r = r.reshape(self.nobs, -1)
        return r[np.arange(self.nobs), np.abs(r).argmax(axis=1)]

    @property
    def resid(self) -> Any:
        """The scaled residuals, which are about standard normal if the model holds."""
        return self._by_logit(self._r, self._groups.index)

    @stored
    def scale(self) -> float:
        """A robust standard deviation of the residuals. Well above one, the model lacks fit."""
        return robust_scale(self._r)

    @property
    def W(self) -> Array:
        """The weight matrix. Its rows run group by group, and logit by logit within a group."""
        return self._estimate.distance.W.copy()

    @property
    def Q(self) -> Array:
        """The matrix ``Q`` for which the estimate minimises the distance."""
        return self._estimate.distance.L @ self._estimate.distance.L.T

    @property
    def weights(self) -> pd.Series:
        """How much say each group has, from zero to one, compared with least squares.

        This is ``h(r) / (r h'(0))`` for the continuous part of the scores: ``min(1, M / |r|)`` by
        default, and ``min(1, 1 / |r|)`` for the sign alone. A group with several logits reports
        its least weight. Leverage weights are multiplied in.
        """
        h, r = self._problem.h, np.abs(self._r).clip(1e-4)
        mix = self._psi * (h.slope(np.zeros(1))[0] != 0)
        at_zero = h.smooth(np.array([1e-4]))[0] @ mix / 1e-4
        each = h.smooth(r) @ mix / (r * at_zero) if at_zero else 1 / r
        least = each.reshape(self.nobs, -1).min(axis=1).clip(0, 1).round(12)
        return pd.Series(least * self._problem.leverage, self._groups.index, name="weight")

    @property
    def corrections(self) -> pd.DataFrame:
        """The zero counts, each with the frequency that was used in its place."""
        counts = self._groups.counts
        i, j = np.nonzero(counts == 0)
        sizes, used = counts.sum(axis=1).astype(int), frequencies(counts)
        columns = {"class": self.classes[j], "size": sizes[i], "frequency": used[i, j]}
        return pd.DataFrame(columns, self._groups.index[i])

    def distance(self, params: Any = None) -> float:
        """The quadratic distance at the estimate, or at other coefficients, with ``Q`` held."""
        at = self._estimate.beta
        if params is not None:
            at = self._problem.factors[2] @ check_params("params", params, self._groups)
        return float(self._estimate.distance(at))

    def goodness_of_fit(self) -> ChiSquareTest:
        """Test whether all the scores balance at once, by the least distance.

        The distance is chi-squared when ``W`` has orthonormal columns and ``Q`` is the inverse of
        ``Sigma``, so it is minimised again in that form. The degrees of freedom are the number of
        equations less the number of coefficients. With the default ``W`` the test detects skewed
        errors, but neither overdispersion nor a missing term; pass a larger model's ``W`` to
        :func:`fit_qde` to test for its extra terms. With the sign score it rejects too seldom, the
        more so with few groups for each coefficient.
        """
        if self._problem.scaling == "printed":
            raise ValueError("the test needs uncorrelated residuals; fit with scaling='whitened'")
        W = self._estimate.distance.W
        W = linalg.orth(W / np.linalg.norm(W, axis=0).clip(1e-300), 1e-12)
        equal = np.ones(self.nobs)
        standard = replace(self._problem, W=W, Q="optimal", leverage=equal, start=self._beta)
        found = standard.solve()
        df = W.shape[1] * len(standard.h.members) - len(self._beta) if self.df_resid else 0
        return ChiSquareTest(float(found.distance(found.beta)), df)

    def influence(self, resid: Any = None) -> pd.DataFrame:
        r"""The influence function: each group's first-order pull on each coefficient.

        For one logit it is
        :math:`(X^\top W W^\top X)^{-1} X^\top W w_i \, S^\top Q h(r_i) / S^\top Q S`.
        A group's logits are summed.

        Parameters
        ----------
        resid
            The residuals at which to evaluate it: one number for all, or values shaped like
            :attr:`resid`, which are the default.
        """
        d, r = self._estimate.distance, self._r
        if resid is not None:
            shape = self.resid.shape if np.ndim(resid) else ()
            meaning = f"a number or of the shape {self.resid.shape}"
            given = shaped("resid", resid, shape, meaning, self._groups.index, self.classes[:-1])
            r = np.broadcast_to(given.ravel(), r.shape)
        pulls = self._problem.coefficients(projection(d.W, d.X)) * (d.h(r) @ self._psi)
        sums = pulls.reshape(len(pulls), self.nobs, -1).sum(axis=2)
        return pd.DataFrame(sums.T, self._groups.index, self._labels)

    def outliers(
        self, *, cutoff: float = 2.5, n_subsets: int = N_SUBSETS, rng: Seed = 0
    ) -> pd.DataFrame:
        """Screen the groups by least median of weighted squares (Christmann, 1994).

        This fit is separate from the QDE, and is not drawn towards extreme covariates. It is
        refined by least squares on the logits that agree with it. The column ``residual`` holds
        each group's largest residual, over a robust scale of at least one. ``outlier`` says
        whether that exceeds ``cutoff`` in size, as about one logit in 80 does by chance at 2.5.

        Parameters
        ----------
        cutoff
            The size of residual beyond which a group is flagged.
        n_subsets, rng
            The search is exact if the logits have at most ``n_subsets`` subsets with one more
            member than there are coefficients. Otherwise that many are drawn, with this seed.
        """
        check_between("cutoff", cutoff, 0, np.inf)
        size = check_integer("n_subsets", n_subsets) * (len(self._beta) + 1)
        check_limit("the search", size, 10**7, "rows in all its subsets", "lower n_subsets")
        y, U, _ = self._problem.factors
        beta, scale = lms.screen(y, U, n_subsets, np.random.default_rng(rng))
        largest = self._largest(y - U @ beta) / scale
        columns = {"residual": largest, "outlier": np.abs(largest) > cutoff}
        return pd.DataFrame(columns, self._groups.index)

    def downweighted(self, below: float = 1.0) -> Table:
        """A table of the groups with :attr:`weights` under ``below``, the lightest first."""
        check_between("below", below, 0, np.inf)
        weights = self.weights.to_numpy()
        rows = np.argsort(weights, kind="stable")[: (weights < below).sum()]
        sizes = self._groups.counts.sum(axis=1).astype(int)
        found = self.groups
        *_, size, residual, weight = distinct_labels([*found, "size", "residual", "weight"])
        formats = dict.fromkeys(found.select_dtypes(float), ".6g")
        formats |= {residual: ".2f", weight: ".2f"}
        found[size], found[residual], found[weight] = sizes, self._largest(self._r), weights
        note = f"{len(rows):,} of {count(self.nobs, 'group')} with weight below {below:g}."
        return table(found.iloc[rows], formats, notes=[note])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each group's weight against its largest residual, and label the lightest few."""
        r, weights = self._largest(self._r), self.weights.to_numpy()
        return plots.group_weights(r, weights, self._groups.index, ax)

    @noted
    def refit(self, counts: Any) -> "QDEResult":
        """Fit other counts, shaped like :attr:`counts`, with the same design and options.

        This skips the formula, so it is the quick way to simulate or bootstrap.
        """
        return solve(replace(self._problem, groups=self._groups.with_counts(counts)))

    @noted
    def mle(self) -> MLEResult:
        """The maximum likelihood fit to the same groups, by statsmodels."""
        from bilinear_lib.logistic.mle import maximum_likelihood

        beta, cov, converged, n_iter = maximum_likelihood(self._groups.counts, self._groups.design)
        if not converged:
            warn(
                "maximum likelihood found no finite estimate, as when the covariates separate the "
                "classes; merge the levels or classes that have zero counts",
                ConvergenceWarning,
            )
        return MLEResult(converged, n_iter, **_layout(self._groups), _beta=beta, _covariance=cov)

    @stored
    def _description(self) -> list[str]:
        names = ", ".join(score.name for score in self._problem.h.members)
        lines = [
            "minimum quadratic distance",
            f"Scores: {names}. Covariance: {self._problem.cov_type}.",
            f"Residual scale {self.scale:.2f}; "
            f"{count((self.weights < 0.5).sum(), 'group')} with weight below one half.",
        ]
        if self._bias > 0.5:
            lines.append(f"Small counts: bias of up to about {self._bias:.1f} standard errors.")
        return lines


def _layout(groups: Groups) -> dict[str, Any]:
    """The fields of a result that describe its groups."""
    sizes = {"classes": groups.classes, "nobs": len(groups.counts), "n_dropped": groups.n_dropped}
    trials = int(groups.counts.sum())
    return {**sizes, "_n_trials": trials, "_design": groups.cells.design, "_groups": groups}


def solve(problem: Problem) -> QDEResult:
    """Fit a problem, with warnings about data that do not suit the method."""
    sparse = warn_if_sparse(problem.groups)
    found = problem.solve()
    beta = problem.coefficients(found.beta)
    fields = {**_layout(problem.groups), "_beta": beta, "_problem": problem, "_estimate": found}
    fit = QDEResult(found.converged, found.n_iter, **fields)
    if np.mean((fit._r != 0) & ~problem.h(fit._r).any(axis=1)) >= 0.5:
        warn(
            "the scores are zero at half or more of the residuals, so the estimate ignores most of "
            "the data; the model lacks fit, or the start is poor: use scores='huber'"
        )
    elif fit._bias > 1 and not sparse:
        warn(
            f"the estimates may be biased by up to about {fit._bias:.1f} standard errors, because "
            "the rarer counts are small for the number of groups; merge groups, or use fit.mle()"
        )
    return fit
