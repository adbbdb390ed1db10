"""JSON Lines and JSON documents, through the command."""

import gzip
import json
from datetime import UTC, date, datetime
from decimal import Decimal

import duckdb
import pyarrow as pa
import pytest
from deltalake import write_deltalake

# Enough short records to fill the sample.
PAST_THE_SAMPLE = 70_000
USUAL = '{"id":1,"box":{"w":2}}\n'


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def test_nested_values_are_typed(cli):
    record = {
        "id": 7,
        "at": "2025-03-01T09:00:00+01:00",
        "who": {"name": "Åsa 🙂", "born": "1990-05-17", "pin": "0042"},
        "parts": [{"kg": 1.5, "ok": True}, {"kg": 2, "tags": []}],
        "extra": {},
    }
    assert cli.load(cli.write("in.jsonl", lines([record]))).to_pylist() == [
        {
            "id": 7,
            "at": datetime(2025, 3, 1, 8, tzinfo=UTC),
            "who": {"name": "Åsa 🙂", "born": date(1990, 5, 17), "pin": "0042"},
            "parts": [{"kg": 1.5, "ok": True, "tags": None}, {"kg": 2.0, "ok": None, "tags": []}],
            "extra": "{}",
        }
    ]


@pytest.mark.parametrize(
    "name, content",
    [
        ("in.json", b'[\n  {"n": 1},\n  {"n": 2}\n]\n'),
        ("in.json", b'{\n  "n": 1\n}\n{\n  "n": 2\n}\n'),
        ("in.json", b'\xef\xbb\xbf{"n":1}\r\n{"n":2}'),
        ("in.log", gzip.compress(b'{"n":1}\n') + gzip.compress(b'{"n":2}\n')),
        ("in.jsonl.zst", pa.compress(b'{"n":1}\n{"n":2}\n', "zstd", asbytes=True)),
    ],
    ids=["array", "indented", "marked", "gzip", "zstd"],
)
def test_layouts_and_codecs_need_no_option(cli, name, content):
    expected = [{"n": 1}, {"n": 2}]
    assert cli.load(cli.write(name, content)).to_pylist() == expected
    assert cli.load("-", stdin=content).to_pylist() == expected


def test_a_truncated_archive_fails_and_writes_nothing(cli):
    cli.write("in.jsonl.gz", gzip.compress(USUAL.encode() * 1000)[:-3])
    cli.run("copy", "in.jsonl.gz", "out.parquet", code=1, says=["in.jsonl.gz", "truncated"])
    assert cli.files() == ["in.jsonl.gz"]


def test_late_keys_and_types_are_widened(cli):
    late = '{"id":18446744073709551616,"box":{"w":2.5,"h":3},"note":"x"}\n'
    table = cli.load(cli.write("in.jsonl", USUAL * PAST_THE_SAMPLE + late))
    assert table.slice(PAST_THE_SAMPLE - 1).to_pylist() == [
        {"id": Decimal(1), "box": {"w": 2.0, "h": None}, "note": None},
        {"id": Decimal(2**64), "box": {"w": 2.5, "h": 3}, "note": "x"},
    ]


def test_a_late_key_in_a_pipe_names_the_option_that_lets_it_through(cli):
    text = USUAL * 1_000_000 + '{"id":2,"box":{"h":3}}\n'
    says = ["line 1000001", "types.box.h="]
    cli.run("copy", "-", "out.parquet", stdin=text, code=1, says=says)
    table = cli.load("-", "-i", "types.box.h=bigint", stdin=text)
    assert table.slice(1_000_000).to_pylist() == [{"id": 2, "box": {"w": None, "h": 3}}]


def test_bad_lines_go_to_rejects_with_their_text(cli):
    cli.write("in.jsonl", '{"n":1}\n{"n":2\n\n{"n":"many"}\n{"n":5}\n')
    cli.run("copy", "in.jsonl", "out.parquet", code=1, says=["in.jsonl", "line 2", "invalid JSON"])
    table = cli.load("in.jsonl", "-i", "types.n=int", "--rejects", "bad.jsonl")
    assert table.to_pylist() == [{"n": 1}, {"n": 5}]
    assert [(bad["line"], bad["column"], bad["raw"]) for bad in cli.json_lines("bad.jsonl")] == [
        (2, None, '{"n":2'),
        (4, "n", '{"n":"many"}'),
    ]


def test_a_repeated_key_is_a_warning(cli):
    cli.write("in.jsonl", '{"n":1,"n":2}\n')
    assert cli.load("in.jsonl", says=["line 1", '"n"', "dropped"]).to_pylist() == [{"n": 2}]
    cli.run("copy", "in.jsonl", "out.parquet", "--strict", code=1)


