"""A warning about the sample is taken back when a later row shows that the column is plain text."""

import pytest
import xlsxwriter

from support.command import Cli

ROWS = 70_000
PADDING = "x" * 20
# The start, a row, the end, and the options.
FORMATS = {
    "csv": ("due,note\n", "{},{}\n", "", []),
    "jsonl": ("", '{{"due":"{}","note":"{}"}}\n', "", []),
    "xml": ("<r>", "<o><due>{}</due><note>{}</note></o>\n", "</r>", ["-i", "path=r.o"]),
    "txt": ("", "{}{}\n", "", ["-i", "format=fixed", "-i", "layout=due:10,note:20"]),
    "xlsx": ("", "", "", []),
}


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize(("last", "warnings"), [("06/07/2025", 1), ("not so far", 0)])
def test_doubtful_dates(cli: Cli, kind: str, last: str, warnings: int) -> None:
    start, row, end, options = FORMATS[kind]
    values = ["04/05/2025"] * ROWS + [last]
    source = cli.write(f"in.{kind}", start + "".join(row.format(v, PADDING) for v in values) + end)
    if kind == "xlsx":
        with xlsxwriter.Workbook(cli.folder / source, {"constant_memory": True}) as book:
            book.add_worksheet().write_column(0, 0, ["due", *values])
    cli.run("copy", source, "out.parquet", "--report", "report.json", *options)
    assert cli.parquet("out.parquet")["due"].to_pylist() == values
    assert len(cli.json("report.json")["warnings"]) == warnings
