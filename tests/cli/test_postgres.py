"""The PostgreSQL sink: tables, names and modes."""

import signal

import pyarrow as pa
import pytest

from support.loading import load
from support.waiting import until


def wait_for(database, query):
    until(lambda: database.rows(query), explain=lambda: f"never true: {query}")


def test_a_missing_table_is_created_and_then_appended_to(cli, database):
    load(cli, database, "id,City\n1,Oslo\n")
    load(cli, database, "CITY,id\nBern,2\n")
    assert database.rows('SELECT id, "City" FROM t') == [(1, "Oslo"), (2, "Bern")]


def test_a_failed_run_creates_no_table(cli, database):
    source = cli.write_parquet("in.parquet", pa.table({"s": ["a", "b\0"]}))
    cli.run("copy", source, database.url, "-o", "table=t", code=1, says=["NUL", 'column "s"'])
    assert database.rows("SELECT to_regclass('t')") == [(None,)]


def test_a_late_type_starts_the_load_over(cli, database):
    load(cli, database, "n\n" + "1\n" * 1_500_000 + "x\n")
    assert database.rows("SELECT count(*), max(n) FROM t") == [(1_500_001, "x")]


def test_a_load_is_one_copy_and_is_frozen_only_in_an_empty_table(cli, database):
    csv = "n,s\n" + f"1,{'x' * 100}\n" * 50_000
    frozen = "SELECT all_frozen FROM pg_visibility_map_summary('t')"
    load(cli, database, csv)
    database.execute("""CREATE EXTENSION pg_visibility; CREATE TABLE copies ();
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
            'BEGIN INSERT INTO copies DEFAULT VALUES; RETURN NULL; END';
        CREATE TRIGGER note AFTER INSERT ON t EXECUTE FUNCTION note();
        ALTER TABLE t SET (autovacuum_enabled = off)""")
    [(pages,)] = database.rows(frozen)
    load(cli, database, csv)
    assert 0 < database.rows(frozen)[0][0] <= pages
    assert database.rows("SELECT count(*) FROM copies") == [(1,)]


def test_a_dry_run_changes_nothing(cli, database):
    database.execute("CREATE TABLE t (n int); INSERT INTO t VALUES (1)")
    load(cli, database, "n,m\n2,3\n", "mode=replace", "new_columns=add", flags=["--dry-run"])
    load(cli, database, "n\n2\n", table="u", flags=["--dry-run"])
    load(cli, database, "m\n2\n", flags=["--dry-run"], code=1, says=['no column "m"'])
    assert database.rows("SELECT *, to_regclass('u') FROM t") == [(1, None)]


@pytest.mark.parametrize(
    ("given", "created"),
    [
        ("sales.orders", "sales.orders"),
        ("SALES.Orders", "sales.orders"),
        ('"a.b"', '"a.b"'),
        ('sales."x""; DROP TABLE y"', 'sales."x""; DROP TABLE y"'),
        ("mixed", '"Mixed"'),
    ],
)
def test_table_names(cli, database, given, created):
    database.execute(
        'CREATE SCHEMA sales; CREATE TABLE sales.orders (n int); CREATE TABLE "Mixed" (n int)'
    )
    load(cli, database, "n\n1\n", table=given)
    assert database.rows(f"SELECT n FROM {created}") == [(1,)]


def test_names_that_cannot_be_settled_are_refused(cli, database):
    database.execute('CREATE TABLE "Ab" (n int); CREATE TABLE "aB" (n int); CREATE SCHEMA sales')
    load(cli, database, "n\n1\n", table="ab", code=1, says=['"Ab"', '"aB"'])
    load(cli, database, "n\n1\n", table="sale.t", code=1, says=["Did you mean `sales`?"])
    load(cli, database, "n\n1\n", table="t" * 64, code=2, says=["63 bytes"])
    load(cli, database, "n\n1\n", "key=n", code=2, says=["mode=upsert"])
    cli.run("copy", "in.csv", database.url, code=2, says=["`table`"])


