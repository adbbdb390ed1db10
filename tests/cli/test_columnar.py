"""Parquet and Arrow as sources, and every output format as other readers see it."""

import gzip
import io
import json
import random
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from support.command import Cli


def mixed(rows: int) -> pa.Table:
    """Columns of each kind of data that is encoded in its own way."""
    rng = random.Random(rows)
    start = datetime(2020, 1, 1, tzinfo=UTC)
    columns = {
        "serial": (pa.int64(), lambda n: n),
        "wide": (pa.int64(), lambda n: rng.choice([-(2**63), 2**63 - 1]) if n % 500 == 9 else n),
        "wrapping": (pa.int32(), lambda n: (n * 1_000_003) % 2**32 - 2**31),
        "unsigned": (pa.uint64(), lambda n: 2**63 - 100 + n),
        "tiny": (pa.int8(), lambda n: rng.randrange(-128, 128)),
        "flag": (pa.bool_(), lambda n: n % 3 == 0),
        "price": (pa.float64(), lambda n: rng.randrange(1, 10**7) / 100),
        "rate": (pa.float32(), lambda n: rng.randrange(1, 9) / 4),
        "money": (pa.decimal128(12, 2), lambda n: Decimal(rng.randrange(-(10**6), 10**6)) / 100),
        "total": (pa.decimal128(30, 4), lambda n: Decimal(rng.randrange(-(10**20), 10**20))),
        "day": (pa.date32(), lambda n: date(2020, 1, 1) + timedelta(rng.randrange(900))),
        "clock": (pa.time64("us"), lambda n: time(n % 24, n % 60)),
        "at": (pa.timestamp("us", "UTC"), lambda n: start + timedelta(seconds=7 * n)),
        "code": (
            pa.string(),
            lambda n: rng.choice(["", "é", "a rather longer code than others do"]),
        ),
        "memo": (pa.string(), lambda n: f"{rng.random()}" * (n % 6)),
        "tags": (pa.list_(pa.string()), lambda n: ["x", None, "y"][: n % 4]),
        "lines": (
            pa.list_(pa.struct({"n": pa.int64(), "at": pa.struct({"x": pa.float64()})})),
            lambda n: [{"n": n, "at": {"x": 0.5}}, None, {"n": None, "at": None}][: n % 4],
        ),
    }
    return pa.table(
        {
            name: pa.array([None if n % 97 == 5 else make(n) for n in range(rows)], kind)
            for name, (kind, make) in columns.items()
        }
    )


def arrow_bytes(table: pa.Table, stream: bool, codec: str | None = None) -> bytes:
    out = io.BytesIO()
    new = pa.ipc.new_stream if stream else pa.ipc.new_file
    with new(out, table.schema, options=pa.ipc.IpcWriteOptions(compression=codec)) as writer:
        writer.write_table(table, max_chunksize=300)
    return out.getvalue()


@pytest.mark.parametrize("codec", ["snappy", "zstd", "gzip", "lz4", "brotli", "none"])
def test_three_readers_get_the_rows_back(cli: Cli, codec: str) -> None:
    table = mixed(20_000 if codec == "snappy" else 2_000)
    source = cli.write_parquet("in.parquet", table)
    cli.run("copy", source, "out.parquet", "-o", f"compression={codec}")
    given, out = (str(cli.folder / name) for name in (source, "out.parquet"))
    assert cli.parquet("out.parquet").equals(pq.read_table(given))
    assert pl.read_parquet(out).equals(pl.read_parquet(given))
    by_duckdb = [pa.table(duckdb.read_parquet(path)) for path in (out, given)]
    assert by_duckdb[0].equals(by_duckdb[1])


def test_statistics_bound_each_row_group(cli: Cli) -> None:
    table = mixed(3_000).drop_columns(["tags", "lines"])
    source = cli.write_parquet("in.parquet", table)
    cli.run("copy", source, "out.parquet", "-o", "row_group_rows=1000")
    file = pq.ParquetFile(cli.folder / "out.parquet")
    assert file.num_row_groups == 3
    for group in range(3):
        for index, column in enumerate(table.slice(1000 * group, 1000).columns):
            stated = file.metadata.row_group(group).column(index).statistics
            true = pc.min_max(column).as_py()
            assert stated.null_count == column.null_count
            if table.column_names[index] == "memo":
                assert stated.min <= true["min"] and true["max"] <= stated.max
                assert len(stated.max) <= 64
            else:
                assert (stated.min, stated.max) == (true["min"], true["max"])


