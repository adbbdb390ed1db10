"""Does with each block of a page what its reader would, in a copy of examples/data."""

import json
import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

import yaml

from .command import TIMEOUT_SECONDS, Cli
from .manual import ROOT, Block
from .manual_servers import foreign_urls

# For the `$name`s of a query or a job that its page does not run itself.
SQL_VARIABLES = {"since": "2025-03-05"}

_ENDLESS = re.compile(r"follow[=:] ?true|tail -f|MQTT_URL")
_VARYING = re.compile(r'\d{4}-\d\d-\d\dT[\d:.]+Z|(?<="seconds":)[\d.e-]+|(?<=in)[\d.]+s(?=:)')


class Reader:
    """One page's folder and shell. A block finds what the blocks before it have left."""

    def __init__(self, cli: Cli, variables: Mapping[str, str]) -> None:
        self.cli = cli
        self.data = cli.folder / "examples/data"
        shutil.copytree(ROOT / "examples", self.data.parent, ignore=shutil.ignore_patterns("out"))
        programs = cli.home / "bin"
        programs.mkdir()
        (programs / "arrowmill").symlink_to(cli.binary)
        self._env = cli.environment(variables)
        self._env["PATH"] = f"{programs}:{self._env['PATH']}"

    def shell(self, commands: list[str]) -> None:
        """Each command must succeed with no warning, and no job may come up empty."""
        if any(_ENDLESS.search(self._with_job_files(it)) for it in commands):
            for command in commands:
                self._run_until_rows_come(command)
        else:
            _assert_clean(*self._run("\n".join(commands)))

    def console(self, block: Block) -> None:
        """Each `$` line must print what follows it, but for times and spaces. `…` is any text."""
        for part in re.split(r"^\$ ", block.text, flags=re.M)[1:]:
            command, _, shown = re.sub(r"\\\n", "", part).partition("\n")
            code, printed = self._run(command)
            pattern = ".*".join(re.escape(_settled(piece)) for piece in shown.split("…"))
            assert re.fullmatch(pattern, _settled(printed)), f"{command} printed:\n{printed}"
            assert (code != 0) == bool(re.search(r"^error", printed, re.M)), printed

    def job(self, text: str) -> None:
        """Runs a job. If it has only sources, each gets a sink."""
        job = yaml.safe_load(text)
        assert "sources" in job, "show the option in a job, or at least in a source"
        if "sinks" not in job:
            tables = job.get("transforms") or job["sources"]
            sinks = {f"all_{it}": {"input": it, "to": f"all_{it}.parquet"} for it in tables}
            text += f"sinks: {json.dumps(sinks)}\n"
        (self.data / "example.yaml").write_text(text)
        values = [f"--var {name}={it}" for name, it in SQL_VARIABLES.items() if f"${name}" in text]
        self.shell([" ".join(["arrowmill run example.yaml", *values])])

    def query(self, sql: str) -> None:
        """Runs a query, in which each CSV file is a table and `input` is orders.csv."""
        files = {it.stem: it.name for it in self.data.glob("*.csv")} | {"input": "orders.csv"}
        sources = {it: {"from": file} for it, file in files.items() if re.search(rf"\b{it}\b", sql)}
        self.job(yaml.safe_dump({"sources": sources, "transforms": {"query": {"sql": sql}}}))

    def usage(self, synopsis: str) -> None:
        """The commands and the flags that it names must be in the command's own help."""
        for command in synopsis.split()[1].split("|"):
            known = re.findall(r"-[\w-]+", self.cli.run(command, "--help").text)
            flags = re.findall(r"(?<![\w-])--?[a-z][\w-]*", synopsis)
            assert set(flags) <= set(known), synopsis

    def _with_job_files(self, command: str) -> str:
        files = [self.data / name for name in re.findall(r"[\w.-]+\.yaml", command)]
        return "\n".join([command, *(file.read_text() for file in files if file.exists())])

    def _run_until_rows_come(self, command: str) -> None:
        log = self.cli.temp / "events.jsonl"
        log.write_text("")
        followed = self.data / "web.jsonl"
        row = followed.read_text().splitlines(keepends=True)[0]

        def feed() -> bool:
            with followed.open("a") as file:
                file.write(row)
            return '"event":"batch_loaded"' in log.read_text()

        code, printed = self._run(f"{command} --log {log}", stop_when=feed)
        assert feed(), printed
        # A pipe has an end, so a run that is stopped before it does not count as done.
        is_cut_pipe = " | " in command and "the run was stopped" in printed
        _assert_clean(0 if is_cut_pipe else code, printed)

    def _run(self, script: str, stop_when: Callable[[], bool] | None = None) -> tuple[int, str]:
        assert not foreign_urls(self._with_job_files(script)), "take the URL from a variable"
        # The signal that ends a job goes to the whole pipeline, as Ctrl-C would.
        opening = "trap : TERM" if stop_when else "set -o pipefail"
        output: Path = self.cli.temp / "output"
        with (
            output.open("wb") as file,
            subprocess.Popen(
                ["bash", "-euc", f"{opening}\n{script}"],
                cwd=self.cli.folder if "examples/" in script else self.data,
                env=self._env,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                process_group=0,
            ) as shell,
        ):
            try:
                deadline = time.monotonic() + TIMEOUT_SECONDS
                while stop_when and shell.poll() is None:
                    assert time.monotonic() < deadline, output.read_text()
                    if stop_when():
                        os.killpg(shell.pid, signal.SIGTERM)
                        break
                    time.sleep(0.1)
                return shell.wait(TIMEOUT_SECONDS), output.read_text(errors="replace")
            finally:
                if shell.poll() is None:
                    with suppress(ProcessLookupError):
                        os.killpg(shell.pid, signal.SIGKILL)


def _assert_clean(code: int, printed: str) -> None:
    assert code == 0, printed
    assert not re.search(r"^warning|wrote 0 rows", printed, re.M), printed


def _settled(text: str) -> str:
    return _VARYING.sub("", "".join(text.split()))
