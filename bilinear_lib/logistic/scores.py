"""The odd functions that measure residuals, and their moments."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from bilinear_lib._core import Array, check_between, check_choice

#: Residuals smaller than this count as zero, so that rounding error cannot decide a sign.
ZERO = 1e-8
_BIWEIGHT = 4.685  # where the biweight returns to zero, for 95% efficiency at normal errors

Function: TypeAlias = Callable[[Array], Array]
ScoreChoice: TypeAlias = str | Function | Iterable[str | Function]


def sign(r: Array) -> Array:
    """The sign of each residual, or zero for one within rounding error of zero."""
    return (r > ZERO).astype(float) - (r < -ZERO)


@dataclass(frozen=True)
class Score:
    """The odd function ``jump * sign(r) + smooth(r)``; ``slope`` differentiates ``smooth``."""

    name: str
    smooth: Function
    slope: Function
    jump: float = 0.0


def _clip(r: Array, M: float) -> Array:
    return r.clip(-M, M)


def _clip_slope(r: Array, M: float) -> Array:
    return 1.0 * (np.abs(r) <= M)


def _biweight(r: Array) -> Array:
    return r * (1 - (r / _BIWEIGHT).clip(-1, 1) ** 2) ** 2


def _biweight_slope(r: Array) -> Array:
    square = (r / _BIWEIGHT).clip(-1, 1) ** 2
    return (1 - square) * (1 - 5 * square)


def _without_jump(r: Array, h: Function, jump: float) -> Array:
    return np.reshape(h(r.flatten()), r.shape) - jump * np.sign(r)


def _secant(r: Array, h: Function, step: float) -> Array:
    return (h(r + step) - h(r - step)) / (2 * step)


def _from_function(h: Function) -> Score:
    name = getattr(h, "__name__", "own").strip("<>")
    r = np.linspace(-20, 20, 40_001)
    r = (r - r[::-1]) / 2  # exactly symmetric
    try:
        values = np.asarray(h(r.copy()), dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"the score {name!r} failed on an array; write it with NumPy") from error
    if values.shape != r.shape or not np.isfinite(values).all():
        raise ValueError(f"the score {name!r} must return one finite number for each residual")
    size = np.abs(values[np.abs(r) < 5]).max()
    if size == 0 or not np.allclose(values, -values[::-1], atol=1e-9 * size):
        raise ValueError(f"the score {name!r} must be odd, h(-r) = -h(r), and not always zero")
    jump = float(h(np.array([1e-12]))[0])
    jump = jump if abs(jump) > 1e-6 * size else 0.0
    smooth = partial(_without_jump, h=h, jump=jump)
    # A narrow difference would miss a jump away from zero, so such a score gets a wide one.
    step = 0.3 if np.abs(np.diff(smooth(r[np.abs(r) < 8]), 2)).max() > 0.02 * size else 1e-6
    return Score(name, smooth, partial(_secant, h=smooth, step=step), jump)


@dataclass(frozen=True)
class Scores:
    """The vector of scores ``h``. Its values gain a last axis, with one entry for each score."""

    members: tuple[Score, ...]
    corner: float  # Huber's M, which the start also uses

    @cached_property
    def jumps(self) -> Array:
        """Each score's limit at zero from the right."""
        return np.array([score.jump for score in self.members])

    def smooth(self, r: Array) -> Array:
        """The scores without their jumps."""
        return np.stack([score.smooth(r) for score in self.members], axis=-1)

    def slope(self, r: Array) -> Array:
        """The derivative of :meth:`smooth`."""
        return np.stack([score.slope(r) for score in self.members], axis=-1)

    def __call__(self, r: Array) -> Array:
        return self.smooth(r) + sign(r)[..., None] * self.jumps

    @cached_property
    def normal_moments(self) -> tuple[Array, Array]:
        """``S`` and ``Sigma`` for standard normal errors, where ``S = E[r h(r)]`` by parts."""
        width = 1e-3
        r = np.arange(width / 2, 8, width)
        h = self(r)
        weighted = h.T * (2 * width * np.exp(-(r**2) / 2) / np.sqrt(2 * np.pi))
        return weighted @ r, weighted @ h

    def second_moments(self, r: Array) -> Array:
        """The mean of ``h(r) h(r)'``, or its normal value if the residuals make it singular."""
        h = self(r)
        Sigma = h.T @ h / len(r)
        return Sigma if is_positive_definite(Sigma, 1e-4) else self.normal_moments[1]

    def local_slopes(self, r: Array, q: int) -> Array:
        """Each residual's share of ``S``, whose mean is the mean slope plus ``2 f(0) jump``.

        ``f(0)`` is a Gaussian kernel estimate. The residuals are first shrunk by as much as the
        kernel spreads them, which leaves no bias at normal errors.

        If the residuals' scale is beyond Huber's corner, few lie where the scores have a slope, and
        a fit of ``q`` coefficients puts ``q`` of them there, which would make ``S`` far too large.
        So the kernel then smooths the whole score, and the ``q`` smallest are passed over.
        """
        scale = robust_scale(r[np.abs(r) > ZERO]) if sign(r).any() else 1.0
        spread = scale > self.corner and len(r) > q
        if spread:
            pinned, free = np.split(np.argsort(np.abs(r).round(8), kind="stable"), [q])
            scale = max(scale, robust_scale(r[free]))
        relative = 1.5 * len(r) ** -0.2
        centre, width = r / np.hypot(1, relative), scale * relative / np.hypot(1, relative)
        kernel = np.exp(-((centre / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width)
        slopes = 2 * kernel[:, None] * self.jumps
        if not spread:
            return slopes + self.slope(r)
        # By parts, E h'(centre + width z) = E[z h(centre + width z)] / width for a normal z.
        nodes = np.linspace(-4, 4, 32)
        weights = nodes * np.exp(-(nodes**2) / 2)
        for z, weight in zip(nodes, weights / (weights @ nodes), strict=True):
            slopes += weight * self.smooth(centre + width * z) / width
        slopes[pinned] = slopes[free].mean(axis=0)
        return slopes

    @cached_property
    def efficiency(self) -> float:
        """``S' inv(Sigma) S`` for standard normal errors."""
        S, Sigma = self.normal_moments
        return float(S @ np.linalg.solve(Sigma, S))


def robust_scale(r: Array) -> float:
    """The median absolute residual, scaled to estimate a normal standard deviation."""
    return float(1.4826 * np.median(np.abs(r)))


def is_positive_definite(matrix: Array, tolerance: float = 1e-9) -> bool:
    """Whether a symmetric matrix is safely invertible, whatever the scales of its rows."""
    diagonal = np.diag(matrix)
    if not (diagonal > ZERO**2).all():
        return False
    return bool(np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[0] > tolerance)


def choose_scores(scores: ScoreChoice, M: float) -> Scores:
    """Turn the user's names and functions into scores."""
    M = check_between("M", M, 0, np.inf)
    named = {
        "sign": Score("sign", np.zeros_like, np.zeros_like, jump=1.0),
        "huber": Score(f"huber (M = {M:g})", partial(_clip, M=M), partial(_clip_slope, M=M)),
        "identity": Score("identity", np.positive, np.ones_like),
        "biweight": Score("biweight", _biweight, _biweight_slope),
    }
    listed = [scores] if isinstance(scores, str) or not isinstance(scores, Iterable) else scores

    def member(h: str | Function) -> Score:
        return _from_function(h) if callable(h) else named[check_choice("scores", h, named)]

    chosen = Scores(tuple(map(member, listed)), M)
    if not chosen.members:
        raise ValueError("scores must hold at least one name or function")
    if not is_positive_definite(chosen.normal_moments[1]):
        raise ValueError("one of the scores repeats the others or a combination of them; remove it")
    return chosen


def efficiency(scores: ScoreChoice = ("sign", "huber"), *, M: float = 1.345) -> float:
    r"""The asymptotic efficiency of a set of scores when the logistic model holds.

    This is :math:`S^\top \Sigma^{-1} S` at standard normal errors, where :math:`S` holds the mean
    slopes of the scores and :math:`\Sigma` their covariance. It is the variance of the maximum
    likelihood estimator divided by that of the QDE with the optimal ``W`` and ``Q``.

    Parameters
    ----------
    scores, M
        As in :func:`fit_qde`.

    Examples
    --------
    >>> [round(efficiency(h), 3) for h in ("sign", "huber", ("sign", "huber"), "identity")]
    [0.637, 0.95, 0.953, 1.0]
    """
    return choose_scores(scores, M).efficiency
