"""Two stand-ins for SQL Server: a mock that takes bulk inserts, and the pysqlbridge emulator."""

import json
import re
import socket
import ssl
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

from . import tds
from .tds import Type
from .tds_server import Endpoint
from .waiting import free_port

NAME = r"\[(?:[^\]]|\]\])*\]"
STAGE = "#arrowmill_stage"
CODE_PAGES = {"Latin1_General_CI_AS": 1252, "Japanese_CI_AS": 932, "Latin1_General_100_UTF8": 65001}
INT, TEXT = Type("int"), Type("nvarchar", (tds.MAX,))


@dataclass
class Column:
    """`traits` are among not_null, default, identity, computed and key."""

    name: str
    sql: str
    traits: str = ""
    collation: str = "Latin1_General_CI_AS"

    def wire(self) -> tuple[str, Type, int]:
        is_null = "not_null" not in self.traits
        flags = is_null | (0x10 if "identity" in self.traits else 0x08)
        return self.name, Type.parse(self.sql, not is_null), flags

    def facts(self) -> list[Any]:
        """Its type, length, precision, scale, collation and code page, as the catalog has them."""
        of = Type.parse(self.sql)
        precision, scale = (0, 0, *of.args)[-2:] if of.base not in tds.SIZED else (0, 0)
        collation = self.collation if of.base.endswith("char") else None
        length = -1 if of.size == tds.MAX else of.size
        return [of.base, length, precision, scale, collation, CODE_PAGES.get(collation or "")]


@dataclass
class Bulk:
    statement: str
    rows: list[list[Any]]


@dataclass
class Table:
    columns: list[Column]
    rows: list[Any] = field(default_factory=list)


class Mock(Endpoint):
    """A database of one table, dbo.t. It answers the statements that the connector is known to
    send and keeps a log of them. Of those that write, it carries out only appends.
    """

    def __init__(self, tls: ssl.SSLContext | None) -> None:
        super().__init__(tls)
        self.table: Table | None = None
        self.log: list[str] = []
        self.bulks: list[Bulk] = []
        self.positions: str | None = None
        self.has_positions = False
        # The error for a row that the table refuses, and a reply that overrides the usual one.
        self.refuse: Callable[[list[Any]], tuple[int, str] | None] = lambda _: None
        self.intercept: Callable[[str], bytes | None] = lambda _: None

    @property
    def url(self) -> str:
        return f"{self.bare_url}?trustServerCertificate=true"

    @property
    def bare_url(self) -> str:
        return f"mssql://sa:{quote(self.password, safe='')}@127.0.0.1:{self.port}/shop"

    def create(self, *columns: Column, rows: Any = ()) -> Table:
        self.table = Table(list(columns), list(rows))
        return self.table

    def batch(self, state: dict[str, Any], sql: str) -> bytes:
        self.log.append(sql)
        reply = self.intercept(sql) or self._read(state, sql)
        return reply or self._write(state, sql) or tds.done()

    def _read(self, state: dict[str, Any], sql: str) -> bytes | None:
        columns = self.table.columns if self.table else []
        if "sys.dm_exec_describe_first_result_set" in sql:
            missing = [[208, "Invalid object name 't'.", *[None] * 7]]
            return rows_of([[None, None, it.name, *it.facts()] for it in columns] or missing)
        if "sys.objects" in sql:
            found = [7, "dbo", "t"] if self.table else [None, "dbo", None]
            return rows_of([[*found, 0, 0, 1, 0, 1]])
        if "sys.columns" in sql:
            traits = ("default", "identity", "computed", "key")
            return rows_of(
                [
                    [it.name, "not_null" not in it.traits]
                    + [trait in it.traits for trait in traits]
                    + it.facts()
                    for it in columns
                ]
            )
        if "XACT_STATE()" in sql:
            return rows_of([[any(state["transaction"])]])
        if "sp_getapplock" in sql:
            return rows_of([[0]])
        if sql.startswith("SELECT OBJECT_ID"):
            return rows_of([[8 if self.has_positions else None]])
        if sql.startswith("SELECT positions"):
            return rows_of([[self.positions, 7]] if self.positions else [])
        if found_head := re.fullmatch(r"SELECT TOP 0 (.*) FROM (\S+)", sql):
            by_name = {it.name: it for it in columns}
            named = [by_name[_bare(it)] for it in re.findall(NAME, found_head[1])]
            return tds.result([it.wire() for it in named or state["stage"]], []) + tds.done()
        if self.table and re.match(r"SELECT .* FROM \[t\]|DECLARE @query", sql):
            # Every column is sent, in the type that the statement asks for.
            asked = [
                Column(it.name, _asked(sql, at, it), it.traits).wire()
                for at, it in enumerate(columns)
            ]
            return tds.result(asked, self.table.rows) + tds.done()
        return None

    def _write(self, state: dict[str, Any], sql: str) -> bytes | None:
        if "BEGIN TRANSACTION" in sql:
            state.update(transaction=b"12345678", rows=[], positions=self.positions)
            return tds.token(0xE3, b"\x08\x08" + state["transaction"] + b"\0") + tds.done()
        if sql == "COMMIT TRANSACTION":
            if self.table:
                self.table.rows += state["rows"]
            self.positions, state["transaction"] = state["positions"], bytes(8)
            return tds.token(0xE3, b"\x09\0\x0812345678") + tds.done()
        if sql.startswith("SAVE TRANSACTION"):
            state["saved"] = len(state["rows"])
        elif sql == "ROLLBACK TRANSACTION arrowmill":
            del state["rows"][state["saved"] :]
        elif sql.startswith("INSERT BULK"):
            state["bulk"] = sql
        elif "arrowmill_positions" in sql:
            self.has_positions = True
            if stored := re.search(r"N'(\{.*\})'\)$", sql):
                state["positions"] = stored[1].replace("''", "'")
        elif sql.startswith(f"CREATE TABLE {STAGE}"):
            state["stage"] = _declared(sql.removeprefix("CREATE TABLE"))
        elif sql.startswith("CREATE TABLE ["):
            self.create(*_declared(sql))
        elif sql.startswith("ALTER TABLE") and self.table:
            self.table.columns += _declared("(" + sql.split(" ADD ")[1])
        elif among := re.match(r"(?:INSERT INTO|MERGE).* n >= (\d+) AND n < (\d+)", sql):
            return self._insert(
                state, [it[2:] for it in state["staged"][int(among[1]) : int(among[2])]]
            )
        return None

    def bulk(self, state: dict[str, Any], message: bytes) -> bytes:
        assert any(state["transaction"]), "a bulk insert outside the transaction"
        statement = state.pop("bulk")
        columns, rows = tds.bulk_load(message)
        for declared, (name, sent) in zip(_declared(statement), columns.items(), strict=True):
            of = Type.parse(declared.sql)
            is_roomy = of.base == "nvarchar" and sent.size <= of.size <= 8000
            assert (declared.name, of.base) == (name, sent.base)
            assert of.args == sent.args or is_roomy, f"{name} is declared {of}, and sent {sent}"
        self.bulks.append(Bulk(statement, rows))
        if STAGE in statement:
            state["staged"] = rows
            return tds.done()
        return self._insert(state, rows)

    def _insert(self, state: dict[str, Any], rows: list[list[Any]]) -> bytes:
        # The rows before a refused one stay, for the client's savepoint to take back.
        for row in rows:
            if refusal := self.refuse(row):
                return tds.error(*refusal)
            state["rows"].append(row)
        return tds.done()


