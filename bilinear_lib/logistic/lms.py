"""Least median of squares, which resists outliers in the covariates as well as the response.

It minimises ``median_i (y_i - x_i' beta)^2`` (Rousseeuw and Leroy, 1987). Christmann (1994) applied
it to scaled logits.
"""

import itertools
import math

import numpy as np

from bilinear_lib._core import Array
from bilinear_lib.logistic.minimise import huber_start
from bilinear_lib.logistic.scores import robust_scale

_KEPT = 10  # candidates that are refined
_BLOCK = 2_000_000  # values held at once


def _minimax(y: Array, X: Array) -> Array:
    """For each stacked set of ``q + 1`` rows, the fit whose largest residual is least."""
    inverse = np.linalg.pinv(X, rtol=1e-10)
    e = y - np.einsum("sij,sj->si", X @ inverse, y)
    level = (e**2).sum(axis=1) / np.maximum(np.abs(e).sum(axis=1), 1e-300)
    return np.einsum("sij,sj->si", inverse, y - level[:, None] * np.sign(e.round(10)))


def _refit(y: Array, X: Array, beta: Array, rows: Array) -> Array:
    """Least squares on some rows. Directions that they do not determine keep their values."""
    return beta + np.linalg.lstsq(X[rows].T @ X[rows], (y - X @ beta)[rows] @ X[rows], 1e-10)[0]


def least_median(y: Array, X: Array, n_subsets: int, rng: np.random.Generator) -> Array:
    """The few best fits by median squared residual, one in each row, the best first.

    Strictly the median is the ``m // 2 + (q + 1) // 2``-th smallest. Its minimum is the minimax fit
    of some ``q + 1`` rows. If there are at most ``n_subsets`` such sets, all are tried and the
    answer is exact. Otherwise that many are drawn. The best are then refitted repeatedly to the
    half of the rows that they fit best.
    """
    m, q = X.shape
    half = max(m // 2 + (q + 1) // 2, q + 1)

    def medians(betas: Array) -> Array:
        return np.partition(np.abs(y - betas @ X.T), half - 1, axis=1)[:, half - 1].round(10)

    def best(betas: Array) -> Array:
        return betas[np.argsort(medians(betas), kind="stable")[:_KEPT]]

    if math.comb(m, q + 1) <= n_subsets:
        subsets = np.array(list(itertools.combinations(range(m), q + 1)))
    else:
        subsets = np.array([rng.choice(m, q + 1, replace=False) for _ in range(n_subsets)])
    blocks = np.array_split(subsets, min(len(subsets), 1 + len(subsets) * (m + q * q) // _BLOCK))
    found = best(np.vstack([best(_minimax(y[rows], X[rows])) for rows in blocks]))
    refined = []
    for beta in [*found, np.linalg.lstsq(X, y)[0]]:
        for _ in range(10):
            order = np.argsort(np.abs(y - X @ beta).round(10), kind="stable")
            beta = _refit(y, X, beta, order[:half])
        refined.append(beta)
    return best(np.vstack([found, *refined]))


def screen(y: Array, X: Array, n_subsets: int, rng: np.random.Generator) -> tuple[Array, float]:
    """The reweighted least median fit, and Rousseeuw and Leroy's scale (at least one).

    Half of the rows can be fitted well while a whole level of a factor is missed. So each good fit,
    and Huber's, is refitted to all the rows within 2.5 scales of it, and the winner is the one with
    the least sum of squares when residuals are capped there.
    """
    m, q = X.shape
    if m == q:
        return np.linalg.solve(X, y), 1.0
    candidates = least_median(y, X, n_subsets, rng)
    scale = max(1.0, (1 + 5 / (m - q)) * robust_scale(y - X @ candidates[0]))
    fits = []
    for beta in [*candidates, huber_start(y, X, np.ones(m), 1.345)]:
        for _ in range(5):
            beta = _refit(y, X, beta, np.abs(y - X @ beta) <= 2.5 * scale)
        fits.append(beta)
    losses = ((y - np.array(fits) @ X.T).clip(-2.5 * scale, 2.5 * scale) ** 2).sum(axis=1)
    return fits[np.argmin(losses.round(8))], scale
