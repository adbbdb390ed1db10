"""Reading one reply: formats, requests, credentials, faults and feeds."""

import base64
import gzip
import io
import itertools
import ssl
import subprocess
import threading
import time
import zlib
from email.utils import formatdate

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from support.archives import zipped
from support.web import Reply, flags, in_turn

CSV = b"id,city\n1,Oslo\n2,Lima\n"
ROWS = [{"id": 1, "city": "Oslo"}, {"id": 2, "city": "Lima"}]
MANY = b"id\n" + b"".join(b"%d\n" % n for n in range(200_000))


def rows(cli, url, *options, **run):
    return cli.load(url, *flags("-i", *options), **run).to_pylist()


def refuses(cli, url, *options, says, code=1):
    outcome = cli.run("copy", url, "out.csv", *flags("-i", *options), code=code, says=says)
    assert "out.csv" not in cli.files()
    return outcome


def parquet():
    pq.write_table(pa.Table.from_pylist(ROWS), out := io.BytesIO())
    return out.getvalue()


def workbook():
    import openpyxl

    book = openpyxl.Workbook()
    for row in [("id", "city"), (1, "Oslo"), (2, "Lima")]:
        book.worksheets[0].append(row)
    book.save(out := io.BytesIO())
    return out.getvalue()


XML = b"<r><a><id>1</id><city>Oslo</city></a><a><id>2</id><city>Lima</city></a></r>"
BODIES = {
    "by name": ("/a.csv?v=1.json", CSV, {"Content-Type": "application/json"}),
    "by content": ("/", ROWS, {"Content-Type": "text/plain"}),
    "xml": ("/a", XML, {"Content-Type": "application/atom+xml"}),
    "charset": ("/a", CSV.decode().encode("utf-16-le"), {"Content-Type": "a/csv;charset=UTF-16LE"}),
    "no such charset": ("/a", CSV, {"Content-Type": "text/csv; charset=none"}),
    "parquet": ("/a", parquet(), {"Content-Type": "application/octet-stream; charset=utf-8"}),
    "xlsx in gzip": ("/a", gzip.compress(workbook()), {"Content-Encoding": "gzip"}),
    "zip": ("/a.zip", zipped({"a.csv": CSV}), {}),
    "gzip twice": ("/a.csv.gz", gzip.compress(gzip.compress(CSV)), {"Content-Encoding": "gzip"}),
    "deflate": ("/a", zlib.compress(CSV), {"Content-Encoding": "deflate"}),
    "bare deflate": ("/a", zlib.compress(CSV, wbits=-15), {"Content-Encoding": "deflate"}),
    "zstd": ("/a", pa.compress(CSV, "zstd", asbytes=True), {"Content-Encoding": "zstd"}),
}


@pytest.mark.parametrize("case", BODIES)
def test_reads_any_format(cli, serve, case):
    path, body, headers = BODIES[case]
    site = serve(in_turn(Reply(body, headers=headers)))
    assert rows(cli, site.url + path) == ROWS
    assert len(site.requests) == 1


def test_the_charset_beats_a_guess(cli, serve):
    headers = {"Content-Type": "text/csv; charset=iso-8859-15"}
    site = serve(in_turn(Reply(b"id,price\n1,5\xa4\n", headers=headers)))
    assert rows(cli, site.url) == [{"id": 1, "price": "5€"}]


def test_a_login_page_is_no_data(cli, serve):
    site = serve(in_turn(Reply(b"<!DOCTYPE html><p>Sign in")))
    refuses(cli, site.url + "/a.csv", says=["a web page"])


def test_sends_method_headers_query_and_body(cli, serve):
    site = serve(in_turn(Reply(ROWS)))
    options = ["method=put", "headers.X-Team=a,b", "query.q=x&y é", 'body={"all": true}']
    rows(cli, site.url + "/a?keep=a,b", *options)
    [request] = site.requests
    assert (request.method, request.target) == ("PUT", "/a?keep=a,b&q=x%26y+%C3%A9")
    assert (request.headers["x-team"], request.json()) == ("a,b", {"all": True})
    assert request.headers["content-type"] == "application/json"


def test_basic_and_bearer(cli, serve):
    site = serve(in_turn(Reply(ROWS)))
    rows(cli, site.url.replace("//", "//ann:p%40ss@"))
    rows(cli, site.url, "auth.user=ann", "auth.password=p@ss")
    rows(cli, site.url, "auth.bearer=abc")
    basic = "Basic " + base64.b64encode(b"ann:p@ss").decode()
    assert [it.headers["authorization"] for it in site.requests] == [basic, basic, "Bearer abc"]


