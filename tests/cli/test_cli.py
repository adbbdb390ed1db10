"""The command itself: flags, streams, exit codes, signals and what it prints."""

import json
import os
import pty
import signal
import subprocess

import pytest

from support.command import TIMEOUT_SECONDS
from support.waiting import until

ORDERS = "id,city,total\n1,Oslo,2.5\n2,Lima,4\n3,Oslo,1\n"
ONE_BAD_ROW = "id,n\n1,5\n2,lots\n3,7\n"
TO_JSON_LINES = ("-", "-o", "format=jsonl")


@pytest.fixture
def orders(cli):
    return cli.write("orders.csv", ORDERS)


def records(outcome):
    return [json.loads(line) for line in outcome.text.splitlines()]


def test_data_goes_to_stdout_and_the_summary_to_stderr(cli, orders):
    outcome = cli.run("copy", orders, *TO_JSON_LINES, says=["read 3 rows", "wrote 3 rows"])
    assert [row["id"] for row in records(outcome)] == [1, 2, 3]
    assert "\x1b" not in outcome.stderr


def test_quiet_keeps_only_warnings(cli, orders):
    assert cli.run("copy", orders, "out.parquet", "--quiet").stderr == ""
    short = cli.write("short.csv", "a,b\n1,2\n3\n")
    outcome = cli.run("copy", short, "out.parquet", "--quiet", says=["warning:", "line 3"])
    assert "Done" not in outcome.stderr


def test_strict_fails_on_a_warning(cli):
    cli.run("copy", cli.write("short.csv", "a,b\n1,2\n3\n"), "out.parquet", "--strict", code=1)
    assert cli.files() == ["short.csv"]


def test_limit_and_dry_run(cli, orders):
    assert cli.load(orders, "--limit", 2).num_rows == 2
    cli.run("copy", orders, "out.parquet", "--dry-run", says=["would write 3 rows"])
    assert cli.files() == [orders]


def test_var_binds_a_value_in_sql(cli, orders):
    query = ("--sql", "SELECT id FROM input WHERE city = $city")
    assert cli.load(orders, *query, "--var", "city=Lima").to_pylist() == [{"id": 2}]
    assert cli.load(orders, *query, "--var", "city=x' OR '1'='1").num_rows == 0


def test_option_text_takes_the_options_type(cli):
    source = cli.write("in.csv", "a.b,c\n1,2\n-,?\n")
    options = ["types=text", "types.a.b=smallint", "nulls=-,?", "header=true"]
    table = cli.load(source, *(f"-i{option}" for option in options), "-o", "batch.rows=1")
    assert table.to_pylist() == [{"a.b": 1, "c": "2"}, {"a.b": None, "c": None}]


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["-i", "heder=true"], ["-i heder", "Did you mean `header`?"]),
        (["-i", "header=maybe"], ["`header` takes", '"maybe"']),
        (["-i", "header=true", "-i", "header=false"], ["`header` is set twice"]),
        (["-i", "header"], ["a name, `=` and a value"]),
        (["-i", "types.id=bigimt"], ["bigimt"]),
        (["-o", "mode=replce"], ["Did you mean `replace`?"]),
        (["-o", "format=detla"], ["Did you mean `delta`?"]),
        (["-o", "batch.row=5"], ["-o batch.row", "Did you mean `rows`?"]),
        (["-o", "batch.bytes=plenty"], ["-o batch.bytes", "is not a size"]),
        (["-o", "batch.rows=0"], ["batch.rows is zero"]),
        (["-o", "table=t"], ["`table` is an option for", "PostgreSQL"]),
        (["--memory", "plenty"], ["is not a size"]),
        (["--threads", "0"], ["--threads"]),
        (["--rejects", "-"], ["standard output is for data"]),
        (["--sql", "SELECT citty FROM input"], ["^^^^^", "Did you mean `city`?"]),
        (["--sql", "SELECT ${n} FROM input"], ["Write $n,"]),
    ],
)
def test_a_mistake_exits_with_2_and_writes_nothing(cli, orders, arguments, says):
    assert cli.run("copy", orders, "out.parquet", *arguments, code=2, says=says).stdout == b""
    assert cli.files() == [orders]


def test_a_location_with_no_connector_is_refused_by_name(cli, orders):
    cli.run("copy", orders, "gopher://localhost/x.csv", code=2, says=["gopher://"])
    cli.run("copy", orders, "", code=2, says=["the location is empty"])
    assert cli.files() == [orders]


def test_an_existing_delta_table_is_recognised(cli, orders):
    cli.run("copy", orders, "lake", "-o", "format=delta")
    cli.run("copy", orders, "lake")
    assert cli.load("lake").num_rows == cli.delta("lake").num_rows == 6
    cli.run("copy", orders, "lake", "-o", "format=parquet", code=2, says=["is a Delta table"])


def test_a_message_about_input_is_one_searchable_line(cli):
    name = cli.write("a folder with a long name/" * 6 + "in.csv", ONE_BAD_ROW)
    outcome = cli.run("copy", name, "out.parquet", "-i", "types.n=int", code=1)
    assert outcome.stderr.startswith(f'error: {name}, line 3, column "n": ')


@pytest.mark.parametrize(
    "arguments",
    [
        ["copy", "orders.csv", "out.csv", "postgres://ann:s3cr3t@localhost/db"],
        ["copy", "orders.csv", "out.csv", "-o", "postgres://ann:s3cr3t@localhost/db"],
        ["copy", "orders.csv", "out.csv", "-o", "mode=postgres://ann:s3cr3t@localhost/db"],
        ["copy", "orders.csv", "postgress://ann:s3cr3t@localhost/db"],
        ["run", "postgres://ann:s3cr3t@localhost/db"],
    ],
)
def test_a_misplaced_url_keeps_its_password(cli, orders, arguments):
    outcome = cli.run(*arguments, "--report", "report.json", code=2)
    assert "s3cr3t" not in outcome.stderr + "".join(map(cli.read, cli.files()))


