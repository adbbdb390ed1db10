"""Reading CSV: structure, types, and what happens when a late row changes them."""

import csv
import io
import random
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest

from support.command import Cli, flagged

# Enough rows of a few bytes to lie beyond the sample.
BEYOND_SAMPLE = 20_000
PADDING = "x" * 60


def with_late(usual: str, odd: str) -> str:
    return "note,v\n" + f"{PADDING},{usual}\n" * BEYOND_SAMPLE + f"last,{odd}\n"


def test_each_kind_of_value_gets_its_type(cli: Cli) -> None:
    text = (
        "n,x,ok,day,at,code,huge\n"
        "1,2.5,true,2025-03-09,2025-03-09T10:00:00+02:00,007,12345678901234567890123\n"
        "NA,,,,,,\n"
    )
    first, second = cli.load(cli.write("in.csv", text)).to_pylist()
    assert first == {
        "n": 1,
        "x": 2.5,
        "ok": True,
        "day": date(2025, 3, 9),
        "at": datetime(2025, 3, 9, 8, tzinfo=UTC),
        "code": "007",
        "huge": Decimal("12345678901234567890123"),
    }
    assert set(second.values()) == {None}


@pytest.mark.parametrize("threads", [1, 3])
def test_reads_what_python_writes(cli: Cli, threads: int) -> None:
    rng = random.Random(7)
    pieces = ["word", " ", ",", '"', "\n", "\r\n", "ß"]
    rows = [[n, "a" + "".join(rng.choices(pieces, k=rng.randrange(90)))] for n in range(30_000)]
    text = io.StringIO()
    csv.writer(text).writerows([["n", "memo"], *rows])
    table = cli.load(cli.write("in.csv", text.getvalue()), "--threads", threads)
    assert [list(row.values()) for row in table.to_pylist()] == rows


@pytest.mark.parametrize(
    ("usual", "odd", "first", "last"),
    [
        ("4", "0.25", 4.0, 0.25),
        ("4.10", "four", "4.10", "four"),
        ("0.5", "9007199254740993", Decimal("0.5"), Decimal("9007199254740993")),
        ("1.234", '"2,5"', 1234.0, 2.5),
        ("03/04/2025", "13/04/2025", date(2025, 4, 3), date(2025, 4, 13)),
        ("", "8", None, 8),
    ],
)
def test_a_late_value_gives_the_result_of_a_full_survey(
    cli: Cli, usual: str, odd: str, first: object, last: object
) -> None:
    values = cli.load(cli.write("in.csv", with_late(usual, odd)))["v"].to_pylist()
    assert (len(values), values[0], values[-1]) == (BEYOND_SAMPLE + 1, first, last)


def test_on_a_pipe_a_late_value_names_the_option(cli: Cli) -> None:
    text = with_late("4", "0.25")
    says = [f"line {BEYOND_SAMPLE + 2}", "0.25", "types.v=double"]
    cli.run("copy", "-", "out.parquet", stdin=text, code=1, says=says)
    assert cli.load("-", "-i", "types.v=double", stdin=text)["v"][-1].as_py() == 0.25


def test_a_column_in_doubt_is_text_until_an_option_settles_it(cli: Cli) -> None:
    source = cli.write("in.csv", "day;sum\n03/04/2025;1.234\n")
    doubtful = cli.load(source, says=["date_format", "decimal"])
    assert doubtful.schema.types == [pa.string(), pa.string()]
    settled = cli.load(source, "-i", "date_format=%m/%d/%Y", "-i", "decimal=,")
    assert settled.to_pylist() == [{"day": date(2025, 3, 4), "sum": 1234}]


def test_options_describe_an_unusual_file(cli: Cli) -> None:
    source = cli.write("in.csv", "made today\n'a:b':-1\nc:2\n")
    options = ["skip=1", "delimiter=:", "quote='", "header=false", "nulls=-1,?"]
    table = cli.load(source, *flagged("-i", *options))
    assert table.to_pydict() == {"column_1": ["a:b", "c"], "column_2": [None, 2]}
    as_text = cli.load(cli.write("in.csv", "a\n1.50\n"), "-i", "types=text")
    assert as_text.to_pydict() == {"a": ["1.50"]}


