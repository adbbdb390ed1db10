"""Reading MongoDB: types, guesses, queries, cursors and faults."""

import json
import subprocess
import time
import uuid
from datetime import UTC, datetime
from decimal import Decimal

import pyarrow as pa
import pymongo
import pytest
from bson import Binary, Code, Decimal128, Int64, MaxKey, MinKey, ObjectId, Regex, Timestamp

from support.command import flagged
from support.mongodb import secantus
from support.waiting import free_port

ID = ObjectId("65f000000000000000000001")
UUID = uuid.UUID("12345678-1234-5678-1234-567812345678")
MOMENT = datetime(2025, 1, 31, 12, 0, 0, 123000, UTC)
EVERY_TYPE = {
    "_id": ID,
    "flag": True,
    "int": -5,
    "long": Int64(7),
    "double": 0.1,
    "decimal": Decimal128("-12.50"),
    "wide": Decimal128(f"{10**33}E+17"),
    "nan": Decimal128("NaN"),
    "text": "Tromsø",
    "date": MOMENT,
    "bytes": b"\x00\xff",
    "uuid": UUID,
    "nested": {"id": ID, "tags": ["a", None], "lines": [{"n": 1}, {"m": 2.5}]},
    "empty": {},
    "a.b": 1,
    "stamp": Timestamp(5, 6),
    "pattern": Regex("^a", "i"),
    "code": Code("f()", {"x": 1}),
    "md5": Binary(b"x", 5),
    "ends": [MinKey(), MaxKey()],
}


def read(cli, mongo, *options, args=(), **run):
    return cli.load(mongo.url, *flagged("-i", "table=t", *options), *args, **run)


def test_every_type_arrives(cli, mongo):
    mongo.db.t.insert_one(EVERY_TYPE)
    assert read(cli, mongo).to_pylist() == [
        {
            **EVERY_TYPE,
            "_id": str(ID),
            "decimal": Decimal("-12.50"),
            "wide": Decimal(10**50),
            "nan": "NaN",
            "uuid": str(UUID),
            "nested": {
                "id": str(ID),
                "tags": ["a", None],
                "lines": [{"n": 1, "m": None}, {"n": None, "m": 2.5}],
            },
            "empty": "{}",
            "stamp": '{"$timestamp":{"t":5,"i":6}}',
            "pattern": '{"$regularExpression":{"pattern":"^a","options":"i"}}',
            "code": '{"$code":"f()","$scope":{"x":{"$numberInt":"1"}}}',
            "md5": '{"$binary":{"base64":"eA==","subType":"05"}}',
            "ends": ['{"$minKey":1}', '{"$maxKey":1}'],
        }
    ]


def stored(mongo, collection):
    """Each document's bytes, so that types count too."""
    batches = mongo.db[collection].find_raw_batches().sort("_id")
    return b"".join(batches)


def test_a_copied_collection_keeps_its_types(cli, mongo):
    mongo.db.t.insert_many([EVERY_TYPE, {"_id": ObjectId(), "int": 2**40}])
    cli.run("copy", mongo.url, mongo.url, "-i", "table=t", "-o", "table=twin", "--strict")
    assert stored(mongo, "twin") == stored(mongo, "t")


def test_mixed_types_are_copied_exactly_as_json(cli, mongo):
    values = [1, "1", Int64(1), 1.0, -0.0, 1e300, float("inf"), None, MOMENT, {"a": [None]}, UUID]
    mongo.db.t.insert_many([{"_id": n, "v": v} for n, v in enumerate(values)] + [{"_id": "x"}])
    copy = ["copy", mongo.url, mongo.url, "-i", "table=t"]
    cli.run(*copy, "-o", "table=lossy", says=["stored as text", "types.v=json"])
    cli.run(*copy, "-o", "table=twin", "-i", "types=json", "--strict")
    assert stored(mongo, "twin") == stored(mongo, "t")


