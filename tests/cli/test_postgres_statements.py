"""The PostgreSQL sink's own SQL: `before`, `after`, `script` and `execute`."""

import json
import subprocess

import pytest

from support.command import flagged
from support.loading import load
from support.postgres import programs

# Each type, with awkward values as a file would spell them.
VALUES = {
    "bool": ["true", "false"],
    "int8": ["-9223372036854775808"],
    "float4": ["0.1", "NaN"],
    "float8": ["5e-324", "-inf", "-0.0", "1.7976931348623157e308"],
    "numeric": ["0", "-0.000010", "1e40", "10000.5", "NaN"],
    "text": ["a'b\\'); --", "\r\n\\q\n\n:x é😀"],
    "bytea": ["\\x00ff27"],
    "jsonb": ['{"a": "\\\\"}'],
    "uuid": ["00112233-4455-6677-8899-aabbccddeeff"],
    "date": ["0001-02-03", "9999-12-31"],
    "time": ["23:59:59.999999"],
    "timestamp": ["1969-12-31 23:59:59.000001"],
    "timestamptz": ["2024-02-29 01:02:03+05:30"],
    "interval": ["-1 mons +2 days -03:04:05.000006", "-00:00:00.5"],
    "text[]": ['[0:1][1:2]={{"a\\"b",NULL},{"NULL",""}}', "{}"],
    "pair": ['(1,"a,""b\\\\")', "(,)"],
    "pair[]": ['{"(1,x)"}'],
}
HOSTILE = (
    "-c standard_conforming_strings=off -c datestyle=SQL,DMY -c intervalstyle=sql_standard "
    "-c timezone=Asia/Tokyo -c array_nulls=off"
)


