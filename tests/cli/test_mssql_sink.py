"""Writing to SQL Server: the bytes and statements that reach a mock of the protocol."""

from datetime import datetime
from decimal import Decimal

import duckdb
import pyarrow as pa
import pytest
import sqlglot

from support import tds
from support.command import flagged
from support.mssql import STAGE, Column, rows_of
from support.tds_server import HangUp

GUID = "00112233-4455-6677-8899-aabbccddeeff"
REJECTS = ("--rejects", "rejects.jsonl")
# A type, a value as a CSV file has it, and as the mock reads it (bytes where that is None).
DIRECT = [
    ("bit", "true", 1),
    ("tinyint", "255", 255),
    ("smallint", "-32768", -32768),
    ("int", "-2147483648", -(2**31)),
    ("bigint", "9223372036854775807", 2**63 - 1),
    ("real", "0.25", 0.25),
    ("float", "0.1", 0.1),
    ("decimal(38,2)", "-" + "9" * 36 + ".99", Decimal("-" + "9" * 36 + ".99")),
    ("money", "-922337203685477.5808", Decimal("-922337203685477.5808")),
    ("smallmoney", "214748.3647", Decimal("214748.3647")),
    ("date", "9999-12-31", None),
    ("time(7)", "23:59:59.9999999", None),
    ("datetime", "1753-01-01T00:00:00.9970000", None),
    ("datetime2(3)", "0001-01-01T00:00:00.0010000", None),
    ("datetime2(7)", "9999-12-31T23:59:59.9999999", None),
    ("datetimeoffset(7)", "2020-01-01T00:30:00.0000001+05:45", None),
    ("uniqueidentifier", GUID, None),
    ("nvarchar(3)", "é😀", "é😀"),
    ("nvarchar(max)", "é" * 9000, "é" * 9000),
    ("varchar(5)", "plain", "plain"),
    ("binary(2)", "0x00ff", b"\0\xff"),
    ("varbinary(max)", "00ff01", b"\0\xff\1"),
]


def copy(cli, mssql, source, *options, flags=(), **run):
    pairs = flagged("-o", "table=t", *options)
    name = cli.write("in.csv", source) if isinstance(source, str) else None
    cli.run(
        "copy", name or cli.write_parquet("in.parquet", source), mssql.url, *pairs, *flags, **run
    )


def find(mssql, start):
    return next(sql for sql in mssql.log if sql.startswith(start))


def in_order(mssql, *pieces):
    rest = iter(mssql.log)
    return all(any(piece in sql for sql in rest) for piece in pieces)


def parse_all(mssql):
    # sqlglot lacks these statements, and would take them as opaque commands.
    opaque = ("SET ", "INSERT BULK", "SAVE ", "DECLARE ", "ROLLBACK ")
    for sql in (sql for sql in mssql.log if not sql.startswith(opaque)):
        for statement in sqlglot.parse(sql, "tsql"):
            assert not isinstance(statement, sqlglot.exp.Command), sql


def test_every_type_goes_straight_to_the_table(cli, mssql):
    table = mssql.create(*(Column(f"k{at}", case[0]) for at, case in enumerate(DIRECT)))
    nulls = len(DIRECT) - 1
    lines = [[it.name for it in table.columns], [it[1] for it in DIRECT], ["0"] + [""] * nulls]
    copy(cli, mssql, "".join(",".join(line) + "\n" for line in lines))
    expected = [tds.Type.parse(of).encode(text) if it is None else it for of, text, it in DIRECT]
    assert table.rows == [expected, [0] + [None] * nulls]
    (bulk,) = mssql.bulks
    assert bulk.statement.startswith("INSERT BULK [dbo].[t]")
    assert bulk.statement.endswith("WITH (CHECK_CONSTRAINTS, KEEP_NULLS, FIRE_TRIGGERS)")
    parse_all(mssql)


def test_columns_without_nulls_and_an_identity(cli, mssql):
    table = mssql.create(
        Column("id", "int", "not_null identity"),
        Column("fee]", "money", "not_null"),
        Column("since", "datetime", "not_null default"),
        Column("twice", "int", "computed"),
    )
    copy(cli, mssql, "id,fee]\n7,1.5\n")
    copy(cli, mssql, "fee],twice\n2,4\n", "new_columns=ignore")
    assert table.rows == [[7, Decimal("1.5")], [Decimal(2)]]
    copy(cli, mssql, "fee],twice\n2,4\n", code=1, says=["twice", "is generated"])
    copy(cli, mssql, "id,x\n2,4\n", "new_columns=ignore", code=1, says=["fee]", "NOT NULL"])


