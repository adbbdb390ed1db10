"""Fills an inbox, and loads it incrementally into the Delta table `t`."""

import json
from collections.abc import Sequence
from typing import Any

from .command import Cli, Outcome, flagged


def drop(cli: Cli, name: str, *ids: int) -> None:
    """Writes a CSV file with these values of `id`."""
    cli.write(name, "id\n" + "".join(f"{number}\n" for number in ids))


def load(
    cli: Cli, *options: str, source: str = "in", flags: Sequence[str] = (), **run: Any
) -> Outcome:
    """Runs the job with the source's `options`; `run` goes to `Cli.run`."""
    settings = flagged("-i", "incremental=true", *options)
    return cli.run("copy", source, cli.folder / "t", "-o", "format=delta", *settings, *flags, **run)


def ids(cli: Cli, table: str = "t") -> list[int]:
    """The table's values of `id`, sorted."""
    return sorted(cli.delta(table)["id"].to_pylist())


def position(cli: Cli, *arguments: str) -> Any:
    """What `position --json` says of the one sink."""
    shown = json.loads(cli.run("position", *(arguments or ["t"]), "--json").text)
    (sink,) = shown["sinks"].values()
    return sink
