"""Values arrive in PostgreSQL exactly, or not at all."""

import csv
import io
import random
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import pyarrow as pa
import pytest

from support.loading import load
from support.postgres import Database

TYPES = """
    CREATE TYPE mood AS ENUM ('ok', 'so so');
    CREATE DOMAIN cents AS numeric(6,2);
    CREATE DOMAIN pair AS int[];
    CREATE TYPE item AS (name varchar(3), price cents, tags text[]);
"""

# For each type, spellings that must mean what they mean to the server, then ones that it would
# round, cut or refuse.
SPELLINGS = {
    "boolean": (["true", "false"], ["maybe"]),
    "smallint": (["-32768", "7"], ["32768", "1.5"]),
    "bigint": (["9223372036854775807"], ["9223372036854775808"]),
    "real": (["0.1", "16777216", "NaN"], ["16777217", "1e39"]),
    "float8": (["0.1", "-1e300", "Infinity"], ["x"]),
    "numeric": (
        ["1.50", "-0.000", "1e-30", "9" * 90 + ".25", "NaN", "-Infinity"],
        ["1e", "1e999999"],
    ),
    "numeric(5,2)": (["999.99", "-0.01", "7", "1.500"], ["1000", "1.005"]),
    "numeric(50,40)": (["0." + "3" * 40], ["0." + "3" * 41]),
    "numeric(3,-2)": (["12300"], ["12350"]),
    "text": (["007", " a,\\N\t'é😀 "], ["a\0"]),
    "varchar(3)": (["ééé", "a "], ["abcd", "abc "]),
    "char(3)": (["a"], ["abc "]),
    "name": (["n" * 63], ["n" * 64]),
    "bytea": (["\\x00ff", "plain", "\\001\\\\"], ["\\x0"]),
    "json": (['{"b": 1,  "a": 1.50}', '"s"'], ["{"]),
    "jsonb": (['{"n": 12345678901234567890.5}', "null"], ['"\\u0000"']),
    "uuid": (["00112233-4455-6677-8899-AABBCCDDEEFF"], ["0011"]),
    "date": (["0001-01-01", "1999-12-31", "9999-12-31"], ["2025-02-30"]),
    "time": (["23:59:59.999999"], ["12:00:00.0000001"]),
    "time(0)": (["12:00:01"], ["12:00:00.5"]),
    "timestamp": (["1969-12-31 23:59:59.999999"], ["2025-01-01 00:00:00.0000001"]),
    "timestamp(3)": (["2025-03-30 02:30:00.123"], ["2025-03-30 02:30:00.1234"]),
    "timestamptz": (["2025-06-01T08:00:00+05:30"], ["noon"]),
    "interval": (
        ["1 year -2 mons 3 days -04:05:06.7", "P1Y2M3DT4H5M6S", "1.5 days"],
        ["0.0000001 s"],
    ),
    "interval(1)": (["0.5 s"], ["0.55 s"]),
    "interval year": (["24 months"], ["13 months"]),
    "interval day to minute": (["1 day 02:03"], ["02:03:04"]),
    "mood": (["so so"], ["sad"]),
    "cents": (["1.25"], ["1.255"]),
    "int[]": (["{1,NULL}", "{}", "{{1,2},{3,4}}", "[0:1]={5,6}"], ["{1.5}", "{{1},2}", "1"]),
    "text[]": (['{a b,"c,\\"d",NULL,"NULL",""}'], ["{a"]),
    "varchar(2)[]": (["{ab}"], ['{"ab "}']),
    "cents[]": (["{1.5}"], ["{1.555}"]),
    "mood[]": (['{ok,"so so"}'], ["{sad}"]),
    "date[]": (["{2025-01-31,infinity,-infinity}"], ["{x}"]),
    "timestamp(0)[]": (['{"2025-01-31 01:02:03",infinity}'], ['{"2025-01-31 01:02:03.5"}']),
    "pair": (["{1,2}"], ["{a}"]),
    "item": (['(abc,1.5,"{x,y}")', '("a""",,)'], ["(abc,1.555,)", "(a,1)"]),
    "item[]": (['{"(a,1,)"}'], ['{"(abcd,1,)"}']),
    "inet": (["192.0.2.0/24"], ["nowhere"]),
    "inet[]": (["{::1,NULL}"], ["{nowhere}"]),
    "box[]": (["{(1,1),(0,0);(2,2),(1,1)}"], ["{1}"]),
    "bit(3)": (["101"], ["1011", "1"]),
    "varbit(3)[]": (["{1,101}"], ["{1011}"]),
    "int4range": (["[1,5]", "empty"], ["[5,1]"]),
    "tsrange": (["[2025-01-01 00:00:00.123456,)"], ["[2025-01-01 00:00:00.1234567,)"]),
    "money": (["$1,000.50"], ["1.005"]),
    "timetz(0)": (["01:02:03+04"], ["01:02:03.5+04"]),
}


