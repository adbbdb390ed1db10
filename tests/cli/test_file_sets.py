"""Sets of files: lists, regular expressions, partition folders and added columns."""

import os
from datetime import date

import pyarrow as pa
import pyarrow.dataset as ds
import pytest

from support.command import flagged


def options(*pairs):
    return flagged("-i", *pairs)


def numbered(cli, *names):
    for number, name in enumerate(names, 1):
        cli.write(name, f"id\n{number}\n")


def columns(cli, source, *pairs, **run):
    """The columns of a run that may warn only if the test expects words of it."""
    strict = [] if "says" in run else ["--strict"]
    return cli.load(source, *options(*pairs), *strict, **run).to_pydict()


def refused(cli, source, *pairs, code, says):
    cli.run("copy", source, "out.parquet", *options(*pairs), code=code, says=says)
    assert "out.parquet" not in cli.files()


def test_a_list_is_read_in_name_order(cli):
    numbered(cli, "in/a.csv", "in/b.csv", "in/c,d.csv", "in/sub/e.csv", "in/sub/f.csv", "z.csv")
    assert columns(cli, "in", "files=sub/*.csv,b.csv") == {"id": [2, 4, 5]}
    assert columns(cli, ".", f"files={cli.folder}/z.csv") == {"id": [6]}
    job = "sources: {a: {from: ., files: ['c,d.csv', a.csv]}}\nsinks: {b: {to: ../out.parquet}}\n"
    cli.run("run", cli.write("in/job.yaml", job))
    assert cli.parquet("out.parquet").to_pydict() == {"id": [1, 3]}


@pytest.mark.parametrize("again", ["a.csv", "./a.csv", "link.csv", "[a].csv"])
def test_a_file_that_is_listed_twice_is_read_once_under_a_warning(cli, again):
    numbered(cli, "a.csv", "b.csv")
    (cli.folder / "link.csv").symlink_to("a.csv")
    assert columns(cli, ".", f"files=a.csv,b.csv,{again}", says="more than once") == {"id": [1, 2]}


@pytest.mark.parametrize(
    ("source", "option", "code", "says"),
    [
        ("in", "files=a.csv,order.csv", 1, ["in/order.csv", "no such file", "`orders.csv`"]),
        ("in", "files=a.csv,*.tsv", 1, ["in/*.tsv", "no file matches"]),
        ("on", "files=a.csv", 1, ["on", "no such file or folder"]),
        ("in", "files=", 2, ["`files` is empty"]),
        ("in/*", "files=a.csv", 2, ["needs a folder"]),
        ("in/a.csv", "files=a.csv", 2, ["needs a folder"]),
        ("in", "file_pattern=^z", 1, ["in:", "no file matches `^z`", "2 found", "looked in"]),
        ("in", "file_pattern=*.csv", 2, ["not a regular expression"]),
        ("-", "file_pattern=a", 2, ["needs a folder or a glob"]),
    ],
)
def test_a_selection_that_cannot_be_met_is_refused(cli, source, option, code, says):
    numbered(cli, "in/a.csv", "in/orders.csv")
    refused(cli, source, option, code=code, says=says)


def test_a_list_as_the_location_points_to_the_option(cli):
    job = "sources: {a: {from: [a.csv, b.csv]}}\nsinks: {b: {to: out.csv}}\n"
    cli.run("run", cli.write("job.yaml", job), code=2, says="`files`")


def test_a_regular_expression_picks_by_name_or_by_path(cli):
    numbered(cli, "o_9/o_1.csv", "o_9/o_x.csv", "o_9/old/o_22.csv")
    cli.write("o_9/logo.png", b"\x89PNG")
    assert columns(cli, "o_9", r"file_pattern=^o_\d+") == {"id": [1, 3]}
    assert columns(cli, "o_9", "file_pattern=^old/") == {"id": [3]}
    assert columns(cli, "o_9/*.csv", "file_pattern=x") == {"id": [2]}


