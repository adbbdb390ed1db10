"""Times Arrowmill beside its peers, and checks that all of them write the same table."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import chart
import cluster
import flatness
import live
import report
from measure import BenchmarkError
from race import Race, Setup, race
from workloads import WORKLOADS

FLATNESS, LIVE, CLUSTER = "flatness", "live", "cluster"
NAMES = (*WORKLOADS, FLATNESS, LIVE, CLUSTER)
PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
START, END = "<!-- Written by benches/run --publish. -->", "<!-- End of the written part. -->"


def run_races(names: Sequence[str], setup: Setup) -> list[Race]:
    races = []
    for workload in (WORKLOADS[name] for name in names):
        print(f"\n## {workload.title}\n", flush=True)
        races.append(result := race(workload, setup))
        print(report.table(result.ours, result.peers))
        print(f"\nThe outputs agree: {result.digest.rows:,} rows.")
    return races


def run_flatness(setup: Setup) -> str:
    found = [*(flatness.grown(name, setup) for name in flatness.GROWN), flatness.slowed(setup)]
    smallest = flatness.ten_rows(setup)
    return (
        f"Ratios here are to the same job without the strain.\n\n{report.strains(found)}\n\n"
        f"A copy of ten rows from CSV to Parquet takes {smallest.seconds * 1000:.0f} ms."
    )


def run_live(setup: Setup) -> str:
    delays = [live.delay(source, sink, setup) for source in live.FEEDS for sink in live.STORES]
    floods = [live.flood(source, setup) for source in live.FEEDS]
    return (
        f"One message on a quiet stream, with `batch.every={live.EVERY_SECONDS * 1000:.0f}ms`:\n\n"
        f"{report.delays(delays)}\n\nA producer that outruns the sink:\n\n{report.floods(floods)}"
    )


def run_cluster(setup: Setup) -> str:
    return (
        "A scheduler and two executors on the same cores, against a local run of the same job:\n\n"
        f"{report.overheads(cluster.overheads(setup))}"
    )


def publish(figures: str, races: Sequence[Race]) -> None:
    page = PAGE.read_text()
    PAGE.write_text(f"{page.split(START)[0]}{START}\n\n{figures}\n\n{END}{page.split(END)[1]}")
    PAGE.with_suffix(".svg").write_text(chart.svg(races))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description=__doc__,
        epilog="The release binary is built and measured, unless ARROWMILL names another.",
    )
    add = parser.add_argument
    add("workloads", nargs="*", metavar="WORKLOAD", help=f"{', '.join(NAMES)} (default: all)")
    add("--runs", type=int, default=5, help="timed runs of each contender (default: %(default)s)")
    add("--scale", type=float, default=1, help="size of the data (default: %(default)s)")
    add(
        "--outputs",
        type=Path,
        default="/dev/shm",
        metavar="FOLDER",
        help="where to write, best a memory file system (default: %(default)s)",
    )
    add("--publish", action="store_true", help="rewrite the figures and the chart in docs/")
    add("--data", type=Path, required=True, help=argparse.SUPPRESS)
    add("--binary", type=Path, required=True, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := [name for name in options.workloads if name not in NAMES]:
        parser.error(f"no workload is named {unknown[0]}; there are: {', '.join(NAMES)}")
    if options.runs < 1 or options.scale <= 0:
        parser.error("--runs and --scale must be above 0")
    if options.publish and (options.workloads or options.scale != 1):
        parser.error("--publish needs every workload, at scale 1")
    if not options.outputs.is_dir():
        parser.error(f"{options.outputs} is not a folder; name one with --outputs")
    if not options.binary.is_file():
        parser.error(f"there is no binary at {options.binary}")
    options.binary = options.binary.resolve()
    return options


def main() -> None:
    options = parse_arguments()
    setup = Setup(options.binary, options.data, options.outputs, options.scale, options.runs)
    names = options.workloads or NAMES
    try:
        races = run_races([name for name in names if name in WORKLOADS], setup)
        parts = [f"{report.machine()}. Medians of {setup.runs} runs."]
        if races:
            parts.append(report.summary(races))
        if FLATNESS in names:
            parts.append(run_flatness(setup))
        if LIVE in names:
            parts.append(run_live(setup))
        if CLUSTER in names:
            parts.append(run_cluster(setup))
    except BenchmarkError as error:
        sys.exit(f"error: {error}")
    figures = "\n\n".join(parts)
    print(f"\n## Summary\n\n{figures}")
    if options.publish:
        publish(figures, races)


if __name__ == "__main__":
    main()
