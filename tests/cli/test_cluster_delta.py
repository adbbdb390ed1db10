"""Delta tables on a cluster: each run must do what it does on one machine."""

import json
import shutil
import uuid
from contextlib import contextmanager
from urllib.parse import unquote

import pyarrow as pa
import pytest
from deltalake import DeltaTable, convert_to_deltalake, write_deltalake

from support.cluster import Cluster, Fleet
from support.command import TIMEOUT_SECONDS, Outcome
from support.delta import CREATE, actions, rows, snapshot
from support.vectors import VECTORS, delete_rows
from support.waiting import until

FEED = {"delta.enableChangeDataFeed": "true"}
UPSERT = ("-o", "mode=upsert", "-o", "key=id")
MISSING = (*UPSERT, "-o", "delete_missing=true")
NOTHING = ("--sql", "SELECT * FROM input WHERE id < 0")


def append(cli, table, ids, v="old", **options):
    columns = {"id": list(ids), "p": [["a", "b/ %é"][n % 2] for n in ids], "v": [v] * len(ids)}
    write_deltalake(cli.folder / table, pa.table(columns), mode="append", **options)


def prepare(cli, **options):
    """The input `in` has the ids 10 to 39 in six files, and the table `t` 0 to 19 in two."""
    for start in range(10, 40, 5):
        append(cli, "in", range(start, start + 5), "new")
    append(cli, "t", range(10), **options)
    append(cli, "t", range(10, 20))


def version(cli, table):
    return DeltaTable(cli.folder / table).version()


def strays(cli, table):
    """The files that are neither log entries nor positions, and that no version names."""
    versions = range(version(cli, table) + 1)
    named = {f"_delta_log/{number:020}.json" for number in versions}
    for kind in ("add", "cdc"):
        named |= {unquote(it["path"]) for n in versions for it in actions(cli, table, n, kind)}
    others = (name for name in cli.files(table) if name not in named)
    return [name for name in others if not (name.startswith("_arrowmill") and ".json" in name)]


def counts(cli, report):
    report = cli.json(report)
    return report["sources"], report["sinks"], len(report["warnings"])


def as_locally(cli, cluster, *args, source="in", commits=1):
    """Loads `t` on the cluster and a copy of it here, and compares all that they leave."""
    before = -1
    if (cli.folder / "t").exists():
        before = version(cli, "t")
        shutil.copytree(cli.folder / "t", cli.folder / "local")
    cli.run("copy", source, "local", *CREATE, *args, "--report", "local.json")
    cluster.copy(source, "t", *CREATE, *args, "--report", "t.json")
    assert rows(cli, "t") == rows(cli, "local")
    assert cli.delta("t").schema == cli.delta("local").schema
    assert counts(cli, "t.json") == counts(cli, "local.json")
    assert version(cli, "t") == version(cli, "local") == before + commits
    assert strays(cli, "t") == []


def reads_as_locally(cli, cluster, *args):
    cli.run("copy", "in", "local.jsonl", *args, "--report", "local.json")
    cluster.copy("in", "out.jsonl", *args, "--report", "out.json")
    assert cli.read("out.jsonl") == cli.read("local.jsonl")
    assert counts(cli, "out.json") == counts(cli, "local.json")
    return cli.json_lines("out.jsonl")


def test_executors_read_an_old_version_and_leave_out_deleted_rows(cli, cluster):
    for start in range(0, 12, 4):
        append(cli, "in", range(start, start + 4), configuration=VECTORS)
    delete_rows(cli, "in", 0, {1}, "u")
    delete_rows(cli, "in", 2, {0, 3}, "i")
    ids = [row["id"] for row in reads_as_locally(cli, cluster)]
    assert ids == [0, 2, 3, 4, 5, 6, 7, 9, 10]
    assert len(reads_as_locally(cli, cluster, "-i", "version=1")) == 8


