"""Pictures of a fitted quantile regression."""

from bilinear_lib._core import Array
from bilinear_lib.display import Axes, plot_fitted


def responses(fitted: Array, resid: Array, tau: float, ax: Axes | None) -> Axes:
    """Each response against its fitted quantile. All along the line, a share ``tau`` is below."""
    return plot_fitted(fitted, fitted + resid, f"quantile {tau:g}", ax)