@pytest.mark.parametrize("type_name", SPELLINGS)
def test_text_means_what_it_means_to_the_server(cli, database, type_name):
    good, bad = SPELLINGS[type_name]
    database.execute(f"{TYPES} CREATE TABLE t (id int, v {type_name})")
    text = io.StringIO()
    csv.writer(text).writerows([("id", "v"), *enumerate([*good, None, *bad])])
    load(cli, database, text.getvalue(), flags=["--rejects", "bad.jsonl"])
    expected = [database.rows(f"SELECT %s::text::{type_name}::text", [v])[0] for v in [*good, None]]
    assert database.rows("SELECT v::text FROM t ORDER BY id") == expected, cli.read("bad.jsonl")
    assert len(cli.json_lines("bad.jsonl")) == len(bad)


def copy_column(cli, database, values, *flags, **run):
    source = cli.write_parquet("in.parquet", pa.table({"id": range(len(values)), "v": values}))
    cli.run("copy", source, database.url, "-o", "table=t", *flags, **run)


NEW_COLUMNS = [
    (pa.bool_(), True, "boolean"),
    (pa.int8(), -128, "smallint"),
    (pa.uint16(), 65535, "integer"),
    (pa.uint32(), 2**32 - 1, "bigint"),
    (pa.uint64(), 2**64 - 1, "numeric(20,0)"),
    (pa.float32(), 0.5, "real"),
    (pa.float64(), 0.1, "double precision"),
    (pa.decimal128(38, 10), Decimal("-" + "9" * 28 + ".0000000001"), "numeric(38,10)"),
    (pa.decimal256(60, 2), Decimal("1" * 58 + ".25"), "numeric(60,2)"),
    (pa.large_string(), "é", "text"),
    (pa.dictionary(pa.int8(), pa.string()), "a", "text"),
    (pa.null(), None, "text"),
    (pa.binary(), b"\0\xff", "bytea"),
    (pa.date32(), date(1, 1, 1), "date"),
    (pa.time32("ms"), time(1, 2, 3, 4000), "time without time zone"),
    (pa.timestamp("ns"), datetime(1969, 1, 1, 0, 0, 0, 1), "timestamp without time zone"),
    (
        pa.timestamp("ms", "Asia/Tokyo"),
        datetime(2025, 1, 1, tzinfo=UTC),
        "timestamp with time zone",
    ),
    (pa.duration("us"), timedelta(hours=-5, microseconds=1), "interval"),
    (pa.list_(pa.int32()), [1, None], "integer[]"),
    (pa.large_list(pa.string()), [], "text[]"),
    (pa.list_(pa.list_(pa.int8())), [[1], [2, 3]], "jsonb"),
    (pa.struct({"a": pa.string(), "b": pa.list_(pa.bool_())}), {"a": '"', "b": None}, "jsonb"),
]


def test_the_types_of_a_new_table(cli, database):
    columns = {f"c{n}": pa.array([value, None], of) for n, (of, value, _) in enumerate(NEW_COLUMNS)}
    cli.run(
        "copy", cli.write_parquet("in.parquet", pa.table(columns)), database.url, "-o", "table=t"
    )
    types = database.rows("""SELECT format_type(atttypid, atttypmod) FROM pg_attribute
        WHERE attrelid = 't'::regclass AND attnum > 0 ORDER BY attnum""")
    assert types == [(name,) for *_, name in NEW_COLUMNS]
    assert database.rows("TABLE t") == [tuple(v for _, v, _ in NEW_COLUMNS), (None,) * len(columns)]


