"""Whole-process wall time and peak memory."""

import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

STOPWATCH = [sys.executable, "-I", "-S", str(Path(__file__).with_name("stopwatch.py"))]


class BenchmarkError(Exception):
    """A reason why no figure can be given."""


@dataclass(frozen=True)
class Sample:
    """One run of one command."""

    seconds: float
    peak_bytes: int


@dataclass(frozen=True)
class Score:
    """One contender's runs: medians and the range, with its start-up taken off every time."""

    name: str
    seconds: float
    fastest: float
    slowest: float
    startup: float
    peak_bytes: float
    output_bytes: int


def measure(command: Sequence[str]) -> Sample:
    """Runs a command to its end. It must succeed."""
    watch = subprocess.run(
        [*STOPWATCH, *command], stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    match watch.stdout.split():
        case ["0", seconds, peak_bytes]:
            return Sample(float(seconds), int(peak_bytes))
        case [code, *_]:
            raise BenchmarkError(f"{shlex.join(command)} exited with {code}:\n{watch.stderr}")
        case _:
            raise BenchmarkError(f"{shlex.join(command)} did not start:\n{watch.stderr}")


def score(
    name: str, runs: Sequence[Sample], startups: Sequence[Sample], output_bytes: int
) -> Score:
    """Sums up a contender's runs. With no `startups`, nothing is taken off."""
    startup = median(sample.seconds for sample in startups) if startups else 0.0
    times = [run.seconds - startup for run in runs]
    peak_bytes = median(run.peak_bytes for run in runs)
    return Score(name, median(times), min(times), max(times), startup, peak_bytes, output_bytes)