def test_what_the_driver_cannot_send_straight_is_staged(cli, mssql):
    long, blob = "é" * 40_000, bytes(range(256)) * 300
    values = {
        "nvarchar(max)": long,
        "varbinary(max)": blob,
        "nvarchar(4000)": "x",
        "varchar(4)": "€",
        "time(0)": "01:02:03",
        "smalldatetime": datetime(2020, 1, 2, 3, 4),
        "decimal(9,9)": "0.5",
        "xml": "<a/>",
    }
    table = mssql.create(*(Column(f"k{at}", of) for at, of in enumerate(values)))
    copy(cli, mssql, pa.table({f"k{at}": [it] for at, it in enumerate(values.values())}))
    time = tds.Type.parse("time").encode("01:02:03.0000000")
    at = tds.Type.parse("datetime").encode("2020-01-02T03:04:00.0000000")
    assert table.rows == [
        [None, long, None, blob.hex(), "x", "€", time, at, Decimal("0.5"), "<a/>", None]
    ]
    insert = find(mssql, "INSERT INTO [dbo].[t]")
    assert "COALESCE(c0, CAST(long0 AS nvarchar(max)))" in insert
    assert "CAST(c3 COLLATE Latin1_General_CI_AS AS varchar(4))" in insert
    parse_all(mssql)


@pytest.mark.parametrize(
    ("column", "value", "reason"),
    [
        (Column("v", "tinyint"), -1, "-1"),
        (Column("v", "float"), float("nan"), "not a finite number"),
        (Column("v", "decimal(5,2)"), "1.005", "1.005"),
        (Column("v", "smallmoney"), "214748.3648", "out of range"),
        (Column("v", "datetime"), "2020-01-01 00:00:00.001", "would be rounded"),
        (Column("v", "datetime"), "1752-12-31 00:00:00", "out of range"),
        (Column("v", "smalldatetime"), "2020-01-01 00:00:01", "seconds would be lost"),
        (Column("v", "datetime2(7)"), "2020-01-01 00:00:00.00000001", "would be lost"),
        (Column("v", "nvarchar(3)"), "😀😀", "4 UTF-16 units"),
        (Column("v", "varchar(9)"), "Łódź", "code page 1252 lacks"),
        (Column("v", "varchar(3)", collation="Japanese_CI_AS"), "日本", "4 bytes"),
        (Column("v", "varchar(3)", collation="Latin1_General_100_UTF8"), "éé", "4 bytes"),
        (Column("v", "binary(2)"), b"x", "padded"),
        (Column("v", "uniqueidentifier"), "nope", "not a UUID"),
    ],
)
def test_a_value_that_would_change_is_a_bad_row(cli, mssql, column, value, reason):
    table = mssql.create(column)
    copy(cli, mssql, pa.table({"v": [value, None]}), flags=REJECTS)
    (reject,) = cli.json_lines("rejects.jsonl")
    assert reject["column"] == "v" and reason in reject["reason"]
    assert table.rows == [[None]]


def test_a_refused_row_is_singled_out(cli, mssql):
    table = mssql.create(Column("id", "int", "identity"), Column("n", "int"))
    mssql.refuse = lambda row: (547, "CHECK failed, column 'n'.") if row[1] % 40 == 39 else None
    source = "id,n\n" + "".join(f"{n},{n}\n" for n in range(100))
    copy(cli, mssql, source, code=1, says=["line 41", "CHECK failed"])
    assert table.rows == [] and "COMMIT TRANSACTION" not in mssql.log
    copy(cli, mssql, source, flags=REJECTS)
    assert [(it["line"], it["column"]) for it in cli.json_lines("rejects.jsonl")] == [
        (41, "n"),
        (81, "n"),
    ]
    assert table.rows == [[n, n] for n in range(100) if n % 40 != 39]
    assert in_order(mssql, "IDENTITY_INSERT [dbo].[t] ON", "INSERT INTO", "[t] OFF", "COMMIT")


@pytest.mark.parametrize("fault", ["log is full", "ended the transaction", "lost"])
def test_a_fault_that_is_no_rows_fails_the_run(cli, mssql, fault):
    table = mssql.create(Column("id", "int"))

    def refuse(_):
        if fault == "lost":
            raise HangUp
        if fault == "ended the transaction":
            mssql.intercept = lambda sql: rows_of([[0]]) if "XACT_STATE" in sql else None
        return (9002, fault) if "log" in fault else (50000, "a trigger threw")

    mssql.refuse = refuse
    copy(cli, mssql, "id\n1\n2\n", flags=REJECTS, code=1, says=[fault, f"127.0.0.1:{mssql.port}"])
    assert table.rows == [] and "COMMIT TRANSACTION" not in mssql.log


def test_a_table_is_created_widened_and_replaced(cli, mssql):
    copy(cli, mssql, "id,name,at\na,b,2020-01-01 10:00:00\n", "mode=upsert", "key=id")
    assert find(mssql, "CREATE TABLE [") == (
        "CREATE TABLE [dbo].[t] ([id] nvarchar(450) COLLATE Latin1_General_100_BIN2 NOT NULL, "
        "[name] nvarchar(max) NULL, [at] datetime2(6) NULL, PRIMARY KEY ([id]))"
    )
    copy(cli, mssql, "id,fee\na,1\n", code=1, says=["new_columns=add"])
    options = ("mode=replace", "new_columns=add", "before=SELECT 'a'", "after=SELECT 'z'")
    copy(cli, mssql, "id,fee\na,1\n", *options)
    steps = ("BEGIN", "'a'", "TRUNCATE TABLE [dbo].[t]", "ADD [fee] bigint NULL", "BULK", "'z'")
    assert in_order(mssql, *steps, "COMMIT")
    parse_all(mssql)