@pytest.mark.parametrize("option", ["files=a.csv", r"file_pattern=\.csv$"])
def test_a_report_may_lie_beside_the_selected_files_but_not_on_them(cli, option):
    numbered(cli, "a.csv")
    cli.load(".", "-i", option, "--report", "report.json")
    cli.load(".", "-i", option, "--report", "report.json")
    cli.run("copy", ".", "-", "-i", option, "--report", "a.csv", code=2, says="the source")


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_partitions_that_pyarrow_wrote_come_back(cli, kind):
    table = pa.table(
        {
            "id": [1, 2, 3],
            "year": [2024, 2025, None],
            "code": ["007", "12", "9"],
            "city": ["São Paulo/SP", "a=b%", None],
            "day": [date(2025, 1, 31)] * 3,
        }
    )
    keys = ds.partitioning(table.schema.remove(0), flavor="hive")
    ds.write_dataset(table, cli.folder / "lake", format=kind, partitioning=keys)
    for location in ["lake", f"lake/**/*.{kind}", "lake/year=*/*", f"file://{cli.folder}/lake/"]:
        assert cli.load(location, "--strict").sort_by("id") == table, location
    assert cli.load("lake", "-i", "partitions=false").column_names == ["id"]


def test_folders_above_the_location_count_only_when_named(cli):
    numbered(cli, "env=prod/y=1/m=2/a.csv")
    assert columns(cli, "env=prod/y=1") == {"id": [1], "m": [2]}
    assert columns(cli, "env=prod/y=1/*/*.csv") == {"id": [1], "m": [2]}
    assert columns(cli, "env=prod/y=1/m=2/a.csv") == {"id": [1]}
    assert columns(cli, "env=prod", "files=y=1/m=2/a.csv") == {"id": [1], "y": [1], "m": [2]}
    assert columns(cli, ".", f"files={cli.folder}/env=prod/y=1/m=2/a.csv") == {"id": [1]}
    assert columns(cli, "env=prod/y=1/m=2/a.csv", "partitions=y") == {"id": [1], "y": [1]}
    refused(cli, "env=prod", "partitions=envs", code=2, says=["`envs=...`", "`env`"])


def test_a_partition_takes_a_declared_type(cli):
    numbered(cli, "in/m=01/a.csv", "in/m=12/a.csv")
    assert columns(cli, "in")["m"] == ["01", "12"]
    assert columns(cli, "in", "types.m=smallint")["m"] == [1, 12]
    assert columns(cli, "in/m=1*", "types=text") == {"id": ["2"], "m": ["12"]}
    refused(cli, "in", "types.m=date", code=1, says=["in/m=01/a.csv", '"m"', '"01"'])


def test_files_at_uneven_depths_get_null_under_a_warning(cli):
    numbered(cli, "in/a.csv", "in/y=1/b.csv", "in/y=2/extra/m=3/c.csv")
    expected = {"id": [1, 2, 3], "y": [None, 1, 2], "m": [None, None, 3]}
    assert columns(cli, "in", says=["in/a.csv", "is NULL", "`partitions`"]) == expected
    assert columns(cli, "in", "partitions=y,m") == expected


def test_a_key_that_a_path_gives_twice_must_be_settled(cli):
    numbered(cli, "in/k=1/k=2/a.csv")
    refused(cli, "in", code=1, says=["in/k=1/k=2/a.csv", "different values"])
    assert columns(cli, "in", "partitions=k")["k"] == [2]


def test_a_column_of_the_files_wins_over_a_folder_and_a_difference_is_reported(cli):
    cli.write("in/year=2024/a.csv", "id,Year\n1,2024\n")
    assert columns(cli, "in") == {"id": [1], "Year": [2024]}
    assert columns(cli, "in", "types.year=text") == {"id": [1], "Year": ["2024"]}
    cli.write("in/year=2025/a.csv", "id,Year\n2,2025\n3,1999\n")
    says = ["in/year=2025/a.csv", "line 3", "own value is kept"]
    assert columns(cli, "in", says=says)["Year"] == [2024, 2025, 1999]


