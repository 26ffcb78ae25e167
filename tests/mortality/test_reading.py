"""Every layout and every way of saving a table gives the same table, or a clear refusal."""

import datetime
import doctest
import io
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from bilinear_lib import DataWarning
from bilinear_lib.mortality.reading import read_mortality, sources

TABLE = pd.DataFrame(
    [[1234.5, 1200.25], [0.0, np.nan], [15230.75, 7.0]],
    index=pd.Index([0, 1, 5], name="age"),
    columns=pd.Index([2000, 2001], name="year"),
)
WIDE = "Age,2000,2001\n0,1234.5,1200.25\n1-4,0,\n5+,15230.75,7\n"
ACROSS = "Year,0,1-4,5+\n2001,1200.25,,7\n2000,1234.5,0,15230.75\n"
LONG = """\
Year,Age,Deaths
2000,0,1234.5
2000,1-4,0
2000,5+,15230.75
2001,0,1200.25
2001,1-4,
2001,5+,7
"""
SEXES = "Sex,Year,Age,Deaths\n" + "".join(
    f"Männer,{line}\nFrauen,{line.rpartition(',')[0]},9\n" for line in LONG.splitlines()[1:]
)
TITLE = "Utopia, Deaths (period 5x1), \tLast modified: 26 Sep 2017;  Methods Protocol: v6\n\n"
HMD = """\
  Year      Age      Female        Male
  2000       0         1.00     1234.50
  2000      1-4          NA        0.00
  2000       5+        3.00    15230.75
  2001       0         4.00     1200.25
  2001      1-4        5.00           .
  2001       5+        6.00        7.00
"""
LAYOUTS = pytest.mark.parametrize("text", [LONG, WIDE, ACROSS], ids=["long", "wide", "across"])


def read(source, **options):
    opener = {str: io.StringIO, bytes: io.BytesIO}.get(type(source), lambda same: same)
    return read_mortality(opener(source), **options)


def check(source, expected=TABLE, **options):
    assert_frame_equal(read(source, **options), expected, check_exact=True)


def grid(text):
    """The cells as a spreadsheet would store them."""
    return [
        [float(c) if re.fullmatch(r"[\d.]+", c) else c or None for c in line.split(",")]
        for line in text.splitlines()
    ]


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize("title", ["", TITLE])
def test_hmd_text(title):
    check(title + HMD, column="male")
    assert np.isnan(read(title + HMD, column="Female").loc[1, 2000])
    assert read(title + HMD, column="Male").attrs == {}


def test_life_table_defaults_to_mx_and_tells_lx_from_capital_lx():
    text = "Year Age mx qx lx Lx\n1990-1994 110+ 0.8 1.0 4 5\n1995-1999 110+ 0.7 1.0 7 10\n"
    assert read(text).loc[110].to_dict() == {1990: 0.8, 1995: 0.7}
    assert [read(text, column=name).loc[110, 1990] for name in ("lx", "Lx")] == [4, 5]


def test_doubled_year_keeps_the_later_territory():
    text = "Year Age Total\n1924 0 10\n1925- 0 11\n1925+ 0 21\n1926- 0 22\n"
    with pytest.warns(DataWarning, match="'1925-'"):
        assert read(text).loc[0].to_dict() == {1924: 10, 1925: 21, 1926: 22}


def test_a_wholly_missing_year_stays():
    check(re.sub(r"(2001,.*),.*", r"\1,.", LONG), TABLE.mul([1, np.nan]))