@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [
        (1, 2.5, [1.0, 2.5]),
        (0.5, 2**53 + 1, ["0.5", str(2**53 + 1)]),
        (1, Decimal128("0.125"), [Decimal(1), Decimal("0.125")]),
        (Decimal128("1.5"), Decimal128("1E+99"), ["1.5", "1E+99"]),
        (1, "007", ["1", "007"]),
        (ID, MOMENT, [str(ID), "2025-01-31T12:00:00.123Z"]),
        (None, 3, [None, 3]),
        ({}, {"b": 2}, [{"b": None}, {"b": 2}]),
        ({"a": 1}, {"b": 2}, [{"a": 1, "b": None}, {"a": None, "b": 2}]),
        ([1], ["x"], [["1"], ["x"]]),
        ({"a": 1}, 5, ['{"a":1}', "5"]),
    ],
)
def test_a_late_type_widens(cli, mongo, early, late, expected):
    mongo.db.t.insert_many([{"_id": 1, "v": early}, {"_id": 2, "v": late}])
    assert read(cli, mongo, "sample=1")["v"].to_pylist() == expected


def test_a_late_field_is_never_dropped(cli, mongo):
    mongo.db.t.insert_many([{"_id": 1, "a": 1}, {"_id": 2, "a": 2, "late": "x"}])
    table = read(cli, mongo, "sample=1", args=["--sql", "SELECT * EXCLUDE (a) FROM input"])
    assert table.to_pylist() == [{"_id": 1, "late": None}, {"_id": 2, "late": "x"}]


def test_a_pipe_that_has_rows_names_the_late_document(cli, mongo):
    mongo.db.t.insert_many(
        [{"_id": n, "v": "x" * 9000} for n in range(900)] + [{"_id": 900, "w": 1}]
    )
    args = ["copy", mongo.url, "-", "-o", "format=csv", "-i", "table=t", "--threads", 1]
    cli.run(*args, "-i", "sample=1", "--memory", "16MiB", code=1, says=["_id 900", "sample=0"])
    assert cli.run(*args, "-i", "sample=0").text.endswith("900,,1\n")


def test_a_declared_type_rejects_what_does_not_fit(cli, mongo):
    values = [1, "2", 3.0, Decimal128("4"), 4.5, "x", MOMENT]
    mongo.db.t.insert_many([{"_id": n, "v": v} for n, v in enumerate(values)])
    read_as = ["copy", mongo.url, "o.csv", "-i", "table=t", "-i", "types.v=smallint"]
    cli.run(*read_as, code=1, says=["_id 4", 'column "v"', "4.5"])
    table = read(cli, mongo, "types.v=smallint", args=["--rejects", "bad.jsonl"])
    assert table["v"] == pa.chunked_array([[1, 2, 3, 4]], pa.int16())
    assert [json.loads(bad["raw"])["_id"] for bad in cli.json_lines("bad.jsonl")] == [4, 5, 6]


def test_filter_projection_sort_and_pipeline(cli, mongo):
    mongo.db.t.insert_many([{"n": n, "at": datetime(2025, 1, n + 1), "g": n % 2} for n in range(5)])
    query = 'query={"at": {"$gte": {"$date": "2025-01-03T00:00:00Z"}}}'
    found = read(cli, mongo, query, 'projection={"_id": 0, "n": 1}', 'sort={"n": -1}')
    assert found.to_pydict() == {"n": [4, 3, 2]}
    stages = '[{"$group": {"_id": "$g", "sum": {"$sum": "$n"}}}, {"$sort": {"_id": 1}}]'
    assert read(cli, mongo, f"query={stages}").to_pydict() == {"_id": [0, 1], "sum": [6, 4]}


def test_columns_and_limits_reach_the_server(cli, mongo):
    mongo.db.t.insert_many([{"_id": n, "a": n, "b": n} for n in range(9)])
    table = read(cli, mongo, args=["--sql", "SELECT a FROM input LIMIT 2"])
    assert table.to_pydict() == {"a": [0, 1]}
    assert mongo.sent("find")[-1]["projection"] == {"_id": 0, "b": 0}
    assert read(cli, mongo, args=["--limit", 3]).num_rows == 3
    assert mongo.sent("find")[-1]["limit"] == 3
    assert read(cli, mongo, args=["--sql", "SELECT count(*) n FROM input"])["n"][0].as_py() == 9


@pytest.mark.parametrize(
    ("options", "code", "phrase"),
    [
        (["table=tt"], 1, "has no collection"),
        (["table=t", "query={a: 1}"], 2, "not Extended JSON"),
        (["table=t", 'query=[{"$out": "x"}]'], 2, "$out"),
        (["table=t", "query=[]", 'sort={"a": 1}'], 2, "$sort"),
        (["table=t", 'query={"a": {"$nonsense": 1}}'], 1, "$nonsense"),
        ([], 2, "`table`"),
    ],
)
def test_mistakes_are_named(cli, mongo, options, code, phrase):
    mongo.db.t.insert_one({"a": 1})
    cli.run("copy", mongo.url, "o.csv", *flagged("-i", *options), code=code, says=[phrase])


