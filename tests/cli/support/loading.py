"""Loads a CSV text into PostgreSQL with the command."""


def load(cli, database, csv, *options, flags=(), table="t", url=None, **run):
    """Copies `csv`, as in.csv, to `table` with the sink's `options`; `run` goes to `Cli.run`."""
    settings = [part for option in (f"table={table}", *options) for part in ("-o", option)]
    source = cli.write("in.csv", csv)
    return cli.run("copy", source, url or database.url, *settings, *flags, **run)
