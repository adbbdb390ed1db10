"""Runs the command in a scratch folder, and reads its output with readers that are not ours."""

import json
import os
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable

# Only there to end a hang: a debug build on a busy machine is slow.
TIMEOUT_SECONDS = 240

Argument = str | int | Path


@dataclass(frozen=True)
class Outcome:
    """What one run of the command left on its standard streams."""

    code: int
    stdout: bytes
    stderr: str

    @property
    def text(self) -> str:
        """Standard output, which must be UTF-8."""
        return self.stdout.decode()

    def says(self, *phrases: str) -> None:
        """Asserts that standard error holds each phrase, wherever its lines were wrapped."""
        message = _unwrapped(self.stderr)
        missing = [phrase for phrase in phrases if _unwrapped(phrase) not in message]
        assert not missing, f"{missing} not in:\n{self.stderr}"


class Cli:
    """The command with a working folder, a home and a temporary folder that nothing else uses.

    Names of files are relative to `folder`.
    """

    def __init__(self, binary: Path, scratch: Path) -> None:
        self.binary = binary
        self.folder = scratch / "work"
        self.home = scratch / "home"
        self.temp = scratch / "temp"
        self._loaded = scratch / "loaded.parquet"
        for folder in (self.folder, self.home, self.temp):
            folder.mkdir()

    def write(self, name: str, content: str | bytes) -> str:
        """Writes a file byte for byte (text as UTF-8), with its folders, and returns its name."""
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(_as_bytes(content))
        return name

    def write_parquet(self, name: str, table: pa.Table, **options: Any) -> str:
        """Writes a table with pyarrow and returns the file's name."""
        pq.write_table(table, self.folder / self.write(name, b""), **options)
        return name

    def run(
        self,
        *args: Argument,
        code: int | None = 0,
        says: Sequence[str] = (),
        stdin: str | bytes = b"",
        env: Mapping[str, str] | None = None,
    ) -> Outcome:
        """Runs to the end, then asserts the exit code (any, if None) and phrases of the message."""
        with self.spawn(*args, env=env) as process:
            stdout, stderr = process.communicate(_as_bytes(stdin), TIMEOUT_SECONDS)
        outcome = Outcome(process.returncode, stdout, stderr.decode(errors="replace"))
        assert "panicked at" not in outcome.stderr, outcome.stderr
        assert code in (None, outcome.code), f"exit {outcome.code}, not {code}:\n{outcome.stderr}"
        outcome.says(*([says] if isinstance(says, str) else says))
        return outcome

    @contextmanager
    def spawn(
        self, *args: Argument, env: Mapping[str, str] | None = None, **popen: Any
    ) -> Iterator["subprocess.Popen[bytes]"]:
        """Starts the command, by default on three pipes; it is killed if it outlives the block."""
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen(
            [self.binary, *map(str, args)],
            cwd=self.folder,
            env=self.environment(env),
            **{**pipes, **popen},
        ) as process:
            try:
                yield process
            finally:
                process.kill()

    def environment(self, extra: Mapping[str, str] | None = None) -> dict[str, str]:
        """All that the command sees: none of the developer's settings or credentials."""
        return {
            "PATH": os.environ.get("PATH", os.defpath),
            "HOME": str(self.home),
            "TMPDIR": str(self.temp),
            **(extra or {}),
        }

    def load(self, source: str, *args: Argument, **run: Any) -> pa.Table:
        """What `copy SOURCE` yields, by way of a Parquet file outside `folder`."""
        self.run("copy", source, self._loaded, *args, **run)
        return pq.read_table(self._loaded)

    def parquet(self, name: str) -> pa.Table:
        """A Parquet file or folder, as pyarrow reads it."""
        return pq.read_table(self.folder / name)

    def delta(self, name: str, version: int | None = None) -> pa.Table:
        """A Delta table, as the deltalake package reads it, in no set order."""
        table = DeltaTable(self.folder / name, version=version)
        return table.to_pyarrow_table(engine="datafusion")

    def read(self, name: str) -> str:
        """A UTF-8 file, with its line ends as they are."""
        return (self.folder / name).read_bytes().decode()

    def json(self, name: str) -> Any:
        """A JSON document, such as a report."""
        return json.loads(self.read(name))

    def json_lines(self, name: str) -> list[Any]:
        """The records of a JSON Lines file, such as rejects."""
        return [json.loads(line) for line in (self.folder / name).read_bytes().splitlines()]

    def files(self, under: str = ".") -> list[str]:
        """Every file below a folder, hidden ones too, sorted and relative to it."""
        top = self.folder / under
        return sorted(path.relative_to(top).as_posix() for path in top.rglob("*") if path.is_file())


def flagged(flag: str, *options: str) -> list[str]:
    """`-i` or `-o` before each option."""
    return [word for option in options for word in (flag, option)]


def _as_bytes(content: str | bytes) -> bytes:
    return content.encode() if isinstance(content, str) else content


def _unwrapped(message: str) -> str:
    return " ".join(message.replace("│", " ").split())
