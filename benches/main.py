"""Times Arrowmill beside its peers, and checks that all of them write the same table."""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import report
from checksums import agreed
from contenders import Contender, arrowmill
from measure import BenchmarkError, Sample, Score, measure, score
from workloads import WORKLOADS, Workload


@dataclass
class Lane:
    """One contender's output, in a folder of its own, and its runs so far."""

    contender: Contender
    output: Path
    runs: list[Sample] = field(default_factory=list)
    startups: list[Sample] = field(default_factory=list)

    def run(self, source: Path) -> None:
        if self.output.parent.exists():
            shutil.rmtree(self.output.parent)
        self.output.parent.mkdir()
        self.runs.append(measure([*self.contender.command, str(source), str(self.output)]))
        if self.contender.startup:
            self.startups.append(measure(self.contender.startup))

    def score(self) -> Score:
        """Leaves out the first run, which fills the page cache."""
        written = (path for path in self.output.parent.rglob("*") if path.is_file())
        size = sum(path.stat().st_size for path in written)
        return score(self.contender.name, self.runs[1:], self.startups[1:], size)


def take_turns(lanes: Sequence[Lane], source: Path, rounds: int) -> None:
    """Another contender starts each round, so that drift in the machine's speed favours none."""
    for number in range(rounds):
        for turn in range(len(lanes)):
            lanes[(number + turn) % len(lanes)].run(source)


def benchmark(workload: Workload, options: argparse.Namespace) -> None:
    source = workload.source.path(options.data, options.scale)
    contenders = (arrowmill(options.binary, workload.options), *workload.peers)
    print(f"\n## {workload.title} ({source.stat().st_size / 1e6:,.0f} MB)\n", flush=True)
    with tempfile.TemporaryDirectory(prefix="arrowmill-bench-", dir=options.outputs) as folder:
        lanes = [
            Lane(contender, Path(folder, str(number), workload.output))
            for number, contender in enumerate(contenders)
        ]
        take_turns(lanes, source, 1 + options.runs)
        digest = agreed({lane.contender.name: workload.digest(lane.output) for lane in lanes})
        ours, *peers = (lane.score() for lane in lanes)
    print(report.table(ours, peers))
    print(f"\nThe outputs agree: {digest.rows:,} rows, {len(digest.columns)} column checksums.")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description=__doc__,
        epilog="The release binary is built and measured, unless ARROWMILL names another.",
    )
    add = parser.add_argument
    add("workloads", nargs="*", metavar="WORKLOAD", help=f"{', '.join(WORKLOADS)} (default: all)")
    add("--runs", type=int, default=5, help="timed runs of each contender (default: %(default)s)")
    add("--scale", type=float, default=1, help="size of the data (default: %(default)s)")
    add(
        "--outputs",
        type=Path,
        default="/dev/shm",
        metavar="FOLDER",
        help="where to write, best a memory file system (default: %(default)s)",
    )
    add("--data", type=Path, required=True, help=argparse.SUPPRESS)
    add("--binary", type=Path, required=True, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := [name for name in options.workloads if name not in WORKLOADS]:
        parser.error(f"no workload is named {unknown[0]}; there are: {', '.join(WORKLOADS)}")
    if options.runs < 1 or options.scale <= 0:
        parser.error("--runs and --scale must be above 0")
    if not options.outputs.is_dir():
        parser.error(f"{options.outputs} is not a folder; name one with --outputs")
    if not options.binary.is_file():
        parser.error(f"there is no binary at {options.binary}")
    options.binary = options.binary.resolve()
    return options


def main() -> None:
    options = parse_arguments()
    print(f"{report.machine()}. Medians of {options.runs}; outputs in {options.outputs}.")
    print("A ratio is Arrowmill's figure over the peer's: under 1 is better.")
    try:
        for name in options.workloads or WORKLOADS:
            benchmark(WORKLOADS[name], options)
    except BenchmarkError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
