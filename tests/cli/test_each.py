"""One job over lists of values: `--each`."""

import json
import os
import pty
import signal
import subprocess
import time

import pytest

from support.command import TIMEOUT_SECONDS

SOURCE = "in/${N}.csv"
REPORT = ("--report", "report.json")
JSON_LINES = ("-", "-o", "format=jsonl")


@pytest.fixture(autouse=True)
def inputs(cli):
    """`in/1.csv` to `in/6.csv`, with the ids 10, 11, 20, 21 and so on."""
    for n in range(1, 7):
        cli.write(f"in/{n}.csv", f"id,n\n{n}0,{n}\n{n}1,{n}\n")


def ids(*numbers):
    return [10 * n + i for n in numbers for i in (0, 1)]


def column(table, name="id"):
    return sorted(table[name].to_pylist())


def statuses(cli):
    return [task["status"] for task in cli.json("report.json")["tasks"]]


def values(cli, *flags, sql="SELECT $V AS v FROM input LIMIT 1", **run):
    outcome = cli.run("copy", "in/1.csv", *JSON_LINES, "--sql", sql, *flags, **run)
    return [json.loads(line)["v"] for line in outcome.text.splitlines()]


def wait_until(is_done):
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not is_done():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_failed_task_hides_no_other(cli):
    cli.write("in/2.csv", "id,n\n20,2\n21,lots\n")
    command = ("copy", SOURCE, "out/${N}.parquet", "-i", "types.n=int", "--each", "N=1..3,9")
    outcome = cli.run(*command, *REPORT, code=1)
    outcome.says('N=2: in/2.csv, line 3, column "n"', "N=9: ", "2 of 4 tasks failed")
    outcome.says("2 tasks done", "wrote 4 rows", "--resume report.json")
    assert cli.files("out") == ["1.parquet", "3.parquet"]
    report = cli.json("report.json")
    assert (report["status"], report["error"]) == ("failed", "2 of 4 tasks failed")
    assert report["sinks"] == {"output": {"rows": 4, "rejected": 0, "committed": True}}
    assert [task["values"] for task in report["tasks"]] == [{"N": n} for n in "1239"]
    assert statuses(cli) == ["ok", "failed", "ok", "failed"]
    assert report["tasks"][0]["sources"]["input"]["rows"] == 2
    assert "line 3" in report["tasks"][1]["error"]
    cli.run(*command, code=1, says=["To run only those, give --each N=2,9\n"])


def test_a_job_file_takes_every_combination(cli):
    cli.write(
        "job.yaml",
        """
        sources: {rows: {from: "in/${N}.csv"}}
        transforms: {one: {sql: SELECT id FROM rows WHERE id % 10 = $LAST}}
        sinks: {out: {input: one, to: "${OUT}/${N}-${LAST}.csv"}}
        """,
    )
    cli.run("run", "job.yaml", "--each", "N=1,2", "--each", "LAST=0,1", "--var", "OUT=o", *REPORT)
    order = [task["values"] for task in cli.json("report.json")["tasks"]]
    assert order == [{"N": n, "LAST": last} for n in "12" for last in "01"]
    assert [cli.read(f"o/{name}") for name in cli.files("o")] == [f"id\n{i}\n" for i in ids(1, 2)]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("08..10", ["08", "09", "10"]),
        ("-1..0,x", ["-1", "0", "x"]),
        ("2024-02-28..2024-03-01", ["2024-02-28", "2024-02-29", "2024-03-01"]),
        ("2024-12..2025-01", ["2024-12", "2025-01"]),
        ("../a,1.5..2", ["../a", "1.5..2"]),
    ],
)
def test_ranges(cli, written, meant):
    assert values(cli, "--each", f"V={written}") == meant


def test_values_from_a_file_stay_text(cli):
    awkward = ["a,b", "1..3", "'; DROP TABLE input --", "${HOME}", " é "]
    cli.write("list.txt", "\ufeff" + "\r\n\r\n".join(awkward))
    assert values(cli, "--each-from", "V=list.txt", "--each", "V=0") == ["0", *awkward]
    cli.write("${HOME}, [1].csv", "id\n7\n")
    command = ("copy", "${F}", *JSON_LINES, "--each-from", "F=-")
    assert cli.run(*command, stdin="${HOME}, [1].csv\n").text == '{"id":7}\n'
    cli.run(*command, *REPORT, says=["the list of values is empty"])
    assert (cli.json("report.json")["status"], statuses(cli)) == ("ok", [])


