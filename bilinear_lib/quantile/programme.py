"""Quantile regression written out as a linear programme, for cvxpy (Koenker and Bassett, 1978)."""

import numpy as np

from bilinear_lib._core import Array
from bilinear_lib.quantile.problem import Solution, check_loss


def linear_programme(x: Array, y: Array, tau: float, weights: Array) -> Solution:
    """Minimise ``tau w'u + (1 - tau) w'v`` subject to ``X beta + u - v = y`` and ``u, v >= 0``."""
    import cvxpy as cp

    beta = cp.Variable(x.shape[1])
    u, v = cp.Variable(len(y), nonneg=True), cp.Variable(len(y), nonneg=True)
    fits = x @ beta + u - v == y
    problem = cp.Problem(cp.Minimize(tau * weights @ u + (1 - tau) * weights @ v), [fits])
    problem.solve(solver=cp.SCIPY)
    if beta.value is None:
        raise ValueError(f"cvxpy could not solve the linear programme: {problem.status}")
    loss = check_loss(y - x @ beta.value, tau, weights)
    return Solution(beta.value, -np.asarray(fits.dual_value), [loss], problem.status == cp.OPTIMAL)
