"""Reading Delta tables that others wrote."""

from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
from deltalake import DeltaTable, write_deltalake

from support.delta import actions, commit, set_metadata


def loaded(cli, *args):
    return cli.load("t", *args).sort_by("id").to_pylist()


def test_each_version_has_its_own_rows_and_columns(cli):
    table = cli.folder / "t"
    write_deltalake(table, pa.table({"id": [1, 2]}))
    write_deltalake(table, pa.table({"id": [3], "v": ["c"]}), mode="append", schema_mode="merge")
    DeltaTable(table).delete("id = 2")
    assert loaded(cli) == [{"id": 1, "v": None}, {"id": 3, "v": "c"}]
    assert loaded(cli, "-i", "version=0") == [{"id": 1}, {"id": 2}]
    assert cli.load("t", "--sql", "SELECT count(*) AS n FROM input").to_pylist() == [{"n": 2}]
    cli.run(
        "copy", "t", "-", "-i", "version=9", code=1, says=["no version 9", "newest version is 2"]
    )


def test_partition_values_are_typed_columns(cli):
    given = pa.table({
        "text": ["a/b: 50% é=", "007", None],
        "id": [1, 2, 3],
        "day": [date(2025, 1, 31), None, date(1999, 1, 1)],
        "at": [datetime(2025, 1, 31, 1, 2, 3, 4, tzinfo=UTC)] * 3,
        "price": [Decimal("1.50"), Decimal("2.25"), None],
        "flag": [True, False, None],
    })  # fmt: skip
    write_deltalake(cli.folder / "t", given, partition_by=["text", "day", "at", "price", "flag"])
    assert loaded(cli) == given.to_pylist()
    only = cli.load("t", "--sql", "SELECT text FROM input WHERE NOT flag")
    assert only.to_pylist() == [{"text": "007"}]


def test_sparks_timestamps_are_in_utc(cli):
    at = datetime(2025, 1, 31, 12, tzinfo=UTC)
    given = pa.table({"id": [1], "at": [at], "all": [[{"at": at}]]})
    write_deltalake(cli.folder / "t", given.slice(0, 0))
    cli.write_parquet(
        "t/old.parquet", given, use_deprecated_int96_timestamps=True, store_schema=False
    )
    size = (cli.folder / "t/old.parquet").stat().st_size
    add = {"path": "old.parquet", "partitionValues": {}, "size": size, "modificationTime": 0}
    commit(cli, "t", {"add": add | {"dataChange": True}})
    assert loaded(cli) == given.to_pylist()


def test_deletion_vectors_are_refused_by_name(cli):
    on = {"delta.enableDeletionVectors": "true"}
    write_deltalake(cli.folder / "t", pa.table({"id": [1, 2]}), configuration=on)
    assert len(loaded(cli)) == 2
    (add,) = actions(cli, "t", 0, "add")
    vector = {
        "storageType": "u",
        "pathOrInlineDv": "0" * 20,
        "offset": 1,
        "sizeInBytes": 34,
        "cardinality": 1,
    }
    remove = {"path": add["path"], "dataChange": True}
    commit(cli, "t", {"remove": remove}, {"add": add | {"deletionVector": vector}})
    cli.run("copy", "t", "-", code=1, says=["deletion vectors"])
    cli.run("copy", cli.write("a.csv", "id\n3\n"), "t", "-o", "mode=replace")
    assert loaded(cli) == [{"id": 3}]


def test_column_mapping_is_refused_by_name(cli):
    write_deltalake(cli.folder / "t", pa.table({"id": [1]}))
    set_metadata(
        cli,
        "t",
        {"minReaderVersion": 2, "minWriterVersion": 5},
        {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "1"},
        {"delta.columnMapping.id": 1, "delta.columnMapping.physicalName": "col-1"},
    )
    cli.run("copy", "t", "-", code=1, says=["cannot read", "column mapping"])
    cli.run(
        "copy", cli.write("a.csv", "id\n2\n"), "t", code=1, says=["cannot write", "column mapping"]
    )


def test_a_missing_table_or_data_file_or_a_damaged_log_is_an_error(cli):
    cli.run("copy", "t", "-", "-i", "format=delta", code=1, says=["no Delta table"])
    write_deltalake(cli.folder / "t", pa.table({"id": [1]}))
    (add,) = actions(cli, "t", 0, "add")
    (cli.folder / "t" / add["path"]).unlink()
    cli.run("copy", "t", "-", code=1, says=["vacuum"])
    cli.write(f"t/_delta_log/{1:020}.json", '{"add": {"pa')
    cli.run("copy", "t", "-", code=1, says=["the Delta table cannot be read"])
