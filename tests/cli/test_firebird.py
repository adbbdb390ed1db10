"""Firebird as a source."""

import socket
from datetime import date, datetime
from datetime import time as clock
from decimal import Decimal
from pathlib import Path
from typing import Any

import pytest

from support.command import Cli, flagged
from support.firebird import PASSWORD, Firebird, FirebirdDatabase
from support.waiting import until

# Each type, a literal of it, and the value that must arrive.
TYPES: list[tuple[str, str, Any]] = [
    ("smallint", "-32768", -32768),
    ("integer", "2147483647", 2147483647),
    ("bigint", "9223372036854775807", 9223372036854775807),
    ("numeric(18,4)", "922337203685477.5807", Decimal("922337203685477.5807")),
    ("numeric(18,15)", "-0.000000000000001", Decimal("-0.000000000000001")),
    ("numeric(18,18)", ".123456789012345678", Decimal("0.123456789012345678")),
    ("numeric(4,2)", "327.67", Decimal("327.67")),
    ("decimal(9,7)", "1.5", Decimal("1.5")),
    ("float", "0.1", 0.10000000149011612),
    ("double precision", "0.1", 0.1),
    ("boolean", "true", True),
    ("date", "'0001-01-01'", date(1, 1, 1)),
    ("time", "'23:59:59.9999'", clock(23, 59, 59, 999900)),
    ("timestamp", "'9999-12-31 01:02:03.0004'", datetime(9999, 12, 31, 1, 2, 3, 400)),
    ("char(3)", "'é'", "é  "),
    ("varchar(9)", "'😀 '", "😀 "),
    ("varchar(8191)", "''", ""),
    ("char(3) character set win1252", "'€'", "€  "),
    ("varchar(3) character set win1251", "'я'", "я"),
    ("varchar(3) character set ascii", "'a'", "a"),
    ("varchar(9) character set none", "'ä'", "ä"),
    ("char(4) character set octets", "x'ff0020'", b"\xff\x00\x20\x00"),
    ("varchar(4) character set octets", "x'8020'", b"\x80\x20"),
    ("blob sub_type text", "'ü😀'", "ü😀"),
    ("blob sub_type text character set win1252", "'€'", "€"),
    ("blob sub_type text character set none", "'ä'", "ä"),
    ("blob", "x'00ff'", b"\x00\xff"),
]
NUMBERS = """CREATE PROCEDURE numbers(most int) RETURNS (n int) AS BEGIN
    n = 0; WHILE (n < most) DO BEGIN n = n + 1; SUSPEND; END END"""


def rows(cli: Cli, url: str, *options: str) -> list[tuple[Any, ...]]:
    table = cli.load(url, *flagged("-i", *options))
    return [tuple(row.values()) for row in table.to_pylist()]


@pytest.mark.parametrize("what", ["table=t", "query=SELECT * FROM t ORDER BY v0 NULLS LAST;"])
def test_types_arrive_exactly(cli: Cli, firebird: FirebirdDatabase, what: str) -> None:
    columns = ", ".join(f"v{at} {kind}" for at, (kind, _, _) in enumerate(TYPES))
    firebird.execute(f"""CREATE TABLE t ({columns});
        INSERT INTO t VALUES ({", ".join(literal for _, literal, _ in TYPES)});
        INSERT INTO t DEFAULT VALUES""")
    values, nulls = rows(cli, firebird.url, what)
    for (kind, _, wanted), value in zip(TYPES, values, strict=True):
        assert (kind, type(value), value) == (kind, type(wanted), wanted)
    assert set(nulls) == {None}


def test_a_procedures_results_arrive_exactly(cli: Cli, firebird: FirebirdDatabase) -> None:
    results = ", ".join(f"v{at} {kind}" for at, (kind, _, _) in enumerate(TYPES))
    body = " ".join(f"v{at} = {literal};" for at, (_, literal, _) in enumerate(TYPES))
    firebird.define(f'CREATE PROCEDURE "p q"(n int) RETURNS ({results}) AS BEGIN {body} END')
    [values] = rows(cli, firebird.url, 'query=execute procedure "p q"(1);')
    assert list(values) == [wanted for _, _, wanted in TYPES]


@pytest.mark.parametrize("what", ["table=t", "query=SELECT * FROM t"])
def test_text_without_a_character_set(cli: Cli, firebird: FirebirdDatabase, what: str) -> None:
    firebird.execute("""CREATE TABLE t (a char(2) CHARACTER SET NONE,
        b blob SUB_TYPE TEXT CHARACTER SET NONE); INSERT INTO t VALUES (x'80', x'e9')""")
    cli.run("copy", firebird.url, "o.csv", "-i", what, code=1, says=["not UTF-8", "encoding="])
    assert rows(cli, firebird.url, what, "encoding=WIN1252") == [("€ ", "é")]


def test_names_blobs_and_empty_results(cli: Cli, firebird: FirebirdDatabase) -> None:
    firebird.execute("""CREATE TABLE "a.""é'" ("x ""ü" blob SUB_TYPE -1, t blob SUB_TYPE TEXT);
        INSERT INTO "a.""é'" VALUES (CAST(x'ff' AS blob),
            RPAD(CAST('' AS blob SUB_TYPE TEXT), 90000, 'é'))""")
    table = cli.load(firebird.url, "-i", '''table="a.""é'"''')
    assert table.to_pylist() == [{'x "ü': b"\xff", "T": "é" * 90000}]
    empty = cli.load(firebird.url, "-i", "query=SELECT 1.5 AS n FROM rdb$database WHERE 1 = 0")
    assert (empty.num_rows, str(empty.schema.field("N").type)) == (0, "decimal128(38, 1)")


