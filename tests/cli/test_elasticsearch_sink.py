"""Writing to both search emulators, directly and through a proxy that adds faults."""

import json
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pytest

from support.command import Cli, Outcome
from support.search import Index, bulk_items
from support.waiting import free_port
from support.web import Reply, Request, Site, flags

Serve = Callable[..., Site]
BUSY = {"status": 429, "error": {"type": "es_rejected_execution_exception", "reason": "queue full"}}


def write(cli: Cli, url: str, rows: Any, *options: str, **run: Any) -> Outcome:
    """Copies CSV text, a list of records or a table, with a rejects file."""
    if isinstance(rows, pa.Table):
        name = cli.write_parquet("in.parquet", rows)
    elif isinstance(rows, str):
        name = cli.write("in.csv", rows)
    else:
        name = cli.write("in.jsonl", "".join(json.dumps(row) + "\n" for row in rows))
    files = ["--rejects", "bad.jsonl", "--report", "report.json"]
    return cli.run("copy", name, url, *files, *flags("-o", *options), **run)


def rejects(cli: Cli) -> dict[int, str]:
    return {row["line"]: row["reason"] for row in cli.json_lines("bad.jsonl")}


def proxy(serve: Serve, index: Index, bulk: Callable[[Request], Reply | None]) -> Site:
    return serve(lambda it: bulk(it) if it.path == "/_bulk" else index.forward(it))


def bulks(site: Site) -> list[list[str]]:
    return [[item[1] for item in bulk_items(it)] for it in site.requests if it.path == "/_bulk"]


def busy_for(index: Index, is_busy: Callable[[bytes], bool]) -> Callable[[Request], Reply]:
    def answer(request: Request) -> Reply:
        def one(verb: str, lines: bytes) -> Any:
            if is_busy(lines):
                return {verb: BUSY}
            return json.loads(index.forward(replace(request, body=lines)).body)["items"][0]

        return Reply({"items": [one(verb, lines) for verb, _, lines in bulk_items(request)]})

    return answer


def once_for(*marks: bytes) -> Callable[[bytes], bool]:
    left = set(marks)

    def is_busy(lines: bytes) -> bool:
        found = {mark for mark in left if mark in lines}
        left.difference_update(found)
        return bool(found)

    return is_busy


def test_values_arrive_and_fractions_get_doubles(cli: Cli, index: Index) -> None:
    table = pa.table(
        {
            "n": [2**63 - 1],
            "x": [0.1 + 0.2],
            "price": [Decimal("1234567.25")],
            "at": [datetime(2024, 5, 6, 7, 8, 9, tzinfo=UTC)],
            "inner": [{"bytes": [b"\xff\x00"], "y": 1.0, "text": "NaN\n"}],
        }
    )
    write(cli, index.url, table)
    inner = {"bytes": ["/wA="], "y": 1.0, "text": "NaN\n"}
    assert list(index.documents().values()) == [
        {"n": 2**63 - 1, "x": 0.1 + 0.2, "price": 1234567.25}
        | {"at": "2024-05-06T07:08:09Z", "inner": inner}
    ]
    fields = index.call("GET", "/_mapping")[index.name]["mappings"]["properties"]
    assert fields["x"] == fields["inner"]["properties"]["y"] == {"type": "double"}
    assert cli.json("report.json")["warnings"] == []


def test_only_an_array_of_a_vectors_size_is_left_to_the_server(cli: Cli, index: Index) -> None:
    write(cli, index.url, [{f"of{size}": [0.5] * size for size in (127, 128, 4097)}])
    fields = index.call("GET", "/_mapping")[index.name]["mappings"]["properties"]
    assert {name for name in fields if fields[name]["type"] == "double"} == {"of127", "of4097"}


def test_nothing_is_altered_silently(cli: Cli, index: Index) -> None:
    fields = {"n": {"type": "integer"}, "x": {"type": "float"}}
    index.call("PUT", "", {"mappings": {"properties": fields}})
    rows = {"_id": list("abcd"), "n": [1.0, 2.5, 3.0, 4.0], "x": [0.1, 0, float("nan"), 0.1 + 0.2]}
    write(cli, index.url, pa.table(rows), says=["rounds this value"])
    assert sorted(index.documents()) == ["a", "d"]
    bad = {row["column"]: row["reason"] for row in cli.json_lines("bad.jsonl")}
    assert "would cut 2.5" in bad["n"] and "NaN" in bad["x"]
    write(cli, index.url, pa.table(rows), "coerce=true")
    assert sorted(index.documents()) == ["a", "b", "d"]
    assert cli.json("report.json")["warnings"] == []


