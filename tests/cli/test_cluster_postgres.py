"""PostgreSQL read by a cluster's executors: splits, one snapshot, locks and secrets."""

import json
import re
import signal
import threading
from contextlib import contextmanager

import pytest

from support.cluster import Cluster, Fleet, end_of
from support.postgres import Server
from support.waiting import until

ROWS = 12000
# Under so small a budget, a table of a few megabytes is cut into ranges.
SMALL = ("--memory", "16MiB", "--threads", "8")
FILL = f"SELECT g AS id, repeat('x', 400) AS pad FROM generate_series(1, {ROWS}) g"
OURS = "FROM pg_stat_activity WHERE application_name = 'arrowmill' AND datname = current_database()"


@pytest.fixture
def big(database):
    database.execute(f"CREATE TABLE t AS {FILL}")
    return database


def compare(cli, cluster, database, *args):
    """The rows, which must be those of a local run, and the COPY statements that brought them."""
    cli.run("copy", database.url, "local.parquet", *SMALL, *args, "--report", "local.json")
    database.execute(f"ALTER DATABASE {database.name} SET log_statement = 'all'")
    before = len(database.server.log())
    cluster.copy(database.url, "cluster.parquet", *SMALL, *args, "--report", "cluster.json")
    log = database.server.log()[before:].splitlines()
    table = cli.parquet("cluster.parquet")
    assert table == cli.parquet("local.parquet")
    assert cli.json("cluster.json")["warnings"] == cli.json("local.json")["warnings"]
    return table, [line for line in log if ": COPY (" in line]


@contextmanager
def before_reading(cli, cluster, database, **source):
    """A client that has taken its snapshot, and a function that lets its executors start."""
    source = {"from": database.url, **source}
    job = {"sources": {"input": source}, "sinks": {"output": {"to": "out/"}}}
    executors = list(cluster.fleet.executors)
    for executor in executors:
        executor.send_signal(signal.SIGSTOP)

    def go_on():
        for executor in executors:
            executor.send_signal(signal.SIGCONT)

    try:
        with cluster.spawn(cli.write("job.yaml", json.dumps(job)), *SMALL) as client:
            until(lambda: list(cli.folder.glob("out/_arrowmill/*/open")))
            yield client, go_on
    finally:
        go_on()


def test_a_table_is_read_in_ranges_on_every_slot_and_in_order(cli, cluster, big):
    table, copies = compare(cli, cluster, big, "-i", "table=t")
    assert table["id"].to_pylist() == list(range(1, ROWS + 1))
    assert len(copies) >= 2 * cluster.fleet.slots
    assert all("ctid" in it for it in copies)
    until(lambda: big.rows(f"SELECT count(*) {OURS}") == [(0,)])


@pytest.mark.parametrize("concurrency", [1, 2])
def test_concurrency_bounds_the_connections(cli, cluster, big, concurrency):
    _, copies = compare(cli, cluster, big, "-i", "table=t", "-i", f"concurrency={concurrency}")
    assert len({re.findall(r"\[\d+\]", it)[0] for it in copies}) == concurrency


def test_columns_filters_and_limits_are_left_to_the_server(cli, cluster, big):
    sql = f"SELECT id FROM input WHERE id > {ROWS - 2}"
    table, copies = compare(cli, cluster, big, "-i", "table=t", "--sql", sql)
    assert table["id"].to_pylist() == [ROWS - 1, ROWS]
    assert len(copies) > 1
    assert all(f"> {ROWS - 2}" in it and "pad" not in it for it in copies)
    table, [copy] = compare(cli, cluster, big, "-i", "table=t", "--limit", 3)
    assert (table.num_rows, "LIMIT 3" in copy) == (3, True)


