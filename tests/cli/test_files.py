"""Locations that are read: files, folders, globs and pipes, and how their format is found."""

import gzip
import json
import os
import random
import resource
import signal
import subprocess
import threading

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

from support.command import TIMEOUT_SECONDS

TABLE = pa.table({"id": [1, 2], "city": ["Oslo", "Lima"]})
CSV = "id,city\n1,Oslo\n2,Lima\n"
JSONL = '{"id":1,"city":"Oslo"}\n{"id":2,"city":"Lima"}\n'


def encoded(write):
    sink = pa.BufferOutputStream()
    write(sink)
    return sink.getvalue().to_pybytes()


def ipc(new_writer):
    def write(sink):
        with new_writer(sink, TABLE.schema) as writer:
            writer.write(TABLE)

    return encoded(write)


PARQUET = encoded(lambda sink: pq.write_table(TABLE, sink))
CONTENTS = {
    "csv": CSV.encode(),
    "jsonl": JSONL.encode(),
    "parquet": PARQUET,
    "arrow_file": ipc(pa.ipc.new_file),
    "arrow_stream": ipc(pa.ipc.new_stream),
    "csv_gzip": gzip.compress(CSV.encode()),
    "jsonl_zstd": pa.compress(JSONL.encode(), "zstd", asbytes=True),
}


def ids(cli, source, *args, **run):
    return cli.load(source, *args, **run)["id"].to_pylist()


def numbered(cli, *names):
    for number, name in enumerate(names, 1):
        cli.write(name, f"id\n{number}\n")


@pytest.mark.parametrize("kind", CONTENTS)
def test_the_format_is_told_by_content_in_a_file_and_in_a_pipe(cli, kind):
    assert cli.load(cli.write("data", CONTENTS[kind])).to_pylist() == TABLE.to_pylist()
    assert cli.load("-", stdin=CONTENTS[kind]).to_pylist() == TABLE.to_pylist()


def test_inspect_shows_format_and_compression(cli):
    shown = cli.run("inspect", cli.write("data", CONTENTS["jsonl_zstd"])).text
    assert "jsonl" in shown
    assert "zstd" in shown


@pytest.mark.parametrize(
    ("name", "content", "says"),
    [
        ("a.csv", PARQUET, ["holds parquet", "format=parquet"]),
        ("a.csv", JSONL, ["holds jsonl", "format=jsonl"]),
        ("a.parquet", CSV, ["holds text", "format=csv"]),
        ("a.jsonl", CONTENTS["arrow_file"], ["holds arrow"]),
        ("a.csv", "<!DOCTYPE html>\n<p>Not found", ["a web page"]),
        ("a.bin", random.Random(1).randbytes(4096), ["binary data"]),
    ],
    ids=["parquet", "jsonl", "text", "arrow", "html", "junk"],
)
def test_content_that_contradicts_the_name_is_refused(cli, name, content, says):
    cli.run("copy", cli.write(name, content), "out.parquet", code=1, says=[name, *says])
    assert cli.files() == [name]


def test_the_format_option_overrules_the_name(cli):
    assert ids(cli, cli.write("a.csv", PARQUET), "-i", "format=parquet") == [1, 2]


@pytest.mark.parametrize("position", [1, 99])
def test_a_misnamed_file_is_found_wherever_it_stands(cli, position):
    for number in range(100):
        cli.write(f"in/{number:02}.csv", JSONL if number == position else CSV)
    says = [f"in/{position:02}.csv", "holds jsonl"]
    cli.run("copy", "in", "out.parquet", "--rejects", "bad.jsonl", code=1, says=says)


def test_mixed_formats_are_refused_by_name(cli):
    cli.write("in/a.csv", CSV)
    cli.write("in/b.parquet", PARQUET)
    cli.run("copy", "in", "out.parquet", code=1, says=["in/a.csv is csv", "in/b.parquet", "*.csv"])


