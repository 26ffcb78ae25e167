"""Maximum likelihood for grouped counts, from statsmodels. It is imported on first use."""

import warnings

import numpy as np
from statsmodels.discrete.discrete_model import MNLogit
from statsmodels.genmod.families import Binomial
from statsmodels.genmod.generalized_linear_model import GLM

from bilinear_lib._core import Array
from bilinear_lib.logistic.logits import linear_model, probabilities


class _GroupedMNLogit(MNLogit):
    """``MNLogit`` with a row of counts for each group, where it expects a row of indicators.

    Its log-likelihood is already right for counts. The derivatives need the groups' sizes.
    """

    def _sizes_and_shares(self, params: Array) -> tuple[Array, Array]:
        shares = self.cdf(self.exog @ params.reshape(self.K, -1, order="F"))[:, 1:]
        return self.wendog.sum(axis=1, keepdims=True), shares

    def score(self, params: Array) -> Array:
        n, shares = self._sizes_and_shares(params)
        return ((self.wendog[:, 1:] - n * shares).T @ self.exog).ravel()

    def hessian(self, params: Array) -> Array:
        n, shares = self._sizes_and_shares(params)
        weights = (n * shares)[:, :, None] * (np.eye(self.J - 1) - shares[:, None, :])
        return -np.block([[(self.exog.T * w) @ self.exog for w in row] for row in weights.T])


def maximum_likelihood(counts: Array, design: Array) -> tuple[Array, Array, bool, int]:
    """The estimate logit by logit, its covariance, whether it is finite, and the iterations."""
    U, R = np.linalg.qr(design)
    y, X = linear_model(counts, U, "whitened")
    start = np.linalg.lstsq(X, y)[0]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # statsmodels also warns of separation at any exact fit
        if counts.shape[1] == 2:
            fit = GLM(counts, U, Binomial(), hasconst=False).fit(start, tol=1e-10, rtol=1e-10)
            converged, n_iter = fit.converged, fit.fit_history["iteration"]
        else:
            model = _GroupedMNLogit(np.roll(counts, 1, axis=1), U, hasconst=False, check_rank=False)
            fit = model.fit(start, disp=False)
            converged, n_iter = fit.mle_retvals["converged"], fit.mle_retvals["iterations"]
        back = np.kron(np.eye(counts.shape[1] - 1), np.linalg.inv(R))
        theta = np.ravel(fit.params, order="F")
        cov = fit.normalized_cov_params
        cov = np.full(back.shape, np.nan) if cov is None else back @ cov @ back.T
        # Under separation the likelihood keeps rising as some expected counts go to zero.
        vanished = probabilities(U @ theta.reshape(-1, len(R)).T)[counts == 0] < 1e-9
    return back @ theta, cov, bool(converged and not vanished.any()), int(n_iter)