def fill_several_replies(mongo):
    mongo.db.t.insert_many([{"_id": n, "v": "x" * 200_000} for n in range(60)])
    return ["copy", mongo.url, "o.jsonl", "-i", "table=t", "-i", "sample=1"]


def test_a_lost_connection_is_not_the_end_of_the_data(cli, mongo):
    args = fill_several_replies(mongo)
    mongo.once("getMore", lambda _: None)
    cli.run(*args, code=1, says=["127.0.0.1", "lost the connection"])
    assert cli.files() == []


def test_a_query_that_ends_early_closes_the_cursor(cli, mongo):
    args = fill_several_replies(mongo)
    mongo.once("getMore", lambda _: time.sleep(30))
    cli.run(*args, "--sql", "SELECT * FROM input WHERE _id > 0 LIMIT 1")
    assert len(mongo.sent("killCursors")) == 1


def test_silence_times_out_and_the_cursor_is_closed(cli, mongo):
    args = fill_several_replies(mongo)
    mongo.once("getMore", lambda _: time.sleep(6))
    cli.run(*args, "-i", "timeout=3s", code=1, says=["no answer", "`timeout`"])
    assert len(mongo.sent("killCursors")) == 1


@pytest.mark.parametrize("cursor", ["at", "n", "_id"])
def test_a_cursor_loses_and_doubles_nothing(cli, mongo, cursor):
    def load(*documents):
        for n, day in documents:
            mongo.db.t.insert_one({"n": n, **({"at": datetime(2025, 1, day)} if day else {})})
        cli.run("copy", mongo.url, "out/", "-o", "format=parquet", "-i", "table=t", "-i", option)
        return sorted(cli.parquet("out")["n"].to_pylist())

    option = f"cursor={cursor}"
    assert load((1, 1), (2, 2), (3, None)) == [1, 2, 3]
    assert load() == [1, 2, 3]
    assert load((4, 2), (5, None), (6, 3)) == [1, 2, 3, 4, 5, 6]
    assert cursor in mongo.sent("find")[-1]["filter"]


@pytest.mark.parametrize("password", ["s3cret", "s3c%zzret", "{}/s3cret", "{}?s3c=ret", "s3c:ret"])
def test_no_message_holds_the_password(cli, password):
    port = free_port()
    # However it is misread, this URL leads only to that port.
    url = f"mongodb://127.0.0.1:{password.format(port)}@127.0.0.1:{port}/db"
    options = flagged("-i", "table=t", "connect_timeout=200ms")
    outcome = cli.run("copy", url, "o.csv", *options, code=1 if password == "s3cret" else 2)
    assert "s3c" not in outcome.stderr
    outcome.says("cannot be reached" if password == "s3cret" else "percent-encode")


def test_a_refused_login_is_named(cli):
    with secantus("--auth") as port:
        url = f"mongodb://nobody:s3cret@127.0.0.1:{port}/db"
        outcome = cli.run("copy", url, "o.csv", "-i", "table=t", code=1, says=["refused the login"])
    assert "s3cret" not in outcome.stderr


def test_tls_checks_the_server(cli):
    def openssl(line):
        subprocess.run(["openssl", *line.split()], cwd=cli.folder, check=True, capture_output=True)

    new = "req -x509 -days 2 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
    openssl(f"{new} -subj /CN=authority -keyout ca.key -out ca.crt")
    leaf = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    openssl(f"{new} -subj /CN=db -keyout db.key -out db.crt -CA ca.crt -CAkey ca.key {leaf}")
    files = ["--tls-cert-file", cli.folder / "db.crt", "--tls-key-file", cli.folder / "db.key"]
    with secantus(*files) as port:
        url = f"mongodb://127.0.0.1:{port}/db?tls=true"
        with pymongo.MongoClient(url, tlsCAFile=str(cli.folder / "ca.crt")) as client:
            client.db.t.insert_one({"_id": 1})
        assert cli.load(url, *flagged("-i", "table=t", "ca_file=ca.crt")).num_rows == 1
        options = flagged("-i", "table=t", "connect_timeout=2s")
        cli.run("copy", url, "o.csv", *options, code=1, says=["certificate"])