def test_partitions_that_a_filter_excludes_are_not_read(cli, cluster, database):
    database.execute(f"""
        CREATE TABLE t (id int, pad text) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (3000);
        CREATE TABLE mid PARTITION OF t FOR VALUES FROM (3000) TO (9000);
        CREATE TABLE "hi gh" PARTITION OF t FOR VALUES FROM (9000) TO (MAXVALUE);
        INSERT INTO t {FILL}""")
    sql = "SELECT * FROM input WHERE id >= 3000"
    table, copies = compare(cli, cluster, database, "-i", "table=t", "--sql", sql)
    assert table.num_rows == ROWS - 2999
    assert {re.findall("ONLY (.*?) WHERE", it)[0] for it in copies} == {
        "public.mid",
        'public."hi gh"',
    }


@pytest.mark.parametrize(
    "what", ["table=v", "query=SELECT id, id, -id AS n FROM t ORDER BY n; -- last"]
)
def test_a_view_or_a_query_is_one_split(cli, cluster, big, what):
    big.execute("CREATE VIEW v AS TABLE t")
    table, copies = compare(cli, cluster, big, "-i", what)
    assert (table.num_rows, len(copies)) == (ROWS, 1)


def test_types_widening_and_rejects_are_those_of_a_local_run(cli, cluster, big):
    big.execute(f"""
        ALTER TABLE t ADD day date DEFAULT '2024-02-29', ADD price numeric(9,2) DEFAULT 1.5,
            ADD tags text[] DEFAULT '{{a,NULL}}', ADD span interval DEFAULT '1 day',
            ADD code text DEFAULT '7';
        UPDATE t SET day = 'infinity' WHERE id = {ROWS};
        UPDATE t SET code = 'seven' WHERE id = 5""")
    source = {"from": big.url, "table": "t", "types": {"code": "smallint"}}
    job = {"sources": {"input": source}, "sinks": {"output": {"to": "${OUT}.parquet"}}}
    cli.write("job.yaml", json.dumps(job))
    for out, run in [("local", lambda *args: cli.run("run", *args)), ("cluster", cluster.run)]:
        flags = ("--var", f"OUT={out}", "--rejects", f"{out}.jsonl", *SMALL)
        run("job.yaml", *flags).says("is read as text")
    table = cli.parquet("cluster.parquet")
    assert table == cli.parquet("local.parquet")
    assert (str(table["code"].type), table["day"][-1].as_py()) == ("int16", "infinity")
    assert cli.json_lines("cluster.jsonl") == cli.json_lines("local.jsonl")
    assert len(cli.json_lines("cluster.jsonl")) == 1


@pytest.mark.parametrize("source", [{"table": "t"}, {"query": "TABLE t"}], ids=str)
def test_changes_after_the_start_are_not_seen(cli, cluster, big, source):
    with before_reading(cli, cluster, big, **source) as (client, go_on):
        big.execute(f"UPDATE t SET id = -id; DELETE FROM t WHERE id % 2 = 0; INSERT INTO t {FILL}")
        big.execute("VACUUM t")
        go_on()
        end_of(client)
    assert cli.parquet("out")["id"].to_pylist() == list(range(1, ROWS + 1))


