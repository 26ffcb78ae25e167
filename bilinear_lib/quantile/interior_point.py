"""The predictor-corrector method of Mehrotra (1992) for quantile regression.

Portnoy and Koenker (1997) brought it to this problem. The central path solves

    w (y - X beta) = u - v,    X' (w s) = 0,    u (tau - s) = mu,    v (1 - tau + s) = mu,

and reaches the optimum as ``mu`` falls to zero. A Newton step on these equations is a least-squares
fit with the weights ``1 / (u / p + v / q)``, where ``p = tau - s`` and ``q = 1 - tau + s``. The
book derives it under "Following the central path".
"""

from typing import Any

import numpy as np

from bilinear_lib.quantile.problem import Problem, Solution, check_loss, least_squares

STEP_FRACTION = 0.9995


def interior_point(problem: Problem, start: Any, tol: float, max_iter: int = 200) -> Solution:
    """Follow the path until the duality gap ``u'p + v'q`` is below ``tol`` times the loss."""
    (design, y, tau, weights), rounding = problem, problem.rounding
    # Start from s = 0, with u and v a little above their least values.
    squared = weights**2
    beta = least_squares(design, y, squared) if start is None else start
    resid = y - design.dot(beta)
    history = [check_loss(resid, tau, weights)]
    resid *= weights
    size = np.abs(resid).mean()
    p, q = np.full(y.shape, tau), np.full(y.shape, 1 - tau)
    u = np.maximum(resid, 0) + size / 4
    v = u - resid

    while True:
        gap = np.vdot(u, p) + np.vdot(v, q)
        unfinished = gap > tol * history[-1] + rounding
        if not unfinished or len(history) > max_iter:
            return Solution(beta, weights * (tau - p), history, not unfinished)

        # One factorisation serves both of the steps below.
        over_p, over_q = 1 / p, 1 / q
        u_p, v_q = u * over_p, v * over_q
        spread = 1 / (u_p + v_q)
        solve = design.factor(squared * spread)
        s = tau - p

        # Predictor: aim straight at mu = 0, and see how far that would get.
        d_s = spread * resid
        d_s -= spread * weights * design.dot(solve(design.tdot(weights * (d_s + s))))
        up, down = d_s * over_p, d_s * over_q  # d_u = u (up - 1) and d_v = -v (down + 1)
        dual_step = _step(max(up.max(), -down.min()))
        primal_step = _step(1 + max(-up.min(), down.max()))
        d_u, d_v = u * (up - 1), v * (-1 - down)
        reached = np.vdot(u + primal_step * d_u, p - dual_step * d_s)
        reached += np.vdot(v + primal_step * d_v, q + dual_step * d_s)
        mu = (reached / gap) ** 3 * gap / (2 * y.size)

        # Corrector: aim at that mu, allowing for the products that Newton's method neglects.
        aim_u, aim_v = mu * over_p + d_u * up, mu * over_q - d_v * down
        d_s = spread * (resid - aim_u + aim_v)
        d_beta = solve(design.tdot(weights * (d_s + s)))
        d_s -= spread * weights * design.dot(d_beta)
        d_u, d_v = aim_u - u + u_p * d_s, aim_v - v - v_q * d_s
        d_s *= _step(max((d_s * over_p).max(), -(d_s * over_q).min()))
        primal_step = _step(-min((d_u / u).min(), (d_v / v).min()))

        # Each side moves as far as its own bounds allow.
        p -= d_s
        q += d_s
        u += primal_step * d_u
        v += primal_step * d_v
        beta = beta + primal_step * d_beta
        resid = y - design.dot(beta)
        history.append(check_loss(resid, tau, weights))
        resid *= weights


def _step(overshoot: float) -> float:
    """The step length, when a full step would go ``overshoot`` times as far as the boundary."""
    return STEP_FRACTION / max(overshoot, STEP_FRACTION)
