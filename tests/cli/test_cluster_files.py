"""File sources on a cluster: each run must give what a local one gives."""

import gzip
import io
import json
import os
import random
import zipfile
from pathlib import Path

import openpyxl
import pyarrow as pa
import pytest

from support.cluster import Cluster, Fleet
from support.inbox import drop, ids, position

# Two files of so many rows are more than a sample.
PADDING = "x" * 500
ROWS = 1250


def job(cli, source, sql=None, name="job.yaml", **options):
    """Writes a job that copies `source` to the folder of Parquet files `${out}`."""
    text = {"sources": {"input": {"from": source, **options}}}
    if sql:
        text["transforms"] = {"query": {"sql": sql}}
    sink = {"input": "query" if sql else "input", "to": "${out}/", "format": "parquet"}
    return cli.write(name, json.dumps(text | {"sinks": {"output": sink}}))


def flags(side):
    return ["--var", f"out={side}", "--report", f"{side}.json", "--rejects", f"{side}.jsonl"]


def outcome(cli, side, folder="."):
    table, report = cli.parquet(f"{folder}/{side}"), cli.json(f"{side}.json")
    has_rejects = (cli.folder / f"{side}.jsonl").exists()
    return {
        "schema": table.schema,
        "rows": sorted(table.to_pylist(), key=repr),
        "source": {key: report["sources"]["input"][key] for key in ("rows", "rejected", "bytes")},
        "warnings": sorted(report["warnings"], key=repr),
        "rejects": sorted(cli.json_lines(f"{side}.jsonl") if has_rejects else [], key=repr),
    }


def alike(cli, cluster, name, **run):
    """Runs a job in both ways, and gives the outcome that they must share."""
    cli.run("run", name, *flags("local"), **run)
    cluster.run(name, *flags("spread"), **run)
    local, spread = (
        outcome(cli, side, os.path.dirname(name) or ".") for side in ("local", "spread")
    )
    for key, expected in local.items():
        assert spread[key] == expected, key
    return local


def types(result):
    return {field.name: str(field.type) for field in result["schema"]}


def workbook(*rows):
    book, stored = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.worksheets[0].append(row)
    book.save(stored)
    return stored.getvalue()


def zipped(name, text):
    with zipfile.ZipFile(stored := io.BytesIO(), "w") as archive:
        archive.writestr(name, text)
    return stored.getvalue()


def arrow_file(table):
    with pa.ipc.new_file(stored := io.BytesIO(), table.schema) as writer:
        writer.write_table(table)
    return stored.getvalue()


@pytest.mark.parametrize(
    ("ending", "content", "options"),
    [
        ("csv.gz", lambda n: gzip.compress(f"Sales\n\nid;price\n{n};1,5\n".encode()), {}),
        ("zip", lambda n: zipped("inner.csv", f"id,city\n{n},K\xf6ln\n".encode("latin-1")), {}),
        ("log", lambda n: f"line {n}\n", {"format": "lines"}),
        ("xlsx", lambda n: workbook(["id", f"c{n}"], [n, "a"]), {}),
        ("arrow", lambda n: arrow_file(pa.table({"id": [n], f"c{n % 2}": [[n]]})), {}),
    ],
)
def test_formats_keep_their_columns_and_warnings(cli, cluster, ending, content, options):
    for number in range(5):
        cli.write(f"in/{number}.{ending}", content(number))
    assert len(alike(cli, cluster, job(cli, "in", **options))["rows"]) == 5


def test_names_partitions_and_rejects_are_as_the_client_shows_them(cli, cluster):
    for day in range(1, 7):
        cli.write(f"jobs/in/day={day}/é.csv", f"id,city\n{day},Oslo\n0,a,b\n7\n")
    cli.write(os.fsdecode(b"jobs/in/day=2/\xff.csv"), "id,city\n9,Rome\n")
    sql = "SELECT * FROM input WHERE day < 5"
    name = job(cli, "in", sql, "jobs/job.yaml", add_columns=["_path", "_line"])
    result = alike(cli, cluster, name)
    first = {"id": 1, "city": "Oslo", "day": 1, "_path": "jobs/in/day=1/é.csv", "_line": 2}
    assert first in result["rows"]
    assert [(row["file"], row["line"]) for row in result["rejects"]] == [
        (f"jobs/in/day={day}/é.csv", 3) for day in range(1, 5)
    ]


