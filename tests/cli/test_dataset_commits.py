"""A folder's manifest: commits that were cut off, runs at once, and positions."""

import json
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pytest

from support.waiting import until

BY_P = ("-o", "partition_by=p")
MANIFEST = "set/_arrowmill/00000000000000000007.json"
FORMAT_1 = {
    "format": 1,
    "id": "abc",
    "files": ["p=1/part-1.parquet", "p=2/part-2.parquet"],
    "replaces": "all",
    "types": [["p", "text"]],
    "newest": "p=2/part-2.parquet",
    "positions": {},
}


def ids(cli, source="set"):
    return sorted(cli.load(source)["id"].to_pylist())


def cut_off(cli, moved):
    """A replace that was killed after its commit and after `moved` of its files were in place."""
    cli.write_parquet("set/p=0/part-0.parquet", pa.table({"id": [0]}))
    cli.write(MANIFEST, json.dumps(FORMAT_1))
    for index in range(2):
        name = f"p={index + 1}/part-{index + 1}.parquet"
        name = name if index < moved else f"_arrowmill/staged-abc/{index}.tmp"
        cli.write_parquet(f"set/{name}", pa.table({"id": [index + 1]}))


@pytest.mark.parametrize("moved", [0, 1, 2])
@pytest.mark.parametrize("source", ["set", "set/*/*.parquet", "."])
def test_a_reader_finishes_a_commit_that_was_cut_off(cli, moved, source):
    cut_off(cli, moved)
    assert ids(cli, source) == [1, 2]
    assert cli.load("set")["p"].to_pylist() == ["1", "2"]


def test_several_writers_finish_it_together_before_they_append(cli):
    cut_off(cli, 1)
    with ThreadPoolExecutor(6) as pool:
        rows = [f"id,p\n{n},1\n{n + 10},2\n" for n in range(3, 9)]
        list(pool.map(lambda text: cli.run("copy", "-", "set", *BY_P, stdin=text), rows))
    assert sorted(cli.parquet("set")["id"].to_pylist()) == [*range(1, 9), *range(13, 19)]
    [marker] = cli.files("set/_arrowmill")
    assert marker.startswith("00000000000000000013.")


def test_a_committed_file_that_is_gone_is_an_error_and_the_old_rows_stay(cli):
    cut_off(cli, 1)
    (cli.folder / "set/_arrowmill/staged-abc/1.tmp").unlink()
    cli.run("copy", "set", "-", code=1, says=["part-2.parquet", "deleted since"])
    assert "p=0/part-0.parquet" in cli.files("set")


@pytest.mark.parametrize(
    ("content", "says"),
    [
        ("{", "damaged"),
        ('{"format": 2}', "has format 2"),
        (json.dumps({**FORMAT_1, "files": ["../out.parquet"]}), "leads out"),
    ],
)
def test_a_manifest_that_cannot_be_followed_stops_the_run(cli, content, says):
    cut_off(cli, 0)
    cli.write(MANIFEST, content)
    before = cli.files()
    cli.run("copy", "-", "set", *BY_P, stdin="id,p\n1,1\n", code=1, says=says)
    assert cli.files() == before


def test_of_replaces_at_once_exactly_one_is_left(cli):
    def replace(n):
        rows = "id,p\n" + "".join(f"{n},{p}\n" for p in range(n, n + 20))
        cli.run("copy", "-", "set", *BY_P, "-o", "mode=replace", stdin=rows)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(replace, range(6)))
    found = ids(cli)
    assert found == found[:1] * 20


def test_staged_files_go_once_their_run_is_dead_and_not_before(cli):
    options = ("-i", "format=lines", "-o", "format=csv", "-o", "file_size=100KiB")
    with cli.spawn("copy", "-", "set/", *options) as process:
        process.stdin.write(b"some text\n" * 500_000)
        process.stdin.flush()
        staged = until(lambda: list(cli.folder.glob("set/_arrowmill/*/*.tmp")), process)
        cli.run("copy", "-", "set/", stdin="id\n1\n")
        assert staged[0].exists()
    cli.run("copy", "-", "set/", stdin="id\n2\n")
    assert [path.suffix for path in (cli.folder / "set").iterdir()] == [".parquet"] * 2