# The column's type, a value and its text on the server, and a value that would change.
CONVERSIONS = [
    ("smallint", pa.float64(), 7.0, "7", 7.5),
    ("real", pa.float64(), 0.1, "0.1", 0.123456789012),
    ("float8", pa.int64(), 2**53, "9.007199254740992e+15", 2**53 + 1),
    ("numeric(4,2)", pa.float64(), 0.1, "0.10", 0.1 + 0.2),
    ("numeric(4,2)", pa.int64(), 99, "99.00", 100),
    ("numeric(4,2)", pa.decimal128(9, 4), Decimal("1.2500"), "1.25", Decimal("1.2510")),
    ("varchar(2)", pa.int64(), 42, "42", 420),
    ("date", pa.timestamp("us"), datetime(2025, 1, 2), "2025-01-02", datetime(2025, 1, 2, 3)),
    ("timestamp", pa.timestamp("ns"), 1000, "1970-01-01 00:00:00.000001", 1001),
    ("date", pa.date32(), 0, "1970-01-01", -(2**31) + 10_957),
    ("interval", pa.duration("ns"), 1000, "00:00:00.000001", 1),
    ("uuid", pa.binary(), bytes(16), "00000000-0000-0000-0000-000000000000", bytes(15)),
    ("smallint[]", pa.list_(pa.int64()), [1, None], "{1,NULL}", [1, 2**20]),
    ("int[]", pa.list_(pa.list_(pa.int64())), [[1, 2], [3, 4]], "{{1,2},{3,4}}", [[1], [2, 3]]),
    ("int[]", pa.string(), "[[1, null]]", "{{1,NULL}}", "[1.5]"),
    ("inet[]", pa.list_(pa.string()), ["::1"], "{::1}", ["nowhere"]),
    ("jsonb", pa.map_(pa.int8(), pa.string()), [(1, "a")], '{"1": "a"}', [(1, "\0")]),
    ("item", pa.struct({"PRICE": pa.float64()}), {"PRICE": 1.5}, "(,1.50,)", {"PRICE": 1.555}),
]


@pytest.mark.parametrize(("type_name", "of", "good", "text", "bad"), CONVERSIONS, ids=str)
def test_typed_values_convert_only_exactly(cli, database, type_name, of, good, text, bad):
    database.execute(f"{TYPES} CREATE TABLE t (id int, v {type_name})")
    copy_column(cli, database, pa.array([bad, good, None], of), "--rejects", "bad.jsonl")
    assert database.rows("SELECT id, v::text FROM t ORDER BY 1") == [(1, text), (2, None)]
    assert len(cli.json_lines("bad.jsonl")) == 1


def test_a_misfit_names_its_place_and_value(cli, database):
    database.execute("CREATE TABLE t (id int, code varchar(2))")
    says = ['in.csv, line 3, column "code"', '"abc" does not fit character varying(2)']
    load(cli, database, "id,code\n1,ab\n2,abc\n", code=1, says=says)


def test_types_that_never_convert_are_refused_at_the_start(cli, database):
    database.execute("CREATE TABLE t (id int, v timestamptz)")
    clock = pa.array([time(1, 2, 3)])
    copy_column(cli, database, clock, "--dry-run", code=1, says=['column "v"', "cannot become"])


def test_random_decimals_and_lists_across_many_pieces(cli, database):
    rng = random.Random(1)

    def number():
        limit = 10 ** rng.randrange(38)
        return Decimal(f"{rng.randrange(-limit, limit)}e-7")

    values = [[number() for _ in range(rng.randrange(4))] for _ in range(80_000)]
    copy_column(cli, database, pa.array(values, pa.list_(pa.decimal128(38, 7))))
    assert [v for (v,) in database.rows("SELECT v FROM t ORDER BY id")] == values


def test_json_lines_fill_json_arrays_and_records(cli, database):
    database.execute(f"{TYPES} CREATE TABLE t (j jsonb, a numeric[], r item)")
    lines = (
        '{"j":{"k":[1.50]},"a":[1.10,null],"r":{"name":"x"}}\n{"j":"12"}\n{"j":"a b"}\n{"j":12}\n'
    )
    cli.run("copy", cli.write("in.jsonl", lines), database.url, "-o", "table=t")
    assert database.rows("SELECT j::text, a::text, r::text FROM t") == [
        ('{"k": [1.50]}', "{1.10,NULL}", "(x,,)"),
        ('"12"', None, None),
        ('"a b"', None, None),
        ("12", None, None),
    ]


def test_nothing_depends_on_the_servers_settings(cli, postgres):
    Database(postgres, "postgres").execute(
        "CREATE DATABASE latin ENCODING LATIN1 TEMPLATE template0"
    )
    database = Database(postgres, "latin")
    database.execute("""ALTER DATABASE latin SET TimeZone = 'Asia/Tokyo';
        ALTER DATABASE latin SET DateStyle = 'SQL, DMY';
        CREATE TABLE t (s text, at timestamptz, during tstzrange)""")
    row = '2025-01-02T03:00:00Z,"[2025-01-02 03:00,)"'
    load(cli, database, f"s,at,during\né,{row}\nЖ,{row}\n", flags=["--rejects", "bad.jsonl"])
    moment = "'2025-01-02 03:00Z'"
    assert database.rows(f"SELECT s, at = {moment}, lower(during) = {moment} FROM t") == [
        ("é", True, True)
    ]
    assert [reject["line"] for reject in cli.json_lines("bad.jsonl")] == [3]