def test_copy_without_each_replaces_nothing(cli):
    cli.run("copy", "in/1.csv", "${N}.csv", "--var", "N=1")
    assert "${N}.csv" in cli.files()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in/1.csv o/ --each N=1,2", "does not use `N`"),
        ("in/1.csv o/ --each N=1,2 --rejects ${N}.jsonl", "does not use `N`"),
        ("in/$${N}.csv o/ --each N=1,2", "does not use `N`"),
        ("in/1.csv o/ --each N=1,2 --sql SELECT'$N',$NN/*$N*/", "does not use `N`"),
        ("in/1.csv o/ --each N=1,2 --sql SELECT(${N})", "is not replaced inside SQL"),
        ("in/${N}.csv o/ --each N=1..3,2", "N=2 is listed twice"),
        ("in/${N}.csv o/ --each N=", "has an empty value"),
        ("in/${N}.csv o/ --each N=3..1", "ends before it starts"),
        ("in/${N}.csv o/ --each N=2025-02-01..2025-02-30", "is not one of whole numbers"),
        ("in/${N}.csv o/ --each N=1..99999999999", "more than a million"),
        ("in/${N}${M}.csv o/ --each N=1..9999 --each M=1..9999", "more than 1000000 tasks"),
        ("in/${N}.csv o/ --each-from N=absent", "the values cannot be read"),
        ("in/${N}.csv o/ --each N=1 --var N=2", "both a list of values and a --var"),
        ("in/${N}.csv o/ --each N=1 --jobs 0", "Set --jobs to 1 or more"),
        ("in/1.csv o/ --jobs 2", "--each"),
        ("in/1.csv o/${F}/ -o format=${F} --each F=csv,cvs", "the task F=cvs"),
        ("in/${N}.csv o.csv --each N=1,2", "(N=1) and (N=2) would both replace"),
        ("in/1.csv ${O} --each O=o.csv,./o.csv", "would both replace"),
        ("in/${N}.csv o/ -o mode=replace --each N=1,2", "would both replace"),
        ("in/${N}.csv o -o format=delta -o mode=replace --each N=1,2", "would both replace"),
        ("in/${N}.csv o -o format=delta -o replace_where=n>0 --each N=1,2", "the same rows"),
        ("in/${N}.csv - --each N=1,2", "format=jsonl"),
        ("- o/${N}.csv --each N=1,2", "use up standard input"),
        ("in o/${N}/ -i incremental=true -i delete=true --each N=1,2", "use up the files of in"),
        ("in/${N}.csv o/ -i follow=true --each N=1,2", "cannot take turns"),
        ("in/${N}.csv o/${N}/ -i follow=true --each N=1,2 --jobs 1", "must all run at once"),
        ("in/${N}.csv o/${N}.csv --each N=1,2 --report o/2.csv", "would overwrite the sink"),
        ("in/${N}.csv o/ --each N=1,2 --rejects in/2.csv", "would overwrite the source"),
        ("in/${N}.csv o/ --each-from N=in/6.csv --report in/6.csv", "the list of values"),
        ("in/${N}.csv o/ --each N=1,2 --sql SELEC", "2 of 2 tasks failed"),
    ],
)
def test_what_is_refused_writes_nothing(cli, arguments, message):
    before = cli.files()
    cli.run("copy", *arguments.split(), code=2, says=[message])
    assert cli.files() == before


