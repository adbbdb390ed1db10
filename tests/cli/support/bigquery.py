"""bqemulator on loopback, and a dataset in it with a small client that is not ours."""

import json
import os
import shutil
import subprocess
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from .waiting import free_port, listens, until
from .web import Reply, Request

PROJECT = "test-project"
START_SECONDS = 120


def _venv() -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "arrowmill"
    return Path(os.environ.get("ARROWMILL_BIGQUERY_VENV", cache / "bigquery-venv"))


@contextmanager
def bqemulator() -> Iterator[str]:
    """Starts the emulator, and gives its host and port."""
    with tempfile.TemporaryDirectory() as home:
        # With the extension in place, the emulator does not try to download it.
        packaged = "lib/*/site-packages/duckdb_extension_spatial/extensions/*/*.duckdb_extension"
        extension = next(_venv().glob(packaged), None)
        assert extension, f"bqemulator is not in {_venv()}; scripts/test installs it"
        platform = {"x86_64": "linux_amd64", "aarch64": "linux_arm64"}[os.uname().machine]
        folder = Path(home, ".duckdb/extensions", extension.parent.name, platform)
        folder.mkdir(parents=True)
        shutil.copy(extension, folder)
        rest, grpc = free_port(), free_port()
        command = [str(_venv() / "bin/bqemulator"), "start", f"--project={PROJECT}"]
        command += ["--rest-host=127.0.0.1", f"--rest-port={rest}"]
        command += ["--grpc-host=127.0.0.1", f"--grpc-port={grpc}"]
        env = {"HOME": home, "TMPDIR": home, "BQEMU_ENABLE_FORMAT_EXTENSIONS": "false"}
        log = Path(home, "log")
        with (
            log.open("wb") as out,
            subprocess.Popen(command, env=env, stdout=out, stderr=out) as it,
        ):
            try:
                until(lambda: listens(rest), it, START_SECONDS, log.read_text)
                yield f"127.0.0.1:{rest}"
            finally:
                it.kill()


def column(name: str, kind: str, mode: str = "NULLABLE", **more: Any) -> dict[str, Any]:
    """A field of a table's schema."""
    return {"name": name, "type": kind, "mode": mode, **more}


class Dataset:
    """A new, empty dataset."""

    def __init__(self, host: str) -> None:
        self.host = host
        self.name = f"d{uuid.uuid4().hex[:12]}"
        self.url = f"bigquery://{PROJECT}/{self.name}"
        self.env = {"BIGQUERY_EMULATOR_HOST": host}
        self.call("POST", "datasets", {"datasetReference": {"datasetId": self.name}})

    def forward(self, request: Request) -> Reply:
        """The emulator's answer to a request that a proxy got."""
        connection = HTTPConnection(self.host, timeout=START_SECONDS)
        try:
            connection.request(request.method, request.target, request.body, request.headers)
            reply = connection.getresponse()
            kept = {
                k.lower(): v for k, v in reply.getheaders() if k.lower() in ("location", "range")
            }
            return Reply(reply.read(), reply.status, kept)
        finally:
            connection.close()

    def call(self, method: str, path: str, body: Any = None) -> Any:
        target = f"/bigquery/v2/projects/{PROJECT}/{path}"
        content = b"" if body is None else json.dumps(body).encode()
        reply = self.forward(Request(method, target, {"content-type": "application/json"}, content))
        assert reply.status < 300, reply.body
        return json.loads(reply.body or "null")

    def create(self, table: str, *fields: dict[str, Any], **more: Any) -> None:
        body = {"tableReference": {"tableId": table}, "schema": {"fields": fields}, **more}
        self.call("POST", f"datasets/{self.name}/tables", body)

    def describe(self, table: str) -> Any:
        return self.call("GET", f"datasets/{self.name}/tables/{table}")

    def tables(self) -> list[str]:
        listed = self.call("GET", f"datasets/{self.name}/tables").get("tables", [])
        return sorted(table["tableReference"]["tableId"] for table in listed)

    def query(self, sql: str) -> list[tuple[Any, ...]]:
        """The rows as the API spells them. `@.` stands for the dataset."""
        body = {"query": sql.replace("@.", f"{self.name}."), "useLegacySql": False}
        result = self.call("POST", "queries", body)
        assert not result.get("errors"), result
        return [_plain(row) for row in result.get("rows", [])]

    def rows(self, table: str = "t") -> list[tuple[Any, ...]]:
        return self.query(f"SELECT * FROM @.{table} ORDER BY 1")


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item["v"]) for item in value]
    return tuple(_plain(value["f"])) if isinstance(value, dict) else value