def test_bad_rows_are_rejected_with_their_lines(cli: Cli) -> None:
    source = cli.write("in.csv", b'a,b\n1,"x\ny"\n1.5,z\n2,z,z\n3,\xff\n4\n')
    options = ["-i", "types.a=int", "-i", "encoding=utf-8", "--rejects", "bad.jsonl"]
    table = cli.load(source, *options, says=["line 7"])
    assert table.to_pydict() == {"a": [1, 4], "b": ["x\ny", None]}
    assert [(bad["line"], bad["column"], bad["raw"]) for bad in cli.json_lines("bad.jsonl")] == [
        (4, "a", "1.5,z"),
        (5, None, "2,z,z"),
        (6, "b", "3,\\xff"),
    ]


@pytest.mark.parametrize(
    ("option", "says"),
    [("types.totl=int", "`total`"), ("types.total=dubble", "`double`"), ("quote=ab", "ASCII")],
)
def test_a_wrong_option_is_refused(cli: Cli, option: str, says: str) -> None:
    cli.run("copy", cli.write("in.csv", "total\n1\n"), "o.csv", "-i", option, code=2, says=[says])


def test_a_column_that_only_the_last_of_many_files_has_is_kept(cli: Cli) -> None:
    for number in range(300):
        cli.write(f"in/{number:03}.csv", f"n\n{number}\n")
    cli.write("in/last.csv", "fee,N\n5,300\n")
    assert cli.load("in/*.csv").to_pydict() == {"n": list(range(301)), "fee": [None] * 300 + [5]}


def test_a_report_is_read_with_warnings_until_its_options_are_set(cli: Cli) -> None:
    text = "Spend in May,,\n,,\nSupplier,Net Amount,\nMill Ltd,2.5,\nHill & Co,4,\nTotal,6.5,\n"
    source = cli.write("in.csv", text)
    cli.run("copy", source, "-", says=["line 1", "`skip=2`", "line 6", "`footer=1`"])
    cli.run("copy", source, "-", "--strict", code=1)
    options = ["-i", "header=3", "-i", "footer=1", "-i", "sanitize=true", "--strict"]
    assert cli.load(source, *options).to_pydict() == {
        "supplier": ["Mill Ltd", "Hill & Co"],
        "net_amount": [2.5, 4],
    }


def test_header_takes_a_flag_or_lines(cli: Cli) -> None:
    source = cli.write("in.csv", ",Q1,\nshop,in,out\nA,1,2\n")
    assert cli.load(source, "-i", "header=1,2").column_names == ["shop", "Q1 in", "Q1 out"]
    assert cli.load(source, "-i", "header=false").num_rows == 3


def test_a_late_escape_starts_the_run_over(cli: Cli) -> None:
    source = cli.write("in.csv", with_late('"a\\\\b"', '"say \\"hi\\", Bo"'))
    values = cli.load(source)["v"].to_pylist()
    assert (values[0], values[-1]) == ("a\\b", 'say "hi", Bo')


def test_a_late_word_takes_back_the_warning_about_dates(cli: Cli) -> None:
    cli.load(cli.write("doubtful.csv", with_late("04/05/2025", "06/07/2025")), says=["date_format"])
    source = cli.write("plain.csv", with_late("04/05/2025", "soon"))
    assert cli.load(source, "--strict")["v"][-1].as_py() == "soon"


def test_appended_rows_fill_an_empty_first_column(cli: Cli) -> None:
    cli.write("out.csv", ",a,b\n,1,2\n")
    cli.run("copy", cli.write("in.csv", "a,b\n3,4\n"), "out.csv", "-o", "mode=append")
    assert cli.read("out.csv") == ",a,b\n,1,2\n,3,4\n"


def test_a_row_of_nulls_reads_back_and_plain_delimiters_are_not_dropped_in_silence(
    cli: Cli,
) -> None:
    table = pa.table({"n": [1, None, 3], "s": ["a", None, "c"]})
    cli.run("copy", cli.write_parquet("in.parquet", table), "marked.csv")
    assert cli.read("marked.csv") == 'n,s\n1,a\n"",\n3,c\n'
    assert cli.load("marked.csv").to_pydict() == table.to_pydict()
    cli.write("out.csv", "n,s\n1,a\n,\n3,c\n")
    assert cli.load("out.csv", says=["line 3", "`skip_empty_rows`"]).num_rows == 2
    assert cli.load("out.csv", "-i", "skip_empty_rows=false").to_pydict() == table.to_pydict()


def test_only_the_files_that_have_a_title_lose_their_first_line(cli: Cli) -> None:
    cli.write("in/1.csv", "Sales in May\nn,s\n1,a\n")
    cli.write("in/2.csv", "n,s\n2,b\n")
    table = cli.load("in/*.csv", says=["`skip=1` if every file that is read starts so"])
    assert table.to_pydict() == {"n": [1, 2], "s": ["a", "b"]}