@pytest.mark.parametrize(
    "sink",
    [
        "out/",
        "out/ -o partition_by=n",
        "out -o format=delta",
        "out -o format=delta -o mode=upsert -o key=id",
        "out -o format=delta -o partition_by=n -o replace_where=n=${N}",
        "out -o format=delta -o partition_by=n -o replace_partitions=true",
        "out.csv -o mode=append",
    ],
)
def test_tasks_create_and_fill_one_destination(cli, sink):
    # The first to run fails, so it is not the one that creates it.
    outcome = cli.run("copy", SOURCE, *sink.split(), "--each", "N=0..6", "--jobs", 6, code=1)
    outcome.says("1 of 7 tasks failed")
    assert ("one partition" in outcome.stderr) == ("replace_partitions" in sink)
    if sink.startswith("out.csv"):
        assert [int(line[:2]) for line in cli.read("out.csv").split()[1:]] == ids(*range(1, 7))
    else:
        read = cli.delta if "delta" in sink else cli.parquet
        assert column(read("out")) == ids(*range(1, 7))


def test_tasks_share_a_database(cli, database):
    each = ("--each", "N=1..6", "--jobs", 6)
    own_tables = ("-o", "table=t${N}", "-i", "incremental=true")
    for _ in range(2):
        cli.run("copy", SOURCE, database.url, *own_tables, *each)
    assert database.rows("SELECT id FROM t5 ORDER BY id") == [(50,), (51,)]
    cli.run("copy", SOURCE, database.url, "-o", "table=added", *each)
    assert database.rows("SELECT count(*), count(DISTINCT id) FROM added") == [(12, 12)]

    upsert = ("-o", "table=merged", "-o", "mode=upsert", "-o", "key=k")
    cli.run("copy", SOURCE, database.url, *upsert, "--sql", "SELECT id % 10 k, n FROM input", *each)
    assert database.rows("SELECT k, n FROM merged ORDER BY k") == [(0, 6), (1, 6)]
    replace = ("-o", "table=added", "-o", "mode=replace")
    cli.run("copy", SOURCE, database.url, *replace, *each, code=2, says=["would both replace"])


@pytest.mark.parametrize("sink", ["out -o format=delta", "out.csv -o mode=append --positions p"])
def test_each_incremental_task_has_a_position_of_its_own(cli, sink):
    command = ("copy", "in", *sink.split(), "-i", "incremental=true", "--jobs", 3)
    command += ("--sql", "SELECT * FROM input WHERE n = $N")
    cli.run(*command, "--each", "N=1,2")
    cli.write("in/7.csv", "id,n\n12,1\n")
    cli.run(*command, "--each", "N=3,2,1")
    cli.run(*command, "--each", "N=2,3", says=["nothing new"])
    assert column(cli.load(sink.split()[0])) == sorted([12, *ids(1, 2, 3)])


def test_positions_are_stored_under_a_name_that_holds_the_values(cli):
    command = ("copy", SOURCE, "out/", "-i", "incremental=true")
    cli.run(*command, "--each", "N=1")
    assert "1 commit" in cli.run("position", "out/", "--name", "job[N=1]").text
    cli.run("copy", "in/2.csv", *command[2:], "--name", "load-2")
    cli.run(*command, "--each", "N=2", "--name", "load-${N}", says=["nothing new"])


def test_rejects_and_logs_are_gathered(cli):
    for n in (1, 2, 3):
        cli.write(f"in/{n}.csv", "id,n\n" + f"1,bad{n}\n" * n)
    command = ("copy", SOURCE, "out/${N}.csv", "-i", "types.n=int", "--each", "N=1..4", "--jobs", 4)
    cli.write("bad/rows.jsonl", "of an earlier run\n")
    cli.run(*command, "--rejects", "bad/rows.jsonl", "--log", "log", says=["6 rows rejected"])
    rejects = sorted((it["task"]["N"], it["raw"]) for it in cli.json_lines("bad/rows.jsonl"))
    assert rejects == [(n, f"1,bad{n}") for n in "122333"]
    assert cli.files("bad") == ["rows.jsonl"]
    ended = [it["job"] for it in cli.json_lines("log") if it["event"] == "job_ended"]
    assert sorted(ended) == [f"job[N={n}]" for n in "1234"]

    cli.run(*command, "--rejects", "own/${N}.jsonl", "--max-rejects", 2, code=1, says=["N=3: "])
    assert [len(cli.json_lines(f"own/{n}.jsonl")) for n in "1234"] == [1, 2, 3, 0]


