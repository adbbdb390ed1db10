"""The SecantusDB emulator of MongoDB, behind a relay that records commands and can lose replies."""

import os
import socket
import socketserver
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import bson
import pymongo

from support.buckets import _serving
from support.waiting import free_port

Document = dict[str, Any]
# Given a command that the server has run, and its reply: the reply to send, or None to hang up.
Meddler = Callable[[Document, Document], Document | None]

OP_MSG = 2013
# A message's header, its flags and the kind of its first section.
BODY = 21


@contextmanager
def secantus(*options: str | Path) -> Iterator[int]:
    """Runs the emulator that scripts/test installs, and gives its port."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "empty.toml").touch()
        command: list[str | Path] = [cache / "arrowmill/mongodb-venv/bin/secantusd-py"]
        command += ["--config", f"{folder}/empty.toml", "--host", "127.0.0.1", "--port", str(port)]
        command += ["--storage-path", ":memory:", "--standalone", *options]
        with _serving(command, port, TMPDIR=folder):
            yield port


class Mongo(socketserver.ThreadingTCPServer):
    """An empty database. `url` leads to it through the relay, and `db` directly."""

    daemon_threads = True

    def __init__(self, port: int) -> None:
        super().__init__(("127.0.0.1", 0), _Relay)
        self.port = port
        self.client: pymongo.MongoClient[Document] = pymongo.MongoClient(
            "127.0.0.1", port, uuidRepresentation="standard"
        )
        self.db = self.client[f"db{uuid.uuid4().hex[:12]}"]
        self.url = f"mongodb://127.0.0.1:{self.server_address[1]}/{self.db.name}"
        self.commands: list[Document] = []
        self.meddle: Meddler = lambda _, reply: reply
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()
        self.client.drop_database(self.db.name)
        self.client.close()

    def documents(self, collection: str = "t", by: str = "_id") -> list[Document]:
        """A collection in the order of a field, and without `_id` unless that is the field."""
        return list(self.db[collection].find({}, None if by == "_id" else {"_id": 0}).sort(by))

    def sent(self, verb: str) -> list[Document]:
        """The commands of one kind that the server has run."""
        return [command for command in self.commands if next(iter(command)) == verb]

    def once(self, verb: str, reply: Callable[[Document], Document | None]) -> None:
        """Changes, or loses, the reply to the next command of one kind."""
        left = [reply]
        self.meddle = lambda command, it: left.pop()(it) if verb in command and left else it


class _Relay(socketserver.BaseRequestHandler):
    server: Mongo

    def handle(self) -> None:
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.server.port)) as inner:
            while request := _message(self.request):
                inner.sendall(request)
                reply = _message(inner)
                if reply and int.from_bytes(request[12:16], "little") == OP_MSG:
                    command, answer = _body(request), _body(reply)
                    self.server.commands.append(command)
                    changed = self.server.meddle(command, answer)
                    if changed is None:
                        return
                    if changed is not answer:
                        rest = reply[4:BODY] + bson.encode(changed)
                        reply = (len(rest) + 4).to_bytes(4, "little") + rest
                self.request.sendall(reply)


def _message(peer: socket.socket) -> bytes:
    head = peer.recv(4, socket.MSG_WAITALL)
    return head and head + peer.recv(int.from_bytes(head, "little") - 4, socket.MSG_WAITALL)


def _body(message: bytes) -> Document:
    length = int.from_bytes(message[BODY : BODY + 4], "little")
    options: bson.CodecOptions[Document] = bson.CodecOptions(
        datetime_conversion=bson.DatetimeConversion.DATETIME_AUTO
    )
    return bson.decode(message[BODY : BODY + length], options)
