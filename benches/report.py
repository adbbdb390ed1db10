"""The results, as Markdown that also reads well on a terminal."""

import os
import platform
import re
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from cluster import Overhead
from flatness import Strain
from live import GOAL_SECONDS, Delay, Flood
from measure import Score
from race import Race

MIB = 1 << 20
HEADINGS = (
    "",
    "Time",
    "Range",
    "Start-up taken off",
    "Peak memory",
    "Output",
    "Time ratio",
    "Memory ratio",
    "Size ratio",
)


def machine() -> str:
    """The hardware that the figures belong to."""
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", cpuinfo.read_text()) if cpuinfo.exists() else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{cores} cores of {model[1] if model else platform.machine()}, {platform.system()}"


def table(ours: Score, peers: Sequence[Score]) -> str:
    """A row for each contender. A ratio is our figure over the peer's, so under 1 is better."""
    rows = [
        HEADINGS,
        (*_figures(ours), "", "", ""),
        *((*_figures(peer), *_ratios(ours, peer)) for peer in peers),
    ]
    return _markdown(rows)


def summary(races: Sequence[Race]) -> str:
    """A row for each race, against its fastest peer."""
    rows: list[tuple[str, ...]] = [
        ("Workload", "Input", "Time", "Peak memory", "Fastest peer", "Its time", "Its memory")
        + ("Time ratio", "Goal", "Size ratio")
    ]
    for race in races:
        ours, rival, goal = race.ours, race.rival, race.workload.goal
        time, _, size = _ratios(ours, rival)
        is_met = goal is not None and ours.seconds <= goal * rival.seconds
        verdict = "" if goal is None else f"{goal}x, {'met' if is_met else 'missed'}"
        rows.append(
            (race.workload.title, f"{race.input_bytes / 1e6:,.0f} MB", *_cost(ours))
            + (rival.name, *_cost(rival), f"**{time}**", verdict, size)
        )
    return _markdown(rows)


def strains(found: Sequence[Strain]) -> str:
    """A row for each job under strain, against the same job without it."""
    headings = ("Job", "Time", "Peak memory", "Time ratio", "Memory ratio")
    rows = [(it.title, *_cost(it.strained), *_ratios(it.strained, it.usual)[:2]) for it in found]
    return _markdown([headings, *rows])


def delays(found: Sequence[Delay]) -> str:
    """A row for each endless job, with the time from a message to its commit."""
    rows: list[tuple[str, ...]] = [("Job", "Median", "Worst", "Goal")]
    for it in found:
        times = (median(it.seconds), max(it.seconds), GOAL_SECONDS)
        middle, worst, goal = (f"{seconds * 1000:.0f} ms" for seconds in times)
        verdict = "met" if max(it.seconds) <= GOAL_SECONDS else "missed"
        rows.append((it.title, middle, worst, f"{goal}, {verdict}"))
    return _markdown(rows)


def floods(found: Sequence[Flood]) -> str:
    """A row for each flooded source, with its memory early and late."""
    rows: list[tuple[str, ...]] = [
        ("Source", "Producer over sink", "Peak after a quarter", "Peak at the end", "Memory ratio")
    ]
    for it in found:
        peaks = (f"{peak / MIB:.0f} MiB" for peak in (it.early_bytes, it.late_bytes))
        rows.append(
            (it.title, f"{it.times:.0f}x", *peaks, f"{it.late_bytes / it.early_bytes:.2f}x")
        )
    return _markdown(rows)


def overheads(found: Sequence[Overhead]) -> str:
    """A row for each job on a cluster. The rate is of input, for each second of a busy core."""
    rows: list[tuple[str, ...]] = [
        ("Job", "Input", "Local", "Cluster", "Time ratio", "CPU ratio", "Rate a core")
        + ("Client's CPU", "Client's memory")
    ]
    for it in found:
        megabytes = it.input_bytes / 1e6
        rate = f"{megabytes / it.remote_cpu:.0f} MB/s" if megabytes >= 1 else ""
        time, memory = _cost(it.remote)
        rows.append(
            (it.title, f"{megabytes:,.0f} MB", _cost(it.local)[0], time)
            + (f"**{_ratios(it.remote, it.local)[0]}**", f"{it.remote_cpu / it.local_cpu:.2f}x")
            + (rate, f"{it.client_cpu:.2f} s", memory)
        )
    return _markdown(rows)


def _cost(score: Score) -> tuple[str, str]:
    return f"{score.seconds:.2f} s", f"{score.peak_bytes / MIB:,.0f} MiB"


def _markdown(rows: list[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, tuple("-" * width for width in widths))
    padded = (" | ".join(map(str.ljust, row, widths)) for row in rows)
    return "\n".join(f"| {line} |" for line in padded)


def _figures(score: Score) -> tuple[str, ...]:
    return (
        score.name,
        f"{score.seconds:.2f} s",
        f"{score.fastest:.2f} to {score.slowest:.2f}",
        f"{score.startup:.2f} s",
        f"{score.peak_bytes / MIB:.0f} MiB",
        f"{score.output_bytes / MIB:.1f} MiB",
    )


def _ratios(ours: Score, peer: Score) -> tuple[str, ...]:
    pairs = (
        (ours.seconds, peer.seconds),
        (ours.peak_bytes, peer.peak_bytes),
        (ours.output_bytes, peer.output_bytes),
    )
    # On very little data a peer's work is lost in the noise of its start-up.
    return tuple(f"{mine / theirs:.2f}x" if theirs > 0 else "n/a" for mine, theirs in pairs)