LATE = {
    "csv": ("a,b,pad\n", "{a},{b},{pad}\n", "", {}),
    "jsonl": ("", '{{"a": {a}, "b": {b}, "pad": "{pad}"}}\n', "", {}),
    "json": ('{"rows": [', '{{"a": {a}, "b": {b}, "pad": "{pad}"}},\n', '{"a": 1}]}', {}),
    "xml": ("<all>", "<row><a>{a}</a><b>{b}</b><pad>{pad}</pad></row>\n", "</all>", {}),
    "txt": ("", "{a:>4}{b:>4}{pad}\n", "", {"format": "fixed", "layout": "a:4,b:4,pad:500"}),
}


def late_contradictions(cli, ending, rows=ROWS):
    """Four files, of which two end in a value that changes a column's type."""
    start, row, end, options = LATE[ending]
    body = "".join(row.format(a=n % 1000, b=n % 7, pad=PADDING) for n in range(rows))
    for number, (a, b) in enumerate([(1, 1), ("0.5", 1), (1, 1), (1, "true")]):
        cli.write(f"in/{number}.{ending}", start + body + row.format(a=a, b=b, pad="y" * 500) + end)
    return job(cli, "in", **options)


def bytes_read():
    """By this process and by the children that it has waited for, so not by the executors."""
    return int(Path("/proc/self/io").read_text().split()[1])


@pytest.mark.parametrize("ending", LATE)
def test_late_contradictions_in_different_files_widen_as_they_do_locally(cli, cluster, ending):
    result = alike(cli, cluster, late_contradictions(cli, ending))
    assert types(result) == {"a": "double", "b": "string", "pad": "string"}


@pytest.mark.parametrize("ending", ["csv", "json", "xml"])
def test_the_client_reads_only_samples_even_to_widen(cli, cluster, ending):
    name = late_contradictions(cli, ending, rows=6 * ROWS)
    size = sum(path.stat().st_size for path in (cli.folder / "in").iterdir())
    before = bytes_read()
    cluster.run(name, *flags("spread"))
    assert 1 << 19 < bytes_read() - before < size * 3 / 4
    assert cli.parquet("spread").schema.field("a").type == pa.float64()


def test_a_column_quoting_and_an_encoding_that_come_after_many_files(cli, cluster):
    for number in range(300):
        cli.write(f"in/{number:03}.csv", f"id,note\n{number},a\n")
    cli.write("in/270.csv", 'id,note\n270,"a \\"b\\", c"\n')
    cli.write("in/280.csv", b"id,note\n280,K\xf6ln\n")
    cli.write("in/290.csv", "extra,id\ntrue,290\n")
    result = alike(cli, cluster, job(cli, "in"))
    assert types(result) == {"id": "int64", "note": "string", "extra": "bool"}
    assert {'a "b", c', "Köln"} < {row["note"] for row in result["rows"]}
    assert len(cli.files("spread")) > 1


def test_a_failure_of_the_survey_is_that_of_the_first_file(cli, cluster):
    late_contradictions(cli, "xml")
    # The sample lacks this column, so every row is surveyed before any is read.
    name = job(cli, "in", "SELECT late FROM input")
    for number in (2, 3):
        cli.write(f"in/{number}.xml", "<all>\n<row><a>1</b></row></all>")
    for run in (lambda *args, **more: cli.run("run", *args, **more), cluster.run):
        run(name, "--var", "out=out", code=1, says="in/2.xml, line 2")


def test_many_parquet_files_with_different_columns(cli, cluster):
    for number in range(300):
        table = pa.table({"id": pa.array([number], pa.int32()), f"c{number % 3}": ["a"]})
        cli.write_parquet(f"in/{number:03}.parquet", table)
    cli.write_parquet("in/wide.parquet", pa.table({"id": [2**40]}))
    assert types(alike(cli, cluster, job(cli, "in")))["id"] == "int64"


def test_a_large_parquet_file_is_read_by_row_groups(cli, cluster):
    noise = random.Random(1)
    table = pa.table({"id": range(120), "blob": [noise.randbytes(80_000) for _ in range(120)]})
    table = table.append_column("small", pa.array([1] * 110 + [300] * 10))
    cli.write_parquet("in.parquet", table, row_group_size=10)
    result = alike(cli, cluster, job(cli, "in.parquet", types={"small": "tinyint"}))
    assert len(result["rows"]) == 110
    assert "row 111" in result["rejects"][0]["reason"]
    assert len([name for name in cli.files("spread") if name.endswith(".parquet")]) > 1