def test_a_place_that_is_taken_fails_the_run_before_it_commits(cli):
    cli.write("set/p=b", "")
    cli.run("copy", "-", "set", *BY_P, stdin="id,p\n1,a\n2,b\n", code=1, says="cannot be written")
    assert cli.files() == ["set/p=b"]


def test_each_job_keeps_its_position_through_other_commits(cli):
    def load(name):
        cli.run("copy", f"{name}/*.csv", "set", *BY_P, "-i", "incremental=true", "--name", name)

    cli.write("a/1.csv", "id,p\n1,x\n")
    cli.write("b/1.csv", "id,p\n2,x\n")
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(load, "ababab"))
    assert ids(cli) == [1, 2]
    cli.run("copy", "-", "set", *BY_P, "-o", "mode=replace", stdin="id,p\n3,y\n")
    cli.write("a/2.csv", "id,p\n4,x\n")
    load("a")
    load("b")
    assert ids(cli) == [3, 4]
    assert len(cli.files("set/_arrowmill")) == 2


def test_a_bucket_takes_the_same_commits(bucket):
    def write(rows, *args):
        bucket.run("copy", "-", bucket.url("set"), *BY_P, *args, stdin="id,p\n" + rows)
        return sorted((row["id"], row["p"]) for row in bucket.load("set/"))

    bucket.put("set/_notes.txt", "mine")
    assert write("1,a/b\n2,50% é\n") == [(1, "a/b"), (2, "50% é")]
    assert write("3,a/b\n", "-o", "replace_partitions=true") == [(2, "50% é"), (3, "a/b")]
    assert write("4,12\n", "-o", "mode=replace", "-i", "types.p=text") == [(4, "12")]
    bucket.cli.write("in/1.csv", "id,p\n5,c\n")
    for _ in range(2):
        bucket.run("copy", "in", bucket.url("set/"), *BY_P, "-i", "incremental=true")
    assert sorted(bucket.cli.parquet(bucket.download("set/"))["id"].to_pylist()) == [4, 5]
    keys = bucket.keys()
    endings = [key.rpartition(".")[2] for key in keys]
    assert sorted(endings) == ["done", "json", "parquet", "parquet", "txt"]

    bucket.run("copy", "-", bucket.url("plain/"), stdin="id\n1\n")
    strict = ("-o", "new_columns=fail")
    bucket.run("copy", "-", bucket.url("plain/"), *strict, stdin="id\n2\nx\n", code=1)
    assert len(bucket.keys()) == len(keys) + 1


def test_a_reset_forgets_one_jobs_position_and_keeps_the_rows(cli):
    def load(job):
        cli.run("copy", "in", "set/", "-i", "incremental=true", "--name", job)
        return cli.parquet("set").num_rows

    cli.write("in/a.csv", "id\n1\n")
    assert [load("one"), load("two"), load("one")] == [1, 2, 2]
    cli.run("position", "set/", "--name", "one", "--reset")
    assert [load("two"), load("one"), load("one")] == [2, 3, 3]
    for job in ("one", "two"):
        cli.run("position", "set/", "--name", job, "--reset")
    assert not [name for name in cli.files("set") if name.endswith(".json")]


@pytest.mark.parametrize("seems_dead", [False, True])
def test_a_slow_run_takes_a_number_that_was_pruned(cli, gcs, mock_gcs, seems_dead):
    def append(number, **run):
        rows = f"id,p\n{number},a\n"
        gcs.run("copy", "-", gcs.url("set/"), *BY_P, stdin=rows, **run)

    def answer(request):
        # The mock's objects are years old, which has a live run's files swept away.
        reply = mock_gcs.answer(request)
        if not request.key and not seems_dead:
            reply.body = reply.body.replace(b"<LastModified>2024", b"<LastModified>2124")
        return reply

    def overtake(request):
        if request.method == "PUT" and request.key.endswith("01.json"):
            mock_gcs.intercept = answer
            append(2)
            append(3)
        return answer(request)

    mock_gcs.intercept = overtake
    if seems_dead:
        append(1, code=1, says="this run's files are gone")
    append(1)
    assert sorted(cli.parquet(gcs.download("set/"))["id"].to_pylist()) == [1, 2, 3]
    (left,) = gcs.beneath("set/_arrowmill/")
    assert left.startswith("set/_arrowmill/00000000000000000003.") and left.endswith(".done")
