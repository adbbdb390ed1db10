"""Upserts into Delta tables: which rows result, which files are touched, and what is refused."""

import json
import random
from contextlib import contextmanager
from datetime import UTC, date, datetime
from decimal import Decimal

import duckdb
import polars as pl
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from support.command import TIMEOUT_SECONDS
from support.delta import CREATE, actions, race, rows, set_metadata, snapshot
from support.waiting import until

MODE = (*CREATE, "-o", "mode=upsert")
UPSERT = (*MODE, "-o", "key=id")
FLAG = ("-o", "delete_flag=gone")
MISSING = ("-o", "delete_missing=true")
REJECTS = ("--rejects", "bad.jsonl")


def append(cli, columns, **options):
    write_deltalake(cli.folder / "t", pa.table(columns), mode="append", **options)


def upsert(cli, text, *options, **expected):
    return cli.run("copy", cli.write("in.csv", text), "t", *UPSERT, *options, **expected)


def values(cli):
    return [tuple(row.values()) for row in rows(cli, "t")]


def live_files(cli):
    return set(DeltaTable(cli.folder / "t").file_uris())


def test_the_last_row_wins_in_a_new_table_and_in_an_old_one(cli):
    upsert(cli, "id,v\n1,a\n2,b\n1,c\n")
    assert values(cli) == [(1, "c"), (2, "b")]
    upsert(cli, "V,ID\nd,3\ne,2\nf,3\n")
    expected = [(1, "c"), (2, "e"), (3, "f")]
    assert values(cli) == expected
    assert pl.read_delta(str(cli.folder / "t")).sort("id").rows() == expected
    query = "FROM read_parquet($files) ORDER BY id"
    assert duckdb.execute(query, {"files": list(live_files(cli))}).fetchall() == expected
    [about] = actions(cli, "t", 1, "commitInfo")
    assert about["operation"] == "MERGE"
    counts = [f"num_target_rows_{what}" for what in ("inserted", "updated", "deleted", "copied")]
    assert [int(about["operationMetrics"][name]) for name in counts] == [1, 1, 0, 1]


def test_a_key_held_twice_ends_up_once_and_other_rows_stay(cli):
    append(cli, {"id": [1, 1, 2, 2, None], "v": list("abcde")})
    append(cli, {"id": [1], "v": ["f"]})
    upsert(cli, "id,v\n1,z\n")
    found = sorted((row["v"], row["id"]) for row in cli.delta("t").to_pylist())
    assert found == [("c", 2), ("d", 2), ("e", None), ("z", 1)]


def test_a_null_key_is_a_bad_row(cli):
    text = "id,v\n1,a\n,b\n"
    upsert(cli, text, code=1, says=["line 3", "id", "NULL"])
    assert not (cli.folder / "t").exists()
    upsert(cli, text, *REJECTS)
    assert values(cli) == [(1, "a")]
    assert [(bad["line"], bad["column"]) for bad in cli.json_lines("bad.jsonl")] == [(3, "id")]


@pytest.mark.parametrize(
    ("options", "says"),
    [
        (MODE, "needs `key`"),
        ((*MODE, "-o", "key=idd"), '"idd" is not among'),
        ((*CREATE, "-o", "key=id"), "`key` applies only to an upsert"),
        ((*CREATE, *FLAG), "`delete_flag` applies only to an upsert"),
        ((*CREATE, *MISSING), "`delete_missing` applies only to an upsert"),
        ((*UPSERT, *FLAG), '"gone" is not a column'),
        ((*UPSERT, "-o", "delete_flag=ID"), "also a part of the key"),
        ((*UPSERT, *MISSING, "--limit", 1), "with --limit it would delete good rows"),
    ],
)
def test_mistaken_options_are_refused(cli, options, says):
    cli.run("copy", cli.write("in.csv", "id,v\n1,a\n"), "t", *options, code=2, says=says)
    assert not (cli.folder / "t").exists()


