"""Pictures of a quadratic distance fit."""

from typing import Any

import numpy as np
import pandas as pd

from bilinear_lib._core import Array
from bilinear_lib.display import COLORS, Axes, literal, new_axes


def group_weights(r: Array, weights: Array, labels: pd.Index, ax: Axes | None) -> Axes:
    """Each group's weight against its residual, with the lightest few labelled."""
    ax, light = new_axes(ax), weights < 1
    ax.plot(r[~light], weights[~light], "o", color=COLORS["blue"], label="Full weight")
    ax.plot(r[light], weights[light], "D", color=COLORS["red"], label="Down-weighted")
    lightest = np.argsort(weights, kind="stable")[: min(3, light.sum())]
    for n, i in enumerate(lightest):
        left = (r[i] > 0) == any(r[lightest[:n]] * r[i] > 0)  # each tail's first goes outside
        style: Any = {"ha": "right" if left else "left", "va": "center"}
        label, shift = literal(labels[i]), (-6 if left else 6, 0)
        ax.annotate(label, (r[i], weights[i]), shift, textcoords="offset points", **style)
    ax.margins(x=0.1)
    ax.set(xlabel="Scaled residual", ylabel="Weight", ylim=(-0.1, 1.1))
    ax.legend()
    return ax