def test_many_keys_make_a_map_that_others_can_read(cli):
    cli.write("in.jsonl", lines({"visits": {f"user{n}": n}} for n in range(3000)))
    cli.run("copy", "in.jsonl", "out.parquet")
    query = "SELECT count(*), sum(visits['user2999']) FROM read_parquet(?)"
    assert duckdb.execute(query, [str(cli.folder / "out.parquet")]).fetchall() == [(3000, 2999)]


@pytest.mark.parametrize("opening, closing", [('{"a":', "}"), ("[", "]")])
def test_deep_records_reach_each_kind_of_file(cli, opening, closing):
    cli.write("in.jsonl", '{"a":' + opening * 200 + "1" + closing * 200 + "}\n")
    cli.run("copy", "in.jsonl", "out.arrow")
    assert cli.load("out.arrow").equals(cli.load("in.jsonl"))
    cli.run("copy", "in.jsonl", "lake", "-o", "format=delta")
    assert cli.delta("lake").num_rows == 1
    cli.run("copy", "in.jsonl", "-", "-i", "max_depth=200", code=1, says=["depth", "max_depth"])


def test_a_record_over_the_limit_is_refused(cli):
    cli.write("in.jsonl", USUAL + lines([{"text": "x" * 2000}]))
    says = ["line 2", "max_record_size"]
    cli.run("copy", "in.jsonl", "-", "-i", "max_record_size=1KiB", code=1, says=says)


def test_an_option_of_another_format_is_refused(cli):
    cli.write("in.jsonl", USUAL)
    cli.write("in.csv", "id\n1\n")
    cli.run("copy", "in.jsonl", "-", "-i", "delimiter=;", code=2, says=["delimiter"])
    cli.run("copy", "in.csv", "-", "-i", "max_depth=3", code=2, says=["max_depth"])


def test_a_delta_table_gives_the_nested_types(cli):
    box = pa.struct([("w", pa.decimal128(5, 2)), ("codes", pa.list_(pa.string()))])
    schema = pa.schema([("box", box), ("counts", pa.map_(pa.string(), pa.int32()))])
    write_deltalake(cli.folder / "lake", schema.empty_table())
    cli.write("in.jsonl", '{"box":{"codes":[1.10],"W":2},"counts":{"a":1}}\n')
    cli.run("copy", "in.jsonl", "lake")
    assert cli.delta("lake").to_pylist() == [
        {"box": {"w": Decimal("2.00"), "codes": ["1.10"]}, "counts": [("a", 1)]}
    ]


def test_records_inside_a_document_are_found_or_named(cli):
    page = {"about": {"page": 1}, "result": {"items": [{"n": 1}, {"n": 2}]}, "more": None}
    cli.write("in.json", json.dumps(page))
    rows = page["result"]["items"]
    assert cli.load("in.json", says=["path=result.items", "`about`", "`more`"]).to_pylist() == rows
    assert cli.load("-", stdin=json.dumps(page, indent=2)).to_pylist() == rows
    assert cli.load("in.json", "-i", "path=result.items", "--strict").to_pylist() == rows
    assert cli.load("in.json", "-i", "path=$", "--strict").to_pylist() == [page]
    says = ["matches nothing", "`result.items`"]
    cli.run("copy", "in.json", "out.csv", "-i", "path=items", code=1, says=says)
    cli.run("copy", "in.json", "out.csv", "-i", "path=a..b", code=2, says=["path"])


def test_a_second_array_far_down_is_not_lost(cli):
    text = json.dumps({"sold": [{"note": "x" * 100}] * 40_000, "returned": [{"note": "y"}]})
    table = cli.load(cli.write("in.json", text), says=["`sold`, `returned`"])
    assert table["returned"].to_pylist() == [[{"note": "y"}]]
    cli.run("copy", "-", "out.parquet", stdin=text, code=1, says=["`returned`", "path=sold"])


def test_a_map_of_records_keeps_its_keys(cli):
    cli.write("in.json", json.dumps({"rates": {"2025-01-02": {"eur": 1.5}}}))
    table = cli.load("in.json", "-i", "path=rates.*")
    assert table.to_pylist() == [{"key": date(2025, 1, 2), "eur": 1.5}]


def test_a_cut_document_writes_nothing(cli):
    cli.write("in.json", '{"rows": [\n' + USUAL.replace("\n", ",\n") * PAST_THE_SAMPLE + "{}]")
    says = [f"line {PAST_THE_SAMPLE + 2}", "end of the file"]
    cli.run("copy", "in.json", "out.parquet", code=1, says=says)
    assert cli.files() == ["in.json"]