@pytest.mark.parametrize(
    "keys",
    [
        pa.array(["a" * 200 + "x", "a" * 200 + "y"]),
        pa.array([b"\xff", b"\x00"]),
        pa.array([True, False]),
        pa.array([float("nan"), 1.5]),
        pa.array([2**62 + 1, 2**62]),
        pa.array([Decimal("12345678901234567.01"), Decimal("12345678901234567.00")]),
        pa.array([date(2025, 1, 2), date(2025, 1, 1)]),
        pa.array([datetime(2025, 1, 1, 0, 0, 0, n, UTC) for n in (999, 1)]),
        pa.array([{"a": 1, "b": [1]}, {"a": 1, "b": [1, 2]}]),
    ],
    ids=lambda keys: str(keys.type),
)
def test_keys_of_any_type_match_exactly(cli, keys):
    append(cli, {"k": keys, "id": [1, 2]})
    source = cli.write_parquet("in.parquet", pa.table({"k": keys[:1], "id": [3]}))
    cli.run("copy", source, "t", *MODE, "-o", "key=k")
    assert [row["id"] for row in rows(cli, "t")] == [2, 3]


def test_the_two_zeros_are_one_key(cli):
    append(cli, {"id": [-0.0], "v": ["a"]})
    upsert(cli, "id,v\n0.0,b\n")
    assert values(cli) == [(0, "b")]


def test_only_files_that_can_match_are_read_and_only_those_that_do_are_rewritten(cli):
    files = []
    for ids in ([1, 2], [10, 12], [20, 22], [30, 31]):
        append(cli, {"id": ids, "v": ["old"] * 2})
        files += live_files(cli) - set(files)
    # The second lies within the keys' overall range, and would fail the run if it were opened.
    (cli.folder / files[1]).write_bytes(b"damaged")
    upsert(cli, "id,v\n2,new\n21,new\n30,new\n")
    assert set(files) & live_files(cli) == set(files[1:3])


def test_a_row_moves_to_its_new_partition(cli):
    append(cli, {"id": [1, 2, 3], "p": ["a b", "a b", None]}, partition_by=["p"])
    upsert(cli, "id,p\n1,\n3,c/d\n")
    assert values(cli) == [(1, None), (2, "a b"), (3, "c/d")]


def test_a_partition_column_in_the_key_rules_out_files(cli):
    append(cli, {"id": [1, 1], "p": ["a", "b"], "v": [0, 0]}, partition_by=["p"])
    [other] = (cli.folder / "t/p=b").iterdir()
    content = other.read_bytes()
    other.write_bytes(b"damaged")
    cli.run("copy", cli.write("in.csv", "id,p,v\n1,a,5\n"), "t", *MODE, "-o", "key=p,id")
    other.write_bytes(content)
    assert values(cli) == [(1, "a", 5), (1, "b", 0)]


def test_a_column_that_the_input_lacks_keeps_its_value_beside_a_new_one(cli):
    append(cli, {"id": [1, 2], "p": ["a", "b"], "v": [5, 6]}, partition_by=["p"])
    upsert(cli, "id,w\n1,x\n3,y\n", code=1, says="new_columns")
    upsert(cli, "id,w\n1,x\n3,y\n", "-o", "new_columns=add")
    assert values(cli) == [(1, "a", 5, "x"), (2, "b", 6, None), (3, None, None, "y")]


def test_rules_apply_to_the_merged_row(cli):
    schema = pa.schema([("id", pa.int64()), pa.field("low", pa.int64(), False), ("high", "int64")])
    write_deltalake(cli.folder / "t", pa.table([[1, 2], [5, 5], [9, 9]], schema=schema))
    DeltaTable(cli.folder / "t").alter.add_constraint({"rising": "low < high"})
    text = "id,high\n1,7\n1,3\n2,4\n3,8\n"
    before = snapshot(cli, "t")
    upsert(cli, text, code=1, says=["in.csv", "line 3", "rising"])
    assert snapshot(cli, "t") == before
    upsert(cli, text, *REJECTS)
    assert values(cli) == [(1, 5, 7), (2, 5, 9)]
    bad = cli.json_lines("bad.jsonl")
    assert [row["line"] for row in bad] == [3, 4, 5]
    assert "NOT NULL" in bad[2]["reason"]
    upsert(cli, "id,low,high\n1,8,2\n", code=1, says=["line 2", "rising"])
    upsert(cli, "id,low,high,gone\n1,,,1\n2,8,2,1\n", *FLAG)
    assert values(cli) == []