def test_long_column_names_are_cut_aloud_and_never_into_each_other(cli, database):
    long = "é" * 40
    load(cli, database, f"{long}a,{long}b\n1,2\n", code=1, says=["63 bytes", f"{long}b"])
    load(cli, database, f"{long}\n1\n", says=["63 bytes"])
    load(cli, database, f"{long}\n2\n")
    assert database.rows(f'SELECT "{"é" * 31}" FROM t') == [(1,), (2,)]


@pytest.mark.parametrize("mode", ["append", "replace", "upsert"])
def test_new_columns(cli, database, mode):
    database.execute("CREATE TABLE t (id int PRIMARY KEY, note text DEFAULT 'none')")
    mode = f"mode={mode}"
    load(cli, database, "id,fee\n1,5\n", mode, code=1, says=['"fee"', "new_columns=add"])
    load(cli, database, "id,fee\n1,5\n", mode, "new_columns=ignore")
    assert database.rows("SELECT * FROM t") == [(1, "none")]
    load(cli, database, "id,fee\n2,6\n", mode, "new_columns=add")
    assert database.rows("SELECT * FROM t WHERE id = 2") == [(2, "none", 6)]


def test_identity_generated_and_required_columns(cli, database):
    database.execute("""CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        n int NOT NULL, twice int GENERATED ALWAYS AS (n * 2) STORED)""")
    load(cli, database, "n\n1\n")
    load(cli, database, "id,n\n7,2\n")
    load(cli, database, "id,n\n7,3\n8,4\n", "mode=upsert")
    load(cli, database, "n,twice\n5,0\n", code=1, says=['"twice"', "generated"])
    load(cli, database, "n,twice\n5,0\n", "new_columns=ignore")
    load(cli, database, "id,n\n1,1\n", "mode=upsert", "key=n", code=1, says=["GENERATED ALWAYS"])
    load(cli, database, "id\n9\n", code=1, says=['"n"', "NOT NULL"])
    assert database.rows("SELECT * FROM t ORDER BY 1") == [
        (1, 1, 2),
        (2, 5, 10),
        (7, 3, 6),
        (8, 4, 8),
    ]


def test_a_partitioned_table_in_every_mode(cli, database):
    database.execute("""CREATE TABLE t (id int PRIMARY KEY, v text) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
        CREATE TABLE high PARTITION OF t FOR VALUES FROM (10) TO (20)""")
    load(cli, database, "id,v\n1,a\n11,b\n")
    load(cli, database, "id,v\n2,c\n12,d\n", "mode=replace")
    load(cli, database, "id,v\n12,e\n3,f\n", "mode=upsert")
    load(cli, database, "id,v\n4,g\n25,h\n", code=1, says=["no partition", "line 3"])
    assert database.rows("SELECT * FROM t ORDER BY 1") == [(2, "c"), (3, "f"), (12, "e")]


def test_a_view_takes_rows(cli, database):
    database.execute("CREATE TABLE base (id int PRIMARY KEY, v text); CREATE VIEW t AS TABLE base")
    load(cli, database, "id,v\n1,a\n")
    load(cli, database, "id,v\n1,b\n2,c\n", "mode=upsert", "key=id")
    load(cli, database, "id,v\n3,d\n", "mode=replace", code=1, says=["is a view"])
    assert database.rows("SELECT * FROM base ORDER BY 1") == [(1, "b"), (2, "c")]


def test_privileges_and_row_security(cli, database):
    user = f"clerk_{database.name}"
    database.execute(f"""CREATE USER {user}; CREATE TABLE t (id int PRIMARY KEY, v text);
        GRANT INSERT (id) ON t TO {user}""")
    url = database.server.url(database.name, user)
    rejects = ["--rejects", "bad.jsonl"]
    load(cli, database, "id\n1\n", url=url)
    load(cli, database, "id,v\n2,a\n", url=url, flags=rejects, code=1, says=["INSERT", user])
    load(cli, database, "id\n2\n", "mode=replace", url=url, code=1, says=["permission denied"])
    database.execute(f"GRANT INSERT, DELETE ON t TO {user}")
    load(cli, database, "id\n2\n", "mode=replace", url=url)
    database.execute("ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (id < 9)")
    load(cli, database, "id\n3\n", url=url)
    load(cli, database, "id\n9\n", url=url, flags=rejects, code=1, says=["row-level security"])
    assert database.rows("SELECT id FROM t ORDER BY 1") == [(2,), (3,)]


