"""Loads a CSV text into PostgreSQL with the command."""

from collections.abc import Sequence
from typing import Any

from .command import Cli, Outcome, flagged
from .postgres import Database


def load(
    cli: Cli,
    database: Database,
    csv: str,
    *options: str,
    flags: Sequence[str] = (),
    table: str = "t",
    url: str | None = None,
    **run: Any,
) -> Outcome:
    """Copies `csv`, as in.csv, to `table` with the sink's `options`; `run` goes to `Cli.run`."""
    settings = flagged("-o", f"table={table}", *options)
    source = cli.write("in.csv", csv)
    return cli.run("copy", source, url or database.url, *settings, *flags, **run)
