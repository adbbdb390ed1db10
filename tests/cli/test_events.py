"""The log of events, dry sinks, and how an endless job ends."""

import json
import signal
import time

import openpyxl
import pyarrow.dataset
import pytest

from support.waiting import until


def logged(cli, *names):
    events = [json.loads(line) for line in (cli.folder / "log.jsonl").read_text().splitlines()]
    return [event for event in events if not names or event["event"] in names]


def inputs(cli):
    events = logged(cli, "input_started", "input_ended", "input_failed")
    return [(it["event"][6:], it["input"]["name"], it.get("rows")) for it in events]


def test_the_rows_of_each_file_lie_between_its_start_and_its_end(cli):
    sizes = {f"in/{n:03}.csv": 300_000 if n == 50 else n % 3 for n in range(1, 200)}
    for name, rows in sizes.items():
        cli.write(name, "id,city\n" + "1,Oslo\n" * rows)
    cli.run("copy", "in", "out.csv", "--log", "log.jsonl", "--threads", 4, "--memory", "16MiB")
    events, read, most_batches = logged(cli, "input_started", "batch_read", "input_ended"), {}, 0
    while events:
        end = next(at for at, event in enumerate(events) if event["event"] == "input_ended")
        (first, *batches, last), events = events[: end + 1], events[end + 1 :]
        assert first["input"] == last["input"] and last["is_complete"]
        assert sum(batch["rows"] for batch in batches) == last["rows"]
        read[last["input"]["name"]] = last["rows"]
        most_batches = max(most_batches, len(batches))
    assert list(read.items()) == list(sizes.items())
    assert most_batches > 1


def test_sheets_lie_within_their_file(cli):
    book = openpyxl.Workbook()
    for name in ("north", "south"):
        sheet = book.create_sheet(name)
        sheet.append(["id"])
        sheet.append([1])
    book.save(cli.folder / "in.xlsx")
    options = ["-i", "sheet=*th", "-i", "add_columns=_sheet"]
    cli.run("copy", "in.xlsx", "out.csv", *options, "--log", "log.jsonl")
    assert inputs(cli) == [
        ("started", "in.xlsx", None),
        ("started", "north", None),
        ("ended", "north", 1),
        ("started", "south", None),
        ("ended", "south", 1),
        ("ended", "in.xlsx", 2),
    ]


def test_a_failure_names_its_file_and_the_job_still_ends(cli):
    cli.write("in/a.csv", "id\n1\n")
    cli.write("in/b.csv", "id\nx\n")
    cli.run("copy", "in", "out.csv", "-i", "types.id=int", "--log", "log.jsonl", code=1)
    assert inputs(cli)[-2:] == [("started", "in/b.csv", None), ("failed", "in/b.csv", None)]
    failed, ended = logged(cli)[-2:]
    assert "line 2" in failed["error"] and ended["report"]["status"] == "failed"


def test_a_limit_leaves_a_file_incomplete(cli):
    cli.write("in.csv", "id\n1\n2\n3\n")
    cli.run("copy", "in.csv", "out.csv", "--limit", 2, "--log", "log.jsonl")
    assert [(it["rows"], it["is_complete"]) for it in logged(cli, "input_ended")] == [(2, False)]


def test_rejects_and_warnings_are_logged_without_secrets(cli):
    cli.write("in.csv", "id,a\n1,a\n2\n" + "ftp://ann:hunter2@host,b\n" * 3)
    flags = ["--rejects", "bad.jsonl", "--log", "log.jsonl"]
    cli.run("copy", "in.csv", "out.csv", "-i", "types.id=int", "-i", "header=true", *flags)
    rejected = logged(cli, "rows_rejected")
    assert sum(it["rows"] for it in rejected) == 3 and "line 4" in rejected[0]["reason"]
    assert "line 3" in logged(cli, "warning")[0]["message"]
    assert "hunter2" not in json.dumps(logged(cli))


def test_starting_over_is_logged(cli):
    cli.write("in.csv", "id\n" + "1234567\n" * 600_000 + "x\n")
    cli.run("copy", "in.csv", "out.parquet", "--log", "log.jsonl")
    events = logged(cli, "input_failed", "started_over", "input_ended", "committed")
    assert [it.get("rows") for it in events] == [None, None, 600_001, 600_001]