def test_rows_that_a_trigger_drops_draw_a_warning(cli, database):
    database.execute("""CREATE TABLE t (n int);
        CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
        CREATE TRIGGER skip BEFORE INSERT ON t
            FOR EACH ROW WHEN (NEW.n > 1) EXECUTE FUNCTION skip()""")
    load(cli, database, "n\n1\n2\n3\n", says=["2 rows", "trigger"])


def test_replace_keeps_indexes_grants_and_views(cli, database):
    database.execute("""CREATE TABLE t (n int CHECK (n > 0)); CREATE INDEX by_n ON t (n);
        CREATE VIEW v AS TABLE t; GRANT SELECT ON t TO PUBLIC; INSERT INTO t VALUES (1)""")
    facts = "SELECT oid, relacl::text, 'by_n'::regclass::oid FROM pg_class WHERE relname = 't'"
    before = database.rows(facts)
    load(cli, database, "n\n2\n0\n", "mode=replace", code=1, says=["t_n_check"])
    assert database.rows("TABLE v") == [(1,)]
    load(cli, database, "n\n2\n", "mode=replace")
    assert (database.rows("TABLE v"), database.rows(facts)) == ([(2,)], before)
    load(cli, database, "n\n", "mode=replace")
    assert database.rows("TABLE v") == []


def referenced(database, action):
    database.execute(f"""CREATE TABLE t (id int PRIMARY KEY, v text);
        CREATE TABLE child (id int REFERENCES t ON DELETE {action});
        INSERT INTO t VALUES (1, 'old'), (2, 'old'); INSERT INTO child VALUES (1)""")


def test_replace_of_a_referenced_table_needs_the_keys_in_use(cli, database):
    referenced(database, "NO ACTION")
    load(cli, database, "id,v\n3,new\n", "mode=replace", code=1, says=["child_id_fkey", "upsert"])
    load(cli, database, "id,v\n3,new\n1,new\n", "mode=replace")
    assert database.rows("SELECT * FROM t ORDER BY 1") == [(1, "new"), (3, "new")]


@pytest.mark.parametrize("action", ["CASCADE", "SET NULL", "RESTRICT"])
def test_replace_never_cascades(cli, database, action):
    referenced(database, action)
    load(cli, database, "id,v\n1,new\n", "mode=replace", code=1, says=["child_id_fkey", action])
    assert database.rows("TABLE child") == [(1,)]
    database.execute("UPDATE child SET id = NULL")
    load(cli, database, "id,v\n1,new\n", "mode=replace")
    assert database.rows("SELECT * FROM t, child") == [(1, "new", None)]


@pytest.mark.parametrize("key", ["PRIMARY KEY (a, b)", "UNIQUE (a, b) DEFERRABLE", "CHECK (true)"])
def test_upsert_keeps_the_last_row_and_the_columns_not_supplied(cli, database, key):
    database.execute(f"""CREATE TABLE t (a int, b text, v int, kept text NOT NULL, {key});
        INSERT INTO t VALUES (1, 'x', 0, 'one'), (1, 'y', 0, 'two')""")
    rows = "".join(f"1,x,{n}\n" for n in range(200_000))
    load(cli, database, "a,b,v\n" + rows, "mode=upsert", "key=B,a")
    load(cli, database, "a,b,kept\n2,x,early\n2,x,late\n", "mode=upsert", "key=a,b")
    assert database.rows("SELECT * FROM t ORDER BY 1, 2") == [
        (1, "x", 199_999, "one"),
        (1, "y", 0, "two"),
        (2, "x", None, "late"),
    ]


def test_upsert_creates_a_table_with_its_key(cli, database):
    load(cli, database, "id\n1\n", "mode=upsert", code=1, says=["key=id"])
    load(cli, database, "id\n1\n", "mode=upsert", "key=idd", code=2, says=["Did you mean `id`?"])
    load(cli, database, "id\n1\n2\n1\n", "mode=upsert", "key=id")
    load(cli, database, "id\n2\n3\n", "mode=upsert")
    assert database.rows("SELECT * FROM t ORDER BY 1") == [(1,), (2,), (3,)]


