"""What every table sink does alike. A system joins with a module in support/adapters/."""

import hashlib
import importlib
import pkgutil
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest

from support import adapters
from support.adapters import Absent, Adapter
from support.command import flagged
from support.cutting_proxy import cutting_proxy

for module in pkgutil.iter_modules(adapters.__path__):
    importlib.import_module(f"{adapters.__name__}.{module.name}")

UPSERT = ("mode=upsert", "key=id")
REJECTS = ("--rejects", "bad.jsonl", "--report", "report.json")
TYPES = {
    "bool": (pa.bool_(), [True, False]),
    "int16": (pa.int16(), [-(2**15), 2**15 - 1]),
    "int32": (pa.int32(), [-(2**31), 2**31 - 1]),
    "int64": (pa.int64(), [-(2**63), 2**63 - 1]),
    "uint64": (pa.uint64(), [0, 2**64 - 1]),
    "float32": (pa.float32(), [1.5, -0.25]),
    "float64": (pa.float64(), [0.1 + 0.2, -1.7976931348623157e308]),
    "decimal": (pa.decimal128(28, 9), [Decimal("1234567890123456789.123456789"), Decimal("-1e-9")]),
    "text": (pa.string(), ["", "NULL", "\\N", "a'b\"c\\\t\r\n😀 ", "é" * 10_000]),
    "binary": (pa.binary(), [b"", bytes(range(256))]),
    "date": (pa.date32(), [date(1000, 1, 1), date(9999, 12, 31)]),
    "timestamp": (pa.timestamp("us"), [datetime(1969, 12, 31, 23, 59, 59, 999_999)]),
    "zoned": (pa.timestamp("us", "UTC"), [datetime(2040, 2, 29, 1, 2, 3, 456_789, UTC)]),
    "list": (pa.list_(pa.int64()), [[1, None, 3], []]),
}


def with_heirs(parent):
    return [it for child in parent.__subclasses__() for it in (child, *with_heirs(child))]


@pytest.fixture(params=with_heirs(Adapter), ids=lambda adapter: adapter.__name__.lower())
def sink(request, cli):
    return request.param(cli, request)


def load(sink, rows, *options, table="t", port=None, flags=(), **run):
    """Copies a CSV text or an Arrow table, and looks for the password in all that comes out."""
    cli = sink.cli
    is_text = isinstance(rows, str)
    source = cli.write("in.csv", rows) if is_text else cli.write_parquet("in.parquet", rows)
    settings = flagged("-o", *options)
    outcome = cli.run("copy", source, *sink.destination(table, port), *settings, *flags, **run)
    files = [cli.read(name) for name in ("bad.jsonl", "report.json") if name in cli.files()]
    assert sink.password not in "".join([outcome.text, outcome.stderr, *files])
    return outcome


def need(sink, feature):
    """Leaves the case out, visibly, if the system lacks what it builds on."""
    if lack := sink.cannot.get(feature):
        pytest.skip(lack.why if isinstance(lack, Absent) else f"it refuses {feature}")


def tries(sink, feature, rows, *options, **more):
    """Loads with a feature. False if the sink refuses it, as its adapter says it does."""
    lack = sink.cannot.get(feature)
    if isinstance(lack, Absent):
        pytest.skip(lack.why)
    if lack:
        assert load(sink, rows, *options, code=None, says=[lack.says], **more).code in (1, 2)
    else:
        load(sink, rows, *options, **more)
    return not lack


def stored(sink, *columns, table="t"):
    rows = sorted(sink.rows(table), key=lambda row: row["id"])
    return [tuple(row.get(column) for column in ("id", *columns)) for row in rows]


def counts(sink):
    report = sink.cli.json("report.json")
    output = report["sinks"]["output"]
    return report["sources"]["input"]["rows"], output["rows"], output["rejected"]


@pytest.mark.parametrize("kind", TYPES)
def test_values_round_trip(sink, kind):
    arrow_type, values = TYPES[kind]
    rows = pa.table({"id": range(len(values) + 1), "v": pa.array([*values, None], arrow_type)})
    if tries(sink, f"type:{kind}", rows):
        expected = [*(sink.stored(kind, value) for value in values), None]
        assert stored(sink, "v") == list(enumerate(expected))


def test_appends_add_up(sink):
    for ids in (range(3000), range(3000, 3001)):
        load(sink, pa.table({"id": ids}), flags=REJECTS)
        assert counts(sink) == (len(ids), len(ids), 0)
    assert stored(sink) == [(number,) for number in range(3001)]


def test_replace_leaves_only_the_new_rows(sink):
    load(sink, "id\n1\n2\n")
    is_done = tries(sink, "replace", "id\n3\n", "mode=replace")
    assert stored(sink) == ([(3,)] if is_done else [(1,), (2,)])


def test_the_last_row_of_a_key_wins(sink):
    if tries(sink, "upsert", "id,v\n1,a\n2,b\n1,c\n", *UPSERT):
        load(sink, "id,v\n2,d\n3,e\n2,f\n", *UPSERT)
        assert stored(sink, "v") == [(1, "c"), (2, "f"), (3, "e")]