SAVINGS = {
    "plain": lambda t: t,
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16 with tabs": lambda t: t.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "windows-1252": lambda t: ("Décès\n" + t.replace("Age", "Âge")).encode("cp1252"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "no final line end": str.rstrip,
    "capitals": str.upper,
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "thousands commas": lambda t: t.replace("15230.75", '"15,230.75"'),
    "thousands points": lambda t: t.replace(",", ";").replace(".", ",").replace("152", "15.2"),
    "thousands spaces": lambda t: t.replace("15230", "15\xa0230"),
    "spaces": lambda t: t.replace(",", " , "),
    "final separators": lambda t: t.replace("\n", ",\n") + ",,,\n",
    "blank rows": lambda t: t.replace("\n", "\n \n"),
    "titles": lambda t: 'sep=,\n"Deaths" by age and year\nPeriod,2000,2001\n\n' + t,
    "notes": lambda t: t + "\nSource: the office, 2021\n1 Figures are provisional\n",
    "words": lambda t: t.replace("1-4", "1 to 4 years").replace("5+", "5 years and over"),
    "marked labels": lambda t: t.replace("2001", "2001²").replace("1-4", "1–4 [note 3]"),
    "workbook": lambda t: workbook(Notes=[["Read me"]], Data=[["Title"], [], *grid(t)]),
    "offset workbook": lambda t: workbook(Data=[[None, *row] for row in grid(t)]),
    "data frame": lambda t: pd.read_csv(io.StringIO(t)),
    "indexed data frame": lambda t: pd.read_csv(io.StringIO(t), index_col=0),
    "saved data frame": lambda t: pd.read_csv(io.StringIO(t)).to_csv(),
}


@LAYOUTS
@pytest.mark.parametrize("saving", SAVINGS)
def test_ways_of_saving(text, saving):
    check(SAVINGS[saving](text))


@pytest.mark.parametrize("corner", ["", "Age\\Year", "Wiek", "Year"])
def test_the_corner_may_say_anything(corner):
    check(WIDE.replace("Age", corner))
    check(ACROSS.replace("Year", corner))


def test_paths_and_open_files(tmp_path):
    path = tmp_path / "deaths.csv"
    path.write_text(LONG, encoding="utf-8-sig")
    for source in (path, str(path)):
        assert_frame_equal(read_mortality(source), TABLE)
    with path.open("rb") as binary, path.open(encoding="utf-8") as text:
        check(binary)
        check(text)
        assert not binary.closed
    with pytest.raises(ValueError, match=r"Cannot read deaths\.csv"):
        read_mortality(path, column="Births")


def test_data_frames_are_left_unchanged():
    long = TABLE.melt(ignore_index=False).set_index("year", append=True).astype("Float64")
    for frame in (TABLE, TABLE.T, TABLE.rename_axis(index=None, columns=None), long):
        before = frame.copy()
        check(frame)
        assert_frame_equal(frame, before)


def test_options():
    check(SEXES, select={"sex": "MANNER"})
    check(SEXES.replace("Männer", "муж").encode("cp1251"), select={"Sex": "муж"}, encoding="cp1251")
    check(LONG.replace("Year,Age", "Rok,Wiek"), age_column="wiek", year_column="rok")
    check(LONG, TABLE / 1000, per=1000)
    check(LONG, TABLE.loc[1:, :2000], ages=(1, None), years=(2000, 2000))
    check(WIDE.replace("0,\n", "0,-\n"), missing="-")
    check(WIDE.replace("0,\n", "0,-999.00\n"), missing=[-999])
    check(WIDE + "0-4,5,6\n", select={"Age": [0, "1-4", "5+"]})
    check(workbook(Men=grid(WIDE), Women=grid(WIDE.replace("7", "8"))), sheet="men")
    assert [read("Age;2000\n0;1,234\n", decimal=d).iloc[0, 0] for d in ".,"] == [1234, 1.234]


@pytest.mark.parametrize(
    ("labels", "starts"),
    [
        ("<1|1 year|Age 2|X3|4.0|85 plus", [0, 1, 2, 3, 4, 85]),
        ("Y_LT1|Y1-4|Y_GE5", [0, 1, 5]),
        ("Under 1 year|De 1 a 4 años|5 y más años", [0, 1, 5]),
        ("0-1|1-5|5-10|>=10", [0, 1, 5, 10]),
    ],
)
def test_age_labels(labels, starts):
    text = "Age,1990/91,1991-93\n" + "".join(f"{label},1,2\n" for label in labels.split("|"))
    table = read(text)
    assert (list(table.index), list(table.columns)) == (starts, [1990, 1991])


