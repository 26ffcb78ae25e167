"""Meketon's affine scaling method on the dual of quantile regression (Koenker and Park, 1996).

With prior weights ``w``, the dual is

    maximise y' (w s)   subject to   X' (w s) = 0   and   tau - 1 <= s <= tau.

Numbered steps refer to the book's algorithm "Meketon's step".
"""

import numpy as np

from bilinear_lib._core import Array
from bilinear_lib.quantile.problem import Problem, Solution, check_loss, least_squares

STEP_FRACTION = 0.97


def meketon_step(problem: Problem, s: Array) -> tuple[Array, Array]:
    """One step from ``s`` strictly inside the box. Returns the coefficients and the new ``s``."""
    design, y, tau, weights = problem
    # Step 1: the squared distance from s to its nearer wall.
    above, below = tau - s, 1 - tau + s
    room = np.minimum(above, below) ** 2 * weights
    # Step 2: least squares with those weights. Its weighted residuals keep X' (w s) = 0.
    beta = least_squares(design, y, room * weights)
    direction = room * (y - design.dot(beta))
    # Step 3: move s in that direction, most of the way to the first wall.
    up, down = direction / np.maximum(above, 1e-15), direction / np.maximum(below, 1e-15)
    overshoot = max(up.max(), -down.min())
    return beta, (s + STEP_FRACTION / overshoot * direction if overshoot > 0 else s)


def affine_scaling(problem: Problem, tol: float, max_iter: int) -> Solution:
    """Repeat Meketon's step until the duality gap is below ``tol`` times the loss."""
    (design, y, tau, weights), rounding = problem, problem.rounding
    beta, s = least_squares(design, y, weights**2), np.zeros(y.shape)
    history: list[float] = []
    while True:
        resid = y - design.dot(beta)
        history.append(check_loss(resid, tau, weights))
        converged = history[-1] - np.vdot(resid, weights * s) <= tol * history[-1] + rounding
        if converged or len(history) > max_iter:
            return Solution(beta, weights * s, history, bool(converged))
        # Regressing the residuals, not y, keeps rounding errors from pushing s off X' w s = 0.
        change, s = meketon_step(problem._replace(y=resid), s)
        beta = beta + change
