"""Reading from both search emulators, directly and through a proxy that adds faults."""

import base64
import json
import signal
import ssl
import subprocess
import threading
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import pytest

from support.command import Cli
from support.search import Index
from support.waiting import free_port
from support.web import Reply, Request, Site, flags

Serve = Callable[..., Site]
each_paging = pytest.mark.parametrize("paging", ["paging=scroll", "paging=pit"])


def refuses(cli: Cli, url: str, *args: str, **run: Any) -> None:
    cli.run("copy", url, "out.csv", *args, **run)


def numbered(index: Index, count: int = 25) -> None:
    index.fill({f"d{n}": {"n": n, "pad": "x"} for n in range(count)})


def searches(site: Site) -> list[Request]:
    return [it for it in site.requests if it.method == "POST" and "_search" in it.path and it.body]


def on_third_page(index: Index, change: Callable[[Reply], Reply | None], times: int = 1) -> Any:
    """A proxy's answer, which spoils replies to searches from the third on."""
    count = 0

    def answer(request: Request) -> Reply | None:
        nonlocal count
        reply = index.forward(request)
        if request.method != "POST" or not request.body:
            return reply
        count += 1
        return change(reply) if 3 <= count < 3 + times else reply

    return answer


@each_paging
def test_every_page_and_a_late_field(cli: Cli, index: Index, serve: Serve, paging: str) -> None:
    numbered(index)
    index.fill({"2024-01-01T00:00:00+02:00": {"n": 25.5, "late": {"tags": ["a"]}}})
    site = serve(index.forward)
    table = cli.load(index.at(site.server_port), "--strict", *flags("-i", paging, "page_size=7"))
    assert table.column_names == ["_id", "n", "pad", "late"]
    rows = sorted(table.to_pylist(), key=lambda row: row["n"])
    assert [row["n"] for row in rows] == [*range(25), 25.5]
    assert (rows[-1]["_id"], rows[-1]["late"]) == ("2024-01-01T00:00:00+02:00", {"tags": ["a"]})
    assert len(searches(site)) == 4 and site.requests[-1].method == "DELETE"


def test_query_sort_and_meta(cli: Cli, index: Index) -> None:
    numbered(index)
    query = 'query={"query": {"range": {"n": {"gte": 20}}}, "sort": {"n": "desc"}}'
    table = cli.load(index.url, *flags("-i", query, "page_size=2", "meta=_index,_version"))
    assert table["n"].to_pylist() == [24, 23, 22, 21, 20]
    assert (table["_index"][0].as_py(), table["_version"][0].as_py()) == (index.name, 1)
    assert len(cli.load(index.url, "-i", 'query={"term": {"n": 3}}')) == 1
    assert len(cli.load(index.url, "--strict", "-i", 'query={"term": {"n": 99}}')) == 0
    for bad in ["n:3", '{"query": {"match_all": {}}, "size": 1}']:
        refuses(cli, index.url, "-i", f"query={bad}", code=2, says=["`query`"])
    refuses(cli, index.other().url, code=1, says=["no such index"])


@each_paging
def test_a_limit_is_pushed_down(cli: Cli, index: Index, serve: Serve, paging: str) -> None:
    numbered(index)
    site = serve(index.forward)
    assert len(cli.load(index.at(site.server_port), "--limit", 3, "-i", paging)) == 3
    assert [it.json()["size"] for it in searches(site)] == [3]
    assert site.requests[-1].method == "DELETE"
    cli.run("inspect", index.at(site.server_port), "-i", paging, "-i", "page_size=4")
    assert site.requests[-1].method == "DELETE"


def test_columns_are_pushed_down(cli: Cli, index: Index, serve: Serve) -> None:
    numbered(index)
    site = serve(index.forward)
    url, small = index.at(site.server_port), flags("-i", "page_size=10")
    assert cli.load(url, *small, "--sql", "SELECT sum(n) AS n FROM input")["n"][0].as_py() == 300
    assert searches(site)[-1].json()["_source"] == {"excludes": ["pad"]}
    index.fill({"last": {"late": 1}})
    table = cli.load(url, *small, "--sql", "SELECT * EXCEPT (pad) FROM input")
    assert table.column_names == ["_id", "n", "late"] and len(table) == 26


