"""Reading PostgreSQL: ranges, one snapshot, locks and failures."""

import pytest

from support.waiting import until

ROWS = 30000
# Under so small a budget, a table of a few megabytes is cut into ranges.
SMALL = ("--memory", "16MiB", "--threads", "8")
FILL = f"SELECT g AS id, repeat('x', 400) AS pad FROM generate_series(1, {ROWS}) g"
OURS = "FROM pg_stat_activity WHERE application_name = 'arrowmill' AND datname = current_database()"


@pytest.fixture
def big(database):
    database.execute(f"CREATE TABLE t AS {FILL}")
    return database


def read(cli, database, *args, url=None):
    """The ids in their order, and how many COPY statements brought them."""
    database.execute(f"ALTER DATABASE {database.name} SET log_statement = 'all'")
    before = len(database.server.log())
    ids = cli.load(url or database.url, *SMALL, *args)["id"].to_pylist()
    return ids, database.server.log()[before:].count(": COPY (")


def wait_until(database, condition):
    until(lambda: database.rows(f"SELECT {condition}")[0][0], seconds=30, explain=lambda: condition)


def stalled(cli, database):
    """A read of `t` that goes on only as its output is taken."""
    return cli.spawn("copy", database.url, "-", "-i", "table=t", "-o", "format=csv", *SMALL)


def test_ranges_keep_the_order(cli, big):
    ids, copies = read(cli, big, "-i", "table=t", "-i", "concurrency=3")
    assert ids == list(range(1, ROWS + 1))
    assert copies > 10
    assert read(cli, big, "-i", "table=t", "-i", "concurrency=1") == (ids, 1)


def test_a_filter_is_read_in_ranges_unless_an_index_serves_it(cli, big):
    args = ("-i", "table=t", "--sql", f"SELECT id FROM input WHERE id > {ROWS - 2}")
    ids, copies = read(cli, big, *args)
    assert (ids, copies > 10) == ([ROWS - 1, ROWS], True)
    big.execute("CREATE INDEX ON t (id); ANALYZE t")
    assert read(cli, big, *args) == (ids, 1)


def test_rows_are_counted_without_a_column(cli, big):
    assert read(cli, big, "-i", "table=t", "--sql", "SELECT count(*) id FROM input")[0] == [ROWS]


@pytest.mark.parametrize(
    ("setup", "is_cut"),
    [
        (f"CREATE MATERIALIZED VIEW t AS {FILL}", True),
        (f"CREATE TABLE u AS {FILL}; CREATE VIEW t AS TABLE u", False),
        (
            f"""CREATE TABLE t (id int, pad text) PARTITION BY RANGE (id);
            CREATE TABLE high (pad text, id int);
            ALTER TABLE t ATTACH PARTITION high FOR VALUES FROM (9000) TO (MAXVALUE);
            CREATE TABLE "Low.1" PARTITION OF t FOR VALUES FROM (0) TO (9000);
            CREATE TABLE empty PARTITION OF t FOR VALUES FROM (-5) TO (0); INSERT INTO t {FILL}""",
            True,
        ),
        (
            f"""CREATE TABLE t AS {FILL} WHERE g < 9000; CREATE TABLE heir (more int) INHERITS (t);
            INSERT INTO heir {FILL} WHERE g >= 9000""",
            True,
        ),
    ],
    ids=["materialized", "view", "partitioned", "inherited"],
)
def test_each_kind_of_table_gives_each_row_once(cli, database, setup, is_cut):
    database.execute(setup)
    ids, copies = read(cli, database, "-i", "table=t")
    assert (ids, copies > 1) == (list(range(1, ROWS + 1)), is_cut)


@pytest.mark.parametrize(
    ("rights", "rows"),
    [
        ("GRANT SELECT (id, pad) ON t TO {0}", ROWS),
        ("GRANT SELECT ON t TO {0}; ALTER ROLE {0} CONNECTION LIMIT 1", ROWS),
        (
            """GRANT SELECT ON t TO {0}; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
            CREATE POLICY few ON t USING (id <= 5)""",
            5,
        ),
    ],
    ids=["columns", "one connection", "policy"],
)
def test_a_restricted_user_reads_over_one_connection(cli, big, rights, rows):
    user = f"reader_{big.name}"
    big.execute(f"CREATE ROLE {user} LOGIN; {rights.format(user)}")
    found = read(cli, big, "-i", "table=t", url=big.server.url(big.name, user))
    assert found == (list(range(1, rows + 1)), 1)


