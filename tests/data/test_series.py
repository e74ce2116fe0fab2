"""Workbooks, archives, tables in memory, adjustments, limits, and properties of the reader."""

import gzip
import zipfile
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

import epiplan
from epiplan._data.tables import grid
from epiplan._data.tables.table import read_table

TEXT = b"date,n\n2020-03-12,5\n2020-03-13,7\n"
DAYS = pd.date_range("2020-03-12", periods=3)


def workbook(path, **sheets):
    book = Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbook_finds_the_sheet_and_keeps_fractions(tmp_path):
    rows = [
        ["Cases"],
        [],
        [None, "date", "n"],
        [None, date(2020, 3, 12), 1.234],
        [None, date(2020, 3, 13), 7],
    ]
    table = epiplan.read(workbook(tmp_path / "a.xlsx", Notes=[["About"]], Data=rows), "n")
    assert list(table["start"]) == list(DAYS[:2])
    assert list(table["value"]) == [1.234, 7]


def test_sheets_alike_need_a_name(tmp_path):
    sheets = {name: [["date", "n"], ["2020-03-12", n]] for name, n in (("North", 1), ("South", 2))}
    path = workbook(tmp_path / "a.xlsx", **sheets)
    with pytest.raises(epiplan.InputError, match="--sheet"):
        epiplan.read(path, "n")
    assert list(epiplan.read(path, "n", sheet="south")["value"]) == [2]


def test_archives(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(TEXT))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("Data.csv", TEXT)
        archive.writestr("Info.pdf", "about")
    for name in ("a.gz", "a.zip"):
        assert list(epiplan.read(tmp_path / name, "n")["value"]) == [5, 7]


def test_too_large_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "MAX_BYTES", 10_000)
    (tmp_path / "a.csv").write_bytes(TEXT * 1000)
    (tmp_path / "a.gz").write_bytes(gzip.compress(TEXT * 1000))
    book = Workbook()
    book.active["XFD1000000"] = 1
    book.save(tmp_path / "a.xlsx")
    for name in ("a.csv", "a.gz", "a.xlsx"):
        with pytest.raises(epiplan.InputError, match=r"too large: the limit"):
            epiplan.read(tmp_path / name, "n")


@pytest.mark.parametrize(
    "data",
    [
        pd.Series([5, np.nan, 1.234], DAYS),
        pd.Series([5, None, 1.234], DAYS.tz_localize("Asia/Tokyo"), dtype="Float64"),
        pd.Series([1.234, 5], ["2020-03-14", "2020-03-12"]),
        pd.DataFrame({"value": [5, np.nan, 1.234]}, DAYS),
        pd.DataFrame({"when": DAYS, "value": [5, np.nan, 1.234], "note": "x"}, index=[7, 8, 9]),
    ],
)
def test_data_in_memory(data):
    table = epiplan.read(data)
    assert list(table["start"]) == list(table["end"]) == list(DAYS)
    np.testing.assert_array_equal(table["value"], [5, np.nan, 1.234])


@pytest.mark.parametrize(
    "index", [DAYS, pd.period_range("2020-03-02", periods=3, freq="W"), [0, 1, 2], [7, 14, 21]]
)
def test_reading_twice_changes_nothing(index, tmp_path):
    once = epiplan.read(pd.Series([5, np.nan, 9], index))
    once.to_csv(tmp_path / "a.csv", index=False)
    pd.testing.assert_frame_equal(epiplan.read(once), once)
    pd.testing.assert_frame_equal(epiplan.read(tmp_path / "a.csv"), once)


def test_backlog_follows_the_published_formula():
    reported = np.array([100, 110, 130, 160, 400, 410.0])
    corrected = reported.copy()
    corrected[:4] += 240 * (reported[:4] - 100) / 60
    new = epiplan.read(reported, cumulative=True, backlog=4)["value"]
    np.testing.assert_allclose(100 + new.fillna(0).cumsum(), corrected)


