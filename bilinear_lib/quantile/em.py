"""Quantile regression as maximum likelihood for the asymmetric Laplace law, by EM.

A Laplace error is a normal error with a random variance (Kozumi and Kobayashi, 2011). Given the
residuals ``r``, one iteration is

    E step:  each row's expected precision is proportional to 1 / |r|;
    M step:  regress y - (1 - 2 tau) |r| on X, with that weight.

The Laplace scale cancels from both.
"""

from typing import Any

import numpy as np

from bilinear_lib.quantile.problem import Problem, Solution, check_loss, least_squares


def em(
    problem: Problem, start: Any, tol: float, max_iter: int, floor: float, slack: float = np.inf
) -> Solution:
    """Alternate the E and M steps until the loss falls by less than ``tol`` of itself.

    A residual of zero would have infinite weight and never move, so ``|r|`` is kept above
    ``floor``. One that is escaping from zero barely changes the loss, so the iteration also goes on
    while any residual grows by more than ``slack`` of itself in a step.
    """
    (design, y, tau, weights), rounding = problem, problem.rounding
    beta = least_squares(design, y, weights) if start is None else start
    resid = y - design.dot(beta)
    history = [check_loss(resid, tau, weights)]
    if history[0] <= rounding:
        return Solution(beta, np.zeros(y.shape), history, True)
    tilt = (2 * tau - 1) * design.tdot(weights)
    for _ in range(max_iter):
        # E step.
        size = np.maximum(np.abs(resid), floor)
        precision = weights / size
        # M step, as a change to beta. The shift in y adds the same tilt to every right-hand side.
        beta = beta + design.factor(precision)(design.tdot(precision * resid) + tilt)
        resid = y - design.dot(beta)
        history.append(check_loss(resid, tau, weights))
        settled = history[-2] - history[-1] <= tol * history[-1] + rounding
        converged = settled and (np.abs(resid) <= (1 + slack) * size).all()
        if converged:
            break
    dual = precision * resid / 2 + (tau - 0.5) * weights
    return Solution(beta, dual, history, bool(converged))