def test_rolling_periods():
    check(WIDE.replace("2000,2001", "2000-2002,2001-2003"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WIDE + "Total,1,2\nUNK,3,4\n", "2 rows.*line 5"),
        (WIDE.replace("\n0,", "\nAll ages,1900,2000\n0,"), "1 row.*line 2"),
        (LONG.replace("2001,0", "2000,Total,5\n2001,0"), "1 row.*line 5"),
        (LONG.replace("Deaths\n", "Deaths\n,years,thousands\n"), "thousands"),
        (ACROSS.replace("+\n", "+,Total\n").replace("7\n", "7,1\n").replace("75", "75,2"), "Total"),
        (WIDE.replace(".25", ".25*").replace(",7", ",7²"), "2 values.*line 2"),
        (LONG.replace("2001,1-4,\n", ""), "no row for 1 cell.*age 1 in 2001"),
        (WIDE.replace("1-4", "1-3"), "between 1-3 and 5"),
        ("Utopia, Death rates (cohort 5x1)\n" + LONG, "years of birth"),
    ],
)
def test_what_is_left_out_is_reported(text, message):
    with pytest.warns(DataWarning, match=message):
        check(text)


REFUSALS = [
    (HMD, {}, "column=: 'Female', 'Male'"),
    (HMD, {"column": "Men"}, "no column 'Men'.*'Male'"),
    (HMD, {"column": "Age"}, "labels"),
    (HMD.replace("Female", "Male"), {"column": "Male"}, "2 columns"),
    (HMD.replace("Female", "Age"), {"column": "Male"}, "2 columns"),
    (HMD.replace("5.00", "5.00 p"), {"column": "Male"}, "line 6 has more cells"),
    (WIDE, {"column": "Male"}, "select="),
    (SEXES, {}, "line 2 and line 3.*select={'Sex': 'Männer'}.*'Frauen'"),
    (SEXES, {"select": {"Sex": "Men"}}, "no row has 'Men'.*'Frauen'"),
    (SEXES.replace("Männer,2001", ",2001"), {"select": {"Sex": "Männer"}}, "merged"),
    (LONG + "2001,5+,7\n", {}, "line 7 and line 8; remove one"),
    (WIDE.replace("2001", "2000"), {}, "header repeats"),
    (WIDE + "0-4,5,6\n", {}, "ages 0 and 0-4 overlap"),
    (WIDE + "6,5,6\n", {}, r"ages 5\+ and 6 overlap"),
    (WIDE.replace("5+", "4"), {}, "ages 1-4 and 4 overlap"),
    (WIDE.replace("2000", "2000-2004"), {}, "years 2000-2004 and 2001 overlap"),
    ("Age;2000\n0;1,234\n1;12\n", {}, "line 2 may mean 1234 or 1.234.*decimal="),
    ("Age;2000\n0;1.234\n1;12\n", {}, "may mean 1.234 or 1234"),
    ("Age;2000\n0;0,5\n1;0.5\n", {}, "decimal point.*decimal comma"),
    (WIDE, {"decimal": ","}, "not a number with decimal=','"),
    (WIDE.replace("1234.5", "1,234.5"), {}, "line 2 has more cells"),
    *(
        (WIDE.replace(",7", f",{bad}"), {}, r"line 4 \(age 5, year 2001\).*missing=")
        for bad in ["-", "inf", "1e999", "<5", "7%", "7 k", "#DIV/0!", "1_0", "1 2", "1²3"]
    ),
    *((WIDE.replace("1-4", date), {}, "dates") for date in ["04-Jan", "1/4/2024", "45383"]),
    (ACROSS.replace("1-4", "Jan-04"), {}, "header.*dates"),
    (workbook(A=[*grid(WIDE), [datetime.date(2024, 9, 5), 1, 2]]), {}, "row 5.*dates"),
    (WIDE.replace("5+", "the oldest"), {}, "age 'the oldest' in line 4"),
    (WIDE.replace("\n0,", "\ninfants,"), {}, "age 'infants' in line 2"),
    (WIDE.replace("2001", "2001 so far"), {}, "year '2001 so far' in the header"),
    (LONG.replace("2001,5+", ",5+"), {}, "line 7.*merged"),
    (LONG + "2002,0", {}, "line 8 has 2 cells.*cut short"),
    (LONG + "20", {}, "line 8.*cut short"),
    ("Year Age Male\n" + "".join(f"2000 {x} 0.125\n" for x in range(25))[:-2], {}, "cut short"),
    (LONG.replace("1200", '"1200'), {}, "line 5 opens a quotation"),
    (LONG, {"ages": (0, 100)}, r"run from 0 to 5\+"),
    (LONG, {"ages": (2, 3)}, "do not cover"),
    (LONG, {"years": (1999, 2001)}, "run from 2000 to 2001"),
    (LONG, {"sheet": "A"}, "only to an xlsx"),
    (LONG.encode(), {"encoding": "no such"}, "encoding="),
    (workbook(A=grid(WIDE), B=grid(LONG)), {}, "'A', 'B'.*sheet="),
    (workbook(A=grid(WIDE)), {"sheet": "B"}, "no sheet 'B'"),
    (workbook(A=grid(WIDE))[:2000], {}, "damaged"),
    (b"\xd0\xcf\x11\xe0", {}, "xls"),
    (" \n", {}, "empty"),
    ("Year,Age,Deaths\n", {}, "no header"),
    ("Rok,Wiek,Zgony\n2000,0,5\n2001,0,6\n", {}, "age_column="),
    ("Age,2000\n0,.\n", {}, "every value is missing"),
    (pd.concat({"Male": TABLE}, axis=1), {}, "several levels"),
    (LONG, {"ages": (5, 0)}, "order"),
    (LONG, {"per": 0}, "per"),
    (LONG, {"decimal": ";"}, "decimal"),
]