def test_upsert_deletes_and_null_keys(cli: Cli, index: Index) -> None:
    index.fill({"1": {"v": "old", "kept": True}, "2": {"v": "old"}})
    rows = "id,V,gone\n1,a,\n2,,yes\n,b,\n3,c,\n3,,1\n3,d,\n1,e,\n9,,true\n4,f,maybe\n"
    write(cli, index.url, rows, "mode=upsert", "key=id", "delete_flag=gone")
    assert index.documents() == {"1": {"id": 1, "v": "e", "kept": True}, "3": {"id": 3, "v": "d"}}
    assert sorted(rejects(cli)) == [4, 10] and "key is NULL" in rejects(cli)[4]
    sink = cli.json("report.json")["sinks"]["output"]
    assert (sink["rows"], sink["rejected"]) == (7, 2)


def test_actions_and_refused_items(cli: Cli, index: Index) -> None:
    write(cli, index.url, f"_id,n\n1.10,1\n2.0,2\n{'9' * 513},3\n")
    assert "513 bytes" in rejects(cli)[4]
    write(cli, index.url, "_id,n\n2.0,0\n3,3\n", "action=create")
    assert list(rejects(cli)) == [2] and "version_conflict" in rejects(cli)[2]
    write(cli, index.url, "_id,m\n3,4\n5,5\n", "action=update")
    assert list(rejects(cli)) == [3] and "document missing" in rejects(cli)[3]
    write(cli, index.url, "_id\n2.0\n7\n", "action=delete")
    assert index.documents() == {"1.10": {"n": 1}, "3": {"n": 3, "m": 4}}
    cli.write("in.csv", "n\nmany\n")
    cli.run("copy", "in.csv", index.url, code=1, says=["in.csv", "line 2", "failed to parse"])
    write(cli, index.url, "n,new\n1,2\n", "new_columns=fail", code=1, says=['no column "new"'])


def test_custom_actions(cli: Cli, index: Index) -> None:
    rows = [
        {"index": {"_id": 1}, "body": {"a": 1, "b": None}},
        {"create": {"_id": "2"}, "body": {"c": 2}},
        {"update": {"_id": 1}, "body": {"doc": {"c": 3}}},
        {"delete": {"_id": "2"}},
        {"index": {}},
    ]
    write(cli, index.url, rows, "action=custom")
    assert index.documents() == {"1": {"a": 1, "b": None, "c": 3}}
    assert list(rejects(cli)) == [5]


def test_index_routing_and_compound_key(cli: Cli, index: Index, serve: Serve) -> None:
    other, site = index.other(), serve(index.forward)
    rows = f"_index,a,b\n,x,1\n{other.name},y,2\n*,z,3\n"
    write(cli, index.at(site.server_port), rows, "action=index", "key=a,b", "routing=b")
    assert index.documents() == {'["x","1"]': {"a": "x", "b": 1}}
    assert list(other.documents()) == ['["y","2"]'] and list(rejects(cli)) == [4]
    assert any(b'"routing":"2"' in request.body for request in site.requests)


@pytest.mark.parametrize("raw", ["true", "false"])
def test_one_index_to_another(cli: Cli, index: Index, raw: str) -> None:
    documents = {str(n): {"n": n, "o": {"tags": ["a"]}} for n in range(30)}
    odd = {"odd": {"n": None, "at": "2024-01-01T00:00:00+02:00", "o": {"tags": "b"}}}
    index.fill(documents | (odd if raw == "true" else {}))
    twin = index.other()
    options = flags("-i", f"raw={raw}", "meta=_routing,_version", "page_size=8")
    cli.run("copy", index.url, twin.url, "--strict", *options)
    assert twin.documents() == index.documents()


def test_a_query_between_two_indexes_meets_a_late_field(cli: Cli, index: Index) -> None:
    index.fill({str(n): {"n": n, "pad": 0} for n in range(9)} | {"z": {"late": 1}})
    twin, sql = index.other(), "SELECT * EXCEPT (pad) FROM input"
    cli.run("copy", index.url, twin.url, "-i", "page_size=4", "--sql", sql)
    assert len(twin.documents()) == 10 and twin.documents()["z"] == {"n": None, "late": 1}