def test_an_upserts_statements_do_what_it_promises(cli, mssql):
    mssql.create(Column("id", "int", "key"), Column("n", "int"), Column("kept", "int"))
    source = "id,n,gone\n1,10,\n1,11,\n2,,yes\n3,,yes\n3,30,\n5,50,\n6,60,\n6,,yes\n"
    options = ("mode=upsert", "delete_flag=gone")
    copy(cli, mssql, source + ",1,\n", *options, code=1, says=["line 10", "the key is NULL"])
    copy(cli, mssql, source, *options, "delete_missing=true")
    parse_all(mssql)
    assert "MERGE INTO [dbo].[t] WITH (HOLDLOCK) AS t" in find(mssql, "DELETE t")

    # DuckDB runs them, once they are in its dialect.
    db = duckdb.connect()
    db.execute("CREATE SCHEMA dbo; CREATE TABLE dbo.t (id int, n int, kept int)")
    db.execute("INSERT INTO dbo.t SELECT range, 0, 7 FROM range(1, 5)")
    db.execute("CREATE TABLE stage (n int, gone int, c0 int, c1 int); CREATE TABLE seen (v0 int)")
    db.executemany("INSERT INTO stage VALUES (?, ?, ?, ?)", mssql.bulks[-1].rows)
    for sql in (sql for sql in mssql.log if sql.startswith(("DELETE t", "INSERT INTO #"))):
        for theirs, ours in {
            STAGE: "stage",
            "#arrowmill_seen": "seen",
            "WITH (HOLDLOCK)": "",
            "DELETE t": "DELETE",
            "[": '"',
            "]": '"',
        }.items():
            sql = sql.replace(theirs, ours)
        db.execute(sql.replace("JOIN", "USING").replace("= 1) AS s ON", "= 1) AS s WHERE"))
    rows = db.execute("FROM dbo.t ORDER BY id").fetchall()
    assert rows == [(1, 11, 7), (3, 30, None), (5, 50, None)]


def test_positions_are_stored_in_the_loads_transaction(cli, mssql):
    table = mssql.create(Column("id", "int"))
    for name, text in {"a": "id\n1\n", "b": "id\n2\n"}.items():
        cli.write(f"inbox/{name}.csv", text)
        cli.run("copy", "inbox/*.csv", mssql.url, "-i", "incremental=true", "-o", "table=t")
    assert table.rows == [[1], [2]]
    positions = "[dbo].arrowmill_positions"
    steps = (f"CREATE TABLE {positions}", "BEGIN", "getapplock", "BULK", f"INSERT INTO {positions}")
    assert in_order(mssql, *steps, "COMMIT")
    parse_all(mssql)


def test_a_check_refuses_a_script_that_is_no_plain_file(cli, mssql):
    cli.write("folder/in.csv", "id\n1\n")
    sink = f"{{to: '{mssql.url}', table: t, script: folder}}"
    job = cli.write(
        "job.yaml", f"sources: {{rows: {{from: folder/in.csv}}}}\nsinks: {{db: {sink}}}"
    )
    cli.run("check", job, code=2, says=["is not a plain file"])


def test_a_script_keeps_to_a_thousand_rows_a_statement(cli, mssql):
    mssql.create(Column("id", "int"), Column("name", "nvarchar(9)"))
    source = 'id,name\n0,"a\nGO"\n' + "".join(f"{n},it's\n" for n in range(1, 2500))
    copy(cli, mssql, source, "script=load.sql")
    script = cli.read("load.sql")
    inserts = [it for it in script.split(";\n") if it.startswith(f"INSERT INTO {STAGE}")]
    rows = [sqlglot.parse_one(it, "tsql").expression.expressions for it in inserts]
    assert [len(it) for it in rows] == [1000, 1000, 500]
    assert "(1, 0, 1, N'it''s')" in script and "\nGO" not in script
    assert "n >= 0 AND n < 2500" in script and script.endswith("END CATCH;\n")
    assert not any("BEGIN" in sql for sql in mssql.log)


@pytest.mark.parametrize(("connections", "commits"), [(1, 1), (2, 2)])
def test_statements_are_executed(cli, mssql, connections, commits):
    mssql.intercept = lambda sql: tds.error(547, "no way") if sql == "EXEC bad" else None
    source = cli.write("in.csv", "id,sql\n1,EXEC one\n2,EXEC bad\n3,EXEC two\n")
    options = ("-o", "execute=sql", "-o", f"concurrency={connections}")
    cli.run("copy", source, mssql.url, *options, *REJECTS)
    (reject,) = cli.json_lines("rejects.jsonl")
    assert reject["line"] == 3 and "no way" in reject["reason"]
    assert {"EXEC one", "EXEC two"} <= set(mssql.log)
    assert in_order(mssql, "EXEC bad", "ROLLBACK")
    assert mssql.log.count("COMMIT TRANSACTION") == commits