def test_a_stray_text_file_among_csv_files_draws_a_warning(cli):
    numbered(cli, "in/a.csv", "in/notes.txt")
    cli.load("in", says=["in/notes.txt", "read as csv"])


@pytest.mark.parametrize(
    ("kind", "option"),
    [("parquet", "delimiter=;"), ("jsonl", "header=false"), ("csv", "max_depth=5")],
)
def test_an_option_of_another_format_is_refused(cli, kind, option):
    source = cli.write(f"a.{kind}", CONTENTS[kind])
    says = [option.split("=")[0], "does not apply"]
    cli.run("copy", source, "out.parquet", "-i", option, code=2, says=says)


def test_a_folder_is_read_in_name_order_without_its_hidden_entries(cli):
    numbered(cli, "in/_day=1/x.csv", "in/a.csv", "in/b/deep/c.csv", "in/c.csv")
    for hidden in ["_SUCCESS", ".arrowmill-1.tmp", "_temporary/a.csv", ".git/a.csv"]:
        cli.write(f"in/{hidden}", "id\n0\n")
    (cli.folder / "in/b/circle").symlink_to("..")
    for location in ["in", "in/", "in/*", "in/**", "in/**/*.csv", f"file://{cli.folder}/in"]:
        assert ids(cli, location) == [1, 2, 3, 4], location


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("*.csv", [1]),
        ("in/?.csv", [2, 3]),
        ("in/[!a].csv", [3]),
        ("*/*/*.csv", [4]),
        ("**/a.csv", [1, 2, 4]),
        ("in/**.csv", [2, 3]),
    ],
)
def test_globs(cli, pattern, expected):
    numbered(cli, "a.csv", "in/a.csv", "in/b.csv", "in/sub/a.csv")
    assert ids(cli, pattern) == expected


def test_names_that_look_like_patterns_are_found(cli):
    numbered(cli, "a[1].csv", "a1.csv", "b*.csv", "bb.csv", "q[1]/c.csv", "q1/c.csv")
    assert [ids(cli, name) for name in ["a[1].csv", "b*.csv", "q[1]/*.csv"]] == [[1], [3], [5]]


def test_the_folder_of_a_job_file_is_no_pattern(cli):
    numbered(cli, "*/a.csv", "other/b.csv")
    job = "sources: {a: {from: '*.csv'}}\nsinks: {b: {input: a, to: out.parquet}}\n"
    cli.run("run", cli.write("*/job.yaml", job))
    assert pq.ParquetFile(cli.folder / "*/out.parquet").read()["id"].to_pylist() == [1]


def test_finding_nothing_says_where_it_looked(cli):
    cli.write("in/_SUCCESS", "")
    cli.write("orders.csv", CSV)
    cli.run("copy", "in/*.csv", "o.csv", code=1, says=["in/*.csv", "no file matches", "looked in"])
    cli.run("copy", "in", "o.csv", code=1, says="the folder has no files")
    cli.run("copy", "order.csv", "o.csv", code=1, says=["no such file", "`orders.csv`"])


def test_an_unknown_scheme_is_refused_without_its_password(cli):
    url = "gopher://me:hunter2@127.0.0.1/a.csv"
    for args in [(url, "out.csv"), (cli.write("a.csv", CSV), url)]:
        outcome = cli.run("copy", *args, "--report", "report.json", code=2, says="gopher")
        assert "hunter2" not in outcome.stderr + cli.read("report.json")


@pytest.mark.parametrize("location", ["lake", "lake/t/*.parquet", "lake/**/*.parquet"])
def test_a_delta_table_is_never_read_as_plain_parquet(cli, location):
    write_deltalake(cli.folder / "lake/t", TABLE)
    cli.run("copy", location, "out.csv", code=1, says=["Delta table", "format=delta"])


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet", "csv_gzip"])
def test_many_files_stay_under_the_open_file_limit_and_are_counted(cli, kind):
    for number in range(1000):
        cli.write(f"in/{number}", CONTENTS[kind])

    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))

    with cli.spawn("copy", "in", "out.parquet", "--report", "r.json", preexec_fn=limit) as process:
        assert process.wait(TIMEOUT_SECONDS) == 0, process.stderr.read()
    counts = cli.json("r.json")["sources"]["input"]
    assert (counts["rows"], counts["bytes"]) == (2000, 1000 * len(CONTENTS[kind]))