@pytest.mark.parametrize(
    ("options", "seat", "wanted"),
    [
        ([], "authorization", "Bearer tok-2"),
        (["auth.token.to_header=X-Key", "auth.token.prefix=JWT "], "x-key", "JWT tok-2"),
        (["auth.token.to_query=key"], "key", "tok-2"),
    ],
)
def test_a_token_is_renewed(cli, serve, options, seat, wanted):
    numbers = itertools.count(1)
    issuer = serve(lambda _: Reply({"data": {"jwt": f"tok-{next(numbers)}"}}))
    site = serve(lambda it: Reply(ROWS, 200 if (it.headers | it.query)[seat] == wanted else 401))
    token = [f"auth.token.url={issuer.url}", "auth.token.field=data.jwt", "auth.token.body=a=b"]
    assert rows(cli, site.url, *token, *options) == ROWS
    assert [(it.method, it.body) for it in issuer.requests] == [("POST", b"a=b")] * 2


def test_a_token_is_not_renewed_for_ever(cli, serve):
    issuer = serve(in_turn(Reply({"access_token": "hush-1"})))
    site = serve(lambda it: Reply(it.headers["authorization"].encode(), 401))
    outcome = refuses(cli, site.url, f"auth.token.url={issuer.url}", says=["401", "Bearer ***"])
    assert (len(issuer.requests), "hush" in outcome.stderr) == (2, False)
    options = [f"auth.token.url={issuer.url}", "auth.token.field=jwt"]
    refuses(cli, site.url, *options, says=["no token at `jwt`", "`access_token`"])


@pytest.mark.parametrize("status", [200, 302, 307])
def test_credentials_stay_at_home(cli, serve, status):
    other = serve(in_turn(Reply(ROWS)))
    issuer = serve(in_turn(Reply({"token": "hush-token"})))

    def answer(request):
        if request.path == "/old":
            return Reply(status=301, headers={"Location": "/new"})
        assert "hush" in request.headers["x-key"]
        away = other.url + request.target
        return Reply([], status, {"Location": away, "Link": f"<{away}>; rel=next"})

    token = [f"auth.token.url={issuer.url}", "auth.token.to_query=t", "query.api_key=hush-key"]
    options = [*token, "headers.X-Key=hush", "headers.Authorization=hush", "paging=link"]
    assert rows(cli, serve(answer).url + "/old", *options) == ROWS
    assert "hush" not in repr(other.requests)


def test_no_secret_is_shown(cli, serve):
    site = serve(lambda it: Reply(f"no: {it.target} {it.headers['x-k']}".encode(), 400))
    url = site.url.replace("//", "//hush-0:hush-1@") + "/a.csv?k=hush-2"
    options = flags("-i", "headers.X-K=hush-3", "query.q=hush 4", "add_columns=_path")
    says = [f"{site.url}/a.csv answered 400 Bad Request: no:"]
    outcome = cli.run("copy", url, "-", *options, "--report", "r.json", code=1, says=says)
    assert "hush" not in outcome.stderr + cli.read("r.json")
    site.answer = in_turn(Reply(CSV + b"3,Rome,extra\n"))
    outcome = cli.run("copy", url, "-", *options, "--rejects", "bad.jsonl")
    assert f"Oslo,{site.url}/a.csv" in outcome.text
    shown = cli.run("inspect", url, *options)
    assert "hush" not in outcome.text + cli.read("bad.jsonl") + shown.text + shown.stderr


def test_tries_again(cli, serve):
    site = serve(in_turn(None, Reply(status=408), Reply(status=503), Reply(status=429), Reply(CSV)))
    assert rows(cli, site.url) == ROWS
    site = serve(in_turn(Reply(b"down", 500)))
    refuses(cli, site.url, "retry.attempts=3", says=["500", "down", "3 tries", "retry.attempts"])
    assert len(site.requests) == 3
    site = serve(in_turn(Reply(status=404)))
    refuses(cli, site.url, says=["404"])
    assert len(site.requests) == 1


@pytest.mark.parametrize("after", [lambda: "1", lambda: formatdate(time.time() + 2, usegmt=True)])
def test_waits_as_long_as_it_is_asked_to(cli, serve, after):
    times = []

    def answer(_):
        times.append(time.monotonic())
        return Reply(CSV) if times[1:] else Reply(status=429, headers={"Retry-After": after()})

    assert rows(cli, serve(answer).url) == ROWS
    assert times[1] - times[0] >= 1