def test_files_are_no_larger_than_those_of_other_writers(cli: Cli) -> None:
    table = mixed(50_000)
    cli.run("copy", cli.write_parquet("in.parquet", table), "out.parquet")
    pl.DataFrame(table).write_parquet(cli.folder / "polars.parquet", compression="snappy")
    duckdb.from_arrow(table).write_parquet(str(cli.folder / "duckdb.parquet"))
    ours, *others = (
        (cli.folder / f"{n}.parquet").stat().st_size for n in ("out", "polars", "duckdb")
    )
    assert ours <= 1.15 * min(others)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("codec", [None, "lz4", "zstd"])
def test_arrow_in_and_out(cli: Cli, stream: bool, codec: str | None) -> None:
    table = mixed(1_000)
    coded = table.set_column(13, "code", table["code"].dictionary_encode())
    name = "out.arrows" if stream else "out.arrow"
    data = arrow_bytes(coded, stream, codec)
    cli.run("copy", "-", name, "-o", f"compression={codec or 'none'}", stdin=data)
    reader = pa.ipc.open_stream if stream else pa.ipc.open_file
    assert reader(cli.folder / name).read_all().equals(table)
    by_polars = pl.read_ipc_stream if stream else pl.read_ipc
    assert by_polars(cli.folder / name).equals(pl.DataFrame(table))


def test_files_that_polars_wrote(cli: Cli) -> None:
    frame = pl.DataFrame({"s": ["a", None, "b" * 40], "l": [["x"], [], None]})
    frame = frame.with_columns(c=pl.col("s").cast(pl.Categorical))
    frame.write_ipc(cli.folder / "in.arrow")
    frame.write_parquet(cli.folder / "in.parquet")
    for source in ("in.arrow", "in.parquet"):
        assert cli.load(source).to_pylist() == frame.to_dicts()


def test_parquet_from_a_pipe_and_inside_gzip(cli: Cli) -> None:
    table = pa.table({"n": [1, None, 3]})
    data = (cli.folder / cli.write_parquet("in.parquet", table)).read_bytes()
    assert cli.load("-", stdin=data).equals(table)
    assert cli.load(cli.write("in.parquet.gz", gzip.compress(data))).equals(table)
    assert not list(cli.temp.iterdir())


def test_files_are_matched_by_name_and_widened(cli: Cli) -> None:
    cli.write_parquet("in/a.parquet", pa.table({"id": pa.array([1], pa.int32()), "a": ["x"]}))
    cli.write_parquet("in/b.parquet", pa.table({"b": [True], "ID": [2**40]}))
    assert cli.load("in").to_pylist() == [
        {"id": 1, "a": "x", "b": None},
        {"id": 2**40, "a": None, "b": True},
    ]


def test_types_that_clash_name_both_files_and_the_way_out(cli: Cli) -> None:
    cli.write_parquet("in/a.parquet", pa.table({"id": [1]}))
    cli.write_parquet("in/b.parquet", pa.table({"id": ["x"]}))
    cli.run("copy", "in", "out.csv", code=1, says=["a.parquet", "b.parquet", "types.id=text"])
    assert cli.load("in", "-i", "types.id=text")["id"].to_pylist() == ["1", "x"]


def test_a_value_that_does_not_fit_its_declared_type_is_a_bad_row(cli: Cli) -> None:
    source = cli.write_parquet("in.parquet", pa.table({"n": [1.0, 2.5, 3.0]}))
    cli.run("copy", source, "out.csv", "-i", "types.n=int", code=1, says=["row 2", "2.5"])
    table = cli.load(source, "-i", "types.n=int", "--rejects", "bad.jsonl")
    assert table["n"].to_pylist() == [1, 3]
    assert [row["raw"] for row in cli.json_lines("bad.jsonl")] == ['{"n":2.5}']
    cli.run("copy", source, "out.csv", "-i", "decimal=,", code=2, says=["decimal"])