def test_executors_read_mapped_columns_and_open_no_pruned_file(cli, cluster):
    by_name = {"delta.columnMapping.mode": "name"}
    append(cli, "in", range(6), partition_by=["p"], configuration=by_name)
    added = actions(cli, "in", 0, "add")
    (gone,) = (add["path"] for add in added if "a" not in add["partitionValues"].values())
    (cli.folder / "in" / unquote(gone)).unlink()
    found = reads_as_locally(cli, cluster, "--sql", "SELECT id, p FROM input WHERE p = 'a'")
    assert found == [{"id": n, "p": "a"} for n in (0, 2, 4)]
    assert reads_as_locally(cli, cluster, *NOTHING) == []
    cluster.copy("in", "all.jsonl", code=1, says=["Version 0", "vacuum"])
    cli.write(f"in/{unquote(gone)}", "damaged")
    failed = cluster.copy("in", "all.jsonl", code=1, says=[f" in/{unquote(gone)}"])
    failed.says(cli.run("copy", "in", "all.jsonl", code=1).stderr.removeprefix("error:"))


def test_a_large_file_is_shared_among_tasks(cli, cluster):
    given = pa.table({"id": range(60_000), "v": [f"{n:0128}" for n in range(60_000)]})
    cli.write_parquet("in/big.parquet", given, row_group_size=5000, compression="none")
    convert_to_deltalake(cli.folder / "in")
    as_locally(cli, cluster)
    assert len(actions(cli, "t", 0, "add")) > 1
    assert cli.load("t")["id"].to_pylist() == list(range(60_000))


@pytest.mark.parametrize("options", [(), ("-o", "partition_by=p"), UPSERT])
def test_a_new_table(cli, cluster, options):
    prepare(cli)
    shutil.rmtree(cli.folder / "t")
    as_locally(cli, cluster, *options)
    added = actions(cli, "t", 0, "add")
    assert sum(json.loads(add["stats"])["numRecords"] for add in added) == 30
    assert not (cli.folder / "t/_arrowmill").exists()


def test_an_append_adds_columns_and_keeps_the_order_of_its_rows(cli, cluster):
    prepare(cli)
    as_locally(cli, cluster, "-o", "new_columns=add", "--sql", "SELECT *, id * 2 AS w FROM input")
    assert len(actions(cli, "t", 2, "add")) == 6
    assert cli.load("t") == cli.load("local")


@pytest.mark.parametrize(
    "options",
    [
        ("-o", "mode=replace"),
        ("-o", "replace_partitions=true", "--sql", "SELECT * FROM input WHERE p = 'a'"),
        ("-o", "replace_where=id >= 5"),
        UPSERT,
        (*UPSERT, "--sql", "SELECT id % 13 AS id, id::VARCHAR AS v FROM input"),
        (*UPSERT, "-o", "delete_flag=gone", "--sql", "SELECT *, id % 3 = 0 AS gone FROM input"),
        MISSING,
    ],
)
def test_a_change_and_its_feed(cli, cluster, options):
    def feed(table):
        changes = pa.table(DeltaTable(cli.folder / table).load_cdf(2, 2).read_all()).to_pylist()
        return sorted((row["id"], row["v"], row["_change_type"]) for row in changes)

    prepare(cli, partition_by=["p"], configuration=FEED)
    as_locally(cli, cluster, *options)
    assert feed("t") == feed("local") != []


@pytest.mark.parametrize(
    ("exists", "options", "commits"),
    [(False, (), 1), (True, (), 0), (True, ("-o", "mode=replace"), 1), (True, UPSERT, 0)],
)
def test_no_rows(cli, cluster, exists, options, commits):
    prepare(cli)
    if not exists:
        shutil.rmtree(cli.folder / "t")
    as_locally(cli, cluster, *options, *NOTHING, commits=commits)


