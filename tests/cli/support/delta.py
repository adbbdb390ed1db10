"""Looks into a Delta table's log, and writes entries that the deltalake package would not."""

import json
from contextlib import ExitStack
from typing import Any

from support.command import TIMEOUT_SECONDS, Cli

Json = dict[str, Any]

CREATE = ("-o", "format=delta")


def rows(cli: Cli, table: str, version: int | None = None) -> list[Json]:
    """A table's rows as the deltalake package reads them, sorted by `id`."""
    return sorted(cli.delta(table, version).to_pylist(), key=lambda row: (row["id"], repr(row)))


def race(cli: Cli, texts: list[str], *options: str) -> None:
    """Loads each CSV text into the table `t`, all at once. Every run must succeed."""
    with ExitStack() as stack:
        command = ("copy", "-", "t", "-i", "format=csv", *options)
        processes = [stack.enter_context(cli.spawn(*command)) for _ in texts]
        pipes = [process.stdin for process in processes if process.stdin]
        for pipe, text in zip(pipes, texts, strict=True):
            pipe.write(text.encode())
        for pipe in pipes:
            pipe.close()
        assert [process.wait(TIMEOUT_SECONDS) for process in processes] == [0] * len(texts)


def snapshot(cli: Cli, table: str) -> dict[str, bytes]:
    """Every file of a table with its content."""
    return {name: (cli.folder / table / name).read_bytes() for name in cli.files(table)}


def actions(cli: Cli, table: str, version: int, kind: str) -> list[Json]:
    """The actions of one kind in one log entry."""
    entry = cli.json_lines(f"{table}/_delta_log/{version:020}.json")
    return [action[kind] for action in entry if kind in action]


def commit(cli: Cli, table: str, *entry: Json) -> None:
    """Writes the next log entry."""
    version = len(list((cli.folder / table / "_delta_log").glob("*.json")))
    cli.write(f"{table}/_delta_log/{version:020}.json", "\n".join(map(json.dumps, entry)))


def set_metadata(
    cli: Cli, table: str, protocol: Json, properties: Json | None = None, column: Json | None = None
) -> None:
    """Commits a protocol, with the table's properties and its first column's metadata."""
    (metadata,) = actions(cli, table, 0, "metaData")
    schema = json.loads(metadata["schemaString"])
    schema["fields"][0]["metadata"] = column or {}
    metadata |= {"schemaString": json.dumps(schema), "configuration": properties or {}}
    commit(cli, table, {"protocol": protocol}, {"metaData": metadata})
