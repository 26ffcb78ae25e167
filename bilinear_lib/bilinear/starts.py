"""Where a quantile fit begins. Its loss has local minima, so the start chooses the answer."""

import numpy as np

from bilinear_lib._core import Array
from bilinear_lib.bilinear.least_squares import leading_terms
from bilinear_lib.bilinear.model import QuantileTable, Terms
from bilinear_lib.quantile.problem import quantile_slopes, typical_size

CLIP = 3.0  # the robust start clips residuals at this multiple of their median size


def robust_start(y: Array, weights: Array, rank: int, column_effects: bool) -> Terms:
    """The book's algorithm "The robust start", which no few cells can dominate."""
    # Step 1: Tukey's median polish.
    a = quantile_slopes(y, np.ones(y.shape[1]), 0.5, weights)
    b = None
    for _ in range(2 * column_effects):
        b = quantile_slopes(y.T - a, np.ones(len(y)), 0.5, weights.T)
        a = quantile_slopes(y - b, np.ones(y.shape[1]), 0.5, weights)
    # Step 2: clip the residuals.
    resid = (y - a[:, None] - (0 if b is None else b)) * (weights > 0)
    limit = CLIP * typical_size(resid, 1e-12)
    # Step 3: take c and d from their SVD.
    return Terms(a, b, *leading_terms(np.clip(resid, -limit, limit), rank))


def median_start(table: QuantileTable) -> Terms:
    """Santolino's (2021) for Lee-Carter: rows' quantiles, then columns' of the residuals."""
    y, weights, tau = table
    a = quantile_slopes(y, np.ones(y.shape[1]), tau, weights)
    d = quantile_slopes(y.T - a, np.ones(len(y)), tau, weights.T)
    c = quantile_slopes(y - a[:, None], d, tau, weights)
    return Terms(a, None, c[:, None], d[:, None])
