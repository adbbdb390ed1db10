"""Rows that PostgreSQL refuses: named without rejects, and singled out with them."""

import json

import pytest

from support.loading import load

REJECTS = ["--rejects", "bad.jsonl", "--report", "report.json"]

SCHEMA = """
    CREATE TABLE parent (id int PRIMARY KEY); INSERT INTO parent VALUES (1);
    CREATE DOMAIN even AS int CHECK (VALUE % 2 = 0);
    CREATE TYPE mood AS ENUM ('ok');
    CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        IF NEW.v = 'bad' THEN RAISE 'we take no such row' USING ERRCODE = TG_ARGV[0]; END IF;
        RETURN NEW;
    END $$;
"""
TRIGGER = "text); CREATE TRIGGER r {} INSERT ON t FOR EACH ROW EXECUTE FUNCTION refuse('{}'"

# The column's definition, two good values, a bad one, and what the message says.
FAULTS = {
    "check": ("int CHECK (v > 0)", "1", "2", "0", "t_v_check"),
    "not null": ("int NOT NULL", "1", "2", "", "not-null"),
    "unique": ("int UNIQUE", "1", "2", "1", "t_v_key"),
    "deferred unique": ("int UNIQUE INITIALLY DEFERRED", "1", "2", "1", "t_v_key"),
    "foreign key": ("int REFERENCES parent", "1", "1", "2", "t_v_fkey"),
    "deferred foreign key": ("int REFERENCES parent INITIALLY DEFERRED", "1", "1", "2", "t_v_fkey"),
    "domain": ("even", "2", "4", "3", "even_check"),
    "enum": ("mood", "ok", "ok", "sad", '"sad"'),
    "json": ("jsonb", "{}", "[]", "{", 'column "v"'),
    "fallback": ("inet", "::1", "::2", "nowhere", '"nowhere"'),
    "fallback with its own code": ("tsquery", "a", "b", "a & &", "syntax error"),
    "before trigger": (TRIGGER.format("BEFORE", "P0001"), "a", "b", "bad", "no such row"),
    "after trigger": (TRIGGER.format("AFTER", "U0001"), "a", "b", "bad", "no such row"),
    "rounding": ("numeric", "1", "2", "x", "not a number"),
}


@pytest.mark.parametrize("mode", ["append", "upsert"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_refused_row_is_named_or_set_aside(cli, database, fault, mode):
    column, first, last, bad, reason = FAULTS[fault]
    database.execute(f"{SCHEMA} CREATE TABLE t (id int PRIMARY KEY, note text, v {column})")
    csv = f'id,note,v\n1,"two\nlines",{first}\n2,x,{bad}\n3,x,{last}\n'
    load(cli, database, csv, f"mode={mode}", code=1, says=["in.csv, line 4", reason, "--rejects"])
    assert database.rows("TABLE t") == []

    load(cli, database, csv, f"mode={mode}", flags=REJECTS)
    assert database.rows("SELECT id FROM t ORDER BY 1") == [(1,), (3,)]
    [reject] = cli.json_lines("bad.jsonl")
    assert (reject["file"], reject["line"], json.loads(reject["raw"])["id"]) == ("in.csv", 4, 2)
    assert cli.json("report.json")["sinks"]["output"] == {
        "rows": 2,
        "rejected": 1,
        "committed": True,
    }


def test_the_place_of_a_late_row_is_known_without_rejects(cli, database):
    database.execute("CREATE TABLE t2 (n int CHECK (n > 0))")
    cli.write("in/a.csv", "n\n" + "1\n" * 300_000)
    cli.write("in/b.csv", "n\n" + "1\n" * 300_000 + "0\n1\n")
    cli.run("copy", "in", database.url, "-o", "table=t2", code=1, says=["b.csv, line 300002"])


@pytest.mark.parametrize("mode", ["replace", "upsert"])
@pytest.mark.parametrize(
    ("rows", "one_in"), [(3_000, 1), (6_000, 2), (20_000, 50), (200_000, 30_000)]
)
def test_many_bad_rows(cli, database, mode, rows, one_in):
    database.execute("CREATE TABLE t (id int PRIMARY KEY, v int CHECK (v > 0))")
    csv = "id,v\n" + "".join(f"{n},{n % one_in}\n" for n in range(rows))
    load(cli, database, csv, f"mode={mode}", flags=REJECTS)
    bad = range(0, rows, one_in)
    assert [reject["line"] for reject in cli.json_lines("bad.jsonl")] == [n + 2 for n in bad]
    assert database.rows("SELECT count(*) FROM t") == [(rows - len(bad),)]


def test_too_many_bad_rows_fail_the_run(cli, database):
    database.execute("CREATE TABLE t (n int CHECK (n > 0))")
    flags = [*REJECTS, "--max-rejects", "1"]
    load(cli, database, "n\n1\n0\n0\n", flags=flags, code=1, says=["--max-rejects"])
    assert database.rows("TABLE t") == []


def test_the_last_good_row_of_a_key_wins(cli, database):
    database.execute("CREATE TABLE t (id int PRIMARY KEY, v int CHECK (v > 0))")
    load(cli, database, "id,v\n1,1\n1,2\n,3\n1,0\n", "mode=upsert", flags=REJECTS)
    assert database.rows("TABLE t") == [(1, 2)]
    assert [reject["line"] for reject in cli.json_lines("bad.jsonl")] == [4, 5]


@pytest.mark.parametrize("mode", ["append", "upsert"])
def test_a_row_may_refer_to_a_later_one(cli, database, mode):
    database.execute("CREATE TABLE t (id int PRIMARY KEY, boss int REFERENCES t)")
    chain = "".join(f"{n},{n + 1}\n" for n in range(300))
    load(cli, database, f"id,boss\n-1,-9\n{chain}300,\n-2,-1\n", f"mode={mode}", flags=REJECTS)
    assert database.rows("SELECT count(*), min(id) FROM t") == [(301, 0)]
    assert [reject["line"] for reject in cli.json_lines("bad.jsonl")] == [2, 304]


@pytest.mark.parametrize("mode", ["append", "upsert"])
@pytest.mark.parametrize("code", ["53100", "42501"], ids=["disk full", "permission"])
def test_an_error_that_is_about_no_row_fails_the_run(cli, database, mode, code):
    column = TRIGGER.format("BEFORE", code)
    database.execute(f"{SCHEMA} CREATE TABLE t (id int PRIMARY KEY, v {column})")
    load(
        cli,
        database,
        "id,v\n1,a\n2,bad\n",
        f"mode={mode}",
        flags=REJECTS,
        code=1,
        says=["no such row"],
    )
    assert (database.rows("TABLE t"), cli.json_lines("bad.jsonl")) == ([], [])


@pytest.mark.parametrize("mode", ["append", "upsert"])
@pytest.mark.parametrize("when", ["BEFORE", "AFTER"])
def test_a_trigger_that_refuses_every_statement_fails_the_run(cli, database, mode, when):
    database.execute(f"""CREATE TABLE t (id int PRIMARY KEY);
        CREATE FUNCTION no() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN RAISE 'closed today'; END $$;
        CREATE TRIGGER no {when} INSERT ON t EXECUTE FUNCTION no()""")
    load(cli, database, "id\n1\n", f"mode={mode}", flags=REJECTS, code=1, says=["closed today"])
    assert cli.json_lines("bad.jsonl") == []
