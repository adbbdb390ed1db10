"""Emulators of Elasticsearch and OpenSearch on loopback, and a proxy that makes them misbehave."""

import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from support.buckets import _serving
from support.waiting import free_port
from support.web import Reply, Request


@contextmanager
def emulator(product: str, folder: Path) -> Iterator[int]:
    """Runs the one that scripts/test installs for `product`, and gives its port."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    packages = next(cache.glob("arrowmill/search-venv/lib/*/site-packages"))
    port = free_port()
    command: list[str | Path]
    if product == "elasticsearch":
        command = [packages / "noida_db/noida-db", "start", "--host", "127.0.0.1"]
        command += ["--data-dir", folder, "--only", product, "--elasticsearch-port", str(port)]
    else:
        command = [packages / "osmem_server/bin/osmem-server", "-addr", f"127.0.0.1:{port}"]
        command += ["-no-stdin-watch", "-no-ja"]
    with _serving(command, port, HOME=str(folder)):
        yield port


@dataclass
class Index:
    """An index that does not exist yet."""

    product: str
    port: int
    name: str = field(default_factory=lambda: f"t{uuid.uuid4().hex[:12]}")

    @property
    def url(self) -> str:
        return self.at(self.port)

    def at(self, port: int) -> str:
        """Its location by way of a proxy."""
        return f"{self.product}+http://127.0.0.1:{port}/{self.name}"

    def other(self) -> "Index":
        return Index(self.product, self.port)

    def forward(self, request: Request) -> Reply:
        """The emulator's answer to a request."""
        connection = HTTPConnection("127.0.0.1", self.port, timeout=60)
        kind = "x-ndjson" if request.path.endswith("_bulk") else "json"
        headers = {"Content-Type": f"application/{kind}"}
        connection.request(request.method, request.target, request.body or None, headers)
        answer = connection.getresponse()
        reply = Reply(answer.read(), answer.status, {"Content-Type": "application/json"})
        connection.close()
        return reply

    def call(self, method: str, path: str, body: Any = b"") -> Any:
        text = body if isinstance(body, bytes) else json.dumps(body).encode()
        reply = self.forward(Request(method, f"/{self.name}{path}", {}, text))
        assert reply.status < 300, reply.body
        return json.loads(reply.body)

    def fill(self, documents: Mapping[str, Any]) -> None:
        """Adds documents by id. One that is text is sent as it is spelled."""
        lines = []
        for id_, document in documents.items():
            lines.append(json.dumps({"index": {"_id": id_}}))
            lines.append(document if isinstance(document, str) else json.dumps(document))
        assert not self.call("POST", "/_bulk", "\n".join([*lines, ""]).encode())["errors"]
        self.call("POST", "/_refresh")

    def documents(self) -> dict[str, Any]:
        """What a search finds, by id."""
        hits = self.call("POST", "/_search", {"size": 10000})["hits"]["hits"]
        return {hit["_id"]: hit["_source"] for hit in hits}


def bulk_items(request: Request) -> list[tuple[str, str, bytes]]:
    """The verb, the id and the lines of each item."""
    lines, items = iter(request.body.splitlines(keepends=True)), []
    for line in lines:
        [(verb, meta)] = json.loads(line).items()
        items.append((verb, meta["_id"], line + (b"" if verb == "delete" else next(lines))))
    return items