def test_a_filter_on_partitions_leaves_other_files_unread(cli):
    for number, key in enumerate(["1", "2", "__HIVE_DEFAULT_PARTITION__"], 1):
        cli.write_parquet(f"in/k={key}/a.parquet", pa.table({"id": [number]}))
    for condition, ids, read in [
        ("k = 2", [2], 1),
        ("k IS NULL", [3], 1),
        ("k + 1 > 1 AND id < 2", [1], 2),
        ("k = 1 OR id = 3", [1, 3], 3),
        ("k = 7", [], 0),
    ]:
        sql = f"SELECT id FROM input WHERE {condition}"
        assert cli.load("in", "--sql", sql, "--report", "r.json")["id"].to_pylist() == ids
        assert cli.json("r.json")["sources"]["input"]["rows"] == read, condition


def test_rows_say_where_they_come_from(cli):
    cli.write("in/a.csv", "id\n1\nx\n3\n")
    cli.write("in/sub/b.csv", "id\n4\n")
    pairs = options("add_columns=_line,_file,_path", "types.id=bigint", "constants.shop=007")
    assert cli.load("in", *pairs, "--rejects", "bad.jsonl").to_pydict() == {
        "id": [1, 3, 4],
        "shop": ["007"] * 3,
        "_line": [2, 4, 2],
        "_file": ["a.csv", "a.csv", "b.csv"],
        "_path": ["in/a.csv", "in/a.csv", "in/sub/b.csv"],
    }


def test_an_added_column_can_be_selected_alone(cli):
    cli.write_parquet("a.parquet", pa.table({"id": [1, 2]}))
    pairs = options("add_columns=_file", "constants.on=2025-01-31", "constants.n=7")
    table = cli.load("a.parquet", *pairs, "--sql", 'SELECT "on", _file FROM input')
    assert table.to_pydict() == {"on": [date(2025, 1, 31)] * 2, "_file": ["a.parquet"] * 2}


@pytest.mark.parametrize(
    ("option", "says"),
    [
        ("add_columns=_file", ['"_FILE"', "the files have"]),
        ("constants.id=1", ['"id"', "the files have"]),
        ("constants.k=1", ['"k"', "already"]),
        ("add_columns=_line,_line", ['"_line"', "already"]),
        ("add_columns=_sheet", ["does not apply to csv"]),
        ("add_columns=file", ["`_file`"]),
    ],
)
def test_an_added_column_that_cannot_be_had_is_refused(cli, option, says):
    cli.write("in/k=1/a.csv", "id,_FILE\n1,x\n")
    refused(cli, "in", option, code=2, says=says)


def test_a_key_that_comes_late_clashes_too(cli):
    usual = '{"id":1}\n' * 300_000
    source = cli.write("a.jsonl", usual + '{"shop":2}\n' + usual)
    refused(cli, source, "constants.shop=1", code=2, says="the files have")


def test_a_name_that_is_not_utf8_is_reported(cli):
    cli.write("in/" + os.fsdecode(b"caf\xe9.csv"), "id\n1\n")
    assert columns(cli, "in", "add_columns=_file", says="not UTF-8")["_file"] == ["caf\ufffd.csv"]


def test_the_table_for_people_is_not_offered_as_a_source(cli):
    outcome = cli.run("copy", cli.write("a.csv", "id\n1\n"), "-", "-i", "format=table", code=2)
    outcome.says("`format` takes", "`csv`")
    assert "`table`" not in outcome.stderr


@pytest.mark.parametrize(
    ("value", "args", "says"),
    [
        ("x", [], ['"id"', "bigint in this part and text in the new one"]),
        ("1.5", [], ["bigint in this part and double"]),
        ("2", ["-o", "format=csv"], ["this part is parquet and the new one is csv"]),
    ],
)
def test_a_part_that_conflicts_with_the_old_ones_draws_a_warning(cli, value, args, says):
    cli.run("copy", cli.write("a.csv", "id\n1\n"), "out/", "--strict")
    cli.run("copy", cli.write("a.csv", "id,more\n1,x\n"), "out/", "--strict")
    source = cli.write("b.csv", f"id\n{value}\n")
    cli.run("copy", source, "out/", *args, "--strict", code=1, says=says)
    assert len(cli.files("out")) == 2
    cli.run("copy", source, "out/", *args, says=["out/part-", *says])
