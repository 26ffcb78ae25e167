"""How messages count, list and point at the user's data."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd


def count(n: Any, noun: str) -> str:
    """Spell a count for a message: ``1 cell``, ``1,200 cells``."""
    return f"{int(n):,} {noun}{'' if n == 1 else 's'}"


def listing(items: Any, most: int = 5) -> str:
    """The first few of some labels, for a message."""
    shown = ", ".join(map(repr, pd.Index(items)[:most].tolist()))
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def distinct_labels(labels: Iterable[str]) -> list[str]:
    """The labels, with underscores added to any that repeats an earlier one."""
    seen: dict[str, None] = {}
    for label in labels:
        while label in seen:
            label += "_"
        seen[label] = None
    return list(seen)


def first_cell(values: Any, marked: Any) -> str:
    """Name the first marked cell: of a data frame by its labels, and else by its position."""
    place = np.argwhere(np.atleast_1d(marked))[0]
    if not isinstance(values, pd.DataFrame):
        return f"position {place[0]}" if len(place) == 1 else f"row {place[0]}, column {place[1]}"
    row, column = values.index.name or "row", values.columns.name or "column"
    return f"{row} {values.index[place[0]]}, {column} {values.columns[place[1]]}"


def refuse(bad: Any, message: str, values: Any = None, noun: str = "row") -> None:
    """Raise if anything is ``bad``. The message may use ``{n}``, ``{first}`` and ``{value}``.

    They stand for the count of bad rows or other ``noun``, and the place and the content of the
    first in ``values``.
    """
    if not np.any(bad):
        return
    if values is not None:
        message = message.replace("{value}", listing(np.asarray(values)[np.asarray(bad)][:1]))
    message = message.replace("{first}", first_cell(values, bad))
    raise ValueError(message.replace("{n}", count(np.sum(bad), noun)))
