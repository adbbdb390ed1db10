"""Folders and single files that a cluster's executors write, beside those of a local run."""

import json
import re
from contextlib import contextmanager

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from support.buckets import S3Bucket, moto
from support.cluster import Cluster, Fleet, end_of
from support.waiting import until

FILES, ROWS_A_FILE = 6, 500
IDS = list(range(FILES * ROWS_A_FILE))
HELD_ROWS = 8000
# The last row waits for a lock that the test holds.
HELD = f"""SELECT g AS id, repeat(md5(g::text), 16) AS pad FROM generate_series(1, {HELD_ROWS}) g
    WHERE g < {HELD_ROWS} OR pg_advisory_xact_lock_shared(g) IS NOT NULL"""


@pytest.fixture(autouse=True)
def orders(cli):
    for file in range(FILES):
        ids = IDS[file * ROWS_A_FILE : (file + 1) * ROWS_A_FILE]
        lines = [f"{id},{['a/b', 'ø', ''][id % 3]},{id / 4}\n" for id in ids]
        cli.write(f"orders/{file}.csv", "id,shop,total\n" + "".join(lines))


def both(cli, cluster, source, dest, *args, **run):
    """Copies into `local/dest` and `cluster/dest`."""
    cli.run("copy", source, f"local/{dest}", *args, **run)
    cluster.copy(source, f"cluster/{dest}", *args, **run)


def kinds(names):
    """File names without what is unique to a run or a part."""
    return {re.sub(r"part-[\dT]+-\w+-\d+|(?<=\.)[0-9a-f-]{32,}", "*", name) for name in names}


def rows(cli, folder):
    """Each partition's rows, in the order of their files' names."""
    found: dict[str, list[object]] = {}
    for name in cli.files(folder):
        if name.endswith(".parquet"):
            file = pq.ParquetFile(cli.folder / folder / name)
            found.setdefault(name.rpartition("/")[0], []).extend(file.read().to_pylist())
    return found


def assert_alike(cli):
    assert kinds(cli.files("cluster")) == kinds(cli.files("local"))
    assert rows(cli, "cluster") == rows(cli, "local")
    assert not list(cli.folder.rglob("staged-*"))


def staged(cli):
    return sorted(cli.folder.glob("out/_arrowmill/staged-*/writer-*"))


@contextmanager
def held(cli, cluster, database, to, **sink):
    """A client whose executor has staged a file, and goes on when the function is called."""
    source = {"from": database.url, "query": HELD, "timeout": "4m"}
    job = {"sources": {"input": source}, "sinks": {"output": {"to": to, **sink}}}
    with database.connect() as gate:
        gate.execute("SELECT pg_advisory_lock(%s)", [HELD_ROWS])
        with cluster.spawn(cli.write("job.yaml", json.dumps(job)), "--name", "held") as client:
            until(lambda: staged(cli) or client.poll() is not None)
            assert client.poll() is None, end_of(client)
            yield client, gate.close


def test_parts_sort_in_the_order_of_the_rows(cli, cluster):
    both(cli, cluster, "orders", "out/")
    assert len(cli.files("cluster/out")) > 2
    assert [row["id"] for row in rows(cli, "cluster/out")[""]] == IDS
    assert cli.parquet("cluster/out").schema == cli.parquet("local/out").schema
    assert not list(cli.folder.rglob("staged-*"))


@pytest.mark.parametrize("format", ["csv", "jsonl", "json"])
def test_a_folder_takes_any_format(cli, cluster, format):
    both(cli, cluster, "orders", "out/", "-o", f"format={format}", "-o", "compression=gzip")
    local, remote = (
        duckdb.sql(f"FROM '{cli.folder}/{it}/out/*.{format}.gz'").fetchall()
        for it in ("local", "cluster")
    )
    assert remote == local
    assert len(remote) == len(IDS)


def test_partitions_are_appended_to_and_replaced(cli, cluster):
    some = ("--sql", "SELECT * FROM input WHERE shop = 'ø' AND id % 2 = 0")
    for args, count in [
        (("-o", "file_size=2KiB"), 3000),
        (some, 3500),
        ((*some, "-o", "replace_partitions=true"), 2500),
        ((*some, "-o", "mode=replace"), 500),
    ]:
        both(cli, cluster, "orders", "out", "-o", "partition_by=shop", *args)
        assert_alike(cli)
        assert cli.parquet("cluster/out").num_rows == count