def test_a_silent_server_times_out(cli, serve):
    over = threading.Event()
    site = serve(lambda _: over.wait(20) and None)
    refuses(cli, site.url, "timeout=50ms", "retry.attempts=2", says=["silent", "`timeout`"])
    over.set()


@pytest.mark.parametrize(
    "cut",
    [
        Reply(b"id,city\n7,Rome\n8,Pa", cut=True),
        Reply(chunks=[b"id,city\n7,Rome\n"], cut=True),
        Reply(gzip.compress(CSV)[:-4], headers={"Content-Encoding": "gzip"}),
    ],
)
@pytest.mark.parametrize("limit", [[], ["--limit", "9"]])
def test_a_cut_body_is_fetched_again(cli, serve, cut, limit):
    site = serve(in_turn(cut, Reply(CSV)))
    assert cli.run("copy", site.url, "-", *flags("-i"), *limit).stdout == CSV
    refuses(cli, serve(in_turn(cut)).url + "/a.csv", "retry.attempts=1", says=["a.csv", "cut"])


def test_starting_over_asks_for_nothing_twice(cli, serve):
    site = serve(in_turn(Reply(MANY + b"late\n")))
    table = cli.load(site.url + "/a.csv")
    assert (len(table), table["id"][-1].as_py(), len(site.requests)) == (200_001, "late", 1)


def endless(_):
    return Reply(chunks=(b'{"n": %d}\n' % n * 1000 for n in itertools.count()))


@pytest.mark.parametrize("early", [["--limit", "3"], ["--sql", "SELECT n FROM input LIMIT 3"]])
def test_a_limit_ends_an_endless_body(cli, serve, early):
    assert len(cli.load(serve(endless).url + "/a.jsonl", *early)) == 3


def test_inspect_ends_an_endless_body(cli, serve):
    assert "bigint" in cli.run("inspect", serve(endless).url).text


@pytest.mark.parametrize("again", [b'{"n":1}\n{"n":2}\n', b'{"n":5}\n{"n":6}\n'])
def test_a_feed_flows_and_resumes_only_where_it_was(cli, serve, again):
    seen = threading.Event()

    def first():
        yield b'{"n":1}\n{"n"'
        seen.wait(30)

    site = serve(in_turn(Reply(chunks=first(), cut=True), Reply(chunks=[again])))
    timed = ["-o", "format=jsonl", "-o", "batch.every=100ms", *flags("-i")]
    with cli.spawn("copy", site.url + "/a.jsonl", "-", *timed) as process:
        assert process.stdout.readline() == b'{"n":1}\n'
        assert len(site.requests) == 1
        seen.set()
        rest, message = process.communicate(timeout=30)
    if b"1" in again:
        assert (process.returncode, rest) == (0, b'{"n":2}\n')
    else:
        assert (process.returncode, rest, b"double" in message) == (1, b"", True)


def test_https_with_a_private_authority(cli, serve):
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
    for rest in [
        "-subj /CN=authority -keyout ca.key -out ca.pem",
        "-subj /CN=site -keyout site.key -out site.pem -CA ca.pem -CAkey ca.key "
        "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ]:
        subprocess.run(f"{new} {rest}".split(), cwd=cli.folder, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(cli.folder / "site.pem", cli.folder / "site.key")
    site = serve(in_turn(Reply(CSV)), tls)
    assert rows(cli, site.url, "ca_file=ca.pem") == ROWS
    refuses(cli, site.url, says=["certificate", "ca_file"])
    refuses(cli, site.url, "ca_file=ca.key", code=2, says=["no PEM certificate"])
    plain = serve(in_turn(Reply(CSV)))
    site.answer = in_turn(Reply(status=302, headers={"Location": plain.url}))
    refuses(cli, site.url, "ca_file=ca.pem", says=["not encrypted"])


@pytest.mark.parametrize(
    ("options", "says"),
    [
        (["page.param=p"], "`paging`"),
        (["auth.password=x"], "auth.user"),
        (["auth.user=a", "auth.bearer=x"], "exclude each other"),
        (["headers.X-A=a\nb"], "control character"),
        (["paging=page", "page.in_body=true"], "`body`"),
        (["retry.attempts=0"], "from 1"),
    ],
)
def test_mistaken_options_send_nothing(cli, serve, options, says):
    site = serve(in_turn(Reply(CSV)))
    refuses(cli, site.url, *options, code=2, says=[says])
    assert not site.requests