@pytest.mark.parametrize("options", [(), UPSERT])
def test_a_broken_constraint_fails_without_a_trace_or_is_rejected(cli, cluster, options):
    prepare(cli, partition_by=["p"])
    DeltaTable(cli.folder / "t").alter.add_constraint({"small": "id < 38"})
    before = snapshot(cli, "t")
    cluster.copy("in", "t", *options, code=1, says=["CHECK constraint small", '"38"'])
    assert snapshot(cli, "t") == before
    as_locally(cli, cluster, *options, "--rejects", "bad.jsonl")
    assert [json.loads(row["raw"])["id"] for row in cli.json_lines("bad.jsonl")] == [38, 39]


def test_a_failed_first_load_leaves_no_folder(cli, cluster):
    prepare(cli)
    blank = ("--sql", "SELECT id, CASE WHEN id = 39 THEN '' ELSE p END AS p FROM input")
    cluster.copy("in", "new", *CREATE, "-o", "partition_by=p", *blank, code=1, says=["empty"])
    assert not (cli.folder / "new").exists()


def test_delete_missing_is_refused_where_the_input_is_not_whole(cli, cluster):
    prepare(cli)
    before = snapshot(cli, "t")
    cluster.copy("in", "t", *MISSING, *NOTHING, code=1, says=["the input has no rows"])
    cluster.copy("in", "t", *MISSING, "--limit", "3", code=2, says=["--limit"])
    rejects = ("--rejects", "bad.jsonl")
    cli.write("csv/a.csv", "id,v\n1,a\n")
    cli.write("csv/b.csv", "id,v\n2,b\n3,c\n4,d,extra\n5,e\n")
    cluster.copy("csv/", "t", *MISSING, *rejects, code=1, says=["rejected rows, 1 in all"])
    no_key = ("--sql", "SELECT NULLIF(id, 12) AS id FROM input")
    cluster.copy("in", "t", *MISSING, *rejects, *no_key, code=1, says=["rejected rows, 1 in all"])
    assert len(cli.json_lines("bad.jsonl")) == 1
    assert snapshot(cli, "t") == before


def test_positions_are_committed_with_the_rows(cli, cluster):
    load = ("inbox/*.csv", "t", *CREATE, "-i", "incremental=true")
    for number in range(2):
        cli.write(f"inbox/{number}.csv", f"id\n{number}\n")
        cluster.copy(*load)
    cluster.copy(*load)
    assert rows(cli, "t") == [{"id": 0}, {"id": 1}]
    assert (version(cli, "t"), strays(cli, "t")) == (1, [])


@contextmanager
def written(cli, cluster, outcomes, env=None, **sink):
    """A load whose executors are done, while a second sink's full pipe holds back its commit."""
    job = {
        "sources": {"input": {"from": "in"}},
        "transforms": {"long": {"sql": "SELECT repeat('x', 200000 + id) AS x FROM input"}},
        "sinks": {
            "table": {"input": "input", "to": "t", **sink},
            "pipe": {"input": "long", "to": "-", "format": "csv"},
        },
    }
    with cluster.spawn(cli.write("job.yaml", json.dumps(job)), env=env) as process:
        assert process.stdout.read(1000), process.stderr.read()
        yield process
        stdout, stderr = process.communicate(timeout=TIMEOUT_SECONDS)
        outcomes.append(Outcome(process.returncode, stdout, stderr.decode()))


