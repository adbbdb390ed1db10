"""Reading from MariaDB."""

import time
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest

from support.waiting import until

WIDE = "9" * 35 + "." + "9" * 30
# A column's type, a value in SQL, and the value that must arrive.
TYPES = [
    ("tinyint(1)", "2", 2),
    ("tinyint unsigned", "255", 255),
    ("mediumint", "-8388608", -8388608),
    ("int(8) unsigned zerofill", "42", 42),
    ("bigint", "-9223372036854775808", -(2**63)),
    ("bigint unsigned", "18446744073709551615", 2**64 - 1),
    ("decimal(65,30)", WIDE, Decimal(WIDE)),
    ("decimal(5,5)", "-0.00012", Decimal("-0.00012")),
    ("decimal(8,2) zerofill", "12.5", Decimal("12.50")),
    ("float", "16777215", 16777215.0),
    ("float", "3.4028234663852886e38", 3.4028234663852886e38),
    ("double", "0.30000000000000004e0", 0.30000000000000004),
    ("double(7,2)", "1.15", 1.15),
    ("bit(1)", "1", True),
    ("bit(12)", "0x95c", 0x95C),
    ("bit(64)", "0xffffffffffffffff", 2**64 - 1),
    ("year", "2155", 2155),
    ("year", "0", 0),
    ("date", "'9999-12-31'", date(9999, 12, 31)),
    ("datetime(6)", "'1000-01-01 01:02:03.000004'", datetime(1000, 1, 1, 1, 2, 3, 4)),
    ("timestamp(3) null", "'2024-06-01 12:00:00.5'", datetime(2024, 6, 1, 12, 0, 0, 500000, UTC)),
    ("time", "'838:59:59'", "838:59:59"),
    ("time(2)", "'-00:00:00.5'", "-00:00:00.50"),
    ("enum('2','1','it''s')", "'it''s'", "it's"),
    ("enum('2','1')", "'1'", "1"),
    ("set('a','b','é')", "'a,é'", "a,é"),
    ("json", "'{\"k\": [1.10]}'", '{"k": [1.10]}'),
    ("char(5)", "'a'", "a"),
    ("varchar(20)", r"'\\N\t\n\r\0''😀 '", "\\N\t\n\r\0'😀 "),
    ("varchar(5)", "'NULL'", "NULL"),
    ("varchar(5) character set latin1", "'é€'", "é€"),
    ("varchar(5) collate utf8mb4_bin", "''", ""),
    ("binary(3)", "0xff", b"\xff\0\0"),
    ("blob", "0xe05c090a27f000", b"\xe0\\\t\n'\xf0\0"),
    ("mediumtext", "repeat('é', 200000)", "é" * 200000),
    ("point", "point(0, 0)", b"\0\0\0\0\x01\x01\0\0\0" + bytes(16)),
    ("inet6", "'1:2:3:4:5:6:7:89'", "1:2:3:4:5:6:7:89"),
    ("uuid", "'123e4567-e89b-12d3-a456-426614174000'", "123e4567-e89b-12d3-a456-426614174000"),
]


@pytest.fixture
def every_type(maria):
    columns = ", ".join(f"c{index} {kind}" for index, (kind, _, _) in enumerate(TYPES))
    values = ", ".join(value for _, value, _ in TYPES)
    maria.execute(f"CREATE TABLE a ({columns}); INSERT a VALUES ({values}); INSERT a VALUES ()")
    odd_modes = "ANSI,NO_BACKSLASH_ESCAPES,PAD_CHAR_TO_FULL_LENGTH,EMPTY_STRING_IS_NULL"
    with maria.server.set(time_zone="+05:30", sql_mode=odd_modes):
        yield maria


@pytest.mark.parametrize(
    "what", ["table=a", "query=SELECT * FROM a", "query=SELECT * FROM a FOR UPDATE"]
)
def test_types_arrive_exactly(cli, every_type, what):
    full, empty = cli.load(every_type.url, "-i", what).to_pylist()
    assert list(full.values()) == [value for _, _, value in TYPES]
    assert set(empty.values()) == {None}