def test_smoothing_is_a_centred_mean_that_sees_past_the_range():
    values = pd.Series(np.arange(20.0) ** 2)
    mean = values.rolling(7, center=True).mean()
    np.testing.assert_allclose(epiplan.read(values, smooth=7)["value"], mean)
    np.testing.assert_allclose(epiplan.read(values, smooth=7, since="5", until=12)["value"], mean[5:13])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cumulativ": True}, "Did you mean 'cumulative'"),
        ({"since": "March"}, "since"),
        ({"since": 3}, "a date such as"),
        ({"until": "2019-01-01"}, "No period"),
        ({"smooth": 2}, "odd"),
        ({"backlog": "2021-01-01"}, "backlog"),
        ({"encoding": "klingon"}, "no text encoding"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(epiplan.InputError, match=message):
        epiplan.read(pd.Series([1, 2, 3], DAYS), **options)


def test_a_policy_table_after_a_spreadsheet(tmp_path):
    path = tmp_path / "policy.csv"
    path.write_text(
        "sep=;\nMy plan;;\nDay ;Date;Lockdown\n0;01.03.2020;0\n;;\n14;15.03.2020;0,125\n", "utf-16"
    )
    table = read_table(path, expected=["day", "lockdown"])
    assert (list(table.numbers("day")), list(table.numbers("lockdown"))) == ([0, 14], [0, 0.125])
    assert (str(table.dates("date")[1]), table.line(1)) == ("2020-03-15", 6)


@given(
    first=st.dates(date(1990, 1, 1), date(2040, 1, 1)),
    values=st.lists(
        st.none() | st.integers(0, 10**7) | st.decimals(0, 10**5, places=2), min_size=2, max_size=30
    ),
    spelling=st.sampled_from(
        ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%Y%m%d"]
    ),
    marks=st.sampled_from([("", "."), (",", "."), (".", ","), (" ", ",")]),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newest_first=st.booleans(),
)
@settings(max_examples=200)
def test_a_file_is_read_rightly_or_called_ambiguous(
    tmp_path_factory, first, values, spelling, marks, separator, encoding, newest_first
):
    values = [1, *values]
    days = [first + timedelta(i) for i in range(len(values))]
    signs = str.maketrans(dict(zip(",.", marks, strict=True)))
    cells = ["" if value is None else f"{value:,}".translate(signs) for value in values]
    frame = pd.DataFrame({"Datum": [day.strftime(spelling) for day in days], "Fälle": cells})
    path = tmp_path_factory.getbasetemp() / "any.csv"
    frame[:: -1 if newest_first else 1].to_csv(path, sep=separator, encoding=encoding, index=False)
    try:
        table = epiplan.read(path, "fälle")
    except epiplan.InputError as error:
        assert "ambiguous" in error.cause
    else:
        assert list(table["start"].dt.date) == days
        np.testing.assert_array_equal(table["value"], np.array(values, dtype=float))


PIECES = ["date", "n", "week", "year", "2020-03-12", "3/4/20", "2020-W53", "2020", "5", "1,5", "<5", '"', "é"]


@given(
    rows=st.lists(
        st.lists(st.sampled_from([*PIECES, "", "Total", "-1", "1e999", "\0"]), max_size=4), max_size=6
    ),
    header=st.sampled_from(["", "date,n\n", "year,week,n\n", "r,2020-03-12,2020-03-13\n"]),
    options=st.sampled_from([{}, {"cumulative": True}, {"sum_rows": True}, {"where": {"date": "5"}}]),
)
@settings(max_examples=300)
def test_any_jumble_is_read_or_refused(tmp_path_factory, rows, header, options):
    path = tmp_path_factory.getbasetemp() / "jumble.csv"
    path.write_text(header + "\n".join(map(",".join, rows)), encoding="utf-8")
    try:
        table = epiplan.read(path, "n", **options)
    except epiplan.InputError as error:
        assert "jumble.csv" in error.place
    else:
        assert (table["start"] <= table["end"]).all() and table["start"].is_monotonic_increasing