def rows_of(rows: list[list[Any]]) -> bytes:
    """A whole reply of integers and texts."""
    kinds = [
        TEXT if any(isinstance(it, str) for it in column) else INT
        for column in zip(*rows, strict=True)
    ]
    # A column of NULLs alone may be either, and the driver is strict about it.
    if len(kinds) in (8, 9, 12):
        for at in {8: (2,), 9: (1, 2, 7), 12: (10,)}[len(kinds)]:
            kinds[at] = TEXT
    return tds.result([("", of, 1) for of in kinds or [INT]], rows) + tds.done()


def _bare(name: str) -> str:
    return name[1:-1].replace("]]", "]") if name.startswith("[") else name


def _declared(sql: str) -> list[Column]:
    pattern = rf"(?:\(|, )({NAME}|\w+) ([a-z]\w+(?:\([\w,]+\))?)(?: COLLATE \w+)?( NOT NULL)?"
    found = re.findall(pattern, sql)
    return [Column(_bare(name), of, "not_null" if tail else "") for name, of, tail in found]


def _asked(sql: str, at: int, column: Column) -> str:
    if column.sql in ("sql_variant", "geography"):
        return "nvarchar(max)"
    lead = rf"(?:CAST\(\[{re.escape(column.name)}\] AS |\bc{at} )"
    cast = re.search(lead + r"(\w+(?:\([\w,]+\))?)", sql.split(" WHERE ")[0])
    return cast[1] if cast else column.sql


@contextmanager
def emulator(folder: Path, tables: dict[str, str]) -> Iterator[str]:
    """Serves each CSV text as a table, and gives the URL."""
    for name, text in tables.items():
        (folder / f"{name}.csv").write_text(text, encoding="utf-8")
    listed = [{"name": name, "csv": f"{name}.csv"} for name in tables]
    config = {"logins": [{"user": "u", "password": "pw"}], "tables": listed}
    (folder / "config.json").write_text(json.dumps(config))
    port = free_port()
    flags = ["--config", "config.json", "--host", "127.0.0.1", "--port", str(port)]
    with (
        (folder / "log").open("wb") as log,
        subprocess.Popen(
            [sys.executable, "-m", "pysqlbridge", *flags],
            cwd=folder,
            env={"HOME": str(folder)},
            stdout=log,
            stderr=log,
        ) as server,
    ):
        try:
            while True:
                assert server.poll() is None, (folder / "log").read_text()
                with socket.socket() as client:
                    if client.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.1)
            yield f"mssql://u:pw@127.0.0.1:{port}"
        finally:
            server.kill()