def test_a_concurrent_writer_does_not_show(cli, big):
    with stalled(cli, big) as process:
        head = process.stdout.read(100)
        big.execute(f"UPDATE t SET id = -id WHERE id % 7 = 0; DELETE FROM t WHERE id = {ROWS}")
        # No connection has come to the table's last range, which has no end.
        assert big.rows(f"SELECT count(*) {OURS} AND query ~ 'ctid <'") == [(4,)]
        lines = (head + process.stdout.read()).decode().splitlines()
        assert process.wait() == 0
    assert [int(line.split(",")[0]) for line in lines[1:]] == list(range(1, ROWS + 1))


def test_a_table_that_is_being_replaced_is_not_seen_empty(cli, big):
    with big.connect() as writer:
        writer.execute(f"BEGIN; TRUNCATE t; INSERT INTO t {FILL}")
        with stalled(cli, big) as process:
            wait_until(big, f"count(*) = 1 {OURS} AND wait_event_type = 'Lock'")
            writer.execute("COMMIT")
            assert process.stdout.read().count(b"\n") == ROWS + 1


def test_a_lost_connection_is_not_the_end_of_the_data(cli, big):
    with stalled(cli, big) as process:
        process.stdout.read(100)
        big.execute(f"SELECT pg_terminate_backend(max(pid)) {OURS} AND query ~ 'ctid'")
        _, message = process.communicate(timeout=60)
    assert process.returncode == 1
    assert b"127.0.0.1" in message


def test_an_error_midway_fails_the_run(cli, database):
    query = "query=SELECT 1 / (20000 - g) AS n FROM generate_series(1, 30000) g"
    cli.run("copy", database.url, "out.csv", "-i", query, *SMALL, code=1, says="division by zero")
    assert cli.files() == []


@pytest.mark.parametrize(
    "query",
    [
        "SELECT g AS id, g::numeric AS id FROM generate_series(1, 3) g ORDER BY 2 DESC; -- last",
        "VALUES (3, ';--'), (2, ''), (1, '') -- no semicolon",
    ],
)
def test_a_query_keeps_its_order_names_and_comments(cli, database, query):
    table = cli.load(database.url, "-i", f"query={query}")
    assert (table.num_columns, table.column(0).to_pylist()) == (2, [3, 2, 1])


def test_a_silent_server_is_given_up_on(cli, database):
    args = ("copy", database.url, "o.csv", "-i", "query=SELECT pg_sleep(600)", "-i", "timeout=1s")
    cli.run(*args, code=1, says=["did not answer within 1s", "127.0.0.1", "`timeout`"])


def test_a_cursor_reads_what_is_new(cli, big):
    args = ("copy", big.url, big.url, "-i", "table=t", "-i", "cursor=id", "-o", "table=u", *SMALL)
    cli.run(*args)
    big.execute(f"INSERT INTO t VALUES ({ROWS}, 'tie'), (NULL, 'none'), (1, 'too late')")
    cli.run(*args)
    assert big.rows("SELECT pad FROM (TABLE t EXCEPT ALL TABLE u) rest") == [("too late",)]
    assert big.rows("SELECT count(*) FROM u") == [(ROWS + 2,)]


def test_a_query_cannot_write(cli, database):
    database.execute("CREATE SEQUENCE s")
    args = ("copy", database.url, "out.csv", "-i", "query=SELECT nextval('s')")
    cli.run(*args, code=1, says="read-only")


def test_a_missing_table_is_named(cli, database):
    cli.run("copy", database.url, "out.csv", "-i", "table=nope", code=1, says=["nope", "127.0.0.1"])


@pytest.mark.parametrize("end", ["terminate", "kill"])
def test_a_stopped_run_ends_the_query(cli, database, end):
    with cli.spawn("copy", database.url, "o.csv", "-i", "query=SELECT pg_sleep(600)") as process:
        wait_until(database, f"count(*) = 1 {OURS} AND wait_event = 'PgSleep'")
        getattr(process, end)()
        wait_until(database, f"count(*) = 0 {OURS}")


@pytest.mark.parametrize(("mode", "rows"), [("replace", ROWS), ("append", 2 * ROWS)])
@pytest.mark.parametrize("source", ["table=t", "query=SELECT * FROM t"])
def test_a_table_is_read_and_written_in_one_job(cli, big, source, mode, rows):
    sql = "SELECT -id AS id, pad FROM input"
    args = ("-i", source, "--sql", sql, "-o", "table=t", "-o", f"mode={mode}")
    cli.run("copy", big.url, big.url, *args, *SMALL)
    assert big.rows("SELECT count(*), count(*) FILTER (WHERE id < 0) FROM t") == [(rows, ROWS)]


def test_altering_the_table_that_is_read_fails_and_does_not_hang(cli, big):
    args = ("--sql", "SELECT *, 1 AS more FROM input", "-o", "table=t", "-o", "new_columns=add")
    cli.run("copy", big.url, big.url, "-i", "table=t", *args, code=1, says="waits for a lock")
