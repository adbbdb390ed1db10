"""What the variables of the manual stand for: servers on loopback, with a little data."""

import csv
import json
import re
from collections.abc import Callable
from typing import Any

import pytest

from .bigquery import PROJECT
from .firebird import FirebirdDatabase
from .manual import ROOT
from .mssql import Column
from .web import Reply, Request

Fixture = Callable[[str], Any]
Variables = dict[str, str]

ORDERS = """
    CREATE TABLE orders (order_id int PRIMARY KEY, "day" date, quantity int, updated_at timestamp);
    INSERT INTO orders VALUES (1001, '2025-03-03', 12, '2025-03-03 09:30:00')"""
TOKEN = "dummy-token"


def _postgres(fixture: Fixture) -> Variables:
    fixture("database").execute("CREATE SCHEMA sales")
    return {"PG_URL": fixture("database").url}


def _any_database(fixture: Fixture) -> Variables:
    fixture("database").execute(ORDERS)
    return {"DB_URL": fixture("database").url}


def _firebird(fixture: Fixture) -> Variables:
    database: FirebirdDatabase = fixture("firebird")
    database.execute(ORDERS.replace(";", "; COMMIT;"))
    return {"FIREBIRD_URL": database.url}


def _sql_server(fixture: Fixture) -> Variables:
    mock = fixture("mssql")
    others = ("shop_id", "day", "item", "quantity", "unit_price", "status")
    columns = [Column(name, "nvarchar(40)") for name in others]
    mock.create(Column("order_id", "int", "not_null key"), *columns, rows=[[1000, *others]])
    # The mock's one table is `t`.
    read = "FROM [sales].[orders]"
    mock.intercept = lambda sql: (
        mock.batch({}, sql.replace(read, "FROM [t]")) if read in sql else None
    )
    return {"MSSQL_URL": mock.url}


def _search(fixture: Fixture) -> Variables:
    return {"SEARCH_URL": f"opensearch+http://127.0.0.1:{fixture('opensearch_port')}"}


def _bigquery(fixture: Fixture) -> Variables:
    dataset = fixture("dataset")
    return {"BQ_PROJECT": PROJECT, "BQ_DATASET": dataset.name, **dataset.env}


def _mqtt(fixture: Fixture) -> Variables:
    reading = {"device": "oven", "at": "2025-03-03T06:00:00Z", "celsius": 231.5}
    fixture("broker").publish("plant/oven/temp", json.dumps(reading), retain=True)
    return {"MQTT_URL": fixture("broker").url().rstrip("/"), "MQTT_PASSWORD": "dummy-password"}


def _shop(request: Request) -> Reply:
    with (ROOT / "examples/data/orders.csv").open() as file:
        orders = list(csv.DictReader(file))
    match request.method, request.path:
        case "POST", "/token" if "authorization" in request.headers:
            return Reply({"access_token": TOKEN})
        case "GET", "/orders" if request.headers.get("authorization") == f"Bearer {TOKEN}":
            if "cursor" in request.query:
                return Reply({"data": orders[4:], "meta": {"next": None}})
            return Reply({"data": orders[:4], "meta": {"next": "second"}})
        case "GET", "/feed.jsonl":
            return Reply(chunks=[f"{json.dumps(order)}\n".encode() for order in orders])
        case "PUT", path if re.fullmatch(r"/orders/\d+", path):
            return Reply({})
    return Reply(status=404)


def _web(fixture: Fixture) -> Variables:
    url = fixture("serve")(_shop).url
    login = {"SHOP_TOKEN": TOKEN, "CLIENT_ID": "dummy-id", "CLIENT_SECRET": "dummy-secret"}
    return {"SHOP_URL": url, "CRM_URL": url, **login}


# By the variable whose use on a page starts the server.
SERVERS: dict[str, Callable[[Fixture], Variables]] = {
    "BQ_PROJECT": _bigquery,
    "DB_URL": _any_database,
    "FIREBIRD_URL": _firebird,
    "GCS_BUCKET": lambda fixture: {"GCS_BUCKET": fixture("gcs").name, **fixture("gcs").env},
    "MONGO_URL": lambda fixture: {"MONGO_URL": fixture("mongo").url},
    "MQTT_URL": _mqtt,
    "MSSQL_URL": _sql_server,
    "MYSQL_URL": lambda fixture: {"MYSQL_URL": fixture("maria").url},
    "PG_URL": _postgres,
    "S3_BUCKET": lambda fixture: {"S3_BUCKET": fixture("s3").name, **fixture("s3").env},
    "SEARCH_URL": _search,
    "SHOP_URL": _web,
}

# These variables come with the endpoint of an emulator.
_EMULATED = r"s3://\$\{?S3_BUCKET\b|gs://\$\{?GCS_BUCKET\b|bigquery://\$\{?BQ_PROJECT\b"


def foreign_urls(text: str) -> list[str]:
    """The URLs that would lead somewhere other than to a server of the tests."""
    return re.findall(r"[\w+]+://[^\s\"']*", re.sub(_EMULATED, "", text))


def start_servers(text: str, request: pytest.FixtureRequest) -> Variables:
    """Starts the servers whose variables are in `text`, and gives the environment for them."""
    variables: Variables = {}
    for name, start in SERVERS.items():
        if re.search(rf"\$\{{?{name}\b", text):
            variables |= start(request.getfixturevalue)
    return variables