@pytest.mark.parametrize(
    ("theirs", "sink", "says"),
    [
        ([100], {}, None),
        ([100], {"delete_missing": True}, "added rows"),
        ([35], {}, "may have keys of this upsert"),
        ("id = 3", {}, "may have keys of this upsert"),
        ("id < 10", {}, None),
        ("id >= 10", {}, "removed or rewrote a file"),
    ],
)
def test_an_upsert_follows_another_writer_only_where_that_is_safe(cli, cluster, theirs, sink, says):
    prepare(cli)
    outcomes: list[Outcome] = []
    with written(cli, cluster, outcomes, mode="upsert", key=["id"], **sink):
        if theirs == "id = 3":
            DeltaTable(cli.folder / "t").update({"id": "30"}, predicate=theirs)
        elif isinstance(theirs, str):
            DeltaTable(cli.folder / "t").delete(theirs)
        else:
            append(cli, "t", theirs)
        before = rows(cli, "t")
    if says:
        assert outcomes[0].code == 1
        outcomes[0].says(says, "Run it again")
        assert (version(cli, "t"), rows(cli, "t")) == (2, before)
    else:
        merged = {row["id"]: row for row in before + rows(cli, "in")}
        assert (version(cli, "t"), rows(cli, "t")) == (3, [merged[n] for n in sorted(merged)])
    assert strays(cli, "t") == []


def test_a_replace_is_worked_out_anew_after_a_compaction(cli, cluster):
    prepare(cli)
    with written(cli, cluster, [], replace_where="id >= 5"):
        DeltaTable(cli.folder / "t").optimize.compact()
    assert [(row["id"], row["v"]) for row in rows(cli, "t")] == [
        (n, "old" if n < 5 else "new") for n in [*range(5), *range(10, 40)]
    ]
    assert (version(cli, "t"), strays(cli, "t")) == (3, [])


def test_a_commit_removes_the_files_of_a_writer_without_a_receipt_and_no_others(cli, cluster):
    prepare(cli, partition_by=["p"])
    lost, neighbour = (f"p=a/part-00000-{uuid.uuid4()}-arrowmill.parquet" for _ in range(2))
    with written(cli, cluster, []):
        (roster,) = (cli.folder / "t/_arrowmill/loads").iterdir()
        (roster / lost.removeprefix("p=a/part-00000-")[:36]).touch()
        for name in (lost, neighbour):
            cli.write(f"t/{name}", "half")
    assert (len(rows(cli, "t")), strays(cli, "t")) == (50, [neighbour])


def test_a_killed_executor_doubles_no_row_and_leaves_no_file(cli, cluster):
    for start in range(0, 400_000, 50_000):
        append(cli, "in", range(start, start + 50_000))
    job = {
        "sources": {"input": {"from": "in"}},
        "sinks": {"table": {"to": "t", "format": "delta", "partition_by": ["p"]}},
    }

    def writers():
        return {path.name[11:] for path in (cli.folder / "t").glob("p=a/*.parquet")}

    with cluster.spawn(cli.write("job.yaml", json.dumps(job))) as process:
        until(lambda: len(writers()) > 2)
        cluster.kill_one()
        _, stderr = process.communicate(timeout=TIMEOUT_SECONDS)
    assert process.returncode == 0, stderr
    assert sorted(cli.delta("t")["id"].to_pylist()) == list(range(400_000))
    assert (version(cli, "t"), strays(cli, "t")) == (0, [])


def test_tables_in_a_bucket(cli, s3, cluster_binary, tmp_path):
    prepare(cli, partition_by=["p"])
    for name, content in snapshot(cli, "in").items():
        s3.put(f"my lake/in/{name}", content)
    source, table = s3.url("my lake/in"), s3.url("my lake/t")
    with Fleet(cluster_binary, tmp_path / "fleet", s3.env) as fleet:
        cluster = Cluster(cli, fleet)
        cluster.copy("t", table, *CREATE, "-o", "partition_by=p", env=s3.env)
        before = s3.keys()
        blank = ("--sql", "SELECT id, CASE WHEN id = 39 THEN '' ELSE p END AS p FROM input")
        cluster.copy(source, table, *blank, env=s3.env, code=1, says=["empty"])
        assert s3.keys() == before
        cluster.copy(source, table, *UPSERT, env=s3.env)
    cli.run("copy", "in", "t", *UPSERT)
    copy = s3.download("my lake/t/")
    assert rows(cli, copy) == rows(cli, "t")
    assert (version(cli, copy), strays(cli, copy)) == (1, [])