def test_rows_take_the_shape_of_the_folder_or_are_rejected(cli, cluster):
    old = pa.table({"note": [["x"]], "ID": pa.array([1], pa.int8()), "shop": ["a"]})
    for it in ("local", "cluster"):
        cli.write_parquet(f"{it}/out/part-0.parquet", old)
    args = ("-o", "new_columns=add", "--sql", "SELECT * FROM input WHERE id % 100 = 0")
    cli.run("copy", "orders", "local/out/", *args, "--rejects", "local.jsonl")
    cluster.copy("orders", "cluster/out/", *args, "--rejects", "cluster.jsonl")
    assert rows(cli, "cluster") == rows(cli, "local")
    assert [row["ID"] for row in rows(cli, "cluster/out")[""]] == [1, 0, 100]
    assert cli.json_lines("cluster.jsonl") == cli.json_lines("local.jsonl") != []


@pytest.mark.parametrize(
    ("dest", "args"),
    [
        ("out/", ()),
        ("out/", ("-o", "mode=replace")),
        ("out/", ("-o", "partition_by=shop")),
        ("out/x.parquet", ()),
    ],
)
def test_no_rows_leave_what_they_leave_locally(cli, cluster, dest, args):
    both(cli, cluster, "orders", dest, *args, "--sql", "SELECT * FROM input WHERE id < 0")
    assert_alike(cli)
    assert len(cli.files("cluster")) == len(cli.files("local"))
    assert (cli.folder / "cluster").exists() == (cli.folder / "local").exists()


def test_local_and_cluster_runs_share_their_positions(cli, cluster):
    source = {"from": "orders", "incremental": True}
    job = {"name": "inbox", "sources": {"input": source}, "sinks": {"output": {"to": "out/"}}}
    cli.write("job.yaml", json.dumps(job))
    cluster.run("job.yaml")
    [manifest] = [it for it in cli.files("out") if it.endswith(".json")]
    manifest = cli.json(f"out/{manifest}")
    assert manifest["format"] == 1
    assert set(manifest) == {"format", "id", "files", "replaces", "types", "newest", "positions"}
    cli.write("orders/7.csv", "id,shop,total\n-1,a,0.5\n")
    cli.run("run", "job.yaml")
    before = cli.files("out")
    cluster.run("job.yaml")
    assert cli.files("out") == before
    assert [row["id"] for row in rows(cli, "out")[""]] == [*IDS, -1]


@pytest.mark.parametrize("name", ["x.parquet", "x.tsv", "x.json", "x.jsonl.gz", "x.arrows"])
def test_one_file_is_that_of_a_local_run(cli, cluster, name):
    both(cli, cluster, "orders", f"deep/{name}")
    files = [cli.folder / it / "deep" / name for it in ("local", "cluster")]
    read = {
        "x.parquet": pq.read_table,
        "x.arrows": lambda path: pa.ipc.open_stream(path).read_all(),
        "x.jsonl.gz": lambda path: pa.input_stream(path).read(),
    }.get(name, lambda path: path.read_bytes())
    assert read(files[0]) == read(files[1])
    assert files[0].stat().st_mode == files[1].stat().st_mode
    assert list(files[1].parent.iterdir()) == [files[1]]


def test_a_replaced_file_keeps_its_link_and_is_private_throughout(cli, cluster, database):
    target = cli.folder / cli.write("out/x.parquet", "old")
    target.chmod(0o600)
    (cli.folder / "link.parquet").symlink_to(target)
    with held(cli, cluster, database, "link.parquet") as (client, go_on):
        until(lambda: staged(cli)[0].stat().st_mode & 0o777 == 0o600)
        assert target.read_text() == "old"
        go_on()
        end_of(client)
    assert (cli.folder / "link.parquet").is_symlink()
    assert (target.stat().st_mode & 0o777, cli.files("out")) == (0o600, ["x.parquet"])
    assert cli.parquet("link.parquet").num_rows == HELD_ROWS


def test_an_append_to_one_file_and_a_device_are_written_by_the_client(cli, cluster):
    for it in ("local", "cluster"):
        cli.write(f"{it}/x.csv", "total,id,shop\r\n1.5,-1,z")
    both(cli, cluster, "orders", "x.csv", "-o", "mode=append")
    assert cli.read("cluster/x.csv") == cli.read("local/x.csv")
    shown = cluster.copy("orders", "/dev/stdout", "-o", "format=csv").text
    assert shown == cli.run("copy", "orders", "-").text


