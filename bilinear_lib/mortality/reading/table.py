"""Arrange the cells of a series as a table, checking that they fit together."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bilinear_lib._core import count, warn
from bilinear_lib.mortality.reading.cells import Cell, is_number, listing, number, show, unmark
from bilinear_lib.mortality.reading.header import Header
from bilinear_lib.mortality.reading.labels import SPANS, Span
from bilinear_lib.mortality.reading.series import MISSING, Entry

Range = tuple[int | None, int | None]


def tabulate(
    header: Header, series: list[Entry], ranges: Any, decimal: str | None, missing: list[Cell]
) -> pd.DataFrame:
    """The table of ages by years, within the ``Range`` that ``ranges`` gives each axis."""
    markers = MISSING | {show(marker).strip().lower() for marker in missing}
    cells = {e.value: e for e in series if show(e.value).lower() not in markers}
    decimal = decimal or _decimal_mark(cells)
    for axis, bounds in ranges.items():
        series = _restrict(series, axis, *bounds)
    series = _drop_old_territory(series)
    _check_unique(header, series)
    ages = _starts({entry.age for entry in series}, "age")
    years = _starts({entry.year for entry in series}, "year")

    rows = ages.get_indexer([entry.age.start for entry in series])
    columns = years.get_indexer([entry.year.start for entry in series])
    table = np.full((len(ages), len(years)), np.inf)
    table[rows, columns] = [_value(e, decimal) if e.value in cells else np.nan for e in series]
    table[np.isin(table, [code for code in missing if isinstance(code, float)])] = np.nan
    if not np.isfinite(table).any():
        raise ValueError("every value is missing (a formula has none until its workbook is saved)")
    if marked := [e for e in series if e.value in cells and unmark(e.value) != e.value]:
        warn(
            f"Ignored the footnote mark on {count(len(marked), 'value')}; "
            f"the first is {marked[0].value!r} in {marked[0].row.place}."
        )
    if len(absent := np.argwhere(np.isinf(table))):
        warn(
            f"There is no row for {count(len(absent), 'cell')}, now NaN; the first is age "
            f"{ages[absent[0, 0]]} in {years[absent[0, 1]]}. Check that the data are whole."
        )
    return pd.DataFrame(np.where(np.isinf(table), np.nan, table), index=ages, columns=years)


def _decimal_mark(cells: dict[Cell, Entry]) -> str:
    """The decimal mark that the values prove: ``0,5`` proves one, and ``1,234`` does not."""
    proof: dict[str, str] = {}
    doubt = None
    for cell, entry in cells.items():
        if isinstance(cell, str):
            point, comma = (number(unmark(cell), mark) for mark in ".,")
            if (point is None) != (comma is None):
                proof.setdefault("," if point is None else ".", f"{cell!r} in {entry.row.place}")
            elif point != comma and not doubt:
                doubt = f"{cell!r} in {entry.row.place} may mean {point:g} or {comma:g}"
    if len(proof) > 1:
        raise ValueError(
            f"{proof['.']} has a decimal point, but {proof[',']} has a decimal comma; "
            "write all the values in one way"
        )
    if doubt and not proof:
        raise ValueError(f"{doubt}; pass decimal='.' for the first or decimal=',' for the second")
    return next(iter(proof), ".")


def _value(entry: Entry, decimal: str) -> float:
    value = number(unmark(entry.value), decimal)
    if value is None:
        text = listing([entry.value])
        raise ValueError(
            f"{text} in {entry.row.place} (age {entry.age.start}, year {entry.year.start}) is not "
            f"a number with decimal={decimal!r}; correct it or, if it marks a missing value, "
            f"pass missing=[{text}]"
        )
    return value


def _spell(span: Span) -> str:
    if span.end == math.inf:
        return f"{span.start}+"
    return f"{span.start}-{span.end:g}" if span.end > span.start else f"{span.start}{span.side}"


def _restrict(series: list[Entry], axis: str, low: int | None, high: int | None) -> list[Entry]:
    """Keep the groups that start within the range, which the data must cover."""
    spans = sorted({getattr(entry, axis) for entry in series})
    first, last = spans[0], spans[-1]
    top = last.start if last.end == math.inf else last.end
    start, stop = first.start if low is None else low, top if high is None else high
    kept = [entry for entry in series if start <= getattr(entry, axis).start <= stop]
    if start < first.start or stop > top or not kept:
        raise ValueError(
            f"the data do not cover {axis}s={low, high}: their {axis}s run from {_spell(first)} to "
            f"{_spell(last)}. Narrow the range, or give None for an end that is free"
        )
    return kept


def _drop_old_territory(series: list[Entry]) -> list[Entry]:
    """Of a year given for the territory before (-) and after (+) a change, keep the latter."""
    years = {entry.year for entry in series}
    old = {year for year in years if year.side == "-" and year._replace(side="+") in years}
    if old:
        warn(
            f"Left out {listing(map(_spell, sorted(old)))}: of a year given before (-) and after "
            "(+) a change of territory, the later territory is kept."
        )
    return [entry for entry in series if entry.year not in old]


def _check_unique(header: Header, series: list[Entry]) -> None:
    seen: dict[tuple[Span, Span], Entry] = {}
    for entry in series:
        if (first := seen.setdefault((entry.age, entry.year), entry)) is entry:
            continue
        twice = f"age {_spell(entry.age)} in {_spell(entry.year)} is given twice"
        if first.row is entry.row:
            raise ValueError(f"{twice}, since the header repeats a label; keep one series")
        differing = {
            j: name
            for j, name in enumerate(header.names)
            if name != ""
            and first.row.cells[j] != entry.row.cells[j]
            and first.row.cells[j] is not first.value
            and not (header.across and SPANS[header.across](name))
        }
        advice = "remove one, or add the two up if they are parts of one count"
        if differing:
            j = min(differing, key=lambda j: is_number(first.row.cells[j]))
            example = {show(differing[j]): show(first.row.cells[j])}
            held = listing(other.row.cells[j] for other in series)
            advice = f"choose a series, as in select={example}. That column holds {held}"
        raise ValueError(f"{twice}, in {first.row.place} and {entry.row.place}; {advice}")


def _starts(spans: set[Span], axis: str) -> pd.Index:
    """The sorted starts of the groups, which must not overlap."""
    pairs = list(pairwise(sorted(spans)))
    grouped = [(a, b) for a, b in pairs if a.end > a.start]
    shared_ends = all(a.end == b.start < b.end for a, b in grouped)  # 0-1, 1-5, 5-10
    rolling = axis == "year" and len({span.end - span.start for span in spans}) == 1
    for a, b in pairs:
        if a.start == b.start or (b.start <= a.end and not (shared_ends or rolling)):
            raise ValueError(
                f"the {axis}s {_spell(a)} and {_spell(b)} overlap; leave one out with {axis}s=, "
                "list the labels to keep in select=, or regroup the data"
            )
    if axis == "age" and (gaps := [(a, b) for a, b in grouped if b.start > a.end + 1]):
        warn(f"No age group lies between {_spell(gaps[0][0])} and {_spell(gaps[0][1])}.")
    return pd.Index(sorted(span.start for span in spans), dtype="int64", name=axis)
