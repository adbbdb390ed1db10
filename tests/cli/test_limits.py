"""Each limit refuses what is past its default, names its option, and can be raised."""

import gzip
import io
import json
import threading

import pyarrow as pa
import pyarrow.feather as feather
import pyarrow.parquet as pq
import pytest

from support.command import TIMEOUT_SECONDS
from support.workbooks import workbook

KIB, MIB = 1 << 10, 1 << 20
# What comes before and after the long value of a record, which starts on line 2.
AROUND_A_VALUE = {
    "csv": (b"s\n", b"\n"),
    "jsonl": (b'{"s":"a"}\n{"s":"', b'"}\n'),
    "json": (b'[{"s":"a"},\n{"s":"', b'"}]'),
    "xml": (b"<r><o><s>a</s></o>\n<o><s>", b"</s></o></r>"),
    "fixed": (b"a\n", b"\n"),
    "lines": (b"a\n", b"\n"),
}
NEEDED = {"fixed": ["-i", "layout=s:*"], "xml": ["-i", "path=r.o"]}


def reading(kind):
    return ["-i", f"format={kind}", *NEEDED.get(kind, [])]


def refused(cli, source, *args, says):
    cli.run("copy", source, "out.parquet", *args, code=1, says=says)
    assert "out.parquet" not in cli.files()


@pytest.mark.parametrize("kind", AROUND_A_VALUE)
def test_a_record_that_never_ends_is_refused_once_it_passes_the_default(cli, kind):
    def feed(pipe):
        try:
            pipe.write(AROUND_A_VALUE[kind][0])
            while True:
                pipe.write(b"x" * MIB)
        except (BrokenPipeError, ValueError):
            return

    with cli.spawn("copy", "-", "out.parquet", *reading(kind), bufsize=0) as process:
        threading.Thread(target=feed, args=[process.stdin], daemon=True).start()
        assert process.wait(TIMEOUT_SECONDS) == 1
        message = process.stderr.read().decode()
    assert all(word in message for word in ["line 2", "64MiB", "max_record_size"]), message


@pytest.mark.parametrize("kind", AROUND_A_VALUE)
def test_the_record_size_can_be_set(cli, kind):
    before, after = AROUND_A_VALUE[kind]
    source = cli.write("data.gz", gzip.compress(before + b"x" * 3 * KIB + after))
    says = ["data.gz", "line 2", "max_record_size"]
    refused(cli, source, *reading(kind), "-i", "max_record_size=2KiB", says=says)
    table = cli.load(source, *reading(kind), "-i", "max_record_size=4KiB")
    assert len(table[0][-1].as_py()) == 3 * KIB


def test_a_record_past_the_default_is_read_once_the_limit_is_raised(cli):
    source = cli.write("a.txt", b"x" * 65 * MIB)
    cli.run("copy", source, "out.arrow", *reading("lines"), "-i", "max_record_size=80MiB")
    assert len(feather.read_table(cli.folder / "out.arrow")[0][0].as_py()) == 65 * MIB


def test_the_record_size_holds_for_a_row_of_a_workbook(cli):
    source = cli.write("a.xlsx", workbook({"Long": [["s"], ["x" * 30_000]]}))
    refused(cli, source, "-i", "max_record_size=16KiB", says=["a.xlsx", "max_record_size"])
    assert cli.load(source, "-i", "max_record_size=64KiB").shape == (1, 1)


def parquet(table):
    file = io.BytesIO()
    pq.write_table(table, file)
    return file.getvalue()


def wide(cli, kind, width):
    """A file of two rows, with the options that it needs."""
    names = [f"c{number}" for number in range(width)]
    record = json.dumps(dict.fromkeys(names, 1))
    element = "<o>" + "".join(f"<{name}>1</{name}>" for name in names) + "</o>"
    content = {
        "csv": lambda: ",".join(names) + ("\n" + ",".join("1" * width)) * 2,
        "jsonl": lambda: f"{record}\n{record}\n",
        "json": lambda: f"[{record},{record}]",
        "xml": lambda: f"<r>{element}{element}</r>",
        "xlsx": lambda: workbook({"Wide": [names, [1] * width, [1] * width]}),
        "parquet": lambda: parquet(pa.table(dict.fromkeys(names, (1, 1)))),
    }[kind]()
    return [cli.write(f"a.{kind}", content), *reading(kind)]


@pytest.mark.parametrize("kind", ["csv", "jsonl", "json", "xml"])
def test_columns_past_the_default_are_refused(cli, kind):
    as_columns = [] if kind == "csv" else ["-i", "max_keys=30000"]
    refused(cli, *wide(cli, kind, 20_001), *as_columns, says=[f"a.{kind}", "20000", "max_columns"])


@pytest.mark.parametrize("kind", ["csv", "jsonl", "json", "xml", "xlsx", "parquet"])
def test_the_number_of_columns_can_be_set(cli, kind):
    source = wide(cli, kind, 30)
    refused(cli, *source, "-i", "max_columns=29", says=[f"a.{kind}", "max_columns"])
    assert cli.load(*source, "-i", "max_columns=30").shape == (2, 30)


def test_columns_past_the_default_are_read_once_the_limit_is_raised(cli):
    source, *args = wide(cli, "csv", 20_001)
    cli.run("copy", source, "out.csv", *args, "-i", "max_columns=20001")
    assert cli.read("out.csv") == cli.read(source) + "\n"


def deep(cli, kind, depth):
    record = '{"a":' + "[" * depth + "7" + "]" * depth + "}"
    element = "<r><o>" + "<a>" * depth + "7" + "</a>" * depth + "</o></r>"
    content = {"jsonl": record, "json": f"[{record}]", "xml": element}[kind]
    return [cli.write(f"a.{kind}", content), *reading(kind)]


@pytest.mark.parametrize("kind", ["jsonl", "json", "xml"])
def test_nesting_past_the_default_is_refused_and_can_be_allowed(cli, kind):
    says = [f"a.{kind}", "line 1", "1000", "max_depth"]
    refused(cli, *deep(cli, kind, 200_000), says=says)
    source = deep(cli, kind, 1500)
    refused(cli, *source, says=says)
    assert "7" in str(cli.load(*source, "-i", "max_depth=2000").to_pylist())


def test_a_line_that_nests_too_deep_can_be_rejected(cli):
    source = cli.write("a.jsonl", '{"a":1}\n{"a":[[[[2]]]]}\n')
    assert cli.load(source, "-i", "max_depth=3", "--rejects", "bad.jsonl").num_rows == 1
    assert [row["line"] for row in cli.json_lines("bad.jsonl")] == [2]


def test_a_workbook_that_unpacks_to_far_more_than_its_size_is_refused_and_can_be_allowed(cli):
    rows = [["s"], *([f"{number:04}" + "x" * 30_000] for number in range(2400))]
    source = cli.write("a.xlsx", workbook({"Long": rows}))
    refused(cli, source, says=["a.xlsx", "max_expansion"])
    raised = ["-i", "max_expansion=2000"]
    refused(cli, source, *raised, "-i", "max_workbook_memory=1MiB", says="max_workbook_memory")
    assert cli.load(source, *raised, "--sql", "SELECT count(s) FROM input")[0][0].as_py() == 2400