def test_long_text_and_arrays(cli: Cli, firebird: FirebirdDatabase) -> None:
    firebird.execute("""CREATE TABLE t (n varchar(20000) CHARACTER SET NONE,
        w varchar(20000) CHARACTER SET WIN1252, list int[2]);
        INSERT INTO t (n, w) VALUES (RPAD(_NONE '', 20000, 'a'), RPAD(_WIN1252 '', 20000, '€'))""")
    table = cli.load(firebird.url, "-i", "table=t", "--sql", "SELECT n, w FROM input")
    assert table.to_pylist() == [{"N": "a" * 20000, "W": "€" * 20000}]
    cli.run("copy", firebird.url, "o.csv", "-i", "table=t", code=1, says=["LIST", "array"])
    cli.run("copy", firebird.url, "o.csv", "-i", "query=SELECT w FROM t", code=1, says=["BLOB"])


def test_a_querys_row_may_pass_64_kib(cli: Cli, firebird: FirebirdDatabase) -> None:
    texts = ", ".join(f"CAST(LPAD('', 8000, 'é') AS varchar(8191)) c{n}" for n in range(12))
    table = cli.load(firebird.url, "-i", f"query=SELECT {texts} FROM RDB$DATABASE")
    assert list(table.to_pylist()[0].values()) == ["é" * 8000] * 12


def test_statements_of_every_form(cli: Cli, firebird: FirebirdDatabase) -> None:
    firebird.define(NUMBERS)
    firebird.define(
        "CREATE PROCEDURE one RETURNS (n int, t varchar(2)) AS BEGIN n = 1; t = 'é'; END"
    )
    for query, wanted in {
        "SELECT n FROM numbers(3) ORDER BY n DESC -- last first": [(3,), (2,), (1,)],
        "WITH w AS (SELECT n FROM numbers(1)) SELECT * FROM w": [(1,)],
        "SELECT n, n, n + 0.5 FROM numbers(1)": [(1, 1, Decimal("1.5"))],
        "SELECT count(*) FROM numbers(2)": [(2,)],
        "SELECT 'é' AS t, NULL AS n FROM numbers(1)": [("é", None)],
        "EXECUTE BLOCK RETURNS (t char(2)) AS BEGIN t = 'é'; SUSPEND; END": [("é ",)],
        "EXECUTE PROCEDURE one": [(1, "é")],
        "EXECUTE BLOCK RETURNS (n int) AS BEGIN n = 7; SUSPEND; SUSPEND; END": [(7,), (7,)],
    }.items():
        assert rows(cli, firebird.url, f"query={query}") == wanted, query
    block = "query=EXECUTE BLOCK RETURNS (n numeric(18,2)) AS BEGIN n = 1; SUSPEND; END"
    cli.run("copy", firebird.url, "o.csv", "-i", block, code=1, says=["may alter", "VARCHAR"])


def test_an_error_midway_is_not_the_end(cli: Cli, firebird: FirebirdDatabase) -> None:
    firebird.define(NUMBERS)
    query = "query=SELECT 1 / (30000 - n) AS n FROM numbers(40000)"
    cli.run("copy", firebird.url, "o.csv", "-i", query, code=1, says=["divide by zero"])
    assert cli.files() == []


def test_a_server_that_dies_is_not_the_end(cli: Cli, tmp_path: Path) -> None:
    with Firebird(tmp_path / "server") as server:
        database = server.new_database()
        database.define(NUMBERS)
        query = "query=SELECT * FROM numbers(2000000000)"
        with cli.spawn("copy", database.url, "-", "-i", query) as run:
            assert run.stdout and run.stdout.readline()
            server.process.kill()
            _, message = run.communicate(timeout=60)
    assert (run.returncode, b"127.0.0.1" in message) == (1, True)


def test_a_timeout_ends_the_servers_work(cli: Cli, firebird: FirebirdDatabase) -> None:
    firebird.define(NUMBERS)
    query = "query=SELECT max(n) AS n FROM numbers(2000000000)"
    options = ["-i", query, "-i", "timeout=1s"]
    cli.run("copy", firebird.url, "o.csv", *options, code=1, says=["timed out", "`timeout`"])
    running = """SELECT 'busy' FROM mon$statements
        WHERE mon$state = 1 AND mon$attachment_id <> current_connection"""
    until(lambda: "busy" not in firebird.execute(running), seconds=10)


def test_errors_name_the_cause_and_no_secret(cli: Cli, firebird: FirebirdDatabase) -> None:
    firebird.execute("CREATE TABLE orders (id int)")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        quiet = f"firebird://u:{PASSWORD}@127.0.0.1:{silent.getsockname()[1]}/db"
        for url, options, code, says in [
            (firebird.url, ["table=ordres"], 1, "ORDERS"),
            (firebird.url, ["query=SELECT nothing FROM orders"], 1, "NOTHING"),
            (firebird.url, ["query=DELETE FROM orders"], 1, "127.0.0.1"),
            (firebird.url, [], 2, "`table` or `query`"),
            (firebird.url, ["table=a", "query=b"], 2, "both"),
            (firebird.url, ["table=a", "overlap=1"], 2, "only with a cursor"),
            (firebird.url.replace("@", "x@"), ["table=orders"], 1, "user name and password"),
            (firebird.url.replace("@", "/#@"), ["table=orders"], 2, "percent-encode"),
            (quiet, ["table=a", "connect_timeout=200ms"], 1, "`connect_timeout`"),
        ]:
            words = flagged("-i", *options)
            outcome = cli.run("copy", url, "o.csv", *words, code=code, says=[says])
            assert PASSWORD not in outcome.stderr
