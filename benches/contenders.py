"""The programs that are measured, and how each is started."""

import sys
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path


@dataclass(frozen=True)
class Contender:
    """A command that takes an input and an output path as its last two arguments.

    `startup` is a command that only starts the same runtime; its time is taken off.
    """

    name: str
    command: tuple[str, ...]
    startup: tuple[str, ...] | None = None


def arrowmill(binary: Path, options: tuple[str, ...]) -> Contender:
    """`arrowmill copy`. Nothing is taken off its time."""
    return Contender("Arrowmill", (str(binary), "copy", *options))


def python_peer(name: str, package: str, statement: str) -> Contender:
    """A Python statement that sees `package`, and the paths `source` and `dest`."""
    python = (sys.executable, "-I", "-c")
    imports = f"import sys, {package}"
    program = f"{imports}; source, dest = sys.argv[1:]; {statement}"
    return Contender(f"{name} {version(package)}", (*python, program), (*python, imports))


def duckdb(sql: str) -> Contender:
    """One DuckDB statement, in which `$source` and `$dest` are the paths."""
    statement = f"duckdb.execute({sql!r}, dict(source=source, dest=dest))"
    return python_peer("DuckDB", "duckdb", statement)


def polars(statement: str) -> Contender:
    """One Polars statement."""
    return python_peer("Polars", "polars", statement)