@pytest.mark.parametrize("dest", ["out/deep/", "out/deep/x.parquet"])
def test_a_failure_leaves_no_trace(cli, cluster, dest):
    cli.write("orders/9.csv", "id,shop,total\n1,a,2\n1,a,2,extra\n")
    cluster.copy("orders", dest, code=1, says="orders/9.csv, line 3")
    assert not (cli.folder / "out").exists()


@pytest.mark.parametrize("dest", ["out/", "out/x.parquet"])
def test_a_killed_writer_leaves_no_stray_and_a_sweep_spares_the_load(cli, cluster, database, dest):
    with held(cli, cluster, database, dest) as (client, go_on):
        [first] = staged(cli)
        cli.run("copy", "orders", "out/", "-o", "format=csv")
        assert first.exists()
        for _ in list(cluster.fleet.executors):
            cluster.kill_one()
        until(lambda: len(staged(cli)) == 2)
        go_on()
        end_of(client)
    assert sorted(it.rpartition(".")[2] for it in cli.files("out")) == ["csv", "parquet"]
    assert [row["id"] for row in rows(cli, "out")[""]] == list(range(1, HELD_ROWS + 1))


def test_the_next_run_removes_what_a_killed_client_has_left(cli, cluster, database):
    with held(cli, cluster, database, "out/x.parquet") as (client, _):
        client.kill()
        client.wait()
        assert any(it.endswith("/open") for it in cli.files("out"))
        cluster.copy("orders", "out/x.parquet")
        assert cli.files("out") == ["x.parquet"]


def test_a_file_that_has_vanished_is_not_committed(cli, cluster, database):
    with held(cli, cluster, database, "out/") as (client, go_on):
        staged(cli)[0].unlink()
        go_on()
        end_of(client, 1).says("a file that an executor wrote is not there")
    assert not (cli.folder / "out").exists()


@pytest.mark.parametrize("name", ["out/", "out/x.parquet"])
def test_a_folder_that_is_not_shared_is_refused(cli, cluster, name):
    # For each process, this is its own working folder.
    dest = f"/proc/self/cwd/{name}"
    cluster.copy("orders", dest, code=1, says=["executor does not see", "at the same path"])
    assert not (cli.folder / "out").exists()
    assert not (cluster.fleet.folder / "out").exists()


def test_buckets_hold_only_what_was_committed(cli, cluster_binary, tmp_path, bucket):
    with Fleet(cluster_binary, tmp_path / "fleet", bucket.env) as fleet:

        def copy(key, *args, **run):
            Cluster(cli, fleet).copy("orders", bucket.url(key), *args, env=bucket.env, **run)

        for mode in ("append", "replace"):
            args = ("-o", "partition_by=shop", "-o", f"mode={mode}")
            cli.run("copy", "orders", "local", *args)
            copy("lake/out", *args)
        folder = bucket.download("lake/out/")
        assert rows(cli, folder) == rows(cli, "local")
        assert kinds(cli.files(folder)) == kinds(cli.files("local"))

        bucket.put("one/x.csv", "old")
        copy("one/x.csv")
        assert bucket.get("one/x.csv") == cli.run("copy", "orders", "-").stdout
        copy("none.csv", "--sql", "SELECT id FROM input WHERE id < 0")
        copy("none.csv", "--sql", "SELECT id FROM input WHERE id = 7", "-o", "mode=append")
        assert bucket.get("none.csv") == b"id\n7\n"

        keys = bucket.keys()
        assert not [key for key in keys if "staged" in key]
        cli.write("orders/9.csv", "id,shop,total\n1,a,2\n1,a,2,extra\n")
        for key in ("failed/", "one/x.csv"):
            copy(key, code=1, says="line 3")
        assert bucket.keys() == keys


def test_executors_that_reach_another_store_are_refused(cli, cluster_binary, tmp_path, s3):
    with moto() as endpoint:
        other = S3Bucket(cli, "s3", endpoint)
        other.client.create_bucket(Bucket=s3.name)
        with Fleet(cluster_binary, tmp_path / "fleet", other.env) as fleet:
            run = {"env": s3.env, "code": 1, "says": "executor does not see"}
            Cluster(cli, fleet).copy("orders", s3.url("out/"), **run)
    assert s3.keys() == []
