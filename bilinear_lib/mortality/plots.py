"""Pictures of a forecast."""

from typing import Any

from bilinear_lib.display import COLORS, Axes, new_axes


def fan(past: Any, future: Any, bands: Any, left_out: list[int], age: Any, ax: Axes | None) -> Axes:
    """A fan chart of the period index or, if there is an ``age``, of its death rate."""
    ax, blue = new_axes(ax), COLORS["blue"]
    for lower, upper in bands:
        ax.fill_between(future.index, lower, upper, color=blue, alpha=0.18, linewidth=0)
    ax.plot(future, color=blue, label="Forecast")
    ax.plot(past.sort_index(), ".-", color=COLORS["grey"], linewidth=0.8, label="Past")
    if left_out:
        ax.plot(past.loc[left_out], "x", color=COLORS["red"], markersize=6, label="Left out")
    ax.set(xlabel="Year", ylabel="Period index $k_t$")
    if age is not None:
        ax.set(ylabel=f"Death rate at age {age}", yscale="log")
    ax.legend()
    return ax
