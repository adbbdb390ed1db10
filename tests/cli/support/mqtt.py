"""A throw-away mosquitto on a free loopback port."""

import getpass
import os
import shutil
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Self

from support.waiting import free_port, listens, until

WAIT_SECONDS = 60


class Broker:
    """A broker that runs for the length of a `with` block, and keeps its sessions in `folder`.

    `settings` are lines of mosquitto.conf. They follow the plain listener on `port`, so they may
    add another.
    """

    def __init__(self, folder: Path, *settings: str) -> None:
        self.folder = folder
        self.port = free_port()
        folder.mkdir(parents=True, exist_ok=True)
        lines = [
            f"user {getpass.getuser()}",
            "persistence true",
            f"persistence_location {folder}/",
            *(f"log_type {kind}" for kind in ("error", "notice", "subscribe", "unsubscribe")),
            f"listener {self.port} 127.0.0.1",
            "allow_anonymous true",
            *settings,
        ]
        (folder / "mosquitto.conf").write_text("\n".join([*lines, ""]))

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        """Starts it, and returns when it takes connections."""
        program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")
        assert program, "mosquitto is missing; scripts/test installs it"
        with (self.folder / "log").open("ab") as log:
            command: list[str | Path] = [program, "-c", self.folder / "mosquitto.conf"]
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        until(lambda: listens(self.port), self._process, WAIT_SECONDS, self.log)

    def stop(self, forget: bool = False) -> None:
        """Stops it. It saves its sessions for the next start, unless told to `forget` them."""
        self._process.terminate()
        self._process.wait()
        if forget:
            (self.folder / "mosquitto.db").unlink(missing_ok=True)

    def url(self, topic: str = "") -> str:
        """The location of a topic filter."""
        return f"mqtt://127.0.0.1:{self.port}/{topic}"

    def log(self) -> str:
        """All that it has logged, through every restart."""
        return (self.folder / "log").read_text(errors="replace")

    def wait_for(self, phrase: str, times: int = 1) -> None:
        """Returns once the log has `phrase` that many times."""
        until(
            lambda: self.log().count(phrase) >= times,
            seconds=WAIT_SECONDS,
            explain=lambda: f"no {phrase!r} in:\n{self.log()}",
        )

    def wait_for_subscription(self, topic: str, qos: int = 1, times: int = 1) -> None:
        """Returns once clients have subscribed to this filter that many times."""
        self.wait_for(f" {qos} {topic}\n", times)

    def publisher(self, topic: str, qos: int = 1) -> list[str]:
        """The start of a command that publishes; with `-l`, each line of its input."""
        address = ["-h", "127.0.0.1", "-p", str(self.port)]
        return ["mosquitto_pub", *address, "-t", topic, "-q", str(qos)]

    def publish(self, topic: str, payload: str | bytes, qos: int = 1, retain: bool = False) -> None:
        """Publishes one message."""
        data = payload.encode() if isinstance(payload, str) else payload
        self._send([*self.publisher(topic, qos), "-s" if data else "-n", *["-r"] * retain], data)

    def publish_lines(self, topic: str, lines: Iterable[str], qos: int = 1) -> None:
        """Publishes each line as a message."""
        data = "".join(f"{line}\n" for line in lines).encode()
        self._send([*self.publisher(topic, qos), "-l"], data)

    def _send(self, command: Sequence[str], data: bytes) -> None:
        subprocess.run(command, input=data, check=True, timeout=WAIT_SECONDS)
