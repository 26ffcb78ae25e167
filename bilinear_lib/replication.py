"""Computed values beside published ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bilinear_lib.datasets import data_path
from bilinear_lib.display import Table, format_value

__all__ = ["Comparison", "ReplicationError", "compare", "published"]

Tolerance: TypeAlias = float | pd.Series | pd.DataFrame


class ReplicationError(AssertionError):
    """A computed value is further from the published one than its tolerance allows."""


@dataclass(frozen=True, repr=False)
class Comparison(Table):
    """The table that :func:`compare` returns, with its counts.

    ``held`` values were asserted. ``differing`` values were only shown, and lie outside the
    tolerance. A notebook stores both counts with the output, where the scorecard reads them.
    """

    held: int = 0
    differing: int = 0

    def _repr_mimebundle_(self, **_: Any) -> tuple[dict[str, str], dict[str, Any]]:
        return {}, {"replication": {"held": self.held, "differing": self.differing}}


def published(name: str) -> pd.DataFrame:
    """Load a table as it is printed in one of the three works, labelled by its first column.

    Examples
    --------
    >>> float(published("santolino_table3").loc["Mean SVD", "SAE"])
    1279.07
    """
    names = sorted(path.stem for path in data_path("published").glob("*.csv"))
    if name not in names:
        raise ValueError(f"no published table is called {name!r}; choose from {', '.join(names)}")
    return pd.read_csv(data_path("published") / f"{name}.csv", index_col=0)


def _spread(name: str, value: Any, like: pd.DataFrame, by_row: bool) -> np.ndarray:
    """``value`` for each cell of ``like``, matched by label."""
    if isinstance(value, pd.Series):
        by_row = by_row or not like.columns.isin(value.index).all()
        labels = like.index if by_row else like.columns
        value = pd.DataFrame(dict.fromkeys(like.columns if by_row else like.index, value))
        value = value.reindex(labels) if by_row else value.reindex(labels).T
    if isinstance(value, pd.DataFrame):
        value = value.reindex(index=like.index, columns=like.columns)
    cells = np.broadcast_to(np.asarray(value, dtype=float), like.shape)
    if not np.isfinite(cells).all():
        i, j = np.argwhere(~np.isfinite(cells))[0]
        raise ReplicationError(f"{name} has no finite value for {like.index[i]}, {like.columns[j]}")
    return cells


def compare(
    computed: pd.Series | pd.DataFrame,
    printed: pd.Series | pd.DataFrame,
    *,
    atol: Tolerance = 0.0,
    rtol: Tolerance = 0.0,
    hold: bool | pd.Series | pd.DataFrame = True,
    fmt: str | Mapping[Any, str] = ".2f",
    printed_fmt: str | Mapping[Any, str] | None = None,
) -> Comparison:
    """Show computed values beside printed ones, and raise if any is outside its tolerance.

    A value passes when ``|computed - printed| <= atol + rtol * |printed|``. Values are matched
    by label, and every printed value must have a computed one.

    Parameters
    ----------
    computed, printed
        Two series, or two data frames.
    atol, rtol
        A number, or labelled values: a data frame, or a series by column or by row.
        Half a unit in the last printed place asks for every printed digit.
    hold
        False, for all values or for some, shows a mismatch with a dagger instead of raising.
    fmt, printed_fmt
        Format specifications: one, or one for each label of a series or column of a frame.
        ``printed_fmt`` applies to printed values and tolerances, and defaults to ``fmt``.

    Raises
    ------
    ReplicationError
        If a held value is outside its tolerance, or any value is missing.

    Examples
    --------
    >>> compare(pd.Series({"SAE": 10.004}), pd.Series({"SAE": 10.0}), atol=0.005, fmt=".3f")
         Computed  Printed  Tolerance
    SAE    10.004   10.000     ±0.005
    Within tolerance: 1 of 1.
    """
    single = isinstance(printed, pd.Series)
    frame = printed.to_frame("value") if single else printed
    if frame.empty:
        raise ReplicationError("there are no printed values to compare with")
    given = {"computed": computed, "printed": printed, "atol": atol, "rtol": rtol, "hold": hold}
    ours, theirs, absolute, relative, held = (
        _spread(name, value, frame, single) for name, value in given.items()
    )
    tolerance = absolute + relative * np.abs(theirs)
    outside = np.abs(ours - theirs) > tolerance
    if failures := [
        f"{frame.index[i]}, {frame.columns[j]}: computed {ours[i, j]:.8g}, "
        f"printed {theirs[i, j]:.8g}, tolerance {tolerance[i, j]:.3g}"
        for i, j in np.argwhere(outside & (held != 0))
    ]:
        raise ReplicationError("outside the tolerance:\n" + "\n".join(failures))

    def cells(i: int, j: int) -> tuple[str, str, str]:
        label = frame.index[i] if single else frame.columns[j]
        spec, shown = (f if isinstance(f, str) else f[label] for f in (fmt, printed_fmt or fmt))
        width = format_value(tolerance[i, j], shown)
        if tolerance[i, j] < 10 and not shown.endswith("%"):
            width = f"{tolerance[i, j]:.2g}"
        mark = " †" if outside[i, j] else ""
        return format_value(ours[i, j], spec) + mark, format_value(theirs[i, j], shown), f"±{width}"

    kinds = ("Computed", "Printed", "Tolerance")
    corner = str(frame.index.name or "")
    rows: list[tuple[str, ...]] = []
    for i, label in enumerate(frame.index):
        triples = [cells(i, j) for j in range(frame.shape[1])]
        if single:
            rows.append((str(label), *triples[0]))
        else:
            for n, kind in enumerate(kinds):
                rows.append(("" if n else str(label), kind.lower(), *(t[n] for t in triples)))
    header = (corner, *kinds) if single else (corner, "", *map(str, frame.columns))
    differing = int(outside.sum())
    note = f"Within tolerance: {frame.size - differing} of {frame.size}."
    if differing:
        note += " † Outside the tolerance: shown, but not asserted."
    return Comparison(header, tuple(rows), "", (note,), int((held != 0).sum()), differing)