def test_int96_keeps_far_dates_and_nanoseconds(cli: Cli) -> None:
    far = pa.array([datetime(1, 1, 1), datetime(9999, 12, 31, 1, 2, 3, 4)], pa.timestamp("us"))
    table = pa.table({"far": far, "fine": pa.array([1, None], pa.timestamp("ns"))})
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    assert cli.load(cli.write_parquet("in.parquet", table, **options)).equals(table)


def test_an_interval_never_loses_its_months(cli: Cli) -> None:
    query = "SELECT INTERVAL 14 MONTH AS m, INTERVAL 3 DAY AS d, INTERVAL '1 month 1 day' AS two"
    duckdb.sql(query).write_parquet(str(cli.folder / "in.parquet"))
    cli.run("copy", "in.parquet", "out.csv", "--sql", "SELECT m, d FROM input")
    assert cli.read("out.csv") == "m,d\nP14M,P3D\n"
    cli.run("copy", "in.parquet", "out.csv", code=1, says=['"two"', "months"])


def test_damaged_files_are_errors(cli: Cli) -> None:
    table = mixed(1_000)
    whole = (cli.folder / cli.write_parquet("in.parquet", table)).read_bytes()
    for name, data in {
        "cut.parquet": whole[:-100],
        "holed.parquet": whole[:100] + b"\xff" * 5000 + whole[5100:],
        "cut.arrow": arrow_bytes(table, stream=False)[:-100],
        "cut.arrows": arrow_bytes(table, stream=True)[:-100],
    }.items():
        cli.run("copy", cli.write(name, data), "out.csv", code=1, says=[name, "damaged"])
    unended = cli.write("unended.arrows", arrow_bytes(table, stream=True)[:-8])
    cli.run("copy", unended, "out.csv", says=["no end marker"])


@pytest.mark.parametrize("name", ["out.csv", "out.tsv.gz", "out.jsonl.zst"])
@pytest.mark.parametrize("columns", [["text"], ["n"], ["text", "n", "at"]])
def test_text_outputs_read_back_the_same(cli: Cli, name: str, columns: list[str]) -> None:
    at = datetime(2025, 1, 31, 1, 2, 3, 4)
    table = pa.table(
        {
            "text": [None, "", 'a,"b"\n', " c\t", None],
            "n": [None, 1.5, -0.25, 1e300, None],
            "at": [at, None, at, at, None],
        }
    ).select(columns)
    cli.run("copy", cli.write_parquet("in.parquet", table), name)
    assert cli.load(name).to_pylist() == table.to_pylist()


def test_what_sql_makes_is_written_or_refused_by_name(cli: Cli) -> None:
    source = cli.write("in.csv", "k\na\n")
    query = """SELECT arrow_cast(k, 'Dictionary(Int32, Utf8)') AS d, CAST(k AS VARCHAR) AS v,
        NULL AS nothing, MAP {'x': 1} AS m, [[k], NULL] AS l, named_struct('k', k) AS s,
        arrow_cast([1, 2], 'FixedSizeList(2, Int64)') AS f FROM input"""
    row = {"d": "a", "v": "a", "nothing": None, "l": [["a"], None], "s": {"k": "a"}, "f": [1, 2]}
    assert cli.load(source, "--sql", query).to_pylist() == [{**row, "m": [("x", 1)]}]
    cli.run("copy", source, "out.json", "--sql", query)
    assert cli.json("out.json") == [{**row, "m": {"x": 1}}]
    piped = cli.run("copy", source, "-", "-o", "format=arrow", "--sql", query)
    assert pa.ipc.open_stream(piped.stdout).read_all().to_pylist() == [{**row, "m": [("x", 1)]}]
    query = "SELECT INTERVAL '1 day' AS wait FROM input"
    cli.run("copy", source, "out.parquet", "--sql", query, code=2, says=["wait", "Interval"])


def test_long_rows_and_many_columns_under_a_small_budget(cli: Cli) -> None:
    long = pa.table({"text": [json.dumps(list(range(n, n + 60_000))) for n in range(40)]})
    wide = pa.table({f"c{n}": range(n, n + 300) for n in range(1_000)})
    for table in (long, wide):
        source = cli.write_parquet("in.parquet", table)
        assert cli.load(source, "--memory", "32MiB").equals(table)