def test_the_report_accounts_for_rejected_rows(cli):
    source = cli.write("in.csv", ONE_BAD_ROW)
    flags = ("-i", "types.n=int", "--rejects", "bad.jsonl", "--report", "logs/report.json")
    cli.run("copy", source, "out.parquet", *flags, says=["1 row rejected; see bad.jsonl"])
    report = cli.json("logs/report.json")
    assert report["status"] == "ok"
    assert report["sources"] == {"input": {"rows": 3, "rejected": 1, "bytes": len(ONE_BAD_ROW)}}
    assert report["sinks"] == {"output": {"rows": 2, "rejected": 0, "committed": True}}


@pytest.mark.parametrize(("option", "code"), [("types.n=int", 1), ("typs=text", 2)])
def test_the_report_of_a_failure_replaces_the_last_one(cli, option, code):
    command = ("copy", cli.write("in.csv", ONE_BAD_ROW), "out.parquet", "--report", "report.json")
    cli.run(*command)
    cli.run(*command, "-i", option, code=code)
    report = cli.json("report.json")
    assert report["status"] == "failed"
    assert report["error"]


@pytest.mark.parametrize("flag", ["--report", "--rejects"])
@pytest.mark.parametrize(
    ("source", "path"),
    [
        ("in/a.csv", "./in/../in/a.csv"),
        ("in/a.csv", "link.csv"),
        ("in/a.csv", "out.csv"),
        ("in", "in/new.csv"),
        ("in/*.csv", "in/new.csv"),
    ],
)
def test_report_and_rejects_keep_off_the_jobs_files(cli, flag, source, path):
    cli.write("in/a.csv", ORDERS)
    (cli.folder / "link.csv").symlink_to("in/a.csv")
    cli.run("copy", source, "out.csv", flag, path, code=2, says=["another path"])
    assert cli.files() == ["in/a.csv", "link.csv"]
    assert cli.read("in/a.csv") == ORDERS


def test_the_report_of_an_invalid_job_spares_its_input(cli, orders):
    cli.run("copy", orders, "out.csv", "-i", "typs=text", "--report", orders, code=2)
    assert cli.read(orders) == ORDERS


def test_an_unwritable_report_is_found_before_the_run(cli, orders):
    cli.run("copy", orders, "out.csv", "--report", f"{orders}/report.json", code=1, says=["report"])
    assert cli.files() == [orders]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_a_run_that_waits_for_input(cli, stop):
    cli.write("out.csv", "old")
    with cli.spawn(
        "copy", "-", "out.csv", "-i", "format=csv", "--report", "report.json"
    ) as process:
        process.stdin.write(b"n\n" + b"1234567\n" * 500_000)
        process.stdin.flush()
        until(lambda: "report.json" in cli.files())
        process.send_signal(stop)
        assert process.wait(TIMEOUT_SECONDS) == 1
    assert cli.json("report.json")["status"] == "stopped"
    assert cli.files() == ["out.csv", "report.json"]
    assert cli.read("out.csv") == "old"


@pytest.mark.parametrize("command", [("copy", "in.csv", "-"), ("inspect", "in.csv"), ("schema",)])
def test_a_closed_stdout_is_a_quiet_success(cli, command):
    cli.write("in.csv", ORDERS)
    reader, writer = os.pipe()
    os.close(reader)
    with cli.spawn(*command, stdout=writer) as process:
        os.close(writer)
        assert process.communicate(timeout=TIMEOUT_SECONDS)[1] == b""
    assert process.returncode == 0


def test_progress_is_drawn_on_a_terminal(cli):
    screen, terminal = pty.openpty()
    command = ("copy", "-", "out.csv", "-i", "format=csv")
    with cli.spawn(
        *command, stdout=subprocess.DEVNULL, stderr=terminal, env={"TERM": "xterm"}
    ) as process:
        os.close(terminal)
        os.set_blocking(screen, False)
        with open(screen, "rb", buffering=0) as drawn:
            until(lambda: b"B/s" in (drawn.read(4096) or b""))
            process.communicate(ORDERS.encode(), TIMEOUT_SECONDS)
    assert process.returncode == 0


def test_inspect_gives_options_that_paste_into_a_job(cli):
    source = cli.write("in.csv", "order id;total\n1;2.5\n2;4\n")
    options, schema, rows = cli.run("inspect", source).text.split("\n\n")
    assert 'delimiter: ";"' in options
    assert "order id" in schema
    assert "2.5" in rows
    pasted = "".join(f"  {line}\n" for line in options.splitlines()[1:])
    cli.write("job.yaml", f"sources:\n  a:\n{pasted}sinks:\n  b: {{to: out.parquet}}\n")
    cli.run("run", "job.yaml")
    assert cli.parquet("out.parquet") == cli.load(source)


def test_inspect_as_json(cli, orders):
    seen = json.loads(cli.run("inspect", orders, "--json", "--rows", 1).stdout)
    assert seen["options"]["format"] == "csv"
    assert [column["name"] for column in seen["schema"]] == ["id", "city", "total"]
    assert seen["rows"] == [{"id": 1, "city": "Oslo", "total": 2.5}]


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_completions_know_the_flags(cli, shell):
    assert "max-rejects" in cli.run("completions", shell).text
