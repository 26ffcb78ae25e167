"""A quantile regression on arrays: its solution by any method, and its sandwich covariance.

At level ``tau`` the estimate solves ``sum_i w_i (tau - [r_i < 0]) x_i = 0``. In large samples,

    cov = tau (1 - tau) H^-1 (X' diag(w^2) X) H^-1,    H = X' diag(w f) X,

where ``f_i`` is the density of row ``i``'s response at its quantile. Hendricks and Koenker (1992)
estimate it from two more fits: ``f_i = 2 h / (x_i' (beta(tau + h) - beta(tau - h)))``.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bilinear_lib._core import Array
from bilinear_lib.quantile.affine_scaling import affine_scaling
from bilinear_lib.quantile.em import em
from bilinear_lib.quantile.interior_point import interior_point
from bilinear_lib.quantile.problem import Dense, Problem, Solution, ordinary_share, typical_size
from bilinear_lib.quantile.programme import linear_programme

#: Each solver, with its default tolerance and limit on iterations.
SOLVERS: dict[str, tuple[Any, float, int]] = {
    "interior_point": (partial(interior_point, start=None), 1e-10, 2000),
    "affine_scaling": (affine_scaling, 1e-8, 500),
    "em": (partial(em, start=None, floor=1e-10, slack=1e-3), 1e-10, 50_000),
}


class Regression(NamedTuple):
    """Rows with positive weights, whose design ``X`` has the orthonormal ``basis = X @ T``."""

    basis: Array
    T: Array
    y: Array
    weights: Array
    tau: float

    def solve(self, method: str, tol: float | None = None, max_iter: int | None = None) -> Solution:
        """The coefficients of the design. A centred response of unit size hides the units."""
        level = np.median(self.y) * self.basis.sum(axis=0)  # the coefficients of a constant
        centred = self.y - self.basis @ level
        scale, mass = typical_size(centred, 1e-13 * np.abs(level).max()) or 1.0, self.weights.mean()
        problem = (centred / scale, self.tau, self.weights / mass)
        if method == "cvxpy":
            found = linear_programme(self.basis, *problem)
        else:
            solver, usual_tol, most = SOLVERS[method]
            tol = (tol or usual_tol) * ordinary_share(problem[0])
            found = solver(Problem(Dense(self.basis), *problem), tol=tol, max_iter=max_iter or most)
        beta, history = self.T @ (level + scale * found.beta), np.array(found.history)
        return Solution(beta, mass * found.dual, list(history * scale * mass), found.converged)

    def sandwich(self, beta: Array) -> Array:
        """The covariance of the estimate ``beta``, with NaN where the data show no density."""
        tau, basis, w = self.tau, self.basis, self.weights
        # The bandwidth of Hall and Sheather (1988), halved until it fits between 0 and 1.
        z = special.ndtri(tau)
        shape = 1.5 * np.exp(-(z**2)) / (2 * np.pi) / (2 * z**2 + 1)
        h = (special.ndtri(0.975) ** 2 * shape / len(w)) ** (1 / 3)
        while h >= min(tau, 1 - tau):
            h /= 2
        # The density is the rise in the level over the rise in the fitted quantile.
        levels = tau - h, tau + h
        low, high = (self._replace(tau=level).solve("interior_point") for level in levels)
        rise = basis @ np.linalg.solve(self.T, high.beta - low.beta)
        tiny = 1e-6 * (typical_size(self.y - np.median(self.y)) or np.inf)
        resid = self.y - basis @ np.linalg.solve(self.T, beta)
        tied = np.sum(np.abs(resid) < tiny) - len(self.T) > h * len(w)  # an atom has no density
        known = (rise > tiny) & (low.converged and high.converged and not tied)
        density = np.divide(2 * h, rise, out=np.zeros(len(w)), where=known)
        # Rows whose two quantiles meet or cross may leave some directions without a density.
        values, vectors = np.linalg.eigh((basis.T * (w * density)) @ basis)
        seen = values > 1e-12 * values[-1]
        influence = (basis * w[:, None]) @ (vectors[:, seen] / values[seen]) @ vectors[:, seen].T
        cov = tau * (1 - tau) * self.T @ (influence.T @ influence) @ self.T.T
        blind = np.linalg.norm(self.T @ vectors[:, ~seen], axis=1)
        lost = blind > 1e-6 * np.linalg.norm(self.T, axis=1)
        cov[lost] = cov[:, lost] = np.nan
        return cov