@pytest.mark.parametrize("local_infile", [1, 0])
@pytest.mark.parametrize("mode", [(), ("-o", "mode=upsert", "-o", "key=id")])
def test_a_twin_is_identical(cli, every_type, local_infile, mode):
    db = every_type
    db.execute("ALTER TABLE a ADD id int AUTO_INCREMENT PRIMARY KEY; CREATE TABLE b LIKE a")
    db.execute("UPDATE a SET id = id - 1")
    with db.server.set(local_infile=local_infile):
        cli.run("copy", db.url, db.url, "-i", "table=a", "-o", "table=b", *mode)
    assert db.rows("SELECT * FROM b") == db.rows("SELECT * FROM a")
    [(_, first), (_, second)] = db.rows("CHECKSUM TABLE a, b")
    assert first == second


@pytest.mark.parametrize("mode", [(), ("-o", "mode=upsert", "-o", "key=id")])
def test_a_script_makes_a_twin_too(cli, every_type, mode):
    db = every_type
    db.execute("ALTER TABLE a ADD id int AUTO_INCREMENT PRIMARY KEY; CREATE TABLE b LIKE a")
    script = ("-o", "script=load.sql", "-o", "statement_bytes=1KiB")
    cli.run("copy", db.url, db.url, "-i", "table=a", "-o", "table=b", *script, *mode)
    assert db.rows("SELECT * FROM b") == []
    db.execute(cli.read("load.sql"))
    assert db.rows("SELECT * FROM b") == db.rows("SELECT * FROM a")


def test_a_new_table_keeps_every_value(cli, every_type):
    url = every_type.url
    cli.run("copy", url, url, "-i", "table=a", "-o", "table=b")
    assert cli.load(url, "-i", "table=b").to_pylist() == cli.load(url, "-i", "table=a").to_pylist()


def test_a_zero_date_is_refused_by_name_or_kept_as_text(cli, maria):
    maria.execute("""CREATE TABLE a (d date, m datetime, s timestamp NULL); CREATE TABLE b LIKE a;
        INSERT a VALUES ('0000-00-00', '2020-01-00 10:00:00', 0),
            ('2020-01-02', '2020-01-02 03:04:05', '2020-01-02 03:04:05')""")
    read = ("-i", "table=a")
    cli.run("copy", maria.url, "-", *read, code=1, says=["0000-00-00", "types.d=text"])
    assert cli.load(maria.url, *read, "--rejects", "bad.jsonl").num_rows == 1
    assert [bad["column"] for bad in cli.json_lines("bad.jsonl")] == ["d"]
    as_text = (*read, "-i", "types=text")
    assert cli.load(maria.url, *as_text)["d"].to_pylist() == ["0000-00-00", "2020-01-02"]
    cli.run("copy", maria.url, maria.url, *as_text, "-o", "table=b")
    assert maria.rows("SELECT * FROM b") == maria.rows("SELECT * FROM a")


def test_computed_columns(cli, maria):
    maria.execute("CREATE TABLE a (b bit(8), n int); INSERT a VALUES (49, 1), (7, 2)")
    query = "query=SELECT max(b) AS b, sum(n) AS s, avg(n) AS m, NULL AS z, 1.50 AS d FROM a"
    expected = {"b": 49, "s": 3, "m": Decimal("1.5"), "z": None, "d": Decimal("1.5")}
    assert cli.load(maria.url, "-i", query).to_pylist() == [expected]
    cli.run("copy", maria.url, "-", "-i", f"{query} ORDER BY 1", code=1, says="AS UNSIGNED")


