"""The same jobs on one machine, and on a scheduler and two executors that share its cores."""

import json
import os
import resource
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import duckdb

import inputs
from measure import BenchmarkError, Sample, Score, measure, score
from race import Setup
from support.cluster import Fleet
from workloads import PRICING

JOIN = """
    SELECT l_orderkey, l_linenumber, l_extendedprice, l_shipdate, o_custkey, o_orderdate
    FROM input JOIN orders ON l_orderkey = o_orderkey"""
LINEITEM = {"input": inputs.LINEITEM_PARTS}


@dataclass(frozen=True)
class Job:
    """Its result goes to a folder."""

    title: str
    sources: Mapping[str, inputs.Input]
    sql: str | None = None
    format: str = "parquet"


JOBS = (
    Job("lineitem CSV to Parquet", LINEITEM),
    Job("lineitem CSV to Delta", LINEITEM, format="delta"),
    Job("Filter and group lineitem CSV", LINEITEM, PRICING),
    Job("Join lineitem and orders", {**LINEITEM, "orders": inputs.ORDER_PARTS}, JOIN),
    Job("Ten rows", {"input": inputs.TEN_ROWS}),
)


@dataclass(frozen=True)
class Overhead:
    """One job in both ways. Processor seconds are those of all its processes."""

    title: str
    input_bytes: int
    local: Score
    remote: Score
    local_cpu: float
    remote_cpu: float
    client_cpu: float


@dataclass
class _Way:
    command: Sequence[str]
    output: Path
    samples: list[Sample] = field(default_factory=list)
    own_cpu: list[float] = field(default_factory=list)
    all_cpu: list[float] = field(default_factory=list)

    def run(self, fleet: Fleet) -> None:
        shutil.rmtree(self.output, ignore_errors=True)
        before = _cpu_of_children(), _cpu_of_servers(fleet)
        self.samples.append(measure([*self.command, "--var", f"OUT={self.output}/"]))
        self.own_cpu.append(_cpu_of_children() - before[0])
        self.all_cpu.append(self.own_cpu[-1] + _cpu_of_servers(fleet) - before[1])

    def score(self) -> Score:
        # The first round fills the page cache.
        return score("Arrowmill", self.samples[1:], [], _size(self.output))


def overheads(setup: Setup) -> list[Overhead]:
    """Every job, with the two ways taking turns."""
    binary = setup.binary.with_name("arrowmill-cluster")
    if not binary.is_file():
        raise BenchmarkError(f"there is no {binary}")
    slots = max(1, len(os.sched_getaffinity(0)) // 2)
    with (
        TemporaryDirectory(dir=setup.outputs) as folder,
        Fleet(binary, Path(folder, "fleet"), slots=slots) as fleet,
    ):
        return [_compare(job, setup, fleet, Path(folder)) for job in JOBS]


def _compare(job: Job, setup: Setup, fleet: Fleet, folder: Path) -> Overhead:
    paths = {name: it.path(setup.data, setup.scale) for name, it in job.sources.items()}
    file = folder / "job.yaml"
    description = {
        "sources": {name: {"from": str(path)} for name, path in paths.items()},
        "transforms": {"result": {"sql": job.sql}} if job.sql else {},
        "sinks": {
            "out": {"input": "result" if job.sql else "input", "to": "${OUT}", "format": job.format}
        },
    }
    file.write_text(json.dumps(description))
    local = _Way([str(setup.binary), "run", str(file)], folder / "local")
    on_cluster = [str(fleet.binary), "run", str(file), "--scheduler", fleet.address]
    remote = _Way(on_cluster, folder / "remote")
    for _ in range(1 + setup.runs):
        local.run(fleet)
        remote.run(fleet)
    if _digest(local.output) != _digest(remote.output):
        raise BenchmarkError(f"{job.title}: the cluster has written other rows")
    cpu = (median(it[1:]) for it in (local.own_cpu, remote.all_cpu, remote.own_cpu))
    return Overhead(job.title, sum(map(_size, paths.values())), local.score(), remote.score(), *cpu)


def _digest(folder: Path) -> object:
    """The columns, and a checksum that ignores the order of rows and a float's last digits."""
    rows = duckdb.read_parquet(str(folder / "*.parquet"))
    types = list(zip(rows.columns, map(str, rows.types), strict=True))
    values = (f"printf('%.8g', {name})" if kind == "DOUBLE" else name for name, kind in types)
    return types, rows.aggregate(f"count(*), sum(hash({', '.join(values)}))").fetchall()


def _size(path: Path) -> int:
    return sum(it.stat().st_size for it in [path, *path.rglob("*")] if it.is_file())


def _cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _cpu_of_servers(fleet: Fleet) -> float:
    user, system = 11, 12
    ticks = 0
    for process in fleet.logs:
        fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
        ticks += int(fields[user]) + int(fields[system])
    return ticks / os.sysconf("SC_CLK_TCK")