def test_a_generated_column_follows_the_merged_row(cli):
    append(cli, {"total": [3], "id": [1], "a": [1], "b": [2]})
    protocol = {"minReaderVersion": 1, "minWriterVersion": 4}
    set_metadata(cli, "t", protocol, column={"delta.generationExpression": "a + b"})
    upsert(cli, "id,a\n1,10\n")
    assert values(cli) == [(12, 1, 10, 2)]


def test_a_flag_deletes_and_the_last_row_decides(cli):
    upsert(cli, "id,v,gone\n1,a,\n2,b,0\n3,c,no\n4,d,F\n5,e,1\n", *FLAG)
    upsert(cli, "id,v,gone\n1,,TRUE\n2,,y\n2,x,false\n3,y,n\n3,,t\n9,,yes\n", *FLAG)
    assert values(cli) == [(2, "x"), (4, "d")]
    upsert(cli, "id,v,gone\n2,,maybe\n", *FLAG, code=1, says=["line 2", "gone", "maybe"])
    upsert(cli, "id,gone\n9,true\n", *FLAG)
    assert DeltaTable(cli.folder / "t").version() == 1


def test_a_full_load_deletes_what_it_lacks(cli):
    append(cli, {"id": [1, 2, None], "v": list("abc")})
    append(cli, {"id": [50], "v": ["d"]})
    before = snapshot(cli, "t")
    upsert(cli, "id,v\n1,x\ntwo,y\n", *MISSING, *REJECTS, code=1, says="rejected rows, 1 in all")
    upsert(cli, "id,v\n1,x\n,y\n", *MISSING, *REJECTS, code=1, says="rejected rows, 1 in all")
    upsert(cli, "id,v\n", *MISSING, code=1, says=["no rows", "mode=replace"])
    assert snapshot(cli, "t") == before
    upsert(cli, "id\n2\n3\n", *MISSING)
    assert values(cli) == [(2, "b"), (3, None)]


def test_an_incremental_upsert_keeps_its_position_but_cannot_delete_by_absence(cli):
    job = ("copy", "in/", "t", "-i", "incremental=true", *UPSERT, "--name", "job")
    cli.write("in/a.csv", "id,v\n1,a\n2,b\n")
    cli.run(*job, *MISSING, code=2, says="with an incremental source")
    cli.run(*job)
    upsert(cli, "id,v\n1,later\n")
    cli.write("in/b.csv", "id,v\n2,c\n")
    cli.run(*job)
    assert values(cli) == [(1, "later"), (2, "c")]


def test_an_append_only_table_is_refused_untouched(cli):
    append(cli, {"id": [1]}, configuration={"delta.appendOnly": "true"})
    before = snapshot(cli, "t")
    upsert(cli, "id\n1\n", code=1, says="delta.appendOnly")
    assert snapshot(cli, "t") == before


@pytest.mark.parametrize("partition_by", [None, ["v"]])
def test_the_change_data_feed_lists_only_what_changed(cli, partition_by):
    def feed(version):
        changes = pa.table(DeltaTable(cli.folder / "t").load_cdf(version, version).read_all())
        return sorted((row["id"], row["v"], row["_change_type"]) for row in changes.to_pylist())

    on = {"delta.enableChangeDataFeed": "true"}
    append(cli, {"id": [1, 2, 3], "v": list("aab")}, configuration=on, partition_by=partition_by)
    upsert(cli, "id,v,gone\n1,x,0\n3,,1\n4,d,0\n5,,1\n", *FLAG)
    update = [(1, "a", "update_preimage"), (1, "x", "update_postimage")]
    assert feed(1) == [*update, (3, "b", "delete"), (4, "d", "insert")]
    upsert(cli, "id,v\n6,f\n", *MISSING)
    deletes = [(1, "x", "delete"), (2, "a", "delete"), (4, "d", "delete")]
    assert feed(2) == [*deletes, (6, "f", "insert")]