@pytest.mark.parametrize(
    ("condition", "ids"),
    [("s = 'a'", [1]), ("s = '😀'", []), ("y > 50", [1, 2]), ("id > 1 AND f = 2", [2])],
)
def test_pushed_filters_keep_their_meaning(cli, maria, condition, ids):
    maria.execute("""CREATE TABLE a (id int, s char(3) character set latin1, y year, f bool);
        INSERT a VALUES (1, 'a', 1999, 1), (2, 'A', 2020, 2)""")
    sql = f"SELECT id FROM input WHERE {condition}"
    assert cli.load(maria.url, "-i", "table=a", "--sql", sql)["id"].to_pylist() == ids


def test_filters_columns_and_limits_reach_the_server(cli, maria):
    maria.execute("CREATE VIEW v AS SELECT seq AS id, exp(seq) AS huge FROM seq_1_to_1000")
    cli.run("copy", maria.url, "out.csv", "-i", "table=v", code=1, says="out of range")
    for sql, rows in [
        ("id FROM input", 1000),
        ("* FROM input WHERE id < 4", 3),
        ("* FROM input LIMIT 2", 2),
    ]:
        assert cli.load(maria.url, "-i", "table=v", "--sql", f"SELECT {sql}").num_rows == rows


def test_a_cursor_picks_up_ties_with_its_position_beside_the_rows(cli, maria):
    maria.execute("CREATE TABLE a (id int, at timestamp NULL); INSERT a VALUES (1, '2024-01-01')")
    job = ("copy", maria.url, maria.url, "-i", "table=a", "-i", "cursor=at", "-o", "table=b")
    cli.run(*job)
    maria.execute("INSERT a VALUES (2, '2024-01-01'), (3, NULL), (4, '2025-01-01')")
    cli.run(*job)
    cli.run(*job)
    assert maria.rows("SELECT id FROM b ORDER BY id") == [(1,), (2,), (3,), (4,)]


def test_an_error_midway_is_not_the_end_of_the_data(cli, maria):
    query = "query=SELECT seq, exp(seq / 100) AS e FROM seq_1_to_80000"
    cli.run("copy", maria.url, "out.csv", "-i", query, code=1, says=["127.0.0.1", "out of range"])
    assert cli.files() == []


def test_a_querys_warning_is_passed_on(cli, maria):
    query = "query=SELECT CAST('12x' AS SIGNED) AS n"
    cli.run("copy", maria.url, "out.csv", "-i", query, says="Truncated incorrect")


MANY = "query=SELECT seq, repeat('x', 2000) AS pad FROM seq_1_to_30000"


def test_a_slow_sink_outlasts_the_servers_patience(cli, maria):
    args = ("copy", maria.url, "-", "-i", MANY, "-o", "format=arrow", "--memory", "64MiB")
    with maria.server.set(net_write_timeout=1), cli.spawn(*args) as process:
        start = process.stdout.read(1)
        time.sleep(3)
        rest = process.stdout.read()
        assert process.wait() == 0
    opened = pa.ipc.open_file if start == b"A" else pa.ipc.open_stream
    assert opened(start + rest).read_all().num_rows == 30000


def test_a_killed_connection_fails_the_run(cli, maria):
    endless = MANY.replace("30000", "300000000")
    with cli.spawn("copy", maria.url, "-", "-i", endless, "-o", "format=csv") as process:
        process.stdout.read(1)
        for (session,) in running(maria):
            maria.execute(f"KILL {session}")
        _, errors = process.communicate(timeout=60)
    assert process.returncode == 1
    assert b"127.0.0.1" in errors


def test_a_timeout_ends_the_servers_work(cli, maria):
    slow = "query=SELECT sum(seq % 7) AS n FROM seq_1_to_3000000000"
    cli.run(
        "copy", maria.url, "o.csv", "-i", slow, "-i", "timeout=1s", code=1, says="no answer in 1s"
    )
    until(lambda: not running(maria), seconds=5)


def running(db):
    return db.rows("""SELECT id FROM information_schema.processlist
        WHERE info LIKE '%seq_1_to%' AND id <> connection_id()""")