def test_a_null_key_is_a_bad_row(sink):
    need(sink, "upsert")
    load(sink, "id,v\n1,a\n,b\n", *UPSERT, code=1, says=["line 3"])
    load(sink, "id,v\n1,a\n,b\n", *UPSERT, flags=REJECTS)
    assert (stored(sink, "v"), counts(sink)) == ([(1, "a")], (2, 1, 1))


def test_an_upsert_keeps_the_columns_that_it_lacks(sink):
    need(sink, "upsert")
    load(sink, "id,v,w\n1,a,x\n", *UPSERT)
    if tries(sink, "kept_columns", "id,v\n1,b\n2,c\n", *UPSERT):
        assert stored(sink, "v", "w") == [(1, "b", "x"), (2, "c", None)]


def test_a_flag_deletes_if_it_is_on_the_last_row_of_its_key(sink):
    need(sink, "upsert")
    load(sink, "id,v\n1,a\n2,b\n3,c\n", *UPSERT)
    changes = "id,gone,v\n1,yes,\n2,1,\n2,,d\n4,no,e\n4,true,\n5,t,\n"
    if tries(sink, "delete_flag", changes, *UPSERT, "delete_flag=gone"):
        load(sink, "id,gone\n3,maybe\n", *UPSERT, "delete_flag=gone", code=1, says=["line 2"])
        assert stored(sink, "v") == [(2, "d"), (3, "c")]
        assert all("gone" not in row for row in sink.rows("t"))


def test_missing_keys_are_deleted_only_after_a_full_load(sink):
    need(sink, "upsert")
    load(sink, "id,v\n1,a\n2,b\n", *UPSERT)
    options = (*UPSERT, "delete_missing=true")
    if tries(sink, "delete_missing", "id,v\n2,c\n3,d\n", *options):
        load(sink, "id,v\n", *options, code=1, says=["delete_missing"])
        load(sink, "id,v\n2,x\n,y\n", *options, flags=REJECTS, code=1, says=["delete_missing"])
        load(sink, "id,v\n2,x\n", *options, flags=["--limit", 1], code=2, says=["delete_missing"])
        assert stored(sink, "v") == [(2, "c"), (3, "d")]


def test_awkward_names_stay_names(sink):
    table, columns = sink.awkward_table, sink.awkward_columns
    rows = pa.table({"id": [1], **{name: [name] for name in columns}})
    modes = [()] if "upsert" in sink.cannot else [UPSERT, UPSERT]
    if all(tries(sink, "awkward_names", rows, *mode, table=table) for mode in modes):
        assert stored(sink, *columns, table=table) == [(1, *columns)]


def test_a_refused_row_is_named_or_set_aside(sink):
    csv = "id,n\n" + "".join(f"{n},{sink.refused_value if n == 70 else n}\n" for n in range(100))
    sink.create_strict("t")
    load(sink, csv, code=1, says=["in.csv", "line 72"])
    assert not sink.is_atomic or stored(sink) == []
    sink.create_strict("u")
    load(sink, csv, table="u", flags=REJECTS)
    assert stored(sink, "n", table="u") == [(n, n) for n in range(100) if n != 70]
    assert [reject["line"] for reject in sink.cli.json_lines("bad.jsonl")] == [72]
    assert counts(sink) == (100, 99, 1)


def test_a_new_column_fails_or_is_ignored_or_added(sink):
    load(sink, "id\n1\n")
    if tries(sink, "new_columns", "id,extra\n2,x\n", "new_columns=ignore"):
        load(sink, "id,extra\n9,y\n", *sink.no_new_columns, code=1, says=["extra", "new_columns"])
        load(sink, "id,extra\n3,z\n", "new_columns=add")
        assert stored(sink, "extra") == [(1, None), (2, None), (3, "z")]


def test_positions_are_kept_with_the_rows_or_need_a_file(sink):
    command = ["copy", "in", *sink.destination("t"), "-i", "incremental=true"]
    sink.cli.write("in/1.csv", "id\n1\n")
    if lack := sink.cannot.get("positions"):
        sink.cli.run(*command, code=2, says=[lack.says])
        command += ["--positions", "positions.json"]
    sink.cli.run(*command)
    sink.cli.write("in/2.csv", "id\n2\n")
    for _ in range(2):
        sink.cli.run(*command)
    assert stored(sink) == [(1,), (2,)]


@pytest.mark.parametrize("after", [0, 100_000])
def test_a_dropped_connection_fails_the_run_and_keeps_the_guarantee(sink, after):
    need(sink, "network")
    mode = () if sink.is_atomic or "upsert" in sink.cannot else UPSERT
    load(sink, "id,v\n0,old\n", *mode)
    rows = [(n, hashlib.sha512(str(n).encode()).hexdigest()) for n in range(1, 4000)]
    csv = "id,v\n" + "".join(f"{n},{text}\n" for n, text in rows)
    with cutting_proxy(sink.address, after) as cut:
        load(sink, csv, *mode, port=cut.port, flags=REJECTS, code=1, says=["127.0.0.1"])
    assert cut.left < 0
    assert set(stored(sink, "v")) <= {(0, "old"), *([] if sink.is_atomic else rows)}
    if sink.is_atomic or mode:
        load(sink, csv, *mode)
        assert stored(sink, "v") == [(0, "old"), *rows]