@pytest.mark.parametrize("seed", range(3))
def test_random_upserts_agree_with_a_dictionary(cli, seed):
    rng = random.Random(seed)
    model = {(0, "a"): {"id": 0, "k": "a", "p": 0, "v": 0}}
    append(cli, pa.Table.from_pylist([*model.values()]), partition_by=[None, ["p"], ["k"]][seed])
    for _ in range(8):
        given, is_full = rng.sample(["p", "v"], rng.randint(0, 2)), rng.random() < 0.2
        start, last, lines = rng.randrange(30), {}, []
        for _ in range(rng.randint(1, 40)):
            row = {"id": start + rng.randrange(10), "k": rng.choice("ab")}
            row |= {name: rng.choice([None, 1, 2, 3]) for name in given}
            last[row["id"], row["k"]] = (row, gone := rng.random() < 0.2)
            lines.append(json.dumps(row | {"gone": gone}))
        old, model = model, {} if is_full else {k: v for k, v in model.items() if k not in last}
        for key, (row, gone) in last.items():
            if not gone:
                model[key] = old.get(key, {"p": None, "v": None}) | row
        options = (*MODE, "-o", "key=id,k", *FLAG, *(MISSING if is_full else ()))
        cli.run("copy", cli.write("in.jsonl", "\n".join(lines)), "t", *options)
        found = sorted(cli.delta("t").to_pylist(), key=lambda row: (row["id"], row["k"]))
        assert found == [model[key] for key in sorted(model)]


def test_an_input_beyond_the_budget_goes_through_the_temporary_folder(cli):
    count = 60_000
    append(cli, {"id": range(count), "v": [-1] * count, "kept": range(count)})
    ids = random.Random(1).choices(range(2 * count), k=2 * count)
    source = cli.write_parquet("in.parquet", pa.table({"id": ids, "v": range(len(ids))}))
    command = ("copy", source, "t", *UPSERT, "--memory", "16MiB")
    cli.run(
        *command,
        env={"TMPDIR": str(cli.folder / source)},
        code=1,
        says=["cannot keep its rows", "--temp-dir"],
    )
    cli.run(*command)
    model = dict.fromkeys(range(count), -1) | {key: n for n, key in enumerate(ids)}
    assert values(cli) == [(k, v, k if k < count else None) for k, v in sorted(model.items())]
    assert not list(cli.temp.iterdir())


@contextmanager
def merged(cli):
    """An upsert of the keys 1 and 5 that has merged, and waits for its job's other sink."""
    cli.write("in.csv", "id,v\n1,ours\n5,ours\n")
    job = {
        "sources": {"a": {"from": "in.csv"}, "b": {"from": "-", "format": "csv"}},
        "sinks": {
            "t": {"input": "a", "to": "t", "format": "delta", "mode": "upsert", "key": ["id"]},
            "u": {"input": "b", "to": "u.csv"},
        },
    }
    with cli.spawn("run", cli.write("job.yaml", json.dumps(job))) as process:
        process.stdin.write(b"n\n" + b"1000000\n" * 400_000)
        process.stdin.flush()
        until(lambda: list((cli.folder / "t").glob("*-arrowmill.parquet")), process)
        yield
        _, errors = process.communicate(b"", TIMEOUT_SECONDS)
        assert process.returncode == 0, errors


@pytest.mark.parametrize(
    ("deed", "others"),
    [
        (lambda cli: append(cli, {"id": [5], "v": ["theirs"]}), [(2, "old")]),
        (lambda cli: append(cli, {"id": [3], "v": ["theirs"]}), [(2, "old"), (3, "theirs")]),
        (lambda cli: DeltaTable(cli.folder / "t").delete("id = 2"), []),
        (lambda cli: DeltaTable(cli.folder / "t").delete(), []),
    ],
)
def test_a_commit_in_between_neither_loses_nor_doubles_a_key(cli, deed, others):
    append(cli, {"id": [1, 2], "v": ["old", "old"]})
    with merged(cli):
        deed(cli)
    assert values(cli) == [(1, "ours"), *others, (5, "ours")]
    ours = {str(path) for path in (cli.folder / "t").glob("*-arrowmill.parquet")}
    assert ours <= live_files(cli)


def test_a_column_added_in_between_keeps_its_values(cli):
    append(cli, {"id": [1], "v": ["old"]})
    with merged(cli):
        append(cli, {"id": [5, 6], "v": ["theirs"] * 2, "w": [50, 60]}, schema_mode="merge")
    assert values(cli) == [(1, "ours", None), (5, "ours", 50), (6, "theirs", 60)]


def test_racing_upserts_all_land_even_in_a_new_table(cli):
    race(cli, [f"id,v\n{n},{n}\n9,9\n" for n in range(5)], *UPSERT)
    assert values(cli) == [(n, n) for n in (0, 1, 2, 3, 4, 9)]
