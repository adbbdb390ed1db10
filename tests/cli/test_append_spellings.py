"""Appending to a text file that another program wrote: it is continued in kind, or left alone."""

import pytest

APPEND = ("-o", "mode=append")
NEW = "id,total,day,city\n3,2.5,2025-02-01,Malmö\n"
HEADER = "id,total,day,city\n"
ROW = "1,1.5,2025-01-31,Oslo\n"
PLENTY = ROW * 60_000

REFUSED = {
    "cp1252": ((HEADER + "1,1.5,2025-01-31,Tromsø\n").encode("cp1252"), ["UTF-8"]),
    "late_cp1252": ((HEADER + PLENTY + "1,1.5,2025-01-31,Tromsø\n").encode("cp1252"), ["UTF-8"]),
    "utf16": ((HEADER + ROW).encode("utf-16"), ["UTF-8"]),
    "decimal_comma": ("id;total;day;city\n1;1,5;2025-01-31;Oslo\n", ['"1,5"', "line 2", '"total"']),
    "late_comma": (HEADER + "1,1,,A\n" * 200_000 + '1,"1,5",,A\n', ['"1,5"', "line 200002"]),
    "day_first": (HEADER + "1,1.5,31/01/2025,Oslo\n", ['"31/01/2025"', '"day"']),
    "unsettled_date": (HEADER + "1,1.5,04/05/2025,Oslo\n", ['"04/05/2025"']),
    "totals": (HEADER + ROW * 4 + "Total,6,,\n", ["line 6", "`footer`"]),
    "escapes": (HEADER + '1,1.5,2025-01-31,"a \\"b\\", c"\n' * 3, ["`escape`"]),
    "single_quotes": (HEADER + "1,1.5,2025-01-31,'a, b'\n" * 3, ["`quote`"]),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_rows_that_would_be_written_in_another_way_are_refused(cli, kind):
    old, says = REFUSED[kind]
    before = (cli.folder / cli.write("old.csv", old)).read_bytes()
    cli.run("copy", "-", "old.csv", *APPEND, stdin=NEW, code=1, says=["be appended", *says])
    assert (cli.folder / "old.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("old", "says"),
    [
        (b'{"id":1,"day":"31/01/2025"}\n', '"31/01/2025"'),
        ('{"id":1}\n'.encode("utf-16"), "UTF-8"),
    ],
)
def test_the_same_goes_for_json_lines(cli, old, says):
    cli.run("copy", "-", cli.write("old.jsonl", old), *APPEND, stdin=NEW, code=1, says=says)
    assert (cli.folder / "old.jsonl").read_bytes() == old


CONTINUED = {
    "title": "Sales report\n\n" + HEADER + ROW,
    "sep_line": "sep=;\n" + (HEADER + ROW).replace(",", ";"),
    "trailing_separator": (HEADER + ROW).replace("\n", ",\n"),
    "carriage_returns": (HEADER + ROW).replace("\n", "\r"),
    "missing_markers": HEADER + "1,N/A,NULL,Oslo\n" + ROW,
}


@pytest.mark.parametrize("kind", CONTINUED)
def test_a_continued_file_reads_as_its_old_rows_and_the_new(cli, kind):
    old = cli.write("old.csv", CONTINUED[kind])
    expected = cli.load(old).to_pylist() + cli.load("-", stdin=NEW).to_pylist()
    cli.run("copy", "-", old, *APPEND, "--strict", stdin=NEW)
    assert cli.load(old).to_pylist() == expected
    assert cli.read(old).startswith(CONTINUED[kind])


def test_text_and_whole_numbers_go_with_any_spelling(cli):
    old = cli.write("old.csv", "total;day\n1,5;31.01.2025\n")
    cli.run("copy", "-", old, *APPEND, "-i", "types=text", stdin="total;day\n2,5;01.02.2025\n")
    cli.run("copy", "-", old, *APPEND, stdin="total\n7\n")
    assert cli.read(old) == "total;day\n1,5;31.01.2025\n2,5;01.02.2025\n7;\n"
