"""Pictures of a fitted table."""

from typing import Any

import numpy as np
import pandas as pd

from bilinear_lib._core import Array
from bilinear_lib.display import COLORS, Axes, literal, new_axes


def _positions(labels: pd.Index, axis: Any, default: str) -> Array:
    """Numeric labels stand at their values; others are spaced evenly and written out."""
    axis.set_label_text(literal(labels.name or default).capitalize())
    if labels.dtype.kind in "iuf" and not labels.hasnans:
        axis.get_major_locator().set_params(integer=labels.dtype.kind != "f")
        return labels.to_numpy(dtype=float)
    shown = np.arange(0, len(labels), len(labels) // 12 + 1)
    turn = 90 if axis.axis_name == "x" else 0
    axis.set_ticks(shown, [literal(label) for label in labels[shown]], rotation=turn)
    return np.arange(len(labels), dtype=float)


def parameters(vectors: dict[str, pd.Series], axes: Any) -> Any:
    """The figure, with one panel for each vector."""
    if axes is None:
        import matplotlib.pyplot as plt

        across = 3 if len(vectors) % 3 == 0 else 2
        down = -(-len(vectors) // across)
        figure = plt.figure(figsize=(7, 2.5 * down), layout="constrained")
        axes = [figure.add_subplot(down, across, j + 1) for j in range(len(vectors))]
    if np.size(axes) != len(vectors):
        raise ValueError(f"ax must hold {len(vectors)} axes, for {', '.join(vectors)}")
    for ax, (name, values) in zip(np.ravel(axes), vectors.items(), strict=True):
        x = _positions(values.index, ax.xaxis, "label")
        order = np.argsort(x)
        ax.plot(x[order], values.iloc[order], "-" if len(x) > 30 else "o", color=COLORS["blue"])
        ax.set_ylabel(f"${name[0]}_{{{name[1:]}}}$")
    return ax.figure


def heat_map(values: pd.DataFrame, label: str, ax: Axes | None, limit: float | None) -> Axes:
    """Signed values on a diverging scale. Missing cells are grey."""
    ax = new_axes(ax)
    x, y = _positions(values.columns, ax.xaxis, "column"), _positions(values.index, ax.yaxis, "row")
    grid = values.to_numpy()[np.ix_(np.argsort(y), np.argsort(x))]
    limit = limit or float(np.nanquantile(np.abs(grid), 0.99)) or 1.0
    colours: Any = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    mesh = ax.pcolormesh(np.sort(x), np.sort(y), grid, rasterized=True, **colours)
    ax.set_facecolor("#BBBBBB")
    ax.grid(False)
    ax.figure.colorbar(mesh, ax=ax, label=label, extend="both")
    return ax


def biplot(c: pd.DataFrame, d: pd.DataFrame, ax: Axes | None) -> Axes:
    """Each term's size is shared equally between the rows and the columns."""
    ax = new_axes(ax)
    root = (d[[1, 2]] ** 2).sum() ** 0.25
    rows, columns = (c[[1, 2]] * root).dropna(), (d[[1, 2]] / root.where(root > 0, 1)).dropna()
    for _, tip in columns.iterrows():
        arrow = {"arrowstyle": "->", "color": COLORS["red"], "shrinkA": 0, "alpha": 0.7}
        ax.annotate("", tuple(tip), (0, 0), arrowprops=arrow)
    taken = np.vstack([rows, columns])
    reach = 0.04 * np.ptp(taken, axis=0).max()
    corners = np.array([[1, 1], [-1, 1], [1, -1], [-1, -1]])
    for points, colour, marker in ((rows, "blue", "o"), (columns, "red", " ")):
        ax.plot(points[1], points[2], linestyle="", marker=marker, color=COLORS[colour])
        for name, point in zip(points.index, points.to_numpy(), strict=True):
            # Put each label in the corner that is furthest from the other points and labels.
            spots = point + reach * corners
            distances = np.linalg.norm(spots[:, None] - taken, axis=2)
            room = np.sort(distances, axis=1)[:, :2].sum(axis=1)
            x, y = corners[room.argmax()]
            taken = np.vstack([taken, spots[room.argmax()]])
            align = {"ha": "left" if x > 0 else "right", "va": "bottom" if y > 0 else "top"}
            style: Any = {"textcoords": "offset points", "color": COLORS[colour], **align}
            ax.annotate(literal(name), tuple(point), (2 * x, 2 * y), **style)
    ax.margins(0.12)
    ax.set(xlabel="First term", ylabel="Second term", aspect="equal")
    return ax
