"""Fits of the mean, which minimise ``sum_ij w_ij r_ij^2`` for the residuals ``r``.

On a complete table with equal weights, the two-stage SVD of Gabriel (1978) is exact. Otherwise
Goodman (1979) takes a Newton step in one set of parameters at a time, such as

    c_i <- c_i + sum_j w_ij r_ij d_j / sum_j w_ij d_j^2.
"""

from typing import Any

import numpy as np
from scipy.linalg import eigh

from bilinear_lib._core import Array
from bilinear_lib.bilinear.designs import TwoWayRegression
from bilinear_lib.bilinear.model import Path, Terms, iterate
from bilinear_lib.quantile.problem import least_squares

MAX_SWEEPS = 100  # on a table with gaps, before joint steps take over


def leading_terms(matrix: Array, rank: int) -> tuple[Array, Array]:
    """``c`` and ``d`` of the truncated SVD, from the smaller of the two Gram matrices."""
    if len(matrix) > matrix.shape[1]:
        d, c = leading_terms(matrix.T, rank)
        return c, d
    n = len(matrix)
    c = eigh(matrix @ matrix.T, subset_by_index=(n - rank, n - 1), check_finite=False)[1][:, ::-1]
    return c, matrix.T @ c


def two_stage_svd(y: Array, rank: int, column_effects: bool) -> Terms:
    """Fit the main effects, then take the SVD of what is left."""
    a = y.mean(axis=1)
    resid = y - a[:, None]
    b = resid.mean(axis=0) if column_effects else None
    return Terms(a, b, *leading_terms(resid if b is None else resid - b, rank))


def _slopes(weighted_resid: Array, weights: Array, z: Array) -> Array:
    """Score over curvature, for a parameter in each row that multiplies ``z``."""
    curvature = weights @ z**2
    return weighted_resid @ z / np.where(curvature > 0, curvature, 1.0)


def newton_start(y: Array, weights: Array, rank: int, column_effects: bool) -> Terms:
    """Weighted means, and for each term one power step from the row with most left to explain.

    With many gaps the main effects are fitted exactly, and the terms come from an SVD.
    """
    if column_effects and np.count_nonzero(weights) < 0.8 * weights.size:
        # Rows' means then cover different columns, and their bias would pass for an interaction.
        additive = TwoWayRegression(np.ones((y.shape[1], 1)), np.ones((len(y), 1)))
        effects = least_squares(additive, y, weights)
        left = (y - additive.dot(effects)) * (weights > 0)
        return Terms(effects[: len(y)], effects[len(y) :], *leading_terms(left, rank))
    a = _slopes(weights * y, weights, np.ones(y.shape[1]))
    resid = y - a[:, None]
    b = _slopes((weights * resid).T, weights.T, np.ones(len(y))) if column_effects else None
    resid = (resid if b is None else resid - b) * (weights > 0)
    c, d = np.zeros((len(y), rank)), np.zeros((y.shape[1], rank))
    for k in range(rank):
        d[:, k] = (resid @ resid[np.argmax((resid**2).sum(axis=1))]) @ resid
        d[:, k] /= np.linalg.norm(d[:, k]) or 1.0
        c[:, k] = resid @ d[:, k]
        resid = resid - np.outer(c[:, k], d[:, k])
    return Terms(a, b, c, d)


def gauss_newton(terms: Terms, resid: Array, weights: Array, loss: Any, then: Any = None) -> Terms:
    """Regress ``resid`` on the Jacobian, and halve that step until it lowers the ``loss``.

    ``then`` is a function that improves each trial before it is judged.
    """
    jacobian, before = terms.jacobian(), loss(terms)
    step = jacobian.split(least_squares(jacobian, resid, weights))
    trials = (terms.moved(*step, length) for length in 0.5 ** np.arange(30))
    improved = map(then, trials) if then else trials
    return next((trial for trial in improved if loss(trial) <= before), terms)


def newton(y: Array, weights: Array, start: Terms, tol: float, max_iter: int) -> Path:
    """Goodman's sweeps through ``a``, ``b``, ``c`` and ``d``.

    Within a set the Hessian is diagonal, so each step is a vector of scores over curvatures.
    With many gaps these sweeps can crawl, and steps in all the parameters then finish the fit.
    """

    def update(terms: Terms) -> Terms:
        a, b, c, d = terms.a, terms.b, terms.c.copy(), terms.d.copy()

        def score() -> Array:
            return weights * (y - Terms(a, b, c, d).fitted())

        a = a + _slopes(score(), weights, np.ones(len(d)))
        if b is not None:
            b = b + _slopes(score().T, weights.T, np.ones(len(c)))
        for k in range(c.shape[1]):
            c[:, k] += _slopes(score(), weights, d[:, k])
            d[:, k] += _slopes(score().T, weights.T, c[:, k])
        return Terms(a, b, c, d).identified()  # centred scores keep the sets nearly uncorrelated

    def loss(terms: Terms) -> float:
        return float(np.vdot(weights, (y - terms.fitted()) ** 2))

    def joint(terms: Terms) -> Terms:
        return gauss_newton(terms, y - terms.fitted(), weights, loss, update)

    sweeps = max_iter if weights.all() else min(max_iter, MAX_SWEEPS)
    path = iterate(update, loss, start, tol, sweeps)
    if path.converged:
        return path
    left = min(max_iter - sweeps, max_iter // 20)  # a joint step costs many sweeps
    return path.then(iterate(joint, loss, path.terms, tol, left))