def test_a_split_that_is_read_again_gives_the_same_rows(cli, cluster, big):
    job = {
        "sources": {"input": {"from": big.url, "table": "t"}},
        "transforms": {"paced": {"input": "input", "rate_limit": ROWS // 3}},
        "sinks": {"output": {"input": "paced", "to": "out/"}},
    }
    with cluster.spawn(cli.write("job.yaml", json.dumps(job)), *SMALL) as client:
        until(lambda: list(cli.folder.glob("out/_arrowmill/*/writer-*")))
        for executor in list(cluster.fleet.executors):
            cluster.fleet.kill(executor)
        assert client.poll() is None
        big.execute("UPDATE t SET id = -id")
        cluster.fleet.add_executor()
        cluster.fleet.add_executor()
        end_of(client)
    assert cli.parquet("out")["id"].to_pylist() == list(range(1, ROWS + 1))


def test_a_change_that_waits_for_the_run_fails_it_instead_of_hanging_it(cli, cluster, big):
    with before_reading(cli, cluster, big, table="t", timeout="3s") as (client, go_on):
        altering = threading.Thread(target=big.execute, args=["ALTER TABLE t ADD note text"])
        altering.start()
        until(lambda: big.rows("SELECT FROM pg_locks WHERE NOT granted"))
        go_on()
        end_of(client, 1).says("got no lock", "ALTER TABLE", "`timeout`")
    altering.join()
    assert not (cli.folder / "out").exists()


def test_a_snapshot_that_is_lost_fails_the_run(cli, cluster, big):
    with before_reading(cli, cluster, big, table="t") as (client, go_on):
        big.execute(f"SELECT pg_terminate_backend(pid, 10000) {OURS}")
        go_on()
        end_of(client, 1).says("snapshot of the client's connection")
    assert not (cli.folder / "out").exists()


def test_executors_that_would_see_other_tables_are_refused(cli, cluster, database):
    database.execute("""CREATE TABLE t AS SELECT 1.5::float8 AS n;
        CREATE SCHEMA other; CREATE TABLE other.t AS SELECT 1::int8 AS n""")
    env = {"PGOPTIONS": "-c search_path=other"}
    says = ["schemas {public}", "schemas {other}", "PG* variables"]
    cluster.copy(database.url, "out/", "-i", "query=TABLE t", env=env, code=1, says=says)


@pytest.mark.parametrize(
    ("value", "code"),
    [("abs(-1)", 0), ("gen_random_uuid()", 2), ("now()", 2), ('"My Luck"()', 2)],
)
def test_two_sinks_never_get_different_rows(cli, cluster, database, value, code):
    database.execute(f"""
        CREATE FUNCTION "My Luck"() RETURNS float8 LANGUAGE plpgsql AS 'BEGIN RETURN random(); END';
        CREATE VIEW v AS SELECT md5(g::text), {value} AS x FROM generate_series(1, 3) g""")
    sinks = {it: {"to": f"out/{it}.parquet"} for it in "ab"}
    job = {"sources": {"input": {"from": database.url, "table": "v"}}, "sinks": sinks}
    outcome = cluster.run(cli.write("job.yaml", json.dumps(job)), code=code)
    if code:
        outcome.says("different rows")
        assert cli.files("out") == []
    else:
        assert cli.parquet("out/a.parquet") == cli.parquet("out/b.parquet")


def test_a_table_can_replace_itself(cluster, big):
    args = ("-i", "table=t", "-o", "table=t", "-o", "mode=replace", *SMALL)
    cluster.copy(big.url, big.url, *args, "--sql", "SELECT * FROM input WHERE id % 2 = 0")
    assert big.rows("SELECT count(*), min(id) FROM t") == [(ROWS // 2, 2)]


def test_a_cursor_is_refused_by_name(cluster, big):
    args = ("-i", "table=t", "-i", "cursor=id")
    cluster.copy(
        big.url, "out/", *args, code=2, says=["cannot read by a `cursor`", "arrowmill run"]
    )


def test_no_process_shows_the_password(cli, cluster_binary, tmp_path):
    with (
        Server(hba=["host all all 127.0.0.1/32 scram-sha-256"]) as server,
        server.new_database() as database,
        Fleet(cluster_binary, tmp_path / "fleet") as fleet,
    ):
        database.execute("""CREATE ROLE reader LOGIN SUPERUSER PASSWORD 'hunter2';
            CREATE TABLE t AS SELECT generate_series(0, 9) AS id""")
        url, cluster = server.url(database.name, "reader:hunter2"), Cluster(cli, fleet)
        flags = ("--report", "report.json", "--log", "log.jsonl")
        shown = ""
        for what, code in [("table=t", 0), ("query=SELECT 1 / id FROM t", 1)]:
            outcome = cluster.copy(url, "out/", "-i", what, *flags, code=code)
            shown += outcome.text + outcome.stderr + cli.read("report.json") + cli.read("log.jsonl")
        assert "division by zero" in shown
        assert cli.parquet("out").num_rows == 10
        assert "hunter2" not in shown + fleet.log()