def psql(database, script):
    command = [programs() / "psql", "-Xq", "-v", "ON_ERROR_STOP=1", database.url]
    env = {"PGOPTIONS": HOSTILE, "PGCLIENTENCODING": "LATIN1"}
    done = subprocess.run(command, input=script, env=env, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr


def execute(cli, database, statements, *options, flags=(), **run):
    cli.write("in.jsonl", "".join(json.dumps({"sql": sql}) + "\n" for sql in statements))
    settings = flagged("-o", "execute=sql", *options)
    return cli.run("copy", "in.jsonl", database.url, *settings, *flags, **run)


def test_before_and_after_share_the_transaction_of_the_load(cli, database):
    before = "before=CREATE SCHEMA s; CREATE TABLE s.t (id int PRIMARY KEY, v text DEFAULT 'a,b')"
    options = ("id\n1\n", "mode=upsert", before)
    load(cli, database, *options, table="s.t", flags=["--dry-run"], says=["was not run"])
    load(cli, database, *options, "after=SELECT 1/0", table="s.t", code=1, says=["by zero"])
    after = "after=UPDATE s.t SET v = v || $$;commit$$ -- ;commit"
    load(cli, database, *options, after, table="s.t")
    assert database.rows("TABLE s.t") == [(1, "a,b;commit")]


@pytest.mark.parametrize("sql", ["COMMIT", "select E'\\''; /* /* */ */ end", "rollback and chain"])
def test_a_statement_that_ends_the_transaction_is_refused(cli, database, sql):
    load(cli, database, "id\n1\n", f"after={sql}", code=2, says=["would end the transaction"])


@pytest.mark.parametrize("mode", ["append", "upsert"])
def test_a_script_stores_the_values_of_a_direct_load(cli, database, mode):
    columns = ", ".join(f'"{kind}" {kind}' for kind in VALUES)
    database.execute(f"""CREATE TYPE pair AS (n int, s text);
        CREATE TABLE t (id int PRIMARY KEY, {columns}); CREATE TABLE u (LIKE t INCLUDING ALL)""")
    cells = [(kind, value) for kind, values in VALUES.items() for value in values]
    lines = [",".join(["id", *VALUES])]
    for number, (kind, value) in enumerate(cells):
        quoted = '"' + value.replace('"', '""') + '"'
        lines.append(",".join([str(number), *(quoted if it == kind else "" for it in VALUES)]))
    csv = "\n".join(lines) + "\n"
    load(cli, database, csv, f"mode={mode}")
    psql(database, load(cli, database, csv, f"mode={mode}", "script=-", table="u").stdout)
    direct, scripted = (database.rows(f"SELECT r::text FROM {it} r ORDER BY id") for it in "tu")
    assert len(direct) == len(cells)
    assert scripted == direct


@pytest.mark.parametrize(
    ("options", "ids"),
    [
        (["mode=replace", "new_columns=ignore"], [2, 3]),
        (["mode=upsert", "delete_flag=gone"], [1, 3]),
        (["mode=upsert", "delete_flag=gone", "delete_missing=true"], [3]),
        (["mode=upsert", "new_columns=add", "after=DELETE FROM t WHERE gone -- why"], [1, 3]),
    ],
)
def test_each_mode_has_a_script(cli, database, options, ids):
    database.execute("CREATE TABLE t (id int PRIMARY KEY, v inet); INSERT INTO t VALUES (1), (2)")
    load(cli, database, "id,v,gone\n2,,true\n3,::1,false\n", *options, "script=out.sql")
    assert database.rows("TABLE t") == [(1, None), (2, None)]
    psql(database, cli.read("out.sql").encode())
    assert database.rows("SELECT array_agg(id ORDER BY id) FROM t") == [(ids,)]


def test_a_script_is_bounded_and_appears_only_whole(cli, database):
    csv = "id,v\n" + "".join(f"{n},x\n" for n in range(100))
    options = ("script=out.sql", "statement_bytes=200")
    load(cli, database, csv + "100,\0\n", *options, code=1, says=["line 102"])
    assert cli.files() == ["in.csv"]
    load(cli, database, csv, *options)
    assert 180 < max(len(sql) + 2 for sql in cli.read("out.sql").split(";\n")) <= 200
    psql(database, cli.read("out.sql").encode())
    assert database.rows("SELECT count(*) FROM t") == [(100,)]


def test_a_script_lies_beside_its_job_file_and_replaces_no_input(cli, database):
    cli.write("jobs/in.csv", "id\n1\n")
    sinks = {"db": {"to": database.url, "table": "t", "script": "out.sql"}}
    cli.write("jobs/job.yaml", json.dumps({"sources": {"a": {"from": "in.csv"}}, "sinks": sinks}))
    cli.run("run", "jobs/job.yaml")
    assert "INSERT" in cli.read("jobs/out.sql")
    load(cli, database, "id\n1\n", "script=in.csv", code=2, says=["in.csv"])


@pytest.mark.parametrize("concurrency", [1, 3])
def test_a_refused_statement_is_a_bad_row(cli, database, concurrency):
    database.execute("CREATE TABLE t (id int)")
    good = [f"INSERT INTO t VALUES ({n})" for n in range(20)]
    statements = [*good, "INSERT INTO t VALUES (99); SELECT 1/0", "COMMIT", None, "SELEKT"]
    flags = ["--rejects", "bad.jsonl"]
    execute(cli, database, statements, f"concurrency={concurrency}", flags=flags)
    assert database.rows("SELECT count(*), max(id) FROM t") == [(20, 19)]
    assert sorted(reject["line"] for reject in cli.json_lines("bad.jsonl")) == [21, 22, 23, 24]


def test_one_connection_is_one_transaction(cli, database):
    statements = ["INSERT INTO t VALUES (1)", "SELECT 1/0"]
    execute(cli, database, statements, "before=CREATE TABLE t (id int)", code=1, says=["line 2"])
    assert database.rows("SELECT to_regclass('t')") == [(None,)]


def test_several_connections_share_the_statements(cli, database):
    database.execute("CREATE TABLE t (pid int)")
    statements = ["INSERT INTO t SELECT pg_backend_pid() FROM pg_sleep(0.05)"] * 9
    execute(cli, database, statements, "concurrency=3")
    assert database.rows("SELECT count(*), count(DISTINCT pid) FROM t") == [(9, 3)]


@pytest.mark.parametrize("option", ["table=t", "concurrency=0", "statement_bytes=9", "script=-"])
def test_options_that_do_not_go_with_execute_are_refused(cli, database, option):
    execute(cli, database, ["SELECT 1"], option, code=2, says=[option.split("=")[0]])