def test_a_file_that_shrinks_while_it_is_read_fails_the_run(cli):
    cli.write("a.csv", "id,memo\n" + f"1,{'x' * 500}\n" * 200_000)
    with cli.spawn("copy", "a.csv", "-", "-i", "types=text", "--memory", "32MiB") as process:
        process.stdout.readline()
        os.truncate(cli.folder / "a.csv", 8 + 503 * 150_000)
        _, message = process.communicate(timeout=TIMEOUT_SECONDS)
    assert process.returncode == 1
    assert b"a.csv: the file changed" in message


def test_a_named_pipe_and_a_descriptor_are_read(cli):
    os.mkfifo(cli.folder / "pipe")
    threading.Thread(target=(cli.folder / "pipe").write_text, args=[CSV], daemon=True).start()
    assert ids(cli, "pipe", "--report", "r.json") == [1, 2]
    assert cli.json("r.json")["sources"]["input"]["bytes"] == len(CSV)
    assert ids(cli, "/dev/fd/0", stdin=CSV) == [1, 2]


def test_a_redirected_file_widens_and_a_pipe_says_why_it_cannot(cli):
    late = "id\n" + "1\n" * 3_000_000 + "x\n" + "1\n" * 100_000
    cli.run("copy", "-", "out.parquet", stdin=late, code=1, says=["line 3000002", "types.id"])
    with (
        open(cli.folder / cli.write("a.csv", late)) as file,
        cli.spawn("copy", "-", "out.parquet", stdin=file) as process,
    ):
        assert process.wait(TIMEOUT_SECONDS) == 0, process.stderr.read()
    assert cli.parquet("out.parquet")["id"][3_000_000].as_py() == "x"


def test_two_sources_cannot_share_standard_input(cli):
    job = """
sources: {a: {from: "-"}, b: {from: "-"}}
sinks: {x: {input: a, to: a.csv}, y: {input: b, to: b.csv}}
"""
    assert cli.run("run", cli.write("job.yaml", job), stdin=CSV, code=None).code in (1, 2)
    assert cli.files() == ["job.yaml"]


def test_rows_trickle_through_a_pipe_that_stays_open(cli):
    with cli.spawn("copy", "-", "-", "-o", "format=jsonl", "-o", "batch.every=50ms") as process:
        for number in range(3):
            process.stdin.write(b'{"id":%d}\n' % number)
            process.stdin.flush()
            assert json.loads(process.stdout.readline()) == {"id": number}
        process.stdin.close()
        assert process.wait(TIMEOUT_SECONDS) == 0


def test_a_limit_ends_the_run_though_the_pipe_stays_open(cli):
    with cli.spawn("copy", "-", "out.csv", "--limit", 1, "-o", "batch.every=50ms") as process:
        process.stdin.write(CSV.encode())
        process.stdin.flush()
        assert process.wait(TIMEOUT_SECONDS) == 0
    assert cli.read("out.csv") == "id,city\n1,Oslo\n"


def test_ctrl_c_ends_a_run_that_waits_for_its_first_bytes(cli):
    os.mkfifo(cli.folder / "pipe")
    args = ["copy", "pipe", "out.csv", "--report", "r.json"]
    with cli.spawn(*args, stdin=subprocess.DEVNULL) as process, open(cli.folder / "pipe", "w"):
        process.send_signal(signal.SIGINT)
        assert process.wait(TIMEOUT_SECONDS) != 0
    assert cli.json("r.json")["status"] == "stopped"
    assert cli.files() == ["r.json"]
