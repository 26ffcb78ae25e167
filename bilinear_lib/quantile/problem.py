"""A linear quantile regression, stated so that a solver never needs the design as a matrix."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from bilinear_lib._core import Array

Solve = Callable[[Array], Array]


class Design(Protocol):
    """The three things that every solver asks of a design ``X``."""

    def dot(self, beta: Array) -> Array:
        """``X beta``, shaped like the response."""

    def tdot(self, values: Array) -> Array:
        """``X' values``, shaped like the coefficients."""

    def factor(self, weights: Array) -> Solve:
        """A function that solves ``X' diag(weights) X beta = rhs`` for ``beta``."""


class Problem(NamedTuple):
    """Minimise ``sum_i w_i rho(y_i - x_i' beta)``, where ``rho(r) = r (tau - [r < 0])``."""

    design: Design
    y: Array
    tau: float
    weights: Array

    @property
    def rounding(self) -> float:
        """The change in the loss that rounding alone can cause."""
        return 1e-14 * float(np.vdot(self.weights, np.abs(self.y)))


class Solution(NamedTuple):
    """Coefficients, the dual variables, and the loss after each iteration."""

    beta: Array
    dual: Array
    history: list[float]
    converged: bool


def cholesky(matrix: Array, diagonal: Array) -> Solve:
    """Factor a positive semi-definite matrix, adding the least multiple of ``diagonal`` that works.

    Interior-point weights span many orders of magnitude, and a bilinear model's Jacobian is
    singular by construction. A ridge near rounding level copes with both.
    """
    diagonal = np.where(diagonal > 0, diagonal, 1.0)
    for ridge in 10.0 ** np.arange(-13, 1):
        shifted = matrix.copy()
        shifted.flat[:: len(matrix) + 1] += ridge * diagonal
        root, failed = lapack.dpotrf(shifted.T, lower=True, clean=False, overwrite_a=True)
        if not failed:
            break
    else:
        raise np.linalg.LinAlgError("the normal equations are not finite")
    return lambda rhs: lapack.dpotrs(root, rhs, lower=True)[0]


class Dense:
    """A design held as an ordinary matrix."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def dot(self, beta: Array) -> Array:
        return self.matrix @ beta

    def tdot(self, values: Array) -> Array:
        return values @ self.matrix

    def factor(self, weights: Array) -> Solve:
        normal = (self.matrix.T * weights) @ self.matrix
        return cholesky(normal, np.diag(normal))


def least_squares(design: Design, y: Array, weights: Array) -> Array:
    """The coefficients that minimise the weighted sum of squares."""
    return design.factor(weights)(design.tdot(weights * y))


def check_loss(resid: Array, tau: float, weights: Array) -> float:
    """The weighted sum of ``rho(r) = r (tau - [r < 0])``."""
    return float(np.vdot(weights, np.abs(resid)) / 2 + (tau - 0.5) * np.vdot(weights, resid))


def laplace_likelihood(loss: float, tau: float, weights: Array) -> float:
    """The asymmetric Laplace log-likelihood of a fit with this check loss, at its best scale."""
    with np.errstate(divide="ignore"):
        each = np.log(tau * (1 - tau) * weights.size) - np.log(loss) - 1
    return float(np.log(weights).sum() + weights.size * each)


def typical_size(values: Array, negligible: float = 0.0) -> float:
    """The median size of the values that are not negligible, or zero if none is."""
    sizes = np.abs(values[np.abs(values) > negligible])
    return float(np.median(sizes)) if sizes.size else 0.0


def ordinary_size(resid: Array) -> float:
    """The mean size of the residuals, with gross ones clipped at 100 times the typical size."""
    return float(np.minimum(np.abs(resid), 100 * typical_size(resid, 1e-12)).mean())


def ordinary_share(resid: Array) -> float:
    """The share of the absolute loss that is left when gross residuals are clipped.

    A wild value adds a constant to the loss. Multiplying a relative tolerance by this share keeps
    that constant from stopping an iteration early.
    """
    size = ordinary_size(resid)
    return float(size / np.abs(resid).mean()) if size else 1.0


def quantile_slopes(y: Array, z: Array, tau: float, weights: Array) -> Array:
    """For each row ``i``, the exact minimiser of ``sum_j w_ij rho(y_ij - g z_j)`` over ``g``.

    As ``g`` rises past the ratio ``y_ij / z_j`` the slope of the loss rises by ``w_ij |z_j|``, so
    the minimiser is a weighted quantile of the ratios. A flat minimum gives its midpoint, and a
    row with no weight gives zero.
    """
    mass = weights * np.abs(z)
    descent = (mass @ np.where(z > 0, tau, 1 - tau))[:, None]
    ratios = y / np.where(z == 0, 1.0, z)
    rows = np.arange(len(y))
    order = np.argsort(ratios, axis=1)
    climbed = np.cumsum(mass[rows[:, None], order], axis=1)
    first = np.argmax(climbed >= descent * (1 - 1e-12), axis=1)
    last = np.argmax(climbed >= np.minimum(descent * (1 + 1e-12), climbed[:, -1:]), axis=1)
    middle = (ratios[rows, order[rows, first]] + ratios[rows, order[rows, last]]) / 2
    return np.where(descent[:, 0] > 0, middle, 0.0)
