"""A Delta load beside other writers, and one that is cut short."""

import shutil
import signal
from contextlib import contextmanager

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from support.command import TIMEOUT_SECONDS, Outcome
from support.delta import CREATE, race, rows, snapshot
from support.waiting import until

COUNT = 400_000


@contextmanager
def loading(cli, *options):
    """A load that has begun a data file, and waits for the rest of its input."""
    ours = "*-arrowmill.parquet"
    before = set((cli.folder / "t").glob(ours))
    with cli.spawn("copy", "-", "t", "-i", "format=csv", *CREATE, *options) as process:
        process.stdin.write(b"id\n" + b"1000000\n" * COUNT)
        process.stdin.flush()
        until(lambda: set((cli.folder / "t").glob(ours)) != before, process)
        yield process


def finish(process, rest=b""):
    stdout, stderr = process.communicate(rest, TIMEOUT_SECONDS)
    return Outcome(process.returncode, stdout, stderr.decode())


def write(cli, columns, **options):
    write_deltalake(cli.folder / "t", pa.table(columns), **options)


def test_an_append_follows_one_that_added_a_column(cli):
    write(cli, {"id": [1]})
    with loading(cli) as process:
        write(cli, {"id": [2], "v": ["b"]}, mode="append", schema_mode="merge")
        assert finish(process).code == 0
    assert cli.delta("t").shape == (COUNT + 2, 2)


def test_racing_first_loads_all_land(cli):
    race(cli, [f"id\n{n}\n" for n in range(8)], *CREATE)
    assert rows(cli, "t") == [{"id": n} for n in range(8)]
    assert len(cli.files("t/_delta_log")) == 8


@pytest.mark.parametrize(
    ("exists", "mode", "theirs", "says"),
    [
        (True, "replace", {"id": [2]}, "added rows"),
        (False, "replace", {"id": [2]}, "added rows"),
        (True, "append", {"id": ["text"]}, 'changed the column "id"'),
        (False, "append", {"id": ["text"]}, 'changed the column "id"'),
        (True, "append", {"other": [2]}, 'without the column "id"'),
    ],
)
def test_a_load_gives_way_to_a_commit_it_cannot_follow(cli, exists, mode, theirs, says):
    if exists:
        write(cli, {"id": [1]})
    with loading(cli, "-o", f"mode={mode}") as process:
        write(cli, theirs, mode="overwrite", schema_mode="overwrite")
        outcome = finish(process)
    assert outcome.code == 1
    outcome.says("another writer", says)
    assert cli.delta("t").to_pydict() == theirs
    assert not [name for name in cli.files("t") if "arrowmill" in name or name.endswith(".tmp")]


def test_a_constraint_added_meanwhile_is_not_passed_over(cli):
    write(cli, {"id": [1]})
    with loading(cli) as process:
        DeltaTable(cli.folder / "t").alter.add_constraint({"small": "id < 9"})
        finish(process).says("CHECK constraint small")
    assert rows(cli, "t") == [{"id": 1}]


def test_a_late_bad_row_leaves_the_table_as_it_was(cli):
    write(cli, {"id": [1]})
    before = snapshot(cli, "t")
    with loading(cli, "-o", "mode=replace") as process:
        finish(process, b"x\n").says(f"line {COUNT + 2}")
    assert snapshot(cli, "t") == before


def test_an_interrupted_first_load_leaves_no_folder(cli):
    with loading(cli) as process:
        process.send_signal(signal.SIGINT)
        assert process.wait(TIMEOUT_SECONDS) != 0
    assert not (cli.folder / "t").exists()


def test_a_killed_first_load_is_neither_read_nor_in_the_way(cli):
    with loading(cli) as process:
        process.kill()
    cli.run("copy", "t", "-", code=1, says=["no commit"])
    cli.run("copy", cli.write("a.csv", "id\n1\n"), "t", *CREATE)
    assert rows(cli, "t") == [{"id": 1}]


@pytest.mark.parametrize("scope", ["mode=replace", "replace_where=id >= 100"])
def test_a_replace_follows_a_compaction(cli, scope):
    for ids in ([1, 100], [2, 101]):
        write(cli, {"id": ids}, mode="append")
    with loading(cli, "-o", scope) as process:
        DeltaTable(cli.folder / "t").optimize.compact()
        assert finish(process).code == 0
    old = [n for n in cli.delta("t")["id"].to_pylist() if n < 1000]
    assert sorted(old) == ([] if scope == "mode=replace" else [1, 2])
    live = {uri.rsplit("/", 1)[1] for uri in DeltaTable(cli.folder / "t").file_uris()}
    assert {path.name for path in (cli.folder / "t").glob("*-arrowmill.parquet")} == live


@pytest.mark.parametrize(("theirs", "code"), [(2, 0), (200, 1)])
def test_only_new_rows_that_may_meet_the_condition_stop_a_replace(cli, theirs, code):
    write(cli, {"id": [1, 100]})
    with loading(cli, "-o", "replace_where=id >= 100") as process:
        write(cli, {"id": [theirs]}, mode="append")
        assert finish(process).code == code
    old = sorted(n for n in cli.delta("t")["id"].to_pylist() if n < 1000)
    assert old == ([1, 100, 200] if code else [1, 2])


def test_a_table_that_is_made_anew_meanwhile_is_noticed(cli):
    write(cli, {"id": [1]})
    with loading(cli) as process:
        shutil.rmtree(cli.folder / "t/_delta_log")
        write(cli, {"id": [2]})
        finish(process).says("put another table in its place")
    assert rows(cli, "t") == [{"id": 2}]
