"""SQL gives exact answers within its budget, or says why not."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pyarrow as pa
import pytest

from support.loading import load


def query(cli, csv, sql, *flags):
    return cli.load(cli.write("in.csv", csv), "--sql", sql, *flags).to_pylist()


def test_names_ignore_case_and_variables_are_values(cli):
    sql = "SELECT orderid FROM INPUT WHERE CITY = $city"
    rows = query(cli, "OrderId,City\n1,Oslo\n2,L'Aquila\n", sql, "--var", "city=L'Aquila")
    assert rows == [{"OrderId": 2}]


@pytest.mark.parametrize("value", ["n + n", "n * 2", "-n - n", "sum(n)", "sum(n) OVER ()"])
def test_overflow_fails_and_writes_nothing(cli, value):
    source = cli.write("in.csv", "n\n" + "9000000000000000000\n" * 2)
    sql = f"SELECT {value} AS m FROM input"
    cli.run("copy", source, "out.parquet", "--sql", sql, code=1, says="overflow")
    assert cli.files() == [source]


@pytest.mark.parametrize(
    "number", ["12345678901234567890123", "-9223372036854775809", "0.12345678901234567891"]
)
def test_a_long_literal_keeps_its_digits(cli, number):
    csv = f"n\n{number}\n{number[:-1]}7\n"
    rows = query(cli, csv, f"SELECT n, {number} AS m FROM input WHERE n = {number}")
    assert rows == [{"n": Decimal(number), "m": Decimal(number)}]


@pytest.mark.parametrize(
    "condition",
    [
        "price = 4321.07",
        "price <= 4321.07",
        "price IN (1.5, 2.5, 3.5, 4321.07)",
        "price BETWEEN 1.5 AND 4321.07",
        "price = paid",
        "price IN (SELECT paid FROM input)",
        "id IN (SELECT a.id FROM input a JOIN input b ON a.price = b.paid)",
        "price = CAST(paid AS DECIMAL(38, 20))",
    ],
)
def test_a_float_equals_the_decimal_of_its_spelling(cli, condition):
    csv = "id,price,paid\n1,4321.07,4321.07\n2,4321.08,0.30000000000000004\n3,,\n"
    sql = f"SELECT id FROM input WHERE {condition}"
    assert query(cli, csv, sql, "-i", "types.price=decimal(10,2)") == [{"id": 1}]


def test_a_timestamp_compares_with_a_far_date(cli):
    csv = "id,until\n1,2025-01-31 10:00:00\n2,9999-12-31 00:00:00\n"
    assert query(cli, csv, "SELECT id FROM input WHERE until < '9999-12-31'") == [{"id": 1}]
    assert query(cli, csv, "SELECT id FROM input WHERE '9999-12-31' = until") == [{"id": 2}]


def test_now_is_an_instant_that_every_sink_holds(cli, database):
    sql = "SELECT now() AS a, current_timestamp AS b, CAST(day AS TIMESTAMPTZ) AS c FROM input"
    before = datetime.now(UTC)
    load(cli, database, "day\n2025-01-31\n", flags=["--sql", sql])
    cli.run("copy", "in.csv", "lake", "-o", "format=delta", "--sql", sql)
    [in_delta] = cli.delta("lake").to_pylist()
    for a, b, c in [*database.rows("SELECT * FROM t"), in_delta.values()]:
        assert before <= a == b <= datetime.now(UTC)
        assert c == datetime(2025, 1, 31, tzinfo=UTC)


@pytest.mark.parametrize("flags", [[], ["--sql", "SELECT * FROM input"]])
def test_a_missing_zone_is_utc_with_or_without_sql(cli, database, flags):
    database.execute(f"ALTER DATABASE {database.name} SET timezone = 'Asia/Tokyo'")
    database.execute("CREATE TABLE t (zoned timestamptz, plain timestamp)")
    csv = "zoned,plain\n2025-01-31 10:00:00,2025-01-31T12:00:00+02:00\n"
    ten = datetime(2025, 1, 31, 10)
    wanted = {"zoned": ten.replace(tzinfo=UTC), "plain": ten}
    load(cli, database, csv, flags=flags)
    assert database.rows("SELECT * FROM t") == [tuple(wanted.values())]

    first = cli.write_parquet("first.parquet", pa.Table.from_pylist([wanted]))
    cli.run("copy", first, "lake", "-o", "format=delta")
    cli.run("copy", "in.csv", "lake", *flags)
    assert cli.delta("lake").to_pylist() == [wanted, wanted]


def test_a_sum_of_durations_never_wraps(cli):
    source = cli.write("in.csv", "day\n" + "2025-01-01\n" * 2)
    span = "CAST(day AS TIMESTAMP) - TIMESTAMP '1825-01-01'"
    sql = f"SELECT sum({span}) AS s FROM input"
    cli.run("copy", source, "-", "--sql", sql, code=1, says=["overflow", "epoch"])
    sql = f"SELECT avg({span}) AS a, sum(DISTINCT {span}) AS s FROM input"
    wanted = datetime(2025, 1, 1) - datetime(1825, 1, 1)
    assert cli.load(source, "--sql", sql).to_pylist() == [{"a": wanted, "s": wanted}]


def test_a_duration_reaches_every_sink(cli, database):
    source = cli.write("in.csv", "a,b\n2025-01-01 00:00:00,2025-01-02 06:05:00\n")
    sql, span = ("--sql", "SELECT b - a AS span FROM input"), timedelta(hours=30, minutes=5)
    assert cli.load(source, *sql).to_pylist() == [{"span": span}]
    cli.run("copy", source, database.url, "-o", "table=t", *sql)
    assert database.rows("SELECT * FROM t") == [(span,)]
    cli.run("copy", source, "lake", "-o", "format=delta", *sql, says=['"span"', "stored as text"])
    assert cli.delta("lake").to_pylist() == [{"span": "PT108300S"}]


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT * FROM input ORDER BY k, id",
        "SELECT *, row_number() OVER (PARTITION BY k ORDER BY id) AS r FROM input ORDER BY k, r",
        "SELECT a.*, b.memo AS other FROM input a JOIN input b USING (k, id) ORDER BY k, id",
    ],
)
def test_sorts_on_several_keys_spill(cli, sql):
    keys = [(n * 7919 % 1000, n) for n in range(200_000)]
    source = cli.write("in.csv", "k,id,memo\n" + "".join(f"{k},{n},{'m' * 100}\n" for k, n in keys))
    table = cli.load(source, "--sql", sql, "--memory", "32MiB")
    found = zip(table["k"].to_pylist(), table["id"].to_pylist(), strict=True)
    assert list(found) == sorted(keys)
    assert not list(cli.temp.iterdir())
