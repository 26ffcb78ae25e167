"""From class counts to a linear model with errors of unit variance."""

import numpy as np
from scipy import special

from bilinear_lib._core import Array

SCALINGS = ("whitened", "printed")


def frequencies(counts: Array) -> Array:
    """Relative frequencies, moved half an observation away from zero and one."""
    n = counts.sum(axis=1, keepdims=True)
    return counts.clip(0.5, n - 0.5) / n


def scaling_matrices(P: Array, n: Array, scaling: str) -> Array:
    """For each group, the matrix ``A`` that multiplies its logits and its design.

    Whitening makes ``A'A = n (diag(P) - P P')``, the inverse of the logits' covariance, with a
    square root that treats all classes but the baseline alike. The printed scaling keeps only the
    diagonal of that matrix. With two classes both are ``sqrt(n P (1 - P))``.
    """
    identity = np.eye(P.shape[1] - 1)
    if scaling == "printed":
        return np.sqrt(n[:, None] * P * (1 - P))[:, :-1, None] * identity
    root = np.sqrt(P / P.sum(axis=1, keepdims=True))
    u, baseline = root[:, :-1], root[:, -1, None, None]
    shrink = identity - u[:, :, None] * u[:, None, :] / (1 + baseline)
    return np.sqrt(n)[:, None, None] * shrink * u[:, None, :]


def linear_model(counts: Array, design: Array, scaling: str) -> tuple[Array, Array]:
    """The scaled logits ``y`` and design ``X``: rows run group by group, columns logit by logit."""
    P = frequencies(counts)
    A = scaling_matrices(P, counts.sum(axis=1), scaling)
    y = (A @ np.log(P[:, :-1] / P[:, -1:])[:, :, None]).ravel()
    return y, (A[:, :, :, None] * design[:, None, None, :]).reshape(len(y), -1)


def with_baseline(logits: Array) -> Array:
    """The logits, and a last column of zeros for the baseline."""
    return np.pad(logits, ((0, 0), (0, 1)))


def probabilities(logits: Array) -> Array:
    """Class probabilities from logits against the last class, without overflow."""
    return special.softmax(with_baseline(logits), axis=1)


def leverage_weights(design: Array) -> Array:
    """Weights ``min(1, b / D**2)`` that fall with a group's distance ``D`` from the others.

    ``D`` is measured from the columns' medians, in robust standard deviations, over the columns
    that take more than two values. ``b`` is the 95% point of ``D**2`` for normal covariates.
    """
    deviations = [np.abs(x - np.median(x)) for x in design.T if len(np.unique(x)) > 2]
    if not deviations:
        return np.ones(len(design))
    D2 = sum((d / (1.4826 * (np.median(d) or np.median(d[d > 0])))) ** 2 for d in deviations)
    b = special.chdtri(len(deviations), 0.05)
    return b / np.maximum(D2, b)
