"""The cluster's commands, what it refuses, and what becomes of a job when a process dies."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from support.cluster import Cluster, Fleet
from support.command import TIMEOUT_SECONDS
from support.manual import ROOT, blocks
from support.waiting import until

FILES, ROWS_A_FILE = 8, 3000
BAD_ROW = "not a number,0,0\n"


def write_orders(cli, bad_rows=0):
    for file in range(FILES):
        ids = range(file * ROWS_A_FILE, (file + 1) * ROWS_A_FILE)
        lines = [f"{id},{id % 50},{id % 7}\n" for id in ids]
        cli.write(f"orders/{file}.csv", "id,shop,n\n" + "".join(lines) + BAD_ROW * bad_rows)
    cli.write("shops.csv", "shop,city\n" + "".join(f"{it},city {it % 9}\n" for it in range(60)))


def write_job(cli, **parts):
    sources = {"orders": {"from": "orders", "types": {"id": "bigint"}}}
    job = {"sources": sources, "sinks": {"lake": {"input": "orders", "to": "lake/"}}}
    return cli.write("job.yaml", json.dumps({**job, **parts}))


def slow_job(cli, pace=12_000, last="SELECT * FROM paced"):
    """It reads, joins, and then takes a while over one task, in which a test can kill something."""
    sources = {
        "orders": {"from": "orders", "types": {"id": "bigint"}},
        "shops": {"from": "shops.csv"},
    }
    transforms = {
        "sales": {"sql": "SELECT id, n, city FROM orders FULL JOIN shops USING (shop)"},
        "paced": {"input": "sales", "rate_limit": pace},
        "last": {"sql": last},
        "totals": {"sql": "SELECT city, sum(n) AS n, count(*) AS rows FROM paced GROUP BY city"},
    }
    sinks = {
        "lake": {"input": "last", "to": "${OUT}/lake", "format": "delta"},
        "parts": {"input": "totals", "to": "${OUT}/parts/"},
        "plain": {"input": "orders", "to": "${OUT}/plain/"},
    }
    return write_job(cli, sources=sources, transforms=transforms, sinks=sinks)


def flags_for(out):
    return ("--var", f"OUT={out}", "--report", f"{out}.json", "--rejects", f"{out}.jsonl")


def executor_that_says(fleet, text):
    until(lambda: text in fleet.log())
    return next(it for it in fleet.executors if text in fleet.log(it))


def rows(table):
    return sorted(table.to_pylist(), key=repr)


def counts(report):
    return {key: report[key] for key in ("status", "sources", "sinks", "warnings")}


@pytest.mark.parametrize(
    "moment",
    ["sink 1, stage 2: task 3", "sink 1, stage 3: task 1", "sink 1, stage 4: task 1"],
    ids=["reading", "joining", "writing"],
)
def test_a_killed_executor_changes_nothing_about_the_result(cli, cluster, moment):
    write_orders(cli, bad_rows=2)
    job, name = slow_job(cli), f"killed at {moment}"
    cli.run("run", job, *flags_for("local"))
    fleet = cluster.fleet
    with cluster.spawn(job, *flags_for("cluster"), "--name", name) as client:
        victim = executor_that_says(fleet, f"`{name}`, {moment}")
        assert client.poll() is None
        fleet.kill(victim)
        _, message = client.communicate(timeout=TIMEOUT_SECONDS)
    fleet.add_executor()
    assert client.returncode == 0, message.decode()

    tasks = re.findall(rf"Job `{name}`, (.*)", fleet.log())
    assert len(tasks) > len(set(tasks)), "no task ran twice"
    assert rows(cli.delta("cluster/lake")) == rows(cli.delta("local/lake"))
    for folder in ("parts", "plain"):
        assert rows(cli.parquet(f"cluster/{folder}")) == rows(cli.parquet(f"local/{folder}"))
    assert counts(cli.json("cluster.json")) == counts(cli.json("local.json"))
    assert cli.read("cluster.jsonl") == cli.read("local.jsonl")
    assert cli.files("cluster/lake/_delta_log") == [f"{0:020}.json"]
    assert len([it for it in cli.files("cluster/lake") if it.endswith(".parquet")]) == 1
    assert not [it for it in cli.files("cluster") if "staged" in it]


def test_random_rows_that_are_lost_halfway_are_neither_doubled_nor_dropped(cli, cluster):
    write_orders(cli)
    transforms = {
        "dealt": {"sql": "SELECT DISTINCT id, random() AS luck FROM orders"},
        "paced": {"input": "dealt", "rate_limit": 12_000},
    }
    job = write_job(cli, transforms=transforms, sinks={"lake": {"input": "paced", "to": "lake/"}})
    with cluster.spawn(job, "--name", "random", "--log", "log.jsonl") as client:
        cluster.fleet.kill(executor_that_says(cluster.fleet, "`random`, sink 1, stage 3"))
        _, message = client.communicate(timeout=TIMEOUT_SECONDS)
    cluster.fleet.add_executor()
    assert client.returncode == 0, message.decode()
    assert "cannot be computed again exactly" in cli.read("log.jsonl")
    assert sorted(cli.parquet("lake")["id"].to_pylist()) == list(range(FILES * ROWS_A_FILE))


def test_an_interrupt_stops_the_tasks_and_leaves_nothing(cli, cluster):
    write_orders(cli)
    with cluster.spawn(slow_job(cli, pace=100), *flags_for("out"), "--name", "stop") as client:
        executor_that_says(cluster.fleet, "`stop`, sink 1, stage 4")
        client.send_signal(signal.SIGINT)
        client.communicate(timeout=TIMEOUT_SECONDS)
    assert (client.returncode, cli.json("out.json")["status"]) == (1, "stopped")
    assert cli.files("out") == []
    cluster.run(write_job(cli))
    assert cli.parquet("lake").num_rows == FILES * ROWS_A_FILE


@pytest.mark.parametrize("lost", ["the scheduler", "every executor"])
def test_a_cluster_that_is_lost_fails_the_run_and_commits_nothing(
    cli, cluster_binary, tmp_path, lost
):
    write_orders(cli)
    with (
        Fleet(cluster_binary, tmp_path / "fleet") as fleet,
        Cluster(cli, fleet).spawn(slow_job(cli, pace=100), *flags_for("out")) as client,
    ):
        executor_that_says(fleet, "sink 1, stage 4")
        for process in [fleet.scheduler] if lost == "the scheduler" else fleet.executors:
            process.kill()
        _, message = client.communicate(timeout=TIMEOUT_SECONDS)
    assert client.returncode == 1
    assert ("cannot be reached" if lost == "the scheduler" else "gave up") in message.decode()
    assert not any(sink["committed"] for sink in cli.json("out.json")["sinks"].values())
    assert not [it for it in cli.files("out") if it.endswith(".json") or "/part-2" in it]


def test_shuffled_rows_are_removed_after_a_run(cli, cluster_binary, tmp_path):
    write_orders(cli)
    with Fleet(cluster_binary, tmp_path / "fleet") as fleet:
        Cluster(cli, fleet).run(slow_job(cli, pace=1e9), "--var", "OUT=out")
        folders = list(fleet.folder.glob("arrowmill-executor-*/shuffle"))
        assert len(folders) == len(fleet.executors)
        until(lambda: not any(any(it.iterdir()) for it in folders))
        for executor in fleet.executors:
            executor.terminate()
            assert executor.wait(TIMEOUT_SECONDS) == 0
        assert not list(fleet.folder.glob("arrowmill-executor-*"))


def test_the_first_bad_row_fails_the_run_with_its_place(cli, cluster):
    write_orders(cli)
    cli.write("orders/9.csv", "id,shop,n\n1,2,3\n" + BAD_ROW)
    job = write_job(cli)
    assert cluster.run(job, code=1).stderr == cli.run("run", job, code=1).stderr
    assert not (cli.folder / "lake").exists()


@pytest.mark.parametrize("most", [1, 5], ids=["in one task", "in all together"])
def test_too_many_rejects_fail_the_run(cli, cluster, most):
    write_orders(cli, bad_rows=2)
    flags = ("--rejects", "bad.jsonl", "--max-rejects", most)
    cluster.run(write_job(cli), *flags, code=1, says=f"more than the {most} that --max-rejects")
    assert len(cli.json_lines("bad.jsonl")) == most + 1
    assert not (cli.folder / "lake").exists()


def test_a_limit_a_dry_run_and_strictness_work_as_they_do_locally(cli, cluster):
    write_orders(cli)
    job = write_job(cli)
    cluster.run(job, "--dry-run", says=f"would write {FILES * ROWS_A_FILE:,} rows")
    assert not (cli.folder / "lake").exists()
    cluster.run(job, "--limit", ROWS_A_FILE + 5, "--threads", 1)
    assert cli.parquet("lake")["id"].to_pylist() == list(range(ROWS_A_FILE + 5))

    for file in (8, 9):
        cli.write(f"orders/{file}.csv", "id,shop,n\n1,2,3\n4,5\n6,7,8\n")
    cluster.run(job, "--strict", code=1, says=["2 rows, first at orders/8.csv, line 3"])
    assert cli.parquet("lake").num_rows == ROWS_A_FILE + 5


def test_run_has_every_option_of_the_local_command(cli, cluster):
    local, remote = (
        set(re.findall(r"--[a-z-]+", it.run("run", "--help").text)) for it in (cli, cluster.cli)
    )
    assert remote == local | {"--scheduler"}


def test_one_job_runs_over_a_list_of_values(cli, cluster):
    write_orders(cli)
    job = write_job(cli, sources={"orders": {"from": "orders/${FILE}.csv"}})
    cluster.run(job, "--each", "FILE=0,1,2")
    assert sorted(cli.parquet("lake")["id"].to_pylist()) == list(range(3 * ROWS_A_FILE))


def test_other_sinks_get_their_rows_through_the_client(cli, cluster, database):
    write_orders(cli)
    database.execute("CREATE TABLE orders (id bigint CHECK (id <> 7001), shop int, n int)")
    sinks = {
        "db": {"input": "orders", "to": "${URL}", "table": "orders"},
        "screen": {"input": "orders", "to": "-", "format": "csv"},
    }
    job, flags = write_job(cli, sinks=sinks), ("--rejects", "bad.jsonl")
    shown = cluster.run(job, *flags, env={"URL": database.url}).text
    assert [int(line.split(",")[0]) for line in shown.splitlines()[1:]] == list(
        range(FILES * ROWS_A_FILE)
    )
    assert database.rows("SELECT count(*) FROM orders") == [(FILES * ROWS_A_FILE - 1,)]
    [reject] = cli.json_lines("bad.jsonl")
    assert (reject["stage"], reject["file"], reject["line"]) == ("db", "orders/2.csv", 1003)


@pytest.mark.parametrize(
    ("parts", "says"),
    [
        ({"sources": {"orders": {"from": "a", "follow": True}}}, ["`orders` cannot", "endless"]),
        ({"sources": {"orders": {"from": "-"}}}, ["`orders` cannot", "standard input"]),
        ({"sources": {"orders": {"from": "${URL}"}}}, ["`orders` cannot", "only files, Delta"]),
        (
            {
                "transforms": {"peek": {"input": "orders", "inspect": {}}},
                "sinks": {"lake": {"input": "peek", "to": "lake/"}},
            },
            ["`peek` cannot", "shows rows"],
        ),
        (
            {
                "transforms": {"keyed": {"input": "orders", "compute": {"key": "uuid()"}}},
                "sinks": {it: {"input": "keyed", "to": f"lake/{it}/"} for it in "ab"},
            },
            ["`keyed` cannot", "different rows"],
        ),
    ],
    ids=["endless", "pipe", "http", "inspect", "random twice"],
)
def test_what_cannot_be_distributed_is_refused_by_name(cli, cluster, parts, says):
    write_orders(cli)
    flags = ("--name", "refused", "--var", f"URL=http://{cluster.fleet.address}/a.csv")
    cluster.run(write_job(cli, **parts), *flags, code=2, says=says)
    assert "`refused`" not in cluster.fleet.log()
    assert cli.files("lake") == []


def test_a_missing_scheduler_or_executor_is_named(cli, cluster_binary, tmp_path):
    write_orders(cli)
    with Fleet(cluster_binary, tmp_path / "fleet") as fleet:
        cluster = Cluster(cli, fleet)
        port = fleet.address.split(":")[1]
        cluster.cli.run("scheduler", "--port", port, code=1, says="Choose another --port")
        while fleet.executors:
            fleet.executors.pop().terminate()
        fleet.wait_for_executors()
        cluster.run(write_job(cli), code=1, says="has no executor")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        cluster.cli.run("run", "job.yaml", "--scheduler", address, code=1, says="cannot be reached")
    cluster.cli.run("run", "job.yaml", "--scheduler", "nowhere", code=2, says="host and a port")


def test_every_port_is_on_loopback(fleet):
    listening = {}
    for table in ("tcp", "tcp6"):
        lines = [it.split() for it in Path("/proc/net", table).read_text().splitlines()[1:]]
        listening |= {f"socket:[{it[9]}]": it[1].split(":")[0] for it in lines if it[3] == "0A"}
    fleet.wait_for_executors()
    for process in [fleet.scheduler, *fleet.executors]:
        held = [str(it.readlink()) for it in Path(f"/proc/{process.pid}/fd").iterdir()]
        assert [listening[it] for it in held if it in listening] == ["0100007F"]


def test_the_manuals_commands_run_the_example_job(cli, cluster_binary):
    shutil.copytree(ROOT / "examples", cli.folder / "examples", ignore=lambda *_: ["out"])
    [block] = blocks(ROOT / "docs/cluster.md")
    with socket.create_server(("127.0.0.1", 0)) as free:
        script = block.text.replace("50050", str(free.getsockname()[1]))
    env = cli.environment({"PATH": f"{cluster_binary.parent}{os.pathsep}{os.defpath}"})
    with subprocess.Popen(
        ["bash", "-ec", script], cwd=cli.folder, env=env, start_new_session=True
    ) as shell:
        try:
            assert shell.wait(TIMEOUT_SECONDS) == 0
        finally:
            os.killpg(shell.pid, signal.SIGKILL)
    remote = cli.parquet("examples/out/by_country.parquet"), rows(cli.delta("examples/out/sales"))
    cli.run("run", "examples/job.yaml")
    assert remote[0] == cli.parquet("examples/out/by_country.parquet")
    assert remote[1] == rows(cli.delta("examples/out/sales"))


def test_runs_that_fail_while_tasks_are_at_work_cost_the_cluster_no_slot(cli, cluster):
    write_orders(cli)
    cli.write("orders/0.csv", "id,shop,n\n" + BAD_ROW)
    job = write_job(cli)
    for _ in range(2 * cluster.fleet.slots + 1):
        cluster.run(job, code=1, says="orders/0.csv, line 2")
    cluster.run(job, "--rejects", "bad.jsonl")
    assert cli.parquet("lake").num_rows == (FILES - 1) * ROWS_A_FILE