@pytest.mark.parametrize(("source", "options", "message"), REFUSALS, ids=[r[2] for r in REFUSALS])
def test_refusals(source, options, message):
    with pytest.raises(ValueError, match=message):
        read(source, **options)


@pytest.mark.parametrize(
    "option", [{"ages": range(2)}, {"years": (1.5, 2)}, {"select": "Male"}, {"sheet": 0}]
)
def test_wrong_types(option):
    with pytest.raises(TypeError, match=next(iter(option))):
        read(LONG, **option)


def test_size_limits(tmp_path, monkeypatch):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(sources.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        read(tmp_path / "large.csv")

    packed = io.BytesIO(workbook(A=grid(WIDE)))
    with zipfile.ZipFile(packed, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/large.xml", bytes(sources.MAX_BYTES))
    with pytest.raises(ValueError, match="once unpacked"):
        read(packed.getvalue())

    monkeypatch.setattr(sources, "MAX_CELLS", 5)
    for source in (LONG, TABLE, workbook(A=grid(WIDE))):
        with pytest.raises(ValueError, match="limit of 5 cells"):
            read(source)


@given(
    ages=st.lists(st.integers(0, 110), min_size=1, max_size=5, unique=True),
    years=st.lists(st.integers(1750, 2100), min_size=1, max_size=5, unique=True),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,", " ."]),
    layout=st.sampled_from([lambda t: t, pd.DataFrame.transpose, lambda t: t.stack().rename("m")]),
    seed=st.integers(0, 99),
)
def test_any_table_survives_a_round_trip(ages, years, marks, layout, seed):
    table = pd.DataFrame(
        np.random.default_rng(seed).lognormal(0, 8, (len(ages), len(years))),
        index=pd.Index(ages, name="age"),
        columns=pd.Index(years, name="year"),
    )
    text = layout(table).to_csv(sep=marks[0], decimal=marks[1])
    check(text, table.sort_index().sort_index(axis=1))


def test_examples_on_the_reference_page():
    page = Path(__file__).parents[2] / "chapters" / "mortality_files.md"
    result = doctest.testfile(
        str(page),
        module_relative=False,
        encoding="utf-8",
        optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE,
    )
    assert result.attempted > 0
    assert result.failed == 0
