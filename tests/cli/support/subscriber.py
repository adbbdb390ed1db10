"""An endless job that reads a broker, run beside the test."""

import json
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from support.command import Argument, Cli
from support.mqtt import WAIT_SECONDS
from support.postgres import Database
from support.waiting import until


def numbered(start: int, end: int) -> list[str]:
    """Payloads that count."""
    return [json.dumps({"n": n}) for n in range(start, end)]


@contextmanager
def stalled(database: Database) -> Iterator[None]:
    """Holds up whoever writes to the table `t`."""
    with database.connect() as connection, connection.transaction():
        connection.execute("LOCK TABLE t IN EXCLUSIVE MODE")
        yield


@dataclass
class Subscriber:
    """A running `copy`, whose streams and report are in files named after `tag`."""

    cli: Cli
    process: "subprocess.Popen[bytes]"
    tag: str

    @property
    def rows(self) -> list[Any]:
        """What it has written to standard output so far."""
        lines = (self.cli.folder / f"{self.tag}.out").read_bytes().split(b"\n")
        return [json.loads(line) for line in lines[:-1]]

    @property
    def numbers(self) -> list[int]:
        """The column `n` of those rows."""
        return [row["n"] for row in self.rows]

    @property
    def report(self) -> Any:
        """Its report, once it has ended."""
        return self.cli.json(f"{self.tag}.json")

    def wait_for(self, rows: int) -> None:
        """Returns once it has written that many rows."""
        until(lambda: len(self.rows) >= rows or self.process.poll() is not None)
        assert len(self.rows) >= rows

    def warned(self, phrase: str) -> None:
        """Asserts that a warning in its report holds `phrase`."""
        assert any(phrase in it for it in self.report["warnings"]), self.report["warnings"]

    def end(self) -> int:
        """Waits for its exit code."""
        return self.process.wait(WAIT_SECONDS)

    def finish(self, by: signal.Signals = signal.SIGTERM) -> None:
        """Ends it cleanly."""
        self.process.send_signal(by)
        assert self.end() == 0

    def kill(self) -> None:
        """Ends it at once."""
        self.process.kill()
        self.end()


@contextmanager
def subscriber(
    cli: Cli, url: str, *options: Argument, to: str = "-", every: str = "50ms", tag: str = "job"
) -> Iterator[Subscriber]:
    """Copies `url`, by default to standard output. It is told to finish when the block ends."""
    arguments = [url, to, *options, "-o", f"batch.every={every}", "--report", f"{tag}.json"]
    arguments += ["-o", "format=jsonl"] * (to == "-")
    with (
        (cli.folder / f"{tag}.out").open("wb") as out,
        cli.spawn("copy", *arguments, stdout=out, stderr=None) as process,
    ):
        job = Subscriber(cli, process, tag)
        yield job
        if process.returncode is None:
            job.finish()