def test_digits_survive_a_server_that_rounds_when_it_filters(cli: Cli, serve: Serve) -> None:
    def answer(request: Request) -> Reply:
        if request.method != "POST":
            return Reply(status=404)
        number = "1.0" if b"excludes" in request.body else "1.00000000000000000001"
        hit = f'{{"_id": "a", "_source": {{\n"n": {number}, "pad": 1}}}}'
        return Reply(f'{{"_scroll_id": "s", "hits": {{"total": 2, "hits": [{hit}]}}}}'.encode())

    table = cli.load(f"elasticsearch+{serve(answer).url}/t", "--sql", "SELECT n FROM input")
    assert table["n"].to_pylist() == [Decimal("1.00000000000000000001")] * 2


@each_paging
def test_a_lost_page_is_not_skipped(cli: Cli, index: Index, serve: Serve, paging: str) -> None:
    numbered(index)
    site = serve(on_third_page(index, lambda _: None))
    table = cli.load(index.at(site.server_port), *flags("-i", paging, "page_size=4"))
    assert sorted(table["n"].to_pylist()) == list(range(25))


def test_a_scroll_does_not_resume_in_a_changed_index(cli: Cli, index: Index, serve: Serve) -> None:
    numbered(index)
    site = serve(on_third_page(index, lambda _: index.fill({"d0": {"n": -1}})))
    options = flags("-i", "paging=scroll", "page_size=4")
    refuses(cli, index.at(site.server_port), *options, code=1, says=["index has changed"])


@each_paging
@pytest.mark.parametrize(
    ("change", "says"),
    [
        ({"timed_out": True}, "it timed out"),
        ({"_shards": {"total": 2, "successful": 1, "failed": 1}}, "1 of 2 shards failed"),
        ({"hits": {"hits": []}}, "8 of 25 documents"),
        (None, "keep_alive"),
    ],
)
def test_a_gap_is_no_end(
    cli: Cli, index: Index, serve: Serve, paging: str, change: Any, says: str
) -> None:
    def spoil(reply: Reply) -> Reply:
        return Reply(json.loads(reply.body) | change) if change else Reply(status=404)

    numbered(index)
    site = serve(on_third_page(index, spoil, times=99))
    options = flags("-i", paging, "page_size=4", "retry.attempts=2")
    cli.run("copy", index.at(site.server_port), "out.csv", *options, code=1, says=[says])
    assert cli.files() == [] and site.requests[-1].method == "DELETE"


def test_a_stop_releases_the_context(cli: Cli, index: Index, serve: Serve) -> None:
    reached, over = threading.Event(), threading.Event()

    def hang(_: Reply) -> None:
        reached.set()
        over.wait(60)

    numbered(index)
    site = serve(on_third_page(index, hang))
    with cli.spawn("copy", index.at(site.server_port), "out.csv", "-i", "page_size=4") as process:
        assert reached.wait(60)
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) != 0
    over.set()
    assert site.requests[-1].method == "DELETE"


def test_tls_and_credentials(cli: Cli, index: Index, serve: Serve) -> None:
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
    new += " -subj /CN=test -keyout key.pem -out site.pem -addext subjectAltName=IP:127.0.0.1"
    new += " -addext basicConstraints=CA:FALSE"
    subprocess.run(new.split(), cwd=cli.folder, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(cli.folder / "site.pem", cli.folder / "key.pem")
    numbered(index, 2)
    site = serve(index.forward, tls)
    url = index.at(site.server_port).replace("+http", "")
    refuses(cli, url, code=1, says=["certificate", "ca_file"])
    for location, options, scheme in [
        (url.replace("//", "//me:p%2Fw@"), [], "Basic"),
        (url, ["api_key=me:p/w"], "ApiKey"),
    ]:
        assert len(cli.load(location, *flags("-i", "ca_file=site.pem", *options))) == 2
        expected = f"{scheme} {base64.b64encode(b'me:p/w').decode()}"
        assert site.requests[-1].headers["authorization"] == expected


@pytest.mark.parametrize(
    ("password", "code"), [("hunter2", 1), ("x/hunter2", 2), ("1/hunter2", 2), ("1#hunter2", 2)]
)
def test_errors_hold_no_password(cli: Cli, password: str, code: int) -> None:
    url = f"elasticsearch+http://me:{password}@127.0.0.1:{free_port()}/t"
    says = ["127.0.0.1", "cannot be reached"] if code == 1 else ["URL"]
    outcome = cli.run("copy", url, "out.csv", *flags("-i"), code=code, says=says)
    assert "hunter2" not in outcome.stderr
