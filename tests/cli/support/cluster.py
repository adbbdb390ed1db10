"""A scheduler and executors on loopback, and a client that runs jobs on them."""

import json
import os
import re
import subprocess
import urllib.request
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from .command import TIMEOUT_SECONDS, Argument, Cli, Outcome
from .waiting import until


class Fleet:
    """The servers. They work in a folder of their own, and have `env` alone as their settings."""

    def __init__(
        self, binary: Path, folder: Path, env: Mapping[str, str] | None = None, slots: int = 2
    ) -> None:
        self.binary, self.folder, self.slots = binary, folder, slots
        self.folder.mkdir(parents=True, exist_ok=True)
        own = {"PATH": os.environ.get("PATH", os.defpath), "HOME": str(folder)}
        self.env = {**own, "TMPDIR": str(folder), **(env or {})}
        self.logs: dict[subprocess.Popen[bytes], Path] = {}
        self.executors: list[subprocess.Popen[bytes]] = []
        self.address = ""

    def __enter__(self) -> Self:
        try:
            self.scheduler = self._start("scheduler", "--port", "0", "--executor-timeout", "10")
            until(lambda: "listens on" in self.log(), self.scheduler, explain=self.log)
            self.address = re.findall(r"listens on (\S+)\.", self.log(self.scheduler))[0]
            self.add_executor()
            self.add_executor()
            self.wait_for_executors()
        except BaseException:
            self.__exit__(None, None, None)
            raise
        return self

    def __exit__(
        self, _kind: type | None, _error: BaseException | None, _trace: TracebackType | None
    ) -> None:
        for process in self.logs:
            process.kill()
            process.wait()

    def _start(self, *args: str) -> "subprocess.Popen[bytes]":
        path = self.folder / f"{args[0]}-{len(self.logs)}.log"
        with path.open("wb") as log:
            process = subprocess.Popen(
                [self.binary, *args], cwd=self.folder, env=self.env, stdout=log, stderr=log
            )
        self.logs[process] = path
        return process

    def add_executor(self) -> None:
        """Starts one, and does not wait for it."""
        flags = ("--scheduler", self.address, "--slots", str(self.slots))
        self.executors.append(self._start("executor", *flags))

    def wait_for_executors(self) -> None:
        """Until the scheduler knows of the living ones and no others."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

        def known() -> int:
            with opener.open(f"http://{self.address}/arrowmill/slots") as answer:
                return len(json.load(answer))

        until(lambda: known() == len(self.executors), self.scheduler, explain=self.log)

    def kill(self, executor: "subprocess.Popen[bytes]") -> None:
        """As a power cut would."""
        self.executors.remove(executor)
        executor.kill()
        executor.wait()

    def log(self, process: "subprocess.Popen[bytes] | None" = None) -> str:
        """What one process has said, or all of them."""
        paths = [self.logs[process]] if process else self.logs.values()
        return "".join(path.read_text(errors="replace") for path in paths)


class Cluster:
    """`arrowmill-cluster run` in the folder of `cli`."""

    def __init__(self, cli: Cli, fleet: Fleet) -> None:
        self.fleet = fleet
        self.cli = copy(cli)
        self.cli.binary = fleet.binary
        fleet.wait_for_executors()

    def run(self, job: str, *flags: Argument, **run: Any) -> Outcome:
        """Like `cli.run("run", ...)`."""
        return self.cli.run("run", job, "--scheduler", self.fleet.address, *flags, **run)

    @contextmanager
    def spawn(
        self, job: str, *flags: Argument, **spawn: Any
    ) -> Iterator["subprocess.Popen[bytes]"]:
        """Like `cli.spawn("run", ...)`."""
        arguments = ("run", job, "--scheduler", self.fleet.address, *flags)
        with self.cli.spawn(*arguments, **spawn) as process:
            yield process

    def copy(self, source: Argument, dest: Argument, *args: Argument, **run: Any) -> Outcome:
        """Like `cli.run("copy", ...)`, by way of a job file."""
        options: dict[str, dict[str, str]] = {"-i": {"from": str(source)}, "-o": {"to": str(dest)}}
        job: dict[str, Any] = {"sources": {"input": options["-i"]}}
        job["sinks"] = {"output": options["-o"]}
        flags, rest = [], iter(map(str, args))
        for argument in rest:
            if argument in options:
                key, _, value = next(rest).partition("=")
                options[argument][key] = value
            elif argument == "--sql":
                job["transforms"] = {"sql": {"sql": next(rest)}}
                options["-o"]["input"] = "sql"
            else:
                flags.append(argument)
        path = self.cli.folder / ".copy.yaml"
        path.write_text(json.dumps({"name": "job", **job}, ensure_ascii=False), encoding="utf-8")
        try:
            return self.run(path.name, *flags, **run)
        finally:
            path.unlink()

    def kill_one(self) -> None:
        """Kills the older executor, and starts another."""
        self.fleet.kill(self.fleet.executors[0])
        self.fleet.add_executor()


def end_of(client: "subprocess.Popen[bytes]", code: int = 0) -> Outcome:
    """Waits for a client that was spawned, and asserts its exit code."""
    stdout, stderr = client.communicate(timeout=TIMEOUT_SECONDS)
    outcome = Outcome(client.returncode, stdout, stderr.decode(errors="replace"))
    assert outcome.code == code, outcome.stderr
    return outcome