def test_objects_in_a_bucket(cli, cluster_binary, tmp_path, s3):
    late_contradictions(cli, "csv")
    for number in range(4):
        s3.put(f"in/part={number}/a b.csv", cli.read(f"in/{number}.csv"))
    name = job(cli, s3.url("in/"), add_columns=["_path"])
    with Fleet(cluster_binary, tmp_path / "fleet", s3.env) as fleet:
        result = alike(cli, Cluster(cli, fleet), name, env=s3.env)
    assert types(result)["a"] == "double"
    assert {row["_path"] for row in result["rows"] if row["part"] == 3} == {
        s3.url("in/part=3/a b.csv")
    }


def test_a_file_that_only_the_client_has(cli, cluster):
    drop(cli, "in.csv", 1)
    # Each process has a working folder of its own.
    name = job(cli, "/proc/self/cwd/in.csv")
    says = ["an executor finds no file at", "storage that all machines mount at the same path"]
    cluster.run(name, "--var", "out=out", code=1, says=says)


@pytest.mark.parametrize(
    ("source", "options", "says"),
    [
        ("-", {}, "cannot read standard input"),
        ("pipe", {}, "a pipe or a device"),
        ("/dev/null", {}, "a pipe or a device"),
        ("in.csv", {"follow": True}, "arrowmill run"),
    ],
)
def test_what_only_the_client_could_read_is_refused(cli, cluster, source, options, says):
    drop(cli, "in.csv", 1)
    os.mkfifo(cli.folder / "pipe")
    name = job(cli, source, **options)
    cluster.run(name, "--var", "out=out", code=2, says=[says, "input"])


def incremental_job(cli, **options):
    text = {
        "sources": {"input": {"from": "in", "incremental": True, **options}},
        "transforms": {"query": {"sql": "SELECT * FROM input"}},
        "sinks": {"output": {"input": "query", "to": "${out}", "format": "delta"}},
    }
    return cli.write("job.yaml", json.dumps(text))


def test_incremental_runs_of_both_kinds_alternate(cli, cluster):
    name = incremental_job(cli, step_files=2)
    arrivals = [
        {f"a{n}.csv": f"id,price,note\n{n},{n / 2},a\n" for n in range(5)},
        {"b.csv": "id,price,note\n5,1,b\n"},
        # Its price is a fraction as before, and its note is NULL.
        {"c.csv": "id,price\n6,2\n"},
        {},
    ]
    for turn, files in enumerate(arrivals):
        for file, text in files.items():
            cli.write(f"in/{file}", text)
        cli.run("run", name, "--var", "out=local")
        if turn == 1:
            cli.run("run", name, "--var", "out=mixed")
        else:
            cluster.run(name, "--var", "out=mixed")
        local, mixed = (cli.delta(side) for side in ("local", "mixed"))
        assert mixed.schema == local.schema
        assert sorted(mixed.to_pylist(), key=repr) == sorted(local.to_pylist(), key=repr)
        assert position(cli, "mixed")["sources"] == position(cli, "local")["sources"]
    assert sorted(mixed["id"].to_pylist()) == list(range(7))


def test_an_incremental_source_is_hashed_on_the_executors(cli, cluster):
    late_contradictions(cli, "csv", rows=4 * ROWS)
    size = sum(path.stat().st_size for path in (cli.folder / "in").iterdir())
    name, before = incremental_job(cli), bytes_read()
    cluster.run(name, "--var", "out=t")
    assert bytes_read() - before < size / 2
    # Only the hash can tell now that it is the same file.
    os.utime(cli.folder / "in/2.csv", (1, 1))
    result = cli.run("run", name, "--var", "out=t", says="nothing new to load")
    assert "changed" not in result.stderr


def test_loaded_files_are_moved_away(cli, cluster):
    for number in range(5):
        drop(cli, f"in/{number}.csv", number)
    cluster.run(incremental_job(cli, step_files=3, move_to="done"), "--var", "out=t")
    assert (ids(cli), cli.files("in"), len(cli.files("done"))) == (list(range(5)), [], 5)