def test_a_job_file_names_its_log_and_each_run_adds_to_it(cli):
    cli.write("jobs/in.csv", "id\n1\n")
    sinks = "{real: {to: a.csv}, dry: {to: b.csv, dry_run: true}}"
    cli.write("jobs/j.yaml", f"sources: {{a: {{from: in.csv}}}}\nsinks: {sinks}\nlog: ../log.jsonl")
    cli.run("check", "jobs/j.yaml")
    assert not (cli.folder / "log.jsonl").exists()
    for _ in range(2):
        cli.run("run", "jobs/j.yaml", says=["real  wrote 1 row", "dry   would write 1 row"])
    first, second = logged(cli, "committed")
    assert (first["job"], first["sink"]) == ("j", "real") and first["job_id"] != second["job_id"]
    assert not (cli.folder / "jobs/b.csv").exists()


def test_the_log_can_go_to_standard_error(cli):
    cli.write("in.csv", "id\n1\n")
    outcome = cli.run("copy", "in.csv", "out.csv", "-o", "dry_run=true", "--log", "-", "--quiet")
    assert json.loads(outcome.stderr.splitlines()[-1])["event"] == "job_ended"
    assert not (cli.folder / "out.csv").exists()


@pytest.mark.parametrize(
    ("log", "code", "says"),
    [
        ("in/a.csv", 2, "among the files of the source"),
        ("out.csv", 2, "would overwrite the sink"),
        ("bad.jsonl", 2, "would overwrite the rejects file"),
        ("report.json", 2, "would overwrite the log file"),
        ("in", 1, "the log cannot be written"),
    ],
)
def test_a_log_in_the_wrong_place_moves_no_data(cli, log, code, says):
    cli.write("in/a.csv", "id\n1\n")
    flags = ["--log", log, "--rejects", "bad.jsonl", "--report", "report.json"]
    cli.run("copy", "in", "out.csv", *flags, code=code, says=says)
    assert (cli.folder / "in/a.csv").read_text() == "id\n1\n"
    assert not (cli.folder / "out.csv").exists()


def test_per_batch_lets_a_query_sum_each_step(cli):
    cli.write("in/a.csv", "n\n1\n2\n")
    cli.write("in/b.csv", "n\n4\n")
    source = ["in", "-i", "incremental=true", "-i", "step_files=1"]
    sink = ["out/", "-o", "format=parquet", "--per-batch"]
    cli.run("copy", *source, *sink, code=2, says="--sql")
    cli.run("copy", *source, *sink, "--sql", "SELECT sum(n) AS n FROM input")
    assert sorted(pyarrow.dataset.dataset(cli.folder / "out").to_table()["n"].to_pylist()) == [3, 4]


@pytest.mark.parametrize("interrupt", [signal.SIGINT, signal.SIGTERM])
def test_an_endless_job_warns_at_once_and_commits_on_an_interrupt(cli, interrupt):
    cli.write("in.csv", "id,city\n1,Oslo\n2,Lima\n3\n")
    source = ["in.csv", "-i", "follow=true", "-i", "from_beginning=true"]
    sink = ["out/", "-o", "format=parquet", "-o", "batch.every=1h", "-o", "batch.rows=3"]
    stderr = cli.folder / "stderr"
    with (
        stderr.open("wb") as messages,
        cli.spawn("copy", *source, *sink, "--report", "report.json", stderr=messages) as job,
    ):
        until(lambda: "warning: 1 row" in stderr.read_text())
        with (cli.folder / "in.csv").open("a") as file:
            file.write("4,Rome\n")
        # Nothing shows that a row has been read while it waits for others.
        time.sleep(1)
        job.send_signal(interrupt)
        assert job.wait(20) == 0, stderr.read_text()
    assert stderr.read_text().count("warning:") == 1
    report = json.loads((cli.folder / "report.json").read_text())
    assert (report["status"], report["sinks"]["output"]["rows"]) == ("ok", 4)
    assert pyarrow.dataset.dataset(cli.folder / "out").count_rows() == 4
