"""Workbooks as other programs write them."""

import gzip
import io
import zipfile
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

import openpyxl
import pytest
import xlsxwriter
import xlwt

from support.command import Cli

NAMES = ["id", "name", "price", "paid", "day", "at", "opens", "took"]
ROWS: list[list[Any]] = [
    [
        1,
        "Zoë & <co>",
        2.5,
        True,
        date(2024, 2, 29),
        datetime(2024, 2, 29, 12),
        time(8),
        timedelta(2),
    ],
    [2, "007", 3, False, date(1999, 1, 1), datetime(2001, 1, 1, 0, 0, 1), time(23, 59), None],
]
EXPECTED = [dict(zip(NAMES, row, strict=True)) for row in ROWS]
FORMATS = [*["General"] * 4, "d/m/yy", "d/m/yy h:mm", "h:mm", "[h]:mm"]


def by_openpyxl(rows: list[list[Any]], iso_dates: bool = False) -> bytes:
    book, saved = openpyxl.Workbook(iso_dates=iso_dates), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(saved)
    return saved.getvalue()


@pytest.mark.parametrize("settings", [{}, {"date_1904": True}, {"constant_memory": True}])
def test_xlsxwriter(cli: Cli, settings: dict[str, bool]) -> None:
    with xlsxwriter.Workbook(cli.folder / "a.xlsx", settings) as book:
        sheet = book.add_worksheet()
        sheet.write_row("C2", NAMES)
        for line, row in enumerate(ROWS, 2):
            for column, (value, shown) in enumerate(zip(row, FORMATS, strict=True), 2):
                sheet.write(line, column, value, book.add_format({"num_format": shown}))
    assert cli.load("a.xlsx", "--strict").to_pylist() == EXPECTED


@pytest.mark.parametrize("iso_dates", [False, True])
def test_openpyxl(cli: Cli, iso_dates: bool) -> None:
    cli.write("a.xlsx", by_openpyxl([NAMES, *ROWS], iso_dates))
    assert cli.load("a.xlsx", "--strict").to_pylist() == EXPECTED


def test_xls(cli: Cli) -> None:
    book = xlwt.Workbook()
    sheet = book.add_sheet("Orders")
    for line, row in enumerate([NAMES, *ROWS]):
        for column, (value, shown) in enumerate(zip(row, FORMATS, strict=True)):
            days = value.days if isinstance(value, timedelta) else value
            sheet.write(line, column, days, xlwt.easyxf(num_format_str=shown))
    book.save(cli.folder / "a.xls")
    assert cli.load("a.xls", "--strict").to_pylist() == EXPECTED


def test_an_xls_whose_few_cells_span_a_huge_range(cli: Cli) -> None:
    book = xlwt.Workbook()
    sheet = book.add_sheet("Far")
    sheet.write(0, 0, "a")
    sheet.write(65535, 255, 1)
    book.save(cli.folder / "a.xls")
    cli.run("copy", "a.xls", "-", code=1, says=["a.xls", "max_expansion"])


def test_a_zip_bomb(cli: Cli) -> None:
    path = cli.folder / cli.write("a.xlsx", by_openpyxl([["a"], [1]]))
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", b" " * (65 << 20))
    cli.run("copy", "a.xlsx", "-", code=1, says=["a.xlsx", "max_expansion"])
    assert cli.load("a.xlsx", "-i", "max_expansion=2000").to_pylist() == [{"a": 1}]


def test_an_encrypted_workbook(cli: Cli) -> None:
    container = xlwt.CompoundDoc.XlsDoc()
    container.save(cli.folder / "a.xlsx", bytes(4096))
    # The stream's entry in the directory: 64 bytes of name, then the name's length.
    old, new = (
        name.encode("utf-16-le").ljust(64, b"\0") + bytes([2 * len(name) + 2])
        for name in ("Workbook", "EncryptedPackage")
    )
    path: Path = cli.folder / "a.xlsx"
    path.write_bytes(path.read_bytes().replace(old, new))
    cli.run("copy", "a.xlsx", "-", code=1, says=["a.xlsx", "is encrypted", "without a password"])


def test_inside_a_codec_or_an_archive(cli: Cli) -> None:
    saved = by_openpyxl([NAMES, *ROWS])
    cli.write("a.xlsx.gz", gzip.compress(saved))
    with zipfile.ZipFile(cli.folder / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.xlsx", saved)
    assert cli.load("a.xlsx.gz").to_pylist() == EXPECTED
    assert cli.load("a.zip").to_pylist() == EXPECTED


@pytest.mark.parametrize("source", ["a.xlsx", "-"])
def test_a_late_fraction_widens(cli: Cli, source: str) -> None:
    with xlsxwriter.Workbook(cli.folder / "a.xlsx") as book:
        book.add_worksheet().write_column("A1", ["qty", *range(40_000), 3.75])
    piped = (cli.folder / "a.xlsx").read_bytes() if source == "-" else b""
    assert cli.load(source, stdin=piped)["qty"].to_pylist() == [*range(40_000), 3.75]


def test_several_sheets_with_their_names_and_rows(cli: Cli) -> None:
    with xlsxwriter.Workbook(cli.folder / "a.xlsx") as book:
        book.add_worksheet("Q1").write_column("A1", ["n", 1])
        book.add_worksheet("Q2").write_column("B3", ["n", 2])
    cli.run("copy", "a.xlsx", "-", says=['only the sheet "Q1"', '"Q2"'])
    table = cli.load("a.xlsx", "-i", "sheet=1,Q2", "-i", "add_columns=_sheet,_line,_raw")
    assert table.to_pydict() == {
        "n": [1, 2],
        "_sheet": ["Q1", "Q2"],
        "_line": [2, 4],
        "_raw": ["1", "2"],
    }


def test_formulas_that_were_never_calculated(cli: Cli) -> None:
    cli.write("none.xlsx", by_openpyxl([["a", "b"], [1, "=A2*2"]]))
    table = cli.load("none.xlsx", says=["line 2", '"b"', "without its value"])
    assert table.to_pylist() == [{"a": 1, "b": None}]
    with xlsxwriter.Workbook(cli.folder / "zero.xlsx") as book:
        book.add_worksheet().write_column("A1", ["a", "=1+1"])
    cli.load("zero.xlsx", says=["line 2", "yet to be calculated"])


def test_workbooks_are_not_written(cli: Cli) -> None:
    cli.write("a.csv", "a\n1\n")
    cli.run("copy", "a.csv", "a.xlsx", code=2, says=["xlsx can be read, but not written"])
    assert cli.files() == ["a.csv"]