def test_upsert_needs_its_key_in_every_row(cli, database):
    database.execute("CREATE TABLE t (id serial PRIMARY KEY, code text, v int)")
    load(cli, database, "v\n1\n", "mode=upsert", code=1, says=['"id"', "primary key"])
    load(
        cli,
        database,
        "code,v\na,1\n,2\n",
        "mode=upsert",
        "key=code",
        code=1,
        says=["line 3", "NULL"],
    )
    assert database.rows("TABLE t") == []


def test_upsert_compares_keys_as_the_server_does(cli, database):
    database.execute("CREATE EXTENSION citext; CREATE TABLE t (k citext PRIMARY KEY, v int)")
    load(cli, database, "k,v\nab,1\nAB,2\n", "mode=upsert")
    load(cli, database, "k,v\naB,3\n", "mode=upsert")
    assert database.rows("SELECT k::text, v FROM t") == [("AB", 3)]


def two_sinks(cli, database, first, second, **run):
    cli.write("in.csv", "id\n1\n")
    job = f"""
sources:
  rows: {{from: in.csv}}
sinks:
  first: {{input: rows, to: "{database.url}", {first}}}
  second: {{input: rows, to: "{database.url}", {second}}}
"""
    return cli.run("run", cli.write("job.yaml", job), **run)


def test_two_sinks_in_one_database_commit_together_or_not_at_all(cli, database):
    two_sinks(cli, database, "table: a", "table: b")
    database.execute("""CREATE TABLE parent (id int PRIMARY KEY);
        CREATE TABLE c (id int REFERENCES parent DEFERRABLE INITIALLY DEFERRED)""")
    two_sinks(cli, database, "table: a", "table: c", code=1, says=["c_id_fkey"])
    assert database.rows("SELECT * FROM a, b") == [(1, 1)]


@pytest.mark.parametrize("second", ["table: child", "table: public.t, mode: replace"])
def test_two_sinks_never_wait_for_each_other(cli, database, second):
    referenced(database, "NO ACTION")
    two_sinks(cli, database, "table: t, mode: replace", second, code=1, says=["another sink"])
    assert database.rows("SELECT count(*) FROM t") == [(2,)]


WAITING = """SELECT pid FROM pg_stat_activity
    WHERE wait_event_type = 'Lock' AND datname = current_database()"""


def test_a_lock_held_by_someone_else_is_waited_for(cli, database):
    database.execute("CREATE TABLE t (id int PRIMARY KEY, v text)")
    source = cli.write("in.csv", "id,v\n1,ours\n")
    with database.connect() as other:
        other.execute("BEGIN; INSERT INTO t VALUES (1, 'theirs')")
        with cli.spawn("copy", source, database.url, "-o", "table=t", "-o", "mode=upsert") as run:
            wait_for(database, f"{WAITING} AND now() - query_start > '3 s'")
            other.execute("COMMIT")
            assert run.wait() == 0, run.stderr.read()
    assert database.rows("TABLE t") == [(1, "ours")]


@pytest.mark.parametrize("end", ["interrupt", "kill", "disconnect"])
def test_a_run_that_is_cut_short_leaves_nothing(cli, database, end):
    database.execute("CREATE TABLE t (id int PRIMARY KEY)")
    source = cli.write("in.csv", "id\n1\n2\n")
    with database.connect() as other:
        other.execute("BEGIN; INSERT INTO t VALUES (2)")
        with cli.spawn(
            "copy", source, database.url, "-o", "table=t", "--rejects", "bad.jsonl"
        ) as run:
            wait_for(database, WAITING)
            if end == "interrupt":
                run.send_signal(signal.SIGINT)
            elif end == "kill":
                run.kill()
            else:
                database.execute(f"SELECT pg_terminate_backend(pid) FROM ({WAITING}) w")
            assert run.wait() != 0
            assert end != "disconnect" or b"127.0.0.1" in run.stderr.read()
        # A killed run cannot cancel its statement, which goes on until it gets the lock.
        assert end == "kill" or database.rows(WAITING) == []
        other.execute("ROLLBACK")
        other.execute("BEGIN; LOCK TABLE t; COMMIT")  # Waits for the run's transaction to end.
    assert (database.rows("TABLE t"), cli.json_lines("bad.jsonl")) == ([], [])
