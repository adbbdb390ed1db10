"""Arrowmill against itself: at ten times the input, behind a slow reader, and on ten rows."""

import json
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import inputs
from contenders import arrowmill
from destinations import PARQUET
from measure import BenchmarkError, Score, measure, score
from race import Lane, Setup, take_turns
from workloads import WORKLOADS

TIMES = 10
SLOW_BYTES_A_SECOND = 20_000_000
# A worksheet cannot hold ten times the rows.
GROWN = ("lineitem", "narrow", "long-text", "pricing", "jsonl", "json", "delta", "postgres")


@dataclass(frozen=True)
class Strain:
    """A job as usual, and under strain."""

    title: str
    usual: Score
    strained: Score


def grown(name: str, setup: Setup) -> Strain:
    """A workload on its input, and on that input ten times over."""
    workload = WORKLOADS[name]
    source = workload.source.path(setup.data, setup.scale)
    with (
        TemporaryDirectory(dir=setup.data) as folder,
        workload.site(setup.outputs, source) as destination,
    ):
        large = Path(folder, source.name)
        _repeat(source, large)
        reports = [Path(folder, "usual.report"), Path(folder, "large.report")]
        lanes = [
            Lane(
                arrowmill(setup.binary, (*workload.options, "--report", str(report))),
                path,
                destination(),
            )
            for path, report in zip((source, large), reports, strict=True)
        ]
        take_turns(lanes, 1)
        few, many = (
            json.loads(report.read_text())["sources"]["input"]["rows"] for report in reports
        )
        if many != TIMES * few:
            raise BenchmarkError(f"{name}: {many} rows were read, not {TIMES} times {few}")
        return Strain(f"{workload.title}, ten times the input", *(lane.score() for lane in lanes))


def slowed(setup: Setup) -> Strain:
    """lineitem to Parquet through a pipe, with a quick reader and with a slow one."""
    source = inputs.LINEITEM.path(setup.data, setup.scale)
    scores = []
    for pause in (0, 1 / SLOW_BYTES_A_SECOND):
        with TemporaryDirectory() as folder, ThreadPoolExecutor() as pool:
            pipe = Path(folder, "out.parquet")
            os.mkfifo(pipe)
            # Held open, so that the reader neither waits for the command nor outlives it.
            with pipe.open("r+b", buffering=0):
                reading = pool.submit(_drain, os.open(pipe, os.O_RDONLY), pause)
                sample = measure([str(setup.binary), "copy", str(source), str(pipe)])
            scores.append(score("Arrowmill", [sample], [], reading.result()))
    return Strain(f"lineitem CSV to a pipe that takes {SLOW_BYTES_A_SECOND // 10**6} MB/s", *scores)


def ten_rows(setup: Setup) -> Score:
    """What the smallest job costs."""
    source = inputs.TEN_ROWS.path(setup.data, setup.scale)
    with PARQUET(setup.outputs, source) as destination:
        lane = Lane(arrowmill(setup.binary, ()), source, destination())
        take_turns([lane], setup.runs)
        if lane.destination.digest().rows != 10:
            raise BenchmarkError("the copy of ten rows has another number of them")
        return lane.score()


def _repeat(source: Path, large: Path) -> None:
    with source.open("rb") as part, large.open("wb") as file:
        is_array = source.suffix == ".json"
        file.write(
            part.read(1) if is_array else part.readline() if source.suffix == ".csv" else b""
        )
        start = part.tell()
        for number in range(TIMES):
            if is_array and number > 0:
                file.seek(-len(b"]"), os.SEEK_END)
                file.write(b",")
            part.seek(start)
            shutil.copyfileobj(part, file, 1 << 24)
        file.flush()
        os.fsync(file.fileno())


def _drain(descriptor: int, seconds_a_byte: float) -> int:
    total = 0
    with open(descriptor, "rb") as pipe:
        while block := pipe.read(1 << 20):
            total += len(block)
            time.sleep(len(block) * seconds_a_byte)
    return total