def test_only_busy_items_are_sent_again(cli: Cli, index: Index, serve: Serve) -> None:
    site = proxy(serve, index, busy_for(index, once_for(b"old", b"slow")))
    write(cli, index.at(site.server_port), "_id,v\na,old\nb,slow\nc,x\na,new\n")
    assert bulks(site) == [["a", "b", "c", "a"], ["b"]]
    assert index.documents() == {"a": {"v": "new"}, "b": {"v": "slow"}, "c": {"v": "x"}}


def test_a_busy_delete_keeps_its_turn(cli: Cli, index: Index, serve: Serve) -> None:
    index.fill({"a": {"stale": 1}})
    site = proxy(serve, index, busy_for(index, once_for(b"delete")))
    rows = "_id,v,gone\na,,1\na,new,0\n"
    write(cli, index.at(site.server_port), rows, "mode=upsert", "delete_flag=gone")
    assert index.documents() == {"a": {"v": "new"}}


def test_lasting_load_fails_the_run(cli: Cli, index: Index, serve: Serve) -> None:
    site = proxy(serve, index, busy_for(index, lambda _: True))
    url, says = index.at(site.server_port), ["queue full", "after 3 tries"]
    write(cli, url, "v\n1\n", "retry.attempts=3", code=1, says=says)
    assert len(bulks(site)) == 3


def test_the_last_row_wins_across_requests(cli: Cli, index: Index, serve: Serve) -> None:
    def slow_at_first(request: Request) -> Reply:
        time.sleep(0.3 if b"old" in request.body else 0)
        return index.forward(request)

    site = proxy(serve, index, slow_at_first)
    rows = "_id,v\na,old\nb,x\nc,x\nd,x\na,new\n"
    write(cli, index.at(site.server_port), rows, "batch.rows=2", "concurrency=8")
    assert len(bulks(site)) == 3 and index.documents()["a"] == {"v": "new"}


@pytest.mark.parametrize("action", ["index", "create"])
def test_a_lost_answer_doubles_nothing(cli: Cli, index: Index, serve: Serve, action: str) -> None:
    def lose_first(request: Request) -> Reply | None:
        reply = index.forward(request)
        return reply if len(bulks(site)) > 1 else None

    site = proxy(serve, index, lose_first)
    write(cli, index.at(site.server_port), "v\n1\n2\n", f"action={action}")
    assert len(bulks(site)) == 2 and len(index.documents()) == 2
    assert cli.json("report.json")["sinks"]["output"]["rejected"] == 0


def test_a_script_in_doubt_is_not_repeated(cli: Cli, index: Index, serve: Serve) -> None:
    site = proxy(serve, index, lambda _: None)
    rows = [{"update": {"_id": "a"}, "body": {"script": "ctx._source.n++"}}]
    write(cli, index.at(site.server_port), rows, "action=custom", code=1, says=["not sent again"])
    assert len(bulks(site)) == 1


def test_requests_are_bounded_and_split(cli: Cli, index: Index, serve: Serve) -> None:
    site = proxy(
        serve, index, lambda it: Reply(status=413) if len(it.body) > 500 else index.forward(it)
    )
    rows = "v\n" + "x\n" * 20 + "y" * 600 + "\nz\n"
    write(cli, index.at(site.server_port), rows, "max_request_size=1KiB")
    assert len(index.documents()) == 21 and "413" in rejects(cli)[22]
    assert max(len(request.body) for request in site.requests) <= 1024


def test_a_short_answer_is_an_error(cli: Cli, index: Index, serve: Serve) -> None:
    site = proxy(serve, index, lambda _: Reply({"errors": False, "items": []}))
    write(cli, index.at(site.server_port), "v\n1\n", code=1, says=["0 of 1 items"])


@pytest.mark.parametrize(
    ("rows", "options", "says"),
    [
        ("v\n1\n", ["mode=replace"], "mode=replace is not possible"),
        ("v\n1\n", ["mode=upsert"], "Set `key`"),
        ("v\n1\n", ["key=v"], "only to an upsert"),
        ("v\n1\n", ["delete_flag=v"], "only to an upsert"),
        ("v\n1\n", ["table=other"], "an index in the URL"),
        ("v\n1\n", ["action=custom"], "no part of a custom action"),
        ("_id,_version\n1,1\n", ["mode=upsert"], "take a `_version`"),
        ("_source,v\n{},1\n", [], "would be lost"),
    ],
)
def test_mistakes_in_options(cli: Cli, rows: str, options: list[str], says: str) -> None:
    url = f"opensearch+http://127.0.0.1:{free_port()}/t"
    write(cli, url, rows, *options, code=2, says=[says])