def test_resuming_runs_only_what_is_not_done(cli):
    command = ("copy", SOURCE, "out/", "--each", "N=1,7,2,8", *REPORT)
    resume = (*command, "--resume", "report.json")
    cli.run(*command, "--dry-run", code=1)
    cli.run(*resume, code=2, says=["the report of a dry run"])
    cli.run(*command, "--fail-fast", "--jobs", 1, code=1, says=["failed, 2 not started"])
    assert statuses(cli) == ["ok", "failed", "not_started", "not_started"]
    cli.run(*resume, "-o", "typo=1", code=2)
    cli.write("in/7.csv", "id,n\n70,7\n71,7\n")
    cli.run(*resume, code=1)
    cli.write("in/8.csv", "id,n\n80,8\n81,8\n")
    cli.run(*resume, says=["Skipped 3 tasks"])
    assert statuses(cli) == ["skipped", "skipped", "skipped", "ok"]
    assert column(cli.parquet("out")) == ids(1, 2, 7, 8)
    other = ("copy", "in/${M}.csv", "out/", "--each", "M=1", "--resume", "report.json")
    cli.run(*other, code=2, says=["other lists"])


def test_memory_bounds_the_tasks_at_once(cli):
    flags = ("--each", "N=1..4", "--jobs", 4, "--memory", "40MiB")
    cli.run("copy", SOURCE, "out/${N}.csv", *flags, says=["run 2 at a time"])


def test_secrets_in_values_are_not_shown(cli):
    lists = ("--each", "TOKEN=s3cr3t x", "--each", "URL=postgres://ann:s3cr3t@db/x")
    command = ("copy", "in/${TOKEN}.csv", "out/", "--sql", "SELECT $URL FROM input", *lists)
    outcome = cli.run(*command, *REPORT, code=None, says=["in/***.csv"])
    assert "s3cr3t" not in outcome.stderr + cli.read("report.json")
    masked = {"TOKEN": "***", "URL": "postgres://ann:***@db/x"}
    assert cli.json("report.json")["tasks"][0]["values"] == masked
    alike = ("--each", "TOKEN=s3cr3t2", "-i", "incremental=true")
    outcome = cli.run(*command, *alike, code=2, says=["keep their position"])
    assert "s3cr3t" not in outcome.stderr


def test_an_interrupt_stops_the_running_tasks_under_one_bar(cli):
    pipes = [cli.folder / f"in/{name}.csv" for name in "ab"]
    for pipe in pipes:
        os.mkfifo(pipe)
    screen, terminal = pty.openpty()
    os.set_blocking(screen, False)
    command = ("copy", SOURCE, "out/${N}.csv", "--each", "N=1,a,b,2", "--jobs", 2, *REPORT)
    with (
        cli.spawn(*command, stderr=terminal, env={"TERM": "xterm"}) as process,
        open(screen, "rb", buffering=0) as drawn,
        open(pipes[0], "r+b", buffering=0),
        open(pipes[1], "r+b", buffering=0),
    ):
        os.close(terminal)
        wait_until(lambda: b"1/4 tasks" in (drawn.read(4096) or b""))
        process.send_signal(signal.SIGINT)
        assert process.wait(TIMEOUT_SECONDS) == 1
    assert statuses(cli) == ["ok", "stopped", "stopped", "not_started"]
    assert cli.json("report.json")["status"] == "stopped"
    assert cli.files("out") == ["1.csv"]


def test_an_interrupt_finishes_endless_tasks(cli):
    follow = ("-i", "follow=true", "-i", "from_beginning=true", "-o", "batch.every=50ms")
    command = ("copy", SOURCE, "out/${N}/", *follow, "--each", "N=1..3", "--threads", 1, *REPORT)
    with cli.spawn(*command, stderr=subprocess.DEVNULL) as process:
        wait_until(lambda: len(list(cli.folder.glob("out/*/*.parquet"))) >= 3)
        process.send_signal(signal.SIGINT)
        assert process.wait(TIMEOUT_SECONDS) == 0
    assert statuses(cli) == ["ok"] * 3
