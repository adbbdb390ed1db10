"""`arrowmill vacuum`."""

import json
import os
import time
import uuid
from urllib.parse import unquote

import pyarrow as pa
from deltalake import DeltaTable, write_deltalake

from support.delta import CREATE, actions, commit, rows, set_metadata, snapshot
from support.vectors import VECTORS, delete_rows

DAY = 86_400
NOW = ("--retain", "0s", "--force")
PLAIN = {"minReaderVersion": 1, "minWriterVersion": 2}


def vacuum(cli, *args):
    """What the command says it deleted, which must be what is gone."""
    before = cli.files("t")
    deleted = json.loads(cli.run("vacuum", "t", "--json", *args).text)["files"]
    assert sorted(cli.files("t") + deleted) == before
    return deleted


def age(cli, days, names):
    for name in names:
        os.utime(cli.folder / "t" / name, (time.time() - days * DAY,) * 2)


def added(cli, version):
    return sorted(unquote(add["path"]) for add in actions(cli, "t", version, "add"))


def remove(cli, path, days_ago):
    at = int((time.time() - days_ago * DAY) * 1000)
    commit(cli, "t", {"remove": {"path": path, "dataChange": True, "deletionTimestamp": at}})


def test_a_removed_file_is_as_old_as_its_removal_and_an_orphan_as_its_writing(cli):
    for number in range(3):
        write_deltalake(cli.folder / "t", pa.table({"id": [number]}), mode="append")
    (long_gone,), (just_gone,) = added(cli, 0), added(cli, 1)
    remove(cli, long_gone, 8)
    remove(cli, just_gone, 6)
    DeltaTable(cli.folder / "t").create_checkpoint()
    staged = [f"_delta_log/.{uuid.uuid4()}.tmp" for _ in range(2)]
    for name in ("old.parquet", staged[0]):
        cli.write(f"t/{name}", "half")
    age(cli, 30, cli.files("t"))
    for name in ("new.parquet", staged[1]):
        cli.write(f"t/{name}", "half")

    before, expired = snapshot(cli, "t"), [staged[0], "old.parquet", long_gone]
    listed = cli.run("vacuum", "t", "--dry-run", says=["Would delete 3 files", "7d"])
    assert (listed.text.splitlines(), snapshot(cli, "t")) == (expired, before)
    assert vacuum(cli) == expired
    assert len(rows(cli, "t", 3)) == 2
    cli.run("vacuum", "t", "--retain", "5d", code=2, says=["shorter", "7d", "--force"])
    assert vacuum(cli, "--retain", "5d", "--force") == [just_gone]
    assert vacuum(cli, *NOW) == [staged[1], "new.parquet"]
    assert rows(cli, "t") == [{"id": 2}]


def test_the_roster_of_a_killed_cluster_client_expires(cli):
    write_deltalake(cli.folder / "t", pa.table({"id": [1]}))
    old, new = (f"_arrowmill/loads/{uuid.uuid4()}/open" for _ in range(2))
    for name in (old, new):
        cli.write(f"t/{name}", "\n")
    age(cli, 30, [old])
    assert vacuum(cli) == [old]


def test_the_tables_own_retention_counts(cli):
    write_deltalake(cli.folder / "t", pa.table({"id": [1]}))
    cli.write("t/orphan.parquet", "half")
    age(cli, 10, ["orphan.parquet"])
    key = "delta.deletedFileRetentionDuration"
    set_metadata(cli, "t", PLAIN, {key: "30 days"})
    assert vacuum(cli) == []
    cli.run("vacuum", "t", "--retain", "8d", code=2, says=["30d"])
    set_metadata(cli, "t", PLAIN, {key: "a while"})
    cli.run("vacuum", "t", code=1, says=[key, "a while"])
    set_metadata(cli, "t", PLAIN, {key: "interval 2 hours"})
    assert vacuum(cli, "--retain", "11d") == []
    assert vacuum(cli) == ["orphan.parquet"]


def test_a_longer_retention_holds_for_removals_that_a_checkpoint_forgot(cli):
    write_deltalake(cli.folder / "t", pa.table({"id": [1]}))
    age(cli, 30, added(cli, 0))
    remove(cli, added(cli, 0)[0], 8)
    DeltaTable(cli.folder / "t").create_checkpoint()
    assert vacuum(cli, "--retain", "9d") == []
    assert vacuum(cli) == added(cli, 0)


def test_only_the_tables_own_dead_files_go(cli):
    given = pa.table({"id": [1, 2, 3, 4], "_p q": ["a/b", "50% +#?é", "%41", None]})
    write_deltalake(cli.folder / "t", given, partition_by=["_p q"])
    write_deltalake(cli.folder / "t", given, mode="overwrite")
    cli.run("copy", cli.write_parquet("a.parquet", given), "t")
    write_deltalake(cli.folder / "t/inner", given)
    (cli.folder / "t/begun/_delta_log").mkdir(parents=True)
    kept = ["_arrowmill/a", ".git/a", "_notes/a", "_x=1/a", "inner/a", "begun/a", "_delta_log/a"]
    for name in [f"{stem}.parquet" for stem in kept] + ["README.md", "_delta_log/.theirs.tmp"]:
        cli.write(f"t/{name}", "mine")
    before = rows(cli, "t")
    assert vacuum(cli, *NOW) == added(cli, 0)
    assert rows(cli, "t") == before
    cli.run("copy", "t", "-", "-i", "version=0", code=1, says=["vacuum"])


def test_a_live_file_stays_however_the_log_spells_it(cli):
    write_deltalake(cli.folder / "t", pa.table({"id": [1]}))
    (add,) = actions(cli, "t", 0, "add")
    content = (cli.folder / "t" / add["path"]).read_bytes()
    (cli.folder / "link").symlink_to("t")
    (cli.folder / "t/alias").symlink_to("real")
    (cli.folder / "t/g.parquet").symlink_to("f.parquet")
    spellings = {
        "a b.parquet": "%61%20b.parquet",
        "b.parquet": "./b.parquet",
        "c.parquet": (cli.folder / "t/c.parquet").as_uri(),
        "d.parquet": (cli.folder / "link/d.parquet").as_uri(),
        "real/e.parquet": "alias/e.parquet",
        "f.parquet": "g.parquet",
    }
    for name in spellings:
        cli.write(f"t/{name}", content)
    remove(cli, "a%20b.parquet", 30)
    commit(cli, "t", *({"add": add | {"path": path}} for path in spellings.values()))
    assert vacuum(cli, *NOW) == []
    assert cli.load("t").num_rows == 7


def test_a_deletion_vector_stays_as_long_as_its_file(cli):
    write_deltalake(cli.folder / "t", pa.table({"id": [1, 2]}), configuration=VECTORS)
    delete_rows(cli, "t", 0, {0}, "u")
    assert vacuum(cli, *NOW) == []
    cli.run("copy", cli.write("a.csv", "id\n3\n"), "t", "-o", "mode=replace")
    age(cli, 30, [name for name in cli.files("t") if not name.startswith("_")])
    assert vacuum(cli) == []
    assert len(vacuum(cli, *NOW)) == 2


def test_an_unknown_feature_is_refused_untouched(cli):
    cli.run("copy", cli.write("a.csv", "id\n1\n"), "t", *CREATE)
    cli.write("t/orphan.parquet", "half")
    set_metadata(cli, "t", {"minReaderVersion": 1, "minWriterVersion": 7, "writerFeatures": ["x"]})
    before = snapshot(cli, "t")
    cli.run("vacuum", "t", *NOW, code=1, says=["cannot vacuum", "the feature x"])
    assert snapshot(cli, "t") == before
