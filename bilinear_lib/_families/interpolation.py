"""A costly function of one variable at many points, from its values at a few."""

from collections.abc import Callable

import numpy as np

from bilinear_lib._core import Array


def interpolated(function: Callable[[Array], Array], x: Array, step: float) -> Array | None:
    """A smooth ``function`` at many points, by quintics through its values on a fixed grid.

    Returns None if that would not be faster than calling it, or if it is not smooth there.
    """
    first, last = np.floor(x.min() / step), np.floor(x.max() / step)
    if not last - first + 6 < x.size / 4:
        return None
    values = function(np.arange(first - 2, last + 4) * step)
    if not np.abs(np.diff(values, 6)).max() < 1e-9:  # the error is about 1/200 of this
        return None
    # The quintic through each six neighbouring knots serves the middle one of their five gaps.
    windows = np.lib.stride_tricks.sliding_window_view(values, 6)
    weights = np.linalg.inv(np.vander(np.arange(-2.0, 4.0)))
    coefficients = weights @ (windows - values[2:-3, None]).T
    coefficients[-1] = values[2:-3]
    position = x / step
    whole = np.floor(position)
    position -= whole
    piece = (whole - first).astype(np.intp)
    # Horner's rule, in place.
    result = coefficients[0].take(piece)
    for row in coefficients[1:]:
        result *= position
        result += row.take(piece)
    return result
