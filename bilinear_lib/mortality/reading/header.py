"""Find the header of a table, and with it the layout."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from bilinear_lib._core import warn
from bilinear_lib.mortality.reading.cells import Cell, fold, is_number, listing, show
from bilinear_lib.mortality.reading.labels import SPANS, is_summary
from bilinear_lib.mortality.reading.sources import Row

_SEARCHED_ROWS = 200
_USUAL_NAMES = {  # the first that a header holds is taken
    "age": "age ages agegroup agegrp ageband agex edad alter eta idade leeftijd x",
    "year": "year years calendaryear yr ano anno annee jahr jaar period periodo timeperiod time t",
}


class Header(NamedTuple):
    """``keys`` gives the column of each axis that runs down; ``across`` names the other, if any."""

    names: list[Cell]
    keys: dict[str, int]
    across: str | None

    def labels(self, row: Row) -> bool:
        """Whether the row holds an age or a year wherever one is due."""
        cells = row.cells
        return all(j < len(cells) and SPANS[axis](cells[j]) for axis, j in self.keys.items())

    def find(self, name: Cell) -> int:
        """The position of the one column with this name."""
        found = [j for j, cell in enumerate(self.names) if fold(cell) == fold(name)]
        found = [j for j in found if self.names[j] == name] or found  # life tables have lx and Lx
        if len(found) > 1:
            raise ValueError(
                f"{len(found)} columns are named {name!r}; give the exact case, or rename one"
            )
        if not found:
            raise ValueError(
                f"there is no column {name!r}; the columns are "
                f"{listing(cell for cell in self.names if cell != '')}"
                f"{encoding_hint(self.names)}. To choose rows, use select={{column: value}}"
            )
        return found[0]


def encoding_hint(cells: Iterable[Cell]) -> str:
    """Advice to follow a list of names that another code page may have garbled."""
    return "" if all(show(c).isascii() for c in cells) else " (if garbled, pass encoding=)"


def find_table(
    readings: Iterable[tuple[str | None, Iterator[Row]]], given: dict[str, str | None]
) -> tuple[Header, list[Row]]:
    """The header of the source's one table, and the rows below it."""
    tables: dict[str | None, tuple[Header, list[Row], Iterator[Row]]] = {}
    clue = ""
    for sheet, rows in readings:
        top: list[Row] = []
        try:
            top.extend(islice(rows, _SEARCHED_ROWS))
        except csv.Error as error:  # fatal only if this proves to be the right separator
            if _search(top, given):
                raise
            clue = f" Note that {error}."
        if found := _search(top, given):
            tables[sheet] = found[1], top[: found[0]], chain(top[found[0] + 1 :], rows)
            if sheet is None:
                break
        clue = clue or f" It begins {listing(' '.join(map(show, r.cells)) for r in top[:3])}."
    if len(tables) > 1:
        raise ValueError(f"sheets {listing(map(str, tables))} each hold a table; pass sheet=")
    if not tables:
        sought = " and ".join(repr(name or axis.title()) for axis, name in given.items())
        raise ValueError(
            f"found no header with ages (0, 1-4, 85+) and years (1990, 1990-1994) below it or "
            f"along it.{clue} If its columns are not called {sought}, name them with age_column= "
            "and year_column="
        )
    [(header, titles, rows)] = tables.values()
    for j in header.keys.values():
        if header.names[j] != "":
            header.find(header.names[j])  # tables side by side repeat the name
    if any(re.search(r"cohort \d+x\d+", " ".join(map(fold, row.cells))) for row in titles):
        warn("The title says that this is a cohort table: its years are years of birth.")
    return header, list(rows)


def _search(rows: list[Row], given: dict[str, str | None]) -> tuple[int, Header] | None:
    """The last header above the first row of data."""
    best = None
    for i, row in enumerate(rows):
        if best and best[1].labels(row):
            return best
        names = ["" if re.fullmatch(r"Unnamed: \d+", show(c)) else c for c in row.cells]
        while names and names[-1] == "":
            names.pop()
        # A row of totals can pass for an unnamed header, so that one must be wider to prevail.
        wider = not best or len(names) > len(best[1].names)
        if header := _named(names, given) or (_unnamed(names, given) if wider else None):
            best = i, header
    return None


def _named(names: list[Cell], given: dict[str, str | None]) -> Header | None:
    """A header that names both axes, or names one and lists the other."""
    folded = [fold(name) for name in names]
    plain = [re.sub(r"\([^()]*\)|[\W_]", "", name) for name in folded]
    keys = {}
    for axis, name in given.items():
        sought, among = ([fold(name)], folded) if name else (_USUAL_NAMES[axis].split(), plain)
        if found := [among.index(word) for word in sought if word in among]:
            keys[axis] = found[0]
        elif name:
            return None
    if len(keys) != 1:
        return Header(names, keys, None) if keys else None
    [across] = SPANS.keys() - keys
    return Header(names, keys, across) if any(map(SPANS[across], names)) else None


def _unnamed(names: list[Cell], given: dict[str, str | None]) -> Header | None:
    """A header that lists one axis after a corner cell, which may hold any text."""
    for across, down in ("year", "age"), ("age", "year"):
        listed = [j for j, name in enumerate(names) if SPANS[across](name)]
        if any(given.values()) or not listed or (corner := listed[0] - 1) < 0:
            continue
        others = (n for j, n in enumerate(names) if j != corner and not SPANS[across](n))
        is_data = SPANS[down](names[corner]) or is_number(names[corner])
        if not is_data and all(name == "" or is_summary(name) for name in others):
            return Header(names, {down: corner}, across)
    return None
