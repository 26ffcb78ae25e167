"""Pictures of a fitted GLM."""

import numpy as np
import pandas as pd

from bilinear_lib._core import check_limit
from bilinear_lib.display import COLORS, Axes, literal, new_axes

MAX_PLOTTED = 150


def relativities(table: pd.DataFrame, ratio: str, ax: Axes | None) -> Axes:
    """Draw a table of relativities, one level a line, on a logarithmic axis."""
    from matplotlib import ticker

    check_limit("a plot", len(table), MAX_PLOTTED, "levels", "choose a factor with factor=")
    if ax is None:
        ax = new_axes()
        ax.figure.set_figheight(max(3.0, 1 + 0.24 * len(table)))  # type: ignore[union-attr]
    factor = pd.factorize(table.index.get_level_values("factor"))[0]
    height = np.arange(len(table)) + 0.6 * factor
    colours = np.array(list(COLORS.values()))[factor % len(COLORS)]
    shown = ((table["relativity"] > 0) & np.isfinite(table["relativity"])).to_numpy()
    ax.axvline(1, color=COLORS["grey"], linewidth=0.8)
    ax.hlines(height[shown], table["lower"][shown], table["upper"][shown], colours[shown].tolist())
    ax.scatter(table["relativity"][shown], height[shown], c=colours[shown], zorder=3)
    labels = [
        literal(f"{name}: {level}") + ("" if finite else " (no finite estimate)")
        for (name, level), finite in zip(table.index, shown, strict=True)
    ]
    ax.set_yticks(height, labels)
    ax.set(xscale="log", xlabel=f"{ratio} (log scale)", ylim=(height[-1] + 0.7, -0.7))
    low, high = ax.get_xlim()
    narrow = ticker.MaxNLocator(8, steps=[1, 2, 5, 10])
    ax.xaxis.set_major_locator(narrow if high < 6 * low else ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    return ax
